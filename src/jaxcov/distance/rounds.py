"""Solves a queue of targets under conditions, in the rounds of the augmented Lagrangian."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxcov.distance.prediction import Target, magnitude
from jaxcov.runtime import compiling
from jaxcov.runtime.arrays import AnyArray
from jaxcov.solve.conditions import ROUNDS, Conditions, Goal, Penalized, Penalty
from jaxcov.solve.queue import Queue, Settings, Solution, own_data, solve
from jaxcov.solve.retrying import unsolved_first


class _Round(NamedTuple):
    """The state of a stack of problems under conditions, between two rounds of penalties."""

    best: Solution
    final: Bool[AnyArray, " problems"]
    penalty: Penalty


@compiling.light_kernel
def solve_in_rounds(
    problem: Penalized, queue: Queue, goal: Goal | None, settings: Settings, lanes: int, large: bool
) -> Solution:
    """Solve under conditions, whose penalties get firmer in each round until they are met."""
    conditions = problem.conditions
    next_firmness = jnp.array([*ROUNDS[1:], ROUNDS[-1]])

    def goes_on(loop: tuple[Array, _Round]) -> Bool[Array, ""]:
        number, state = loop
        return (number < len(ROUNDS)) & ~state.final.all()

    def one_round(loop: tuple[Array, _Round]) -> tuple[Array, _Round]:
        number, state = loop
        problems = ((queue.data, state.penalty), state.best.x, queue.lower, queue.upper)
        order, (data, start, lower, upper), count = unsolved_first(state.final, problems)
        pending = Queue(data, start, lower, upper, count)
        found = solve(problem, pending, settings, lanes, large)
        following = _next_round(
            conditions, state, found, order, queue.data, next_firmness[number], settings.tolerance
        )
        return number + 1, following

    first = _first_round(conditions, queue.start, goal, queue.n_problems)
    _, last = jax.lax.while_loop(goes_on, one_round, (jnp.array(0), first))
    return last.best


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


def _next_round(
    conditions: Conditions,
    old: _Round,
    found: Solution,
    order: Int[AnyArray, " problems"],
    targets: Target,
    firmness: Float[AnyArray, ""],
    tolerance: Float[AnyArray, ""],
) -> _Round:
    """Review what a round `found`, in the `order` of `unsolved_first`. What was final stays so."""

    def review(before: _Round, solution: Solution, number: Int[Array, ""]) -> _Round:
        target = own_data(targets, number)
        best, ended, penalty = conditions.review(
            solution, before.penalty, firmness, magnitude(target), tolerance
        )
        best = best._replace(iterations=jnp.maximum(best.iterations, before.best.iterations))
        keep_if_final = partial(jnp.where, before.final)
        best = jax.tree.map(keep_if_final, before.best, best)
        penalty = jax.tree.map(keep_if_final, before.penalty, penalty)
        return _Round(best, before.final | ended, penalty)

    in_first_order = jax.tree.map(lambda leaf: leaf[jnp.argsort(order)], found)
    return jax.vmap(review)(old, in_first_order, jnp.arange(len(order)))
