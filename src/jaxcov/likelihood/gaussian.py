"""The Gaussian log-likelihood and its derivatives, summed over blocks of rows, in pure JAX.

With one-step prediction errors `e` and their variances `v`, a person's log-likelihood is

    -1/2 * sum over the dates seen of (log(2 pi) + log(v) + e**2 / v)

An engine gives `e` and `v`, by the Kalman filter or from dense matrices. `x` is the model's
coordinates, and `means` has a column for each period and, within it, each variable.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxcov.likelihood.dense import Dense
from jaxcov.likelihood.kalman import Filter, by_row
from jaxcov.likelihood.rows import FilterRows, RowBlocks
from jaxcov.runtime import compiling
from jaxcov.runtime.arrays import AnyArray

# Second derivatives are taken along this many directions at a time, to bound their memory.
_MOST_DIRECTIONS = 8

Engine = Filter | Dense
Coordinates = Float[AnyArray, " k"]
StratumMeans = Float[AnyArray, "strata columns"]
# Each direction moves both the coordinates and the means.
Directions = tuple[Float[AnyArray, "directions k"], Float[AnyArray, "directions strata columns"]]
_Total = TypeVar("_Total")


class Gaussian(eqx.Module):
    """The log-likelihood of one model on one panel."""

    engine: Engine
    blocks: RowBlocks

    def value(self, x: Coordinates, means: StratumMeans) -> Float[Array, ""]:
        """The log-likelihood. It is NaN if someone's covariance matrix is not positive definite."""

        def of_block(rows: FilterRows) -> Array:
            return _log_likelihood(self.engine, x, means, rows)

        return self._sum(of_block, jnp.zeros(()))

    @compiling.kernel
    def value_and_gradient(
        self, x: Coordinates, means: StratumMeans
    ) -> tuple[Float[Array, ""], tuple[Coordinates, StratumMeans]]:
        """The log-likelihood, and its gradients by `x` and by `means`."""

        def of_block(rows: FilterRows) -> tuple[Array, tuple[Array, Array]]:
            value, (by_x, by_means, _) = _with_gradient(self.engine, x, means, rows)
            return value, (by_x, by_means)

        return self._sum(of_block, (jnp.zeros(()), (0 * x, 0 * means)))

    @compiling.kernel
    def mean_information(self, x: Coordinates) -> Float[Array, "strata columns columns"]:
        """The information on each stratum's means: the sum of its people's inverse covariances."""
        n_columns = self.blocks.rows.y.shape[1]
        zero = jnp.zeros((self.engine.kernel.n_strata, n_columns, n_columns))
        return self._sum(partial(_mean_information, self.engine, x), zero)

    @compiling.kernel
    def mean_information_gradient(
        self, x: Coordinates, weights: Float[AnyArray, "strata columns columns"]
    ) -> Coordinates:
        """The gradient by `x` of `sum(weights * mean_information(x))`, which REML needs."""

        def weighted(at: Array, rows: FilterRows) -> Array:
            return (_mean_information(self.engine, at, rows) * weights).sum()

        return self._sum(partial(jax.grad(weighted), x), 0 * x)

    def _sum(self, of_block: Callable[[FilterRows], _Total], zero: _Total) -> _Total:
        """Add up a function's arrays over the blocks that are in use."""

        def add(number: Array, total: _Total) -> _Total:
            return jax.tree.map(jnp.add, total, of_block(self.blocks.block(number)))

        return jax.lax.fori_loop(0, self.blocks.count, add, zero)


@compiling.kernel
def scores_along(
    engine: Engine, x: Coordinates, means: StratumMeans, rows: FilterRows, directions: Directions
) -> tuple[Float[Array, "directions rows"], Float[Array, "directions directions"]]:
    """Every row's score along each direction, and Fisher's information among the directions.

    Both need only first derivatives. With `de[i]` and `dv[i]` those of the prediction errors and
    of their variances along direction `i`, and `w` a row's weight,

        information[i, j] = sum of (de[i] * de[j] / v + w * dv[i] * dv[j] / (2 * v**2))
    """

    def along(direction: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array], Array]:
        innovations, derivatives = jax.jvp(
            partial(_innovations, engine, rows=rows), (x, means), direction
        )
        _, scores = jax.jvp(partial(_log_density, rows), innovations, derivatives)
        _, variances = innovations
        return variances, derivatives, scores

    variances, derivatives, scores = jax.vmap(along, out_axes=(None, 0, 0))(directions)
    of_errors, of_variances = derivatives
    n_directions = len(scores)
    error_scale = jax.lax.rsqrt(variances)
    variance_scale = rows.root / (math.sqrt(2) * variances)
    error_part = (of_errors * error_scale).reshape(n_directions, -1)
    variance_part = (of_variances * variance_scale).reshape(n_directions, -1)
    return scores, error_part @ error_part.T + variance_part @ variance_part.T


@compiling.kernel
def differentiate_along(
    engine: Engine, x: Coordinates, means: StratumMeans, rows: FilterRows, directions: Directions
) -> tuple[
    Float[Array, "directions k"],
    Float[Array, "directions strata columns"],
    Float[Array, "directions columns rows"],
]:
    """Second derivatives: how the gradients by `x`, `means` and `rows.y` change, by direction."""

    def gradients(x: Array, means: Array) -> tuple[Array, Array, Array]:
        return _with_gradient(engine, x, means, rows)[1]

    def along(direction: tuple[Array, Array]) -> tuple[Array, Array, Array]:
        _, changes = jax.jvp(gradients, (x, means), direction)
        return changes

    count = len(directions[0])
    if count <= _MOST_DIRECTIONS:
        return jax.vmap(along)(directions)

    # The last batch is filled with repeats, since a shorter one would be compiled separately.
    n_batches = math.ceil(count / _MOST_DIRECTIONS)
    batch_size = math.ceil(count / n_batches)

    def in_batches(array: Array) -> Array:
        return jnp.resize(array, (n_batches, batch_size, *array.shape[1:]))

    def joined(batches: Array) -> Array:
        return batches.reshape(-1, *batches.shape[2:])[:count]

    changes = jax.lax.map(jax.vmap(along), jax.tree.map(in_batches, directions))
    return jax.tree.map(joined, changes)


@compiling.kernel  # so that the two kernels that call it trace it once
def _with_gradient(
    engine: Engine, x: Coordinates, means: StratumMeans, rows: FilterRows
) -> tuple[Float[Array, ""], tuple[Coordinates, StratumMeans, Float[Array, "columns rows"]]]:
    """A block's log-likelihood, and its gradients by `x`, by `means` and by `rows.y`."""

    def total(x: Array, means: Array, y: Array) -> Array:
        return _log_likelihood(engine, x, means, rows._replace(y=y))

    return jax.value_and_grad(total, argnums=(0, 1, 2))(x, means, rows.y)


def _mean_information(
    engine: Engine, x: Coordinates, rows: FilterRows
) -> Float[Array, "strata columns columns"]:
    """One block's part of `Gaussian.mean_information`.

    The filter is linear, so it whitens each column's dummy as it would the residuals. The cross
    products of the whitened dummies are the inverse covariance matrix.
    """

    def whitened(dummy: Float[Array, " columns"]) -> Float[Array, "columns rows"]:
        errors, variances = engine.innovations(x, rows, dummy[:, None] * rows.root)
        return errors * jax.lax.rsqrt(variances)

    dummies = jax.vmap(whitened, out_axes=1)(jnp.eye(len(rows.y)))
    n_strata = engine.kernel.n_strata
    if n_strata == 1:
        by_date = jnp.einsum("tin,tjn->tij", dummies, dummies)
        return by_date.sum(axis=0)[None]
    inverse_by_row = jnp.einsum("tin,tjn->nij", dummies, dummies)
    return jax.ops.segment_sum(inverse_by_row, rows.stratum, n_strata)


def _log_likelihood(
    engine: Engine, x: Coordinates, means: StratumMeans, rows: FilterRows
) -> Float[Array, ""]:
    errors, variances = _innovations(engine, x, means, rows)
    return _log_density(rows, errors, variances).sum()


def _innovations(
    engine: Engine, x: Coordinates, means: StratumMeans, rows: FilterRows
) -> tuple[Float[Array, "columns rows"], Float[Array, "columns rows"]]:
    """The prediction errors of the rows net of their means, and the variances of those."""
    residuals = rows.y - rows.root * by_row(means.T, rows.stratum)
    return engine.innovations(x, rows, residuals)


def _log_density(
    rows: FilterRows, errors: Float[Array, "columns rows"], variances: Float[Array, "columns rows"]
) -> Float[Array, " rows"]:
    """Each row's log-likelihood. Its errors already carry the root of its weight."""
    log_variances = jnp.log(variances) + rows.seen * math.log(2 * math.pi)
    deviance = rows.root**2 * log_variances + errors**2 / variances
    return -deviance.sum(axis=0) / 2
