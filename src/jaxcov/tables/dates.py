"""Dates as people write them. Where day and month could be swapped, both readings are kept."""

import datetime as dt
import re
from collections.abc import Sequence
from typing import cast

import numpy as np
import pandas as pd
from jaxtyping import Shaped

from jaxcov.errors import JaxcovError, option
from jaxcov.tables.columns import MISSING, label

DATE_ORDERS = ("dmy", "mdy")
_NAMES = "january february march april may june july august september october november december"
# Each month's number, by its name and by the first three or four letters of that.
MONTHS = {
    name[:length]: number
    for number, name in enumerate(_NAMES.split(), 1)
    for length in (3, 4, len(name))
}
# A time of day after a date, with any zone.
_CLOCK = re.compile(
    r"(?:[t ]|, |:(?=\d\d:\d\d:))\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?\s?(?:[ap]m)?"
    r"\s?(?:z|utc|[+-]\d\d(?::?\d\d)?)?$"
)
_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)|(\d{4})(\d\d)(\d\d)")  # 1984-04-01
_YEAR_LAST = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)")  # 01/04/1984
# With the month's name: 01apr1984, and April 1, 1984.
_DAY_NAME = re.compile(r"(?P<d>\d\d?)\.?[- /]?(?P<m>[a-z]+)[.,]?[- /]?(?P<y>\d{4}|\d\d)")
_NAME_DAY = re.compile(r"(?P<m>[a-z]+)\.? (?P<d>\d\d?),? (?P<y>\d{4})")


def full_year(digits: str) -> int:
    """The year in a date. Two digits mean the latest such up to next year, as births are past."""
    year = int(digits)
    if len(digits) > 2:
        return year
    latest = dt.date.today().year + 1
    return latest - (latest - year) % 100


def read_date(value: object, order: str) -> dt.date | None:
    """The date that `value` spells, if any. `order` settles forms such as 01/04/1984."""
    if isinstance(value, dt.date):
        return dt.date(value.year, value.month, value.day)
    text = _CLOCK.sub("", label(value).lower())
    if match := _YEAR_FIRST.fullmatch(text):
        year, month, day = (int(part) for part in match.groups() if part)
    elif match := _YEAR_LAST.fullmatch(text):
        first, _, second, digits = match.groups()
        year = full_year(digits)
        month = int(first if order == "mdy" else second)
        day = int(second if order == "mdy" else first)
    elif match := _DAY_NAME.fullmatch(text) or _NAME_DAY.fullmatch(text):
        year = full_year(match["y"])
        month = MONTHS.get(match["m"], 0)
        day = int(match["d"])
    else:
        return None
    try:
        return dt.date(year, month, day)
    except ValueError:
        return None


def date_readings(values: Sequence[object], order: str | None, what: str) -> list[list[dt.date]]:
    """Every way to read all of `values` as dates: one, or two if day and month could swap."""
    orders = [order] if order else DATE_ORDERS
    attempts = [[read_date(value, each) for value in values] for each in orders]
    complete = [cast(list[dt.date], days) for days in attempts if None not in days]
    if not complete:
        best = min(attempts, key=lambda days: days.count(None))
        raise JaxcovError(
            f"{what} holds {str(values[best.index(None)])[:40]!r}, which is not a date, or not "
            "in the others' order of day and month. Write dates like 1984-03-31."
        )
    if complete[0] == complete[-1]:
        return complete[:1]
    return complete


def ambiguous_dates(
    values: Sequence[object], readings: list[list[dt.date]], what: str
) -> JaxcovError:
    """The refusal of dates that have two `readings`, with the first on which they differ."""
    day_first, month_first = readings
    at = next(i for i in range(len(values)) if day_first[i] != month_first[i])
    return JaxcovError(
        f"{what} holds {values[at]!r}, which could be {day_first[at]} or {month_first[at]}. Pass "
        f"{option('date_order', 'dmy')} or {option('date_order', 'mdy')}."
    )


def day_numbers(
    column: pd.Series, order: str | None, *, years_only: bool = False
) -> Shaped[np.ndarray, " rows"]:
    """A column of dates as `datetime64[D]`. With `years_only`, day and month may be swapped."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind == "M":
        return column.to_numpy().astype("datetime64[D]")
    codes, distinct = pd.factorize(column)
    present = [i for i, value in enumerate(distinct) if label(value).lower() not in MISSING]
    values = distinct[present].tolist()
    what = f"Column '{column.name}'"
    readings = date_readings(values, order, what)
    if len(readings) > 1 and not years_only:
        raise ambiguous_dates(values, readings, what)
    days = np.full(len(distinct) + 1, "NaT", "datetime64[D]")
    days[present] = readings[0]
    return days[codes]
