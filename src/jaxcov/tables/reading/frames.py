"""Typed tables: data frames in memory, Parquet and Feather."""

import json
import re
from collections.abc import Collection
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxcov.errors import JaxcovError
from jaxcov.tables.reading import numerals
from jaxcov.tables.reading.source import ByteSource
from jaxcov.tables.reading.table import InputTable, Read, numbered

_OLD_YEAR = re.compile("^A")  # pandas 1 wrote A-DEC for Y-DEC
_COPY_ON_WRITE = not pd.__version__.startswith("2.")


class PandasTable(InputTable):
    """A pandas frame, in which the named levels of the index count as columns."""

    def __init__(self, frame: pd.DataFrame, name: str = "the data") -> None:
        levels = [n for n in frame.index.names if n is not None and n not in frame.columns]
        if levels:
            self._frame = frame.reset_index(levels)
        else:
            # Under copy-on-write a shallow copy costs nothing, and later edits don't reach it.
            self._frame = frame.copy(deep=not _COPY_ON_WRITE)
        self.name = name
        self.columns = [str(column) for column in self._frame.columns]

    def _read(self, positions: list[int], verbatim: Collection[int]) -> Read:
        return {i: numbered(self._frame.iloc[:, i]) for i in positions}, []


class ForeignTable(InputTable):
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
        return {i: from_arrow(table, self.columns[i]) for i in positions}, []


class ArrowFile(InputTable):
    """A Parquet or Feather file."""

    def __init__(self, source: ByteSource, format: str) -> None:
        self.name = source.name
        self._source = source
        self._format = format
        try:
            self.columns = self._schema().names
        except (pa.ArrowException, OSError) as error:
            raise source.damaged(error) from error

    def _schema(self) -> pa.Schema:
        if self._format == "feather":
            return pa.ipc.open_file(self._source.path_or_buffer()).schema
        from pyarrow import parquet

        return parquet.read_schema(self._source.path_or_buffer())

    def _column(self, name: str) -> pd.Series:
        if self._format == "feather":
            from pyarrow import feather

            return from_arrow(feather.read_table(self._source.path_or_buffer(), [name]), name)
        from pyarrow import parquet

        with parquet.ParquetFile(self._source.path_or_buffer()) as file:
            return from_arrow(file.read([name]), name)

    def _read(self, positions: list[int], verbatim: Collection[int]) -> Read:
        try:
            # One column at a time, so that only one is ever held twice.
            return {i: self._column(self.columns[i]) for i in positions}, []
        except (pa.ArrowException, OSError) as error:
            raise self._source.damaged(error) from error


def from_arrow(table: pa.Table, name: str) -> pd.Series:
    """One column of an Arrow table, with its decimals, periods and long ids kept exact."""
    column = table[name]
    field = table.field(name)
    if pa.types.is_nested(column.type):
        raise JaxcovError(
            f"Column {name!r} holds {column.type}. Give each value a cell of its own."
        )
    if pa.types.is_decimal(column.type):
        digits = pc.replace_substring_regex(column.cast(pa.string()), r"\.0+$", "")
        return numbered(numerals.typed(digits, field.name, decimal=".", likely=None))
    # Unless pandas has written periods in this process, Arrow gives their counts since 1970.
    about = field.metadata or {}
    if about.get(b"ARROW:extension:name") == b"pandas.period" and column.type == pa.int64():
        counts = column.fill_null(pd.NaT.value).to_numpy()
        freq = json.loads(about[b"ARROW:extension:metadata"])["freq"]
        return numbered(pd.PeriodIndex.from_ordinals(counts, freq=_OLD_YEAR.sub("Y", freq)))
    # As floats, ids above 2**53 would run together.
    exact = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}
    mapper = exact.get if column.null_count else None
    return numbered(column.to_pandas(types_mapper=mapper, date_as_object=False))
