"""The people behind a set of moments, and their sums."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from itertools import groupby
from operator import itemgetter
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxcov.data.histories import Histories, Outline, People
from jaxcov.moments.covariances import Covariances, Sums
from jaxcov.moments.strata import Strata, sampling_units, unit_numbers
from jaxcov.moments.sweeps import Sweep

_Value = TypeVar("_Value")
# In multiplications. Below this, NumPy is done before a kernel has been compiled.
_WORTH_A_KERNEL = 10**9


@dataclass(frozen=True, eq=False)
class Sample:
    people: People
    statistic: Covariances
    min_count: int

    @cached_property
    def strata(self) -> Strata:
        return Strata(self.people.outline, self.statistic)

    @property
    def outline(self) -> Outline:
        return self.people.outline

    @cached_property
    def cluster_shares(self) -> Float[np.ndarray, " units"]:
        """Each one's share of the weighted observations, which stands for its leverage."""
        sizes = np.zeros(self.outline.n_units)
        for units, own in self.people.map(_cluster_sizes, "Sizes of the clusters"):
            sizes[units] = own
        return sizes / sizes.sum()

    def sums(self, source: Int[np.ndarray, "pools 3"]) -> Sums:
        """For each pool, given by its stratum and the positions of its two dates."""
        products = self.outline.n_people * len(self.outline.waves) ** 2
        sweep = Sweep(self.strata) if products > _WORTH_A_KERNEL else None
        work = partial(_pool_sums, self.strata, source, sweep)
        return total(self.people, work, "Taking moments")

    def count_entering(self, source: Int[np.ndarray, "pools 3"]) -> tuple[int, int]:
        """How many people are in any of these pools, and how many of their values."""
        return total(self.people, partial(_entering, self.strata, source), "Counting people")


def total(people: People, work: Callable[[Histories], _Value], title: str) -> _Value:
    """One pass: the sum over blocks of an array, or of a record of arrays."""
    return reduce(add, people.map(work, title))


def no_sums(strata: Strata, *shape: int) -> Sums:
    n_ends = strata.statistic.n_ends * strata.outline.has_reports
    rows = np.zeros((6 + n_ends * (2 + n_ends), *shape))
    return Sums(*rows[:6], reports=tuple(rows[6:]))  # type: ignore[misc]


def _pool_sums(
    strata: Strata, source: np.ndarray, sweep: Sweep | None, histories: Histories
) -> Sums:
    sums, pools = no_sums(strata, len(source)), strata.by_stratum(source)

    def on_host() -> Iterator[tuple[int, Sums]]:
        for stratum, people in strata.blocks(histories, 2048):
            block = strata.block(histories, stratum, people).from_wave(strata.first_waves[stratum])
            own = strata.statistic.sums(block, np.ones(len(people)))
            yield stratum, own.distinct(block.weight is not None)

    for stratum, parts in groupby(sweep.sums(histories) if sweep else on_host(), itemgetter(0)):
        tables, own = reduce(add, map(itemgetter(1), parts)), pools[stratum]
        found = at_pairs(tables, source[own, 1:].T - len(strata.dates))
        for whole, part in zip(*map(jax.tree.leaves, (sums, found)), strict=True):
            whole[own] = part
    return sums


def _entering(strata: Strata, source: np.ndarray, histories: Histories) -> tuple[int, int]:
    pools, n_people, n_values = strata.by_stratum(source), 0, 0
    for stratum, people in strata.blocks(histories, 2048):
        _, first, second = source[pools[stratum]].T
        paired = np.zeros((len(strata.dates),) * 2, np.float32)
        paired[first, second] = paired[second, first] = 1
        seen = strata.statistic.series(strata.block(histories, stratum, people)).seen
        enters = (seen > 0) & (seen.astype(np.float32) @ paired > 0)
        n_people += int(enters.any(axis=1).sum())
        n_values += int(enters.sum())
    return n_people, n_values


def at_pairs(tables: Sums, from_end: Int[np.ndarray, "2 pools"]) -> Sums:
    """Dates count back from the last, since tables start at different ones."""
    return tables.at(lambda table, turned: table[(..., *from_end[:: -1 if turned else 1])])


def add(one: _Value, other: _Value) -> _Value:
    return jax.tree.map(lambda a, b: a + b, one, other)


def _cluster_sizes(histories: Histories) -> tuple[np.ndarray, np.ndarray]:
    sizes = histories.cell_weights.sum(axis=1, where=~np.isnan(histories.y))
    return unit_numbers(histories), np.bincount(sampling_units(histories), sizes)
