"""Groups whose changes are of nearly, but not quite, the same people as some group's levels.

If one man of a group leaves and nobody joins, then the mean level, plus the mean change, less the
next period's mean level, gives his earnings. The trim rules that out in the whole panel, but not
within a group.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Bool, Float

from jaxcov.facts.blocks import EVERY_WAVE, ObservedBlock
from jaxcov.facts.classes import Classes
from jaxcov.facts.complements import margin_places, membership
from jaxcov.facts.summarising import map_blocks
from jaxcov.facts.summary import VariableSummary
from jaxcov.moments.passes import add_all, total
from jaxcov.people.histories import Histories, People


class _Overlaps(NamedTuple):
    """Counts of observations. It adds over blocks."""

    n_changes: Float[np.ndarray, " groups"]
    n_levels: Float[np.ndarray, " groups"]
    # At either end: how many of a group's changes (rows) have their level in each group.
    shared: list[scipy.sparse.csr_array]


def nearly_the_levels(
    people: People, summary: VariableSummary, changes: Classes, least: int
) -> Bool[np.ndarray, " groups"]:
    """Mark the groups whose `changes` differ from a group of levels by 1 to `least - 1` people.

    Groups add up to those of a coarser table. All that make up such a one are marked too.
    """
    found = total(people, partial(_overlaps_in_part, summary, changes), "Suppressing")
    exposed = np.zeros(summary.n_groups, bool)
    for place in (np.arange(summary.n_groups), *margin_places(summary.shape)):
        add_up = membership(place)
        n_changes = add_up @ found.n_changes
        n_levels = add_up @ found.n_levels
        for shared in found.shared:
            both = (add_up @ shared @ add_up.T).tocoo()
            in_only_one = n_changes[both.row] + n_levels[both.col] - 2 * both.data
            exposed |= np.isin(place, both.row[(in_only_one > 0) & (in_only_one < least)])
    return exposed & (found.n_changes > 0)


def _overlaps_in_part(
    summary: VariableSummary, changes: Classes, histories: Histories
) -> _Overlaps:
    n_groups = summary.n_groups

    def of_block(block: ObservedBlock) -> _Overlaps:
        terms = changes.terms(block)
        (has_change,) = terms.tables
        group = np.where(has_change, block.group_at(terms.dates, terms.later), -1)
        level_group = np.where(block.seen, block.group_at(EVERY_WAVE), -1)
        shared = []
        for dates in terms.ends:
            both = (group >= 0) & (level_group[dates] >= 0)
            places = (group[both], level_group[dates][both])
            shared.append(scipy.sparse.csr_array((np.ones(both.sum()), places), (n_groups,) * 2))
        n_changes = np.bincount(group[group >= 0], minlength=n_groups)
        n_levels = np.bincount(level_group[level_group >= 0], minlength=n_groups)
        return _Overlaps(n_changes, n_levels, shared)

    return add_all(map_blocks(summary, of_block, histories))
