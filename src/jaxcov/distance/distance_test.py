"""The distance test: the rise in the objective under a restriction, against its bootstrap.

Replicates are recentred on the restricted fit, so the null holds in them. The test needs no rank
at the null and no standard error, so it serves on a bound too.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxcov.distance import overidentification
from jaxcov.distance.estimate import Estimate, Problem, minimize
from jaxcov.distance.multistart import best_of, tie_margin, with_first
from jaxcov.distance.profiles import holding
from jaxcov.distance.redrawing import Bootstrap, run_job
from jaxcov.distance.refitter import DistanceRefitter
from jaxcov.distance.solver import Solver
from jaxcov.distance.starts import feasible
from jaxcov.errors import require_count
from jaxcov.inference.findings import HypothesisTest
from jaxcov.inference.functions import null_of
from jaxcov.inference.refitting import Resampling
from jaxcov.inference.resampling import require_resampling
from jaxcov.models.cells import AnyArray
from jaxcov.models.expressions import parse_restrictions
from jaxcov.runtime.precision import in_float64
from jaxcov.solve.marquardt import Status

# Of the fit's own starts, for each replicate. It also starts from both of the sample's estimates.
_MOST_STARTS = 6


class BothFits(NamedTuple):
    drawing: Bootstrap
    restricted: Solver
    restricted_starts: AnyArray
    free: Solver
    free_starts: AnyArray


def refit_both(job: BothFits, numbers: Array, count: Array) -> dict[str, Array]:
    targets = job.drawing.targets(numbers, count)
    null = best_of(job.restricted, targets, job.restricted_starts[None], count)
    starts = with_first(null.x, job.free_starts, job.free.lower, job.free.upper)
    free = best_of(job.free, targets, starts, count)
    return {
        "restricted": null.objective,
        "free": free.objective,
        "status": null.status,
        "free_status": free.status,
    }


@in_float64
def distance_test(refitter: DistanceRefitter, text: str, resampling: Resampling) -> HypothesisTest:
    replicates = resampling.replicates
    require_count("The number of bootstrap replicates", replicates, 19)
    require_resampling(refitter, resampling)
    estimate = refitter.estimate
    name = f"Distance test of {text}"
    null = _restricted_fit(estimate, text, np.concatenate([estimate.x[None], estimate.starts]))
    # Replicates lie around the restricted fit, and the prediction must hold there.
    around_null = refitter.near(null.x)
    if around_null is not refitter:
        null = _restricted_fit(around_null.estimate, text, null.x[None])
    if null.status != Status.CONVERGED:
        note = "The restricted fit did not converge. The restrictions may contradict the bounds."
        return HypothesisTest(name, note=note)

    problem = around_null.problem
    n_starts = 0 if problem.solver.large else _MOST_STARTS
    free_starts = np.concatenate([estimate.x[None], _spread_out(estimate.starts, n_starts)])
    null_starts = np.concatenate([null.x[None], _spread_out(null.starts[1:], n_starts // 2)])
    job = around_null.bootstrap_job(resampling, null.residuals)
    data = BothFits(job.data, null.problem.solver, null_starts, problem.solver, free_starts)
    size = min(job.chunk_size, replicates)
    job = replace(job, title="Distance test", task=refit_both, data=data, chunk_size=size)
    rows = run_job(estimate, job, resampling)
    # A replicate that ran off still has its objectives, and leaving it out would bias the test.
    rises = (rows["restricted"] - rows["free"])[np.isfinite(rows["restricted"] + rows["free"])]
    if len(rises) == 0:
        return HypothesisTest(name, note="Every replicate had singular weights.")
    rise = max(null.objective - estimate.objective, 0.0)
    p_value = (1 + np.sum(rises >= rise - tie_margin(null.objective, problem.target))) / (
        1 + len(rises)
    )
    failed = np.sum(
        (rows["status"] != Status.CONVERGED) | (rows["free_status"] != Status.CONVERGED)
    )
    note = f"From {replicates:,} replicates under the null, of which {failed:,} did not converge."
    return HypothesisTest(name, rise, None, float(p_value), note)


def recentred_test(refitter: DistanceRefitter, resampling: Resampling) -> HypothesisTest:
    """Over-identification: is the objective as low as when the model is true by construction?"""
    estimate = refitter.estimate
    job = refitter.bootstrap_job(resampling, estimate.residuals)
    rows = run_job(estimate, job, resampling)
    # A replicate that ran off still has an objective, and leaving it out would bias the test.
    objectives = rows["objective"][np.isfinite(rows["objective"])]
    if len(objectives) == 0:
        return HypothesisTest(overidentification.NAME, note="Every replicate had singular weights.")
    p_value = (1 + np.sum(objectives >= estimate.objective)) / (1 + len(objectives))
    failed = np.sum(~np.isin(rows["status"], (Status.CONVERGED, Status.RAN_OFF)))
    note = (
        f"From {resampling.replicates:,} recentred bootstrap replicates, of which {failed:,} did "
        "not converge."
    )
    return HypothesisTest(overidentification.NAME, estimate.objective, None, float(p_value), note)


def _spread_out(starts: np.ndarray, most: int) -> np.ndarray:
    return starts[np.unique(np.linspace(0, len(starts) - 1, min(most, len(starts))).astype(int))]


def _restricted_fit(estimate: Estimate, text: str, starts: np.ndarray) -> Estimate:
    """The best fit of the estimate's problem under the restrictions in `text`."""
    problem = estimate.problem
    restricted, held = _restricted(problem, text)
    starts = np.clip(starts, restricted.solver.lower, restricted.solver.upper)
    return minimize(restricted, feasible(problem.bound, starts, problem.variance, held))


def _restricted(problem: Problem, text: str) -> tuple[Problem, np.ndarray]:
    """Also marks the coordinates that it holds. Those need only bounds, and no new kernel."""
    bound = problem.bound
    null = null_of(parse_restrictions(text, bound.listed), text, bound, problem.variance)
    held = np.zeros(len(bound.free), bool)
    if null.functions is not None:
        return replace(problem, solver=holding(problem, null.functions)), held
    lower, upper = bound.lower.copy(), bound.upper.copy()
    lower[null.which] = upper[null.which] = null.values
    held[null.which] = True
    return replace(problem, solver=replace(problem.solver, lower=lower, upper=upper)), held
