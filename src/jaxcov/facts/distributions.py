"""Distributions, for quantiles and ranks: exact in a small panel, and binned in a large one."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int

BINS = 2**15
# The bins are even in `v / (|v| + _KNEE scale)`, so they are finest at 0, and reach any value.
_KNEE = 4
# A share this near to a step of the distribution function is on it.
_ROUNDING = 1e-12
_LARGEST_LOG = 100  # the outer bins are mostly empty, and reach values whose `exp` overflows

Values = Float[np.ndarray, "*shape"]
Shares = Float[np.ndarray, "*shape"]


@dataclass(frozen=True, eq=False)
class ExactDistribution:
    """The weighted distribution of some values, from the values themselves."""

    points: Float[np.ndarray, " distinct"]  # ascending
    shares: Float[np.ndarray, " distinct+1"]  # of the weight below each, and then 1
    tied: Bool[np.ndarray, " distinct"]
    n: int  # values

    @classmethod
    def of(cls, values: Values, weight: Values | None) -> ExactDistribution:
        if not len(values):
            return cls(np.full(1, np.nan), np.array([0.0, 1]), np.zeros(1, bool), 0)
        points, position = np.unique(values, return_inverse=True)
        below = np.append(0, np.bincount(position, weight).cumsum())
        return cls(points, below / below[-1], np.bincount(position) > 1, len(values))

    def ranks(self, values: Values) -> Shares:
        """Return the share below each value, with half of those equal to it."""
        return self._halfway(self.shares, values)

    def level_above(self, values: Values) -> Values:
        """Return `E[exp(v); v > value]` for each value, with half of those equal to it."""
        return self._halfway(self._level_above, values)

    @cached_property
    def _level_above(self) -> Float[np.ndarray, " distinct+1"]:
        return _from_the_top(self.points, self.shares)

    def _halfway(self, steps: Float[np.ndarray, " distinct+1"], values: Values) -> Values:
        """Look up a function that steps at each point, and is halfway up the step there."""
        n_below = np.searchsorted(self.points, values)
        is_a_point = self.points.take(n_below, mode="clip") == values
        n_at_most = np.where(is_a_point, n_below + 1, n_below)
        return (steps[n_below] + steps[n_at_most]) / 2

    def rank_ranges(self, values: Values) -> tuple[Shares, Shares]:
        """Return the lowest and highest rank among those tied with each. With no tie, its own."""
        place = np.minimum(np.searchsorted(self.points, values), len(self.points) - 1)
        tied = self.tied[place] & (self.points[place] == values)
        ranks = self.ranks(values)
        lowest = np.where(tied, self.shares[place], ranks)
        highest = np.where(tied, self.shares[place + 1], ranks)
        return lowest, highest

    def quantiles(self, shares: Shares) -> Values:
        """Where a share falls between two points, take their mean, as Stata does."""
        steps = self.shares[1:-1]
        lower = self.points[np.searchsorted(steps, shares - _ROUNDING)]
        upper = self.points[np.searchsorted(steps, shares + _ROUNDING)]
        return (lower + upper) / 2


@dataclass(frozen=True, eq=False)
class BinnedDistribution:
    """The same from a fine histogram, which adds over the parts of a panel."""

    scale: float
    weights: Float[np.ndarray, " bins"]
    n: int

    @cached_property
    def shares(self) -> Float[np.ndarray, " bins+1"]:
        """The share below each edge. It is NaN if the bins are all empty."""
        total = self.weights.sum()
        return np.append(0, self.weights.cumsum()) / (total if total else np.nan)

    @cached_property
    def _midranks(self) -> Float[np.ndarray, " bins"]:
        return (self.shares[1:] + self.shares[:-1]) / 2

    def ranks(self, values: Values) -> Shares:
        return self._midranks[self.bins_of(values)]

    def level_above(self, values: Values) -> Values:
        place = self.bins_of(values)
        return (self._level_above[place] + self._level_above[place + 1]) / 2

    @cached_property
    def _level_above(self) -> Float[np.ndarray, " bins+1"]:
        middles = self._unsqueezed((2 * np.arange(len(self.weights)) + 1) / len(self.weights) - 1)
        return _from_the_top(np.minimum(middles, _LARGEST_LOG), self.shares)

    def bins_of(self, values: Values) -> Int[np.ndarray, "*shape"]:
        return bins_of(values, self.scale, len(self.weights))

    def bins_at(self, shares: Shares) -> Int[np.ndarray, "2 ..."]:
        """Return the bins of the two values whose mean is each quantile. Most often it is one."""
        return np.searchsorted(self.shares[1:-1], [shares - _ROUNDING, shares + _ROUNDING])

    def rank_ranges(self, values: Values) -> tuple[Shares, Shares]:
        place = self.bins_of(values)
        return self.shares[place], self.shares[place + 1]

    def quantiles(self, shares: Shares) -> Values:
        edges = np.linspace(-1, 1, len(self.shares))
        return self._unsqueezed(np.interp(shares, self.shares, edges) * (1 - _ROUNDING))

    def _unsqueezed(self, squeezed: Values) -> Values:
        return _KNEE * self.scale * squeezed / (1 - np.abs(squeezed))


@dataclass(frozen=True, eq=False)
class SharpenedDistribution(BinnedDistribution):
    """A histogram whose quantiles at some shares are known exactly."""

    exact: dict[float, float]  # by their shares

    def quantiles(self, shares: Shares) -> Values:
        quantiles = super().quantiles(shares)
        for share, quantile in self.exact.items():
            quantiles = np.where(shares == share, quantile, quantiles)
        return quantiles


@dataclass(frozen=True, eq=False)
class BandedDistribution:
    """A distribution whose quantiles are nobody's own value, so that they may be released.

    The values are cut, in order, into equal bands of `size` or more. A quantile lies on the line
    between the means of two neighbouring bands. The bands are the same whatever is asked for, so no
    number of quantiles tells more than those means.
    """

    whole: Distribution
    size: int

    @property
    def n(self) -> int:
        return self.whole.n

    @property
    def _n_bands(self) -> int:
        return max(self.n // self.size, 2)

    def ranks(self, values: Values) -> Shares:
        return self.whole.ranks(values)

    def level_above(self, values: Values) -> Values:
        return self.whole.level_above(values)

    def rank_ranges(self, values: Values) -> tuple[Shares, Shares]:
        return self.whole.rank_ranges(values)

    def quantiles(self, shares: Shares) -> Values:
        band, beyond = self._place(shares)
        beyond = np.clip(beyond, 0, 1)
        return (1 - beyond) * self._mean_of(band) + beyond * self._mean_of(band + 1)

    def limits(self, share: float) -> Float[np.ndarray, " 3"]:
        """Return the limits of the two bands behind a quantile, or NaN if it lies beyond all."""
        band, beyond = self._place(np.array(share))
        if not -_ROUNDING <= beyond <= 1 + _ROUNDING:
            return np.full(3, np.nan)
        return self.whole.quantiles((band + np.arange(3)) / self._n_bands)

    def _place(self, shares: Shares) -> tuple[Values, Values]:
        """Return the lower band of each share, and how many bands it lies beyond its middle."""
        position = shares * self._n_bands - 0.5
        band = np.clip(np.floor(position), 0, self._n_bands - 2)
        return band, position - band

    def _mean_of(self, band: Values) -> Values:
        within = (np.arange(self.size) + 0.5) / self.size
        return self.whole.quantiles(np.add.outer(band, within) / self._n_bands).mean(axis=-1)


Distribution = ExactDistribution | BinnedDistribution | BandedDistribution


def _from_the_top(points: Values, shares: Float[np.ndarray, " points+1"]) -> Values:
    """Add up `exp(point)` times its share, over the points from each one on."""
    levels = np.exp(points) * np.diff(shares)
    return np.append(levels[::-1].cumsum()[::-1], 0)


def bins_of(values: Values, scale: float, n_bins: int) -> Int[np.ndarray, "*shape"]:
    """Return each value's bin. NaN falls in the first. The steps work in place, for speed."""
    place = np.abs(values)
    place += _KNEE * scale
    np.divide(values, place, out=place)
    place += 1
    place *= n_bins / 2
    np.fmax(place, 0, out=place)
    np.minimum(place, n_bins - 1, out=place)
    return place.astype(np.int32)
