"""What can be said of the sampling error of a set of moments."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple, Protocol

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxcov.models.cells import AnyArray
from jaxcov.moments.pools import Pools
from jaxcov.runtime.memory import require_memory

# With fewer rows of a factor for each moment, its inverse makes standard errors too small.
ROWS_PER_MOMENT = 20
_STEPS = 999  # to which a factor's entries are rounded, each way from 0


class OwnTerms(NamedTuple):
    """What single units add to the sum of a covariance's squared entries."""

    whole: AnyArray
    diagonal: AnyArray


def squares(scores: Float[AnyArray, "units k"]) -> tuple[Float[AnyArray, "k k"], OwnTerms]:
    squared = scores * scores
    return scores.T @ scores, OwnTerms((squared.sum(axis=1) ** 2).sum(), (squared**2).sum())


# From some units' scores, and their numbers in the panel, to arrays that add over units.
UnitWork = Callable[[Float[AnyArray, "units k"], Int[AnyArray, " units"]], Any]
# From part of `psi`, and the moments that it is of, to a further term in the units' scores.
Further = Callable[[Float[AnyArray, "some units"], Int[AnyArray, " some"]], AnyArray]


class SamplingVariance(Protocol):
    """From people on the host (`Influence`) or in a kernel (`TileInfluence`), or as given."""

    def own_variances(self) -> Float[AnyArray, " moments"]:
        """The diagonal of `Omega`, were people independent and the first stage known."""

    def variances(self) -> Float[AnyArray, " moments"]: ...

    def omega(self) -> Float[AnyArray, "moments moments"]: ...

    def covariance_of(self, matrix: Float[AnyArray, "moments k"]) -> Float[AnyArray, "k k"]:
        """That of `matrix' moments`. It needs no `Omega`, so it serves any number of moments."""

    def times(self, matrix: Float[AnyArray, "moments k"]) -> Float[AnyArray, "moments k"]:
        """`Omega @ matrix`, likewise. It may leave out the first stage's effect on the moments."""

    def squares_of(self, matrix: Float[AnyArray, "moments k"]) -> tuple[AnyArray, OwnTerms]:
        """The same, and the units' own terms in its square."""


@dataclass(frozen=True, eq=False)
class GivenOmega:
    matrix: Float[np.ndarray, "moments moments"]

    def subset(self, keep: Bool[np.ndarray, " moments"], pools: Pools) -> GivenOmega:
        return GivenOmega(self.matrix[np.ix_(keep, keep)])

    def variances(self) -> np.ndarray:
        return np.diag(self.matrix)

    own_variances = variances

    def omega(self) -> np.ndarray:
        return self.matrix.copy()

    def covariance_of(self, matrix: np.ndarray) -> np.ndarray:
        return matrix.T @ self.matrix @ matrix

    def times(self, matrix: np.ndarray) -> np.ndarray:
        return self.matrix @ matrix

    def squares_of(self, matrix: np.ndarray) -> tuple[np.ndarray, OwnTerms]:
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
        return cls(np.rint(rows / np.where(scale > 0, scale, 1)).astype(np.int16), scale)

    def subset(self, keep: Bool[np.ndarray, " moments"], pools: Pools) -> OmegaFactor:
        return OmegaFactor(self.steps[:, keep], self.scale[keep])

    def variances(self) -> np.ndarray:
        return np.square(self.steps, dtype=float).sum(axis=0) * self.scale**2

    own_variances = variances

    def omega(self) -> np.ndarray:
        size = len(self.scale)
        require_memory(16.0 * size**2, f"The covariance of {size:,} moments", "Use fewer moments")
        rows = self.steps * self.scale
        return rows.T @ rows

    def scores(self, matrix: Float[np.ndarray, "moments k"]) -> Float[np.ndarray, "rows k"]:
        return self.steps @ (self.scale[:, None] * matrix)

    def times(self, matrix: np.ndarray) -> np.ndarray:
        return self.scale[:, None] * (self.steps.T @ self.scores(matrix))

    def over_units(self, matrix: np.ndarray, work: UnitWork, further: Further | None) -> Any:
        scores = self.scores(matrix)
        if further is not None:
            scores += further((self.steps * self.scale).T, np.arange(len(self.scale)))
        return work(scores, np.arange(len(scores)))

    def covariance_of(self, matrix: np.ndarray) -> np.ndarray:
        return self.squares_of(matrix)[0]

    def squares_of(self, matrix: np.ndarray) -> tuple[np.ndarray, OwnTerms]:
        return squares(self.scores(matrix))

    def degrees(
        self, matrix: Float[np.ndarray, "moments k"], edges: Sequence[int]
    ) -> Float[np.ndarray, " k"]:
        """Satterthwaite's degrees of freedom of each variance in `covariance_of`.

        The moments between two `edges` are a cohort's, whose rows lose one degree to its mean.
        """
        variance, noise = np.zeros((2, matrix.shape[1]))
        for start, stop in pairwise(edges):
            own = OmegaFactor(self.steps[:, start:stop], self.scale[start:stop])
            part = np.square(own.scores(matrix[start:stop])).sum(axis=0)
            variance += part
            noise += part**2 / max(own.steps.any(axis=1).sum() - 1, 1)
        # Rows of unequal size, or with fat tails, count for fewer.
        squared = self.scores(matrix) ** 2
        noise = np.maximum(noise, len(squared) * squared.var(axis=0) / 2)
        degrees = variance**2 / np.where(noise > 0, noise, 1)
        return np.clip(degrees, 1, max(len(self.steps) - 1, 1))
