"""A score test's verdict along the values of one function, and the intervals that follow."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

_Z_OF_A_GAP = 3.3  # whose p-value is just below that at which a gap rejects
Pieces = tuple[tuple[float, float], ...]


class Curve(NamedTuple):
    """At ascending trial values, and by straight lines between them."""

    values: Float[np.ndarray, " trials"]
    z: Float[np.ndarray, " trials"]  # the normal statistic with the test's p-value
    beyond: Float[np.ndarray, " trials"]  # how far the gap exceeds its limit
    reach: tuple[float, float]  # of what is accepted at the first and at the last trial

    def excess(self, critical: float) -> Float[np.ndarray, " trials"]:
        """Above 0 where a value is rejected."""
        return np.maximum(self.z - critical, self.beyond)

    def z_at(self, value: float) -> float:
        z, beyond = (np.interp(value, self.values, each) for each in (self.z, self.beyond))
        return float(max(z, _Z_OF_A_GAP) if beyond > 0 else z)

    def pieces(self, critical: float) -> Pieces:
        excess = self.excess(critical)
        accepted = excess <= 0
        ends = [self.reach[0]] if accepted[0] else []
        for i in np.flatnonzero(np.diff(accepted)).tolist():
            inside, outside = (i, i + 1) if accepted[i] else (i + 1, i)
            ends.append(self.crossing(inside, outside, critical))
        if accepted[-1]:
            ends.append(self.reach[1])
        return tuple(zip(ends[::2], ends[1::2], strict=True))

    def crossing(self, inside: int, outside: int, critical: float) -> float:
        """Between an accepted trial and a rejected one, where either rule first rejects."""
        shares = [
            excess[inside] / (excess[inside] - excess[outside])
            for excess in (self.z - critical, self.beyond)
            if excess[outside] > 0
        ]
        near, far = self.values[[inside, outside]]
        return float(near + min(shares) * (far - near))


class ScoreSet(NamedTuple):
    """The values that the score test accepts."""

    pieces: Pieces
    p_value: float  # of 0

    @property
    def ends(self) -> tuple[float, float]:
        return (self.pieces[0][0], self.pieces[-1][1]) if self.pieces else (np.nan, np.nan)

    @property
    def shape(self) -> str:
        """Empty for a plain interval."""
        if len(self.pieces) != 1:
            return f"in {len(self.pieces)} pieces" if self.pieces else "no value accepted"
        return "unbounded" * bool(np.isinf(self.pieces).any())
