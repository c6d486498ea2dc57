"""Checks across waves: that ids link them, and that values follow on as levels or changes do."""

from functools import partial

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxcov.data.blocks import Remark
from jaxcov.doubts import Doubt
from jaxcov.errors import Notice, listing, option
from jaxcov.periods import Calendar

_FEW = 20  # people in a wave, below which chance could explain anything
_SAMPLE = 2000  # people of each block, which settle the sign of a correlation
_LATE = 0.05  # the share of late starters, beyond what gaps explain, that counts as many


def linking(
    present: Bool[np.ndarray, "people waves"], waves: np.ndarray, calendar: Calendar, name: str
) -> Remark:
    """Ids that are spelt or numbered anew in some wave make several people of one."""
    first, last = _first_and_last(present[present.any(axis=1)])
    size = len(waves)
    only_once = np.bincount(first[first == last], minlength=size)
    begun = np.bincount(first, minlength=size).cumsum()
    ended = np.bincount(last, minlength=size).cumsum()
    word = partial(_unlinked, [*map(calendar.label, waves)], name)
    return Remark(word, present.sum(axis=0), only_once, begun - ended)


def _first_and_last(seen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return seen.argmax(axis=1), seen.shape[1] - 1 - seen[:, ::-1].argmax(axis=1)


def _unlinked(
    labels: list[str],
    name: str,
    people: Int[np.ndarray, " waves"],
    only_once: Int[np.ndarray, " waves"],
    going_on: Int[np.ndarray, " waves"],  # seen in or before each wave, and again after it
) -> list[Notice]:
    large = np.flatnonzero(people >= _FEW)
    if len(large) < 3:
        return []
    share = only_once[large] / people[large]
    # In a rotating panel, half of the first and the last wave may be seen only there.
    limit = np.full(len(large), np.median(share) + 0.3)
    limit[[0, -1]] = np.maximum(limit[[0, -1]], 0.9)
    breaks = large[1:][going_on[large[:-1]] == 0]
    if (strangers := share > limit).any():
        waves = listing(labels[wave] for wave in large[strangers])
        message = f"Many ids in {name!r} occur in {waves} and in no other wave."
    elif len(breaks) and going_on.any():
        message = f"No id in {name!r} occurs both before {labels[breaks[0]]} and from then on."
    else:
        return []
    remedy = (
        "If they are the same people under ids that were rounded, padded or numbered anew, give "
        "each person one id."
    )
    return [Doubt("unlinked_ids", message, remedy=remedy)]


def succession(y: Float[np.ndarray, "people waves"], name: str, are_changes: bool) -> Remark:
    """Sums for the correlation of each value with the one in the wave before."""
    y = y[:_SAMPLE]
    both = ~np.isnan(y[:, 1:] + y[:, :-1])
    now, before = np.where(both, y[:, 1:], 0), np.where(both, y[:, :-1], 0)
    terms = (both, now, before, now * before, (now**2 + before**2) / 2)
    return Remark(partial(_correlated, name, are_changes), *(t.sum(axis=0) for t in terms))


def _correlated(name: str, are_changes: bool, n: np.ndarray, *sums: np.ndarray) -> list[Notice]:
    now, before, products, squares = sums
    size = np.maximum(n, 1)
    covariance = (products - now * before / size).sum()
    variance = (squares - (now**2 + before**2) / (2 * size)).sum()
    if not variance > 1e-9 * squares.sum():
        return []
    n_pairs = np.maximum(n - 1, 0).sum()
    keyword = "already_differenced"
    return wrong_kind(repr(name), are_changes, covariance / variance, n_pairs, keyword)


def wrong_kind(
    name: str, are_changes: bool, correlation: float, n_pairs: float, keyword: str
) -> list[Notice]:
    """Levels covary with their own past. Changes do the opposite, as a shock wears off."""
    chance = 5 / np.sqrt(max(n_pairs, 1))
    flag = option(keyword, True)
    if not are_changes and correlation < -max(0.05, chance):
        message = (
            f"{name} covaries negatively with its previous value, as changes do and levels don't."
        )
        return [Doubt("like_changes", message, remedy=f"For changes, pass {flag}.")]
    # Averaging over time gives the changes of a random walk a correlation of 0.25 at most.
    if are_changes and correlation > 0.3 + chance:
        message = f"{name} stays close to its previous value, as levels do and changes don't."
        return [Doubt("like_levels", message, remedy=f"For levels, leave out {flag}.")]
    return []


def arrivals(seen: Bool[np.ndarray, "people waves"]) -> tuple[np.ndarray, int, int]:
    """How many people start in each wave, and the missed and all waves within their histories."""
    first, last = _first_and_last(seen)
    missed = (last - first + 1).sum() - seen.sum()
    within = np.maximum(last - first - 1, 0).sum()
    return np.bincount(first, minlength=seen.shape[1]), int(missed), int(within)


def many_start_late(starters: Int[np.ndarray, " waves"], missed: int, within: int) -> bool:
    """Whether more people miss the first wave than their other gaps would explain."""
    people, within = starters.sum(), max(within, 1)
    late, gaps = 1 - starters[starters > 0][0] / people, missed / within
    either = (late * people + missed) / (people + within)
    chance = 3 * np.sqrt(either * (1 - either) * (1 / people + 1 / within))
    return bool(late > gaps + chance + _LATE)


# `fit` refuses data that carries this, if the model depends on when people entered.
LATE_STARTS = Notice("late_starts", "Many people first appear after the first wave.", warning=False)
