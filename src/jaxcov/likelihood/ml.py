"""A whole maximum-likelihood fit: the estimate, its standard errors, and the evidence on both."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcov.distance.sandwich import errors_words
from jaxcov.errors import Notice, option
from jaxcov.inference.assessment import Assessment, Evidence, assess
from jaxcov.inference.diagnosis import data_notices, diagnose, failure_words, far_from_normal
from jaxcov.inference.findings import Convergence, Findings
from jaxcov.inference.identification import (
    Identification,
    analyse,
    generic_point,
    snap_to_bounds,
)
from jaxcov.inference.influential import influence_notices
from jaxcov.inference.score_intervals import ScoreIntervals
from jaxcov.likelihood.kalman import Filter
from jaxcov.likelihood.maximum import Climb, maximize
from jaxcov.likelihood.ratio import SAME_HEIGHT
from jaxcov.likelihood.refitter import LikelihoodRefitter
from jaxcov.likelihood.sandwich import Sandwich, sandwich, unit_scores_at
from jaxcov.likelihood.starts import choose_starts
from jaxcov.likelihood.surface import Point, Surface, information_factor
from jaxcov.methods import FitOptions, MaximumLikelihood
from jaxcov.models.invertible import make_invertible
from jaxcov.models.kernel import Kernel
from jaxcov.runtime import compiling
from jaxcov.solve.marquardt import Status

_fitted_moments: Callable[..., Float[Array, " moments"]] = compiling.kernel(Kernel.moments)


class Peak(NamedTuple):
    """The highest point found, with how many starts were tried and how many reached it."""

    climb: Climb
    starts: int
    starts_agreeing: int


def find_peak(surface: Surface, max_iterations: int) -> Peak:
    """Maximise the likelihood from several starts, and keep the highest maximum."""
    climbs = [maximize(surface, start, max_iterations) for start in choose_starts(surface)]
    highest = max(climb.point.value for climb in climbs)
    tied = [climb for climb in climbs if climb.point.value >= highest - SAME_HEIGHT]
    converged = [climb for climb in tied if climb.status == Status.CONVERGED]
    best = converged[0] if converged else tied[0]

    invertible = make_invertible(surface.bound, best.point.x)
    x = snap_to_bounds(surface.bound, invertible, surface.variance)
    if not np.array_equal(x, best.point.x):
        moved = surface.at(x, best.point.means)
        if moved.value > -np.inf:  # unless a variance of exactly 0 leaves no likelihood
            best = best._replace(point=moved, information=surface.information(moved))
    return Peak(best, len(climbs), len(tied))


def maximum_likelihood(surface: Surface, options: FitOptions, device: jax.Device) -> Findings:
    """Maximise equation (32), and find the standard errors and the warnings that go with it."""
    surface.compile_ahead(with_errors=bool(options.se))
    peak = find_peak(surface, options.max_iterations)
    point = peak.climb.point
    factor = information_factor(peak.climb.information)
    anywhere = structure(surface, point, factor)

    refitter = LikelihoodRefitter(surface, peak.climb, options.max_iterations, device)
    found, errors = _assess(refitter, factor, anywhere, options)
    is_concave = not options.se or errors is not None
    convergence = _convergence(surface, peak, found.geometry, is_concave)
    notices = _notices(refitter, found, anywhere, convergence, options)
    details = _details(surface, point, anywhere.rank, errors)

    scores = None
    if surface.moments.n_units != 1:
        scores = ScoreIntervals.of(refitter, anywhere.in_flat)
    kind = "restricted " if surface.restricted else ""
    fields = common_findings(surface, point.x) | found.estimates()
    return Findings(
        **fields,
        method=MaximumLikelihood.name,
        estimator=f"Gaussian {kind}maximum likelihood, {engine_words(surface)}",
        errors=_errors_words(surface, options, errors),
        intervals=options.intervals,
        scores=scores,
        log_likelihood=point.value,
        convergence=convergence,
        notices=notices,
        details=details,
        refitter=refitter,
        remarks={
            "Criteria": f"AIC {details['aic']:.2f}, BIC {details['bic']:.2f}, for "
            f"{anywhere.rank} parameters and {len(details['means'])} means"
        },
    )


def _assess(
    refitter: LikelihoodRefitter,
    factor: Float[np.ndarray, "k k"],
    anywhere: Identification,
    options: FitOptions,
) -> tuple[Assessment, Sandwich | None]:
    """Find what is identified at the maximum, and the sandwich in those directions.

    There is no sandwich if none was asked for, or if the likelihood is not concave there.
    """
    surface = refitter.surface
    point = refitter.top.point
    is_robust = options.se == "robust"
    errors: Sandwich | None = None

    def spread(directions: Float[np.ndarray, "k open"]) -> Float[np.ndarray, "open open"] | None:
        nonlocal errors  # only `assess` knows the directions
        if not options.se:
            return None
        if is_robust and surface.moments.n_units != 1:
            scores = refitter.top_scores
        else:
            scores = unit_scores_at(surface, point, refitter.curvature)
        errors = sandwich(refitter.curvature, scores, directions)
        return None if errors is None else errors.spread

    evidence = Evidence(point.x, factor, 0 * point.x, spread)
    if is_robust and surface.data.histories.cluster is not None:
        evidence = evidence._replace(df=lambda _, rows: np.full(len(rows), refitter.most_df))
    found = assess(surface.bound, surface.variance, anywhere, evidence)
    return found, errors


def _notices(
    refitter: LikelihoodRefitter,
    found: Assessment,
    anywhere: Identification,
    convergence: Convergence,
    options: FitOptions,
) -> tuple[Notice, ...]:
    """Gather what a reader should know: first of the data, then of the search and the estimate."""
    surface = refitter.surface
    bound = surface.bound
    remedy = None if options.intervals == "score" else f"Use {option('intervals', 'score')}."
    notices = [
        *data_notices(bound, surface.moments),
        *surface.data.notices,
        *convergence.notices,
        *diagnose(bound, refitter.x, surface.variance, found.geometry, anywhere, remedy),
        *_many_means(surface),
    ]
    if remedy is not None:
        notices += far_from_normal(bound, found, remedy)
    if options.se == "robust":
        notices += influence_notices(found, refitter)
    return tuple(notices)


def _errors_words(surface: Surface, options: FitOptions, errors: Sandwich | None) -> str:
    """Say what kind of standard errors the fit has."""
    if errors is not None:
        return errors_words(options.se, surface.moments.sample)
    return "none" if options.se else "none were asked for"


def _many_means(surface: Surface) -> list[Notice]:
    """Say so if the means were integrated out."""
    if not surface.restricted:
        return []
    message = (
        f"Fitting {surface.data.means.free.sum():,} means would make the variances about "
        f"{surface.data.share_of_means:.0%} too small, so they are integrated out (REML). Compare "
        "this likelihood only with others that have the same means."
    )
    return [Notice("many_means", message, warning=False)]


def structure(surface: Surface, point: Point, factor: Float[np.ndarray, "k k"]) -> Identification:
    """Find what the panel can identify at any values, and not only at `point`.

    `factor` is that of the information at `point`.
    """
    no_constraints = factor[:0]
    here = analyse(factor, no_constraints)
    if not here.in_flat.any():
        return here
    generic = point._replace(x=generic_point(surface.bound, surface.variance))
    information = surface.information(generic)
    if not np.isfinite(information).all():
        return here
    return analyse(information_factor(information), no_constraints)


def common_findings(surface: Surface, x: Float[np.ndarray, " k"]) -> dict[str, Any]:
    """The fields of `Findings` that are the same for every estimator here."""
    bound = surface.bound
    with compiling.quickly():
        fitted = np.asarray(_fitted_moments(bound.kernel, x, surface.moments.cell_map))
    return {
        "model": surface.model,
        "model_name": surface.model.name,
        "description": bound.description,
        "weights": None,
        "constrained": bound.constrained,
        "params": dict(zip(bound.listed, bound.listed_values(x).tolist(), strict=True)),
        "objective": None,
        "moments": surface.moments,
        "fitted": fitted,
    }


def engine_words(surface: Surface) -> str:
    """Say how the likelihood was computed."""
    is_filtered = isinstance(surface.gaussian.engine, Filter)
    words = "by the Kalman filter" if is_filtered else "from dense covariance matrices"
    if not surface.data.means.free.any():
        words += ", with means of 0"
    return words


def mean_records(
    surface: Surface, means: Float[np.ndarray, "groups dates"]
) -> list[dict[str, object]]:
    """List each estimated mean with its group, its date and its number of people."""
    moments = surface.moments
    is_free = surface.data.means.free
    if not is_free.any():
        return []
    own = moments.index.is_variance  # of the same people as each free mean, in the same order
    dates = moments.index.s[own]
    columns = {"group": moments.group_labels(moments.index.group[own])}
    if moments.scheme.by == "experience":
        columns["experience"] = dates
    else:
        columns["time"] = moments.period_labels(dates)
    columns |= moments.variable_labels(variable=moments.index.variable_s[own])
    columns["n"] = moments.counts("A mean")[own]
    columns["mean"] = means[is_free]
    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    return [dict(zip(columns, row, strict=True)) for row in rows]


def _details(surface: Surface, point: Point, rank: int, errors: Sandwich | None) -> dict[str, Any]:
    """Return the information criteria, the means, and what a likelihood-ratio test needs."""
    data = surface.data
    means = mean_records(surface, point.means)
    count = rank + len(means)
    return {
        "aic": 2 * count - 2 * point.value,
        "bic": count * math.log(data.n_people) - 2 * point.value,
        "n_parameters": count,
        "n_observations": int(data.seen.sum()),
        "_simple_sample": data.histories.weight is None and data.histories.cluster is None,
        "_score_trace": None if errors is None else errors.trace,
        "_score_rank": None if errors is None else errors.rank,
        "means": means,
    }


def _convergence(
    surface: Surface, peak: Peak, geometry: Identification, concave: bool
) -> Convergence:
    """Judge whether the search converged to a maximum, and put that in words."""
    point = peak.climb.point
    status = peak.climb.status
    iterations = peak.climb.iterations
    # A Newton step from here would be this long, in standard errors.
    distance = float(np.linalg.norm(point.gradient @ geometry.inverse_root))
    if status != Status.CONVERGED:
        message = failure_words(status, iterations, surface.bound, point.x, surface.variance)
    elif not concave:
        message = (
            "the likelihood is level here, but does not fall away in every direction, so there are "
            "no standard errors. Try other starts or a smaller model."
        )
    else:
        message = (
            f"{peak.starts_agreeing} of {peak.starts} starts reached this maximum; {iterations} "
            f"iterations, {distance:.0e} standard errors from the top, condition number "
            f"{geometry.condition:.3g}."
        )
    return Convergence(
        converged=status == Status.CONVERGED and concave,
        message=message,
        iterations=iterations,
        starts=peak.starts,
        starts_agreeing=peak.starts_agreeing,
        relative_gradient=distance / math.sqrt(surface.data.seen.sum()),
        condition_number=geometry.condition,
    )
