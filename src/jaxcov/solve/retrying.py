"""Solves again those problems of a queue that a first attempt left unsolved."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Int

from jaxcov.runtime import compiling
from jaxcov.runtime.arrays import AnyArray
from jaxcov.solve.marquardt import Status
from jaxcov.solve.queue import Solution

_Stacks = TypeVar("_Stacks")


@compiling.kernel
def has_converged(found: Solution, count: Int[AnyArray, ""]) -> Bool[Array, " problems"]:
    """Mark the solutions that converged, and the padding after the first `count`."""
    is_padding = jnp.arange(len(found.x)) >= count
    return is_padding | (found.status == Status.CONVERGED)


def retried(
    found: Solution,
    solved: Bool[AnyArray, " problems"],
    stacks: _Stacks,
    solve: Callable[[_Stacks, Int[Array, ""]], Solution],
) -> Solution:
    """Keep what was `solved`, and solve the other problems again.

    `solve` gets the `stacks` with those problems first, and their number.
    """
    # While a task is traced for several devices, it is not known which were solved.
    is_known = not isinstance(solved, jax.core.Tracer)
    if is_known and np.asarray(solved).all():
        return found
    order, reordered, count = unsolved_first(solved, stacks)
    return _merged(found, solved, order, solve(reordered, count))


@compiling.kernel
def unsolved_first(
    solved: Bool[AnyArray, " problems"], stacks: _Stacks
) -> tuple[Int[Array, " problems"], _Stacks, Int[Array, ""]]:
    """Move the unsolved problems to the front of each stack. Give that order, and their number."""
    order = jnp.argsort(solved, stable=True)

    def reordered(leaf: Array) -> Array:
        is_shared = len(leaf) == 1
        return leaf if is_shared else leaf[order]

    return order, jax.tree.map(reordered, stacks), (~solved).sum()


@compiling.kernel
def _merged(
    earlier: Solution,
    solved: Bool[AnyArray, " problems"],
    order: Int[AnyArray, " problems"],
    new: Solution,
) -> Solution:
    """Put in the `new` solutions of the problems that were not `solved`, in their `order`."""
    place = jnp.where(solved[order], len(solved), order)  # past the end is dropped
    return jax.tree.map(lambda old, own: old.at[place].set(own, mode="drop"), earlier, new)
