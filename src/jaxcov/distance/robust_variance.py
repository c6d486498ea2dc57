"""The sampling variance behind default errors and tests: a jackknife over people or clusters.

It allows for small cells, for few clusters, and for weights that were estimated from the same
people. Its degrees of freedom fall where a few units carry most of it.
"""

from __future__ import annotations

from functools import partial
from types import ModuleType
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxcov.distance.estimate import Problem
from jaxcov.distance.reweighting import Reweighting
from jaxcov.distance.small_cells import FEW_PEOPLE, SmallCells
from jaxcov.inference.small_samples import cluster_shares, jackknife_factors
from jaxcov.inference.trials import LARGE_SAMPLE
from jaxcov.models.cells import AnyArray
from jaxcov.moments.variance import GivenOmega, OmegaFactor
from jaxcov.runtime.blocks import linear_algebra

ENDLESS = 1e9  # degrees of freedom, where the variance is as good as known


class Spread(NamedTuple):
    """Of some linear combinations of the moments, at each of a stack of points."""

    cov: Float[AnyArray, "points q q"]
    df: Float[AnyArray, "points q"]
    bias: Float[AnyArray, "points q"]  # that estimated weights give them


class UnitSums(NamedTuple):
    scores: Float[AnyArray, "points q"]
    products: Float[AnyArray, "points q q"]
    # For the degrees of freedom, of scores that include the small cells.
    squares: Float[AnyArray, "points q"]
    fourth_powers: Float[AnyArray, "points q"]


class RobustVariance(NamedTuple):
    gain: Float[AnyArray, " moments"]  # from an influence to the change from leaving a person out
    people: Float[AnyArray, " moments"]  # or clusters, if they are fewer
    most_df: AnyArray
    n_units: AnyArray  # None if there is only an Omega
    is_large_sample: bool
    unit_gain: Float[AnyArray, " units"] = None  # for the clusters' leverage
    small: SmallCells | None = None
    estimated_weights: str | None = None
    simulation_noise: Float[AnyArray, "draws moments"] = None  # a root of its covariance

    @classmethod
    def of(cls, problem: Problem) -> RobustVariance:
        moments, variance = problem.moments, problem.moments.known_variance()
        n = np.full(len(moments), ENDLESS) if moments.n is None else moments.n
        gain = np.ones(len(n)) if moments.n is None else jackknife_factors(moments)
        units = len(variance.steps) if isinstance(variance, OmegaFactor) else moments.n_units
        most_df, unit_gain = (units or n.max()) - 1.0, None
        if (shares := cluster_shares(moments)) is not None:
            most_df, unit_gain = 1 / (shares @ shares) - 1, (1 - shares) ** -0.5
        n_units = None if isinstance(variance, GivenOmega) else np.array(units, float)
        people = np.maximum(np.minimum(n, units or ENDLESS), 2.0)
        found = cls(
            gain,
            people,
            np.array(max(most_df, 1.0)),
            n_units,
            bool(most_df >= LARGE_SAMPLE),
            unit_gain,
        )
        if problem.noise is not None:
            found = found._replace(simulation_noise=problem.noise.root)
        if problem.weights in ("diagonal", "optimal") and n_units is not None:
            return found._replace(estimated_weights=problem.weights)
        # Small cells take their variance from the model's covariances, in closed form.
        is_small = n < FEW_PEOPLE
        if is_small.any() and problem.noise is None:
            small = SmallCells.of(problem.covariances, problem.bound.kernel, is_small)
            return found._replace(small=small)
        return found

    @classmethod
    def known(cls, gain: np.ndarray, n_people: int) -> RobustVariance:
        """For an Omega that is the process's own, and not an estimate."""
        return cls(gain, None, np.array(ENDLESS), None, n_people > LARGE_SAMPLE)

    def spread(
        self,
        variance: Any,
        x: Float[AnyArray, "points k"],
        rows: Float[AnyArray, "points q moments"],
        reweighting: Reweighting | None,
        xp: ModuleType,
    ) -> Spread:
        """Of `rows @ moments`. `variance` is the sample's `SamplingVariance`."""
        scaled = rows * self.gain
        large = scaled if self.small is None else scaled * ~self.small.is_small
        if self.n_units is None:
            each = (lambda f, stack: np.stack([*map(f, stack)])) if xp is np else jax.lax.map
            cov = each(variance.covariance_of, large.mT)
            df, bias = xp.full(rows.shape[:2], self.most_df), xp.zeros(rows.shape[:2])
        else:
            cov, df, bias = self._by_units(variance, scaled, large, reweighting, xp)
        if self.small is not None:
            cov += _nearest_semidefinite(xp.asarray(self.small.covariance(x, rows)), xp)
        if self.simulation_noise is not None:
            moved = rows @ self.simulation_noise.T
            cov += moved @ moved.mT
        return Spread(cov, df, bias)

    def _by_units(
        self,
        variance: Any,
        scaled: AnyArray,
        large: AnyArray,
        reweighting: Reweighting | None,
        xp: ModuleType,
    ) -> Spread:
        both = large if self.small is None else xp.concatenate([large, scaled])
        matrix, further = both.reshape(-1, both.shape[-1]).T, None
        if reweighting is not None:
            matrix, further = reweighting.columns(matrix, xp), reweighting.further
        work = partial(unit_sums, self.unit_gain, reweighting, scaled.shape[:2])
        sums = variance.over_units(matrix, work, further)
        df = degrees_of_freedom(sums, self.n_units, self.most_df, xp)
        if reweighting is None:
            return Spread(sums.products, df, xp.zeros_like(df))
        mean = sums.scores / self.n_units
        cov = sums.products - sums.scores[:, :, None] * mean[:, None]
        return Spread(cov, df, mean - sums.scores)


def degrees_of_freedom(
    sums: UnitSums, n_units: AnyArray, most: AnyArray, xp: ModuleType
) -> Float[AnyArray, "points q"]:
    """Satterthwaite's, from the spread of the units' squared scores."""
    noise = sums.fourth_powers - sums.squares**2 / n_units
    df = 2 * sums.squares**2 / xp.where(noise > 0, noise, 1)
    return xp.where(noise > 0, xp.clip(df, 1, most), most)


def unit_sums(
    unit_gain: AnyArray,
    reweighting: Reweighting | None,
    shape: tuple[int, ...],
    scores: Float[AnyArray, "units columns"],
    numbers: Int[AnyArray, " units"],
) -> UnitSums:
    if reweighting is not None:
        scores = reweighting.changes(scores)
    scores = scores.reshape(len(scores), -1, *shape)
    total = scores[:, 0].sum(axis=0)
    if unit_gain is not None:
        scores = scores * unit_gain[numbers].reshape(-1, 1, 1, 1)
    by_point = scores[:, 0].swapaxes(0, 1)
    squares = scores[:, -1] * scores[:, -1]
    return UnitSums(total, by_point.mT @ by_point, squares.sum(axis=0), (squares**2).sum(axis=0))


def _nearest_semidefinite(matrices: AnyArray, xp: ModuleType) -> AnyArray:
    """The small cells' covariance with the others may be negative, and outweigh their own."""
    variances = xp.diagonal(matrices, axis1=-2, axis2=-1)
    scale = xp.sqrt(xp.where(variances > 0, variances, 0))
    safe = xp.where(scale > 0, scale, xp.inf)
    correlations = xp.nan_to_num(matrices / safe[..., None] / safe[..., None, :])
    sizes, axes = linear_algebra("eigh", xp)(correlations)
    factor = axes * xp.sqrt(xp.maximum(sizes, 0))[..., None, :]
    lengths = xp.linalg.norm(factor, axis=-1)
    factor *= (scale / xp.where(lengths > 0, lengths, 1))[..., None]
    return factor @ factor.mT
