"""Kinds of people: those who agree in cohort, in entry period and in when they were observed."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int, Shaped

from jaxcov.people.histories import Histories, People

# A kind as bytes: its cohort and entry as big-endian integers, and then a bit for each wave.
KindKeys = Shaped[np.ndarray, " kinds"]
_INTEGER = np.dtype(">i4")
_STRATUM_BYTES = 2 * _INTEGER.itemsize
_GROWTH = 1.25


class Kinds(NamedTuple):
    cohort: Int[np.ndarray, " kinds"]
    entry: Int[np.ndarray, " kinds"]
    seen: Bool[np.ndarray, "kinds waves"]

    @classmethod
    def of(cls, keys: KindKeys, n_waves: int) -> Kinds:
        rows = keys.view(np.uint8).reshape(len(keys), -1)
        cohort, entry = rows[:, :_STRATUM_BYTES].copy().view(_INTEGER).astype(np.int64).T
        seen = np.unpackbits(rows[:, _STRATUM_BYTES:], axis=1, count=n_waves) > 0
        return cls(cohort, entry, seen)


def count_kinds(people: People) -> tuple[KindKeys, Int[np.ndarray, " kinds"]]:
    """Return the sorted keys of the kinds, and how many people are of each."""
    parts = people.map(_kinds_in_part, "Suppressing")
    keys, counts = map(np.concatenate, zip(*parts, strict=True))
    keys, kind = np.unique(keys, return_inverse=True)
    return keys, np.bincount(kind, counts).astype(np.int64)


def kind_of_people(keys: KindKeys, histories: Histories) -> Int[np.ndarray, " people"]:
    """Return each person's kind, as a position among the sorted `keys`."""
    return np.searchsorted(keys, _keys_of_people(histories))


def larger(size: int) -> int:
    """Give the next size to try, for groups that had too few exact values."""
    return math.ceil(_GROWTH * size)


def hides_few_exact(
    people: People,
    least: int,
    row_of: Callable[[Histories], Int[np.ndarray, " people"]] | None = None,
) -> bool:
    """Say whether some kind has, in some wave, between 1 and `least - 1` values below the ceiling.

    A sum over that kind would then rest on those few. `row_of` divides the kinds further.
    """
    if not people.outline.n_censored:
        return False
    keys, _ = count_kinds(people)
    parts = people.map(partial(_exact_by_cell, keys, row_of), "Suppressing")
    exact = pd.concat(list(parts)).groupby(level=0).sum().to_numpy()
    return bool(((exact > 0) & (exact < least)).any())


def _exact_by_cell(
    keys: KindKeys,
    row_of: Callable[[Histories], Int[np.ndarray, " people"]] | None,
    histories: Histories,
) -> pd.DataFrame:
    cell = kind_of_people(keys, histories)
    if row_of is not None:
        cell = cell + len(keys) * row_of(histories).astype(np.int64)
    is_exact = ~np.isnan(histories.y)
    if histories.censored is not None:
        is_exact &= ~histories.censored
    return pd.DataFrame(is_exact).groupby(cell).sum()


def _kinds_in_part(histories: Histories) -> tuple[KindKeys, Int[np.ndarray, " kinds"]]:
    return np.unique(_keys_of_people(histories), return_counts=True)


def _keys_of_people(histories: Histories) -> Shaped[np.ndarray, " people"]:
    cohort = np.zeros_like(histories.entry) if histories.cohort is None else histories.cohort
    stratum = np.column_stack([cohort, histories.entry]).astype(_INTEGER).view(np.uint8)
    pattern = np.packbits(~np.isnan(histories.y), axis=1)
    rows = np.ascontiguousarray(np.hstack([stratum, pattern]))
    return rows.view(f"V{rows.shape[1]}").ravel()
