"""The bootstrap as a job for the batch runner: draw units, take their moments, and fit again."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcov.data.histories import Histories
from jaxcov.errors import JaxcovError, option, require_count
from jaxcov.inference.distance import Target
from jaxcov.inference.estimate import Estimate, Problem
from jaxcov.inference.model_weights import FirstStep
from jaxcov.inference.rescaling import Rescaling, rescale, scale_back
from jaxcov.inference.solver import Solver
from jaxcov.inference.weights import Weighting
from jaxcov.models.cells import AnyArray
from jaxcov.models.specification import describe_for_checkpoint
from jaxcov.moments.influence import Influence
from jaxcov.moments.moment_set import MomentSet
from jaxcov.moments.random_blocks import BlockSums, block_sums
from jaxcov.moments.resampling import Resampler
from jaxcov.moments.strata import sampling_units
from jaxcov.moments.tile_influence import TileInfluence
from jaxcov.moments.tiling import Tiling, make_pooling
from jaxcov.moments.views import redrawn
from jaxcov.runtime import compiling
from jaxcov.runtime.batch import Execution, Job, replicate_key, run_batch
from jaxcov.runtime.blocks import map_first
from jaxcov.runtime.checkpoint import Rows, fingerprint
from jaxcov.runtime.hardware import at_a_time, on_cpu, require_device_memory, sized_for
from jaxcov.runtime.memory import budget
from jaxcov.runtime.precision import in_float64
from jaxcov.solve.marquardt import Status

# With fewer, the errors are themselves too noisy.
_FEWEST_BLOCKS = 16


@compiling.kernel
def draw_counts(seed: AnyArray, number: AnyArray, n_units: int) -> Array:
    """How often replicate `number` draws each unit. It depends on nothing else."""
    key = replicate_key(seed, number)
    drawn = (jax.random.uniform(key, (n_units,)) * n_units).astype(jnp.int32)
    return jnp.zeros(n_units).at[drawn].add(1, mode="clip", wrap_negative_indices=False)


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
    """A panel that is never whole in memory, read again for each replicate."""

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
        sample, pools = self.moments.influence.sample, self.moments.pools
        assert pools.source is not None
        counts = np.asarray(draw_counts(seed, np.array(number), sample.outline.n_units), np.uint8)
        sample = replace(sample, people=redrawn(sample.people, counts))
        sums = sample.sums(pools.source)
        if self.shape.cell_averages is None:
            sums = sums._replace(reports=())
        stacked = jax.tree.map(lambda column: column[pools.stacked[0]], sums)
        with np.errstate(divide="ignore", invalid="ignore"):  # a moment may have emptied
            replicate = make_pooling(self.moments).replicate(stacked, np)
        variance = Influence(sample, pools, replicate.centres)
        return rule.target(replicate, variance, np)


class Bootstrap(NamedTuple):
    panel: OnDevice | InBlocks | InPasses
    weighting: Weighting
    solver: Solver
    seed: AnyArray
    start: AnyArray
    rescaling: Rescaling | None
    recentre: AnyArray  # taken off every replicate's moments
    first: FirstStep | None

    def targets(self, numbers: Array, count: Array) -> Target:
        targets = self.panel.targets(self.weighting, self.seed, self.recentre, numbers, count)
        return self.first.reweigh(targets, count) if self.first else targets


def refit(job: Bootstrap, numbers: Array, count: Array) -> dict[str, Array]:
    found = job.solver.run(job.targets(numbers, count), job.start, count)
    return (scale_back(job.rescaling, found) if job.rescaling else found)._asdict()


def make_job(
    estimate: Estimate,
    seed: int,
    how: Execution,
    recentre: np.ndarray | None = None,
    blocks: int | None = None,
) -> Job:
    """`recentre` is taken off every replicate's moments."""
    problem = estimate.problem
    require_count("The seed", seed, 0)
    if problem.moments.sample is None:
        raise JaxcovError(
            "The bootstrap draws people, but these moments came without them. Run it on the panel."
        )
    if problem.moments.n_units == 1:
        raise JaxcovError("The bootstrap draws clusters, but there is one. Check that column.")
    lengths = np.linalg.norm(estimate.factor, axis=0) if problem.solver.large else None
    kernel, rescaling = rescale(problem.bound, estimate.x, lengths)
    solver = replace(
        problem.solver, distance=replace(problem.solver.distance, kernel=kernel, roomy=None)
    )
    factor = estimate.factor @ rescaling.derivative() if rescaling else estimate.factor
    start = rescaling.start if rescaling else estimate.x
    solver = solver.warmed(factor, start if problem.weights == "diagonal" else None)
    with sized_for((how if blocks else _on_own_cluster(problem, how)).hardware):
        panel, sizes = (
            _lay_out(problem, solver.capacity)
            if blocks is None
            else _in_blocks(problem, solver.capacity, seed, blocks)
        )
    data = Bootstrap(
        panel,
        Weighting.of(problem.moments, problem.weights),
        solver,
        np.array(seed % 2**63),
        start,
        rescaling,
        0 * estimate.residuals if recentre is None else recentre,
        problem.first,
    )
    return Job(
        title="Bootstrap",
        task=refit,
        data=data,
        fingerprint=partial(_fingerprint, problem, seed, recentre is not None, blocks),
        code=problem.bound.code,
        still_valid=partial(_within_limit, int(solver.settings.max_iterations)),
        **sizes,
    )


def run_job(estimate: Estimate, job: Job, replicates: int, how: Execution) -> Rows:
    return run_batch(
        job, replicates, _on_own_cluster(estimate.problem, how) if job.on_host else how
    )


def _on_own_cluster(problem: Problem, how: Execution) -> Execution:
    """Passes over a panel on disk already run on the cluster that read it, if any did."""
    whole = isinstance(problem.moments.influence.sample.people, Histories)
    return how if whole else replace(how, client=None)


def _lay_out(problem: Problem, capacity: int) -> tuple[OnDevice | InPasses, dict[str, Any]]:
    moments = problem.moments
    held = sum(leaf.nbytes for leaf in jax.tree.leaves(problem.target))
    if not isinstance(moments.influence.sample.people, Histories):
        shape = problem.target._replace(
            root=problem.first.theory.counted if problem.first else problem.target.root
        )
        # A pass fills the cores and its share of the budget, so replicates take turns.
        sizes = {"chunk_size": 1, "shared_bytes": budget() - 1.5 * held, "bytes_each": held}
        return InPasses(moments, shape), sizes | {"on_host": True}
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
) -> tuple[InBlocks, dict[str, Any]]:
    moments = problem.moments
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


def _within_limit(limit: int, rows: Rows) -> np.ndarray:
    """Marks the stored replicates that would end as they did under this limit on iterations."""
    cut_short = rows["status"] == Status.TOO_MANY_ITERATIONS
    return np.where(cut_short, rows["iterations"] == limit, rows["iterations"] <= limit)


def _fingerprint(problem: Problem, seed: int, recentred: bool, blocks: int | None) -> str:
    """Checkpoints hold it, so nothing here may change. Last digits differ between machines."""
    moments, scheme = problem.moments, problem.moments.scheme
    data: tuple[Any, ...] = (moments.n_units, moments.n, moments.values.astype(np.float32))
    if isinstance(people := moments.influence.sample.people, Histories):
        data = (people.entry, sampling_units(people), people.cohort, people.weight)
        data += (people.experience, np.nan_to_num(people.y, nan=np.inf).astype(np.float32))
    return fingerprint(
        ["bootstrap", int(seed), recentred, problem.weights, problem.bound.constrained],
        [scheme.calendar.per_year, scheme.subperiods, *map(int, scheme.waves)],
        [scheme.by, bool(scheme.differences), bool(scheme.raw_products)],
        [int(moments.suppressed_below), moments.controls],
        describe_for_checkpoint(problem.model),
        *(moments.index.group, moments.index.s, moments.index.t, *data),
        *[f"span {scheme.span}"] * bool(scheme.span),
        *["admissible"] * bool(problem.bound.cones),
        *[f"{blocks} blocks"] * bool(blocks),
        *[moments.index.variable_s, moments.index.variable_t, scheme.variables]
        * (len(scheme.variables) > 1),
    )
