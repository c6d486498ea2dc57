"""The sampling variance that comes from moments on very few people.

Two or three products say next to nothing about their own variance. So there it is taken from the
fitted model, as if earnings were normal: a person's share of `b'm` is a quadratic form `y'Ay`, and
two such forms have the covariance `2 tr(A C B C)` (Isserlis).
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxcov.distance.padding import roomy_size
from jaxcov.distance.strata_covariances import Entries, StrataCovariances, strata_covariances
from jaxcov.models.cells import AnyArray
from jaxcov.models.kernel import Kernel
from jaxcov.moments.covariance_set import CovarianceSet
from jaxcov.moments.empirical import number_rows
from jaxcov.moments.pools import Pools
from jaxcov.moments.strata import Strata
from jaxcov.people.histories import Histories
from jaxcov.runtime import compiling
from jaxcov.runtime.blocks import map_first
from jaxcov.runtime.memory import how_many

FEW_PEOPLE = 10  # a moment on fewer is a small cell


class Members(NamedTuple):
    """The people who are in any small cell. Those who are alike stand once."""

    stratum: Int[AnyArray, " people"]
    weight: Float[AnyArray, "people dates"]  # 0 where they were not seen
    count: Float[AnyArray, " people"]
    rank: Int[AnyArray, " people"]  # they are only in pools of at least this many


class SmallCells(NamedTuple):
    kernel: Kernel
    covariances: StrataCovariances
    moment: Int[AnyArray, "strata dates dates"]  # of each pool; one past the last if there is none
    pool_sizes: Float[AnyArray, "strata dates dates"]
    share: Float[AnyArray, " moments"]  # that a person of weight 1 has in each
    is_small: Bool[AnyArray, " moments"]
    members: Members

    @classmethod
    def of(cls, moments: CovarianceSet, kernel: Kernel, is_small: np.ndarray) -> SmallCells:
        n, every = moments.counts(""), moments.pools
        stratum = number_rows(every.cohort, every.entry)[1]
        pools = every.take(np.isin(stratum, stratum[is_small[every.moment]]))
        covariances, entries = strata_covariances(moments, pools)
        moment = np.full(covariances.place.shape, len(moments), np.int32)
        moment[entries] = pools.moment
        pool_sizes = np.zeros(moment.shape)
        pool_sizes[entries] = np.rint(pools.share * n[pools.moment])
        if moments.sample:
            members = _members(moments, pools, entries, is_small)
            weight = moments.influence.centres.weight
        else:
            members, weight = _nested_members(*moment.shape[:2]), n
        unbiased = 1 if moments.scheme.raw_products else np.sqrt(n / np.maximum(n - 1, 1))
        return cls(kernel, covariances, moment, pool_sizes, unbiased / weight, is_small, members)

    def covariance(
        self, x: Float[AnyArray, "points k"], rows: Float[AnyArray, "points q moments"]
    ) -> Float[Array, "points q q"]:
        """Of `rows @ moments`: the small cells' own, and their covariance with the others."""
        each = 32 * rows.shape[1] * self.moment[0].size
        at_once = how_many(each, within=2**21, most=len(self.members.count))
        return _covariances(self, x, rows, at_once)


def _covariance(cells: SmallCells, at_once: int, x: Array, rows: Array) -> Array:
    covariances = cells.covariances.at(cells.kernel, x)
    forms = jnp.pad(rows * cells.share, ((0, 0), (0, 1))).at[:, cells.moment].get()
    small = jnp.pad(cells.is_small, (0, 1))[cells.moment]

    def own(person: Members) -> Array:
        z = person.stratum
        inside = jnp.asarray(cells.pool_sizes)[z] >= person.rank
        form = forms[:, z] * jnp.outer(person.weight > 0, person.weight) * inside
        of_small = _symmetric(form * small[z]) @ covariances[z]
        of_all = _symmetric(form * (2 - small[z])) @ covariances[z]
        return 2 * person.count * jnp.einsum("aij,bji->ab", of_small, of_all)

    each = map_first(own, cells.members, (cells.members.count > 0).sum(), at_once)
    return _symmetric(each.sum(axis=0))


@compiling.kernel
def _covariances(cells: SmallCells, x: AnyArray, rows: AnyArray, at_once: int) -> Array:
    return jax.lax.map(lambda point: _covariance(cells, at_once, *point), (x, rows))


def _symmetric(matrices: Array) -> Array:
    return (matrices + matrices.mT) / 2


def _members(
    moments: CovarianceSet, pools: Pools, entries: Entries, is_small: np.ndarray
) -> Members:
    sample = moments.influence.sample
    work = partial(_block_members, sample.strata, pools, entries, is_small[pools.moment])
    found = np.vstack([*sample.people.map(work, "Finding the small cells")])
    distinct, count = np.unique(found, axis=0, return_counts=True)
    more = roomy_size(len(count)) - len(count)  # so that similar samples share compiled code
    distinct = np.pad(distinct, ((0, more), (0, 0)))
    stratum = distinct[:, 0].astype(np.int32)
    return Members(stratum, distinct[:, 1:], np.pad(1.0 * count, (0, more)), 0 * stratum)


def _block_members(
    strata: Strata, pools: Pools, entries: Entries, is_small: np.ndarray, histories: Histories
) -> Float[np.ndarray, "people 1+dates"]:
    """Each one's stratum, and their weight at each date."""
    assert pools.source is not None
    source, first, second = pools.source.T
    position = np.zeros(max(entries.first.max(), entries.second.max()) + 1, int)
    position[entries.first], position[entries.second] = first, second
    found = [np.zeros((0, 1 + len(position)))]
    for number, people in strata.blocks(histories, 2048):
        (own,) = np.nonzero((source == number) & is_small)
        if len(own):
            block = strata.block(histories, number, people)
            seen = strata.statistic.series(block).seen
            inside = (seen[:, first[own]] * seen[:, second[own]]).any(axis=1)
            weight = (seen * strata.statistic.weights(block))[inside][:, position]
            found.append(np.insert(weight, 0, entries.stratum[own[0]], axis=1))
    return np.vstack(found)


def _nested_members(n_strata: int, n_dates: int) -> Members:
    """A file does not say who is in which pool, so the people of a smaller are taken to be in all
    larger ones, as they are under attrition."""
    stratum, rank = np.divmod(np.arange(n_strata * (FEW_PEOPLE - 1)), FEW_PEOPLE - 1)
    return Members(stratum, np.ones((len(rank), n_dates)), np.ones(len(rank)), rank + 1)
