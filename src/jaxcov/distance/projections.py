"""Regressions on the weighted Jacobian with every parameter free, on the host or in a kernel.

CUDA's libraries go through a batch of QR or singular value decompositions one matrix at a time, so
kernels use neither.
"""

from __future__ import annotations

from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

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
        basis: AnyArray
        sizes: AnyArray
        if xp is np:
            basis, sizes, _ = np.linalg.svd(scaled, full_matrices=False)
        else:
            basis, sizes = _left_singular(scaled)
        identified = sizes > RANK_TOLERANCE * sizes[0]
        return cls(basis * identified, sizes * identified)

    def off(self, array: Float[AnyArray, "moments ..."]) -> Float[AnyArray, "moments ..."]:
        """Return what a regression on the Jacobian leaves of the array."""
        return array - self.basis @ (self.basis.T @ array)


def qr(matrix: Float[Array, "moments k"]) -> tuple[Float[Array, "moments k"], Float[Array, "k k"]]:
    """Factor a matrix by Householder's reflections, whose basis is orthonormal at any rank."""
    n_rows = len(matrix)
    size = min(matrix.shape)
    row = jnp.arange(n_rows)

    def reflected(columns: Float[Array, "k moments"], normal: Float[Array, " moments"]) -> Array:
        return columns - 2 * (columns * normal).sum(axis=1, keepdims=True) * normal

    def clear_below(columns: Float[Array, "k moments"], j: Int[Array, ""]) -> tuple[Array, Array]:
        column = jnp.where(row >= j, columns[j], 0)
        # With this sign, nothing cancels.
        normal = column + (row == j) * jnp.copysign(jnp.linalg.norm(column), columns[j, j])
        length = jnp.linalg.norm(normal)
        normal /= jnp.where(length > 0, length, 1)
        return reflected(columns, normal), normal

    def undo(columns: Float[Array, "k moments"], normal: Array) -> tuple[Array, None]:
        return reflected(columns, normal), None

    triangle, normals = jax.lax.scan(clear_below, matrix.T, jnp.arange(size))
    basis, _ = jax.lax.scan(undo, jnp.eye(size, n_rows), normals, reverse=True)
    return basis.T, jnp.triu(triangle.T[:size])


def _left_singular(
    matrix: Float[Array, "moments k"],
) -> tuple[Float[Array, "moments k"], Float[Array, " k"]]:
    """Return the left singular vectors and the singular values, largest first.

    With `R = U S V'`, the matrix `[[0, R], [R', 0]]` has the eigenvalues `S` and `-S`, and the
    eigenvectors `[U; V] / sqrt(2)` for the first. Unlike those of `R'R`, they lose no digits.
    """
    basis, factor = qr(matrix)
    size, k = factor.shape
    symmetric = jnp.block([[jnp.zeros((size, size)), factor], [factor.T, jnp.zeros((k, k))]])
    values, vectors = _eigh(symmetric)
    left = jnp.flip(vectors[:size, -size:], axis=1) * 2**0.5
    return basis @ left, jnp.flip(values[-size:])


@one_by_one
def _eigh(matrix: Float[Array, "k k"]) -> tuple[Float[Array, " k"], Float[Array, "k k"]]:
    return tuple(jnp.linalg.eigh(matrix))
