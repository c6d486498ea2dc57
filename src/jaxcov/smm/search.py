"""The minimum of a distance that is only simulated, and so is rough at small scales.

Jumps, draws from a mixture, shares and quantiles move in steps, and automatic derivatives through
them are wrong. So the Jacobian comes from wide central differences on the same random numbers.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxcov.models.bound import BoundModel
from jaxcov.solve.marquardt import Evaluation
from jaxcov.solve.queue import LeastSquares, Queue, Settings, solve

Gaps = Callable[[Float[np.ndarray, "points coordinates"]], Float[np.ndarray, "points targets"]]
_Coordinates = Float[np.ndarray, "... coordinates"]
# The gaps at a point, and their Jacobian there.
_Linearization = tuple[Float[Array, " targets"], Float[Array, "targets coordinates"]]

# Each side of a central difference is this long, in the units of `Scales`.
_WIDTH = 0.05
# An iteration tries a step for each of these lengths, in the same units.
_REACHES = np.array([2, 0.7, 0.3, 0.12, 0.05, 0.015, 0.004])
# The range of the global search counts as this many units, unless it is in logarithms.
_RANGE = 5.0
# Where the global search looks for each kind of parameter, in multiples of its scale.
_USUAL_RANGES = {"variance": (0.01, 1), "coefficient": (-0.05, 0.05), "loading": (0.6, 1.6)}
# A positive parameter moves in logarithms if the ends of its range differ by more than this factor.
_WIDE_RATIO = 10
# Logarithms never reach 0, so such a parameter stops at this share of its range's low end.
_FLOOR = 1e-3
# The longest step keeps only this share of its damping, so it is almost Gauss-Newton's.
_LEAST_DAMPING_SHARE = 1e-6
_DAMPING_SHARES = np.geomspace(_LEAST_DAMPING_SHARE, 1, len(_REACHES))
# The solver has this many iterations to find a step, and simulates nothing in them.
_STEP_ITERATIONS = 100


@dataclass(frozen=True, eq=False)
class Scales:
    """The change from the model's coordinates `x` to the coordinates `u` that the search moves in.

    A positive parameter of unknown size has `u = log(x)`, and any other has `u = x / unit`.
    """

    logged: Bool[np.ndarray, " coordinates"]
    unit: Float[np.ndarray, " coordinates"]
    low: Float[np.ndarray, " coordinates"]  # the box of the global search, in x
    high: Float[np.ndarray, " coordinates"]
    lower: Float[np.ndarray, " coordinates"]  # the bounds, in x
    upper: Float[np.ndarray, " coordinates"]

    @classmethod
    def of(cls, bound: BoundModel, variance: float) -> Scales:
        """Choose the scales for a model of earnings that have about this `variance`."""
        sizes = bound.scales(variance)
        ranges = [_usual_range(slot.kind, slot.starts) for slot in bound.free]
        low, high = np.clip(np.transpose(ranges) * sizes, bound.lower, bound.upper)
        is_empty = high - low <= 0  # the bounds lie outside the usual range
        low = np.where(is_empty, np.maximum(bound.lower, low - sizes), low)
        high = np.where(is_empty, np.minimum(bound.upper, high + sizes), high)

        logged = (bound.lower >= 0) & (low > 0) & (high > _WIDE_RATIO * low)
        unit = np.where(logged | (high == low), 1, (high - low) / _RANGE)
        lower = np.where(logged, np.maximum(bound.lower, _FLOOR * low), bound.lower)
        return cls(logged, unit, low, high, lower, bound.upper)

    def to_u(self, x: _Coordinates) -> _Coordinates:
        logarithms = np.log(np.where(self.logged, x, 1))
        return np.where(self.logged, logarithms, x / self.unit)

    def to_x(self, u: _Coordinates) -> _Coordinates:
        """Undo `to_u`, and stop at the bounds."""
        exponentials = np.exp(np.where(self.logged, u, 0))
        x = np.where(self.logged, exponentials, u * self.unit)
        return np.clip(x, self.lower, self.upper)

    def derivative(self, x: _Coordinates) -> _Coordinates:
        """Return `dx / du` for each coordinate."""
        return np.where(self.logged, x, self.unit)

    def scattered(self, count: int) -> Float[np.ndarray, "points coordinates"]:
        """Spread at least `count` points over the box, evenly in `u`, by a Sobol sequence."""
        from scipy.stats import qmc

        power_of_two = int(np.ceil(np.log2(count)))
        shares = qmc.Sobol(len(self.unit), seed=0).random_base2(power_of_two)
        u = self.to_u(self.low) * (1 - shares) + self.to_u(self.high) * shares
        return self.to_x(u)


def _usual_range(kind: str, starts: Sequence[float]) -> tuple[float, float]:
    """Say where to look for a parameter: where its kind usually lies, or among its starts."""
    if kind in _USUAL_RANGES:
        return _USUAL_RANGES[kind]
    low = min(starts)
    high = max(starts)
    if low < high:
        return low, high
    half_width = max(abs(low), 0.5) / 2
    return low - half_width, low + half_width


def _for_each(
    gaps: Gaps, points: Float[np.ndarray, "starts points coordinates"]
) -> Float[np.ndarray, "starts points targets"]:
    """Simulate all the points in one batch, which keeps every core busy and shares the draws."""
    found = gaps(np.vstack(list(points)))
    return found.reshape(*points.shape[:2], -1)


def linearized(
    gaps: Gaps, scales: Scales, x: Float[np.ndarray, "starts coordinates"], width: float = _WIDTH
) -> tuple[Float[np.ndarray, "starts targets"], Float[np.ndarray, "starts targets coordinates"]]:
    """Return the gaps `g` at each start, and their Jacobian by `u`.

    Column `j` is `(g(u + width e_j) - g(u - width e_j)) / (2 width)`. A side that passes a bound
    stops there, and one with no finite gaps is replaced by the start. The divisor shrinks to match.
    """
    u = scales.to_u(x)[:, None]
    steps = width * np.eye(x.shape[1])
    points = scales.to_x(np.hstack([u, u + steps, u - steps]))
    found = _for_each(gaps, points)

    is_possible = np.isfinite(found).all(axis=2, keepdims=True)
    usable = np.where(is_possible, found, found[:, :1])
    moves = (scales.to_u(points) - u).sum(axis=2, keepdims=True) * is_possible
    gaps_ahead, gaps_behind = np.split(usable[:, 1:], 2, axis=1)
    ahead, behind = np.split(moves[:, 1:], 2, axis=1)
    distances = np.where(ahead > behind, ahead - behind, 1)
    derivatives = (gaps_ahead - gaps_behind) / distances
    return found[:, 0], derivatives.mT


class _LinearGaps(LeastSquares):
    """The least-squares problem for a step `x`, after which the gaps are `g + J x`."""

    def evaluate(self, x: Array, data: _Linearization) -> Evaluation:
        before, jacobian = data
        gaps = before + jacobian @ x
        return Evaluation(gaps @ gaps, gaps @ jacobian, jacobian.T @ jacobian, before @ before)

    def evaluate_gradient(self, x: Array, data: _Linearization) -> Evaluation:
        return self.evaluate(x, data)._replace(hessian=jnp.zeros((len(x), len(x))))


def _steps(
    gaps: Float[np.ndarray, " targets"],
    jacobian: Float[np.ndarray, "targets coordinates"],
    below: Float[np.ndarray, " coordinates"],
    above: Float[np.ndarray, " coordinates"],
) -> Float[np.ndarray, "reaches coordinates"]:
    """Propose a damped Gauss-Newton step for each reach.

    Each step `d` minimises `|gaps + jacobian d|^2 + damping |d|^2`, with `below <= d <= above`, and
    with no coordinate moving by more than the square root of the reach.
    """
    count = len(_REACHES)
    size = jacobian.shape[1]
    # This damping would keep a step along the gradient within its reach. Long steps get less.
    full_damping = np.linalg.norm(gaps @ jacobian) / _REACHES
    damping = full_damping * _DAMPING_SHARES
    # The penalty enters as further gaps, which are 0 before the step.
    jacobians = np.empty((count, len(gaps) + size, size))
    jacobians[:, :-size] = jacobian
    jacobians[:, -size:] = damping[:, None, None] ** 0.5 * np.eye(size)
    padded_gaps = np.zeros(jacobians.shape[:2])
    padded_gaps[:, :-size] = gaps

    longest = _REACHES[:, None] ** 0.5
    lower = np.maximum(below, -longest)
    upper = np.minimum(above, longest)
    starts = np.zeros((count, size))
    data = (padded_gaps, jacobians)
    queue = Queue(data, starts, lower, upper, np.array(count))  # type: ignore[arg-type]
    settings = Settings(
        matrix=np.zeros((0, size)),
        floor=np.zeros(0),
        max_iterations=np.array(_STEP_ITERATIONS),
        hessian=np.full((size, size), np.nan),
        rank=0,
    )
    return np.asarray(solve(_LinearGaps(), queue, settings, 1, False).x)


class Descent(NamedTuple):
    """Where the search from one start has come to."""

    x: Float[np.ndarray, " coordinates"]
    objective: float
    iterations: int
    settled: bool  # whether it converged


def descend(
    gaps: Gaps,
    scales: Scales,
    starts: Float[np.ndarray, "starts coordinates"],
    most: int,
    negligible: Callable[[float], float],
) -> Descent:
    """Descend from all starts in step, for at most `most` iterations, and return the lowest.

    A descent has converged when its objective falls by no more than `negligible(objective)`.
    """
    descents = [Descent(x, np.inf, 0, False) for x in starts]
    running = list(range(len(descents)))
    lower, upper = scales.to_u(np.array([scales.lower, scales.upper]))
    for iteration in range(1, most + 1):
        here, jacobians = linearized(gaps, scales, np.array([descents[i].x for i in running]))
        is_finite = np.isfinite(here).all(axis=1)
        if not is_finite.any():
            break
        running = list(compress(running, is_finite))
        here = here[is_finite]
        jacobians = jacobians[is_finite]

        proposals = []
        for i, own_gaps, jacobian in zip(running, here, jacobians, strict=True):
            u = scales.to_u(descents[i].x)
            proposals.append(u + _steps(own_gaps, jacobian, lower - u, upper - u))
        trials = scales.to_x(np.array(proposals))
        objectives = (here**2).sum(axis=1)
        trial_objectives = np.nan_to_num((_for_each(gaps, trials) ** 2).sum(axis=2), nan=np.inf)

        outcomes = zip(running, objectives, trial_objectives, trials, strict=True)
        for i, before, after, points in outcomes:
            objective = float(min(before, after.min()))
            x = points[after.argmin()] if objective < before else descents[i].x
            has_converged = bool(before - objective <= negligible(objective))
            descents[i] = Descent(x, objective, iteration, has_converged)
        running = [i for i in running if not descents[i].settled]
        if not running:
            break
    return min(descents, key=lambda descent: descent.objective)
