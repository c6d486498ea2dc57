"""Maximises the likelihood from one start.

L-BFGS comes close to the maximum while it stays inside the constraints, and needs only gradients.
Fisher scoring then finishes, and moves along any constraint that binds.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcov.inference.admissibility import Admissible
from jaxcov.inference.identification import analyse
from jaxcov.likelihood.surface import Point, Surface, information_factor
from jaxcov.runtime import compiling
from jaxcov.runtime.arrays import AnyArray
from jaxcov.solve.conditions import ROUNDS, Condition, Conditions, Goal, Penalty
from jaxcov.solve.marquardt import TOLERANCE, Evaluation, Iterate, Limits, Status, advance, begin
from jaxcov.solve.queue import Solution

# L-BFGS stops at this length of the gradient. In units where the information is the identity, that
# is the distance to the maximum in standard errors.
_CLOSE = 1e-4
# Beyond this many steps the information at the start is a poor guide, and scoring does better.
_MOST_LBFGS_STEPS = 40
# L-BFGS knows nothing of constraints, so it gives up when this many steps have run into one.
_MOST_CONTACTS = 3
# The number of past steps from which L-BFGS learns the curvature.
_MEMORY = 20
# The line search tries these shares of a step, in turn.
_STEP_LENGTHS = 0.4 ** np.arange(8)
# Armijo's condition: a step must give this share of the rise that the gradient promises.
_SUFFICIENT_RISE = 1e-4
# The relative rounding error of a log-likelihood.
_ROUNDING = 1e-14
# A sum of logarithms is rounded more coarsely than a sum of squares of the same size.
_COARSER_ROUNDING = 1e4
# A restricted fit may be rough, because a score test's Newton step makes up for it.
_NEARBY_TOLERANCE = 1e-9

_begin: Callable[..., Iterate] = compiling.kernel(begin)
_advance: Callable[..., Iterate] = compiling.kernel(advance)
_first_penalty: Callable[..., Penalty] = compiling.kernel(Conditions.first)
_review: Callable[..., tuple[Solution, Array, Penalty]] = compiling.kernel(Conditions.review)

# A move of the coordinates and then of the means, in the units of `_Whitening`.
_Offset = Float[np.ndarray, " unknowns"]
_AddPenalty = Callable[[Evaluation, Float[np.ndarray, " k"]], Evaluation]


class Climb(NamedTuple):
    """Where a search for the maximum ended, and whether it converged."""

    point: Point
    status: Status
    iterations: int
    information: Float[np.ndarray, "k k"]  # at the point


def maximize(surface: Surface, start: Point, max_iterations: int) -> Climb:
    """Search for the maximum from a start that may be far from it."""
    whitening = _Whitening(surface, start)
    most_steps = min(max_iterations - 1, _MOST_LBFGS_STEPS)
    point, lbfgs_steps = _climb_by_lbfgs(surface, whitening, start, most_steps)
    mean_gradient = whitening.gradient(point)[len(point.x) :]
    if np.linalg.norm(mean_gradient) >= _CLOSE:
        point = surface.with_best_means(point)
    scored = _climb_by_scoring(surface, point, max_iterations - lbfgs_steps)
    climb = _under_conditions(surface, scored, max_iterations)
    return climb._replace(iterations=lbfgs_steps + scored.iterations)


def maximize_nearby(
    surface: Surface, start: Point, equality: tuple[Condition, Goal] | None, max_iterations: int
) -> Climb:
    """Search from a start near the maximum. An `equality` holds functions at given values."""
    start = surface.with_best_means(start)
    if equality is None:
        climb = _climb_by_scoring(surface, start, max_iterations, tolerance=_NEARBY_TOLERANCE)
    else:
        climb = Climb(start, Status.RUNNING, 0, surface.information(start))
    return _under_conditions(surface, climb, max_iterations, equality, _NEARBY_TOLERANCE)


class _Whitening:
    """Measures the coordinates and the means from a start, in standard errors there.

    With `R R'` the inverse of the information at the start, `x = start + R @ offset`, and likewise
    for the means. The Hessian by the offset is then near minus the identity, which is what L-BFGS
    assumes before it has learnt anything.
    """

    def __init__(self, surface: Surface, start: Point) -> None:
        # These only set the scale of the steps, so part of the sample serves.
        part, share = surface.preview
        factor = information_factor(part.information(start) / share)
        root = analyse(factor, factor[:0]).inverse_root
        # Directions that are not identified get columns of zeros, so nothing moves along them.
        n_flat = len(root) - root.shape[1]
        self._root = np.pad(root, ((0, 0), (0, n_flat)))
        self._mean_root = part.mean_root(start.x) * share**0.5
        self._start = start

    def place(
        self, offset: _Offset
    ) -> tuple[Float[np.ndarray, " k"], Float[np.ndarray, "groups dates"]]:
        """The coordinates and the means at this offset."""
        start = self._start
        x_offset = offset[: len(start.x)]
        mean_offset = offset[len(start.x) :].reshape(start.means.shape)
        x = start.x + self._root @ x_offset
        means = start.means + np.einsum("gde,ge->gd", self._mean_root, mean_offset)
        return x, means

    def gradient(self, point: Point) -> _Offset:
        """The log-likelihood's gradient by the offset."""
        by_x = point.gradient @ self._root
        by_means = np.einsum("gde,gd->ge", self._mean_root, point.mean_gradient)
        return np.concatenate([by_x, by_means.ravel()])


def _climb_by_lbfgs(
    surface: Surface, whitening: _Whitening, point: Point, most_steps: int
) -> tuple[Point, int]:
    """The point that L-BFGS reaches, and its number of steps.

    It stops early if it keeps meeting a constraint, or finds no higher point.
    """
    gradient = whitening.gradient(point)
    offset = np.zeros_like(gradient)
    contacts = 0
    with compiling.quickly():
        memory = _empty_memory(offset)
    for steps in range(most_steps):
        if np.linalg.norm(gradient) < _CLOSE or contacts == _MOST_CONTACTS:
            return point, steps
        with compiling.quickly():
            direction, memory = _lbfgs_direction(offset, gradient, memory)
        move = np.asarray(direction)
        x_after_move, _ = whitening.place(offset + move)
        if not surface.allows(x_after_move):
            contacts += 1
        higher = _line_search(surface, whitening, point, offset, move)
        if higher is None:
            return point, steps
        offset, point = higher
        gradient = whitening.gradient(point)
    return point, most_steps


# optax is imported only while these two are traced, and its state travels as a plain tuple. A run
# that finds them in the cache of compiled code then does not wait for the import.
@compiling.kernel
def _empty_memory(offset: Float[AnyArray, " unknowns"]) -> tuple[Array, ...]:
    """The state of L-BFGS before its first step."""
    import optax

    return tuple(optax.scale_by_lbfgs(_MEMORY).init(offset))


@compiling.kernel
def _lbfgs_direction(
    offset: Float[AnyArray, " unknowns"],
    gradient: Float[AnyArray, " unknowns"],
    memory: tuple[Array, ...],
) -> tuple[Float[Array, " unknowns"], tuple[Array, ...]]:
    """The step `H @ gradient`, with `H` L-BFGS's estimate of the inverse of minus the Hessian.

    `H` starts from the identity, unscaled, which suits the units of `_Whitening`.
    """
    import optax

    lbfgs = optax.scale_by_lbfgs(_MEMORY, scale_init_precond=False)
    # optax minimises, so it is shown the gradient of minus the log-likelihood.
    downhill, state = lbfgs.update(-gradient, optax.ScaleByLBFGSState(*memory), offset)
    return -downhill, tuple(state)


def _line_search(
    surface: Surface, whitening: _Whitening, point: Point, offset: _Offset, move: _Offset
) -> tuple[_Offset, Point] | None:
    """The longest share of `move` that is allowed and rises enough, or None if there is none.

    optax's line searches would compile the likelihood again inside their loop, and know nothing
    of constraints.
    """
    promised_rise = whitening.gradient(point) @ move
    if not promised_rise > 0:
        return None
    for length in _STEP_LENGTHS:
        trial_offset = offset + length * move
        x, means = whitening.place(trial_offset)
        if not surface.allows(x):
            continue
        trial = surface.at(x, means)
        needed_rise = _SUFFICIENT_RISE * length * promised_rise - _ROUNDING * abs(point.value)
        if trial.value - point.value >= needed_rise:
            return trial_offset, trial
    return None


def _climb_by_scoring(
    surface: Surface,
    start: Point,
    max_iterations: int,
    add_penalty: _AddPenalty | None = None,
    tolerance: float = TOLERANCE,
) -> Climb:
    """Fisher scoring, with the means concentrated out. The start must have its best means.

    These are the steps of the least-squares solver, with the information in place of `J'J`.
    """
    bound = surface.bound
    inequalities = bound.inequalities
    limits = Limits._make((bound.lower, bound.upper, inequalities.matrix, inequalities.floor))
    n_observations = float(surface.data.seen.sum())
    information = surface.information(start)
    first_hessian = information
    if add_penalty is not None:
        # The information lacks the penalty's curvature. NaN makes the solver ask for its own.
        first_hessian = np.full_like(information, np.nan)
    with compiling.quickly():
        # In NumPy it has the types of all later states, so that `_advance` is compiled once.
        state = jax.device_get(_begin(start.x, limits, first_hessian))

    best = start
    trial = start
    reuse_hessian = True
    rank = None
    while True:
        found = _as_least_squares(trial, information, start.value, n_observations)
        if add_penalty is not None:
            found = add_penalty(found, trial.x)
        with compiling.quickly():
            most = np.array(max_iterations)
            state = _advance(state, found, limits, most, reuse_hessian, rank, np.array(tolerance))
        if np.array_equal(state.x, trial.x):  # the solver accepted it
            best = trial
        status = Status(int(state.status))
        if status != Status.RUNNING:
            break
        trial = surface.with_best_means(surface.at(np.asarray(state.trial), best.means))
        if state.wants_hessian:
            information = surface.information(trial)
    if trial is not start:
        information = surface.information(best)
    return Climb(best, status, int(state.iterations), information)


def _as_least_squares(
    point: Point, information: Float[np.ndarray, "k k"], start_value: float, n_observations: float
) -> Evaluation:
    """Present the log-likelihood `L` to a solver that expects a sum of squares.

    The objective is `n exp(2 (L_start - L) / n)`, for `n` observations. It is positive, as a sum of
    squares is, and near the start it moves as the deviance `-2 L` does.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        ratio = np.exp(2 * (start_value - point.value) / n_observations)
        objective = np.array(n_observations * ratio)
        gradient = -ratio * point.gradient
        hessian = ratio * information
        magnitude = _COARSER_ROUNDING * objective
    return Evaluation._make((objective, gradient, hessian, magnitude))


def _under_conditions(
    surface: Surface,
    climb: Climb,
    max_iterations: int,
    equality: tuple[Condition, Goal] | None = None,
    tolerance: float = TOLERANCE,
) -> Climb:
    """Impose the constraints that are not linear, from a `climb` that has ignored them.

    They are admissibility and any `equality`. Each round scores under a firmer penalty.
    """
    cones = surface.bound.cones
    inadmissible = cones is not None and cones.binding(climb.point.x).any()
    if equality is None and not inadmissible:
        return climb

    imposed: list[Condition] = []
    goal = None
    if cones is not None:
        imposed.append(Admissible(cones.entries))
    if equality is not None:
        held_functions, goal = equality
        imposed.append(held_functions)
    curvature = np.maximum(np.diag(climb.information), 1e-300)
    conditions = Conditions(tuple(imposed), curvature)
    penalty = _first_penalty(conditions, climb.point.x, goal)

    # This is the objective of `_as_least_squares` at the start of a round.
    size = np.array(float(surface.data.seen.sum()))
    for next_firmness in (*ROUNDS[1:], ROUNDS[-1]):
        add_penalty = partial(_penalized, conditions, penalty)
        climb = _climb_by_scoring(surface, climb.point, max_iterations, add_penalty, tolerance)
        solution = Solution._make((climb.point.x, size, np.array(climb.status), np.array(0)))
        solution, is_final, penalty = _review(
            conditions, solution, penalty, np.array(next_firmness), size, np.array(tolerance)
        )
        if is_final:
            break
    return climb._replace(status=Status(int(solution.status)))


@compiling.kernel
def _penalized(
    conditions: Conditions, penalty: Penalty, found: Evaluation, x: Float[AnyArray, " k"]
) -> Evaluation:
    return conditions.add_to(found, x, penalty)
