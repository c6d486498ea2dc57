"""Top-coded values: those that a ceiling marks as censored, and heaps that none explains."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from itertools import zip_longest

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxcov.doubts import Doubt
from jaxcov.errors import Notice, listing, option
from jaxcov.people.grid import RowGrid
from jaxcov.people.top_code_flags import is_flagged
from jaxcov.periods import Calendar
from jaxcov.tables.blocks import Remark, n_true
from jaxcov.tables.column_profile import ColumnProfile
from jaxcov.tables.columns import count, numbers
from jaxcov.tables.roles import Roles

_ROUNDING = 1e-6  # a ceiling stored in single precision is still the ceiling
# A wave has a heap if this many rows, and this share of its rows, hold its highest value.
_HEAP_ROWS = 10
_HEAP_SHARE = 0.01
# Heaps are large if they hold this share of all rows, which takes 2% off a normal variance, or
# the second share of one wave's.
_LARGE_IN_ALL = 0.01
_LARGE_IN_A_WAVE = 0.05
_LIKE_HEAPS = 0.1  # heaps at both ends that differ by less than this share were winsorised
_COARSE = 20  # distinct values, up to which every one is a heap

Table = Float[np.ndarray, "people waves"]
Mask = Bool[np.ndarray, "people waves"]


def reaches(
    values: Float[np.ndarray, "*shape"], ceiling: Float[np.ndarray, "*shape"] | float
) -> Bool[np.ndarray, "*shape"]:
    """Whether each value is at or above its ceiling. Nothing reaches a missing or infinite one."""
    with np.errstate(invalid="ignore"):
        return np.asarray(values >= ceiling - _ROUNDING * np.abs(ceiling))


def censor(
    variables: list[Table], roles: Roles, grid: RowGrid, columns: pd.DataFrame
) -> list[Mask]:
    """Find where each variable is censored, and lower it to its ceiling there, in place.

    With neither ceilings nor flags, the list is empty.
    """
    if not roles.ceilings and not roles.flags:
        return []
    censored = []
    for values, ceiling, flag in zip_longest(variables, roles.ceilings, roles.flags):
        is_censored = np.zeros(values.shape, bool)
        if ceiling is not None:
            limit = grid.spread(numbers(columns[ceiling])) if isinstance(ceiling, str) else ceiling
            is_censored = reaches(values, limit)
            np.copyto(values, limit, where=is_censored)
        if flag is not None:
            is_censored |= grid.spread(is_flagged(columns[flag]), False) & ~np.isnan(values)
        censored.append(is_censored)
    return censored


def share_censored(name: str, values: Table, censored: Mask) -> Remark:
    """Count what the ceiling does to one variable."""
    return Remark(partial(_censored_in_words, name), n_true(censored), n_true(~np.isnan(values)))


def _censored_in_words(name: str, n_censored: int, n_rows: int) -> list[Notice]:
    if not n_censored:
        message = f"No value of {name!r} reaches its ceiling, so none is taken as censored."
    else:
        share = n_censored / n_rows
        message = (
            f"{name!r} is censored at its ceiling in {count(n_censored, 'row')} ({share:.1%})."
        )
    return [Notice("censored", message, warning=False)]


@dataclass(frozen=True)
class Tops:
    """The highest value in each wave, and how many rows hold it. It adds over blocks."""

    value: Float[np.ndarray, " waves"]  # -inf in an empty wave
    n_at_top: Int[np.ndarray, " waves"]
    n_rows: Int[np.ndarray, " waves"]

    @classmethod
    def of(cls, values: Table) -> Tops:
        highest = np.fmax.reduce(values, axis=0, initial=-np.inf)
        n_at_top = np.count_nonzero(values == highest, axis=0)
        n_rows = len(values) - np.count_nonzero(np.isnan(values), axis=0)
        return cls(highest, n_at_top, n_rows)

    def __add__(self, other: Tops) -> Tops:
        highest = np.maximum(self.value, other.value)
        own = np.where(self.value == highest, self.n_at_top, 0)
        others = np.where(other.value == highest, other.n_at_top, 0)
        return Tops(highest, own + others, self.n_rows + other.n_rows)


def heaps(
    name: str, exact: Table, profile: ColumnProfile, grid: RowGrid, has_ceiling: bool
) -> Remark:
    """Look for heaps at the top of the `exact` values, which are NaN wherever one is censored."""
    word = partial(_doubt_heaps, name, grid.calendar, grid.waves, has_ceiling)
    return Remark(word, Tops.of(exact), Tops.of(-exact), profile)


def _doubt_heaps(
    name: str,
    calendar: Calendar,
    waves: Int[np.ndarray, " waves"],
    has_ceiling: bool,
    tops: Tops,
    bottoms: Tops,
    profile: ColumnProfile,
) -> list[Notice]:
    if profile.distinct is not None and len(profile.distinct) <= _COARSE:
        return []
    share = tops.n_at_top / np.maximum(tops.n_rows, 1)
    # A wave in which everyone is the same has a refusal of its own.
    is_heap = (tops.n_at_top >= _HEAP_ROWS) & (share >= _HEAP_SHARE) & (share < 1)
    n_heaped = int(tops.n_at_top[is_heap].sum())
    share_of_all = n_heaped / max(tops.n_rows.sum(), 1)
    if share_of_all < _LARGE_IN_ALL and not (share[is_heap] >= _LARGE_IN_A_WAVE).any():
        return []
    n_at_bottom = bottoms.n_at_top[bottoms.n_at_top > 1].sum()
    if abs(n_at_bottom - tops.n_at_top.sum()) <= _LIKE_HEAPS * n_heaped:
        return []
    periods = listing(map(calendar.label, waves[is_heap]))
    message = (
        f"Column {name!r} looks top-coded{' below its ceiling' if has_ceiling else ''}: in "
        f"{periods}, {count(n_heaped, 'row')} ({share_of_all:.1%} of all) hold their period's "
        "highest value. Taken as exact, they bias every variance."
    )
    largest = np.argmax(np.where(is_heap, share, 0))
    where = f"In {calendar.label(waves[largest])} it is {tops.value[largest]:.10g}."
    if has_ceiling:
        how = f"Check that {option('ceiling')} is in the same units, and no higher than that."
    else:
        how = f"Give the ceiling with {option('ceiling')}, as a column or a number."
    return [Doubt("top_coded", message, remedy=f"{where} {how}")]
