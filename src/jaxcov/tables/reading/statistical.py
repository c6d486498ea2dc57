"""Stata, SPSS and SAS files. Labelled numbers stay numbers, and every missing code is missing."""

import struct
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any

import pandas as pd

from jaxcov.errors import JaxcovError
from jaxcov.tables.reading.declared import as_declared
from jaxcov.tables.reading.options import ReadOptions
from jaxcov.tables.reading.source import ByteSource
from jaxcov.tables.reading.table import InputTable, Read, numbered
from jaxcov.tables.reading.value_labels import ValueLabels

if TYPE_CHECKING:
    from pandas.io.stata import StataReader

# What the readers raise when a file's bytes are not as its header promised.
DAMAGE = (ValueError, TypeError, AttributeError, LookupError, OverflowError, OSError, struct.error)
_BLOCK_CELLS = 2**23  # read at a time, since pandas reads every column of a row
_ANY_BYTES = "ISO-8859-1"  # the encoding in which each byte is a character
_BEFORE_READSTAT = bytes([102, 103])  # versions of Stata's format


class StatisticalFile(InputTable):
    """A file that ReadStat reads. `format` is the end of the name of pyreadstat's function."""

    def __init__(self, source: ByteSource, format: str, options: ReadOptions) -> None:
        self.name = source.name
        self._source = source
        self._format = format
        self._encoding = options.encoding or "utf-8"
        # Whether text is read byte by byte and decoded here, and not as the file declares.
        self._as_bytes = options.encoding is not None
        self._describe()

    def _describe(self) -> None:
        """Read the columns' names, display formats and value labels."""
        _, about = self._readstat(metadataonly=True)
        self._names = list(about.column_names)
        self.columns = [*map(self._text, self._names)]
        self._n_rows = about.number_rows
        self._formats = [about.original_variable_types.get(name) or "" for name in self._names]
        self._labels = [about.variable_value_labels.get(name, {}) for name in self._names]

    def _readstat(self, **options: Any) -> tuple[pd.DataFrame, Any]:
        """Call pyreadstat, which returns the values and what the file says about them."""
        import pyreadstat

        read = getattr(pyreadstat, f"read_{self._format}")
        if self._as_bytes and self._format != "por":
            options["encoding"] = _ANY_BYTES
        try:
            return read(self._source.path_or_buffer(), disable_datetime_conversion=True, **options)
        except JaxcovError:
            raise
        except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, *DAMAGE) as error:
            if self._as_bytes:
                raise self._source.damaged(error) from error
        # One stray byte in one label must not cost the file, or its other labels.
        self._as_bytes = True
        if "usecols" in options:
            positions = [self._names.index(name) for name in options["usecols"]]
            self._describe()  # read as bytes, the names may be spelt otherwise
            options["usecols"] = [self._names[i] for i in positions]
        return self._readstat(**options)

    def _text(self, text: Any) -> Any:
        """Text that was read byte by byte, in the file's encoding where it is valid."""
        if self._as_bytes and isinstance(text, str):
            with suppress(UnicodeError):
                return text.encode(_ANY_BYTES).decode(self._encoding)
        return text

    def _frame(self, positions: list[int]) -> pd.DataFrame:
        return self._readstat(usecols=[self._names[i] for i in positions])[0]

    def _read(self, positions: list[int], verbatim: Collection[int]) -> Read:
        frame = self._frame(positions)
        if self._n_rows is not None and len(frame) < self._n_rows:
            raise self._source.damaged(EOFError(f"it has {len(frame)} of its {self._n_rows} rows"))
        found = {}
        for i, (_, stored) in zip(positions, frame.items(), strict=True):
            if self._as_bytes and stored.dtype.kind == "O":
                stored = stored.map({text: self._text(text) for text in stored.dropna().unique()})
            column = as_declared(stored, self._formats[i], self._format)
            found[i] = numbered(stored if column is None else column)
        return found, []

    def value_labels(self, position: int) -> ValueLabels:
        return {code: self._text(text) for code, text in self._labels[position].items()}


class StataFile(StatisticalFile):
    """A Stata file.

    pandas reads the values, faster and from older versions. ReadStat supplies the formats.
    """

    def _describe(self) -> None:
        with self._reader() as reader:
            names = list(reader.variable_labels())
        if self._source.head(1) in _BEFORE_READSTAT:
            self._n_rows = None
            self._formats = [""] * len(names)
            self._labels = [{}] * len(names)
        else:
            super()._describe()
        self._names = names
        self.columns = [*map(self._text, names)]

    @contextmanager
    def _reader(self, names: list[str] | None = None) -> Iterator["StataReader"]:
        plain = {"convert_categoricals": False, "convert_dates": False, "iterator": True}
        try:
            with (
                warnings.catch_warnings(action="ignore", category=UnicodeWarning),
                pd.read_stata(self._source.path_or_buffer(), columns=names, **plain) as reader,
            ):
                yield reader
        except JaxcovError:
            raise
        except DAMAGE as error:
            raise self._source.damaged(error) from error

    def _frame(self, positions: list[int]) -> pd.DataFrame:
        names = [self._names[i] for i in positions]
        block_rows = _BLOCK_CELLS // len(self._names) + 1
        blocks = []
        with self._reader(names) as reader, suppress(StopIteration):
            while len(block := reader.read(block_rows)):
                blocks.append(block)
        if not blocks:
            return pd.DataFrame(columns=names)
        return pd.concat(blocks, ignore_index=True)
