"""Columns of text to numbers, with a decimal point or a decimal comma."""

import re
from collections.abc import Iterable
from contextlib import suppress

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxcov.data.columns import MISSING
from jaxcov.errors import JaxcovError, option

_SPACES = "\0 \t\r\n\u00a0\u202f\u2009\u200b\ufeff"
_GROUPING = {".": ",' \u00a0\u202f\u2009\u2019", ",": ".' \u00a0\u202f\u2009\u2019"}
_PATTERN = {
    mark: rf"[+-]?(?:(?:[1-9][0-9]{{0,2}}(?:[{grouping}][0-9]{{3}})+|[0-9]+)(?:[{mark}][0-9]*)?"
    rf"|[{mark}][0-9]+)(?:[eE][+-]?[0-9]+)?|[+-]?(?i:inf|infinity)"
    for mark, grouping in _GROUPING.items()
}
_COMPILED = {mark: re.compile(pattern) for mark, pattern in _PATTERN.items()}
_GROUPED_ID = "^[1-9][0-9]{0,2}([,' \u00a0\u202f\u2019][0-9]{3})*$"
_MEASURED = 50_000
_LONG = "^[0-9]{16,}$"  # more digits than a float holds
# Decorations that leave a number's value alone, or only give its sign.
_RESPELLINGS = [
    ('^="(.*)"$', r"\1"),
    ("^'", ""),
    ("^[\u2212\u2013]", "-"),
    (r"^\((.*)\)$", r"-\1"),
    ("^(-?)[$€£¥][ \u00a0]?", r"\1"),
    ("[ \u00a0]?[$€£¥]$", ""),
    (r"^([0-9.,]+)-$", r"-\1"),
]


def is_numeral(cell: str) -> bool:
    return any(pattern.fullmatch(cell.strip(_SPACES)) for pattern in _COMPILED.values())


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The mark that most of the unambiguous cells use."""
    lead = 0
    for cell in cells:
        text = cell.strip(_SPACES)
        lead += bool(_COMPILED["."].fullmatch(text)) - bool(_COMPILED[","].fullmatch(text))
    return "." if lead > 0 else "," if lead < 0 else None


def typed(
    cells: pa.ChunkedArray, name: str, *, decimal: str | None, likely: str | None
) -> pd.Series:
    """Numbers if every cell is a number or missing, and text otherwise. See also `kept_apart`.

    `decimal` is the user's word. `likely` is what the rest of the file suggests, and settles
    only a column such as 1.234, 2.500, which reads either way.
    """
    plain = _plain_numbers(cells, points=(decimal or likely) == ".")
    if plain is not None:
        return plain
    cells = trimmed(cells)
    blank = pc.is_in(pc.utf8_lower(cells), pa.array(sorted(MISSING), cells.type))
    filled = pc.if_else(blank, None, cells)
    plain = _plain_numbers(filled, points=(decimal or likely) == ".")
    if plain is not None:
        return plain
    if not _all_match(filled, [decimal] if decimal else _PATTERN):
        filled = pc.utf8_normalize(filled, "NFKC")
        for pattern, replacement in _RESPELLINGS:
            filled = pc.replace_substring_regex(filled, pattern, replacement)
    mark = decimal or _choose_mark(filled, name, likely)
    fits = _matches(filled, mark)
    bare = pc.replace_substring_regex(filled, rf"^\+|[{_GROUPING[mark]}]", "")
    bare = pc.replace_substring(bare, mark, ".")
    if pc.all(fits, min_count=0).as_py():
        plain = _plain_numbers(bare, points=True)
        return pc.cast(bare, pa.float64()).to_pandas() if plain is None else plain
    if pc.mean(fits).as_py() < 0.5:
        return _as_typed(cells).to_pandas()
    # Mostly numbers. Respell those, so that a later message points at the cell that is wrong,
    # and mark a number in the other convention, which would otherwise pass for one in this.
    other = pc.binary_join_element_wise(
        cells, pa.scalar(f"(not with {option('decimal', mark)})"), " "
    )
    odd = pc.if_else(_matches(filled, "," if mark == "." else "."), other, cells)
    return pc.if_else(fits, bare, odd if mark == "," else cells).to_pandas()


def trimmed(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    return pc.utf8_trim(cells, _SPACES)


def identifiers(cells: pa.ChunkedArray) -> pd.Series:
    """Whole numbers if that loses nothing, and otherwise the text."""
    with suppress(pa.ArrowInvalid):
        whole = pc.cast(cells, pa.int64())
        if not whole.null_count and pc.all(pc.equal(pc.cast(whole, cells.type), cells)).as_py():
            return whole.to_pandas()
    cells = _as_typed(trimmed(cells))
    # A spreadsheet's number format puts marks between the thousands of every id.
    if pc.all(pc.match_substring_regex(cells, _GROUPED_ID), min_count=0).as_py():
        cells = pc.replace_substring_regex(cells, "[^0-9]", "")
    return cells.to_pandas()


def _as_typed(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    """Without the marks that make a spreadsheet keep a cell as text."""
    return pc.replace_substring_regex(cells, """^="(.*)"$|^'( *[=@+0-9-].*)$""", r"\1\2")


def _plain_numbers(cells: pa.ChunkedArray, *, points: bool) -> pd.Series | None:
    """The quick way, for a column as programs write it."""
    for kind in [pa.int64(), pa.float64()] if points else [pa.int64()]:
        with suppress(pa.ArrowInvalid):
            pc.cast(cells[:100], kind)  # a cast that fails is slow, so fail early
            return kept_apart(cells, pc.cast(cells, kind).to_pandas())
    return None


def kept_apart(cells: pa.ChunkedArray, numbers: pd.Series) -> pd.Series:
    """`numbers`, or the text of their `cells` if that tells 01 from 1, or 1.1 from 1.10.

    Whoever needs numbers can still have them from the text, but labels can't be unmerged.
    """
    first = numbers.iloc[:_MEASURED]
    if len(numbers) > _MEASURED and 2 * first[first % 1 > 0].nunique() > _MEASURED:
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
    point, comma = (pc.sum(_matches(cells, mark), min_count=0).as_py() for mark in ".,")
    if point != comma:
        return "." if point > comma else ","
    marked = pc.filter(
        cells, pc.and_(_matches(cells, "."), pc.match_substring_regex(cells, "[.,]"))
    )
    if likely or not len(marked) or 2 * point < len(cells) - cells.null_count:
        return likely or "."
    raise JaxcovError(
        f"In column {name!r}, the mark in {marked[0].as_py()!r} could be a decimal mark or could "
        f"separate thousands. Pass {option('decimal', '.')} or {option('decimal', ',')} to name "
        "the file's decimal mark."
    )
