"""One quasi-Newton step for many problems that lie near a known minimum.

Each search keeps `H`, an estimate of the inverse of half the Hessian. It starts as the inverse of
`J'J` at that minimum, and learns from each step by the BFGS formula. A step is `-H J'r`, so it
needs a gradient, but no Jacobian and no factoring. A coordinate that is held on a bound has zeros
in its row and column of `H` (Goldfarb 1969).

The problems are on the last axis of every array, so that all the arithmetic runs along it.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxcov.runtime.arrays import AnyArray
from jaxcov.solve.marquardt import Evaluation, Status, rounding_error

_Scalars = Float[Array, " lanes"]
_Vectors = Float[Array, "size lanes"]
_Matrices = Float[Array, "size size lanes"]

# After a step that raised the objective, the next takes only this share of its length,
_SHORTER = 0.25
# and each step that lowers it wins back this factor, until steps are whole again.
_LONGER = 2


class Metric(NamedTuple):
    """The curvature of the objective at the known minimum."""

    inverse: Float[AnyArray, "size size"]  # of J'J
    diagonal: Float[AnyArray, " size"]  # of J'J itself


class Box(NamedTuple):
    """The bounds of each lane's problem."""

    lower: _Vectors
    upper: _Vectors


class Secants(NamedTuple):
    """The state of each lane's search, between two evaluations."""

    x: _Vectors  # the best point so far
    objective: _Scalars
    gradient: _Vectors  # J'r
    inverse: _Matrices  # H
    held: Bool[Array, "size lanes"]
    direction: _Vectors  # -H J'r
    trial: _Vectors  # the point to evaluate next
    share: _Scalars  # of the whole step, that the next may take
    iterations: Int[Array, " lanes"]
    status: Int[Array, " lanes"]


def begin(start: _Vectors, metric: Metric) -> Secants:
    """Set up searches whose first trials are at `start`."""
    size, lanes = start.shape
    count = jnp.zeros(lanes, jnp.int32)
    return Secants(
        x=start,
        objective=jnp.full(lanes, jnp.inf),
        gradient=jnp.zeros_like(start),
        inverse=jnp.broadcast_to(metric.inverse[:, :, None], (size, size, lanes)),
        held=jnp.zeros(start.shape, bool),
        direction=jnp.zeros_like(start),
        trial=start,
        share=jnp.ones(lanes),
        iterations=count,
        status=count,
    )


def advance(
    old: Secants,
    found: Evaluation,
    box: Box,
    metric: Metric,
    max_iterations: Int[AnyArray, ""],
    tolerance: Float[AnyArray, ""],
) -> Secants:
    """Judge each trial by what was `found` there, and choose the next. Ended searches stay."""
    running = old.status == Status.RUNNING
    finite = jnp.isfinite(found.objective + found.gradient.sum(axis=0))
    rounding = rounding_error(found)
    accepted = running & finite & (found.objective <= old.objective + rounding)
    x = jnp.where(accepted, old.trial, old.x)
    objective = jnp.where(accepted, found.objective, old.objective)
    gradient = jnp.where(accepted, found.gradient, old.gradient)
    share = jnp.where(accepted, jnp.minimum(_LONGER * old.share, 1), _SHORTER * old.share)

    inverse, direction = _learn(old, found.gradient, finite, accepted)
    inverse, held, direction, _ = _along_bounds(
        inverse, old.held, direction, x, gradient, box, metric
    )

    # `H` knows only the directions that were tried, so the known minimum's metric must agree.
    pushes_out = _points_out(-gradient, x, box)
    free_gradient = jnp.where(pushes_out, 0, gradient)
    expected = -_dot(gradient, direction)
    expected_there = _dot(free_gradient, metric.inverse @ free_gradient)
    converged = jnp.maximum(expected, expected_there) <= tolerance * objective + rounding
    iterations = old.iterations + running
    status = jnp.select(
        [~running, ~jnp.isfinite(objective), converged, iterations >= max_iterations],
        [old.status, Status.NOT_FINITE, Status.CONVERGED, Status.TOO_MANY_ITERATIONS],
        Status.RUNNING,
    )
    trial = _step_within(x, share * direction, box)
    # The last step is too small to be worth an evaluation, but it still gains a digit.
    x = jnp.where(running & converged, trial, x)
    status = status.astype(jnp.int32)
    return Secants(
        x, objective, gradient, inverse, held, direction, trial, share, iterations, status
    )


def _dot(a: _Vectors, b: _Vectors) -> _Scalars:
    return (a * b).sum(axis=0)


def _times(matrices: _Matrices, vectors: _Vectors) -> _Vectors:
    """Multiply each lane's symmetric matrix by its vector."""
    # Written out, because XLA's own sum would first store all the products.
    products = [row * entry for row, entry in zip(matrices, vectors, strict=True)]
    return sum(products[1:], products[0])


def _plus_products(matrices: _Matrices, a: _Vectors, b: _Vectors) -> _Matrices:
    """Add `a b' + b a'` to each lane's matrix."""
    return matrices + a[:, None] * b + b[:, None] * a


def _apart(function: Callable[..., Array], *arrays: Array) -> Array:
    """Call a function of the matrices as a loop of its own.

    On a CPU, XLA would merge this loop with the steps around it, and redo those for every entry.
    It merges nothing across a branch, so the call goes in one that is taken unless all is NaN.
    """

    def in_a_branch(*arrays: Array) -> Array:
        result = jax.eval_shape(function, *arrays)
        is_defined = ~jnp.isnan(arrays[-1]).all()
        return jax.lax.cond(
            is_defined, function, lambda *_: jnp.full(result.shape, jnp.nan), *arrays
        )

    return jax.lax.platform_dependent(*arrays, cpu=in_a_branch, default=function)


def _learn(
    old: Secants, at_trial: _Vectors, finite: Bool[Array, " lanes"], accepted: Bool[Array, " lanes"]
) -> tuple[_Matrices, _Vectors]:
    """Update `H` by the gradient `at_trial`, accepted or not, and give the direction that follows.

    The nearest `H` that turns the change `y` in the gradient into the step `s` is BFGS's,

        H + s w' + w s',  with  w = ((1 + y'Hy / y's) s / 2 - H y) / y's.

    It stays positive only if the curvature `y's` is. One product with `H` serves for all of this.
    """
    at_trial = jnp.where(finite, at_trial, old.gradient)
    from_trial = -_apart(_times, old.inverse, at_trial)
    step = old.trial - old.x
    change = at_trial - old.gradient
    predicted_step = old.direction - from_trial
    curvature = _dot(step, change)
    curvature = jnp.where(curvature > 0, curvature, jnp.inf)  # which skips the update
    along_step = (1 + _dot(change, predicted_step) / curvature) / 2
    partner = (along_step * step - predicted_step) / curvature
    inverse = _apart(_plus_products, old.inverse, step, partner)

    gradient = jnp.where(accepted, at_trial, old.gradient)
    before_update = jnp.where(accepted, from_trial, old.direction)
    direction = before_update - step * _dot(partner, gradient) - partner * _dot(step, gradient)
    return inverse, direction


def _points_out(direction: _Vectors, x: _Vectors, box: Box) -> Bool[Array, "size lanes"]:
    """Mark the coordinates that are on a bound, and that this direction would take past it."""
    return ((x <= box.lower) & (direction < 0)) | ((x >= box.upper) & (direction > 0))


class _Heading(NamedTuple):
    """A direction, with the bounds that it keeps to."""

    inverse: _Matrices
    held: Bool[Array, "size lanes"]
    direction: _Vectors
    to_release: Bool[Array, "size lanes"]


def _along_bounds(
    inverse: _Matrices,
    held: Bool[Array, "size lanes"],
    direction: _Vectors,
    x: _Vectors,
    gradient: _Vectors,
    box: Box,
    metric: Metric,
) -> _Heading:
    """Find the direction `-H J'r`, after holding each coordinate that it would take past a bound.

    A held coordinate is released once moving it alone would gain more than moving all the rest.
    """
    coordinates = jnp.arange(len(x))[:, None]
    inverse_diagonal = 1 / metric.diagonal[:, None]
    gains_more = gradient**2 * inverse_diagonal > -_dot(gradient, direction)
    to_release = held & gains_more & ~_points_out(-gradient, x, box)

    def must_change(heading: _Heading) -> Bool[Array, ""]:
        return (_points_out(heading.direction, x, box) | heading.to_release).any()

    def change(heading: _Heading) -> _Heading:
        regained = jnp.where(heading.to_release, inverse_diagonal, 0)
        inverse = heading.inverse + jnp.eye(len(x))[:, :, None] * regained
        direction = heading.direction - regained * gradient

        # Hold one blocked coordinate `j` in each lane: `H` loses `H_j H_j' / H_jj`.
        blocked = _points_out(direction, x, box)
        chosen = blocked & (coordinates == blocked.argmax(axis=0))
        column = (inverse * chosen[:, None]).sum(axis=0)
        pivot = _dot(column, chosen)
        scaled = column / jnp.where(pivot > 0, pivot, jnp.inf)
        held = (heading.held & ~heading.to_release) | chosen
        return _Heading(
            inverse=jnp.where(held[:, None] | held, 0, inverse - scaled[:, None] * column),
            held=held,
            direction=jnp.where(held, 0, direction - scaled * _dot(direction, chosen)),
            to_release=jnp.zeros_like(held),
        )

    return jax.lax.while_loop(must_change, change, _Heading(inverse, held, direction, to_release))


def _step_within(x: _Vectors, step: _Vectors, box: Box) -> _Vectors:
    """Take as much of the step as the bounds allow. What stops it lands exactly on its bound."""
    bound = jnp.where(step < 0, box.lower, box.upper)
    allowed = jnp.where(step != 0, (bound - x) / step, jnp.inf)
    length = jnp.minimum(allowed.min(axis=0), 1)
    return jnp.where(allowed <= length, bound, jnp.clip(x + length * step, box.lower, box.upper))
