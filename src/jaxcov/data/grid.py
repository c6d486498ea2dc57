"""A long table's rows, placed by person and wave."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxcov.data.columns import count, encode, label, place
from jaxcov.data.frames import Dating
from jaxcov.errors import JaxcovError, option
from jaxcov.periods import Calendar
from jaxcov.runtime.memory import require_memory

_BYTES_A_CELL = 24


@dataclass(frozen=True)
class RowGrid:
    """Where each person's row for each wave is in a long table."""

    ids: np.ndarray
    calendar: Calendar
    waves: np.ndarray
    rows: np.ndarray  # -1 where there is none
    unplaced: np.ndarray  # the rows that lack an id or a period
    present: np.ndarray  # where there is any row, wanted or not

    def repeated(self, times: int) -> "RowGrid":
        """With a column for each of so many variables."""
        if times == 1:
            return self
        return replace(self, waves=self.waves.repeat(times), rows=self.rows.repeat(times, axis=1))

    def spread(self, values: np.ndarray, absent: float = np.nan) -> np.ndarray:
        cells = values.take(self.rows)
        cells[self.rows < 0] = absent
        return cells


def lay_out(
    ids: pd.Series, times: pd.Series, dating: Dating, unwanted: np.ndarray | None = None
) -> RowGrid:
    """The `unwanted` rows get no place, so they may repeat others."""
    if not len(ids):
        raise JaxcovError("The data has column names but no rows. Check the file.")
    person, labels = _people(ids)
    calendar, waves, wave = dating(times)
    size = len(labels) * len(waves)
    require_memory(
        _BYTES_A_CELL * size,
        f"Holding {len(labels):,} people in {len(waves):,} periods",
        f"Check that {ids.name!r} identifies people, read the panel from Parquet or CSV files",
    )
    position: Any = np.int32 if max(size, len(ids)) < 2**31 - 1 else np.int64
    unplaced = np.flatnonzero((person < 0) | (wave < 0))
    cell = person * position(len(waves)) + wave
    cell[unplaced] = size
    present = np.zeros(size + 1, bool)
    present[cell] = True
    if unwanted is not None:
        cell[unwanted] = size
    rows = np.full(size + 1, -1, position)
    rows[cell] = np.arange(len(cell), dtype=position)
    if (rows[:size] >= 0).sum() < (cell < size).sum():
        repeats = np.flatnonzero((rows[cell] != np.arange(len(cell))) & (cell < size))
        first = repeats[0]
        raise JaxcovError(
            f"Person {labels[person[first]]} has more than one row for "
            f"{calendar.label(waves[wave[first]])} ({place(ids, first)} and "
            f"{place(ids, rows[cell[first]])}), and the data has "
            f"{count(len(repeats), 'such duplicate')}. Keep one row for each person and period, "
            "or check the id and time columns."
        )
    placed, anywhere = (cells[:size].reshape(-1, len(waves)) for cells in (rows, present))
    return RowGrid(labels, calendar, waves, placed, unplaced, anywhere)


def _people(ids: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    if not isinstance(ids.dtype, np.dtype) or ids.dtype.kind != "i":
        return encode(ids)
    # pandas would size its hash table for a person in every row, which misses the cache.
    codes, distinct = pd.factorize(ids.to_numpy(), size_hint=2**12)
    rank, labels = encode(pd.Series(distinct))
    return rank.take(codes), labels


def constant_codes(
    codes: np.ndarray, used: np.ndarray, ids: np.ndarray, labels: np.ndarray, name: str, role: str
) -> np.ndarray:
    """Each person's one code in the `used` cells, or failing that in any cell, or else -1."""
    counted = used & (codes >= 0)
    counted |= (codes >= 0) & (used.any(axis=1) & ~counted.any(axis=1))[:, None]
    highest = codes.max(axis=1, where=counted, initial=-1)
    lowest = codes.min(axis=1, where=counted, initial=len(labels))
    changing = np.flatnonzero(lowest < highest)
    if len(changing):
        first = changing[0]
        remedy = {
            "cluster": f", or settle it by {option('cluster_rule')} first or linked",
            "weight": f", or pass it as {option('period_weight')}",
        }
        raise JaxcovError(
            f"A {role} must be constant within a person, but {name!r} changes for "
            f"{count(len(changing), 'person')}: person {ids[first]} has both "
            f"{label(labels[lowest[first]])} and {label(labels[highest[first]])}. Give each person "
            f"one value, such as the first{remedy.get(role, '')}."
        )
    return highest
