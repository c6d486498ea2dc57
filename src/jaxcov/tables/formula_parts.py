"""The values inside a formula's factors, which are checked before any column is built."""

import ast
import inspect
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor
from formulaic.transforms import TRANSFORMS
from formulaic.utils.code import sanitize_variable_names
from formulaic.utils.layered_mapping import LayeredMapping
from formulaic.utils.stateful_transforms import stateful_eval

from jaxcov.errors import JaxcovError

MAX_DEGREE = 100  # of a polynomial, and the most columns that a spline may have
SPLINES = ("bs", "cr", "cs", "cc")
LEARNED = (*SPLINES, "poly", "center", "scale", "standardize")  # they depend on every row
# pandas' and NumPy's functions whose result depends on the order of the rows.
_BY_ORDER = re.compile(
    r"shift|diff|ediff1d|gradient|roll|rolling|expanding|ewm|(nan)?cum\w+|accumulate|pct_change"
    r"|[fb]fill|interpolate|flip|sort|sort_values|convolve"
)

# What each call in `LEARNED` has learnt from the data, by the text of the call.
States = dict[str, dict[str, Any]]


class FormulaFactor:
    """One factor of a formula, such as `poly(age, 3)`, any part of which can be evaluated on rows.

    Attributes:
        text: The factor as it is written.
        tree: Its syntax, whose nodes are the parts.
    """

    def __init__(self, factor: Factor, data: pd.DataFrame, states: States) -> None:
        self.text = factor.expr
        self._names = LayeredMapping({name: data[name] for name in data}, TRANSFORMS)
        self._states = {call: dict(state) for call, state in states.items()}
        is_code = factor.eval_method is Factor.EvalMethod.PYTHON
        code = factor.expr if is_code else f"Q({factor.expr!r})"
        self.tree = ast.parse(sanitize_variable_names(code, self._names, {}), mode="eval").body
        self._column = None if is_code else data[factor.expr]
        self._names["Q"] = data.__getitem__

    def value(self, node: ast.expr) -> Any:
        """What one part evaluates to, which may be anything that the formula's Python gives."""
        if node is self.tree and self._column is not None:
            return self._column
        with np.errstate(all="ignore"):
            found = stateful_eval(ast.unparse(node), self._names, None, self._states, None)
        return getattr(found, "__wrapped__", found)

    def calls(self, names: tuple[str, ...]) -> list[ast.Call]:
        """The calls of any of these functions, inner ones first."""
        every = [node for node in ast.walk(self.tree) if isinstance(node, ast.Call)]
        return [call for call in reversed(every) if called(call) in names]

    def settings(self, call: ast.Call) -> dict[str, Any]:
        """The arguments of a call after its first, which is the column, by name."""
        positional = [self.value(argument) for argument in call.args[1:]]
        named = {keyword.arg: self.value(keyword.value) for keyword in call.keywords if keyword.arg}
        bound = inspect.signature(TRANSFORMS[called(call)]).bind(None, *positional, **named)
        _, *settings = bound.arguments.items()
        return dict(settings)

    def width(self) -> int:
        """About how many columns its polynomials and splines fill."""
        widest = 1
        for call in self.calls(("poly", *SPLINES)):
            given = self.settings(call)
            n_knots = 0 if given.get("knots") is None else len(given["knots"])
            width = max(given.get("df") or 1, given.get("degree", 1), n_knots)
            if width > MAX_DEGREE:
                raise JaxcovError(
                    f"The control {self.text[:200]} asks for {width:,} columns, and the limit "
                    f"for a polynomial or a spline is {MAX_DEGREE}. Lower its degree or df."
                )
            widest = max(widest, width)
        return int(widest)

    def categories(self) -> pd.Series | None:
        """Each row's category, if that is what the factor holds."""
        if called(self.tree) in LEARNED:
            return None
        values = self.value(self.tree)
        is_text = hasattr(values, "dtype") and getattr(values.dtype, "kind", "") in ("O", "U", "T")
        if called(self.tree) == "C" or is_text:
            return pd.Series(values)
        return None

    def require_any_order(self) -> None:
        """Refuse a function whose result would change if the rows were in another order."""
        for node in ast.walk(self.tree):
            function = called(node).split(".")[-1]
            if _BY_ORDER.fullmatch(function):
                raise JaxcovError(
                    f"In the control {self.text}, {ast.unparse(node)} reads other rows by their "
                    "order, whoever they belong to. Write lag(x) or previous(x)."
                )

    def _require_within_bounds(self) -> None:
        """Refuse rows outside a spline's bounds, where one of degree 0 would give zeros."""
        for call in self.calls(("bs",)):
            given = self.settings(call)
            if given.get("degree", 3) or given.get("extrapolation") in ("clip", "zero"):
                continue
            x = np.asarray(self.value(call.args[0]))
            low = given.get("lower_bound")
            high = given.get("upper_bound")
            if (low is not None and (x < low).any()) or (high is not None and (x > high).any()):
                raise JaxcovError(
                    f"The control {self.text} is undefined outside its bounds, where some rows "
                    "lie. Widen the bounds, or leave those rows out."
                )

    def require_defined(self, within: ast.expr | None = None) -> None:
        """Refuse an undefined value that a category, a spline or a comparison would make zeros.

        The whole factor is checked, or only the part `within`.
        """
        for node, may_be_infinite in _must_be_defined(self.tree if within is None else within):
            if isinstance(node, ast.Name | ast.Constant):
                continue
            values = np.asarray(self.value(node))
            wrong = pd.isna(values)
            if values.dtype.kind == "f" and not may_be_infinite:
                wrong |= np.isinf(values)
            if np.any(wrong):
                raise undefined(f"{self.text} holds {ast.unparse(node)}, which")
        if within is None:
            self._require_within_bounds()


def undefined(control: str) -> JaxcovError:
    """The refusal of a control that is not a finite number in every row."""
    return JaxcovError(
        f"The control {control} is infinite or undefined in some rows, as the log of zero would "
        "be. Change the formula, or leave those rows out."
    )


def called(node: ast.AST) -> str:
    """The function that a node calls, such as "np.log", or "" if it is no call."""
    return ast.unparse(node.func) if isinstance(node, ast.Call) else ""


def _must_be_defined(node: ast.AST) -> Iterator[tuple[ast.expr, bool]]:
    """The parts that must be defined, inner ones first, and whether each may be infinite."""
    parts = list(ast.iter_child_nodes(node))
    # One side of a choice may be undefined where the other side counts.
    if isinstance(node, ast.Call) and called(node) == "np.where":
        parts = [*node.args[:1]]
    elif isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr):
        parts = []
    for part in parts:
        yield from _must_be_defined(part)
    if isinstance(node, ast.Compare):
        for side in (node.left, *node.comparators):
            yield side, True
    elif isinstance(node, ast.Call):
        if node.args and called(node) == "np.digitize":
            yield node.args[0], True
        elif node.args and called(node) in ("C", "hashed", *LEARNED):
            yield node.args[0], False
        elif isinstance(node.func, ast.Attribute) and node.func.attr == "astype":
            yield node.func.value, False
