"""The delimiter of a text file, from its first lines."""

import re
from typing import NamedTuple

from jaxcov.tables.reading.delimited import Row, split_rows
from jaxcov.tables.reading.numerals import is_numeral

_DELIMITERS = "\t;|, "  # ties go to the first, since commas and spaces also occur within cells
_LINES = 80  # enough to reach the data below any titles
_CELLS = 100  # of each line, so that a very wide file takes no longer
_EXCEL_HINT = re.compile(r'"?sep=([^"\n])"?[,;\t]*\n', re.IGNORECASE)


class _Division(NamedTuple):
    """How well one delimiter divides the first lines. More is better, and numbers count first."""

    numbers: int  # the cells that are numbers
    rows: int  # the rows that have two cells or more


def first_rows(text: str, delimiter: str, n_lines: int) -> list[Row]:
    """The rows in the first lines of `text`, without the spaces that begin a cell."""
    lines = text.removesuffix("\n").split("\n", n_lines)[:n_lines]
    piece = "\n".join(lines).encode() + b"\n"
    rows = split_rows([piece], delimiter)
    return [[cell.lstrip(" ") for cell in row] for row in rows]


def find_delimiter(text: str) -> str:
    """The delimiter that leaves the most cells that are numbers."""
    hint = _EXCEL_HINT.match(text)
    if hint:
        return hint[1]
    divisions = {mark: _division(text, mark) for mark in _DELIMITERS if mark in text}
    if " " in divisions and _spaces_are_within_cells(text, divisions):
        del divisions[" "]
    return max(divisions, key=divisions.__getitem__, default=",")


def _division(text: str, delimiter: str) -> _Division:
    rows = [row for row in first_rows(text, delimiter, _LINES) if len(row) > 1]
    numbers = sum(is_numeral(cell) for row in rows for cell in row[:_CELLS])
    return _Division(numbers, len(rows))


def _spaces_are_within_cells(text: str, divisions: dict[str, _Division]) -> bool:
    """Spaces count only where nothing else divides most lines: titles and labels have them too."""
    n_lines = sum(bool(line.strip()) for line in text.split("\n", _LINES)[:_LINES])
    for mark, division in divisions.items():
        if mark in "\t;|" and division.numbers and 2 * division.rows > n_lines:
            return True
    return "," in divisions and divisions[","].rows >= max(divisions[" "].rows, 1)
