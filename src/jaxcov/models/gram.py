"""`J'WJ` from the structure of a separable model, without the Jacobian `J`.

A *row* is an earlier wave `s` and a stratum. With the loading `p`, a term's moment in row `r`, at
the later wave `t`, is

    f = p[s] p[t] bare[r, t]               bare[r, t] = sum_j table_j[r] * weight_j[s, t]

Its derivative has a part through the tables and weights, and a part through the loading:

    df = sum_j by_row_j[r] * by_pair_j[s, t]  +  bare[r, t] * (p[s] dp[t] + p[t] dp[s])

Only `by_row` and `dp` have an axis of parameters. So in `J'WJ` the sums over later waves can come
first, which leaves a few rows in place of many moments.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import combinations_with_replacement, product
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcov.models.bands import Bands, Box, InBands, padded
from jaxcov.models.cells import table_cells
from jaxcov.models.kernel import Kernel, linearize
from jaxcov.models.parameter_map import ParameterMap
from jaxcov.models.terms import FactoredTerm, Values, add_up, take

_Square = Float[Array, "coordinates coordinates"]


class _Factors(NamedTuple):
    """A term's `table_j` and `weight_j`; or their derivatives, with a first axis more."""

    tables: list[Float[Array, "*own waves strata"]]
    weights: list[Float[Array, "*own lags"]]


class _RowPart(NamedTuple):
    """A part `sum_j by_row_j * by_pair_j` of the Jacobian, along a few directions of its own."""

    directions: Float[Array, "own coordinates"]
    by_row: list[Float[Array, "own waves strata"]]
    by_pair: list[Float[Array, "waves waves"]]


class _LoadingPart(NamedTuple):
    """The part of a term's Jacobian that goes through its loading."""

    bare: InBands
    loading: Float[Array, " waves"]
    d_loading: Float[Array, "coordinates waves"]


def gram(
    bands: Bands, kernel: Kernel, x: Float[Array, " coordinates"], weights: Float[Array, " moments"]
) -> _Square:
    """Work out `J'WJ` at `x`, as `half + half'`. `weights` is the diagonal of `W`."""
    parts: list[_RowPart | _LoadingPart] = []
    for term, parameter_map in zip(kernel.terms, kernel.parameter_maps, strict=True):
        assert isinstance(term, FactoredTerm)
        if parameter_map.columns:
            parts.extend(_jacobian_parts(bands, kernel, term, parameter_map, x))
    row_parts = [part for part in parts if isinstance(part, _RowPart)]
    loading_parts = [part for part in parts if isinstance(part, _LoadingPart)]
    laid_out = bands.lay_out(weights)

    half = _rows_with_rows(bands, row_parts, laid_out)
    for number, b in enumerate(loading_parts):
        weighted = [own * bare for own, bare in zip(laid_out, b.bare, strict=True)]
        by_wave = _rows_by_wave(bands, row_parts, b.loading, weighted)
        for a in loading_parts[: number + 1]:
            share = 0.5 if a is b else 1.0
            by_wave += share * _loading_by_wave(bands, a, b.loading, weighted)
        half += jnp.inner(by_wave, b.d_loading)
    return half + half.T


def _rows_with_rows(bands: Bands, parts: list[_RowPart], weights: InBands) -> _Square:
    """Multiply each pair of parts once, summing over later waves before rows."""
    # The second of a pair is the one that is weighted, so it should have the fewer directions.
    widest_first = sorted(parts, key=lambda part: -len(part.directions))
    pairs = list(combinations_with_replacement(widest_first, 2))
    products = jnp.stack([p * q for a, b in pairs for p, q in product(a.by_pair, b.by_pair)])
    sums = []
    for box, own in zip(bands.boxes, weights, strict=True):
        sums.append(_over_later_waves(box, products, own).reshape(len(products), -1))
    each_sum = iter(jnp.concatenate(sums, axis=1))

    blocks = []
    for a, b in pairs:
        rows_of_b = [_in_rows(bands, table) for table in b.by_row]
        block = jnp.zeros(())
        for table in a.by_row:
            weighted_b = add_up([next(each_sum) * other for other in rows_of_b])
            block += jnp.inner(_in_rows(bands, table), weighted_b)
        share = 0.5 if a is b else 1.0
        blocks.append(share * a.directions.T @ block @ b.directions)
    return add_up(blocks)


def _over_later_waves(
    box: Box, by_pair: Float[Array, "stack waves waves"], weights: Float[Array, "earlier strata _"]
) -> Float[Array, "stack earlier strata"]:
    """Add up each table times one band's weights, within each row."""
    return jnp.einsum("pst,szt->psz", box.pairs(by_pair), weights)


def _in_rows(bands: Bands, table: Float[Array, "own waves strata"]) -> Float[Array, "own rows"]:
    """List the rows of all the bands."""
    return jnp.hstack([box.rows(table).reshape(len(table), -1) for box in bands.boxes])


def _rows_by_wave(
    bands: Bands, parts: list[_RowPart], loading: Float[Array, " waves"], weights: InBands
) -> Float[Array, "coordinates waves"]:
    """For each wave, add up the parts times the weights over the moments with a date there.

    Each moment is also multiplied by the `loading` at its other date.
    """
    n_waves = len(bands.waves)
    loaded_later = jnp.stack([by_pair * loading for part in parts for by_pair in part.by_pair])
    n_strata = parts[0].by_row[0].shape[-1]
    row_sums = jnp.zeros((len(loaded_later), n_waves, n_strata))
    for box, own in zip(bands.boxes, weights, strict=True):
        sums = _over_later_waves(box, loaded_later, own)
        row_sums += padded(sums, (box.earlier, box.strata), (n_waves, n_strata))
    each_sum = iter(row_sums)

    totals = []
    for part in parts:
        total = add_up([by_row * next(each_sum) for by_row in part.by_row]) @ jnp.ones(n_strata)
        for box, own in zip(bands.boxes, weights, strict=True):
            for by_row, by_pair in zip(part.by_row, part.by_pair, strict=True):
                weighted = own * box.pairs(by_pair * loading[:, None])[:, None]
                at_later_wave = jnp.tensordot(box.rows(by_row), weighted, 2)
                total += padded(at_later_wave, (box.later,), (n_waves,))
        totals.append(part.directions.T @ total)
    return add_up(totals)


def _loading_by_wave(
    bands: Bands, part: _LoadingPart, loading: Float[Array, " waves"], weights: InBands
) -> Float[Array, "coordinates waves"]:
    """Do as `_rows_by_wave` does, for a loading's part. The sum over strata comes first."""
    square = (len(bands.waves), len(bands.waves))
    by_pair = jnp.zeros(square)
    for box, bare, own in zip(bands.boxes, part.bare, weights, strict=True):
        # XLA multiplies by ones more quickly than it adds along a middle axis.
        ones = jnp.ones(box.shape[:2])
        over_strata = jnp.einsum("sz,szt->st", ones, bare * own)
        by_pair += padded(over_strata, (box.earlier, box.later), square)
    either_way = by_pair + by_pair.T
    at_same_date = part.d_loading * (either_way @ (part.loading * loading))
    at_other_date = (part.d_loading * loading) @ either_way * part.loading
    return at_same_date + at_other_date


def _jacobian_parts(
    bands: Bands,
    kernel: Kernel,
    term: FactoredTerm,
    parameter_map: ParameterMap,
    x: Float[Array, " coordinates"],
) -> Iterator[_RowPart | _LoadingPart]:
    """Differentiate a term's factors, and gather them as the parts of `df`."""
    values, d_values = linearize(lambda at: parameter_map.values(parameter_map.coordinates(at)), x)
    # The bare factors are differentiated by the values that are no loadings, which are often few.
    is_bare = np.ones(len(values), bool)
    for block in term.loadings:
        block.own(is_bare)[:] = False
    bare_factors = partial(_factors, bands, kernel, replace(term, loadings=()))
    factors, derivatives = linearize(bare_factors, values, np.eye(len(values))[is_bare])
    directions = d_values.T[is_bare]
    lags = bands.every_pair.lag
    weights = [take(weight, lags) for weight in factors.weights]

    both_loadings: Array | float = 1.0
    if term.loadings:
        loading, d_loading = linearize(partial(_loading, bands, kernel, term), values, d_values)
        both_loadings = jnp.outer(loading, loading)
        bare = []
        for box in bands.boxes:
            pairs = zip(factors.tables, weights, strict=True)
            each = [box.rows(table)[..., None] * box.pairs(w)[:, None] for table, w in pairs]
            bare.append(add_up(each))
        yield _LoadingPart(bare, loading, d_loading)

    yield _RowPart(directions, derivatives.tables, [weight * both_loadings for weight in weights])

    if term.decays:
        # The weights depend on one parameter, so their derivatives are along one direction.
        direction, profiles = _rank_one(jnp.stack(derivatives.weights, axis=1))
        tables = [table[None] for table in factors.tables]
        by_pair = [take(profile, lags) * both_loadings for profile in profiles]
        yield _RowPart(direction[None] @ directions, tables, by_pair)


def _factors(bands: Bands, kernel: Kernel, term: FactoredTerm, values: Values) -> _Factors:
    """Work out a term's tables, and their weights at each lag."""
    every_lag = table_cells(0, jax.lax.iota(np.int32, kernel.width))
    pairs = term.factors(term.tables(values), every_lag)
    return _Factors(
        tables=[bands.by_wave(kernel, pair.table) for pair in pairs],
        weights=[jnp.broadcast_to(pair.weight, (kernel.width,)) for pair in pairs],
    )


def _loading(
    bands: Bands, kernel: Kernel, term: FactoredTerm, values: Values
) -> Float[Array, " waves"]:
    by_date = term.later(term.tables(values))
    assert by_date is not None
    return jnp.broadcast_to(bands.at_waves(kernel, by_date[0]), bands.waves.shape)


def _rank_one(
    stack: Float[Array, "own factors lags"],
) -> tuple[Float[Array, " own"], Float[Array, "factors lags"]]:
    """Write a stack of multiples of one table as those multiples, and its largest table."""
    largest = stack[jnp.argmax(jnp.abs(stack).sum(axis=(1, 2)))]
    squared_length = jnp.where(largest.any(), jnp.vdot(largest, largest), 1)
    return jnp.tensordot(stack, largest, 2) / squared_length, largest
