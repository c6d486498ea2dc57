"""The bootstrap over people or clusters."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcov.errors import JaxcovError, Notice, listing, require_count
from jaxcov.inference import overidentification
from jaxcov.inference.diagnosis import status_words
from jaxcov.inference.distance import Target
from jaxcov.inference.estimate import Estimate
from jaxcov.inference.findings import Draws, Findings, HypothesisTest
from jaxcov.inference.identification import binding_inequalities, snap_to_bounds
from jaxcov.inference.replicates import Reweighter, make_reweighter, reweighter_bytes
from jaxcov.inference.rescaling import Rescaling, rescale, scale_back
from jaxcov.inference.solver import Solver
from jaxcov.models.cells import AnyArray
from jaxcov.models.invertible import make_invertible
from jaxcov.models.specification import describe_for_checkpoint
from jaxcov.runtime import compiling
from jaxcov.runtime.batch import Execution, Job, replicate_key, run_batch
from jaxcov.runtime.blocks import map_first
from jaxcov.runtime.checkpoint import Rows, fingerprint
from jaxcov.runtime.memory import how_many, require_memory
from jaxcov.solve.marquardt import Status

# The bootstrap and the sandwich disagree if one's error is this many times the other's.
_DISAGREEMENT = 1.5


class Bootstrap(NamedTuple):
    reweighter: Reweighter
    solver: Solver
    seed: AnyArray
    start: AnyArray
    rescaling: Rescaling | None
    recentre: AnyArray  # taken off every replicate's moments
    at_once: int


def draw_counts(seed: Array, number: Array, n_units: int) -> Array:
    """How often replicate `number` draws each unit. It depends on nothing else."""
    key = replicate_key(seed, number)
    drawn = (jax.random.uniform(key, (n_units,)) * n_units).astype(jnp.int32)
    return jnp.zeros(n_units).at[drawn].add(1, mode="clip", wrap_negative_indices=False)


@compiling.kernel
def resample(job: Bootstrap, numbers: Array, count: Array) -> Target:
    """The targets for the first `count` of `numbers`."""
    resampler = job.reweighter.resampler

    def one(number: Array) -> Target:
        counts = draw_counts(job.seed, number, resampler.n_units)
        target = job.reweighter.target(counts, resampler.replicate(counts))
        return target._replace(values=target.values - job.recentre)

    return map_first(one, numbers, count, job.at_once)


def refit(job: Bootstrap, numbers: Array, count: Array) -> dict[str, Array]:
    found = job.solver.run(resample(job, numbers, count), job.start, count)
    return (scale_back(job.rescaling, found) if job.rescaling else found)._asdict()


def make_job(estimate: Estimate, seed: int, recentred: bool = False) -> Job:
    problem = estimate.problem
    moments, sample = problem.moments, problem.moments._sample
    require_count("The seed", seed, 0)
    if sample is None:
        raise JaxcovError(
            "The bootstrap draws people, but these moments came without them. Run it on the panel."
        )
    shared, each = reweighter_bytes(moments, problem.weights)
    require_memory(
        shared + each,
        f"A bootstrap of {sample.n_units:,} units and {len(moments):,} moments",
        "Use identity weights or fewer moments",
    )
    at_once = how_many(each, within=2**26, most=100)
    kernel, rescaling = rescale(problem.bound, estimate.x)
    solver = replace(problem.solver, distance=replace(problem.solver.distance, kernel=kernel))
    factor = estimate.factor @ rescaling.derivative() if rescaling else estimate.factor
    data = Bootstrap(
        make_reweighter(moments, problem.bound, problem.weights),
        solver.warmed(factor),
        np.array(seed % 2**63),
        rescaling.start if rescaling else estimate.x,
        rescaling,
        estimate.residuals * recentred,
        at_once,
    )
    scheme, histories, first_stage = moments._scheme, sample.histories, sample.histories.first_stage
    return Job(
        title="Bootstrap",
        task=refit,
        data=data,
        chunk_size=problem.solver.capacity,
        shared_bytes=shared,
        bytes_each=sum(leaf.nbytes for leaf in jax.tree.leaves(problem.target))
        + each * min(1, at_once / problem.solver.capacity),
        fingerprint=lambda: fingerprint(
            ["bootstrap", int(seed), recentred, problem.weights, problem.bound.constrained],
            [scheme.calendar.per_year, scheme.subperiods, *map(int, scheme.waves)],
            [scheme.by, bool(scheme.differences), bool(scheme.raw_products)],
            [int(moments._suppressed_below), first_stage and first_stage.formula],
            describe_for_checkpoint(problem.model),
            *(moments._group, moments._s, moments._t, histories.entry, sample.unit),
            *(histories.cohort, histories.weight, histories.experience),
            # Residuals differ in their last digits from one machine to the next.
            np.nan_to_num(histories.y, nan=np.inf).astype(np.float32),
        ),
    )


def _run(estimate: Estimate, replicates: int, seed: int, how: Execution, recentred: bool) -> Rows:
    require_count("The number of bootstrap replicates", replicates, 2)
    require_memory(
        48 * replicates * len(estimate.x), f"Keeping {replicates:,} replicates", "Draw fewer"
    )
    return run_batch(make_job(estimate, seed, recentred), replicates, how)


def bootstrap(estimate: Estimate, replicates: int, seed: int, how: Execution) -> Draws:
    rows = _run(estimate, replicates, seed, how, recentred=False)
    bound, variance = estimate.problem.bound, estimate.problem.variance
    x = snap_to_bounds(bound, make_invertible(bound, rows["x"]), variance)
    good = x[rows["status"] == Status.CONVERGED]
    on_bound = (good == bound.lower) | (good == bound.upper)
    on_any = on_bound.any(axis=1) | binding_inequalities(bound, good, variance).any(axis=1)
    shares = dict(zip(bound.names, on_bound.sum(axis=0) / max(len(good), 1), strict=True))
    return Draws(
        seed=int(seed),
        values=bound.listed_values(x),
        status=status_words(rows["status"]),
        on_bound=np.array([shares.get(name, 0.0) for name in bound.listed]),
        on_any_constraint=float(on_any.sum() / max(len(good), 1)),
    )


def recentred_test(
    estimate: Estimate, replicates: int, seed: int, how: Execution
) -> HypothesisTest:
    """Over-identification: is the objective as low as when the model is true by construction?"""
    rows = _run(estimate, replicates, seed, how, recentred=True)
    # A replicate that ran off still has an objective, and leaving it out would bias the test.
    objectives = rows["objective"][np.isfinite(rows["objective"])]
    if len(objectives) == 0:
        return HypothesisTest(overidentification.NAME, note="Every replicate had singular weights.")
    p_value = (1 + np.sum(objectives >= estimate.objective)) / (1 + len(objectives))
    failed = np.sum(rows["status"] != Status.CONVERGED)
    note = (
        f"From {replicates:,} recentred bootstrap replicates, of which {failed:,} did not converge."
    )
    return HypothesisTest(overidentification.NAME, estimate.objective, None, float(p_value), note)


def bootstrap_notices(findings: Findings, draws: Draws) -> list[Notice]:
    notices, good = [], draws.converged
    if failed := len(draws.values) - len(good):
        reasons, counts = np.unique(draws.status[draws.status != "converged"], return_counts=True)
        why = ", ".join(
            f"{reason}: {count:,}" for reason, count in zip(reasons, counts, strict=True)
        )
        message = (
            f"{failed:,} of {len(draws.values):,} bootstrap replicates failed ({why}), and are "
            "left out of the errors and intervals. They are often the most extreme ones."
        )
        notices.append(Notice("bootstrap_failures", message))
    if len(good) >= 50:
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = good.std(axis=0, ddof=1) / findings.std_errors
        odd = [
            f"{name} ({ratio:.3g}x)"
            for name, ratio in zip(findings.params, ratios, strict=True)
            if ratio > _DISAGREEMENT or ratio < 1 / _DISAGREEMENT
        ]
        if odd:
            message = (
                f"The bootstrap's standard error disagrees with the sandwich for {listing(odd)}. "
                "The estimates are far from normal, so report the percentile intervals."
            )
            notices.append(Notice("bootstrap_disagrees", message))
    return notices
