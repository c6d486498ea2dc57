"""Derived rows: named functions of the parameters, which a result shows beside those."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from operator import itemgetter

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxcov.errors import JaxcovError, option
from jaxcov.inference.curves import ScoreSet
from jaxcov.inference.delta import (
    Linearization,
    determined,
    function_draws,
    function_sets,
    linearize_function,
    unscored_table,
)
from jaxcov.inference.findings import DerivedRow, Findings
from jaxcov.inference.functions import OfParameters, each_of
from jaxcov.inference.quantities import expression_in, function_of
from jaxcov.inference.uncertainty import parameter_draws, parameter_table, with_score_sets
from jaxcov.models.bound import BoundModel
from jaxcov.models.expressions import Expression, as_vector, parse_expression
from jaxcov.models.profiles import at_most
from jaxcov.runtime.arrays import AnyArray
from jaxcov.runtime.precision import in_float64

Definition = str | Expression
Derive = Definition | Iterable[Definition] | Mapping[str, Definition]

# Each row is compiled into the search for the intervals, and searched for.
MAX_ROWS = 200
# A name is a word, which may have a label in brackets, so that later expressions can use it.
_NAME = r"[^\W\d][\w.]*(?:\[[^\[\]\n\r]*\])?"
_NAMED = re.compile(rf"\s*({_NAME})\s*=(.*)", re.DOTALL)


def definitions(derive: Derive) -> dict[str, Definition]:
    """Name each row that a user asked for, and refuse what no fit could evaluate."""
    if isinstance(derive, Mapping):
        pairs = list(at_most(MAX_ROWS, derive.items(), "derived rows"))
        for name, _ in pairs:
            if not (isinstance(name, str) and re.fullmatch(_NAME, name)):
                raise JaxcovError(
                    f"Name a derived row with one word, such as half_life, not {name!r}. For prose "
                    "in a table, use its labels."
                )
    else:
        items = [derive] if isinstance(derive, str) or callable(derive) else derive
        pairs = [_named(item) for item in at_most(MAX_ROWS, items, "derived rows")]
    found: dict[str, Definition] = {}
    for name, definition in pairs:
        if isinstance(definition, str):
            definition = " ".join(definition.split())
            _require_grammar(definition)
        elif not callable(definition):
            raise JaxcovError(f"Define {name} by text or a JAX function, not by {definition!r}.")
        if name in found:
            raise JaxcovError(f"Two derived rows are named {name}. Rename one.")
        found[name] = definition
    return found


def _require_grammar(text: str) -> None:
    """Parse an expression before a fit, when any words, even with spaces, may be a name."""
    words = re.findall(r"[^\W\d][\w.]*(?: [\w.]+)+(?:\[[^\]]*\])?", text)
    parse_expression(text, ["rho", *words], itemgetter)


def _named(item: Definition) -> tuple[str, Definition]:
    """Split `NAME = EXPRESSION`. Other text is its own name, and a function has one."""
    if isinstance(item, str):
        match = _NAMED.fullmatch(item)
        return (match[1], match[2]) if match else (" ".join(item.split()), item)
    name = getattr(item, "__name__", "")
    if not name.isidentifier():
        example = option("derive", "half_life = log(0.5) / log(rho)")
        raise JaxcovError(
            f"A derived row needs a name, as in {example}. Give a function one in a dict."
        )
    return name, item


@in_float64
def with_derived(findings: Findings, wanted: Mapping[str, Definition]) -> Findings:
    """Add rows to a fit. Each may name those before it. Their intervals are found when wanted."""
    for name, definition in wanted.items():
        for own_name, own in _entries(findings, name, definition):
            if own_name in (*findings.params, *(row.name for row in findings.derived)):
                raise JaxcovError(f"The result has a row {own_name} already. Choose another name.")
            function = expression_in(findings, own)
            (value,), (gradient,) = linearize_function(findings, function)
            row = DerivedRow(own_name, own, float(value), gradient, _draws(findings, function))
            rows = at_most(MAX_ROWS, (*findings.derived, row), "derived rows")
            findings = replace(findings, derived=rows)
    return findings


def _entries(
    findings: Findings, name: str, definition: Definition
) -> Iterator[tuple[str, Definition]]:
    """Make a row of each number that a user's function gives."""
    if isinstance(definition, str):
        yield name, definition
        return
    function = as_vector(expression_in(findings, definition))
    try:
        size = jax.eval_shape(function, dict(findings.params)).size
    except jax.errors.JAXTypeError as error:  # or it would fail later, perhaps after a bootstrap
        raise JaxcovError(
            f"JAX cannot trace the function for {name}. Use jax.numpy in it, and jnp.where for if."
        ) from error
    if size == 0:
        raise JaxcovError(f"The function for {name} gives no number.")
    for number in at_most(MAX_ROWS, range(size), "derived rows"):
        yield name if size == 1 else f"{name}[{number}]", partial(_entry, definition, number)


def _entry(
    function: Expression, number: int, params: Mapping[str, AnyArray]
) -> Float[AnyArray, ""]:
    return jnp.ravel(jnp.asarray(function(params), float))[number]


def _draws(findings: Findings, function: Expression) -> Float[np.ndarray, " draws"] | None:
    """Evaluate a row at each draw. Sorting hides the replicates' numbers, as files may need."""
    draws = function_draws(findings, function)
    return None if draws is None else np.sort(draws[:, 0])


def redrawn(findings: Findings) -> Findings:
    """Evaluate the derived rows at a fit's new draws."""
    rows = [
        replace(row, draws=_draws(findings, function_of(findings, row))) for row in findings.derived
    ]
    return replace(findings, derived=tuple(rows))


@in_float64
def derived_table(findings: Findings, level: float = 0.95) -> pd.DataFrame:
    """Tabulate the derived rows as `parameter_table` does the parameters."""
    rows = findings.derived
    draws = None
    if rows and parameter_draws(findings) is not None:
        draws = np.column_stack([np.asarray(row.draws) for row in rows])
    names = [row.name for row in rows]
    table = unscored_table(findings, names, _linearization(findings, rows), draws, level)
    if findings.posterior is not None and draws is not None:
        table = table.assign(estimate=draws.mean(axis=0), p_value=np.nan)

    sets = _score_sets(findings, level) if findings.is_scored else {}
    if sets:
        table.loc[list(sets)] = with_score_sets(table.loc[list(sets)], list(sets.values()))
    notes = []
    for row in rows:
        score_set = sets.get(row.name)
        remarks = [_note(findings, row, draws is not None), score_set.shape if score_set else ""]
        notes.append(", ".join(filter(None, remarks)))
    return table.assign(note=notes)


def rows_table(findings: Findings, level: float = 0.95) -> pd.DataFrame:
    """Tabulate the parameters, and below them the derived rows."""
    table = parameter_table(findings, level)
    return pd.concat([table, derived_table(findings, level)]) if findings.derived else table


def _linearization(findings: Findings, rows: Iterable[DerivedRow]) -> Linearization:
    values = np.array([row.value for row in rows])
    gradient = np.reshape([row.gradient for row in rows], (len(values), len(findings.params)))
    return Linearization(values, gradient)


def _score_sets(findings: Findings, level: float) -> dict[str, ScoreSet | None]:
    """Search for the rows that have no set yet. One for which the delta method serves gets none."""
    assert findings.scores is not None
    sets = {row.name: row.sets[level] for row in findings.derived if level in row.sets}
    new = [row for row in findings.derived if row.name not in sets]
    if not new:
        return sets

    def to_hold(bound: BoundModel) -> OfParameters:
        functions = [function_of(findings, row) for row in new]
        return OfParameters.of(partial(each_of, functions), bound)

    found = function_sets(findings, _linearization(findings, new), level, to_hold)
    for row, score_set in zip(new, found or (), strict=False):
        sets[row.name] = score_set
        if findings.scores.test is not None:
            row.sets[level] = score_set
    return sets


def _note(findings: Findings, row: DerivedRow, has_draws: bool) -> str:
    """Say why a row has no standard error."""
    if not np.isfinite(row.value):
        return "not finite"
    if has_draws and row.draws is not None and not np.isfinite(row.draws).all():
        return f"not finite in {np.mean(~np.isfinite(row.draws)):.1%} of draws"
    if not np.isfinite(row.gradient).all():
        return "no derivative"
    moved_by = np.array(list(findings.params))[row.gradient != 0]
    flags = {findings.flags.get(name) for name in moved_by}
    if not determined(findings, row.gradient[None])[0]:
        return "one cohort" if "one cohort" in flags else "not identified"
    if flags <= {"fixed"}:
        return "fixed"
    return "at bound" if flags <= {"fixed", "at bound"} else ""
