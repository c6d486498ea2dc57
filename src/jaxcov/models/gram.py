"""`J'WJ` from the structure of a separable model, without the Jacobian `J`.

A *row* is an earlier wave `s` and a stratum. A term's moment in row `r`, at the later wave `t`, is

    f = later[t] * unloaded[r, t]          unloaded[r, t] = sum_j table_j[r] * weight_j[s, t]

Its derivative has a part through the tables and weights, and a part through the later loading:

    df = sum_j by_row_j[r] * by_pair_j[s, t]  +  unloaded[r, t] * d_later[t]

Only `by_row` and `d_later` have an axis of parameters. So in `J'WJ` the sums over later waves can
come first, which leaves a few rows in place of many moments.
"""

from collections.abc import Iterator
from functools import partial
from itertools import combinations_with_replacement, product
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcov.models.bands import Bands, InBands
from jaxcov.models.cells import table_cells
from jaxcov.models.kernel import Kernel, ParameterMap, linearize
from jaxcov.models.terms import FactoredTerm, add_up, take
from jaxcov.runtime.arrays import AnyArray

_Square = Float[Array, "coordinates coordinates"]


class _Factors(NamedTuple):
    """A term's `table_j`, `weight_j` and `later`; or their derivatives, with a first axis more."""

    tables: list[Float[Array, "*own waves strata"]]
    weights: list[Float[Array, "*own lags"]]
    later: Float[Array, "*own waves"] | None


class _RowPart(NamedTuple):
    """A part `sum_j by_row_j * by_pair_j` of the Jacobian, along a few directions of its own."""

    directions: Float[AnyArray, "own coordinates"]
    by_row: list[Float[Array, "own waves strata"]]
    by_pair: list[Float[Array, "waves waves"]]


class _LoadingPart(NamedTuple):
    """The part of a term's Jacobian that goes through its loading at the later wave."""

    unloaded: InBands
    d_later: Float[Array, "coordinates waves"]


def gram(
    bands: Bands, kernel: Kernel, x: Float[Array, " coordinates"], weights: Float[Array, " moments"]
) -> _Square:
    """Work out `J'WJ` at `x`, as `half + half'`. `weights` is the diagonal of `W`."""
    parts = []
    for term, parameter_map in zip(kernel.terms, kernel.parameter_maps, strict=True):
        assert isinstance(term, FactoredTerm)
        if parameter_map.columns:
            parts.extend(_jacobian_parts(bands, kernel, term, parameter_map, x))
    row_parts = [part for part in parts if isinstance(part, _RowPart)]
    loading_parts = [part for part in parts if isinstance(part, _LoadingPart)]
    laid_out = bands.lay_out(weights)

    half = _rows_with_rows(bands, row_parts, laid_out)
    for number, b in enumerate(loading_parts):
        weighted = [own * unloaded for own, unloaded in zip(laid_out, b.unloaded, strict=True)]
        by_wave = [_rows_by_wave(bands, a, weighted) for a in row_parts]
        for a in loading_parts[: number + 1]:
            share = 0.5 if a is b else 1.0
            by_wave.append(share * a.d_later * _total_by_wave(bands, a.unloaded, weighted))
        half += jnp.inner(add_up(by_wave), b.d_later)
    return half + half.T


def _rows_with_rows(bands: Bands, parts: list[_RowPart], weights: InBands) -> _Square:
    """Multiply each pair of parts once, summing over later waves before rows."""
    pairs = list(combinations_with_replacement(parts, 2))
    products = jnp.stack([p * q for a, b in pairs for p, q in product(a.by_pair, b.by_pair)])
    sums = []
    for box, own in zip(bands.boxes, weights, strict=True):
        by_row = jnp.einsum("pst,szt->psz", box.pairs(products), own)
        sums.append(by_row.reshape(len(products), -1))
    each_sum = iter(jnp.concatenate(sums, axis=1))

    blocks = []
    for a, b in pairs:
        rows_of_b = [_in_rows(bands, table) for table in b.by_row]
        block = 0
        for table in a.by_row:
            weighted_b = add_up([next(each_sum) * other for other in rows_of_b])
            block += jnp.inner(_in_rows(bands, table), weighted_b)
        share = 0.5 if a is b else 1.0
        blocks.append(share * a.directions.T @ block @ b.directions)
    return add_up(blocks)


def _in_rows(bands: Bands, table: Float[Array, "own waves strata"]) -> Float[Array, "own rows"]:
    """List the rows of all the bands."""
    return jnp.hstack([box.rows(table).reshape(len(table), -1) for box in bands.boxes])


def _rows_by_wave(
    bands: Bands, part: _RowPart, weights: InBands
) -> Float[Array, "coordinates waves"]:
    """Add up the part times the weights, over all that has the same later wave."""
    total = jnp.zeros((len(part.directions), len(bands.waves)))
    for box, own in zip(bands.boxes, weights, strict=True):
        for by_row, by_pair in zip(part.by_row, part.by_pair, strict=True):
            weighted = own * box.pairs(by_pair)[:, None]
            sums = jnp.tensordot(box.rows(by_row), weighted, 2)
            total += _on_all_waves(bands, box.later, sums)
    return part.directions.T @ total


def _total_by_wave(bands: Bands, values: InBands, weights: InBands) -> Float[Array, " waves"]:
    """Add up the values times the weights, over all that has the same later wave."""
    totals = []
    for box, own_values, own_weights in zip(bands.boxes, values, weights, strict=True):
        # XLA multiplies by a row of ones more quickly than it adds along the first axes.
        ones = jnp.ones((1, *box.shape[:2]))
        sums = jnp.tensordot(ones, own_values * own_weights, 2)
        totals.append(_on_all_waves(bands, box.later, sums))
    return add_up(totals)[0]


def _on_all_waves(
    bands: Bands, some: range, values: Float[Array, "own some"]
) -> Float[Array, "own waves"]:
    return jnp.pad(values, ((0, 0), (some.start, len(bands.waves) - some.stop)))


def _jacobian_parts(
    bands: Bands,
    kernel: Kernel,
    term: FactoredTerm,
    parameter_map: ParameterMap,
    x: Float[Array, " coordinates"],
) -> Iterator[_RowPart | _LoadingPart]:
    """Differentiate a term's factors, and gather them as the parts of `df`."""
    factors, derivatives = linearize(
        partial(_factors, bands, kernel, term, parameter_map), parameter_map.coordinates(x)
    )
    directions = np.eye(len(x))[list(parameter_map.columns)]
    lags = bands.every_pair.lag
    later = 1.0 if factors.later is None else factors.later
    weights = [take(weight, lags) for weight in factors.weights]
    yield _RowPart(directions, derivatives.tables, [weight * later for weight in weights])

    if term.decays:
        # The weights depend on one parameter, so their derivatives are along one direction.
        direction, profiles = _rank_one(jnp.stack(derivatives.weights, axis=1))
        tables = [table[None] for table in factors.tables]
        by_pair = [take(profile, lags) * later for profile in profiles]
        yield _RowPart(direction[None] @ directions, tables, by_pair)

    if factors.later is not None:
        unloaded = []
        for box in bands.boxes:
            pairs = zip(factors.tables, weights, strict=True)
            each = [box.rows(table)[..., None] * box.pairs(w)[:, None] for table, w in pairs]
            unloaded.append(add_up(each))
        yield _LoadingPart(unloaded, directions.T @ derivatives.later)


def _factors(
    bands: Bands,
    kernel: Kernel,
    term: FactoredTerm,
    parameter_map: ParameterMap,
    own: Float[Array, " own"],
) -> _Factors:
    """Work out a term's tables, their weights at each lag, and its later loading."""
    tables = term.tables(parameter_map.values(own))
    every_lag = table_cells(0, jax.lax.iota(np.int32, kernel.width))
    pairs = term.factors(tables, every_lag)
    later = term.later(tables)
    if later is not None:
        later = jnp.broadcast_to(bands.at_waves(kernel, later[0]), bands.waves.shape)
    return _Factors(
        tables=[bands.by_wave(kernel, pair.table) for pair in pairs],
        weights=[jnp.broadcast_to(pair.weight, (kernel.width,)) for pair in pairs],
        later=later,
    )


def _rank_one(
    stack: Float[Array, "own factors lags"],
) -> tuple[Float[Array, " own"], Float[Array, "factors lags"]]:
    """Write a stack of multiples of one table as those multiples, and its largest table."""
    largest = stack[jnp.argmax(jnp.abs(stack).sum(axis=(1, 2)))]
    squared_length = jnp.where(largest.any(), jnp.vdot(largest, largest), 1)
    return jnp.tensordot(stack, largest, 2) / squared_length, largest
