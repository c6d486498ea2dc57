"""A study's curves: bias and power, against the size of the panel or a true value."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from jaxcov.errors import JaxcovError, require_choice
from jaxcov.report.figures.canvas import Z_95, Canvas, Choice, among, literal, pen, shade
from jaxcov.simulation.plan import ESTIMATOR, TRUE

_SIZES = ("people", "periods")
_MOST_BY_DEFAULT = 12  # panels


class _Curves(NamedTuple):
    """The columns of a study's table that make one kind of figure, and how it looks."""

    panel: str
    y: str
    error: str
    y_label: str
    limits: tuple[float, float]  # of any band


_BIAS = _Curves("parameter", "bias", "bias_error", "Bias", (-np.inf, np.inf))
_POWER = _Curves("test", "rejection_rate", "rate_error", "Rejection rate", (0, 1))


def by_case(table: pd.DataFrame, keys: list[str]) -> dict[str, pd.DataFrame]:
    """Split a study's table by those of its `keys` that vary, and name each part for a legend."""
    varying = [key for key in keys if table[key].nunique(dropna=False) > 1]
    if ESTIMATOR in keys:  # its label says all that comes with it
        by_estimator = table.groupby(ESTIMATOR)
        varying = [key for key in varying if by_estimator[key].nunique(dropna=False).max() > 1]
        varying.insert(0, ESTIMATOR)
    varying = list(dict.fromkeys(varying)) or ["fit"]
    parts = {}
    for values, rows in table.groupby(varying, sort=False, dropna=False):
        words = [_words(key, value) for key, value in zip(varying, values, strict=True)]
        parts[", ".join(filter(None, words))] = rows
    return parts


def _words(key: str, value: object) -> str:
    if pd.isna(value):
        return ""
    if key in _SIZES:
        return f"{value:,} {key}"
    if key.startswith(TRUE):
        return f"{key.removeprefix(TRUE)} = {value:.10g}"
    return str(value)


def plot_bias(
    table: pd.DataFrame, keys: list[str], params: Choice, against: str | None, ax: Axes | None
) -> Figure:
    """Draw the frame from `Study.tidy`, whose cases the columns `keys` tell apart."""
    table = table[table["bias"].notna()]
    if table.empty:
        raise JaxcovError("No parameter has both estimates and a true value, so none has a bias.")
    x = _horizontal(table, keys, against)
    return _plot(_BIAS, table, keys, params, x, 0, ax)


def plot_power(
    table: pd.DataFrame,
    keys: list[str],
    tests: Choice,
    against: str | None,
    level: float,
    ax: Axes | None,
) -> Figure:
    """Draw the frame from `Study.rejections`, whose cases the columns `keys` tell apart."""
    table = table[table["computed"] > 0]
    if table.empty:
        raise JaxcovError("The study has no test, so it has no power. Name one in its tests.")
    true_values_first = sorted(keys, key=lambda key: not key.startswith(TRUE))
    x = _horizontal(table, true_values_first, against)
    return _plot(_POWER, table, keys, tests, x, 1 - level, ax)


def _horizontal(table: pd.DataFrame, keys: list[str], against: str | None) -> str:
    """Choose the column for the horizontal axis: by default, the first list of numbers."""
    numeric = [key for key in keys if key in _SIZES or key.startswith(TRUE)]
    lists = {key.removeprefix(TRUE): key for key in numeric if table[key].nunique() > 1}
    if not lists:
        raise JaxcovError(
            "A curve needs a study with several numbers of people or periods, or with a list of "
            "true values."
        )
    if against is None:
        return next(iter(lists.values()))
    if against in lists.values():
        return against
    require_choice("list in this study called", against, lists)
    return lists[against]


def _plot(
    curves: _Curves,
    table: pd.DataFrame,
    keys: list[str],
    chosen: Choice,
    x: str,
    reference: float,
    ax: Axes | None,
) -> Figure:
    """Draw a panel for each `chosen` name, with a curve for each case and a line at `reference`."""
    table = table[table[x].notna()]
    known = table[curves.panel].unique().tolist()
    names = known[:_MOST_BY_DEFAULT]
    if chosen is not None:
        names = among(f"{curves.panel} with a curve called", chosen, known)
    if ax is not None and len(names) > 1:
        raise JaxcovError(f"One axes holds one {curves.panel}. Name it, as in {names[0]!r}.")
    table = table[table[curves.panel].isin(names)]
    cases = by_case(table, [key for key in keys if key != x])
    canvas = Canvas(ax, names, shared=curves is _POWER)
    for axes, name in zip(canvas.axes, names, strict=True):
        axes.axhline(reference, color="black", linewidth=0.8)
        for number, rows in enumerate(cases.values()):
            own = rows[rows[curves.panel] == name].sort_values(x)
            style = pen(number)
            axes.plot(own[x], own[curves.y], markersize=4, **style)
            margin = Z_95 * own[curves.error]
            lower, upper = np.clip([own[curves.y] - margin, own[curves.y] + margin], *curves.limits)
            shade(axes, own[x], lower, upper, style["color"])
        if x == "people":
            sizes = np.sort(table[x].unique())
            axes.set_xscale("log")
            axes.set_xticks(sizes, [f"{size:,}" for size in sizes])
            axes.set_xticks([], minor=True)

    x_label = x.capitalize() if x in _SIZES else literal(f"True {x.removeprefix(TRUE)}")
    y_label = curves.y_label if canvas.has_panels else literal(f"{curves.y_label}: {names[0]}")
    canvas.label(x_label, y_label, whole_x=x == "periods")
    canvas.name_bands(["simulation error"], 0.95)
    canvas.legend([(Line2D([], [], **pen(number)), label) for number, label in enumerate(cases)])
    return canvas.figure
