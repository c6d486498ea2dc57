"""Functions of the parameters: their errors by the delta method, and their intervals."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxcov.errors import Notice, announce, option
from jaxcov.inference.findings import Estimates, Findings
from jaxcov.inference.functions import OfParameters, distinct_entries
from jaxcov.inference.parts import part_named
from jaxcov.inference.uncertainty import (
    errors_suffice,
    estimates_table,
    parameter_draws,
    with_percentiles,
    with_score_sets,
)
from jaxcov.models.bound import BoundModel
from jaxcov.models.cells import AnyArray
from jaxcov.models.expressions import Expression, as_vector, parse_expression
from jaxcov.runtime.precision import in_float64
from jaxcov.solve.conditions import Condition

NEEDS_THE_DATA = Notice(
    "needs_the_data",
    "Here the delta method would mislead, and a saved result cannot be fitted under a restriction. "
    f"Fit it again, or ask for the delta method with {option('method', 'wald')}.",
)


class Linearization(NamedTuple):
    values: np.ndarray
    gradient: np.ndarray  # values x parameters


class Band(NamedTuple):
    """Many functions that are drawn together, and need no p-values."""

    limits: Float[AnyArray, "#functions 2"] = (-np.inf, np.inf)  # of what each can be
    most_work: float = np.inf  # functions times `Refitter.work`; beyond it there is no band


def expression_in(findings: Findings, text: str) -> Expression:
    """It may name parameters, and parts of the decomposition."""
    return parse_expression(text, list(findings.params), partial(part_named, findings))


@in_float64
def linearize_function(findings: Findings, function: Expression) -> Linearization:
    # Not jitted: each function is new and tiny, so compiling would cost more than it saves.
    values, pull_back = jax.vjp(as_vector(function), dict(findings.params))
    rows = [pull_back(unit)[0] for unit in np.eye(len(values))]
    gradient = [[float(row[name]) for name in findings.params] for row in rows]
    return Linearization(np.asarray(values), np.array(gradient))


@in_float64
def linearize_stack(
    function: Expression, names: list[str], stack: np.ndarray
) -> list[Linearization]:
    """At each row of `stack`."""

    def evaluate(row: jax.Array) -> jax.Array:
        return as_vector(function)(dict(zip(names, row, strict=True)))

    both = jax.jit(jax.vmap(lambda row: (evaluate(row), jax.jacrev(evaluate)(row))))(stack)
    return [Linearization(*line) for line in zip(*map(np.asarray, both), strict=True)]


@in_float64
def function_table(findings: Findings, function: str | Expression, level: float) -> pd.DataFrame:
    label = function if isinstance(function, str) else getattr(function, "__name__", "function")
    if isinstance(function, str):
        function = expression_in(findings, function)
    line = linearize_function(findings, function)
    names = [label] if len(line.values) == 1 else [f"{label}[{i}]" for i in range(len(line.values))]
    draws = function_draws(findings, function)
    to_hold = partial(OfParameters.of, function)
    table = functions_table(findings, names, line, draws, level, to_hold)
    if findings.posterior is not None:
        return table.assign(p_value=np.nan)
    return table


@in_float64
def function_draws(findings: Findings, function: Expression) -> np.ndarray | None:
    if (stack := parameter_draws(findings)) is None:
        return None
    return np.asarray(
        jax.vmap(as_vector(function))(dict(zip(findings.params, stack.T, strict=True)))
    )


def functions_table(
    findings: Findings,
    names: list[str],
    line: Linearization,
    draws: np.ndarray | None,
    level: float,
    to_hold: Callable[[BoundModel], Condition],
    band: Band | None = None,
) -> pd.DataFrame:
    """Errors from the functions' `draws` if there are any, and the fit's own kind of intervals.

    `to_hold` gives the same functions for a solver.
    """
    errors, df = delta_errors(findings, line.gradient), fewest_df(findings, line.gradient)
    table = estimates_table(names, line.values, errors, level, df)
    known = determined(findings, line.gradient)
    if draws is not None:
        draws = np.where(known, draws, np.nan)
        table = table.assign(std_error=draws.std(axis=0, ddof=1))
    if not findings.is_scored:
        return table if draws is None else with_percentiles(table, draws, level)
    assert findings.scores is not None
    test = findings.scores.test
    if (band or test is None) and errors_suffice(findings):
        return table
    if test is None:
        announce([NEEDS_THE_DATA])
        return with_score_sets(table, [None] * len(table))
    functions = to_hold(test.bound)
    same_as = distinct_entries(functions, test.bound, test.variance)
    usable = known & (same_as >= 0) & np.isfinite(line.values + line.gradient.sum(axis=1))
    numbers = np.unique(same_as[usable])
    if band and len(numbers) * test.work > band.most_work:
        return with_score_sets(table, [None] * len(table))
    limits = np.broadcast_to((band or Band()).limits, (len(table), 2))[numbers]
    sets = findings.scores.of_functions(functions, numbers, limits, level, with_p_values=not band)
    by_number = dict(zip(numbers, sets, strict=True))
    return with_score_sets(table, [*map(by_number.get, np.where(usable, same_as, -1))])


def fewest_df(estimates: Estimates, gradient: np.ndarray) -> np.ndarray | None:
    """For each function, the least of its parameters' degrees of freedom."""
    return (
        None if estimates.df is None else np.where(gradient != 0, estimates.df, np.inf).min(axis=1)
    )


def determined(findings: Estimates, gradient: np.ndarray) -> np.ndarray:
    """Marks the functions that have a standard error: those that stay put in flat directions."""
    moves = np.abs(gradient @ findings.flat.T)
    sizes = np.abs(gradient) @ np.abs(findings.flat.T)
    errorless = [findings.flags.get(name) == "one cohort" for name in findings.params]
    return (moves <= 1e-6 * sizes).all(axis=1) & ~gradient[:, errorless].any(axis=1)


def delta_errors(findings: Estimates, gradient: np.ndarray) -> np.ndarray:
    """NaN where there is none, as for a function of parameters that are all held."""
    if findings.cov is None:
        return np.full(len(gradient), np.nan)
    variances = ((gradient @ findings.cov) * gradient).sum(axis=1)
    return np.sqrt(np.where(determined(findings, gradient) & (variances > 0), variances, np.nan))
