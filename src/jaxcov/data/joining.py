"""Further columns, and expressions in them, for the observations of a panel."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from jaxcov.data.blocks import Blocks
from jaxcov.data.census import Samples
from jaxcov.data.columns import encode
from jaxcov.data.expressions import columns_in, evaluate, looks_at_other_rows
from jaxcov.data.frames import Dating, Frame, Frames, known_waves
from jaxcov.data.roles import Roles
from jaxcov.data.sample import TableSample
from jaxcov.errors import Notice
from jaxcov.periods import Calendar


@dataclass(frozen=True, eq=False)
class _SortedRows:
    """Some rows of a table, sorted by person and period, as expressions want them."""

    columns: pd.DataFrame
    times: Sequence[str]  # the names by which the expression knows the period
    calendar: Calendar
    waves: np.ndarray
    person: np.ndarray
    period: np.ndarray

    def is_time(self, name: str) -> bool:
        return name in self.times

    def __getitem__(self, name: str) -> pd.Series:
        if self.is_time(name):
            return pd.Series(self.period / self.calendar.per_year, name=name)
        return self.columns[name]


@dataclass(frozen=True)
class Expression:
    text: str
    stored: tuple[str, ...]  # the columns that it names, but for the period
    times: tuple[str, ...]

    @classmethod
    def on(cls, frames: Frames, text: str) -> "Expression":
        names = columns_in(text)
        times = tuple(name for name in names if frames.is_time(name))
        return cls(text, tuple(name for name in names if name not in times), times)

    def in_all_rows(self, columns: pd.DataFrame, roles: Roles, dating: Dating) -> np.ndarray:
        """Rows with no earnings count too. It is missing in those that lack an id or a period."""
        person = encode(columns[roles.id])[0]
        calendar, waves, wave = dating(columns[roles.time])
        placed = np.flatnonzero((person >= 0) & (wave >= 0))
        if looks_at_other_rows(self.text):
            placed = placed[np.lexsort((wave[placed], person[placed]))]
        own = columns[list(self.stored)].take(placed)
        rows = _SortedRows(own, self.times, calendar, waves, person[placed], waves[wave[placed]])
        values = np.full(len(columns), np.nan)
        values[placed] = evaluate(self.text, rows)[0]
        return values


def with_columns(
    frames: Frames, panel: Samples, names: Sequence[str], expressions: Sequence[str] = ()
) -> tuple[Blocks[tuple[TableSample, Frame]], list[Notice]]:
    """Each sample, and these columns and expressions for its observations."""
    roles, samples = frames.roles, panel.blocks
    times = [name for name in names if frames.is_time(name)]
    stored = [name for name in names if name not in times]
    parsed = [Expression.on(frames, text) for text in expressions]
    if not stored and not parsed:
        return samples.then(partial(_with_times, times)), []
    wanted = [*stored, *(name for each in parsed for name in each.stored)]
    keys = [roles.id, roles.time] if parsed else []
    blocks, notices = frames.read(list(dict.fromkeys([*keys, *wanted])))
    if parsed:
        blocks = blocks.then(partial(_evaluated, roles, stored, parsed))
    # What the reader says of whole rows, it says at every read.
    said = [notice.message for notice in panel.outline.notices]
    new = [n for n in notices if not any(message.endswith(n.message) for message in said)]
    return samples.beside(blocks).then(partial(_observed, times)), new


def _evaluated(roles: Roles, kept: list[str], parsed: list[Expression], frame: Frame) -> Frame:
    values = {
        each.text: frame.checked(partial(each.in_all_rows, roles=roles, dating=frame.dating))
        for each in parsed
    }
    return replace(frame, columns=frame.columns[kept].assign(**values))


def _with_times(times: list[str], sample: TableSample) -> tuple[TableSample, Frame]:
    dating = partial(known_waves, sample.histories.calendar, sample.histories.waves)
    return _observed(times, (sample, Frame(pd.DataFrame(), dating)))


def _observed(times: list[str], pair: tuple[TableSample, Frame]) -> tuple[TableSample, Frame]:
    sample, frame = pair
    return sample, frame.observations(sample, times)
