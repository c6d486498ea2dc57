"""Regressions on the weighted Jacobian with every parameter free, on the host or in a kernel."""

from __future__ import annotations

from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcov.inference.identification import RANK_TOLERANCE
from jaxcov.runtime.arrays import AnyArray
from jaxcov.runtime.blocks import one_by_one

# A function is determined if no more than this share of its gradient is in a flat direction.
_MOST_IN_FLAT = 1e-6


class Span(NamedTuple):
    """The directions in which the weighted moments can move, by a singular value decomposition.

    It is `jacobian / lengths = (basis * sizes) @ turns`, with a 0 in `sizes` for each direction in
    which the objective is flat.
    """

    basis: Float[AnyArray, "moments k"]  # with 0 in the flat columns
    sizes: Float[AnyArray, " k"]
    turns: Float[AnyArray, "k k"]
    lengths: Float[AnyArray, " k"]  # of the Jacobian's columns

    @classmethod
    def of(cls, jacobian: Float[AnyArray, "moments k"], xp: ModuleType) -> Span:
        lengths = xp.linalg.norm(jacobian, axis=0)
        lengths = xp.where(lengths > 0, lengths, 1)
        scaled = jacobian / lengths
        if xp is np:
            basis, sizes, turns = np.linalg.svd(scaled, full_matrices=False)
        else:
            basis, sizes, turns = _svd(scaled)
        identified = sizes > RANK_TOLERANCE * sizes[0]
        return cls(basis * identified, sizes * identified, turns, lengths)

    def off(self, array: Float[AnyArray, "moments ..."]) -> Float[AnyArray, "moments ..."]:
        """Return what a regression on the Jacobian leaves of the array."""
        return array - self.basis @ (self.basis.T @ array)

    def response(
        self, gradient: Float[AnyArray, " k"], xp: ModuleType
    ) -> Float[AnyArray, " moments"]:
        """Return the derivative of a function's estimate by each weighted moment.

        `gradient` is the function's. The result is 0 if the moments cannot determine it.
        """
        along = self.turns @ (gradient / self.lengths)
        identified = self.sizes > 0
        in_flat = xp.abs(along * ~identified).max()
        determined = in_flat <= _MOST_IN_FLAT * xp.abs(along).max()
        return self.basis @ (along / xp.where(identified, self.sizes, 1)) * determined


@one_by_one
def _svd(matrix: Float[Array, "moments k"]) -> tuple[AnyArray, ...]:
    return tuple(jnp.linalg.svd(matrix, full_matrices=False))
