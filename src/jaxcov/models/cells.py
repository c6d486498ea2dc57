"""What a model is told about the data: pairs of dates, and the grid that they lie on."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, Int, Real

from jaxcov.errors import JaxcovError, listing
from jaxcov.models.covariates import EXPERIENCE, Covariate, CovariatePaths
from jaxcov.periods import Calendar
from jaxcov.runtime.arrays import AnyArray

# The positions of the variables at `s` and at `t`.
VariablePairs = tuple[Int[AnyArray, "*cells"], Int[AnyArray, "*cells"]]
# The averages of reported experience at `s`, at `t`, and of their product.
Averages = tuple[Float[AnyArray, "*cells"], Float[AnyArray, "*cells"], Float[AnyArray, "*cells"]]


@dataclass(frozen=True, eq=False)
class KindTable:
    """What else sets people of one cohort and entry period apart, with a row for each kind."""

    # How much later than the first of them each variable enters, as relatives do.
    delays: Int[np.ndarray, "kinds variables"] | None = None
    paths: CovariatePaths | None = None

    @classmethod
    def of_delays(
        cls, delays: Int[np.ndarray, "rows variables"] | None
    ) -> tuple["KindTable", Int[np.ndarray, " rows"] | None]:
        """Make a kind of each distinct row of delays, and give each row's kind."""
        if delays is None:
            return cls(), None
        distinct_rows, kind = np.unique(delays, axis=0, return_inverse=True)
        return cls(distinct_rows), kind.ravel()

    def in_subperiods(self, count: int) -> "KindTable":
        """Suit them to a model that has `count` periods in each of the data's."""
        delays = None if self.delays is None else self.delays * count
        paths = None if self.paths is None else replace(self.paths, subperiods=count)
        return KindTable(delays, paths)


@dataclass(frozen=True)
class Grid:
    """The dates and kinds of people that a model must cover.

    A stratum is the people who share a cohort, an entry period and any kind, and strata are in that
    order. The tuples that describe them have one item for each.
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
    kind: tuple[int, ...] = ()  # empty if all are of one kind
    kinds: KindTable = field(default=KindTable(), compare=False)
    # In the view of one variable: how much later than the first of them it enters.
    own_delay: tuple[int, ...] = ()

    @property
    def delays(self) -> Int[np.ndarray, "strata variables"]:
        """The periods from `entry` to each variable's own."""
        if self.kinds.delays is None:
            return np.zeros((len(self.entry), len(self.variables)), int)
        return self.kinds.delays[list(self.kind)] - np.reshape(self.own_delay or 0, (-1, 1))

    def on_clock_of(self, variable: int) -> "Grid":
        """View the grid with experience counted from one variable's entry."""
        if self.kinds.delays is None:
            return self
        delay = self.delays[:, variable]
        own_delay = np.add(self.own_delay or 0, delay)
        entry = np.add(self.entry, delay)
        return replace(self, entry=tuple(entry.tolist()), own_delay=tuple(own_delay.tolist()))

    @property
    def first_entry(self) -> Int[np.ndarray, " strata"]:
        """The period in which the first of the variables enters."""
        return np.subtract(self.entry, self.own_delay or 0)

    def paths(self, names: Sequence[str]) -> CovariatePaths:
        """Give each stratum's covariates, or refuse if the data came without these."""
        paths = self.kinds.paths
        absent = [name for name in names if paths is None or name not in paths.names]
        if absent or paths is None:
            raise JaxcovError(
                f"The model reads the covariate {listing(absent)}, which only a panel's own table "
                "holds: a moments file, a saved result or a design of your own does not. Start "
                "from the panel."
            )
        return paths.take(np.array(self.kind))

    def columns(self, names: Sequence[str]) -> Float[np.ndarray, "strata periods names"]:
        """Give these covariates, or experience, in each stratum and period."""
        table = np.empty((len(self.entry), len(self.periods), len(names)))
        is_experience = np.array([name == EXPERIENCE for name in names])
        table[..., is_experience] = np.maximum(self.experience, 0)[..., None]
        if covariates := [name for name in names if name != EXPERIENCE]:
            table[..., ~is_experience] = self.paths(covariates).at(self.periods, covariates)
        return table

    def with_unknown(self, covariates: tuple[Covariate, ...]) -> "Grid":
        """Add covariates with no values, if there are none, so that a model can be bound."""
        if not covariates or self.kinds.paths is not None:
            return self
        kind = self.kind or (0,) * len(self.entry)
        paths = CovariatePaths.unknown(covariates, max(kind) + 1)
        return replace(self, kind=kind, kinds=replace(self.kinds, paths=paths))

    def strata_of(
        self,
        cohort: Int[np.ndarray, "*#people"],
        entry: Int[np.ndarray, "*#people"],
        kind: Int[np.ndarray, "*#people"] | None = None,
    ) -> Int[np.ndarray, "*people"]:
        """Find the strata of people who are on the grid."""
        earliest = min(self.entry)
        shape = (max(self.cohort) + 1, max(self.entry) - earliest + 1)
        own = np.ravel_multi_index((self.cohort, np.subtract(self.entry, earliest)), shape)
        wanted = np.int64(shape[1]) * cohort + (entry - earliest)
        if kind is not None:
            n_kinds = max(self.kind) + 1
            own = own * n_kinds + self.kind
            wanted = wanted * n_kinds + kind
        return np.searchsorted(own, wanted).astype(np.int32)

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
        return np.arange(min(self.start, self.first_entry.min()), self.waves[-1] + 1)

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
        entry: The period of labour-market entry; of the first to enter, if they are relatives.
        cohort: A position in `cohort_labels`; 0 if the data has no cohorts.
        lag: `t - s`.
        h_s, h_t: Periods since each one's own entry, at the two dates.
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
    _delays: VariablePairs | None = None  # of the entry of those variables

    @property
    def lag(self) -> Int[AnyArray, "*cells"]:
        """`t - s`, in periods."""
        return self.t - self.s

    @property
    def h_s(self) -> Int[AnyArray, "*cells"]:
        """Periods since entry, at the earlier date."""
        return self.s - self.entry - (0 if self._delays is None else self._delays[0])

    @property
    def h_t(self) -> Int[AnyArray, "*cells"]:
        """Periods since entry, at the later date."""
        return self.t - self.entry - (0 if self._delays is None else self._delays[1])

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
    kind: Int[np.ndarray, "*#cells"] | None = None,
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
    shape = np.broadcast_shapes(*map(np.shape, (s, t, entry, cohort)))
    s, t, entry, cohort = (array.ravel() for array in np.broadcast_arrays(s, t, entry, cohort))
    # A cohort and an entry period are coded as one number.
    earliest = entry.min()
    n_entries = np.ptp(entry) + 1
    strata, stratum = distinct(cohort * n_entries + (entry - earliest))
    if kind is not None:
        n_kinds = int(kind.max()) + 1
        codes = stratum * n_kinds + np.broadcast_to(kind, shape).ravel()
        codes, stratum = np.unique(codes, return_inverse=True)
        strata = strata[codes // n_kinds]
        description["kind"] = tuple((codes % n_kinds).tolist())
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
    kind: Int[np.ndarray, "*#cells"] | None = None,
) -> Cells:
    """Make cells for dates within the grid's waves, and people among its strata."""
    s, t, entry, cohort = (a.astype(np.int32) for a in np.broadcast_arrays(s, t, entry, cohort))
    stratum = grid.strata_of(cohort, entry, kind)
    variables = None
    delays = None
    if pairs is not None:
        variables = (pairs[0].astype(np.int32), pairs[1].astype(np.int32))
    if variables is not None and grid.kinds.delays is not None:
        by_variable = grid.delays.astype(np.int32)
        delays = (by_variable[stratum, variables[0]], by_variable[stratum, variables[1]])
    return Cells(
        s,
        t,
        entry,
        cohort,
        _stratum=stratum,
        _first_wave=np.array(grid.waves[0], np.int32),
        _averages=averages,
        _variables=variables,
        _delays=delays,
    )


def distinct(
    values: Int[np.ndarray, " n"],
) -> tuple[Int[np.ndarray, " distinct"], Int[np.ndarray, " n"]]:
    """Do `np.unique` with its inverse, in linear time, for integers in a short range."""
    lowest = values.min()
    present = np.bincount(values - lowest) > 0
    rank = np.cumsum(present) - 1
    return np.flatnonzero(present) + lowest, rank[values - lowest]
