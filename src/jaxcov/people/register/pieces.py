"""Batches of rows in one compact form, so that those from different files can be put together."""

from collections.abc import Collection, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from jaxtyping import Int, Shaped

from jaxcov.tables.columns import is_numeric
from jaxcov.tables.reading.frames import from_arrow

_INDEX = "\0index"  # the column that holds a frame's index, under a name that no file has
_TEXT = pa.large_string()
_DATES = pa.timestamp("us")

ArrowColumns = dict[str, pa.Array]  # of numbers, dates or text


class Piece(NamedTuple):
    """What it takes to turn a batch's packed columns back into a frame."""

    first: int  # the index is stored as its distance from this
    types: dict[str, pa.DataType]
    categorical: frozenset[str]
    # The wave of each code in the time column, and then -1 for the rows that have no period.
    times: Int[np.ndarray, " codes+1"] | None = None


class PieceLayout(NamedTuple):
    """The types that all the pieces can take."""

    types: dict[str, pa.DataType]
    categorical: frozenset[str]
    time: str | None  # the column that holds the pieces' codes for their periods


def packed(frame: pd.DataFrame, labels: Collection[str]) -> tuple[ArrowColumns, Piece]:
    """A frame as Arrow's arrays, in few bytes. The columns `labels` hold ids, and stay exact."""
    columns = {name: _in_one_chunk(_packed(frame[name], name in labels)) for name in frame}
    types = {name: column.type for name, column in columns.items()}
    categorical = frozenset(name for name in frame if frame[name].dtype == "category")
    index = frame.index.to_numpy()
    first = int(index.min()) if len(index) else 0
    columns[_INDEX] = pa.array(_narrowed(index - first))
    return columns, Piece(first, types, categorical)


def _in_one_chunk(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    return column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column


def _packed(column: pd.Series, is_label: bool) -> pa.Array:
    if column.dtype == object and pd.api.types.infer_dtype(column) == "boolean":
        column = column.astype("boolean")  # a gap makes objects of them
    if column.dtype == object and column.isna().all():
        column = column.astype(float)  # or an empty column would make text of the other parts'
    is_numpy = isinstance(column.dtype, np.dtype)
    if is_numpy and column.dtype.kind == "M":
        return pa.array(column).cast(_DATES, safe=False)
    if not is_numeric(column):
        return _as_text(column)
    if is_numpy and not (is_label and column.dtype.kind == "f"):
        return pa.array(_narrowed(column.to_numpy()))
    values = pa.array(column)
    if is_label:
        with suppress(pa.ArrowInvalid):  # a gap makes floats of whole numbers
            return values.cast(pa.int64())
    return values


def _as_text(column: pd.Series) -> pa.Array:
    if isinstance(column.dtype, pd.StringDtype):
        return pa.array(column).cast(_TEXT)
    codes, distinct = pd.factorize(column)
    if distinct.dtype == "category":
        distinct = distinct.astype(distinct.categories.dtype)
    if not isinstance(distinct.dtype, pd.StringDtype):
        distinct = [str(value) for value in distinct.tolist()]
    return pa.array(distinct, _TEXT).take(pa.array(codes, mask=codes < 0))


def _narrowed(values: Shaped[np.ndarray, " rows"]) -> Shaped[np.ndarray, " rows"]:
    """Whole numbers in the smallest type that holds them."""
    if values.dtype.kind not in "iu":
        return values
    low = int(values.min(initial=0))
    high = int(values.max(initial=0))
    for dtype in (np.int8, np.int16, np.int32, np.int64):
        limits = np.iinfo(dtype)
        if limits.min <= low and high <= limits.max:
            return values.astype(dtype, copy=False)
    return values


def layout_of(
    pieces: Sequence[Piece], labels: Collection[str], time: str | None = None
) -> PieceLayout:
    """One type for each column of these pieces. The columns `labels` hold ids."""
    types = {}
    for name in pieces[0].types:
        types[name] = _common_type({piece.types[name] for piece in pieces}, name in labels)
    categorical = frozenset.intersection(*(piece.categorical for piece in pieces))
    return PieceLayout(types, categorical, time)


def _common_type(types: set[pa.DataType], is_label: bool) -> pa.DataType:
    if all(map(pa.types.is_signed_integer, types)):
        return pa.int64()
    if len(types) == 1:
        return next(iter(types))
    if is_label or _TEXT in types or _DATES in types:
        return _TEXT
    return pa.float64()


def numbers_in_some(pieces: Sequence[Piece], name: str) -> bool:
    """Whether a column is text in some pieces and not in others."""
    is_text = [piece.types[name] == _TEXT for piece in pieces]
    return any(is_text) and not all(is_text)


def unpacked(
    tables: Sequence[ArrowColumns], pieces: Sequence[Piece], layout: PieceLayout
) -> pd.DataFrame:
    """The packed `tables` as one frame, whose time column holds positions among the waves."""
    pairs = list(zip(tables, pieces, strict=True))
    columns = {}
    for name, kind in layout.types.items():
        if name == layout.time:
            waves = [np.asarray(piece.times)[table[name].to_numpy()] for table, piece in pairs]
            columns[name] = pd.Series(np.concatenate(waves))
        else:
            column = _joined([table[name] for table in tables], kind, name)
            columns[name] = column.astype("category") if name in layout.categorical else column
    index = [table[_INDEX].to_numpy() + np.int64(piece.first) for table, piece in pairs]
    frame = pd.DataFrame(columns, copy=False)
    return frame.set_axis(pd.Index(np.concatenate(index), copy=False))


def _joined(chunks: list[pa.Array], kind: pa.DataType, name: str) -> pd.Series:
    if len({chunk.type for chunk in chunks}) > 1:
        chunks = [_converted(chunk, kind) for chunk in chunks]
    whole = pa.concat_arrays(chunks).cast(kind)
    return from_arrow(pa.table({name: whole}), name).reset_index(drop=True)


def _converted(chunk: pa.Array, kind: pa.DataType) -> pa.Array:
    if kind == _TEXT and pa.types.is_floating(chunk.type):  # NaN is missing, and not the text nan
        chunk = pa.array(chunk.to_numpy(zero_copy_only=False), from_pandas=True)
    return chunk.cast(kind, safe=False)
