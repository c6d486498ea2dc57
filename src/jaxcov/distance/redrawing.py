"""The bootstrap as a job for the batch runner: draw units, take their moments, and fit again."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcov.distance.estimate import Estimate, Problem
from jaxcov.distance.exact import ExactPrediction
from jaxcov.distance.model_weights import FirstStep
from jaxcov.distance.prediction import Target
from jaxcov.distance.rescaling import Rescaling, rescale, scale_back
from jaxcov.distance.solver import Solver
from jaxcov.distance.weights import Weighting
from jaxcov.errors import JaxcovError, option, require_count
from jaxcov.inference.refitting import Refitter, Resampling
from jaxcov.inference.resampling import (
    bootstrap_fingerprint,
    draw_counts,
    refuse_blocks,
    within_limit,
)
from jaxcov.models.cells import AnyArray
from jaxcov.moments.covariance_set import CovarianceSet
from jaxcov.moments.moment_set import MomentSet
from jaxcov.moments.random_blocks import BlockSums, block_sums
from jaxcov.moments.resampling import Resampler
from jaxcov.moments.tile_influence import TileInfluence
from jaxcov.moments.tiling import Tiling
from jaxcov.moments.views import redrawn
from jaxcov.people.histories import Histories
from jaxcov.runtime import compiling
from jaxcov.runtime.batch import Execution, Job, replicate_key, run_batch
from jaxcov.runtime.blocks import map_first
from jaxcov.runtime.checkpoint import Rows
from jaxcov.runtime.hardware import at_a_time, on_cpu, require_device_memory, sized_for
from jaxcov.runtime.memory import budget
from jaxcov.runtime.precision import in_float64

# With fewer, the errors are themselves too noisy.
_FEWEST_BLOCKS = 16
# On the host, the replicates of a chunk take turns, each with a few copies of the panel.
_CHUNK_ON_HOST = 16
_BYTES_PER_VALUE = 100.0


class OnDevice(NamedTuple):
    """The whole panel in tiles."""

    resampler: Resampler
    at_once: int

    @compiling.light_kernel
    def targets(
        self, rule: Weighting, seed: Array, recentre: Array, numbers: Array, count: Array
    ) -> Target:
        def one(number: Array) -> Target:
            drawn = TileInfluence(self.resampler, draw_counts(seed, number, self.resampler.n_units))
            target = rule.target(drawn.replicate, drawn, jnp)
            return target._replace(values=target.values - recentre)

        return map_first(one, numbers, count, self.at_once)


@compiling.kernel
def draw_labels(seed: AnyArray, n_units: int, n_blocks: int) -> Array:
    """Each unit's block, from a number that no replicate has."""
    key = replicate_key(seed, jnp.uint32(2**32 - 1))
    return (jax.random.uniform(key, (n_units,)) * n_blocks).astype(jnp.int32)


@compiling.kernel
def draw_blocks(seed: AnyArray, number: AnyArray, shape: tuple[int, int]) -> Array:
    """Drawing one fewer than there are gives the right variance (Rao and Wu)."""
    drawn = jax.random.uniform(replicate_key(seed, number), (shape[0], shape[1] - 1)) * shape[1]
    return 1.0 * (drawn.astype(jnp.int32)[..., None] == jnp.arange(shape[1])).sum(axis=1)


class InBlocks(NamedTuple):
    """Only the sums of random blocks of people."""

    sums: BlockSums
    at_once: int

    @compiling.kernel
    def targets(
        self, rule: Weighting, seed: Array, recentre: Array, numbers: Array, count: Array
    ) -> Target:
        def one(number: Array) -> Target:
            replicate = self.sums.replicate(draw_blocks(seed, number, self.sums.shape))
            target = rule.target(replicate, None, jnp)  # type: ignore[arg-type]
            return target._replace(values=target.values - recentre)

        return map_first(one, numbers, count, self.at_once)


@dataclass(frozen=True, eq=False)
class InPasses:
    """Any moments, taken again on the host for each replicate. The panel may be on disk."""

    moments: MomentSet
    shape: Target  # the fit's own

    def targets(
        self, rule: Weighting, seed: Array, recentre: Array, numbers: Array, count: Array
    ) -> Target:
        each = [self._target(rule, seed, number) for number in numbers[:count]] or [self.shape]
        each += each[-1:] * (len(numbers) - len(each))
        targets = jax.tree.map(lambda *leaves: np.stack(leaves), *each)
        return targets._replace(values=targets.values - np.asarray(recentre))

    def _target(self, rule: Weighting, seed: Array, number: Array) -> Target:
        people = self.moments.known_people("The bootstrap")
        counts = draw_counts(seed, np.array(number), people.outline.n_units)
        drawn = self.moments.remeasured(redrawn(people, np.asarray(counts, np.uint8)))
        root = rule.root(drawn.n, rule.usable(drawn.n, drawn.variance), drawn.variance, np)
        return Target(
            drawn.values,
            root,
            None if self.shape.cell_weights is None else drawn.cell_weights,
            None if self.shape.cell_averages is None else drawn.cell_averages,
        )


@compiling.kernel
def _draw_noise(
    root: Float[AnyArray, "draws moments"], seed: AnyArray, numbers: AnyArray
) -> Float[Array, "replicates moments"]:
    """Each replicate's own error of simulation, as if it had been fitted with another seed."""

    def one(number: Array) -> Array:
        key = jax.random.fold_in(replicate_key(seed, number), 1)  # apart from its people
        return jax.random.normal(key, (len(root),)) @ root

    return jax.vmap(one)(numbers)


Redraws = OnDevice | InBlocks | InPasses


class Bootstrap(NamedTuple):
    panel: Redraws
    weighting: Weighting
    solver: Solver
    seed: AnyArray
    start: AnyArray
    rescaling: Rescaling | None
    recentre: AnyArray  # taken off every replicate's moments
    first: FirstStep | None
    noise: Float[AnyArray, "draws moments"] = None  # a root of the simulation's covariance

    def targets(self, numbers: Array, count: Array) -> Target:
        targets = self.panel.targets(self.weighting, self.seed, self.recentre, numbers, count)
        if self.noise is not None:
            noisy = targets.values + _draw_noise(self.noise, self.seed, numbers)
            targets = targets._replace(values=noisy)
        return self.first.reweigh(targets, count) if self.first else targets


def refit(job: Bootstrap, numbers: Array, count: Array) -> dict[str, Array]:
    found = job.solver.run(job.targets(numbers, count), job.start, count)
    return (scale_back(job.rescaling, found) if job.rescaling else found)._asdict()


def make_job(
    refitter: Refitter,
    estimate: Estimate,
    resampling: Resampling,
    recentre: np.ndarray | None = None,
) -> Job:
    """`recentre` is taken off every replicate's moments."""
    problem = estimate.problem
    _, seed, how, blocks = resampling
    solver, start, rescaling = _near(estimate)
    if blocks is None:
        with sized_for(_where_it_runs(problem, how).hardware):
            panel, sizes = _lay_out(problem, solver.capacity)
    else:
        if not isinstance(problem.moments, CovarianceSet):
            refuse_blocks(resampling)
        with sized_for(how.hardware):
            panel, sizes = _in_blocks(problem, solver.capacity, seed, blocks)
    data = Bootstrap(
        panel,
        Weighting.of(problem.moments, problem.weights),
        solver,
        np.array(seed % 2**63),
        start,
        rescaling,
        0 * estimate.residuals if recentre is None else recentre,
        problem.first,
        None if problem.noise is None else problem.noise.root,
    )
    settings: list[object] = [recentre is not None, problem.weights]
    if problem.noise is not None:
        settings.append(problem.noise.identity)
    return Job(
        title="Bootstrap",
        task=refit,
        data=data,
        fingerprint=partial(bootstrap_fingerprint, refitter, problem.model, resampling, settings),
        code=problem.bound.code,
        still_valid=partial(within_limit, int(solver.settings.max_iterations)),
        **sizes,
    )


def _near(estimate: Estimate) -> tuple[Solver, np.ndarray, Rescaling | None]:
    """The solver for refits near an estimate, their start, and any change of coordinates."""
    problem = estimate.problem
    prediction = problem.solver.distance.for_batches()
    rescaling = None
    if isinstance(prediction, ExactPrediction):
        lengths = np.linalg.norm(estimate.factor, axis=0) if problem.solver.large else None
        kernel, rescaling = rescale(problem.bound, estimate.x, lengths)
        prediction = replace(prediction, kernel=kernel)
    factor = estimate.factor @ rescaling.derivative() if rescaling else estimate.factor
    start = rescaling.start if rescaling else estimate.x
    solver = replace(problem.solver, distance=prediction)
    return solver.warmed(factor, start if problem.weights == "diagonal" else None), start, rescaling


def run_job(estimate: Estimate, job: Job, resampling: Resampling) -> Rows:
    how = resampling.how
    if job.on_host:
        how = _where_it_runs(estimate.problem, how)
    return run_batch(job, resampling.replicates, how)


def _where_it_runs(problem: Problem, how: Execution) -> Execution:
    """Passes over a panel on disk already run on the cluster that read it, if any did."""
    if isinstance(problem.moments.people, Histories):
        return how
    return replace(how, client=None)


def _lay_out(problem: Problem, capacity: int) -> tuple[Redraws, dict[str, Any]]:
    """The source of each replicate's moments, and the sizes of its job."""
    moments = problem.moments
    people = moments.known_people("The bootstrap")
    held = sum(leaf.nbytes for leaf in jax.tree.leaves(problem.target))
    if not isinstance(people, Histories):
        shape = problem.target._replace(
            root=problem.first.theory.counted if problem.first else problem.target.root
        )
        # A pass fills the cores and its share of the budget, so replicates take turns.
        sizes = {"chunk_size": 1, "shared_bytes": budget() - 1.5 * held, "bytes_each": held}
        return InPasses(moments, shape), sizes | {"on_host": True}
    if not isinstance(moments, CovarianceSet):  # only covariances can be summed over tiles
        each = held + _BYTES_PER_VALUE * people.y.size / _CHUNK_ON_HOST
        sizes = {"chunk_size": _CHUNK_ON_HOST, "shared_bytes": 0, "bytes_each": each}
        return InPasses(moments, problem.target), sizes | {"on_host": True}
    tiling = Tiling(moments, redrawn=True)
    shared, each = tiling.memory(problem.weights)
    require_device_memory(
        shared + each,
        f"A bootstrap of {moments.n_units:,} units and {len(moments):,} moments",
        "Use identity weights or fewer moments",
    )
    at_once = at_a_time(each, on_cpu=2**26, most=100 if on_cpu() else capacity)
    at_once = 1 if tiling.skips_undrawn else at_once
    sizes = {"chunk_size": capacity, "shared_bytes": shared}
    sizes["bytes_each"] = held + each * min(1, at_once / capacity)
    return OnDevice(tiling.resampler(with_reports=problem.bound.reads_reports), at_once), sizes


@in_float64
def _in_blocks(
    problem: Problem, capacity: int, seed: int, n_blocks: int
) -> tuple[Redraws, dict[str, Any]]:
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
    labels = np.asarray(draw_labels(np.array(seed % 2**63), n_units, n_blocks))
    sums = block_sums(moments, labels, n_blocks, with_reports=problem.bound.reads_reports)
    shared = 2 * sum(part.nbytes for part in jax.tree.leaves(sums.sums))
    each = 2 * shared / n_blocks
    sizes = {"chunk_size": capacity, "shared_bytes": shared, "bytes_each": each}
    return InBlocks(sums, at_a_time(each, on_cpu=2**27, most=capacity)), sizes
