"""The derivatives that score tests need, at a stack of points, on the host or in a kernel.

Throughout, `f` is the fitted moments, `G` their Jacobian, `W` the weights and `r` the residuals.
"""

from collections.abc import Callable
from functools import partial
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, PyTree

from jaxcov.distance.prediction import Prediction, Target, whiten
from jaxcov.runtime import compiling
from jaxcov.runtime.arrays import AnyArray
from jaxcov.runtime.blocks import map_batches, map_first
from jaxcov.runtime.memory import how_many

# On the host, one call of a kernel takes as many points as have Jacobians within these bytes,
_BATCH_BYTES = 2**23
# and no more than this, so that a long stack is shared among the cores.
_MOST_IN_BATCH = 64
# In a kernel, a model with no more entries in its Jacobian takes all its points at once.
_FEW_ENTRIES = 2**11


class Expansion(NamedTuple):
    """The terms of the objective's quadratic approximation at each of some points."""

    fitted: Float[AnyArray, "points moments"]  # f
    gram: Float[AnyArray, "points k k"]  # G'WG
    score: Float[AnyArray, "points k"]  # G'Wr


class Derivatives(NamedTuple):
    """The derivatives of one sample's objective and fitted moments.

    In each method, `xp` is jax.numpy while a kernel is traced, and otherwise numpy.
    """

    prediction: Prediction
    padded: Target  # to the size of that prediction
    target: Target
    # Marks the rows of `f`'s Hessians that hold, with their mirror images, all that is not 0.
    curved: Bool[AnyArray, " k"] = None

    @classmethod
    def of(cls, prediction: Prediction, target: Target) -> "Derivatives":
        """Set them up for a single fit on the host, with no approximation to `G'WG`."""
        exact = prediction.for_one_fit().without_guesses()
        return cls(exact, prediction.own_target(target), target)

    @property
    def n_moments(self) -> int:
        return len(self.target.values)

    @property
    def _n_padding(self) -> int:
        return len(self.padded.values) - self.n_moments

    def objective(
        self, x: Float[AnyArray, "points k"], xp: ModuleType
    ) -> Float[AnyArray, " points"]:
        """Return `r'Wr` at each point."""
        if self.prediction.is_large:
            return self._map(_objective, (), x, xp)
        # The whole expansion costs little here, and is compiled anyway.
        residuals = self.expansion(x, xp).fitted - self.target.values
        return (whiten(self.target.root, residuals.T) ** 2).sum(axis=0)

    def expansion(self, x: Float[AnyArray, "points k"], xp: ModuleType) -> Expansion:
        """Return `f`, `G'WG` and `G'Wr` at each point."""
        fitted, gram, score = self._map(_expansion, (), x, xp)
        return Expansion(fitted[:, : self.n_moments], gram, score)

    def curvature(
        self, x: Float[AnyArray, "points k"], weights: Float[AnyArray, " moments"], xp: ModuleType
    ) -> Float[AnyArray, "points k k"]:
        """Return the Hessian of `weights @ f` at each point."""
        padded_weights = xp.pad(weights, (0, self._n_padding))
        curved = np.ones(x.shape[1], bool) if self.curved is None else self.curved
        hessians = self._map(_curvature, (padded_weights, curved), x, xp)
        # A power of rho at 0 has no second derivative that autodiff can find.
        return xp.nan_to_num(hessians, posinf=0, neginf=0)

    def with_sparse_hessians(self, generic: Float[np.ndarray, " k"]) -> "Derivatives":
        """Find which second derivatives are always 0, as they are then at a `generic` point.

        Most parameters are variances, in which moments are linear, so a few rows hold all the rest.
        """
        weights = np.random.default_rng(0).random(self.n_moments)
        remaining = self.curvature(generic[None], weights, np)[0] != 0
        curved = np.zeros(len(generic), bool)
        while remaining.any():
            fullest = remaining.sum(axis=1).argmax()
            curved[fullest] = True
            remaining[fullest] = False
            remaining[:, fullest] = False
        return self._replace(curved=curved)

    def along(
        self,
        x: Float[AnyArray, "points k"],
        directions: Float[AnyArray, "points directions k"],
        xp: ModuleType,
    ) -> Float[AnyArray, "points directions moments"]:
        """Return `G` at each point times each of that point's directions."""
        products = self._map(_along, (), (x, directions), xp)
        return products[..., : self.n_moments]

    def trace_gradient(
        self, x: Float[AnyArray, " k"], matrix: Float[AnyArray, "k moments"], xp: ModuleType
    ) -> Float[AnyArray, " k"]:
        """Return the gradient of `trace(matrix @ G)`.

        It is the sum over `j` of column `j` of the Hessian of `matrix[j] @ f`.
        """
        padded_matrix = xp.pad(matrix, ((0, 0), (0, self._n_padding)))
        columns = self._map(_hessian_times, (x,), (padded_matrix, xp.eye(len(x))), xp)
        return xp.nan_to_num(columns, posinf=0, neginf=0).sum(axis=0)

    def _map(
        self,
        function: Callable[..., PyTree],
        arguments: tuple[AnyArray, ...],
        stack: PyTree,
        xp: ModuleType,
    ) -> PyTree:
        """Call `function(prediction, target, *arguments, row)` for each row of the stack."""
        shared = (self.prediction, self.padded, *arguments)
        if xp is jnp:
            return _each(self.prediction, partial(function, *shared), stack)
        size = how_many(8 * self.prediction.entries, within=_BATCH_BYTES, most=_MOST_IN_BATCH)
        return map_batches(partial(_first_points, function.__name__, shared), stack, size)


def _objective(prediction: Prediction, target: Target, x: Float[Array, " k"]) -> Float[Array, ""]:
    """Return `r'Wr` at one point."""
    return prediction.evaluate_gradient(x, target).objective


def _expansion(
    prediction: Prediction, target: Target, x: Float[Array, " k"]
) -> tuple[Float[Array, " moments"], Float[Array, "k k"], Float[Array, " k"]]:
    """Return `f`, `G'WG` and `G'Wr` at one point."""
    fitted, found = prediction.normal_equations(x, target)
    return fitted, found.hessian, -found.gradient


def _curvature(
    prediction: Prediction,
    target: Target,
    weights: Float[Array, " moments"],
    curved: Bool[Array, " k"],
    x: Float[Array, " k"],
) -> Float[Array, "k k"]:
    """Return the Hessian of `weights @ f` at one point."""
    gradient = jax.grad(lambda at: weights @ prediction.fitted(at, target))
    if not prediction.is_large:
        return jax.jacfwd(gradient)(x)
    # A row at a time stays in the processor's cache.
    _, hessian_times = jax.linearize(gradient, x)
    curved_first = jnp.argsort(~curved)
    rows = map_first(hessian_times, jnp.eye(len(x))[curved_first], curved.sum(), 1)
    rows = jnp.where(curved[:, None], rows[jnp.argsort(curved_first)], 0)
    return jnp.where(curved[:, None], rows, rows.T)


def _hessian_times(
    prediction: Prediction,
    target: Target,
    x: Float[Array, " k"],
    pair: tuple[Float[Array, " moments"], Float[Array, " k"]],
) -> Float[Array, " k"]:
    """Return the Hessian of `weights @ f` times a direction, for one pair of those."""
    weights, direction = pair
    gradient = jax.grad(lambda at: weights @ prediction.fitted(at, target))
    _, product = jax.jvp(gradient, (x,), (direction,))
    return product


def _along(
    prediction: Prediction,
    target: Target,
    point: tuple[Float[Array, " k"], Float[Array, "directions k"]],
) -> Float[Array, "directions moments"]:
    """Return `G` at one point times each of its directions."""
    x, directions = point
    _, jacobian_times = jax.linearize(partial(prediction.fitted, data=target), x)
    return _each(prediction, jacobian_times, directions)


def _each(prediction: Prediction, function: Callable[[PyTree], PyTree], stack: PyTree) -> PyTree:
    """Map in a kernel. A small model takes all the rows at once, or the loop would cost most."""
    if prediction.entries <= _FEW_ENTRIES:
        return jax.vmap(function)(stack)
    return jax.lax.map(function, stack)


# By name, since a function among a kernel's arguments would keep it out of the cache on disk.
_FUNCTIONS: dict[str, Callable[..., PyTree]] = {
    function.__name__: function
    for function in (_objective, _expansion, _curvature, _hessian_times, _along)
}


@compiling.light_kernel
def _first_points(
    name: str, shared: tuple[PyTree, ...], stack: PyTree, count: Int[AnyArray, ""]
) -> PyTree:
    """Apply the function of this name to the first `count` rows of the stack, one at a time."""
    return map_first(partial(_FUNCTIONS[name], *shared), stack, count, 1)
