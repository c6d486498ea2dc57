"""A file as rows of cells, for matrices, whose rows and columns have no fixed names."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from jaxtyping import Bool, Float, Int, Shaped

from jaxcov.errors import JaxcovError
from jaxcov.tables.columns import try_numbers
from jaxcov.tables.reading import numerals
from jaxcov.tables.reading.excel import cell_text, is_stored_number, read_sheet
from jaxcov.tables.reading.formats import open_source, open_table
from jaxcov.tables.reading.options import ReadOptions
from jaxcov.tables.reading.text import TextFile


@dataclass(frozen=True)
class CellGrid:
    """A rectangle of cells, without its empty rows and columns."""

    name: str
    text: Shaped[np.ndarray, "rows columns"]
    values: Float[np.ndarray, "rows columns"]  # NaN where a cell is empty, missing or a word
    words: Bool[np.ndarray, "rows columns"]  # the cells that are neither numbers nor missing
    lines: Int[np.ndarray, " rows"]  # each row's number in the file

    def mirrored(self) -> "CellGrid":
        """The grid with its columns from right to left."""
        return CellGrid(
            self.name, self.text[:, ::-1], self.values[:, ::-1], self.words[:, ::-1], self.lines
        )

    def refuse_words(
        self, rows: Int[np.ndarray, " chosen_rows"], columns: Int[np.ndarray, " chosen_columns"]
    ) -> None:
        """Refuse the first cell of these rows and columns that holds a word or an infinity."""
        block = np.ix_(rows, columns)
        wrong = np.argwhere(self.words[block] | np.isinf(self.values[block]))
        if len(wrong):
            row = rows[wrong[0, 0]]
            column = columns[wrong[0, 1]]
            raise JaxcovError(
                f"Row {self.lines[row]} of {self.name} holds {self.text[row, column][:40]!r} where "
                "a finite number should be. Correct it, or leave the cell empty."
            )


class _Cells(NamedTuple):
    """All the cells of a file or a frame, in rows that are filled out to one length."""

    name: str
    text: Shaped[np.ndarray, "rows columns"]
    stored: Float[np.ndarray, "rows columns"]  # the cells that are stored as numbers, or NaN
    likely_decimal: str | None


def read_grid(data: object, options: ReadOptions) -> CellGrid:
    """Read a file or a frame, from `header_row` down if that is given."""
    name, text, stored, likely_decimal = _read_cells(data, options)
    filled = text != ""
    if not filled.any():
        raise JaxcovError(f"{name} is empty. Check the file.")
    is_stored = ~np.isnan(stored)
    spelled = pa.array(text.ravel(), pa.string(), mask=(is_stored | ~filled).ravel())
    column = numerals.typed(
        pa.chunked_array([spelled]), name, decimal=options.decimal, likely=likely_decimal
    )
    parsed, words = try_numbers(column)
    values = np.where(is_stored, stored, parsed.reshape(text.shape))
    if options.header_row:
        filled[: options.header_row - 1] = False
    rows = np.flatnonzero(filled.any(axis=1))
    used = np.ix_(rows, np.flatnonzero(filled.any(axis=0)))
    return CellGrid(name, text[used], values[used], words.reshape(text.shape)[used], rows + 1)


def _read_cells(data: object, options: ReadOptions) -> _Cells:
    if isinstance(data, str | os.PathLike):
        source, format = open_source(data)
        if format == "workbook":
            return _typed_cells(source.name, read_sheet(source, options.sheet).cells, None)
        if format == "text":
            file = TextFile(source, options)
            text = _rectangle([list(map(str.strip, row)) for row in file.rows()])
            return _Cells(source.name, text, np.full(text.shape, np.nan), file.likely_decimal)
    if isinstance(data, pd.DataFrame) and len(data) == len(data.columns):
        data = data.rename_axis(index="label")  # as from `DataFrame.cov()`
    table = open_table(data, options)
    frame, _ = table.read_at({str(i): i for i in range(len(table.columns))})
    body = frame.astype(object).where(frame.notna(), "").to_numpy().tolist()
    return _typed_cells(table.name, [table.columns, *body], ".")


def _typed_cells(name: str, rows: Sequence[Sequence[object]], likely_decimal: str | None) -> _Cells:
    """The cells of a workbook or a frame, each of which may be a number or text."""
    cells = _rectangle(rows)
    text = np.array([cell_text(cell).strip() for cell in cells.flat], object)
    stored = np.array([cell if is_stored_number(cell) else np.nan for cell in cells.flat], float)
    return _Cells(name, text.reshape(cells.shape), stored.reshape(cells.shape), likely_decimal)


def _rectangle(rows: Sequence[Sequence[object]]) -> Shaped[np.ndarray, "rows columns"]:
    cells = np.full((len(rows), max(map(len, rows), default=0)), "", object)
    for i, row in enumerate(rows):
        cells[i, : len(row)] = row
    return cells
