"""The score tests of a minimum-distance fit, whose steps are linear in the moments.

They serve a fit on the host, and a study's replicates in a kernel.
"""

from __future__ import annotations

from types import ModuleType
from typing import Any, NamedTuple

from jaxtyping import Float

from jaxcov.distance.derivatives import Derivatives
from jaxcov.distance.reweighting import EstimatedWeights
from jaxcov.distance.robust_variance import RobustVariance, Spread
from jaxcov.inference.constraints import Boundary
from jaxcov.inference.functions import Nulls
from jaxcov.inference.newton_steps import Optimum, Quadratics, Steps
from jaxcov.inference.trials import Scores
from jaxcov.models.cells import AnyArray

Points = Float[AnyArray, "trials k"]


class Rows(NamedTuple):
    """The two steps, and then the gap from the restricted moments to the best ones."""

    steps: Steps
    gap: Float[AnyArray, " trials"]  # its weighted square
    rows: Float[AnyArray, "trials 2q+1 moments"]  # their derivatives by the moments
    unexplained: AnyArray  # the residuals that each leaves; None unless the weights are estimated


class FittedSample(NamedTuple):
    derivatives: Derivatives
    robust: RobustVariance
    variance: Any  # a `SamplingVariance`
    optimum: Optimum
    fitted: Float[AnyArray, " moments"]
    weights: EstimatedWeights | None
    misfit: Float[AnyArray, "1 k k"] = None  # if the estimate's serves every trial
    score_bias: Float[AnyArray, " k"] = None  # which tests need

    @classmethod
    def of(
        cls,
        derivatives: Derivatives,
        boundary: Boundary,
        robust: RobustVariance,
        variance: Any,
        x: Float[AnyArray, " k"],
        xp: ModuleType,
    ) -> FittedSample:
        (fitted,), (gram,), (score,) = derivatives.expansion(x[None], xp)
        weights = None
        if robust.estimated_weights:
            slopes = xp.asarray(derivatives.distance.linearize(x, None)[1])[:, : len(fitted)].T
            root = derivatives.target.root
            weights = EstimatedWeights.of(root, slopes, robust.people, robust.gain, xp)
        optimum = Optimum.of(boundary, x, score, gram, xp)
        sample = cls(derivatives, robust, variance, optimum, fitted, weights)
        if robust.is_large_sample and derivatives.distance.is_large:
            # There it would cost as much as all the rest of a trial, and it hardly changes.
            return sample._replace(misfit=sample._misfit(x[None], xp))
        return sample

    @property
    def residuals(self) -> Float[AnyArray, " moments"]:
        return self.derivatives.target.values - self.fitted

    def covariance(self, xp: ModuleType) -> Float[AnyArray, "k k"]:
        """The robust one of the estimate: that of the second test's step, from the estimate."""
        return self._spread(self.optimum.x[None], self.response(xp), self.residuals, xp).cov[0]

    def response(self, xp: ModuleType) -> Float[AnyArray, "1 k moments"]:
        """The estimate's derivative by the moments, whether or not the model is true."""
        x = self.optimum.x[None]
        to_score = self.optimum.response(self.optimum.information - self._misfit(x, xp)[0], xp)
        return self._weighted(self.derivatives.along(x, to_score[None], xp))

    def for_tests(self, xp: ModuleType) -> FittedSample:
        """With the mean of the score `G'Wr`, which is not 0 unless the weights are efficient.

        `G` is taken at an estimate, whose error is correlated with the residuals (Newey and Smith
        2004). With dozens of loadings, that can move `rho` by most of a standard error.
        """
        x, response, gain = self.optimum.x, self.response(xp)[0], self.robust.gain
        with_moments = self.variance.times((response * gain).T).T * gain
        explained = self.derivatives.along(x[None], (with_moments @ response.T)[None], xp)[0]
        with_residuals = self._weighted(with_moments - explained)
        return self._replace(score_bias=self.derivatives.trace_gradient(x, with_residuals, xp))

    def scores(self, nulls: Nulls, x: Points, xp: ModuleType) -> Scores:
        """`x` holds the restricted fits."""
        steps, gap, rows, unexplained = self.rows(nulls, x, xp)
        cov, df, bias = self._spread(x, rows, unexplained, xp)
        # An estimate of the bias errs by about its own size, up to one standard error.
        cov += xp.minimum(bias[..., None] ** 2, cov) * xp.eye(cov.shape[-1])
        moves = xp.hstack([steps.tested.reshape(len(x), -1), gap[:, None]]) - bias
        found = Scores.of(moves, cov, df, steps.is_convex, xp)
        return found._replace(bias=steps.responses @ self.score_bias)

    def rows(self, nulls: Nulls, x: Points, xp: ModuleType) -> Rows:
        fitted, gram, score = self.derivatives.expansion(x, xp)
        at = Quadratics(x, score, gram, gram - self._misfit(x, xp))
        steps = self.optimum.steps(at, nulls, xp)
        responses = steps.responses.reshape(len(x), -1, x.shape[1])
        away = (self.fitted - fitted)[:, None]
        rows = self._weighted(xp.hstack([self.derivatives.along(x, responses, xp), away]))
        unexplained = None
        if self.weights:
            left = self.residuals + away - self.derivatives.along(x, steps.whole, xp)
            for_each_row = xp.repeat(left, nulls.which.shape[1], axis=1)
            unexplained = xp.hstack([for_each_row, xp.broadcast_to(self.residuals, away.shape)])
        return Rows(steps, (rows[:, -1] * away[:, 0]).sum(axis=1), rows, unexplained)

    def _misfit(self, x: Points, xp: ModuleType) -> Float[AnyArray, "trials k k"]:
        """`G'WG` less the Hessian, with the residuals at the estimate, which show the misfit."""
        if self.misfit is not None:
            return self.misfit
        return self.derivatives.curvature(x, self._weighted(self.residuals), xp)

    def _weighted(self, stack: AnyArray) -> AnyArray:
        """`W` times each of a stack of vectors."""
        root = self.derivatives.target.root
        return stack * root**2 if root.ndim == 1 else stack @ root.T @ root

    def _spread(self, x: Points, rows: AnyArray, unexplained: AnyArray, xp: ModuleType) -> Spread:
        reweighting = self.weights and self.weights.acting_on(rows, unexplained, xp)
        return self.robust.spread(self.variance, x, rows, reweighting, xp)
