"""Refits of an admissible fit that first leave that condition out.

Where it does not bind at the estimate, it binds in few replicates. Without it they can start from
the estimate's `J'J`, and be rescaled. A minimum that is admissible anyway is a minimum under the
condition too, and only the others are fitted again.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxcov.distance.estimate import Estimate
from jaxcov.distance.prediction import Target
from jaxcov.distance.solver import Solver
from jaxcov.inference.admissibility import Admissible
from jaxcov.runtime import compiling
from jaxcov.runtime.arrays import AnyArray
from jaxcov.solve.marquardt import Status
from jaxcov.solve.queue import Solution


class StrictRefit(NamedTuple):
    """The fit under the condition, for replicates that need it."""

    solver: Solver
    admissible: Admissible
    start: Float[AnyArray, " k"]

    @classmethod
    def of(cls, estimate: Estimate) -> StrictRefit | None:
        """Give None unless it pays to relax: a small problem would wait longer to compile."""
        solver = estimate.problem.solver
        cones = estimate.problem.bound.cones
        if cones is None or not solver.large or cones.binding(estimate.x).any():
            return None
        return cls(solver, Admissible(cones.rows, cones.offsets), estimate.x)

    def mended(self, relaxed: Solution, targets: Target, count: Int[Array, ""]) -> Solution:
        """Fit again those of the first `count` that failed, or that no process can have."""
        order, n_wanted = _wanted_first(self.admissible, relaxed, count)
        is_traced = isinstance(n_wanted, jax.core.Tracer)  # for several devices
        if not is_traced and np.asarray(n_wanted) == 0:
            return relaxed
        strict = self.solver.run(_reordered(targets, order), self.start, n_wanted)
        return _replaced(relaxed, strict, order, n_wanted)


@compiling.kernel
def _wanted_first(
    admissible: Admissible, found: Solution, count: Int[AnyArray, ""]
) -> tuple[Int[Array, " chunk"], Int[Array, ""]]:
    """Order the replicates so that those to be fitted again come first, and count them."""
    is_admissible = (jax.vmap(admissible)(found.x) <= 0).all(axis=1)
    is_real = jnp.arange(len(found.x)) < count
    is_wanted = is_real & ~(is_admissible & (found.status == Status.CONVERGED))
    return jnp.argsort(~is_wanted, stable=True), is_wanted.sum()


@compiling.kernel
def _reordered(targets: Target, order: Int[AnyArray, " chunk"]) -> Target:
    return jax.tree.map(lambda leaf: leaf[order], targets)


@compiling.kernel
def _replaced(
    old: Solution, new: Solution, order: Int[AnyArray, " chunk"], count: Int[AnyArray, ""]
) -> Solution:
    """Put the first `count` of the `new` solutions, which are in this `order`, in their places."""
    place = jnp.where(jnp.arange(len(order)) < count, order, len(order))  # past the end is dropped
    return jax.tree.map(lambda whole, own: whole.at[place].set(own, mode="drop"), old, new)
