"""Constraints that are not linear, by the augmented Lagrangian.

Each round adds `stiffness * (gap + shift)^2` to the objective and solves as usual. The shift learns
the multiplier, so the gap closes while the penalty is still mild.
"""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcov.solve.marquardt import TOLERANCE, Evaluation, Status
from jaxcov.solve.queue import LeastSquares, Solution

# The stiffness in each round, against the objective's own curvature.
ROUNDS = (1e-1, 1e0, 1e1, 1e2, 1e3, 1e5)
# In units where the residuals have length 1, a gap that will never close. One is closed if it is
# this share of the precision that the solver's tolerance gives.
_OPEN, _CLOSED = 1e-4, 1e-2


class Condition(eqx.Module):
    """Functions that must equal their levels or, if `at_most`, be convex and stay below 0."""

    at_most: ClassVar[bool] = False

    @abc.abstractmethod
    def __call__(self, x: Array) -> Array: ...


class Goal(NamedTuple):
    """For one problem: which functions of the condition that is an equality it holds, and where."""

    which: Any
    level: Any


class Penalty(NamedTuple):
    """For one problem, with an entry for each inequality and each function that it holds."""

    goal: Goal
    stiffness: Array
    shift: Array


class Conditions(eqx.Module):
    each: tuple[Condition, ...]  # of which at most one is an equality
    curvature: Any  # the diagonal of J'J at a typical point, which sets the units

    def values(self, x: Array, goal: Goal) -> Array:
        parts = [c(x) if c.at_most else c(x)[goal.which] - goal.level for c in self.each]
        return jnp.concatenate(parts)

    def one_sided(self, x: Array, goal: Goal) -> Array:
        sizes = [len(c(x) if c.at_most else goal.which) for c in self.each]
        return np.repeat([c.at_most for c in self.each], sizes)  # type: ignore[return-value]

    def first(self, x: Any, goal: Goal | None) -> Penalty:
        """With no `goal`, all the functions are held at 0."""
        if goal is None:
            size = sum(len(c(x)) for c in self.each if not c.at_most)
            goal = Goal(jnp.arange(size), jnp.zeros(size))
        stiffness = ROUNDS[0] * self._unit(x, goal)
        return Penalty(goal, stiffness, jnp.zeros_like(stiffness))

    def add_to(self, found: Evaluation, x: Array, penalty: Penalty) -> Evaluation:
        root, gaps = jnp.sqrt(penalty.stiffness), self._gaps(x, penalty)
        slopes = root[:, None] * jax.jacfwd(self._gaps)(x, penalty)
        hessian = found.hessian + slopes.T @ slopes
        if convex := [condition for condition in self.each if condition.at_most]:
            # Steps along a curved boundary need its curvature, and a convex one's is safe to add.
            pull = (penalty.stiffness * gaps)[self.one_sided(x, penalty.goal)]
            hessian += jax.hessian(lambda at: pull @ jnp.concatenate([c(at) for c in convex]))(x)
        return found._replace(
            objective=found.objective + penalty.stiffness @ gaps**2,
            gradient=found.gradient + (root * gaps) @ slopes,
            hessian=hessian,
        )

    def review(
        self,
        found: Solution,
        penalty: Penalty,
        firmness: Array,
        magnitude: Array,
        tolerance: Array | float = TOLERANCE,
    ) -> tuple[Solution, Array, Penalty]:
        """A round's solution without its penalty, whether it is final, and the next penalty."""
        gaps, unit = self._gaps(found.x, penalty), self._unit(found.x, penalty.goal)
        objective = jnp.maximum(found.objective - penalty.stiffness @ gaps**2, 0)
        miss = jnp.sqrt(unit @ (gaps - penalty.shift) ** 2 / (objective + 1e-12 * magnitude))
        unmet = (found.status == Status.CONVERGED) & ~(miss < _OPEN)
        status = jnp.where(unmet, Status.STALLED, found.status).astype(found.status.dtype)
        stiffness = firmness * unit
        following = Penalty(penalty.goal, stiffness, gaps * penalty.stiffness / stiffness)
        final = (miss < _CLOSED * tolerance**0.5) & (status == Status.CONVERGED)
        return found._replace(objective=objective, status=status), final, following

    def _gaps(self, x: Array, penalty: Penalty) -> Array:
        gaps = self.values(x, penalty.goal) + penalty.shift
        return jnp.where(self.one_sided(x, penalty.goal) & (gaps <= 0), 0, gaps)

    def _unit(self, x: Array, goal: Goal) -> Array:
        give = jax.jacfwd(self.values)(x, goal) ** 2 @ (1 / self.curvature)
        return 1 / jnp.where(give > 0, give, 1)


class Penalized(LeastSquares):
    """A problem's data is the inner problem's, and a `Penalty`."""

    inner: LeastSquares
    conditions: Conditions

    def evaluate(self, x: Array, data: tuple[Any, Penalty]) -> Evaluation:
        return self.conditions.add_to(self.inner.evaluate(x, data[0]), x, data[1])

    def evaluate_gradient(self, x: Array, data: tuple[Any, Penalty]) -> Evaluation:
        return self.conditions.add_to(self.inner.evaluate_gradient(x, data[0]), x, data[1])

    def rough_hessian(self, x: Array, data: tuple[Any, Penalty]) -> Array:
        zero = jnp.zeros(())
        inner = Evaluation(zero, 0 * x, self.inner.rough_hessian(x, data[0]), zero)
        return self.conditions.add_to(inner, x, data[1]).hessian
