"""Period labels of any spelling to a calendar and whole periods."""

import datetime as dt
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxcov.data.columns import MISSING
from jaxcov.data.dates import (
    ambiguous_dates,
    date_readings,
)
from jaxcov.data.period_spellings import (
    as_pair,
    is_period,
    is_tax_year,
    kind_of,
    period_within,
    spelled,
    year_and_part,
)
from jaxcov.errors import JaxcovError, option
from jaxcov.periods import PER_YEAR, Calendar

MAX_PERIODS = 1200
MAX_GAP_YEARS = 50
STATA_EPOCH = 1960

_HALF_OR_WEEK = re.compile(r"(\d{4})[-_ ]?([hw])(\d\d?)")

Parsed = tuple[int, list[int]]  # periods a year, and a period for each label


def parse_periods(
    labels: Any,
    *,
    frequency: str | None = None,
    date_order: str | None = None,
    what: str = "The time column",
) -> tuple[Calendar, np.ndarray]:
    """The calendar of `labels`, and the period of each. None may be missing."""
    calendar, waves, codes = encode_periods(
        pd.Series(labels), frequency=frequency, date_order=date_order, what=what
    )
    if (codes < 0).any():
        raise JaxcovError(f"{what} has an empty cell. Give every row a period.")
    return calendar, waves[codes]


def encode_periods(
    column: pd.Series, *, frequency: str | None, date_order: str | None, what: str
) -> tuple[Calendar, np.ndarray, np.ndarray]:
    """The calendar, its periods in use, and each row's position among them (-1 if missing)."""
    codes, distinct = pd.factorize(column)
    texts = [spelled(value).lower() for value in distinct]
    named = [text if is_period(text) else period_within(text) or text for text in texts]
    if len(set(named)) == len(set(texts)):  # "Wave 1997" is 1997, unless another label is too
        texts = named
    present = np.array([text not in MISSING for text in texts], bool)
    if not present.any():
        raise JaxcovError(f"{what} is empty. Give every row a period, such as 1984 or 1984Q1.")
    per_year, periods = _parse([t for t in texts if t not in MISSING], frequency, date_order, what)
    calendar = Calendar(per_year)
    periods = _across_2000(periods, per_year, what)
    waves, rank = np.unique(np.array(periods, np.int64), return_inverse=True)
    lookup = np.full(len(texts) + 1, -1, np.int32)
    lookup[:-1][present] = rank
    codes = lookup[codes]
    check_span(calendar, waves, codes, what)
    return calendar, waves, codes


def _across_2000(periods: list[int], per_year: int, what: str) -> list[int]:
    """Two-digit years get their century if they lie closer together so, as 68 to 21 do."""
    years = sorted({period // per_year for period in periods})
    late = years_before_2000(years)
    if not late:
        return periods
    if per_year == 1 and late <= {97, 98, 99}:
        raise JaxcovError(
            f"{what} holds {min(late)}, which could be the year 19{min(late)} or a code. Write "
            f"years with four digits, or name the code in {option('missing')}."
        )
    return [p + per_year * (1900 if p // per_year in late else 2000) for p in periods]


def years_before_2000(years: Sequence[int]) -> set[int]:
    """Of sorted two-digit years that run across 2000, the earlier. Of any others, none."""
    if len(years) < 2 or years[0] < 0 or years[-1] > 99:
        return set()
    gaps = np.diff(years)
    if gaps.max() <= 100 + years[0] - years[-1]:
        return set()
    return set(years[int(gaps.argmax()) + 1 :])


def period_column(calendar: Calendar, waves: np.ndarray, codes: np.ndarray) -> Any:
    """The reverse of `encode_periods`: years as numbers, and shorter periods as ordered labels."""
    if calendar.per_year == 1:
        return waves.astype(np.int64)[codes]
    return pd.Categorical.from_codes(codes, [*map(calendar.label, waves)], ordered=True)


def _parse(texts: list[str], frequency: str | None, date_order: str | None, what: str) -> Parsed:
    kinds: dict[str, str] = {}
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
    parts = [part for text in texts if (part := year_and_part(text))]
    return _coarsened(parts[0][0], [period for _, period in parts], asked, what)


def _half_as_quarter(text: str, frequency: str | None, what: str) -> str:
    """No calendar has half-years or weeks, but every other quarter can stand for the first."""
    if not (match := _HALF_OR_WEEK.fullmatch(text)):
        return text
    if match[2] == "w":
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
    return f"{match[1]}q{2 * int(match[3]) - 1}"


def _coarsened(per_year: int, periods: list[int], asked: int | None, what: str) -> Parsed:
    if asked and asked > per_year:
        raise JaxcovError(
            f"{what} is in {Calendar(per_year).unit}s, which can't be read as "
            f"{Calendar(asked).unit}s. Leave out {option('frequency')}."
        )
    return asked or per_year, [period * (asked or per_year) // per_year for period in periods]


def _quarter_or_month() -> str:
    return f"{option('frequency', 'quarter')} or {option('frequency', 'month')}"


def _from_numbers(texts: list[str], asked: int | None, what: str) -> Parsed:
    if fraction := next((text for text in texts if "." in text), None):
        if asked and (periods := _from_fractions([float(text) for text in texts], asked)):
            return asked, periods
        raise JaxcovError(
            f"{what} holds {fraction}, which is not a whole period. Correct it, or if the "
            f"decimals mark parts of a year, pass {_quarter_or_month()}."
        )
    values = [int(text) for text in texts]
    if months := _months_of_serials(values):
        return _coarsened(12, months, asked or _spacing(months), what)
    for per_year, base in ((4, 10), (12, 100), (4, 100)):  # 19841, 198403, 198401
        packed = all(1800 <= v // base <= 2200 and 1 <= v % base <= per_year for v in values)
        if packed and asked == per_year:
            return per_year, [v // base * per_year + v % base - 1 for v in values]
        if packed and asked is None:
            raise JaxcovError(
                f"{what} holds numbers such as {values[0]}, which look like a year followed by "
                f"a quarter or month. If so, pass {_quarter_or_month()}."
            )
    if asked in (None, 1):
        return 1, values
    if max(values) > 1800:
        raise JaxcovError(
            f"{what} holds {max(values)}, which is not a {Calendar(asked).unit}. If the periods "
            f"are years, leave out {option('frequency')}. Otherwise write them like "
            f"{Calendar(asked).label(1984 * asked)}."
        )
    return asked, [STATA_EPOCH * asked + value for value in values]


def _months_of_serials(values: list[int]) -> list[int] | None:
    """Excel's or Stata's counts of days, known by all being a month's first day, or its last."""
    if len(set(values)) < 2 or not all(3000 < value < 60_000 for value in values):
        return None
    # The two are 60 years apart, so one counts only if the other would end outside 1950-2035.
    if 18_264 <= max(values) <= 27_760:
        return None
    epoch = dt.date(STATA_EPOCH, 1, 1) if max(values) < 18_264 else dt.date(1899, 12, 30)
    days = [epoch + dt.timedelta(value) for value in values]
    if any(all((day + dt.timedelta(ahead)).day == 1 for day in days) for ahead in (0, 1)):
        return [day.year * 12 + day.month - 1 for day in days]
    return None


def _from_fractions(values: list[float], per_year: int) -> list[int] | None:
    """1984.25 is the second quarter, and so is 1984.2 among 1984.1 to 1984.4."""
    exact = np.array(values) * per_year
    if per_year > 1 and np.abs(exact - exact.round()).max() < 0.05:
        return [int(period) for period in exact.round()]
    years, parts = np.divmod(
        np.round(np.array(values) * (10 if per_year == 4 else 100), 6), 10 if per_year == 4 else 100
    )
    if per_year > 1 and np.isin(parts, np.arange(1, per_year + 1)).all():
        return [int(period) for period in years * per_year + parts - 1]
    return None


def _from_pairs(texts: list[str], asked: int | None, what: str) -> Parsed:
    """1984-03 is a month, 1984-85 a tax year, and 1984-3 a month or a quarter."""
    matches = [m for t in texts if (m := as_pair(t))]
    pairs = [(int(match["year"]), int(match["part"])) for match in matches]
    if asked in (None, 1) and all(map(is_tax_year, matches)):
        return 1, [year for year, _ in pairs]
    for text, (_, part) in zip(texts, pairs, strict=True):
        if not 1 <= part <= 12:
            raise JaxcovError(f"{what} holds {text!r}, which is not a month. Write it like 1984M3.")
    if max(part for _, part in pairs) <= 4 and asked in (None, 4):
        if asked is None:
            raise JaxcovError(
                f"{what} holds {texts[0]!r}, which could be a quarter or a month. Pass "
                f"{_quarter_or_month()}."
            )
        return 4, [year * 4 + part - 1 for year, part in pairs]
    months = [year * 12 + part - 1 for year, part in pairs]
    return _coarsened(12, months, asked or _spacing(months), what)


def _spacing(months: list[int]) -> int:
    """Periods a year: the coarsest calendar on which every month has the same place."""
    return next(12 // step for step in (12, 3, 1) if len({m % step for m in months}) == 1)


def _from_dates(texts: list[str], asked: int | None, order: str | None, what: str) -> Parsed:
    readings = date_readings(texts, order, what)
    # 01/04/1984 among 01/01, 01/07 and 01/10 is a quarter's first day, not the 4th of January.
    regular = [days for days in readings if _on_a_grid(days)]
    if not regular and not asked:
        raise JaxcovError(
            f"{what} holds dates on different days of the month, so the length of a period is "
            f"unclear. Pass {option('frequency', 'year')}, {_quarter_or_month()}."
        )
    results = []
    for days in regular or readings:
        months = [day.year * 12 + day.month - 1 for day in days]
        results.append(_coarsened(12, months, asked or _spacing(months), what))
    if results[0] != results[-1]:
        raise ambiguous_dates(texts, readings, what)
    return results[0]


def _on_a_grid(days: Sequence[dt.date]) -> bool:
    month_ends = all(day.day >= 28 for day in days)
    return month_ends or len({day.day for day in days}) == 1


def check_span(calendar: Calendar, waves: np.ndarray, codes: np.ndarray, what: str) -> None:
    """Refuse a stray period before it becomes a grid of thousands."""
    years = waves[np.abs(waves // calendar.per_year) > 9999] // calendar.per_year
    if len(years):
        raise JaxcovError(
            f"{what} holds {years[0]}, which is not a year. Correct it if it is mistyped, or name "
            f"it in {option('missing')} if it is a code. If the column counts days or seconds, "
            "give it a date format in the program that wrote it, or write periods like 1984M3."
        )
    gaps = np.diff(waves)
    if len(gaps) and gaps.max() > MAX_GAP_YEARS * calendar.per_year:
        after = int(gaps.argmax()) + 1
        later = (codes >= after).sum() * 2 <= (codes >= 0).sum()
        stray, nearest = waves[[after, after - 1] if later else [after - 1, after]]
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
