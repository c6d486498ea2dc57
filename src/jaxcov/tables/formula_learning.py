"""What a formula learns from the data, such as levels and knots, learnt from all blocks."""

import ast
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias, cast

import numpy as np
import pandas as pd
from formulaic import ModelSpec
from formulaic.transforms import TRANSFORMS
from jaxtyping import Float

from jaxcov.errors import JaxcovError
from jaxcov.tables.blocks import Blocks, Extent
from jaxcov.tables.columns import encode
from jaxcov.tables.formula_parts import LEARNED, SPLINES, FormulaFactor, States, called
from jaxcov.tables.formulas import MAX_COLUMNS, Controls, evaluating, factors, model_matrix

Values: TypeAlias = Float[np.ndarray, " rows"]  # one block's values of a call's first argument

MAX_DISTINCT = 1_000_000  # values of a spline's column, whose counts are gathered from all blocks
_TITLE = "Preparing the formula"
# A category with so many levels has too many columns, even after the first level is left out.
_MOST_LEVELS = MAX_COLUMNS + 2
# NumPy's and pandas' functions that are no ufuncs, but work on one row at a time.
_BY_ROW = {"where", "clip", "round", "abs", "astype", "between", "nan_to_num"}


def learn(controls: Controls, blocks: Blocks[pd.DataFrame]) -> ModelSpec:
    """The formulaic spec that one frame of all the rows would give."""
    states: States = {}
    with evaluating(controls):
        parts = factors(controls, pd.DataFrame(columns=list(controls.variables)), states)
        for part in parts:
            _require_by_row(part)
            part.width()  # refuses a degree that would take too many passes
        for i, part in enumerate(parts):
            for j, call in enumerate(part.calls(LEARNED)):
                if ast.unparse(call) not in states:
                    values = blocks.then(partial(_argument, controls, dict(states), i, j))
                    states[ast.unparse(call)] = _state(call, part.settings(call), values)
    # formulaic learns each category's levels from a few rows that show them all.
    found = blocks.total(partial(_examples, controls, states), _TITLE)
    rows = pd.concat([examples.rows for examples in found], ignore_index=True)
    for name in found[0].categorical:
        rows[name] = pd.Categorical.from_codes(*encode(rows[name]))
    return cast(ModelSpec, model_matrix(controls, rows, states).model_spec)


def _require_by_row(part: FormulaFactor) -> None:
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
    """Whether a part of a formula is known to work on one row at a time."""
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
        positional = call.args[1:] if owner == "np" else call.args  # np.isin(x, ...), x.isin(...)
        lookups = [*positional, *(keyword.value for keyword in call.keywords)]
        nodes = (node for lookup in lookups for node in ast.walk(lookup))
        return all(node.id == "np" for node in nodes if isinstance(node, ast.Name))
    function = getattr(np, name, None) if owner == "np" else None
    if isinstance(function, np.ufunc):
        return function.signature is None  # matmul and its kind have one
    return name in _BY_ROW or owner == "contr" or (not owner and name in TRANSFORMS)


def _argument(controls: Controls, states: States, i: int, j: int, data: pd.DataFrame) -> Values:
    """On one block, the first argument of the `j`th call that learns in the `i`th factor."""
    with evaluating(controls):
        part = factors(controls, data, states)[i]
        call = part.calls(LEARNED)[j]
        part.require_defined(call)
        values = np.asarray(part.value(call.args[0]), np.float64)
        if values.ndim != 1:
            raise ValueError(f"{called(call)} takes one column when a panel is read in blocks")
        return values


def _state(call: ast.Call, given: dict[str, Any], values: Blocks[Values]) -> dict[str, Any]:
    """What a call with the settings `given` would learn from all its `values`."""
    function = called(call)
    if function in SPLINES:
        return _spline(call, given, values)
    if function != "poly":
        return _centre_and_scale(function, given, values)
    if given.get("raw"):
        return {}
    return _polynomial(given.get("degree", 1), values)


def _centre_and_scale(
    function: str, given: dict[str, Any], values: Blocks[Values]
) -> dict[str, Any]:
    """The state of `center`, `scale` or `standardize`, which learns it from two stand-ins.

    The values mean - s and mean + s, with s^2 = sum((x - mean)^2) / n, have the column's mean,
    and its mean square about any centre. With 2 ddof / n for ddof, they have its variance too.
    """
    linear = _polynomial(1, values)
    mean = linear["alpha"][0]
    n = linear["norms2"][0]
    squares = linear["norms2"][1]
    stand_ins = mean + np.sqrt(squares / n) * np.array([-1, 1])
    if function != "center":
        default_ddof = 1 if function == "scale" else 0
        given = given | {"ddof": 2 * given.get("ddof", default_ddof) / n}
    state: dict[str, Any] = {}
    TRANSFORMS[function](stand_ins, **given, _state=state)
    return state


def _polynomial(degree: int, values: Blocks[Values]) -> dict[str, Any]:
    """The constants of the orthogonal polynomials up to `degree`, in one pass for each.

    They are those of the three-term recurrence, from P[0] = 1:

        P[k + 1] = (x - alpha[k]) P[k] - norm[k] / norm[k - 1] P[k - 1]
        norm[k] = sum(P[k]^2),  alpha[k] = sum(x P[k]^2) / norm[k]
    """
    alpha: dict[int, float] = {}
    norms: dict[int, float] = {}
    for k in range(degree + 1):
        norm, moment = values.total(partial(_next_polynomial, dict(alpha), dict(norms)), _TITLE)
        norms[k] = norm
        alpha[k] = moment / norm
    return {"alpha": alpha, "norms2": norms}


def _next_polynomial(
    alpha: dict[int, float], norms: dict[int, float], x: Values
) -> Float[np.ndarray, " 2"]:
    """One block's sums of P^2 and x P^2, for the first polynomial whose constants are not known."""
    before = np.zeros(len(x))
    now = np.ones(len(x))
    for k in alpha:
        ratio = norms[k] / norms[k - 1] if k else 0
        following = (x - alpha[k]) * now - ratio * before
        before = now
        now = following
    return np.array([np.sum(now**2), np.sum(x * now**2)])


@dataclass(frozen=True)
class _Frequencies:
    """How often each value of a spline's column occurs. Those of blocks add up."""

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


def _frequencies(call: str, x: Values) -> _Frequencies:
    return _Frequencies(pd.Series(x).value_counts().sort_index(), call)


def _spline(call: ast.Call, given: dict[str, Any], values: Blocks[Values]) -> dict[str, Any]:
    """A spline's bounds and knots, and any constraint that centres it."""
    spline: Callable[..., Any] = TRANSFORMS[called(call)]
    state: dict[str, Any] = {}
    centred = isinstance(given.get("constraints"), str)
    if not given.get("df") and not centred:  # the knots are given, so the bounds are enough
        extent = values.total(Extent.of, _TITLE)
        spline(np.array([extent.low, extent.high]), **given, _state=state)
        return state
    counts = values.total(partial(_frequencies, ast.unparse(call)), _TITLE).counts
    x = counts.index.to_numpy()
    spline(x, **given, _state=state)  # cubic splines count each value once
    if called(call) == "bs":
        # A B-spline's inner knots are quantiles of the rows. Its outer ones repeat its bounds.
        if given.get("extrapolation") != "extend":
            counts = counts.loc[state["lower_bound"] : state["upper_bound"]]
        n_outer = given.get("degree", 3) + 1
        n_inner = len(state["knots"]) - 2 * n_outer
        state["knots"][n_outer:-n_outer] = _quantiles(counts, n_inner)
    elif centred:
        free = spline(x, **given, _state=state | {"constraints": None})
        means = [np.average(column, weights=counts) for column in free.values()]
        state["constraints"] = np.array([means])
    return state


def _quantiles(counts: pd.Series, n: int) -> list[float]:
    """`n` evenly spaced quantiles, as NumPy would interpolate them among all the rows."""
    x = counts.index.to_numpy()
    rows_up_to = counts.to_numpy().cumsum()
    ranks = np.linspace(0, 1, n + 2)[1:-1] * (rows_up_to[-1] - 1)
    below = x[np.searchsorted(rows_up_to, np.floor(ranks), side="right")]
    above = x[np.searchsorted(rows_up_to, np.ceil(ranks), side="right")]
    return list(below + (above - below) * (ranks % 1))


@dataclass(frozen=True)
class _LevelExamples:
    """The controls in one row for each level of a factor, indexed by level."""

    rows: pd.DataFrame
    categorical: list[str]

    def __add__(self, other: "_LevelExamples") -> "_LevelExamples":
        rows = pd.concat([self.rows, other.rows])
        distinct = rows[~rows.index.duplicated()]
        return _LevelExamples(distinct[:_MOST_LEVELS], self.categorical)


def _examples(controls: Controls, states: States, data: pd.DataFrame) -> list[_LevelExamples]:
    """One row of a block, and then the examples of each factor that has levels."""
    found = [data[:1].set_axis([0])]
    with evaluating(controls):
        for part in factors(controls, data, states):
            levels = part.categories()
            if levels is not None:
                first = np.flatnonzero(~levels.duplicated())[:_MOST_LEVELS]
                found.append(data.iloc[first].set_axis(levels.iloc[first].tolist()))
    # Each block has categories of its own, so they travel as plain values.
    kinds = {name: data[name].cat.categories.dtype for name in data.select_dtypes("category")}
    return [_LevelExamples(rows.astype(kinds), list(kinds)) for rows in found]
