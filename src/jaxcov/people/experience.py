"""Dating each person's entry into the labour market from reports of experience or age."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxcov.doubts import Doubt
from jaxcov.errors import JaxcovError, Notice, option
from jaxcov.people.screening import ColumnProfile, screen_numbers
from jaxcov.periods import Calendar
from jaxcov.tables.blocks import Extent, Remark
from jaxcov.tables.columns import count
from jaxcov.tables.roles import Roles

MAX_YEARS = 120
_WORKING_AGE = 14  # no sample of workers has a lower age, and most have less experience
_ROUNDED_YEARS = 0.005  # 3.083 years are 37 months, not 36
_ROUNDED_PERIODS = 1e-5  # what single precision may take from a whole number
_SLACK = 0.07  # in periods, for years that were rounded to two decimals

Reports = Float[np.ndarray, "people waves"]


class ExperienceSummary(NamedTuple):
    """What the unit of experience is decided from. It adds over blocks."""

    profile: ColumnProfile
    extent: Extent
    rise: float  # from each person's first report to the last
    elapsed: int  # periods between those
    span: set[tuple[Calendar, int]]  # from the first wave to the last, alike in all blocks


class ExperienceUnit(NamedTuple):
    """How a report becomes periods since entry: (report - zero) * scale."""

    zero: float  # the report at entry
    scale: int  # periods in one unit
    step: int  # reports are exact to this many periods


class EntryDates(NamedTuple):
    """When a block's people entered, and the reports that say so."""

    period: Float[np.ndarray, " people"]  # NaN for a person who never reports experience
    reported: Reports  # in periods
    step: int


def summarize_reports(
    reports: Reports, waves: Int[np.ndarray, " waves"], calendar: Calendar
) -> ExperienceSummary:
    known = ~np.isnan(reports)
    people = np.flatnonzero(known.any(axis=1))
    first = known.argmax(axis=1)[people]
    last = len(waves) - 1 - known[:, ::-1].argmax(axis=1)[people]
    values = reports[known]
    return ExperienceSummary(
        ColumnProfile.of(values),
        Extent.of(values),
        rise=(reports[people, last] - reports[people, first]).sum(),
        elapsed=(waves[last] - waves[first]).sum(),
        span={(calendar, int(waves[-1] - waves[0]))},
    )


def choose_unit(
    reports: ExperienceSummary, unused: Extent, roles: Roles
) -> tuple[ExperienceUnit, list[Notice]]:
    """Decide what the column of experience counts, and check that it is plausible.

    `unused` is the extent of the positive reports in the rows that a condition left out.
    """
    [(calendar, span)] = reports.span
    profile = reports.profile
    if np.isnan(reports.extent.low):
        raise JaxcovError(f"Column {roles.experience!r} is empty. Name another, or leave it out.")
    notices = []
    scale = 1
    if calendar.per_year > 1 and _in_years(reports, calendar, roles):
        scale = calendar.per_year
        message = f"Experience was given in years, and was converted to {calendar.unit}s."
        notices.append(Notice("experience_converted", message, warning=False))
    zero = 0 if roles.entry_age is None else roles.entry_age
    is_whole = profile.n_whole == profile.n_rest
    unit = ExperienceUnit(zero, scale, step=scale if is_whole else 1)

    farthest = max(reports.extent.low, reports.extent.high, key=lambda value: abs(value - zero))
    if abs(farthest - zero) * scale > MAX_YEARS * calendar.per_year + span:
        raise JaxcovError(
            f"Column {roles.experience!r} holds {farthest:.10g}, which is beyond {MAX_YEARS} years "
            "of experience. Correct it, or if it means missing, pass "
            f"{option('missing', f'{roles.experience}={farthest:.10g}')}."
        )
    codes = screen_numbers(profile, str(roles.experience))
    least_used = profile.low if codes else reports.extent.low  # a code such as -9 is no report
    least_years = np.fmin(least_used, unused.low) * scale / calendar.per_year
    return unit, notices + codes + _like_age(least_years, roles)


def _in_years(reports: ExperienceSummary, calendar: Calendar, roles: Roles) -> bool:
    """Whether experience rises by about one a year, or by about one a period."""
    if roles.experience_unit:
        return roles.experience_unit == "years"
    pace = reports.rise / max(reports.elapsed, 1)
    if 0.7 < pace < 1.3:
        return False
    if roles.entry_age is not None or 0.5 < pace * calendar.per_year < 1.5:
        return True
    raise JaxcovError(
        f"Column {roles.experience!r} rises by {pace:.2f} a {calendar.unit}, so it is unclear "
        f"whether it counts years or {calendar.unit}s. Pass {option('experience_unit', 'years')} "
        f"or {option('experience_unit', 'periods')}."
    )


def _like_age(least_years: float, roles: Roles) -> list[Notice]:
    """Doubt experience that is never low."""
    if roles.entry_age is not None or least_years < _WORKING_AGE:
        return []
    message = (
        f"Column {roles.experience!r}, taken as time since entry, is never below {_WORKING_AGE} "
        "years, so it looks like age."
    )
    remedy = (
        f"If it is age, give the age of entry, as in {option('entry_age', 25)}. If not, "
        f"{option('entry_age', 0)} says so."
    )
    return [Doubt("experience_like_age", message, remedy=remedy)]


def date_entry(
    reports: Reports,
    observed: Bool[np.ndarray, "people waves"],
    waves: Int[np.ndarray, " waves"],
    unit: ExperienceUnit,
) -> EntryDates:
    """Date entry by each person's first report, preferring reports that come with earnings."""
    reported = reports
    if unit.zero != 0 or unit.scale != 1:
        reported = (reports - unit.zero) * unit.scale
    known = ~np.isnan(reports)
    with_earnings = known & observed
    first = np.where(with_earnings.any(axis=1), with_earnings.argmax(axis=1), known.argmax(axis=1))
    first_report = reported[np.arange(len(first)), first]
    period = waves[first] - _whole_periods(first_report, unit.scale)
    if unit.step > 1:
        # Whole years leave the quarter of entry open. The quarter in which they tick shows it.
        earliest = np.fmin.reduce(waves - _whole_periods(reported, unit.scale), axis=1)
        period = np.where(period - earliest < unit.step, earliest, period)
    return EntryDates(period, reported, unit.step)


def _whole_periods(periods: Float[np.ndarray, "*shape"], scale: int) -> Float[np.ndarray, "*shape"]:
    rounding = _ROUNDED_YEARS * scale if scale > 1 else _ROUNDED_PERIODS
    return np.floor(periods + rounding)


def reconcile(
    entry: EntryDates, observed: Bool[np.ndarray, "people waves"], waves: Int[np.ndarray, " waves"]
) -> tuple[Reports | None, Remark]:
    """Experience in the observed cells, and a count of where it is not the time since entry.

    It is None if entry implies it all.
    """
    implied = waves - entry.period[:, None]
    if not (observed & (entry.reported != implied)).any():
        return None, Remark(_disagreements, 0, 0)
    absent = observed & np.isnan(entry.reported)
    ahead = np.where(observed & ~absent, entry.reported - implied, 0.0)
    stalls = ahead < 1 - entry.step - _SLACK
    jumps = ahead >= 1 - _ROUNDED_PERIODS
    is_irregular = (stalls | jumps).any(axis=1)
    remark = Remark(_disagreements, absent.sum(), is_irregular.sum())
    if not ahead.any():
        return None, remark
    filled = np.where(absent, implied, entry.reported)
    return np.where(observed, filled, np.nan), remark


def _disagreements(n_absent: int, n_irregular: int) -> list[Notice]:
    notices = []
    if n_absent:
        message = f"Experience was missing in {count(n_absent, 'row')}, and is time since entry."
        notices.append(Notice("experience_filled", message, warning=False))
    if n_irregular:
        message = (
            f"The reported experience of {count(n_irregular, 'person')} stalls or jumps. "
            "Entry is dated from the first report."
        )
        notices.append(Notice("irregular_experience", message))
    return notices
