"""The covariances of one variable with another, over all dates, such as `wage*hours:cov[1]`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from jaxcov.facts.names import Fact
from jaxcov.moments.covariances import PeopleBlock
from jaxcov.moments.smooth import SmoothStatistic, TermSums
from jaxcov.runtime.arrays import AnyArray

_TERMS = 4  # of each covariance: the weight, the two values, and their product

Columns = Int[np.ndarray, " dates"]


@dataclass(frozen=True, eq=False)
class CrossCovariances(SmoothStatistic):
    """Each is of the first variable with the second, which is `lag` periods later."""

    names: list[str]
    columns: list[tuple[Columns, Columns]]  # for each: those of the earlier values, and the later

    @classmethod
    def of(
        cls, facts: Sequence[Fact], variables: Sequence[str], waves: Int[np.ndarray, " waves"]
    ) -> CrossCovariances:
        columns = []
        for fact in facts:
            first, second = fact.positions_in(variables)
            lag = fact.lag or 0
            (earlier,) = np.nonzero(np.isin(waves + lag, waves))
            later = np.searchsorted(waves, waves[earlier] + lag)
            columns.append((earlier * len(variables) + first, later * len(variables) + second))
        return cls([fact.own_name for fact in facts], columns)

    def terms(self, block: PeopleBlock) -> Float[AnyArray, "terms people"]:
        xp = block.y.__array_namespace__()
        weights = block.seen * block.cell_weights
        terms = []
        for earlier, later in self.columns:
            weight = weights[:, later] * block.seen[:, earlier]
            before = block.y[:, earlier]
            after = block.y[:, later]
            terms += [weight, weight * before, weight * after, weight * before * after]
        return xp.stack([term.sum(axis=1) for term in terms])

    def from_totals(self, totals: Float[AnyArray, " terms"]) -> Float[AnyArray, " facts"]:
        weight, before, after, product = totals.reshape(-1, _TERMS).T
        with np.errstate(all="ignore"):  # nobody may be seen at both dates
            return product / weight - (before / weight) * (after / weight)

    def counts(self, sums: TermSums) -> Int[np.ndarray, "1 facts"]:
        """Count the people, or clusters, behind each."""
        return sums.n_units[None, ::_TERMS]
