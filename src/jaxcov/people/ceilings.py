"""Top-coded values: those that a ceiling marks as censored, and heaps that none explains."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import zip_longest
from typing import NamedTuple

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
_FEW_ABOVE = 0.2  # of a heap's rows, up to which those above it leave it at the top
_SAMPLE = 2000  # people
# Heaps at both ends were winsorised if they differ by less than the first share of their rows, and
# each holds less than the second share of all.
_LIKE_HEAPS = 0.1
_MOST_WINSORISED = 0.06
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
class _Extremes:
    """The highest or the lowest value of each wave, and how many hold it. It adds over blocks."""

    choose: np.ufunc  # the more extreme of two values
    value: Float[np.ndarray, " waves"]  # NaN in an empty wave
    n_rows: Int[np.ndarray, " waves"]

    @classmethod
    def of(cls, values: Table, choose: np.ufunc) -> _Extremes:
        extreme = choose.reduce(values, axis=0, initial=np.nan)
        wave = np.flatnonzero(values == extreme) % max(len(extreme), 1)
        return cls(choose, extreme, np.bincount(wave, minlength=len(extreme)))

    def __add__(self, other: _Extremes) -> _Extremes:
        extreme = self.choose(self.value, other.value)
        own = np.where(self.value == extreme, self.n_rows, 0)
        others = np.where(other.value == extreme, other.n_rows, 0)
        return _Extremes(self.choose, extreme, own + others)


@dataclass(frozen=True)
class _SomePeople:
    """The values of enough people to show a large heap. It adds over blocks."""

    values: Table

    @classmethod
    def of(cls, values: Table) -> _SomePeople:
        return cls(values[:: len(values) // _SAMPLE + 1].copy())

    def __add__(self, other: _SomePeople) -> _SomePeople:
        if len(self.values) >= _SAMPLE:
            return self
        return _SomePeople(np.vstack([self.values, other.values]))

    def heaps(self) -> Iterator[tuple[int, float, float]]:
        """Yield each wave whose commonest value is a large heap with little above it.

        With it come that value and its share. Registers often have a few reports above the ceiling.
        """
        for wave, column in enumerate(self.values.T):
            values, counts = np.unique(column[~np.isnan(column)], return_counts=True)
            if counts.max(initial=0) < _HEAP_ROWS:
                continue
            mode = counts.argmax()
            share = counts[mode] / counts.sum()
            if share >= _LARGE_IN_A_WAVE and counts[mode + 1 :].sum() < _FEW_ABOVE * counts[mode]:
                yield wave, values[mode], share


class _Tails(NamedTuple):
    """What some blocks show of the ends of one variable's exact values."""

    n_rows: Int[np.ndarray, " waves"]
    top: _Extremes
    bottom: _Extremes
    sample: _SomePeople


def heaps(
    name: str, exact: Table, profile: ColumnProfile, grid: RowGrid, has_ceiling: bool
) -> Remark:
    """Look for heaps at the top of the `exact` values, which are NaN wherever one is censored."""
    tails = _Tails(
        n_rows=len(exact) - np.count_nonzero(np.isnan(exact), axis=0),
        top=_Extremes.of(exact, np.fmax),
        bottom=_Extremes.of(exact, np.fmin),
        sample=_SomePeople.of(exact),
    )
    word = partial(_doubt_heaps, name, grid.calendar, grid.waves, has_ceiling)
    return Remark(word, tails, profile)


def _heaps_by_wave(tails: _Tails) -> Float[np.ndarray, "2 waves"]:
    """The value of each wave's heap, and its share of the rows, which is 0 if there is none."""
    value = tails.top.value.copy()
    share = tails.top.n_rows / np.maximum(tails.n_rows, 1)
    share[(tails.top.n_rows < _HEAP_ROWS) | (share < _HEAP_SHARE)] = 0
    for wave, mode, share_at_mode in tails.sample.heaps():
        if mode < value[wave]:
            value[wave] = mode
            share[wave] = share_at_mode
    share[share == 1] = 0  # a wave in which everyone is the same has a refusal of its own
    return np.array([value, share])


def _doubt_heaps(
    name: str,
    calendar: Calendar,
    waves: Int[np.ndarray, " waves"],
    has_ceiling: bool,
    tails: _Tails,
    profile: ColumnProfile,
) -> list[Notice]:
    if profile.distinct is not None and len(profile.distinct) <= _COARSE:
        return []
    value, share = _heaps_by_wave(tails)
    n_heaped = share @ tails.n_rows
    share_of_all = n_heaped / max(tails.n_rows.sum(), 1)
    if share_of_all < _LARGE_IN_ALL and share.max(initial=0) < _LARGE_IN_A_WAVE:
        return []
    n_at_bottom = tails.bottom.n_rows.sum()
    gap_between_ends = abs(tails.top.n_rows.sum() - n_at_bottom)
    has_like_ends = n_at_bottom > n_heaped / 2 and gap_between_ends <= _LIKE_HEAPS * n_heaped
    if has_like_ends and share_of_all <= _MOST_WINSORISED:
        return []
    message = (
        f"Column {name!r} looks top-coded{' below its ceiling' if has_ceiling else ''}: "
        f"{share_of_all:.1%} of its values are in a heap at the top, in "
        f"{listing(map(calendar.label, waves[share > 0]))}. Taken as exact, they bias every "
        "variance."
    )
    largest = share.argmax()
    where = f"In {calendar.label(waves[largest])} it is at {value[largest]:.10g}."
    if has_ceiling:
        how = f"Check that {option('ceiling')} is in the same units, and no higher than that."
    else:
        how = f"Give the ceiling with {option('ceiling')}, as a column or a number."
    return [Doubt("top_coded", message, remedy=f"{where} {how}")]
