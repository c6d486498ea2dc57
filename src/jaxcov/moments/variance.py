"""What can be said of the sampling error of a set of moments."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple, Protocol

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxcov.moments.pools import Pools
from jaxcov.runtime.arrays import AnyArray
from jaxcov.runtime.memory import require_memory

# With fewer rows of a factor for each moment, its inverse makes standard errors too small.
ROWS_PER_MOMENT = 20
_STEPS = 999  # to which a factor's entries are rounded, each way from 0

Matrix = Float[AnyArray, "moments k"]
Square = Float[AnyArray, "k k"]


class OwnTerms(NamedTuple):
    """What single units add to the sum of a covariance's squared entries."""

    whole: Float[AnyArray, ""]  # over all the entries
    diagonal: Float[AnyArray, ""]


def squares(scores: Float[AnyArray, "units k"]) -> tuple[Square, OwnTerms]:
    """Return the covariance that these scores give, and the units' own terms in its square."""
    squared = scores * scores
    own = OwnTerms(whole=(squared.sum(axis=1) ** 2).sum(), diagonal=(squared**2).sum())
    return scores.T @ scores, own


# From some units' scores, and their numbers in the panel, to arrays that add over units. It
# may go into a kernel, so it is a pytree; and scores of 0, which pad a tile, must add nothing.
UnitWork = Callable[[Float[AnyArray, "units k"], Int[AnyArray, " units"]], Any]
# From some units' influence, and the moments that it is on, to a further term in their scores.
Further = Callable[
    [Float[AnyArray, "some units"], Int[AnyArray, " some"]], Float[AnyArray, "units k"]
]


class SamplingVariance(Protocol):
    """The covariance `Omega` of any statistic's values, which need never be formed.

    It comes from people on the host (`PanelVariance`) or in a kernel (`TileInfluence`), or it is
    given.
    """

    def own_variances(self) -> Float[AnyArray, " moments"]:
        """Return the diagonal of `Omega`, were people independent and the first stage known."""

    def variances(self) -> Float[AnyArray, " moments"]:
        """Return the diagonal of `Omega`."""

    def omega(self) -> Float[AnyArray, "moments moments"]: ...

    def covariance_of(self, matrix: Matrix) -> Square:
        """Return `matrix' Omega matrix`. With no `Omega` formed, it serves any size."""

    def times(self, matrix: Matrix) -> Matrix:
        """Return `Omega @ matrix`. It may leave out the first stage's effect on the moments."""

    def squares_of(self, matrix: Matrix) -> tuple[Square, OwnTerms]:
        """Return `covariance_of(matrix)`, and the units' own terms in its square."""


@dataclass(frozen=True, eq=False)
class GivenOmega:
    """The `SamplingVariance` of moments that came with their covariance matrix."""

    matrix: Float[np.ndarray, "moments moments"]

    def subset(self, keep: Bool[np.ndarray, " moments"], pools: Pools) -> GivenOmega:
        return GivenOmega(self.matrix[np.ix_(keep, keep)])

    def variances(self) -> Float[np.ndarray, " moments"]:
        return np.diag(self.matrix)

    def own_variances(self) -> Float[np.ndarray, " moments"]:
        return self.variances()

    def omega(self) -> Float[np.ndarray, "moments moments"]:
        return self.matrix.copy()

    def covariance_of(self, matrix: Matrix) -> Square:
        return matrix.T @ self.matrix @ matrix

    def times(self, matrix: Matrix) -> Matrix:
        return self.matrix @ matrix

    def squares_of(self, matrix: Matrix) -> tuple[Square, OwnTerms]:
        return self.covariance_of(matrix), OwnTerms(0.0, 0.0)


@dataclass(frozen=True, eq=False)
class OmegaFactor:
    """`Omega = rows' rows`, where each row is the influence of a group of people."""

    steps: Int[np.ndarray, "rows moments"]
    scale: Float[np.ndarray, " moments"]  # of one step

    @classmethod
    def rounded(cls, rows: Float[np.ndarray, "rows moments"]) -> OmegaFactor:
        """Three digits change no standard error, and keep a file small."""
        scale = np.abs(rows).max(axis=0, initial=0) / _STEPS
        steps = np.rint(rows / np.where(scale > 0, scale, 1))
        return cls(steps.astype(np.int16), scale)

    def subset(self, keep: Bool[np.ndarray, " moments"], pools: Pools) -> OmegaFactor:
        return OmegaFactor(self.steps[:, keep], self.scale[keep])

    def variances(self) -> Float[np.ndarray, " moments"]:
        return np.square(self.steps, dtype=float).sum(axis=0) * self.scale**2

    def own_variances(self) -> Float[np.ndarray, " moments"]:
        return self.variances()

    def omega(self) -> Float[np.ndarray, "moments moments"]:
        size = len(self.scale)
        require_memory(16.0 * size**2, f"The covariance of {size:,} moments", "Use fewer moments")
        rows = self.steps * self.scale
        return rows.T @ rows

    def scores(self, matrix: Matrix) -> Float[np.ndarray, "rows k"]:
        return self.steps @ (self.scale[:, None] * matrix)

    def times(self, matrix: Matrix) -> Matrix:
        return self.scale[:, None] * (self.steps.T @ self.scores(matrix))

    def over_units(self, matrix: Matrix, work: UnitWork, further: Further | None) -> Any:
        """Do as `PanelVariance.over_units` does, with each row as a unit."""
        scores = self.scores(matrix)
        if further is not None:
            scores += further((self.steps * self.scale).T, np.arange(len(self.scale)))
        return work(scores, np.arange(len(scores)))

    def covariance_of(self, matrix: Matrix) -> Square:
        scores = self.scores(matrix)
        return scores.T @ scores

    def squares_of(self, matrix: Matrix) -> tuple[Square, OwnTerms]:
        return squares(self.scores(matrix))

    def degrees(
        self, matrix: Float[np.ndarray, "moments k"], edges: Sequence[int]
    ) -> Float[np.ndarray, " k"]:
        """Return Satterthwaite's degrees of freedom of each variance in `covariance_of`.

        The moments between two `edges` are a cohort's, whose rows lose one degree to its mean. A
        variance that is a sum of parts `v` on `d` degrees has `(sum of v)^2 / (sum of v^2 / d)`.
        """
        variance = np.zeros(matrix.shape[1])
        noise = np.zeros(matrix.shape[1])
        for start, stop in pairwise(edges):
            own = OmegaFactor(self.steps[:, start:stop], self.scale[start:stop])
            part = np.square(own.scores(matrix[start:stop])).sum(axis=0)
            n_rows = own.steps.any(axis=1).sum()
            variance += part
            noise += part**2 / max(n_rows - 1, 1)
        # Rows of unequal size, or with fat tails, count for fewer.
        squared = self.scores(matrix) ** 2
        noise = np.maximum(noise, len(squared) * squared.var(axis=0) / 2)
        degrees = variance**2 / np.where(noise > 0, noise, 1)
        return np.clip(degrees, 1, max(len(self.steps) - 1, 1))
