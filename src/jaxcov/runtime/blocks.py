"""`vmap` in blocks, over only as much of a padded chunk as is real."""

from __future__ import annotations

from collections.abc import Callable
from operator import itemgetter
from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Int, PyTree

from jaxcov.runtime.precision import current_device, in_float64
from jaxcov.runtime.threads import map_on_cores

_Output = TypeVar("_Output")
_FEW_BATCHES = 3  # which are done before threads would have started


def _n_rows(stack: PyTree) -> int:
    return len(jax.tree.leaves(stack)[0])


def map_first(
    function: Callable[[PyTree], _Output], inputs: PyTree, count: Int[Array, ""], at_once: int
) -> _Output:
    """Map over the first `count` rows of `inputs`. The other rows of the output mean nothing."""
    total = _n_rows(inputs)
    size = min(at_once, total)
    traced_once = jax.jit(function)

    def fill(block: Int[Array, ""], outputs: _Output) -> _Output:
        first = jnp.minimum(block * size, total - size)  # the last block may overlap another

        def read(leaf: Array) -> Array:
            return jax.lax.dynamic_slice_in_dim(leaf, first, size)

        def write(whole: Array, new: Array) -> Array:
            return jax.lax.dynamic_update_slice_in_dim(whole, new, first, 0)

        return jax.tree.map(write, outputs, each_lane(traced_once, jax.tree.map(read, inputs)))

    one_output = jax.eval_shape(traced_once, jax.tree.map(itemgetter(0), inputs))
    empty = jax.tree.map(lambda leaf: jnp.zeros((total, *leaf.shape), leaf.dtype), one_output)
    n_blocks = (count + size - 1) // size
    return jax.lax.fori_loop(0, n_blocks, fill, empty)


def map_batches(
    work: Callable[[PyTree, Int[np.ndarray, ""]], PyTree], stack: PyTree, size: int
) -> PyTree:
    """Take one compiled kernel through a stack of any length, and return NumPy arrays.

    `work` gets `size` rows at a time, and how many of those are real.
    """
    total = _n_rows(stack)
    device = current_device()

    @in_float64
    def batch_from(first: int) -> PyTree:
        count = min(size, total - first)
        rows = np.minimum(first + np.arange(size), total - 1)
        with jax.default_device(device):
            found = work(jax.tree.map(itemgetter(rows), stack), np.array(count))
        return jax.tree.map(lambda leaf: np.asarray(leaf)[:count], found)

    firsts = range(0, total, size)
    if len(firsts) > _FEW_BATCHES:
        parts = list(map_on_cores(batch_from, firsts))
    else:
        parts = [batch_from(first) for first in firsts]
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)


def each_lane(function: Callable[..., _Output], *stacks: PyTree) -> _Output:
    """Apply `vmap`. A lone lane goes without, since XLA chooses worse products for one."""
    if _n_rows(stacks) > 1:
        return jax.vmap(function)(*stacks)
    alone = function(*jax.tree.map(itemgetter(0), stacks))
    return jax.tree.map(lambda leaf: leaf[None], alone)


def one_by_one(function: Callable[..., _Output]) -> Callable[..., _Output]:
    """Wrap a function that calls LAPACK, so that on a CPU its `vmap` becomes a loop.

    jaxlib 0.10 splits a large batch of factorisations over its thread pool, and waits for them on
    a thread of that same pool. With one such call for each core, they all wait for ever.
    """
    looped = jax.custom_batching.sequential_vmap(function)
    return lambda *arrays: jax.lax.platform_dependent(*arrays, cpu=looped, default=function)


def linear_algebra(name: str, xp: ModuleType) -> Callable[..., Any]:
    """Return that function of `xp.linalg`, for stacks. In a kernel, they go `one_by_one`."""
    if xp is np:
        return getattr(np.linalg, name)
    # The lambda hides keywords, whose defaults `one_by_one` would trace.
    return jax.vmap(one_by_one(lambda *matrices: getattr(jnp.linalg, name)(*matrices)))
