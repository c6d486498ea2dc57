"""Numbers that vary by period: price and wage indexes, and ceilings."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxcov.doubts import Doubt
from jaxcov.errors import JaxcovError, listing
from jaxcov.people.register.opening import input_files
from jaxcov.periods import Calendar
from jaxcov.selection.block_rows import BlockRows
from jaxcov.selection.selected import SelectedRows
from jaxcov.tables.blocks import Extent
from jaxcov.tables.columns import numbers
from jaxcov.tables.period_labels import parse_periods
from jaxcov.tables.reading.formats import read_table

# A column's name, a value for each period, or a file with the columns period and value.
Index: TypeAlias = str | Mapping[Any, float | str] | pd.Series | os.PathLike[str]
Period: TypeAlias = int | str


class _TimeSeries(NamedTuple):
    """An index with one value for each of its periods."""

    calendar: Calendar
    periods: Int[np.ndarray, " periods"]
    values: Float[np.ndarray, " periods"]


@dataclass(frozen=True, eq=False)
class RowIndex:
    """An index as each block can look it up. It is a column, a value by wave, or a constant."""

    column: str | None = None
    by_wave: Float[np.ndarray, " waves"] | None = None
    constant: float = 1.0
    base_level: float = 1.0  # by which it is divided

    @property
    def columns(self) -> list[str]:
        """The columns that a block must have."""
        return [] if self.column is None else [self.column]

    def values_in(self, rows: BlockRows) -> Float[np.ndarray, " rows"]:
        if self.column is not None:
            values = rows.numbers(self.column)
        elif self.by_wave is not None:
            values = self.by_wave[rows.wave]
        else:
            return np.broadcast_to(self.constant, len(rows))
        with np.errstate(all="ignore"):
            return values / self.base_level

    def positive_in(self, rows: BlockRows) -> Float[np.ndarray, " rows"]:
        """The values, which as prices must be positive."""
        values = self.values_in(rows)
        if ((values <= 0) | np.isinf(values)).any():
            raise JaxcovError("The index is zero or negative in some period. Give it in levels.")
        return values


def row_index(
    selected: SelectedRows, index: Index | float, base: Period | None = None
) -> tuple[SelectedRows, RowIndex]:
    """The index, scaled to 1 in the period `base`, and the selection with its source on record."""
    if isinstance(index, Real):
        return selected, RowIndex(constant=float(index))
    if isinstance(index, str):
        level = 1.0 if base is None else _base_level_of_column(selected, index, base)
        return selected.using(index), RowIndex(column=index, base_level=level)
    series = _time_series(index)
    level = 1.0 if base is None else _base_level(series, base)
    by_wave, doubts = _by_wave(series, selected.scheme.calendar, selected.scheme.waves)
    selected = replace(selected.noting(*doubts), inputs=(*selected.inputs, *input_files(index)))
    return selected, RowIndex(by_wave=by_wave, base_level=level)


def _time_series(index: object) -> _TimeSeries:
    """Read a file, a mapping or a series. Periods with no value are left out."""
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
    return _TimeSeries(calendar, periods, values[known])


def _by_wave(
    series: _TimeSeries, calendar: Calendar, waves: Int[np.ndarray, " waves"]
) -> tuple[Float[np.ndarray, " waves"], list[Doubt]]:
    """The index in each wave. A monthly one is averaged over a quarter, a yearly one serves all."""
    coarse = Calendar(min(series.calendar.per_year, calendar.per_year))
    coarse_periods = series.periods * coarse.per_year // series.calendar.per_year
    means = pd.Series(series.values).groupby(coarse_periods).mean()
    wanted = waves * coarse.per_year // calendar.per_year
    found = means.index.get_indexer(wanted)
    if (found < 0).any():
        absent = [coarse.label(period) for period in np.unique(wanted[found < 0])]
        raise JaxcovError(
            f"The index has no value for {listing(absent)}. Add those periods to it, or leave "
            "their rows out in an earlier step."
        )
    _require_whole(series, coarse, np.unique(wanted))
    doubts = []
    if _spacing(series, coarse) > 1:
        given = listing(map(series.calendar.label, np.sort(series.periods)), 4)
        message = (
            f"The index has values for only some {series.calendar.unit}s of every {coarse.unit} "
            f"({given}), which are taken for all of it."
        )
        remedy = f"Add the others, or give one value for each {coarse.unit}."
        doubts.append(Doubt("partial_index", message, remedy=remedy))
    return means.to_numpy()[found], doubts


def _spacing(series: _TimeSeries, coarse: Calendar) -> int:
    """The periods between the index's values, if it has the same ones in each `coarse` period."""
    if len(series.periods) < 2:
        return 1
    gaps = np.diff(np.sort(series.periods))
    return math.gcd(series.calendar.per_year // coarse.per_year, *gaps.tolist())


def _require_whole(
    series: _TimeSeries, coarse: Calendar, wanted: Int[np.ndarray, " wanted"]
) -> None:
    """Refuse to average the index over only part of a `wanted` period of the `coarse` calendar."""
    size = series.calendar.per_year // coarse.per_year
    spacing = _spacing(series, coarse)
    offsets = np.arange(series.periods.min() % spacing, size, spacing)
    needed = wanted[:, None] * size + offsets
    absent = ~np.isin(needed, series.periods)
    if absent.any():
        raise JaxcovError(
            f"The index covers only part of {listing(map(coarse.label, wanted[absent.any(1)]))}, "
            f"so its mean there would be wrong. It lacks "
            f"{listing(map(series.calendar.label, needed[absent]), 4)}. Add those values, give one "
            f"for each {coarse.unit}, or use no row or base in such a {coarse.unit}."
        )


def _base_level(series: _TimeSeries, base: Period, is_yearly: bool = False) -> float:
    """The index's mean over the base. If it `is_yearly`, any value stands for its whole year."""
    span = series.calendar.span(base)
    inside = (series.periods >= span.start) & (series.periods < span.stop)
    if not inside.any():
        raise JaxcovError(f"The index has no value for its base, {base}. Choose another base.")
    if len(span) > 1 and not is_yearly:
        year = span.start // len(span)
        _require_whole(series, Calendar(1), np.array([year]))
    # Rounding would leave the mean of equal values beside them, and a bound beside itself.
    values = series.values[inside]
    return float(values[0] + np.mean(values - values[0]))


def _base_level_of_column(selected: SelectedRows, column: str, base: Period) -> float:
    """The base of an index that is a column, from the column's mean in each wave."""
    calendar = selected.scheme.calendar
    waves = selected.scheme.waves

    def by_wave(
        rows: BlockRows,
    ) -> tuple[Int[np.ndarray, " waves"], Float[np.ndarray, " waves"], Extent]:
        values = rows.numbers(column)
        known = ~np.isnan(values)
        wave = rows.wave[known]
        counts = np.bincount(wave, minlength=len(waves))
        sums = np.bincount(wave, values[known], len(waves))
        return counts, sums, Extent.by_group(values[known], wave, len(waves))

    counts, sums, extent = selected.total(by_wave, [column])
    filled = counts > 0
    low = extent.low[filled]
    high = extent.high[filled]
    means = np.where(low == high, low, sums[filled] / counts[filled])
    years = waves[filled] // calendar.per_year
    yearly_low = pd.Series(low).groupby(years).min()
    yearly_high = pd.Series(high).groupby(years).max()
    is_yearly = len(yearly_low) > 1 and bool((yearly_low == yearly_high).all())
    return _base_level(_TimeSeries(calendar, waves[filled], means), base, is_yearly)
