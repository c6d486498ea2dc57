"""Grouping rows out of core.

Each batch is sorted into slots by a key, such as the hash of its ids, and written once, as Arrow's
buffers. A block is a run of slots, so it is one slice of each file, and its size can be chosen
after all are read. The slices are many and small: mapping the files would make each ten times
slower to read.
"""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from jaxtyping import Int, UInt32, UInt64

from jaxcov.people.register.pieces import ArrowColumns, Piece, PieceLayout, unpacked
from jaxcov.people.register.scratch import creating, using

_SLOT_BITS = 12  # the leading bits of a key, which give its slot
SLOTS = 2**_SLOT_BITS


class _StoredColumn(NamedTuple):
    """A column's type, and the byte at which each of its buffers begins.

    Arrow's buffers are a bitmap of the cells that have a value, which is None if all have, and the
    values. Text has the offsets of its cells between those two.
    """

    type: pa.DataType
    offsets: list[int | None]


class _SpillFile(NamedTuple):
    path: Path
    columns: dict[str, _StoredColumn]


class Spill(NamedTuple):
    """A batch of rows on disk, sorted by slot."""

    file: _SpillFile
    piece: Piece
    starts: UInt32[np.ndarray, " slots+1"]  # the row at which each slot begins, and the last ends

    @property
    def n_rows(self) -> int:
        return int(self.starts[-1])


def spill(
    columns: ArrowColumns, piece: Piece, keys: UInt64[np.ndarray, " rows"], path: Path
) -> Spill:
    """Write a batch to `path`, sorted by the slots of its `keys`."""
    slots = (keys >> np.uint64(64 - _SLOT_BITS)).astype(np.uint16)
    order = pa.array(np.argsort(slots, kind="stable"))
    with creating(path) as file:
        stored = {name: _write(file, column.take(order)) for name, column in columns.items()}
    sizes = np.bincount(slots, minlength=SLOTS)
    starts = np.append(0, sizes.cumsum())
    return Spill(_SpillFile(path, stored), piece, starts.astype(np.uint32))


def _write(file: BinaryIO, column: pa.Array) -> _StoredColumn:
    offsets: list[int | None] = []
    for buffer in column.buffers():
        if buffer is None:
            offsets.append(None)
        else:
            offsets.append(file.tell())
            file.write(buffer)
    return _StoredColumn(column.type, offsets)


def slot_starts(spills: Sequence[Spill]) -> Int[np.ndarray, " slots+1"]:
    """How many rows of all the spills come before each slot, and how many there are in all."""
    starts = np.zeros(SLOTS + 1, np.int64)
    for each in spills:
        starts += each.starts
    return starts


def even_cuts(spills: Sequence[Spill], n_blocks: int) -> Int[np.ndarray, " blocks+1"]:
    """The slots at which blocks of about equal size begin and end. No block is empty."""
    starts = slot_starts(spills)
    wanted_rows = np.linspace(0, starts[-1], min(n_blocks, SLOTS) + 1)
    possible_rows = np.unique(starts[np.searchsorted(starts, wanted_rows)])
    return np.searchsorted(starts, possible_rows)


def loaders(
    spills: Sequence[Spill], cuts: Int[np.ndarray, " blocks+1"], layout: PieceLayout
) -> list[Callable[[], pd.DataFrame]]:
    """For each block, the call that reads its slice of every spill."""
    edges = np.array([each.starts[cuts] for each in spills])
    files = [(each.file, each.piece) for each in spills]
    return [partial(_read_block, files, layout, edges[:, n : n + 2]) for n in range(len(cuts) - 1)]


def _read_block(
    files: list[tuple[_SpillFile, Piece]], layout: PieceLayout, spans: Int[np.ndarray, "files 2"]
) -> pd.DataFrame:
    tables = []
    pieces = []
    for ((path, columns), piece), (start, stop) in zip(files, spans.tolist(), strict=True):
        if stop == start:
            continue
        with using(path), path.open("rb") as file:
            table = {name: _read_slice(file, each, start, stop) for name, each in columns.items()}
        tables.append(table)
        pieces.append(piece)
    return unpacked(tables, pieces, layout)


def _read_slice(file: BinaryIO, column: _StoredColumn, start: int, stop: int) -> pa.Array:
    """The rows of a column from `start` up to `stop`."""

    def read(buffer: int, bits_each: int, first: int, end: int) -> pa.Buffer | None:
        offset = column.offsets[buffer]
        if offset is None:
            return None
        file.seek(offset + first * bits_each // 8)
        n_bytes = ((end - first) * bits_each + 7) // 8
        return pa.py_buffer(file.read(n_bytes))

    first = start - start % 8  # a bitmap is cut at a whole byte
    has_value = read(0, 1, first, stop)
    if column.type == pa.large_string():
        edges = np.frombuffer(read(1, 64, first, stop + 1) or b"", np.int64)
        letters = read(2, 8, int(edges[0]), int(edges[-1]))
        buffers = [has_value, pa.py_buffer(edges - edges[0]), letters]
    else:
        buffers = [has_value, read(1, column.type.bit_width, first, stop)]
    return pa.Array.from_buffers(column.type, stop - start, buffers, offset=start - first)
