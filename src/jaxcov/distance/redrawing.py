"""The bootstrap as a job for the batch runner: draw units, take their moments, and fit again."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxcov.distance.estimate import Estimate, Problem
from jaxcov.distance.exact import ExactPrediction
from jaxcov.distance.model_weights import FirstStep
from jaxcov.distance.prediction import Target
from jaxcov.distance.redrawn_moments import InBlocks, InPasses, OnDevice, Redraws, draw_labels
from jaxcov.distance.relaxing import StrictRefit
from jaxcov.distance.rescaling import Rescaling, rescale, scale_back
from jaxcov.distance.solver import Solver, target_size
from jaxcov.distance.weights import Weighting
from jaxcov.errors import JaxcovError, option, require_count
from jaxcov.inference.refitting import Refitter, Resampling
from jaxcov.inference.resampling import bootstrap_fingerprint, refuse_blocks, within_limit
from jaxcov.moments.covariance_set import CovarianceSet
from jaxcov.moments.random_blocks import block_sums
from jaxcov.moments.tiling import Tiling
from jaxcov.people.histories import Histories
from jaxcov.runtime import compiling
from jaxcov.runtime.arrays import AnyArray
from jaxcov.runtime.batch import Execution, Job, replicate_key, run_batch
from jaxcov.runtime.checkpoint import Rows
from jaxcov.runtime.hardware import at_a_time, on_cpu, require_device_memory, sized_for
from jaxcov.runtime.memory import budget
from jaxcov.runtime.precision import in_float64

# With fewer, the standard errors are themselves too noisy.
_FEWEST_BLOCKS = 16
# On the host, this many replicates of a chunk take turns,
_CHUNK_ON_HOST = 16
# and the one at work holds a few copies of the panel.
_BYTES_PER_VALUE = 100.0
# A CPU draws as many replicates at once as fit in these bytes, from tiles
_CPU_BYTES_FOR_TILES = 2**26
# or from blocks.
_CPU_BYTES_FOR_BLOCKS = 2**27
# However small the panel is, it draws no more than this from tiles.
_MOST_AT_ONCE_ON_CPU = 100


class Bootstrap(NamedTuple):
    """All that is needed to draw any replicate, and to fit it."""

    panel: Redraws
    weighting: Weighting
    solver: Solver
    seed: Int[AnyArray, ""]
    start: Float[AnyArray, " k"]
    rescaling: Rescaling | None
    recentre: Float[AnyArray, " moments"]  # taken off every replicate's moments
    first: FirstStep | None
    noise: Float[AnyArray, "draws moments"] = None  # a root of the simulation's covariance
    strict: StrictRefit | None = None  # if the solver leaves admissibility out

    def targets(self, numbers: Int[Array, " chunk"], count: Int[Array, ""]) -> Target:
        """Draw the moments and weights of the first `count` of these replicates."""
        targets = self.panel.targets(self.weighting, self.seed, self.recentre, numbers, count)
        if self.noise is not None:
            noisy = targets.values + _draw_noise(self.noise, self.seed, numbers)
            targets = targets._replace(values=noisy)
        if self.first is not None:
            targets = self.first.reweigh(targets, count)
        return targets


@compiling.kernel
def _draw_noise(
    root: Float[AnyArray, "draws moments"],
    seed: Int[AnyArray, ""],
    numbers: Int[AnyArray, " chunk"],
) -> Float[Array, "chunk moments"]:
    """Draw each replicate's own error of simulation, as if it had been fitted with another seed."""

    def one(number: Int[Array, ""]) -> Float[Array, " moments"]:
        key = jax.random.fold_in(replicate_key(seed, number), 1)  # apart from its people
        return jax.random.normal(key, (len(root),)) @ root

    return jax.vmap(one)(numbers)


def refit(job: Bootstrap, numbers: Int[Array, " chunk"], count: Int[Array, ""]) -> dict[str, Array]:
    """Draw and fit the first `count` of these replicates. This is the batch runner's task."""
    targets = job.targets(numbers, count)
    found = job.solver.run(targets, job.start, count)
    if job.rescaling is not None:
        found = scale_back(job.rescaling, found)
    if job.strict is not None:
        found = job.strict.mended(found, targets, count)
    return found._asdict()


class _BootstrapLayout(NamedTuple):
    """The source of each replicate's moments, and the sizes that a `Job` then has."""

    panel: Redraws
    chunk_size: int
    shared_bytes: float
    bytes_each: float
    on_host: bool = False


def make_job(
    refitter: Refitter,
    estimate: Estimate,
    resampling: Resampling,
    recentre: Float[np.ndarray, " moments"] | None = None,
) -> Job:
    """Set up the bootstrap of an estimate. `recentre` is taken off every replicate's moments."""
    problem = estimate.problem
    seed = np.array(resampling.seed % 2**63)  # to fit in a signed 64-bit integer
    strict = StrictRefit.of(estimate)
    solver, start, rescaling = _solver_near(estimate, relaxed=strict is not None)
    if resampling.blocks is None:
        with sized_for(_where_it_runs(problem, resampling.how).hardware):
            layout = _lay_out_people(problem, solver.capacity)
    else:
        if not isinstance(problem.moments, CovarianceSet):
            refuse_blocks(resampling)
        with sized_for(resampling.how.hardware):
            layout = _lay_out_blocks(problem, solver.capacity, seed, resampling.blocks)
    data = Bootstrap(
        panel=layout.panel,
        weighting=Weighting.of(problem.moments, problem.weights),
        solver=solver,
        seed=seed,
        start=start,
        rescaling=rescaling,
        recentre=0 * estimate.residuals if recentre is None else recentre,
        first=problem.first,
        noise=None if problem.noise is None else problem.noise.root,
        strict=strict,
    )
    settings: list[object] = [recentre is not None, problem.weights]
    if problem.noise is not None:
        settings.append(problem.noise.identity)
    elif not isinstance(problem.moments, CovarianceSet):
        settings.append(problem.moments.identity())
    return Job(
        title="Bootstrap",
        task=refit,
        data=data,
        chunk_size=layout.chunk_size,
        shared_bytes=layout.shared_bytes,
        bytes_each=layout.bytes_each,
        fingerprint=partial(bootstrap_fingerprint, refitter, problem.model, resampling, settings),
        code=problem.bound.code,
        still_valid=partial(within_limit, int(solver.settings.max_iterations)),
        on_host=layout.on_host,
    )


def _solver_near(
    estimate: Estimate, *, relaxed: bool
) -> tuple[Solver, Float[np.ndarray, " k"], Rescaling | None]:
    """Return the solver for refits near an estimate, their start, and any change of coordinates."""
    problem = estimate.problem
    if relaxed:
        bound = replace(problem.bound, cones=None)
        problem = replace(problem, bound=bound, solver=replace(problem.solver, conditions=None))
    prediction = problem.solver.prediction.for_batches()
    rescaling = None
    if isinstance(prediction, ExactPrediction):
        lengths = np.linalg.norm(estimate.factor, axis=0) if problem.solver.large else None
        kernel, rescaling = rescale(problem.bound, estimate.x, lengths)
        prediction = replace(prediction, kernel=kernel)
    if rescaling is None:
        factor = estimate.factor
        start = estimate.x
    else:
        factor = estimate.factor @ rescaling.derivative()
        start = rescaling.start
    solver = replace(problem.solver, prediction=prediction).warmed(factor)
    return solver, start, rescaling


def run_job(estimate: Estimate, job: Job, resampling: Resampling) -> Rows:
    """Run a job of replicates of this estimate's sample."""
    how = resampling.how
    if job.on_host:
        how = _where_it_runs(estimate.problem, how)
    return run_batch(job, resampling.replicates, how)


def _where_it_runs(problem: Problem, how: Execution) -> Execution:
    """Keep a panel on disk off the client: its passes already run on any cluster that read it."""
    if isinstance(problem.moments.people, Histories):
        return how
    return replace(how, client=None)


def _lay_out_people(problem: Problem, capacity: int) -> _BootstrapLayout:
    """Plan a bootstrap that draws people or clusters one by one, for a solver of this capacity."""
    moments = problem.moments
    people = moments.known_people("The bootstrap")
    target_bytes = target_size(problem.target)
    if not isinstance(people, Histories):
        shape = problem.target
        if problem.first is not None:
            shape = shape._replace(root=problem.first.theory.counted)
        # A pass fills the cores and its share of the budget, so replicates take turns.
        return _BootstrapLayout(
            InPasses(moments, shape),
            chunk_size=1,
            shared_bytes=budget() - 1.5 * target_bytes,
            bytes_each=target_bytes,
            on_host=True,
        )
    # Only covariances of exact values can be summed over tiles.
    if not isinstance(moments, CovarianceSet) or people.outline.n_censored:
        return _BootstrapLayout(
            InPasses(moments, problem.target),
            chunk_size=_CHUNK_ON_HOST,
            shared_bytes=0,
            bytes_each=target_bytes + _BYTES_PER_VALUE * people.y.size / _CHUNK_ON_HOST,
            on_host=True,
        )

    tiling = Tiling(moments, redrawn=True)
    shared_bytes, working_bytes = tiling.memory(problem.weights)
    require_device_memory(
        shared_bytes + working_bytes,
        f"A bootstrap of {moments.n_units:,} units and {len(moments):,} moments",
        "Use identity weights or fewer moments",
    )
    if tiling.skips_undrawn:
        at_once = 1
    else:
        most = _MOST_AT_ONCE_ON_CPU if on_cpu() else capacity
        at_once = at_a_time(working_bytes, on_cpu=_CPU_BYTES_FOR_TILES, most=most)
    resampler = tiling.resampler(with_reports=problem.bound.reads_reports)
    return _BootstrapLayout(
        OnDevice(resampler, at_once),
        chunk_size=capacity,
        shared_bytes=shared_bytes,
        bytes_each=target_bytes + working_bytes * min(1, at_once / capacity),
    )


@in_float64
def _lay_out_blocks(
    problem: Problem, capacity: int, seed: Int[np.ndarray, ""], n_blocks: int
) -> _BootstrapLayout:
    """Plan a bootstrap that draws random blocks of people, and sum over each block."""
    moments = problem.covariances
    require_count("The number of blocks", n_blocks, _FEWEST_BLOCKS)
    n_units = moments.influence.sample.outline.n_units
    if n_units < 2 * n_blocks:
        raise JaxcovError(
            f"{n_units:,} people or clusters are too few for {n_blocks:,} blocks. Leave out "
            f"{option('blocks')}, and draw them one by one."
        )
    if Weighting.of(moments, problem.weights).needs_variance:
        raise JaxcovError(
            f"Blocks keep no fourth moments, so they cannot redo {problem.weights} weights. Use "
            f"{option('weights', f'model-{problem.weights}')}, or leave out {option('blocks')}."
        )
    labels = np.asarray(draw_labels(seed, n_units, n_blocks))
    sums = block_sums(moments, labels, n_blocks, with_reports=problem.bound.reads_reports)
    shared_bytes = 2 * sum(part.nbytes for part in jax.tree.leaves(sums.sums))
    bytes_each = 2 * shared_bytes / n_blocks
    at_once = at_a_time(bytes_each, on_cpu=_CPU_BYTES_FOR_BLOCKS, most=capacity)
    return _BootstrapLayout(InBlocks(sums, at_once), capacity, shared_bytes, bytes_each)
