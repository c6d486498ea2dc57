"""The moments of simulated panels at many values of the parameters, with the draws held."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxcov.facts.targets import FactMoments
from jaxcov.moments.covariance_set import CovarianceSet
from jaxcov.runtime import compiling
from jaxcov.runtime.arrays import AnyArray
from jaxcov.runtime.batch import Execution, Job, replicate_key, run_batch
from jaxcov.runtime.checkpoint import Rows
from jaxcov.runtime.devices import find_devices, place
from jaxcov.runtime.hardware import at_a_time, on_cpu, sized_for
from jaxcov.runtime.precision import in_float64
from jaxcov.simulation.process import Process, without_shocks
from jaxcov.simulation.truth import Truth
from jaxcov.smm.pattern import Pattern
from jaxcov.smm.processes import ProcessValues, is_normal, stacked_values

# Replicates that `simulate` draws start from 0, and the data may be one of those.
_FIRST_NUMBER = 2**31
# A checkpoint may hold a normal model's draws shock by shock. Other numbers keep those apart.
_FIRST_NORMAL_STREAM = 2**16
# More points than this outgrow a processor's cache faster than they save on draws.
_MOST_POINTS_ON_CPU = 8
# Working memory for each simulated value: in each point's panel, in the draws that points share,
# and in the pattern.
_BYTES_IN_A_PANEL = 16.0
_BYTES_IN_DRAWS = 60.0
_BYTES_IN_PATTERN = 30.0

Points = Float[np.ndarray, "points k"]


def new_rounds() -> Iterator[int]:
    """Count from 0. Unlike `itertools.count`, this can go to a worker in any version of Python."""
    return iter(range(2**31 - 1))


@compiling.drawing_kernel
def _simulate(
    common: Process, values: ProcessValues, pattern: Pattern, seed: AnyArray, number: AnyArray
) -> Float[Array, "points moments"]:
    """Draw a panel at each of the stacked `values`, all with the same random numbers."""
    block_size = pattern.people.shape[1]

    def draw_block(block: tuple[Array, Array]) -> Float[Array, "points columns people"]:
        keys, stratum = block
        return jax.vmap(lambda own: own.within(common).draw(keys, stratum, block_size).T)(values)

    keys = values.within(common).keys(replicate_key(seed, number), pattern.people)
    blocks = (keys, pattern.strata)
    y = jax.vmap(draw_block)(blocks) if pattern.wide else jax.lax.map(draw_block, blocks)
    _, n_points, n_columns, _ = y.shape

    def moments_at(point: Array) -> Float[Array, " moments"]:
        return pattern.moments(y[:, point].swapaxes(0, 1).reshape(n_columns, -1))

    return jax.lax.map(moments_at, jnp.arange(n_points))


@dataclass(frozen=True, eq=False)
class _Simulations:
    """One batch of simulations that the search has asked for."""

    truth: Truth
    common: Process
    pattern: Pattern
    n_moments: int
    points: Points
    seed: AnyArray
    streams: Int[np.ndarray, " points"]  # of random numbers; the same within a chunk

    @cached_property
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
    for rows, stack in stacked_values(job.truth, job.points[wanted], len(numbers)):
        simulated = np.asarray(_simulate(job.common, stack, job.pattern, job.seed, replicate))
        values[rows] = simulated[: len(rows)]
    return {"values": values, "number": wanted, "asked": job.asked[wanted]}


@dataclass(frozen=True, eq=False)
class MomentSimulator:
    """From points to their simulated moments. Those are NaN where no process has the values."""

    truth: Truth  # for its design and its model
    moments: FactMoments | CovarianceSet  # for what they are, not for their values
    net_of_means: bool
    seed: int
    how: Execution
    identity: str  # of the whole fit, for checkpoints
    rounds: Iterator[int] = field(default_factory=new_rounds)  # numbers the checkpoint's folders
    width: int = 1  # how many times the usual points share a draw, where batches are long

    @cached_property
    def pattern(self) -> Pattern:
        with sized_for(self.how.hardware):
            pattern = Pattern.of(self.truth.design, self.moments, self.net_of_means)
        if self.how.client is not None:
            return pattern
        # Otherwise each call of the kernel would copy it to the device.
        return in_float64(place)(pattern, find_devices(self.how.device)[0])

    @cached_property
    def _quietly(self) -> Execution:
        """Kept, since each new `Execution` looks for its hardware again."""
        return replace(self.how, chunk_size=None, progress=False)

    @cached_property
    def common(self) -> Process:
        """What the processes at all points share."""
        return without_shocks(self.truth)

    def __call__(self, points: Points, stream: int = 0) -> Float[np.ndarray, "points moments"]:
        """All on the random numbers of one `stream`."""
        return self._batch(points, np.full(len(points), stream), self._at_once)

    @cached_property
    def _at_once(self) -> int:
        """How many points share one draw."""
        size = len(self.truth.x)
        with sized_for(self.how.hardware):
            # A Jacobian takes `2 size + 1` points. On a CPU, half of them share one draw.
            most = min(size + 1, _MOST_POINTS_ON_CPU) if on_cpu() else 2 * size + 1
            each = _BYTES_IN_A_PANEL * self.pattern.seen.size
            return at_a_time(each, on_cpu=2**29, most=most * self.width)

    def afresh(
        self, x: Float[np.ndarray, " k"], streams: Int[np.ndarray, " streams"]
    ) -> Float[np.ndarray, "streams moments"]:
        """One point, on the random numbers of each stream."""
        return self._batch(np.tile(x, (len(streams), 1)), streams, 1)

    def _batch(
        self, points: Points, streams: Int[np.ndarray, " points"], at_once: int
    ) -> Float[np.ndarray, "points moments"]:
        seed = np.array(self.seed % 2**63)
        shared = (self.truth, self.common, self.pattern, len(self.moments))
        if is_normal(self.truth.bound):
            streams = streams + _FIRST_NORMAL_STREAM
        data = _Simulations(*shared, points, seed, streams)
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
        how = self._quietly
        if how.checkpoint is not None:
            how = replace(how, checkpoint=Path(how.checkpoint) / f"round-{number}")
        return run_batch(job, len(points), how)["values"]
