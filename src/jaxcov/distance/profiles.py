"""Fits with a parameter, or a function of several, held at each of many values."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxcov.distance.estimate import Problem
from jaxcov.distance.multistart import RELATIVE_TIE
from jaxcov.distance.solver import Solver
from jaxcov.distance.starts import feasible
from jaxcov.errors import JaxcovError
from jaxcov.inference.functions import Nulls
from jaxcov.models.bound import BoundModel
from jaxcov.solve.conditions import Condition, Goal
from jaxcov.solve.marquardt import Status

_Points = Float[np.ndarray, "trials k"]


def holding(problem: Problem, functions: Condition) -> Solver:
    """Return a solver of the problem that also holds these functions of the parameters."""
    return problem.solver.under(functions, problem.structure.lengths)


class RestrictedFits(NamedTuple):
    """The best fit under each trial's null."""

    x: Float[np.ndarray, "trials k"]
    objective: Float[np.ndarray, " trials"]  # infinite where no start could hold the values
    converged: Bool[np.ndarray, " trials"]


def restricted_fits(
    problem: Problem, nulls: Nulls, starts: Float[np.ndarray, "trials starts k"]
) -> RestrictedFits:
    """Fit under each trial's null from each of its starts, and keep the best."""
    n_trials, n_starts, size = starts.shape
    null_of_start = nulls.take(np.arange(n_trials).repeat(n_starts))
    x, lower, upper, possible = held_starts(
        problem.bound, problem.variance, null_of_start, starts.reshape(-1, size)
    )
    if nulls.functions is None:
        found = problem.solver.from_starts(problem.target, x, lower, upper)
    else:
        solver = holding(problem, nulls.functions)
        goal = Goal(null_of_start.which, null_of_start.values)
        found = solver.from_starts(problem.target, x, lower, upper, goal)

    usable = possible & np.isfinite(found.objective)
    objective = np.where(usable, found.objective, np.inf).reshape(n_trials, n_starts)
    lowest = objective.min(axis=1)
    best = objective.argmin(axis=1) + n_starts * np.arange(n_trials)
    # A trial has converged if any start that ties for the lowest has.
    start_converged = (found.status == Status.CONVERGED).reshape(n_trials, n_starts)
    ties = objective <= lowest[:, None] * (1 + RELATIVE_TIE)
    converged = (start_converged & ties).any(axis=1) & np.isfinite(lowest)
    return RestrictedFits(np.asarray(found.x)[best], lowest, converged)


def held_starts(
    bound: BoundModel, variance: float, nulls: Nulls, starts: _Points
) -> tuple[_Points, _Points, _Points, Bool[np.ndarray, " trials"]]:
    """Put the starts on their nulls, where those hold coordinates and not functions.

    Return the starts, their lower and upper bounds, and whether they meet the other constraints.
    Equal bounds hold a coordinate, so that the fit's compiled solver serves again.
    """
    x = np.array(starts)
    lower = np.array(np.broadcast_to(bound.lower, starts.shape))
    upper = np.array(np.broadcast_to(bound.upper, starts.shape))
    possible = np.ones(len(x), bool)
    if nulls.functions is not None:
        return x, lower, upper, possible
    for array in (x, lower, upper):
        np.put_along_axis(array, nulls.which, nulls.values, axis=1)
    if bound.cones:
        is_held_at_zero = (lower == 0) & (upper == 0)
        may_be_zero = (lower <= 0) & (upper >= 0)
        no_room = bound.cones.without_room(is_held_at_zero) & may_be_zero
        for array in (x, lower, upper):
            array[no_room] = 0
    inequalities = bound.inequalities
    infeasible = (x @ inequalities.matrix.T < inequalities.floor).any(axis=1)
    for row in np.flatnonzero(infeasible):
        held = lower[row] == upper[row]
        try:
            x[row] = feasible(bound, x[row][None], variance, held)[0]
        except JaxcovError:
            possible[row] = False
    return x, lower, upper, possible
