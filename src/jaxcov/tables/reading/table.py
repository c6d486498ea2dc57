"""A table knows its column names, and reads only the columns that are asked for."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Shaped

from jaxcov.doubts import Doubt
from jaxcov.errors import Notice
from jaxcov.tables.columns import R_MISSING, count, find_column, no_column
from jaxcov.tables.reading.value_labels import Coding, ValueLabels, by_labels, coding_of

# The columns that were asked for, by position, and any doubts about them.
Read = tuple[dict[int, pd.Series], list[Notice]]
_SHORTENED = r"[1-9][.,][0-9]{1,5}E\+1[1-9]"  # a long id as a spreadsheet shows it
_SHOWN = 10_000  # rows, in which a spreadsheet's habit shows


class InputTable(ABC):
    """A file or a frame, whose columns are read when they are asked for.

    Every read returns the same rows in the same order, so that reads can be lined up.
    """

    name: str
    columns: list[str]

    def read(
        self, names: Sequence[str], *, verbatim: Collection[str] = (), time: str | None = None
    ) -> tuple[pd.DataFrame, list[Notice]]:
        """These columns, under the names given, indexed by line or row.

        Columns in `verbatim` hold ids, which keep their leading zeros. `time` holds periods.
        """
        positions = {name: self.position(name) for name in names}
        ids = {positions[name] for name in verbatim}
        time_position = None if time is None else positions.get(time)
        return self.read_at(positions, ids, time_position)

    def read_at(
        self, positions: dict[str, int], verbatim: Collection[int] = (), time: int | None = None
    ) -> tuple[pd.DataFrame, list[Notice]]:
        """As `read`, with each column given by its position."""
        found, notices = self._read(sorted(set(positions.values())), verbatim)
        notices = list(notices)
        for position, stored in found.items():
            name = self.columns[position]
            column, absent = _without_r_missing(stored, name)
            labels = self.value_labels(position)
            found[position], dated = by_labels(column.rename(name), labels, position == time)
            notices += absent + dated
            if position in verbatim:
                notices += _rounded_ids(column, name)
        named = {name: found[position] for name, position in positions.items()}
        return pd.DataFrame(named, copy=False), notices

    def position(self, name: str) -> int:
        """Where the column `name` is. A name that no column has is refused."""
        position = find_column(name, self.columns)
        if position is None:
            raise no_column(name, self.columns, self.name)
        return position

    def value_labels(self, position: int) -> ValueLabels:
        """The words for a column's codes, in the formats that keep them."""
        return {}

    def coding(self, position: int, column: pd.Series) -> Coding:
        """How this table writes a variable, to compare with other tables."""
        return coding_of(column, self.value_labels(position))

    @abstractmethod
    def _read(self, positions: list[int], verbatim: Collection[int]) -> Read:
        """The columns at `positions`, typed, with those in `verbatim` read as ids."""


def _without_r_missing(column: pd.Series, name: str) -> tuple[pd.Series, list[Notice]]:
    """Blank R's integer NA, which other programs take for a number."""
    if column.dtype.kind not in "if" or not (column <= max(R_MISSING)).any():
        return column, []
    absent = column.isin(R_MISSING)
    if not absent.any():
        return column, []
    message = (
        f"Column {name!r} holds {column[absent].iloc[0]:.0f}, which is R's code for a missing "
        f"value, in {count(absent.sum(), 'row')}. It was read as missing."
    )
    exact = column.astype("Int64") if column.dtype.kind == "i" else column
    return exact.mask(absent), [Notice("r_missing", message, warning=False)]


def _rounded_ids(ids: pd.Series, name: str) -> list[Notice]:
    """Doubt ids that lost their last digits, and so run together or match no other file's."""
    if ids.dtype in (np.float32, pd.Float32Dtype()) and (ids.abs() > 2**24).any():
        cause = f"in single precision (a float), which rounds whole numbers above {2**24:,}"
    elif ids.dtype.kind == "O" and ids[:_SHOWN].astype(str).str.fullmatch(_SHORTENED).any():
        cause = "as a spreadsheet shortens them, such as 1.23457E+11"
    else:
        return []
    remedy = "Export them again from their source, as text, long or double."
    return [Doubt("rounded_ids", f"Column {name!r} holds ids {cause}.", remedy=remedy)]


def numbered(
    values: pd.Series | pd.Index | Shaped[np.ndarray, " rows"], first: int = 1, unit: str = "row"
) -> pd.Series:
    """A column indexed as messages will cite it."""
    column = pd.Series(values, copy=False)
    return column.set_axis(pd.RangeIndex(first, first + len(column), name=unit))
