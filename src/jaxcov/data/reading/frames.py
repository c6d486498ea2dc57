"""Typed tables: data frames in memory, Parquet and Feather."""

from collections.abc import Collection
from typing import Any

import pandas as pd
import pyarrow as pa

from jaxcov.data.reading.source import Source
from jaxcov.data.reading.table import Read, Table, numbered
from jaxcov.errors import JaxcovError


class PandasTable(Table):
    def __init__(self, frame: pd.DataFrame, name: str = "the data") -> None:
        levels = [n for n in frame.index.names if n is not None and n not in frame.columns]
        # Under copy-on-write a shallow copy costs nothing, and later edits don't reach it.
        self._frame = frame.reset_index(levels) if levels else frame.copy(deep=False)
        self.name = name
        self.columns = [str(column) for column in self._frame.columns]

    def _read(self, positions: list[int], verbatim: Collection[int]) -> Read:
        return {i: numbered(self._frame.iloc[:, i]) for i in positions}, []


class ForeignTable(Table):
    """Any frame that narwhals knows: polars, eager or lazy, and Arrow among them."""

    def __init__(self, frame: Any) -> None:
        import narwhals

        try:
            self._frame = narwhals.from_native(frame)
        except TypeError:
            raise JaxcovError(
                f"The data must be a pandas, polars or Arrow table, not {type(frame).__name__}. "
                "To read a file, use jaxcov.read_panel."
            ) from None
        self.name = "the data"
        self.columns = self._frame.collect_schema().names()
        if isinstance(self._frame, narwhals.LazyFrame):
            # A query may return its rows in another order each time that it runs.
            self._frame = self._frame.collect()

    def _read(self, positions: list[int], verbatim: Collection[int]) -> Read:
        table = self._frame.select([self.columns[i] for i in positions]).to_arrow()
        return {i: from_arrow(table[self.columns[i]]) for i in positions}, []


class ArrowFile(Table):
    def __init__(self, source: Source, format: str) -> None:
        self.name, self._source, self._format = source.name, source, format
        try:
            self.columns = self._schema().names
        except (pa.ArrowException, OSError) as error:
            raise source.damaged(error) from error

    def _schema(self) -> pa.Schema:
        if self._format == "feather":
            return pa.ipc.open_file(self._source.path_or_buffer()).schema
        from pyarrow import parquet

        return parquet.read_schema(self._source.path_or_buffer())

    def _column(self, name: str) -> pa.ChunkedArray:
        if self._format == "feather":
            from pyarrow import feather

            return feather.read_table(self._source.path_or_buffer(), columns=[name])[name]
        from pyarrow import parquet

        with parquet.ParquetFile(self._source.path_or_buffer()) as file:
            return file.read([name])[name]

    def _read(self, positions: list[int], verbatim: Collection[int]) -> Read:
        try:
            # One column at a time, so that only one is ever held twice.
            return {i: from_arrow(self._column(self.columns[i])) for i in positions}, []
        except (pa.ArrowException, OSError) as error:
            raise self._source.damaged(error) from error


def from_arrow(column: pa.ChunkedArray) -> pd.Series:
    if pa.types.is_nested(column.type):
        raise JaxcovError(f"A column holds {column.type}. Give each value a cell of its own.")
    if pa.types.is_decimal(column.type):
        column = column.cast(pa.float64() if column.type.scale else pa.int64())
    if pa.types.is_int64(column.type) and column.null_count:
        # As floats, ids above 2**53 would run together.
        return numbered(column.to_pandas(types_mapper={pa.int64(): pd.Int64Dtype()}.get))
    return numbered(column.to_pandas(date_as_object=False))
