"""Numbers that vary by period: price and wage indexes, and ceilings."""

import math
import os
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from jaxcov.data.columns import numbers
from jaxcov.data.period_labels import parse_periods
from jaxcov.data.reading.formats import read_table
from jaxcov.data.selection.loading import input_files
from jaxcov.data.selection.rows import Rows
from jaxcov.doubts import Doubt
from jaxcov.errors import JaxcovError, listing
from jaxcov.periods import Calendar

# A column's name, a value for each period, or a file with the columns period and value.
Index: TypeAlias = str | Mapping[Any, float | str] | pd.Series | os.PathLike[str]


def by_row(rows: Rows, index: Index | float, base: Any = None) -> tuple[Rows, np.ndarray]:
    """`rows` with the index's source on record, and the index in each row, 1 in period `base`."""
    if isinstance(index, Real):
        return rows, np.full(len(rows), float(index))
    if isinstance(index, str):
        values = rows.numbers(index)
        if base is not None:
            known = ~np.isnan(values)
            calendar, periods = rows.calendar, rows.period[known]
            years = pd.Series(values[known]).groupby(periods // calendar.per_year)
            yearly = years.ngroups > 1 and (years.min() == years.max()).all()
            values = values / _base_level(calendar, periods, values[known], base, whole=yearly)
        return rows.using(index), values
    calendar, periods, values = _series(index)
    level = 1.0 if base is None else _base_level(calendar, periods, values, base)
    common = Calendar(min(calendar.per_year, rows.calendar.per_year))
    # A monthly index is averaged over each quarter, and a yearly one serves all four.
    means = pd.Series(values).groupby(periods * common.per_year // calendar.per_year).mean()
    wanted = rows.period * common.per_year // rows.calendar.per_year
    found = means.index.get_indexer(wanted)
    if (found < 0).any():
        absent = [common.label(period) for period in np.unique(wanted[found < 0])]
        raise JaxcovError(
            f"The index has no value for {listing(absent)}. Add those periods to it, or leave "
            "their rows out in an earlier step."
        )
    if _require_whole(calendar, periods, common, np.unique(wanted)) > 1:
        message = (
            f"The index has values for only some {calendar.unit}s of every {common.unit} "
            f"({listing(map(calendar.label, np.sort(periods)), 4)}), which are taken for all of it."
        )
        remedy = f"Add the others, or give one value for each {common.unit}."
        rows = rows.noting(Doubt("partial_index", message, remedy=remedy))
    rows = replace(rows, inputs=(*rows.inputs, *input_files(index)))
    return rows, means.to_numpy()[found] / level


def _series(index: Any) -> tuple[Calendar, np.ndarray, np.ndarray]:
    if isinstance(index, os.PathLike):
        frame = read_table(index)
        if len(frame.columns) != 2:
            raise JaxcovError(f"{index} must have two columns: the period, and then the value.")
        index = frame.set_index(frame.columns[0]).iloc[:, 0]
    if not isinstance(index, Mapping | pd.Series):
        raise JaxcovError("An index is a column's name, a mapping of periods to values, or a Path.")
    series = pd.Series(index if isinstance(index, pd.Series) else dict(index), name="the index")
    values = numbers(series.rename_axis("period"))
    known = ~np.isnan(values)
    calendar, periods = parse_periods(series.index[known], what="The index's list of periods")
    if len(np.unique(periods)) < len(periods):
        raise JaxcovError("The index gives some period twice. Keep one value for each.")
    return calendar, periods, values[known]


def _require_whole(
    calendar: Calendar, periods: np.ndarray, coarse: Calendar, wanted: np.ndarray
) -> int:
    """Refuse to average part of a `coarse` period. Returns the spacing of the index's values."""
    size, periods = calendar.per_year // coarse.per_year, np.unique(periods)
    spacing = math.gcd(size, *np.diff(periods).tolist()) if len(periods) > 1 else 1
    needed = wanted[:, None] * size + np.arange(periods[0] % spacing, size, spacing)
    absent = ~np.isin(needed, periods)
    if absent.any():
        raise JaxcovError(
            f"The index covers only part of {listing(map(coarse.label, wanted[absent.any(1)]))}, "
            f"so its mean there would be wrong. It lacks "
            f"{listing(map(calendar.label, needed[absent]), 4)}. Add those values, give one for "
            f"each {coarse.unit}, or use no row or base in such a {coarse.unit}."
        )
    return spacing


def _base_level(
    calendar: Calendar, periods: np.ndarray, values: np.ndarray, base: Any, whole: bool = False
) -> float:
    """`whole` says that any of a year's values stands for all of it."""
    span = calendar.span(base)
    inside = (periods >= span.start) & (periods < span.stop)
    if not inside.any():
        raise JaxcovError(f"The index has no value for its base, {base}. Choose another base.")
    if len(span) > 1 and not whole:
        _require_whole(calendar, periods, Calendar(1), np.array([span.start // len(span)]))
    # Rounding would leave the mean of equal values beside them, and a bound beside itself.
    first = values[inside][0]
    return float(first + pd.Series(values[inside] - first).groupby(periods[inside]).mean().mean())


def positive_by_row(rows: Rows, index: Index, base: Any) -> tuple[Rows, np.ndarray]:
    with np.errstate(all="ignore"):
        rows, values = by_row(rows, index, base)
    if ((values <= 0) | np.isinf(values)).any():
        raise JaxcovError("The index is zero or negative in some period. Give it in levels.")
    return rows, values
