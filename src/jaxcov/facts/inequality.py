"""Families of facts about any series' distribution: moments, percentiles and concentration."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from jaxcov.facts.blocks import EarningsBlock, ObservedBlock, Terms, observed
from jaxcov.facts.distributions import Distribution
from jaxcov.facts.families import FactsByName, FamilyTotals, moved_means
from jaxcov.facts.quantiles import Quantiles
from jaxcov.facts.series import Series
from jaxcov.moments.strata import positions_by_label

MOMENT_STEMS = ("mean", "var", "sd", "skew", "kurt")
_HIGHEST_POWER = {"mean": 1, "var": 2, "sd": 2, "skew": 3, "kurt": 4}


@dataclass(frozen=True, eq=False)
class CentralMoments:
    series: Series
    stems: tuple[str, ...]
    centre: float  # what the series' values lack

    @property
    def n_terms(self) -> int:
        return 1 + max(_HIGHEST_POWER[stem] for stem in self.stems)

    def terms(self, block: EarningsBlock) -> Terms:
        found = self.series.within(observed(block))
        powers = [found.filled]
        while len(powers) < self.n_terms - 1:
            powers.append(powers[-1] * powers[0])
        return found.terms(powers)

    def finish(self, totals: FamilyTotals) -> FactsByName:
        means = list(totals[1:] / totals[0])
        m1, m2, m3, m4 = means + [np.nan] * (4 - len(means))  # no stem needs those that lack
        variance = m2 - m1**2
        facts = {
            "mean": m1 + self.centre,
            "var": variance,
            "sd": variance**0.5,
            "skew": (m3 - 3 * m1 * m2 + 2 * m1**3) / variance**1.5,
            "kurt": (m4 - 4 * m1 * m3 + 6 * m1**2 * m2 - 3 * m1**4) / variance**2,
        }
        return {self.series.name(stem): facts[stem] for stem in self.stems}


@dataclass(frozen=True, eq=False)
class Percentiles:
    """Percentiles, the gaps between two, Kelley's skewness and Crow and Siddiqui's kurtosis."""

    series: Series
    rows: dict[str, tuple[int, ...]]  # for each stem, those of the quantiles that it is made of
    quantiles: Quantiles
    centre: float

    @property
    def n_terms(self) -> int:
        return 1 + self.quantiles.n_terms

    def terms(self, block: EarningsBlock) -> Terms:
        block = observed(block)
        found = self.series.within(block)
        unmoved = found if block.unmoved is block else self.series.within(block.unmoved)
        group = block.group_at(found.dates, found.later)
        return found.terms(self.quantiles.tables(found.values, unmoved.values, group))

    def finish(self, totals: FamilyTotals) -> FactsByName:
        quantiles = self.quantiles.moved(moved_means(totals)[1:])
        facts = {}
        for stem, rows in self.rows.items():
            match list(quantiles[list(rows)]):
                case [percentile]:
                    value = percentile + self.centre
                case [first, second]:
                    value = first - second
                case [p10, p50, p90]:
                    value = (p90 + p10 - 2 * p50) / (p90 - p10)
                case [p025, p25, p75, p975]:
                    value = (p975 - p025) / (p75 - p25)
            facts[self.series.name(stem)] = value
        return facts


@dataclass(frozen=True, eq=False)
class MeanLevel:
    """The mean of earnings themselves, `exp(y)`."""

    centre: float
    n_terms = 2

    def terms(self, block: EarningsBlock) -> Terms:
        return Terms([block.seen, np.exp(block.filled) * block.seen], block.weight)

    def finish(self, totals: FamilyTotals) -> FactsByName:
        return {"mean_level": np.exp(self.centre) * totals[1] / totals[0]}


@dataclass(frozen=True, eq=False)
class TopShare:
    """The share of `x = exp(y)` that the top fraction `p` of people have.

    With `q` the quantile at `1 - p`, it is `(E max(x - q, 0) + p q) / E x`, which takes a fraction
    of anyone on the boundary. That is least at `q`, so the error in `q` has no first-order effect.
    """

    series: Series
    stem: str
    fraction: float
    quantile: Float[np.ndarray, " groups"]  # of y
    n_terms = 3

    def terms(self, block: EarningsBlock) -> Terms:
        found = self.series.within(observed(block))
        level = np.exp(found.filled) * found.seen
        limit = np.exp(self.quantile)[block.group_at(found.dates)]
        return found.terms([level, np.fmax(level - limit, 0)])

    def finish(self, totals: FamilyTotals) -> FactsByName:
        _, mean, excess = totals / totals[0]
        share = (excess + self.fraction * np.exp(self.quantile)) / mean
        return {self.series.name(self.stem): share}


@dataclass(frozen=True, eq=False)
class ParetoTail:
    """Hill's index of the tail of `exp(y)` above a quantile `q`: `1 / E[y - q | y > q]`.

    In a Pareto tail that is the same for any `q`, so the standard error takes `q` as known.
    """

    series: Series
    stem: str
    quantile: Float[np.ndarray, " groups"]
    n_terms = 3

    def terms(self, block: EarningsBlock) -> Terms:
        found = self.series.within(observed(block))
        excess = np.fmax(found.values - self.quantile[block.group_at(found.dates)], 0)
        return found.terms([excess > 0, excess])

    def finish(self, totals: FamilyTotals) -> FactsByName:
        return {self.series.name(self.stem): totals[1] / totals[2]}


@dataclass(frozen=True, eq=False)
class Gini:
    """The mean of `|x_i - x_j|` over all pairs, over twice the mean, with `x = exp(y)`.

    With `F` the midrank in the group, that is `2 E[x F] / E[x] - 1`. The ranks are estimated too:
    one more person at `x0` raises those of all above, and so `E[x F]` by `E[x; x > x0]`.
    """

    series: Series
    groups: Sequence[Distribution]
    n_terms = 4

    def terms(self, block: EarningsBlock) -> Terms:
        block = observed(block)
        found = self.series.within(block)
        level = np.exp(found.filled) * found.seen
        rank, above = block.unmoved.remembered(self, self._places)
        return found.terms([level, level * rank, above])

    def _places(self, block: ObservedBlock) -> Float[np.ndarray, "2 dates people"]:
        """Look up each observation's rank, and the earnings above it, in its own group."""
        found = self.series.within(block)
        group = np.where(found.seen, block.group_at(found.dates), -1).ravel()
        values = found.values.ravel()
        places = np.zeros((2, len(values)))
        _, *members = positions_by_label(group + 1, len(self.groups) + 1)
        for distribution, own in zip(self.groups, members, strict=True):
            if len(own):
                places[0, own] = distribution.ranks(values[own])
                places[1, own] = distribution.level_above(values[own])
        return places.reshape(2, *found.values.shape)

    def finish(self, totals: FamilyTotals) -> FactsByName:
        _, mean, with_rank, _ = totals / totals[0]
        with_rank = with_rank + moved_means(totals)[3]
        return {self.series.name("gini"): 2 * with_rank / mean - 1}


class ZeroShare:
    """Among the periods whose earnings are known, the share that have none."""

    n_terms = 2

    def terms(self, block: EarningsBlock) -> Terms:
        block = observed(block)
        return Terms([block.seen | block.is_zero, block.is_zero], block.weight)

    def finish(self, totals: FamilyTotals) -> FactsByName:
        return {"share_zero": totals[1] / totals[0]}


@dataclass(frozen=True, eq=False)
class Density:
    """A histogram, whose bins are centred on the multiples of `width` from `first` to `last`."""

    series: Series
    width: float
    first: int
    last: int
    centre: float  # what the series' values lack

    @property
    def middles(self) -> Float[np.ndarray, " bins"]:
        return (np.arange(self.first, self.last + 1) * self.width).round(12)

    @property
    def n_terms(self) -> int:
        return len(self.middles) + 2

    def terms(self, block: EarningsBlock) -> Terms:
        """The last table has all that lies outside the bins."""
        found = self.series.within(observed(block))
        number = np.floor((found.values + self.centre) / self.width + 0.5)
        inside = [number == each for each in range(self.first, self.last + 1)]
        return found.terms([*inside, (number < self.first) | (number > self.last)])

    def finish(self, totals: FamilyTotals) -> FactsByName:
        shares = totals[1:-1] / totals[0]
        return {f"bin_{number}": share for number, share in enumerate(shares)}
