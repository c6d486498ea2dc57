"""A whole fit of a non-linear process: the estimate, its standard errors, and the evidence."""

from __future__ import annotations

import math
from dataclasses import asdict, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxcov.distance.sandwich import errors_words
from jaxcov.errors import JaxcovError, Notice, listing, option
from jaxcov.inference.assessment import Assessment, Evidence, assess
from jaxcov.inference.diagnosis import data_notices, diagnose, failure_words
from jaxcov.inference.findings import Convergence, Findings, HypothesisTest, outcome_words
from jaxcov.inference.identification import Identification, analyse
from jaxcov.inference.score_intervals import USUAL_LEVEL
from jaxcov.inference.small_samples import cluster_shares, few_clusters
from jaxcov.likelihood.device import running_on
from jaxcov.likelihood.nonlinear.copies import copies_of
from jaxcov.likelihood.nonlinear.features import (
    MEDIAN,
    FittedProcess,
    Landmarks,
    states_at_twelfths,
)
from jaxcov.likelihood.nonlinear.likelihood import Square, grid_likelihood
from jaxcov.likelihood.nonlinear.linearity import linearity_test
from jaxcov.likelihood.nonlinear.refitter import GridRefitter
from jaxcov.likelihood.nonlinear.scope import parts_of, people_to_fit, settled
from jaxcov.likelihood.nonlinear.search import FINE_ENOUGH, FIRST_STATES, Peak, find_peak
from jaxcov.likelihood.nonlinear.survey import survey_of
from jaxcov.likelihood.surface import information_factor
from jaxcov.methods import FitOptions, MaximumLikelihood, Request, require_plain_errors
from jaxcov.models.markov import step_on
from jaxcov.models.model import Model, bind, restrictions_of
from jaxcov.moments.covariance_set import CovarianceSet
from jaxcov.moments.empirical import as_covariances
from jaxcov.moments.influence import Influence
from jaxcov.moments.latent import LATENT
from jaxcov.moments.moment_set import Remeasured
from jaxcov.people.histories import People
from jaxcov.runtime.devices import find_devices
from jaxcov.runtime.precision import in_float64
from jaxcov.solve.marquardt import Status

# The Hessian must curve by at least this share of what the outer product of the scores does.
_LEAST_CURVATURE = 1e-6


@in_float64
def fit_on_grid(
    model: Model, data: CovarianceSet | People | None, method: MaximumLikelihood, request: Request
) -> Findings:
    """Maximise equation (N5). Unlike the Kalman filter, it runs on a GPU if JAX sees one."""
    options = request.options
    require_plain_errors(method, options)
    state, noise = parts_of(model)
    moments = as_covariances(data)
    people = people_to_fit(moments)
    step = step_on(moments.grid, state.step)
    device = find_devices(method.device)[0]
    with running_on(device):
        survey = survey_of(people, step, noise.no_earnings)
        model = settled(model, survey, step, moments.scheme.has_experience)
        bound = bind(model, moments.cell_map.cells, moments.grid, constrained=options.constrained)
        if floors := [floor.label for floor in bound.floors()]:
            raise JaxcovError(
                f"This likelihood cannot keep the tie on {listing(floors)} "
                "within its range. Write the tie into the cdf itself."
            )
        likelihood = grid_likelihood(bound, people, survey, FIRST_STATES, device.platform)
        starts = restrictions_of(model).start
        peak = find_peak(likelihood, starts, request.seed, options.max_iterations)
        refitter = GridRefitter(model, moments, peak.likelihood, peak.climb, options.max_iterations)
        return _with_shape(_findings(refitter, peak, request))


class _Errors(NamedTuple):
    found: Assessment
    anywhere: Identification
    is_concave: bool
    linearity: HypothesisTest | None


def _findings(refitter: GridRefitter, peak: Peak, request: Request) -> Findings:
    bound = refitter.bound
    moments = refitter.moments
    likelihood = refitter.likelihood
    with_errors = bool(request.options.se) and moments.n_units != 1
    totals = refitter.totals(with_errors)
    errors = _errors(refitter, totals.products if with_errors else None, request.options)
    convergence = _convergence(refitter, peak, errors)
    copies = _of_copies(moments, copies_of(likelihood, refitter.x, request.seed))

    survey = likelihood.survey
    landmarks = Landmarks(
        states=states_at_twelfths(likelihood.filter.process.grid, totals.occupied),
        sd=survey.sd,
        youngest=int(survey.layout.ages.min()),
        mean_experience=survey.mean_experience,
        oldest=int(survey.layout.ages.max()),
    )
    n_states = likelihood.n_states
    remarks = {
        "Grid": f"{n_states} states; {2 * n_states} would move no estimate by more than "
        f"{peak.move:.2g} standard errors"
    }
    if errors.linearity is not None:
        remarks["Linearity"] = outcome_words(errors.linearity)
    return Findings(
        **errors.found.estimates(),
        model=refitter.model,
        model_name=refitter.model.name,
        description=bound.description,
        method=MaximumLikelihood.name,
        estimator="penalised maximum likelihood, by a filter on a grid",
        weights=None,
        constrained=bound.constrained,
        errors=_errors_words(refitter, request.options, errors),
        objective=None,
        log_likelihood=peak.climb.point.log_likelihood,
        convergence=convergence,
        notices=_notices(refitter, peak, errors, convergence),
        moments=moments,
        fitted=copies.values,
        simulation_error=np.sqrt(copies.variance.own_variances()),
        details={
            "step": likelihood.filter.process.initial.clock.step,
            "grid": {"states": n_states, "move_if_doubled": peak.move},
            "linearity": errors.linearity and asdict(errors.linearity),
            "_landmarks": landmarks._asdict(),
        },
        remarks=remarks,
        refitter=refitter,
    )


def _of_copies(moments: CovarianceSet, copies: People) -> Remeasured:
    """Take the same covariances in drawn people, of whom none is censored."""
    influence = moments.influence
    exact = Influence(replace(influence.sample, latent=None), moments.pools, influence.centres)
    return replace(moments, variance=exact).remeasured(copies)


def _errors(refitter: GridRefitter, products: Square | None, options: FitOptions) -> _Errors:
    """Find the covariance of equation (N9), from the `products` of the units' scores."""
    x = refitter.x
    factor = information_factor(refitter.information)
    anywhere = analyse(factor, factor[:0])
    penalty = refitter.likelihood.penalty(x)
    bread: Square | None = None  # the inverse of the curvature, in the open directions

    def spread(directions: Float[np.ndarray, "k open"]) -> Float[np.ndarray, "open open"] | None:
        nonlocal bread  # only `assess` knows the directions
        if products is None:
            return None
        curvature = directions.T @ refitter.curvature.matrix @ directions
        if not np.isfinite(curvature).all() or np.linalg.eigvalsh(curvature)[0] < _LEAST_CURVATURE:
            return None
        response = np.linalg.solve(curvature, directions.T)
        bread = directions @ response
        meat = products + penalty if options.se == "robust" else products
        return response @ meat @ response.T

    evidence = Evidence(x, factor, 0 * x, spread)
    if options.se == "robust" and refitter.likelihood.people.outline.clustered:
        evidence = evidence._replace(df=lambda _, rows: np.full(len(rows), refitter.most_df))
    found = assess(refitter.bound, refitter.variance, anywhere, evidence)
    if products is None or bread is None:
        return _Errors(found, anywhere, products is None, None)
    linearity = linearity_test(refitter.bound, x, bread @ (products + penalty) @ bread)
    return _Errors(found, anywhere, True, linearity)


def _errors_words(refitter: GridRefitter, options: FitOptions, errors: _Errors) -> str:
    if errors.found.cov is None:
        return "none" if options.se else "none were asked for"
    words = errors_words(options.se, refitter.moments.sample)
    return f"{words}, with the penalty's uncertainty" if options.se == "robust" else words


def _convergence(refitter: GridRefitter, peak: Peak, errors: _Errors) -> Convergence:
    """Judge whether the search ended at a maximum, on a grid that is fine enough."""
    climb = peak.climb
    geometry = errors.found.geometry
    distance = float(np.linalg.norm(climb.point.gradient @ geometry.inverse_root))
    failure = None
    if climb.status != Status.CONVERGED:
        failure = failure_words(
            climb.status, climb.iterations, refitter.bound, refitter.x, refitter.variance
        )
    elif not peak.move <= FINE_ENOUGH:
        failure = (
            f"even {peak.likelihood.n_states} states are too few for some narrow density. Earnings "
            "may be heaped, or often exactly unchanged. Check those, or hold the narrowest scale."
        )
    elif not errors.is_concave:
        failure = (
            "the likelihood is level here, but does not fall away in every direction, so there are "
            "no standard errors. Try other starts or a smaller model."
        )
    success = (
        f"{peak.starts_agreeing} of {peak.starts} starts reached this maximum; {climb.iterations} "
        f"iterations, {distance:.0e} standard errors from the top."
    )
    return Convergence(
        converged=failure is None,
        message=failure or success,
        iterations=climb.iterations,
        starts=peak.starts,
        starts_agreeing=peak.starts_agreeing,
        relative_gradient=distance / math.sqrt(refitter.likelihood.people.outline.n_observations),
        condition_number=geometry.condition,
    )


def _notices(
    refitter: GridRefitter, peak: Peak, errors: _Errors, convergence: Convergence
) -> tuple[Notice, ...]:
    """Gather what a reader should know: first of the data, then of the search and the estimate."""
    bound = refitter.bound
    remedy = f"Use {option('bootstrap')}."
    notices = [
        *(each for each in data_notices(bound, refitter.moments) if each != LATENT),
        *convergence.notices,
        *diagnose(
            bound, refitter.x, refitter.variance, errors.found.geometry, errors.anywhere, remedy
        ),
        *few_clusters(cluster_shares(refitter.moments), "Cluster more finely, if you can."),
    ]
    if refitter.likelihood.people.outline.n_censored:
        message = (
            "A censored value counts as the probability of earning at least its ceiling. Above the "
            "ceilings, the process is extrapolated."
        )
        notices.append(Notice("latent", message, warning=False))
    if peak.starts > 1 and peak.starts_agreeing == 1:
        message = (
            f"Only 1 of {peak.starts} starts reached the highest maximum, so there may be a higher "
            f"one. Compare fits with another {option('seed')}."
        )
        notices.append(Notice("one_start", message))
    return tuple(notices)


def _with_shape(findings: Findings) -> Findings:
    """Add persistence, dispersion and skewness at the mean age, to the JSON and the summary."""
    shape = FittedProcess(findings).shape(None, USUAL_LEVEL)
    mean = shape.mean_persistence.iloc[0]
    size = len(shape.dispersion)
    surface = shape.persistence["estimate"].to_numpy().reshape(size, size)
    details: dict[str, Any] = {
        "persistence": {
            "experience": mean["experience"],
            "states": shape.dispersion["state"].tolist(),
            "mean": mean["estimate"],
            "mean_std_error": mean["std_error"],
            "surface": surface.tolist(),
            "std_errors": shape.persistence["std_error"].to_numpy().reshape(size, size).tolist(),
        },
        "dispersion": _by_rank(shape.dispersion),
        "skewness": _by_rank(shape.skewness),
    }
    remarks = {
        "Persistence": f"{mean['estimate']:.3f} on average; {surface[MEDIAN, MEDIAN]:.3f} at the "
        f"medians, {surface[0, -1]:.3f} for a high shock at a low rank, and {surface[-1, 0]:.3f} "
        "for a low shock at a high rank"
    }
    return replace(
        findings, details={**findings.details, **details}, remarks=remarks | dict(findings.remarks)
    )


def _by_rank(table: pd.DataFrame) -> dict[str, list[float]]:
    return {"values": table["estimate"].tolist(), "std_errors": table["std_error"].tolist()}
