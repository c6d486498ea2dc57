"""Tests that the moments differ from the model's by sampling error alone."""

from __future__ import annotations

from dataclasses import replace
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxcov.distance.estimate import Estimate, Problem
from jaxcov.distance.prediction import whiten
from jaxcov.distance.projections import Span
from jaxcov.distance.weights import too_few_rows
from jaxcov.errors import option
from jaxcov.inference.findings import HypothesisTest, chi_squared_test
from jaxcov.inference.small_samples import FEW_GROUPS, cluster_shares, seen_share
from jaxcov.inference.whitening import inverse_root
from jaxcov.models.cells import AnyArray
from jaxcov.moments.tile_influence import Complement, FormedOmega
from jaxcov.moments.variance import OmegaFactor

NAME, NEWEY = "Over-identification", "Newey's test"
PEOPLE_PER_MOMENT = 10
# In multiplications. A fit leaves out a test that would cost more than the rest of it.
_AFFORDABLE = 5e9
# With more moments, traces come from this many random directions, and err by a few percent.
MOST_EXACT, _PROBES = 600, 128
# Each cohort adds its own noise to the statistic, and none adds to a misfit that all share.
_MANY_COHORTS = 5
SATURATED = "There are as many parameters as moments."


class Frame(NamedTuple):
    """The test's weights at one estimate, and the directions in which the model can move there."""

    root: AnyArray
    span: Span
    complement: Complement | None  # if the traces can come from a `FormedOmega`


class WeightedTest(NamedTuple):
    """The weighted residuals' squared length is about a multiple of a chi-square (Satterthwaite).

    With `A` their covariance, it has the mean `tr A` and the variance `2 tr A^2`.
    """

    root: AnyArray  # of the weights; None for the fit's own
    informative: Float[AnyArray, " moments"]  # 0 for a moment that shows none of its variance
    gain: Float[AnyArray, " moments"]  # what makes the others' influences show all of it
    probes: Float[AnyArray, "moments probes"]  # None for exact traces

    @classmethod
    def of(cls, problem: Problem) -> WeightedTest:
        moments, root, probes = problem.moments, None, None
        if moments.sample and problem.weights in ("diagonal", "optimal"):
            # Weights from the sample's fourth moments would inflate the statistic.
            root = np.sqrt(moments.counts(""))
        if len(moments) > MOST_EXACT:
            probes = np.random.default_rng(0).choice([-1.0, 1.0], (len(moments), _PROBES))
        share = seen_share(moments)
        return cls(root, 1.0 * (share > 0), np.where(share > 0, share, np.inf) ** -0.5, probes)

    def for_true_variance(self, people: np.ndarray, raw_products: bool) -> WeightedTest:
        """For an Omega that is the process's own in a large sample, and not an estimate."""
        gain = np.sqrt(people / np.maximum(people - (not raw_products), 1))
        return self._replace(informative=np.ones(len(people)), gain=gain)

    def frame(self, slopes: AnyArray, root: AnyArray, xp: ModuleType) -> Frame:
        root = (root if self.root is None else self.root) * self.informative
        span = Span.of(whiten(root, slopes), xp)
        thin = self.probes is None and root.ndim == 1
        return Frame(root, span, Complement(self.gain * root, span.basis) if thin else None)

    def sums(
        self, frame: Frame, residuals: AnyArray, variance: Any, xp: ModuleType
    ) -> Float[AnyArray, " 4"]:
        """The squared length, `tr A`, `tr A^2`, and how many dimensions the residuals have."""
        root, span, complement = frame
        left = span.off(whiten(root, residuals))
        if complement and isinstance(variance, FormedOmega):
            traces = _traces_from_omega(variance, *complement)
        else:
            traces = self._traces(variance, root, span, xp)
        return xp.stack([left @ left, *traces, self.informative.sum() - (span.sizes > 0).sum()])

    def _traces(self, variance: Any, root: AnyArray, span: Span, xp: ModuleType) -> tuple:
        directions = span.off(xp.eye(len(root)) if self.probes is None else self.probes)
        total, own = variance.squares_of(self.gain[:, None] * whiten(root.T, directions))
        # Each person's own term would inflate `tr A^2`, most of all where moments are many.
        trace, square = xp.trace(total), (total**2).sum() - own.whole
        if self.probes is None:
            return trace, square
        apart = square - ((xp.diag(total) ** 2).sum() - own.diagonal)
        return trace / _PROBES, apart / (_PROBES * (_PROBES - 1))


def _traces_from_omega(variance: FormedOmega, scale: AnyArray, basis: AnyArray) -> tuple:
    """The same, by products only as wide as the `basis`."""
    omega, squared, rows = variance.matrix, scale**2, basis.T * scale
    side = rows @ omega
    within = side @ rows.T
    square = squared @ omega**2 @ squared - 2 * (side**2 @ squared).sum() + (within**2).sum()
    return squared @ omega.diagonal() - within.trace(), square - variance.own


def weighted_outcome(sums: Float[np.ndarray, " 4"]) -> HypothesisTest:
    length, trace, square, room = sums
    if not (room > 0 and trace > 0 and square > 0):
        return HypothesisTest(NAME, note="The moments' sampling error shows in no direction.")
    return chi_squared_test(NAME, length * trace / square, trace**2 / square)


def weighted_cost(problem: Problem) -> float:
    moments = problem.moments
    width = len(moments) if len(moments) <= MOST_EXACT else _PROBES
    return width * (float(moments.counts("").sum()) if moments.sample else len(moments) ** 2.0)


def weighted_obstacle(problem: Problem) -> str | None:
    moments = problem.moments
    if len(moments) == problem.structure.rank:
        return SATURATED
    if moments.variance is None:
        return "It needs the covariance of the moments, Omega."
    if (shares := cluster_shares(moments)) is not None and shares @ shares > 1 / FEW_GROUPS:
        return f"It needs {FEW_GROUPS} clusters or more, of about equal size."
    if isinstance(factor := moments.variance, OmegaFactor) and len(factor.steps) < FEW_GROUPS:
        return f"It needs an Omega that rests on {FEW_GROUPS} groups of people or more."
    return None


def weighted_test(estimate: Estimate, *, at_any_cost: bool) -> HypothesisTest:
    problem = estimate.problem
    if note := weighted_obstacle(problem):
        return HypothesisTest(NAME, note=note)
    if not at_any_cost and weighted_cost(problem) > _AFFORDABLE:
        return HypothesisTest(
            NAME, note="It is slow at this size; call result.overidentification()."
        )
    test = WeightedTest.of(problem)
    frame = test.frame(estimate.jacobian(), problem.target.root, np)
    found = weighted_outcome(test.sums(frame, estimate.residuals, problem.moments.variance, np))
    n_cohorts = len(np.unique(problem.covariances.index.group))
    if n_cohorts < _MANY_COHORTS or found.p_value is None or found.p_value < 0.05:
        return found
    note = (
        f"Split among {n_cohorts:,} cohorts, it has little power against a misfit that they share. "
        "Test moments that pool them too."
    )
    return replace(found, note=note)


def newey_outcome(misfit: np.ndarray, directions: np.ndarray, n_moments: int) -> HypothesisTest:
    """What a regression on the slopes leaves of the residuals. Valid under any weights.

    `misfit` is the Jacobian beside the residuals, whitened by Omega, or a factor of that.
    """
    if (df := n_moments - directions.shape[1]) == 0:
        return HypothesisTest(NEWEY, note=SATURATED)
    if not np.isfinite(misfit).all():
        return HypothesisTest(NEWEY, note="The covariance of the moments is singular.")
    basis, residuals = np.linalg.qr(misfit[:, :-1] @ directions).Q, misfit[:, -1]
    return chi_squared_test(NEWEY, np.sum((residuals - basis @ (basis.T @ residuals)) ** 2), df)


def newey_test(estimate: Estimate, directions: np.ndarray, *, at_any_cost: bool) -> HypothesisTest:
    moments = estimate.problem.moments
    size, units = len(moments), moments.n_units
    if moments.variance is None:
        return HypothesisTest(NEWEY, note="It needs the covariance of the moments, Omega.")
    if lack := too_few_rows(moments):
        return HypothesisTest(NEWEY, note=lack)
    if units and units < PEOPLE_PER_MOMENT * size:
        note = f"With under {PEOPLE_PER_MOMENT} people per moment it rejects true models."
        return HypothesisTest(NEWEY, note=f"{note} Use {option('method', 'weighted')}.")
    if not at_any_cost and size**2 * (size + (units or 0) * bool(moments.sample)) > 4 * _AFFORDABLE:
        return HypothesisTest(NEWEY, note="It is slow at this size, so it runs only on request.")
    columns = np.column_stack([estimate.jacobian(), estimate.residuals])
    return newey_outcome(inverse_root(moments.variance.omega()) @ columns, directions, size)
