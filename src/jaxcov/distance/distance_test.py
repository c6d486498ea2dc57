"""The distance test: the rise in the objective under a restriction, against its bootstrap.

Replicates are recentred on the restricted fit, so the null holds in them. The test needs no rank
at the null and no standard error, so it serves on a bound too.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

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
from jaxcov.models.expressions import parse_restrictions
from jaxcov.runtime.arrays import AnyArray
from jaxcov.runtime.batch import Job
from jaxcov.runtime.precision import in_float64
from jaxcov.solve.marquardt import Status

# A replicate takes this many of the fit's own starts, besides both of the sample's estimates.
_MOST_STARTS = 6
# With fewer, no p-value could be as low as 5%.
_FEWEST_REPLICATES = 19


class BothFits(NamedTuple):
    """All that is needed to draw replicates, and to fit each with and without the restriction."""

    drawing: Bootstrap
    restricted: Solver
    restricted_starts: Float[AnyArray, "restricted_starts k"]
    free: Solver
    free_starts: Float[AnyArray, "free_starts k"]


def refit_both(
    job: BothFits, numbers: Int[Array, " chunk"], count: Int[Array, ""]
) -> dict[str, Array]:
    """Fit the first `count` of these replicates under the null, and then freely from there."""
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
    """Test the restrictions in `text` by how far they raise the objective."""
    replicates = resampling.replicates
    require_count("The number of bootstrap replicates", replicates, _FEWEST_REPLICATES)
    require_resampling(refitter, resampling)
    estimate = refitter.estimate
    name = f"Distance test of {text}"

    starts = np.concatenate([estimate.x[None], estimate.starts])
    null = _restricted_fit(estimate, text, starts)
    # Replicates lie around the restricted fit, and the prediction must hold there.
    around_null = refitter.near(null.x)
    if around_null is not refitter:
        null = _restricted_fit(around_null.estimate, text, null.x[None])
    if null.status != Status.CONVERGED:
        note = "The restricted fit did not converge. The restrictions may contradict the bounds."
        return HypothesisTest(name, note=note)

    job = _job_under_null(around_null, estimate, null, resampling)
    rows = run_job(estimate, job, resampling)
    # A replicate that ran off still has its objectives, and leaving it out would bias the test.
    has_objectives = np.isfinite(rows["restricted"] + rows["free"])
    rises = (rows["restricted"] - rows["free"])[has_objectives]
    if len(rises) == 0:
        return HypothesisTest(name, note="Every replicate had singular weights.")

    rise = max(null.objective - estimate.objective, 0.0)
    margin = tie_margin(null.objective, around_null.problem.target)
    p_value = _p_value(rises, rise - margin)
    converged = (rows["status"] == Status.CONVERGED) & (rows["free_status"] == Status.CONVERGED)
    failed = np.sum(~converged)
    note = f"From {replicates:,} replicates under the null, of which {failed:,} did not converge."
    return HypothesisTest(name, rise, None, p_value, note)


def recentred_test(refitter: DistanceRefitter, resampling: Resampling) -> HypothesisTest:
    """Test over-identification: is the objective as low as when the model is true by design?"""
    estimate = refitter.estimate
    job = refitter.bootstrap_job(resampling, estimate.residuals)
    rows = run_job(estimate, job, resampling)
    # A replicate that ran off still has an objective, and leaving it out would bias the test.
    objectives = rows["objective"][np.isfinite(rows["objective"])]
    if len(objectives) == 0:
        return HypothesisTest(overidentification.NAME, note="Every replicate had singular weights.")
    p_value = _p_value(objectives, estimate.objective)
    failed = np.sum(~np.isin(rows["status"], (Status.CONVERGED, Status.RAN_OFF)))
    note = (
        f"From {resampling.replicates:,} recentred bootstrap replicates, of which {failed:,} did "
        "not converge."
    )
    return HypothesisTest(overidentification.NAME, estimate.objective, None, p_value, note)


def _p_value(statistics: Float[np.ndarray, " replicates"], observed: float) -> float:
    """Return the share of statistics that are as large as the `observed`, counting it as one."""
    n_as_large = np.sum(statistics >= observed)
    return float((1 + n_as_large) / (1 + len(statistics)))


def _job_under_null(
    refitter: DistanceRefitter, estimate: Estimate, null: Estimate, resampling: Resampling
) -> Job:
    """Set up the bootstrap that is recentred on the `null`, and fits each replicate twice."""
    solver = refitter.problem.solver
    n_starts = 0 if solver.large else _MOST_STARTS
    free_starts = np.concatenate([estimate.x[None], _spread_out(estimate.starts, n_starts)])
    null_starts = np.concatenate([null.x[None], _spread_out(null.starts[1:], n_starts // 2)])
    job = refitter.bootstrap_job(resampling, null.residuals)
    data = BothFits(job.data, null.problem.solver, null_starts, solver, free_starts)
    size = min(job.chunk_size, resampling.replicates)
    return replace(job, title="Distance test", task=refit_both, data=data, chunk_size=size)


def _spread_out(starts: Float[np.ndarray, "starts k"], most: int) -> Float[np.ndarray, "some k"]:
    """Choose up to `most` of the starts, evenly spaced in their list."""
    positions = np.linspace(0, len(starts) - 1, min(most, len(starts)))
    return starts[np.unique(positions.astype(int))]


def _restricted_fit(
    estimate: Estimate, text: str, starts: Float[np.ndarray, "starts k"]
) -> Estimate:
    """Find the best fit of the estimate's problem under the restrictions in `text`."""
    problem = estimate.problem
    restricted, held = _restricted_problem(problem, text)
    starts = np.clip(starts, restricted.solver.lower, restricted.solver.upper)
    starts = feasible(problem.bound, starts, problem.variance, held)
    return minimize(restricted, starts)


def _restricted_problem(problem: Problem, text: str) -> tuple[Problem, Bool[np.ndarray, " k"]]:
    """Impose the restrictions in `text`, and mark the coordinates that they hold at a value.

    Holding a coordinate needs only equal bounds, and no new kernel.
    """
    bound = problem.bound
    restrictions = parse_restrictions(text, bound.listed)
    null = null_of(restrictions, text, bound, problem.variance)
    held = np.zeros(len(bound.free), bool)
    if null.functions is not None:
        solver = holding(problem, null.functions)
    else:
        lower = bound.lower.copy()
        upper = bound.upper.copy()
        lower[null.which] = null.values
        upper[null.which] = null.values
        held[null.which] = True
        solver = replace(problem.solver, lower=lower, upper=upper)
    return replace(problem, solver=solver), held
