"""Tests that the moments differ from the model's by sampling error alone."""

from __future__ import annotations

from dataclasses import replace
from types import ModuleType
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxcov.distance.estimate import Estimate, Problem
from jaxcov.distance.prediction import WeightRoot, whiten
from jaxcov.distance.projections import Span
from jaxcov.distance.weights import too_few_rows
from jaxcov.errors import option
from jaxcov.inference.findings import HypothesisTest, chi_squared_test
from jaxcov.inference.small_samples import FEW_GROUPS, cluster_shares, seen_share
from jaxcov.inference.whitening import inverse_root
from jaxcov.moments.covariance_set import CovarianceSet
from jaxcov.moments.formed_omega import FormedOmega
from jaxcov.moments.variance import OmegaFactor, SamplingVariance
from jaxcov.runtime.arrays import AnyArray

NAME = "Over-identification"
NEWEY = "Newey's test"
SATURATED = "There are as many parameters as moments."
# With fewer, Newey's test rejects true models.
PEOPLE_PER_MOMENT = 10
# In multiplications. A fit leaves out a test that would cost more than the rest of it.
_AFFORDABLE = 5e9
# With more moments than this, traces come from random directions.
MOST_EXACT = 600
# With this many of those, they err by a few percent.
_PROBES = 128
# Each cohort adds its own noise to the statistic, and none adds to a misfit that all share.
_MANY_COHORTS = 5

# `tr A` and `tr A^2`, as `WeightedTest` defines them.
_Traces = tuple[Float[AnyArray, ""], Float[AnyArray, ""]]


class WeightedTest(NamedTuple):
    """The default test of over-identification, which needs no inverse of Omega.

    With `A` the covariance of the weighted residuals, their squared length has the mean `tr A` and
    the variance `2 tr A^2`. It is about the multiple of a chi-square that has the same two
    (Satterthwaite).
    """

    root: Float[AnyArray, " moments"]  # of the weights; None for the fit's own
    informative: Float[AnyArray, " moments"]  # 0 for a moment that shows none of its variance
    gain: Float[AnyArray, " moments"]  # what makes the others' influences show all of it
    probes: Float[AnyArray, "moments probes"]  # None for exact traces

    @classmethod
    def of(cls, problem: Problem) -> WeightedTest:
        moments = problem.moments
        root = None
        is_estimated = moments.sample and problem.weights in ("diagonal", "optimal")
        if is_estimated and isinstance(moments, CovarianceSet):
            # Weights from the sample's fourth moments would inflate the statistic. Other moments
            # are in units of all kinds, and need those weights.
            root = np.sqrt(moments.counts(""))
        probes = None
        if len(moments) > MOST_EXACT:
            probes = np.random.default_rng(0).choice([-1.0, 1.0], (len(moments), _PROBES))
        share = seen_share(moments)
        informative = share > 0
        gain = np.where(informative, share, np.inf) ** -0.5
        return cls(root, informative.astype(float), gain, probes)

    def for_true_variance(
        self, people: Float[np.ndarray, " moments"], raw_products: bool
    ) -> WeightedTest:
        """Adapt the test to an Omega that is the process's own in a large sample."""
        degrees = people if raw_products else people - 1
        gain = np.sqrt(people / np.maximum(degrees, 1))
        return self._replace(informative=np.ones(len(people)), gain=gain)

    def is_exact_in_omega(self, root: WeightRoot) -> bool:
        """Say whether a `FormedOmega` gives the traces cheaply, for a fit with these weights."""
        return self.probes is None and (self.root is not None or root.ndim == 1)

    def sums(
        self,
        jacobian: Float[AnyArray, "moments k"],
        fit_root: WeightRoot,
        residuals: Float[AnyArray, " moments"],
        variance: SamplingVariance,
        xp: ModuleType,
    ) -> Float[AnyArray, " 4"]:
        """Return the squared length, `tr A`, `tr A^2`, and the residuals' number of dimensions.

        The weighted residuals lie off the directions in which the model can move.
        """
        root = (fit_root if self.root is None else self.root) * self.informative
        span = Span.of(whiten(root, jacobian), xp)
        unexplained = span.off(whiten(root, residuals))
        if self.is_exact_in_omega(fit_root) and isinstance(variance, FormedOmega):
            trace, trace_of_square = _traces_from_omega(variance, self.gain * root, span.basis)
        else:
            trace, trace_of_square = self._traces(variance, root, span, xp)
        squared_length = unexplained @ unexplained
        n_dimensions = self.informative.sum() - (span.sizes > 0).sum()
        return xp.stack([squared_length, trace, trace_of_square, n_dimensions])

    def _traces(
        self, variance: SamplingVariance, root: WeightRoot, span: Span, xp: ModuleType
    ) -> _Traces:
        """Estimate `tr A` and `tr A^2` from `Z'AZ`, where `Z` is the identity or the probes.

        For two independent probes `y` and `z`, `z'Az` has the mean `tr A`, and `(y'Az)^2` has the
        mean `tr A^2`.
        """
        probes = xp.eye(len(root)) if self.probes is None else self.probes
        directions = self.gain[:, None] * whiten(root.T, span.off(probes))
        covariance, own = variance.squares_of(directions)
        trace = xp.trace(covariance)
        # Each person's own term would inflate `tr A^2`, most of all where moments are many.
        all_squares = (covariance**2).sum() - own.whole
        if self.probes is None:
            return trace, all_squares
        diagonal_squares = (xp.diag(covariance) ** 2).sum() - own.diagonal
        off_diagonal_squares = all_squares - diagonal_squares
        return trace / _PROBES, off_diagonal_squares / (_PROBES * (_PROBES - 1))


def _traces_from_omega(
    variance: FormedOmega, scale: Float[AnyArray, " moments"], basis: Float[AnyArray, "moments k"]
) -> _Traces:
    """Compute `tr A` and `tr A^2` by products that are only as wide as the basis `Q`.

    With `S` for Omega scaled on both sides, `A = (I - QQ') S (I - QQ')`. So, with `|.|^2` for the
    sum of squared entries,

        tr A = tr S - tr Q'SQ,    tr A^2 = |S|^2 - 2 |Q'S|^2 + |Q'SQ|^2.

    Each unit's own term in the second is left out. It is the square of its part in the first.
    """
    omega = variance.matrix
    weights = scale**2
    scaled_basis = basis.T * scale
    one_side = scaled_basis @ omega
    both_sides = one_side @ scaled_basis.T
    trace_of_square = (
        weights @ omega**2 @ weights - 2 * (one_side**2 @ weights).sum() + (both_sides**2).sum()
    )
    trace = weights @ omega.diagonal() - both_sides.trace()
    own = variance.squared_lengths_off(scale, basis)
    return trace, trace_of_square - own @ own


def weighted_statistic(
    sums: Float[np.ndarray, "*stack 4"],
) -> tuple[Float[np.ndarray, "*stack"], Float[np.ndarray, "*stack"]]:
    """Turn `WeightedTest.sums` into a chi-square, and its `(tr A)^2 / tr A^2` degrees of freedom.

    Both are NaN if the moments' sampling error shows in no direction.
    """
    squared_length, trace, trace_of_square, n_dimensions = np.moveaxis(sums, -1, 0)
    is_defined = (n_dimensions > 0) & (trace > 0) & (trace_of_square > 0)
    scale = trace / np.where(is_defined, trace_of_square, np.nan)
    return squared_length * scale, trace * scale


def weighted_outcome(sums: Float[np.ndarray, " 4"]) -> HypothesisTest:
    statistic, df = map(float, weighted_statistic(sums))
    if np.isnan(df):
        return HypothesisTest(NAME, note="The moments' sampling error shows in no direction.")
    return chi_squared_test(NAME, statistic, df)


def weighted_cost(problem: Problem) -> float:
    """Count the multiplications that the weighted test takes."""
    moments = problem.moments
    n_directions = len(moments) if len(moments) <= MOST_EXACT else _PROBES
    if moments.sample:
        return n_directions * float(moments.counts("").sum())
    return n_directions * len(moments) ** 2.0


def weighted_obstacle(problem: Problem) -> str | None:
    """Say why the weighted test cannot be run, if it cannot."""
    moments = problem.moments
    if len(moments) == problem.structure.rank:
        return SATURATED
    variance = moments.variance
    if variance is None:
        return "It needs the covariance of the moments, Omega."
    shares = cluster_shares(moments)
    if shares is not None and shares @ shares > 1 / FEW_GROUPS:
        return f"It needs {FEW_GROUPS} clusters or more, of about equal size."
    if isinstance(variance, OmegaFactor) and len(variance.steps) < FEW_GROUPS:
        return f"It needs an Omega that rests on {FEW_GROUPS} groups of people or more."
    return None


def weighted_test(estimate: Estimate, *, at_any_cost: bool) -> HypothesisTest:
    """Run the `WeightedTest` on a fit, or say in its note why it was not run."""
    problem = estimate.problem
    obstacle = weighted_obstacle(problem)
    if obstacle is not None:
        return HypothesisTest(NAME, note=obstacle)
    if not at_any_cost and weighted_cost(problem) > _AFFORDABLE:
        return HypothesisTest(
            NAME, note="It is slow at this size; call result.overidentification()."
        )
    variance = problem.moments.known_variance()
    test = WeightedTest.of(problem)
    sums = test.sums(estimate.jacobian(), problem.target.root, estimate.residuals, variance, np)
    found = weighted_outcome(sums)
    if not isinstance(problem.moments, CovarianceSet):
        return found
    n_cohorts = len(np.unique(problem.covariances.index.group))
    if n_cohorts < _MANY_COHORTS or found.p_value is None or found.p_value < 0.05:
        return found
    note = (
        f"Split among {n_cohorts:,} cohorts, it has little power against a misfit that they share. "
        "Test moments that pool them too."
    )
    return replace(found, note=note)


def newey_outcome(
    misfit: Float[np.ndarray, "rows k+1"], directions: Float[np.ndarray, "k open"], n_moments: int
) -> HypothesisTest:
    """Test what a regression on the Jacobian leaves of the residuals. Any weights will do.

    `misfit` is the Jacobian beside the residuals, whitened by Omega, or a factor of that. The
    model may move only in the `directions`.
    """
    df = n_moments - directions.shape[1]
    if df == 0:
        return HypothesisTest(NEWEY, note=SATURATED)
    if not np.isfinite(misfit).all():
        return HypothesisTest(NEWEY, note="The covariance of the moments is singular.")
    jacobian = misfit[:, :-1]
    residuals = misfit[:, -1]
    basis = np.linalg.qr(jacobian @ directions).Q
    unexplained = residuals - basis @ (basis.T @ residuals)
    return chi_squared_test(NEWEY, np.sum(unexplained**2), df)


def newey_test(
    estimate: Estimate, directions: Float[np.ndarray, "k open"], *, at_any_cost: bool
) -> HypothesisTest:
    """Run Newey's test on a fit, or say in its note why it was not run."""
    moments = estimate.problem.moments
    n_moments = len(moments)
    n_units = moments.n_units
    if moments.variance is None:
        return HypothesisTest(NEWEY, note="It needs the covariance of the moments, Omega.")
    lack = too_few_rows(moments)
    if lack is not None:
        return HypothesisTest(NEWEY, note=lack)
    if n_units and n_units < PEOPLE_PER_MOMENT * n_moments:
        note = f"With under {PEOPLE_PER_MOMENT} people per moment it rejects true models."
        return HypothesisTest(NEWEY, note=f"{note} Use {option('method', 'weighted')}.")
    cost = n_moments**3  # to factor Omega
    if moments.sample and n_units:
        cost += n_moments**2 * n_units  # to form it
    if not at_any_cost and cost > 4 * _AFFORDABLE:
        return HypothesisTest(NEWEY, note="It is slow at this size, so it runs only on request.")
    columns = np.column_stack([estimate.jacobian(), estimate.residuals])
    misfit = inverse_root(moments.variance.omega()) @ columns
    return newey_outcome(misfit, directions, n_moments)
