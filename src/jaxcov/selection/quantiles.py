"""Exact quantiles in each group of values that lie in many blocks, with no sorting.

A quantile lies between two order statistics. Each is found by narrowing. One pass counts a group's
values in equal bins, and the counts say which bin holds the wanted rank. The values in that bin are
kept, as a new and far smaller group. When a group's values are all the same, that is the answer.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxcov.tables.blocks import Blocks, Extent

_TITLE = "Finding quantiles"
_FEWEST_BINS = 4
_MOST_COUNTS = 2**18  # bins in all groups together, which each block's pass holds and returns


class GroupedValues(NamedTuple):
    """One block's values, none of which is missing, and the group of each."""

    values: Float[np.ndarray, " rows"]
    group: Int[np.ndarray, " rows"]


class _GroupSummary(NamedTuple):
    """The size and the extent of each group. It adds over blocks."""

    size: Int[np.ndarray, " groups"]
    extent: Extent


def quantiles(
    blocks: Blocks[GroupedValues], n_groups: int, probabilities: Sequence[float]
) -> Float[np.ndarray, "probabilities groups"]:
    """Each group's quantiles, which are NaN for an empty group.

    With a group's n values sorted as x[0], ..., x[n - 1], and p (n - 1) = k + f for a whole k,

        quantile(p) = x[k] + f (x[k + 1] - x[k]).

    That is the default of NumPy, pandas and R.
    """
    summary = blocks.total(partial(_summary, n_groups), _TITLE)
    filled = np.flatnonzero(summary.size)
    position = np.outer(probabilities, summary.size[filled] - 1)
    ranks = np.stack([np.floor(position), np.ceil(position)]).astype(np.int64)
    groups = np.broadcast_to(filled, ranks.shape)
    found = _order_statistics(blocks, summary, groups.ravel(), ranks.ravel())
    below, above = found.reshape(ranks.shape)
    result = np.full((len(probabilities), n_groups), np.nan)
    result[:, filled] = below + (above - below) * (position % 1)
    return result


def _order_statistics(
    blocks: Blocks[GroupedValues],
    summary: _GroupSummary,
    group: Int[np.ndarray, " wanted"],
    rank: Int[np.ndarray, " wanted"],
) -> Float[np.ndarray, " wanted"]:
    """For each pair of `group` and `rank`, the value of that rank in that group, from 0."""
    found = np.full(len(group), np.nan)
    pending = np.arange(len(group))
    while True:
        extent = summary.extent
        is_settled = extent.low[group] == extent.high[group]
        found[pending[is_settled]] = extent.low[group[is_settled]]
        if is_settled.all():
            return found
        pending = pending[~is_settled]
        group = group[~is_settled]
        rank = rank[~is_settled]

        # Bins are numbered through all the groups, so one cumulative sum serves them all.
        n_counts = min(_MOST_COUNTS, int(summary.size.sum()))
        n_bins = max(_FEWEST_BINS, n_counts // len(summary.size))
        counts = blocks.total(partial(_bin_counts, extent, n_bins), _TITLE)
        before_bin = np.append(0, counts.cumsum())
        overall_rank = before_bin[group * n_bins] + rank
        wanted_bin = np.searchsorted(before_bin, overall_rank, side="right") - 1
        rank = overall_rank - before_bin[wanted_bin]

        kept_bins, group = np.unique(wanted_bin, return_inverse=True)
        group_of_bin = np.full(len(counts), -1)
        group_of_bin[kept_bins] = np.arange(len(kept_bins))
        narrow = partial(_narrowed, extent, n_bins, group_of_bin, len(kept_bins))
        blocks, summary = blocks.store(narrow, _TITLE)


def _summary(n_groups: int, block: GroupedValues) -> _GroupSummary:
    size = np.bincount(block.group, minlength=n_groups)
    return _GroupSummary(size, Extent.by_group(block.values, block.group, n_groups))


def _bins(extent: Extent, n_bins: int, block: GroupedValues) -> Int[np.ndarray, " rows"]:
    """Each value's bin. A group's lowest value is in its first, and its highest in its last."""
    width = np.where(extent.high > extent.low, extent.high - extent.low, 1.0)
    # Each operation keeps the order of the values even when it rounds, so the bins are in order.
    share = (block.values - extent.low[block.group]) / width[block.group]
    return block.group * n_bins + (share * (n_bins - 1)).astype(np.int64)


def _bin_counts(extent: Extent, n_bins: int, block: GroupedValues) -> Int[np.ndarray, " bins"]:
    return np.bincount(_bins(extent, n_bins, block), minlength=len(extent.low) * n_bins)


def _narrowed(
    extent: Extent,
    n_bins: int,
    group_of_bin: Int[np.ndarray, " bins"],
    n_groups: int,
    block: GroupedValues,
) -> tuple[GroupedValues, _GroupSummary]:
    """Keep the values in the wanted bins, each of which is now a group."""
    group = group_of_bin[_bins(extent, n_bins, block)]
    is_kept = group >= 0
    kept = GroupedValues(block.values[is_kept], group[is_kept])
    return kept, _summary(n_groups, kept)
