"""Dates as people write them. Where day and month could be swapped, both readings are kept."""

import datetime as dt
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxcov.data.columns import MISSING, label
from jaxcov.errors import JaxcovError, option

DATE_ORDERS = ("dmy", "mdy")
_NAMES = "january february march april may june july august september october november december"
MONTHS = {
    name[:length]: number
    for number, name in enumerate(_NAMES.split(), 1)
    for length in (3, 4, len(name))
}
_CLOCK = re.compile(
    r"(?:[t ]|, |:(?=\d\d:\d\d:))\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?\s?(?:[ap]m)?"
    r"\s?(?:z|utc|[+-]\d\d(?::?\d\d)?)?$"
)
_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)|(\d{4})(\d\d)(\d\d)")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)")
_DAY_NAME = re.compile(r"(?P<d>\d\d?)\.?[- /]?(?P<m>[a-z]+)[.,]?[- /]?(?P<y>\d{4}|\d\d)")
_NAME_DAY = re.compile(r"(?P<m>[a-z]+)\.? (?P<d>\d\d?),? (?P<y>\d{4})")


def full_year(digits: str) -> int:
    """Two digits in a date mean the latest such year up to the next, so that births are past."""
    year, latest = int(digits), dt.date.today().year + 1
    return year if len(digits) > 2 else latest - (latest - year) % 100


def read_date(value: object, order: str) -> dt.date | None:
    """The date that `value` spells, if any. `order` settles forms such as 01/04/1984."""
    if isinstance(value, dt.date):
        return dt.date(value.year, value.month, value.day)
    text = _CLOCK.sub("", label(value).lower())
    if match := _YEAR_FIRST.fullmatch(text):
        year, month, day = (int(part) for part in match.groups() if part)
    elif match := _YEAR_LAST.fullmatch(text):
        year, day, month = full_year(match[4]), int(match[1]), int(match[3])
        if order == "mdy":
            day, month = month, day
    elif match := _DAY_NAME.fullmatch(text) or _NAME_DAY.fullmatch(text):
        year, month, day = full_year(match["y"]), MONTHS.get(match["m"], 0), int(match["d"])
    else:
        return None
    try:
        return dt.date(year, month, day)
    except ValueError:
        return None


def date_readings(values: Sequence[object], order: str | None, what: str) -> list[list[dt.date]]:
    """Every way to read all of `values` as dates: one, or two if day and month could swap."""
    attempts = [
        [read_date(value, each) for value in values] for each in ([order] if order else DATE_ORDERS)
    ]
    whole = [[day for day in days if day] for days in attempts if all(days)]
    if not whole:
        best = min(attempts, key=lambda days: days.count(None))
        raise JaxcovError(
            f"{what} holds {str(values[best.index(None)])[:40]!r}, which is not a date, or not "
            "in the others' order of day and month. Write dates like 1984-03-31."
        )
    return whole[:1] if whole[0] == whole[-1] else whole


def ambiguous_dates(
    values: Sequence[object], readings: list[list[dt.date]], what: str
) -> JaxcovError:
    value, one, other = next(row for row in zip(values, *readings, strict=True) if row[1] != row[2])
    return JaxcovError(
        f"{what} holds {value!r}, which could be {one} or {other}. Pass "
        f"{option('date_order', 'dmy')} or {option('date_order', 'mdy')}."
    )


def day_numbers(column: pd.Series, order: str | None, *, years_only: bool = False) -> np.ndarray:
    """A column of dates as `datetime64[D]`. With `years_only`, day and month may be swapped."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind == "M":
        return column.to_numpy().astype("datetime64[D]")
    codes, distinct = pd.factorize(column)
    present = [i for i, value in enumerate(distinct) if label(value).lower() not in MISSING]
    values, what = distinct[present].tolist(), f"Column '{column.name}'"
    readings = date_readings(values, order, what)
    if len(readings) > 1 and not years_only:
        raise ambiguous_dates(values, readings, what)
    days = np.full(len(distinct) + 1, "NaT", "datetime64[D]")
    days[present] = readings[0]
    return days[codes]
