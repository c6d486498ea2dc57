"""The facts of simulated panels at many values of the parameters, with the random numbers held."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import count
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcov.errors import JaxcovError
from jaxcov.facts.names import Fact
from jaxcov.facts.simulated import FactLayout, simulated_facts
from jaxcov.models.cells import AnyArray
from jaxcov.runtime import compiling
from jaxcov.runtime.batch import Execution, Job, replicate_key, run_batch
from jaxcov.runtime.checkpoint import Rows
from jaxcov.runtime.hardware import at_a_time, on_cpu, sized_for
from jaxcov.simulation.panels import make_panels
from jaxcov.simulation.process import Process, make_process
from jaxcov.simulation.truth import Truth

# Replicates that `simulate` draws start from 0, and the data may be one of those.
_FIRST_NUMBER = 2**31


class Pattern(eqx.Module):
    """Who is simulated, in blocks of one stratum. Padding is never seen."""

    people: AnyArray
    strata: AnyArray
    seen: AnyArray  # waves x people
    layout: FactLayout
    wide: bool = eqx.field(static=True)


@compiling.drawing_kernel
def _predict(processes: Process, pattern: Pattern, seed: AnyArray, number: AnyArray) -> Array:
    """`processes` are stacked, and share every random number."""

    def block(own: tuple[Array, Array]) -> Array:
        return jax.vmap(lambda process: process.draw(*own, pattern.people.shape[1]).T)(processes)

    blocks = (processes.keys(replicate_key(seed, number), pattern.people), pattern.strata)
    y = jax.vmap(block)(blocks) if pattern.wide else jax.lax.map(block, blocks)

    def facts(point: Array) -> Array:
        by_wave = y[:, point].swapaxes(0, 1).reshape(y.shape[2], -1)
        return simulated_facts(pattern.layout, jnp.where(pattern.seen, by_wave, jnp.nan).T)

    return jax.lax.map(facts, jnp.arange(y.shape[1]))


@dataclass(frozen=True, eq=False)
class _Round:
    truth: Truth
    pattern: Pattern
    points: np.ndarray
    seed: AnyArray
    streams: np.ndarray  # of random numbers, for each point; the same within a chunk

    @property
    def asked(self) -> np.ndarray:
        return np.column_stack([self.points, self.streams])

    def asked_again(self, rows: Rows) -> np.ndarray:
        """Another version or machine may have taken another path, whose rounds are of no use."""
        now = self.asked[np.minimum(rows["number"], len(self.points) - 1)]
        return np.isclose(rows["asked"], now, rtol=1e-7, atol=0).all(axis=1)


def _run(job: _Round, numbers: Any, count: Any) -> dict[str, Any]:
    values, made = np.full((int(count), len(job.pattern.layout.facts)), np.nan), dict[tuple, dict]()
    for row, number in enumerate(numbers[:count]):
        try:
            process = make_process(replace(job.truth, x=job.points[number]), "normal")
        except JaxcovError:  # no process has these values
            continue
        shape = (
            jax.tree.structure(process),
            *(np.shape(leaf) for leaf in jax.tree.leaves(process)),
        )
        made.setdefault(shape, {})[row] = process
    for alike in made.values():
        padded = [*alike.values()] + [next(iter(alike.values()))] * (len(numbers) - len(alike))
        stack = jax.tree.map(lambda *leaves: np.stack(leaves), *padded)
        number = np.array(_FIRST_NUMBER + job.streams[numbers[0]], np.uint32)
        values[[*alike]] = np.asarray(_predict(stack, job.pattern, job.seed, number))[: len(alike)]
    return {"values": values, "number": numbers[:count], "asked": job.asked[numbers[:count]]}


@dataclass(frozen=True, eq=False)
class Predictor:
    truth: Truth  # for its design and its model
    facts: tuple[Fact, ...]
    net_of_means: bool
    seed: int
    how: Execution
    identity: str  # of the whole fit, for checkpoints
    rounds: Any = field(default_factory=count)
    width: int = 1  # how many times the usual points share a draw, where batches are long

    @cached_property
    def pattern(self) -> Pattern:
        design = self.truth.design
        with sized_for(self.how.hardware):
            panels, rows = make_panels([], design)
        own, (waves, seen, _) = design.pattern[panels.people.ravel()], design.observed
        real = np.isin(np.arange(len(own)), rows)
        experience = (waves[:, None] - design.entry[own] // design.span).astype(np.int32)
        weight = None if design.weight is None else np.tile(design.weight[own], (len(waves), 1))
        oldest = int(experience.max()) if self.net_of_means else None
        return Pattern(
            people=panels.people,
            strata=panels.strata,
            seen=(seen[own] & real[:, None]).T.copy(),
            layout=FactLayout(self.facts, tuple(waves.tolist()), experience, weight, oldest=oldest),
            wide=panels.wide,
        )

    def __call__(self, points: np.ndarray, stream: int = 0) -> Float[np.ndarray, "points targets"]:
        """NaN where no process has those values."""
        with sized_for(self.how.hardware):
            # On a CPU, half of a Jacobian's points share one draw of the random numbers.
            most = min(points.shape[1] + 1, 8) if on_cpu() else 2 * points.shape[1] + 1
            most *= self.width
            size = at_a_time(16.0 * self.pattern.seen.size, on_cpu=2**29, most=most)
        return self._batch(points, np.full(len(points), stream), size)

    def afresh(self, x: np.ndarray, streams: np.ndarray) -> Float[np.ndarray, "streams targets"]:
        return self._batch(np.tile(x, (len(streams), 1)), streams, 1)

    def _batch(self, points: np.ndarray, streams: np.ndarray, size: int) -> np.ndarray:
        folder, number = self.how.checkpoint, next(self.rounds)
        data = _Round(self.truth, self.pattern, points, np.array(self.seed % 2**63), streams)
        job = Job(
            title="Simulating",
            task=_run,
            data=data,
            chunk_size=size,
            shared_bytes=30.0 * self.pattern.seen.size,
            bytes_each=(16.0 + 60 / size) * self.pattern.seen.size,
            fingerprint=lambda: self.identity,
            code=self.truth.bound.code,
            still_valid=data.asked_again,
            on_host=True,
        )
        own = None if folder is None else Path(folder) / f"round-{number}"
        how = replace(self.how, checkpoint=own, chunk_size=None, progress=False)
        return run_batch(job, len(points), how)["values"]
