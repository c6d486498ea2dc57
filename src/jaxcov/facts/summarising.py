"""The passes that come before the facts: the scale of earnings, and whole distributions."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxcov.facts.blocks import ObservedBlock
from jaxcov.facts.distributions import (
    BINS,
    BinnedDistribution,
    Distribution,
    ExactDistribution,
    SharpenedDistribution,
    bins_of,
)
from jaxcov.facts.grouping import RANKS, Grouping
from jaxcov.facts.series import Series
from jaxcov.facts.summary import VariableSummary
from jaxcov.moments.passes import CELLS_IN_A_BLOCK, Positions, add_all, total, whole_units
from jaxcov.moments.strata import positions_by_label
from jaxcov.people.histories import Histories, People
from jaxcov.runtime.memory import budget, require_memory
from jaxcov.runtime.threads import map_on_cores

_Value = TypeVar("_Value")
_PEOPLE_FOR_DECILES = 100  # of each block
_NORMAL_DECILE_RANGE = 2.563  # P90 - P10 of a standard normal
_OUTLYING = 3  # the deviation over that of the bulk, at which outliers are taken to have set it
_LEAST_VARIANCE = 1e-300  # so that a constant has a scale
_BINS_IN_ALL = 2**22  # of the histograms of one pass
_FEWEST_BINS = 512
_BESIDE = 4e-12  # a share on a step has one value this far below it, and the next as far above
_BYTES_A_BIN = 64  # in the parts that are in flight, and in the tables that are made of the sum
_BYTES_A_VALUE = 400  # that is gathered: its copies while it is sorted, and room for all else


class CellValues(NamedTuple):
    """Observations of one kind, flattened. `cell` says whose distribution each belongs to."""

    values: Float[np.ndarray, " observations"]
    cell: Int[np.ndarray, " observations"]
    weight: Float[np.ndarray, " observations"] | None

    @classmethod
    def of(
        cls,
        table: Float[np.ndarray, "dates people"],
        cell: Int[np.ndarray, "dates people"] | int,
        weight: Float[np.ndarray, "dates people"] | None,
    ) -> CellValues:
        """Take the entries of a table that are not NaN and have a cell, which is broadcast."""
        cells = np.broadcast_to(cell, table.shape)
        used = ~np.isnan(table) & (cells >= 0)
        return cls(table[used], cells[used], None if weight is None else weight[used])


class Quantity(NamedTuple):
    """Something whose distribution is wanted in each of several cells."""

    of: Callable[[ObservedBlock], CellValues]
    n_cells: int


def summarise(people: People, variable: int, by: Grouping | None) -> VariableSummary:
    """Find all that groups and the ranks of y need, in two passes."""
    summary = with_scale(people, VariableSummary(people.outline, variable, by))
    return with_ranks(people, summary, ["current_rank"])


def with_ranks(people: People, summary: VariableSummary, kinds: Iterable[str]) -> VariableSummary:
    """Add the distributions behind these kinds of rank, and those that the groups need."""
    wanted = {*kinds, *(axis.kind for axis in summary.axes)}
    lacking = [kind for kind in RANKS if kind in wanted and kind not in summary.ranked]
    quantities = [Quantity(partial(_ranked, kind), len(summary.waves)) for kind in lacking]
    found = dict(zip(lacking, find_distributions(people, summary, quantities), strict=True))
    return replace(summary, ranked={**summary.ranked, **found})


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
    changes = [in_groups(Series("change", lag), summary) for lag in lags]
    return find_distributions(people, summary, changes)


def in_groups(series: Series, summary: VariableSummary) -> Quantity:
    return Quantity(partial(_in_groups, series), summary.n_groups)


def find_distributions(
    people: People, summary: VariableSummary, quantities: Sequence[Quantity]
) -> list[list[Distribution]]:
    """Find the distribution of each quantity in each of its cells, in one pass."""
    if not quantities:
        return []
    if not summary.is_exact:
        return _binned(people, summary, quantities)
    parts = people.map(partial(_gathered, summary, quantities), "Distributions")
    blocks = [block for part in parts for block in part]
    return [
        _exact([block[number] for block in blocks], quantity.n_cells)
        for number, quantity in enumerate(quantities)
    ]


def _binned(
    people: People, summary: VariableSummary, quantities: Sequence[Quantity]
) -> list[list[Distribution]]:
    """Many groups get fewer bins each, since each has fewer people."""
    n_cells = sum(quantity.n_cells for quantity in quantities)
    n_bins = int(np.clip(_BINS_IN_ALL // n_cells, _FEWEST_BINS, BINS))
    require_memory(
        _BYTES_A_BIN * n_bins * n_cells,
        f"Finding {n_cells:,} distributions",
        "Use fewer groups, lags or facts",
    )
    found = total(people, partial(_histograms, summary, quantities, n_bins), "Distributions")
    return [
        [BinnedDistribution(summary.deviation, *each) for each in zip(*histograms, strict=True)]
        for histograms in found
    ]


def sharpened(
    people: People,
    summary: VariableSummary,
    quantity: Quantity,
    cells: Sequence[Distribution],
    shares: Float[np.ndarray, " shares"],
) -> Sequence[Distribution]:
    """Make the quantiles of histograms exact at these shares, from the values in their bins.

    If those are too many to hold, the histograms stay as they are.
    """
    binned = [cell for cell in cells if isinstance(cell, BinnedDistribution)]
    if not binned or not len(shares):
        return cells
    wanted = np.zeros((len(binned), len(binned[0].weights)), bool)
    n_values = 0.0
    for cell, marks in zip(binned, wanted, strict=True):
        marks[cell.bins_at(shares)] = cell.n > 0
        n_values += cell.n * np.diff(cell.shares)[marks].sum()
    if _BYTES_A_VALUE * n_values > budget():
        return cells
    within = Quantity(partial(_within_bins, quantity, wanted), quantity.n_cells)
    parts = people.map(partial(_gathered, summary, [within]), "Percentiles")
    inside = _exact([block for part in parts for (block,) in part], quantity.n_cells)
    return [_sharpened(*each, shares) for each in zip(binned, wanted, inside, strict=True)]


def _within_bins(
    quantity: Quantity, wanted: Bool[np.ndarray, "cells bins"], block: ObservedBlock
) -> CellValues:
    values, cell, weight = quantity.of(block)
    used = wanted[cell, bins_of(values, block.summary.deviation, wanted.shape[1])]
    return CellValues(values[used], cell[used], None if weight is None else weight[used])


def _sharpened(
    whole: BinnedDistribution,
    wanted: Bool[np.ndarray, " bins"],
    inside: Distribution,
    shares: Float[np.ndarray, " shares"],
) -> Distribution:
    """`inside` has the values in the `wanted` bins. Each share of all is a share of those."""
    if not whole.n:
        return whole
    inside_up_to = np.append(0, (whole.weights * wanted).cumsum())
    either_side = np.array([shares - _BESIDE, shares + _BESIDE])
    own_shares = np.interp(either_side, whole.shares, inside_up_to / inside_up_to[-1])
    exact = dict(zip(shares, inside.quantiles(own_shares).mean(axis=0), strict=True))
    return SharpenedDistribution(whole.scale, whole.weights, whole.n, exact)


def _exact(blocks: list[CellValues], n_cells: int) -> list[Distribution]:
    values = np.concatenate([block.values for block in blocks])
    cell = np.concatenate([block.cell for block in blocks])
    by_cell = positions_by_label(cell, n_cells)
    weights = [block.weight for block in blocks if block.weight is not None]
    if not weights:
        return [ExactDistribution.of(values[own], None) for own in by_cell]
    weight = np.concatenate(weights)
    return [ExactDistribution.of(values[own], weight[own]) for own in by_cell]


def map_blocks(
    summary: VariableSummary,
    work: Callable[[ObservedBlock], _Value],
    histories: Histories,
    among: Positions | None = None,
) -> Iterator[_Value]:
    """Do `work` on each block of one part's people, or of some `among` them."""

    def on(people: Positions) -> _Value:
        return work(ObservedBlock.of(summary, histories, people))

    size = max(CELLS_IN_A_BLOCK // len(summary.waves), 1)
    return map_on_cores(on, whole_units(histories, size, among))


def _gathered(
    summary: VariableSummary, quantities: Sequence[Quantity], histories: Histories
) -> list[list[CellValues]]:
    def of_block(block: ObservedBlock) -> list[CellValues]:
        return [quantity.of(block) for quantity in quantities]

    return list(map_blocks(summary, of_block, histories))


class _Histograms(NamedTuple):
    weights: Float[np.ndarray, "cells bins"]
    n: Int[np.ndarray, " cells"]


def _histograms(
    summary: VariableSummary, quantities: Sequence[Quantity], n_bins: int, histories: Histories
) -> list[_Histograms]:
    def binned(quantity: Quantity, block: ObservedBlock) -> tuple[np.ndarray, ...]:
        values, cell, weight = quantity.of(block)
        place = cell * n_bins + bins_of(values, summary.deviation, n_bins)
        n = np.bincount(cell, minlength=quantity.n_cells) if quantity.n_cells > 1 else len(cell)
        return place, np.asarray(1.0 if weight is None else weight), np.asarray(n)

    def of_block(block: ObservedBlock) -> list[tuple[np.ndarray, ...]]:
        return [binned(quantity, block) for quantity in quantities]

    found = [
        _Histograms(np.zeros((quantity.n_cells, n_bins)), np.zeros(quantity.n_cells, np.int64))
        for quantity in quantities
    ]
    for in_block in map_blocks(summary, of_block, histories):
        for histograms, (place, weight, n) in zip(found, in_block, strict=True):
            np.add.at(histograms.weights.ravel(), place, weight)
            histograms.n[:] += n
    return found


class _ScaleSums(NamedTuple):
    n: int
    total: float
    squares: float
    # For each block, the centre and the deviation of a normal with the same deciles.
    bulks: set[tuple[float, float]]


def _scale_of_part(summary: VariableSummary, histories: Histories) -> _ScaleSums:
    return add_all(map_blocks(summary, _scale_of_block, histories))


def _scale_of_block(block: ObservedBlock) -> _ScaleSums:
    bulks = set()
    some = block.y[:, block.seen.any(axis=0)][:, :_PEOPLE_FOR_DECILES]
    if some.size:
        low, median, high = np.nanquantile(some, [0.1, 0.5, 0.9])
        bulks.add((median, (high - low) / _NORMAL_DECILE_RANGE))
    y = block.filled.ravel()
    return _ScaleSums(int(np.count_nonzero(block.seen)), y.sum(), y @ y, bulks)


def _ranked(kind: str, block: ObservedBlock) -> CellValues:
    table = block.ranked_by(kind)
    if kind == "rank":  # among those with earnings, so that marking the zeros moves nobody's
        table = np.where(block.seen, table, np.nan)
    return CellValues.of(table, np.arange(len(block.waves))[:, None], block.weight)


def _in_groups(series: Series, block: ObservedBlock) -> CellValues:
    found = series.within(block)
    return CellValues.of(found.values, block.group_at(found.dates, found.later), found.weight)
