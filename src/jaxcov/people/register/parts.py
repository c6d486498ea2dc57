"""One file of a register: what it holds, and its rows in batches of a bounded size."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import pyarrow as pa

from jaxcov.errors import JaxcovError
from jaxcov.people.register.listing import Listed
from jaxcov.tables.columns import fold
from jaxcov.tables.reading import numerals
from jaxcov.tables.reading.delimited import in_tables_of
from jaxcov.tables.reading.formats import open_source, open_table
from jaxcov.tables.reading.frames import from_arrow
from jaxcov.tables.reading.options import ReadOptions
from jaxcov.tables.reading.source import ByteSource
from jaxcov.tables.reading.table import InputTable, Read
from jaxcov.tables.reading.text import HEAD_BYTES
from jaxcov.tables.reading.text_table import TextTable
from jaxcov.tables.roles import Roles

if TYPE_CHECKING:
    from pyarrow.parquet import ParquetFile

_PACKED = 5  # about how much smaller compression makes text
_BYTES_A_VALUE = 6  # about, in formats that don't say how many rows they have
_CELLS_SHOWN = 200  # of each first row, in which the decimal mark is looked for


@dataclass(frozen=True)
class Part:
    """What is known of one file before its rows are read.

    Attributes:
        stamp: Its size and the time of its last change, which tell whether it is as it was.
        n_rows: The number of rows, which is exact only in Parquet.
        row_groups: The number of rows in each of Parquet's groups.
        decimal: The decimal mark that the first rows of a text show, if they show one.
        open_marks: The marks in those rows' numbers, such as the point in 1.234.
    """

    file: Listed
    format: str
    stamp: tuple[int, int]
    columns: list[str]
    n_rows: int
    row_groups: tuple[int, ...] = ()
    decimal: str | None = None
    open_marks: frozenset[str] = frozenset()


def describe(options: ReadOptions, roles: Roles, file: Listed) -> Part:
    """Look at a file's header and first rows."""
    source, format = open_source(file.path)
    stamp = _stamp(file)
    n_bytes, _ = stamp
    table = open_table(file.path, options, roles.names)
    n_rows = n_bytes // _BYTES_A_VALUE // max(len(table.columns), 1)
    part = Part(file, format, stamp, table.columns, n_rows)
    if format == "parquet":
        with _parquet(source) as parquet:
            about = parquet.metadata
            groups = tuple(about.row_group(i).num_rows for i in range(about.num_row_groups))
        return replace(part, n_rows=sum(groups), row_groups=groups)
    if isinstance(table, TextTable):
        decimal, marks = _decimal_marks(table, roles.verbatim)
        n_lines = _estimate_lines(source, file, n_bytes)
        return replace(part, n_rows=n_lines, decimal=decimal, open_marks=marks)
    return part


def _estimate_lines(source: ByteSource, file: Listed, n_bytes: int) -> int:
    """About how many lines a text has, from the length of its first ones."""
    head = source.head(HEAD_BYTES)
    lines_in_head = max(head.count(b"\n"), head.count(b"\r"), 1)
    if len(head) < HEAD_BYTES:
        return lines_in_head
    with file.path.open("rb") as raw:
        is_compressed = raw.read(8) != head[:8]
    if is_compressed:
        n_bytes *= _PACKED
    return n_bytes * lines_in_head // len(head)


def _decimal_marks(table: TextTable, ids: Collection[str]) -> tuple[str | None, frozenset[str]]:
    """The decimal mark that a text's first rows show, if any, and all marks in their numbers."""
    id_names = set(map(fold, ids))
    id_positions = {i for i, name in enumerate(table.columns) if fold(name) in id_names}
    numbers: list[str] = []
    for row in table.file.head:
        cells = (cell for i, cell in enumerate(row[:_CELLS_SHOWN]) if i not in id_positions)
        numbers += filter(numerals.is_numeral, cells)
    marks = frozenset(".,").intersection("".join(numbers))
    decimal = numerals.decimal_mark(numbers)
    if decimal is None and table.file.delimiter == "," and marks == {"."}:
        decimal = "."  # where points part thousands, commas do not part cells
    return decimal, marks


def _stamp(file: Listed) -> tuple[int, int]:
    if not file.path.exists():
        return 0, 0
    status = file.path.stat()
    return status.st_size, status.st_mtime_ns


def batches(
    part: Part,
    groups: range,
    size: int | None,
    options: ReadOptions,
    expected: list[str],
    time: str,
) -> Iterator[tuple[InputTable, int]]:
    """A part as tables of about `size` rows, each with what to add to the numbers of its rows.

    Only Parquet, from these row `groups`, and text come in several tables, and those hold only
    the `expected` columns. With a `size` of None, any part is one table.
    """
    if _stamp(part.file) != part.stamp:
        raise JaxcovError(
            f"{part.file.name} has changed or gone since it was opened. Read it again."
        )
    options = replace(options, decimal=options.decimal or part.decimal)
    if size is not None and part.row_groups:
        yield from _parquet_batches(part, groups, size, expected, time)
    elif size is not None and part.format == "text":
        table = TextTable(ByteSource(part.file.path, part.file.name), options, expected)
        for batch in table.batches({table.position(name) for name in expected}, size):
            yield batch, 0  # it numbers its rows by their lines in the file
    else:
        yield open_table(part.file.path, options, expected), 0


def _parquet_batches(
    part: Part, groups: range, size: int, expected: list[str], time: str
) -> Iterator[tuple[InputTable, int]]:
    header = _ParquetBatch(part, pa.table({}))
    names = sorted({part.columns[header.position(name)] for name in expected})
    time_names = [name for name in names if fold(name) == fold(time)]
    rows_before = sum(part.row_groups[: groups.start])
    with _parquet(ByteSource(part.file.path, part.file.name), time_names) as parquet:
        stream = parquet.iter_batches(size, list(groups), names, use_threads=False)
        tables = (pa.Table.from_batches([batch]) for batch in stream)
        for rows in in_tables_of(size, tables):
            if len(rows):
                yield _ParquetBatch(part, rows), rows_before
            rows_before += len(rows)


@contextmanager
def _parquet(source: ByteSource, repeating: Collection[str] = ()) -> Iterator["ParquetFile"]:
    """Open a Parquet file. Text in the `repeating` columns is read as it is stored, by codes."""
    from pyarrow import parquet

    try:
        data = source.path_or_buffer()
        with parquet.ParquetFile(
            data, read_dictionary=list(repeating), buffer_size=2**20, pre_buffer=False
        ) as file:
            yield file
    except (pa.ArrowException, OSError) as error:
        raise source.damaged(error) from error


class _ParquetBatch(InputTable):
    """Consecutive rows of a Parquet file."""

    def __init__(self, part: Part, rows: pa.Table) -> None:
        self.name = part.file.name
        self.columns = part.columns
        self._rows = rows

    def _read(self, positions: list[int], verbatim: Collection[int]) -> Read:
        return {i: from_arrow(self._rows, self.columns[i]) for i in positions}, []
