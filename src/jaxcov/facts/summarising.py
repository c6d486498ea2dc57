"""The passes that come before the facts: the scale of earnings, and whole distributions."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float, Int

from jaxcov.facts.blocks import EVERY_WAVE, ObservedBlock, Waves
from jaxcov.facts.distributions import (
    BINS,
    BinnedDistribution,
    Distribution,
    ExactDistribution,
    bins_of,
)
from jaxcov.facts.summary import VariableSummary
from jaxcov.moments.passes import CELLS_IN_A_BLOCK, Positions, add_all, total, whole_units
from jaxcov.moments.strata import positions_by_label
from jaxcov.people.histories import Histories, People
from jaxcov.runtime.threads import map_on_cores

_Value = TypeVar("_Value")
_PEOPLE_FOR_DECILES = 100  # of each block
_NORMAL_DECILE_RANGE = 2.563  # P90 - P10 of a standard normal
_OUTLYING = 3  # the deviation over that of the bulk, at which outliers are taken to have set it
_LEAST_VARIANCE = 1e-300  # so that a constant has a scale


class CellValues(NamedTuple):
    """Observations of one kind, flattened. `cell` says whose distribution each belongs to."""

    values: Float[np.ndarray, " observations"]
    cell: Int[np.ndarray, " observations"]
    weight: Float[np.ndarray, " observations"] | None

    @classmethod
    def of(
        cls,
        block: ObservedBlock,
        table: Float[np.ndarray, "dates people"],
        cell: Int[np.ndarray, "dates people"],
        weighted_at: Waves = EVERY_WAVE,
    ) -> CellValues:
        """Take the entries of a table that are not NaN and have a cell, which is broadcast."""
        cell = np.broadcast_to(cell, table.shape)
        used = ~np.isnan(table) & (cell >= 0)
        weight = block.weight_at(weighted_at)
        return cls(table[used], cell[used], None if weight is None else weight[used])


class Quantity(NamedTuple):
    """Something whose distribution is wanted in each of several cells."""

    of: Callable[[ObservedBlock], CellValues]
    n_cells: int


def summarise(people: People, variable: int, by: str | None) -> VariableSummary:
    """Find all that groups and ranks need, in two passes."""
    summary = with_scale(people, VariableSummary(people.outline, variable, by))
    levels = Quantity(_levels, len(summary.waves))
    if by != "rank":
        (by_wave,) = find_distributions(people, summary, [levels])
        return replace(summary, levels=by_wave)
    recent = Quantity(_recent_earnings, len(summary.waves))
    by_wave, recent_by_wave = find_distributions(people, summary, [levels, recent])
    return replace(summary, levels=by_wave, recent=recent_by_wave)


def with_scale(people: People, summary: VariableSummary) -> VariableSummary:
    """Fill in the number of observations, their centre and their standard deviation."""
    scale = total(people, partial(_scale_of_part, summary), "The scale of earnings")
    mean = scale.total / scale.n
    deviation = max(scale.squares / scale.n - mean**2, _LEAST_VARIANCE) ** 0.5
    # A few huge values must not set the centre and the width of everyone's bins.
    median, bulk_deviation = np.median(list(scale.bulks), axis=0)
    if 0 < _OUTLYING * bulk_deviation < deviation:
        mean = median
        deviation = bulk_deviation
    return replace(summary, n_observations=scale.n, mean=mean, deviation=deviation)


def change_distributions(
    people: People, summary: VariableSummary, lags: Sequence[int]
) -> list[list[Distribution]]:
    """Find the distribution of changes for each lag and group."""
    changes = [Quantity(partial(_changes, lag), summary.n_groups) for lag in lags]
    return find_distributions(people, summary, changes)


def find_distributions(
    people: People, summary: VariableSummary, quantities: Sequence[Quantity]
) -> list[list[Distribution]]:
    """Find the distribution of each quantity in each of its cells, in one pass."""
    if not quantities:
        return []
    if not summary.is_exact:
        tables = total(people, partial(_histograms, summary, quantities), "Distributions")
        return [[BinnedDistribution(summary.deviation, row) for row in table] for table in tables]
    parts = people.map(partial(_gathered, summary, quantities), "Distributions")
    blocks = [block for part in parts for block in part]
    return [
        _exact([block[number] for block in blocks], quantity.n_cells)
        for number, quantity in enumerate(quantities)
    ]


def _exact(blocks: list[CellValues], n_cells: int) -> list[Distribution]:
    values = np.concatenate([block.values for block in blocks])
    cell = np.concatenate([block.cell for block in blocks])
    by_cell = positions_by_label(cell, n_cells)
    weights = [block.weight for block in blocks if block.weight is not None]
    if not weights:
        return [ExactDistribution.of(values[own], None) for own in by_cell]
    weight = np.concatenate(weights)
    return [ExactDistribution.of(values[own], weight[own]) for own in by_cell]


def _map_blocks(
    summary: VariableSummary, work: Callable[[ObservedBlock], _Value], histories: Histories
) -> Iterator[_Value]:
    def on(people: Positions) -> _Value:
        return work(ObservedBlock.of(summary, histories, people))

    size = max(CELLS_IN_A_BLOCK // len(summary.waves), 1)
    return map_on_cores(on, whole_units(histories, size))


def _gathered(
    summary: VariableSummary, quantities: Sequence[Quantity], histories: Histories
) -> list[list[CellValues]]:
    def of_block(block: ObservedBlock) -> list[CellValues]:
        return [quantity.of(block) for quantity in quantities]

    return list(_map_blocks(summary, of_block, histories))


def _histograms(
    summary: VariableSummary, quantities: Sequence[Quantity], histories: Histories
) -> list[Float[np.ndarray, "cells bins"]]:
    def binned(found: CellValues) -> tuple[np.ndarray, np.ndarray | float]:
        place = found.cell * BINS + bins_of(found.values, summary.deviation)
        return place, 1.0 if found.weight is None else found.weight

    def of_block(block: ObservedBlock) -> list[tuple[np.ndarray, np.ndarray | float]]:
        return [binned(quantity.of(block)) for quantity in quantities]

    tables = [np.zeros(quantity.n_cells * BINS) for quantity in quantities]
    for found in _map_blocks(summary, of_block, histories):
        for table, (place, weight) in zip(tables, found, strict=True):
            np.add.at(table, place, weight)
    return [table.reshape(-1, BINS) for table in tables]


class _ScaleSums(NamedTuple):
    n: int
    total: float
    squares: float
    # For each block, the centre and the deviation of a normal with the same deciles.
    bulks: set[tuple[float, float]]


def _scale_of_part(summary: VariableSummary, histories: Histories) -> _ScaleSums:
    return add_all(_map_blocks(summary, _scale_of_block, histories))


def _scale_of_block(block: ObservedBlock) -> _ScaleSums:
    bulks = set()
    some = block.y[:, block.seen.any(axis=0)][:, :_PEOPLE_FOR_DECILES]
    if some.size:
        low, median, high = np.nanquantile(some, [0.1, 0.5, 0.9])
        bulks.add((median, (high - low) / _NORMAL_DECILE_RANGE))
    y = block.filled.ravel()
    return _ScaleSums(int(np.count_nonzero(block.seen)), y.sum(), y @ y, bulks)


def _levels(block: ObservedBlock) -> CellValues:
    return CellValues.of(block, block.y, np.arange(len(block.waves))[:, None])


def _recent_earnings(block: ObservedBlock) -> CellValues:
    return CellValues.of(block, block.recent, np.arange(len(block.waves))[:, None])


def _changes(lag: int, block: ObservedBlock) -> CellValues:
    earlier, later = block.pairs(lag)
    return CellValues.of(block, block.y[later] - block.y[earlier], block.group[earlier], later)
