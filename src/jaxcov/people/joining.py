"""Further columns, and expressions in them, for the observations of a panel."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxcov.errors import JaxcovError, Notice
from jaxcov.people.census import Samples
from jaxcov.people.frames import BlockedTable, Dating, TableBlock, known_waves
from jaxcov.people.sample import TableSample
from jaxcov.periods import Calendar
from jaxcov.tables.blocks import Blocks
from jaxcov.tables.columns import encode
from jaxcov.tables.expressions import columns_in, evaluate, looks_at_other_rows
from jaxcov.tables.roles import Roles

JoinedBlock = tuple[TableSample, TableBlock]
_OPERATOR = re.compile(r"[-+*/%<>=!&|~(]| in ")


@dataclass(frozen=True, eq=False)
class _PlacedRows:
    """The rows of a table that have a person and a period, as an expression wants them."""

    columns: pd.DataFrame
    times: Sequence[str]  # the names by which the expression knows the period
    calendar: Calendar
    waves: Int[np.ndarray, " waves"]
    person: Int[np.ndarray, " rows"]
    period: Int[np.ndarray, " rows"]

    def is_time(self, name: str) -> bool:
        return name in self.times

    def __getitem__(self, name: str) -> pd.Series:
        if self.is_time(name):
            return pd.Series(self.period / self.calendar.per_year, name=name)
        return self.columns[name]


@dataclass(frozen=True)
class RowExpression:
    """An expression, and the columns of a table that it names."""

    text: str
    stored: tuple[str, ...]  # those that must be read
    times: tuple[str, ...]  # those that mean the period

    @classmethod
    def on(cls, table: BlockedTable, text: str) -> "RowExpression":
        names = columns_in(text)
        times = tuple(name for name in names if table.is_time(name))
        stored = tuple(name for name in names if name not in times)
        return cls(text, stored, times)

    def in_all_rows(
        self, columns: pd.DataFrame, roles: Roles, dating: Dating
    ) -> Float[np.ndarray, " rows"]:
        """Its value in each row, with earnings or not. It is missing without an id or a period."""
        person, _ = encode(columns[roles.id])
        calendar, waves, wave = dating(columns[roles.time])
        placed = np.flatnonzero((person >= 0) & (wave >= 0))
        if looks_at_other_rows(self.text):
            placed = placed[np.lexsort((wave[placed], person[placed]))]
        own = columns[list(self.stored)].take(placed)
        rows = _PlacedRows(own, self.times, calendar, waves, person[placed], waves[wave[placed]])
        values = np.full(len(columns), np.nan)
        values[placed], _ = evaluate(self.text, rows)
        return values


def with_columns(
    table: BlockedTable, panel: Samples, names: Sequence[str], expressions: Sequence[str] = ()
) -> tuple[Blocks[JoinedBlock], list[Notice]]:
    """Each of a panel's blocks, with these columns and expressions for its observations.

    Also returns what the reader says of them that the panel's notices do not yet.
    """
    times = [name for name in names if table.is_time(name)]
    stored = [name for name in names if name not in times]
    if not stored and not expressions:
        return panel.blocks.then(partial(_with_times, times)), []
    joined, notices = with_whole_columns(table, panel, stored, expressions)
    return joined.then(partial(_observed, times)), notices


def with_whole_columns(
    table: BlockedTable, panel: Samples, names: Sequence[str], expressions: Sequence[str]
) -> tuple[Blocks[JoinedBlock], list[Notice]]:
    """As `with_columns`, but for all the table's rows, among which `TableSample.rows` point."""
    roles = table.roles
    parsed = [RowExpression.on(table, text) for text in expressions]
    wanted = list(names)
    if parsed:
        in_expressions = [name for each in parsed for name in each.stored]
        wanted = [roles.id, roles.time, *names, *in_expressions]
    blocks, notices = table.read(list(dict.fromkeys(wanted)))
    if parsed:
        blocks = blocks.then(partial(_evaluated, roles, list(names), parsed))
    return panel.blocks.beside(blocks), _unsaid(notices, panel.outline.notices)


def is_expression(table: BlockedTable, text: str) -> bool:
    """Whether text is an expression, and not the name of a column, which may have signs in it."""
    if not _OPERATOR.search(text):
        return False
    try:
        table.read([text])
    except JaxcovError:
        return True
    return False


def _unsaid(notices: list[Notice], said: Sequence[Notice]) -> list[Notice]:
    """The new ones. What the reader says of whole rows, it says at every read."""
    messages = [notice.message for notice in said]  # after a split, these have a prefix
    return [new for new in notices if not any(old.endswith(new.message) for old in messages)]


def _evaluated(
    roles: Roles, kept: list[str], parsed: list[RowExpression], block: TableBlock
) -> TableBlock:
    """The columns `kept`, and one for each expression, under its text."""
    values = {}
    for each in parsed:
        work = partial(each.in_all_rows, roles=roles, dating=block.dating)
        values[each.text] = block.checked(work)
    return block.holding(block.columns[kept].assign(**values))


def _with_times(times: list[str], sample: TableSample) -> JoinedBlock:
    """Join only the period, for which nothing need be read."""
    dating = partial(known_waves, sample.histories.calendar, sample.histories.waves)
    return _observed(times, (sample, TableBlock(pd.DataFrame(), dating)))


def _observed(times: list[str], pair: tuple[TableSample, TableBlock]) -> JoinedBlock:
    sample, block = pair
    return sample, block.observations(sample, times)
