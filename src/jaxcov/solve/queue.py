"""The solver: works through a queue of problems a few at a time, under `vmap`.

A vmapped loop runs until its slowest lane ends, and some problems take twenty times as long as
most. So each lane takes the next problem from the queue as soon as it finishes one.
"""

from __future__ import annotations

import abc
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, PyTree

from jaxcov.runtime import compiling
from jaxcov.runtime.arrays import AnyArray
from jaxcov.runtime.blocks import each_lane
from jaxcov.solve.marquardt import TOLERANCE, Evaluation, Iterate, Limits, Status, advance, begin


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

    def first_hessians(self, data: PyTree) -> Float[Array, "problems size size"] | None:
        """Guess `J'J` for each of a stack of problems, if that can beat the shared guess."""
        return None


class Queue(NamedTuple):
    """Problems along a leading axis. Only the first `n_problems` are solved."""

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


class _QueueState(NamedTuple):
    """How far the solver is through its queue."""

    searches: Iterate  # one for each lane
    jobs: Int[Array, " lanes"]  # each lane's problem; past the last one if the lane is idle
    n_taken: Int[Array, ""]
    solutions: Solution


@compiling.light_kernel
def solve(
    problem: LeastSquares, queue: Queue, settings: Settings, lanes: int, reuse_hessian: bool
) -> Solution:
    """Minimise each problem from its start, which must be feasible.

    With `reuse_hessian`, for problems where `J'J` costs far more than the gradient, it is updated
    by secants and computed again only when progress slows. The gradient is always exact.
    """
    capacity = len(queue.start)
    guesses = problem.first_hessians(queue.data)

    def limits(job: Int[Array, ""]) -> Limits:
        return Limits(queue.lower[job], queue.upper[job], settings.matrix, settings.floor)

    def new_search(job: Int[Array, ""]) -> Iterate:
        guess = settings.hessian if guesses is None else guesses[job]
        return begin(queue.start[job], limits(job), guess if reuse_hessian else None)

    def evaluate_trials(searches: Iterate, jobs: Int[Array, " lanes"]) -> Evaluation:
        data = jax.tree.map(lambda leaf: leaf[jnp.minimum(jobs, capacity - 1)], queue.data)
        if not reuse_hessian:
            return each_lane(problem.evaluate, searches.trial, data)
        found = each_lane(problem.evaluate_gradient, searches.trial, data)
        hessian = jax.lax.cond(
            (searches.wants_hessian & (jobs < queue.n_problems)).any(),
            lambda: each_lane(problem.rough_hessian, searches.trial, data),
            lambda: found.hessian,
        )
        return found._replace(hessian=hessian)

    def step(old: Iterate, found: Evaluation, job: Int[Array, ""]) -> Iterate:
        return advance(
            old,
            found,
            limits(job),
            settings.max_iterations,
            reuse_hessian,
            settings.rank,
            settings.tolerance,
        )

    def iterate(state: _QueueState) -> _QueueState:
        found = evaluate_trials(state.searches, state.jobs)
        searches = each_lane(step, state.searches, found, state.jobs)

        # Store the searches that have ended. The others are written past the end, and so dropped.
        finished = (searches.status != Status.RUNNING) & (state.jobs < queue.n_problems)
        latest = Solution(searches.x, searches.at_x.objective, searches.status, searches.iterations)
        place = jnp.where(finished, state.jobs, capacity)
        solutions = jax.tree.map(
            lambda stored, new: stored.at[place].set(new, mode="drop"), state.solutions, latest
        )

        # Give their lanes the next problems.
        jobs = jnp.where(finished, state.n_taken + jnp.cumsum(finished) - 1, state.jobs)
        searches = jax.vmap(_choose)(finished, jax.vmap(new_search)(jobs), searches)
        return _QueueState(searches, jobs, state.n_taken + finished.sum(), solutions)

    def any_lane_is_busy(state: _QueueState) -> Bool[Array, ""]:
        return (state.jobs < queue.n_problems).any()

    first_jobs = jnp.arange(lanes)
    unsolved = Solution(
        x=jnp.full(queue.start.shape, jnp.nan),
        objective=jnp.full(capacity, jnp.nan),
        status=jnp.zeros(capacity, jnp.int32),
        iterations=jnp.zeros(capacity, jnp.int32),
    )
    first = _QueueState(jax.vmap(new_search)(first_jobs), first_jobs, jnp.array(lanes), unsolved)
    return jax.lax.while_loop(any_lane_is_busy, iterate, first).solutions


def _choose(condition: Bool[Array, ""], this: Iterate, that: Iterate) -> Iterate:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), this, that)
