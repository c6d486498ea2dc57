"""Covariances as a `Statistic`: the algebra of `Covariances`, read off at each moment's pools."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import groupby
from operator import itemgetter

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxcov.moments.covariance_jacobian import covariance_jacobian
from jaxcov.moments.covariances import Centres, PeopleBlock, Sums
from jaxcov.moments.first_stage import FirstStageJacobian
from jaxcov.moments.passes import Positions, add_all, total
from jaxcov.moments.statistic import DeviceScores, InfluenceRows, Statistic
from jaxcov.moments.strata import Strata, in_blocks
from jaxcov.moments.sweeps import Sweep
from jaxcov.people.histories import Histories, People

# A table of products, people by pools, that stays in the processor's cache.
_PEOPLE_AT_ONCE = 512
_POOLS_AT_ONCE = 384
# Sums by pair of dates are matrix products, which want more rows than that.
PEOPLE_IN_A_PRODUCT = 2048
# With less work than these, NumPy is done before a kernel has been compiled.
_SUMS_WORTH_A_KERNEL = 10**9  # multiplications
_SCORES_WORTH_A_KERNEL = 5 * 10**7  # pairs of a person and a pool


@dataclass(frozen=True, eq=False)
class PooledCovariances(Statistic[PeopleBlock, Sums, Centres]):
    """Covariances that each pool some strata and pairs of dates. Its sums are by pool.

    A block's people are all from one stratum, so that their sums are matrix products.
    """

    strata: Strata
    source: Int[np.ndarray, "pools 3"]  # the stratum, and the positions of the two dates
    moment: Int[np.ndarray, " pools"]
    n_products: int = 0  # pairs of a person and a pool, if they have been counted

    title = "Taking moments"
    in_threads = False

    @cached_property
    def pools_by_stratum(self) -> list[Int[np.ndarray, " some"]]:
        return self.strata.by_stratum(self.source)

    def block_size(self, histories: Histories) -> int:
        """Set no limit, since `split` makes its own blocks."""
        return max(len(histories.y), 1)

    def split(self, histories: Histories, people: Positions | None = None) -> Iterator[Positions]:
        for _, block in self.strata.blocks(histories, _PEOPLE_AT_ONCE, people):
            yield block

    def reader(self, histories: Histories) -> Callable[[Positions], PeopleBlock]:
        stratum = self.strata.of_people(histories)
        return lambda people: self.strata.block(histories, stratum[people[0]], people)

    def sums(self, block: PeopleBlock) -> Sums:
        return self._at_pools([self._tables(block)])

    def add_up(self, histories: Histories) -> Sums:
        """Add each stratum's tables before they are read, on the device if the panel is large."""
        outline = self.strata.outline
        if outline.n_people * len(outline.waves) ** 2 > _SUMS_WORTH_A_KERNEL:
            return self._at_pools(Sweep(self.strata).sums(histories))
        blocks = (
            self.strata.block(histories, stratum, people)
            for stratum, people in self.strata.blocks(histories, PEOPLE_IN_A_PRODUCT)
        )
        return self._at_pools(map(self._tables, blocks))

    def by_moment(self, sums: Sums) -> Sums:
        """Add up the pools of each moment."""
        return jax.tree.map(partial(np.bincount, self.moment), sums._replace(reports=()))

    def finish(self, sums: Sums) -> Float[np.ndarray, " moments"]:
        values, _ = self.strata.statistic.finish(self.by_moment(sums), np)
        return values

    def linearise(self, sums: Sums) -> Centres:
        _, centres = self.strata.statistic.finish(self.by_moment(sums), np)
        return centres

    def influence(self, block: PeopleBlock, linear: Centres) -> Iterator[InfluenceRows]:
        """A moment has at most one pool in a stratum, so each comes up at most once."""
        influence_on = self.strata.statistic.influence(block)
        at_once = _POOLS_AT_ONCE * _PEOPLE_AT_ONCE // len(block.y)
        for pools in in_blocks(self.pools_by_stratum[block.stratum], at_once):
            moments = self.moment[pools]
            _, first, second = self.source[pools].T
            yield moments, influence_on(first, second, linear.take(moments))

    def first_stage_jacobian(self, people: People, linear: Centres) -> FirstStageJacobian:
        work = partial(covariance_jacobian, self.strata, self.source, self.moment, linear)
        return total(people, work, "Allowing for the first stage")

    def device_scores(
        self, linear: Centres, matrix: Float[np.ndarray, "moments k"]
    ) -> DeviceScores | None:
        if self.n_products <= _SCORES_WORTH_A_KERNEL or not matrix.size:
            return None
        return Sweep(self.strata).scores(self.source, self.moment, linear, matrix)

    def _tables(self, block: PeopleBlock) -> tuple[int, Sums]:
        """Return a block's stratum, and its `distinct` sums by date and date."""
        stratum = int(block.stratum)
        since_entry = block.from_wave(self.strata.first_waves[stratum])
        tables = self.strata.statistic.sums(since_entry, np.ones(len(block.y)))
        return stratum, tables.distinct(block.weight is not None)

    def _at_pools(self, tables: Iterable[tuple[int, Sums]]) -> Sums:
        """Read tables, which come in the order of their strata, at each pool's pair of dates."""
        sums = no_sums(self.strata, len(self.source))
        for stratum, of_blocks in groupby(tables, itemgetter(0)):
            pools = self.pools_by_stratum[stratum]
            of_stratum = add_all(own for _, own in of_blocks)
            found = at_pairs(of_stratum, self.source[pools, 1:].T - len(self.strata.dates))
            for whole, part in zip(jax.tree.leaves(sums), jax.tree.leaves(found), strict=True):
                whole[pools] = part
        return sums


def no_sums(strata: Strata, n_pools: int) -> Sums:
    """Return sums that are all 0."""
    n_ends = strata.statistic.n_ends if strata.outline.has_reports else 0
    # Experience at each end of each date, and each product of an end with one of the other date.
    reports = np.zeros((2 * n_ends + n_ends**2, n_pools))
    people, weight, squared_weight, first, second, product = np.zeros((6, n_pools))
    return Sums(people, weight, squared_weight, first, second, product, tuple(reports))


def at_pairs(tables: Sums, from_end: Int[np.ndarray, "2 pools"]) -> Sums:
    """Read `distinct` tables. Dates count back from the last, since tables start at any."""
    first, second = from_end

    def read(table: np.ndarray, transposed: bool) -> np.ndarray:
        if transposed:
            return table[..., second, first]
        return table[..., first, second]

    return tables.at(read)
