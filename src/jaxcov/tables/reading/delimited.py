"""Delimited text as rows of cells, parsed by Arrow as the text is read.

Arrow wants every row to have the same number of cells, and hands back those that don't, such as
titles, notes and short lines. They are parsed with others of their own width, and keep their place.
"""

import itertools
import re
from collections import defaultdict, deque
from collections.abc import Generator, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from jaxcov.tables.reading.spaced import Spacing, spaced_cells

if TYPE_CHECKING:
    from pyarrow import csv

Row = list[str]

_BLOCK_BYTES = 2**24  # the most that Arrow reads at once, and so the longest line
# ASCII's unit separator. It stands in for the delimiters that Arrow does not take.
_STAND_IN = "\x1f"


@dataclass(frozen=True)
class RowBatch:
    """Consecutive rows of a text.

    Attributes:
        even: The chosen columns of the rows that have the expected number of cells.
        uneven: All the cells of each other row, by its position in the batch.
    """

    even: pa.Table
    uneven: dict[int, Row]

    def __len__(self) -> int:
        return len(self.even) + len(self.uneven)

    def in_order(self, positions: Sequence[int]) -> pa.Table:
        """The columns at `positions`, which `even` holds, with the uneven rows in their places."""
        if not self.uneven:
            return self.even
        columns = [[_cell(row, i) for row in self.uneven.values()] for i in positions]
        others = pa.table(columns, schema=self.even.schema)
        is_uneven = np.zeros(len(self), bool)
        is_uneven[list(self.uneven)] = True
        places = np.concatenate([np.flatnonzero(~is_uneven), list(self.uneven)])
        return pa.concat_tables([self.even, others]).take(np.argsort(places))


def _cell(row: Row, position: int) -> str | None:
    """A row's cell, or None if it is empty or the row ends before it."""
    if position < len(row) and row[position]:
        return row[position]
    return None


def split_rows(pieces: Iterable[bytes], delimiter: str) -> Generator[Row, None, None]:
    """Every row with all its cells, however many. An empty line has none."""
    for batch in row_batches(pieces, delimiter, width=1, positions=[0]):
        lone_cells = iter(batch.even.column(0).to_pylist())
        for position in range(len(batch)):
            if position in batch.uneven:
                yield batch.uneven[position]
                continue
            cell = next(lone_cells)
            yield [] if cell is None else [cell]


def row_batches(
    pieces: Iterable[bytes],
    delimiter: str,
    width: int,
    positions: Sequence[int],
    spacing: Spacing | None = None,
) -> Generator[RowBatch, None, None]:
    """Parse a text whose rows mostly have `width` cells, and keep those at `positions`.

    Each of the `pieces` holds whole lines in UTF-8, which end in a line feed. An empty line is a
    row of empty cells. `spacing` places the blank cells of a text that is delimited by spaces.

    Raises:
        pyarrow.ArrowInvalid: If a quoted cell runs on through a whole piece.
    """
    from pyarrow import csv

    mark = parsed_delimiter(delimiter)
    waiting: deque[csv.InvalidRow] = deque()

    def set_aside(row: csv.InvalidRow) -> str:
        waiting.append(row)
        return "skip"

    # Arrow reads on until it has one even row, so it is given an empty line at once.
    standard = (_standardised(piece, delimiter, spacing) for piece in pieces)
    stream = _PieceStream(itertools.chain([b"\n"], standard))
    names = [str(i) for i in range(width)]
    reader = csv.open_csv(
        stream,
        # Only on one thread does Arrow tell the number of a row that it hands back.
        csv.ReadOptions(column_names=names, block_size=_BLOCK_BYTES, use_threads=False),
        csv.ParseOptions(
            delimiter=mark,
            newlines_in_values=True,
            ignore_empty_lines=False,
            invalid_row_handler=set_aside,
        ),
        csv.ConvertOptions(
            include_columns=[names[i] for i in positions],
            column_types=dict.fromkeys(names, pa.string()),
            null_values=[""],
            strings_can_be_null=True,
            check_utf8=False,
        ),
    )
    try:
        no_rows = reader.read_next_batch()[1:]  # without that empty line
        first_number = 2
        # The last rows may all be uneven, and come in no batch of Arrow's.
        for even in itertools.chain(reader, [no_rows]):
            uneven: list[csv.InvalidRow] = []
            while waiting and waiting[0].number <= first_number + len(even) + len(uneven):
                uneven.append(waiting.popleft())
            by_position = _parsed_by_width(uneven, mark, first_number)
            batch = RowBatch(pa.Table.from_batches([even]), by_position)
            first_number += len(batch)
            yield batch
    finally:
        # Arrow reads ahead on a thread of its own, which must stop before the file is closed.
        del reader


def _parsed_by_width(rows: "list[csv.InvalidRow]", mark: str, first_number: int) -> dict[int, Row]:
    """The cells of rows that Arrow handed back, by their distance from row `first_number`."""
    from pyarrow import csv

    by_width = defaultdict(list)
    for row in rows:
        by_width[row.actual_columns].append(row)
    found = {}
    for width, alike in by_width.items():
        content = "\n".join(row.text for row in alike).encode() + b"\n"
        names = [str(i) for i in range(width)]
        table = csv.read_csv(
            pa.BufferReader(content),
            csv.ReadOptions(column_names=names, block_size=len(content), use_threads=False),
            csv.ParseOptions(delimiter=mark, newlines_in_values=True),
            csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
        # One conversion for all the columns, since a matrix has thousands.
        chunks = [chunk for column in table.columns for chunk in column.chunks]
        cells = pa.concat_arrays(chunks).to_numpy(zero_copy_only=False).reshape(width, -1)
        for row, own_cells in zip(alike, cells.T.tolist(), strict=True):
            found[row.number - first_number] = own_cells
    return dict(sorted(found.items()))


def parsed_delimiter(delimiter: str) -> str:
    """The delimiter that Arrow sees. It takes one ASCII character, and no run of spaces."""
    if delimiter == " " or not delimiter.isascii():
        return _STAND_IN
    return delimiter


def _standardised(piece: bytes, delimiter: str, spacing: Spacing | None) -> bytes:
    """Whole lines in the form that Arrow parses."""
    mark = parsed_delimiter(delimiter)
    if delimiter == " ":
        lines = piece.decode().split("\n")
        return "\n".join(mark.join(spaced_cells(line, spacing)) for line in lines).encode()
    if mark != delimiter:
        piece = piece.replace(delimiter.encode(), mark.encode())
    if _has_space_before_quote(piece):
        # In `1, "North, East"` the cell is quoted, though a space comes first.
        cell_start = rf'(?m)(^|{re.escape(mark)}) +"'
        piece = re.sub(cell_start.encode(), rb'\1"', piece)
    return piece


def _has_space_before_quote(piece: bytes) -> bool:
    """NumPy finds such a pair several times sooner than Python's own search does."""
    if b'"' not in piece:
        return False
    codes = np.frombuffer(piece, np.uint8)
    return bool(((codes[:-1] == ord(" ")) & (codes[1:] == ord('"'))).any())


class _PieceStream:
    """Pieces of text as a file for Arrow, which gets at most one piece each time that it reads."""

    closed = False

    def __init__(self, pieces: Iterable[bytes]) -> None:
        self._pieces = filter(None, pieces)  # an empty piece would look like the end
        self._unread = b""

    def read(self, size: int) -> bytes:
        content = self._unread or next(self._pieces, b"")
        self._unread = content[size:]
        return content[:size]

    def close(self) -> None:
        """Whoever opened the file behind the pieces closes it."""


def in_tables_of(
    size: int | None, tables: Iterable[pa.Table], spare: int = 0
) -> Iterator[pa.Table]:
    """The same rows in tables of `size`, or in one if that is None.

    Where Arrow ends a batch depends on the columns, and ours must end alike in every read. The
    last table takes the rest, which is at least `spare` rows if there are so many.
    """
    held: list[pa.Table] = []
    n_held = 0
    for table in tables:
        held.append(table)
        n_held += len(table)
        while size is not None and n_held >= size + spare:
            rows = pa.concat_tables(held)
            held = [rows[size:]]
            n_held -= size
            yield rows[:size]
    if held:
        rest = pa.concat_tables(held)
        held.clear()
        yield rest
