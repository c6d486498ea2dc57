"""A long table's rows, placed by person and wave."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int, Shaped

from jaxcov.errors import JaxcovError, option
from jaxcov.people.frames import Dating
from jaxcov.periods import Calendar
from jaxcov.runtime.memory import require_memory
from jaxcov.tables.blocks import Labels
from jaxcov.tables.columns import count, encode, label, place

_BYTES_A_CELL = 24  # a value, a copy of it, its row's number and a few masks
_FIRST_HASH_TABLE = 2**12  # ids, for which it fits the cache


@dataclass(frozen=True)
class RowGrid:
    """Where each person's row for each wave is in a long table."""

    ids: Labels
    calendar: Calendar
    waves: Int[np.ndarray, " waves"]
    rows: Int[np.ndarray, "people waves"]  # -1 where there is none
    unplaced: Int[np.ndarray, " unplaced"]  # the rows that lack an id or a period
    present: Bool[np.ndarray, "people waves"]  # where there is any row, wanted or not

    def repeated(self, times: int) -> "RowGrid":
        """The same grid, with a column in each wave for each of so many variables."""
        if times == 1:
            return self
        return replace(self, waves=self.waves.repeat(times), rows=self.rows.repeat(times, axis=1))

    def spread(
        self, values: Shaped[np.ndarray, " rows"], absent: float = np.nan
    ) -> Shaped[np.ndarray, "people waves"]:
        """A column of the table by person and wave, with `absent` where there is no row."""
        cells = values.take(self.rows)
        cells[self.rows < 0] = absent
        return cells


def lay_out(
    ids: pd.Series,
    times: pd.Series,
    dating: Dating,
    unwanted: Bool[np.ndarray, " rows"] | None = None,
) -> RowGrid:
    """Place each row, and refuse two in one place. `unwanted` rows get none, so they may repeat."""
    if not len(ids):
        raise JaxcovError("The data has column names but no rows. Check the file.")
    person, labels = _people(ids)
    calendar, waves, wave = dating(times)
    n_cells = len(labels) * len(waves)
    require_memory(
        _BYTES_A_CELL * n_cells,
        f"Holding {len(labels):,} people in {len(waves):,} periods",
        f"Check that {ids.name!r} identifies people, read the panel from Parquet or CSV files",
    )
    fits_32_bits = max(n_cells, len(ids)) < np.iinfo(np.int32).max
    integer: type[np.signedinteger] = np.int32 if fits_32_bits else np.int64

    # One spare cell, after the last, takes all the rows that have no place.
    spare = n_cells
    unplaced = np.flatnonzero((person < 0) | (wave < 0))
    cell = person * integer(len(waves)) + wave
    cell[unplaced] = spare
    present = np.zeros(n_cells + 1, bool)
    present[cell] = True
    if unwanted is not None:
        cell[unwanted] = spare
    rows = np.full(n_cells + 1, -1, integer)
    rows[cell] = np.arange(len(cell), dtype=integer)

    has_place = cell != spare
    if np.count_nonzero(rows[:spare] >= 0) < np.count_nonzero(has_place):
        overwritten = np.flatnonzero(has_place & (rows[cell] != np.arange(len(cell))))
        first = overwritten[0]
        raise JaxcovError(
            f"Person {labels[person[first]]} has more than one row for "
            f"{calendar.label(waves[wave[first]])} ({place(ids, first)} and "
            f"{place(ids, rows[cell[first]])}), and the data has "
            f"{count(len(overwritten), 'such duplicate')}. Keep one row for each person and "
            "period, or check the id and time columns."
        )
    shape = (len(labels), len(waves))
    placed = rows[:spare].reshape(shape)
    return RowGrid(labels, calendar, waves, placed, unplaced, present[:spare].reshape(shape))


def _people(ids: pd.Series) -> tuple[Int[np.ndarray, " rows"], Labels]:
    """What `encode` gives, but sooner for whole numbers."""
    if not isinstance(ids.dtype, np.dtype) or ids.dtype.kind != "i":
        return encode(ids)
    # pandas would size its hash table for a person in every row, which misses the cache.
    codes, distinct = pd.factorize(ids.to_numpy(), size_hint=_FIRST_HASH_TABLE)
    rank, labels = encode(pd.Series(distinct))
    return rank.take(codes), labels


def constant_codes(
    codes: Int[np.ndarray, "people waves"],
    used: Bool[np.ndarray, "people waves"],
    ids: Labels,
    labels: Labels,
    name: str,
    role: str,
) -> Int[np.ndarray, " people"]:
    """Each person's one code in the `used` cells, or failing that in any cell, or else -1.

    A person with two is refused, with the column's `name` and its `role`.
    """
    known = codes >= 0
    counted = used & known
    needs_other_cells = used.any(axis=1) & ~counted.any(axis=1)
    counted |= known & needs_other_cells[:, None]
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
