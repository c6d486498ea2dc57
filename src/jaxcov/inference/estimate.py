"""The minimum-distance point estimate."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from jaxcov.errors import JaxcovError
from jaxcov.inference.distance import Distance, Target, whiten
from jaxcov.inference.identification import (
    Geometry,
    active_constraints,
    analyse,
    generic_point,
    snap_to_bounds,
)
from jaxcov.inference.jacobian import Jacobian
from jaxcov.inference.sketch import survey
from jaxcov.inference.solver import MAX_ITERATIONS, Solver, make_solver
from jaxcov.inference.starts import find_starts
from jaxcov.inference.weights import typical_variance, weigh
from jaxcov.models.binding import bind
from jaxcov.models.bound import BoundModel
from jaxcov.models.cells import AnyArray
from jaxcov.models.invertible import make_invertible
from jaxcov.models.kernel import CellMap
from jaxcov.models.model import Model
from jaxcov.models.products import split_mixing
from jaxcov.moments.moments import Moments
from jaxcov.runtime.memory import require_memory
from jaxcov.runtime.precision import in_float64
from jaxcov.solve.marquardt import Status
from jaxcov.solve.queue import Solution


@dataclass(frozen=True, eq=False)
class Problem:
    """A model bound to weighted moments, ready to solve."""

    model: Model
    moments: Moments
    weights: str
    bound: BoundModel
    target: Target
    solver: Solver
    structure: Geometry  # what these moments can identify, whatever their values

    @cached_property
    def variance(self) -> float:
        return typical_variance(self.moments)

    def released(self) -> "Problem":
        """The same without the default constraints."""
        cell_map, grid = self.moments._cells
        bound = bind(self.model, cell_map.cells, grid, constrained=False)
        # Inequalities that never bind, so that the compiled solver serves again.
        settings = self.solver.settings
        settings = settings._replace(floor=np.full_like(settings.floor, -np.inf))
        solver = replace(self.solver, settings=settings, lower=bound.lower, upper=bound.upper)
        return replace(self, bound=bound, solver=solver)


@dataclass(frozen=True, eq=False)
class Estimate:
    problem: Problem
    x: np.ndarray
    starts: np.ndarray
    attempts: Solution  # from each start
    best: int
    fitted: np.ndarray
    factor: np.ndarray  # of G'WG
    gradient: np.ndarray  # G'W times the residuals

    @property
    def status(self) -> Status:
        return Status(int(self.attempts.status[self.best]))

    @property
    def residuals(self) -> np.ndarray:
        return self.problem.target.values - self.fitted

    @property
    def objective(self) -> float:
        return float(np.sum(whiten(self.problem.target.root, self.residuals) ** 2))

    @property
    def exact(self) -> bool:
        return bool(is_exact(self.objective, self.problem.target))

    @cached_property
    def active(self) -> np.ndarray:
        return active_constraints(self.problem.bound, self.x, self.problem.variance)

    @cached_property
    def geometry(self) -> Geometry:
        if self.status != Status.CONVERGED or self.exact:
            return analyse(self.factor, self.active)
        return geometry_at_minimum(self.factor, self.active, self.gradient / self.objective**0.5)

    def jacobian(self) -> np.ndarray:
        """Computed anew, because it may be far larger than all else here."""
        return Jacobian(self.problem.solver.distance, self.x).whole()

    def sensitivity(self) -> np.ndarray:
        """Moments x coordinates: the derivative of the estimate by each moment."""
        root, inverse_root = self.problem.target.root, self.geometry.inverse_root
        matrix = self.jacobian() @ inverse_root
        if root.ndim == 2:
            return root.T @ (root @ matrix) @ inverse_root.T
        matrix *= root[:, None] ** 2
        return matrix @ inverse_root.T


def geometry_at_minimum(factor: np.ndarray, active: np.ndarray, gradient: np.ndarray) -> Geometry:
    """`gradient` is `G'W` times the residuals, scaled to length 1.

    A minimum may lie just where the Jacobian loses rank, as at rho = 1 beside growth, or at an MA
    root of 1. The solver only comes near it. What gives it away is a nearly flat direction that
    still seems to explain much of the residuals.
    """
    found = analyse(factor, active)
    if found.condition >= 1e4 and abs(gradient @ found.inverse_root[:, -1]) > 1e-2:
        return analyse(factor, active, tolerance=2 / found.condition)
    return found


def is_exact(objective: AnyArray, target: Target) -> AnyArray:
    """Whether the residuals are only rounding error."""
    return objective <= 1e-18 * (whiten(target.root, target.values) ** 2).sum()


@in_float64
def pose(
    model: Model,
    moments: Moments,
    weights: str = "identity",
    *,
    constrained: bool = True,
    max_iterations: int = MAX_ITERATIONS,
) -> Problem:
    moments, root = weigh(moments, weights)
    cell_map, grid = moments._cells
    bound = bind(model, cell_map.cells, grid, constrained=constrained)
    size = len(bound.free)
    if size > len(moments):
        raise JaxcovError(
            f"The model has {size} free parameters, but there are only {len(moments)} moments. "
            "Use a smaller model, fix some parameters, or keep more periods or lags."
        )
    require_memory(
        8 * size * (3 * len(moments) + (moments._n_units or 0) + 2 * grid.experience.size),
        f"Fitting {size:,} parameters to {len(moments):,} moments",
        "Use fewer moments (--max-lag) or a smaller model",
    )
    target = _own_target(moments, bound, cell_map, root)
    distance = Distance(bound.kernel, *split_mixing(bound.kernel, cell_map))
    anywhere = Jacobian(distance, generic_point(bound, typical_variance(moments)))
    structure, sketch = survey(anywhere, root, moments._t - moments._s)
    solver = make_solver(bound, replace(distance, sketch=sketch), target, max_iterations)
    return Problem(model, moments, weights, bound, target, solver, structure)


def _own_target(moments: Moments, bound: BoundModel, cell_map: CellMap, root: np.ndarray) -> Target:
    """Shaped like a replicate's, so that the bootstrap compiles no second solver."""
    pooled = len(moments._pools) > len(moments)
    reported = moments._sample and moments._sample.histories.experience is not None
    return Target(
        moments._values,
        root,
        cell_map.weights if pooled else None,
        cell_map.cells._averages if reported and bound.reads_reports else None,
    )


@in_float64
def minimize(problem: Problem, starts: np.ndarray | None = None) -> Estimate:
    """The best solution from `starts`, or from starts that the data suggests."""
    bound, solver, target = problem.bound, problem.solver, problem.target
    if starts is None:
        starts = find_starts(bound, problem.moments, solver, target, problem.model._start)
    attempts = solver.from_starts(target, starts, bound.lower, bound.upper)
    if not np.isfinite(attempts.objective).any():
        raise JaxcovError(
            "The model's covariance is not finite at any starting value. Give other starts."
        )
    best = int(best_attempt(attempts, target, np))
    x = snap_to_bounds(
        bound, make_invertible(bound, np.asarray(attempts.x[best])), problem.variance
    )
    fitted, factor, gradient = Jacobian(solver.distance, x).normal_equations(target)
    return Estimate(problem, x, starts, attempts, best, fitted, factor, gradient)


def best_attempt(attempts: Solution, target: Target, xp: Any) -> AnyArray:
    """The lowest minimum that was reached, or if none was, the lowest point.

    Of starts that tie it is the first, which has `rho` above 0. `xp` is numpy or jax.numpy.
    """
    converged = attempts.status == Status.CONVERGED
    objective = xp.where(converged | ~converged.any(), attempts.objective, xp.inf)
    return xp.argmax(objective <= xp.nanmin(objective) + tie_margin(xp.nanmin(objective), target))


def tie_margin(objective: AnyArray, target: Target) -> AnyArray:
    return 1e-7 * objective + 1e-22 * (whiten(target.root, target.values) ** 2).sum()
