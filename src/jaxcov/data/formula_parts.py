"""The values inside a formula's factors, which are checked before any column is built."""

import ast
import inspect
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from formulaic.utils.code import sanitize_variable_names
from formulaic.utils.layered_mapping import LayeredMapping
from formulaic.utils.stateful_transforms import stateful_eval

from jaxcov.errors import JaxcovError

MAX_DEGREE = 100
SPLINES = ("bs", "cr", "cs", "cc")
LEARNED = (*SPLINES, "poly", "center", "scale", "standardize")  # they depend on every row
# pandas' and NumPy's functions whose result depends on the order of the rows.
_BY_ORDER = re.compile(
    r"shift|diff|ediff1d|gradient|roll|rolling|expanding|ewm|(nan)?cum\w+|accumulate|pct_change"
    r"|[fb]fill|interpolate|flip|sort|sort_values|convolve"
)

# What each call in `LEARNED` has learnt from the data, by the text of the call.
States = dict[str, dict[str, Any]]


class Factor:
    """One factor of a formula on some rows, any part of which can be evaluated."""

    def __init__(self, factor: Any, data: pd.DataFrame, states: States) -> None:
        self.text = factor.expr
        self._names = LayeredMapping({name: data[name] for name in data}, TRANSFORMS)
        self._states = {call: dict(state) for call, state in states.items()}
        code = factor.expr if factor.eval_method.value == "python" else f"Q({factor.expr!r})"
        self.tree = ast.parse(sanitize_variable_names(code, self._names, {}), mode="eval").body
        self._column = None if factor.eval_method.value == "python" else data[factor.expr]
        self._names["Q"] = data.__getitem__

    def value(self, node: ast.expr) -> Any:
        if node is self.tree and self._column is not None:
            return self._column
        with np.errstate(all="ignore"):
            found = stateful_eval(ast.unparse(node), self._names, None, self._states, None)
        return getattr(found, "__wrapped__", found)

    def calls(self, names: tuple[str, ...]) -> list[ast.Call]:
        """Inner ones first."""
        every = [node for node in ast.walk(self.tree) if isinstance(node, ast.Call)]
        return [call for call in reversed(every) if called(call) in names]

    def settings(self, call: ast.Call) -> dict[str, Any]:
        """The arguments after the first, by name."""
        given = inspect.signature(TRANSFORMS[called(call)]).bind(
            None,
            *map(self.value, call.args[1:]),
            **{keyword.arg: self.value(keyword.value) for keyword in call.keywords if keyword.arg},
        )
        return dict(list(given.arguments.items())[1:])

    def width(self) -> int:
        """About how many columns its polynomials and splines fill."""
        widths = [1]
        for call in self.calls(("poly", *SPLINES)):
            given = self.settings(call)
            knots = () if given.get("knots") is None else given["knots"]
            widths.append(max(given.get("df") or 1, given.get("degree", 1), len(knots)))
            if widths[-1] > MAX_DEGREE:
                raise JaxcovError(
                    f"The control {self.text[:200]} asks for {widths[-1]:,} columns, and the limit "
                    f"for a polynomial or a spline is {MAX_DEGREE}. Lower its degree or df."
                )
        return int(max(widths))

    def categories(self) -> pd.Series | None:
        """Each row's category, if that is what the factor holds."""
        if called(self.tree) in LEARNED:
            return None
        values = self.value(self.tree)
        kind = getattr(getattr(values, "dtype", None), "kind", "")
        return pd.Series(values) if called(self.tree) == "C" or kind in ("O", "U", "T") else None

    def require_any_order(self) -> None:
        for node in ast.walk(self.tree):
            if _BY_ORDER.fullmatch(called(node).rpartition(".")[2]):
                raise JaxcovError(
                    f"In the control {self.text}, {ast.unparse(node)} reads other rows by their "
                    "order, whoever they belong to. Write lag(x) or previous(x)."
                )

    def _require_within_bounds(self) -> None:
        """Outside its bounds, a spline of degree 0 has zeros where the others are undefined."""
        for call in self.calls(("bs",)):
            given, x = self.settings(call), np.asarray(self.value(call.args[0]))
            if given.get("degree", 3) or given.get("extrapolation") in ("clip", "zero"):
                continue
            low, high = given.get("lower_bound"), given.get("upper_bound")
            if (low is not None and (x < low).any()) or (high is not None and (x > high).any()):
                raise JaxcovError(
                    f"The control {self.text} is undefined outside its bounds, where some rows "
                    "lie. Widen the bounds, or leave those rows out."
                )

    def require_defined(self, within: ast.expr | None = None) -> None:
        """Categories, splines and comparisons would turn an undefined value into zeros."""
        for node, may_be_infinite in _absorbed(within or self.tree):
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
    return JaxcovError(
        f"The control {control} is infinite or undefined in some rows, as the log of zero would "
        "be. Change the formula, or leave those rows out."
    )


def called(node: ast.AST) -> str:
    return ast.unparse(node.func) if isinstance(node, ast.Call) else ""


def _absorbed(node: ast.AST) -> Iterator[tuple[ast.expr, bool]]:
    """The parts that must be defined, inner ones first, and whether each may be infinite."""
    parts = list(ast.iter_child_nodes(node))
    # One side of a choice may be undefined where the other side counts.
    if isinstance(node, ast.Call) and called(node) == "np.where":
        parts = [*node.args[:1]]
    elif isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr):
        parts = []
    for part in parts:
        yield from _absorbed(part)
    if isinstance(node, ast.Compare):
        yield from ((side, True) for side in (node.left, *node.comparators))
    elif isinstance(node, ast.Call):
        if called(node) in ("C", "hashed", "np.digitize", *LEARNED):
            yield from ((first, called(node) == "np.digitize") for first in node.args[:1])
        elif isinstance(node.func, ast.Attribute) and node.func.attr == "astype":
            yield node.func.value, False
