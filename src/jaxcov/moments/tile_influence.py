"""The sampling variance of a replicate's covariances, as pure JAX functions."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxcov.moments.covariances import Centres, PeopleBlock
from jaxcov.moments.first_stage import FirstStageCorrection
from jaxcov.moments.resampling import Counts, Replicate, Resampler, Shift, Tile, solve
from jaxcov.moments.variance import Further, OwnTerms, UnitWork, squares

Matrix = Float[Array, "moments k"]
# From a total so far, a tile, the moment of each pair of dates, and `psi`, to the new total.
AddTile = Callable[[Array, PeopleBlock, Int[Array, " pairs"], Float[Array, "pairs people"]], Array]


def omega_times(covariance_of: Callable[[Matrix], Float[Array, "k k"]], matrix: Matrix) -> Matrix:
    """Return `Omega @ matrix`, as the gradient of half the trace of `matrix' Omega matrix`."""
    return jax.grad(lambda own: jnp.trace(covariance_of(own)) / 2)(matrix)


@dataclass(frozen=True, eq=False)
class TileInfluence:
    """A `SamplingVariance` that lives while a kernel is traced.

    `psi` is each unit's influence on each moment, as in `PanelVariance`. A row is that of one copy
    of a unit, so sums over units are weighted by the counts.
    """

    resampler: Resampler
    counts: Counts
    known: Replicate | None = None  # the replicate, if it has been worked out

    @cached_property
    def shift(self) -> Shift:
        return self.resampler.shift(self.counts)

    @cached_property
    def replicate(self) -> Replicate:
        if self.known is not None:
            return self.known
        return self.resampler.replicate(self.counts, self.shift)

    def own_variances(self) -> Float[Array, " moments"]:
        return self.resampler.own_variances(self.counts, self.shift, self.replicate.centres)

    def variances(self) -> Float[Array, " moments"]:
        if self.resampler.clustered or self.resampler.n_coefficients:
            return self.counts @ self.scores(None) ** 2
        return self.own_variances()

    def omega(self) -> Float[Array, "moments moments"]:
        return self.covariance_of(None)

    def covariance_of(self, matrix: Matrix | None) -> Float[Array, "k k"]:
        scores = self.scores(matrix)
        return (scores.T * self.counts) @ scores

    def times(self, matrix: Matrix) -> Matrix:
        return omega_times(self.covariance_of, matrix)

    def squares_of(self, matrix: Matrix) -> tuple[Float[Array, "k k"], OwnTerms]:
        return squares(self.scores(matrix) * jnp.sqrt(self.counts)[:, None])

    def over_units(self, matrix: Matrix, work: UnitWork, further: Further | None) -> Any:
        """Do as `PanelVariance.over_units` does. Units count once each."""
        scores = self.scores(matrix)
        if further is not None and self.resampler.clustered:
            scores += further(self.scores(None).T, jnp.arange(len(matrix)))
        elif further is not None:

            def add(total: Array, block: PeopleBlock, moments: Array, psi: Array) -> Array:
                return total.at[block.unit].add(further(psi, jnp.minimum(moments, len(matrix) - 1)))

            scores = self._over_tiles(add, scores)
        return work(scores, jnp.arange(len(scores)))

    def scores(self, matrix: Matrix | None) -> Float[Array, "units k"]:
        """Return `psi @ matrix`, or with None, `psi` itself."""

        def add(total: Array, block: PeopleBlock, moments: Array, psi: Array) -> Array:
            if matrix is None:
                return total.at[block.unit[:, None], moments].add(psi.T, mode="drop")
            return total.at[block.unit].add(psi.T @ matrix.at[moments].get(mode="clip"))

        width = len(self.replicate.values) if matrix is None else matrix.shape[1]
        scores = self._over_tiles(add, jnp.zeros((self.resampler.n_units, width)))
        if self.shift is None:
            return scores
        correction = self._correction()
        if matrix is not None:
            correction = correction.combined(matrix)
        return scores + correction.influence(self._regression_scores())

    def _correction(self) -> FirstStageCorrection:
        def products(shift: Array) -> Float[Array, " moments"]:
            return self.resampler.replicate(self.counts, shift).centres.product

        jacobian = jax.jacfwd(products)(self.shift)
        gram = self.resampler.normal_equations(self.counts).gram
        return FirstStageCorrection(jacobian, gram, solve)

    def _regression_scores(self) -> Float[Array, "units controls"]:
        """Return each unit's part of `X'We`."""
        resampler = self.resampler
        shift = self.shift

        def add(total: Array, tile: Tile) -> tuple[Array, None]:
            block = resampler.residuals(tile, shift)
            scores = tile.entries * (block.y * block.cell_weights)[..., None]
            return total.at[block.unit[:, None, None], tile.columns].add(scores), None

        zeros = jnp.zeros((resampler.n_units, resampler.n_coefficients))
        return jax.lax.scan(add, zeros, resampler.tiles)[0]

    def _over_tiles(self, add: AddTile, zero: Array) -> Array:
        """Fold `add` over the tiles. A pair of dates that is in no moment has no influence."""
        resampler = self.resampler
        n_moments = resampler.pools.shape[1]
        # These are read outside the loop, since what they keep must not be traced within it.
        shift = self.shift
        centres = self.replicate.centres
        first, second, moment_of = self._pairs()

        def step(total: Array, tile: Tile) -> tuple[Array, None]:
            block = resampler.residuals(tile, shift)
            moments = moment_of[block.stratum]
            own = Centres(*(part.at[moments].get(mode="clip") for part in centres))
            own = own._replace(weight=jnp.where(moments < n_moments, own.weight, jnp.inf))
            psi = resampler.pooling.statistic.influence(block)(first, second, own)
            return add(total, block, moments, psi), None

        return jax.lax.scan(step, zero, resampler.tiles)[0]

    def _pairs(
        self,
    ) -> tuple[Int[np.ndarray, " pairs"], Int[np.ndarray, " pairs"], Int[Array, "strata pairs"]]:
        """List the pairs of dates, and by stratum their moments: one past the last for none."""
        resampler = self.resampler
        n_moments = resampler.pools.shape[1]
        n_dates = resampler.tiles.block.y.shape[-1] - resampler.pooling.statistic.lost
        first, second = np.triu_indices(n_dates)
        table = jnp.full(resampler.n_strata * n_dates**2, n_moments)
        table = table.at[resampler.pools].set(jnp.arange(n_moments))
        return first, second, table.reshape(-1, n_dates, n_dates)[:, first, second]
