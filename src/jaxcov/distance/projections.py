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


class Span(NamedTuple):
    """The directions in which the weighted moments can move, by a singular value decomposition.

    It is that of the Jacobian with columns of length 1. `sizes` has a 0 for each direction in which
    the objective is flat.
    """

    basis: Float[AnyArray, "moments k"]  # with 0 in the flat columns
    sizes: Float[AnyArray, " k"]

    @classmethod
    def of(cls, jacobian: Float[AnyArray, "moments k"], xp: ModuleType) -> Span:
        lengths = xp.linalg.norm(jacobian, axis=0)
        lengths = xp.where(lengths > 0, lengths, 1)
        scaled = jacobian / lengths
        if xp is np:
            basis, sizes, _ = np.linalg.svd(scaled, full_matrices=False)
        else:
            basis, sizes, _ = _svd(scaled)
        identified = sizes > RANK_TOLERANCE * sizes[0]
        return cls(basis * identified, sizes * identified)

    def off(self, array: Float[AnyArray, "moments ..."]) -> Float[AnyArray, "moments ..."]:
        """Return what a regression on the Jacobian leaves of the array."""
        return array - self.basis @ (self.basis.T @ array)


@one_by_one
def _svd(matrix: Float[Array, "moments k"]) -> tuple[AnyArray, ...]:
    return tuple(jnp.linalg.svd(matrix, full_matrices=False))
