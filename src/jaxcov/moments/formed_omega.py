"""A replicate's sampling variance, formed once in a kernel for all its fits and tests."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int, PyTree

from jaxcov.moments.covariances import Centres, PeopleBlock
from jaxcov.moments.tile_influence import TileInfluence
from jaxcov.moments.variance import Further, Matrix, OwnTerms, Square, UnitWork, squares

_ROWS_AT_ONCE = 8
_COLUMNS_AT_ONCE = 16  # in XLA's products on a CPU, where any fewer take as long
# A CPU takes replicates with fewer influences several at a time, and they stay in its cache.
MANY_INFLUENCES = 2**17


class FormedOmega(NamedTuple):
    """A `SamplingVariance` that holds Omega, and each unit's influence `psi` on each moment."""

    matrix: Float[Array, "moments moments"]
    psi: Float[Array, "moments units"]  # with no units, if Omega is the process's own

    @classmethod
    def of(cls, influence: TileInfluence) -> FormedOmega:
        """Form both for a panel in which units count once each."""
        if influence.resampler.clustered or influence.shift is not None:
            psi = influence.scores(None).T
        else:
            psi = _influence_of_people(influence)
        return cls(_gram(psi), psi)

    def omega(self) -> Float[Array, "moments moments"]:
        return self.matrix

    def covariance_of(self, matrix: Matrix) -> Square:
        return matrix.T @ (self.matrix @ matrix)

    def times(self, matrix: Matrix) -> Matrix:
        return (matrix.T @ self.matrix).T

    def scores(self, matrix: Matrix) -> Float[Array, "units k"]:
        # Left to itself, XLA folds the transposes into a product that runs at half the speed.
        rows = jax.lax.optimization_barrier(matrix.T)
        return jax.lax.optimization_barrier(rows @ self.psi).T

    def squared_lengths_off(
        self, scale: Float[Array, " moments"], basis: Matrix
    ) -> Float[Array, " units"]:
        """Return the squared length of what an orthonormal `basis` leaves of each `scale * psi`."""
        along = self.scores(basis * scale[:, None]).T
        return _squared_rows(scale**2, self.psi) - _squared_rows(jnp.ones(len(along)), along)

    def over_units(self, matrix: Matrix, work: UnitWork, further: Further | None) -> Any:
        """Do as `PanelVariance.over_units` does."""
        scores = self.scores(matrix)
        if further is not None:
            scores += further(self.psi, jnp.arange(len(matrix)))
        return work(scores, jnp.arange(len(scores)))

    def squares_of(self, matrix: Matrix) -> tuple[Square, OwnTerms]:
        _, own = squares(self.scores(matrix))
        return self.covariance_of(matrix), own


def by_moment(
    influence: Callable[[Any], Float[Array, " people"]], moments: PyTree
) -> Float[Array, "moments people"]:
    """Stack each moment's `influence`.

    On a CPU, XLA would first copy out both dates of every moment. A loop reads them in place.
    """
    in_turn = partial(jax.lax.map, influence)
    return jax.lax.platform_dependent(moments, cpu=in_turn, default=jax.vmap(influence))


def _gram(psi: Float[Array, "moments units"]) -> Float[Array, "moments moments"]:
    """Return `psi psi'`. It is symmetric, so one block off the diagonal gives the other."""
    half = _COLUMNS_AT_ONCE * math.ceil(len(psi) / 2 / _COLUMNS_AT_ONCE)
    left = psi @ psi[:half].T
    right = jnp.vstack([left[half:].T, psi[half:] @ psi[half:].T])
    return jnp.hstack([left, right])


def _squared_rows(
    weights: Float[Array, " rows"], rows: Float[Array, "rows units"]
) -> Float[Array, " units"]:
    """Return `weights @ rows^2`."""

    def add(row: Int[Array, ""], total: Array) -> Array:
        return total + weights[row] * rows[row] ** 2

    def row_by_row() -> Array:  # on a CPU, XLA would store all the squares first
        zeros = jnp.zeros(rows.shape[1])
        return jax.lax.fori_loop(0, len(rows), add, zeros, unroll=_ROWS_AT_ONCE)

    return jax.lax.platform_dependent(cpu=row_by_row, default=lambda: weights @ rows**2)


def _influence_of_people(influence: TileInfluence) -> Float[Array, "moments places"]:
    """Return `psi` where each person is a unit, in the order of the tiles. Padding has none."""
    resampler = influence.resampler
    statistic = resampler.pooling.statistic
    centres = influence.replicate.centres
    tiles = resampler.tiles.block._replace(reports=None)
    n_dates = tiles.y.shape[-1] - statistic.lost
    # A moment has at most one pair of dates in a stratum.
    pool_stratum, pool_pair = jnp.divmod(resampler.pools, n_dates**2)

    def of_block(block: PeopleBlock) -> Float[Array, "moments people"]:
        is_own = (pool_stratum == block.stratum) & resampler.pooling.real
        pair: Int[Array, " moments"] = (pool_pair * is_own).sum(axis=0)
        own = centres._replace(weight=jnp.where(is_own.any(axis=0), centres.weight, jnp.inf))
        # The block is turned first, or XLA reads each date's values with a stride.
        y, seen = jax.lax.optimization_barrier((block.y.T, block.seen.T))
        influence_at = statistic.influence(block._replace(y=y.T, seen=seen.T))

        def one_moment(row: tuple[Array, Array, Centres]) -> Float[Array, " people"]:
            return influence_at(*jax.tree.map(lambda leaf: leaf[None], row))[0]

        rows = (*jnp.divmod(pair, n_dates), own)
        if len(pair) * resampler.n_units < MANY_INFLUENCES:
            return influence_at(*rows)
        return by_moment(one_moment, rows)

    if resampler.n_strata == 1:
        people = jax.tree.map(
            lambda leaf: jax.lax.collapse(leaf, 0, 2), tiles._replace(stratum=None)
        )
        return of_block(people._replace(stratum=0))
    by_tile = jax.lax.map(of_block, tiles)
    return by_tile.swapaxes(0, 1).reshape(len(centres.weight), -1)
