"""`vmap` in blocks, over only as much of a padded chunk as is real."""

from collections.abc import Callable, Iterator
from operator import itemgetter
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def map_first(function: Callable[[Any], Any], inputs: Any, count: Array, at_once: int) -> Any:
    """Map over the first `count` rows of `inputs`. The other rows of the output mean nothing."""
    total = len(jax.tree.leaves(inputs)[0])
    size, function = min(at_once, total), jax.jit(function)  # so that it is traced only once

    def fill(block: Array, whole: Any) -> Any:
        first = jnp.minimum(block * size, total - size)
        some = jax.tree.map(lambda leaf: jax.lax.dynamic_slice_in_dim(leaf, first, size), inputs)
        return jax.tree.map(
            lambda all_, new: jax.lax.dynamic_update_slice_in_dim(all_, new, first, 0),
            whole,
            each_lane(function, some),
        )

    empty = jax.tree.map(
        lambda one: jnp.zeros((total, *one.shape), one.dtype),
        jax.eval_shape(function, jax.tree.map(lambda leaf: leaf[0], inputs)),
    )
    return jax.lax.fori_loop(0, (count + size - 1) // size, fill, empty)


def in_padded_batches(stack: Any, size: int) -> Iterator[tuple[int, Any]]:
    """On the host: how many rows are real, and `size` rows, so that one compiled kernel serves."""
    total = len(jax.tree.leaves(stack)[0])
    for first in range(0, total, size):
        rows = np.minimum(first + np.arange(size), total - 1)
        yield min(size, total - first), jax.tree.map(itemgetter(rows), stack)


def each_lane(function: Callable[..., Any], *stacks: Any) -> Any:
    """`vmap`. A lone lane goes without, since XLA chooses worse products for a batch of one."""
    if len(jax.tree.leaves(stacks)[0]) > 1:
        return jax.vmap(function)(*stacks)
    return jax.tree.map(lambda leaf: leaf[None], function(*jax.tree.map(lambda a: a[0], stacks)))


def one_by_one(function: Callable[..., Any]) -> Callable[..., Any]:
    """For a function that calls LAPACK: on a CPU, `vmap` of it becomes a loop.

    jaxlib 0.10 splits a large batch of factorisations over its thread pool, and waits for them on
    a thread of that same pool. With one such call for each core, they all wait for ever.
    """
    looped = jax.custom_batching.sequential_vmap(function)
    return lambda *arrays: jax.lax.platform_dependent(*arrays, cpu=looped, default=function)


def linear_algebra(name: str, xp: ModuleType) -> Callable[..., Any]:
    """That function of `xp.linalg`, for stacks of matrices. In a kernel they go `one_by_one`."""
    if xp is np:
        return getattr(np.linalg, name)
    # The lambda hides keywords, whose defaults `one_by_one` would trace.
    return jax.vmap(one_by_one(lambda *matrices: getattr(jnp.linalg, name)(*matrices)))
