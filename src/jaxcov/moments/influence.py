"""The sampling variance of a panel's covariances, with what only covariances are asked for."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import scipy
from jaxtyping import Bool, Float, Int

from jaxcov.moments.covariances import Centres
from jaxcov.moments.panel_variance import PanelVariance
from jaxcov.moments.passes import total
from jaxcov.moments.pooled import PEOPLE_IN_A_PRODUCT, PooledCovariances
from jaxcov.moments.pools import Pools
from jaxcov.moments.sample import Sample
from jaxcov.moments.statistic import Statistic
from jaxcov.people.histories import Histories
from jaxcov.runtime.memory import require_memory

RowsOf = Callable[[Histories], Int[np.ndarray, " people"]]


class Influence(PanelVariance):
    """The `PanelVariance` of the covariances that `pools` make of a `sample`."""

    def __init__(self, sample: Sample, pools: Pools, centres: Centres) -> None:
        assert pools.source is not None
        assert pools.people is not None
        n_products = int(pools.people.sum())
        self.pooled = PooledCovariances(sample.strata, pools.source, pools.moment, n_products)
        statistic = sample.allowing_for_censoring(self.pooled)
        super().__init__(sample.people, statistic, centres, len(centres.weight))
        self.sample = sample
        self.pools = pools
        self.centres = centres

    def subset(self, keep: Bool[np.ndarray, " moments"], pools: Pools) -> Influence:
        return Influence(self.sample, pools, self.centres.take(keep))

    def by_rows(self, rows_of: RowsOf, n_rows: int) -> Float[np.ndarray, "2 rows moments"]:
        """For groups of people, add up their influence, and their share of each moment's weight.

        The first stage is taken as known, since its term is a sum over people's own controls.
        """
        work = partial(_sums_by_row, self.statistic, self.pooled, self.centres, rows_of, n_rows)
        return total(self.people, work, "Sums by atom")

    def pool_overlaps(self) -> list[Float[np.ndarray, "pools pools"]]:
        """For each stratum, count the people that each two of its pools have in common."""
        size = sum(len(pools) ** 2 for pools in self.pooled.pools_by_stratum)
        require_memory(16.0 * size, "Counting the people that moments share", "Use fewer moments")
        return total(self.people, partial(_pool_overlaps, self.pooled), "Counting people")

    def overlaps(self) -> Float[np.ndarray, "moments moments"]:
        """Count the people that each two moments have in common."""
        shared = np.zeros((self.size, self.size))
        for pools, table in zip(self.pooled.pools_by_stratum, self.pool_overlaps(), strict=True):
            moments = self.pools.moment[pools]
            shared[np.ix_(moments, moments)] += table
        return shared


def _sums_by_row(
    statistic: Statistic,
    pooled: PooledCovariances,
    centres: Centres,
    rows_of: RowsOf,
    n_rows: int,
    histories: Histories,
) -> Float[np.ndarray, "2 rows moments"]:
    row = rows_of(histories)
    zero = np.zeros(len(centres.weight))
    # Where every product exceeds its centre by 1, influence is the person's share of the weight.
    centres_below = Centres(centres.weight, first=zero, second=zero, product=zero - 1)
    flat = replace(histories, y=0 * histories.y + pooled.strata.offset)
    read = statistic.reader(histories)
    read_flat = pooled.reader(flat)

    sums = np.zeros((2, len(zero), n_rows))
    influence, shares = sums
    for people in statistic.split(histories):
        places = (np.arange(len(people)), row[people])
        members = scipy.sparse.csr_array((np.ones(len(people)), places), (len(people), n_rows))
        for moments, psi in statistic.influence(read(people), centres):
            influence[moments] += psi @ members
        for moments, share in pooled.influence(read_flat(people), centres_below):
            shares[moments] += share @ members
    return sums.mT


def _pool_overlaps(
    statistic: PooledCovariances, histories: Histories
) -> list[Float[np.ndarray, "pools pools"]]:
    strata = statistic.strata
    shared = [np.zeros((len(pools), len(pools))) for pools in statistic.pools_by_stratum]
    for stratum, people in strata.blocks(histories, PEOPLE_IN_A_PRODUCT):
        _, first, second = statistic.source[statistic.pools_by_stratum[stratum]].T
        seen = strata.statistic.series(strata.block(histories, stratum, people)).seen
        in_pool = seen[:, first] * seen[:, second]
        shared[stratum] += in_pool.T @ in_pool
    return shared
