"""Refits of an admissible fit that first leave that condition out.

Where it does not bind at the estimate, it binds in few replicates. Without it they can start from
the estimate's `J'J`, and be rescaled. A minimum that is admissible anyway is a minimum under the
condition too, and only the others are fitted again.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxcov.distance.estimate import Estimate
from jaxcov.distance.prediction import Target
from jaxcov.distance.solver import Solver
from jaxcov.inference.admissibility import Admissible
from jaxcov.runtime import compiling
from jaxcov.runtime.arrays import AnyArray
from jaxcov.solve.marquardt import Status
from jaxcov.solve.queue import Solution
from jaxcov.solve.retrying import has_converged, retried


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
        return cls(solver, Admissible(cones.entries), estimate.x)

    def mended(self, relaxed: Solution, targets: Target, count: Int[Array, ""]) -> Solution:
        """Fit again those of the first `count` that failed, or that no process can have."""

        def solve(own: Target, n_unsolved: Int[Array, ""]) -> Solution:
            return self.solver.run(own, self.start, n_unsolved)

        return retried(relaxed, _is_solved(self.admissible, relaxed, count), targets, solve)


@compiling.kernel
def _is_solved(
    admissible: Admissible, found: Solution, count: Int[AnyArray, ""]
) -> Bool[Array, " chunk"]:
    """Mark the replicates that converged to admissible values, and the padding."""
    is_admissible = (jax.vmap(admissible)(found.x) <= 0).all(axis=1)
    status = jnp.where(is_admissible, found.status, Status.STALLED)
    return has_converged(found._replace(status=status), count)
