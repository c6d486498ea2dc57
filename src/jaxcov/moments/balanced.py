"""A replicate's moments and Omega where everyone is seen at every date, and counts the same.

All moments then share their people and their means. So Omega's entries come from fourth moments
that are the same in any order of their four dates, and under half of them need be summed.
"""

from __future__ import annotations

from itertools import pairwise

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxcov.moments.covariances import Centres, PeopleBlock, Sums
from jaxcov.moments.formed_omega import MANY_INFLUENCES, FormedOmega, by_moment
from jaxcov.moments.resampling import Pooling, Replicate, Resampler

# More blocks repeat fewer fourth moments, but each has products of its own to form.
_BLOCKS = 4
_MOST_DATES = 35  # since a kernel holds the place of each of Omega's entries

_Earnings = Float[Array, "people waves"]


class Balanced(eqx.Module):
    """A balanced panel, with one moment for each pair of dates."""

    pooling: Pooling
    dates: tuple[tuple[int, ...], ...] = eqx.field(static=True)  # each moment's first and second

    @classmethod
    def of(cls, resampler: Resampler) -> Balanced | None:
        """Return None for any other panel, and for one too small to gain."""
        block = resampler.tiles.block
        statistic = resampler.pooling.statistic
        n_dates = block.seen.shape[-1] - statistic.lost
        depth, n_moments = resampler.pools.shape
        is_complete = np.all(block.seen, axis=-1).sum() == resampler.n_units
        conditions = (
            is_complete and not resampler.clustered,
            resampler.n_strata == 1 and depth == 1,
            n_moments == n_dates * (n_dates + 1) // 2 and n_dates <= _MOST_DATES,
            block.weight is None and block.reports is None and not resampler.n_coefficients,
            not statistic.raw_products,  # large means would cost Omega its digits
            n_moments * resampler.n_units >= MANY_INFLUENCES,
        )
        if not all(conditions):
            return None
        dates = np.divmod(resampler.pools[0], n_dates)
        return cls(resampler.pooling, tuple(tuple(each.tolist()) for each in dates))

    def replicate(self, y: _Earnings) -> Replicate:
        series = self._series(y)
        first, second = np.array(self.dates)[:, None]
        people = jnp.full(first.shape, len(y), float)
        totals = series @ jnp.ones(len(y))
        products = (series @ series.T)[first, second]
        sums = Sums(people, people, people, totals[first], totals[second], products, ())
        return self.pooling.replicate(sums, jnp)

    def omega(self, y: _Earnings, centres: Centres) -> FormedOmega:
        """Form Omega from some products of the influences `psi`.

        With `c` for the mean products, `psi_st @ psi_uv + c_st c_uv / n` is a fourth moment over
        `n`. It is summed only with its dates in order, in blocks by the second of them.
        """
        series = self._series(y)
        n_dates, n = series.shape
        dates = np.array(self.dates)
        earlier, later = np.sort(dates, axis=0)
        moment_of = np.zeros((n_dates, n_dates), int)
        moment_of[earlier, later] = np.arange(len(earlier))
        means = centres.first[moment_of.diagonal()]
        # A product lays each date out in a row. Otherwise XLA would read them with a stride.
        deviations = (np.eye(n_dates) * n**-0.5) @ (series - means[:, None])
        c = centres.product

        def influence(moment: tuple[Array, Array, Array]) -> Float[Array, " people"]:
            s, t, product = moment
            return deviations[s] * deviations[t] - product

        psi = by_moment(influence, (earlier, later, c / n))
        blocks: list[Array] = []
        place = np.zeros((len(c), len(c)), np.int32)
        for start, stop in pairwise(np.unique(np.arange(_BLOCKS + 1) * n_dates // _BLOCKS)):
            left = np.flatnonzero((later >= start) & (later < stop))
            right = np.flatnonzero(earlier >= start)
            products = _inner(_rows(psi, left), _rows(psi, right))
            places = sum(block.size for block in blocks) + np.arange(products.size)
            place[np.ix_(left, right)] = places.reshape(products.shape)
            blocks.append((products + jnp.outer(c[left], c[right]) / n).ravel())

        four = np.broadcast_arrays(earlier[:, None], later[:, None], earlier, later)
        s, t, u, v = np.sort(four, axis=0)
        fourth_moments = jnp.concatenate(blocks)[place[moment_of[s, t], moment_of[u, v]]]
        return FormedOmega(fourth_moments - jnp.outer(c, c) / n, psi)

    def _series(self, y: _Earnings) -> Float[Array, "dates people"]:
        block = PeopleBlock(y, seen=jnp.ones(y.shape, bool), unit=None, stratum=None)
        return self.pooling.statistic.series(block).y.T


def _rows(psi: Float[Array, "moments people"], moments: Int[np.ndarray, " some"]) -> Array:
    """Take these rows, in rising order. A slice is quicker, where they are consecutive."""
    if moments[-1] - moments[0] == len(moments) - 1:
        return psi[moments[0] : moments[-1] + 1]
    return psi[moments]


def _inner(a: Float[Array, "a people"], b: Float[Array, "b people"]) -> Float[Array, "a b"]:
    """Return `a b'`. On a CPU, XLA copies the second factor, so that is the smaller."""
    if len(a) >= len(b):
        return a @ b.T
    return jax.lax.optimization_barrier(b @ a.T).T
