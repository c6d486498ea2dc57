"""Families of facts as one `Statistic`."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import accumulate, pairwise

import numpy as np
import scipy
from jaxtyping import Float, Int

from jaxcov.facts.blocks import EarningsBlock, ObservedBlock
from jaxcov.facts.families import Family
from jaxcov.facts.summary import VariableSummary
from jaxcov.moments.passes import Positions
from jaxcov.moments.smooth import SmoothStatistic, TermSums, complex_step_jacobian
from jaxcov.people.histories import Histories
from jaxcov.runtime.arrays import AnyArray


@dataclass(frozen=True, eq=False)
class FactSet(SmoothStatistic):
    """Some facts of one variable. A fact is NaN where nobody is observed for it.

    As a `Statistic` it pools everyone, in one group. `grouped.py` takes its sums in several.
    """

    families: Sequence[Family]
    summary: VariableSummary | None = None  # a simulated block needs none

    title = "Facts"

    @cached_property
    def term_slices(self) -> list[slice]:
        """Where each family's terms stand among all."""
        return _slices([family.n_terms for family in self.families])

    @cached_property
    def names(self) -> list[str]:
        return [name for of_family in self.names_by_family for name in of_family]

    @cached_property
    def names_by_family(self) -> list[list[str]]:
        with np.errstate(all="ignore"):
            return [list(family.finish(np.ones((family.n_terms, 1)))) for family in self.families]

    @property
    def known_summary(self) -> VariableSummary:
        assert self.summary is not None
        return self.summary

    def reader(self, histories: Histories) -> Callable[[Positions], ObservedBlock]:
        assert self.known_summary.by is None
        return partial(ObservedBlock.of, self.known_summary, histories)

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
        by_family = [jacobian for (jacobian,) in self.family_jacobians(sums.totals)]
        return scipy.linalg.block_diag(*by_family)[None]

    def family_jacobians(
        self, totals: Float[np.ndarray, "groups terms"]
    ) -> list[Float[np.ndarray, "groups own_facts own_terms"]]:
        return [
            complex_step_jacobian(partial(_family_facts, family), totals[:, own])
            for family, own in zip(self.families, self.term_slices, strict=True)
        ]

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
        return by_family.repeat([len(names) for names in self.names_by_family], axis=1)


def _slices(sizes: list[int]) -> list[slice]:
    return [slice(start, stop) for start, stop in pairwise(accumulate(sizes, initial=0))]


def _family_facts(
    family: Family, totals: Float[AnyArray, "groups terms"]
) -> Float[AnyArray, "groups facts"]:
    facts = family.finish(totals.T)
    return totals.__array_namespace__().stack(list(facts.values()), axis=1)
