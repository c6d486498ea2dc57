"""Workbooks: Excel, old and new, and OpenDocument."""

import datetime as dt
import zipfile
from collections.abc import Collection, Sequence
from typing import NamedTuple, cast

import numpy as np
import pandas as pd
import pyarrow as pa
from jaxtyping import Bool

from jaxcov.errors import JaxcovError, listing, option, unknown
from jaxcov.tables.columns import fold, is_numeric, label
from jaxcov.tables.reading import layout, numerals
from jaxcov.tables.reading.options import ReadOptions
from jaxcov.tables.reading.source import ByteSource
from jaxcov.tables.reading.table import InputTable, Read, numbered

Cells = list[list[object]]  # by row, each a number, a date or text
# Office keeps an encrypted workbook under this name, in its older container.
_LOCKED = "EncryptedPackage".encode("utf-16-le")
# The member that tells OpenDocument from Excel, both of which are zip archives.
_OPEN_DOCUMENT = "content.xml"


class Worksheet(NamedTuple):
    """One sheet's cells, and the first and last (row, column) of each range that is merged."""

    cells: Cells
    merged: Sequence[tuple[tuple[int, int], tuple[int, int]]] = ()


def cell_text(cell: object) -> str:
    """A cell as a text file would have it, with 1984 for 1984.0."""
    if isinstance(cell, float):
        return label(cell)
    if isinstance(cell, dt.date):
        return cell.isoformat()
    return str(cell)


def is_stored_number(cell: object) -> bool:
    """Whether a cell holds a number, and not the text of one, or true or false."""
    return type(cell) in (int, float)


def read_sheet(source: ByteSource, sheet: str | None, expected: Sequence[str] = ()) -> Worksheet:
    """The sheet named, or else the only one that holds the expected columns, or any table."""
    sheets = _read_sheets(source, sheet)
    scores = {name: _promise(each.cells, expected) for name, each in sheets.items() if each.cells}
    if not scores:
        return Worksheet([])
    best = [name for name, score in scores.items() if score == max(scores.values())]
    if len(best) > 1:
        raise JaxcovError(
            f"Several sheets of {source.name} could hold the data: {listing(best)}. Choose one "
            f"with {option('sheet')}."
        )
    return sheets[best[0]]


def _read_sheets(source: ByteSource, wanted: str | None) -> dict[str, Worksheet]:
    """The sheets with the name that is `wanted`, or else all that are visible."""
    import python_calamine as calamine

    try:
        book = calamine.CalamineWorkbook.from_object(source.path_or_buffer())
        listed = [s for s in book.sheets_metadata if s.typ == calamine.SheetTypeEnum.WorkSheet]
        if wanted is None:
            names = [s.name for s in listed if s.visible == calamine.SheetVisibleEnum.Visible]
        else:
            names = [s.name for s in listed if fold(s.name) == fold(wanted)]
            if not names:
                raise unknown("sheet", wanted, book.sheet_names)
        tells_merges = not _is_open_document(source)
        sheets = {}
        for name in names:
            sheet = book.get_sheet_by_name(name, load_merged_cells=tells_merges)
            merged = sheet.merged_cell_ranges if tells_merges else []
            cells = cast(Cells, sheet.to_python(skip_empty_area=False))
            sheets[name] = Worksheet(cells, merged)
    except calamine.CalamineError as error:
        if isinstance(error, calamine.PasswordError) or _LOCKED in source.head(-1):
            raise source.locked() from error
        raise source.damaged(error) from error
    return sheets


def _is_open_document(source: ByteSource) -> bool:
    """Whether the workbook is in the one format whose merged ranges calamine does not read."""
    if source.head(2) != b"PK":
        return False
    with zipfile.ZipFile(source.path_or_buffer()) as archive:
        return _OPEN_DOCUMENT in archive.namelist()


def _promise(cells: Cells, expected: Sequence[str]) -> tuple[int, bool]:
    """How many expected names a sheet has in one row, and then whether it has rows of numbers."""
    head = _as_text(cells[: layout.HEAD_ROWS])
    n_named = max(layout.names_found(row, expected) for row in head[: layout.TITLE_ROWS])
    rows_of_numbers = [row for row in head if sum(map(numerals.is_numeral, row)) >= 2]
    return n_named, len(rows_of_numbers) >= 2


def _as_text(cells: Cells) -> list[list[str]]:
    return [[cell_text(cell) for cell in row] for row in cells]


def _fill_merged_down(sheet: Worksheet, start: int, stop: int) -> None:
    """Repeat a value, such as a person's id, in each row from `start` to `stop` that it spans."""
    for (top, left), (bottom, _) in sheet.merged:
        if start <= top < stop and left < len(sheet.cells[top]):
            for row in sheet.cells[top + 1 : min(bottom + 1, stop)]:
                row[left] = sheet.cells[top][left]


class ExcelTable(InputTable):
    """The table in one sheet of a workbook."""

    def __init__(self, source: ByteSource, options: ReadOptions, expected: Sequence[str]) -> None:
        self.name = source.name
        sheet = read_sheet(source, options.sheet, expected)
        first_rows = sheet.cells[: layout.HEAD_ROWS + (options.header_row or 0)]
        head = _as_text(first_rows)
        self.columns, start = layout.find_header(head, expected, options, self.name, "row")
        self._has_caption = layout.is_caption(head[start:])
        self._decimal = options.decimal
        texts = (cell for row in first_rows for cell in row if isinstance(cell, str))
        self._likely_decimal = numerals.decimal_mark(texts)

        tail = _as_text(sheet.cells[start:][-layout.TAIL_ROWS :])
        n_footer, self._n_notes = layout.footer(tail, self.columns)
        stop = len(sheet.cells) - n_footer
        _fill_merged_down(sheet, start, stop)
        self._rows = sheet.cells[start:stop]
        self._first_row = start + 1

    def _read(self, positions: list[int], verbatim: Collection[int]) -> Read:
        wanted = {*positions, *layout.leading_columns(self.columns)}
        cells = {i: self._text(i) for i in wanted}
        stray, notices = layout.stray_rows(
            cells, self.columns, caption=self._has_caption, notes=self._n_notes
        )
        found = {}
        for i in positions:
            text = layout.without(cells[i], stray)
            column = numerals.identifiers(text) if i in verbatim else self._typed(i, text, stray)
            found[i] = numbered(column, self._first_row)
        return found, notices

    def _text(self, position: int) -> pa.ChunkedArray:
        texts = np.array([cell_text(row[position]) for row in self._rows], object)
        return pa.chunked_array([pa.array(texts, pa.string(), mask=texts == "")])

    def _typed(
        self, position: int, text: pa.ChunkedArray, stray: Bool[np.ndarray, " rows"]
    ) -> pd.Series:
        """A column as numbers, if it is. Only those stored as text need a decimal mark."""
        cells = [row[position] for row in self._rows]
        stored = np.array([is_stored_number(cell) for cell in cells], bool) & ~stray
        column = numerals.typed(
            layout.without(text, stored),
            self.columns[position],
            decimal=self._decimal,
            likely=self._likely_decimal,
        )
        if not is_numeric(column):
            return column.mask(stored, text.to_pandas())
        numbers = [cell if is_stored_number(cell) else np.nan for cell in cells]
        column = column.mask(stored, pd.Series(numbers, dtype=np.float64))
        return numerals.kept_apart(text, column)
