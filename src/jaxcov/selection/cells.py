"""The cells into which some columns divide a selection, numbered alike in all its blocks."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxcov.selection.block_rows import BlockRows, RowScheme
from jaxcov.selection.selected import TITLE, SelectedRows, checked
from jaxcov.tables.blocks import Blocks
from jaxcov.tables.columns import encode, label

CellNumbers = Int[np.ndarray, " rows"]  # -1 where one of the columns is missing


@dataclass(frozen=True, eq=False)
class CellLabels:
    """A row for each cell, with its value in each of the columns. It adds over blocks, by union."""

    table: pd.DataFrame

    def __len__(self) -> int:
        return len(self.table)

    def __add__(self, other: CellLabels) -> CellLabels:
        if not len(self) or not len(other):
            return self if len(self) else other
        if self.table.columns.empty:  # with no columns, everyone is in one cell
            return self
        union = pd.concat([self.table, other.table]).drop_duplicates()
        return CellLabels(union.sort_values(list(union), ignore_index=True))

    def positions(self, some: CellLabels) -> Int[np.ndarray, " cells"]:
        """Where each of `some` stands among these."""
        if some is self or self.table.columns.empty or not len(some):
            return np.arange(len(some))
        own = pd.MultiIndex.from_frame(self.table)
        return own.get_indexer(pd.MultiIndex.from_frame(some.table))


class NumberedCells(NamedTuple):
    """The cells of a selection, and each row's number among them."""

    by: Sequence[str]
    labels: CellLabels
    numbers: Blocks[CellNumbers]

    def describe(self, number: int, scheme: RowScheme) -> str:
        """One cell in words, such as `year is 2001 and educ is 1`."""
        words = []
        for column, name in enumerate(self.by):
            value = self.labels.table[column].iloc[number]
            text = scheme.calendar.label(value) if scheme.is_time(name) else label(value)
            words.append(f"{name} is {text}")
        return " and ".join(words)


def number_cells(selected: SelectedRows, by: Sequence[str]) -> NumberedCells:
    """Number each combination of the values of the columns `by`."""
    work = partial(checked, partial(_cells_in_block, by))
    in_blocks, labels = selected.with_columns(by).store(work, TITLE)
    return NumberedCells(by, labels, in_blocks.then(partial(_renumbered, labels)))


def _cells_in_block(
    by: Sequence[str], rows: BlockRows
) -> tuple[tuple[CellNumbers, CellLabels], CellLabels]:
    """Number a block's own cells, one column at a time."""
    cell = np.zeros(len(rows), np.int64)
    table = pd.DataFrame(index=range(1))
    for column, name in enumerate(by):
        if rows.scheme.is_time(name) and name not in rows.scheme.time_aliases:
            codes = rows.wave
            values = rows.waves
        else:
            codes, values = encode(rows[name])
        known = (cell >= 0) & (codes >= 0)
        combined = cell[known] * len(values) + codes[known]
        cell = np.full(len(rows), -1)
        cell[known], occurring = pd.factorize(combined, sort=True)
        earlier, own = np.divmod(occurring, max(len(values), 1))
        table = table.iloc[earlier].reset_index(drop=True)
        table[column] = values[own]
    labels = CellLabels(table)
    return (cell, labels), labels


def _renumbered(labels: CellLabels, block: tuple[CellNumbers, CellLabels]) -> CellNumbers:
    cell, own = block
    return np.append(labels.positions(own), -1)[cell]
