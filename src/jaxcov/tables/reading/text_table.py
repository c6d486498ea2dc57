"""Delimited text as a table: CSV, TSV and their relatives."""

import re
from collections.abc import Collection, Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field

import pyarrow as pa

from jaxcov.doubts import Doubt
from jaxcov.errors import JaxcovError, Notice, option
from jaxcov.tables.columns import count
from jaxcov.tables.reading import layout, numerals
from jaxcov.tables.reading.delimited import Row, in_tables_of
from jaxcov.tables.reading.options import ReadOptions
from jaxcov.tables.reading.source import ByteSource
from jaxcov.tables.reading.table import InputTable, Read, numbered
from jaxcov.tables.reading.text import TextFile

# A run of so many digits is several fields, in a line with no delimiter and in one with spaces.
_RUN_IN_ONE_CELL = 8
_RUN_AMONG_CELLS = 20


@dataclass
class _Ending:
    """What is known only once all of a file's rows have been read."""

    last_line: int = 0  # 0 until then
    tail: list[Row] = field(default_factory=list)  # the last rows, with all their cells
    short_lines: list[int] = field(default_factory=list)  # those of data with too few cells


class TextTable(InputTable):
    """The table in a text file, which is read whole or a batch of rows at a time."""

    def __init__(self, source: ByteSource, options: ReadOptions, expected: Sequence[str]) -> None:
        self.name = source.name
        self.file = TextFile(source, options)
        rows = self.file.head
        if self.file.delimiter == " " or all(len(row) < 2 for row in rows):
            _refuse_fixed_width(self.name, rows)
        header, start = layout.find_header(rows, expected, options, self.name, "line")
        self._header_line = self.file.lines_in_head(start)
        self.columns = list(header)
        if header:
            self.columns[0] = header[0].removeprefix("# ")
        body = [row for row in rows[start:] if layout.extent(row)]
        if _has_row_names(header, body):
            self.columns.insert(0, "")
        self._has_caption = layout.is_caption(rows[start:])

    def _read(self, positions: list[int], verbatim: Collection[int]) -> Read:
        [whole] = self.batches(positions, None)
        return whole._read(positions, verbatim)

    def batches(self, positions: Collection[int], size: int | None) -> Iterator["_TextBatch"]:
        """The columns at `positions` in tables of about `size` rows, or in one if that is None."""
        if not self.columns:
            raise JaxcovError(
                f"The header row of {self.name} is empty. Check {option('header_row')}."
            )
        wanted = sorted({*positions, *layout.leading_columns(self.columns)})
        ending = _Ending()
        first_line = self._header_line + 1
        with closing(self._body(wanted, ending)) as body:
            # Enough rows are held back that the last table has all of any footer.
            for rows in in_tables_of(size, body, spare=layout.TAIL_ROWS):
                n_notes = 0
                notices = []
                next_line = first_line + len(rows)
                if next_line == ending.last_line + 1:
                    n_footer, n_notes = layout.footer(ending.tail, self.columns)
                    rows = rows[: len(rows) - n_footer]
                    notices = self._short_lines(ending, n_footer)
                cells = dict(zip(wanted, rows.columns, strict=True))
                has_caption = self._has_caption and first_line == self._header_line + 1
                stray, left_out = layout.stray_rows(
                    cells, self.columns, caption=has_caption, notes=n_notes
                )
                data = {i: layout.without(cells[i], stray) for i in positions}
                del rows, cells  # so that the batch alone holds the text
                yield _TextBatch(self, data, first_line, notices + left_out)
                first_line = next_line

    def _body(self, positions: list[int], ending: _Ending) -> Generator[pa.Table, None, None]:
        """The rows below the header as they are parsed. `ending` is complete after the last."""
        width = len(self.columns)
        n_named = layout.extent(self.columns)
        line = self._header_line + 1
        with closing(self.file.batches(self._header_line, width, positions, ending.tail)) as parsed:
            for batch in parsed:
                for position, row in batch.uneven.items():
                    if len(row) > width:
                        self._refuse_long(row, line + position)
                    elif len(row) < n_named and _looks_like_data(row):
                        ending.short_lines.append(line + position)
                line += len(batch)
                yield batch.in_order(positions)
        ending.last_line = line - 1

    def _refuse_long(self, row: Row, line: int) -> None:
        """Refuse a row of data that has filled cells beyond the header's."""
        width = len(self.columns)
        if layout.extent(row) > width and _looks_like_data(row):
            self.file.refuse_open_quote(row, line)
            raise JaxcovError(
                f"Line {line} of {self.name} has {layout.extent(row)} cells, but the header has "
                f"{width}. Put quotation marks around cells that contain "
                f"{self.file.delimiter!r}, or pass {option('delimiter')} or {option('header_row')}."
            )

    def _short_lines(self, ending: _Ending, n_footer: int) -> list[Notice]:
        """What to say of the lines that have too few cells. Those of the footer may."""
        lines = [line for line in ending.short_lines if line <= ending.last_line - n_footer]
        if not lines:
            return []
        if self.file.delimiter == " ":
            message = (
                f"{self.name} has too few cells in {count(len(lines), 'line')}, and its spaces do "
                "not show which are blank or run together, so the last are taken as missing."
            )
            remedy = f"See line {lines[0]}. Write NA in blank cells, or save the file as CSV."
            return [Doubt("blank_cells", message, remedy=remedy)]
        if lines == [_last_line_of_data(ending)]:
            message = f"The last line of {self.name} ends early, as if the file was cut short."
            return [Doubt("cut_short", message, remedy="Copy it again, or complete that line.")]
        # Spreadsheets leave out the delimiters after a row's last value.
        message = (
            f"{count(len(lines), 'line')} ended before the last column, and the cells that are "
            "absent were read as missing."
        )
        return [Notice("short_rows", message)]


class _TextBatch(InputTable):
    """Consecutive rows of a text table, in the columns that were asked for."""

    def __init__(
        self,
        table: TextTable,
        cells: dict[int, pa.ChunkedArray],
        first_line: int,
        notices: list[Notice],
    ) -> None:
        self.name = table.name
        self.columns = table.columns
        self._file = table.file
        self._cells = cells
        self._first_line = first_line
        self._notices = notices

    def _read(self, positions: list[int], verbatim: Collection[int]) -> Read:
        found = {}
        for i in positions:
            # A batch is read once, so each column's text is let go as soon as it is typed.
            column = self._file.typed(self._cells.pop(i), self.columns[i], is_id=i in verbatim)
            found[i] = numbered(column, self._first_line, "line")
        return found, self._notices


def _last_line_of_data(ending: _Ending) -> int | None:
    for from_end, row in enumerate(reversed(ending.tail)):
        if _looks_like_data(row):
            return ending.last_line - from_end
    return None


def _refuse_fixed_width(name: str, rows: list[Row]) -> None:
    """Refuse lines whose fields run together, which can't be cut without their codebook."""
    filled = [row for row in rows[:-1] if row]  # the last may be cut short
    if len(filled) <= 2:
        return
    shortest_run = min(map(_longest_run_of_digits, filled[1:]))
    if all(len(row) == 1 for row in filled):
        run_together = shortest_run >= _RUN_IN_ONE_CELL
    else:
        has_header = any(letter.isalpha() for letter in "".join(filled[0]))
        run_together = shortest_run >= _RUN_AMONG_CELLS and not has_header
    if run_together:
        raise JaxcovError(
            f"{name} seems to have fixed-width fields with nothing between them, which only its "
            "codebook can tell apart. Read it with the script that came with it, and save it as "
            "CSV or in Stata's format."
        )


def _longest_run_of_digits(row: Row) -> int:
    return max(map(len, re.findall("[0-9]+", " ".join(row))), default=0)


def _looks_like_data(row: Row) -> bool:
    return any(map(numerals.is_numeral, row)) and not row[0].lstrip(" ").startswith("#")


def _has_row_names(header: Row, body: list[Row]) -> bool:
    """Whether a first column with no heading numbers the rows, as R's `write.table` does."""
    if len(body) < 2:
        return False
    if any(len(row) != len(header) + 1 or not row[-1] for row in body[:-1]):
        return False
    return [row[0] for row in body] == [str(i + 1) for i in range(len(body))]
