"""A panel laid on the model's grid, and the means that it needs."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jaxcov.errors import JaxcovError, Notice, option
from jaxcov.models.cells import Grid
from jaxcov.moments.empirical import number_rows
from jaxcov.moments.sample import Sample
from jaxcov.people.histories import Histories


@dataclass(frozen=True, eq=False)
class MeanTable:
    """The likelihood's means, by group and date, and which one serves each stratum in each column.

    Nobody is in two groups, so the information on the means is block diagonal.
    """

    free: Bool[np.ndarray, "groups dates"]  # the others stay 0
    start: Float[np.ndarray, "groups dates"]  # the sample's own
    index: Int[np.ndarray, "strata columns"]  # into the flattened table

    def spread(
        self, table: Float[np.ndarray, "*other groups dates"]
    ) -> Float[np.ndarray, "*other strata columns"]:
        """Give each stratum its means."""
        flattened = table.reshape(*table.shape[:-2], -1)
        return flattened[..., self.index]

    def collect(
        self, by_stratum: Float[np.ndarray, "strata columns"]
    ) -> Float[np.ndarray, "groups dates"]:
        """Sum what belongs to each free mean, as for a gradient. This transposes `spread`."""
        totals = np.bincount(self.index.ravel(), by_stratum.ravel(), self.free.size)
        return totals.reshape(self.free.shape) * self.free

    def by_stratum(
        self, matrices: Float[np.ndarray, "groups dates dates"]
    ) -> Float[np.ndarray, "strata columns columns"]:
        """Give each stratum its entries of its group's matrix."""
        return matrices.ravel()[self._pair_index]

    def inverse_root(
        self, information: Float[np.ndarray, "strata columns columns"]
    ) -> Float[np.ndarray, "groups dates dates"]:
        """For each group, `R` with `R R'` the inverse of its strata's summed information."""
        n_dates = self.free.shape[1]
        both_free = self.free[:, :, None] & self.free[:, None, :]
        totals = np.bincount(self._pair_index.ravel(), information.ravel(), both_free.size)
        # The identity stands in for the means that are not free, so that each block inverts.
        blocks = np.where(both_free, totals.reshape(both_free.shape), np.eye(n_dates))
        inverse_factor = np.linalg.inv(np.linalg.cholesky(blocks))
        return inverse_factor.swapaxes(1, 2) * both_free

    @cached_property
    def _pair_index(self) -> Int[np.ndarray, "strata columns columns"]:
        """Where each pair of columns lies in a flattened array of group x date x date."""
        n_dates = self.free.shape[1]
        date = self.index % n_dates
        return self.index[:, :, None] * n_dates + date[:, None, :]


@dataclass(frozen=True, eq=False)
class Observations:
    """The panel that a likelihood is fitted to.

    It has a column for each variable in every period from the first wave to the last.
    """

    histories: Histories
    y: Float[np.ndarray, "people columns"]  # 0 where not seen
    seen: Bool[np.ndarray, "people columns"]
    stratum: Int[np.ndarray, " people"]
    waves: Int[np.ndarray, " used"]  # the columns of the histories that are used
    columns: Int[np.ndarray, " used"]  # where those are in `y`
    means: MeanTable
    notices: tuple[Notice, ...]

    @cached_property
    def weight(self) -> Float[np.ndarray, " people"]:
        """People's weights, with a mean of 1 so that a log-likelihood is on the sample's scale."""
        weight = self.histories.weight
        if weight is None:
            return np.ones(len(self.y))
        return weight / weight.mean()

    @property
    def n_people(self) -> int:
        return int(self.seen.any(axis=1).sum())

    @property
    def share_of_means(self) -> float:
        """The number of means for each observation. Each costs about one's worth of variance."""
        return float(self.means.free.sum() / self.seen.sum())

    def in_own_strata(
        self, people: Int[np.ndarray, " some"], strata: Int[np.ndarray, " some"], n_strata: int
    ) -> "Observations":
        """Move people to the finer strata that their covariates make. Their means stay the same."""
        stratum = np.zeros_like(self.stratum)
        stratum[people] = strata
        index = np.zeros((n_strata, self.y.shape[1]), self.means.index.dtype)
        index[strata] = self.means.index[self.stratum[people]]
        return replace(self, stratum=stratum, means=replace(self.means, index=index))

    def on_periods(
        self, by_wave: Shaped[np.ndarray, "people waves"]
    ) -> Shaped[np.ndarray, "people columns"]:
        """Lay out an array that is shaped like the histories as `y` is."""
        laid_out = np.zeros(self.y.shape, by_wave.dtype)
        laid_out[:, self.columns] = by_wave[:, self.waves]
        return np.where(self.seen, laid_out, 0)


@dataclass(frozen=True, eq=False)
class _PossibleMeans:
    """Every mean that some stratum could need, whether or not anyone is seen there."""

    group: Int[np.ndarray, " means"]
    date: Int[np.ndarray, " means"]
    serving: Int[np.ndarray, "strata columns"]  # which of them


def observe(sample: Sample, by: str, grid: Grid) -> Observations:
    """Everyone's history, less what is alone at its date in its group, and so is its own mean."""
    sample.outline.require_exact("The likelihood of a linear model, or smoothing by it,")
    histories = sample.people.in_memory("A likelihood")
    if histories.has_period_weights:
        raise JaxcovError(
            f"A likelihood weights whole histories, so {option('period_weight')} does not apply. "
            f"Use {option('person_weight')}, or {option('method', 'md')}."
        )
    n_people = len(histories.y)
    stratum = np.zeros(n_people, np.int32)
    for number, people in enumerate(sample.strata.members(histories)):
        stratum[people] = number

    n_variables = len(grid.variables)
    waves = np.flatnonzero(np.isin(histories.waves, grid.waves))
    since_first_wave = histories.waves[waves] - grid.waves[0]
    columns = since_first_wave * n_variables + waves % n_variables
    y = np.full((n_people, grid.width * n_variables), np.nan)
    y[:, columns] = histories.y[:, waves]

    possible = _possible_means(sample, by, grid)
    own_mean = possible.serving[stratum]
    seen = ~np.isnan(y)
    counts = np.bincount(own_mean[seen], minlength=len(possible.date))
    is_used = counts >= sample.min_count
    seen &= is_used[own_mean]
    y[~seen] = 0

    weight = np.ones(n_people) if histories.weight is None else histories.weight
    totals = np.bincount(own_mean.ravel(), (y * weight[:, None]).ravel())
    sizes = np.bincount(own_mean.ravel(), (seen * weight[:, None]).ravel())
    sample_means = totals[is_used] / sizes[is_used]

    is_reached = np.zeros(possible.serving.shape, bool)
    np.logical_or.at(is_reached, stratum, seen)
    all_zero = sample.statistic.raw_products
    means = _mean_table(possible, is_used, is_reached, None if all_zero else sample_means)

    # The grid holds the strata in which anything is left, in the same order.
    is_on_grid = is_reached.any(axis=1)
    place_on_grid = np.maximum(np.cumsum(is_on_grid, dtype=np.int32) - 1, 0)
    notices = _left_out(sample.outline.n_observations, int(seen.sum()))
    return Observations(histories, y, seen, place_on_grid[stratum], waves, columns, means, notices)


def _possible_means(sample: Sample, by: str, grid: Grid) -> _PossibleMeans:
    """One mean for each group and date, in the sense of moments `by` time, experience or entry."""
    cohorts, entries = sample.outline.strata.T
    group = entries if by == "entry" else cohorts
    first_date = np.full(len(entries), grid.waves[0])
    if by == "experience":
        first_date = first_date - entries
    # Here each variable counts as a date of its own.
    n_variables = len(grid.variables)
    n_columns = grid.width * n_variables
    date = first_date[:, None] * n_variables + np.arange(n_columns)
    (groups, dates), serving = number_rows(group.repeat(n_columns), date.ravel())
    return _PossibleMeans(groups, dates, serving.reshape(date.shape))


def _mean_table(
    possible: _PossibleMeans,
    is_used: Bool[np.ndarray, " means"],
    is_reached: Bool[np.ndarray, "strata columns"],
    sample_means: Float[np.ndarray, " used"] | None,
) -> MeanTable:
    """Lay out the means that are used. With no `sample_means`, they are all held at 0.

    `is_reached` says where anyone in a stratum is seen. Strata with nobody are left out.
    """
    _, row = np.unique(possible.group[is_used], return_inverse=True)
    dates = possible.date[is_used]
    column = dates - dates.min()
    n_groups = row.max() + 1
    n_dates = column.max() + 1
    free = np.zeros((n_groups, n_dates), bool)
    start = np.zeros((n_groups, n_dates))
    if sample_means is not None:
        free[row, column] = True
        start[row, column] = sample_means

    place = np.zeros(len(is_used), np.int32)
    place[is_used] = row * n_dates + column
    index = np.where(is_reached, place[possible.serving], 0)
    return MeanTable(free, start, index[is_reached.any(axis=1)])


def _left_out(available: int, used: int) -> tuple[Notice, ...]:
    if used >= available:
        return ()
    message = (
        f"The likelihood left out {available - used:,} of {available:,} observations, each alone "
        "in its group at its date."
    )
    return (Notice("dropped", message, warning=False),)
