"""Sets the solver up for one model and one shape of moments.

Multistart, bootstrap and Monte Carlo all call `Solver.run` with a queue of the same size, so they
share one compiled kernel, unless a single fit is padded.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxcov.distance.prediction import LARGE, Prediction, Target, magnitude
from jaxcov.models.bound import BoundModel
from jaxcov.models.cells import AnyArray
from jaxcov.runtime import compiling
from jaxcov.runtime.blocks import map_batches
from jaxcov.runtime.devices import place
from jaxcov.runtime.hardware import at_a_time, on_cpu
from jaxcov.solve.conditions import ROUNDS, Condition, Conditions, Goal, Penalized, Penalty
from jaxcov.solve.queue import Queue, Settings, Solution, solve

_TRIAL_ITERATIONS, _TRIAL_TOLERANCE = 100, 1e-8
# Below this, jaxlib factors a batch on one thread; `runtime.blocks.one_by_one` says why it must.
_SERIAL_FLOPS = 190_000


class Solver(eqx.Module):
    distance: Prediction
    settings: Settings
    lower: AnyArray
    upper: AnyArray
    target_bytes: int = eqx.field(static=True)
    large: bool = eqx.field(static=True)
    conditions: Conditions | None = None

    @property
    def lanes(self) -> int:
        """How many problems are solved at once, on the device in use."""
        lanes = at_a_time(8 * self.distance.entries, on_cpu=2**17, most=32 if on_cpu() else 4096)
        factoring = len(self.lower) ** 2 * (len(self.lower) / 2 + 2 * self.settings.rank)
        return min(lanes, max(1, int(_SERIAL_FLOPS / factoring))) if on_cpu() else lanes

    @property
    def capacity(self) -> int:
        """How many a queue should hold."""
        if not on_cpu():
            return at_a_time(self.target_bytes, on_cpu=0, most=4 * self.lanes)
        entries = self.distance.entries
        if self.large and entries <= LARGE and self.distance.n_variables > 1:
            entries //= len(self.lower)  # an iteration by secants costs only a gradient
        work = at_a_time(self.target_bytes + 8 * entries, on_cpu=2**22, most=500)
        return max(work, at_a_time(self.target_bytes, on_cpu=2**22, most=8))

    def under(self, condition: Condition, lengths: np.ndarray) -> "Solver":
        """With one more condition. `lengths` are those of the Jacobian's columns, anywhere."""
        earlier = self.conditions.each if self.conditions else ()
        return replace(self, conditions=Conditions((*earlier, condition), lengths**2))

    def run(self, targets: Target, starts: AnyArray, count: AnyArray, **own: Any) -> Solution:
        """Solve the first `count` of a stack of targets.

        `lower=`, `upper=` and the conditions' `goal=` go by problem.
        """
        shape = (len(targets.values), len(self.lower))
        points = [starts, *(own.get(side, getattr(self, side)) for side in ("lower", "upper"))]
        start, lower, upper = (a if a.shape == shape else _repeat(a, shape) for a in points)
        queue, how = (
            Queue(targets, start, lower, upper, count),
            (min(self.lanes, shape[0]), self.large),
        )
        distance = self.distance.for_batches()
        if self.conditions is None:
            return solve(distance, queue, self.settings, *how)
        problem = Penalized(distance, self.conditions)
        state = _first_round(self.conditions, start, own.get("goal"), count)
        for firmness in (*ROUNDS[1:], ROUNDS[-1]):
            order, pending = _pending(state, queue)
            found = solve(problem, pending, self.settings, *how)
            how_firm = (np.array(firmness), self.settings.tolerance)
            state = _next_round(self.conditions, state, found, order, targets, *how_firm)
        return state.best

    def from_starts(
        self,
        target: Target,
        starts: np.ndarray,
        lower: np.ndarray,
        upper: np.ndarray,
        goal: Goal | None = None,
    ) -> Solution:
        """One target from each of several starts, in NumPy."""
        distance = self.distance.for_one_fit()
        if distance is not self.distance:
            target = self.distance.own_target(target)
            roomy = replace(self, distance=distance, target_bytes=_bytes(target))
            return roomy.from_starts(target, starts, lower, upper, goal)
        size = self.capacity
        targets = place(jax.tree.map(lambda a: np.broadcast_to(a, (size, *a.shape)), target))

        def solve_batch(problems: tuple, count: np.ndarray) -> Solution:
            x, low, high, own = problems
            return self.run(targets, x, count, lower=low, upper=high, goal=own)

        return map_batches(solve_batch, (*np.broadcast_arrays(starts, lower, upper), goal), size)

    def for_trials(self) -> "Solver":
        """For the fits behind score tests, whose next step makes up for a rough minimum."""
        most = np.minimum(self.settings.max_iterations, _TRIAL_ITERATIONS)
        own = self.settings._replace(
            max_iterations=np.array(most), tolerance=np.array(_TRIAL_TOLERANCE)
        )
        return replace(self, settings=own)

    def warmed(self, factor: np.ndarray, reweighted_at: np.ndarray | None = None) -> "Solver":
        """For refits near an estimate where `J'J` is `factor' factor`.

        Give that estimate as `reweighted_at` if each refit has diagonal weights of its own.
        """
        if self.conditions:
            return self
        # With several variables, J'J costs many gradients even in a small problem.
        large = self.large or (self.distance.n_variables > 1 and len(self.lower) > 16)
        distance, settings = self.distance, self.settings._replace(hessian=factor.T @ factor)
        if large and not self.large and reweighted_at is not None:
            distance = distance.with_guess_near(reweighted_at)
        return replace(self, distance=distance, settings=settings, large=large)


class _Round(NamedTuple):
    best: Solution
    final: AnyArray
    penalty: Penalty


@compiling.kernel
def _first_round(conditions: Conditions, x: AnyArray, goal: Goal | None, count: AnyArray) -> _Round:
    unsolved = Solution(x, jnp.full(len(x), jnp.nan), *jnp.zeros((2, len(x)), jnp.int32))
    return _Round(unsolved, jnp.arange(len(x)) >= count, jax.vmap(conditions.first)(x, goal))


@compiling.kernel
def _pending(state: _Round, queue: Queue) -> tuple[AnyArray, Queue]:
    """The problems that are not final go to the front, and only they are solved."""
    order = jnp.argsort(state.final, stable=True)
    problems = ((queue.data, state.penalty), state.best.x, queue.lower, queue.upper)
    data, start, lower, upper = jax.tree.map(lambda leaf: leaf[order], problems)
    return order, Queue(data, start, lower, upper, (~state.final).sum())


@compiling.kernel
def _next_round(
    conditions: Conditions,
    old: _Round,
    found: Solution,
    order: AnyArray,
    targets: Target,
    firmness: AnyArray,
    tolerance: AnyArray,
) -> _Round:
    def one(before: tuple, final: AnyArray, own: Solution, target: Target) -> tuple:
        best, ended, penalty = conditions.review(
            own, before[1], firmness, magnitude(target), tolerance
        )
        best = best._replace(iterations=jnp.maximum(best.iterations, before[0].iterations))
        return jax.tree.map(partial(jnp.where, final), before, (best, penalty)), final | ended

    found = jax.tree.map(lambda leaf: leaf[jnp.argsort(order)], found)
    (best, penalty), final = jax.vmap(one)((old.best, old.penalty), old.final, found, targets)
    return _Round(best, final, penalty)


@compiling.kernel
def _repeat(point: AnyArray, shape: tuple[int, int]) -> AnyArray:
    return jnp.broadcast_to(point, shape)


def make_solver(
    bound: BoundModel, distance: Prediction, target: Target, max_iterations: int
) -> Solver:
    """For targets shaped like `target`."""
    rules, no_hessian = bound.inequalities, np.full((len(bound.free),) * 2, np.nan)
    # Powers of experience differ too much in size to take the rank from singular values.
    rank = min(len(rules.floor), int(rules.matrix.any(axis=0).sum()))
    return Solver(
        distance,
        Settings(rules.matrix, rules.floor, np.array(max_iterations), no_hessian, rank),
        bound.lower,
        bound.upper,
        target_bytes=_bytes(target),
        large=distance.is_large,
    )


def _bytes(target: Target) -> int:
    return sum(leaf.nbytes for leaf in jax.tree.leaves(target))
