"""Functions of the parameters: their standard errors by the delta method, and their intervals."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxcov.errors import Notice, announce, option
from jaxcov.inference.curves import ScoreSet
from jaxcov.inference.findings import Estimates, Findings
from jaxcov.inference.functions import OfParameters, distinct_entries
from jaxcov.inference.quantities import expression_in
from jaxcov.inference.uncertainty import (
    errors_suffice,
    estimates_table,
    parameter_draws,
    with_percentiles,
    with_score_sets,
)
from jaxcov.models.bound import BoundModel
from jaxcov.models.expressions import Expression, as_vector
from jaxcov.runtime.arrays import AnyArray
from jaxcov.runtime.precision import in_float64
from jaxcov.solve.conditions import Condition

NEEDS_THE_DATA = Notice(
    "needs_the_data",
    "Here the delta method would mislead, and a saved result cannot be fitted under a restriction. "
    f"Fit it again, or ask for the delta method with {option('method', 'wald')}.",
)
# A function stays put in a flat direction if its terms there cancel to within this share.
_CANCELS = 1e-6
# A function may evaluate the whole model, which at every draw at once would fill the memory.
_DRAWS_AT_ONCE = 50

Gradients = Float[np.ndarray, "functions parameters"]


class Linearization(NamedTuple):
    """Some functions at an estimate, and their derivatives by the listed parameters."""

    values: Float[np.ndarray, " functions"]
    gradient: Gradients


class Band(NamedTuple):
    """A request for the intervals of many functions that are plotted together, with no p-values."""

    limits: Float[AnyArray, "#functions 2"] = (-np.inf, np.inf)  # of what each can be
    most_work: float = np.inf  # functions times `Refitter.work`; beyond it there is no band


@in_float64
def linearize_function(findings: Findings, function: Expression) -> Linearization:
    """Evaluate and differentiate a function at the estimate."""
    # Not jitted: each function is new and tiny, so compiling would cost more than it saves.
    values, pull_back = jax.vjp(as_vector(function), dict(findings.params))
    gradient = []
    for unit_vector in np.eye(len(values)):
        (derivatives,) = pull_back(unit_vector)
        gradient.append([float(derivatives[name]) for name in findings.params])
    return Linearization(np.asarray(values), np.array(gradient))


@in_float64
def linearize_stack(
    function: Expression, names: list[str], stack: Float[np.ndarray, "rows parameters"]
) -> list[Linearization]:
    """Evaluate and differentiate a function at each row of `stack`, whose columns have `names`."""

    def evaluate(row: Float[jax.Array, " parameters"]) -> Float[jax.Array, " functions"]:
        return as_vector(function)(dict(zip(names, row, strict=True)))

    def with_gradient(row: Float[jax.Array, " parameters"]) -> tuple[jax.Array, jax.Array]:
        return evaluate(row), jax.jacrev(evaluate)(row)

    values, gradients = jax.jit(jax.vmap(with_gradient))(stack)
    pairs = zip(np.asarray(values), np.asarray(gradients), strict=True)
    return [Linearization(value, gradient) for value, gradient in pairs]


@in_float64
def function_table(findings: Findings, function: str | Expression, level: float) -> pd.DataFrame:
    """Tabulate a user's function of the parameters, with a row for each of its entries."""
    label = function if isinstance(function, str) else getattr(function, "__name__", "function")
    function = expression_in(findings, function)
    line = linearize_function(findings, function)
    size = len(line.values)
    names = [label] if size == 1 else [f"{label}[{i}]" for i in range(size)]
    draws = function_draws(findings, function)
    to_hold = partial(OfParameters.of, function)
    table = functions_table(findings, names, line, draws, level, to_hold)
    if findings.posterior is not None:
        return table.assign(p_value=np.nan)
    return table


@in_float64
def function_draws(
    findings: Findings, function: Expression
) -> Float[np.ndarray, "draws functions"] | None:
    """Evaluate a function at the draws of the parameters, if the fit has any."""
    draws = parameter_draws(findings)
    if draws is None:
        return None
    by_name = dict(zip(findings.params, draws.T, strict=True))
    return np.asarray(jax.lax.map(as_vector(function), by_name, batch_size=_DRAWS_AT_ONCE))


def functions_table(
    findings: Findings,
    names: list[str],
    line: Linearization,
    draws: Float[np.ndarray, "draws functions"] | None,
    level: float,
    to_hold: Callable[[BoundModel], Condition],
    band: Band | None = None,
) -> pd.DataFrame:
    """Tabulate functions with their standard errors, and the fit's own kind of intervals.

    The arguments are those of `unscored_table` and `function_sets`.
    """
    table = unscored_table(findings, names, line, draws, level)
    sets = function_sets(findings, line, level, to_hold, band) if findings.is_scored else None
    return table if sets is None else with_score_sets(table, sets)


def unscored_table(
    findings: Findings,
    names: list[str],
    line: Linearization,
    draws: Float[np.ndarray, "draws functions"] | None,
    level: float,
) -> pd.DataFrame:
    """Tabulate functions by the delta method, or from `draws` if there are any.

    A fit with score intervals takes only the standard errors from the draws.
    """
    std_errors = delta_errors(findings, line.gradient)
    df = fewest_df(findings, line.gradient)
    table = estimates_table(names, line.values, std_errors, level, df)
    if draws is None:
        return table
    draws = np.where(determined(findings, line.gradient), draws, np.nan)
    table = table.assign(std_error=draws.std(axis=0, ddof=1))
    return table if findings.is_scored else with_percentiles(table, draws, level)


def function_sets(
    findings: Findings,
    line: Linearization,
    level: float,
    to_hold: Callable[[BoundModel], Condition],
    band: Band | None = None,
) -> list[ScoreSet | None] | None:
    """Find each function's score set, if it has one. None says that the delta method serves.

    `to_hold` gives the functions in the form in which a solver can hold them.
    """
    assert findings.scores is not None
    refitter = findings.scores.test
    prefers_delta_method = band is not None or refitter is None
    if prefers_delta_method and errors_suffice(findings):
        return None
    no_sets: list[ScoreSet | None] = [None] * len(line.values)
    if refitter is None:
        announce([NEEDS_THE_DATA])
        return no_sets

    # Entries that are the same function share one search.
    functions = to_hold(refitter.bound)
    same_as = distinct_entries(functions, refitter.bound, refitter.variance)
    is_finite = np.isfinite(line.values + line.gradient.sum(axis=1))
    usable = determined(findings, line.gradient) & (same_as >= 0) & is_finite
    searched = np.unique(same_as[usable])
    if band is not None and len(searched) * refitter.work > band.most_work:
        return no_sets

    limits = (-np.inf, np.inf) if band is None else band.limits
    limits_of_each = np.broadcast_to(limits, (len(line.values), 2))
    sets = findings.scores.of_functions(
        functions, searched, limits_of_each[searched], level, with_p_values=band is None
    )
    by_number = dict(zip(searched, sets, strict=True))
    numbers = np.where(usable, same_as, -1)
    return [by_number.get(number) for number in numbers]


def fewest_df(estimates: Estimates, gradient: Gradients) -> Float[np.ndarray, " functions"] | None:
    """Give each function the least of its parameters' degrees of freedom."""
    if estimates.df is None:
        return None
    return np.where(gradient != 0, estimates.df, np.inf).min(axis=1)


def determined(findings: Estimates, gradient: Gradients) -> Bool[np.ndarray, " functions"]:
    """Mark the functions that have a standard error: those that stay put in flat directions."""
    moves = np.abs(gradient @ findings.flat.T)
    sizes = np.abs(gradient) @ np.abs(findings.flat.T)
    stays_put = (moves <= _CANCELS * sizes).all(axis=1)
    of_one_cohort = [findings.flags.get(name) == "one cohort" for name in findings.params]
    rests_on_one_cohort = gradient[:, of_one_cohort].any(axis=1)
    return stays_put & ~rests_on_one_cohort


def delta_errors(findings: Estimates, gradient: Gradients) -> Float[np.ndarray, " functions"]:
    """Give the standard errors `sqrt(g' cov g)`, with a gradient `g` for each function.

    They are NaN where there is none, as for a function of parameters that are all held.
    """
    if findings.cov is None:
        return np.full(len(gradient), np.nan)
    with np.errstate(invalid="ignore"):  # a function may have no derivative
        variances = ((gradient @ findings.cov) * gradient).sum(axis=1)
    usable = determined(findings, gradient) & (variances > 0)
    return np.sqrt(np.where(usable, variances, np.nan))
