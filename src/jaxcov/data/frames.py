"""A panel's table, in blocks of rows that hold whole people."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Protocol, TypeVar

import numpy as np
import pandas as pd

from jaxcov.data.blocks import Blocks, Whole
from jaxcov.data.columns import find_column
from jaxcov.data.period_labels import encode_periods
from jaxcov.data.reading.options import ReadOptions
from jaxcov.data.reading.table import InputTable
from jaxcov.data.roles import Roles, blank_codes
from jaxcov.data.sample import TableSample
from jaxcov.data.wide import WideTable, stub_columns
from jaxcov.doubts import vetted
from jaxcov.errors import JaxcovError, Notice, option
from jaxcov.periods import Calendar

_Value = TypeVar("_Value")

# From the time column to the panel's calendar, its waves, and each row's position among them.
Dating = Callable[[pd.Series], tuple[Calendar, np.ndarray, np.ndarray]]


@dataclass(frozen=True, eq=False)
class Frame:
    """One block's rows, with the codes for missing blanked."""

    columns: pd.DataFrame
    dating: Dating
    # Gives the index that messages cite, which is too slow to make unless there is a fault.
    cite: Callable[[pd.Index], pd.Index] | None = None
    caveat: str = ""  # ends a message that counts rows or people

    def checked(self, work: Callable[[pd.DataFrame], _Value]) -> _Value:
        """`work` on the columns. A refusal names the file and the row."""
        try:
            return work(self.columns)
        except JaxcovError:
            if self.cite is None:
                raise
        try:
            return work(self.columns.set_axis(self.cite(self.columns.index)))
        except JaxcovError as error:
            raise JaxcovError(f"{error}{self.caveat}") from None

    def observations(self, sample: TableSample, times: Sequence[str]) -> "Frame":
        """A row for each observation, in row-major order. The columns `times` are in years."""
        histories, observed = sample.histories, sample.observed
        columns = pd.DataFrame(index=pd.RangeIndex(np.count_nonzero(observed)))
        if len(self.columns.columns):
            columns = self.columns.take(sample.rows[observed])
        years = np.broadcast_to(histories.waves / histories.calendar.per_year, observed.shape)
        columns = columns.assign(**dict.fromkeys(times, years[observed]))
        return Frame(
            columns, self.dating, self.cite if len(self.columns.columns) else None, self.caveat
        )


class Frames(Protocol):
    @property
    def roles(self) -> Roles: ...

    def is_time(self, name: str) -> bool: ...

    def read(self, names: Sequence[str]) -> tuple[Blocks[Frame], list[Notice]]:
        """Every read gives the same rows in the same blocks, in the same order."""


@dataclass(frozen=True, eq=False)
class OneFrame:
    """A table that is read whole."""

    table: InputTable
    roles: Roles
    options: ReadOptions

    def is_time(self, name: str) -> bool:
        return self.table.position(name) == self.table.position(self.roles.time)

    def read(self, names: Sequence[str]) -> tuple[Blocks[Frame], list[Notice]]:
        # Only a read that places the rows has the time column.
        time = self.roles.time if self.roles.time in names else None
        verbatim = [name for name in self.roles.verbatim if time and name in names]
        columns, notices = self.table.read(names, verbatim=verbatim, time=time)
        notices = vetted(notices, self.roles.accepted)
        dating = partial(encode_times, options=self.options, name=self.roles.time)
        return Whole(Frame(blank_codes(columns, self.roles.missing), dating)), notices


def arranged(table: InputTable, roles: Roles, options: ReadOptions) -> InputTable:
    """`table` with a row for each person and period."""
    if roles.wide:
        row_id = roles.id if roles.numbered else None
        table = WideTable(
            table, roles.y, options, time=roles.time, row_id=row_id, constants=[roles.id]
        )
    else:
        _refuse_if_wide(table, roles)
    for name, _ in roles.missing:
        table.position(name)
    return table


def _refuse_if_wide(table: InputTable, roles: Roles) -> None:
    for name in (name for name in roles.y if find_column(name, table.columns) is None):
        found = [table.columns[i] for i in stub_columns(name, table.columns)]
        if len(found) > 1:
            raise JaxcovError(
                f"There is no column {name!r} in {table.name}, but there are {found[0]!r} to "
                f"{found[-1]!r}. For a file with a column for each period, pass "
                f"{option('wide', True)}."
            )


def encode_times(
    times: pd.Series, options: ReadOptions, name: str
) -> tuple[Calendar, np.ndarray, np.ndarray]:
    return encode_periods(
        times, frequency=options.frequency, date_order=options.date_order, what=f"Column {name!r}"
    )


def known_waves(
    calendar: Calendar, waves: np.ndarray, positions: pd.Series
) -> tuple[Calendar, np.ndarray, np.ndarray]:
    """The dating of a time column that already holds positions among the waves."""
    return calendar, waves, positions.to_numpy()
