"""The derivatives that score tests need, at a stack of points, on the host or in a kernel."""

from collections.abc import Callable
from functools import partial
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxcov.distance.prediction import Prediction, Target
from jaxcov.models.cells import AnyArray
from jaxcov.runtime import compiling
from jaxcov.runtime.blocks import map_batches, map_first
from jaxcov.runtime.memory import how_many


class Expansion(NamedTuple):
    """With `f` the fitted moments, `G` their Jacobian and `r` the residuals."""

    fitted: Float[AnyArray, "points moments"]
    gram: Float[AnyArray, "points k k"]  # G'WG
    score: Float[AnyArray, "points k"]  # G'Wr


class Derivatives(NamedTuple):
    """Of one sample's distance. `xp` is jax.numpy while a kernel is traced, and otherwise numpy."""

    distance: Prediction
    padded: Target  # to the size of that `distance`
    target: Target

    @classmethod
    def of(cls, distance: Prediction, target: Target) -> "Derivatives":
        exact = distance.for_one_fit().without_guesses()
        return cls(exact, distance.own_target(target), target)

    @property
    def n_moments(self) -> int:
        return len(self.target.values)

    def expansion(self, x: Float[AnyArray, "points k"], xp: ModuleType) -> Expansion:
        fitted, gram, score = self._each(_expansion, (), x, xp)
        return Expansion(fitted[:, : self.n_moments], gram, score)

    def curvature(
        self, x: Float[AnyArray, "points k"], weights: Float[AnyArray, " moments"], xp: ModuleType
    ) -> Float[AnyArray, "points k k"]:
        """The Hessian of `weights @ f`."""
        padded = xp.pad(weights, (0, len(self.padded.values) - self.n_moments))
        # A power of rho at 0 has no second derivative that autodiff can find.
        return xp.nan_to_num(self._each(_curvature, (padded,), x, xp), posinf=0, neginf=0)

    def along(
        self,
        x: Float[AnyArray, "points k"],
        directions: Float[AnyArray, "points directions k"],
        xp: ModuleType,
    ) -> Float[AnyArray, "points directions moments"]:
        """`G` times each direction."""
        return self._each(_along, (), (x, directions), xp)[..., : self.n_moments]

    def trace_gradient(
        self, x: Float[AnyArray, " k"], matrix: Float[AnyArray, "k moments"], xp: ModuleType
    ) -> Float[AnyArray, " k"]:
        """That of `trace(matrix @ G)`."""
        padded = xp.pad(matrix, ((0, 0), (0, len(self.padded.values) - self.n_moments)))
        columns = self._each(_bend, (x,), (padded, xp.eye(len(x))), xp)
        return xp.nan_to_num(columns, posinf=0, neginf=0).sum(axis=0)

    def _each(self, function: Callable[..., Any], more: tuple, stack: Any, xp: ModuleType) -> Any:
        shared = (self.distance, self.padded, *more)
        if xp is jnp:
            return jax.lax.map(partial(function, *shared), stack)
        size = how_many(8 * self.distance.entries, within=2**23, most=16)
        return map_batches(partial(_first_points, function.__name__, shared), stack, size)


def _expansion(distance: Prediction, target: Target, x: Array) -> tuple[Array, Array, Array]:
    fitted, found = distance.normal_equations(x, target)
    return fitted, found.hessian, -found.gradient


def _curvature(distance: Prediction, target: Target, weights: Array, x: Array) -> Array:
    gradient = jax.grad(lambda at: weights @ distance.fitted(at, target))
    if not distance.is_large:
        return jax.jacfwd(gradient)(x)
    # A column at a time stays in the processor's cache.
    return jax.lax.map(jax.linearize(gradient, x)[1], jnp.eye(len(x)))


def _bend(distance: Prediction, target: Target, x: Array, pair: tuple[Array, Array]) -> Array:
    """The Hessian of `weights @ fitted`, times a direction."""
    weights, direction = pair
    gradient = jax.grad(lambda at: weights @ distance.fitted(at, target))
    return jax.jvp(gradient, (x,), (direction,))[1]


def _along(distance: Prediction, target: Target, point: tuple[Array, Array]) -> Array:
    x, directions = point
    return jax.lax.map(jax.linearize(partial(distance.fitted, data=target), x)[1], directions)


# By name, since a function among a kernel's arguments would keep it out of the cache on disk.
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    function.__name__: function for function in (_expansion, _curvature, _bend, _along)
}


@compiling.light_kernel
def _first_points(name: str, shared: tuple, stack: Any, count: AnyArray) -> Any:
    return map_first(partial(_FUNCTIONS[name], *shared), stack, count, 1)
