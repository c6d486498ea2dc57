"""Sets the solver up for one model and one shape of moments.

Multistart, bootstrap and Monte Carlo all call `Solver.run`. On a CPU their queues have one size, so
those that take Gauss-Newton steps share a compiled kernel, unless a single fit is padded.
"""

from __future__ import annotations

import math
from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, PyTree

from jaxcov.distance.prediction import Prediction, Target
from jaxcov.distance.rounds import solve_in_rounds
from jaxcov.models.bound import BoundModel
from jaxcov.runtime import compiling
from jaxcov.runtime.arrays import AnyArray
from jaxcov.runtime.blocks import map_batches
from jaxcov.runtime.devices import place
from jaxcov.runtime.hardware import at_a_time, on_cpu
from jaxcov.solve.conditions import Condition, Conditions, Goal, Penalized
from jaxcov.solve.queue import Queue, Settings, Solution, solve, solve_nearby
from jaxcov.solve.retrying import has_converged, retried
from jaxcov.solve.secants import Metric

# The fits behind score tests stop after this many iterations,
_TRIAL_ITERATIONS = 100
# or when a step is expected to lower the objective by less than this share.
_TRIAL_TOLERANCE = 1e-8

# A CPU solves as many problems at once as have Jacobians within these bytes, to stay in its cache.
_LANE_BYTES_ON_CPU = 2**17
_MOST_LANES_ON_CPU = 32
_MOST_LANES_ON_GPU = 4096
# Matrices are factored one at a time, so past these flops more lanes gain nothing, and idle ones
# cost as much as busy ones. It is also far below where jaxlib would use threads, which it must not:
# `runtime.blocks.one_by_one` says why.
_FLOPS_TO_FACTOR = 20_000

# Quasi-Newton steps form no Jacobian, so more problems fit, by the same measure. The most is no
# power of 2, at which rows of a matrix would compete for the same places in the cache.
_NEARBY_BYTES_ON_CPU = 2**21
_MOST_NEARBY_LANES_ON_CPU = 72

# On a GPU, a queue holds this many problems for each lane, so that a lane that ends early goes on.
_PROBLEMS_PER_LANE = 4
# On a CPU, it holds as many as have their targets and Jacobians within these bytes,
_QUEUE_BYTES_ON_CPU = 2**22
# up to this many,
_LONGEST_QUEUE_ON_CPU = 500
_LONGEST_NEARBY_QUEUE_ON_CPU = 2000
# and this many however large the Jacobian is, if the targets alone fit.
_SHORT_QUEUE_ON_CPU = 8

# A Jacobian whose scaled columns have a smaller singular value than this gives them no metric.
_LEAST_SINGULAR_VALUE = 1e-6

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
    metric: Metric | None = None  # at a minimum that all the problems are near

    @property
    def lanes(self) -> int:
        """How many problems are solved at once, on the device in use."""
        most = _MOST_LANES_ON_CPU if on_cpu() else _MOST_LANES_ON_GPU
        lanes = at_a_time(8 * self.prediction.entries, on_cpu=_LANE_BYTES_ON_CPU, most=most)
        if not on_cpu():
            return lanes
        size = len(self.lower)
        flops_to_factor = size**2 * (size / 2 + 2 * self.settings.rank)
        return min(lanes, max(1, int(_FLOPS_TO_FACTOR / flops_to_factor)))

    @property
    def nearby_lanes(self) -> int:
        """How many problems take quasi-Newton steps at once."""
        bytes_each = 8 * (len(self.lower) ** 2 + self.prediction.entries)
        most = _MOST_NEARBY_LANES_ON_CPU if on_cpu() else _MOST_LANES_ON_GPU
        return at_a_time(bytes_each, on_cpu=_NEARBY_BYTES_ON_CPU, most=most)

    @property
    def capacity(self) -> int:
        """How many problems a queue should hold."""
        if not on_cpu():
            return at_a_time(self.target_bytes, on_cpu=0, most=_PROBLEMS_PER_LANE * self.lanes)
        entries = self.prediction.entries
        if self.metric is not None:
            entries //= len(self.lower)  # a quasi-Newton step costs only a gradient
        bytes_each = self.target_bytes + 8 * entries
        longest = _LONGEST_QUEUE_ON_CPU if self.metric is None else _LONGEST_NEARBY_QUEUE_ON_CPU
        by_work = at_a_time(bytes_each, on_cpu=_QUEUE_BYTES_ON_CPU, most=longest)
        fewest = at_a_time(self.target_bytes, on_cpu=_QUEUE_BYTES_ON_CPU, most=_SHORT_QUEUE_ON_CPU)
        return max(by_work, fewest)

    def under(self, condition: Condition, lengths: Float[np.ndarray, " k"]) -> "Solver":
        """Add one more condition. `lengths` are those of the Jacobian's columns, at any point."""
        earlier = self.conditions.each if self.conditions else ()
        conditions = Conditions((*earlier, condition), lengths**2)
        return replace(self, conditions=conditions, metric=None)  # quasi-Newton knows only bounds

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
        """Solve the first `count` of a stack of targets, or one target from a stack of starts.

        Each problem may have its own `lower` and `upper` bounds, and its own `goal` for the
        conditions.
        """
        n_problems = len(starts) if starts.ndim == 2 else len(targets.values)
        shape = (n_problems, len(self.lower))
        starts = _for_each_problem(starts, shape)
        lower = _for_each_problem(self.lower if lower is None else lower, shape)
        upper = _for_each_problem(self.upper if upper is None else upper, shape)
        queue = Queue(targets, starts, lower, upper, count)
        if self.metric is None:
            return self._by_gauss_newton(queue, goal)

        lanes = min(self.nearby_lanes, n_problems)
        prediction = self.prediction.for_batches()
        found = solve_nearby(prediction, queue, self.settings, lanes, self.metric)

        def start_again(problems: PyTree, n_unsolved: Int[Array, ""]) -> Solution:
            own_targets, own_starts, own_lower, own_upper = problems
            rest = Queue(own_targets, own_starts, own_lower, own_upper, n_unsolved)
            return self._by_gauss_newton(rest, goal)

        # Any that did not converge start again, so a failure is always one of the surer method.
        solved = has_converged(found, count)
        return retried(found, solved, (targets, starts, lower, upper), start_again)

    def _by_gauss_newton(self, queue: Queue, goal: Goal | None) -> Solution:
        lanes = min(self.lanes, len(queue.start))
        prediction = self.prediction.for_batches()
        if self.conditions is None:
            return solve(prediction, queue, self.settings, lanes, self.large)
        penalized = Penalized(prediction, self.conditions)
        return solve_in_rounds(penalized, queue, goal, self.settings, lanes, self.large)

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
        starts, lower, upper = np.broadcast_arrays(starts, lower, upper)
        if on_cpu():
            # With a copy for each place in the queue, batches of targets run on the same kernel.
            size = n_copies = self.capacity
        else:
            # Powers of 4 keep the number of kernels small.
            size = min(self.capacity, 4 ** math.ceil(math.log(len(starts), 4)))
            n_copies = 1
        copies = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (n_copies, *leaf.shape)), target)
        targets = place(copies)

        def solve_batch(batch: PyTree, count: Int[np.ndarray, ""]) -> Solution:
            x, own_lower, own_upper, own_goal = batch
            return self.run(targets, x, count, lower=own_lower, upper=own_upper, goal=own_goal)

        return map_batches(solve_batch, (starts, lower, upper, goal), size)

    def for_trials(self) -> "Solver":
        """Loosen it for the fits behind score tests, whose step makes up for a rough minimum."""
        most = np.minimum(self.settings.max_iterations, _TRIAL_ITERATIONS)
        settings = self.settings._replace(
            max_iterations=np.array(most), tolerance=np.array(_TRIAL_TOLERANCE)
        )
        return replace(self, settings=settings)

    def warmed(self, factor: Float[np.ndarray, "k k"]) -> "Solver":
        """Prepare for refits near an estimate where `J'J` is `factor' factor`.

        A large problem starts from that `J'J`, and renews it when it must. The others take
        quasi-Newton steps, if `J'J` is regular and their only constraints are bounds.
        """
        if self.conditions:
            return self
        if self.large:
            return replace(self, settings=self.settings._replace(hessian=factor.T @ factor))
        if self.settings.rank:
            return self
        lengths = np.linalg.norm(factor, axis=0)
        if not (np.isfinite(lengths).all() and lengths.all()):
            return self
        _, singular_values, directions = np.linalg.svd(factor / lengths)
        if len(singular_values) < len(lengths) or singular_values[-1] < _LEAST_SINGULAR_VALUE:
            return self
        root = directions / singular_values[:, None] / lengths
        return replace(self, metric=Metric(root.T @ root, lengths**2))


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
