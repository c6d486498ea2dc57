"""Histograms of estimates: from the bootstrap, a posterior, or a Monte Carlo study."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from jaxcov.errors import JaxcovError
from jaxcov.report.figures.canvas import Canvas, Choice, Style, among, count_hidden, literal, pen
from jaxcov.report.figures.studies import by_case
from jaxcov.report.parameters import stem_of

# The most parameters that are shown if none are named.
_MOST_BY_DEFAULT = 12
# Draws further than this many interquartile ranges from the middle half are counted, not drawn.
_FENCE = 5
# A histogram has the root of its number of draws as its number of bins, within these limits.
_FEWEST_BINS = 8
_MOST_BINS = 40


def plot_distributions(
    draws: Mapping[str, pd.DataFrame],
    marks: Mapping[str, pd.DataFrame],
    params: Choice = None,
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
    rules = {label: _rule(i) for i, label in enumerate(marks)}
    for axes, name in zip(canvas.axes, names, strict=True):
        _histograms(axes, _values_of(name, draws), fills)
        for label, values in _values_of(name, marks).items():
            for value in values:
                axes.axvline(value, **rules[label])
        axes.xaxis.set_major_locator(MaxNLocator(4 if canvas.has_panels else 7))
        axes.ticklabel_format(axis="x", scilimits=(-3, 4), useMathText=True)
    canvas.label("" if canvas.has_panels else literal(names[0]), "Draws", whole_x=False)
    fill_keys = [(Patch(**style), label) for label, style in fills.items()]
    rule_keys = [(Line2D([], [], **style), label) for label, style in rules.items()]
    canvas.legend([*fill_keys, *rule_keys])
    return canvas.figure


def plot_study(
    draws: pd.DataFrame, keys: list[str], params: Choice = None, ax: Axes | None = None
) -> Figure:
    """Draw the frame from `Study.draws`, with a histogram for each case. `keys` tell those."""
    estimates = {}
    for label, rows in by_case(draws, keys).items():
        converged = rows[rows["status"] == "converged"]
        n_failed = rows["replicate"].nunique() - converged["replicate"].nunique()
        if n_failed:
            label += f"; {n_failed:,} failed"
        table = converged.pivot(index="replicate", columns="parameter", values="estimate")
        estimates[label] = table[converged["parameter"].unique()]

    truths = {name: pd.Series(true.unique()) for name, true in draws.groupby("parameter")["true"]}
    return plot_distributions(estimates, {"true value": pd.DataFrame(truths)}, params, ax)


def _chosen(draws: Mapping[str, pd.DataFrame], params: Choice) -> list[str]:
    """The parameters to show.

    By default they are the first few. If there are too many, members of families such as `p[1981]`
    are left out, unless there are no others.
    """
    known: list[str] = []
    for table in draws.values():
        known += [name for name in table if table[name].count() > 1 and name not in known]
    if not known:
        raise JaxcovError("Fewer than two draws succeeded, so there is nothing to draw. Run more.")
    if params is not None:
        return among("parameter with draws called", params, known)
    outside_families = [name for name in known if stem_of(name) == name]
    if len(known) > _MOST_BY_DEFAULT and outside_families:
        known = outside_families
    return known[:_MOST_BY_DEFAULT]


def _values_of(
    name: str, tables: Mapping[str, pd.DataFrame]
) -> dict[str, Float[np.ndarray, " values"]]:
    """One parameter's values, from each of the tables that has any."""
    return {
        label: table[name].dropna().to_numpy()
        for label, table in tables.items()
        if name in table and table[name].count() > 0
    }


def _fill(number: int, count: int) -> Style:
    """The style of one among `count` histograms. Several are faint, so that all show."""
    if count == 1:
        return {"facecolor": "#a9c4dd", "edgecolor": "#005a9c", "linewidth": 0.8}
    style = pen(number)
    return {
        "facecolor": (style["color"], 0.12),
        "edgecolor": style["color"],
        "linestyle": style["linestyle"],
        "linewidth": 1.3,
    }


def _rule(number: int) -> Style:
    """The style of a kind of vertical line. Only the first is solid."""
    return {"color": "black", "linestyle": "-" if number == 0 else ":", "linewidth": 1.2}


def _histograms(
    axes: Axes, samples: Mapping[str, Float[np.ndarray, " draws"]], fills: Mapping[str, Style]
) -> None:
    """Draw the samples' histograms, all on the same bins, so that their heights compare."""
    edges = _edges(np.concatenate([_within_fences(values) for values in samples.values()]))
    n_hidden = 0
    for label, values in samples.items():
        counts, _ = np.histogram(values, edges)
        axes.stairs(counts, edges, fill=True, **fills[label])
        n_hidden += len(values) - counts.sum()
    if n_hidden:
        count_hidden(axes, n_hidden)


def _within_fences(values: Float[np.ndarray, " draws"]) -> Float[np.ndarray, " kept"]:
    low, high = np.quantile(values, [0.25, 0.75])
    if low == high:  # most draws may sit on a bound
        return values
    reach = _FENCE * (high - low)
    return values[(values >= low - reach) & (values <= high + reach)]


def _edges(values: Float[np.ndarray, " draws"]) -> Sequence[float]:
    """The edges of the bins. Draws that are all the same get one narrow bin."""
    least = values.min()
    greatest = values.max()
    if greatest - least <= 1e-9 * abs(greatest):
        margin = 1e-6 if greatest == 0 else 0.01 * abs(greatest)
        return [least - margin, greatest + margin]
    n_bins = int(np.clip(len(values) ** 0.5, _FEWEST_BINS, _MOST_BINS))
    return np.linspace(least, greatest, n_bins + 1).tolist()
