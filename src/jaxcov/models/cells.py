"""What a model is told about the data: pairs of dates, and the grid that they lie on."""

from dataclasses import dataclass, replace
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, Int, Real

from jaxcov.periods import Calendar
from jaxcov.runtime.arrays import AnyArray

# The positions of the variables at `s` and at `t`.
VariablePairs = tuple[Int[AnyArray, "*cells"], Int[AnyArray, "*cells"]]
# The averages of reported experience at `s`, at `t`, and of their product.
Averages = tuple[Float[AnyArray, "*cells"], Float[AnyArray, "*cells"], Float[AnyArray, "*cells"]]


@dataclass(frozen=True)
class Grid:
    """The dates and kinds of people that a model must cover.

    A stratum is the people who share a cohort and an entry period. The four tuples that describe
    strata have one item for each.
    """

    calendar: Calendar
    start: int  # the panel's first period
    waves: tuple[int, ...]
    cohort: tuple[int, ...]
    entry: tuple[int, ...]
    first_seen: tuple[int, ...]
    last_seen: tuple[int, ...]
    cohort_labels: tuple[str, ...] = ()
    by: str = "time"
    differenced: bool = False
    has_experience: bool = True
    variables: tuple[str, ...] = ("y",)
    variable_waves: tuple[tuple[int, ...], ...] = ()  # if there are several
    acted_on: tuple[int, ...] = ()  # in the view of one component: its variables

    @property
    def own_waves(self) -> tuple[int, ...]:
        """The waves of the variables that a component acts on."""
        if not self.variable_waves:
            return self.waves
        own: set[int] = set()
        for variable in self.acted_on:
            own.update(self.variable_waves[variable])
        return tuple(sorted(own)) or self.waves

    @property
    def periods(self) -> Int[np.ndarray, " periods"]:
        """Every period in which a shock may arrive, from before the sample to its end."""
        return np.arange(min(self.start, *self.entry), self.waves[-1] + 1)

    @property
    def width(self) -> int:
        """The number of periods from the first wave to the last."""
        return self.waves[-1] - self.waves[0] + 1

    @property
    def experience(self) -> Int[np.ndarray, "strata periods"]:
        """Periods since entry, which are negative before it."""
        return self.periods - np.array(self.entry)[:, None]

    def between(
        self, first: Int[AnyArray, " #strata"], last: Int[AnyArray, " #strata"] = None
    ) -> Bool[np.ndarray, "strata periods"]:
        """Mark each stratum's periods from `first` to `last`, or to its last observation."""
        first, last = np.broadcast_arrays(first, self.last_seen if last is None else last)
        return (self.periods >= first.reshape(-1, 1)) & (self.periods <= last.reshape(-1, 1))

    def cohorts(self) -> tuple[Int[np.ndarray, " strata"], tuple[str, ...]]:
        """Each stratum's cohort and the labels. Entry periods stand in if there are no cohorts."""
        if self.cohort_labels:
            return np.array(self.cohort), self.cohort_labels
        entries, position = np.unique(self.entry, return_inverse=True)
        return position, tuple(self.calendar.label(entry) for entry in entries)


class Cells(eqx.Module):
    """Pairs of dates `s <= t` for one person. All the arrays have the same shape.

    Attributes:
        s, t: Periods: years, or `4 * year + quarter - 1`, or `12 * year + month - 1`.
        entry: The period of labour-market entry.
        cohort: A position in `cohort_labels`; 0 if the data has no cohorts.
        lag: `t - s`.
        h_s, h_t: Periods since entry at the two dates.
        x_s, x_t, x_st: The averages of reported experience at `s`, at `t`, and of their product.
    """

    s: Int[AnyArray, "*cells"]
    t: Int[AnyArray, "*cells"]
    entry: Int[AnyArray, "*cells"]
    cohort: Int[AnyArray, "*cells"]
    _stratum: Int[AnyArray, "*cells"]
    _first_wave: Int[AnyArray, ""]
    _averages: Averages | None = None
    # Left out inside kernels, so that data of the same shape shares their compiled code.
    _grid: Grid | None = eqx.field(static=True, default=None)
    _variables: VariablePairs | None = None

    @property
    def lag(self) -> Int[AnyArray, "*cells"]:
        """`t - s`, in periods."""
        return self.t - self.s

    @property
    def h_s(self) -> Int[AnyArray, "*cells"]:
        """Periods since entry, at the earlier date."""
        return self.s - self.entry

    @property
    def h_t(self) -> Int[AnyArray, "*cells"]:
        """Periods since entry, at the later date."""
        return self.t - self.entry

    @property
    def x_s(self) -> Real[AnyArray, "*cells"]:
        """The average of reported experience at the earlier date, or else `h_s`."""
        return self.h_s if self._averages is None else self._averages[0]

    @property
    def x_t(self) -> Real[AnyArray, "*cells"]:
        """The average of reported experience at the later date, or else `h_t`."""
        return self.h_t if self._averages is None else self._averages[1]

    @property
    def x_st(self) -> Real[AnyArray, "*cells"]:
        """The average of the product of reported experience at both dates, or else `h_s * h_t`."""
        return self.h_s * self.h_t if self._averages is None else self._averages[2]

    @property
    def waves(self) -> tuple[int, ...]:
        """The periods with data."""
        assert self._grid is not None
        return self._grid.own_waves

    @property
    def cohort_labels(self) -> tuple[str, ...]:
        """The cohorts' labels, in the order that `cohort` counts them. Empty if there are none."""
        assert self._grid is not None
        return self._grid.cohort_labels

    def period_label(self, period: int) -> str:
        """A `period` as parameter names spell it: `1984` or `1984Q1`."""
        assert self._grid is not None
        return self._grid.calendar.label(period)


def stratum_of(cells: Cells) -> Int[AnyArray, "*cells"]:
    """Give each cell's position among the grid's strata, which is its row in a table."""
    return cells._stratum


def column_of(cells: Cells, date: Int[AnyArray, "*cells"]) -> Int[AnyArray, "*cells"]:
    """Give a date's position in a table that starts at the first wave."""
    return date - cells._first_wave


def reported_averages(cells: Cells) -> Averages | None:
    """Give `x_s`, `x_t` and `x_st`, or None if experience is dated from entry."""
    return cells._averages


def variables_of(cells: Cells) -> VariablePairs:
    """Give the positions of the variables at `s` and at `t`. They are 0 if there is only one."""
    return (0, 0) if cells._variables is None else cells._variables


def with_strata(cells: Cells, stratum: Int[AnyArray, "*cells"]) -> Cells:
    """Point the cells at other rows of the tables."""
    return replace(cells, _stratum=stratum)


def with_earlier_dates(cells: Cells, count: int) -> Cells:
    """Point the cells at tables that start `count` dates sooner."""
    return replace(cells, _first_wave=np.array(cells._first_wave - count, np.int32))


def with_grid(cells: Cells, grid: Grid) -> Cells:
    """Attach the grid, whose waves and labels a user's component may ask for."""
    return replace(cells, _grid=grid)


def table_cells(
    s: Int[AnyArray, "*#cells"],
    t: Int[AnyArray, "*#cells"],
    stratum: Int[AnyArray, "*#cells"] = None,
    variables: VariablePairs | None = None,
) -> Cells:
    """Make cells that are places in a table: dates count from the first wave, with no entry."""
    return Cells(
        s, t, entry=None, cohort=None, _stratum=stratum, _first_wave=0, _variables=variables
    )


def grid_around(
    s: Int[np.ndarray, "*#cells"],
    t: Int[np.ndarray, "*#cells"],
    entry: Int[np.ndarray, "*#cells"],
    cohort: Int[np.ndarray, "*#cells"],
    pairs: tuple[Int[np.ndarray, "*cells"], ...] | None = None,
    **description: Any,
) -> Grid:
    """Find the smallest grid that holds these cells. `description` gives its other fields.

    `pairs` are the variables at `s` and at `t`, if there are several.
    """
    if pairs is not None:
        variable_waves = []
        for variable in range(len(description["variables"])):
            own = np.union1d(s[pairs[0] == variable], t[pairs[1] == variable])
            variable_waves.append(tuple(own.tolist()))
        description["variable_waves"] = tuple(variable_waves)
    s, t, entry, cohort = (array.ravel() for array in np.broadcast_arrays(s, t, entry, cohort))
    # A cohort and an entry period are coded as one number.
    earliest = entry.min()
    n_entries = np.ptp(entry) + 1
    strata, stratum = distinct(cohort * n_entries + (entry - earliest))
    waves = np.union1d(distinct(s)[0], distinct(t)[0])
    first_seen = np.full(len(strata), waves[-1], s.dtype)
    last_seen = np.full(len(strata), waves[0], t.dtype)
    np.minimum.at(first_seen, stratum, s)
    np.maximum.at(last_seen, stratum, t)
    return Grid(
        waves=tuple(waves.tolist()),
        cohort=tuple((strata // n_entries).tolist()),
        entry=tuple((strata % n_entries + earliest).tolist()),
        first_seen=tuple(first_seen.tolist()),
        last_seen=tuple(last_seen.tolist()),
        **description,
    )


def cells_on(
    grid: Grid,
    s: Int[np.ndarray, "*#cells"],
    t: Int[np.ndarray, "*#cells"],
    entry: Int[np.ndarray, "*#cells"],
    cohort: Int[np.ndarray, "*#cells"],
    pairs: tuple[Int[np.ndarray, "*cells"], ...] | None = None,
    averages: Averages | None = None,
) -> Cells:
    """Make cells for dates within the grid's waves, and cohorts and entries among its strata."""
    s, t, entry, cohort = (a.astype(np.int32) for a in np.broadcast_arrays(s, t, entry, cohort))
    earliest = min(grid.entry)
    by_cohort_and_entry = np.zeros((max(grid.cohort) + 1, max(grid.entry) - earliest + 1), np.int32)
    by_cohort_and_entry[grid.cohort, np.array(grid.entry) - earliest] = np.arange(len(grid.entry))
    variables = None
    if pairs is not None:
        variables = (pairs[0].astype(np.int32), pairs[1].astype(np.int32))
    return Cells(
        s,
        t,
        entry,
        cohort,
        _stratum=by_cohort_and_entry[cohort, entry - earliest],
        _first_wave=np.array(grid.waves[0], np.int32),
        _averages=averages,
        _variables=variables,
    )


def distinct(
    values: Int[np.ndarray, " n"],
) -> tuple[Int[np.ndarray, " distinct"], Int[np.ndarray, " n"]]:
    """Do `np.unique` with its inverse, in linear time, for integers in a short range."""
    lowest = values.min()
    present = np.bincount(values - lowest) > 0
    rank = np.cumsum(present) - 1
    return np.flatnonzero(present) + lowest, rank[values - lowest]
