"""Families of facts as one `Statistic`, and its estimates as tables by group and fact."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxcov.facts.blocks import EarningsBlock, ObservedBlock
from jaxcov.facts.families import Family
from jaxcov.facts.summary import VariableSummary
from jaxcov.moments.panel_variance import InfluencePowers, measure
from jaxcov.moments.passes import Positions
from jaxcov.moments.smooth import SmoothStatistic, TermSums, complex_step_jacobian
from jaxcov.moments.statistic import total_sums
from jaxcov.people.histories import Histories, People
from jaxcov.runtime.arrays import AnyArray

# Each term has a table of groups by people, and all of those should stay in the processor's cache.
_CELLS_BY_GROUP = 2**15


@dataclass(frozen=True, eq=False)
class FactSet(SmoothStatistic):
    """Some facts of one variable, in each group. A fact is NaN where nobody is observed for it."""

    families: Sequence[Family]
    summary: VariableSummary | None = None  # a simulated block needs none

    title = "Facts"

    @cached_property
    def term_slices(self) -> list[slice]:
        """Where each family's terms stand among all."""
        return _slices([family.n_terms for family in self.families])

    @cached_property
    def names(self) -> list[str]:
        return [name for of_family in self._names_by_family for name in of_family]

    @cached_property
    def _names_by_family(self) -> list[list[str]]:
        with np.errstate(all="ignore"):
            return [list(family.finish(np.ones((family.n_terms, 1)))) for family in self.families]

    def reader(self, histories: Histories) -> Callable[[Positions], ObservedBlock]:
        assert self.summary is not None
        return partial(ObservedBlock.of, self.summary, histories)

    def block_size(self, histories: Histories) -> int:
        if self.summary is None or self.summary.by is None:
            return super().block_size(histories)
        return max(_CELLS_BY_GROUP // self.summary.n_groups, 1)

    def terms(self, block: EarningsBlock) -> Float[AnyArray, "groups terms people"]:
        by_family = [block.add_over_dates(family.terms(block)) for family in self.families]
        return block.xp.concatenate(by_family, axis=1)

    def from_totals(
        self, totals: Float[AnyArray, "groups terms"]
    ) -> Float[AnyArray, "groups facts"]:
        xp = totals.__array_namespace__()
        with np.errstate(all="ignore"):
            by_family = [
                _family_facts(family, totals[:, own])
                for family, own in zip(self.families, self.term_slices, strict=True)
            ]
        values = xp.concatenate(by_family, axis=1)
        return xp.where(xp.isfinite(values), values, np.nan)

    def linearise(self, sums: TermSums) -> Float[np.ndarray, "groups facts terms"]:
        """Each family's facts depend only on its own totals, so the Jacobian is block diagonal."""
        n_groups, n_terms = sums.totals.shape
        jacobian = np.zeros((n_groups, len(self.names), n_terms))
        fact_slices = _slices([len(names) for names in self._names_by_family])
        for family, facts, terms in zip(self.families, fact_slices, self.term_slices, strict=True):
            finish = partial(_family_facts, family)
            jacobian[:, facts, terms] = complex_step_jacobian(finish, sums.totals[:, terms])
        return jacobian

    def derivatives(
        self, block: ObservedBlock
    ) -> Iterator[tuple[int, Float[np.ndarray, "groups terms people"]]]:
        """The step is wide, since shares below a bound are not smooth in one person's y."""
        summary = block.summary
        for wave in range(len(block.waves)):
            up = self.terms(block.moved(wave, summary.step))
            down = self.terms(block.moved(wave, -summary.step))
            column = wave * len(summary.outline.variables) + summary.variable
            yield column, (up - down) / (2 * summary.step)

    def counts(self, sums: TermSums) -> Int[np.ndarray, "groups facts"]:
        """Count the people, or clusters, behind each fact: those in its family's first term."""
        by_family = sums.n_units[:, [own.start for own in self.term_slices]]
        return by_family.repeat([len(names) for names in self._names_by_family], axis=1)


def _slices(sizes: list[int]) -> list[slice]:
    return [slice(start, stop) for start, stop in pairwise(accumulate(sizes, initial=0))]


def _family_facts(
    family: Family, totals: Float[AnyArray, "groups terms"]
) -> Float[AnyArray, "groups facts"]:
    facts = family.finish(totals.T)
    return totals.__array_namespace__().stack(list(facts.values()), axis=1)


class FactEstimates(NamedTuple):
    names: list[str]
    values: Float[np.ndarray, "groups facts"]
    n: Int[np.ndarray, "groups facts"]  # people, or clusters of them
    cov: Float[np.ndarray, "groups facts facts"] | None = None
    powers: InfluencePowers | None = None  # for confidence intervals


def estimate_facts(people: People, facts: FactSet, *, with_errors: bool) -> FactEstimates:
    if not with_errors:
        sums = total_sums(people, facts)
        return FactEstimates(facts.names, facts.from_totals(sums.totals), facts.counts(sums))
    values, sums, variance = measure(people, facts)
    n = facts.counts(sums)
    cov, powers = variance.within_groups(len(n))
    return FactEstimates(facts.names, values.reshape(n.shape), n, cov, powers)
