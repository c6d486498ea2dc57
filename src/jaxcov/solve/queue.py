"""The solver: works through a queue of problems a few at a time, under `vmap`.

A vmapped loop runs until its slowest lane ends, and some problems take twenty times as long as
most. So each lane takes the next problem from the queue as soon as it finishes one.
"""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcov.runtime import compiling
from jaxcov.runtime.blocks import each_lane
from jaxcov.solve.marquardt import TOLERANCE, Evaluation, Iterate, Limits, Status, advance, begin


class LeastSquares(eqx.Module):
    """What the problems in a queue share. `data` is one problem's own part."""

    @abc.abstractmethod
    def evaluate(self, x: Array, data: Any) -> Evaluation: ...

    @abc.abstractmethod
    def evaluate_gradient(self, x: Array, data: Any) -> Evaluation:
        """Like `evaluate`, with zeros for the Hessian."""

    def rough_hessian(self, x: Array, data: Any) -> Array:
        """`J'J`, near enough to choose a direction."""
        return self.evaluate(x, data).hessian

    def first_hessians(self, data: Any) -> Array | None:
        """A guess at `J'J` for each of a stack of problems, if one beats the shared guess."""
        return None


class Queue(NamedTuple):
    """Problems along a leading axis. Only the first `n_problems` are solved."""

    data: Any
    start: Array
    lower: Array
    upper: Array
    n_problems: Array


class Settings(NamedTuple):
    matrix: Any  # matrix @ x >= floor
    floor: Any
    max_iterations: Any
    # J'J of a nearby problem, or NaN. Used only if the Hessian is reused.
    hessian: Any
    rank: int  # of the matrix, or more
    tolerance: Any = np.array(TOLERANCE)


class Solution(NamedTuple):
    x: Array
    objective: Array
    status: Array
    iterations: Array


@compiling.light_kernel
def solve(
    problem: LeastSquares, queue: Queue, settings: Settings, lanes: int, reuse_hessian: bool
) -> Solution:
    """Minimise each problem from its start, which must be feasible.

    With `reuse_hessian`, for problems where `J'J` costs far more than the gradient, it is updated
    by secants and computed again only when progress slows. The gradient is always exact.
    """
    capacity, guesses = len(queue.start), problem.first_hessians(queue.data)

    def limits(job: Array) -> Limits:
        return Limits(queue.lower[job], queue.upper[job], settings.matrix, settings.floor)

    def fresh(job: Array) -> Iterate:
        guess = settings.hessian if guesses is None else guesses[job]
        return begin(queue.start[job], limits(job), guess if reuse_hessian else None)

    def step(old: Iterate, found: Evaluation, job: Array) -> Iterate:
        how = (settings.max_iterations, reuse_hessian, settings.rank, settings.tolerance)
        return advance(old, found, limits(job), *how)

    def iterate(carry: tuple) -> tuple:
        state, jobs, taken, done = carry
        data = jax.tree.map(lambda leaf: leaf[jnp.minimum(jobs, capacity - 1)], queue.data)
        if reuse_hessian:
            found = each_lane(problem.evaluate_gradient, state.trial, data)
            hessian = jax.lax.cond(
                (state.wants_hessian & (jobs < queue.n_problems)).any(),
                lambda: each_lane(problem.rough_hessian, state.trial, data),
                lambda: found.hessian,
            )
            found = found._replace(hessian=hessian)
        else:
            found = each_lane(problem.evaluate, state.trial, data)
        state = each_lane(step, state, found, jobs)

        finished = (state.status != Status.RUNNING) & (jobs < queue.n_problems)
        answers = Solution(state.x, state.at_x.objective, state.status, state.iterations)
        slot = jnp.where(finished, jobs, capacity)
        done = jax.tree.map(lambda all_, new: all_.at[slot].set(new, mode="drop"), done, answers)
        jobs = jnp.where(finished, taken + jnp.cumsum(finished) - 1, jobs)
        state = jax.vmap(_choose)(finished, jax.vmap(fresh)(jobs), state)
        return state, jobs, taken + finished.sum(), done

    jobs = jnp.arange(lanes)
    unsolved = Solution(
        jnp.full(queue.start.shape, jnp.nan),
        jnp.full(capacity, jnp.nan),
        *jnp.zeros((2, capacity), jnp.int32),
    )
    carry = (jax.vmap(fresh)(jobs), jobs, jnp.array(lanes), unsolved)
    return jax.lax.while_loop(lambda c: (c[1] < queue.n_problems).any(), iterate, carry)[-1]


def _choose(condition: Array, this: Iterate, that: Iterate) -> Iterate:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), this, that)
