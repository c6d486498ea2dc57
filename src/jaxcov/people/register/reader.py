"""Reading the same columns from any part of a register."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from jaxtyping import Int

from jaxcov.errors import JaxcovError, Notice
from jaxcov.people.frames import arranged
from jaxcov.people.register.parts import Part, batches
from jaxcov.tables.columns import count, find_column, is_numeric, numbers
from jaxcov.tables.reading import numerals
from jaxcov.tables.reading.options import ReadOptions
from jaxcov.tables.reading.value_labels import Coding
from jaxcov.tables.roles import Roles, blank_codes

_ROW_BITS = 40  # a row's index is its part's number, followed by its own in that part
_COUNT = re.compile(r"(\d[\d,]*) (row|line)s?\b")  # as in "Left out 1,200 rows"
_BATCHES_A_TASK = 4  # at least, so that opening the file again costs little


class PartSpan(NamedTuple):
    """One task's share of a part."""

    number: int
    part: Part
    row_groups: range


class PartBatch(NamedTuple):
    """Consecutive rows of one part."""

    columns: pd.DataFrame  # the time column holds positions among `times`
    times: pd.Series | None  # the distinct periods, as the file writes them
    notices: list[Notice]
    codings: dict[str, Coding]


def spans_of(parts: Sequence[Part], size: int | None) -> list[PartSpan]:
    """The tasks of reading: one for each part, except that row groups share out a large one."""
    spans = []
    for number, part in enumerate(parts):
        start = 0
        if size:
            for stop in range(1, len(part.row_groups)):
                if sum(part.row_groups[start:stop]) >= _BATCHES_A_TASK * size:
                    spans.append(PartSpan(number, part, range(start, stop)))
                    start = stop
        spans.append(PartSpan(number, part, range(start, len(part.row_groups))))
    return spans


@dataclass(frozen=True)
class Reader:
    """What to read from each part of a register, and how.

    Attributes:
        size: The rows in a batch, or None for whole parts.
        names: The columns to read.
        verbatim: Those that hold ids, which keep their leading zeros.
    """

    roles: Roles
    options: ReadOptions
    size: int | None
    names: tuple[str, ...] = ()
    verbatim: tuple[str, ...] = ()

    def batches(self, span: PartSpan) -> Iterator[PartBatch]:
        """The rows of one task, indexed so that `cite` can name their part and their line."""
        part = span.part
        roles = self.roles
        from_folders = self._folder_columns(part)
        stored = [name for name in self.names if name not in from_folders]
        verbatim = [name for name in self.verbatim if name in stored]
        controls = set(stored) - {*roles.verbatim, roles.time, *self._measures}
        size = None if roles.wide else self.size
        for table, before in batches(part, span.row_groups, size, self.options, stored, roles.time):
            table = arranged(table, replace(roles, missing=()), self.options)
            frame, notices = table.read(stored, verbatim=verbatim, time=roles.time)
            frame = blank_codes(frame, roles.missing)
            codings = {name: table.coding(table.position(name), frame[name]) for name in controls}
            for name, text in from_folders.items():
                constant = blank_codes(self._constant(name, text).to_frame(name), roles.missing)
                frame[name] = constant[name].repeat(len(frame)).array
            frame.index = (frame.index + before).rename(frame.index.name)
            try:
                frame = self._with_numbers(frame[list(self.names)])
            except JaxcovError as error:
                raise JaxcovError(f"In {part.file.name}: {error}") from error
            frame.index += span.number << _ROW_BITS
            times = None
            if roles.time in frame:
                frame[roles.time], times = _coded(frame[roles.time])
            yield PartBatch(frame, times, notices, codings)

    def _folder_columns(self, part: Part) -> dict[str, str]:
        """The value of each wanted column that only a folder's name gives, as year=1984 does."""
        keys = list(part.file.constants)
        found = {}
        for name in self.names:
            at = find_column(name, keys)
            if at is not None and find_column(name, part.columns) is None:
                found[name] = part.file.constants[keys[at]]
        return found

    @property
    def _measures(self) -> set[str | None]:
        """The columns that must hold numbers."""
        roles = self.roles
        return {*roles.y, *roles.experiences, roles.weight} - {roles.time}

    def _constant(self, name: str, text: str) -> pd.Series:
        """The text in a folder's name, typed as a cell of column `name` would be."""
        cells = pa.chunked_array([[text]])
        if name in self.verbatim:
            return numerals.identifiers(cells)
        return numerals.typed(cells, name, decimal=".", likely=".")

    def _with_numbers(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Convert the measures now, so that one part's word for missing doesn't make all text."""
        wordy = [name for name in frame if name in self._measures and not is_numeric(frame[name])]
        return frame.assign(**{name: numbers(frame[name]) for name in wordy})


def _coded(times: pd.Series) -> tuple[Int[np.ndarray, " rows"], pd.Series]:
    """Each row's position among the distinct times (-1 if missing), and those times."""
    if times.dtype == "category":
        codes = times.cat.codes.to_numpy()
        labels = times.cat.categories
        uses = np.bincount(codes.astype(np.intp) + 1, minlength=len(labels) + 1)[1:]
        if uses.all():
            return codes, pd.Series(labels)
    codes, labels = pd.factorize(times)
    return codes, pd.Series(labels)


def cite(names: Sequence[str], unit: str, index: pd.Index) -> pd.Index:
    """The index of some batches' rows in words, such as "7 of 1984.csv", for a message."""
    parts, rows = np.divmod(index.to_numpy(), 1 << _ROW_BITS)
    places = zip(rows.tolist(), parts.tolist(), strict=True)
    return pd.Index([f"{row} of {names[part]}" for row, part in places], name=unit)


def merged(notices: Iterable[Notice]) -> list[Notice]:
    """The notices, with those that differ only in their count of rows or lines made one."""
    # By the notice with a placeholder for its count, and by the noun that is counted.
    totals: dict[tuple[Notice, str], int] = {}
    for notice in notices:
        match = _COUNT.search(notice.message)
        if match is None:
            totals[notice, ""] = 0
            continue
        digits, noun = match.groups()
        template = replace(notice, message=_COUNT.sub("\0", notice.message, count=1))
        totals[template, noun] = totals.get((template, noun), 0) + int(digits.replace(",", ""))
    return [
        replace(template, message=template.message.replace("\0", count(total, noun)))
        for (template, noun), total in totals.items()
    ]
