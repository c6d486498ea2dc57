"""A study's score tests: of each parameter's true value, and of the plan's restrictions."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcov.inference.distance import Target
from jaxcov.inference.estimate import Estimate
from jaxcov.inference.functions import Nulls, null_of
from jaxcov.inference.multistart import best_of, with_first
from jaxcov.inference.profiles import held_starts, holding
from jaxcov.inference.solver import Solver
from jaxcov.inference.trials import Scores
from jaxcov.models.bound import BoundModel
from jaxcov.models.cells import AnyArray
from jaxcov.models.expressions import parse_restrictions
from jaxcov.runtime.checkpoint import Rows


class Hypotheses(NamedTuple):
    """Some that are alike, and how to fit a replicate under each."""

    name: str  # the prefix of their rows
    nulls: Nulls
    solver: Solver
    starts: AnyArray  # the large-sample estimate, moved to meet each
    lower: AnyArray
    upper: AnyArray

    def restricted_fits(self, targets: Target, estimates: Array, count: Array) -> Array:
        """Replicates x hypotheses x coordinates."""
        fits = []
        for start, lower, upper in zip(self.starts, self.lower, self.upper, strict=True):
            starts = with_first(estimates, start[None], lower, upper)
            if len(self.solver.settings.floor) and self.nulls.functions is None:
                starts = starts[:, 1:]  # moving one value may break a polynomial's constraint
            solver = replace(self.solver, lower=lower, upper=upper)
            fits.append(best_of(solver, targets, starts, count).x)
        return jnp.stack(fits, axis=1)


def hypotheses(
    name: str, limit: Estimate, solver: Solver, true: Mapping[str, float], tests: list[str]
) -> list[Hypotheses]:
    """The true values come first, if any can be held. `limit` is the large-sample estimate."""
    problem, bound = limit.problem, limit.problem.bound
    nulls = [true_nulls(bound, true)]
    for text in tests:
        nulls.append(null_of(parse_restrictions(text, bound.listed), text, bound, problem.variance))
    found = []
    for number, own in enumerate(nulls):
        starts = np.tile(limit.x, (len(own.which), 1))
        held = held_starts(bound, problem.variance, own, starts)[:3]
        chosen = solver if own.functions is None else holding(problem, own.functions)
        found.append(Hypotheses(f"{name}.null{number}", own, chosen.for_trials(), *held))
    return [own for own in found if len(own.starts)]


def true_nulls(bound: BoundModel, true: Mapping[str, float]) -> Nulls:
    """For each coordinate with a true value within its bounds."""
    x = bound.to_coordinates(np.array([true.get(name, np.nan) for name in bound.names]))
    columns = np.flatnonzero((x >= bound.lower) & (x <= bound.upper))
    return Nulls(None, columns[:, None], x[columns, None])


def ranks_of_truth(
    bound: BoundModel, true: Mapping[str, float], p_values: np.ndarray
) -> np.ndarray:
    """As `Outcome.ranks`, from the p-values of the `true_nulls` along the last axis."""
    every = np.zeros((*p_values.shape[:-1], len(bound.free)))
    every[..., true_nulls(bound, true).which[:, 0]] = np.nan_to_num(p_values)
    own = every[..., [bound.names.index(name) for name in true]]
    return np.where(np.isnan([*true.values()]), np.nan, 1 - own / 2)


def to_rows(name: str, found: Scores) -> dict[str, AnyArray]:
    return {f"{name}.{key}": part for key, part in found._asdict().items()}


def from_rows(name: str, rows: Rows) -> Scores:
    return Scores._make(rows[f"{name}.{key}"] for key in Scores._fields)
