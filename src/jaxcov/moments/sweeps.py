"""Passes over a large panel on the device, for covariances. Rows go there in tiles of one size."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxcov.moments.covariances import Centres, Covariances, PeopleBlock, Sums
from jaxcov.moments.passes import Positions, add_all
from jaxcov.moments.strata import Strata, stored_rows, unit_numbers
from jaxcov.moments.variance import UnitWork
from jaxcov.moments.windows import Windows
from jaxcov.people.histories import Histories
from jaxcov.runtime import compiling
from jaxcov.runtime.arrays import AnyArray
from jaxcov.runtime.devices import place
from jaxcov.runtime.hardware import at_a_time, on_cpu, working_bytes
from jaxcov.runtime.precision import current_device, in_float64
from jaxcov.runtime.threads import map_on_cores

_Value = TypeVar("_Value")

# On a CPU, the products of a window of people with a run of pools fit the processor's cache.
_PEOPLE_IN_A_WINDOW = 128
_POOLS_IN_A_RUN = 384
# Each tile costs the host a few calls. With more people than this, cores would wait for the last.
_FEWEST_PEOPLE_IN_A_TILE = 1024
_MOST_PEOPLE_IN_A_CPU_TILE = 4096
# A whole panel goes to the device at once. On a CPU that may take a copy, so only up to this size.
_WHOLE_BYTES_ON_CPU = 2**28
# A GPU wants more work in each call, and a few threads are enough to keep it fed.
_POOLS_IN_A_GPU_RUN = 2**11
_MOST_PEOPLE_IN_A_GPU_TILE = 2**16
_GPU_THREADS = 4


class Runs(NamedTuple):
    """The pools in runs of one length, each from one stratum. Padding has 0 in the matrix."""

    first: Int[AnyArray, "runs pools"]
    second: Int[AnyArray, "runs pools"]
    centres: Centres
    matrix: Float[AnyArray, "runs k pools"]
    edges: Int[AnyArray, " strata+1"]  # of each stratum's runs


@dataclass(frozen=True, eq=False)
class Sweep:
    """A pass in tiles. It holds no people or sizes, so it may go to a worker with any device."""

    strata: Strata

    def sums(self, histories: Histories) -> Iterator[tuple[int, Sums]]:
        """Yield each tile's stratum and its `distinct` sums."""
        strata = self.strata
        windows = Windows.of(strata.first_waves, len(histories.waves), 2 * _PEOPLE_IN_A_WINDOW)
        offset = np.array(strata.offset)

        def of_tile(rows: PeopleBlock, people: Positions) -> tuple[int, Sums]:
            count = np.array(len(people))
            first_wave = np.array(strata.first_waves[rows.stratum])
            sums = _sums(strata.statistic, windows, rows, offset, count, first_wave)
            return int(rows.stratum), jax.tree.map(np.asarray, sums)

        return self.map(of_tile, histories)

    @in_float64
    def scores(
        self,
        source: Int[np.ndarray, "pools 3"],
        moment: Int[np.ndarray, " pools"],
        centres: Centres,
        matrix: Float[np.ndarray, "moments k"],
    ) -> SweptScores:
        """Put all that `psi @ matrix` needs on the device, but for the people."""
        by_stratum = self.strata.by_stratum(source)
        longest = _POOLS_IN_A_RUN if on_cpu() else _POOLS_IN_A_GPU_RUN
        size = min(max(map(len, by_stratum)), longest)
        padded = [np.pad(own, (0, -len(own) % size), constant_values=-1) for own in by_stratum]
        pools = np.concatenate(padded).reshape(-1, size)
        moments = moment[pools]

        matrix_by_run = _in_runs(matrix.T, moments, pools >= 0)
        first, second = source[:, 1:].T.astype(np.int32)[:, pools]
        edges = np.cumsum([0, *map(len, padded)]) // size
        runs = Runs(first, second, centres.take(moments), matrix_by_run, edges)
        return SweptScores(self, place(runs))

    def tile_size(self, histories: Histories) -> int:
        """It is about a stratum's people: on a GPU, if their products with a run of pools fit."""
        in_two_strata = 2 * len(histories.y) // len(self.strata)
        most = _MOST_PEOPLE_IN_A_CPU_TILE
        if not on_cpu():
            most = at_a_time(2**16, on_cpu=0, most=_MOST_PEOPLE_IN_A_GPU_TILE)
        wanted = max(min(in_two_strata, most), _FEWEST_PEOPLE_IN_A_TILE)
        return 2 ** int(np.log2(wanted))

    def map(
        self, work: Callable[[PeopleBlock, Positions], _Value], histories: Histories
    ) -> Iterator[_Value]:
        """Do `work` on each tile's rows, which are padded, and the positions of its people."""
        size = self.tile_size(histories)
        device = current_device()
        take = self._reader(histories)

        @in_float64
        def on_tile(block: tuple[int, Positions]) -> _Value:
            stratum, people = block
            with jax.default_device(device):
                rows = take(np.resize(people, size))
                return work(rows._replace(stratum=np.array(stratum)), people)

        blocks = self.strata.blocks(histories, size)
        # The first call may compile, and other threads would compile the same code beside it.
        yield from map(on_tile, islice(blocks, 1))
        yield from map_on_cores(on_tile, blocks, None if on_cpu() else _GPU_THREADS)

    @in_float64
    def _reader(self, histories: Histories) -> Callable[[Positions], PeopleBlock]:
        """Choose who gathers a tile's rows: the device, if it can hold the whole panel.

        The host does so for a panel in parts, since each size of part would be compiled apart.
        """
        everyone = stored_rows(histories)._replace(unit=None)
        is_whole = len(histories.y) == self.strata.outline.n_people
        n_bytes = sum(table.nbytes for table in jax.tree.leaves(everyone))
        if is_whole and n_bytes <= working_bytes(on_cpu=_WHOLE_BYTES_ON_CPU):
            return partial(_take, place(everyone))
        return everyone.take


@dataclass(frozen=True, eq=False)
class SweptScores:
    """The `DeviceScores` of covariances."""

    sweep: Sweep
    runs: Runs

    def by_person(
        self, histories: Histories
    ) -> Iterator[tuple[Positions, Float[np.ndarray, "people k"]]]:
        def of_tile(rows: PeopleBlock, people: Positions) -> tuple[Positions, np.ndarray]:
            scores = np.asarray(self._of_tile(rows, people, squared=False))
            return people, scores[:, : len(people)].T

        return self.sweep.map(of_tile, histories)

    def cross_product(self, histories: Histories) -> Float[np.ndarray, "k k"]:
        def of_tile(rows: PeopleBlock, people: Positions) -> np.ndarray:
            return np.asarray(self._of_tile(rows, people, squared=True))

        k = self.runs.matrix.shape[1]
        return sum(self.sweep.map(of_tile, histories), np.zeros((k, k)))

    def add_up(self, work: UnitWork, histories: Histories) -> Any:
        numbers = unit_numbers(histories)

        def of_tile(rows: PeopleBlock, people: Positions) -> Any:
            scores = self._of_tile(rows, people, squared=False)
            own_numbers = np.resize(numbers[people], len(rows.y))
            return jax.tree.map(np.asarray, _work_on(work, scores, own_numbers))

        return add_all(self.sweep.map(of_tile, histories))

    def _of_tile(self, rows: PeopleBlock, people: Positions, *, squared: bool) -> Array:
        strata = self.sweep.strata
        window = _PEOPLE_IN_A_WINDOW if on_cpu() else len(rows.y)
        offset = np.array(strata.offset)
        count = np.array(len(people))
        return _scores(strata.statistic, window, squared, self.runs, rows, offset, count)


@compiling.kernel
def _take(everyone: PeopleBlock, people: Int[AnyArray, " people"]) -> PeopleBlock:
    return everyone.take(people)


@compiling.kernel
def _work_on(
    work: UnitWork, scores: Float[AnyArray, "k people"], numbers: Int[AnyArray, " people"]
) -> Any:
    return work(scores.T, numbers)


@compiling.kernel
def _sums(
    statistic: Covariances,
    windows: Windows,
    rows: PeopleBlock,
    offset: Float[AnyArray, ""],
    count: Int[AnyArray, ""],
    first_wave: Int[AnyArray, ""],
) -> Sums:
    """Take the `distinct` sums of the first `count` people of a tile."""
    is_real = 1.0 * (jnp.arange(len(rows.y)) < count)
    return windows.sums(statistic, PeopleBlock.of(rows, offset, jnp), is_real, first_wave)


@compiling.kernel
def _in_runs(
    rows: Float[AnyArray, "k moments"],
    moments: Int[AnyArray, "runs pools"],
    is_real: Bool[AnyArray, "runs pools"],
) -> Float[Array, "runs k pools"]:
    """Read each run's columns, with 0 for its padding."""
    return jnp.where(is_real, rows[:, moments], 0).swapaxes(0, 1)


@compiling.kernel
def _scores(
    statistic: Covariances,
    window: int,
    squared: bool,
    runs: Runs,
    rows: PeopleBlock,
    offset: Float[AnyArray, ""],
    count: Int[AnyArray, ""],
) -> Float[Array, "k people"] | Float[Array, "k k"]:
    """Return `S = matrix' psi'` for the first `count` people of a tile, or if `squared`, `S S'`.

    It takes `window` people at a time, and for each of those one run of pools at a time.
    """
    k = runs.matrix.shape[1]
    first_run, end_run = jax.lax.dynamic_slice_in_dim(runs.edges, rows.stratum, 2)

    def add_window(number: Array, so_far: Array) -> Array:
        people = number * window + jnp.arange(window)
        influence_on = statistic.influence(PeopleBlock.of(rows.take(people), offset, jnp))

        def add_run(run: Array, scores: Array) -> Array:
            psi = influence_on(runs.first[run], runs.second[run], runs.centres.take(run))
            return scores + runs.matrix[run] @ psi

        scores = jax.lax.fori_loop(first_run, end_run, add_run, jnp.zeros((k, window)))
        scores = scores * (people < count)
        if squared:
            return so_far + jnp.inner(scores, scores)
        return jax.lax.dynamic_update_slice_in_dim(so_far, scores, number * window, 1)

    width = k if squared else len(rows.y)
    n_windows = (count + window - 1) // window
    return jax.lax.fori_loop(0, n_windows, add_window, jnp.zeros((k, width)))
