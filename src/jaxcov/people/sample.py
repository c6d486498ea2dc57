"""A block of histories together with the rows of the table that they came from."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxcov.errors import Notice
from jaxcov.people.histories import Histories, blank_table
from jaxcov.tables.blocks import Labels, Remark
from jaxcov.tables.columns import dropped

Mask = Bool[np.ndarray, "people columns"]


@dataclass(frozen=True, eq=False)
class TableSample:
    """A block's histories, and where in its table further columns for them are to be found."""

    histories: Histories
    rows: Int[np.ndarray, "people columns"]  # each observation's position in the block's table
    clusters: Labels | None = None  # the label of each of `histories.cluster`

    @property
    def observed(self) -> Mask:
        """Where there is a value, in a new array that the caller may change."""
        return ~np.isnan(self.histories.y)

    def keeping(self, keep: Mask) -> "TableSample | None":
        """Only the observations in `keep`, and the people who have any. None if nobody has."""
        has_any = keep.any(axis=1)
        if not has_any.any():
            return None
        people = slice(None) if has_any.all() else has_any  # a slice copies nothing

        def masked(grid: Float[np.ndarray, "people columns"]) -> Float[np.ndarray, "kept columns"]:
            kept = keep[people]
            table = blank_table(kept.shape)
            np.copyto(table, grid[people], where=kept)
            return table

        old = self.histories
        new = replace(
            old,
            ids=old.ids[people],
            y=masked(old.y),
            entry=old.entry[people],
            delays=None if old.delays is None else old.delays[people],
            covariates=old.covariates and old.covariates.take(np.flatnonzero(has_any)),
            experience=None if old.experience is None else masked(old.experience),
            weight=None if old.weight is None else old.weight[people],
            censored=None if old.censored is None else (old.censored & keep)[people],
            units=None,
        )
        # Cohorts and clusters are numbered anew, without those that have nobody left.
        if old.cohort is not None:
            used, cohort = np.unique(old.cohort[people], return_inverse=True)
            labels = tuple(old.cohort_labels[i] for i in used)
            new = replace(new, cohort=cohort, cohort_labels=labels)
        clusters = None
        if old.cluster is not None:
            used, cluster = np.unique(old.cluster[people], return_inverse=True)
            clusters = used if self.clusters is None else self.clusters[used]
            new = replace(new, cluster=cluster)
        return TableSample(new, self.rows[people], clusters)


def leave_out(keep: Mask, unwanted: Mask, reason: str, noun: str) -> Remark:
    """Clear the `unwanted` cells of `keep`, in place, and say what was lost for this `reason`."""
    n_rows, n_people = clear(keep, unwanted)
    return Remark(partial(left_out, reason, noun=noun), n_rows, n_people)


def clear(keep: Mask, unwanted: Mask) -> tuple[int, int]:
    """Clear the `unwanted` cells of `keep`, in place. Returns the cells and the people lost."""
    lost = keep & unwanted
    if not lost.any():
        return 0, 0
    keep &= ~lost
    is_gone = lost.any(axis=1) & ~keep.any(axis=1)
    return int(np.count_nonzero(lost)), int(np.count_nonzero(is_gone))


def left_out(reason: str, rows: int, people: int = 0, noun: str = "row") -> list[Notice]:
    """The notice of rows that were lost, with its arguments in the order that `Remark` needs."""
    return dropped(rows, noun, reason, people)
