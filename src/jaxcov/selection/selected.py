"""The rows that a selection has kept so far, in blocks, and the record of its steps.

A step is a function from one `SelectedRows` to the next. It first learns what it needs of the whole
sample, such as a quantile, from sums over blocks. It then changes each block with `changed`, and
goes on record with `after`. So it gives the same for any number of blocks.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxcov.doubts import vetted
from jaxcov.errors import JaxcovError, Notice, option
from jaxcov.people.frames import TableBlock
from jaxcov.selection.block_rows import BlockRows, RowArrays, RowScheme
from jaxcov.selection.column_store import ColumnStore
from jaxcov.tables.blocks import Blocks, Whole, n_true
from jaxcov.tables.columns import find_column, fold, natural
from jaxcov.tables.expressions import evaluate

_Value = TypeVar("_Value")

TITLE = "Selecting"  # of the progress bar of each pass


@dataclass(frozen=True)
class SelectionStep:
    """One line of the table of losses."""

    step: str
    rows: int
    people: int
    rows_lost: int = 0
    people_lost: int = 0
    note: str = ""

    def followed_by(self, step: str, rows: int, people: int, note: str = "") -> SelectionStep:
        """The line of the next step, which leaves so many rows and people."""
        return SelectionStep(step, rows, people, self.rows - rows, self.people - people, note)


class Headcount(NamedTuple):
    """The size of some blocks. It adds over them."""

    rows: int
    people: int
    periods: set[int]

    @classmethod
    def of(cls, arrays: RowArrays) -> Headcount:
        people = n_true(arrays.starts)
        periods = pd.unique(arrays.period)
        return cls(len(arrays), people, set(periods.tolist()))

    @property
    def waves(self) -> Int[np.ndarray, " waves"]:
        return np.array(sorted(self.periods), np.int32)


@dataclass(frozen=True, eq=False)
class SelectedRows:
    """All the blocks of a selection after some steps."""

    store: ColumnStore
    scheme: RowScheme
    blocks: Blocks[RowArrays]
    headcount: Headcount
    steps: tuple[SelectionStep, ...]
    made: tuple[str, ...] = ()  # the columns that steps have written
    used: tuple[str, ...] = ()  # the columns that steps have named
    notices: tuple[Notice, ...] = ()
    inputs: tuple[str, ...] = ()  # the files read

    @property
    def all_notices(self) -> list[Notice]:
        """What the reader and the steps have said, each once."""
        return list(dict.fromkeys([*self.store.notices, *self.notices]))

    @property
    def column_names(self) -> list[str]:
        """Those that steps have written, and the table's others."""
        stored = self.store.table.column_names
        return [*self.made, *(name for name in stored if find_column(name, self.made) is None)]

    def with_columns(self, names: Iterable[str]) -> Blocks[BlockRows]:
        """The blocks, in which these columns can be looked up."""
        unmade = [name for name in names if find_column(name, self.made) is None]
        known = [name for name in unmade if self.scheme.is_id(name) or self.scheme.is_time(name)]
        others = [name for name in dict.fromkeys(unmade) if name not in known]
        try:
            # The table's own periods would miss any backdating, so these are never read.
            aliases = frozenset(self._time_aliases(others))
            holders = self.store.holders([name for name in others if name not in aliases])
        except JaxcovError as error:
            if self.made and str(error).startswith("There is no column"):
                raise JaxcovError(f"{error} Steps have made: {', '.join(self.made)}.") from None
            raise
        blocks = self.blocks.then(partial(BlockRows, replace(self.scheme, time_aliases=aliases)))
        for holder, held in holders:
            blocks = blocks.beside(holder).then(partial(_with_table, held))
        return blocks

    def only_block(self, names: Iterable[str], purpose: str) -> BlockRows:
        """All the rows with these columns, for a `purpose` that can't work on blocks."""
        blocks = self.with_columns(names)
        if not isinstance(blocks, Whole):
            raise JaxcovError(
                f"{purpose} needs all the rows in memory. Use fewer, or raise {option('memory')}."
            )
        return blocks.block

    def _time_aliases(self, names: list[str]) -> list[str]:
        table = self.store.table
        return [name for name in names if table.roles.wide and table.is_time(name)]

    def columns_in(self, expression: str) -> list[str]:
        """The columns that an expression names, as they come. A faulty one is refused here."""
        nothing = np.zeros(0, np.int32)
        rows = _NoRows(self.scheme, RowArrays(nothing, nothing, nothing, nothing))
        _, names = evaluate(expression, rows)
        return names

    def total(self, work: Callable[[BlockRows], _Value], names: Iterable[str] = ()) -> _Value:
        """The sum over blocks of `work`, which may look at the columns `names`."""
        return self.with_columns(names).total(partial(checked, work), TITLE)

    def changed(
        self, work: Callable[[BlockRows], tuple[RowArrays, Any]], names: Iterable[str] = ()
    ) -> tuple[SelectedRows, Any]:
        """Change each block by `work`, which may look at the columns `names`.

        `work` returns the new block, and counts, whose sum over blocks is returned too.
        """
        return self.changed_from(self.with_columns(names), partial(checked, work))

    def changed_from(
        self, blocks: Blocks[_Value], work: Callable[[_Value], tuple[RowArrays, Any]]
    ) -> tuple[SelectedRows, Any]:
        """As `changed`, for blocks that hold more than the rows and their columns."""
        new, (headcount, counts) = blocks.store(partial(_counted, work), TITLE)
        scheme = replace(self.scheme, waves=headcount.waves)
        return replace(self, scheme=scheme, blocks=new, headcount=headcount), counts

    def using(self, *names: str) -> SelectedRows:
        """Put these columns among those that are handed over by default."""
        known = {fold(name) for name in (self.scheme.id, self.scheme.time, *self.used)}
        new = {fold(name): name for name in names if fold(name) not in known}
        return replace(self, used=(*self.used, *new.values()))

    def wrote(self, *names: str) -> SelectedRows:
        """Put on record that a step has written these columns in each block."""
        made = {fold(name): name for name in (*self.made, *names)}
        return replace(self.using(*names), made=tuple(made.values()))

    def require_writable(self, name: str) -> None:
        if fold(name) in (fold(self.scheme.id), fold(self.scheme.time), ""):
            raise JaxcovError(f"A step can't write to the column {name!r}. Choose another name.")

    def noting(self, *notices: Notice) -> SelectedRows:
        """Add these notices, or refuse the doubts among them that are not accepted."""
        accepted = vetted(notices, self.store.table.roles.accepted)
        return replace(self, notices=(*self.notices, *accepted))

    def after(self, step: str, note: str = "") -> SelectedRows:
        """Put a step on record, with the rows and people lost since the last one."""
        last = self.steps[-1]
        if not self.headcount.rows:
            cause = f"{note} " if note else ""
            raise JaxcovError(
                f"No row is left after the step {step!r}, of {last.rows:,} before it. "
                f"{cause}Check its columns and their units."
            )
        record = last.followed_by(step, self.headcount.rows, self.headcount.people, note)
        return replace(self, steps=(*self.steps, record))

    def require_unique(self) -> None:
        """Refuse a person with several rows for one period."""
        n_repeats, examples = self.total(_repeats)
        if n_repeats:
            person, period = min(examples, key=lambda example: natural(example[0]))
            raise JaxcovError(
                f"Person {person} has more than one row for "
                f"{self.scheme.calendar.label(period)}, and the data has {n_repeats:,} "
                "such duplicates in all. Add an earlier step that keeps one of them."
            )


def checked(work: Callable[[BlockRows], _Value], rows: BlockRows) -> _Value:
    """Do `work` on a block. If it refuses a cell, do it again to name the file and the row."""
    citing = [block for block in rows.tables.values() if block.cite is not None]
    try:
        return work(rows)
    except JaxcovError:
        if not citing:
            raise
    try:
        return work(rows.cited())
    except JaxcovError as error:
        raise JaxcovError(f"{error}{citing[0].caveat}") from None


class _NoRows(BlockRows):
    """A block with no rows, which has every column that it is asked for."""

    def __getitem__(self, name: str) -> pd.Series:
        return pd.Series([], name=name, dtype=object)


def _with_table(names: list[str], pair: tuple[BlockRows, TableBlock]) -> BlockRows:
    rows, block = pair
    return replace(rows, tables={**rows.tables, **dict.fromkeys(names, block)})


def _counted(
    work: Callable[[_Value], tuple[RowArrays, Any]], block: _Value
) -> tuple[RowArrays | None, tuple[Headcount, Any]]:
    arrays, counts = work(block)
    kept = arrays if len(arrays) else None
    return kept, (Headcount.of(arrays), counts)


def _repeats(rows: BlockRows) -> tuple[int, set[tuple[str, int]]]:
    """How many rows repeat a person and period, and the first such person and period."""
    repeats = np.flatnonzero(np.diff(rows.key) == 0)
    if not len(repeats):
        return 0, set()
    first = repeats[0]
    person = rows.arrays.ids[rows.person[first]]
    return len(repeats), {(str(person), int(rows.period[first]))}
