"""Period labels of any spelling to a calendar and whole periods."""

import datetime as dt
import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxcov.errors import JaxcovError, option
from jaxcov.periods import PER_YEAR, Calendar
from jaxcov.tables.columns import MISSING
from jaxcov.tables.dates import ambiguous_dates, date_readings
from jaxcov.tables.period_spellings import (
    as_pair,
    is_period,
    is_tax_year,
    kind_of,
    period_within,
    spelled,
    year_and_part,
)

MAX_PERIODS = 1200  # from the first wave to the last: a century of months
MAX_GAP_YEARS = 50  # between two waves, which catches a mistyped year
STATA_EPOCH = 1960  # the year from which Stata counts its periods and its days

_EXCEL_EPOCH = dt.date(1899, 12, 30)
# Excel's and Stata's counts of days start 60 years apart. A count between these two is a day of
# 1950 or later to Excel, and of 2035 or earlier to Stata, so it could be either's.
_EXCEL_1950 = 18_264
_STATA_2036 = 27_760
# Years with their quarter or month run on, as the periods in a year and the year's multiplier.
_PACKINGS = (
    (4, 10),  # 19841
    (12, 100),  # 198403
    (4, 100),  # 198401
)
_HALF_OR_WEEK = re.compile(r"(\d{4})[-_ ]?([hw])(\d\d?)")


class _Parsed(NamedTuple):
    """A calendar, and the period of each label on it."""

    per_year: int
    periods: list[int]


def parse_periods(
    labels: Collection[object],
    *,
    frequency: str | None = None,
    date_order: str | None = None,
    what: str = "The time column",
) -> tuple[Calendar, Int[np.ndarray, " labels"]]:
    """The calendar of `labels`, and the period of each. None may be missing."""
    calendar, waves, codes = encode_periods(
        pd.Series(labels), frequency=frequency, date_order=date_order, what=what
    )
    if (codes < 0).any():
        raise JaxcovError(f"{what} has an empty cell. Give every row a period.")
    return calendar, waves[codes]


def encode_periods(
    column: pd.Series, *, frequency: str | None, date_order: str | None, what: str
) -> tuple[Calendar, Int[np.ndarray, " waves"], Int[np.ndarray, " rows"]]:
    """The calendar, its periods in use, and each row's position among them (-1 if missing)."""
    codes, distinct = pd.factorize(column)
    texts = [spelled(value).lower() for value in distinct]
    named = [_bare_period(text) for text in texts]
    if len(set(named)) == len(set(texts)):  # "Wave 1997" is 1997, unless another label is too
        texts = named
    present = np.array([text not in MISSING for text in texts], bool)
    if not present.any():
        raise JaxcovError(f"{what} is empty. Give every row a period, such as 1984 or 1984Q1.")
    filled = [text for text in texts if text not in MISSING]
    per_year, periods = _parse(filled, frequency, date_order, what)
    calendar = Calendar(per_year)
    periods = _across_2000(periods, per_year, what)
    waves, rank = np.unique(np.array(periods, np.int64), return_inverse=True)
    wave_of_label = np.full(len(texts) + 1, -1, np.int32)  # the last is for empty cells
    wave_of_label[np.flatnonzero(present)] = rank
    codes = wave_of_label[codes]
    check_span(calendar, waves, codes, what)
    return calendar, waves, codes


def _bare_period(text: str) -> str:
    """The period within a label, or else the label as it is."""
    if is_period(text):
        return text
    within = period_within(text)
    return text if within is None else within


def _across_2000(periods: list[int], per_year: int, what: str) -> list[int]:
    """Two-digit years get their century if they lie closer together so, as 68 to 21 do."""
    years = sorted({period // per_year for period in periods})
    late = years_before_2000(years)  # those late in their century
    if not late:
        return periods
    if per_year == 1 and late <= {97, 98, 99}:
        raise JaxcovError(
            f"{what} holds {min(late)}, which could be the year 19{min(late)} or a code. Write "
            f"years with four digits, or name the code in {option('missing')}."
        )
    century = {year: 1900 if year in late else 2000 for year in years}
    return [period + per_year * century[period // per_year] for period in periods]


def years_before_2000(years: Sequence[int]) -> set[int]:
    """Of sorted two-digit years that run across 2000, the earlier. Of any others, none."""
    if len(years) < 2 or years[0] < 0 or years[-1] > 99:
        return set()
    gaps = np.diff(years)
    gap_across_2000 = 100 + years[0] - years[-1]
    if gaps.max() <= gap_across_2000:
        return set()
    return set(years[int(gaps.argmax()) + 1 :])


def period_column(
    calendar: Calendar, waves: Int[np.ndarray, " waves"], codes: Int[np.ndarray, " rows"]
) -> Int[np.ndarray, " rows"] | pd.Categorical:
    """The reverse of `encode_periods`: years as numbers, and shorter periods as ordered labels."""
    if calendar.per_year == 1:
        return waves.astype(np.int64)[codes]
    return pd.Categorical.from_codes(codes, [*map(calendar.label, waves)], ordered=True)


def _parse(texts: list[str], frequency: str | None, date_order: str | None, what: str) -> _Parsed:
    """Read labels that must all be spelt in one way."""
    kinds: dict[str, str] = {}  # an example of each way
    texts = [_half_as_quarter(text, frequency, what) for text in texts]
    for text in texts:
        kind = kind_of(text)
        if kind is None:
            raise JaxcovError(
                f"{what} holds {text[:40]!r}, which is not a period. Write periods like 1984, "
                "1984Q1, 1984M3 or 1984-03-31."
            )
        kinds.setdefault(kind, text)
    if len(kinds) > 1:
        one, other, *_ = kinds.values()
        raise JaxcovError(
            f"{what} mixes {one!r} with {other!r}. Write every period the same way, or name a "
            f"code for no period in {option('missing')}."
        )
    asked = PER_YEAR[frequency] if frequency else None
    if "number" in kinds:
        return _from_numbers(texts, asked, what)
    if "date" in kinds:
        return _from_dates(texts, asked, date_order, what)
    if "pair" in kinds:
        return _from_pairs(texts, asked, what)
    named = [each for each in map(year_and_part, texts) if each is not None]
    return _coarsened(named[0].per_year, [each.period for each in named], asked, what)


def _half_as_quarter(text: str, frequency: str | None, what: str) -> str:
    """A half-year as its first quarter, if `frequency` allows that. Weeks are refused."""
    match = _HALF_OR_WEEK.fullmatch(text)
    if match is None:
        return text
    year, letter, part = match.groups()
    if letter == "w":
        raise JaxcovError(
            f"{what} holds weeks, such as {text!r}, and periods must be years, quarters or months. "
            "Sum earnings to months, or number the weeks 1, 2, 3 to make each one a period."
        )
    if frequency not in ("quarter", "year"):
        raise JaxcovError(
            f"{what} holds half-years, such as {text!r}, and periods must be years, quarters or "
            f"months. Pass {option('frequency', 'quarter')} to put each in its first quarter, so "
            "that rates are quarterly, or number them 1, 2, 3 to make each one a period."
        )
    return f"{year}q{2 * int(part) - 1}"


def _coarsened(per_year: int, periods: list[int], asked: int | None, what: str) -> _Parsed:
    """The periods on the calendar that was asked for, if any was, which can't be a finer one."""
    if asked is None:
        return _Parsed(per_year, periods)
    if asked > per_year:
        raise JaxcovError(
            f"{what} is in {Calendar(per_year).unit}s, which can't be read as "
            f"{Calendar(asked).unit}s. Leave out {option('frequency')}."
        )
    return _Parsed(asked, [period * asked // per_year for period in periods])


def _from_months(months: list[int], asked: int | None, what: str) -> _Parsed:
    """Months on the calendar that was asked for, or else on the one that their spacing shows."""
    per_year = _spacing(months) if asked is None else asked
    return _coarsened(12, months, per_year, what)


def _month_of(day: dt.date) -> int:
    return day.year * 12 + day.month - 1


def _quarter_or_month() -> str:
    return f"{option('frequency', 'quarter')} or {option('frequency', 'month')}"


def _from_numbers(texts: list[str], asked: int | None, what: str) -> _Parsed:
    """Numbers as years, counts of days, years with their quarter or month, or Stata's periods."""
    fractions = [text for text in texts if "." in text]
    if fractions:
        parsed = _from_fractions([float(text) for text in texts], asked)
        if parsed is None:
            raise JaxcovError(
                f"{what} holds {fractions[0]}, which is not a whole period. Correct it, or if the "
                f"decimals mark parts of a year, pass {_quarter_or_month()}."
            )
        return parsed
    values = [int(text) for text in texts]
    months = _months_of_day_counts(values)
    if months is not None:
        return _from_months(months, asked, what)
    for per_year, multiplier in _PACKINGS:
        pairs = [divmod(value, multiplier) for value in values]
        packed = all(1800 <= year <= 2200 and 1 <= part <= per_year for year, part in pairs)
        if packed and asked == per_year:
            return _Parsed(per_year, [year * per_year + part - 1 for year, part in pairs])
        if packed and asked is None:
            raise JaxcovError(
                f"{what} holds numbers such as {values[0]}, which look like a year followed by "
                f"a quarter or month. If so, pass {_quarter_or_month()}."
            )
    if asked in (None, 1):
        return _Parsed(1, values)
    if max(values) > 1800:
        raise JaxcovError(
            f"{what} holds {max(values)}, which is not a {Calendar(asked).unit}. If the periods "
            f"are years, leave out {option('frequency')}. Otherwise write them like "
            f"{Calendar(asked).label(1984 * asked)}."
        )
    return _Parsed(asked, [STATA_EPOCH * asked + value for value in values])


def _months_of_day_counts(values: list[int]) -> list[int] | None:
    """Excel's or Stata's counts of days, known by all being a month's first day, or its last."""
    if len(set(values)) < 2 or not all(3000 < value < 60_000 for value in values):
        return None
    if _EXCEL_1950 <= max(values) <= _STATA_2036:
        return None
    epoch = dt.date(STATA_EPOCH, 1, 1) if max(values) < _EXCEL_1950 else _EXCEL_EPOCH
    days = [epoch + dt.timedelta(value) for value in values]
    first_days = all(day.day == 1 for day in days)
    last_days = all((day + dt.timedelta(1)).day == 1 for day in days)
    if first_days or last_days:
        return [_month_of(day) for day in days]
    return None


def _from_fractions(values: list[float], per_year: int | None) -> _Parsed | None:
    """Years with decimals: 1984.25 is the second quarter, and so is 1984.2 among .1 to .4."""
    if per_year is None or per_year == 1:
        return None
    exact = np.array(values) * per_year
    if np.abs(exact - exact.round()).max() < 0.05:  # a month may be written to two decimals
        return _Parsed(per_year, [int(period) for period in exact.round()])
    multiplier = 10 if per_year == 4 else 100
    years, parts = np.divmod(np.round(np.array(values) * multiplier, 6), multiplier)
    if np.isin(parts, np.arange(1, per_year + 1)).all():
        return _Parsed(per_year, [int(period) for period in years * per_year + parts - 1])
    return None


def _from_pairs(texts: list[str], asked: int | None, what: str) -> _Parsed:
    """Pairs of numbers: 1984-03 is a month, 1984-85 a tax year, and 1984-3 a month or a quarter."""
    matches = [match for match in map(as_pair, texts) if match is not None]
    pairs = [(int(match["year"]), int(match["part"])) for match in matches]
    if asked in (None, 1) and all(map(is_tax_year, matches)):
        return _Parsed(1, [year for year, _ in pairs])
    for text, (_, part) in zip(texts, pairs, strict=True):
        if not 1 <= part <= 12:
            raise JaxcovError(f"{what} holds {text!r}, which is not a month. Write it like 1984M3.")
    if max(part for _, part in pairs) <= 4 and asked in (None, 4):
        if asked is None:
            raise JaxcovError(
                f"{what} holds {texts[0]!r}, which could be a quarter or a month. Pass "
                f"{_quarter_or_month()}."
            )
        return _Parsed(4, [year * 4 + part - 1 for year, part in pairs])
    return _from_months([year * 12 + part - 1 for year, part in pairs], asked, what)


def _spacing(months: list[int]) -> int:
    """The periods a year of the coarsest calendar on which every month has the same place."""
    if len({month % 12 for month in months}) == 1:
        return 1
    if len({month % 3 for month in months}) == 1:
        return 4
    return 12


def _from_dates(texts: list[str], asked: int | None, order: str | None, what: str) -> _Parsed:
    """Dates as years, quarters or months. If day and month could swap, it must not matter."""
    readings = date_readings(texts, order, what)
    # 01/04/1984 among 01/01, 01/07 and 01/10 is a quarter's first day, not the 4th of January.
    regular = [days for days in readings if _on_a_grid(days)]
    if not regular and not asked:
        raise JaxcovError(
            f"{what} holds dates on different days of the month, so the length of a period is "
            f"unclear. Pass {option('frequency', 'year')}, {_quarter_or_month()}."
        )
    candidates = regular if regular else readings
    results = [_from_months([*map(_month_of, days)], asked, what) for days in candidates]
    if results[0] != results[-1]:
        raise ambiguous_dates(texts, readings, what)
    return results[0]


def _on_a_grid(days: Sequence[dt.date]) -> bool:
    """Whether all fall on the same day of their month, or all at its end."""
    month_ends = all(day.day >= 28 for day in days)
    return month_ends or len({day.day for day in days}) == 1


def check_span(
    calendar: Calendar, waves: Int[np.ndarray, " waves"], codes: Int[np.ndarray, " rows"], what: str
) -> None:
    """Refuse a stray period before it becomes a grid of thousands."""
    years = waves // calendar.per_year
    too_long = years[np.abs(years) > 9999]
    if len(too_long):
        raise JaxcovError(
            f"{what} holds {too_long[0]}, which is not a year. Correct it if it is mistyped, or "
            f"name it in {option('missing')} if it is a code. If the column counts days or "
            "seconds, give it a date format in the program that wrote it, or write periods like "
            "1984M3."
        )
    gaps = np.diff(waves)
    if len(gaps) and gaps.max() > MAX_GAP_YEARS * calendar.per_year:
        after = int(gaps.argmax()) + 1
        nearest, stray = waves[after - 1 : after + 1]
        most_rows_come_after = 2 * (codes >= after).sum() > (codes >= 0).sum()
        if most_rows_come_after:
            nearest, stray = stray, nearest
        raise JaxcovError(
            f"{what} holds {calendar.label(stray)}, which is more than {MAX_GAP_YEARS} years from "
            f"{calendar.label(nearest)} with nothing between. Correct it if it is mistyped, or "
            f"name it in {option('missing')} if it is a code. Write years with four digits, and "
            "store dates as dates, not as counts of days."
        )
    if waves[-1] - waves[0] >= MAX_PERIODS:
        raise JaxcovError(
            f"{what} runs from {calendar.label(waves[0])} to {calendar.label(waves[-1])}, and the "
            f"limit is {MAX_PERIODS:,} periods. Check the column, or use longer periods."
        )
