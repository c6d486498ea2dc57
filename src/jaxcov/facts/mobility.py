"""Families of facts about ranks: their correlation, their future mean, and transitions."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from jaxcov.facts.blocks import EarningsBlock, Terms, observed
from jaxcov.facts.families import FactsByName, FamilyTotals, correlation, moved_means
from jaxcov.facts.summary import QUINTILES


@dataclass(frozen=True)
class RankCorrelation:
    """The correlation `r` of ranks `lag` periods apart. They are stretched to -1 <= x, z <= 1.

    Ranks are estimated too: one more person at `x0` raises the rank of all above. That moves `r`
    by `3 * integral from x0 to 1 of g`, where `g(x) = E[z | x] - r x`, and likewise for `z0`. We
    take `g = 5 a P2 + 7 b P3`, with the Legendre polynomials `P2 = (3 x^2 - 1) / 2` and
    `P3 = (5 x^3 - 3 x) / 2`. `a` and `b` are the means of `z - r x` times each, averaged over both
    directions. Up to a constant, the integral is then

        7.5 a (x0 - x0^3) + 3 b (5.25 x0^2 - 4.375 x0^4).
    """

    lag: int
    own_ranks: bool  # a group's people are those among whom they are ranked
    n_terms = 10

    def terms(self, block: EarningsBlock) -> Terms:
        earlier, later = block.pairs(self.lag)
        seen = block.seen[later] & block.seen[earlier]
        stretched = 2 * block.ranks - 1
        x = stretched[earlier] * seen
        z = stretched[later] * seen
        xx = x * x
        zz = z * z
        xz = x * z
        cubes = xx * x + zz * z
        fourth_powers = xx * xx + zz * zz
        tables = [seen, x, z, xx, zz, xz, cubes, fourth_powers, xz * (x + z), xz * (xx + zz)]
        return Terms(tables, block.weight_at(later), earlier, later)

    def finish(self, totals: FamilyTotals) -> FactsByName:
        _, x, z, xx, zz, xz, cubes, fourth_powers, mixed_cubes, mixed_fourths = totals / totals[0]
        r = correlation(x, z, xx, zz, xz)
        if self.own_ranks:
            # 3/2 and 5/2 lead the polynomials, and are halved for the two directions.
            a = 0.75 * (mixed_cubes - r * cubes)
            b = 1.25 * (mixed_fourths - r * fourth_powers)
            _, d_x, d_z, d_xx, d_zz, _, d_cubes, d_fourth_powers, _, _ = moved_means(totals)
            r = r + 7.5 * a * (d_x + d_z - d_cubes)
            r = r + 3 * b * (5.25 * (d_xx + d_zz) - 4.375 * d_fourth_powers)
        return {f"rank_corr[{self.lag}]": r}


@dataclass(frozen=True)
class FutureRank:
    """The mean rank `lag` periods later, of those who have a rank at both dates.

    Its standard error takes the ranks as known.
    """

    lag: int
    of_permanent: bool
    n_terms = 2

    def terms(self, block: EarningsBlock) -> Terms:
        block = observed(block).unmoved
        kind = "permanent_rank" if self.of_permanent else "current_rank"
        earlier, later = block.pairs(self.lag)
        has_rank = ~np.isnan(block.ranked_by(kind))
        seen = has_rank[earlier] & has_rank[later]
        ranks = block.remembered(kind, lambda own: own.ranks_by(kind))
        return Terms([seen, ranks[later] * seen], block.weight_at(later), earlier, later)

    def finish(self, totals: FamilyTotals) -> FactsByName:
        stem = "future_rank_permanent" if self.of_permanent else "future_rank"
        return {f"{stem}[{self.lag}]": totals[1] / totals[0]}


@dataclass(frozen=True)
class Transitions:
    """The probability of each quintile, `lag` periods after being in one."""

    lag: int
    origin: int  # numbered from 0
    n_terms = 1 + QUINTILES

    def terms(self, block: EarningsBlock) -> Terms:
        block = observed(block)
        earlier, later = block.pairs(self.lag)
        starts = block.quintiles[self.origin][earlier] * block.seen[later]
        moves = [starts * destination[later] for destination in block.quintiles]
        return Terms([starts, *moves], block.weight_at(later), earlier, later)

    def finish(self, totals: FamilyTotals) -> FactsByName:
        destinations = range(1, QUINTILES + 1)
        return {f"{self.origin + 1},{to}": totals[to] / totals[0] for to in destinations}
