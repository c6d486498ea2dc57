"""First-stage formulas: the columns that one uses, and its sparse design matrix."""

import ast
import math
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from scipy import sparse

from jaxcov.data.columns import ENORMOUS, fold
from jaxcov.data.expressions import OTHER_ROWS
from jaxcov.data.formula_parts import Factor, States, undefined
from jaxcov.data.formula_terms import expand
from jaxcov.data.syntax import python_tree
from jaxcov.errors import JaxcovError
from jaxcov.runtime.memory import require_memory

MAX_COLUMNS = 5000
_BYTES_AN_ENTRY = 24  # a value and its place, by column and then by row
_NOT_COLUMNS = {"np", "contr", "Treatment", "Sum", "Poly", "Helmert", "Diff"}
_OTHER_ROWS = re.compile(
    rf"""`[^`]*`|"[^"]*"|'[^']*'|(?<![\w.])(?P<call>{"|".join(OTHER_ROWS)})\s*\("""
)


@dataclass(frozen=True)
class Controls:
    """A parsed formula. Parsing runs none of it."""

    text: str
    terms: Any
    variables: tuple[str, ...]
    categorical: frozenset[str]  # the variables that only ever appear as `C(name)`
    # The variables such as `lag(x)`, which are worked out from the table before rows are left out.
    expressions: tuple[str, ...]

    @property
    def columns(self) -> list[str]:
        return [name for name in self.variables if name not in self.expressions]


def parse_controls(text: str, y: str | None = None) -> Controls:
    """Parse a right-hand side. A left-hand side may be given if it is `y`."""
    if not isinstance(text, str) or not text.strip():
        raise JaxcovError(f"The controls must be a formula such as 'C(year) + educ', not {text!r}.")
    left, tilde, right = text.partition("~")
    if tilde and "(" not in left:
        if left.strip() and y is not None and fold(left.strip(" `")) != fold(y):
            raise JaxcovError(
                f"The formula explains {left.strip()!r}, but the earnings column is {y!r}. Give "
                "only what follows the ~."
            )
        text = right
    try:
        quoted, expressions = _with_expressions_quoted(text)
        terms = expand(quoted)
        if not isinstance(terms, formulaic.SimpleFormula):
            raise SyntaxError("it has several parts")
        uses = [use for term in terms for factor in term.factors for use in _uses(factor)]
    except JaxcovError:
        raise
    except (FormulaicError, SyntaxError, ValueError, LookupError, RecursionError) as error:
        raise _unusable(text, error) from error
    names = tuple(dict.fromkeys(name for name, _ in uses))
    numeric = {name for name, as_category in uses if not as_category}
    used = tuple(name for name in names if name in expressions)
    return Controls(text.strip(), terms, names, frozenset(names) - numeric, used)


def _with_expressions_quoted(text: str) -> tuple[str, list[str]]:
    """Make a column of each call such as `lag(x)`. formulaic's own `lag` ignores who is who."""
    pieces, expressions, done = [], [], 0
    for match in _OTHER_ROWS.finditer(text):
        if match.start() < done or not match["call"]:
            continue
        depths = accumulate({"(": 1, ")": -1}.get(letter, 0) for letter in text[match.end() :])
        end = match.end() + [*depths].index(-1) + 1
        call = text[match.start() : end]
        if "`" in call:
            raise SyntaxError(f"a name in backticks can't stand in {match['call']}()")
        pieces += [text[done : match.start()], f"`{call}`"]
        expressions.append(call)
        done = end
    return "".join([*pieces, text[done:]]), expressions


def column_variables(controls: Controls, columns: Iterable[str]) -> list[set[str]]:
    """For each column of the design, the variables that it is made of."""
    made_of = {
        re.compile(rf"(^|:){re.escape(factor.expr)}($|[:\[])"): {name for name, _ in _uses(factor)}
        for term in controls.terms
        for factor in term.factors
    }
    return [
        {name for pattern, names in made_of.items() if pattern.search(column) for name in names}
        for column in columns
    ]


def _uses(factor: Any) -> list[tuple[str, bool]]:
    """Each column in a factor, and whether it is the whole argument of `C`."""
    if factor.eval_method.value != "python":
        return [(factor.expr, False)] if factor.eval_method.value == "lookup" else []
    tree, quoted = python_tree(factor.expr)
    calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call)]
    functions = {call.func for call in calls}
    firsts = [(getattr(call.func, "id", ""), call.args[0]) for call in calls if call.args]
    categories = {argument for name, argument in firsts if name == "C"}
    uses = [
        (quoted.get(node.id, node.id), node in categories)
        for node in ast.walk(tree)
        if isinstance(node, ast.Name) and node not in functions and node.id not in _NOT_COLUMNS
    ]
    named = [arg for name, arg in firsts if name == "Q" and isinstance(arg, ast.Constant)]
    return uses + [(str(argument.value), False) for argument in named]


def design_matrix(
    controls: Controls, data: pd.DataFrame, spec: Any = None
) -> tuple[sparse.csc_array, list[str]]:
    """The design and the names of its columns. `data` has no missing values.

    Levels, knots and the like are learnt from `data`, unless a `spec` has them from all blocks.
    """
    matrix = model_matrix(controls, data, spec.transform_state if spec else {}, spec)
    with evaluating(controls):
        design = sparse.csc_array(matrix.__wrapped__, dtype=np.float64)
    names = list(matrix.model_spec.column_names)
    _require_at_most(len(names), controls)
    bad = np.flatnonzero(~(np.abs(design.data) <= ENORMOUS))
    if len(bad):
        raise undefined(names[np.searchsorted(design.indptr, bad[0], side="right") - 1])
    design.eliminate_zeros()
    return design, names


def model_matrix(controls: Controls, data: pd.DataFrame, states: States, spec: Any = None) -> Any:
    with evaluating(controls):
        _require_buildable(controls, data, states)
        spec = spec or formulaic.ModelSpec(
            controls.terms, output="sparse", na_action="ignore", transform_state=states
        )
        return spec.get_model_matrix(data, context={})


@contextmanager
def evaluating(controls: Controls) -> Iterator[None]:
    try:
        with np.errstate(all="ignore"):
            yield
    except (MemoryError, JaxcovError):
        raise
    except Exception as error:  # a formula may call anything, so anything may be raised
        raise _unusable(controls.text, error) from error


def factors(controls: Controls, data: pd.DataFrame, states: States) -> list[Factor]:
    used = dict.fromkeys(factor for term in controls.terms for factor in term.factors)
    return [Factor(each, data, states) for each in used if each.eval_method.value != "literal"]


def _require_buildable(controls: Controls, data: pd.DataFrame, states: States) -> None:
    """Refuse a formula such as `C(id)` before its columns are built."""
    parts = factors(controls, data, states)
    filled = {part.text: part.width() for part in parts}
    _require_at_most(_over_terms(controls, filled), controls)
    require_memory(
        _BYTES_AN_ENTRY * len(data) * _over_terms(controls, filled),
        f"The formula {controls.text[:200]!r}",
        "Use fewer controls",
    )
    for part in parts:
        part.require_any_order()
        part.require_defined()
        if (categories := part.categories()) is not None:
            filled[part.text] = max(categories.nunique() - 1, 1)
    _require_at_most(_over_terms(controls, filled), controls)


def _over_terms(controls: Controls, widths: dict[str, int]) -> int:
    return sum(math.prod(widths.get(f.expr, 1) for f in term.factors) for term in controls.terms)


def _require_at_most(columns: int, controls: Controls) -> None:
    if columns > MAX_COLUMNS:
        raise JaxcovError(
            f"The formula {controls.text[:200]!r} has {columns:,} columns or more, and the limit "
            f"is {MAX_COLUMNS:,}. Use coarser categories, and C() only around categories."
        )


def _unusable(text: str, error: Exception) -> JaxcovError:
    reason = (str(error).strip().splitlines() or [type(error).__name__])[0].rstrip(".")[:200]
    return JaxcovError(
        f"The formula {text.strip()[:200]!r} can't be used: {reason}. Write it like "
        "'C(year) + educ + I(exper**2)'."
    )
