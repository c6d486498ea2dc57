"""The people behind a set of covariances."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxcov.moments.covariances import Centres, Covariances, Sums
from jaxcov.moments.latent import LatentCovariances
from jaxcov.moments.latent_pairs import LatentModel
from jaxcov.moments.passes import total
from jaxcov.moments.pooled import PEOPLE_IN_A_PRODUCT, PooledCovariances
from jaxcov.moments.statistic import Statistic, total_sums
from jaxcov.moments.strata import Strata, sampling_units, unit_numbers
from jaxcov.people.histories import Histories, Outline, People


@dataclass(frozen=True, eq=False)
class Sample:
    """A panel, with the kind of covariances that were taken from it."""

    people: People
    statistic: Covariances
    min_count: int  # the fewest people behind a moment
    latent: LatentModel | None = None  # if some values are censored. Replicates keep the sample's

    @cached_property
    def strata(self) -> Strata:
        return Strata(self.people.outline, self.statistic)

    @property
    def outline(self) -> Outline:
        return self.people.outline

    @cached_property
    def cluster_shares(self) -> Float[np.ndarray, " units"]:
        """Each cluster's share of the weighted observations, which stands for its leverage."""
        sizes = np.zeros(self.outline.n_units)
        for units, own in self.people.map(_cluster_sizes, "Sizes of the clusters"):
            sizes[units] = own
        return sizes / sizes.sum()

    def sums(self, source: Int[np.ndarray, "pools 3"]) -> Sums:
        """Take the sums of pools, each given by its stratum and the positions of its two dates."""
        each_alone = np.arange(len(source))
        pooled = PooledCovariances(self.strata, source, each_alone)
        return total_sums(self.people, self.allowing_for_censoring(pooled))

    def allowing_for_censoring(self, pooled: PooledCovariances) -> Statistic[Any, Sums, Centres]:
        """Make these the covariances of the latent earnings, if some are censored."""
        return pooled if self.latent is None else LatentCovariances(pooled, self.latent)

    def count_entering(self, source: Int[np.ndarray, "pools 3"]) -> tuple[int, int]:
        """Count the people who are in any of these pools, and their values that are."""
        return total(self.people, partial(_count_entering, self.strata, source), "Counting people")


def _count_entering(
    strata: Strata, source: Int[np.ndarray, "pools 3"], histories: Histories
) -> tuple[int, int]:
    pools_by_stratum = strata.by_stratum(source)
    n_dates = len(strata.dates)
    n_people = 0
    n_values = 0
    for stratum, people in strata.blocks(histories, PEOPLE_IN_A_PRODUCT):
        _, first, second = source[pools_by_stratum[stratum]].T
        paired = np.zeros((n_dates, n_dates), np.float32)
        paired[first, second] = 1
        paired[second, first] = 1
        seen = strata.statistic.series(strata.block(histories, stratum, people)).seen
        has_partner = seen.astype(np.float32) @ paired > 0
        enters = (seen > 0) & has_partner
        n_people += int(enters.any(axis=1).sum())
        n_values += int(enters.sum())
    return n_people, n_values


def _cluster_sizes(
    histories: Histories,
) -> tuple[Int[np.ndarray, " units"], Float[np.ndarray, " units"]]:
    by_person = histories.cell_weights.sum(axis=1, where=~np.isnan(histories.y))
    return unit_numbers(histories), np.bincount(sampling_units(histories), by_person)
