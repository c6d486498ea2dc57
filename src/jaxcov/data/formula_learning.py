"""What a formula learns from the data, such as levels and knots, learnt from all blocks."""

import ast
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from jaxcov.data.blocks import Blocks, Extent
from jaxcov.data.columns import encode
from jaxcov.data.formula_parts import LEARNED, SPLINES, Factor, States, called
from jaxcov.data.formulas import MAX_COLUMNS, Controls, evaluating, factors, model_matrix
from jaxcov.errors import JaxcovError

MAX_DISTINCT = 1_000_000
_TITLE = "Preparing the formula"
_BY_ROW = {"where", "clip", "round", "abs", "astype", "between", "nan_to_num"}


def learn(controls: Controls, blocks: Blocks[pd.DataFrame]) -> Any:
    """The formulaic spec that one frame of all the rows would give."""
    states: States = {}
    with evaluating(controls):
        parts = factors(controls, pd.DataFrame(columns=list(controls.variables)), states)
        for part in parts:
            _require_by_row(part)
            part.width()
        for i, part in enumerate(parts):
            for j, call in enumerate(part.calls(LEARNED)):
                if ast.unparse(call) not in states:
                    values = blocks.then(partial(_argument, controls, dict(states), i, j))
                    states[ast.unparse(call)] = _state(call, part.settings(call), values)
    found = blocks.total(partial(_examples, controls, states), _TITLE)
    rows = pd.concat([examples.rows for examples in found], ignore_index=True)
    for name in found[0].categorical:
        rows[name] = pd.Categorical.from_codes(*encode(rows[name]))
    return model_matrix(controls, rows, states).model_spec


def _require_by_row(part: Factor) -> None:
    """Refuse what would come out differently in each block, such as `x - x.mean()`."""
    learning = [ast.unparse(call) for call in part.calls(LEARNED)]
    # formulaic remembers only one of two calls that read the same.
    faults = [call for call in learning if learning.count(call) > 1]
    called_names = {node.func for node in ast.walk(part.tree) if isinstance(node, ast.Call)}
    nodes = (node for node in ast.walk(part.tree) if node not in called_names)
    faults += [ast.unparse(node) for node in nodes if not _is_by_row(node)]
    if faults:
        raise JaxcovError(
            f"In the control {part.text}, {faults[0]} may depend on other rows, and this panel "
            "is read a block at a time. Use center(), scale() or poly(), once in a control, or "
            "add the value to the files as a column."
        )


def _is_by_row(node: ast.AST) -> bool:
    """Only what is known to work on one row at a time passes."""
    match node:
        case ast.BinOp():
            return not isinstance(node.op, ast.MatMult)
        case ast.Compare():
            return not any(isinstance(op, ast.In | ast.NotIn) for op in node.ops)
        case ast.Attribute():
            return ast.unparse(node.value) in ("np", "contr") or node.attr == "values"
        case ast.Call():
            return _is_call_by_row(node)
    return not isinstance(node, ast.Subscript | ast.Starred | ast.comprehension | ast.Lambda)


def _is_call_by_row(call: ast.Call) -> bool:
    owner, _, name = called(call).rpartition(".")
    if name in ("isin", "digitize"):  # what the values are looked up in must be written out
        table = [*call.args[owner == "np" :], *(keyword.value for keyword in call.keywords)]
        names = (node for each in table for node in ast.walk(each) if isinstance(node, ast.Name))
        return all(node.id == "np" for node in names)
    if owner == "np" and isinstance(function := getattr(np, name, None), np.ufunc):
        return function.signature is None  # matmul and its kind have one
    return name in _BY_ROW or owner == "contr" or (not owner and name in TRANSFORMS)


def _argument(controls: Controls, states: States, i: int, j: int, data: pd.DataFrame) -> np.ndarray:
    with evaluating(controls):
        part = factors(controls, data, states)[i]
        call = part.calls(LEARNED)[j]
        part.require_defined(call)
        values = np.asarray(part.value(call.args[0]), np.float64)
        if values.ndim != 1:
            raise ValueError(f"{called(call)} takes one column when a panel is read in blocks")
        return values


def _state(call: ast.Call, given: dict[str, Any], values: Blocks[np.ndarray]) -> dict[str, Any]:
    if called(call) in SPLINES:
        return _spline(call, given, values)
    if called(call) == "poly":
        return {} if given.get("raw") else _polynomial(given.get("degree", 1), values)
    moments = _polynomial(1, values)
    mean, n, squares = moments["alpha"][0], moments["norms2"][0], moments["norms2"][1]
    # Two values that have the column's mean and, per row, its squares about any centre.
    stand_ins = mean + np.sqrt(squares / n) * np.array([-1, 1])
    state: dict[str, Any] = {}
    if called(call) != "center":
        given = given | {"ddof": 2 * given.get("ddof", called(call) == "scale") / n}
    TRANSFORMS[called(call)](stand_ins, **given, _state=state)
    return state


def _polynomial(degree: int, values: Blocks[np.ndarray]) -> dict[str, Any]:
    """The three-term recurrence of orthogonal polynomials, in one pass for each degree."""
    alpha: dict[int, float] = {}
    norms: dict[int, float] = {}
    for k in range(degree + 1):
        norm, moment = values.total(partial(_next_polynomial, dict(alpha), dict(norms)), _TITLE)
        norms[k], alpha[k] = norm, moment / norm
    return {"alpha": alpha, "norms2": norms}


def _next_polynomial(alpha: dict[int, float], norms: dict[int, float], x: np.ndarray) -> np.ndarray:
    before, now = np.zeros(len(x)), np.ones(len(x))
    for k in alpha:
        before, now = now, (x - alpha[k]) * now - (norms[k] / norms[k - 1] if k else 0) * before
    return np.array([np.sum(now**2), np.sum(x * now**2)])


@dataclass(frozen=True)
class _Frequencies:
    counts: pd.Series  # by value, ascending
    call: str

    def __add__(self, other: "_Frequencies") -> "_Frequencies":
        counts = self.counts.add(other.counts, fill_value=0).sort_index()
        if len(counts) > MAX_DISTINCT:
            raise JaxcovError(
                f"{self.call} places its knots among over {MAX_DISTINCT:,} different values, which "
                "is the limit for a panel that is read in blocks. Give knots=[...] in place of "
                "df, or round the values."
            )
        return _Frequencies(counts, self.call)


def _frequencies(call: str, x: np.ndarray) -> _Frequencies:
    return _Frequencies(pd.Series(x).value_counts().sort_index(), call)


def _spline(call: ast.Call, given: dict[str, Any], values: Blocks[np.ndarray]) -> dict[str, Any]:
    spline: Callable[..., Any] = TRANSFORMS[called(call)]
    state: dict[str, Any] = {}
    centred = isinstance(given.get("constraints"), str)
    if not given.get("df") and not centred:
        extent = values.total(Extent.of, _TITLE)
        spline(np.array([extent.low, extent.high]), **given, _state=state)
        return state
    counts = values.total(partial(_frequencies, ast.unparse(call)), _TITLE).counts
    x = counts.index.to_numpy()
    spline(x, **given, _state=state)  # cubic splines count each value once
    if called(call) == "bs":
        low, high = state["lower_bound"], state["upper_bound"]
        inside = counts if given.get("extrapolation") == "extend" else counts.loc[low:high]
        ends = given.get("degree", 3) + 1
        state["knots"][ends:-ends] = _quantiles(inside, len(state["knots"]) - 2 * ends)
    elif centred:
        free = spline(x, **given, _state=state | {"constraints": None})
        state["constraints"] = np.array([[np.average(c, weights=counts) for c in free.values()]])
    return state


def _quantiles(counts: pd.Series, n: int) -> list[float]:
    """`n` evenly spaced ones, as NumPy would interpolate them among all the rows."""
    reached, x = counts.to_numpy().cumsum(), counts.index.to_numpy()
    at = np.linspace(0, 1, n + 2)[1:-1] * (reached[-1] - 1)
    below, above = (x[np.searchsorted(reached, f(at), side="right")] for f in (np.floor, np.ceil))
    return list(below + (above - below) * (at % 1))


@dataclass(frozen=True)
class _Examples:
    """The controls in one row for each level of a factor, indexed by level."""

    rows: pd.DataFrame
    categorical: list[str]

    def __add__(self, other: "_Examples") -> "_Examples":
        rows = pd.concat([self.rows, other.rows])
        return _Examples(rows[~rows.index.duplicated()][: MAX_COLUMNS + 2], self.categorical)


def _examples(controls: Controls, states: States, data: pd.DataFrame) -> list[_Examples]:
    found = [data[:1].set_axis([0])]
    with evaluating(controls):
        for part in factors(controls, data, states):
            if (levels := part.categories()) is not None:
                first = np.flatnonzero(~levels.duplicated())[: MAX_COLUMNS + 2]
                found.append(data.iloc[first].set_axis(levels.iloc[first].tolist()))
    kinds = {name: data[name].cat.categories.dtype for name in data.select_dtypes("category")}
    return [_Examples(rows.astype(kinds), list(kinds)) for rows in found]
