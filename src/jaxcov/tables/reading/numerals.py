"""Columns of text to numbers, with a decimal point or a decimal comma."""

import re
from collections.abc import Iterable
from contextlib import suppress

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxcov.errors import JaxcovError, option
from jaxcov.tables.columns import MISSING

_SPACES = "\0 \t\r\n\u00a0\u202f\u2009\u200b\ufeff"
# For each decimal mark, the marks that may part thousands beside it.
_GROUPING = {".": ",' \u00a0\u202f\u2009\u2019", ",": ".' \u00a0\u202f\u2009\u2019"}
# For each decimal mark, a number: a sign, digits that may be in groups of three, decimals and an
# exponent, or else infinity.
_PATTERN = {
    mark: rf"[+-]?(?:(?:[1-9][0-9]{{0,2}}(?:[{grouping}][0-9]{{3}})+|[0-9]+)(?:[{mark}][0-9]*)?"
    rf"|[{mark}][0-9]+)(?:[eE][+-]?[0-9]+)?|[+-]?(?i:inf|infinity)"
    for mark, grouping in _GROUPING.items()
}
_COMPILED = {mark: re.compile(pattern) for mark, pattern in _PATTERN.items()}
_GROUPED_ID = "^[1-9][0-9]{0,2}([,' \u00a0\u202f\u2019][0-9]{3})*$"
_FIRST_ROWS = 50_000  # enough to show that a column holds measurements, and not labels
_LONG = "^[0-9]{16,}$"  # more digits than a float holds
# Decorations that leave a number's value alone, or only give its sign.
_RESPELLINGS = [
    ('^="(.*)"$', r"\1"),  # a spreadsheet's formula for text
    ("^'", ""),  # and its mark for text
    ("^[\u2212\u2013]", "-"),  # a typeset minus
    (r"^\((.*)\)$", r"-\1"),  # an accountant's minus
    ("^(-?)[$€£¥][ \u00a0]?", r"\1"),
    ("[ \u00a0]?[$€£¥]$", ""),
    (r"^([0-9.,]+)-$", r"-\1"),  # a minus that follows
]


def is_numeral(cell: str) -> bool:
    """Whether a cell is a number, with either decimal mark."""
    return any(pattern.fullmatch(cell.strip(_SPACES)) for pattern in _COMPILED.values())


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The mark that most of the unambiguous cells use, or None if neither has a lead."""
    with_point = 0
    with_comma = 0
    for cell in cells:
        text = cell.strip(_SPACES)
        with_point += bool(_COMPILED["."].fullmatch(text))
        with_comma += bool(_COMPILED[","].fullmatch(text))
    if with_point == with_comma:
        return None
    return "." if with_point > with_comma else ","


def typed(
    cells: pa.ChunkedArray, name: str, *, decimal: str | None, likely: str | None
) -> pd.Series:
    """Numbers if every cell is a number or missing, and text otherwise. See also `kept_apart`.

    `decimal` is the user's word. `likely` is what the rest of the file suggests, and settles
    only a column such as 1.234, 2.500, which reads either way.
    """
    points = (decimal or likely) == "."
    plain = _plain_numbers(cells, points=points)
    if plain is not None:
        return plain
    cells = trimmed(cells)
    blank = pc.is_in(pc.utf8_lower(cells), pa.array(sorted(MISSING), cells.type))
    filled = pc.if_else(blank, None, cells)
    plain = _plain_numbers(filled, points=points)
    if plain is not None:
        return plain

    if not _all_match(filled, [decimal] if decimal else _PATTERN):
        filled = _undecorated(filled)
    mark = decimal or _choose_mark(filled, name, likely)
    is_number = _matches(filled, mark)
    bare = pc.replace_substring_regex(filled, rf"^\+|[{_GROUPING[mark]}]", "")
    bare = pc.replace_substring(bare, mark, ".")
    if pc.all(is_number, min_count=0).as_py():
        plain = _plain_numbers(bare, points=True)
        return pc.cast(bare, pa.float64()).to_pandas() if plain is None else plain
    if pc.mean(is_number).as_py() < 0.5:
        return _as_typed(cells).to_pandas()

    # Mostly numbers. Respell those, so that a later message points at the cell that is wrong.
    others = cells
    if mark == ",":
        # A number with a decimal point would pass for one of those that were respelt.
        remark = pa.scalar(f"(not with {option('decimal', mark)})")
        remarked = pc.binary_join_element_wise(cells, remark, " ")
        others = pc.if_else(_matches(filled, "."), remarked, cells)
    return pc.if_else(is_number, bare, others).to_pandas()


def _undecorated(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    cells = pc.utf8_normalize(cells, "NFKC")
    for pattern, replacement in _RESPELLINGS:
        cells = pc.replace_substring_regex(cells, pattern, replacement)
    return cells


def trimmed(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    """The cells without any kind of space at either end."""
    return pc.utf8_trim(cells, _SPACES)


def identifiers(cells: pa.ChunkedArray) -> pd.Series:
    """A column of ids, as whole numbers if that loses nothing, and otherwise as text."""
    whole = _whole_ids(cells)
    if whole is not None:
        return whole
    cells = trimmed(cells)
    whole = _whole_ids(cells)
    if whole is not None:
        return whole
    cells = _as_typed(cells)
    # A spreadsheet's number format puts marks between the thousands of every id.
    if pc.all(pc.match_substring_regex(cells, _GROUPED_ID), min_count=0).as_py():
        cells = pc.replace_substring_regex(cells, "[^0-9]", "")
    return cells.to_pandas()


def _whole_ids(cells: pa.ChunkedArray) -> pd.Series | None:
    """The ids as integers, if each is written just as its integer would be."""
    if cells.null_count:
        return None
    with suppress(pa.ArrowInvalid):
        pc.cast(cells[:100], pa.int64())  # a cast that fails is slow, so fail early
        whole = pc.cast(cells, pa.int64())
        if pc.all(pc.equal(pc.cast(whole, cells.type), cells)).as_py():
            return whole.to_pandas()
    return None


def _as_typed(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    """The cells without the marks that make a spreadsheet keep them as text."""
    return pc.replace_substring_regex(cells, """^="(.*)"$|^'( *[=@+0-9-].*)$""", r"\1\2")


def _plain_numbers(cells: pa.ChunkedArray, *, points: bool) -> pd.Series | None:
    """A column as programs write it, read the quick way. None if any cell is spelt otherwise."""
    kinds = [pa.int64(), pa.float64()] if points else [pa.int64()]
    for kind in kinds:
        with suppress(pa.ArrowInvalid):
            pc.cast(cells[:100], kind)  # a cast that fails is slow, so fail early
            return kept_apart(cells, pc.cast(cells, kind).to_pandas())
    return None


def kept_apart(cells: pa.ChunkedArray, numbers: pd.Series) -> pd.Series:
    """`numbers`, or the text of their `cells` if that tells 01 from 1, or 1.1 from 1.10.

    Whoever needs numbers can still have them from the text, but labels can't be unmerged.
    """
    first = numbers.iloc[:_FIRST_ROWS]
    if len(numbers) > _FIRST_ROWS and 2 * first[first % 1 > 0].nunique() > _FIRST_ROWS:
        return numbers  # fractions that hardly repeat are no labels, and are slow to compare
    spellings = pc.unique(cells)
    spellings = spellings.filter(pc.match_substring_regex(spellings, r"^[0-9]+(\.[0-9]+)?$"))
    spellings = pc.unique(pc.replace_substring_regex(spellings, r"\.0+$", ""))
    if numbers.dtype.kind == "f" and pc.any(pc.match_substring_regex(spellings, _LONG)).as_py():
        return cells.to_pandas()
    values = pc.unique(pc.cast(spellings, pa.from_numpy_dtype(numbers.dtype)))
    return numbers if len(values) == len(spellings) else cells.to_pandas()


def _matches(cells: pa.ChunkedArray, mark: str) -> pa.ChunkedArray:
    return pc.match_substring_regex(cells, f"^(?:{_PATTERN[mark]})$")


def _all_match(cells: pa.ChunkedArray, marks: Iterable[str]) -> bool:
    return any(pc.all(_matches(cells, mark), min_count=0).as_py() for mark in marks)


def _choose_mark(cells: pa.ChunkedArray, name: str, likely: str | None) -> str:
    """The decimal mark with which more of a column's cells are numbers."""
    fits_point = _matches(cells, ".")
    with_point = pc.sum(fits_point, min_count=0).as_py()
    with_comma = pc.sum(_matches(cells, ","), min_count=0).as_py()
    if with_point != with_comma:
        return "." if with_point > with_comma else ","
    if likely:
        return likely
    marked = pc.filter(cells, pc.and_(fits_point, pc.match_substring_regex(cells, "[.,]")))
    mostly_words = 2 * with_point < len(cells) - cells.null_count
    if not len(marked) or mostly_words:
        return "."  # the mark makes no difference
    raise JaxcovError(
        f"In column {name!r}, the mark in {marked[0].as_py()!r} could be a decimal mark or could "
        f"separate thousands. Pass {option('decimal', '.')} or {option('decimal', ',')} to name "
        "the file's decimal mark."
    )
