"""The sampling variance of a replicate's moments, as pure JAX functions."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcov.moments.covariances import Centres, PeopleBlock
from jaxcov.moments.resampling import Replicate, Resampler, Tile, solve
from jaxcov.moments.variance import Further, OwnTerms, UnitWork, squares


def omega_times(covariance_of: Callable[[Array], Array], matrix: Array) -> Array:
    """`Omega @ matrix` is the gradient of half the trace of `matrix' Omega matrix`."""
    return jax.grad(lambda own: jnp.trace(covariance_of(own)) / 2)(matrix)


class Complement(NamedTuple):
    """What an orthonormal `basis` leaves of the moments, once they are multiplied by `scale`."""

    scale: Float[Array, " moments"]
    basis: Float[Array, "moments k"]


@dataclass(frozen=True, eq=False)
class FormedOmega:
    """A variance whose Omega has been formed, once for all the fits of a replicate."""

    matrix: Float[Array, "moments moments"]
    source: Any  # the variance, for what Omega does not tell
    own: Array | float  # `OwnTerms.whole` in one fit's `Complement`

    def omega(self) -> Array:
        return self.matrix

    def covariance_of(self, matrix: Array) -> Array:
        return matrix.T @ (self.matrix @ matrix)

    def times(self, matrix: Array) -> Array:
        return self.matrix @ matrix

    def scores(self, matrix: Array) -> Float[Array, "units k"]:
        return self.source.scores(matrix)

    def over_units(self, matrix: Array, work: UnitWork, further: Further | None) -> Any:
        return self.source.over_units(matrix, work, further)

    def squares_of(self, matrix: Array) -> tuple[Array, OwnTerms]:
        return self.source.squares_of(matrix)


@dataclass(frozen=True, eq=False)
class TileInfluence:
    """A `SamplingVariance` that lives while a kernel is traced.

    A row of `psi` is that of one copy of a unit, so sums over units are weighted by the counts.
    """

    resampler: Resampler
    counts: Float[Array, " units"]
    known: Replicate | None = None  # the replicate, if it has been worked out

    @cached_property
    def shift(self) -> Array | None:
        return self.resampler.shift(self.counts)

    @cached_property
    def replicate(self) -> Replicate:
        return self.known or self.resampler.replicate(self.counts, self.shift)

    def own_variances(self) -> Array:
        return self.resampler.own_variances(self.counts, self.shift, self.replicate.centres)

    def variances(self) -> Array:
        if self.resampler.clustered or self.resampler.n_coefficients:
            return self.counts @ self.scores(None) ** 2
        return self.own_variances()

    def omega(self) -> Array:
        return self.covariance_of(None)

    def covariance_of(self, matrix: Array | None) -> Array:
        scores = self.scores(matrix)
        return (scores.T * self.counts) @ scores

    def times(self, matrix: Array) -> Array:
        return omega_times(self.covariance_of, matrix)

    def squares_of(self, matrix: Array) -> tuple[Array, OwnTerms]:
        return squares(self.scores(matrix) * jnp.sqrt(self.counts)[:, None])

    def over_units(self, matrix: Array, work: UnitWork, further: Further | None) -> Any:
        """As `Influence.over_units`. Units count once each."""
        scores = self.scores(matrix)
        if further is not None and self.resampler.clustered:
            scores += further(self.scores(None).T, jnp.arange(len(matrix)))
        elif further is not None:

            def add(total: Array, block: PeopleBlock, moments: Array, psi: Array) -> Array:
                return total.at[block.unit].add(further(psi, jnp.minimum(moments, len(matrix) - 1)))

            scores = self._over_tiles(add, scores)
        return work(scores, jnp.arange(len(scores)))

    def formed(self, fits: list[Complement | None]) -> list[FormedOmega]:
        """One pass serves all, while a tile is in the processor's cache. Units count once each."""
        n_moments, real = len(self.replicate.values), [fit for fit in fits if fit]
        scales = jnp.array([fit.scale**2 for fit in real]).reshape(-1, n_moments)
        rows = jnp.vstack([scales[:0], *(fit.basis.T * fit.scale for fit in real)])
        members = np.eye(len(real)).repeat([fit.basis.shape[1] for fit in real], axis=1)

        def sums(psi: Array) -> tuple[Array, Array]:
            lengths = scales @ psi**2 - members @ (rows @ psi) ** 2
            return psi @ psi.T, (lengths**2).sum(axis=1)

        plain = not self.resampler.clustered and self.shift is None
        omega, own = self._over_people(sums) if plain else sums(self.scores(None).T)
        each = iter(own)
        return [FormedOmega(omega, self, next(each) if fit else 0.0) for fit in fits]

    def scores(self, matrix: Array | None) -> Float[Array, "units k"]:
        """`psi @ matrix`, or `psi` itself."""
        resampler = self.resampler

        def add(total: Array, block: PeopleBlock, moments: Array, psi: Array) -> Array:
            if matrix is None:
                return total.at[block.unit[:, None], moments].add(psi.T, mode="drop")
            return total.at[block.unit].add(psi.T @ matrix.at[moments].get(mode="clip"))

        width = len(self.replicate.values) if matrix is None else matrix.shape[1]
        total = self._over_tiles(add, jnp.zeros((resampler.n_units, width)))
        if self.shift is None:
            return total
        moved = jax.jacfwd(lambda shift: resampler.replicate(self.counts, shift).centres.product)
        slopes, gram = moved(self.shift).T, resampler.normal_equations(self.counts).gram
        response = solve(gram, slopes if matrix is None else slopes @ matrix)
        return total + self._first_stage_scores() @ response

    def _over_tiles(
        self, add: Callable[[Array, PeopleBlock, Array, Array], Array], zero: Array
    ) -> Array:
        """`add` gets a tile, the moment of each pair of dates, and `psi` as pairs x people."""
        resampler, statistic = self.resampler, self.resampler.pooling.statistic
        shift, centres, n_moments = self.shift, self.replicate.centres, resampler.pools.shape[1]
        i, j, moment_of = self._pairs()

        def step(total: Array, tile: Tile) -> tuple[Array, None]:
            block, moments = resampler.residuals(tile, shift), moment_of[tile.block.stratum]
            own = Centres(*(part.at[moments].get(mode="clip") for part in centres))
            own = own._replace(weight=jnp.where(moments < n_moments, own.weight, jnp.inf))
            return add(total, block, moments, statistic.influence(block)(i, j, own)), None

        return jax.lax.scan(step, zero, resampler.tiles)[0]

    def _over_people(self, sums: Callable[[Array], Any]) -> Any:
        """Adds up a function of `psi`, as moments x people, over the tiles."""
        resampler, centres = self.resampler, self.replicate.centres
        (i, j, moment_of), tiles = self._pairs(), resampler.tiles.block
        # A moment has at most one pair of dates in a stratum, so nothing need be scattered.
        pair_of = jnp.full((resampler.n_strata, len(centres.weight)), -1)
        strata = np.arange(resampler.n_strata)[:, None]
        pair_of = pair_of.at[strata, moment_of].set(np.arange(len(i)), mode="drop")

        def step(total: Any, block: PeopleBlock) -> tuple[Any, None]:
            pair, block = pair_of[block.stratum], block._replace(y=block.y.T, seen=block.seen.T)
            own = centres._replace(weight=jnp.where(pair < 0, jnp.inf, centres.weight))
            dates = jnp.asarray(np.stack([i, j]))[:, pair]
            psi = resampler.pooling.statistic.influence(block)(dates[0], dates[1], own)
            return jax.tree.map(jnp.add, total, sums(psi)), None

        zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(sums, centres.weight[:, None]))
        # Turned outside the loop, or XLA reads each date's values with a stride.
        turned = tiles._replace(y=tiles.y.mT, seen=tiles.seen.mT, reports=None)
        return jax.lax.scan(step, zeros, turned)[0]

    def _pairs(self) -> tuple[np.ndarray, np.ndarray, Array]:
        """The pairs of dates, and by stratum, their moments: one past the last if there is none."""
        resampler, n_moments = self.resampler, self.resampler.pools.shape[1]
        n_dates = resampler.tiles.block.y.shape[-1] - resampler.pooling.statistic.lost
        i, j = np.triu_indices(n_dates)
        table = jnp.full(resampler.n_strata * n_dates**2, n_moments)
        table = table.at[resampler.pools].set(jnp.arange(n_moments))
        return i, j, table.reshape(-1, n_dates, n_dates)[:, i, j]

    def _first_stage_scores(self) -> Array:
        resampler, shift = self.resampler, self.shift

        def add(total: Array, tile: Tile) -> tuple[Array, None]:
            block = resampler.residuals(tile, shift)
            scores = tile.entries * (block.y * block.cell_weights)[..., None]
            return total.at[block.unit[:, None, None], tile.columns].add(scores), None

        zeros = jnp.zeros((resampler.n_units, resampler.n_coefficients))
        return jax.lax.scan(add, zeros, resampler.tiles)[0]
