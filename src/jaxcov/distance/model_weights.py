"""Weights from the moments' covariance, were earnings normal and a first fit true.

The sample's own fourth moments are correlated with the moments, and so bias a fit that is weighted
by them. Errors still come from the sandwich, so nothing rests on normality but efficiency.
"""

from __future__ import annotations

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxcov.distance.exact import ExactPrediction
from jaxcov.distance.prediction import Target
from jaxcov.distance.solver import Solver
from jaxcov.distance.strata_covariances import StrataCovariances, strata_covariances
from jaxcov.errors import JaxcovError, option
from jaxcov.inference.whitening import inverse_root
from jaxcov.models.cells import AnyArray
from jaxcov.models.kernel import Kernel
from jaxcov.moments.covariance_set import CovarianceSet
from jaxcov.runtime import compiling
from jaxcov.runtime.blocks import map_first
from jaxcov.runtime.memory import require_memory


class NormalTheory(eqx.Module):
    """`Cov(m_ab, m_cd) = (C_ac C_bd + C_ad C_bc) n_both / (n_ab n_cd)`, summed over strata."""

    covariances: StrataCovariances
    # Each stratum's pools: their moments, or one past the last, and their two dates.
    moment: Int[AnyArray, "strata pools"]
    first: Int[AnyArray, "strata pools"]
    second: Int[AnyArray, "strata pools"]
    # `n_both / (n_ab n_cd)` for each two pools or, for diagonal weights, for each with itself.
    overlap: Float[AnyArray, "strata *pools pools"]
    counted: Float[AnyArray, " moments"]  # the sample's own root of weights by counts

    def root(self, kernel: Kernel, x: Array, counted: Array) -> Array:
        """`counted` is that root in this replicate, with 0 for a moment that has emptied."""
        table, size = self.covariances.at(kernel, x), len(counted)
        stratum, a, b = jnp.arange(len(table))[:, None], self.first, self.second
        usable, scale = counted > 0, counted / self.counted
        if self.overlap.ndim == 2:
            own = jnp.abs(table[stratum, a, a] * table[stratum, b, b]) + table[stratum, a, b] ** 2
            return (
                jnp.zeros(size).at[self.moment].add(own * self.overlap, mode="drop") ** -0.5 * scale
            )

        def between(these: Array, those: Array) -> Array:
            return table[stratum[..., None], these[..., None], those[:, None]]

        both = (between(a, a) * between(b, b) + between(a, b) * between(b, a)) * self.overlap
        places = (self.moment[..., None], self.moment[:, None])
        omega = jnp.zeros((size, size)).at[places].add(both, mode="drop")
        return inverse_root(jnp.where(usable & usable[:, None], omega, jnp.eye(size)), jnp) * scale


class FirstStep(NamedTuple):
    """The fit by counts that gives a replicate its weights."""

    theory: NormalTheory
    solver: Solver
    start: AnyArray

    def reweigh(self, targets: Target, count: AnyArray) -> Target:
        prediction = self.solver.distance
        assert isinstance(prediction, ExactPrediction)
        kernel = prediction.kernel
        x = self.solver.run(targets, self.start, count).x
        return targets._replace(root=roots(self.theory, kernel, x, targets.root, count))


@compiling.kernel
def roots(
    theory: NormalTheory, kernel: Kernel, x: AnyArray, counted: AnyArray, count: AnyArray
) -> Array:
    return map_first(lambda own: theory.root(kernel, *own), (x, counted), count, 1)


def normal_theory(moments: CovarianceSet, counted: np.ndarray, *, diagonal: bool) -> NormalTheory:
    pools, n = moments.pools, moments.counts("Weighting by the model")
    covariances, (stratum, first, second) = strata_covariances(moments, pools)
    order, sizes = np.argsort(stratum, kind="stable"), np.bincount(stratum)
    real = np.arange(sizes.max()) < sizes[:, None]
    own = np.zeros(real.shape, int)
    own[real] = order
    moment = pools.moment[own]
    overlap = pools.share[own] * real / n[moment]
    if not diagonal:
        overlap = _people_in_both(moments, real.shape) / n[moment][..., None] / n[moment][:, None]
    moment = np.where(real, moment, len(moments))
    return NormalTheory(covariances, moment, first[own], second[own], overlap, counted)


def _people_in_both(moments: CovarianceSet, shape: tuple[int, ...]) -> np.ndarray:
    instead = f"Use {option('weights', 'model-diagonal')}"
    if moments.sample is None:
        raise JaxcovError(
            "Optimal weights from the model need to know how many people each two moments share, "
            f"which a moments file does not say. {instead}, or start from the panel."
        )
    size = 64.0 * (shape[0] * shape[1] ** 2 + len(moments) ** 2)
    require_memory(size, f"Optimal weights for {len(moments):,} moments", instead)
    tables = [table for table in moments.influence.pool_overlaps() if len(table)]
    return np.stack([np.pad(table, (0, shape[1] - len(table))) for table in tables])
