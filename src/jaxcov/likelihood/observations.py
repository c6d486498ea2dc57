"""A panel laid on the model's grid, and the means that it needs."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxcov.data.histories import Histories
from jaxcov.errors import JaxcovError, Notice, option
from jaxcov.models.cells import Grid
from jaxcov.moments.empirical import number_rows
from jaxcov.moments.sample import Sample


@dataclass(frozen=True, eq=False)
class MeanTable:
    """Means by group and date. Nobody is in two groups, so their information is block diagonal."""

    free: np.ndarray  # group x date; the others stay 0
    start: np.ndarray  # the sample's own
    index: np.ndarray  # stratum x period, into the flattened table

    def spread(self, table: np.ndarray) -> np.ndarray:
        """From `... x group x date` to `... x stratum x period`."""
        return table.reshape(*table.shape[:-2], -1)[..., self.index]

    def collect(self, by_stratum: np.ndarray) -> np.ndarray:
        """The transpose of `spread`, for one array."""
        total = np.bincount(self.index.ravel(), by_stratum.ravel(), self.free.size)
        return total.reshape(self.free.shape) * self.free

    def by_stratum(self, matrices: np.ndarray) -> np.ndarray:
        """From `group x date x date` to `stratum x period x period`."""
        return matrices.ravel()[self._entries]

    @cached_property
    def _entries(self) -> np.ndarray:
        dates = self.free.shape[1]
        return self.index[:, :, None] * dates + self.index[:, None, :] % dates

    def inverse_root(self, information: np.ndarray) -> np.ndarray:
        """For each group, `R` with `R R'` the inverse of its strata's summed information."""
        dates = self.free.shape[1]
        total = np.bincount(self._entries.ravel(), information.ravel(), self.free.size * dates)
        both = self.free[:, :, None] & self.free[:, None, :]
        blocks = np.where(both, total.reshape(both.shape), np.eye(dates))
        return np.linalg.inv(np.linalg.cholesky(blocks)).swapaxes(1, 2) * both


@dataclass(frozen=True, eq=False)
class Observations:
    """A row for each person, and a column for each variable in every period of the grid's width."""

    histories: Histories
    y: np.ndarray  # 0 where not seen
    seen: np.ndarray
    stratum: np.ndarray
    waves: np.ndarray  # the columns of the histories that are used,
    columns: np.ndarray  # and where those are here
    means: MeanTable
    notices: tuple[Notice, ...]

    @cached_property
    def weight(self) -> np.ndarray:
        """With a mean of 1, so that a log-likelihood is on the scale of the sample."""
        weight = self.histories.weight
        return np.ones(len(self.y)) if weight is None else weight / weight.mean()

    @property
    def n_people(self) -> int:
        return int(self.seen.any(axis=1).sum())

    @property
    def share_of_means(self) -> float:
        """Each mean costs about one observation's worth of variance."""
        return float(self.means.free.sum() / self.seen.sum())

    def on_periods(self, by_wave: np.ndarray) -> np.ndarray:
        """An array in the shape of the histories, in the shape of `y`."""
        laid = np.zeros(self.y.shape, by_wave.dtype)
        laid[:, self.columns] = by_wave[:, self.waves]
        return np.where(self.seen, laid, 0)


def observe(sample: Sample, by: str, grid: Grid) -> Observations:
    """Everyone's history, less what is alone at its date in its group, and so is its own mean."""
    histories = sample.people.in_memory("A likelihood")
    if histories.has_period_weights:
        raise JaxcovError(
            f"A likelihood weights whole histories, so {option('period_weight')} does not apply. "
            f"Use {option('person_weight')}, or {option('method', 'md')}."
        )
    cohorts, entries = sample.outline.strata.T
    stratum = np.zeros(len(histories.y), np.int32)
    for number, people in enumerate(sample.strata.members(histories)):
        stratum[people] = number
    (waves,) = np.nonzero(np.isin(histories.waves, grid.waves))
    n = len(grid.variables)
    columns, width = (histories.waves[waves] - grid.waves[0]) * n + waves % n, grid.width * n
    y = np.full((len(stratum), width), np.nan)
    y[:, columns] = histories.y[:, waves]

    # The mean that serves each stratum in each period.
    group = entries if by == "entry" else cohorts
    date = (grid.waves[0] - entries[:, None] * (by == "experience")) * n + np.arange(width)
    (groups, dates), mean = number_rows(group.repeat(width), date.ravel())
    mean, seen = mean.reshape(date.shape), ~np.isnan(y)
    counts = np.bincount(mean[stratum][seen], minlength=len(dates))
    seen &= (counts >= sample.min_count)[mean][stratum]
    y[~seen] = 0
    weight = np.ones(len(y)) if histories.weight is None else histories.weight
    own = mean[stratum].ravel()
    totals, sizes = (np.bincount(own, (part * weight[:, None]).ravel()) for part in (y, seen))

    used = counts >= sample.min_count
    row, column = np.unique(groups[used], return_inverse=True)[1], dates[used] - dates[used].min()
    free, start = (np.zeros((row.max() + 1, column.max() + 1), kind) for kind in (bool, float))
    place = np.zeros(len(dates), np.int32)
    place[used] = row * free.shape[1] + column
    if not sample.statistic.raw_products:
        free[row, column], start[row, column] = True, totals[used] / sizes[used]
    # The grid holds the strata in which anything is left, in the same order.
    present = np.bincount(stratum, seen.any(axis=1), len(entries)) > 0
    on_grid = np.maximum(np.cumsum(present, dtype=np.int32) - 1, 0)
    reached = np.zeros(mean.shape, bool)
    np.logical_or.at(reached, stratum, seen)
    means = MeanTable(free, start, np.where(reached, place[mean], 0)[present])
    notices = _left_out(sample.outline.n_observations, int(seen.sum()))
    return Observations(histories, y, seen, on_grid[stratum], waves, columns, means, notices)


def _left_out(available: int, used: int) -> tuple[Notice, ...]:
    message = (
        f"The likelihood left out {available - used:,} of {available:,} observations, each alone "
        "in its group at its date."
    )
    return (Notice("dropped", message, warning=False),) if used < available else ()
