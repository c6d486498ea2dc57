"""One block of a selection: some whole people's rows, sorted by person and period."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int, Shaped

from jaxcov.people.frames import TableBlock
from jaxcov.periods import Calendar
from jaxcov.tables.columns import find_column, fold, numbers
from jaxcov.tables.period_labels import period_column
from jaxcov.tables.reading.table import numbered


@dataclass(frozen=True, eq=False)
class RowScheme:
    """What all the blocks of a selection have in common."""

    id: str
    time: str
    calendar: Calendar
    waves: Int[np.ndarray, " waves"]  # the periods in which any block has rows
    time_aliases: frozenset[str] = frozenset()  # in a wide table, the period may also be `year`

    def is_time(self, name: str) -> bool:
        return fold(name) == fold(self.time) or name in self.time_aliases

    def is_id(self, name: str) -> bool:
        return fold(name) == fold(self.id)


@dataclass(frozen=True, eq=False)
class RowArrays:
    """What is kept of a block between steps. The table's own columns stay in the table."""

    ids: Shaped[np.ndarray, " people"]  # sorted, and with those who have since been left out
    person: Int[np.ndarray, " rows"]  # positions in `ids`
    period: Int[np.ndarray, " rows"]
    source: Int[np.ndarray, " rows"]  # positions in the table's block
    made: Mapping[str, pd.Series] = field(default_factory=dict)  # columns that steps have written

    def __len__(self) -> int:
        return len(self.person)

    @property
    def starts(self) -> Bool[np.ndarray, " rows"]:
        """Whether each row is its person's first."""
        starts = np.ones(len(self), bool)
        starts[1:] = self.person[1:] != self.person[:-1]
        return starts

    def keeping(self, keep: Bool[np.ndarray, " rows"]) -> RowArrays:
        """Only the rows in the mask `keep`."""
        if keep.all():
            return self
        made = {name: numbered(column[keep]) for name, column in self.made.items()}
        return RowArrays(self.ids, self.person[keep], self.period[keep], self.source[keep], made)

    def writing(self, name: str, values: Float[np.ndarray, " rows"] | pd.Series) -> RowArrays:
        """The same rows, with this column added or replaced."""
        others = {key: column for key, column in self.made.items() if fold(key) != fold(name)}
        return replace(self, made={**others, name: numbered(values)})


@dataclass(frozen=True, eq=False)
class BlockRows:
    """A block as a step, or an expression, sees it: its rows, and the columns that were wanted."""

    scheme: RowScheme
    arrays: RowArrays
    tables: Mapping[str, TableBlock] = field(default_factory=dict)  # where each column is found

    def __len__(self) -> int:
        return len(self.arrays)

    @property
    def calendar(self) -> Calendar:
        return self.scheme.calendar

    @property
    def waves(self) -> Int[np.ndarray, " waves"]:
        return self.scheme.waves

    @property
    def person(self) -> Int[np.ndarray, " rows"]:
        return self.arrays.person

    @property
    def period(self) -> Int[np.ndarray, " rows"]:
        return self.arrays.period

    @property
    def wave(self) -> Int[np.ndarray, " rows"]:
        """Each row's position among the waves."""
        first = self.waves[0]
        position = np.zeros(self.waves[-1] - first + 1, np.int32)
        position[self.waves - first] = np.arange(len(self.waves))
        return position[self.period - first]

    @property
    def key(self) -> Int[np.ndarray, " rows"]:
        """An ascending number for each row. `key - k` is the same person `k` periods earlier."""
        return (self.person.astype(np.int64) << 32) + self.period

    def is_time(self, name: str) -> bool:
        return self.scheme.is_time(name)

    def __getitem__(self, name: str) -> pd.Series:
        """A column, in which time is in years: 1984Q2 is 1984.25."""
        arrays = self.arrays
        made = find_column(name, list(arrays.made))
        if made is not None:
            return list(arrays.made.values())[made].rename(name)
        if self.is_time(name):
            return pd.Series(self.period / self.calendar.per_year, name=name)
        if self.scheme.is_id(name):
            return pd.Series(arrays.ids[self.person], name=name)
        return self.tables[name].columns[name].take(arrays.source)

    def numbers(self, name: str) -> Float[np.ndarray, " rows"]:
        return numbers(self[name])

    def output(self, name: str) -> pd.Series:
        """A column as it is handed over, with periods as labels."""
        if fold(name) == fold(self.scheme.time):
            return numbered(period_column(self.calendar, self.waves, self.wave))
        return numbered(self[name])

    def frame(self, names: Sequence[str], index: pd.Index) -> pd.DataFrame:
        """These columns under this index. The time column holds positions among the waves."""
        columns = {}
        for name in names:
            column = pd.Series(self.wave) if name == self.scheme.time else self[name]
            columns[name] = column.reset_index(drop=True)
        return pd.DataFrame(columns, copy=False).set_axis(index)

    def cited(self) -> BlockRows:
        """The same rows, whose columns are indexed by file and row, for a message."""
        return replace(self, tables={name: block.cited() for name, block in self.tables.items()})
