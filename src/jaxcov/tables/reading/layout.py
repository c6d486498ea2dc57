"""Where the table is among a file's rows: below any titles, and above any totals or notes."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Bool

from jaxcov.errors import JaxcovError, Notice, option
from jaxcov.tables.columns import MISSING, dropped, fold
from jaxcov.tables.period_spellings import is_period
from jaxcov.tables.reading.numerals import is_numeral, trimmed
from jaxcov.tables.reading.options import ReadOptions

HEAD_ROWS = 200  # the first rows, from which the layout is judged
TITLE_ROWS = 50  # the first rows, among which the header is looked for by its names
TAIL_ROWS = 30  # the last rows, among which a footer is looked for
# The first cell of a row of totals, in lower case.
SUMMARY = re.compile(r"(grand |sub)?totals?:?|sum(me)?:?|mean:?|average:?|gesamt:?")

Rows = Sequence[Sequence[str]]


def extent(row: Sequence[str]) -> int:
    """The number of cells up to the last that is filled."""
    for n_cells in range(len(row), 0, -1):
        if row[n_cells - 1].strip():
            return n_cells
    return 0


def _filled(row: Sequence[str]) -> int:
    return sum(bool(cell.strip()) for cell in row)


def _margin(row: Sequence[str]) -> int:
    """The number of empty cells before the first that is filled."""
    return next((i for i, cell in enumerate(row) if cell.strip()), 0)


def _has_values(cells: Sequence[str]) -> bool:
    return any(is_numeral(cell) or is_period(cell) for cell in cells)


def _is_comment(row: Sequence[str]) -> bool:
    return row[0].startswith("# ")


def _is_data(row: Sequence[str]) -> bool:
    return _has_values(row) and not _is_comment(row)


def names_found(row: Sequence[str], expected: Sequence[str]) -> int:
    """How many of the expected names head a column of `row`, alone or as a stub."""
    cells = [fold(cell).lstrip("# ") for cell in row]
    return sum(any(_is_named(cell, name) for cell in cells) for name in map(fold, expected))


def _is_named(cell: str, name: str) -> bool:
    """Whether a heading is `name`, or `name` followed by a period."""
    if cell == name:
        return True
    return cell.startswith(name) and is_period(cell.removeprefix(name).lstrip("_. "))


def find_header(
    rows: Rows, expected: Sequence[str], options: ReadOptions, source: str, unit: str
) -> tuple[list[str], int]:
    """The columns' names, and the position of the first row below them.

    `source` and `unit`, such as "line", are what a message calls the file and its rows.
    """
    given = options.header_row
    at = given - 1 if given else _likeliest_header(rows, expected)
    if at is None or at >= len(rows):
        problem = "is empty" if at is None else f"has no {unit} {at + 1}"
        raise JaxcovError(f"{source} {problem}. It needs a row of column names, then data.")
    if options.columns is None:
        return list(rows[at]), at + 1
    # The names given replace a header, if there is one. No row of data is lost to it.
    names = list(options.columns)
    start = given if given else _first_row_of_data(rows, len(names))
    return _over_columns(names, rows[start:], source), start


def _first_row_of_data(rows: Rows, n_columns: int) -> int:
    for i, row in enumerate(rows):
        if _is_data(row) and 2 * extent(row) >= n_columns:
            return i
    return 0


def _over_columns(names: list[str], rows: Rows, source: str) -> list[str]:
    """The user's names as a header, with a blank for each empty column to the table's left."""
    body = [row for row in rows if _is_data(row)]
    margin = min(map(_margin, body), default=0)
    width = max(map(extent, body), default=len(names))
    width_with_blanks = max(map(len, body), default=0)
    if len(names) not in (width, width - margin, width_with_blanks):
        raise JaxcovError(
            f"{option('columns')} has {len(names)} names, but {source} has {width - margin} "
            "columns. Name each one, in order."
        )
    return [""] * (width - len(names)) + names


def _likeliest_header(rows: Rows, expected: Sequence[str]) -> int | None:
    """The row that names most of the expected columns, or else the first as wide as the data."""
    used = [i for i, row in enumerate(rows) if _filled(row)]
    if not used:
        return None
    extents = Counter(extent(rows[i]) for i in used)
    usual_width = max(extents, key=lambda width: (extents[width], width))
    if expected:
        scores = {i: (names_found(rows[i], expected), _filled(rows[i])) for i in used[:TITLE_ROWS]}
        best = max(scores, key=scores.__getitem__)
        n_named, n_filled = scores[best]
        if n_named and n_filled >= min(usual_width, 2):
            return best
    for i in used:
        row = rows[i]
        mostly_filled = 2 * _filled(row) > extent(row) - _margin(row)
        if not _is_comment(row) and extent(row) >= usual_width and mostly_filled:
            return i
    return used[0]


def leading_columns(header: Sequence[str]) -> tuple[int, int]:
    """The first named column and the next, by which rows that are not data are told."""
    lead = _margin(header)
    return lead, min(lead + 1, len(header) - 1)


def is_caption(body: Rows) -> bool:
    """Whether the first row under the header holds units or descriptions."""
    if len(body) < 2 or _has_values(body[0]):
        return False
    n_words = sum(cell.strip().lower() not in MISSING for cell in body[0])
    n_numbers_below = sum(map(is_numeral, body[1]))
    over_most_columns = n_words >= 2 and 2 * n_words > extent(body[1])
    return over_most_columns and 2 * n_numbers_below >= n_words


def footer(tail: Rows, header: Sequence[str]) -> tuple[int, int]:
    """How many of the last rows are not data, and how many of those are not blank."""
    lead, _ = leading_columns(header)
    firsts = [row[lead].strip() if lead < len(row) else "" for row in tail]
    filled_firsts = [first for first in firsts if first]
    n_values = sum(_has_values([first]) for first in filled_firsts)
    starts_with_values = 2 * n_values >= len(filled_firsts)
    starts_differ = len(set(filled_firsts)) == len(filled_firsts)

    def is_note(row: Sequence[str], first: str) -> bool:
        is_prose = starts_with_values or " " in first
        return is_prose and not _has_values(row) and _filled(row) < len(header)

    def is_summary(row: Sequence[str], first: str) -> bool:
        """A group may be called Sum. A row of totals is the only one, or lacks some cells."""
        if not SUMMARY.fullmatch(first.lower()) or firsts.count(first) > 1:
            return False
        lacks_cells = _filled(row) < _filled(header)
        return starts_with_values or starts_differ or lacks_cells or "total" in first.lower()

    n_rows = 0
    n_notes = 0
    for row, first in zip(reversed(tail), reversed(firsts), strict=True):
        if _filled(row):
            if not (is_note(row, first) or is_summary(row, first)):
                break
            n_notes += 1
        n_rows += 1
    return n_rows, n_notes


def stray_rows(
    cells: dict[int, pa.ChunkedArray], header: Sequence[str], *, caption: bool, notes: int
) -> tuple[Bool[np.ndarray, " rows"], list[Notice]]:
    """The caption, comments and repeated headers among the data, and a count of them and `notes`.

    `cells` holds at least the `leading_columns`.
    """
    lead, second = leading_columns(header)
    firsts = trimmed(cells[lead])
    stray = np.zeros(len(firsts), bool)
    stray[:1] = caption
    like_header = _is_true(pc.equal(firsts, header[lead].strip()))
    if like_header.any():
        stray |= like_header & _is_true(pc.equal(trimmed(cells[second]), header[second].strip()))
    like_comment = _is_true(pc.starts_with(firsts, "# "))
    for row in np.flatnonzero(like_comment).tolist():
        next_cell = cells[second][row].as_py()
        stray[row] |= next_cell is None or not _has_values([next_cell])
    return stray, dropped(stray.sum() + notes, "line", "of notes, totals or repeated headers")


def _is_true(test: pa.ChunkedArray) -> Bool[np.ndarray, " rows"]:
    """A test of Arrow's as a mask, in which an empty cell fails."""
    return pc.fill_null(test, False).to_numpy()


def without(cells: pa.ChunkedArray, stray: Bool[np.ndarray, " rows"]) -> pa.ChunkedArray:
    """A column with its stray rows emptied, not removed, so that every row keeps its line."""
    if not stray.any():
        return cells
    return pc.if_else(pa.array(stray), None, cells)
