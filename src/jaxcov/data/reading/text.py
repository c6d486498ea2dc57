"""A delimited text file: its encoding, its dialect and its rows."""

import codecs
import csv
import io
import itertools
import re
from collections.abc import Iterator

import pandas as pd
import pyarrow as pa

from jaxcov.data.reading import layout, numerals, sniffer
from jaxcov.data.reading.options import ReadOptions
from jaxcov.data.reading.source import ByteSource
from jaxcov.data.reading.spaced import Spacing
from jaxcov.errors import JaxcovError, option

HEAD_BYTES = 2**19
_SPACED_LINES = 2000  # from which the places of aligned columns are learnt
_BINARY = re.compile(r"[\x01-\x08\x0e-\x19]")


class TextFile:
    """A text file's dialect, and its rows."""

    def __init__(self, source: ByteSource, options: ReadOptions) -> None:
        self.source = source
        head = source.head(HEAD_BYTES)
        self.is_small = len(head) < HEAD_BYTES
        self.encoding = codecs.lookup(options.encoding or sniffer.find_encoding(source)).name
        text = head.decode(self.encoding, "replace").removeprefix("\ufeff")
        if len(_BINARY.findall(text[:4000])) > 2 + len(text[:4000]) // 200:
            raise JaxcovError(
                f"{source.name} is not in a format that jaxcov reads. Save it as CSV, Stata, "
                "SPSS, SAS, R, Excel or Parquet."
            )
        self.delimiter = options.delimiter or sniffer.find_delimiter(text)
        self._first_lines = re.split(r"\r\n?|\n", text, maxsplit=_SPACED_LINES)[:-1]
        wanted = layout.HEAD_ROWS + (options.header_row or 0)
        try:
            self.head = sniffer.first_records(text, self.delimiter, wanted)
        except csv.Error as error:
            raise self._open_quote("near the top") from error
        self.decimal = options.decimal
        found = numerals.decimal_mark(cell for _, row in self.head for cell in row[:200])
        self.likely_decimal = found or self._customary_decimal()

    def _customary_decimal(self) -> str | None:
        # Semicolons come from countries where 1.234 is over a thousand.
        commas = any("," in cell and numerals.is_numeral(cell) for _, r in self.head for cell in r)
        return None if self.delimiter == ";" or commas else "."

    def rows(self, after: int = 0, width: int = 0) -> Iterator[tuple[int, list[str]]]:
        """Each row below line `after`, with its line number.

        Between spaces, the blank cells of a row of fewer than `width` are found where they can be.
        """
        line, spacing = 0, None
        if self.delimiter == " " and width:
            spacing = Spacing(self._first_lines[after:], width)
        with self.source.open() as stream:
            text = io.TextIOWrapper(stream, self.encoding, newline="")
            lines, written = itertools.tee(each.strip("\ufeff\x1a") for each in text)
            try:
                for last, row in sniffer.records(lines, self.delimiter):
                    if last > line + 1 and self._swallows_rows(row):
                        raise self._open_quote(f"in line {line + 1}")
                    *_, as_written = itertools.islice(written, last - line)
                    if spacing and len(row) < width and any(map(numerals.is_numeral, row)):
                        row = spacing.cells(as_written) or row
                    line = last
                    if line > after:
                        yield line, row
            except csv.Error as error:
                raise self._open_quote(f"in line {line + 1}") from error
            except UnicodeError:
                raise JaxcovError(
                    f"{self.source.name} is not valid {self.encoding}. Name its encoding with "
                    f"{option('encoding')}, or save it as UTF-8."
                ) from None

    def ending(self) -> tuple[int, list[list[str]]]:
        """The number of lines, and the last rows, from a quick pass that parses nothing else."""
        lines, last = 0, b"\n"
        with self.source.open() as stream:
            while block := stream.read(2**22):
                lines, last = lines + block.count(b"\n"), (last + block[-HEAD_BYTES:])[-HEAD_BYTES:]
        text = last.partition(b"\n")[2].decode(self.encoding, "replace")
        tail = io.StringIO(text, newline="").readlines()[-layout.TAIL_ROWS :]
        rows = [row for _, row in sniffer.records(tail, self.delimiter)]
        return lines + (not last.endswith(b"\n")), rows

    def _swallows_rows(self, row: list[str]) -> bool:
        """Whether a cell that spans lines holds what look like rows of data."""
        inner = (line.split(self.delimiter) for cell in row for line in cell.splitlines()[1:])
        return any(sum(map(numerals.is_numeral, cells)) >= 2 for cells in inner)

    def _open_quote(self, where: str) -> JaxcovError:
        return JaxcovError(
            f"In {self.source.name}, a quotation mark opens {where} and takes in the lines "
            "after it. Close it or remove it."
        )

    def typed(self, cells: pa.ChunkedArray, name: str) -> pd.Series:
        return numerals.typed(cells, name, decimal=self.decimal, likely=self.likely_decimal)
