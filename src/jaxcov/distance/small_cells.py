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
from jaxcov.distance.strata_covariances import PoolPlaces, StrataCovariances, strata_covariances
from jaxcov.models.kernel import Kernel
from jaxcov.moments.covariance_set import CovarianceSet
from jaxcov.moments.empirical import number_rows
from jaxcov.moments.pools import Pools
from jaxcov.moments.strata import Strata
from jaxcov.people.histories import Histories
from jaxcov.runtime import compiling
from jaxcov.runtime.arrays import AnyArray
from jaxcov.runtime.blocks import map_first
from jaxcov.runtime.memory import how_many

FEW_PEOPLE = 10  # a moment on fewer is a small cell
# People are worked on together while their forms fit in these bytes: about a cache's worth.
_BYTES_AT_ONCE = 2**21
# There is room for four copies of each form, in double precision.
_BYTES_PER_ENTRY = 32
# The search for members reads this many people at a time, which bounds its memory.
_PEOPLE_IN_BLOCK = 2048


class Members(NamedTuple):
    """The people who are in any small cell. Those who are alike stand once."""

    stratum: Int[AnyArray, " people"]
    weight: Float[AnyArray, "people dates"]  # 0 where they were not seen
    count: Float[AnyArray, " people"]
    rank: Int[AnyArray, " people"]  # they are only in pools of at least this many


class SmallCells(NamedTuple):
    """All that is needed to take the small cells' sampling variance from the model."""

    kernel: Kernel
    covariances: StrataCovariances
    moment: Int[AnyArray, "strata dates dates"]  # of each pool; one past the last if there is none
    pool_sizes: Float[AnyArray, "strata dates dates"]
    share: Float[AnyArray, " moments"]  # that a person of weight 1 has in each
    is_small: Bool[AnyArray, " moments"]
    members: Members

    @classmethod
    def of(
        cls, moments: CovarianceSet, kernel: Kernel, is_small: Bool[np.ndarray, " moments"]
    ) -> SmallCells:
        """Lay out all the pools of each stratum that has a part in a small cell."""
        n = moments.counts("")
        all_pools = moments.composition.typical
        _, stratum = number_rows(*all_pools.who)
        strata_with_small = stratum[is_small[all_pools.moment]]
        pools = all_pools.take(np.isin(stratum, strata_with_small))
        covariances, places = strata_covariances(moments, pools)

        moment = np.full(covariances.place.shape, len(moments), np.int32)
        moment[places] = pools.moment
        pool_sizes = np.zeros(moment.shape)
        pool_sizes[places] = np.rint(pools.share * n[pools.moment])
        if moments.sample:
            members = _members(moments, pools, places, is_small)
            total_weight = moments.influence.centres.weight
        else:
            n_strata, n_dates, _ = moment.shape
            members = _nested_members(n_strata, n_dates)
            total_weight = n
        # Centred products lose a degree of freedom to their means.
        correction = 1 if moments.scheme.raw_products else np.sqrt(n / np.maximum(n - 1, 1))
        share = correction / total_weight
        return cls(kernel, covariances, moment, pool_sizes, share, is_small, members)

    def covariance(
        self, x: Float[AnyArray, "points k"], rows: Float[AnyArray, "points q moments"]
    ) -> Float[Array, "points q q"]:
        """Compute what small cells add to the covariance of `rows @ moments`, at each point.

        That is their own covariance, and their covariance with the other cells.
        """
        bytes_each = _BYTES_PER_ENTRY * rows.shape[1] * self.moment[0].size
        at_once = how_many(bytes_each, within=_BYTES_AT_ONCE, most=len(self.members.count))
        return _covariances(self, x, rows, at_once)


@compiling.kernel
def _covariances(
    cells: SmallCells,
    x: Float[AnyArray, "points k"],
    rows: Float[AnyArray, "points q moments"],
    at_once: int,
) -> Float[Array, "points q q"]:
    return jax.lax.map(lambda point: _covariance(cells, at_once, *point), (x, rows))


def _covariance(
    cells: SmallCells, at_once: int, x: Float[Array, " k"], rows: Float[Array, "q moments"]
) -> Float[Array, "q q"]:
    """Sum `2 tr(S C (S + 2 L) C)` over the members, at one point.

    `S` and `L` are the parts of a person's form that lie in small and in large cells, and `C` is
    the model's covariance matrix for their stratum.
    """
    covariances = cells.covariances.at(cells.kernel, x)
    # Two dates that have no pool read the 0 after the last moment.
    coefficients = jnp.pad(rows * cells.share, ((0, 0), (0, 1)))
    forms = coefficients.at[:, cells.moment].get()
    is_small = jnp.pad(cells.is_small, (0, 1))[cells.moment]

    def of_person(person: Members) -> Float[Array, "q q"]:
        stratum = person.stratum
        is_in_pool = jnp.asarray(cells.pool_sizes)[stratum] >= person.rank
        form = forms[:, stratum] * jnp.outer(person.weight > 0, person.weight) * is_in_pool
        left = _symmetric(form * is_small[stratum]) @ covariances[stratum]
        right = _symmetric(form * (2 - is_small[stratum])) @ covariances[stratum]
        return 2 * person.count * jnp.einsum("aij,bji->ab", left, right)

    n_members = (cells.members.count > 0).sum()
    by_person = map_first(of_person, cells.members, n_members, at_once)
    return _symmetric(by_person.sum(axis=0))


def _symmetric(matrices: Float[Array, "*stack n n"]) -> Float[Array, "*stack n n"]:
    return (matrices + matrices.mT) / 2


def _members(
    moments: CovarianceSet, pools: Pools, places: PoolPlaces, is_small: Bool[np.ndarray, " moments"]
) -> Members:
    """Find the people in small cells by a pass over the panel."""
    sample = moments.influence.sample
    work = partial(_block_members, sample.strata, pools, places, is_small[pools.moment])
    found = np.vstack(list(sample.people.map(work, "Finding the small cells")))
    distinct, count = np.unique(found, axis=0, return_counts=True)
    n_added = roomy_size(len(count)) - len(count)  # so that similar samples share compiled code
    distinct = np.pad(distinct, ((0, n_added), (0, 0)))
    stratum = distinct[:, 0].astype(np.int32)
    return Members(
        stratum=stratum,
        weight=distinct[:, 1:],
        count=np.pad(count.astype(float), (0, n_added)),
        rank=np.zeros_like(stratum),
    )


def _block_members(
    strata: Strata,
    pools: Pools,
    places: PoolPlaces,
    is_small: Bool[np.ndarray, " pools"],
    histories: Histories,
) -> Float[np.ndarray, "people 1+dates"]:
    """List those of these people who are in a small cell: their stratum and weight at each date."""
    assert pools.source is not None
    pool_stratum, first_column, second_column = pools.source.T
    # Which column of the panel's series holds each date of the model's matrices.
    n_dates = max(places.first.max(), places.second.max()) + 1
    column_of_date = np.zeros(n_dates, int)
    column_of_date[places.first] = first_column
    column_of_date[places.second] = second_column

    found = [np.zeros((0, 1 + n_dates))]
    for stratum, people in strata.blocks(histories, _PEOPLE_IN_BLOCK):
        small_pools = np.flatnonzero((pool_stratum == stratum) & is_small)
        if len(small_pools) == 0:
            continue
        block = strata.block(histories, stratum, people)
        seen = strata.statistic.series(block).seen
        in_pool = seen[:, first_column[small_pools]] * seen[:, second_column[small_pools]]
        is_member = in_pool.any(axis=1)
        weight = seen * strata.statistic.weights(block)
        members_weight = weight[is_member][:, column_of_date]
        found.append(np.insert(members_weight, 0, places.stratum[small_pools[0]], axis=1))
    return np.vstack(found)


def _nested_members(n_strata: int, n_dates: int) -> Members:
    """Stand in for the members where there is only a file, which does not say who is in a pool.

    The people of a smaller pool are taken to be in all larger ones, as they are under attrition.
    """
    per_stratum = FEW_PEOPLE - 1
    n_people = n_strata * per_stratum
    stratum, place = np.divmod(np.arange(n_people), per_stratum)
    return Members(
        stratum, weight=np.ones((n_people, n_dates)), count=np.ones(n_people), rank=place + 1
    )
