"""The rows that a selection has kept so far, and the record of its steps."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from jaxcov.data.columns import encode, find_column, fold, numbers
from jaxcov.data.period_labels import period_column
from jaxcov.data.reading.table import InputTable, Read, numbered
from jaxcov.data.roles import blank_codes
from jaxcov.data.wide import WideTable
from jaxcov.doubts import vetted
from jaxcov.errors import JaxcovError, Notice
from jaxcov.periods import Calendar


@dataclass(frozen=True)
class SelectionStep:
    step: str
    rows: int
    people: int
    rows_lost: int = 0
    people_lost: int = 0
    note: str = ""


class Store:
    """A table whose columns are read when they are first used, and then kept."""

    def __init__(
        self, table: InputTable, missing: Sequence[tuple[str, str]], accepted: frozenset[str]
    ) -> None:
        self.table, self._missing, self.accepted = table, missing, accepted
        self._held: dict[int, pd.Series] = {}
        self.notices: list[Notice] = []  # of the columns that were read on first use
        for name, _ in missing:
            table.position(name)

    def fetch(
        self, names: Sequence[str], verbatim: Collection[str] = (), time: str | None = None
    ) -> list[Notice]:
        new = [name for name in names if self.table.position(name) not in self._held]
        if not new:
            return []
        frame, notices = self.table.read(new, verbatim=verbatim, time=time)
        notices = vetted(notices, self.accepted)
        frame = blank_codes(frame, self._missing)
        self._held |= {self.table.position(name): frame[name] for name in new}
        return notices

    def __getitem__(self, name: str) -> pd.Series:
        self.notices += self.fetch([name])
        return self._held[self.table.position(name)].rename(name)


@dataclass(frozen=True, eq=False)
class Rows:
    """Rows sorted by person and period."""

    store: Store
    id: str
    time: str
    ids: np.ndarray
    calendar: Calendar
    person: np.ndarray  # positions in `ids`
    period: np.ndarray
    source: np.ndarray  # positions in the store's table
    made: Mapping[str, pd.Series] = field(default_factory=dict)  # columns that steps have written
    used: tuple[str, ...] = ()  # the columns that steps have named
    steps: tuple[SelectionStep, ...] = ()
    notices: tuple[Notice, ...] = ()
    inputs: tuple[str, ...] = ()  # the files read

    def __len__(self) -> int:
        return len(self.person)

    @property
    def n_people(self) -> int:
        return int(self.starts.sum())

    @property
    def waves(self) -> np.ndarray:
        return np.sort(pd.unique(self.period))

    @property
    def starts(self) -> np.ndarray:
        """Whether each row is its person's first."""
        return np.diff(self.person, prepend=-1) != 0

    @property
    def key(self) -> np.ndarray:
        """Ascending, and `key - k` is the same person `k` periods earlier."""
        return (self.person.astype(np.int64) << 32) + self.period

    @property
    def all_notices(self) -> list[Notice]:
        """The steps' and the reader's."""
        return list(dict.fromkeys([*self.notices, *self.store.notices]))

    def is_time(self, name: str) -> bool:
        return fold(name) == fold(self.time)

    def __getitem__(self, name: str) -> pd.Series:
        """A column, in which time is in years: 1984Q2 is 1984.25."""
        if self.is_time(name):
            return pd.Series(self.period / self.calendar.per_year, name=name)
        if fold(name) == fold(self.id):
            return pd.Series(self.ids[self.person], name=name)
        if (made := find_column(name, list(self.made))) is not None:
            return list(self.made.values())[made].rename(name)
        try:
            if isinstance(table := self.store.table, WideTable) and table.is_time(name):
                return self[self.time].rename(name)  # the table's own periods miss any backdating
            return self.store[name].take(self.source)
        except JaxcovError as error:
            if self.made and str(error).startswith("There is no column"):
                raise JaxcovError(f"{error} Steps have made: {', '.join(self.made)}.") from None
            raise

    def numbers(self, name: str) -> np.ndarray:
        return numbers(self[name])

    def groups(self, names: Sequence[str]) -> np.ndarray:
        """A number for each combination of these columns' values, or -1 if any is missing."""
        group, absent = np.zeros(len(self), np.int64), np.zeros(len(self), bool)
        for name in names:
            codes, labels = encode(self[name])
            absent |= codes < 0
            group = pd.factorize(group * (len(labels) + 1) + codes, sort=True)[0]
        return np.where(absent, -1, group)

    def using(self, *names: str) -> Rows:
        known = {fold(name) for name in (self.id, self.time, *self.used)}
        new = {fold(name): name for name in names if fold(name) not in known}
        return replace(self, used=(*self.used, *new.values()))

    def noting(self, *notices: Notice) -> Rows:
        return replace(self, notices=(*self.notices, *vetted(notices, self.store.accepted)))

    def writing(self, name: str, values: np.ndarray | pd.Series) -> Rows:
        if fold(name) in (fold(self.id), fold(self.time), ""):
            raise JaxcovError(f"A step can't write to the column {name!r}. Choose another name.")
        others = {key: column for key, column in self.made.items() if fold(key) != fold(name)}
        return replace(self.using(name), made={**others, name: numbered(values)})

    def after(self, step: str, keep: np.ndarray | None = None, note: str = "") -> Rows:
        """The rows in the mask `keep`, or all, with the step on record."""
        rows = self
        if keep is not None and not keep.all():
            if not keep.any():
                raise JaxcovError(
                    f"No row is left after the step {step!r}, of {len(self):,} before it. "
                    f"{note + ' ' if note else ''}Check its columns and their units."
                )
            made = {name: numbered(column[keep]) for name, column in self.made.items()}
            rows = replace(
                self,
                person=self.person[keep],
                period=self.period[keep],
                source=self.source[keep],
                made=made,
            )
        people = rows.n_people
        record = SelectionStep(
            step, len(rows), people, len(self) - len(rows), self.n_people - people, note
        )
        return replace(rows, steps=(*self.steps, record))

    def require_unique(self) -> None:
        repeats = np.flatnonzero(np.diff(self.key) == 0)
        if len(repeats):
            first = repeats[0]
            raise JaxcovError(
                f"Person {self.ids[self.person[first]]} has more than one row for "
                f"{self.calendar.label(self.period[first])}, and the data has {len(repeats):,} "
                "such duplicates in all. Add an earlier step that keeps one of them."
            )

    def output(self, name: str) -> pd.Series:
        """A column as it is handed over, with periods as labels."""
        if not self.is_time(name):
            return numbered(self[name])
        codes, waves = pd.factorize(self.period, sort=True)
        return numbered(period_column(self.calendar, waves, codes))


class SelectedTable(InputTable):
    """Selected rows as a table, so that a panel made of them can still reach every column."""

    def __init__(self, rows: Rows) -> None:
        self.name, self._rows = rows.store.table.name, rows
        self.columns = [rows.id, rows.time, *rows.used]

    def position(self, name: str) -> int:
        found = find_column(name, self.columns)
        if found is None:
            self._rows[name]  # refuses an unknown name
            self.columns.append(name)
        return len(self.columns) - 1 if found is None else found

    def _read(self, positions: list[int], verbatim: Collection[int]) -> Read:
        return {i: self._rows.output(self.columns[i]) for i in positions}, []
