"""Sets the solver up for one model and one shape of moments.

Multistart, bootstrap and Monte Carlo all call `Solver.run` with a queue of the same size, so they
share one compiled kernel, unless a single fit is padded.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, PyTree

from jaxcov.distance.prediction import LARGE, Prediction, Target, magnitude
from jaxcov.models.bound import BoundModel
from jaxcov.runtime import compiling
from jaxcov.runtime.arrays import AnyArray
from jaxcov.runtime.blocks import map_batches
from jaxcov.runtime.devices import place
from jaxcov.runtime.hardware import at_a_time, on_cpu
from jaxcov.solve.conditions import ROUNDS, Condition, Conditions, Goal, Penalized, Penalty
from jaxcov.solve.queue import Queue, Settings, Solution, solve

# The fits behind score tests stop after this many iterations,
_TRIAL_ITERATIONS = 100
# or when a step is expected to lower the objective by less than this share.
_TRIAL_TOLERANCE = 1e-8

# A CPU solves as many problems at once as have Jacobians within these bytes, to stay in its cache.
_LANE_BYTES_ON_CPU = 2**17
_MOST_LANES_ON_CPU = 32
_MOST_LANES_ON_GPU = 4096
# Below this, jaxlib factors a batch on one thread; `runtime.blocks.one_by_one` says why it must.
_SERIAL_FLOPS = 190_000

# On a GPU, a queue holds this many problems for each lane, so that a lane that ends early goes on.
_PROBLEMS_PER_LANE = 4
# On a CPU, it holds as many as have their targets and Jacobians within these bytes,
_QUEUE_BYTES_ON_CPU = 2**22
# up to this many,
_LONGEST_QUEUE_ON_CPU = 500
# and this many however large the Jacobian is, if the targets alone fit.
_SHORT_QUEUE_ON_CPU = 8

# With several variables and more parameters than this, J'J costs many gradients.
_FEW_PARAMETERS = 16

# One point for all the problems of a stack, or one for each.
_Points = Float[AnyArray, "*problems k"]


class Solver(eqx.Module):
    """A prediction with its constraints, ready to be fitted to any stack of targets."""

    prediction: Prediction
    settings: Settings
    lower: Float[AnyArray, " k"]
    upper: Float[AnyArray, " k"]
    target_bytes: int = eqx.field(static=True)
    large: bool = eqx.field(static=True)  # if so, J'J is updated by secants
    conditions: Conditions | None = None  # constraints that are not linear

    @property
    def lanes(self) -> int:
        """How many problems are solved at once, on the device in use."""
        most = _MOST_LANES_ON_CPU if on_cpu() else _MOST_LANES_ON_GPU
        lanes = at_a_time(8 * self.prediction.entries, on_cpu=_LANE_BYTES_ON_CPU, most=most)
        if not on_cpu():
            return lanes
        size = len(self.lower)
        flops_to_factor = size**2 * (size / 2 + 2 * self.settings.rank)
        most_on_one_thread = max(1, int(_SERIAL_FLOPS / flops_to_factor))
        return min(lanes, most_on_one_thread)

    @property
    def capacity(self) -> int:
        """How many problems a queue should hold."""
        if not on_cpu():
            return at_a_time(self.target_bytes, on_cpu=0, most=_PROBLEMS_PER_LANE * self.lanes)
        entries = self.prediction.entries
        if self.large and entries <= LARGE and self.prediction.n_variables > 1:
            entries //= len(self.lower)  # an iteration by secants costs only a gradient
        bytes_each = self.target_bytes + 8 * entries
        by_work = at_a_time(bytes_each, on_cpu=_QUEUE_BYTES_ON_CPU, most=_LONGEST_QUEUE_ON_CPU)
        fewest = at_a_time(self.target_bytes, on_cpu=_QUEUE_BYTES_ON_CPU, most=_SHORT_QUEUE_ON_CPU)
        return max(by_work, fewest)

    def under(self, condition: Condition, lengths: Float[np.ndarray, " k"]) -> "Solver":
        """Add one more condition. `lengths` are those of the Jacobian's columns, at any point."""
        earlier = self.conditions.each if self.conditions else ()
        return replace(self, conditions=Conditions((*earlier, condition), lengths**2))

    def run(
        self,
        targets: Target,
        starts: _Points,
        count: Int[AnyArray, ""],
        *,
        lower: _Points | None = None,
        upper: _Points | None = None,
        goal: Goal | None = None,
    ) -> Solution:
        """Solve the first `count` of a stack of targets.

        Each problem may have its own `lower` and `upper` bounds, and its own `goal` for the
        conditions.
        """
        n_problems = len(targets.values)
        shape = (n_problems, len(self.lower))
        starts = _for_each_problem(starts, shape)
        lower = _for_each_problem(self.lower if lower is None else lower, shape)
        upper = _for_each_problem(self.upper if upper is None else upper, shape)
        queue = Queue(targets, starts, lower, upper, count)
        lanes = min(self.lanes, n_problems)
        prediction = self.prediction.for_batches()
        if self.conditions is None:
            return solve(prediction, queue, self.settings, lanes, self.large)

        # Conditions are penalties, which get firmer in each round until they are met.
        penalized = Penalized(prediction, self.conditions)
        tolerance = self.settings.tolerance
        state = _first_round(self.conditions, starts, goal, count)
        for next_firmness in (*ROUNDS[1:], ROUNDS[-1]):
            order, pending = _pending(state, queue)
            found = solve(penalized, pending, self.settings, lanes, self.large)
            firmness = np.array(next_firmness)
            state = _next_round(self.conditions, state, found, order, targets, firmness, tolerance)
        return state.best

    def from_starts(
        self,
        target: Target,
        starts: Float[np.ndarray, "starts k"],
        lower: Float[np.ndarray, "*starts k"],
        upper: Float[np.ndarray, "*starts k"],
        goal: Goal | None = None,
    ) -> Solution:
        """Solve one target from each of any number of starts, and return NumPy arrays."""
        padded = self.prediction.for_one_fit()
        if padded is not self.prediction:
            target = self.prediction.own_target(target)
            roomy = replace(self, prediction=padded, target_bytes=target_size(target))
            return roomy.from_starts(target, starts, lower, upper, goal)
        size = self.capacity
        copies = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (size, *leaf.shape)), target)
        targets = place(copies)

        def solve_batch(batch: PyTree, count: Int[np.ndarray, ""]) -> Solution:
            x, own_lower, own_upper, own_goal = batch
            return self.run(targets, x, count, lower=own_lower, upper=own_upper, goal=own_goal)

        starts, lower, upper = np.broadcast_arrays(starts, lower, upper)
        return map_batches(solve_batch, (starts, lower, upper, goal), size)

    def for_trials(self) -> "Solver":
        """Loosen it for the fits behind score tests, whose step makes up for a rough minimum."""
        most = np.minimum(self.settings.max_iterations, _TRIAL_ITERATIONS)
        settings = self.settings._replace(
            max_iterations=np.array(most), tolerance=np.array(_TRIAL_TOLERANCE)
        )
        return replace(self, settings=settings)

    def warmed(
        self,
        factor: Float[np.ndarray, "k k"],
        reweighted_at: Float[np.ndarray, " k"] | None = None,
    ) -> "Solver":
        """Prepare for refits near an estimate where `J'J` is `factor' factor`.

        Give that estimate as `reweighted_at` if each refit has diagonal weights of its own.
        """
        if self.conditions:
            return self
        prediction = self.prediction
        settings = self.settings._replace(hessian=factor.T @ factor)
        has_costly_gram = prediction.n_variables > 1 and len(self.lower) > _FEW_PARAMETERS
        if has_costly_gram and not self.large and reweighted_at is not None:
            prediction = prediction.with_guess_near(reweighted_at)
        large = self.large or has_costly_gram
        return replace(self, prediction=prediction, settings=settings, large=large)


class _Round(NamedTuple):
    """The state of a stack of problems under conditions, between two rounds of penalties."""

    best: Solution
    final: Bool[AnyArray, " problems"]
    penalty: Penalty


@compiling.kernel
def _first_round(
    conditions: Conditions,
    x: Float[AnyArray, "problems k"],
    goal: Goal | None,
    count: Int[AnyArray, ""],
) -> _Round:
    """Start each problem at `x`. Those after the first `count` are padding, and final at once."""
    no_objective = jnp.full(len(x), jnp.nan)
    zeros = jnp.zeros((2, len(x)), jnp.int32)  # for the status and the iterations
    unsolved = Solution(x, no_objective, *zeros)
    is_padding = jnp.arange(len(x)) >= count
    return _Round(unsolved, is_padding, jax.vmap(conditions.first)(x, goal))


@compiling.kernel
def _pending(state: _Round, queue: Queue) -> tuple[Int[Array, " problems"], Queue]:
    """Move the problems that are not final to the front, so that only they are solved."""
    order = jnp.argsort(state.final, stable=True)
    problems = ((queue.data, state.penalty), state.best.x, queue.lower, queue.upper)
    data, start, lower, upper = jax.tree.map(lambda leaf: leaf[order], problems)
    return order, Queue(data, start, lower, upper, (~state.final).sum())


@compiling.kernel
def _next_round(
    conditions: Conditions,
    old: _Round,
    found: Solution,
    order: Int[AnyArray, " problems"],
    targets: Target,
    firmness: Float[AnyArray, ""],
    tolerance: Float[AnyArray, ""],
) -> _Round:
    """Review what a round `found`, in the `order` of `_pending`. What was final stays as it was."""

    def review(before: _Round, solution: Solution, target: Target) -> _Round:
        best, ended, penalty = conditions.review(
            solution, before.penalty, firmness, magnitude(target), tolerance
        )
        best = best._replace(iterations=jnp.maximum(best.iterations, before.best.iterations))
        keep_if_final = partial(jnp.where, before.final)
        best = jax.tree.map(keep_if_final, before.best, best)
        penalty = jax.tree.map(keep_if_final, before.penalty, penalty)
        return _Round(best, before.final | ended, penalty)

    in_first_order = jax.tree.map(lambda leaf: leaf[jnp.argsort(order)], found)
    return jax.vmap(review)(old, in_first_order, targets)


def _for_each_problem(points: _Points, shape: tuple[int, int]) -> Float[AnyArray, "problems k"]:
    """Repeat a point that all the problems share."""
    if points.shape == shape:
        return points
    return _repeat(points, shape)


@compiling.kernel
def _repeat(point: _Points, shape: tuple[int, int]) -> Float[Array, "problems k"]:
    return jnp.broadcast_to(point, shape)


def make_solver(
    bound: BoundModel, prediction: Prediction, target: Target, max_iterations: int
) -> Solver:
    """Set up a solver under the model's constraints, for targets that are shaped like `target`."""
    inequalities = bound.inequalities
    size = len(bound.free)
    no_hessian = np.full((size, size), np.nan)
    # Powers of experience differ too much in size to take the rank from singular values.
    n_constrained = int(inequalities.matrix.any(axis=0).sum())
    rank = min(len(inequalities.floor), n_constrained)
    settings = Settings(
        inequalities.matrix, inequalities.floor, np.array(max_iterations), no_hessian, rank
    )
    return Solver(
        prediction,
        settings,
        bound.lower,
        bound.upper,
        target_bytes=target_size(target),
        large=prediction.is_large,
    )


def target_size(target: Target) -> int:
    """Count the bytes of a target's arrays."""
    return sum(leaf.nbytes for leaf in jax.tree.leaves(target))
