"""The best of several starts, for each of a stack of targets."""

import math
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

_Bounds = tuple[Float[AnyArray, "*boxes k"], Float[AnyArray, "*boxes k"]]  # lower and upper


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
    starts: Float[Array, "#targets *boxes starts k"],
    count: Int[Array, ""],
    bounds: _Bounds | None = None,
) -> Solution:
    """Solve the first `count` targets from each of their starts, and keep each one's best.

    Under a stack of `bounds`, each target has starts and a best within each of those boxes.
    """
    if bounds is None:
        bounds = (solver.lower, solver.upper)
    per_target = starts.shape[1:-1]
    size = solver.capacity
    attempts = []
    # The queue always has the solver's own size, so it is compiled once.
    for first in range(0, len(targets.values) * math.prod(per_target), size):
        queue, (lower, upper) = _queue(targets, starts, bounds, count, np.array(first), size)
        attempts.append(solver.run(*queue, lower=lower, upper=upper))
    return _best(attempts, targets, per_target)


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
    starts: Float[Array, "#targets *boxes starts k"],
    bounds: _Bounds,
    count: Int[Array, ""],
    first: Int[AnyArray, ""],
    size: int,
) -> tuple[tuple[Target, Float[Array, "size k"], Int[Array, ""]], _Bounds]:
    """Take `size` pairs of a target and a start, from pair `first` on, and count the real ones."""
    n_starts, k = starts.shape[-2:]
    starts = starts.reshape(len(starts), -1, k)
    per_target = starts.shape[1]
    target, start = jnp.divmod(first + jnp.arange(size), per_target)
    own_targets = jax.tree.map(lambda leaf: leaf.at[target].get(mode="clip"), targets)
    own_starts = starts.at[target, start].get(mode="clip")
    own_bounds = jax.tree.map(lambda limit: limit.reshape(-1, k)[start // n_starts], bounds)
    n_real = jnp.clip(count * per_target - first, 0, size)
    return (own_targets, own_starts, n_real), own_bounds


@compiling.kernel
def _best(attempts: list[Solution], targets: Target, per_target: tuple[int, ...]) -> Solution:
    """Regroup the queues' solutions by target and box, and choose the best of each."""
    shape = (len(targets.values), *per_target)

    def regrouped(*parts: Array) -> Array:
        whole = jnp.concatenate(parts)[: math.prod(shape)]
        return whole.reshape(*shape, *whole.shape[1:])

    def choose(own: Solution, target: Target) -> Solution:
        if own.status.ndim > 1:
            return jax.vmap(choose, (0, None))(own, target)
        best = best_attempt(own, target, jnp)
        return jax.tree.map(lambda leaf: leaf[best], own)

    return jax.vmap(choose)(jax.tree.map(regrouped, *attempts), targets)
