"""People as the kernels see them: rows in blocks of one shape.

The likelihood of people who share a stratum and a pattern of gaps depends only on their mean and
their scatter about it. So any number of them are replaced by one row for that mean and one for
each row of the scatter's triangular factor, and the filter's work stops growing with people.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jaxcov.likelihood.observations import Observations
from jaxcov.runtime.arrays import AnyArray


class FilterRows(NamedTuple):
    """Histories for the likelihood, each of one person or standing for several.

    A row's residual is `y - root * mean`. There is a column for each period and variable.
    """

    y: Float[AnyArray, "columns rows"]  # times `root` for a person, and 0 where not seen
    seen: Bool[AnyArray, "columns rows"]
    # The root of the weight of the people that a row counts as. It is 0 for a row of scatter.
    root: Float[AnyArray, " rows"]
    stratum: Int[AnyArray, " rows"]
    reports: Float[AnyArray, "columns rows"] | None  # of experience, if the model reads them


class RowBlocks(NamedTuple):
    """Rows with a leading axis of blocks, of which only the first `count` are in use."""

    rows: FilterRows
    count: Int[AnyArray, ""]

    def block(self, number: int | Int[AnyArray, ""]) -> FilterRows:
        return jax.tree.map(lambda array: array[number], self.rows)


def each_person(data: Observations, with_reports: bool) -> FilterRows:
    """A row for each person."""
    root = np.sqrt(data.weight)
    reports = None
    if with_reports and data.histories.experience is not None:
        reports = data.on_periods(data.histories.experience).T
    return FilterRows(data.y.T * root, data.seen.T, root, data.stratum, reports)


def share_patterns(people: FilterRows) -> FilterRows:
    """As few rows as have the same likelihood as these people."""
    pattern, sizes = _patterns(people)
    order = np.argsort(pattern, kind="stable")
    ends = np.cumsum(sizes)
    # A pattern needs a row for its mean, and a row of scatter for each of its dates.
    last_members = order[ends - 1]
    rows_needed = 1 + people.seen.sum(axis=0)[last_members]
    is_crowded = sizes > rows_needed

    y = people.y.copy()
    root = people.root.copy()
    keep = ~is_crowded[pattern]
    for end, size in zip(ends[is_crowded], sizes[is_crowded], strict=True):
        members = order[end - size : end]
        dates = np.flatnonzero(people.seen[:, members[0]])
        mean, scatter_factor = _mean_and_scatter(y[np.ix_(dates, members)], root[members])
        total_root = np.linalg.norm(root[members])
        # The new rows take the places of the first few members.
        places = members[: len(dates) + 1]
        y[np.ix_(dates, places)] = np.column_stack([total_root * mean, scatter_factor.T])
        root[places[0]] = total_root
        root[places[1:]] = 0
        keep[places] = True
    return jax.tree.map(lambda array: array[..., keep], people._replace(y=y, root=root))


def _mean_and_scatter(
    y: Float[np.ndarray, "dates people"], root: Float[np.ndarray, " people"]
) -> tuple[Float[np.ndarray, " dates"], Float[np.ndarray, "dates dates"]]:
    """The weighted mean, and a triangle `R` with `R'R` the weighted cross products about it."""
    mean = y @ root / (root @ root)
    deviations = y - mean[:, None] * root
    return mean, np.asarray(np.linalg.qr(deviations.T, mode="r"))


def _patterns(people: FilterRows) -> tuple[Int[np.ndarray, " people"], Int[np.ndarray, " kinds"]]:
    """Number the patterns of stratum, gaps and reports. Returns each person's, and their sizes."""
    parts = [people.stratum[:, None], np.packbits(people.seen.T, axis=1)]
    if people.reports is not None:
        parts.append(people.reports.T)
    # Each person's bytes become one key, which sorts far faster than a row of numbers.
    as_bytes = np.hstack([np.ascontiguousarray(part).view(np.uint8) for part in parts])
    keys = np.ascontiguousarray(as_bytes).view(f"V{as_bytes.shape[1]}").ravel()
    _, pattern, sizes = np.unique(keys, return_inverse=True, return_counts=True)
    return pattern, sizes


def in_blocks(rows: FilterRows, width: int, room: int) -> RowBlocks:
    """Split the rows into blocks of this `width`.

    There is space for `room` rows, so that the shape does not depend on who dropped out when. The
    padding is rows that are never seen, which add nothing to any sum.
    """
    n_rows = len(rows.root)
    n_blocks = math.ceil(room / width)

    def split(
        array: Shaped[np.ndarray, "*other rows"],
    ) -> Shaped[np.ndarray, "blocks *other width"]:
        other_axes = array.shape[:-1]
        padded = np.zeros((*other_axes, n_blocks * width), array.dtype)
        padded[..., :n_rows] = array
        blocks = padded.reshape(*other_axes, n_blocks, width)
        return np.ascontiguousarray(np.moveaxis(blocks, -2, 0))

    n_in_use = math.ceil(n_rows / width)
    return RowBlocks(jax.tree.map(split, rows), np.array(n_in_use))
