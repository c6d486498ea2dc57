"""The moments of simulated panels at many values of the parameters, with the draws held."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import count
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxcov.errors import JaxcovError
from jaxcov.facts.targets import FactMoments
from jaxcov.moments.covariance_set import CovarianceSet
from jaxcov.runtime import compiling
from jaxcov.runtime.arrays import AnyArray
from jaxcov.runtime.batch import Execution, Job, replicate_key, run_batch
from jaxcov.runtime.checkpoint import Rows
from jaxcov.runtime.hardware import at_a_time, on_cpu, sized_for
from jaxcov.simulation.process import Process, make_process
from jaxcov.simulation.truth import Truth
from jaxcov.smm.pattern import Pattern

# Replicates that `simulate` draws start from 0, and the data may be one of those.
_FIRST_NUMBER = 2**31
# More points than this outgrow a processor's cache faster than they save on draws.
_MOST_POINTS_ON_CPU = 8
# Working memory for each simulated value: in each point's panel, in the draws that points share,
# and in the pattern.
_BYTES_IN_A_PANEL = 16.0
_BYTES_IN_DRAWS = 60.0
_BYTES_IN_PATTERN = 30.0

Points = Float[np.ndarray, "points k"]


@compiling.drawing_kernel
def _simulate(
    processes: Process, pattern: Pattern, seed: AnyArray, number: AnyArray
) -> Float[Array, "points moments"]:
    """Draw a panel from each of the stacked `processes`, all with the same random numbers."""
    block_size = pattern.people.shape[1]

    def draw_block(block: tuple[Array, Array]) -> Float[Array, "points columns people"]:
        keys, stratum = block
        return jax.vmap(lambda process: process.draw(keys, stratum, block_size).T)(processes)

    blocks = (processes.keys(replicate_key(seed, number), pattern.people), pattern.strata)
    y = jax.vmap(draw_block)(blocks) if pattern.wide else jax.lax.map(draw_block, blocks)
    _, n_points, n_columns, _ = y.shape

    def moments_at(point: Array) -> Float[Array, " moments"]:
        return pattern.moments(y[:, point].swapaxes(0, 1).reshape(n_columns, -1))

    return jax.lax.map(moments_at, jnp.arange(n_points))


@dataclass(frozen=True, eq=False)
class _Simulations:
    """One batch of simulations that the search has asked for."""

    truth: Truth
    pattern: Pattern
    n_moments: int
    points: Points
    seed: AnyArray
    streams: Int[np.ndarray, " points"]  # of random numbers; the same within a chunk

    @property
    def asked(self) -> Float[np.ndarray, "points k+1"]:
        return np.column_stack([self.points, self.streams])

    def asked_again(self, rows: Rows) -> Bool[np.ndarray, " rows"]:
        """Another version or machine may have taken another path, whose rounds are of no use."""
        now = self.asked[np.minimum(rows["number"], len(self.points) - 1)]
        return np.isclose(rows["asked"], now, rtol=1e-7, atol=0).all(axis=1)


def _run(job: _Simulations, numbers: AnyArray, count: AnyArray) -> dict[str, AnyArray]:
    wanted = numbers[:count]
    values = np.full((len(wanted), job.n_moments), np.nan)
    replicate = np.array(_FIRST_NUMBER + job.streams[numbers[0]], np.uint32)
    for by_row in _alike_processes(job.truth, job.points[wanted]):
        processes = list(by_row.values())
        padding = [processes[0]] * (len(numbers) - len(processes))
        stack = jax.tree.map(lambda *leaves: np.stack(leaves), *processes, *padding)
        simulated = np.asarray(_simulate(stack, job.pattern, job.seed, replicate))
        values[list(by_row)] = simulated[: len(processes)]
    return {"values": values, "number": wanted, "asked": job.asked[wanted]}


def _alike_processes(truth: Truth, points: Points) -> list[dict[int, Process]]:
    """Each point's process by its row, in groups of one shape, which can be stacked."""
    by_shape: dict[tuple, dict[int, Process]] = {}
    for row, point in enumerate(points):
        try:
            process = make_process(replace(truth, x=point), "normal")
        except JaxcovError:  # no process has these values
            continue
        shapes = [np.shape(leaf) for leaf in jax.tree.leaves(process)]
        by_shape.setdefault((jax.tree.structure(process), *shapes), {})[row] = process
    return list(by_shape.values())


@dataclass(frozen=True, eq=False)
class MomentSimulator:
    """From points to their simulated moments. Those are NaN where no process has the values."""

    truth: Truth  # for its design and its model
    moments: FactMoments | CovarianceSet  # for what they are, not for their values
    net_of_means: bool
    seed: int
    how: Execution
    identity: str  # of the whole fit, for checkpoints
    rounds: Iterator[int] = field(default_factory=count)  # numbers the checkpoint's folders
    width: int = 1  # how many times the usual points share a draw, where batches are long

    @cached_property
    def pattern(self) -> Pattern:
        with sized_for(self.how.hardware):
            return Pattern.of(self.truth.design, self.moments, self.net_of_means)

    def __call__(self, points: Points, stream: int = 0) -> Float[np.ndarray, "points moments"]:
        """All on the random numbers of one `stream`."""
        size = points.shape[1]
        with sized_for(self.how.hardware):
            # A Jacobian takes `2 size + 1` points. On a CPU, half of them share one draw.
            most = min(size + 1, _MOST_POINTS_ON_CPU) if on_cpu() else 2 * size + 1
            each = _BYTES_IN_A_PANEL * self.pattern.seen.size
            at_once = at_a_time(each, on_cpu=2**29, most=most * self.width)
        return self._batch(points, np.full(len(points), stream), at_once)

    def afresh(
        self, x: Float[np.ndarray, " k"], streams: Int[np.ndarray, " streams"]
    ) -> Float[np.ndarray, "streams moments"]:
        """One point, on the random numbers of each stream."""
        return self._batch(np.tile(x, (len(streams), 1)), streams, 1)

    def _batch(
        self, points: Points, streams: Int[np.ndarray, " points"], at_once: int
    ) -> Float[np.ndarray, "points moments"]:
        seed = np.array(self.seed % 2**63)
        data = _Simulations(self.truth, self.pattern, len(self.moments), points, seed, streams)
        n_values = self.pattern.seen.size
        job = Job(
            title="Simulating",
            task=_run,
            data=data,
            chunk_size=at_once,
            shared_bytes=_BYTES_IN_PATTERN * n_values,
            bytes_each=(_BYTES_IN_A_PANEL + _BYTES_IN_DRAWS / at_once) * n_values,
            fingerprint=lambda: self.identity,
            code=self.truth.bound.code,
            still_valid=data.asked_again,
            on_host=True,
        )
        number = next(self.rounds)
        folder = self.how.checkpoint
        if folder is not None:
            folder = Path(folder) / f"round-{number}"
        how = replace(self.how, checkpoint=folder, chunk_size=None, progress=False)
        return run_batch(job, len(points), how)["values"]
