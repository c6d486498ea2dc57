"""The solver: works through a queue of problems a few at a time, under `vmap`.

A vmapped loop runs until its slowest lane ends, and some problems take twenty times as long as
most. So each lane takes the next problem from the queue as soon as it finishes one.

It has two kinds of step. `solve` takes damped Gauss-Newton steps, from anywhere and under any
limits. `solve_nearby` takes far cheaper quasi-Newton steps, near a known minimum and under bounds.
"""

from __future__ import annotations

import abc
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, PyTree

from jaxcov.runtime import compiling
from jaxcov.runtime.arrays import AnyArray
from jaxcov.runtime.blocks import each_lane
from jaxcov.solve import marquardt, secants
from jaxcov.solve.marquardt import TOLERANCE, Evaluation, Iterate, Limits, Status
from jaxcov.solve.secants import Box, Metric, Secants

# Quasi-Newton steps are so cheap that a lane takes this many between two looks at the queue.
_STEPS_IN_A_ROW = 4

_Searches = TypeVar("_Searches", Iterate, Secants)  # one for each lane
_Jobs = Int[Array, " lanes"]  # each lane's problem; past the last one if the lane is idle


class LeastSquares(eqx.Module):
    """What the problems in a queue share. `data` is one problem's own part."""

    @abc.abstractmethod
    def evaluate(self, x: Float[Array, " size"], data: PyTree) -> Evaluation:
        """Work out the objective, `J'r` and `J'J` at `x`."""

    @abc.abstractmethod
    def evaluate_gradient(self, x: Float[Array, " size"], data: PyTree) -> Evaluation:
        """Like `evaluate`, with zeros for the Hessian."""

    def rough_hessian(self, x: Float[Array, " size"], data: PyTree) -> Float[Array, "size size"]:
        """Work out `J'J`, near enough to choose a direction."""
        return self.evaluate(x, data).hessian


class Queue(NamedTuple):
    """Problems along a leading axis. Only the first `n_problems` are solved.

    An array of the `data` with a single row is shared by all of them.
    """

    data: PyTree
    start: Float[Array, "problems size"]
    lower: Float[Array, "problems size"]
    upper: Float[Array, "problems size"]
    n_problems: Int[Array, ""]


class Settings(NamedTuple):
    """What holds for every problem in a queue, such as the inequalities `matrix @ x >= floor`."""

    matrix: Float[AnyArray, "inequalities size"]
    floor: Float[AnyArray, " inequalities"]
    max_iterations: Int[AnyArray, ""]
    # J'J of a nearby problem, or NaN. Used only if the Hessian is reused.
    hessian: Float[AnyArray, "size size"]
    rank: int  # of the matrix, or more
    tolerance: Float[AnyArray, ""] = np.array(TOLERANCE)


class Solution(NamedTuple):
    """Where each search ended, and with what `Status`."""

    x: Float[Array, "*problems size"]
    objective: Float[Array, " *problems"]
    status: Int[Array, " *problems"]
    iterations: Int[Array, " *problems"]


def own_data(data: PyTree, number: Int[Array, ""]) -> PyTree:
    """Take one problem's part of a queue's data."""

    def row(leaf: Array) -> Array:
        if len(leaf) == 1:
            return leaf[0]
        return leaf.at[number].get(mode="clip")

    return jax.tree.map(row, data)


@compiling.light_kernel
def solve(
    problem: LeastSquares, queue: Queue, settings: Settings, lanes: int, reuse_hessian: bool
) -> Solution:
    """Minimise each problem from its start, which must be feasible.

    With `reuse_hessian`, for problems where `J'J` costs far more than the gradient, it is updated
    by secants and computed again only when progress slows. The gradient is always exact.
    """

    def limits(job: Int[Array, ""]) -> Limits:
        return Limits(queue.lower[job], queue.upper[job], settings.matrix, settings.floor)

    def new_search(job: Int[Array, ""]) -> Iterate:
        guess = settings.hessian if reuse_hessian else None
        return marquardt.begin(queue.start[job], limits(job), guess)

    def at_trials(function: Callable[..., PyTree], searches: Iterate, jobs: _Jobs) -> PyTree:
        return each_lane(
            lambda x, job: function(x, own_data(queue.data, job)), searches.trial, jobs
        )

    def evaluate_trials(searches: Iterate, jobs: _Jobs) -> Evaluation:
        if not reuse_hessian:
            return at_trials(problem.evaluate, searches, jobs)
        found = at_trials(problem.evaluate_gradient, searches, jobs)
        hessian = jax.lax.cond(
            (searches.wants_hessian & (jobs < queue.n_problems)).any(),
            lambda: at_trials(problem.rough_hessian, searches, jobs),
            lambda: found.hessian,
        )
        return found._replace(hessian=hessian)

    def step(old: Iterate, found: Evaluation, job: Int[Array, ""]) -> Iterate:
        return marquardt.advance(
            old,
            found,
            limits(job),
            settings.max_iterations,
            reuse_hessian,
            settings.rank,
            settings.tolerance,
        )

    def advance(searches: Iterate, jobs: _Jobs) -> tuple[Iterate, Solution]:
        new = each_lane(step, searches, evaluate_trials(searches, jobs), jobs)
        return new, Solution(new.x, new.at_x.objective, new.status, new.iterations)

    return _work_through(queue, lanes, 0, jax.vmap(new_search), advance)


@compiling.kernel
def solve_nearby(
    problem: LeastSquares, queue: Queue, settings: Settings, lanes: int, metric: Metric
) -> Solution:
    """Minimise each problem within its bounds, from a start where `J'J` is about the `metric`'s.

    The inequalities of the `settings` are not imposed.
    """

    def begin(jobs: _Jobs) -> Secants:
        return secants.begin(queue.start[jobs].T, metric)

    def advance(searches: Secants, jobs: _Jobs) -> tuple[Secants, Solution]:
        data = jax.vmap(own_data, (None, 0))(queue.data, jobs)
        box = Box(queue.lower[jobs].T, queue.upper[jobs].T)

        def step(_: Int[Array, ""], old: Secants) -> Secants:
            found = each_lane(problem.evaluate_gradient, old.trial.T, data)
            found = found._replace(gradient=found.gradient.T)
            most = settings.max_iterations
            return secants.advance(old, found, box, metric, most, settings.tolerance)

        new = jax.lax.fori_loop(0, _STEPS_IN_A_ROW, step, searches)
        return new, Solution(new.x.T, new.objective, new.status, new.iterations)

    return _work_through(queue, lanes, -1, begin, advance)


class _QueueState(NamedTuple):
    """How far the solver is through its queue."""

    searches: PyTree
    jobs: _Jobs
    n_taken: Int[Array, ""]
    solutions: Solution


def _work_through(
    queue: Queue,
    lanes: int,
    lane_axis: int,
    begin: Callable[[_Jobs], _Searches],
    advance: Callable[[_Searches, _Jobs], tuple[_Searches, Solution]],
) -> Solution:
    """Advance all the lanes, and begin the next problem in each that has ended, until none is left.

    The arrays of the searches have the lanes on `lane_axis`.
    """
    capacity = len(queue.start)

    def iterate(state: _QueueState) -> _QueueState:
        searches, latest = advance(state.searches, state.jobs)

        # Store the searches that have ended. The others are written past the end, and so dropped.
        finished = (latest.status != Status.RUNNING) & (state.jobs < queue.n_problems)
        place = jnp.where(finished, state.jobs, capacity)
        solutions = jax.tree.map(
            lambda stored, new: stored.at[place].set(new, mode="drop"), state.solutions, latest
        )

        def renewed(new: Array, old: Array) -> Array:
            shape = [1] * old.ndim
            shape[lane_axis] = lanes
            return jnp.where(finished.reshape(shape), new, old)

        # Give their lanes the next problems.
        jobs = jnp.where(finished, state.n_taken + jnp.cumsum(finished) - 1, state.jobs)
        searches = jax.tree.map(renewed, begin(jobs), searches)
        return _QueueState(searches, jobs, state.n_taken + finished.sum(), solutions)

    def any_lane_is_busy(state: _QueueState) -> Bool[Array, ""]:
        return (state.jobs < queue.n_problems).any()

    first_jobs = jnp.arange(lanes)
    unsolved = Solution(
        x=jnp.full(queue.start.shape, jnp.nan, float),
        objective=jnp.full(capacity, jnp.nan, float),
        status=jnp.zeros(capacity, jnp.int32),
        iterations=jnp.zeros(capacity, jnp.int32),
    )
    first = _QueueState(begin(first_jobs), first_jobs, jnp.array(lanes), unsolved)
    return jax.lax.while_loop(any_lane_is_busy, iterate, first).solutions
