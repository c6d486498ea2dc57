"""How well an estimate fits, and how precise it is, on draws that the search never saw."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from jaxtyping import Float

from jaxcov.distance.overidentification import NAME, SATURATED
from jaxcov.distance.prediction import whiten
from jaxcov.distance.projections import Span
from jaxcov.distance.reweighting import EstimatedWeights
from jaxcov.distance.robust_variance import RobustVariance
from jaxcov.distance.sandwich import ErrorRule
from jaxcov.inference.assessment import Evidence
from jaxcov.inference.findings import HypothesisTest, chi_squared_test
from jaxcov.inference.identification import Identification
from jaxcov.smm.gaps import WeightedGaps
from jaxcov.smm.jacobian import settled_jacobian
from jaxcov.smm.search import Scales

_FRESH_SIMULATIONS = 16


@dataclass(frozen=True, eq=False)
class Verdict:
    gaps: WeightedGaps
    weights: str
    fitted: Float[np.ndarray, " moments"]  # the mean of the fresh simulations
    noise: Float[np.ndarray, "draws moments"]  # `noise' noise` is one simulation's covariance
    # Of the weighted gaps, with 0 along what only noise moves.
    jacobian: Float[np.ndarray, "moments k"]
    # Further rows of `noise`, which move the estimate but not the fitted moments.
    misfit_noise: Float[np.ndarray, "streams moments"] | None = None

    @classmethod
    def of(
        cls, gaps: WeightedGaps, weights: str, scales: Scales, x: Float[np.ndarray, " k"]
    ) -> Verdict:
        fresh = gaps.simulate.afresh(x, 1 + np.arange(_FRESH_SIMULATIONS))
        fitted = fresh.mean(axis=0)
        noise = (fresh - fitted) / np.sqrt(_FRESH_SIMULATIONS - 1)
        by_u = settled_jacobian(gaps.on_stream, scales, x)
        return cls(gaps, weights, fitted, noise, by_u / scales.derivative(x))

    @property
    def simulation_error(self) -> Float[np.ndarray, " moments"]:
        """The standard error of each `fitted` moment."""
        return np.linalg.norm(self.noise, axis=0) / np.sqrt(_FRESH_SIMULATIONS)

    @property
    def all_noise(self) -> Float[np.ndarray, "rows moments"]:
        if self.misfit_noise is None:
            return self.noise
        return np.vstack([self.noise, self.misfit_noise])

    @cached_property
    def omega(self) -> Float[np.ndarray, "moments moments"] | None:
        """The covariance of the weighted gaps: the data's and the simulation's."""
        if self.gaps.omega is None:
            return None
        weighted_noise = whiten(self.gaps.root, self.all_noise.T)
        return self.gaps.omega + weighted_noise @ weighted_noise.T

    def evidence(self, x: Float[np.ndarray, " k"], rule: ErrorRule) -> Evidence:
        factor = np.asarray(np.linalg.qr(self.jacobian, mode="r"))
        evidence = Evidence(x, factor, gradient=np.zeros_like(x))
        return rule.complete(evidence, partial(self._spread, rule), None)

    def _spread(
        self, rule: ErrorRule, directions: Float[np.ndarray, "k open"]
    ) -> Float[np.ndarray, "open open"]:
        """The covariance of the scores along these directions: the data's and the simulation's."""
        moves = self.jacobian @ directions
        rows = whiten(self.gaps.root.T, moves).T  # the scores are these times the moments
        noise = self.all_noise @ rows.T
        if rule.robust:
            return self._robust_spread(rows) + noise.T @ noise
        return moves.T @ self.gaps.omega @ moves + noise.T @ noise

    def _robust_spread(
        self, rows: Float[np.ndarray, "open moments"]
    ) -> Float[np.ndarray, "open open"]:
        """Take minimum distance's jackknife, which allows for leverage and estimated weights."""
        if len(rows) == 0:
            return rows @ rows.T
        moments = self.gaps.simulate.moments
        robust = RobustVariance.of_moments(moments, self.weights)
        reweighting = None
        if robust.estimated_weights:
            basis = Span.of(self.jacobian, np).basis
            weights = EstimatedWeights(self.gaps.root, basis, robust.people, robust.gain)
            reweighting = weights.acting_on(rows, moments.values - self.fitted, np)
        spread = robust.spread(moments.known_variance(), None, rows[None], reweighting, np)
        return spread.cov[0]

    def test(self, objective: float, geometry: Identification) -> HypothesisTest:
        """The weighted chi-square of equation (28), as for exact covariances."""
        if self.omega is None:
            return HypothesisTest(NAME, note="It needs the targets' standard errors.")
        if geometry.rank >= len(self.omega):
            return HypothesisTest(NAME, note=SATURATED)
        basis = self.jacobian @ geometry.inverse_root
        unexplained = np.eye(len(basis)) - basis @ basis.T
        of_residuals = unexplained @ self.omega @ unexplained
        trace = np.trace(of_residuals)
        trace_of_square = (of_residuals**2).sum()
        df = float(trace**2 / trace_of_square)
        return chi_squared_test(NAME, objective * trace / trace_of_square, df)
