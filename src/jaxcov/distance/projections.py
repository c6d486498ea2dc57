"""The weighted Jacobian with every parameter free, on the host or in a kernel."""

from __future__ import annotations

from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxcov.inference.identification import RANK_TOLERANCE
from jaxcov.models.cells import AnyArray
from jaxcov.runtime.blocks import one_by_one


class Span(NamedTuple):
    """`slopes / lengths = basis * sizes @ turns`, with a 0 in `sizes` for each flat direction."""

    basis: Float[AnyArray, "moments k"]  # with 0 in those columns
    sizes: Float[AnyArray, " k"]
    turns: Float[AnyArray, "k k"]
    lengths: Float[AnyArray, " k"]

    @classmethod
    def of(cls, slopes: Float[AnyArray, "moments k"], xp: ModuleType) -> Span:
        lengths = xp.linalg.norm(slopes, axis=0)
        lengths = xp.where(lengths > 0, lengths, 1)
        scaled = slopes / lengths
        basis, sizes, turns = (
            np.linalg.svd(scaled, full_matrices=False) if xp is np else _svd(scaled)
        )
        real = sizes > RANK_TOLERANCE * sizes[0]
        return cls(basis * real, sizes * real, turns, lengths)

    def off(self, array: AnyArray) -> AnyArray:
        """What a regression on the slopes leaves of it."""
        return array - self.basis @ (self.basis.T @ array)

    def response(self, gradient: Float[AnyArray, " k"], xp: ModuleType) -> AnyArray:
        """Of a function's estimate to each weighted moment; 0 if they cannot determine it."""
        along, real = self.turns @ (gradient / self.lengths), self.sizes > 0
        determined = xp.abs(along * ~real).max() <= 1e-6 * xp.abs(along).max()
        return self.basis @ (along / xp.where(real, self.sizes, 1)) * determined


@one_by_one
def _svd(matrix: AnyArray) -> tuple[AnyArray, ...]:
    return tuple(jnp.linalg.svd(matrix, full_matrices=False))
