"""R's files: one object in .rds, and any number in .rda or .RData. No R code is run."""

import warnings
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
from rdata import conversion, parser

from jaxcov.data.columns import fold
from jaxcov.data.reading import declared, layout
from jaxcov.data.reading.options import ReadOptions
from jaxcov.data.reading.source import ByteSource
from jaxcov.data.reading.statistical import DAMAGE
from jaxcov.data.reading.table import InputTable, Read, numbered
from jaxcov.errors import JaxcovError, listing, option, unknown

_EPOCH = "1970-01-01"


def _pairs(node: Any) -> dict[str, Any]:
    """The members of one of R's linked lists, unconverted."""
    found = {}
    while node is not None and node.info.type == parser.RObjectType.LIST:
        found[str(conversion.convert(node.tag, default_encoding="utf-8"))], node = node.value
    return found


class RFile(InputTable):
    """Only the columns asked for are converted, so models and list columns do no harm."""

    def __init__(
        self, source: ByteSource, format: str, options: ReadOptions, expected: Sequence[str]
    ) -> None:
        self.name, self._source = source.name, source
        content = source.head(-1)
        with self._reading():
            data = parser.parse_data(content, extension=f".{format}")
            self._encoding = options.encoding or data.extra.encoding or "utf-8"
            objects = _pairs(data.object) if format == "rda" else {"": data.object}
            frames = {k: v for k, v in objects.items() if "data.frame" in self._about(v, "class")}
            names = {k: [*map(str, self._about(v, "names"))] for k, v in frames.items()}
        chosen = self._choose(names, expected, options.sheet if format == "rda" else None)
        self.columns, self._vectors = names[chosen], frames[chosen].value

    def _choose(
        self, names: dict[str, list[str]], expected: Sequence[str], given: str | None
    ) -> str:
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
        try:
            with warnings.catch_warnings(action="ignore"):  # of each class that rdata doesn't know
                yield
        except JaxcovError:
            raise
        except (*DAMAGE, AssertionError, EOFError, RuntimeError, MemoryError) as error:
            raise self._source.damaged(error) from error

    def _values(self, node: Any) -> np.ndarray:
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

    def _about(self, node: Any, attribute: str) -> list[Any]:
        found = _pairs(node.attributes).get(attribute)
        return [] if found is None else list(self._values(found))

    def _read(self, positions: list[int], verbatim: Collection[int]) -> Read:
        with self._reading():
            found = {i: self._column(self._vectors[i], self.columns[i]) for i in positions}
        return {i: numbered(column) for i, column in found.items()}, []

    def value_labels(self, position: int) -> dict[Any, str]:
        with self._reading():
            labels = _pairs(self._vectors[position].attributes).get("labels")  # as haven keeps them
            if labels is None:
                return {}
            named = zip(self._values(labels), self._about(labels, "names"), strict=False)
            return {code: text or "" for code, text in named}

    def _column(self, node: Any, name: str) -> pd.Series:
        if node.info.type.name not in ("LGL", "INT", "REAL", "STR") or self._about(node, "dim")[
            1:
        ] > [1]:
            raise JaxcovError(
                f"Column {name!r} of {self.name} holds lists or a matrix. Give each value a cell "
                "of its own, and store times as Date or POSIXct."
            )
        values, classes = self._values(node), self._about(node, "class")
        if np.ma.isMaskedArray(values):
            values = np.ma.filled(values.astype(np.float64), np.nan)
        column = pd.Series(values, name=name)
        if "factor" in classes:
            levels = np.array([None, *self._about(node, "levels")], object)
            return pd.Series(levels[column.fillna(0).astype(int)], dtype="category")
        if "integer64" in classes:
            whole = values.astype(np.float64).view(np.int64)
            return pd.Series(pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min))
        if "Date" in classes:
            return declared.as_dates(column, declared.Clock(_EPOCH, 1))
        if "POSIXct" in classes:
            return self._local_days(column, self._about(node, "tzone"))
        if "yearqtr" in classes or "yearmon" in classes:
            per_year, letter = (4, "q") if "yearqtr" in classes else (12, "m")
            return declared.as_periods(((column - 1960) * per_year).round(), letter)
        # haven keeps the values that SPSS declares missing, whether or not they have labels.
        if codes := self._about(node, "na_values"):
            column = column.mask(column.isin(codes))
        if bounds := self._about(node, "na_range"):
            column = column.mask(column.between(*bounds))
        return column

    def _local_days(self, seconds: pd.Series, zones: list[str]) -> pd.Series:
        if zones and zones[0]:
            times = pd.to_datetime(seconds, unit="s", utc=True)
            return times.dt.tz_convert(zones[0]).dt.tz_localize(None)
        # The file doesn't say where it was midnight, but that was within about 12 hours of UTC's.
        on_the_hour = (seconds.dropna() % 900 == 0).all()
        nearest = seconds + on_the_hour * (declared.DAY // 2 + 3600)
        return declared.as_dates(nearest, declared.Clock(_EPOCH, declared.DAY))
