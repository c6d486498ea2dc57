"""A whole minimum-distance fit: the estimate, its errors, and the evidence about both."""

from dataclasses import replace
from functools import partial

import numpy as np

from jaxcov.distance.estimate import Estimate, minimize, pose
from jaxcov.distance.jacobian import Jacobian
from jaxcov.distance.multistart import tie_margin
from jaxcov.distance.overidentification import newey_test, weighted_test
from jaxcov.distance.refitter import ExactRefitter
from jaxcov.distance.sandwich import can_score, error_rule, fit_errors
from jaxcov.errors import Notice, option
from jaxcov.inference.assessment import Assessment, assess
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


def fit_by_distance(
    model: Model, data: CovarianceSet | People | None, method: MinimumDistance, request: Request
) -> Findings:
    """Minimum distance on the covariances of `data`."""
    options = request.options
    moments = as_covariances(data)
    require_entry_known(model, moments, request.accepted)
    problem = pose(
        model,
        moments,
        method.weights or "identity",
        constrained=options.constrained,
        admissible=options.admissible_only,
        max_iterations=options.max_iterations,
    )
    error_rule(problem, options.se)  # a refusal should not wait for the fit
    return report_on(minimize(problem), options.se, options.intervals)


def report_on(estimate: Estimate, se: str | None, intervals: str = "wald") -> Findings:
    problem, bound, test = estimate.problem, estimate.problem.bound, ExactRefitter(estimate)
    errors = fit_errors(test, se)
    evidence = errors.evidence
    if se:
        evidence = evidence._replace(test=partial(newey_test, estimate, at_any_cost=False))
    found = assess(bound, problem.variance, estimate.structure, evidence)
    found = replace(found, flags=errors.flags | dict(found.flags))
    scores = ScoreIntervals.of(test, estimate.structure.in_flat) if can_score(problem) else None
    scored = scores is not None and intervals == "score"
    remedy = None if scored else f"Use {option('intervals', 'score')}." * can_score(problem)
    notices = diagnose(
        bound, estimate.x, problem.variance, found.geometry, estimate.structure, remedy
    )
    convergence = _convergence(estimate)
    notices = [*convergence.notices, *notices, *_lower_elsewhere(estimate), *errors.rule.notices]
    notices += biased_weights(problem.moments, problem.weights, scored)
    if errors.rule.by_units and remedy is not None:
        notices += far_from_normal(bound, found, remedy, _bent(estimate, found))
        notices += _small_cells(estimate, found, se)
    notices += influence_notices(found, test) if errors.rule.robust else []
    criterion = _criterion(estimate, found) if errors.rule.by_units else None
    return Findings(
        **found.estimates(),
        model=problem.model,
        model_name=problem.model.name,
        description=bound.description,
        method=MinimumDistance.name,
        estimator=f"minimum distance, {problem.weights} weights"
        + ", admissible" * bool(bound.cones),
        weights=problem.weights,
        constrained=bound.constrained,
        errors=errors.rule.words,
        objective=estimate.objective,
        unconstrained_objective=_unconstrained_objective(estimate),
        convergence=convergence,
        overidentification=weighted_test(estimate, at_any_cost=False) if se else None,
        newey=found.newey,
        intervals=intervals,
        scores=scores,
        notices=(*data_notices(bound, problem.moments), *notices),
        moments=problem.moments,
        fitted=estimate.fitted,
        details={"criterion": criterion},
        remarks={} if criterion is None else {"Criterion": f"{criterion:.6g}; lower is better"},
        refitter=test,
        unconstrained=lambda: report_on(release_constraints(estimate), se),
    )


def _criterion(estimate: Estimate, found: Assessment) -> float | None:
    """The objective, plus `log n` times what the parameters take from it by fitting noise.

    Under optimal weights that is Andrews and Lu's BIC. Weights from the model differ between
    models, so they allow no comparison.
    """
    problem, moments = estimate.problem, estimate.problem.moments
    size = moments.n_units or (None if moments.n is None else moments.n.max())
    if found.cov is None or problem.first is not None or size is None:
        return None
    factor = estimate.factor @ np.linalg.pinv(problem.bound.listed_derivative(estimate.x))
    return estimate.objective + float(np.log(size) * np.sum(factor @ found.cov * factor))


def _bent(estimate: Estimate, found: Assessment) -> list[str]:
    """Parameters for which the linear model, at an end of their interval, is off by an error.

    Where it is, simulated intervals cover 92% or less. A large problem is not checked.
    """
    problem, errors = estimate.problem, found.std_errors
    if problem.solver.large or found.cov is None or estimate.exact:
        return []
    derivative, bent = problem.bound.listed_derivative(estimate.x), []
    response, to_x = estimate.sensitivity() @ derivative.T, np.linalg.pinv(derivative)
    for j in np.flatnonzero(errors > 0):
        for step in np.outer([-1.96, 1.96], found.cov[j] / errors[j]):
            fitted = Jacobian(problem.solver.distance, estimate.x + to_x @ step).at(None)[0]
            with np.errstate(invalid="ignore", over="ignore"):
                if not abs((fitted - estimate.fitted) @ response[:, j] - step[j]) < errors[j]:
                    bent.append(problem.bound.listed[j])
    return list(dict.fromkeys(bent))


def _small_cells(estimate: Estimate, found: Assessment, se: str | None) -> tuple[Notice, ...]:
    problem = estimate.problem
    if not may_have_small_cells(problem.moments, problem.weights):
        return ()
    sensitivity = estimate.sensitivity() @ problem.bound.listed_derivative(estimate.x).T
    errors = dict(zip(found.params, found.std_errors, strict=True))
    corrected = se in ("jackknife", "robust")
    return small_cells(problem.moments, sensitivity, errors, problem.weights, corrected)


def biased_weights(moments: MomentSet, weights: str, scored: bool) -> list[Notice]:
    if weights != "optimal":
        return []
    message = "Optimal weights bias variances downward in small samples (Altonji and Segal)"
    if scored and not isinstance(moments.variance, GivenOmega):
        return [Notice("optimal_weights", f"{message}. The intervals allow for that.", False)]
    remedy = f"{option('weights', 'model-optimal')} avoids that."
    message += f", and their intervals are then too short. {remedy}"
    return [Notice("optimal_weights", message)]


def release_constraints(estimate: Estimate) -> Estimate:
    """The unconstrained refit, from the estimate and from its starts."""
    starts = np.concatenate([estimate.x[None], estimate.starts])
    return minimize(
        estimate.problem.released(), starts[: 1 if estimate.problem.solver.large else None]
    )


def _unconstrained_objective(estimate: Estimate) -> float | None:
    """Hoffmann's check: if constraints raise the objective by much, a minimum may be missed."""
    if not (estimate.problem.bound.constrained and len(estimate.active)):
        return None
    return min(release_constraints(estimate).objective, estimate.objective)


def _lower_elsewhere(estimate: Estimate) -> list[Notice]:
    attempts, problem = estimate.attempts, estimate.problem
    lowest, reported = int(np.nanargmin(attempts.objective)), attempts.objective[estimate.best]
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
    problem, attempts = estimate.problem, estimate.attempts
    explained = np.linalg.norm(estimate.gradient @ estimate.geometry.inverse_root)
    gradient = 0.0 if estimate.exact else explained / estimate.objective**0.5
    iterations, lowest = int(attempts.iterations[estimate.best]), attempts.objective[estimate.best]
    agreed = int((np.abs(attempts.objective - lowest) <= tie_margin(lowest, problem.target)).sum())
    if estimate.status == Status.CONVERGED:
        message = (
            f"{agreed} of {len(attempts.x)} starts reached this minimum; {iterations} iterations, "
            f"relative gradient {gradient:.0e}, condition number {estimate.geometry.condition:.3g}."
        )
    else:
        message = failure_words(
            estimate.status, iterations, problem.bound, estimate.x, problem.variance
        )
    return Convergence(
        converged=estimate.status == Status.CONVERGED,
        message=message,
        iterations=iterations,
        starts=len(attempts.x),
        starts_agreeing=agreed,
        relative_gradient=float(gradient),
        condition_number=estimate.geometry.condition,
    )
