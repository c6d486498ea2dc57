"""Histograms of estimates: from the bootstrap, a posterior, or a Monte Carlo study."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from jaxcov.errors import JaxcovError
from jaxcov.report.figures.canvas import Canvas, among, count_hidden, literal, pen
from jaxcov.report.parameters import split_name

_MOST_BY_DEFAULT = 12
# Draws further than this many interquartile ranges from the middle half are counted, not drawn.
_FENCE = 5


def plot_distributions(
    draws: Mapping[str, pd.DataFrame],
    marks: Mapping[str, pd.DataFrame],
    params: Any = None,
    ax: Axes | None = None,
) -> Figure:
    """A panel for each parameter.

    Args:
        draws: For each entry of the legend, a column of draws for each parameter.
        marks: For each entry of the legend, a column of vertical lines for each parameter.
    """
    names = _chosen(draws, params)
    if ax is not None and len(names) > 1:
        raise JaxcovError(f"One axes holds one parameter. Name it, as in {names[0]!r}.")
    canvas = Canvas(ax, names, shared=False)
    fills = {label: _fill(i, len(draws)) for i, label in enumerate(draws)}
    rules: dict[str, Any] = {
        label: {"color": "black", "linestyle": ":" if i else "-", "linewidth": 1.2}
        for i, label in enumerate(marks)
    }
    for axes, name in zip(canvas.axes, names, strict=True):
        samples = {label: t[name].dropna().to_numpy() for label, t in draws.items() if name in t}
        _histograms(axes, samples, fills)
        for label, table in marks.items():
            for value in table[name].dropna() if name in table else ():
                axes.axvline(value, **rules[label])
        axes.xaxis.set_major_locator(MaxNLocator(4 if canvas.has_panels else 7))
        axes.ticklabel_format(axis="x", scilimits=(-3, 4), useMathText=True)
    canvas.label("" if canvas.has_panels else literal(names[0]), "Draws", whole_x=False)
    keys = [(Patch(**style), label) for label, style in fills.items()]
    canvas.legend([*keys, *((Line2D([], [], **style), label) for label, style in rules.items())])
    return canvas.figure


def plot_study(draws: pd.DataFrame, params: Any = None, ax: Axes | None = None) -> Figure:
    """Draw the frame from `Study.draws`, with a histogram for each case of the study."""
    keys = ["truth", "people", "fit", "method", "weights"]
    telling = [key for key in keys if draws[key].nunique() > 1] or ["fit"]
    samples = {}
    for values, rows in draws.groupby(telling, sort=False):
        good = rows[rows["status"] == "converged"]
        words = [
            f"{v:,} people" if k == "people" else v for k, v in zip(telling, values, strict=True)
        ]
        failed = rows["replicate"].nunique() - good["replicate"].nunique()
        label = ", ".join(filter(None, words)) + (f"; {failed:,} failed" if failed else "")
        table = good.pivot(index="replicate", columns="parameter", values="estimate")
        samples[label] = table[good["parameter"].unique()]
    truths = {name: pd.Series(v.unique()) for name, v in draws.groupby("parameter")["true"]}
    return plot_distributions(samples, {"true value": pd.DataFrame(truths)}, params, ax)


def _chosen(draws: Mapping[str, pd.DataFrame], params: Any) -> list[str]:
    """By default, the first few, with members of families such as `p[1981]` only if no others."""
    known = list(dict.fromkeys(name for t in draws.values() for name in t if t[name].count() > 1))
    if not known:
        raise JaxcovError("Fewer than two draws succeeded, so there is nothing to draw. Run more.")
    if params is None:
        single = [name for name in known if split_name(name)[1] is None]
        small = len(known) <= _MOST_BY_DEFAULT
        return (known if small else single or known)[:_MOST_BY_DEFAULT]
    return among("parameter with draws called", params, known)


def _fill(number: int, count: int) -> dict[str, Any]:
    if count == 1:
        return {"facecolor": "#a9c4dd", "edgecolor": "#005a9c", "linewidth": 0.8}
    style = pen(number)
    return {
        "facecolor": (style["color"], 0.12),
        "edgecolor": style["color"],
        "linestyle": style["linestyle"],
        "linewidth": 1.3,
    }


def _histograms(axes: Axes, samples: Mapping[str, np.ndarray], fills: Mapping[str, Any]) -> None:
    """All on the same bins, so that their heights compare."""
    samples = {label: values for label, values in samples.items() if len(values)}
    edges, outside = _edges(np.concatenate([_usual(values) for values in samples.values()])), 0
    for label, values in samples.items():
        counts = np.histogram(values, edges)[0]
        axes.stairs(counts, edges, fill=True, **fills[label])
        outside += len(values) - counts.sum()
    if outside:
        count_hidden(axes, outside)


def _usual(values: np.ndarray) -> np.ndarray:
    low, high = np.quantile(values, [0.25, 0.75])
    reach = _FENCE * (high - low) or np.inf  # most draws may sit on a bound
    return values[(values >= low - reach) & (values <= high + reach)]


def _edges(values: np.ndarray) -> Sequence[float]:
    first, last = values.min(), values.max()
    if last - first <= 1e-9 * abs(last):
        margin = 0.01 * abs(last) or 1e-6
        return [first - margin, last + margin]
    return np.linspace(first, last, int(np.clip(len(values) ** 0.5, 8, 40)) + 1).tolist()
