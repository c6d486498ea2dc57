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

Values = Float[np.ndarray, "*shape"]
Shares = Float[np.ndarray, "*shape"]


@dataclass(frozen=True, eq=False)
class ExactDistribution:
    """The weighted distribution of some values, from the values themselves."""

    points: Float[np.ndarray, " distinct"]  # ascending
    shares: Float[np.ndarray, " distinct+1"]  # of the weight below each, and then 1
    tied: Bool[np.ndarray, " distinct"]

    @classmethod
    def of(cls, values: Values, weight: Values | None) -> ExactDistribution:
        if not len(values):
            return cls(np.full(1, np.nan), np.array([0.0, 1]), np.zeros(1, bool))
        points, position = np.unique(values, return_inverse=True)
        below = np.append(0, np.bincount(position, weight).cumsum())
        return cls(points, below / below[-1], np.bincount(position) > 1)

    def ranks(self, values: Values) -> Shares:
        """Return the share below each value, with half of those equal to it."""
        n_below = np.searchsorted(self.points, values)
        is_a_point = self.points.take(n_below, mode="clip") == values
        n_at_most = np.where(is_a_point, n_below + 1, n_below)
        return (self.shares[n_below] + self.shares[n_at_most]) / 2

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

    @cached_property
    def shares(self) -> Float[np.ndarray, " bins+1"]:
        """The share below each edge. It is NaN if the bins are all empty."""
        total = self.weights.sum()
        return np.append(0, self.weights.cumsum()) / (total if total else np.nan)

    @cached_property
    def _midranks(self) -> Float[np.ndarray, " bins"]:
        return (self.shares[1:] + self.shares[:-1]) / 2

    def ranks(self, values: Values) -> Shares:
        return self._midranks[bins_of(values, self.scale)]

    def rank_ranges(self, values: Values) -> tuple[Shares, Shares]:
        place = bins_of(values, self.scale)
        return self.shares[place], self.shares[place + 1]

    def quantiles(self, shares: Shares) -> Values:
        edges = np.linspace(-1, 1, BINS + 1)
        squeezed = np.interp(shares, self.shares, edges) * (1 - _ROUNDING)
        return _KNEE * self.scale * squeezed / (1 - np.abs(squeezed))


Distribution = ExactDistribution | BinnedDistribution


def bins_of(values: Values, scale: float) -> Int[np.ndarray, "*shape"]:
    """Return each value's bin. NaN falls in the first. The steps work in place, for speed."""
    place = np.abs(values)
    place += _KNEE * scale
    np.divide(values, place, out=place)
    place += 1
    place *= BINS / 2
    np.fmax(place, 0, out=place)
    np.minimum(place, BINS - 1, out=place)
    return place.astype(np.int32)
