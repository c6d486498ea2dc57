"""`J'WJ` from the structure of a separable model, without the Jacobian `J`.

A *row* is a stratum and an earlier date. A term's moment in row `r`, at the lag `k` and so at the
later date `t`, is

    f = later[t] * unloaded[r, t]          unloaded[r, t] = sum_j table_j[r] * weight_j[k]

Its derivative has a part through the tables and weights, and a part through the later loading:

    df = later[t] * sum_j by_row_j[r] * by_lag_j[k]  +  unloaded[r, t] * d_later[t]

Only `by_row` and `d_later` have an axis of parameters. So in `J'WJ` the sums over later dates can
come first, which leaves a few rows in place of many moments.
"""

from functools import partial
from itertools import combinations_with_replacement
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxcov.models.cells import Cells, column_of, distinct, stratum_of, table_cells
from jaxcov.models.kernel import Kernel, ParameterMap, linearize
from jaxcov.models.terms import DateTable, FactoredTerm, add_up, take
from jaxcov.runtime.arrays import AnyArray

# Rows pay while they have no more than this many places for each moment.
_MOST_WASTE = 6


class _Factors(NamedTuple):
    """A term's `table_j`, `weight_j` and `later`; or their derivatives, with a first axis more."""

    tables: list[Float[Array, "*own rows"]]
    weights: list[Float[Array, "*own lags"]]
    later: Float[Array, "*own dates"] | None


class _LoadingPart(NamedTuple):
    """The part of a term's Jacobian that goes through its loading at the later date."""

    unloaded: Float[Array, "rows dates"]
    d_later: Float[Array, "own dates"]


class _TermJacobian(NamedTuple):
    """A term's Jacobian in its own coordinates, as the pieces of `df`."""

    placement: Float[np.ndarray, "own coordinates"]  # of 0s and 1s
    by_row: list[Float[Array, "own rows"]]
    by_lag: list[Float[Array, " lags"]]
    later: Float[Array, " dates"]
    loading: _LoadingPart | None  # None if the term has no loadings at the later date


class Gram(eqx.Module):
    """The moments laid out by row, for a diagonal `W` and moments that are each one cell.

    `by_lag` and `by_date` give the position of the moment in each place. Where there is none, they
    give one past the last.
    """

    stratum: Int[AnyArray, " rows"]
    date: Int[AnyArray, " rows"]  # from the first wave
    by_lag: Int[AnyArray, "rows lags"]
    by_date: Int[AnyArray, "rows dates"]

    @classmethod
    def of(cls, kernel: Kernel, cells: Cells) -> "Gram | None":
        """Lay out these cells, or give None where that would not pay."""
        width = kernel.width
        n_moments = cells.s.size
        earlier = column_of(cells, cells.s[0])
        row_codes, row = distinct(stratum_of(cells)[0] * width + earlier)
        n_rows = len(row_codes)
        if not kernel.separable or n_rows * width > _MOST_WASTE * n_moments:
            return None
        lag = cells.lag[0]
        moment = np.arange(n_moments, dtype=np.int32)
        by_lag = np.full((n_rows, width), n_moments, np.int32)
        by_lag[row, lag] = moment
        if np.count_nonzero(by_lag < n_moments) < n_moments:  # two moments are of the same cell
            return None
        by_date = np.full((n_rows, width), n_moments, np.int32)
        by_date[row, earlier + lag] = moment
        stratum, date = np.divmod(row_codes.astype(np.int32), width)
        return cls(stratum, date, by_lag, by_date)

    def __call__(
        self, kernel: Kernel, x: Float[Array, " coordinates"], weights: Float[Array, " moments"]
    ) -> Float[Array, "coordinates coordinates"]:
        """Work out `J'WJ` at `x`, as `half + half'`. `weights` is the diagonal of `W`."""
        terms = []
        for term, parameter_map in zip(kernel.terms, kernel.parameter_maps, strict=True):
            assert isinstance(term, FactoredTerm)
            if parameter_map.columns:
                terms.append(self._jacobian(term, parameter_map, x))
        weights = jnp.append(weights, 0)  # for the places with no moment
        weights_by_lag = take(weights, self.by_lag)
        weights_by_date = take(weights, self.by_date)
        half = jnp.zeros((kernel.size, kernel.size))

        # For each pair of terms: the two parts through the tables, and the two through loadings.
        for a, b in combinations_with_replacement(terms, 2):
            block = self._rows_with_rows(a, b, weights_by_lag)
            if a.loading is not None and b.loading is not None:
                products = weights_by_date * a.loading.unloaded * b.loading.unloaded
                sums_by_date = jnp.ones(len(products)) @ products
                block += jnp.inner(a.loading.d_later * sums_by_date, b.loading.d_later)
            half += a.placement.T @ block @ b.placement / (2 if a is b else 1)

        # Then one term's part through the tables, with the other's through its loading.
        for b in terms:
            if b.loading is None:
                continue
            weighted = weights_by_date * b.loading.unloaded
            for a in terms:
                over_rows = sum(
                    by_row @ (weighted * self._by_date(by_lag))
                    for by_row, by_lag in zip(a.by_row, a.by_lag, strict=True)
                )
                block = jnp.inner(over_rows * a.later, b.loading.d_later)
                half += a.placement.T @ block @ b.placement
        return half + half.T

    def _rows_with_rows(
        self, a: _TermJacobian, b: _TermJacobian, weights: Float[Array, "rows lags"]
    ) -> Float[Array, "own_a own_b"]:
        """Multiply two terms' parts through their tables, summing over lags before rows."""
        if a.loading is not None or b.loading is not None:
            dates = jax.lax.iota(np.int32, len(a.later))
            later_date = jnp.minimum(dates[:, None] + dates, len(dates) - 1)  # by date and lag
            loadings = take(a.later * b.later, later_date)
            weights = weights * take(loadings, self.date)
        lag_products = jnp.stack([one * other for one in a.by_lag for other in b.by_lag])
        sums_by_row = jnp.inner(lag_products, weights).reshape(len(a.by_lag), len(b.by_lag), -1)
        blocks = []
        for by_row, sums in zip(a.by_row, sums_by_row, strict=True):
            weighted_b = sum(sums[j] * other for j, other in enumerate(b.by_row))
            blocks.append(jnp.inner(by_row, weighted_b))
        return add_up(blocks)

    def _jacobian(
        self, term: FactoredTerm, parameter_map: ParameterMap, x: Float[Array, " coordinates"]
    ) -> _TermJacobian:
        """Differentiate a term's factors, and gather them as the pieces of `df`."""
        factors, derivatives = linearize(
            partial(self._factors, term, parameter_map), parameter_map.coordinates(x)
        )
        by_row = list(derivatives.tables)
        by_lag = list(factors.weights)
        if term.decays:
            # The weights depend on one parameter, so their derivative is one more such product.
            for table, d_weight in zip(factors.tables, derivatives.weights, strict=True):
                direction, profile = _rank_one(d_weight)
                by_row.append(jnp.outer(direction, table))
                by_lag.append(profile)
        placement = np.eye(len(x))[list(parameter_map.columns)]
        if factors.later is None:
            return _TermJacobian(placement, by_row, by_lag, jnp.ones(len(by_lag[0])), None)
        pairs = zip(factors.tables, factors.weights, strict=True)
        unloaded = add_up([table[:, None] * self._by_date(weight) for table, weight in pairs])
        loading = _LoadingPart(unloaded, derivatives.later)
        return _TermJacobian(placement, by_row, by_lag, factors.later, loading)

    def _factors(
        self, term: FactoredTerm, parameter_map: ParameterMap, own: Float[Array, " own"]
    ) -> _Factors:
        """Work out a term's tables in each row, and their weights at each lag."""
        width = self.by_lag.shape[1]
        tables = term.tables(parameter_map.values(own))
        every_lag = table_cells(0, jax.lax.iota(np.int32, width))
        pairs = term.factors(tables, every_lag)
        later = term.later(tables)
        return _Factors(
            tables=[self._by_row(pair.table) for pair in pairs],
            weights=[jnp.broadcast_to(pair.weight, (width,)) for pair in pairs],
            later=None if later is None else jnp.broadcast_to(later[0], (width,)),
        )

    def _by_row(self, table: DateTable) -> Float[Array, " rows"]:
        """Read a table's entry in each row."""
        n_strata, n_dates = table.shape
        stratum = self.stratum if n_strata > 1 else jnp.zeros_like(self.stratum)
        date = self.date if n_dates > 1 else jnp.zeros_like(self.date)
        return take(table.ravel(), stratum * n_dates + date)

    def _by_date(self, by_lag: Float[Array, " lags"]) -> Float[Array, "rows dates"]:
        """Lay values by lag on each row's later dates. Earlier dates have no moment to matter."""
        dates = jax.lax.iota(np.int32, len(by_lag))
        lags = jnp.maximum(dates - dates[:, None], 0)
        return take(take(by_lag, lags), self.date)


def _rank_one(
    matrix: Float[Array, "own lags"],
) -> tuple[Float[Array, " own"], Float[Array, " lags"]]:
    """Write a matrix of rank 1 as an outer product, of multipliers and of its largest row."""
    row = matrix[jnp.argmax(jnp.abs(matrix).sum(axis=1))]
    multipliers = matrix @ row / jnp.where(row.any(), row @ row, 1)
    return multipliers, row
