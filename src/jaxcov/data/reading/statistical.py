"""Stata, SPSS and SAS files. Labelled numbers stay numbers, and every missing code is missing."""

import re
import struct
import warnings
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from jaxcov.data.period_labels import STATA_EPOCH
from jaxcov.data.reading.options import ReadOptions
from jaxcov.data.reading.source import Source
from jaxcov.data.reading.table import Read, Table, numbered
from jaxcov.errors import JaxcovError
from jaxcov.periods import Calendar

# What the readers raise when a file's bytes are not as its header promised.
_DAMAGE = (ValueError, TypeError, AttributeError, LookupError, OverflowError, OSError, struct.error)
_BLOCK_CELLS = 2**23
_STATA_FORMAT = re.compile(r"%-?(?:t([qmdcC])|(d))")
_PERIOD_LABEL = re.compile(r"(19|20)\d\d([qm]\d\d?)?", re.IGNORECASE)


class StatisticalFile(Table):
    """A file that ReadStat reads. `format` is the end of the name of pyreadstat's function."""

    def __init__(self, source: Source, format: str, options: ReadOptions) -> None:
        self.name, self._source, self._format = source.name, source, format
        self._encoding = options.encoding
        self._describe()

    def _describe(self) -> None:
        _, about = self._readstat(metadataonly=True)
        self.columns = list(about.column_names)
        self._n_rows = about.number_rows
        self._formats = about.original_variable_types
        self._value_labels = about.variable_value_labels

    def _readstat(self, **options: Any) -> tuple[pd.DataFrame, Any]:
        import pyreadstat

        read = getattr(pyreadstat, f"read_{self._format}")
        if self._encoding:
            options["encoding"] = self._encoding
        failures = (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, *_DAMAGE)
        try:
            return read(self._source.path_or_buffer(), **options)
        except JaxcovError:
            raise
        except failures as error:
            raise self._source.damaged(error) from error

    def _frame(self, names: list[str]) -> pd.DataFrame:
        return self._readstat(usecols=names)[0]

    def _read(self, positions: list[int], verbatim: Collection[int]) -> Read:
        frame = self._frame([self.columns[i] for i in positions])
        if len(frame) < (self._n_rows or 0):
            raise self._source.damaged(EOFError(f"it has {len(frame)} of its {self._n_rows} rows"))
        return {i: numbered(self._decoded(frame[self.columns[i]])) for i in positions}, []

    def _decoded(self, column: pd.Series) -> pd.Series:
        """Waves coded 1, 2, 3 and labelled 1997, 1999, 2001 are those years."""
        labels = self._value_labels.get(column.name, {})
        periods = {k: v.strip() for k, v in labels.items() if _PERIOD_LABEL.fullmatch(v.strip())}
        if not periods or not column.dropna().isin(list(periods)).all():
            return column
        if all(text.isdigit() for text in periods.values()):
            return column.map({code: int(text) for code, text in periods.items()})
        return column.map(periods)


class StataFile(StatisticalFile):
    """pandas reads the values, faster and from older versions. ReadStat supplies the formats."""

    def _describe(self) -> None:
        try:
            super()._describe()
        except JaxcovError:  # too old for ReadStat
            self._formats, self._value_labels, self._n_rows = {}, {}, None
            self.columns = list(self._frame(None).columns)

    def _frame(self, names: list[str] | None) -> pd.DataFrame:
        try:
            with (
                warnings.catch_warnings(action="ignore", category=UnicodeWarning),
                pd.read_stata(
                    self._source.path_or_buffer(),
                    columns=names,
                    convert_categoricals=False,
                    convert_dates=not self._formats,
                    iterator=True,
                ) as reader,
            ):
                rows = max(_BLOCK_CELLS // max(len(reader.variable_labels()), 1), 1)
                blocks = []
                while (block := _next_block(reader, rows)) is not None:
                    blocks.append(block)
        except JaxcovError:
            raise
        except _DAMAGE as error:
            raise self._source.damaged(error) from error
        return pd.concat(blocks, ignore_index=True) if blocks else pd.DataFrame(columns=names)

    def _decoded(self, column: pd.Series) -> pd.Series:
        match = _STATA_FORMAT.match(self._formats.get(column.name) or "")
        if not match or column.dtype.kind not in "iuf":
            return super()._decoded(column)
        unit = (match[1] or match[2]).lower()
        if unit in "dc":
            days = np.floor(column.to_numpy(np.float64) / (1 if unit == "d" else 86_400_000))
            return pd.Series(np.datetime64(f"{STATA_EPOCH}-01-01") + days.astype("timedelta64[D]"))
        calendar = Calendar(4 if unit == "q" else 12)
        codes, counts = pd.factorize(np.floor(column.astype(np.float64)), sort=True)
        labels = [calendar.label(STATA_EPOCH * calendar.per_year + n) for n in counts]
        return pd.Series(pd.Categorical.from_codes(codes, labels))


def _next_block(reader: Any, rows: int) -> pd.DataFrame | None:
    try:
        block = reader.read(rows)
    except StopIteration:
        return None
    return block if len(block) else None
