"""Quasi-Newton steps up a likelihood on a grid, within the bounds on its coordinates.

The host steers, since each step may be a pass over a register. The curvature starts as the outer
product of the scores, which is right to first order, and BFGS updates learn the rest.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy

from jaxcov.likelihood.nonlinear.likelihood import GridLikelihood, Point, Square, Vector
from jaxcov.solve.marquardt import Status

# A search ends when a Newton step would be this long, in standard errors.
NEAR_ENOUGH = 0.02
_RENEW_AT = (4, 12)  # iterations after which the scores give a better curvature than updates
_LONGEST_STEP = 1.0  # in any coordinate's own scale
_SUFFICIENT_RISE = 1e-4  # Armijo's share of the rise that the gradient promises
_MOST_CUTS = 12
_RIDGE = 1e-10  # relative to the diagonal, for directions that nothing determines


class Climb(NamedTuple):
    """Where a search ended, and the curvature that it had learnt there."""

    point: Point
    curvature: Square
    status: Status
    iterations: int


def climb(
    likelihood: GridLikelihood,
    point: Point,
    max_iterations: int,
    curvature: Square | None = None,
    tolerance: float = NEAR_ENOUGH,
) -> Climb:
    """Climb from `point`. A `curvature` that is given must be from near the maximum."""
    if point.value == -np.inf:
        return Climb(point, np.eye(len(point.x)), Status.NOT_FINITE, 0)
    renew_at = _RENEW_AT if curvature is None else ()
    is_fresh = curvature is None
    if curvature is None:
        curvature = likelihood.information(point.x)
    for iteration in range(max_iterations):
        step = newton_step(likelihood, point, curvature)
        if point.gradient @ step <= tolerance**2:
            return Climb(point, curvature, Status.CONVERGED, iteration)
        higher = _line_search(likelihood, point, step)
        if higher is None and is_fresh:
            return Climb(point, curvature, Status.STALLED, iteration)
        is_fresh = higher is None or iteration + 1 in renew_at
        if higher is not None:
            curvature = _updated(curvature, higher.x - point.x, point.gradient - higher.gradient)
            point = higher
        if is_fresh:
            curvature = likelihood.information(point.x)
    return Climb(point, curvature, Status.TOO_MANY_ITERATIONS, max_iterations)


def newton_step(likelihood: GridLikelihood, point: Point, curvature: Square) -> Vector:
    """Step to the top of the quadratic, holding each coordinate that would leave its bound."""
    at_lower = point.x <= likelihood.bound.lower
    at_upper = point.x >= likelihood.bound.upper

    def leaves(direction: Vector) -> np.ndarray:
        return (at_lower & (direction < 0)) | (at_upper & (direction > 0))

    diagonal = np.diag(curvature)
    ridged = curvature + np.diag(np.where(diagonal > 0, _RIDGE * diagonal, 1))
    is_free = ~leaves(point.gradient)
    while True:
        step = np.zeros(len(is_free))
        step[is_free] = scipy.linalg.lu_solve(
            scipy.linalg.lu_factor(ridged[np.ix_(is_free, is_free)]), point.gradient[is_free]
        )
        if not leaves(step).any():
            return step
        is_free &= ~leaves(step)


def _line_search(likelihood: GridLikelihood, point: Point, step: Vector) -> Point | None:
    """Cut the step until it rises enough, each time to the top of a parabola along it."""
    bound = likelihood.bound
    scales = bound.scales(likelihood.survey.sd**2)
    length = min(1, _LONGEST_STEP / np.abs(step / scales).max())
    for _ in range(_MOST_CUTS):
        trial = likelihood.at(np.clip(point.x + length * step, bound.lower, bound.upper))
        promised = point.gradient @ (trial.x - point.x)
        rise = trial.value - point.value
        if promised > 0 and rise >= _SUFFICIENT_RISE * promised:
            return trial
        top = promised / (2 * (promised - rise)) if promised > 0 else 0
        length *= np.clip(top, 0.1, 0.5)
    return None


def _updated(curvature: Square, move: Vector, fall: Vector) -> Square:
    """Apply BFGS for this `fall` in the gradient, with Powell's damping to stay concave."""
    expected = curvature @ move
    along = move @ expected
    if along <= 0:
        return curvature
    if move @ fall < 0.2 * along:
        mix = 0.8 * along / (along - move @ fall)
        fall = mix * fall + (1 - mix) * expected
    return curvature - np.outer(expected, expected) / along + np.outer(fall, fall) / (move @ fall)
