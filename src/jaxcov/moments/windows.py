"""A tile's sums in a kernel, without the waves before its entry or the people who count 0 times."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxcov.moments.covariances import (
    Covariances,
    CrossProduct,
    PeopleBlock,
    Sums,
    cross_products,
)
from jaxcov.runtime.hardware import on_cpu

_MOST_WIDTHS = 4  # since each is compiled apart
_WAVES_PER_WIDTH = 20  # since short panels gain nothing


class Windows(NamedTuple):
    """The parts of a tile that a kernel may take sums over. The default takes a tile whole."""

    firsts: tuple[int, ...] = (0,)  # the waves at which a window may start
    people: int | None = None  # in one window

    @classmethod
    def of(
        cls, first_waves: Int[np.ndarray, " strata"], n_waves: int, people: int | None
    ) -> Windows:
        if not on_cpu():  # a GPU would wait for the host at each choice of width, and each window
            return cls()
        count = np.clip(n_waves // _WAVES_PER_WIDTH, 1, _MOST_WIDTHS)
        firsts = np.arange(count) * n_waves // count
        return cls(tuple(firsts[firsts <= first_waves.max()].tolist()), people)

    def sums(
        self,
        statistic: Covariances,
        block: PeopleBlock,
        counts: Float[Array, " people"],
        first_wave: Int[Array, ""],
        cross: CrossProduct = cross_products,
        take: Callable[[Int[Array, " some"]], PeopleBlock] | None = None,
    ) -> Sums:
        """Take the `distinct` sums. `take` gives some of the people, if it has a cheaper way."""
        take_people = block.take if take is None else take

        def of_block(some: PeopleBlock, their_counts: Array) -> Sums:
            return statistic.sums(some, their_counts, cross).distinct(some.weight is not None)

        def from_wave(first: int) -> Sums:
            def of_people(people: Array, their_counts: Array) -> Sums:
                return of_block(take_people(people).from_wave(first), their_counts)

            if self.people is None:
                sums = of_block(block.from_wave(first), counts)
            else:
                sums = _over_counted_people(of_people, counts, self.people)
            return jax.tree.map(lambda table: jnp.pad(table, (first, 0)), sums)

        latest_start = (first_wave >= np.array(self.firsts[1:])).sum()
        return jax.lax.switch(latest_start, [partial(from_wave, first) for first in self.firsts])


def _over_counted_people(
    sums_of: Callable[[Int[Array, " some"], Float[Array, " some"]], Sums],
    counts: Float[Array, " people"],
    size: int,
) -> Sums:
    """Move the people who count at all to the front, and add up their sums `size` at a time."""
    n_counted = jnp.count_nonzero(counts)
    length = len(counts) + size  # so that the last window fits
    places = jnp.where(counts > 0, jnp.cumsum(counts > 0) - 1, length)
    everyone = jnp.arange(len(counts), dtype=jnp.int32)
    order = jnp.zeros(length, jnp.int32).at[places].set(everyone, mode="drop")

    @jax.jit
    def window(number: Array) -> Sums:
        people = jax.lax.dynamic_slice_in_dim(order, number * size, size)
        is_real = number * size + jnp.arange(size) < n_counted
        return sums_of(people, counts[people] * is_real)

    def add(number: Array, sums: Sums) -> Sums:
        return jax.tree.map(jnp.add, sums, window(number))

    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(window, n_counted))
    n_windows = (n_counted + size - 1) // size
    return jax.lax.fori_loop(jnp.zeros_like(n_windows), n_windows, add, zeros)
