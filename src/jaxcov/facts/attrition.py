"""Families of facts about who is observed: retention, leavers, and waves with no earnings."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool

from jaxcov.facts.blocks import EarningsBlock, Terms
from jaxcov.facts.families import FactsByName, FamilyTotals
from jaxcov.runtime.arrays import AnyArray

_BUT_THE_LAST = slice(-1)  # of the waves


class Retention:
    """The share of a wave's people who are seen in the next."""

    n_terms = 2

    def terms(self, block: EarningsBlock) -> Terms:
        seen = block.seen[_BUT_THE_LAST]
        return Terms([seen, seen & block.seen[1:]], block.weight_at(_BUT_THE_LAST), _BUT_THE_LAST)

    def finish(self, totals: FamilyTotals) -> FactsByName:
        return {"retention": totals[1] / totals[0]}


class Leavers:
    """The ranks of people in their last wave, less those of people who will be seen again."""

    n_terms = 6

    def terms(self, block: EarningsBlock) -> Terms:
        seen = block.seen[_BUT_THE_LAST]
        again = _seen_later(block.seen)[_BUT_THE_LAST]
        leaves = seen & ~again
        stays = seen & again
        rank = block.ranks[_BUT_THE_LAST]
        distance = abs(rank - 0.5)
        tables = [leaves, leaves * rank, leaves * distance, stays, stays * rank, stays * distance]
        return Terms(tables, block.weight_at(_BUT_THE_LAST), _BUT_THE_LAST)

    def finish(self, totals: FamilyTotals) -> FactsByName:
        of_leavers = totals[1:3] / totals[0]
        of_stayers = totals[4:] / totals[3]
        rank, distance = of_leavers - of_stayers
        return {"leaver_rank": rank, "leaver_spread": distance}


@dataclass(frozen=True)
class EarningsGaps:
    """The share of waves with no earnings, between a person's first and last."""

    again: bool  # only among the waves that follow such a wave
    n_terms = 2

    @property
    def name(self) -> str:
        return "no_earnings_again" if self.again else "no_earnings"

    def terms(self, block: EarningsBlock) -> Terms:
        xp = block.xp
        seen = block.seen
        seen_earlier = _seen_later(seen[::-1])[::-1]
        at_risk = seen_earlier & _seen_later(seen)
        if self.again:
            at_risk &= xp.roll(seen_earlier & ~seen, 1, axis=0)
        weight = None
        if block.weight is not None:  # a wave with no earnings may have no weight
            mean_weight = (block.weight * seen).sum(axis=0) / xp.maximum(seen.sum(axis=0), 1)
            weight = xp.broadcast_to(mean_weight, seen.shape)
        return Terms([at_risk, at_risk & ~seen], weight)

    def finish(self, totals: FamilyTotals) -> FactsByName:
        return {self.name: totals[1] / totals[0]}


def _seen_later(seen: Bool[AnyArray, "waves people"]) -> Bool[AnyArray, "waves people"]:
    is_later = np.triu(np.ones((len(seen), len(seen)), np.float32), 1)
    return is_later @ seen.astype(np.float32) > 0
