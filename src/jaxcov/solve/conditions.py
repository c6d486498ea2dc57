"""Constraints that are not linear, by the augmented Lagrangian.

Each round adds `stiffness * (gap + shift)^2` to the objective and solves as usual. The shift learns
the multiplier, so the gap closes while the penalty is still mild. For an inequality, only a
positive `gap + shift` counts.
"""

from __future__ import annotations

import abc
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, PyTree

from jaxcov.runtime.arrays import AnyArray
from jaxcov.solve.marquardt import TOLERANCE, Evaluation, Status
from jaxcov.solve.queue import LeastSquares, Solution

# The stiffness in each round, against the objective's own curvature.
ROUNDS = (1e-1, 1e0, 1e1, 1e2, 1e3, 1e5)
# In units where the residuals have length 1, a search that ends with so large a gap has stalled.
_OPEN_GAP = 1e-4
# A gap is closed if it is this share of the precision that the solver's tolerance gives.
_CLOSED_GAP = 1e-2


class Condition(eqx.Module):
    """Functions that must equal their levels or, if `at_most`, be convex and stay below 0."""

    at_most: ClassVar[bool] = False

    @abc.abstractmethod
    def __call__(self, x: Float[Array, " size"]) -> Float[Array, " functions"]: ...


class Goal(NamedTuple):
    """Which functions of the equality condition one problem holds, and at what levels."""

    which: Int[AnyArray, " held"]
    level: Float[AnyArray, " held"]


class Penalty(NamedTuple):
    """One problem's penalty, with an entry for each inequality and each function that it holds."""

    goal: Goal
    stiffness: Float[Array, " constraints"]
    shift: Float[Array, " constraints"]


class Conditions(eqx.Module):
    """All the conditions on a problem, with the steps of the augmented Lagrangian."""

    each: tuple[Condition, ...]  # of which at most one is an equality
    # The diagonal of J'J at a typical point, which sets the units.
    curvature: Float[AnyArray, " size"]

    def values(self, x: Float[Array, " size"], goal: Goal) -> Float[Array, " constraints"]:
        """Work out each constraint's gap, which must be 0, or for an inequality, at most 0."""
        gaps = []
        for condition in self.each:
            if condition.at_most:
                gaps.append(condition(x))
            else:
                gaps.append(condition(x)[goal.which] - goal.level)
        return jnp.concatenate(gaps)

    def one_sided(self, x: Float[Array, " size"], goal: Goal) -> Bool[np.ndarray, " constraints"]:
        """Mark the constraints that are inequalities."""
        marks = []
        for condition in self.each:
            count = len(condition(x)) if condition.at_most else len(goal.which)
            marks.append(np.full(count, condition.at_most))
        return np.concatenate(marks)

    def first(self, x: Float[AnyArray, " size"], goal: Goal | None) -> Penalty:
        """Set the first round's penalty. With no `goal`, all the functions are held at 0."""
        if goal is None:
            count = sum(len(condition(x)) for condition in self.each if not condition.at_most)
            goal = Goal(jnp.arange(count), jnp.zeros(count))
        stiffness = ROUNDS[0] * self._unit_stiffness(x, goal)
        return Penalty(goal, stiffness, jnp.zeros_like(stiffness))

    def add_to(self, found: Evaluation, x: Float[Array, " size"], penalty: Penalty) -> Evaluation:
        """Add the penalty to an evaluation, as further residuals `sqrt(stiffness) * gaps`."""
        root = jnp.sqrt(penalty.stiffness)
        gaps = self._shifted_gaps(x, penalty)
        jacobian = root[:, None] * jax.jacfwd(self._shifted_gaps)(x, penalty)
        hessian = found.hessian + jacobian.T @ jacobian
        convex = [condition for condition in self.each if condition.at_most]
        if convex:
            # Steps along a curved boundary need its curvature, and a convex one's is safe to add.
            multipliers = (penalty.stiffness * gaps)[self.one_sided(x, penalty.goal)]

            def weighted_sum(at: Float[Array, " size"]) -> Float[Array, ""]:
                return multipliers @ jnp.concatenate([condition(at) for condition in convex])

            hessian += jax.hessian(weighted_sum)(x)
        return found._replace(
            objective=found.objective + penalty.stiffness @ gaps**2,
            gradient=found.gradient + (root * gaps) @ jacobian,
            hessian=hessian,
        )

    def review(
        self,
        found: Solution,
        penalty: Penalty,
        firmness: Float[Array, ""],
        magnitude: Float[Array, ""],
        tolerance: Float[Array, ""] | float = TOLERANCE,
    ) -> tuple[Solution, Bool[Array, ""], Penalty]:
        """Give a round's solution without its penalty, whether it is final, and the next penalty.

        The multipliers are `stiffness * (gap + shift)`, and the next shift keeps them as they are.
        `firmness` is the next of `ROUNDS`, and `magnitude` is as in `Evaluation`.
        """
        gaps = self._shifted_gaps(found.x, penalty)
        unit = self._unit_stiffness(found.x, penalty.goal)
        objective = jnp.maximum(found.objective - penalty.stiffness @ gaps**2, 0)
        cost_of_closing = unit @ (gaps - penalty.shift) ** 2
        relative_gap = jnp.sqrt(cost_of_closing / (objective + 1e-12 * magnitude))
        unmet = (found.status == Status.CONVERGED) & ~(relative_gap < _OPEN_GAP)
        status = jnp.where(unmet, Status.STALLED, found.status).astype(found.status.dtype)
        stiffness = firmness * unit
        following = Penalty(penalty.goal, stiffness, gaps * penalty.stiffness / stiffness)
        is_final = (relative_gap < _CLOSED_GAP * tolerance**0.5) & (status == Status.CONVERGED)
        return found._replace(objective=objective, status=status), is_final, following

    def _shifted_gaps(
        self, x: Float[Array, " size"], penalty: Penalty
    ) -> Float[Array, " constraints"]:
        gaps = self.values(x, penalty.goal) + penalty.shift
        return jnp.where(self.one_sided(x, penalty.goal) & (gaps <= 0), 0, gaps)

    def _unit_stiffness(self, x: Float[Array, " size"], goal: Goal) -> Float[Array, " constraints"]:
        """Find how much the objective rises, at the least, when each gap moves by 1.

        For a gap with the gradient `a`, that is `1 / sum_j (a_j^2 / curvature_j)`.
        """
        inverse = jax.jacfwd(self.values)(x, goal) ** 2 @ (1 / self.curvature)
        return 1 / jnp.where(inverse > 0, inverse, 1)


class Penalized(LeastSquares):
    """A problem with its conditions' penalty. Its data is the inner problem's, and a `Penalty`."""

    inner: LeastSquares
    conditions: Conditions

    def evaluate(self, x: Float[Array, " size"], data: tuple[PyTree, Penalty]) -> Evaluation:
        own, penalty = data
        return self.conditions.add_to(self.inner.evaluate(x, own), x, penalty)

    def evaluate_gradient(
        self, x: Float[Array, " size"], data: tuple[PyTree, Penalty]
    ) -> Evaluation:
        own, penalty = data
        return self.conditions.add_to(self.inner.evaluate_gradient(x, own), x, penalty)

    def rough_hessian(
        self, x: Float[Array, " size"], data: tuple[PyTree, Penalty]
    ) -> Float[Array, "size size"]:
        own, penalty = data
        zero = jnp.zeros(())
        only_hessian = Evaluation(zero, 0 * x, self.inner.rough_hessian(x, own), zero)
        return self.conditions.add_to(only_hessian, x, penalty).hessian
