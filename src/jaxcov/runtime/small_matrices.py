"""Elimination in a stack of small matrices at once, where a kernel's calls to LAPACK cost most."""

from __future__ import annotations

from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxcov.runtime.arrays import AnyArray
from jaxcov.runtime.blocks import linear_algebra

_MOST_ROWS = 12

_Square = Float[AnyArray, "stack k k"]
_Columns = Float[AnyArray, "stack k columns"]


def solve(matrices: _Square, right: _Columns, xp: ModuleType) -> _Columns:
    """Do as `xp.linalg.solve` does: Gaussian elimination, with the largest pivot in each column."""
    size = matrices.shape[-1]
    if xp is np or not 0 < size <= _MOST_ROWS:
        return linear_algebra("solve", xp)(matrices, right)
    row = jnp.arange(size)[:, None]

    def clear_below(j: Int[Array, ""], system: _Columns) -> _Columns:
        sizes = jnp.where(row >= j, jnp.abs(system[:, :, j, None]), -1)
        largest = sizes.argmax(axis=1, keepdims=True)
        pivot = jnp.take_along_axis(system, largest, axis=1, mode="promise_in_bounds")
        swapped = jnp.where(row == largest, system[:, j, None], system)
        pivot /= pivot[:, :, j, None]
        cleared = swapped - swapped[:, :, j, None] * pivot
        return jnp.select([row < j, row == j], [system, pivot], cleared)

    triangle = jax.lax.fori_loop(0, size, clear_below, jnp.concatenate([matrices, right], axis=2))

    def clear_above(step: Int[Array, ""], solved: _Columns) -> _Columns:
        j = size - 1 - step
        return jnp.where(row < j, solved - triangle[:, :, j, None] * solved[:, j, None], solved)

    return jax.lax.fori_loop(0, size - 1, clear_above, triangle[:, :, size:])


def has_eigenvalues_above(
    floor: float, matrices: _Square, xp: ModuleType
) -> Bool[AnyArray, " stack"]:
    """Say if all of a symmetric matrix's do. Then all pivots of `matrix - floor I` are positive."""
    size = matrices.shape[-1]
    if xp is np or not 0 < size <= _MOST_ROWS:
        return linear_algebra("eigvalsh", xp)(matrices)[:, 0] > floor

    def eliminate(rest: _Square, j: Int[Array, ""]) -> tuple[_Square, Float[Array, " stack"]]:
        pivot = rest[:, j, j]
        return rest - rest[:, :, j, None] * rest[:, j, None] / pivot[:, None, None], pivot

    _, pivots = jax.lax.scan(eliminate, matrices - floor * jnp.eye(size), jnp.arange(size))
    return (pivots > 0).all(axis=0)
