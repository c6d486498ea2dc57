"""Fits with a parameter, or a function of several, held at each of many values."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxcov.distance.estimate import Problem
from jaxcov.distance.solver import Solver
from jaxcov.distance.starts import feasible
from jaxcov.errors import JaxcovError
from jaxcov.inference.functions import Nulls
from jaxcov.models.bound import BoundModel
from jaxcov.solve.conditions import Condition, Goal
from jaxcov.solve.marquardt import Status


def holding(problem: Problem, functions: Condition) -> Solver:
    return problem.solver.under(functions, problem.structure.lengths)


class RestrictedFits(NamedTuple):
    x: Float[np.ndarray, "trials k"]
    objective: Float[np.ndarray, " trials"]  # infinite where no start could hold the values
    converged: Bool[np.ndarray, " trials"]


def restricted_fits(
    problem: Problem, nulls: Nulls, starts: Float[np.ndarray, "trials starts k"]
) -> RestrictedFits:
    """The best from each trial's starts."""
    total, count, size = starts.shape
    each, x = nulls.take(np.arange(total).repeat(count)), starts.reshape(-1, size)
    x, lower, upper, possible = held_starts(problem.bound, problem.variance, each, x)
    if nulls.functions is None:
        found = problem.solver.from_starts(problem.target, x, lower, upper)
    else:
        solver, goal = holding(problem, nulls.functions), Goal(each.which, each.values)
        found = solver.from_starts(problem.target, x, lower, upper, goal)
    objective = np.where(possible & np.isfinite(found.objective), found.objective, np.inf)
    objective = objective.reshape(total, count)
    settled = (found.status == Status.CONVERGED).reshape(total, count)
    lowest = objective.min(axis=1)
    best = objective.argmin(axis=1) + count * np.arange(total)
    converged = (settled & (objective <= lowest[:, None] * (1 + 1e-7))).any(axis=1)
    return RestrictedFits(np.asarray(found.x)[best], lowest, converged & np.isfinite(lowest))


def held_starts(
    bound: BoundModel, variance: float, nulls: Nulls, starts: Float[np.ndarray, "trials k"]
) -> tuple[np.ndarray, np.ndarray, np.ndarray, Bool[np.ndarray, " trials"]]:
    """Starts, their lower and upper bounds, and whether they meet the other constraints.

    Equal bounds hold a coordinate, so that the fit's compiled solver serves again.
    """
    x, lower, upper = (
        np.array(np.broadcast_to(each, starts.shape)) for each in (starts, bound.lower, bound.upper)
    )
    possible = np.ones(len(x), bool)
    if nulls.functions is not None:
        return x, lower, upper, possible
    for array in (x, lower, upper):
        np.put_along_axis(array, nulls.which, nulls.values, axis=1)
    rules = bound.inequalities
    for row in np.flatnonzero((x @ rules.matrix.T < rules.floor).any(axis=1)):
        try:
            x[row] = feasible(bound, x[row][None], variance, lower[row] == upper[row])[0]
        except JaxcovError:
            possible[row] = False
    return x, lower, upper, possible
