"""Checks across waves: that ids link them, and that values follow on as levels or changes do."""

from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxcov.doubts import Doubt
from jaxcov.errors import Notice, listing, option
from jaxcov.periods import Calendar
from jaxcov.tables.blocks import Remark

_FEW = 20  # people in a wave, below which sampling noise could explain anything
_EXCESS_STRANGERS = 0.3  # the share seen in one wave only, above the median wave's, that is odd
_ROTATING_STRANGERS = 0.9  # in a rotating panel, half of the first and last wave may be such
_SAMPLE = 2000  # people of each block, which settle the sign of a correlation
_LEAST_NEGATIVE = 0.05  # a correlation of levels may be this far below 0 in a sample of any size
_MOST_FOR_CHANGES = 0.3  # averaging over time gives a random walk's changes 0.25 at most
_LATE = 0.05  # the share of late starters, beyond what gaps explain, that counts as many

# `fit` refuses data that carries this, if the model depends on when people entered.
LATE_STARTS = Notice("late_starts", "Many people first appear after the first wave.", warning=False)


def linking(
    present: Bool[np.ndarray, "people waves"],
    waves: Int[np.ndarray, " waves"],
    calendar: Calendar,
    name: str,
) -> Remark:
    """Look for ids that are spelt or numbered anew in some wave, which make two people of one."""
    first, last = _first_and_last(present[present.any(axis=1)])
    only_once = np.bincount(first[first == last], minlength=len(waves))
    begun = np.bincount(first, minlength=len(waves)).cumsum()
    ended = np.bincount(last, minlength=len(waves)).cumsum()
    labels = [calendar.label(wave) for wave in waves]
    return Remark(partial(_unlinked, labels, name), present.sum(axis=0), only_once, begun - ended)


def _first_and_last(
    seen: Bool[np.ndarray, "people waves"],
) -> tuple[Int[np.ndarray, " people"], Int[np.ndarray, " people"]]:
    first = seen.argmax(axis=1)
    last = seen.shape[1] - 1 - seen[:, ::-1].argmax(axis=1)
    return first, last


def _unlinked(
    labels: list[str],
    name: str,
    people: Int[np.ndarray, " waves"],
    only_once: Int[np.ndarray, " waves"],
    going_on: Int[np.ndarray, " waves"],  # seen in or before each wave, and again after it
) -> list[Notice]:
    """Doubt a wave that is full of strangers, or a date across which nobody is followed."""
    large = np.flatnonzero(people >= _FEW)
    if len(large) < 3:
        return []
    share = only_once[large] / people[large]
    limit = np.full(len(large), np.median(share) + _EXCESS_STRANGERS)
    limit[[0, -1]] = np.maximum(limit[[0, -1]], _ROTATING_STRANGERS)
    of_strangers = large[share > limit]
    after_breaks = large[1:][going_on[large[:-1]] == 0]
    if len(of_strangers):
        waves = listing(labels[wave] for wave in of_strangers)
        message = f"Many ids in {name!r} occur in {waves} and in no other wave."
    elif len(after_breaks) and going_on.any():
        wave = labels[after_breaks[0]]
        message = f"No id in {name!r} occurs both before {wave} and from then on."
    else:
        return []
    remedy = (
        "If they are the same people under ids that were rounded, padded or numbered anew, give "
        "each person one id."
    )
    return [Doubt("unlinked_ids", message, remedy=remedy)]


class _PairSums(NamedTuple):
    """Sums over the people with a value in a wave and in the one before. They add over blocks."""

    n: Int[np.ndarray, " pairs"]
    now: Float[np.ndarray, " pairs"]
    before: Float[np.ndarray, " pairs"]
    products: Float[np.ndarray, " pairs"]
    squares: Float[np.ndarray, " pairs"]  # the mean of the two values' squares


def succession(y: Float[np.ndarray, "people waves"], name: str, are_changes: bool) -> Remark:
    """Look at the correlation of each value with the one in the wave before."""
    y = y[:_SAMPLE]
    is_finite = np.isfinite(y)
    has_both = is_finite[:, 1:] & is_finite[:, :-1]
    now = np.where(has_both, y[:, 1:], 0)
    before = np.where(has_both, y[:, :-1], 0)
    sums = _PairSums(
        n=has_both.sum(axis=0),
        now=now.sum(axis=0),
        before=before.sum(axis=0),
        products=(now * before).sum(axis=0),
        squares=((now**2 + before**2) / 2).sum(axis=0),
    )
    return Remark(partial(_correlated, name, are_changes), sums)


def _correlated(name: str, are_changes: bool, sums: _PairSums) -> list[Notice]:
    """Judge the correlation, which is pooled over pairs of waves, each about its own means."""
    n = np.maximum(sums.n, 1)
    covariance = (sums.products - sums.now * sums.before / n).sum()
    variance = (sums.squares - (sums.now**2 + sums.before**2) / (2 * n)).sum()
    if not variance > 1e-9 * sums.squares.sum():  # nothing varies but for rounding
        return []
    n_pairs = np.maximum(sums.n - 1, 0).sum()
    correlation = covariance / variance
    return wrong_kind(repr(name), are_changes, correlation, n_pairs, "already_differenced")


def wrong_kind(
    name: str, are_changes: bool, correlation: float, n_pairs: float, keyword: str
) -> list[Notice]:
    """Doubt levels that look like changes, or the reverse. `keyword` is the option that says which.

    Levels covary with their own past. Changes do the opposite, as a shock wears off.
    """
    noise = 5 / np.sqrt(max(n_pairs, 1))  # five standard errors of a correlation near 0
    flag = option(keyword, True)
    if not are_changes and correlation < -max(_LEAST_NEGATIVE, noise):
        message = (
            f"{name} covaries negatively with its previous value, as changes do and levels don't."
        )
        return [Doubt("like_changes", message, remedy=f"For changes, pass {flag}.")]
    if are_changes and correlation > _MOST_FOR_CHANGES + noise:
        message = f"{name} stays close to its previous value, as levels do and changes don't."
        return [Doubt("like_levels", message, remedy=f"For levels, leave out {flag}.")]
    return []


class Arrivals(NamedTuple):
    """When people are first seen, and how often they are missed later. It adds over blocks."""

    starters: Int[np.ndarray, " waves"]
    n_missed: int  # the waves with no value, between a person's first and last
    n_within: int  # all the waves between those


def arrivals(seen: Bool[np.ndarray, "people waves"]) -> Arrivals:
    first, last = _first_and_last(seen)
    starters = np.bincount(first, minlength=seen.shape[1])
    n_missed = (last - first + 1).sum() - seen.sum()
    n_within = np.maximum(last - first - 1, 0).sum()
    return Arrivals(starters, int(n_missed), int(n_within))


def many_start_late(counts: Arrivals) -> bool:
    """Whether more people miss the first wave than their other gaps would explain.

    This compares two proportions, and allows three standard errors of their difference.
    """
    n_people = counts.starters.sum()
    n_within = max(counts.n_within, 1)
    in_first_wave = counts.starters[counts.starters > 0][0]
    late_share = 1 - in_first_wave / n_people
    gap_share = counts.n_missed / n_within
    pooled = (late_share * n_people + counts.n_missed) / (n_people + n_within)
    standard_error = np.sqrt(pooled * (1 - pooled) * (1 / n_people + 1 / n_within))
    return bool(late_share > gap_share + 3 * standard_error + _LATE)
