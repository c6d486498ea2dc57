"""A whole maximum-likelihood fit: the estimate, its errors, and the evidence about both."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcov.distance.sandwich import errors_words
from jaxcov.errors import Notice, option
from jaxcov.inference.assessment import Evidence, assess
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

_fitted_moments: Callable[..., Any] = compiling.kernel(Kernel.moments)


class Peak(NamedTuple):
    """The highest point found."""

    climb: Climb
    starts: int
    starts_agreeing: int


def find_peak(surface: Surface, max_iterations: int) -> Peak:
    climbs = [maximize(surface, start, max_iterations) for start in choose_starts(surface)]
    highest = max(climb.point.value for climb in climbs)
    tied = [climb for climb in climbs if climb.point.value >= highest - SAME_HEIGHT]
    best = min(tied, key=lambda climb: climb.status != Status.CONVERGED)
    bound = surface.bound
    x = snap_to_bounds(bound, make_invertible(bound, best.point.x), surface.variance)
    if not np.array_equal(x, best.point.x):
        moved = surface.at(x, best.point.means)
        if moved.value > -np.inf:  # unless a variance of exactly 0 leaves no likelihood
            best = best._replace(point=moved, information=surface.information(moved))
    return Peak(best, len(climbs), len(tied))


def maximum_likelihood(surface: Surface, options: FitOptions, device: jax.Device) -> Findings:
    se, intervals, max_iterations = options.se, options.intervals, options.max_iterations
    surface.compile_ahead(with_errors=bool(se))
    peak, bound = find_peak(surface, max_iterations), surface.bound
    point, factor = peak.climb.point, information_factor(peak.climb.information)
    anywhere, errors = structure(surface, point, factor), None
    test, several = (
        LikelihoodRefitter(surface, peak.climb, max_iterations, device),
        surface.moments.n_units != 1,
    )

    def spread(directions: np.ndarray) -> np.ndarray | None:
        nonlocal errors
        if se == "robust" and several:
            errors = sandwich(test.curvature, test.top_scores, directions)
        elif se:
            scores = unit_scores_at(surface, point, test.curvature)
            errors = sandwich(test.curvature, scores, directions)
        return errors and errors.spread

    evidence = Evidence(point.x, factor, 0 * point.x, spread)
    if se == "robust" and surface.data.histories.cluster is not None:
        evidence = evidence._replace(df=lambda _, rows: np.full(len(rows), test.most_df))
    found = assess(bound, surface.variance, anywhere, evidence)
    geometry = found.geometry
    remedy = None if intervals == "score" else f"Use {option('intervals', 'score')}."
    notices = diagnose(bound, point.x, surface.variance, geometry, anywhere, remedy)
    convergence = _convergence(surface, peak, geometry, concave=not se or errors is not None)
    notices = [*convergence.notices, *notices, *_many_means(surface)]
    notices += [] if remedy is None else far_from_normal(bound, found, remedy)
    notices += influence_notices(found, test) if se == "robust" else []
    details = _details(surface, point, anywhere.rank, errors)
    no_errors = "none" if se else "none were asked for"
    kind = "restricted " if surface.restricted else ""
    return Findings(
        **common_findings(surface, point.x) | found.estimates(),
        method=MaximumLikelihood.name,
        estimator=f"Gaussian {kind}maximum likelihood, {engine_words(surface)}",
        errors=errors_words(se, surface.moments.sample) if errors else no_errors,
        intervals=intervals,
        scores=ScoreIntervals.of(test, anywhere.in_flat) if several else None,
        log_likelihood=point.value,
        convergence=convergence,
        notices=(*data_notices(bound, surface.moments), *surface.data.notices, *notices),
        details=details,
        refitter=test,
        remarks={
            "Criteria": f"AIC {details['aic']:.2f}, BIC {details['bic']:.2f}, for "
            f"{anywhere.rank} parameters and {len(details['means'])} means"
        },
    )


def _many_means(surface: Surface) -> list[Notice]:
    message = (
        f"Fitting {surface.data.means.free.sum():,} means would make the variances about "
        f"{surface.data.share_of_means:.0%} too small, so they are integrated out (REML). Compare "
        "this likelihood only with others that have the same means."
    )
    return [Notice("many_means", message, warning=False)] if surface.restricted else []


def structure(surface: Surface, point: Point, factor: np.ndarray) -> Identification:
    """What the panel can identify at any values. `factor` is of the information at `point`."""
    here = analyse(factor, factor[:0])
    if not here.in_flat.any():
        return here
    generic = point._replace(x=generic_point(surface.bound, surface.variance))
    information = surface.information(generic)
    if not np.isfinite(information).all():
        return here
    return analyse(information_factor(information), factor[:0])


def common_findings(surface: Surface, x: np.ndarray) -> dict[str, Any]:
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
    filtered = isinstance(surface.gaussian.engine, Filter)
    words = "by the Kalman filter" if filtered else "from dense covariance matrices"
    return words + ("" if surface.data.means.free.any() else ", with means of 0")


def mean_records(surface: Surface, means: np.ndarray) -> list[dict[str, Any]]:
    moments, table = surface.moments, surface.data.means
    if not table.free.any():
        return []
    own = moments.index.is_variance  # of the same people as each free mean, in the same order
    dates, by_experience = moments.index.s[own], moments.scheme.by == "experience"
    columns = {
        "group": moments.group_labels(moments.index.group[own]),
        "experience" if by_experience else "time": (
            dates if by_experience else moments.period_labels(dates)
        ),
        **moments.variable_labels(variable=moments.index.variable_s[own]),
        "n": moments.counts("A mean")[own],
        "mean": means[table.free],
    }
    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    return [dict(zip(columns, row, strict=True)) for row in rows]


def _details(surface: Surface, point: Point, rank: int, errors: Sandwich | None) -> dict[str, Any]:
    data, means = surface.data, mean_records(surface, point.means)
    count = rank + len(means)
    return {
        "aic": 2 * count - 2 * point.value,
        "bic": count * math.log(data.n_people) - 2 * point.value,
        "n_parameters": count,
        "n_observations": int(data.seen.sum()),
        "_simple_sample": data.histories.weight is None and data.histories.cluster is None,
        "_score_trace": errors and errors.trace,
        "_score_rank": errors and errors.rank,
        "means": means,
    }


def _convergence(
    surface: Surface, peak: Peak, geometry: Identification, concave: bool
) -> Convergence:
    point, status, iterations = peak.climb.point, peak.climb.status, peak.climb.iterations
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
