"""The best of several starts, for each of a stack of targets."""

from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxcov.distance.prediction import Target, whiten
from jaxcov.distance.solver import Solver
from jaxcov.runtime import compiling
from jaxcov.runtime.arrays import AnyArray
from jaxcov.solve.marquardt import Status
from jaxcov.solve.queue import Solution

# Objectives that differ by less than this share are the same minimum, found twice.
RELATIVE_TIE = 1e-7
# Exact fits have objectives of rounding error alone, which tie within this share of `m'Wm`.
_EXACT_TIE = 1e-22


def best_attempt(attempts: Solution, target: Target, xp: ModuleType) -> Int[AnyArray, ""]:
    """Choose the attempt with the lowest minimum or, if none converged, with the lowest point.

    Of starts that tie it is the first, which has `rho` above 0.
    """
    converged = attempts.status == Status.CONVERGED
    eligible = converged | ~converged.any()
    objective = xp.where(eligible, attempts.objective, xp.inf)
    lowest = xp.nanmin(objective)
    return xp.argmax(objective <= lowest + tie_margin(lowest, target))


def tie_margin(objective: Float[AnyArray, ""], target: Target) -> Float[AnyArray, ""]:
    """Return how far another objective may be from this one, and still count as equal."""
    weighted_moments = whiten(target.root, target.values)
    return RELATIVE_TIE * objective + _EXACT_TIE * (weighted_moments**2).sum()


def best_of(
    solver: Solver,
    targets: Target,
    starts: Float[Array, "#targets starts k"],
    count: Int[Array, ""],
) -> Solution:
    """Solve the first `count` targets from each of their starts, and keep each one's best."""
    n_starts = starts.shape[1]
    total = len(targets.values) * n_starts
    attempts = []
    # The queue always has the solver's own size, so it is compiled once.
    for first in range(0, total, solver.capacity):
        queue = _queue(targets, starts, count, np.array(first), solver.capacity)
        attempts.append(solver.run(*queue))
    return _best(attempts, targets, n_starts)


@compiling.kernel
def with_first(
    own: Float[Array, "targets k"],
    shared: Float[Array, "starts k"],
    lower: Float[AnyArray, " k"],
    upper: Float[AnyArray, " k"],
) -> Float[Array, "targets 1+starts k"]:
    """List each target's `own` start, and then those that all share, within the bounds."""
    starts = jax.vmap(lambda first: jnp.concatenate([first[None], shared]))(own)
    return jnp.clip(starts, lower, upper)


@compiling.kernel
def _queue(
    targets: Target,
    starts: Float[Array, "#targets starts k"],
    count: Int[Array, ""],
    first: Int[AnyArray, ""],
    size: int,
) -> tuple[Target, Float[Array, "size k"], Int[Array, ""]]:
    """Take `size` pairs of a target and a start, from pair `first` on, and count the real ones."""
    n_starts = starts.shape[1]
    target, start = jnp.divmod(first + jnp.arange(size), n_starts)
    own_targets = jax.tree.map(lambda leaf: leaf.at[target].get(mode="clip"), targets)
    own_starts = starts.at[target, start].get(mode="clip")
    n_real = jnp.clip(count * n_starts - first, 0, size)
    return own_targets, own_starts, n_real


@compiling.kernel
def _best(attempts: list[Solution], targets: Target, n_starts: int) -> Solution:
    """Regroup the queues' solutions by target, and choose each target's best."""

    def by_target(*parts: Array) -> Array:
        whole = jnp.concatenate(parts)[: len(targets.values) * n_starts]
        return whole.reshape(-1, n_starts, *whole.shape[1:])

    def choose(own: Solution, target: Target) -> Solution:
        best = best_attempt(own, target, jnp)
        return jax.tree.map(lambda leaf: leaf[best], own)

    return jax.vmap(choose)(jax.tree.map(by_target, *attempts), targets)
