"""Distributions, for quantiles and ranks: exact in a small panel, and binned in a large one."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

BINS = 2**15
# The bins are even in `v / (|v| + _KNEE scale)`, so they are finest at 0, and reach any value.
_KNEE = 4


class Values(NamedTuple):
    """Of one kind of observation, flattened. `cell` says whose distribution each belongs to."""

    values: np.ndarray
    cell: np.ndarray
    weight: np.ndarray | None


@dataclass(frozen=True, eq=False)
class Exact:
    points: Float[np.ndarray, " distinct"]  # ascending
    shares: Float[np.ndarray, " distinct+1"]  # of the weight below each, and then 1
    tied: Bool[np.ndarray, " distinct"]

    @classmethod
    def of(cls, values: np.ndarray, weight: np.ndarray | None) -> Exact:
        if not len(values):
            return cls(np.full(1, np.nan), np.array([0.0, 1]), np.zeros(1, bool))
        points, position = np.unique(values, return_inverse=True)
        below = np.append(0, np.bincount(position, weight).cumsum())
        return cls(points, below / below[-1], np.bincount(position) > 1)

    def ranks(self, values: np.ndarray) -> np.ndarray:
        """The share below each, with half of those equal to it."""
        ends = (np.searchsorted(self.points, values, side) for side in ("left", "right"))
        return sum(self.shares[end] for end in ends) / 2  # type: ignore[return-value]

    def spans(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The lowest and the highest rank among those tied with each. With no tie, its own."""
        place = np.minimum(np.searchsorted(self.points, values), len(self.points) - 1)
        tied, ranks = self.tied[place] & (self.points[place] == values), self.ranks(values)
        return np.where(tied, self.shares[place], ranks), np.where(
            tied, self.shares[place + 1], ranks
        )

    def quantiles(self, shares: np.ndarray) -> np.ndarray:
        """Where a share falls between two points, their mean, as in Stata."""
        ends = (np.searchsorted(self.shares[1:-1], shares + side) for side in (-1e-12, 1e-12))
        return sum(self.points[end] for end in ends) / 2  # type: ignore[return-value]


@dataclass(frozen=True, eq=False)
class Binned:
    scale: float
    weights: Float[np.ndarray, " bins"]

    @cached_property
    def shares(self) -> Float[np.ndarray, " bins+1"]:
        return np.append(0, self.weights.cumsum()) / (self.weights.sum() or np.nan)

    @cached_property
    def middles(self) -> Float[np.ndarray, " bins"]:
        return (self.shares[1:] + self.shares[:-1]) / 2

    def ranks(self, values: np.ndarray) -> np.ndarray:
        return self.middles[bins_of(values, self.scale)]

    def spans(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        place = bins_of(values, self.scale)
        return self.shares[place], self.shares[place + 1]

    def quantiles(self, shares: np.ndarray) -> np.ndarray:
        squeezed = np.interp(shares, self.shares, np.linspace(-1, 1, BINS + 1)) * (1 - 1e-12)
        return _KNEE * self.scale * squeezed / (1 - np.abs(squeezed))


Spread = Exact | Binned


def bins_of(values: np.ndarray, scale: float) -> np.ndarray:
    """NaN falls in the first."""
    place = np.abs(values)
    place += _KNEE * scale
    np.divide(values, place, out=place)
    place += 1
    place *= BINS / 2
    return np.minimum(np.fmax(place, 0, out=place), BINS - 1, out=place).astype(np.int32)
