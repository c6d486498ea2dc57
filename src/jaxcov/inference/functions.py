"""Functions of the parameters, in the form in which a solver can hold them at given values."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxcov.errors import JaxcovError
from jaxcov.inference.identification import generic_point
from jaxcov.models.bound import BoundModel
from jaxcov.models.cells import AnyArray
from jaxcov.models.expressions import Expression, as_vector
from jaxcov.models.user_code import traced_code
from jaxcov.runtime import compiling
from jaxcov.runtime.blocks import map_batches, map_first
from jaxcov.runtime.precision import in_float64
from jaxcov.solve.conditions import Condition


@dataclass(frozen=True)
class _Program:
    """Two that compute the same are equal, so that they share compiled code."""

    code: str
    run: Callable[[Any], Array] = field(compare=False, repr=False)


class OfParameters(Condition):
    """A function of the parameters by name, as one of the solver's coordinates."""

    program: _Program = eqx.field(static=True)

    @classmethod
    def of(cls, function: Expression, bound: BoundModel) -> OfParameters:
        run = partial(_at_coordinates, function, bound)
        return cls(_Program(traced_code(run, np.ones(len(bound.free))), run))

    def __call__(self, x: Any) -> Array:
        return self.program.run(x)


def _at_coordinates(function: Expression, bound: BoundModel, x: Any) -> Array:
    free = bound.to_parameters(jnp.asarray(x), jnp)
    values: dict[str, Any] = {name: bound.constant[name] for name in bound.fixed}
    return as_vector(function)(values | dict(zip(bound.names, free, strict=True)))


class Nulls(NamedTuple):
    """A stack of hypotheses. Each says that some entries of `functions` have some values."""

    functions: Condition | None  # None for the coordinates themselves
    which: Int[AnyArray, "trials q"]
    values: Float[AnyArray, "trials q"]

    def take(self, trials: Any) -> Nulls:
        return self._replace(which=self.which[trials], values=self.values[trials])

    def linearized(
        self, x: Float[AnyArray, "trials k"], xp: Any
    ) -> tuple[Float[AnyArray, "trials q"], Float[AnyArray, "trials q k"]]:
        """The tested functions at each point, and their gradients."""
        if self.functions is None:
            gradients = xp.eye(x.shape[1])[self.which]
            return xp.take_along_axis(x, self.which, axis=1), gradients
        if xp is jnp:
            return _linearized(self.functions, (x, self.which), np.array(len(x)))
        with compiling.quickly():
            return map_batches(partial(_linearized, self.functions), (x, self.which), 16)


@compiling.kernel
def _linearized(functions: Condition, points: tuple, count: AnyArray) -> tuple[Array, Array]:
    def one(point: tuple[Array, Array]) -> tuple[Array, Array]:
        x, which = point
        return jax.jacrev(lambda at: (functions(at)[which],) * 2, has_aux=True)(x)[::-1]

    return map_first(one, points, count, 1)


@in_float64
def null_of(restrictions: list[Expression], text: str, bound: BoundModel, variance: float) -> Nulls:
    """That all `restrictions` are 0. If each only fixes a coordinate, it needs no new kernel."""
    functions = partial(_at_coordinates, partial(each_of, restrictions), bound)
    point = generic_point(bound, variance)
    slopes = np.asarray(jax.jacfwd(functions)(point))
    if not slopes.any(axis=1).all():
        raise JaxcovError(f"A restriction in {text!r} involves no free parameter. Remove it.")
    columns = np.abs(slopes).argmax(axis=1)
    if ((slopes != 0).sum(axis=1) == 1).all() and len(set(columns)) == len(columns):
        chain: Any = np.where(bound.squared, 2 * bound.to_parameters(point), 1)
        values = bound.to_parameters(point) - np.linalg.pinv(slopes * chain) @ functions(point)
        x = bound.to_coordinates(np.where(np.abs(values) < 1e-13 * np.abs(point), 0, values))
        if (np.abs(functions(x)) <= 1e-12 * np.abs(slopes) @ np.abs(point)).all():
            if ((x < bound.lower) | (x > bound.upper))[columns].any():
                raise JaxcovError(
                    f"{text!r} lies outside the bounds of the fit. Change one of them."
                )
            return Nulls(None, columns[None], np.asarray(x)[columns][None])
    held = OfParameters.of(partial(each_of, restrictions), bound)
    return Nulls(held, np.arange(len(slopes))[None], np.zeros((1, len(slopes))))


def each_of(functions: list[Expression], params: Any) -> list[Any]:
    return [function(params) for function in functions]


@in_float64
def distinct_entries(functions: Condition, bound: BoundModel, variance: float) -> np.ndarray:
    """For each entry, the first that is the same function, or -1 if it is a constant."""
    point = generic_point(bound, variance)
    other = point * np.random.default_rng(0).uniform(0.9, 1, len(point))
    with compiling.quickly():
        values = np.column_stack([_evaluated(functions, x) for x in (point, other)])
    mantissas, exponents = np.frexp(values)
    rounded = np.ldexp(mantissas.round(11), exponents)
    _, first, kind = np.unique(rounded, axis=0, return_index=True, return_inverse=True)
    return np.where(rounded[:, 0] == rounded[:, 1], -1, first[kind.ravel()])


@compiling.kernel
def _evaluated(functions: Condition, x: AnyArray) -> Array:
    return functions(x)
