"""First-stage formulas: the columns that one uses, and its sparse design matrix."""

import ast
import math
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor
from scipy import sparse

from jaxcov.errors import JaxcovError
from jaxcov.runtime.memory import require_memory
from jaxcov.tables.columns import ENORMOUS, fold
from jaxcov.tables.expressions import OTHER_ROWS
from jaxcov.tables.formula_parts import FormulaFactor, States, called, undefined
from jaxcov.tables.formula_terms import expand
from jaxcov.tables.syntax import python_tree

MAX_COLUMNS = 5000  # their cross-products are a dense matrix, of 200 MB at this size
_BYTES_AN_ENTRY = 24  # a value and its place, by column and then by row
# The names that formulaic gives a meaning of its own.
_NOT_COLUMNS = {"np", "contr", "Treatment", "Sum", "Poly", "Helmert", "Diff"}
# The start of a call such as `lag(x)`, and quoted text, within which none is looked for.
_OTHER_ROWS = re.compile(
    rf"""`[^`]*`|"[^"]*"|'[^']*'|(?<![\w.])(?P<call>{"|".join(OTHER_ROWS)})\s*\("""
)


@dataclass(frozen=True)
class Controls:
    """A parsed formula. Parsing runs none of it."""

    text: str
    terms: formulaic.SimpleFormula
    variables: tuple[str, ...]
    categorical: frozenset[str]  # the variables that only ever appear as `C(name)`
    # The variables such as `lag(x)`, which are worked out from the table before rows are left out.
    expressions: tuple[str, ...]

    @property
    def columns(self) -> list[str]:
        """The variables that are columns of the table."""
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
    pieces = []
    expressions = []
    done = 0
    for match in _OTHER_ROWS.finditer(text):
        if match.start() < done or not match["call"]:
            continue
        end = _end_of_call(text, match.end())
        call = text[match.start() : end]
        if "`" in call:
            raise SyntaxError(f"a name in backticks can't stand in {match['call']}()")
        pieces += [text[done : match.start()], f"`{call}`"]
        expressions.append(call)
        done = end
    return "".join([*pieces, text[done:]]), expressions


def _end_of_call(text: str, start: int) -> int:
    """The position after the bracket that closes the arguments which begin at `start`."""
    depth = 1
    for position in range(start, len(text)):
        if text[position] == "(":
            depth += 1
        elif text[position] == ")":
            depth -= 1
        if depth == 0:
            return position + 1
    raise SyntaxError("a bracket is never closed")


def column_variables(controls: Controls, columns: Iterable[str]) -> list[set[str]]:
    """For each column of the design, the variables that it is made of."""
    # A column's name joins its factors by colons, each with any level in square brackets.
    variables_of = {}
    for factor in _distinct_factors(controls):
        pattern = re.compile(rf"(^|:){re.escape(factor.expr)}($|[:\[])")
        variables_of[pattern] = {name for name, _ in _uses(factor)}
    found = []
    for column in columns:
        own = [names for pattern, names in variables_of.items() if pattern.search(column)]
        found.append(set().union(*own))
    return found


def _distinct_factors(controls: Controls) -> list[Factor]:
    return list(dict.fromkeys(factor for term in controls.terms for factor in term.factors))


def _uses(factor: Factor) -> list[tuple[str, bool]]:
    """Each column in a factor, and whether it is the whole argument of `C`."""
    if factor.eval_method is Factor.EvalMethod.LOOKUP:
        return [(factor.expr, False)]
    if factor.eval_method is Factor.EvalMethod.LITERAL:
        return []
    tree, quoted = python_tree(factor.expr)
    calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call)]
    functions = {call.func for call in calls}
    categories = _first_arguments(calls, "C")
    uses = []
    for node in ast.walk(tree):
        if isinstance(node, ast.Name) and node not in functions and node.id not in _NOT_COLUMNS:
            uses.append((quoted.get(node.id, node.id), node in categories))
    for argument in _first_arguments(calls, "Q"):  # Q("a name") is formulaic's way to quote one
        if isinstance(argument, ast.Constant):
            uses.append((str(argument.value), False))
    return uses


def _first_arguments(calls: list[ast.Call], function: str) -> list[ast.expr]:
    return [call.args[0] for call in calls if call.args and called(call) == function]


def design_matrix(
    controls: Controls, data: pd.DataFrame, spec: formulaic.ModelSpec | None = None
) -> tuple[sparse.csc_array, list[str]]:
    """The design and the names of its columns. `data` has no missing values.

    Levels, knots and the like are learnt from `data`, unless a `spec` has them from all blocks.
    """
    states = {} if spec is None else spec.transform_state
    matrix = model_matrix(controls, data, states, spec)
    with evaluating(controls):
        design = sparse.csc_array(matrix.__wrapped__, dtype=np.float64)
    names = list(matrix.model_spec.column_names)
    _require_at_most(len(names), controls)
    not_finite = np.flatnonzero(~(np.abs(design.data) <= ENORMOUS))
    if len(not_finite):
        column = np.searchsorted(design.indptr, not_finite[0], side="right") - 1
        raise undefined(names[column])
    design.eliminate_zeros()
    return design, names


def model_matrix(
    controls: Controls, data: pd.DataFrame, states: States, spec: formulaic.ModelSpec | None = None
) -> formulaic.ModelMatrix:
    """formulaic's own design, after the checks that must come before it is built."""
    with evaluating(controls):
        _require_buildable(controls, data, states)
        if spec is None:
            spec = formulaic.ModelSpec(
                controls.terms, output="sparse", na_action="ignore", transform_state=states
            )
        return spec.get_model_matrix(data, context={})


@contextmanager
def evaluating(controls: Controls) -> Iterator[None]:
    """Explain any failure within this block as a fault of the formula."""
    try:
        with np.errstate(all="ignore"):
            yield
    except (MemoryError, JaxcovError):
        raise
    except Exception as error:  # a formula may call anything, so anything may be raised
        raise _unusable(controls.text, error) from error


def factors(controls: Controls, data: pd.DataFrame, states: States) -> list[FormulaFactor]:
    """Each factor of the formula that is no constant, ready to be evaluated on `data`."""
    return [
        FormulaFactor(factor, data, states)
        for factor in _distinct_factors(controls)
        if factor.eval_method is not Factor.EvalMethod.LITERAL
    ]


def _require_buildable(controls: Controls, data: pd.DataFrame, states: States) -> None:
    """Refuse a formula such as `C(id)` before its columns are built."""
    parts = factors(controls, data, states)
    # A category fills one column in each row, however many it has, so memory follows these.
    widths = {part.text: part.width() for part in parts}
    entries_a_row = _over_terms(controls, widths)
    _require_at_most(entries_a_row, controls)
    require_memory(
        _BYTES_AN_ENTRY * len(data) * entries_a_row,
        f"The formula {controls.text[:200]!r}",
        "Use fewer controls",
    )
    for part in parts:
        part.require_any_order()
        part.require_defined()
        categories = part.categories()
        if categories is not None:
            widths[part.text] = max(categories.nunique() - 1, 1)
    _require_at_most(_over_terms(controls, widths), controls)


def _over_terms(controls: Controls, widths: dict[str, int]) -> int:
    """The columns of all terms, each of which has the product of its factors' `widths`."""
    return sum(math.prod(widths.get(f.expr, 1) for f in term.factors) for term in controls.terms)


def _require_at_most(columns: int, controls: Controls) -> None:
    if columns > MAX_COLUMNS:
        raise JaxcovError(
            f"The formula {controls.text[:200]!r} has {columns:,} columns or more, and the limit "
            f"is {MAX_COLUMNS:,}. Use coarser categories, and C() only around categories."
        )


def _unusable(text: str, error: Exception) -> JaxcovError:
    lines = str(error).strip().splitlines()
    reason = lines[0].rstrip(".")[:200] if lines else type(error).__name__
    return JaxcovError(
        f"The formula {text.strip()[:200]!r} can't be used: {reason}. Write it like "
        "'C(year) + educ + I(exper**2)'."
    )
