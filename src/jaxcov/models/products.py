"""Two ways to do a separable model's work by matrix products, in place of a lookup for each cell.

A CPU reads and adds up table entries one cell at a time, but multiplies matrices many at a time.
"""

from __future__ import annotations

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, PyTree

from jaxcov.models.cells import Cells, column_of, stratum_of, table_cells, with_strata
from jaxcov.models.kernel import CellMap, Kernel
from jaxcov.models.state_terms import StateSpaceTerm, entries_of
from jaxcov.models.terms import ByCell, FactoredTerm, read, take
from jaxcov.runtime.arrays import AnyArray

# Products pay while they work out no more than this many entries for each cell that is wanted.
_MOST_WASTE = 8
# A whole table for several variables is no matrix product, so it bears less waste.
_MOST_WASTE_FOR_VARIABLES = 3
# With fewer cells than this, lookups cost too little to be worth replacing.
_FEWEST_CELLS = 2000


class _EveryLag(Cells):
    """A square of cells, with the earlier date down and the lag across."""

    @property
    def lag(self) -> Int[Array, "1 lags"]:
        return jnp.arange(len(self.s), dtype=jnp.int32)[None]


def covariance_by_products(kernel: Kernel, tables: list[PyTree], cells: Cells) -> ByCell:
    """Give `kernel.covariance`, by matrix products where that pays.

    With `j` running over the factors of all the terms, the covariance in stratum `z` is

        C[s, z, k] = sum_j table_j[z, s] * (weight_j[k] * later_j[s + k])

    That is one product for each earlier date `s`. Each cell then reads a single entry.
    """
    if kernel.n_variables > 1:
        return _by_whole_table(kernel, tables, cells)
    n_strata = kernel.n_strata
    width = kernel.width
    if not _pays(kernel, 2 * n_strata * width**2, cells.s.size):  # its derivative fills it again
        return kernel.covariance(tables, cells)
    dates = jnp.arange(width, dtype=jnp.int32)
    later_date = jnp.minimum(dates[:, None] + dates, width - 1)
    square = _EveryLag(
        dates[:, None], later_date, entry=None, cohort=None, _stratum=None, _first_wave=0
    )
    by_stratum = []
    by_lag = []
    for term, own in zip(kernel.terms, tables, strict=True):
        assert isinstance(term, FactoredTerm)
        loading = term.later(own)
        for table, weight in term.factors(own, square):
            if loading is not None:
                weight = weight * read(loading, square, later_date)
            by_stratum.append(jnp.broadcast_to(table.T, (width, n_strata)))
            by_lag.append(weight)
    _, *of_one_shape = jnp.broadcast_arrays(square.lag, *by_lag)
    left = jnp.stack(by_stratum, axis=2)  # dates x strata x factors
    right = jnp.stack(of_one_shape, axis=1)  # dates x factors x lags
    if len(right) == 1:  # no term has loadings, so all dates share one matrix
        right = right[0]
    covariance = jnp.matmul(left, right, precision="highest")
    row = column_of(cells, cells.s) * n_strata + stratum_of(cells)
    return take(covariance.ravel(), row * width + cells.lag)


def _by_whole_table(kernel: Kernel, tables: list[PyTree], cells: Cells) -> ByCell:
    """Add up the terms of several variables in one table, so that each cell is read once."""
    shape = (kernel.n_strata, kernel.width, kernel.n_variables, kernel.width, kernel.n_variables)
    fits_a_table = all(term.by_dates_alone for term in kernel.terms)
    if not fits_a_table or np.prod(shape) > _MOST_WASTE_FOR_VARIABLES * cells.s.size:
        return kernel.covariance(tables, cells)
    stratum, s, variable_s, t, variable_t = np.indices(shape, np.int32, sparse=True)
    every_cell = table_cells(s, np.maximum(s, t), stratum, (variable_s, variable_t))
    parts = []
    for term, own in zip(kernel.terms, tables, strict=True):
        if isinstance(term, StateSpaceTerm):  # its table is of this kind already
            parts.append(own)
        else:
            parts.append(term.lookup(own, every_cell))
    return entries_of(jnp.broadcast_to(sum(parts), shape), cells)


class Mixing(eqx.Module):
    """Averages over strata in the tables, for moments that pool strata at the same two dates.

    A separable covariance is linear in its tables, so the average in equation (15) can be taken
    there. A *blend* is one moment's shares of the strata, and a mixed table has a row for each
    blend in place of one for each stratum:

        mixed[b, s] = sum_z share[s, z, b] * table[z, s]

    Attributes:
        shares: The cell map's weights, for a target that has none of its own.
        source: The place of each `share[s, z, b]` among those weights.
        scale: What to multiply that weight by. It is 0 where the stratum is not in the blend.
    """

    shares: Float[AnyArray, "depth moments"]
    source: Int[AnyArray, "dates strata blends"]
    scale: Float[AnyArray, "dates strata blends"]

    def __call__(self, tables: PyTree, shares: Float[AnyArray, "depth moments"] = None) -> PyTree:
        """Mix each table that varies by stratum."""
        shares = jnp.asarray(self.shares if shares is None else shares)
        blends = take(shares.ravel(), self.source) * self.scale
        n_dates, n_strata, _ = blends.shape

        def mix(table: Float[Array, "..."]) -> Float[Array, "..."]:
            if table.ndim < 2 or len(table) == 1:
                return table
            whole = jnp.broadcast_to(table, (n_strata, n_dates))
            return jnp.einsum("zs,szb->bs", whole, blends, precision="highest")

        return jax.tree.map(mix, tables)


def split_mixing(kernel: Kernel, cell_map: CellMap) -> tuple[Mixing | None, CellMap]:
    """Split a cell map into a mixing, if there is one that pays, and the map that is left.

    The cells of the map that is left have blends for their strata.
    """
    cells = cell_map.cells
    weights = cell_map.weights
    if weights is None:
        return None, cell_map
    run_length = _run_length(cells)
    if run_length == 1:
        return None, cell_map
    by_run = (-1, run_length, cells.s.shape[1])
    date = column_of(cells, cells.s[::run_length])
    blends_by_date = np.bincount(date.ravel())
    shape = (kernel.width, kernel.n_strata, int(blends_by_date.max()))
    if not _pays(kernel, int(np.prod(shape)), cells.s.size):
        return None, cell_map

    # Each run of each moment is a blend. Those with the same earlier date are numbered from 0.
    order = np.argsort(date, axis=None, kind="stable")
    first_of_date = np.cumsum(blends_by_date) - blends_by_date
    blend = np.empty(date.shape, np.int32)
    blend.flat[order] = np.arange(date.size) - np.repeat(first_of_date, blends_by_date)

    # A blend's shares sum to 1. The run's total weight, such as a sign, stays in the map.
    weight = weights.reshape(by_run)
    totals = weight.sum(axis=1)
    run, member, moment = np.nonzero(weight)
    stratum = stratum_of(cells).reshape(by_run)[run, member, moment]
    place = (date[run, moment], stratum, blend[run, moment])
    source = np.zeros(shape, np.int32)
    source[place] = np.flatnonzero(weight)
    scale = np.zeros(shape)
    scale[place] = 1 / totals[run, moment]
    if np.count_nonzero(scale) < len(run):  # suppression has given two pools the same stratum
        return None, cell_map

    first_of_run = jax.tree.map(lambda leaf: leaf[::run_length] if leaf.ndim else leaf, cells)
    remaining = CellMap(with_strata(first_of_run, blend), None if len(totals) == 1 else totals)
    return Mixing(weights, source, scale), remaining


def _run_length(cells: Cells) -> int:
    """Count the consecutive rows of cells that have the same dates, and differ only by stratum.

    Such runs all have one length, and there is one for each pair of dates in a moment, as for the
    four of equation (16). It is 1 if the cells are not laid out so.
    """
    depth, n_moments = cells.s.shape
    like_first = (cells.s == cells.s[0]).all(axis=1) & (cells.t == cells.t[0]).all(axis=1)
    length = int(np.append(like_first, False).argmin())
    if length == 1 or depth % length:
        return 1
    for dates in (cells.s, cells.t):
        by_run = dates.reshape(-1, length, n_moments)
        if (by_run != by_run[:, :1]).any():
            return 1
    return length


def _pays(kernel: Kernel, n_entries: int, n_cells: int) -> bool:
    """Whether working out `n_entries` by products beats looking up `n_cells`."""
    return kernel.separable and n_cells >= max(_FEWEST_CELLS, n_entries / _MOST_WASTE)
