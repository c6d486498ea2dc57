"""Reading the same columns from any part of a register."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxcov.data.columns import count, find_column, is_numeric, numbers
from jaxcov.data.frames import arranged
from jaxcov.data.reading import numerals
from jaxcov.data.reading.options import ReadOptions
from jaxcov.data.reading.value_labels import Coding
from jaxcov.data.register.parts import Part, batches
from jaxcov.data.roles import Roles, blank_codes
from jaxcov.errors import JaxcovError, Notice

_ROW_BITS = 40  # a row's index is its part's number, followed by its own in that part
_COUNT = re.compile(r"(\d[\d,]*) (row|line)s?\b")


class PartSpan(NamedTuple):
    """One task's share of a part."""

    number: int
    part: Part
    row_groups: range


class PartBatch(NamedTuple):
    columns: pd.DataFrame  # the time column holds positions among `times`
    times: pd.Series | None
    notices: list[Notice]
    codings: dict[str, Coding]


def spans_of(parts: Sequence[Part], size: int | None) -> list[PartSpan]:
    """A large Parquet file is shared out by row groups."""
    spans = []
    for number, part in enumerate(parts):
        start = 0
        for stop in range(1, len(part.row_groups)) if size else ():
            if sum(part.row_groups[start:stop]) >= 4 * (size or 0):
                spans.append(PartSpan(number, part, range(start, stop)))
                start = stop
        spans.append(PartSpan(number, part, range(start, len(part.row_groups))))
    return spans


@dataclass(frozen=True)
class Reader:
    roles: Roles
    options: ReadOptions
    size: int | None  # the rows in a batch. None for whole parts.
    names: tuple[str, ...] = ()
    verbatim: tuple[str, ...] = ()

    def batches(self, span: PartSpan) -> Iterator[PartBatch]:
        part, roles = span.part, self.roles
        folders = {
            name: list(part.file.constants.values())[at]
            for name in self.names
            if (at := find_column(name, list(part.file.constants))) is not None
            and find_column(name, part.columns) is None
        }
        stored = [name for name in self.names if name not in folders]
        size = None if roles.wide else self.size
        for table, before in batches(part, span.row_groups, size, self.options, stored, roles.time):
            table = arranged(table, replace(roles, missing=()), self.options)
            verbatim = [name for name in self.verbatim if name in stored]
            frame, notices = table.read(stored, verbatim=verbatim, time=roles.time)
            frame = blank_codes(frame, roles.missing)
            coded = set(stored) - {*roles.verbatim, roles.time, *self._measures}
            codings = {name: table.coding(table.position(name), frame[name]) for name in coded}
            for name, text in folders.items():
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

    @property
    def _measures(self) -> set[str | None]:
        roles = self.roles
        return {*roles.y, roles.experience, roles.weight} - {roles.time}

    def _constant(self, name: str, text: str) -> pd.Series:
        cells = pa.chunked_array([[text]])
        if name in self.verbatim:
            return numerals.identifiers(cells)
        return numerals.typed(cells, name, decimal=".", likely=".")

    def _with_numbers(self, frame: pd.DataFrame) -> pd.DataFrame:
        """So that words for missing in one part don't make text of the column in all."""
        wordy = [name for name in frame if name in self._measures and not is_numeric(frame[name])]
        return frame.assign(**{name: numbers(frame[name]) for name in wordy})


def _coded(times: pd.Series) -> tuple[np.ndarray, pd.Series]:
    if times.dtype == "category":
        codes, labels = times.cat.codes.to_numpy(), times.cat.categories
        if np.bincount(codes.astype(np.intp) + 1, minlength=len(labels) + 1)[1:].all():
            return codes, pd.Series(labels)
    codes, labels = pd.factorize(times)
    return codes, pd.Series(labels)


def cite(names: Sequence[str], unit: str, index: pd.Index) -> pd.Index:
    parts, rows = np.divmod(index.to_numpy(), 1 << _ROW_BITS)
    places = zip(rows.tolist(), parts.tolist(), strict=True)
    return pd.Index([f"{row} of {names[part]}" for row, part in places], name=unit)


def merged(notices: Iterable[Notice]) -> list[Notice]:
    """Notices that differ only in their count of rows or lines become one."""
    totals: dict[tuple[Notice, str], int] = {}
    for notice in notices:
        match = _COUNT.search(notice.message)
        key = (
            replace(notice, message=_COUNT.sub("\0", notice.message, 1)),
            match[2] if match else "",
        )
        totals[key] = totals.get(key, 0) + (int(match[1].replace(",", "")) if match else 0)
    return [
        replace(notice, message=notice.message.replace("\0", count(n, noun)))
        for (notice, noun), n in totals.items()
    ]
