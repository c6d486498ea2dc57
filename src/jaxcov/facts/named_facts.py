"""Facts that were chosen by name, of one variable or several, as one `Statistic`."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxcov.facts.attrition import EarningsGaps
from jaxcov.facts.cross_covariances import CrossCovariances
from jaxcov.facts.fact_set import FactSet
from jaxcov.facts.families import (
    Autocovariance,
    Changes,
    Family,
    GottschalkMoffitt,
    LevelVariance,
    Mean,
    Volatility,
    WithinAges,
)
from jaxcov.facts.mobility import RankCorrelation
from jaxcov.facts.names import CHANGE_STEMS, QUANTILE_STEMS, SIZE_STEMS, WINDOW_STEMS, Fact
from jaxcov.facts.summarising import change_distributions, summarise, with_scale
from jaxcov.facts.summary import VariableSummary
from jaxcov.moments.passes import Positions
from jaxcov.moments.smooth import TermSums, TotalsJacobian
from jaxcov.moments.statistic import InfluenceRows, Statistic
from jaxcov.people.histories import Histories, People
from jaxcov.runtime.arrays import AnyArray

# The stems that share a family, each under the first of them.
_FIRST_OF_FAMILY = {
    stem: stems[0] for stems in (CHANGE_STEMS, SIZE_STEMS, WINDOW_STEMS) for stem in stems
}

_Block = Any  # each set reads its own kind


@dataclass(frozen=True, eq=False)
class NamedFacts(Statistic[list[_Block], list[TermSums], list[TotalsJacobian]]):
    """Its values are those of `facts`, in their order.

    It has a set, a block and sums for each variable, or pair of them, that any fact is of. A
    person's influence spans all the variables, so `Omega` has the covariances between them.
    """

    facts: tuple[Fact, ...]
    variables: tuple[str, ...]  # all of the panel's
    sets: Mapping[tuple[int, ...], FactSet | CrossCovariances]  # by their variables' positions

    title = "Facts"

    @classmethod
    def of(cls, people: People, facts: Sequence[Fact]) -> NamedFacts:
        """Find the scale, the ranks and the quantiles that these facts need, in these people."""
        variables = people.outline.variables.names
        sets = {
            positions: _fact_set(people, positions, own)
            for positions, own in by_variables(facts, variables).items()
        }
        return cls(tuple(facts), variables, sets)

    @cached_property
    def _rows(self) -> Int[np.ndarray, " facts"]:
        """Where each fact stands among all those that the sets give."""
        given = [(variable, name) for variable, own in self.sets.items() for name in own.names]
        row = {key: number for number, key in enumerate(given)}
        wanted = [(fact.positions_in(self.variables), fact.own_name) for fact in self.facts]
        return np.array([row[key] for key in wanted])

    def reader(self, histories: Histories) -> Callable[[Positions], list[_Block]]:
        readers = [own.reader(histories) for own in self.sets.values()]
        return lambda people: [read(people) for read in readers]

    def sums(self, block: list[_Block]) -> list[TermSums]:
        return [own.sums(part) for own, part in zip(self.sets.values(), block, strict=True)]

    def finish(self, sums: list[TermSums]) -> Float[AnyArray, " facts"]:
        values = [own.finish(part) for own, part in zip(self.sets.values(), sums, strict=True)]
        return values[0].__array_namespace__().concatenate(values)[self._rows]

    def counts(self, sums: list[TermSums]) -> Int[np.ndarray, " facts"]:
        """Count the people, or clusters, behind each fact."""
        counts = [own.counts(part)[0] for own, part in zip(self.sets.values(), sums, strict=True)]
        return np.concatenate(counts)[self._rows]

    def linearise(self, sums: list[TermSums]) -> list[TotalsJacobian]:
        return [own.linearise(part) for own, part in zip(self.sets.values(), sums, strict=True)]

    def influence(
        self, block: list[_Block], linear: list[TotalsJacobian]
    ) -> Iterator[InfluenceRows]:
        by_set = [
            psi
            for own, part, jacobian in zip(self.sets.values(), block, linear, strict=True)
            for _, psi in own.influence(part, jacobian)
        ]
        yield np.arange(len(self.facts)), np.concatenate(by_set)[self._rows]

    def first_stage_jacobian(
        self, people: People, linear: list[TotalsJacobian]
    ) -> Float[np.ndarray, "facts controls"]:
        by_set = [
            own.first_stage_jacobian(people, jacobian)
            for own, jacobian in zip(self.sets.values(), linear, strict=True)
        ]
        return np.concatenate(by_set)[self._rows]


def by_variables(
    facts: Iterable[Fact], variables: Sequence[str]
) -> dict[tuple[int, ...], list[Fact]]:
    """Sort facts under the positions of their variable, or of their two."""
    found: dict[tuple[int, ...], list[Fact]] = {}
    for fact in facts:
        found.setdefault(fact.positions_in(variables), []).append(fact)
    return found


def _fact_set(
    people: People, positions: tuple[int, ...], facts: list[Fact]
) -> FactSet | CrossCovariances:
    if len(positions) == 2:
        outline = people.outline
        waves = np.unique(outline.waves).astype(np.int64)
        return CrossCovariances.of(facts, outline.variables.names, waves)
    (variable,) = positions
    if any(fact.stem == "rank_corr" for fact in facts):
        summary = summarise(people, variable, None)
    else:
        summary = with_scale(people, VariableSummary(people.outline, variable, None))
    lags = quantile_lags(facts)
    distributions = change_distributions(people, summary, lags)
    changes = {
        lag: Changes.of(lag, own, summary) for lag, own in zip(lags, distributions, strict=True)
    }
    return FactSet(families_of(facts, summary.waves, changes), summary)


def quantile_lags(facts: Iterable[Fact]) -> list[int]:
    """List the lags at which these facts need quantiles of changes."""
    return sorted({fact.lag for fact in facts if fact.lag and fact.stem in QUANTILE_STEMS})


def families_of(
    facts: Iterable[Fact], waves: Int[np.ndarray, " waves"], with_quantiles: Mapping[int, Changes]
) -> list[Family]:
    """List, each once, the families that give these facts of one variable."""
    found: dict[tuple, Family] = {}
    for fact in facts:
        family = _family_of(fact, waves, with_quantiles)
        if fact.ages:
            family = WithinAges(family, fact.ages)
        found[_FIRST_OF_FAMILY.get(fact.stem, fact.stem), fact.lag, fact.ages] = family
    return list(found.values())


def _family_of(
    fact: Fact, waves: Int[np.ndarray, " waves"], with_quantiles: Mapping[int, Changes]
) -> Family:
    lag = fact.lag or 0
    if fact.stem in CHANGE_STEMS:
        if lag in with_quantiles and not fact.ages:
            return with_quantiles[lag]
        return Changes.without_quantiles(lag)
    if fact.stem in SIZE_STEMS:
        return Volatility(lag)
    if fact.stem in WINDOW_STEMS:
        return GottschalkMoffitt(waves, None)
    families: dict[str, Family] = {
        "mean": Mean(),
        "var": LevelVariance(),
        "cov": Autocovariance(lag),
        "rank_corr": RankCorrelation(lag, own_ranks=not fact.ages),
        "no_earnings": EarningsGaps(again=False),
        "no_earnings_again": EarningsGaps(again=True),
    }
    return families[fact.stem]
