"""Facts about the levels of earnings and their changes.

A family of facts adds up a few terms over observations, and finishes from their totals.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Protocol

import numpy as np
from jaxtyping import Float, Int

from jaxcov.facts.blocks import EarningsBlock, Terms
from jaxcov.facts.distributions import Distribution
from jaxcov.facts.quantiles import Quantiles
from jaxcov.facts.summary import VariableSummary
from jaxcov.runtime.arrays import AnyArray

FamilyTotals = Float[AnyArray, "terms groups"]
FactsByName = dict[str, Float[AnyArray, " groups"]]

WITHIN = (10, 20, 50)  # hundredths: the bounds on the size of a change
SHARES = np.array([0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975])  # of the quantiles of changes


class Family(Protocol):
    """Facts that are taken over the same observations."""

    @property
    def n_terms(self) -> int: ...

    def terms(self, block: EarningsBlock) -> Terms: ...

    def finish(self, totals: FamilyTotals) -> FactsByName:
        """Return each fact by group. To be differentiated, it is given complex totals."""


def moved_means(totals: FamilyTotals) -> FamilyTotals:
    """Return 0 for each term, but with the derivative of the term's mean.

    Quantiles and ranks are found before the totals are. Adding a multiple of this to a fact leaves
    its value alone, and lets its standard error allow for them.
    """
    fixed = totals.real
    return totals / totals[0] - fixed / fixed[0]


class Mean:
    n_terms = 2

    def terms(self, block: EarningsBlock) -> Terms:
        level = block.filled + block.mean * block.seen
        return Terms([block.seen, level], block.weight)

    def finish(self, totals: FamilyTotals) -> FactsByName:
        return {"mean": totals[1] / totals[0]}


class LevelVariance:
    n_terms = 3

    def terms(self, block: EarningsBlock) -> Terms:
        return Terms([block.seen, block.filled, block.filled**2], block.weight)

    def finish(self, totals: FamilyTotals) -> FactsByName:
        _, mean, square = totals / totals[0]
        return {"var": square - mean**2}


@dataclass(frozen=True)
class Autocovariance:
    """The covariance of y with itself `lag` periods later, over all dates."""

    lag: int
    n_terms = 4

    def terms(self, block: EarningsBlock) -> Terms:
        earlier, later = block.pairs(self.lag)
        seen = block.seen[later] & block.seen[earlier]
        before = block.filled[earlier] * seen
        after = block.filled[later] * seen
        return Terms([seen, before, after, before * after], block.weight_at(later), earlier, later)

    def finish(self, totals: FamilyTotals) -> FactsByName:
        _, before, after, product = totals / totals[0]
        return {f"cov[{self.lag}]": product - before * after}


@dataclass(frozen=True, eq=False)
class Changes:
    """The shape of changes over `lag` periods: their moments, small ones' shares, and quantiles."""

    lag: int
    # These three are the fields of `Quantiles`.
    quantiles: Float[AnyArray, "shares groups"]
    sparsity: Float[np.ndarray, "shares groups"]
    smooth_sparsity: Float[np.ndarray, "shares groups"] | None = None

    # The terms are powers 0 to 4, small changes, and then those of the quantiles.
    WITHIN_TERMS: ClassVar[slice] = slice(5, 5 + len(WITHIN))

    @classmethod
    def without_quantiles(cls, lag: int) -> Changes:
        return cls(lag, np.empty((0, 1)), np.empty((0, 1)))

    @classmethod
    def of(cls, lag: int, groups: Sequence[Distribution], summary: VariableSummary) -> Changes:
        """Take the quantiles from the distribution of changes in each group."""
        return cls(lag, *Quantiles.of(SHARES, groups, summary))

    @property
    def _quantiles(self) -> Quantiles:
        return Quantiles(self.quantiles, self.sparsity, self.smooth_sparsity)

    @property
    def n_terms(self) -> int:
        return self.WITHIN_TERMS.stop + self._quantiles.n_terms

    def terms(self, block: EarningsBlock) -> Terms:
        earlier, later = block.pairs(self.lag)
        change = block.y[later] - block.y[earlier]  # NaN fails every comparison below
        seen = block.seen[later] & block.seen[earlier]
        filled = block.xp.where(seen, change, 0)
        squared = filled * filled
        tables = [seen, filled, squared, squared * filled, squared * squared]
        size = abs(change)
        tables += [size < bound / 100 for bound in WITHIN]

        unmoved = change
        if block.unmoved is not block:
            unmoved = block.unmoved.y[later] - block.unmoved.y[earlier]
        tables += self._quantiles.tables(change, unmoved, block.group_at(earlier, later))
        return Terms(tables, block.weight_at(later), earlier, later)

    def finish(self, totals: FamilyTotals) -> FactsByName:
        means = totals / totals[0]
        m1, m2, m3, m4 = means[1:5]
        variance = m2 - m1**2
        facts = {
            "var_change": variance,
            "skew_change": (m3 - 3 * m1 * m2 + 2 * m1**3) / variance**1.5,
            "kurt_change": (m4 - 4 * m1 * m3 + 6 * m1**2 * m2 - 3 * m1**4) / variance**2,
        }
        if len(self.quantiles):
            moved = moved_means(totals)[self.WITHIN_TERMS.stop :]
            p025, p10, p25, p50, p75, p90, p975 = self._quantiles.moved(moved)
            facts["kelley_change"] = (p90 + p10 - 2 * p50) / (p90 - p10)
            facts["crow_change"] = (p975 - p025) / (p75 - p25)
        for bound, share in zip(WITHIN, means[self.WITHIN_TERMS], strict=True):
            facts[f"within_{bound}"] = share
        return {f"{name}[{self.lag}]": value for name, value in facts.items()}


@dataclass(frozen=True)
class Volatility:
    """How the size of a change between waves goes with a later one's size, and with its value."""

    gap: int  # in waves
    n_terms = 8

    def terms(self, block: EarningsBlock) -> Terms:
        changes = block.filled[1:] - block.filled[:-1]
        has_change = block.seen[1:] & block.seen[:-1]
        seen = has_change[: -self.gap] & has_change[self.gap :]
        size = abs(changes[: -self.gap]) * seen
        later = changes[self.gap :] * seen
        tables = [seen, size, abs(later), later]
        tables += [size * size, later * later, size * abs(later), size * later]
        first_waves = slice(-self.gap - 1)
        last_waves = slice(self.gap + 1, None)
        return Terms(tables, block.weight_at(last_waves), first_waves)

    def finish(self, totals: FamilyTotals) -> FactsByName:
        means = totals / totals[0]
        size, later_size, later = means[1:4]
        size_squared, later_squared, with_size, with_value = means[4:]
        return {
            f"size_corr[{self.gap}]": correlation(
                size, later_size, size_squared, later_squared, with_size
            ),
            f"size_change_corr[{self.gap}]": correlation(
                size, later, size_squared, later_squared, with_value
            ),
        }


def correlation(x: AnyArray, z: AnyArray, xx: AnyArray, zz: AnyArray, xz: AnyArray) -> AnyArray:
    """Return a correlation from the means of two variables, of their squares and their product."""
    return (xz - x * z) / ((xx - x * x) * (zz - z * z)) ** 0.5


@dataclass(frozen=True, eq=False)
class GottschalkMoffitt:
    """Gottschalk and Moffitt's split of each person's earnings into a mean and the rest.

    The transitory variance is the mean of people's own variances within a window. The permanent
    one is the variance of their means, less what the transitory part adds to those.
    """

    waves: Int[np.ndarray, " waves"]
    length: int | None  # of a window, in periods; None for the whole history
    n_terms = 6

    @cached_property
    def _in_window(self) -> Float[np.ndarray, "windows waves"]:
        if self.length is None:
            return np.ones((1, len(self.waves)))
        starts = self.waves[self.waves + self.length <= self.waves[-1] + 1]
        since_start = self.waves - starts[:, None]
        return 1.0 * ((since_start >= 0) & (since_start < self.length))

    def terms(self, block: EarningsBlock) -> Terms:
        count = self._in_window @ block.seen
        total = self._in_window @ block.filled
        squares = self._in_window @ block.filled**2
        used = count > 1
        count = block.xp.maximum(count, 2)
        mean = total / count * used
        variance = (squares - total * mean) / (count - 1) * used
        weight = None
        for_squared_weight = used
        if block.weight is not None:
            weight = self._in_window @ (block.weight * block.seen) / count
            for_squared_weight = used * weight
        tables = [used, mean, mean**2, variance, variance / count, for_squared_weight]
        return Terms(tables, weight, slice(len(used)))

    def finish(self, totals: FamilyTotals) -> FactsByName:
        _, mean, square, within, noise, _ = totals / totals[0]
        # This is (n - 1) / n, for weights. It is held fixed in the derivative.
        freedom = 1 - totals[5].real / totals[0].real ** 2
        between = (square - mean**2) / freedom
        return {"window_transitory": within, "window_permanent": between - noise}


@dataclass(frozen=True, eq=False)
class WithinAges:
    """Another family, among observations that start within a range of experience."""

    family: Family
    ages: tuple[int, int]

    @property
    def n_terms(self) -> int:
        return self.family.n_terms

    def terms(self, block: EarningsBlock) -> Terms:
        terms = self.family.terms(block)
        youngest, oldest = self.ages
        experience = block.experience[terms.dates]
        inside = (experience >= youngest) & (experience <= oldest)
        return terms._replace(tables=[table * inside for table in terms.tables])

    def finish(self, totals: FamilyTotals) -> FactsByName:
        facts = self.family.finish(totals)
        return {aged_name(name, self.ages): value for name, value in facts.items()}


def aged_name(name: str, ages: tuple[int, int]) -> str:
    """Turn `var` into `var[h=0-4]`, and `cov[2]` into `cov[2, h=0-4]`."""
    label = f"h={ages[0]}-{ages[1]}"
    if name.endswith("]"):
        return f"{name[:-1]}, {label}]"
    return f"{name}[{label}]"
