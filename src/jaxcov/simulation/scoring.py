"""A study's score tests: of each parameter's true value, and of the plan's restrictions."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxcov.distance.estimate import Estimate
from jaxcov.distance.multistart import best_of, with_first
from jaxcov.distance.prediction import Target
from jaxcov.distance.profiles import held_starts, holding
from jaxcov.distance.solver import Solver
from jaxcov.inference.functions import Nulls, null_of
from jaxcov.inference.trials import Scores
from jaxcov.models.bound import BoundModel
from jaxcov.models.expressions import parse_restrictions
from jaxcov.runtime import compiling
from jaxcov.runtime.arrays import AnyArray
from jaxcov.runtime.checkpoint import Rows

_ByHypothesis = Float[AnyArray, "hypotheses coordinates"]


class Hypotheses(NamedTuple):
    """Null hypotheses of one form, and how to fit a replicate under each."""

    name: str  # the prefix of their rows
    nulls: Nulls
    solver: Solver
    # The large-sample estimate, moved to meet each hypothesis, and the bounds that hold it there.
    starts: _ByHypothesis
    lower: _ByHypothesis
    upper: _ByHypothesis

    def restricted_fits(
        self, targets: Target, estimates: Float[Array, "chunk coordinates"], count: Int[Array, ""]
    ) -> Float[Array, "chunk hypotheses coordinates"]:
        """Fit each replicate under each hypothesis, from its own estimate and from the start."""
        has_inequalities = len(self.solver.settings.floor) > 0
        # Moving one value of an estimate may break a polynomial's constraint.
        from_estimates = not has_inequalities or self.nulls.functions is not None
        bounds = (self.lower, self.upper)
        starts = self.starts[None, :, None]
        if from_estimates:
            starts = _with_estimates(estimates, self.starts, *bounds)
        return best_of(self.solver, targets, starts, count, bounds).x


@compiling.kernel
def _with_estimates(
    estimates: Float[Array, "chunk coordinates"],
    starts: _ByHypothesis,
    lower: _ByHypothesis,
    upper: _ByHypothesis,
) -> Float[Array, "chunk hypotheses 2 coordinates"]:
    return jax.vmap(with_first, (None, 0, 0, 0), 1)(estimates, starts[:, None], lower, upper)


def hypotheses(
    name: str, limit: Estimate, solver: Solver, true: Mapping[str, float], tests: list[str]
) -> list[Hypotheses]:
    """Set up the tests of the true values, if any can be held, and then those of `tests`.

    `limit` is the large-sample estimate.
    """
    problem = limit.problem
    bound = problem.bound
    all_nulls = [true_nulls(bound, true)]
    for text in tests:
        restrictions = parse_restrictions(text, bound.listed)
        all_nulls.append(null_of(restrictions, text, bound, problem.variance))
    found = []
    for number, nulls in enumerate(all_nulls):
        estimates = np.tile(limit.x, (len(nulls.which), 1))
        starts, lower, upper = held_starts(bound, problem.variance, nulls, estimates)[:3]
        own = solver if nulls.functions is None else holding(problem, nulls.functions)
        found.append(
            Hypotheses(f"{name}.null{number}", nulls, own.for_trials(), starts, lower, upper)
        )
    return [each for each in found if len(each.starts)]


def true_nulls(bound: BoundModel, true: Mapping[str, float]) -> Nulls:
    """State that a coordinate has its true value, for each that has one within its bounds."""
    values = np.array([true.get(name, np.nan) for name in bound.names])
    x = bound.to_coordinates(values)
    columns = np.flatnonzero((x >= bound.lower) & (x <= bound.upper))
    return Nulls(None, columns[:, None], x[columns, None])


def ranks_of_truth(
    bound: BoundModel, true: Mapping[str, float], p_values: Float[np.ndarray, "*stack nulls"]
) -> Float[np.ndarray, "*stack parameters"]:
    """Turn the p-values of the `true_nulls` into `Outcome.ranks`, as `1 - p / 2`.

    A true value that is out of bounds, or whose test failed, counts as rejected.
    """
    tested = true_nulls(bound, true).which[:, 0]
    by_coordinate = np.zeros((*p_values.shape[:-1], len(bound.free)))
    by_coordinate[..., tested] = np.nan_to_num(p_values)
    by_parameter = by_coordinate[..., [bound.names.index(name) for name in true]]
    return np.where(np.isnan(list(true.values())), np.nan, 1 - by_parameter / 2)


def to_rows(name: str, found: Scores) -> dict[str, AnyArray]:
    return {f"{name}.{key}": part for key, part in found._asdict().items()}


def from_rows(name: str, rows: Rows) -> Scores:
    return Scores._make(rows[f"{name}.{key}"] for key in Scores._fields)
