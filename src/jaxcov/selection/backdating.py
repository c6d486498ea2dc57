"""The step that dates each interview by the year that its income is for."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxcov.errors import JaxcovError, require_count
from jaxcov.selection.block_rows import BlockRows, RowArrays
from jaxcov.selection.flag_lineage import flags_of
from jaxcov.selection.selected import SelectedRows
from jaxcov.tables.blocks import n_true
from jaxcov.tables.columns import count
from jaxcov.tables.period_labels import MAX_GAP_YEARS


def backdate(selected: SelectedRows, years: int, already_dated: Sequence[str]) -> SelectedRows:
    """Move every row so many years earlier. The columns `already_dated` stay in their periods."""
    require_count("years", years, 1)
    if years > MAX_GAP_YEARS:
        raise JaxcovError(
            f"years is how far to move each row, at most {MAX_GAP_YEARS}, not {years}."
        )
    names = list(dict.fromkeys([*already_dated, *flags_of(selected, already_dated)]))
    for name in names:
        selected.require_writable(name)
    if names:
        selected.require_unique()
    shift = years * selected.scheme.calendar.per_year

    def in_block(rows: BlockRows) -> tuple[RowArrays, int]:
        arrays, n_lost = _held_in_place(rows, names, shift)
        return replace(arrays, period=arrays.period - shift), n_lost

    selected, n_lost = selected.changed(in_block, names)
    note = ""
    if n_lost:
        note = f"The values of {count(n_lost, 'row')} had no later interview to go with."
    return selected.wrote(*names).after(f"date each row {count(years, 'year')} earlier", note)


def _held_in_place(rows: BlockRows, names: list[str], shift: int) -> tuple[RowArrays, int]:
    """Give each row these columns' values from `shift` periods earlier, where it is about to go.

    Also counts the rows with a value that no row takes.
    """
    arrays = rows.arrays
    if not names:
        return arrays, 0
    earlier = pd.Index(rows.key).get_indexer(rows.key - shift)  # -1 where there is no such row
    is_taken = np.zeros(len(rows), bool)
    is_taken[earlier[earlier >= 0]] = True
    has_value = np.zeros(len(rows), bool)
    for name in names:
        values = rows[name]
        has_value |= values.notna().to_numpy()
        arrays = arrays.writing(name, pd.Series(values.array.take(earlier, allow_fill=True)))
    return arrays, n_true(has_value & ~is_taken)
