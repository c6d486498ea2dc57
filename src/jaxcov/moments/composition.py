"""The covariates of the people behind each moment, as kinds of people for a model's grid.

A moment is matched to the mean, over its own people, of each one's covariance. If that is linear in
the covariates, each pool needs one kind, which has its people's mean path. Otherwise a pool is
split, with a kind for each distinct path.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float, Int

from jaxcov.models.cells import KindTable
from jaxcov.models.covariates import CovariatePaths
from jaxcov.moments.passes import total
from jaxcov.moments.pools import Pools
from jaxcov.moments.strata import Strata
from jaxcov.people.histories import Histories, People
from jaxcov.runtime.memory import require_memory

_PEOPLE_AT_ONCE = 512
_BYTES_PER_PART = 200  # of a pool, with its cell

_Paths = Float[np.ndarray, "kinds 1+periods covariates"]


class Composition(NamedTuple):
    """Three views of the same pools, whose kinds are rows of one table."""

    matched: Pools  # through which a model is matched to the moments
    typical: Pools  # each has the mean path of its whole stratum
    everyone: Pools | None = None  # one for each person, from their first date to their last

    @property
    def together(self) -> Pools:
        """All the pools that a grid must cover."""
        pools = self.matched
        for other in (self.typical, self.everyone):
            if other is not None and other is not self.matched:
                pools = pools.followed_by(other)
        return pools


@dataclass(frozen=True, eq=False)
class Covariates:
    """The people who have a model's covariates, and how finely it needs them."""

    people: People
    is_settled: bool = False  # a model has said what follows, so a grid has them
    by_means: bool = True  # the model is linear in them
    by_person: bool = False  # as for a likelihood


def compose(pools: Pools, strata: Strata, covariates: Covariates) -> Composition:
    """Find the kinds of people in the `pools` of a sample."""
    assert pools.source is not None
    people = covariates.people
    source = pools.source
    stratum = source[:, 0]
    like = next(people.map(_without_people, "Covariates"))
    sums, counts = total(people, partial(_stratum_sums, strata), "Covariates")
    paths = [_ratio(sums, counts)]
    owners = [np.arange(len(strata))]
    typical = replace(pools, kind=stratum)
    matched = typical

    if covariates.by_means:
        size = 8.0 * len(pools) * sums[0].size
        job = f"The mean covariates of {len(pools):,} pools of people"
        require_memory(6 * size, job, "Use fewer moments")
        sums, weight = total(people, partial(_pool_sums, strata, source), "Covariates")
        paths.append(sums / weight[:, None, None])
        owners.append(stratum)
        matched = replace(pools, kind=len(strata) + np.arange(len(pools)))

    everyone = None
    if covariates.by_person or not covariates.by_means:
        histories = people.in_memory("A model that needs each person's covariates")
        example, kind = _distinct_paths(strata, histories)
        first_kind = sum(map(len, paths))
        paths.append(_values(histories)[example])
        owners.append(strata.of_people(histories, example))
        if not covariates.by_means:
            matched = _split(pools, strata, histories, first_kind + kind)
        if covariates.by_person:
            everyone = _one_each(pools, strata, histories, first_kind + kind)

    delays = strata.outline.delays
    kinds = KindTable(
        delays=None if delays is None else delays[np.concatenate(owners)],
        paths=replace(like, values=np.concatenate(paths)),
    )
    if everyone is not None:
        everyone = replace(everyone, kinds=kinds)
    return Composition(replace(matched, kinds=kinds), replace(typical, kinds=kinds), everyone)


def _without_people(histories: Histories) -> CovariatePaths:
    assert histories.covariates is not None
    return histories.covariates.take(np.arange(0))


def _values(histories: Histories) -> Float[np.ndarray, "people 1+periods covariates"]:
    assert histories.covariates is not None
    return histories.covariates.values


def _ratio(sums: _Paths, counts: _Paths) -> _Paths:
    return sums / np.where(counts > 0, counts, np.nan)


def _stratum_sums(strata: Strata, histories: Histories) -> tuple[_Paths, _Paths]:
    """Add up each stratum's known values, and count them."""
    values = _values(histories)
    members = strata.members(histories)
    sums = np.array([np.nansum(values[people], axis=0) for people in members])
    counts = np.array([(~np.isnan(values[people])).sum(axis=0) for people in members])
    return sums, counts


def _weights_in_pools(
    strata: Strata, source: Int[np.ndarray, "pools 3"], histories: Histories
) -> Iterator[tuple[Int[np.ndarray, " people"], Int[np.ndarray, " some"], np.ndarray]]:
    """Yield some people, their stratum's pools, and the weight that each has in each."""
    pools_by_stratum = strata.by_stratum(source)
    for stratum, people in strata.blocks(histories, _PEOPLE_AT_ONCE):
        pools = pools_by_stratum[stratum]
        _, first, second = source[pools].T
        block = strata.block(histories, stratum, people)
        seen = strata.statistic.series(block).seen
        weighted = seen * strata.statistic.weights(block)
        yield people, pools, seen[:, first] * weighted[:, second]


def _pool_sums(
    strata: Strata, source: Int[np.ndarray, "pools 3"], histories: Histories
) -> tuple[_Paths, Float[np.ndarray, " pools"]]:
    """Add up the paths of each pool's people. A sum is unknown if any of its terms is."""
    values = _values(histories)
    flat = values.reshape(len(values), -1)
    sums = np.zeros((len(source), flat.shape[1]))
    total_weight = np.zeros(len(source))
    for people, pools, weight in _weights_in_pools(strata, source, histories):
        own = flat[people]
        is_unknown = np.isnan(own)
        added = weight.T @ np.where(is_unknown, 0, own)
        if is_unknown.any():
            added[weight.T @ is_unknown > 0] = np.nan
        sums[pools] += added
        total_weight[pools] += weight.sum(axis=0)
    return sums.reshape(len(source), *values.shape[1:]), total_weight


def _distinct_paths(
    strata: Strata, histories: Histories
) -> tuple[Int[np.ndarray, " kinds"], Int[np.ndarray, " people"]]:
    """Number the pairs of a stratum and a path. Returns a person of each, and everyone's number."""
    assert histories.covariates is not None
    path = histories.covariates.numbered()
    codes = strata.of_people(histories) * (path.max() + 1) + path
    _, example, kind = np.unique(codes, return_index=True, return_inverse=True)
    return example, kind


def _split(
    pools: Pools, strata: Strata, histories: Histories, kind: Int[np.ndarray, " people"]
) -> Pools:
    """Split each pool into a part for each kind of its people."""
    assert pools.source is not None
    assert pools.people is not None
    n_kinds = len(np.unique(kind))
    require_memory(
        _BYTES_PER_PART * float(np.minimum(pools.people, n_kinds).sum()),
        f"A model that is not linear in its covariates, for {n_kinds:,} distinct paths of them,",
        "Round the covariates, or use fewer moments",
    )
    parts = []
    for people, own_pools, weight in _weights_in_pools(strata, pools.source, histories):
        person, pool = np.nonzero(weight)
        parts.append((own_pools[pool], kind[people[person]], weight[person, pool]))
    pool, own_kind, weight = map(np.concatenate, zip(*parts, strict=True))
    table = scipy.sparse.coo_array((weight, (pool, own_kind)))
    table.sum_duplicates()  # which sorts them by pool
    share_of_pool = table.data / np.bincount(table.row, table.data)[table.row]
    split = pools.take(table.row)
    return replace(split, share=split.share * share_of_pool, kind=table.col, people=None)


def _one_each(
    pools: Pools, strata: Strata, histories: Histories, kind: Int[np.ndarray, " people"]
) -> Pools:
    """Give each person a pool that spans their stratum's dates. Its `moment` is their position.

    Those in a stratum with no moment have none.
    """
    assert pools.source is not None
    pool_stratum = pools.source[:, 0]
    example = np.full(len(strata), -1)
    example[pool_stratum] = np.arange(len(pools))
    earliest = np.full(len(strata), pools.t.max())
    latest = np.full(len(strata), pools.s.min())
    np.minimum.at(earliest, pool_stratum, pools.s)
    np.maximum.at(latest, pool_stratum, pools.t)
    people = np.flatnonzero(example[strata.of_people(histories)] >= 0)
    stratum = strata.of_people(histories, people)
    own = pools.take(example[stratum])
    return replace(own, moment=people, s=earliest[stratum], t=latest[stratum], kind=kind[people])
