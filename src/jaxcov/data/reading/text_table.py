"""Delimited text as a table: CSV, TSV and their relatives."""

import csv
import itertools
import re
from collections import deque
from collections.abc import Collection, Sequence

import pyarrow as pa

from jaxcov.data.columns import count
from jaxcov.data.reading import layout, numerals
from jaxcov.data.reading.options import ReadOptions
from jaxcov.data.reading.source import ByteSource
from jaxcov.data.reading.table import InputTable, Read, numbered
from jaxcov.data.reading.text import TextFile
from jaxcov.doubts import Doubt
from jaxcov.errors import JaxcovError, Notice, option

_BLOCK_ROWS = 20_000

# The cells of the columns asked for, the last rows in full, and any doubts.
Body = tuple[dict[int, pa.ChunkedArray], list[list[str]], list[Notice]]


class TextTable(InputTable):
    def __init__(self, source: ByteSource, options: ReadOptions, expected: Sequence[str]) -> None:
        self.name = source.name
        self._file = file = TextFile(source, options)
        rows = [row for _, row in file.head]
        if file.delimiter == " " or all(len(row) < 2 for row in rows):
            _refuse_fixed_width(self.name, rows)
        header, start = layout.find_header(rows, expected, options, self.name, "line")
        self._header_line = file.head[start - 1][0] if start else 0
        body = [row for row in rows[start:] if layout.extent(row)]
        self.columns = [header[0].removeprefix("# "), *header[1:]] if header else []
        if _has_row_names(header, body):
            self.columns.insert(0, "")
        self._caption = layout.is_caption(rows[start:])

    def _read(self, positions: list[int], verbatim: Collection[int]) -> Read:
        if not self.columns:
            raise JaxcovError(
                f"The header row of {self.name} is empty. Check {option('header_row')}."
            )
        wanted = sorted({*positions, *layout.leading_columns(self.columns)})
        regular = None if self._file.is_small else self._regular_cells(wanted)
        cells, tail, notices = regular or self._any_cells(wanted)
        length, notes = layout.footer(tail, self.columns)
        cells = {i: column[: len(column) - length] for i, column in cells.items()}
        stray, strays = layout.stray_rows(cells, self.columns, caption=self._caption, notes=notes)
        found = {}
        for i in positions:
            text = layout.without(cells.pop(i), stray)
            column = (
                numerals.identifiers(text)
                if i in verbatim
                else self._file.typed(text, self.columns[i])
            )
            found[i] = numbered(column, self._header_line + 1, "line")
        return found, notices + strays

    def _regular_cells(self, positions: list[int]) -> Body | None:
        """Arrow's fast reader, if every line is one whole row."""
        from pyarrow import csv as arrow

        file = self._file
        one_byte_lines = "\n".encode(file.encoding.removesuffix("-sig")) == b"\n"
        if file.delimiter == " " or not file.delimiter.isascii() or not one_byte_lines:
            return None
        try:
            lines, tail = file.ending()
        except csv.Error:
            return None
        # Notes below the table may be of any width. No other row may.
        footer = tail[len(tail) - layout.footer(tail, self.columns)[0] :]
        ragged = sum(len(row) not in (0, len(self.columns)) for row in footer)
        skipped = itertools.count(1)
        names = [str(i) for i in range(len(self.columns))]
        encoding = "utf8" if file.encoding.startswith("utf-8") else file.encoding
        try:
            with file.source.open() as stream:
                table = arrow.read_csv(
                    stream,
                    arrow.ReadOptions(
                        column_names=names, skip_rows=self._header_line, encoding=encoding
                    ),
                    arrow.ParseOptions(
                        delimiter=file.delimiter,
                        ignore_empty_lines=False,
                        invalid_row_handler=lambda _: (
                            "skip" if next(skipped) <= ragged else "error"
                        ),
                    ),
                    arrow.ConvertOptions(
                        include_columns=[names[i] for i in positions],
                        column_types=dict.fromkeys(names, pa.string()),
                        null_values=[""],
                        strings_can_be_null=True,
                    ),
                )
        except (pa.ArrowInvalid, UnicodeError):
            return None
        # Fewer rows than lines means that a quotation mark has joined some.
        if table.num_rows + ragged != lines - self._header_line:
            return None
        blanks = pa.nulls(ragged, pa.string())
        padded = [pa.chunked_array([*column.chunks, blanks]) for column in table.columns]
        return dict(zip(positions, padded, strict=True)), tail, []

    def _any_cells(self, positions: list[int]) -> Body:
        """Row by row, for short rows, cells that span lines, and exact complaints."""
        width, named = len(self.columns), layout.extent(self.columns)
        short: list[int] = []
        last = 0
        chunks: dict[int, list[pa.Array]] = {i: [] for i in positions}
        rows = self._file.rows(self._header_line, width)
        tail = deque[list[str]](maxlen=layout.TAIL_ROWS)
        while block := list(itertools.islice(rows, _BLOCK_ROWS)):
            for line, row in block:
                if len(row) > width and layout.extent(row) > width and _looks_like_data(row):
                    raise JaxcovError(
                        f"Line {line} of {self.name} has {layout.extent(row)} cells, but the "
                        f"header has {width}. Put quotation marks around cells that contain "
                        f"{self._file.delimiter!r}, or pass {option('delimiter')} or "
                        f"{option('header_row')}."
                    )
                if _looks_like_data(row):
                    last = line
                    if len(row) < named:
                        short.append(line)
            tail.extend(row for _, row in block)
            for i, chunk in chunks.items():
                cells = [row[i] or None if i < len(row) else None for _, row in block]
                chunk.append(pa.array(cells, pa.string()))
        found = {i: pa.chunked_array(chunk, pa.string()) for i, chunk in chunks.items()}
        # Notes and totals below the table are short too.
        n_footer = layout.footer(list(tail), self.columns)[0]
        end = line - n_footer if tail else 0
        return found, list(tail), self._short([at for at in short if at <= end], last)

    def _short(self, lines: list[int], last: int) -> list[Notice]:
        if not lines:
            return []
        if self._file.delimiter == " ":
            message = (
                f"{self.name} has too few cells in {count(len(lines), 'line')}, and its spaces do "
                "not show which are blank or run together, so the last are taken as missing."
            )
            remedy = f"See line {lines[0]}. Write NA in blank cells, or save the file as CSV."
            return [Doubt("blank_cells", message, remedy=remedy)]
        if lines == [last]:
            message = f"The last line of {self.name} ends early, as if the file was cut short."
            return [Doubt("cut_short", message, remedy="Copy it again, or complete that line.")]
        # Spreadsheets leave out the delimiters after a row's last value.
        message = (
            f"{count(len(lines), 'line')} ended before the last column, and the cells that are "
            "absent were read as missing."
        )
        return [Notice("short_rows", message)]


def _refuse_fixed_width(name: str, rows: list[list[str]]) -> None:
    """Lines of one length whose fields run together can't be cut without their codebook."""
    filled = [row for row in rows[:-1] if row]
    runs = [max(map(len, re.findall("[0-9]+", " ".join(row))), default=0) for row in filled]
    has_header = bool(filled) and any(letter.isalpha() for letter in "".join(filled[0]))
    one_cell = all(len(row) == 1 for row in filled)
    if (
        len(filled) > 2
        and min(runs[1:]) >= (8 if one_cell else 20)
        and (one_cell or not has_header)
    ):
        raise JaxcovError(
            f"{name} seems to have fixed-width fields with nothing between them, which only its "
            "codebook can tell apart. Read it with the script that came with it, and save it as "
            "CSV or in Stata's format."
        )


def _looks_like_data(row: list[str]) -> bool:
    return any(map(numerals.is_numeral, row)) and not row[0].startswith("#")


def _has_row_names(header: list[str], body: list[list[str]]) -> bool:
    """R's `write.table` numbers the rows in a first column that has no heading."""
    if len(body) < 2 or any(len(row) != len(header) + 1 or not row[-1] for row in body[:-1]):
        return False
    return [row[0] for row in body] == [str(i + 1) for i in range(len(body))]
