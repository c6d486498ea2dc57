"""Climbs the likelihood: by L-BFGS inside the constraints, then by Fisher scoring along them."""

from collections import deque
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxcov.inference.admissibility import Admissible
from jaxcov.inference.identification import analyse
from jaxcov.likelihood.surface import Point, Surface, information_factor
from jaxcov.runtime import compiling
from jaxcov.solve.conditions import ROUNDS, Condition, Conditions, Goal, Penalty
from jaxcov.solve.marquardt import TOLERANCE, Evaluation, Iterate, Limits, Status, advance, begin
from jaxcov.solve.queue import Solution

# In units where the information is the identity, the gradient is the distance in standard errors.
_CLOSE = 1e-4
# Beyond this many steps the information at the start is a poor guide, and scoring does better.
_MOST_QUASI_NEWTON_STEPS = 40
_MOST_CONTACTS = 3
_MEMORY = 20
_NEARBY_TOLERANCE = 1e-9  # a score test's step makes up for a rough maximum

_begin: Callable[..., Iterate] = compiling.kernel(begin)
_advance: Callable[..., Iterate] = compiling.kernel(advance)
_first: Callable[..., Penalty] = compiling.kernel(Conditions.first)
_review: Callable[..., Any] = compiling.kernel(Conditions.review)


class Climb(NamedTuple):
    point: Point
    status: Status
    iterations: int
    information: np.ndarray  # at the point


def maximize(surface: Surface, start: Point, max_iterations: int) -> Climb:
    frame, most = _Whitened(surface, start), min(max_iterations - 1, _MOST_QUASI_NEWTON_STEPS)
    point, steps = _quasi_newton(surface, frame, start, most)
    if np.linalg.norm(frame.slope(point)[len(point.x) :]) >= _CLOSE:
        point = surface.with_best_means(point)
    climb = _score(surface, point, max_iterations - steps)
    return _under_conditions(surface, climb, max_iterations)._replace(
        iterations=steps + climb.iterations
    )


def maximize_nearby(
    surface: Surface, start: Point, equality: tuple[Condition, Goal] | None, max_iterations: int
) -> Climb:
    """From a start near the top, perhaps with functions held at given values."""
    start = surface.with_best_means(start)
    if equality is None:
        climb = _score(surface, start, max_iterations, tolerance=_NEARBY_TOLERANCE)
    else:
        climb = Climb(start, Status.RUNNING, 0, surface.information(start))
    return _under_conditions(surface, climb, max_iterations, equality, _NEARBY_TOLERANCE)


def _under_conditions(
    surface: Surface,
    climb: Climb,
    max_iterations: int,
    equality: tuple[Condition, Goal] | None = None,
    tolerance: float = TOLERANCE,
) -> Climb:
    """The solver's rounds of penalties, from a point that knows nothing of them."""
    cones, size = surface.bound.cones, np.array(float(surface.data.seen.sum()))
    if not (equality or (cones and cones.binding(climb.point.x).any())):
        return climb
    each: tuple[Condition, ...] = (Admissible(cones.rows, cones.offsets),) if cones else ()
    curvature = np.maximum(np.diag(climb.information), 1e-300)
    conditions = Conditions((*each, equality[0]) if equality else each, curvature)
    penalty = _first(conditions, climb.point.x, equality and equality[1])
    for firmness in (*ROUNDS[1:], ROUNDS[-1]):
        add = partial(_penalized, conditions, penalty)
        climb = _score(surface, climb.point, max_iterations, add, tolerance)
        found = Solution._make((climb.point.x, size, np.array(climb.status), np.array(0)))
        how = (np.array(firmness), size, np.array(tolerance))
        found, final, penalty = _review(conditions, found, penalty, *how)
        if final:
            break
    return climb._replace(status=Status(int(found.status)))


@compiling.kernel
def _penalized(conditions: Conditions, penalty: Penalty, found: Evaluation, x: Any) -> Evaluation:
    return conditions.add_to(found, x, penalty)


class _Whitened:
    """Offsets from a start, for coordinates and means together, in standard errors there."""

    def __init__(self, surface: Surface, start: Point) -> None:
        # These only set the scale of the steps, so part of the sample serves.
        part, share = surface.preview
        factor = information_factor(part.information(start) / share)
        root = analyse(factor, factor[:0]).inverse_root
        self._root = np.pad(root, ((0, 0), (0, len(root) - root.shape[1])))
        self._start, self._mean_root = start, part.mean_root(start.x) * share**0.5

    def place(self, offset: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x, means = self._start.x, self._start.means
        shift = np.einsum("gde,ge->gd", self._mean_root, offset[len(x) :].reshape(means.shape))
        return x + self._root @ offset[: len(x)], means + shift

    def slope(self, point: Point) -> np.ndarray:
        of_means = np.einsum("gde,gd->ge", self._mean_root, point.mean_gradient)
        return np.concatenate([point.gradient @ self._root, of_means.ravel()])


def _quasi_newton(
    surface: Surface, frame: _Whitened, point: Point, most_steps: int
) -> tuple[Point, int]:
    """Stops early where it keeps meeting a constraint, or cannot go on."""
    slope = frame.slope(point)
    offset, contacts = np.zeros_like(slope), 0
    memory: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=_MEMORY)
    for steps in range(most_steps):
        if np.linalg.norm(slope) < _CLOSE or contacts == _MOST_CONTACTS:
            return point, steps
        move = _direction(slope, memory)
        contacts += not surface.allows(frame.place(offset + move)[0])
        found = _backtrack(surface, frame, point, offset, move)
        if found is None:
            return point, steps
        step, change = found[0] - offset, slope - frame.slope(found[1])
        if step @ change:
            memory.append((step, change))
        offset, point = found
        slope = frame.slope(point)
    return point, most_steps


def _direction(slope: np.ndarray, memory: Sequence[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """L-BFGS's two loops over past steps and falls in the slope, from the identity."""
    move, shares = slope, []
    for step, change in reversed(memory):
        shares.append(step @ move / (step @ change))
        move = move - shares[-1] * change
    for step, change in memory:
        move = move + (shares.pop() - change @ move / (step @ change)) * step
    return move


def _backtrack(
    surface: Surface, frame: _Whitened, point: Point, offset: np.ndarray, move: np.ndarray
) -> tuple[np.ndarray, Point] | None:
    promise = frame.slope(point) @ move
    if not promise > 0:
        return None
    for length in 0.4 ** np.arange(8):
        x, means = frame.place(offset + length * move)
        if surface.allows(x):
            trial = surface.at(x, means)
            if trial.value - point.value >= 1e-4 * length * promise - 1e-14 * abs(point.value):
                return offset + length * move, trial
    return None


def _score(
    surface: Surface,
    start: Point,
    max_iterations: int,
    add: Callable[..., Any] | None = None,
    tolerance: float = TOLERANCE,
) -> Climb:
    """The Gauss-Newton kernel, with the information for J'J and the means concentrated out.

    The start must have its best means already. `add` adds a penalty.
    """
    bound, rules = surface.bound, surface.bound.inequalities
    limits = Limits._make((bound.lower, bound.upper, rules.matrix, rules.floor))
    best = trial = start
    size, information = float(surface.data.seen.sum()), surface.information(best)
    with compiling.quickly(surface.little_work):
        state = _begin(start.x, limits, information * (np.nan if add else 1))
    while True:
        found = _as_least_squares(trial, information, start.value, size)
        found = add(found, trial.x) if add else found
        with compiling.quickly(surface.little_work):
            how = (np.array(max_iterations), True, None, np.array(tolerance))
            state = _advance(state, found, limits, *how)
        if np.array_equal(state.x, trial.x):
            best = trial
        if (status := Status(int(state.status))) != Status.RUNNING:
            if trial is not start:
                information = surface.information(best)
            return Climb(best, status, int(state.iterations), information)
        trial = surface.with_best_means(surface.at(np.asarray(state.trial), best.means))
        if state.wants_hessian:
            information = surface.information(trial)


def _as_least_squares(point: Point, information: np.ndarray, origin: float, size: float) -> Any:
    """The kernel expects a sum of squares. This is positive too, and moves as the deviance does."""
    with np.errstate(over="ignore", invalid="ignore"):
        ratio = np.exp(2 * (origin - point.value) / size)
        objective = np.array(size * ratio)
        # A sum of logarithms is rounded more coarsely than a sum of squares of the same size.
        return Evaluation._make(
            (objective, -ratio * point.gradient, ratio * information, 1e4 * objective)
        )
