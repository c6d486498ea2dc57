"""The facts of simulated panels at many values of the parameters, with the random numbers held."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcov.errors import JaxcovError
from jaxcov.facts import families
from jaxcov.facts.sheets import pairs_of
from jaxcov.facts.targets import Fact, families_of, quantile_lags
from jaxcov.models.cells import AnyArray
from jaxcov.runtime import compiling
from jaxcov.runtime.batch import Execution, Job, replicate_key, run_batch
from jaxcov.runtime.checkpoint import Rows
from jaxcov.runtime.hardware import at_a_time, on_cpu, sized_for
from jaxcov.simulation.panels import make_panels
from jaxcov.simulation.process import Process, make_process
from jaxcov.simulation.truth import Truth

_BINS = 2048
# Replicates that `simulate` draws start from 0, and the data may be one of those.
_FIRST_NUMBER = 2**31


class Pattern(eqx.Module):
    """Who is simulated, in blocks of one stratum. Padding is never seen."""

    people: AnyArray
    strata: AnyArray
    seen: AnyArray  # waves x people, as are the next two
    experience: AnyArray
    weight: AnyArray
    waves: tuple[int, ...] = eqx.field(static=True)
    facts: tuple[Fact, ...] = eqx.field(static=True)
    oldest: int | None = eqx.field(static=True)  # if means by experience are to be taken off
    wide: bool = eqx.field(static=True)


class _Setting(NamedTuple):
    waves: np.ndarray
    by: None = None
    mean: float = 0.0

    def pairs(self, lag: int) -> tuple[Any, Any]:
        return pairs_of(self.waves, lag)


@dataclass(frozen=True, eq=False)
class _Drawn:
    """A `Sheet` of a whole simulated panel, inside a kernel."""

    setting: _Setting
    y: Array
    experience: Array
    weight: Array | None
    xp: Any = jnp
    group: np.ndarray = field(default_factory=lambda: np.zeros((2**12, 1)))

    @cached_property
    def seen(self) -> Array:
        return ~jnp.isnan(self.y)

    @cached_property
    def filled(self) -> Array:
        return jnp.where(self.seen, self.y, 0)

    @cached_property
    def ranks(self) -> Array:
        def of(y: Array, weight: Array | None) -> Array:
            edges, shares = _distribution(y, weight)
            return jnp.nan_to_num(jnp.interp(y, edges, shares))

        return jax.vmap(of)(self.y, self.weight)

    def changes(self, lag: int) -> families.Changes:
        earlier, later = self.setting.pairs(lag)
        weight = None if self.weight is None else self.weight[later]
        edges, shares = _distribution(self.y[later] - self.y[earlier], weight)
        quantiles: Any = jnp.interp(families.SHARES, shares, edges)[:, None]
        return families.Changes(lag, quantiles, np.zeros((1, 1)))


def _distribution(values: Array, weight: Array | None) -> tuple[Array, Array]:
    """Edges of bins that are finest at the middle, and the share below each."""
    seen, centre = ~jnp.isnan(values), jnp.nanmean(values)
    unit = jnp.nanmean(jnp.abs(values - centre))
    squeezed = jnp.nan_to_num((values - centre) / (unit + jnp.abs(values - centre)))
    place = jnp.clip(((squeezed + 1) * (_BINS / 2)).astype(jnp.int32), 0, _BINS - 1)
    counts = (
        jnp.zeros(_BINS).at[place.ravel()].add((seen * (1.0 if weight is None else weight)).ravel())
    )
    ends = np.linspace(-1, 1, _BINS + 1) * (1 - 1e-9)
    return centre + unit * ends / (1 - np.abs(ends)), jnp.append(0, counts.cumsum()) / counts.sum()


def _totals(tables: list[Array]) -> Float[Array, "terms 1"]:
    """In one pass, which takes under half the time of a sum for each."""
    zeros = [np.zeros((), table.dtype) for table in tables]
    totals = jax.lax.reduce(tables, zeros, lambda a, b: [*map(jnp.add, a, b)], (0, 1))
    return jnp.stack(totals)[:, None]


def _facts(pattern: Pattern, y: Float[Array, "waves people"]) -> Float[Array, " targets"]:
    y = jnp.where(pattern.seen, y, jnp.nan)
    if pattern.oldest is not None:
        age, size = jnp.maximum(pattern.experience, 0), pattern.oldest + 1
        total, people = (
            jnp.zeros(size).at[age].add(a) for a in (jnp.nan_to_num(y), 1.0 * (y == y))
        )
        y -= (total / people)[age]
    sheet: Any = _Drawn(_Setting(np.array(pattern.waves)), y, pattern.experience, pattern.weight)
    changes = {lag: sheet.changes(lag) for lag in quantile_lags(pattern.facts)}
    found: dict[str, Any] = {}
    for family in families_of(pattern.facts, sheet.setting.waves, changes):
        terms = family.terms(sheet)
        weight = 1.0 if terms.weight is None else terms.weight
        sums: Any = _totals([jnp.asarray(table * weight, float) for table in terms.tables])
        found |= family.finish(sums, sums)
    return jnp.concatenate([found[str(fact)] for fact in pattern.facts])


@compiling.drawing_kernel
def _predict(processes: Process, pattern: Pattern, seed: AnyArray, number: AnyArray) -> Array:
    """`processes` are stacked, and share every random number."""

    def block(own: tuple[Array, Array]) -> Array:
        return jax.vmap(lambda process: process.draw(*own, pattern.people.shape[1]).T)(processes)

    blocks = (processes.keys(replicate_key(seed, number), pattern.people), pattern.strata)
    y = jax.vmap(block)(blocks) if pattern.wide else jax.lax.map(block, blocks)

    def facts(point: Array) -> Array:
        return _facts(pattern, y[:, point].swapaxes(0, 1).reshape(y.shape[2], -1))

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
    values, made = np.full((int(count), len(job.pattern.facts)), np.nan), dict[tuple, dict]()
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
            experience=experience,
            weight=weight,
            waves=tuple(waves.tolist()),
            facts=self.facts,
            oldest=oldest,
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
