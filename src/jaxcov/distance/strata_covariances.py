"""The covariance matrix that a model gives to the history of someone in each stratum."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxcov.models.kernel import CellMap, Kernel
from jaxcov.moments.cell_maps import make_cell_map
from jaxcov.moments.covariance_set import CovarianceSet
from jaxcov.moments.empirical import number_rows
from jaxcov.moments.pools import Pools
from jaxcov.runtime.arrays import AnyArray


class StrataCovariances(NamedTuple):
    """The cells that fill each stratum's covariance matrix, and where each one goes."""

    cell_map: CellMap
    place: Int[AnyArray, "strata dates dates"]  # among its columns

    def at(self, kernel: Kernel, x: Float[AnyArray, " k"]) -> Float[Array, "strata dates dates"]:
        """Compute the matrices at the coordinates `x`."""
        return kernel.moments(x, self.cell_map)[self.place]


class PoolPlaces(NamedTuple):
    """Where in those matrices each pool is. It serves as an index into them."""

    stratum: Int[np.ndarray, " pools"]
    first: Int[np.ndarray, " pools"]
    second: Int[np.ndarray, " pools"]


def strata_covariances(
    moments: CovarianceSet, pools: Pools
) -> tuple[StrataCovariances, PoolPlaces]:
    """Lay out the matrices for the strata and dates of these `pools`.

    With several variables, each variable at each date counts as a date of its own.
    """
    (cohorts, entries, *kind), stratum = number_rows(*pools.who)
    n_variables = len(moments.scheme.variables)
    # One code stands for the date and the variable at each end of a pool.
    codes = np.array([pools.s, pools.t]) * n_variables
    if pools.variables is not None:
        codes += pools.variables.T
    distinct_codes = np.unique(codes)
    first, second = np.searchsorted(distinct_codes, codes)
    dates, variable = np.divmod(distinct_codes, n_variables)

    # Each two dates that a stratum uses become a moment with a single pool.
    used = np.zeros((len(entries), len(dates)), bool)
    used[stratum, first] = True
    used[stratum, second] = True
    both_used = used[:, :, None] & used[:, None, :]
    pair_stratum, row, column = np.nonzero(np.triu(both_used))
    n_pairs = len(pair_stratum)
    pairs = Pools(
        np.arange(n_pairs),
        cohorts[pair_stratum],
        entries[pair_stratum],
        dates[row],
        dates[column],
        np.ones(n_pairs),
        kind=kind[0][pair_stratum] if kind else None,
    )
    if n_variables > 1:
        pairs = replace(pairs, variables=np.column_stack([variable[row], variable[column]]))
    cell_map = make_cell_map(
        moments.scheme, pairs, moments.grid, pairs.moment[None], pairs.share[None]
    )

    place = np.zeros(both_used.shape, np.int32)
    place[pair_stratum, row, column] = pairs.moment
    place[pair_stratum, column, row] = pairs.moment
    return StrataCovariances(cell_map, place), PoolPlaces(stratum, first, second)
