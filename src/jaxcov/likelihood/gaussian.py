"""The Gaussian log-likelihood and its derivatives, summed over blocks of rows. Pure JAX.

`x` is the model's coordinates, and `means` is stratum x period.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxcov.likelihood.dense import Dense
from jaxcov.likelihood.kalman import Filter, by_row
from jaxcov.likelihood.rows import FilterRows, RowBlocks
from jaxcov.models.cells import AnyArray
from jaxcov.runtime import compiling

# Second derivatives are taken along this many directions at a time, to bound their memory.
_DIRECTIONS = 8
Directions = tuple[AnyArray, AnyArray]  # in `x` and in `means`


class Gaussian(eqx.Module):
    engine: Filter | Dense
    blocks: RowBlocks

    def value(self, x: Array, means: Array) -> Array:
        """NaN if someone's covariance matrix is not positive definite."""
        return self._sum(lambda rows: _by_row(self.engine, x, means, rows).sum(), 0.0)

    @compiling.kernel
    def value_and_gradient(self, x: AnyArray, means: AnyArray) -> tuple[Array, tuple[Array, Array]]:
        def own(rows: FilterRows) -> tuple[Array, tuple[Array, Array]]:
            value, gradient = _with_gradient(self.engine, x, means, rows)
            return value, gradient[:2]

        return self._sum(own, (0.0, (0 * x, 0 * means)))

    @compiling.kernel
    def mean_information(self, x: AnyArray) -> Array:
        """For each stratum, the sum of its people's inverse covariance matrices."""
        n_strata, periods = self.engine.kernel.n_strata, self.blocks.rows.y.shape[1]
        own = partial(_mean_information, self.engine, x)
        return self._sum(own, jnp.zeros((n_strata, periods, periods)))

    @compiling.kernel
    def mean_information_gradient(self, x: AnyArray, weights: AnyArray) -> Array:
        """That of the sum of its entries, times `weights`."""

        def weighted(at: Array, rows: FilterRows) -> Array:
            return (_mean_information(self.engine, at, rows) * weights).sum()

        return self._sum(partial(jax.grad(weighted), x), 0 * x)

    def _sum(self, function: Callable[[FilterRows], Any], zero: Any) -> Any:
        def add(number: Array, total: Any) -> Any:
            return jax.tree.map(jnp.add, total, function(self.blocks.block(number)))

        return jax.lax.fori_loop(0, self.blocks.count, add, zero)


@compiling.kernel
def scores_along(
    engine: Filter | Dense, x: AnyArray, means: AnyArray, rows: FilterRows, directions: Directions
) -> tuple[Array, Array]:
    """Every row's score along each direction, and Fisher's information among the directions.

    In prediction errors, both need only first derivatives.
    """

    def along(direction: Directions) -> Any:
        point, slopes = jax.jvp(partial(_innovations, engine, rows=rows), (x, means), direction)
        return point[1], slopes, jax.jvp(partial(_density, rows), point, slopes)[1]

    variance, slopes, scores = jax.vmap(along, out_axes=(None, 0, 0))(directions)
    scales = (jax.lax.rsqrt(variance), rows.root / (math.sqrt(2) * variance))
    parts = [(a * b).reshape(len(a), -1) for a, b in zip(slopes, scales, strict=True)]
    return scores, parts[0] @ parts[0].T + parts[1] @ parts[1].T


@compiling.kernel
def differentiate_along(
    engine: Filter | Dense, x: AnyArray, means: AnyArray, rows: FilterRows, directions: Directions
) -> tuple[Array, Array, Array]:
    """Along each direction, the change in the gradient by `x`, by `means` and by `rows.y`."""

    def along(direction: Directions) -> Any:
        return jax.jvp(lambda a, b: _with_gradient(engine, a, b, rows)[1], (x, means), direction)[1]

    if (count := len(directions[0])) <= _DIRECTIONS:
        return jax.vmap(along)(directions)
    # Whole batches only, since a remainder would be compiled separately.
    size = -(-count // -(-count // _DIRECTIONS))
    padded = jax.tree.map(
        lambda a: jnp.resize(a, (-(-count // size), size, *a.shape[1:])), directions
    )
    found = jax.lax.map(jax.vmap(along), padded)
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[:count], found)


@compiling.kernel  # so that the two kernels that call it trace it once
def _with_gradient(
    engine: Filter | Dense, x: Array, means: Array, rows: FilterRows
) -> tuple[Array, tuple[Array, Array, Array]]:
    def total(x: Array, means: Array, y: Array) -> Array:
        return _by_row(engine, x, means, rows._replace(y=y)).sum()

    return jax.value_and_grad(total, argnums=(0, 1, 2))(x, means, rows.y)


def _mean_information(engine: Filter | Dense, x: Array, rows: FilterRows) -> Array:
    def whitened(unit: Array) -> Array:
        errors, variance = engine.innovations(x, rows, unit[:, None] * rows.root)
        return errors * jax.lax.rsqrt(variance)

    columns = jax.vmap(whitened, out_axes=1)(jnp.eye(len(rows.y)))
    if engine.kernel.n_strata == 1:
        return jnp.einsum("tin,tjn->tij", columns, columns).sum(axis=0)[None]
    each = jnp.einsum("tin,tjn->nij", columns, columns)
    return jax.ops.segment_sum(each, rows.stratum, engine.kernel.n_strata)


def _innovations(
    engine: Filter | Dense, x: Array, means: Array, rows: FilterRows
) -> tuple[Array, Array]:
    return engine.innovations(x, rows, rows.y - rows.root * by_row(means.T, rows.stratum))


def _by_row(engine: Filter | Dense, x: Array, means: Array, rows: FilterRows) -> Array:
    return _density(rows, *_innovations(engine, x, means, rows))


def _density(rows: FilterRows, errors: Array, variance: Array) -> Array:
    spread = jnp.log(variance) + rows.seen * math.log(2 * math.pi)
    return -(rows.root**2 * spread + errors**2 / variance).sum(axis=0) / 2
