"""Text whose columns are separated, or aligned, by spaces, where a blank cell leaves no mark."""

import re
from collections.abc import Sequence

import numpy as np

from jaxcov.tables.reading.numerals import is_numeral

# A cell runs to the next space or tab, except within quotation marks.
_CELL = re.compile(r'(?:"[^"]*")+[^ \t]*|[^ \t]+')
# The same, where every single space ends a cell, so that a cell may be empty.
_CELL_AFTER_ONE_SPACE = re.compile(r'(?:^|(?<= ))(?:(?:"[^"]*")+[^ ]*|[^ ]*)')


class Spacing:
    """Where the cells of a line lie, learnt from the `lines` that have all `width` of them."""

    def __init__(self, lines: Sequence[str], width: int) -> None:
        self.width = width
        self._single_spaces = False
        self._aligned = False
        complete = [spans for spans in map(_spans, lines) if len(spans) == width]
        if not complete:
            return
        starts, ends = np.moveaxis(np.array(complete), 2, 0)  # each is lines x cells
        one_space_apart = (starts[:, 1:] == ends[:, :-1] + 1).all()
        self._single_spaces = bool(one_space_apart and not starts[:, 0].any())
        self._starts = starts.min(axis=0)
        self._ends = ends.max(axis=0)
        # A column of aligned text has one edge in common.
        straight = (np.ptp(starts, axis=0) == 0) | (np.ptp(ends, axis=0) == 0)
        apart = self._starts[1:] >= self._ends[:-1]
        self._aligned = bool(straight.all() and apart.all())

    def cells(self, line: str) -> list[str] | None:
        """All the cells of a line that has too few filled, or None if their places are in doubt."""
        if self._single_spaces:
            row = _CELL_AFTER_ONE_SPACE.findall(line)
            if len(row) == self.width:
                return row
        if self._aligned:
            return self._by_position(line)
        return None

    def _by_position(self, line: str) -> list[str] | None:
        """Put each filled cell in the one column that it lies under."""
        row = [""] * self.width
        text = line.expandtabs()
        for start, end in _spans(line):
            under = np.flatnonzero((start < self._ends) & (end > self._starts))
            if len(under) != 1 or row[under[0]]:
                return None
            row[under[0]] = text[start:end]
        return row


def spaced_cells(line: str, spacing: Spacing | None) -> list[str]:
    """A line's cells as they are written, with the blank ones where `spacing` can place them."""
    filled = _CELL.findall(line)
    if spacing is None or len(filled) >= spacing.width or not any(map(is_numeral, filled)):
        return filled
    placed = spacing.cells(line)
    return filled if placed is None else placed


def _spans(line: str) -> list[tuple[int, int]]:
    return [match.span() for match in _CELL.finditer(line.expandtabs())]
