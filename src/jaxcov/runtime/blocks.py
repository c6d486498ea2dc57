"""`vmap` in blocks, over only as much of a padded chunk as is real."""

from collections.abc import Callable
from operator import itemgetter
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcov.runtime.precision import current_device, in_float64
from jaxcov.runtime.threads import map_on_cores

_FEW_BATCHES = 3  # which are done before threads would have started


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


def map_batches(work: Callable[[Any, np.ndarray], Any], stack: Any, size: int) -> Any:
    """On the host, in NumPy. `work` gets `size` rows at a time, and how many of those are real.

    So one compiled kernel serves a stack of any length.
    """
    total, device = len(jax.tree.leaves(stack)[0]), current_device()

    @in_float64
    def on(first: int) -> Any:
        count, rows = min(size, total - first), np.minimum(first + np.arange(size), total - 1)
        with jax.default_device(device):
            found = work(jax.tree.map(itemgetter(rows), stack), np.array(count))
        return jax.tree.map(lambda leaf: np.asarray(leaf)[:count], found)

    firsts = range(0, total, size)
    parts = map_on_cores(on, firsts) if len(firsts) > _FEW_BATCHES else map(on, firsts)
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)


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
