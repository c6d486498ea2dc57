"""The best of several starts, for each of a stack of targets."""

from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcov.distance.prediction import Target, whiten
from jaxcov.distance.solver import Solver
from jaxcov.models.cells import AnyArray
from jaxcov.runtime import compiling
from jaxcov.solve.marquardt import Status
from jaxcov.solve.queue import Solution


def best_attempt(attempts: Solution, target: Target, xp: ModuleType) -> AnyArray:
    """The lowest minimum that was reached, or if none was, the lowest point.

    Of starts that tie it is the first, which has `rho` above 0.
    """
    converged = attempts.status == Status.CONVERGED
    objective = xp.where(converged | ~converged.any(), attempts.objective, xp.inf)
    return xp.argmax(objective <= xp.nanmin(objective) + tie_margin(xp.nanmin(objective), target))


def tie_margin(objective: AnyArray, target: Target) -> AnyArray:
    return 1e-7 * objective + 1e-22 * (whiten(target.root, target.values) ** 2).sum()


def best_of(solver: Solver, targets: Target, starts: Array, count: Array) -> Solution:
    """Each target's best solution. `starts` is targets (or 1) x starts x coordinates."""
    total = len(targets.values) * starts.shape[1]
    # The queue always has the solver's own size, so it is compiled once.
    attempts = [
        solver.run(*_queue(targets, starts, count, np.array(first), solver.capacity))
        for first in range(0, total, solver.capacity)
    ]
    return _best(attempts, targets, starts.shape[1])


@compiling.kernel
def with_first(own: Array, shared: Array, lower: AnyArray, upper: AnyArray) -> Array:
    """Each target's `own` start, and then those that all share, within the bounds."""
    starts = jax.vmap(lambda first: jnp.concatenate([first[None], shared]))(own)
    return jnp.clip(starts, lower, upper)


@compiling.kernel
def _queue(
    targets: Target, starts: Array, count: Array, first: AnyArray, size: int
) -> tuple[Target, Array, Array]:
    target, start = jnp.divmod(first + jnp.arange(size), starts.shape[1])
    return (
        jax.tree.map(lambda leaf: leaf.at[target].get(mode="clip"), targets),
        starts.at[target, start].get(mode="clip"),
        jnp.clip(count * starts.shape[1] - first, 0, size),
    )


@compiling.kernel
def _best(attempts: list[Solution], targets: Target, n_starts: int) -> Solution:
    def choose(own: Solution, target: Target) -> Solution:
        best = best_attempt(own, target, jnp)
        return jax.tree.map(lambda leaf: leaf[best], own)

    def by_target(*parts: Array) -> Array:
        whole = jnp.concatenate(parts)[: len(targets.values) * n_starts]
        return whole.reshape(-1, n_starts, *whole.shape[1:])

    return jax.vmap(choose)(jax.tree.map(by_target, *attempts), targets)
