"""Functions of the parameters, in the form in which a solver can hold them at given values.

`k` counts the solver's coordinates, and `q` the entries that one hypothesis holds.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from types import ModuleType
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxcov.errors import JaxcovError
from jaxcov.inference.identification import generic_point
from jaxcov.models.bound import BoundModel
from jaxcov.models.expressions import Expression, as_vector
from jaxcov.models.user_code import Program
from jaxcov.runtime import compiling
from jaxcov.runtime.arrays import AnyArray
from jaxcov.runtime.blocks import map_batches, map_first
from jaxcov.runtime.precision import in_float64
from jaxcov.solve.conditions import Condition

# The points that one call of the compiled kernel differentiates at.
_BATCH = 16
# A solved value is 0 if it is below this share of a typical value.
_ROUNDS_TO_ZERO = 1e-13
# A restriction is met if it is within this share of the size of its terms.
_MET = 1e-12
# Two entries are the same function if their mantissas agree to this many decimals.
_DECIMALS = 11


class OfParameters(Condition):
    """A function of the parameters by name, turned into a function of the solver's coordinates."""

    program: Program = eqx.field(static=True)

    @classmethod
    def of(cls, function: Expression, bound: BoundModel) -> OfParameters:
        run = partial(_at_coordinates, function, bound)
        return cls(Program.of(run, np.ones(len(bound.free))))

    def __call__(self, x: Float[AnyArray, " k"]) -> Float[Array, " entries"]:
        return self.program.run(x)


def _at_coordinates(
    function: Expression, bound: BoundModel, x: Float[AnyArray, " k"]
) -> Float[Array, " entries"]:
    """Evaluate a function of the named parameters at the solver's coordinates."""
    free = bound.to_parameters(jnp.asarray(x), jnp)
    params: dict[str, AnyArray] = {name: bound.constant[name] for name in bound.fixed}
    params |= dict(zip(bound.names, free, strict=True))
    return as_vector(function)(params)


class Nulls(NamedTuple):
    """A stack of hypotheses. Each says that some entries of `functions` have some values."""

    functions: Condition | None  # None for the coordinates themselves
    which: Int[AnyArray, "trials q"]
    values: Float[AnyArray, "trials q"]

    def take(self, trials: Int[AnyArray, " chosen"] | slice) -> Nulls:
        """Keep some of the hypotheses."""
        return self._replace(which=self.which[trials], values=self.values[trials])

    def linearized(
        self, x: Float[AnyArray, "trials k"], xp: ModuleType
    ) -> tuple[Float[AnyArray, "trials q"], Float[AnyArray, "trials q k"]]:
        """Give the tested functions at each point, and their gradients."""
        if self.functions is None:
            gradients = xp.eye(x.shape[1])[self.which]
            return xp.take_along_axis(x, self.which, axis=1), gradients
        if xp is jnp:
            return _linearized(self.functions, (x, self.which), np.array(len(x)))
        with compiling.quickly():
            return map_batches(partial(_linearized, self.functions), (x, self.which), _BATCH)


@compiling.kernel
def _linearized(
    functions: Condition,
    points: tuple[Float[AnyArray, "trials k"], Int[AnyArray, "trials q"]],
    count: Int[AnyArray, ""],
) -> tuple[Float[Array, "trials q"], Float[Array, "trials q k"]]:
    """Give some entries and their gradients at the first `count` points.

    Each point comes with the numbers of the entries that are wanted there.
    """
    # In reverse, an entry with no derivative, such as a root at 0, would spoil all the others'.
    jacobian = jax.jacfwd if isinstance(functions, OfParameters) else jax.jacrev

    def at_one(
        point: tuple[Float[Array, " k"], Int[Array, " q"]],
    ) -> tuple[Float[Array, " q"], Float[Array, "q k"]]:
        x, which = point

        def twice(at: Float[Array, " k"]) -> tuple[Array, Array]:
            values = functions(at)[which]
            return values, values

        gradients, values = jacobian(twice, has_aux=True)(x)
        return values, gradients

    return map_first(at_one, points, count, 1)


@in_float64
def null_of(restrictions: list[Expression], text: str, bound: BoundModel, variance: float) -> Nulls:
    """State the hypothesis that all `restrictions` are 0.

    If each only fixes a coordinate, it is stated of the coordinates, and needs no new kernel.
    """
    together = partial(each_of, restrictions)
    functions = partial(_at_coordinates, together, bound)
    point = generic_point(bound, variance)
    jacobian = np.asarray(jax.jacfwd(functions)(point))
    if not jacobian.any(axis=1).all():
        raise JaxcovError(f"A restriction in {text!r} involves no free parameter. Remove it.")

    columns = np.abs(jacobian).argmax(axis=1)
    each_has_one_coordinate = ((jacobian != 0).sum(axis=1) == 1).all()
    are_distinct = len(set(columns)) == len(columns)
    if each_has_one_coordinate and are_distinct:
        x = _solved_if_linear(functions, jacobian, bound, point)
        if x is not None:
            is_outside = (x < bound.lower) | (x > bound.upper)
            if is_outside[columns].any():
                raise JaxcovError(
                    f"{text!r} lies outside the bounds of the fit. Change one of them."
                )
            return Nulls(None, columns[None], x[columns][None])

    size = len(jacobian)
    return Nulls(OfParameters.of(together, bound), np.arange(size)[None], np.zeros((1, size)))


def _solved_if_linear(
    functions: Callable[[Float[AnyArray, " k"]], Float[Array, " q"]],
    jacobian: Float[np.ndarray, "q k"],
    bound: BoundModel,
    point: Float[np.ndarray, " k"],
) -> Float[np.ndarray, " k"] | None:
    """Take one Newton step in the parameters from `point`, and give its end if it is a root."""
    parameters = bound.to_parameters(point)
    # A coordinate is its parameter, or the square of it.
    chain_rule = np.where(bound.squared, 2 * parameters, 1)
    solved = parameters - np.linalg.pinv(jacobian * chain_rule) @ functions(point)
    is_zero = np.abs(solved) < _ROUNDS_TO_ZERO * np.abs(point)
    x = bound.to_coordinates(np.where(is_zero, 0, solved))
    tolerance = _MET * np.abs(jacobian) @ np.abs(point)
    is_root = (np.abs(functions(x)) <= tolerance).all()
    return np.asarray(x) if is_root else None


def each_of(functions: list[Expression], params: Mapping[str, AnyArray]) -> list[AnyArray]:
    """Evaluate several functions of the parameters as one."""
    return [function(params) for function in functions]


@in_float64
def distinct_entries(
    functions: Condition, bound: BoundModel, variance: float
) -> Int[np.ndarray, " entries"]:
    """Number each entry by the first that is the same function, or by -1 if it is a constant.

    Entries are compared at two points with nothing special about them.
    """
    point = generic_point(bound, variance)
    other = point * np.random.default_rng(0).uniform(0.9, 1, len(point))
    with compiling.quickly():
        values = np.column_stack([_evaluated(functions, x) for x in (point, other)])
    mantissas, exponents = np.frexp(values)
    rounded = np.ldexp(mantissas.round(_DECIMALS), exponents)
    _, first, kind = np.unique(rounded, axis=0, return_index=True, return_inverse=True)
    is_constant = rounded[:, 0] == rounded[:, 1]
    return np.where(is_constant, -1, first[kind.ravel()])


@compiling.kernel
def _evaluated(functions: Condition, x: Float[AnyArray, " k"]) -> Float[Array, " entries"]:
    return functions(x)
