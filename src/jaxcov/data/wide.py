"""A wide table, with a column for each variable and period, seen as a long one."""

import re
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from jaxcov.data.columns import find_column, fold, is_numeric, no_column, tidy
from jaxcov.data.period_labels import parse_periods, years_before_2000
from jaxcov.data.period_spellings import is_period
from jaxcov.data.reading.options import ReadOptions
from jaxcov.data.reading.table import InputTable, Read
from jaxcov.data.reading.value_labels import recoded
from jaxcov.errors import JaxcovError, listing
from jaxcov.periods import Calendar

_SUFFIX = re.compile(r"(.*?)[_. ]?(\d+(?:_?[qm]\d\d?)?)", re.IGNORECASE)


def stub_columns(stub: str, columns: Sequence[str]) -> dict[int, str]:
    """The position and suffix of each column that is `stub` and a period.

    A star in the stub marks the period's place, as in `upedu*h`.
    """
    for form in (tidy, fold):
        before, _, after = form(stub).partition("*")
        pattern = re.compile(rf"{re.escape(before)}[_. -]?(.+?)[_. ]?{re.escape(after)}")
        matches = {i: pattern.fullmatch(form(column)) for i, column in enumerate(columns)}
        found = {i: m[1] for i, m in matches.items() if m and _is_suffix(m[1])}
        # Letter case separates stubs only where both spellings have the same period.
        if form is tidy:
            exact = found
    return exact if exact and len(set(found.values())) < len(found) else found


def _is_suffix(text: str) -> bool:
    # In `y2_1984`, which belongs to the stub `y2`, the rest after `y` is no period.
    return is_period(text) and not re.fullmatch(r"\d\d?[-_./]\d{4}|\d+\.\d+|[+-].*", text)


def stubs_in(columns: Sequence[str]) -> list[str]:
    """The stubs that several columns share."""
    found = [match[1] for column in columns if (match := _SUFFIX.fullmatch(tidy(column)))]
    return [stub for stub in dict.fromkeys(found) if stub and found.count(stub) > 1]


class WideTable(InputTable):
    """Rows run through the periods of the `stubs` for one person, then the next.

    Other names are stubs if any columns carry them with a period, and constants if not. The
    period is in the column `time`. If `row_id` is given, that column numbers the people.
    """

    def __init__(
        self,
        table: InputTable,
        stubs: Sequence[str],
        options: ReadOptions,
        *,
        time: str,
        row_id: str | None = None,
        constants: Collection[str] = (),
    ) -> None:
        self.name, self._table, self._options = table.name, table, options
        self._time, self._row_id, self._constants = time, row_id, constants
        self.columns = [time, *([row_id] if row_id else [])]
        self._offered = [*stubs_in(table.columns), *table.columns]
        suffixes: list[str] = []
        for stub in stubs:
            found = stub_columns(stub, table.columns)
            if not found:
                raise JaxcovError(
                    f"No column of {self.name} is {stub!r} followed by a period, as in "
                    f"{stub}1984 or {stub}_1984q1. Its stubs are: "
                    f"{listing(stubs_in(table.columns), 20) or 'none'}."
                )
            suffixes += found.values()
        self._calendar, periods = self._periods(suffixes, stubs[0])
        self._waves = np.unique(periods)

    def _periods(self, suffixes: list[str], stub: str) -> tuple[Calendar, np.ndarray]:
        two_digits = all(re.fullmatch(r"\d\d", suffix) for suffix in suffixes)
        # In a column's name, as in y99 y00 y01, 99 is no code.
        if two_digits and (late := years_before_2000(sorted(map(int, suffixes)))):
            suffixes = [("19" if int(s) in late else "20") + s for s in suffixes]
        return parse_periods(
            suffixes,
            frequency=self._options.frequency,
            date_order=self._options.date_order,
            what=f"The set of periods in the names of the {stub!r} columns",
        )

    def _by_wave(self, stub: str) -> dict[int, int]:
        """The column of `stub` for each position among the waves."""
        found = stub_columns(stub, self._table.columns)
        if not found:
            return {}
        calendar, periods = self._periods(list(found.values()), stub)
        # A yearly control serves each quarter of its year.
        waves = self._waves * calendar.per_year // self._calendar.per_year
        if calendar.per_year == 1 and (periods.max() < 100) != (waves[-1] < 100):
            waves, periods = waves % 100, periods % 100  # educ84 beside y1984
        column_of: dict[int, int] = {}
        for period, position in zip(periods.tolist(), found, strict=True):
            if column_of.setdefault(period, position) != position:
                names = [self._table.columns[i] for i in (column_of[period], position)]
                raise JaxcovError(
                    f"Columns {names[0]!r} and {names[1]!r} are both {stub!r} in "
                    f"{calendar.label(period)}. Remove or rename one."
                )
        return {j: column_of[wave] for j, wave in enumerate(waves.tolist()) if wave in column_of}

    def _is_constant(self, name: str) -> bool:
        if find_column(name, self._table.columns) is None:
            return False
        return name in self._constants or not self._by_wave(name)

    def is_time(self, name: str) -> bool:
        """The period also goes by its unit, such as `year`, unless a column or stub does."""
        return self.position(name) == 0

    def position(self, name: str) -> int:
        for i, known in enumerate(self.columns):
            if known == name:
                return i
        own = [fold(self._time), fold(self._row_id or "")]
        if fold(name) in own:
            return own.index(fold(name))
        if not (self._is_constant(name) or self._by_wave(name)):
            if fold(name) == self._calendar.unit:
                return 0
            raise no_column(name, self._offered, self.name)
        self.columns.append(name)
        return len(self.columns) - 1

    def _read(self, positions: list[int], verbatim: Collection[int]) -> Read:
        n_waves = len(self._waves)
        plans = {}
        for i in positions:
            name = self.columns[i]
            if name not in (self._time, self._row_id):
                constant = self._is_constant(name)
                plans[i] = (
                    dict.fromkeys(range(n_waves), self._table.position(name))
                    if constant
                    else self._by_wave(name)
                )
        needed = {str(at): at for plan in plans.values() for at in plan.values()} or {"0": 0}
        kept = {at for i in verbatim for at in plans.get(i, {}).values()}
        frame, notices = self._table.read_at(needed, kept)
        for i, plan in plans.items():
            if len(columns := set(plan.values())) > 1:
                codings = {
                    self._table.columns[at]: self._table.coding(at, frame[str(at)])
                    for at in columns
                }
                notices += recoded(self.columns[i], codings)
        labels = [self._calendar.label(wave) for wave in self._waves]
        people, waves = np.divmod(np.arange(len(frame) * n_waves), n_waves)
        found = {}
        for i in positions:
            if i in plans:
                column = _stacked({j: frame[str(at)] for j, at in plans[i].items()}, people, waves)
            elif self.columns[i] == self._time:
                column = pd.Series(pd.Categorical.from_codes(waves, labels))
            else:
                column = pd.Series(people + 1)
            found[i] = column
        index = frame.index.repeat(n_waves)
        return {i: column.set_axis(index) for i, column in found.items()}, notices


def _stacked(by_wave: dict[int, pd.Series], people: np.ndarray, waves: np.ndarray) -> pd.Series:
    """One long column, which is missing in the waves that have no column."""
    distinct = {column.name: column for column in by_wave.values()}
    columns = list(distinct.values())
    if len(columns) > 1 and not all(map(is_numeric, columns)):
        columns = [column.astype(object) for column in columns]
    n = len(columns[0])
    start = np.full(waves.max(initial=max(by_wave)) + 1, -1)
    start[list(by_wave)] = [list(distinct).index(column.name) * n for column in by_wave.values()]
    source = np.where(start[waves] < 0, -1, start[waves] + people)
    return pd.Series(pd.concat(columns).array.take(source, allow_fill=True))
