"""Rows with a blank cell in text whose columns are separated, or aligned, by spaces."""

import csv
import re
from collections.abc import Sequence

import numpy as np

_CELL = re.compile(r'"[^"]*"|\S+')


class Spacing:
    """Where the cells lie, learnt from the lines that have all of them."""

    def __init__(self, lines: Sequence[str], width: int) -> None:
        self._width = width
        whole = [spans for line in lines if len(spans := _spans(line)) == width]
        self._single = self._aligned = False
        if not whole:
            return
        starts, ends = np.moveaxis(np.array(whole), 2, 0)
        self._single = bool((starts[:, 1:] == ends[:, :-1] + 1).all() and not starts[:, 0].any())
        self._starts, self._ends = starts.min(axis=0), ends.max(axis=0)
        # A column of aligned text has one edge in common.
        straight = (np.ptp(starts, axis=0) == 0) | (np.ptp(ends, axis=0) == 0)
        self._aligned = bool(straight.all() and (self._starts[1:] >= self._ends[:-1]).all())

    def cells(self, line: str) -> list[str] | None:
        """All the cells of a line that has too few filled, or None if their places are in doubt."""
        if self._single:
            [row] = csv.reader([line.rstrip("\r\n")], delimiter=" ")
            if len(row) == self._width:
                return row
        return self._by_position(line) if self._aligned else None

    def _by_position(self, line: str) -> list[str] | None:
        row, text = [""] * self._width, line.expandtabs()
        for start, end in _spans(line):
            under = np.flatnonzero((start < self._ends) & (end > self._starts))
            if len(under) != 1 or row[under[0]]:
                return None
            row[under[0]] = text[start:end].strip('"')
        return row


def _spans(line: str) -> list[tuple[int, int]]:
    return [match.span() for match in _CELL.finditer(line.expandtabs())]
