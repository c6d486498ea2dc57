"""Runs the filter's kernels on one block of people, a chunk of lanes at a time."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Float

from jaxcov.likelihood.device import running_on
from jaxcov.likelihood.nonlinear import filter as kernels
from jaxcov.likelihood.nonlinear.filter import Filter, Smoothed, Totals
from jaxcov.likelihood.nonlinear.lanes import Careers, LaneLayout, Lanes, Packed
from jaxcov.moments.passes import whole_units
from jaxcov.moments.strata import sampling_units, unit_numbers
from jaxcov.moments.views import take
from jaxcov.people.histories import Histories
from jaxcov.runtime.devices import find_devices
from jaxcov.runtime.hardware import on_cpu
from jaxcov.runtime.precision import in_float64
from jaxcov.runtime.threads import map_on_cores

_Item = TypeVar("_Item")
_Value = TypeVar("_Value")
Values = Float[np.ndarray, " values"]

# It does not depend on the cores, so that sums come out the same on any number of them.
_CHUNKS_IN_A_TASK = 16
_PEOPLE_WITH_SCORES = 2**15  # at once


class Slopes(NamedTuple):
    """The log-likelihood at several points, and its derivatives. They add over blocks."""

    log_likelihood: Float[np.ndarray, " points"]
    by_values: Float[np.ndarray, "points values"]
    by_controls: Float[np.ndarray, "points controls"]  # the first stage's coefficients


class Posteriors(NamedTuple):
    """What the histories of one block say."""

    scores: Float[np.ndarray, "people values"]  # weighted
    mean: Float[np.ndarray, " observations"]  # of the state
    sd: Float[np.ndarray, " observations"]
    occupied: Float[np.ndarray, " states"]  # the weight of the observations at each state


@dataclass(frozen=True, eq=False)
class BlockFilter:
    """Runs the filter on any block of a panel. It holds no people, so it may go to a worker."""

    process: Filter
    layout: LaneLayout
    platform: str

    @property
    def device(self) -> jax.Device:
        return find_devices(self.platform)[0]

    @in_float64
    def here(self, work: Callable[[_Item], _Value], item: _Item) -> _Value:
        """Do `work` on the device, from any thread or process."""
        with running_on(self.device):
            return work(item)

    def on(self, work: Callable[[Packed], _Value], histories: Histories) -> _Value:
        """Lay a block out on the device, and do `work` on it."""
        return self.here(work, self.here(self.layout.pack, Careers.of(histories, slice(None))))

    def slopes(
        self, points: Float[np.ndarray, "points values"], with_controls: bool, block: Packed
    ) -> Slopes:
        rows = self._each(partial(self._slopes_at, with_controls, block), list(points))
        return Slopes(*map(np.array, zip(*rows, strict=True)))

    def _slopes_at(self, with_controls: bool, block: Packed, values: Values) -> Slopes:
        tables = kernels.tables_of(self.process, values)

        def add_up(chunks: list[Lanes]) -> tuple[Totals, list[Any]]:
            totals = kernels.no_totals(tables)
            by_y = []
            for lanes in chunks:
                totals, own = kernels.add_lanes(self.process, tables, lanes, totals, with_controls)
                by_y.append(own)
            return jax.block_until_ready(totals), by_y

        # A replicate may have drawn nobody from a block, which then makes one empty task.
        firsts = range(0, max(len(block.chunks), 1), _CHUNKS_IN_A_TASK)
        tasks = [block.chunks[first : first + _CHUNKS_IN_A_TASK] for first in firsts]
        totals = None
        by_y = []
        for own, own_by_y in self._each(add_up, tasks):
            totals = own if totals is None else kernels.added(totals, own)
            by_y += own_by_y
        assert totals is not None
        gradient = kernels.pulled_back(self.process, values, totals.derivatives)
        by_controls = np.zeros(0)
        if with_controls:
            by_controls = -(np.hstack(by_y)[block.observations] @ block.controls)
        return Slopes(np.asarray(totals.log_likelihood), np.asarray(gradient), by_controls)

    def _each(self, work: Callable[[_Item], _Value], items: list[_Item]) -> Iterator[_Value]:
        """Share the items among a CPU's cores. A GPU is filled by each."""
        if len(items) == 1 or not on_cpu():
            return map(work, items)
        return map_on_cores(partial(self.here, work), items)

    def _smoothed(self, values: Values, block: Packed) -> Iterator[Smoothed]:
        tables = kernels.tables_of(self.process, values)

        def smooth(lanes: Lanes) -> Smoothed:
            return jax.device_get(kernels.smooth_lanes(self.process, values, tables, lanes))

        return self._each(smooth, block.chunks)

    def posteriors(self, values: Values, block: Packed) -> Posteriors:
        scores = np.zeros((len(block.weight), len(values)))
        moments = np.zeros((2, len(block.observations.row)))
        occupied = np.zeros(len(self.process.grid.states))
        starts = block.starts.by_chunk(self.layout.width, len(block.chunks))
        observations = block.observations.by_chunk(self.layout.width, len(block.chunks))
        by_chunk = zip(self._smoothed(values, block), starts, observations, strict=True)
        for found, (people, start), (seen, place) in by_chunk:
            scores[people] = found.scores[start] * block.weight[people, None]
            moments[:, seen] = found.mean[place], found.square[place]
            occupied += found.occupied.sum(axis=0)
        mean, square = moments
        return Posteriors(scores, mean, np.sqrt(np.maximum(square - mean**2, 0)), occupied)

    def with_posteriors(
        self, values: Values, work: Callable[[Histories, Posteriors], _Value], histories: Histories
    ) -> list[_Value]:
        """Do `work` on some whole units at a time, with what their histories say."""
        posteriors = partial(self.posteriors, values)
        return [work(part, self.on(posteriors, part)) for part in _in_parts(histories)]

    def outer_product(self, values: Values, block: Packed) -> Float[np.ndarray, "values values"]:
        """Sum each person's weight times the outer product of their score."""
        products = np.zeros((len(values), len(values)))
        starts = block.starts.by_chunk(self.layout.width, len(block.chunks))
        for found, (people, start) in zip(self._smoothed(values, block), starts, strict=True):
            scores = found.scores[start] * np.sqrt(block.weight[people, None])
            products += scores.T @ scores
        return products


def _in_parts(histories: Histories) -> Iterator[Histories]:
    """Cut a block so that its scores take little memory, and split no cluster."""
    if len(histories.y) <= _PEOPLE_WITH_SCORES:
        yield histories
        return
    for people in whole_units(histories, _PEOPLE_WITH_SCORES):
        units, cluster = np.unique(sampling_units(histories)[people], return_inverse=True)
        part = replace(take(histories, people), units=unit_numbers(histories)[units])
        yield part if part.cluster is None else replace(part, cluster=cluster)
