"""A delimited text file: its encoding, its dialect and its rows."""

import codecs
import io
import re
from collections import deque
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing, contextmanager
from typing import IO

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxcov.errors import JaxcovError, option
from jaxcov.files import find_encoding
from jaxcov.tables.columns import GARBLED, tidy
from jaxcov.tables.reading import delimited, layout, numerals, sniffer
from jaxcov.tables.reading.delimited import Row, RowBatch
from jaxcov.tables.reading.options import ReadOptions
from jaxcov.tables.reading.source import ByteSource
from jaxcov.tables.reading.spaced import Spacing

HEAD_BYTES = 2**19  # from which the dialect and the header are found
_PIECE_LENGTH = 2**19  # characters that are parsed at a time
_SPACED_LINES = 2000  # from which the places of aligned columns are learnt
_CELLS_SHOWN = 200  # of each first row, in which the decimal mark is looked for
_CONTROL_CHARACTER = re.compile(r"[\x01-\x08\x0e-\x19]")


class TextFile:
    """A text file's dialect, and its rows.

    Attributes:
        head: The first rows.
        decimal: The decimal mark that the user named, if any.
        likely_decimal: The one that the first rows suggest, if any.
    """

    def __init__(self, source: ByteSource, options: ReadOptions) -> None:
        self.source = source
        self.encoding = codecs.lookup(options.encoding or _encoding_of(source)).name
        self._code_page_assumed = options.encoding is None and not self.encoding.startswith("utf")
        # The head may end within a character. Invalid bytes are refused when the rows are read.
        start = io.TextIOWrapper(io.BytesIO(source.head(HEAD_BYTES)), self.encoding, "replace")
        with self._refusing_invalid_bytes():
            self._start = _without_file_marks(start.read())
        _refuse_binary(source.name, self._start)
        self.delimiter = options.delimiter or sniffer.find_delimiter(self._start)
        n_lines = layout.HEAD_ROWS + (options.header_row or 0)
        self.head = sniffer.first_rows(self._start, self.delimiter, n_lines)
        self.decimal = options.decimal
        self.likely_decimal = self._likely_decimal()

    def _likely_decimal(self) -> str | None:
        shown = numerals.decimal_mark(cell for row in self.head for cell in row[:_CELLS_SHOWN])
        if shown is not None:
            return shown
        cells = (cell for row in self.head for cell in row)
        has_commas = any("," in cell and numerals.is_numeral(cell) for cell in cells)
        # Semicolons come from countries where 1.234 is over a thousand.
        if self.delimiter == ";" or has_commas:
            return None
        return "."

    def lines_in_head(self, n_rows: int) -> int:
        """The number of lines that the first `n_rows` rows take."""
        n_lines = 0
        for row in self.head[:n_rows]:
            self.refuse_open_quote(row, n_lines + 1)
            n_lines += _lines_in(row)
        return n_lines

    def rows(self, after: int = 0) -> Iterator[Row]:
        """Each row below line `after`, with all its cells."""
        line = after + 1
        with self._opened(after) as text:
            try:
                with closing(delimited.split_rows(_Pieces(text), self.delimiter)) as rows:
                    for row in rows:
                        self.refuse_open_quote(row, line)
                        line += _lines_in(row)
                        yield row
            except pa.ArrowInvalid as error:
                raise self._open_quote(line) from error

    def batches(
        self, after: int, width: int, positions: Sequence[int], tail: list[Row]
    ) -> Generator[RowBatch, None, None]:
        """The rows below line `after`, which should have `width` cells, as the columns wanted.

        At the end, `tail` is given the last rows with all their cells, which tell a footer.
        """
        spacing = None
        if self.delimiter == " ":
            whole_lines = self._start.split("\n", _SPACED_LINES)[:-1]
            spacing = Spacing(whole_lines[after:], width)
        n_rows = 0
        with self._opened(after) as text:
            pieces = _Pieces(text)
            batches = delimited.row_batches(pieces, self.delimiter, width, positions, spacing)
            try:
                with closing(batches):
                    for batch in batches:
                        n_rows += len(batch)
                        yield batch
            except pa.ArrowInvalid as error:
                raise self._open_quote(after + n_rows + 1) from error
        last_rows: Iterator[Row]
        if n_rows == pieces.n_lines:
            last_rows = delimited.split_rows([pieces.last_lines()], self.delimiter)
        else:
            # A quoted cell spans lines, perhaps in a column that was passed over. Look at them all.
            last_rows = self.rows(after)
        tail.extend(deque(last_rows, layout.TAIL_ROWS))

    @contextmanager
    def _opened(self, after: int) -> Iterator[IO[str]]:
        """The text below line `after`, with a line feed for every kind of line ending."""
        with self._refusing_invalid_bytes(), self.source.open() as stream:
            text = io.TextIOWrapper(stream, self.encoding)
            for _ in range(after):
                text.readline()
            yield text

    @contextmanager
    def _refusing_invalid_bytes(self) -> Iterator[None]:
        try:
            yield
        except UnicodeError:
            raise JaxcovError(
                f"{self.source.name} is not valid {self.encoding}. Name its encoding with "
                f"{option('encoding')}, or save it as UTF-8."
            ) from None

    def refuse_open_quote(self, row: Row, line: int) -> None:
        """Refuse a row with a cell that spans lines, if those look like rows of data."""
        if _lines_in(row) == 1:
            return
        mark = delimited.parsed_delimiter(self.delimiter)
        for cell in row:
            for inner_line in cell.split("\n")[1:]:
                if sum(map(numerals.is_numeral, inner_line.split(mark))) >= 2:
                    raise self._open_quote(line)

    def _open_quote(self, line: int) -> JaxcovError:
        return JaxcovError(
            f"In {self.source.name}, a quotation mark opens in line {line} and takes in the lines "
            "after it. Close it or remove it."
        )

    def typed(self, cells: pa.ChunkedArray, name: str, *, is_id: bool) -> pd.Series:
        """A column's cells as ids, or else as numbers where they are numbers."""
        if self._code_page_assumed:
            self._refuse_garbled(cells, name, is_id)
        if is_id:
            return numerals.identifiers(cells)
        return numerals.typed(cells, name, decimal=self.decimal, likely=self.likely_decimal)

    def _refuse_garbled(self, cells: pa.ChunkedArray, name: str, is_id: bool) -> None:
        """In the wrong code page, labels would meet no condition, and ids could run together."""
        foreign = pc.unique(cells.filter(pc.invert(pc.string_is_ascii(cells)))).to_pylist()
        wrong = self.encoding == "cp1252" and any(map(GARBLED.search, foreign))
        if is_id and foreign and not wrong:
            ids = {text.strip(" ") for text in pc.unique(cells).drop_null().to_pylist()}
            wrong = len(set(map(tidy, ids))) < len(ids)
        if wrong:
            raise JaxcovError(
                f"{self.source.name} is not UTF-8, and read as {self.encoding}, column {name!r} "
                f"seems garbled. Name its encoding, as in {option('encoding', 'cp1251')} for "
                f"Cyrillic or {option('encoding', 'cp1252')} for Western text, or save it as UTF-8."
            )


class _Pieces:
    """A text as UTF-8, in pieces of whole lines. It counts them, and remembers the last ones."""

    def __init__(self, text: IO[str]) -> None:
        self.n_lines = 0
        self._text = text
        self._last_pieces: deque[bytes] = deque(maxlen=layout.TAIL_ROWS)

    def __iter__(self) -> Iterator[bytes]:
        while text := self._text.read(_PIECE_LENGTH):
            piece = _without_file_marks(text + self._text.readline()).encode()
            if not piece.endswith(b"\n"):
                piece += b"\n"
            n_lines = int(np.count_nonzero(np.frombuffer(piece, np.uint8) == ord("\n")))
            self.n_lines += n_lines
            if n_lines >= layout.TAIL_ROWS:
                self._last_pieces.clear()
            self._last_pieces.append(piece)
            yield piece

    def last_lines(self) -> bytes:
        """The last `TAIL_ROWS` lines that were read."""
        n_parts = layout.TAIL_ROWS + 1  # the last is what follows the final line feed
        return b"\n".join(b"".join(self._last_pieces).rsplit(b"\n", n_parts)[-n_parts:])


def _encoding_of(source: ByteSource) -> str:
    """The encoding of the first lines that are not plain ASCII, which may be far down."""
    with source.open() as stream:
        while lines := stream.read(HEAD_BYTES) + stream.readline():
            if not lines.isascii():
                # In UTF-16 and UTF-32, zeros complete the line feed at which this was cut.
                padding = bytes(-len(lines) % 4)
                return find_encoding(lines + padding) or "utf-8"
    return "utf-8"


def _without_file_marks(text: str) -> str:
    """Drop byte-order marks, of which joined files have several, and DOS's end-of-file mark."""
    return text.replace("\ufeff", "").rstrip("\x1a")


def _lines_in(row: Row) -> int:
    return 1 + "".join(row).count("\n")


def _refuse_binary(name: str, text: str) -> None:
    """Text has only a stray control character, and far fewer zero bytes than UTF-16 shows."""
    start = text[:4000]
    n_controls = len(_CONTROL_CHARACTER.findall(start))
    if n_controls > 2 + len(start) // 200 or 3 * start.count("\0") > len(start):
        raise JaxcovError(
            f"{name} is not in a format that jaxcov reads. Save it as CSV, Stata, SPSS, SAS, R, "
            "Excel or Parquet. If it is text with no byte-order mark, name its encoding, as in "
            f"{option('encoding', 'utf-16-le')}."
        )
