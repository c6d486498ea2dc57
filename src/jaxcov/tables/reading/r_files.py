"""R's files: one object in .rds, and any number in .rda or .RData. No R code is run."""

import warnings
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, cast

import numpy as np
import pandas as pd
from jaxtyping import Shaped
from rdata import conversion, parser

from jaxcov.errors import JaxcovError, listing, option, unknown
from jaxcov.tables.columns import fold
from jaxcov.tables.period_labels import STATA_EPOCH
from jaxcov.tables.reading import declared, layout
from jaxcov.tables.reading.options import ReadOptions
from jaxcov.tables.reading.source import ByteSource
from jaxcov.tables.reading.statistical import DAMAGE
from jaxcov.tables.reading.table import InputTable, Read, numbered
from jaxcov.tables.reading.value_labels import ValueLabels

_DAYS = declared.TimeScale("1970-01-01", 1)  # R's class Date
_SECONDS = declared.TimeScale("1970-01-01", declared.DAY)  # and POSIXct
_VECTORS = ("LGL", "INT", "REAL", "STR")  # R's types that hold one plain value in each cell


def _pairs(node: parser.RObject | None) -> dict[str, parser.RObject]:
    """The members of one of R's linked lists, unconverted."""
    found = {}
    while node is not None and node.info.type == parser.RObjectType.LIST:
        name = str(conversion.convert(cast(parser.RObject, node.tag), default_encoding="utf-8"))
        member, node = node.value
        found[name] = member
    return found


class RFile(InputTable):
    """A data frame in one of R's files.

    Only the columns asked for are converted, so models and list columns do no harm.
    """

    def __init__(
        self, source: ByteSource, format: str, options: ReadOptions, expected: Sequence[str]
    ) -> None:
        self.name = source.name
        self._source = source
        content = source.head(-1)
        frames = {}
        names = {}
        with self._reading():
            data = parser.parse_data(content, extension=f".{format}")
            self._encoding = options.encoding or data.extra.encoding or "utf-8"
            objects = _pairs(data.object) if format == "rda" else {"": data.object}
            for key, node in objects.items():
                if "data.frame" in self._attribute(node, "class"):
                    frames[key] = node
                    names[key] = [str(name) for name in self._attribute(node, "names")]
        chosen = self._choose(names, expected, options.sheet if format == "rda" else None)
        self.columns = names[chosen]
        self._vectors = frames[chosen].value

    def _choose(
        self, names: dict[str, list[str]], expected: Sequence[str], given: str | None
    ) -> str:
        """The data frame that is `given`, or else the one with most of the expected columns."""
        if not names:
            raise JaxcovError(f"{self.name} holds no data frame. In R, save as.data.frame() of it.")
        if given is not None:
            best = [given] if given in names else [k for k in names if fold(k) == fold(given)]
            if not best:
                raise unknown("data frame", given, names)
        else:
            scores = {k: layout.names_found(columns, expected) for k, columns in names.items()}
            best = [k for k, score in scores.items() if score == max(scores.values())]
        if len(best) > 1:
            raise JaxcovError(
                f"Several data frames in {self.name} could hold the data: {listing(best)}. Choose "
                f"one with {option('sheet')}."
            )
        return best[0]

    @contextmanager
    def _reading(self) -> Iterator[None]:
        """Explain whatever rdata raises as damage to the file."""
        try:
            with warnings.catch_warnings(action="ignore"):  # of each class that rdata doesn't know
                yield
        except JaxcovError:
            raise
        except (*DAMAGE, AssertionError, EOFError, RuntimeError, MemoryError) as error:
            raise self._source.damaged(error) from error

    def _values(self, node: parser.RObject) -> Shaped[np.ndarray, " cells"]:
        """A vector without its attributes. Strings that are not valid text are read by the byte."""
        if node.info.type != parser.RObjectType.STR:
            return node.value
        codes, distinct = pd.factorize(np.array([cell.value for cell in node.value], object))
        cells = dict(zip(codes.tolist(), node.value, strict=True))
        texts = (
            conversion.convert(cells[i], default_encoding=self._encoding)
            for i in range(len(distinct))
        )
        decoded = [text.decode("latin-1") if isinstance(text, bytes) else text for text in texts]
        return np.array([*decoded, None], object)[codes]

    def _attribute(self, node: parser.RObject, name: str) -> list[Any]:
        """The values of one of an object's attributes, which are none if it is not set."""
        found = _pairs(node.attributes).get(name)
        return [] if found is None else list(self._values(found))

    def _read(self, positions: list[int], verbatim: Collection[int]) -> Read:
        with self._reading():
            found = {i: self._column(self._vectors[i], self.columns[i]) for i in positions}
        return {i: numbered(column) for i, column in found.items()}, []

    def value_labels(self, position: int) -> ValueLabels:
        with self._reading():
            labels = _pairs(self._vectors[position].attributes).get("labels")  # as haven keeps them
            if labels is None:
                return {}
            named = zip(self._values(labels), self._attribute(labels, "names"), strict=False)
            return {code: text or "" for code, text in named}

    def _column(self, node: parser.RObject, name: str) -> pd.Series:
        """A vector as the column that its R class stands for."""
        later_dimensions = self._attribute(node, "dim")[1:]
        is_matrix = later_dimensions not in ([], [0], [1])
        if node.info.type.name not in _VECTORS or is_matrix:
            raise JaxcovError(
                f"Column {name!r} of {self.name} holds lists or a matrix. Give each value a cell "
                "of its own, and store times as Date or POSIXct."
            )
        values = self._values(node)
        classes = self._attribute(node, "class")
        if np.ma.isMaskedArray(values):
            values = np.ma.filled(values.astype(np.float64), np.nan)
        elif values.dtype.kind == "f" and "integer64" not in classes:
            # R's NA is a kind of NaN that makes NumPy warn in any sum.
            values = np.where(np.isnan(values), np.nan, values)
        column = pd.Series(values, name=name)
        if "factor" in classes:
            levels = np.array([None, *self._attribute(node, "levels")], object)
            return pd.Series(levels[column.fillna(0).astype(int)], dtype="category")
        if "integer64" in classes:
            # The package bit64 keeps an integer's bits in a double, and the lowest one for NA.
            whole = values.astype(np.float64).view(np.int64)
            return pd.Series(pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min))
        if "Date" in classes:
            return declared.as_dates(column, _DAYS)
        if "POSIXct" in classes:
            return self._local_days(column, self._attribute(node, "tzone"))
        if "yearqtr" in classes:  # zoo keeps 1984Q2 as 1984.25
            return declared.as_periods(((column - STATA_EPOCH) * 4).round(), "q")
        if "yearmon" in classes:
            return declared.as_periods(((column - STATA_EPOCH) * 12).round(), "m")
        # haven keeps the values that SPSS declares missing, whether or not they have labels.
        codes = self._attribute(node, "na_values")
        if codes:
            column = column.mask(column.isin(codes))
        bounds = self._attribute(node, "na_range")
        if bounds:
            column = column.mask(column.between(*bounds))
        return column

    def _local_days(self, seconds: pd.Series, zones: list[str]) -> pd.Series:
        """Times as the clock showed them in their zone, or else as the days that they mean."""
        if zones and zones[0]:
            times = pd.to_datetime(seconds, unit="s", utc=True)
            return times.dt.tz_convert(zones[0]).dt.tz_localize(None)
        # The file doesn't say where it was midnight, but that was within about 12 hours of UTC's.
        # Every zone is a whole number of quarters of an hour from UTC.
        may_be_midnights = (seconds.dropna() % 900 == 0).all()
        if may_be_midnights:
            seconds = seconds + 13 * 3600  # the offset of the most easterly zones
        return declared.as_dates(seconds, _SECONDS)
