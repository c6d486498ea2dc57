"""The covariance matrix that a model gives to the history of someone in each stratum."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxcov.models.cells import AnyArray
from jaxcov.models.kernel import CellMap, Kernel
from jaxcov.moments.cell_maps import make_cell_map
from jaxcov.moments.covariance_set import CovarianceSet
from jaxcov.moments.empirical import number_rows
from jaxcov.moments.pools import Pools


class StrataCovariances(NamedTuple):
    cell_map: CellMap
    place: Int[AnyArray, "strata dates dates"]  # among its columns

    def at(self, kernel: Kernel, x: AnyArray) -> Float[Array, "strata dates dates"]:
        return kernel.moments(x, self.cell_map)[self.place]


class Entries(NamedTuple):
    """Where in those matrices each pool is."""

    stratum: Int[np.ndarray, " pools"]
    first: Int[np.ndarray, " pools"]
    second: Int[np.ndarray, " pools"]


def strata_covariances(moments: CovarianceSet, pools: Pools) -> tuple[StrataCovariances, Entries]:
    """For the strata and dates of these `pools`. With several variables, each is a date."""
    (cohorts, entries), stratum = number_rows(pools.cohort, pools.entry)
    size = len(moments.scheme.variables)
    ends = np.array([pools.s, pools.t]) * size
    if pools.variables is not None:
        ends += pools.variables.T
    columns = np.unique(ends)
    first, second = np.searchsorted(columns, ends)
    dates, variable = np.divmod(columns, size)
    used = np.zeros((len(entries), len(dates)), bool)
    used[stratum, first] = used[stratum, second] = True
    z, i, j = np.nonzero(np.triu(used[:, :, None] & used[:, None, :]))
    pairs = Pools(np.arange(len(z)), cohorts[z], entries[z], dates[i], dates[j], np.ones(len(z)))
    if size > 1:
        pairs = replace(pairs, variables=np.column_stack([variable[i], variable[j]]))
    cell_map = make_cell_map(
        moments.scheme, pairs, moments.grid, pairs.moment[None], pairs.share[None]
    )
    place = np.zeros((*used.shape, len(dates)), np.int32)
    place[z, i, j] = place[z, j, i] = pairs.moment
    return StrataCovariances(cell_map, place), Entries(stratum, first, second)
