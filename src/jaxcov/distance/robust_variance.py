"""The sampling variance behind default standard errors and tests: a jackknife over units.

The units are people or clusters. It allows for small cells, for few clusters, and for weights that
were estimated from the same people. Its degrees of freedom fall where a few units carry most of it.
"""

from __future__ import annotations

from types import ModuleType
from typing import NamedTuple, Protocol, cast

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxcov.distance.estimate import Problem
from jaxcov.distance.padded_cells import PaddedCells
from jaxcov.distance.reweighting import Reweighting
from jaxcov.distance.small_cells import FEW_PEOPLE, SmallCells
from jaxcov.inference.small_samples import cluster_shares, jackknife_factors
from jaxcov.inference.trials import LARGE_SAMPLE
from jaxcov.moments.covariance_set import CovarianceSet
from jaxcov.moments.formed_omega import FormedOmega
from jaxcov.moments.moment_set import MomentSet
from jaxcov.moments.variance import Further, GivenOmega, OmegaFactor, SamplingVariance, UnitWork
from jaxcov.runtime.arrays import AnyArray
from jaxcov.runtime.blocks import linear_algebra

ENDLESS = 1e9  # degrees of freedom, where the variance is as good as known

# At each of some points, the coefficients of `q` linear combinations of the moments.
_Combinations = Float[AnyArray, "points q moments"]


class Spread(NamedTuple):
    """The sampling error of some linear combinations of the moments, at each of some points."""

    cov: Float[AnyArray, "points q q"]
    df: Float[AnyArray, "points q"]
    bias: Float[AnyArray, "points q"]  # that estimated weights give them


class UnitSums(NamedTuple):
    """The sums over units of their scores, and of powers of those."""

    scores: Float[AnyArray, "points q"]
    products: Float[AnyArray, "points q q"]
    # For the degrees of freedom, of scores that include the small cells.
    squares: Float[AnyArray, "points q"]
    fourth_powers: Float[AnyArray, "points q"]


class _VarianceWithUnits(Protocol):
    """A `SamplingVariance` that knows each unit's influence, and not only Omega."""

    def over_units(
        self, matrix: Float[AnyArray, "moments columns"], work: UnitWork, further: Further | None
    ) -> UnitSums: ...


class RobustVariance(NamedTuple):
    """The corrections that turn one sample's sampling variance into the jackknife's."""

    gain: Float[AnyArray, " moments"]  # from an influence to the change from leaving a person out
    people: Float[AnyArray, " moments"]  # or clusters, if they are fewer
    most_df: Float[AnyArray, ""]
    n_units: Float[AnyArray, ""]  # None if there is only an Omega
    is_large_sample: bool
    unit_gain: Float[AnyArray, " units"] = None  # for the clusters' leverage
    small: SmallCells | PaddedCells | None = None
    estimated_weights: str | None = None
    simulation_noise: Float[AnyArray, "draws moments"] = None  # a root of its covariance

    @classmethod
    def of(cls, problem: Problem) -> RobustVariance:
        """Choose the corrections that this problem's moments and weights need."""
        robust = cls.of_moments(problem.moments, problem.weights)
        if problem.noise is not None:
            return robust._replace(simulation_noise=problem.noise.root)
        if not isinstance(problem.moments, CovarianceSet):
            return robust
        n = problem.moments.n
        if robust.estimated_weights or n is None or n.min() >= FEW_PEOPLE:
            return robust
        # Small cells take their variance from the model's covariances, in closed form.
        small = SmallCells.of(problem.covariances, problem.bound.kernel, n < FEW_PEOPLE)
        return robust._replace(small=small)

    @classmethod
    def of_moments(cls, moments: MomentSet, weights: str) -> RobustVariance:
        """Choose those corrections that need no model."""
        variance = moments.known_variance()
        if moments.n is None:
            n = np.full(len(moments), ENDLESS)
            gain = np.ones(len(moments))
        else:
            n = moments.n
            gain = jackknife_factors(moments)
        units = len(variance.steps) if isinstance(variance, OmegaFactor) else moments.n_units
        n_units = None if isinstance(variance, GivenOmega) else np.array(units, float)
        people = np.minimum(n, units if units else ENDLESS)

        shares = cluster_shares(moments)
        if shares is None:
            sample_size = units if units else n.max()
            most_df = sample_size - 1.0
            unit_gain = None
        else:
            effective_clusters = 1 / (shares @ shares)
            most_df = effective_clusters - 1
            unit_gain = (1 - shares) ** -0.5

        are_estimated = weights in ("diagonal", "optimal") and n_units is not None
        return cls(
            gain=gain,
            people=np.maximum(people, 2.0),
            most_df=np.array(max(most_df, 1.0)),
            n_units=n_units,
            is_large_sample=bool(most_df >= LARGE_SAMPLE),
            unit_gain=unit_gain,
            estimated_weights=weights if are_estimated else None,
        )

    @classmethod
    def known(cls, gain: Float[np.ndarray, " moments"], n_people: int) -> RobustVariance:
        """Correct an Omega that is the process's own, and not an estimate, by the `gain` alone."""
        return cls(
            gain=gain,
            people=None,
            most_df=np.array(ENDLESS),
            n_units=None,
            is_large_sample=n_people > LARGE_SAMPLE,
        )

    def spread(
        self,
        variance: SamplingVariance,
        x: Float[AnyArray, "points k"],
        rows: _Combinations,
        reweighting: Reweighting | None,
        xp: ModuleType,
        with_df: slice = slice(None),
    ) -> Spread:
        """Estimate the sampling error of `rows @ moments` at each point.

        Its covariance adds that of the large cells, from the sample's `variance`, that of the
        small cells, from the model at `x`, and that of any simulation. Only the rows `with_df`
        are sure to get their degrees of freedom.
        """
        all_cells = rows * self.gain
        large_cells = all_cells if self.small is None else all_cells * ~self.small.is_small
        if self.n_units is None:
            cov, df, bias = self._by_omega(variance, large_cells, xp)
        elif isinstance(variance, FormedOmega) and reweighting is None and self.unit_gain is None:
            # Omega gives the same numbers. Where no `df` is read, a kernel then skips the units.
            cov = large_cells @ variance.matrix @ large_cells.mT
            some = all_cells[:, with_df]
            found = self._replace(small=None)._by_units(variance, some, some, None, xp)
            df = xp.full(rows.shape[:2], xp.nan).at[:, with_df].set(found.df)
            bias = xp.zeros_like(df)
        else:
            with_units = cast(_VarianceWithUnits, variance)
            cov, df, bias = self._by_units(with_units, all_cells, large_cells, reweighting, xp)
        if self.small is not None:
            of_small_cells = xp.asarray(self.small.covariance(x, rows))
            cov += _nearest_semidefinite(of_small_cells, xp)
        if self.simulation_noise is not None:
            noise = rows @ self.simulation_noise.T
            cov += noise @ noise.mT
        return Spread(cov, df, bias)

    def _by_omega(self, variance: SamplingVariance, rows: _Combinations, xp: ModuleType) -> Spread:
        """Compute `rows Omega rows'`, which shows no bias and no loss of degrees of freedom."""
        if xp is np:
            cov = np.stack([variance.covariance_of(matrix) for matrix in rows.mT])
        else:
            cov = jax.lax.map(variance.covariance_of, rows.mT)
        shape = rows.shape[:2]
        return Spread(cov, df=xp.full(shape, self.most_df), bias=xp.zeros(shape))

    def _by_units(
        self,
        variance: _VarianceWithUnits,
        all_cells: _Combinations,
        large_cells: _Combinations,
        reweighting: Reweighting | None,
        xp: ModuleType,
    ) -> Spread:
        """Sum the outer products of the changes `d` from leaving out each unit.

        With fixed weights the changes add to 0. With estimated ones they are centred, and the
        jackknife's estimate of the bias is `-(n - 1) mean(d)`.
        """
        rows = large_cells
        if self.small is not None:
            rows = xp.concatenate([large_cells, all_cells])
        matrix = rows.reshape(-1, rows.shape[-1]).T
        further = None
        if reweighting is not None:
            matrix = reweighting.columns(matrix, xp)
            further = reweighting.further
        work = jax.tree_util.Partial(unit_sums, self.unit_gain, reweighting, all_cells.shape[:2])
        sums = variance.over_units(matrix, work, further)
        df = degrees_of_freedom(sums, self.n_units, self.most_df, xp)
        if reweighting is None:
            return Spread(sums.products, df, bias=xp.zeros_like(df))
        mean = sums.scores / self.n_units
        cov = sums.products - sums.scores[:, :, None] * mean[:, None]
        return Spread(cov, df, bias=mean - sums.scores)


def degrees_of_freedom(
    sums: UnitSums, n_units: Float[AnyArray, ""], most: Float[AnyArray, ""], xp: ModuleType
) -> Float[AnyArray, "points q"]:
    """Compute Satterthwaite's `2 v^2 / Var(v)`, where `v` is the sum of the units' squared scores.

    `Var(v)` comes from the spread of those squares.
    """
    noise = sums.fourth_powers - sums.squares**2 / n_units
    df = 2 * sums.squares**2 / xp.where(noise > 0, noise, 1)
    return xp.where(noise > 0, xp.clip(df, 1, most), most)


def unit_sums(
    unit_gain: Float[AnyArray, " all_units"],
    reweighting: Reweighting | None,
    shape: tuple[int, ...],
    scores: Float[AnyArray, "units columns"],
    numbers: Int[AnyArray, " units"],
) -> UnitSums:
    """Sum over the units with these `numbers` in the panel.

    The columns hold one or two sets of scores, each of the `shape` points by `q`. The first gives
    the covariance. The last includes any small cells, and gives the degrees of freedom.
    """
    if reweighting is not None:
        scores = reweighting.changes(scores)
    scores = scores.reshape(len(scores), -1, *shape)
    total = scores[:, 0].sum(axis=0)
    if unit_gain is not None:
        scores = scores * unit_gain[numbers].reshape(-1, 1, 1, 1)
    by_point = scores[:, 0].swapaxes(0, 1)
    squares = scores[:, -1] * scores[:, -1]
    return UnitSums(
        scores=total,
        products=by_point.mT @ by_point,
        squares=squares.sum(axis=0),
        fourth_powers=(squares**2).sum(axis=0),
    )


def _nearest_semidefinite(
    matrices: Float[AnyArray, "points q q"], xp: ModuleType
) -> Float[AnyArray, "points q q"]:
    """Drop the negative eigenvalues of each matrix's correlations, and keep its positive variances.

    The small cells' covariance with the others may be negative, and outweigh their own.
    """
    variances = xp.diagonal(matrices, axis1=-2, axis2=-1)
    deviations = xp.sqrt(xp.where(variances > 0, variances, 0))
    divisor = xp.where(deviations > 0, deviations, xp.inf)
    correlations = xp.nan_to_num(matrices / divisor[..., None] / divisor[..., None, :])
    eigenvalues, eigenvectors = linear_algebra("eigh", xp)(correlations)
    factor = eigenvectors * xp.sqrt(xp.maximum(eigenvalues, 0))[..., None, :]
    lengths = xp.linalg.norm(factor, axis=-1)
    factor *= (deviations / xp.where(lengths > 0, lengths, 1))[..., None]
    return factor @ factor.mT
