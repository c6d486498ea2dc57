"""Weights from the moments' covariance, were earnings normal and a first fit true.

The sample's own fourth moments are correlated with the moments, and so bias a fit that is weighted
by them. Standard errors still come from the sandwich, so nothing rests on normality but efficiency.
"""

from __future__ import annotations

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxcov.distance.exact import ExactPrediction
from jaxcov.distance.prediction import Target, WeightRoot
from jaxcov.distance.solver import Solver
from jaxcov.distance.strata_covariances import StrataCovariances, strata_covariances
from jaxcov.errors import JaxcovError, option
from jaxcov.inference.whitening import inverse_root
from jaxcov.models.kernel import Kernel
from jaxcov.moments.covariance_set import CovarianceSet
from jaxcov.runtime import compiling
from jaxcov.runtime.arrays import AnyArray
from jaxcov.runtime.blocks import map_first
from jaxcov.runtime.memory import require_memory

# Optimal weights take room for about eight copies of their tables, in double precision.
_BYTES_PER_ENTRY = 64.0


class NormalTheory(eqx.Module):
    """The covariance `Omega` of the sample's moments, if earnings are normal.

    With `C` a stratum's covariance matrix and `m_ab` the moment of dates `a` and `b`, it is

        Cov(m_ab, m_cd) = (C_ac C_bd + C_ad C_bc) n_both / (n_ab n_cd),

    summed over strata. Here `n_both` counts the stratum's people who are in both moments.
    """

    covariances: StrataCovariances
    # Each stratum's pools: their moments, or one past the last, and their two dates.
    moment: Int[AnyArray, "strata pools"]
    first: Int[AnyArray, "strata pools"]
    second: Int[AnyArray, "strata pools"]
    # `n_both / (n_ab n_cd)` for each two pools or, for diagonal weights, for each with itself.
    overlap: Float[AnyArray, "strata *pools pools"]
    counted: Float[AnyArray, " moments"]  # the sample's own root of weights by counts

    def root(
        self, kernel: Kernel, x: Float[Array, " k"], counted: Float[Array, " moments"]
    ) -> WeightRoot:
        """Compute the root of one replicate's weights, `Omega^-1/2`, at its first fit `x`.

        `counted` is the root of its weights by counts, with 0 for a moment that has emptied.
        """
        table = self.covariances.at(kernel, x)
        size = len(counted)
        scale = counted / self.counted  # for the replicate's own counts
        if self.overlap.ndim == 2:
            return self._variances(table, size) ** -0.5 * scale
        usable = counted > 0
        omega = self._omega(table, size)
        omega = jnp.where(usable & usable[:, None], omega, jnp.eye(size))
        return inverse_root(omega, jnp) * scale

    def _variances(
        self, table: Float[Array, "strata dates dates"], size: int
    ) -> Float[Array, " moments"]:
        """Compute the diagonal of `Omega`. A first fit may have made a variance negative."""
        stratum = jnp.arange(len(table))[:, None]
        a = self.first
        b = self.second
        of_product = (
            jnp.abs(table[stratum, a, a] * table[stratum, b, b]) + table[stratum, a, b] ** 2
        )
        return jnp.zeros(size).at[self.moment].add(of_product * self.overlap, mode="drop")

    def _omega(
        self, table: Float[Array, "strata dates dates"], size: int
    ) -> Float[Array, "moments moments"]:
        stratum = jnp.arange(len(table))[:, None]
        a = self.first
        b = self.second

        def between(
            these: Int[Array, "strata pools"], those: Int[Array, "strata pools"]
        ) -> Float[Array, "strata pools pools"]:
            return table[stratum[..., None], these[..., None], those[:, None]]

        of_products = between(a, a) * between(b, b) + between(a, b) * between(b, a)
        of_pools = of_products * self.overlap
        places = (self.moment[..., None], self.moment[:, None])
        return jnp.zeros((size, size)).at[places].add(of_pools, mode="drop")


class FirstStep(NamedTuple):
    """The fit by counts that gives a replicate its weights."""

    theory: NormalTheory
    solver: Solver
    start: Float[AnyArray, " k"]

    def reweigh(self, targets: Target, count: Int[AnyArray, ""]) -> Target:
        """Fit the first `count` of a stack of targets, and give them the weights of those fits."""
        prediction = self.solver.prediction
        assert isinstance(prediction, ExactPrediction)
        x = self.solver.run(targets, self.start, count).x
        return targets._replace(root=roots(self.theory, prediction.kernel, x, targets.root, count))


@compiling.kernel
def roots(
    theory: NormalTheory,
    kernel: Kernel,
    x: Float[AnyArray, "replicates k"],
    counted: Float[AnyArray, "replicates moments"],
    count: Int[AnyArray, ""],
) -> Float[Array, "replicates *moments moments"]:
    """Compute `NormalTheory.root` for the first `count` replicates, one at a time."""
    return map_first(lambda replicate: theory.root(kernel, *replicate), (x, counted), count, 1)


def normal_theory(
    moments: CovarianceSet, counted: Float[np.ndarray, " moments"], *, diagonal: bool
) -> NormalTheory:
    """Lay the moments' pools out by stratum. `counted` is the root of their weights by counts."""
    pools = moments.composition.typical
    n = moments.counts("Weighting by the model")
    covariances, places = strata_covariances(moments, pools)

    # Each stratum has a row that lists its pools, padded to the length of the longest.
    n_pools = np.bincount(places.stratum)
    is_real = np.arange(n_pools.max()) < n_pools[:, None]
    pool = np.zeros(is_real.shape, int)
    pool[is_real] = np.argsort(places.stratum, kind="stable")

    moment = pools.moment[pool]
    people = n[moment]
    if diagonal:
        overlap = pools.share[pool] * is_real / people
    else:
        overlap = _people_in_both(moments, *is_real.shape) / people[..., None] / people[:, None]
    return NormalTheory(
        covariances=covariances,
        moment=np.where(is_real, moment, len(moments)),
        first=places.first[pool],
        second=places.second[pool],
        overlap=overlap,
        counted=counted,
    )


def _people_in_both(
    moments: CovarianceSet, n_strata: int, most_pools: int
) -> Float[np.ndarray, "strata pools pools"]:
    """Count the people whom each two pools of a stratum share."""
    instead = f"Use {option('weights', 'model-diagonal')}"
    if moments.sample is None:
        raise JaxcovError(
            "Optimal weights from the model need to know how many people each two moments share, "
            f"which a moments file does not say. {instead}, or start from the panel."
        )
    size = _BYTES_PER_ENTRY * (n_strata * most_pools**2 + len(moments) ** 2)
    require_memory(size, f"Optimal weights for {len(moments):,} moments", instead)
    tables = [table for table in moments.influence.pool_overlaps() if len(table)]
    return np.stack([np.pad(table, (0, most_pools - len(table))) for table in tables])
