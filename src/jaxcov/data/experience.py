"""Dating each person's entry into the labour market from reports of experience or age."""

from typing import NamedTuple

import numpy as np

from jaxcov.data.blocks import Extent, Remark
from jaxcov.data.columns import count
from jaxcov.data.roles import Roles
from jaxcov.data.screening import ColumnProfile, screen_numbers
from jaxcov.doubts import Doubt
from jaxcov.errors import JaxcovError, Notice, option
from jaxcov.periods import Calendar

MAX_YEARS = 120
_WORKING_AGE = 14
_ROUNDING = 0.005  # in years: 3.083 is 37 months, not 36


class Reports(NamedTuple):
    """What the unit is decided from. It adds over blocks."""

    profile: ColumnProfile
    extent: Extent
    rise: float  # from each person's first report to the last
    elapsed: int  # periods between those
    span: set[tuple[Calendar, int]]  # from the first wave to the last, alike in all blocks


class Unit(NamedTuple):
    zero: float  # the report at entry
    scale: int  # periods in one unit
    step: int  # reports are exact to this many periods


class Entry(NamedTuple):
    period: np.ndarray  # NaN for a person who never reports experience
    reported: np.ndarray  # people by waves, in periods
    step: int


def reports_of(reports: np.ndarray, waves: np.ndarray, calendar: Calendar) -> Reports:
    known = ~np.isnan(reports)
    people = np.flatnonzero(known.any(axis=1))
    first, last = known.argmax(axis=1)[people], -1 - known[:, ::-1].argmax(axis=1)[people]
    values = reports[known]
    return Reports(
        ColumnProfile.of(values),
        Extent.of(values),
        rise=(reports[people, last] - reports[people, first]).sum(),
        elapsed=(waves[last] - waves[first]).sum(),
        span={(calendar, int(waves[-1] - waves[0]))},
    )


def choose_unit(reports: Reports, unused: Extent, roles: Roles) -> tuple[Unit, list[Notice]]:
    """`unused` is that of the positive reports in the rows that a condition left out."""
    [(calendar, span)], profile = reports.span, reports.profile
    if np.isnan(reports.extent.low):
        raise JaxcovError(f"Column {roles.experience!r} is empty. Name another, or leave it out.")
    convert = calendar.per_year > 1 and _in_years(reports, calendar, roles)
    scale = calendar.per_year if convert else 1
    unit = Unit(roles.entry_age or 0, scale, scale if profile.n_whole == profile.n_rest else 1)
    farthest = max(reports.extent.low, reports.extent.high, key=lambda v: abs(v - unit.zero))
    if abs(farthest - unit.zero) * scale > MAX_YEARS * calendar.per_year + span:
        raise JaxcovError(
            f"Column {roles.experience!r} holds {farthest:.10g}, which is beyond {MAX_YEARS} years "
            "of experience. Correct it, or if it means missing, pass "
            f"{option('missing', f'{roles.experience}={farthest:.10g}')}."
        )
    message = f"Experience was given in years, and was converted to {calendar.unit}s."
    notices = [Notice("experience_converted", message, warning=False)] if convert else []
    codes = screen_numbers(profile, str(roles.experience))
    least = np.fmin(profile.low if codes else reports.extent.low, unused.low)
    return unit, notices + codes + _like_age(least * scale / calendar.per_year, roles)


def _in_years(reports: Reports, calendar: Calendar, roles: Roles) -> bool:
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


def date_entry(reports: np.ndarray, observed: np.ndarray, waves: np.ndarray, unit: Unit) -> Entry:
    """Entry by each person's first report, preferring reports that come with earnings."""
    known = ~np.isnan(reports)
    reported = reports if (unit.zero, unit.scale) == (0, 1) else (reports - unit.zero) * unit.scale
    best = known & observed
    first = np.where(best.any(axis=1), best.argmax(axis=1), known.argmax(axis=1))
    period = waves[first] - _whole(reported[np.arange(len(first)), first], unit.scale)
    if unit.step > 1:
        # Whole years leave the quarter of entry open. The quarter in which they tick shows it.
        earliest = np.fmin.reduce(waves - _whole(reported, unit.scale), axis=1)
        period = np.where(period - earliest < unit.step, earliest, period)
    return Entry(period, reported, unit.step)


def _whole(periods: np.ndarray, scale: int) -> np.ndarray:
    return np.floor(periods + (_ROUNDING * scale if scale > 1 else 1e-5))


def reconcile(
    entry: Entry, observed: np.ndarray, waves: np.ndarray
) -> tuple[np.ndarray | None, Remark]:
    """Experience in the observed cells (None if entry implies it all), and how it disagrees."""
    implied = waves - entry.period[:, None]
    if not (observed & (entry.reported != implied)).any():
        return None, Remark(_disagreements, 0, 0)
    absent = observed & np.isnan(entry.reported)
    ahead = np.where(observed & ~absent, entry.reported - implied, 0.0)
    slack = 0.07  # in periods, for years that were rounded to two decimals
    irregular = ((ahead < 1 - entry.step - slack) | (ahead >= 1 - 1e-5)).any(axis=1)
    remark = Remark(_disagreements, absent.sum(), irregular.sum())
    if not ahead.any():
        return None, remark
    return np.where(observed, np.where(absent, implied, entry.reported), np.nan), remark


def _disagreements(absent: int, irregular: int) -> list[Notice]:
    notices = []
    if absent:
        message = f"Experience was missing in {count(absent, 'row')}, and is time since entry."
        notices.append(Notice("experience_filled", message, warning=False))
    if irregular:
        message = (
            f"The reported experience of {count(irregular, 'person')} stalls or jumps. "
            "Entry is dated from the first report."
        )
        notices.append(Notice("irregular_experience", message))
    return notices
