"""A table in blocks of rows that hold whole people."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol, TypeVar

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxcov.doubts import vetted
from jaxcov.errors import JaxcovError, Notice, option
from jaxcov.people.sample import TableSample
from jaxcov.periods import Calendar
from jaxcov.tables.blocks import Blocks, Whole
from jaxcov.tables.columns import find_column
from jaxcov.tables.period_labels import encode_periods
from jaxcov.tables.reading.options import ReadOptions
from jaxcov.tables.reading.table import InputTable
from jaxcov.tables.roles import Roles, blank_codes
from jaxcov.tables.wide import WideTable, stub_columns

_Value = TypeVar("_Value")

# The table's calendar, its waves, and each row's position among them, which is -1 if it has none.
Dates = tuple[Calendar, Int[np.ndarray, " waves"], Int[np.ndarray, " rows"]]
# What makes those of the time column.
Dating = Callable[[pd.Series], Dates]


@dataclass(frozen=True, eq=False)
class TableBlock:
    """Some columns of one block's rows, with the codes for missing blanked."""

    columns: pd.DataFrame
    dating: Dating
    # Gives the index that messages cite, which is too slow to make unless there is a fault.
    cite: Callable[[pd.Index], pd.Index] | None = None
    caveat: str = ""  # ends a message that counts rows or people

    def holding(self, columns: pd.DataFrame) -> "TableBlock":
        """A block of these rows, which are dated and cited as this one's are."""
        return replace(self, columns=columns)

    def only(self, names: Sequence[str]) -> "TableBlock":
        """The same rows, with only these columns."""
        return self.holding(self.columns[list(dict.fromkeys(names))])

    def cited(self) -> "TableBlock":
        """The same block, indexed by file and row."""
        if self.cite is None:
            return self
        places = self.cite(self.columns.index)
        return replace(self, columns=self.columns.set_axis(places), cite=None)

    def checked(self, work: Callable[[pd.DataFrame], _Value]) -> _Value:
        """Do `work` on the columns. If it refuses them, do it again to name the file and row."""
        try:
            return work(self.columns)
        except JaxcovError:
            if self.cite is None:
                raise
        try:
            return work(self.cited().columns)
        except JaxcovError as error:
            raise JaxcovError(f"{error}{self.caveat}") from None

    def observations(self, sample: TableSample, times: Sequence[str]) -> "TableBlock":
        """A row for each observation, in row-major order. The columns `times` are in years."""
        histories = sample.histories
        observed = sample.observed
        if len(self.columns.columns):
            columns = self.columns.take(sample.rows[observed])
            cite = self.cite
        else:
            columns = pd.DataFrame(index=pd.RangeIndex(np.count_nonzero(observed)))
            cite = None
        years = np.broadcast_to(histories.waves / histories.calendar.per_year, observed.shape)
        columns = columns.assign(**dict.fromkeys(times, years[observed]))
        return replace(self, columns=columns, cite=cite)


class BlockedTable(Protocol):
    """A long table whose columns are read when they are wanted, in blocks of whole people."""

    @property
    def name(self) -> str:
        """What messages call it."""

    @property
    def roles(self) -> Roles: ...

    @property
    def column_names(self) -> list[str]:
        """All that it has, read or not."""

    @property
    def pattern(self) -> TableBlock:
        """A block with no columns, which is dated and cited as those of the last read were."""

    def is_time(self, name: str) -> bool:
        """Whether this is a name of the column of periods."""

    def read(self, names: Sequence[str]) -> tuple[Blocks[TableBlock], list[Notice]]:
        """Read these columns. Every read gives the same rows in the same blocks and order."""


@dataclass(frozen=True, eq=False)
class WholeTable:
    """A frame or a small file, which is one block."""

    table: InputTable
    roles: Roles
    options: ReadOptions

    @property
    def name(self) -> str:
        return self.table.name

    @property
    def column_names(self) -> list[str]:
        return list(self.table.columns)

    @property
    def pattern(self) -> TableBlock:
        dating = partial(encode_times, options=self.options, name=self.roles.time)
        return TableBlock(pd.DataFrame(), dating)

    def is_time(self, name: str) -> bool:
        return self.table.position(name) == self.table.position(self.roles.time)

    def read(self, names: Sequence[str]) -> tuple[Blocks[TableBlock], list[Notice]]:
        roles = self.roles
        time = roles.time if roles.time in names else None
        # Ids and clusters keep their leading zeros when they place the rows, not as controls.
        places_rows = time is not None or bool(roles.spell)
        verbatim = [name for name in roles.verbatim if places_rows and name in names]
        columns, notices = self.table.read(names, verbatim=verbatim, time=time)
        notices = vetted(notices, roles.accepted)
        return Whole(self.pattern.holding(blank_codes(columns, roles.missing))), notices


def arranged(table: InputTable, roles: Roles, options: ReadOptions) -> InputTable:
    """`table` with a row for each person and period."""
    if roles.wide:
        row_id = roles.id if roles.numbered else None
        table = WideTable(
            table, roles.stubs, options, time=roles.time, row_id=row_id, constants=[roles.id]
        )
    else:
        _refuse_if_wide(table, roles)
    for name, _ in roles.missing:
        table.position(name)  # refuses a column that is not there
    return table


def _refuse_if_wide(table: InputTable, roles: Roles) -> None:
    for name in roles.y:
        if find_column(name, table.columns) is not None:
            continue
        found = [table.columns[i] for i in stub_columns(name, table.columns)]
        if len(found) > 1:
            raise JaxcovError(
                f"There is no column {name!r} in {table.name}, but there are {found[0]!r} to "
                f"{found[-1]!r}. For a file with a column for each period, pass "
                f"{option('wide', True)}."
            )


def encode_times(times: pd.Series, options: ReadOptions, name: str) -> Dates:
    """The dating of a time column that holds labels, such as 1984Q1."""
    return encode_periods(
        times, frequency=options.frequency, date_order=options.date_order, what=f"Column {name!r}"
    )


def known_waves(
    calendar: Calendar, waves: Int[np.ndarray, " waves"], positions: pd.Series
) -> Dates:
    """The dating of a time column that already holds positions among the waves."""
    return calendar, waves, positions.to_numpy()
