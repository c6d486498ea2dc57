"""A wide table, with a column for each variable and period, seen as a long one."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxcov.errors import JaxcovError, Notice, listing
from jaxcov.periods import Calendar
from jaxcov.tables.columns import find_column, fold, is_numeric, no_column, tidy
from jaxcov.tables.period_labels import parse_periods, years_before_2000
from jaxcov.tables.period_spellings import is_period
from jaxcov.tables.reading.options import ReadOptions
from jaxcov.tables.reading.table import InputTable, Read
from jaxcov.tables.reading.value_labels import recoded

# A name as a stub and what may be a period: lwage81, inc_1984q1.
_SUFFIX = re.compile(r"(.*?)[_. ]?(\d+(?:_?[qm]\d\d?)?)", re.IGNORECASE)


def stub_columns(stub: str, columns: Sequence[str]) -> dict[int, str]:
    """The position and suffix of each column that is `stub` and a period.

    A star in the stub marks the period's place, as in `upedu*h`.
    """
    exact = _matching(stub, columns, tidy)
    in_any_case = _matching(stub, columns, fold)
    # Letter case separates stubs only where both spellings have the same period.
    has_a_period_twice = len(set(in_any_case.values())) < len(in_any_case)
    return exact if exact and has_a_period_twice else in_any_case


def _matching(stub: str, columns: Sequence[str], form: Callable[[str], str]) -> dict[int, str]:
    """As `stub_columns`, with the stub and the columns compared in one `form`."""
    before, _, after = form(stub).partition("*")
    pattern = re.compile(rf"{re.escape(before)}[_. -]?(.+?)[_. ]?{re.escape(after)}")
    found = {}
    for i, column in enumerate(columns):
        match = pattern.fullmatch(form(column))
        if match and _is_suffix(match[1]):
            found[i] = match[1]
    return found


def _is_suffix(text: str) -> bool:
    # In `y2_1984`, which belongs to the stub `y2`, the rest after `y` is no period.
    return is_period(text) and not re.fullmatch(r"\d\d?[-_./]\d{4}|\d+\.\d+|[+-].*", text)


def stubs_in(columns: Sequence[str]) -> list[str]:
    """The stubs that several columns share."""
    matches = (_SUFFIX.fullmatch(tidy(column)) for column in columns)
    uses = Counter(match[1] for match in matches if match)
    return [stub for stub, n_columns in uses.items() if stub and n_columns > 1]


class WideTable(InputTable):
    """A wide table as a long one, whose rows run through one person's periods, then the next's.

    The periods are those of the `stubs`. Other names are stubs if any columns carry them with a
    period, and constants if not. The period is in the column `time`. If `row_id` is given, that
    column numbers the people.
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
        self.name = table.name
        self._table = table
        self._options = options
        self._time = time
        self._row_id = row_id
        self._constants = constants
        self.columns = [time]  # any other is added when it is first asked for
        if row_id:
            self.columns.append(row_id)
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

    def _periods(
        self, suffixes: list[str], stub: str
    ) -> tuple[Calendar, Int[np.ndarray, " suffixes"]]:
        """The calendar of a stub's suffixes, and the period of each."""
        if all(re.fullmatch(r"\d\d", suffix) for suffix in suffixes):
            # In a column's name, as in y99 y00 y01, 99 is no code.
            late = years_before_2000(sorted(map(int, suffixes)))
            if late:
                suffixes = [f"19{s}" if int(s) in late else f"20{s}" for s in suffixes]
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
            # One has its century and the other has not, as in educ84 beside y1984.
            waves = waves % 100
            periods = periods % 100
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
        """Whether `name` is one column that serves every wave."""
        if find_column(name, self._table.columns) is None:
            return False
        return name in self._constants or not self._by_wave(name)

    def is_time(self, name: str) -> bool:
        """Whether `name` is the period, which also goes by its unit, unless a column does."""
        return self.position(name) == 0

    def position(self, name: str) -> int:
        if name in self.columns:
            return self.columns.index(name)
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
        made_here = (self._time, self._row_id)
        stored = [i for i in positions if self.columns[i] not in made_here]
        sources = {i: self._sources(self.columns[i]) for i in stored}
        needed = {str(at): at for by_wave in sources.values() for at in by_wave.values()}
        if not needed:
            needed = {"0": 0}  # any column tells the number of people
        ids = {at for i in stored if i in verbatim for at in sources[i].values()}
        frame, notices = self._table.read_at(needed, ids)
        for i in stored:
            notices += self._recodings(self.columns[i], set(sources[i].values()), frame)

        n_waves = len(self._waves)
        person, wave = np.divmod(np.arange(len(frame) * n_waves), n_waves)
        index = frame.index.repeat(n_waves)
        found = {}
        for i in positions:
            if i in sources:
                by_wave = {j: frame[str(at)] for j, at in sources[i].items()}
                column = _stacked(by_wave, person, wave)
            elif self.columns[i] == self._time:
                labels = [self._calendar.label(period) for period in self._waves]
                column = pd.Series(pd.Categorical.from_codes(wave, labels))
            else:
                column = pd.Series(person + 1)
            found[i] = column.set_axis(index)
        return found, notices

    def _sources(self, name: str) -> dict[int, int]:
        """The wide table's column that holds `name`, for each wave that has one."""
        if self._is_constant(name):
            return dict.fromkeys(range(len(self._waves)), self._table.position(name))
        return self._by_wave(name)

    def _recodings(self, name: str, positions: set[int], frame: pd.DataFrame) -> list[Notice]:
        """A doubt if the columns of one stub do not code it alike."""
        if len(positions) < 2:
            return []
        table = self._table
        codings = {table.columns[at]: table.coding(at, frame[str(at)]) for at in positions}
        return recoded(name, codings)


def _stacked(
    by_wave: dict[int, pd.Series], person: Int[np.ndarray, " rows"], wave: Int[np.ndarray, " rows"]
) -> pd.Series:
    """One long column, which is missing in the waves that have no column."""
    distinct = {column.name: column for column in by_wave.values()}
    columns = list(distinct.values())
    if len(columns) > 1 and not all(map(is_numeric, columns)):
        columns = [column.astype(object) for column in columns]
    # Lay the columns end to end, and find where each wave's starts.
    end_to_end = pd.concat(columns).array
    n_people = len(columns[0])
    start_of_column = {name: k * n_people for k, name in enumerate(distinct)}
    start_of_wave = np.full(wave.max(initial=max(by_wave)) + 1, -1)
    for j, column in by_wave.items():
        start_of_wave[j] = start_of_column[column.name]
    start = start_of_wave[wave]
    source = np.where(start < 0, -1, start + person)
    return pd.Series(end_to_end.take(source, allow_fill=True))
