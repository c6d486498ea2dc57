"""A score test's verdict along the values of one function, and the intervals that follow."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

# The normal statistic whose p-value is just below that at which a gap rejects.
_Z_OF_A_GAP = 3.3

# The lower and upper ends of each interval in a confidence set.
Pieces = tuple[tuple[float, float], ...]


class Curve(NamedTuple):
    """The test's statistics at ascending trial values, joined by straight lines.

    A value is rejected if `z` exceeds the critical value, or if the gap between the restricted fit
    and the best one exceeds its limit.
    """

    values: Float[np.ndarray, " trials"]
    z: Float[np.ndarray, " trials"]  # the normal statistic with the test's p-value
    beyond: Float[np.ndarray, " trials"]  # how far the gap exceeds its limit
    reach: tuple[float, float]  # the interval's ends, if the first or the last trial is accepted

    def excess(self, critical: float) -> Float[np.ndarray, " trials"]:
        """Give a number for each trial that is above 0 if its value is rejected."""
        return np.maximum(self.z - critical, self.beyond)

    def z_at(self, value: float) -> float:
        """Interpolate the statistic, and raise it to a rejection if the gap is too large."""
        z = np.interp(value, self.values, self.z)
        beyond = np.interp(value, self.values, self.beyond)
        return float(max(z, _Z_OF_A_GAP) if beyond > 0 else z)

    def pieces(self, critical: float) -> Pieces:
        """Give the intervals of accepted values."""
        accepted = self.excess(critical) <= 0
        ends = []
        if accepted[0]:
            ends.append(self.reach[0])
        for i in np.flatnonzero(np.diff(accepted)).tolist():
            if accepted[i]:
                ends.append(self.crossing(i, i + 1, critical))
            else:
                ends.append(self.crossing(i + 1, i, critical))
        if accepted[-1]:
            ends.append(self.reach[1])
        return tuple(zip(ends[::2], ends[1::2], strict=True))

    def crossing(self, inside: int, outside: int, critical: float) -> float:
        """Find where either rule first rejects, between an accepted trial and a rejected one."""
        shares = []
        for excess in (self.z - critical, self.beyond):
            if excess[outside] > 0:
                shares.append(excess[inside] / (excess[inside] - excess[outside]))
        near = self.values[inside]
        far = self.values[outside]
        return float(near + min(shares) * (far - near))


class ScoreSet(NamedTuple):
    """The values that the score test accepts."""

    pieces: Pieces
    p_value: float  # of the hypothesis that the value is 0

    @property
    def ends(self) -> tuple[float, float]:
        """The lowest and the highest accepted value, or NaN if there is none."""
        if not self.pieces:
            return np.nan, np.nan
        return self.pieces[0][0], self.pieces[-1][1]

    @property
    def shape(self) -> str:
        """A note on what is unusual about the set, which is empty for a plain interval."""
        if not self.pieces:
            return "no value accepted"
        if len(self.pieces) > 1:
            return f"in {len(self.pieces)} pieces"
        return "unbounded" if np.isinf(self.pieces).any() else ""
