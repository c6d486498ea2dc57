"""Trims patterns of observation until enough people share each."""

from __future__ import annotations

import numpy as np
from jaxtyping import Bool, Int

from jaxcov.models.cells import distinct

_PAIRS_AT_ONCE = 2**22  # of a pattern and a choice, in one table

Patterns = Bool[np.ndarray, "patterns waves"]


def shared_patterns(seen: Patterns, people: Int[np.ndarray, " patterns"], least: int) -> Patterns:
    """For each of these distinct patterns, find a part of it that `least` people keep, or nothing.

    Rare patterns either shrink to a common one, or pool on what they share with each other,
    whichever keeps more observations.
    """
    common = seen[people >= least]
    kept = _largest_within(seen, common)
    settled = [common]
    rare = np.flatnonzero(people < least)
    while people[rare].sum() >= least:
        shared, crowd = _crowds(seen[rare], people[rare], least)
        in_a_crowd = crowd >= 0
        placed = rare[in_a_crowd]
        shared = shared[in_a_crowd]
        crowd = crowd[in_a_crowd]
        more_waves = shared.sum(axis=1) - kept[placed].sum(axis=1)
        crowd_gains = np.bincount(crowd, people[placed] * more_waves) > 0
        better = crowd_gains[crowd]
        kept[placed[better]] = shared[better]
        settled.append(shared[better])
        rare = rare[~in_a_crowd]
    kept[rare] = _largest_within(seen[rare], np.concatenate(settled))
    return kept


def _largest_within(seen: Patterns, choices: Bool[np.ndarray, "choices waves"]) -> Patterns:
    """For each pattern, find the choice with most waves that lies within it, or else no waves."""
    nothing = np.zeros((1, seen.shape[1]), bool)
    choices = np.concatenate([choices, nothing])
    choices = choices[np.argsort(-choices.sum(axis=1), kind="stable")]
    columns = choices.T.astype(np.float32)
    size = 1 + _PAIRS_AT_ONCE // len(choices)
    best = np.zeros(len(seen), int)
    for first in range(0, len(seen), size):
        some = slice(first, first + size)
        waves_lacking = ~seen[some] @ columns
        best[some] = (waves_lacking == 0).argmax(axis=1)
    return choices[best]


def _crowds(
    seen: Patterns, people: Int[np.ndarray, " patterns"], least: int
) -> tuple[Patterns, Int[np.ndarray, " patterns"]]:
    """Split everyone wave by wave into those seen and those not, never into a crowd too small.

    Too few who are seen lose that wave. Too few who are not are set aside, as crowd -1. Returns
    what is left of each pattern, and its crowd.
    """
    shared = seen.copy()
    left = np.arange(len(seen))  # the patterns that have not been set aside
    crowd_so_far = np.zeros(len(seen), int)
    for wave in range(seen.shape[1]):
        is_seen = seen[left, wave]
        n_seen = np.bincount(crowd_so_far, people[left] * is_seen)[crowd_so_far]
        n_unseen = np.bincount(crowd_so_far, people[left] * ~is_seen)[crowd_so_far]
        shared[left, wave] = is_seen & (n_seen >= least)
        stays = is_seen | (n_unseen >= least) | (n_seen < least)
        branch = 2 * crowd_so_far + shared[left, wave]
        _, crowd_so_far = distinct(branch[stays])
        left = left[stays]
    crowd = np.full(len(seen), -1)
    crowd[left] = crowd_so_far
    return shared, crowd
