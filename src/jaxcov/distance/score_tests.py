"""The score tests of a minimum-distance fit, whose steps are linear in the moments.

They serve a fit on the host, and a study's replicates in a kernel. `G` is the Jacobian of the
fitted moments, `W` the weights and `r` the residuals.
"""

from __future__ import annotations

from types import ModuleType
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxcov.distance.derivatives import Derivatives
from jaxcov.distance.reweighting import EstimatedWeights
from jaxcov.distance.robust_variance import RobustVariance, Spread
from jaxcov.distance.tangent_space import TangentSpace
from jaxcov.inference.constraints import Boundary
from jaxcov.inference.functions import Nulls
from jaxcov.inference.newton_steps import Optimum, Quadratics, Steps
from jaxcov.inference.trials import Scores
from jaxcov.moments.variance import SamplingVariance
from jaxcov.runtime.arrays import AnyArray

Points = Float[AnyArray, "trials k"]
_STEPS = slice(-1)  # the rows of `LinearizedSteps` before the gap


class LinearizedSteps(NamedTuple):
    """What each trial tests, as linear functions of the sample's moments.

    Those are the two tests' steps in each of the `q` tested functions, and then the gap from the
    restricted fit's moments to the best fit's.
    """

    steps: Steps
    gap: Float[AnyArray, " trials"]  # its weighted square
    by_moments: Float[AnyArray, "trials 2q+1 moments"]  # the derivatives of the steps and the gap
    # The residuals that each leaves. None unless the weights are estimated.
    unexplained: Float[AnyArray, "trials 2q+1 moments"]


class FittedSample(NamedTuple):
    """One sample at its estimate, which gives robust standard errors and score tests."""

    derivatives: Derivatives
    robust: RobustVariance
    variance: SamplingVariance
    optimum: Optimum
    fitted: Float[AnyArray, " moments"]
    weights: EstimatedWeights | None
    misfit: Float[AnyArray, "1 k k"] = None  # if the estimate's serves every trial
    # `for_tests` adds these two.
    score_bias: Float[AnyArray, " k"] = None
    with_moments: Float[AnyArray, "k moments"] = None  # the estimate's covariance with the moments
    tangent_space: TangentSpace | None = None  # if it stands in for passes over the people

    @classmethod
    def of(
        cls,
        derivatives: Derivatives,
        boundary: Boundary,
        robust: RobustVariance,
        variance: SamplingVariance,
        x: Float[AnyArray, " k"],
        xp: ModuleType,
    ) -> FittedSample:
        """Expand the objective around the estimate `x`."""
        prediction = derivatives.prediction
        (fitted,), (gram,), (score,) = derivatives.expansion(x[None], xp)
        weights = None
        if robust.estimated_weights:
            _, transposed = prediction.linearize(x, None)
            jacobian = xp.asarray(transposed)[:, : len(fitted)].T  # without the padding
            root = derivatives.target.root
            weights = EstimatedWeights.of(root, jacobian, robust.people, robust.gain, xp)
        optimum = Optimum.of(boundary, x, score, gram, xp)
        sample = cls(derivatives, robust, variance, optimum, fitted, weights)
        if robust.is_large_sample and prediction.is_large:
            # There it would cost as much as all the rest of a trial, and it hardly changes.
            return sample._replace(misfit=sample._misfit(x[None], xp))
        return sample

    @property
    def residuals(self) -> Float[AnyArray, " moments"]:
        return self.derivatives.target.values - self.fitted

    def covariance(self, xp: ModuleType) -> Float[AnyArray, "k k"]:
        """Return the estimate's robust covariance: that of the second test's step from there."""
        return self.spread_of_estimate(xp).cov[0]

    def spread_of_estimate(self, xp: ModuleType) -> Spread:
        return self._spread(self.optimum.x[None], self.response(xp), self.residuals, xp)

    def response(self, xp: ModuleType) -> Float[AnyArray, "1 k moments"]:
        """Return the estimate's derivative by the moments, whether or not the model is true.

        It is `H^-1 G'W`, where `H` is the Hessian along the constraints that bind.
        """
        x = self.optimum.x[None]
        return self._weighted(self.derivatives.along(x, self.response_to_score(xp)[None], xp))

    def response_to_score(self, xp: ModuleType) -> Float[AnyArray, "k k"]:
        """Return that `H^-1`."""
        hessian = self.optimum.information - self._misfit(self.optimum.x[None], xp)[0]
        return self.optimum.response(hessian, xp)

    def in_tangent_space(self, of_estimate: Spread) -> FittedSample:
        """Take all further variances from a `TangentSpace`, given the `spread_of_estimate`."""
        x = self.optimum.x[None]
        if self.optimum.binding.any():
            # The estimate cannot move in all directions, so the score takes its place.
            rows = self._weighted(self.derivatives.along(x, np.eye(x.size)[None], np))
            with_moments = self._with_moments(rows[0])
            robust = self._spread(x, rows, None, np)
        else:
            rows = self.response(np)
            with_moments = self.with_moments
            robust = of_estimate
        space = TangentSpace(with_moments, with_moments @ rows[0].T, robust)
        return self._replace(tangent_space=space)

    def for_tests(self, xp: ModuleType) -> FittedSample:
        """Add the mean of the score `G'Wr`, which is not 0 unless the weights are efficient.

        `G` is taken at an estimate, whose error is correlated with the residuals (Newey and Smith
        2004). With dozens of loadings, that can move `rho` by most of a standard error. The mean
        is the gradient of `trace(C W G)`, where `C` is that covariance.
        """
        x = self.optimum.x
        response = self.response(xp)[0]
        # The estimate's covariance with the moments, with itself, and with the fitted moments.
        with_moments = self._with_moments(response)
        with_itself = with_moments @ response.T
        with_fitted = self.derivatives.along(x[None], with_itself[None], xp)[0]
        with_residuals = self._weighted(with_moments - with_fitted)
        score_bias = self.derivatives.trace_gradient(x, with_residuals, xp)
        return self._replace(score_bias=score_bias, with_moments=with_moments)

    def scores(self, nulls: Nulls, x: Points, xp: ModuleType) -> Scores:
        """Compute the score tests of each null, from its restricted fit in `x`."""
        steps, gap, by_moments, unexplained = self.linearized_steps(nulls, x, xp)
        x = _for_each(nulls, x, xp)
        cov, df, bias = self._spread(x, by_moments, unexplained, xp, with_df=_STEPS)
        # An estimate of the bias errs by about its own size, up to one standard error.
        cov += xp.minimum(bias[..., None] ** 2, cov) * xp.eye(cov.shape[-1])
        tested = xp.hstack([steps.tested.reshape(len(x), -1), gap[:, None]])
        found = Scores.of(tested - bias, cov, df, steps.is_convex, xp)
        return found._replace(bias=steps.responses @ self.score_bias)

    def linearized_steps(self, nulls: Nulls, x: Points, xp: ModuleType) -> LinearizedSteps:
        """Take the tests' Newton steps from each restricted fit, and differentiate them.

        If `x` has a single row, all the nulls share that fit.
        """
        fitted, gram, score = self.derivatives.expansion(x, xp)
        hessian = gram - self._misfit(x, xp)
        x, fitted, gram, score, hessian = (
            _for_each(nulls, part, xp) for part in (x, fitted, gram, score, hessian)
        )
        steps = self.optimum.steps(Quadratics(x, score, gram, hessian), nulls, xp)
        by_score = steps.responses.reshape(len(x), -1, x.shape[1])
        to_best_fit = (self.fitted - fitted)[:, None]
        unweighted = xp.hstack([self.derivatives.along(x, by_score, xp), to_best_fit])
        by_moments = self._weighted(unweighted)

        unexplained = None
        if self.weights is not None:
            restricted_residuals = self.residuals + to_best_fit
            after_steps = restricted_residuals - self.derivatives.along(x, steps.whole, xp)
            for_steps = xp.repeat(after_steps, nulls.which.shape[1], axis=1)
            for_gap = xp.broadcast_to(self.residuals, to_best_fit.shape)
            unexplained = xp.hstack([for_steps, for_gap])
        gap = (by_moments[:, -1] * to_best_fit[:, 0]).sum(axis=1)
        return LinearizedSteps(steps, gap, by_moments, unexplained)

    def _with_moments(self, rows: Float[AnyArray, "k moments"]) -> Float[AnyArray, "k moments"]:
        """Return the covariance of `rows @ moments` with the moments."""
        gain = self.robust.gain
        return self.variance.times((rows * gain).T).T * gain

    def _misfit(self, x: Points, xp: ModuleType) -> Float[AnyArray, "trials k k"]:
        """Return `G'WG` less the Hessian. The estimate's residuals serve, as they show misfit."""
        if self.misfit is not None:
            return self.misfit
        return self.derivatives.curvature(x, self._weighted(self.residuals), xp)

    def _weighted(
        self, stack: Float[AnyArray, "*stack moments"]
    ) -> Float[AnyArray, "*stack moments"]:
        """Return `W` times each of a stack of vectors."""
        root = self.derivatives.target.root
        if root.ndim == 1:
            return stack * root**2
        return stack @ root.T @ root

    def _spread(
        self,
        x: Points,
        rows: Float[AnyArray, "trials rows moments"],
        unexplained: Float[AnyArray, "... moments"],
        xp: ModuleType,
        with_df: slice = slice(None),
    ) -> Spread:
        """Estimate the sampling error of `rows @ moments`, with that of any estimated weights."""
        if self.tangent_space is not None:
            return self.tangent_space.spread(rows)
        reweighting = None
        if self.weights is not None:
            reweighting = self.weights.acting_on(rows, unexplained, xp)
        return self.robust.spread(self.variance, x, rows, reweighting, xp, with_df)


def _for_each(nulls: Nulls, stack: AnyArray, xp: ModuleType) -> AnyArray:
    """Repeat a stack's single row for each null."""
    return xp.broadcast_to(stack, (len(nulls.which), *stack.shape[1:]))
