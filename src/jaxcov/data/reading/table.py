"""A table knows its column names, and reads only the columns that are asked for."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from jaxcov.data.columns import find_column, no_column
from jaxcov.errors import Notice

# The columns that were asked for, by position, and any doubts about them.
Read = tuple[dict[int, pd.Series], list[Notice]]


class Table(ABC):
    """Every read returns the same rows in the same order, so that reads can be lined up."""

    name: str
    columns: list[str]

    def read(
        self, names: Sequence[str], *, verbatim: Collection[str] = ()
    ) -> tuple[pd.DataFrame, list[Notice]]:
        """These columns, under the names given, indexed by line or row.

        Columns in `verbatim` hold ids, which keep their leading zeros.
        """
        positions = {name: self.position(name) for name in names}
        return self.read_at(positions, {positions[name] for name in verbatim})

    def read_at(
        self, positions: dict[str, int], verbatim: Collection[int] = ()
    ) -> tuple[pd.DataFrame, list[Notice]]:
        found, notices = self._read(sorted(set(positions.values())), verbatim)
        named = {name: found[position] for name, position in positions.items()}
        return pd.DataFrame(named, copy=False), notices

    def position(self, name: str) -> int:
        position = find_column(name, self.columns)
        if position is None:
            raise no_column(name, self.columns, self.name)
        return position

    @abstractmethod
    def _read(self, positions: list[int], verbatim: Collection[int]) -> Read: ...


def numbered(values: pd.Series | np.ndarray, first: int = 1, unit: str = "row") -> pd.Series:
    """A column indexed as messages will cite it."""
    column = pd.Series(values, copy=False)
    return column.set_axis(pd.RangeIndex(first, first + len(column), name=unit))
