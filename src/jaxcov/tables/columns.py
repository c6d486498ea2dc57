"""Finding a column by name, and reading its cells as numbers or as labels."""

import difflib
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int, Shaped

from jaxcov.errors import JaxcovError, Notice, listing, option

# In lower case: what R, Stata, SAS, SPSS, databases and spreadsheets write for a missing value.
MISSING = frozenset(
    ["", ".", "..", "._", "-", "--", "\u2013", "\u2014", "na", "n/a", "n.a.", "nan", "<na>", "nat"]
    + ["null", "none", "\\n", "#n/a", "#null!", "#nv", "-2147483648"]
    + [f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz"]
)
# R's integer NA as other programs see it, and as it is clipped to fit Stata's range.
R_MISSING = (-(2**31), 1 - 2**31)
ENORMOUS = 1e70  # as good as infinite, because its fourth power overflows
# What Cyrillic, Greek or Asian text looks like when it is read as Windows-1252. Western words
# hardly ever have three characters in a row that are not ASCII.
GARBLED = re.compile(r"[\xa1-\xff\u0152-\u0192\u02c6\u02dc\u2013-\u2122]{3}")
# A terminal's colour codes, and the characters that take no space.
_INVISIBLE = re.compile(r"\x1b\[[0-9;]*m|[\0\x1b\xad\ufeff\u200b\u200e\u200f]")
_WHOLE = re.compile(r"([+-]?[0-9]{1,18})(?:\.0*|,00?)?")  # also as 7.0 or 7,00
_ROUND = re.compile(r"[1-9]e\+(0[3-9]|1[0-5])")  # R writes the id 100000 as 1e+05
_FRACTION = re.compile(r"-?[0-9]+\.[0-9]+")


def tidy(text: object) -> str:
    """Text with single spaces, no invisible marks, and accents and widths in one form."""
    plain = str(text)
    if not (plain.isascii() and plain.isprintable()):
        plain = _INVISIBLE.sub("", unicodedata.normalize("NFKC", plain))
    return " ".join(plain.split())


def fold(name: object) -> str:
    """The form in which column names are compared."""
    return tidy(name).casefold()


def find_column(name: str, columns: Sequence[str]) -> int | None:
    """The position of `name`: an exact match, or else one that ignores case and outer spaces."""
    for form in (str, tidy, fold):
        wanted = form(name)
        found = [i for i, column in enumerate(columns) if form(column) == wanted]
        if len(found) == 1:
            return found[0]
        if found:
            raise JaxcovError(
                f"{len(found)} columns could be {name!r}: "
                f"{listing(repr(columns[i]) for i in found)}. Rename all but one."
            )
    return None


def no_column(name: str, columns: Iterable[str], source: str = "the data") -> JaxcovError:
    """The refusal of a name that is not among `columns`, with the likely reasons."""
    known = {fold(column): tidy(column) for column in columns if tidy(column)}
    near = difflib.get_close_matches(fold(name), known, n=1)
    hint = f" Did you mean {known[near[0]]!r}?" if near else ""
    shown = listing((column[:40] for column in known.values()), 20) or "none"
    message = f"There is no column {name!r} in {source}.{hint} Its columns are: {shown}."
    n_numbers = sum(bool(re.fullmatch(r"[+-]?[0-9.,]+", column)) for column in known)
    if n_numbers >= 2:
        message += f" If those are data and not a header, name the columns in {option('columns')}."
    if any(map(GARBLED.search, known.values())):
        message += f" If those are garbled, name the file's encoding with {option('encoding')}."
    return JaxcovError(message)


def place(column: pd.Series, position: int) -> str:
    """Where a cell is, for a message. Readers index their frames by line or by row."""
    return f"{column.index.name or 'row'} {column.index[position]}"


def is_numeric(column: pd.Series) -> bool:
    """Whether a column is stored as numbers, or as true and false."""
    return column.dtype.kind in "iufb"


def try_numbers(column: pd.Series) -> tuple[Float[np.ndarray, " rows"], Bool[np.ndarray, " rows"]]:
    """A column as float64, and a mask of the cells that are neither numbers nor missing."""
    if is_numeric(column):
        return column.to_numpy(np.float64, na_value=np.nan), np.zeros(len(column), bool)
    codes, distinct = pd.factorize(column)
    parsed = [_number(value) for value in distinct]
    parsed.append(np.nan)  # for the code -1, which an empty cell has
    text = np.array([value is None for value in parsed])
    return np.array(parsed, dtype=np.float64)[codes], text[codes]


def _number(value: Any) -> float | None:
    """A cell as a number, which is NaN if it is missing. None if it is neither."""
    if isinstance(value, str):
        value = tidy(value)
        if value.lower() in MISSING:
            return np.nan
        if "_" in value:  # Python alone reads 1_2 as 12
            return None
    try:
        return float(value)
    except (TypeError, ValueError):
        return None


def numbers(column: pd.Series) -> Float[np.ndarray, " rows"]:
    """A column as float64 with NaN for missing. Text and infinities are refused."""
    values, text = try_numbers(column)
    if text.any():
        first = int(text.argmax())
        cell = str(column.iloc[first])[:40]
        raise JaxcovError(
            f"Column {column.name!r} must hold numbers, but has text in "
            f"{count(text.sum(), 'row')}, first {cell!r} in {place(column, first)}. Correct it, "
            f"or if it means missing, pass {option('missing', f'{column.name}={cell}')}."
        )
    infinite = np.abs(values) > ENORMOUS
    if infinite.any():
        raise JaxcovError(
            f"Column {column.name!r} is infinite in {count(infinite.sum(), 'row')}, first in "
            f"{place(column, int(infinite.argmax()))}, as the log of zero would be. Leave such "
            f"cells empty, or pass {option('missing', f'{column.name}={values[infinite][0]}')}."
        )
    return values


def as_stored(number: Any, column: pd.Series) -> Any:
    """`number` in the precision of `column`. In single precision, 0.1 is not quite 0.1."""
    with np.errstate(over="ignore"):
        return np.float32(number) if column.dtype == np.float32 else number


def encode(column: pd.Series) -> tuple[Int[np.ndarray, " rows"], Shaped[np.ndarray, " labels"]]:
    """Each row's position among the sorted labels (-1 if missing), and those labels."""
    codes, distinct = pd.factorize(column)
    if distinct.dtype.kind in "iuf":
        labels = np.asarray(distinct)
        if labels.dtype.kind == "f" and _are_exact_integers(labels):
            labels = labels.astype(np.int64)
        labels, rank = np.unique(labels, return_inverse=True)
    else:
        texts = [label(value) for value in distinct.tolist()]
        ordered = sorted({text for text in texts if not _is_missing_label(text)}, key=natural)
        position = {text: i for i, text in enumerate(ordered)}
        rank = np.array([position.get(text, -1) for text in texts], dtype=np.int64)
        labels = np.array(ordered, dtype=object)
    rank = np.append(rank, -1).astype(np.int32)  # an empty cell has the code -1, and keeps it
    return rank[codes], labels


def _are_exact_integers(values: Float[np.ndarray, " labels"]) -> bool:
    """Whether all are whole, and below 2**53, from where a float skips integers."""
    return bool((np.abs(values) < 2**53).all() and not (values % 1).any())


def _is_missing_label(text: str) -> bool:
    # "None" is a level of schooling, and "Nan" and "Nat" are people.
    return text.lower() in MISSING and text not in ("none", "None", "Nan", "Nat", "Na")


def label(value: object) -> str:
    """A label as text, so that 1950.0 is "1950". Leading zeros stay."""
    text = tidy(value)
    if _ROUND.fullmatch(text):
        return f"{float(text):.0f}"
    whole = _WHOLE.fullmatch(text)
    return whole[1] if whole else text


def natural(text: str) -> tuple[int, float, list[str | int], str]:
    """A sort key that puts 9 before 10, and "c9" before "c10"."""
    if _WHOLE.fullmatch(text):
        return 0, int(label(text)), [], text
    if _FRACTION.fullmatch(text):
        return 0, float(text), [], text
    parts = re.split(r"([0-9]{1,30})", text.casefold())  # words and digits take turns
    parts[1::2] = map(int, parts[1::2])
    return 1, 0, parts, text


def count(n: int | np.integer, noun: str) -> str:
    """A count with its noun, such as "1 row" or "1,200 people"."""
    plural = "people" if noun == "person" else f"{noun}s"
    return f"{n:,} {noun if n == 1 else plural}"


def dropped(n: int | np.integer, noun: str, reason: str, people: int = 0) -> list[Notice]:
    """The notice for `n` things left out, if there are any, and the `people` lost with them."""
    if not n:
        return []
    whole = f", and with them {count(people, 'person')}" if people else ""
    return [Notice("dropped", f"Left out {count(n, noun)} {reason}{whole}.", warning=False)]
