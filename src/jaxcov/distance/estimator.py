"""A whole minimum-distance fit: the estimate, its standard errors, and the evidence about both."""

from dataclasses import replace
from functools import partial

import numpy as np

from jaxcov.distance.estimate import Estimate, Problem, minimize, pose
from jaxcov.distance.jacobian import Jacobian
from jaxcov.distance.multistart import tie_margin
from jaxcov.distance.overidentification import newey_test, weighted_test
from jaxcov.distance.refitter import ExactRefitter
from jaxcov.distance.sandwich import can_score, error_rule, fit_errors
from jaxcov.errors import Notice, option
from jaxcov.inference.assessment import Assessment, assess
from jaxcov.inference.covariates import suited_to
from jaxcov.inference.diagnosis import (
    data_notices,
    diagnose,
    failure_words,
    far_from_normal,
    furthest,
)
from jaxcov.inference.entry import require_entry_known
from jaxcov.inference.findings import Convergence, Findings
from jaxcov.inference.influential import influence_notices
from jaxcov.inference.score_intervals import ScoreIntervals
from jaxcov.inference.small_samples import may_have_small_cells, small_cells
from jaxcov.methods import MinimumDistance, Request
from jaxcov.models.model import Model
from jaxcov.moments.covariance_set import CovarianceSet
from jaxcov.moments.empirical import as_covariances
from jaxcov.moments.moment_set import MomentSet
from jaxcov.moments.variance import GivenOmega
from jaxcov.people.histories import People
from jaxcov.solve.marquardt import Status

# The ends of a 95% Wald interval, in standard errors from the estimate.
_INTERVAL_ENDS = (-1.96, 1.96)


def fit_by_distance(
    model: Model, data: CovarianceSet | People | None, method: MinimumDistance, request: Request
) -> Findings:
    """Fit the model to the covariances of `data` by minimum distance."""
    options = request.options
    moments = suited_to(model, as_covariances(data))
    require_entry_known(model, moments, request.accepted)
    problem = pose(
        model,
        moments,
        method.weights if method.weights else "identity",
        constrained=options.constrained,
        admissible=options.admissible_only,
        max_iterations=options.max_iterations,
    )
    error_rule(problem, options.se)  # a refusal should not wait for the fit
    return report_on(minimize(problem), options.se, options.intervals)


def report_on(estimate: Estimate, se: str | None, intervals: str = "wald") -> Findings:
    """Add to an estimate its standard errors of the kind `se`, its tests and its notices."""
    problem = estimate.problem
    bound = problem.bound
    refitter = ExactRefitter(estimate)

    errors = fit_errors(refitter, se)
    evidence = errors.evidence
    if se:
        evidence = evidence._replace(test=partial(newey_test, estimate, at_any_cost=False))
    found = assess(bound, problem.variance, estimate.structure, evidence)
    found = replace(found, flags=errors.flags | dict(found.flags))

    scores = None
    if can_score(problem):
        scores = ScoreIntervals.of(refitter, estimate.structure.in_flat)
    scored = scores is not None and intervals == "score"
    remedy = _remedy_for_wald_intervals(problem, scored)

    convergence = _convergence(estimate)
    notices = list(convergence.notices)
    notices += diagnose(
        bound, estimate.x, problem.variance, found.geometry, estimate.structure, remedy
    )
    notices += _lower_elsewhere(estimate)
    notices += errors.rule.notices
    notices += biased_weights(problem.moments, problem.weights, scored)
    if errors.rule.by_units and remedy is not None:
        notices += far_from_normal(bound, found, remedy, _nonlinear_parameters(estimate, found))
        notices += _small_cells(estimate, found, se)
    if errors.rule.robust:
        notices += influence_notices(found, refitter)

    # Only covariances have a meaning where variances are negative.
    may_release = isinstance(problem.moments, CovarianceSet)
    criterion = _criterion(estimate, found) if errors.rule.by_units else None
    remarks = {}
    if criterion is not None:
        remarks["Criterion"] = f"{criterion:.6g}; lower is better"
    estimator = f"minimum distance, {problem.weights} weights"
    if bound.cones and bound.admissible:
        estimator += ", admissible"
    return Findings(
        **found.estimates(),
        model=problem.model,
        model_name=problem.model.name,
        description=bound.description,
        method=MinimumDistance.name,
        estimator=estimator,
        weights=problem.weights,
        constrained=bound.constrained,
        errors=errors.rule.words,
        objective=estimate.objective,
        unconstrained_objective=_unconstrained_objective(estimate) if may_release else None,
        convergence=convergence,
        overidentification=weighted_test(estimate, at_any_cost=False) if se else None,
        newey=found.newey,
        intervals=intervals,
        scores=scores,
        notices=(*data_notices(bound, problem.moments), *notices),
        moments=problem.moments,
        fitted=estimate.fitted,
        details={"criterion": criterion},
        remarks=remarks,
        refitter=refitter,
        unconstrained=partial(_report_unconstrained, estimate, se) if may_release else None,
    )


def _report_unconstrained(estimate: Estimate, se: str | None) -> Findings:
    return report_on(release_constraints(estimate), se)


def _remedy_for_wald_intervals(problem: Problem, scored: bool) -> str | None:
    """Say what to do where Wald intervals mislead: None if they are not used, "" if nothing."""
    if scored:
        return None
    if can_score(problem):
        return f"Use {option('intervals', 'score')}."
    return ""


def _criterion(estimate: Estimate, found: Assessment) -> float | None:
    """Compute the criterion for choosing among models, `r'Wr + log(n) tr(G'WG V)`.

    `V` is the estimate's covariance, so the trace is what the parameters take from the objective
    by fitting noise. Under optimal weights this is Andrews and Lu's BIC. Weights from the model
    differ between models, so they allow no comparison.
    """
    problem = estimate.problem
    moments = problem.moments
    if found.cov is None or problem.first is not None:
        return None
    if moments.n_units:
        sample_size = moments.n_units
    elif moments.n is not None:
        sample_size = moments.n.max()
    else:
        return None
    to_coordinates = np.linalg.pinv(problem.bound.listed_derivative(estimate.x))
    factor = estimate.factor @ to_coordinates
    noise_fitted = np.sum((factor @ found.cov) * factor)
    return estimate.objective + float(np.log(sample_size) * noise_fitted)


def _nonlinear_parameters(estimate: Estimate, found: Assessment) -> list[str]:
    """List the parameters in which the model is too far from linear for a Wald interval.

    Take the model's moments at an end of the interval. A linear model would estimate that end from
    them. Where it misses by a standard error, simulated intervals cover 92% or less. A large
    problem is not checked.
    """
    problem = estimate.problem
    if problem.solver.large or found.cov is None or estimate.exact:
        return []
    std_errors = found.std_errors
    derivative = problem.bound.listed_derivative(estimate.x)
    response = estimate.sensitivity() @ derivative.T
    to_coordinates = np.linalg.pinv(derivative)
    nonlinear = []
    for j in np.flatnonzero(std_errors > 0):
        # The other parameters move as they are expected to when this one does.
        one_standard_error = found.cov[j] / std_errors[j]
        for step in np.outer(_INTERVAL_ENDS, one_standard_error):
            end = estimate.x + to_coordinates @ step
            fitted, _ = Jacobian(problem.solver.prediction, end).at(None)
            with np.errstate(invalid="ignore", over="ignore"):
                linear_step = (fitted - estimate.fitted) @ response[:, j]
                is_near = abs(linear_step - step[j]) < std_errors[j]
            name = problem.bound.listed[j]
            if not is_near and name not in nonlinear:
                nonlinear.append(name)
    return nonlinear


def _small_cells(estimate: Estimate, found: Assessment, se: str | None) -> tuple[Notice, ...]:
    """Warn of standard errors that rest much on moments of very few people."""
    problem = estimate.problem
    are_covariances = isinstance(problem.moments, CovarianceSet)
    if not (are_covariances and may_have_small_cells(problem.moments, problem.weights)):
        return ()
    sensitivity = estimate.sensitivity() @ problem.bound.listed_derivative(estimate.x).T
    std_errors = dict(zip(found.params, found.std_errors, strict=True))
    corrected = se in ("jackknife", "robust")
    return small_cells(problem.moments, sensitivity, std_errors, problem.weights, corrected)


def biased_weights(moments: MomentSet, weights: str, scored: bool) -> list[Notice]:
    """Tell of the bias of optimal weights. `scored` says that the intervals invert score tests."""
    if weights != "optimal":
        return []
    message = "Optimal weights bias variances downward in small samples (Altonji and Segal)"
    if scored and not isinstance(moments.variance, GivenOmega):
        message += ". The intervals allow for that."
        return [Notice("optimal_weights", message, warning=False)]
    remedy = f"{option('weights', 'model-optimal')} avoids that."
    message += f", and their intervals are then too short. {remedy}"
    return [Notice("optimal_weights", message)]


def release_constraints(estimate: Estimate) -> Estimate:
    """Refit with no constraints, from the estimate and, in a small problem, from its starts."""
    starts = np.concatenate([estimate.x[None], estimate.starts])
    if estimate.problem.solver.large:
        starts = starts[:1]
    return minimize(estimate.problem.released(), starts)


def _unconstrained_objective(estimate: Estimate) -> float | None:
    """Find the lowest objective without the constraints, if any of them binds.

    This is Hoffmann's check: if constraints raise the objective by much, a minimum may be missed.
    """
    if not estimate.problem.bound.constrained or len(estimate.active) == 0:
        return None
    return min(release_constraints(estimate).objective, estimate.objective)


def _lower_elsewhere(estimate: Estimate) -> list[Notice]:
    """Warn if a start that did not converge ended clearly below the reported minimum."""
    attempts = estimate.attempts
    problem = estimate.problem
    lowest = int(np.nanargmin(attempts.objective))
    reported = attempts.objective[estimate.best]
    if attempts.objective[lowest] >= reported - 10 * tie_margin(reported, problem.target):
        return []
    runaway = furthest(problem.bound, attempts.x[lowest], problem.variance)
    message = (
        f"This is the lowest minimum found, but another start fell to "
        f"{attempts.objective[lowest]:.6g} without converging, as "
        f"{runaway} ran off. The model may be too rich."
    )
    return [Notice("local_minimum", message)]


def _convergence(estimate: Estimate) -> Convergence:
    """Describe how the search ended.

    The relative gradient is the length of the part of the weighted residuals that the parameters
    could still explain, as a share of their whole length.
    """
    problem = estimate.problem
    attempts = estimate.attempts
    explained = np.linalg.norm(estimate.gradient @ estimate.geometry.inverse_root)
    gradient = 0.0 if estimate.exact else explained / estimate.objective**0.5
    iterations = int(attempts.iterations[estimate.best])
    lowest = attempts.objective[estimate.best]
    agrees = np.abs(attempts.objective - lowest) <= tie_margin(lowest, problem.target)
    agreed = int(agrees.sum())
    converged = estimate.status == Status.CONVERGED
    if converged:
        message = (
            f"{agreed} of {len(attempts.x)} starts reached this minimum; {iterations} iterations, "
            f"relative gradient {gradient:.0e}, condition number {estimate.geometry.condition:.3g}."
        )
    else:
        message = failure_words(
            estimate.status, iterations, problem.bound, estimate.x, problem.variance
        )
    return Convergence(
        converged=converged,
        message=message,
        iterations=iterations,
        starts=len(attempts.x),
        starts_agreeing=agreed,
        relative_gradient=float(gradient),
        condition_number=estimate.geometry.condition,
    )
