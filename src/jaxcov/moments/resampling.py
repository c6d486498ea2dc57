"""The covariances of a reweighted panel, first stage included, as pure JAX functions.

A replicate is a vector of counts: how often each sampling unit was drawn. People are laid out in
equal tiles, each from one stratum, so that all the sums are matrix products.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from types import ModuleType
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.scipy.linalg
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxcov.models.terms import take
from jaxcov.moments.covariances import Centres, Covariances, PeopleBlock, Sums, cross_products
from jaxcov.moments.first_stage import NormalEquations, solve_gram
from jaxcov.moments.pools import CellAverages, Tap, tap_averages, tap_weights
from jaxcov.moments.windows import Windows
from jaxcov.runtime.arrays import AnyArray
from jaxcov.runtime.blocks import one_by_one

_Tables = TypeVar("_Tables")
Counts = Float[Array, " units"]
# The change in the first stage's coefficients, or None if there are none.
Shift = Float[Array, " controls"] | None
# Up to this many controls in a row are written out, or multiplied person by person.
_FEW_CONTROLS = 16


class Tile(NamedTuple):
    """A padded block, with its rows of the first stage's sparse design. Padding is nobody's unit.

    If a wave uses few columns in all, everyone shares them, and `columns` has one row.
    """

    block: PeopleBlock
    columns: Int[AnyArray, "#people waves width"] = None
    entries: Float[AnyArray, "people waves width"] = None


class Replicate(NamedTuple):
    """The moments of one replicate, with all that a fit to them needs."""

    values: Float[AnyArray, " moments"]
    people: Float[AnyArray, " moments"]
    centres: Centres
    # For the cell map; None where a replicate cannot change them.
    cell_weights: Float[AnyArray, "cells moments"] | None
    cell_averages: CellAverages | None


class Pooling(eqx.Module):
    """Turns the sums in each pool into a replicate's moments, on the host or in a kernel."""

    real: Bool[AnyArray, "depth moments"]  # which of the stacked pools are not padding
    reversed_cells: Bool[AnyArray, "cells moments"]
    taps: tuple[Tap, ...] = eqx.field(static=True)
    statistic: Covariances = eqx.field(static=True)
    # If not, the model's cells are parts of pools, and keep the sample's shares.
    moves_cells: bool = eqx.field(static=True, default=True)

    def replicate(self, stacked: Sums, xp: ModuleType) -> Replicate:
        """`stacked` has each moment's pools in a column, as `Pools.stacked` lays them out."""
        by_pool = jax.tree.map(lambda part: part * self.real, stacked)
        sums = jax.tree.map(lambda part: part.sum(axis=0), by_pool._replace(reports=()))
        values, centres = self.statistic.finish(sums, xp)
        weights = None
        if self.moves_cells and len(self.real) > 1:
            weights = tap_weights(by_pool.weight / centres.weight, self.taps, xp)
        averages = None
        if self.moves_cells and by_pool.reports:
            pool_weight = xp.where(by_pool.weight > 0, by_pool.weight, 1)
            means = [total / pool_weight for total in by_pool.reports]
            averages = tap_averages(means, self.taps, self.reversed_cells, xp)
        return Replicate(values, sums.people, centres, weights, averages)


class Resampler(eqx.Module):
    """A whole panel in tiles, from which a kernel takes the moments under any counts."""

    tiles: Tile  # stacked along a first axis; each stratum has at least one, in their order
    pools: Int[AnyArray, "depth moments"]  # places in the flat array of stratum x date x date
    pooling: Pooling
    n_strata: int = eqx.field(static=True)
    n_units: int = eqx.field(static=True)
    n_coefficients: int = eqx.field(static=True)
    clustered: bool = eqx.field(static=True)
    # If y is the same in many replicates, all their sums are one product with each person's
    # outer products.
    shares_products: bool = eqx.field(static=True)
    first_waves: Int[AnyArray, " strata"]
    windows: Windows = eqx.field(static=True)

    def shift(self, counts: Counts) -> Shift:
        """Run the first stage again, on the residuals."""
        if not self.n_coefficients:
            return None
        return solve(*self.normal_equations(counts))

    def replicate(self, counts: Counts, shift: Shift) -> Replicate:
        def sums_of(number: Array) -> Sums:
            block = self.residuals(self._tile(number), shift)
            first_wave = jnp.asarray(self.first_waves)[block.stratum]
            # Unshifted people come straight from the stack, which saves a copy of the tile.
            take_people = partial(self._people, number) if shift is None else None
            return self.windows.sums(
                self.pooling.statistic,
                block,
                _counts_of_people(counts, block),
                first_wave,
                self._cross,
                take_people,
            )

        tables = self._by_stratum(sums_of)
        return self.pooling.replicate(tables.at(self._read), jnp)

    def own_variances(
        self, counts: Counts, shift: Shift, centres: Centres
    ) -> Float[Array, " moments"]:
        statistic = self.pooling.statistic

        def sums_of(number: Array) -> dict[tuple[int, int], Array]:
            block = self.residuals(self._tile(number), shift)
            return statistic.power_sums(block, _counts_of_people(counts, block), self._cross)

        tables = self._by_stratum(sums_of)

        def by_moment(i: int, j: int) -> Float[Array, " moments"]:
            by_pool = self._read(tables[max(i, j), min(i, j)], transposed=i < j)
            return (by_pool * self.pooling.real).sum(axis=0)

        return statistic.own_variances(by_moment, centres, jnp)

    def residuals(self, tile: Tile, shift: Shift) -> PeopleBlock:
        """Return a tile's people, with y net of the shifted coefficients."""
        if shift is None:
            return tile.block
        coefficients = shift[tile.columns]
        width = tile.entries.shape[-1]
        if width > _FEW_CONTROLS:
            change = (tile.entries * coefficients).sum(axis=-1)
        else:  # written out, because XLA is slow to sum over a short axis
            change = sum(tile.entries[..., j] * coefficients[..., j] for j in range(width))
        return tile.block._replace(y=tile.block.y - change)

    def normal_equations(self, counts: Counts) -> NormalEquations:
        """Return `X'WX` and `X'Wy`, where `W` has each observation's weight times its count."""
        size = self.n_coefficients
        columns = self.tiles.columns
        zeros = NormalEquations(jnp.zeros((size, size)), jnp.zeros(size))
        if columns.shape[1] > 1:
            return jax.lax.scan(partial(_add_by_observation, counts), zeros, self.tiles)[0]
        n_waves, width = columns.shape[2:]
        no_sums = jnp.zeros((n_waves, width + 1, width))
        by_wave = jax.lax.scan(partial(_add_by_wave, counts), no_sums, self.tiles)[0]
        return _scattered(zeros, columns[0, 0], by_wave[:, :-1], by_wave[:, -1])

    def _read(
        self, table: Float[Array, "strata dates dates"], transposed: bool
    ) -> Float[Array, "depth moments"]:
        places = self.pools
        if transposed:
            size = table.shape[-1]
            row = places // size % size
            column = places % size
            places = places + (column - row) * (size - 1)
        return take(table.ravel(), places)

    def _cross(
        self,
        weight: Float[Array, " people"],
        a: Float[Array, "people dates"],
        b: Float[Array, "people dates"],
    ) -> Float[Array, "dates dates"]:
        if not self.shares_products:
            return cross_products(weight, a, b)
        products = (a[:, :, None] * b[:, None, :]).reshape(len(a), -1)
        return (weight @ products).reshape(a.shape[1], -1)

    def _tile(self, number: Array) -> Tile:
        return jax.tree.map(lambda leaf: jnp.asarray(leaf)[number], self.tiles)

    def _people(self, number: Array, people: Int[Array, " some"]) -> PeopleBlock:
        """Take some of one tile's people."""
        stack = self.tiles.block._replace(stratum=None)
        everyone = jax.tree.map(lambda leaf: jnp.reshape(leaf, (-1, *leaf.shape[2:])), stack)
        return everyone.take(number * stack.y.shape[1] + people)

    def _by_stratum(self, function: Callable[[AnyArray], _Tables]) -> _Tables:
        """Add up a function of a tile's number within each stratum."""
        numbers = jnp.arange(len(self.tiles.block.y))
        if len(numbers) == 1:
            return function(0)
        if len(numbers) == self.n_strata:
            return jax.lax.map(function, numbers)
        traced_once = jax.jit(function)

        def add(totals: _Tables, tile: tuple[Array, Array]) -> tuple[_Tables, None]:
            number, stratum = tile
            own = traced_once(number)
            return jax.tree.map(lambda total, part: total.at[stratum].add(part), totals, own), None

        shapes = jax.eval_shape(traced_once, numbers[0])
        zeros = jax.tree.map(lambda leaf: jnp.zeros((self.n_strata, *leaf.shape)), shapes)
        return jax.lax.scan(add, zeros, (numbers, self.tiles.block.stratum))[0]


def _counts_of_people(counts: Counts, block: PeopleBlock) -> Float[Array, " people"]:
    return counts.at[block.unit].get(mode="fill", fill_value=0)


def _observation_weights(counts: Counts, block: PeopleBlock) -> Float[Array, "#people #waves"]:
    return counts[block.unit][:, None] * block.cell_weights


def _scattered(
    totals: NormalEquations,
    columns: Int[Array, "*rows width"],
    products: Float[Array, "*rows width width"],
    with_y: Float[Array, "*rows width"],
) -> NormalEquations:
    gram = totals.gram.at[columns[..., :, None], columns[..., None, :]].add(products)
    return NormalEquations(gram, totals.right_side.at[columns].add(with_y))


def _add_by_observation(
    counts: Counts, totals: NormalEquations, tile: Tile
) -> tuple[NormalEquations, None]:
    """Add a tile in which each observation has columns of its own."""
    weighted = tile.entries * _observation_weights(counts, tile.block)[..., None]
    products = weighted[..., :, None] * tile.entries[..., None, :]
    return _scattered(totals, tile.columns, products, weighted * tile.block.y[..., None]), None


def _add_by_wave(
    counts: Counts, totals: Float[Array, "waves width+1 width"], tile: Tile
) -> tuple[Array, None]:
    """Add `[X y]' W X` for each wave of a tile whose people share their columns."""
    x = tile.entries
    weight = _observation_weights(counts, tile.block)
    x_and_y = jnp.concatenate([x, tile.block.y[..., None]], axis=-1)
    if x.shape[-1] > _FEW_CONTROLS or tile.block.has_period_weights:
        return totals + jnp.einsum("nwa,nwb->wab", x_and_y * weight[..., None], x), None
    # There are few enough to form each person's products once for many replicates.
    products = x_and_y[..., :, None] * x[..., None, :]
    return totals + jnp.tensordot(weight[:, 0], products, 1), None


@one_by_one
def solve(gram: Float[Array, "controls controls"], right: Float[Array, "controls ..."]) -> Array:
    return solve_gram(gram, right, jnp, jax.scipy.linalg)
