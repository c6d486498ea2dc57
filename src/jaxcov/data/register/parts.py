"""One file of a register: what it holds, and its rows in batches of a bounded size."""

import io
import itertools
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import IO, Any

import pyarrow as pa

from jaxcov.data.columns import fold
from jaxcov.data.reading import layout, numerals
from jaxcov.data.reading.formats import open_source, open_table
from jaxcov.data.reading.frames import from_arrow
from jaxcov.data.reading.options import ReadOptions
from jaxcov.data.reading.source import ByteSource
from jaxcov.data.reading.table import InputTable, Read
from jaxcov.data.reading.text import HEAD_BYTES, TextFile
from jaxcov.data.reading.text_table import TextTable
from jaxcov.data.register.listing import Listed
from jaxcov.data.roles import Roles
from jaxcov.errors import JaxcovError, option

_PACKED = 5  # about how much smaller compression makes text
_BYTES_A_VALUE = 6  # about, in formats that don't say how many rows they have
_LONGEST_CELL = 1000  # lines


@dataclass(frozen=True)
class Part:
    file: Listed
    format: str
    stamp: tuple[int, int]
    columns: list[str]
    n_rows: int  # exact only in Parquet
    row_groups: tuple[int, ...] = ()  # the rows in each
    decimal: str | None = None  # the mark that its first rows show, if they show one
    open_marks: frozenset[str] = frozenset()  # those in its numbers, such as 1.234
    line_length: float = 0


def describe(options: ReadOptions, roles: Roles, file: Listed) -> Part:
    source, format = open_source(file.path)
    stamp = _stamp(file)
    columns = open_table(file.path, options, roles.names).columns
    part = Part(file, format, stamp, columns, stamp[0] // _BYTES_A_VALUE // max(len(columns), 1))
    if format == "parquet":
        with _parquet(source) as parquet:
            about = parquet.metadata
            groups = tuple(about.row_group(i).num_rows for i in range(about.num_row_groups))
        return replace(part, n_rows=sum(groups), row_groups=groups)
    if format != "text":
        return part
    head, text = source.head(HEAD_BYTES), TextFile(source, options)
    with file.path.open("rb") as raw:
        packing = 1 if raw.read(8) == head[:8] else _PACKED
    size = len(head) if len(head) < HEAD_BYTES else stamp[0] * packing
    line = len(head) / max(head.count(b"\n"), head.count(b"\r"), 1)
    ids = {i for i, name in enumerate(columns) if fold(name) in map(fold, roles.verbatim)}
    cells = [cell for _, row in text.head for i, cell in enumerate(row[:200]) if i not in ids]
    marks = frozenset(m for m in ".," if any(m in c and numerals.is_numeral(c) for c in cells))
    mark = numerals.decimal_mark(cells)
    if mark is None and text.delimiter == "," and marks == {"."}:
        mark = "."  # where points part thousands, commas do not part cells
    n_rows = int(size / max(line, 1))
    return replace(part, n_rows=n_rows, decimal=mark, open_marks=marks, line_length=line)


def _stamp(file: Listed) -> tuple[int, int]:
    status = file.path.stat() if file.path.exists() else None
    return (status.st_size, status.st_mtime_ns) if status else (0, 0)


def batches(
    part: Part,
    groups: range,
    size: int | None,
    options: ReadOptions,
    expected: list[str],
    time: str,
) -> Iterator[tuple[InputTable, int]]:
    """Tables of about `size` rows, each with the number of rows or lines before it.

    A Parquet table has only the `expected` columns, from these row `groups`.
    """
    if _stamp(part.file) != part.stamp:
        raise JaxcovError(
            f"{part.file.name} has changed or gone since it was opened. Read it again."
        )
    options = replace(options, decimal=options.decimal or part.decimal)
    if size is None or not (part.row_groups or (part.format == "text" and part.n_rows > size)):
        yield open_table(part.file.path, options, expected), 0
        return
    source = ByteSource(part.file.path, part.file.name)
    if part.format == "text":
        yield from _excerpts(source, int(size * part.line_length), options, expected)
        return
    before, header = sum(part.row_groups[: groups.start]), _Batch(part, None)
    names = {part.columns[header.position(name)] for name in expected}
    with _parquet(source, [name for name in names if fold(name) == fold(time)]) as parquet:
        stream = parquet.iter_batches(size, list(groups), sorted(names), use_threads=False)
        for rows in _exactly(size, stream):
            yield _Batch(part, rows), before
            before += len(rows)


def _exactly(size: int, stream: Iterator[pa.RecordBatch]) -> Iterator[pa.Table]:
    """Where Arrow ends a batch depends on the columns. Ours must end alike in every read."""
    held: list[pa.RecordBatch] = []
    for batch in stream:
        held.append(batch)
        if sum(map(len, held)) >= size:
            rows = pa.Table.from_batches(held)
            held = rows[size:].to_batches()
            yield rows[:size]
    if sum(map(len, held)):
        yield pa.Table.from_batches(held)


@contextmanager
def _parquet(source: ByteSource, repeating: Collection[str] = ()) -> Iterator[Any]:
    from pyarrow import parquet

    try:
        data = source.path_or_buffer()
        # Text that repeats, as periods do, is far quicker to read as it is stored.
        with parquet.ParquetFile(
            data, read_dictionary=list(repeating), buffer_size=2**20, pre_buffer=False
        ) as file:
            yield file
    except (pa.ArrowException, OSError) as error:
        raise source.damaged(error) from error


class _Batch(InputTable):
    def __init__(self, part: Part, rows: Any) -> None:
        self.name, self.columns, self._rows = part.file.name, part.columns, rows

    def _read(self, positions: list[int], verbatim: Collection[int]) -> Read:
        return {i: from_arrow(self._rows, self.columns[i]) for i in positions}, []


class _Excerpt(ByteSource):
    """Some of a text file's lines, under its header."""

    def __init__(self, name: str, text: str) -> None:
        self.name, self._text = name, text.encode()

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        yield io.BytesIO(self._text)


def _excerpts(
    source: ByteSource, length: int, options: ReadOptions, expected: list[str]
) -> Iterator[tuple[InputTable, int]]:
    file, before = TextFile(source, options), 0
    rows = [row for _, row in file.head]
    start = layout.find_header(rows, expected, options, source.name, "line")[1]
    n_header = file.head[start - 1][0] if start else 0
    settled = replace(options, encoding="utf-8", delimiter=file.delimiter)
    with source.open() as stream:
        text = io.TextIOWrapper(stream, file.encoding)
        try:
            header = "".join(itertools.islice(text, n_header))
            while lines := _whole_rows(text, length):
                shift = f" (where line {before + 1:,} is counted as line 1)" if before else ""
                excerpt = _Excerpt(source.name + shift, header + lines)
                yield TextTable(excerpt, settled, expected), before
                before += lines.count("\n")
        except UnicodeError:
            raise JaxcovError(
                f"{source.name} is not valid {file.encoding}. Name its encoding with "
                f"{option('encoding')}, or save it as UTF-8."
            ) from None


def _whole_rows(text: IO[str], length: int) -> str:
    """Ends outside quotation marks, since a quoted cell may span lines."""
    lines = [text.read(length), text.readline()]
    quotes = sum(line.count('"') for line in lines)
    while quotes % 2 and lines[-1] and len(lines) < _LONGEST_CELL:
        lines.append(text.readline())
        quotes += lines[-1].count('"')
    return "".join(lines)
