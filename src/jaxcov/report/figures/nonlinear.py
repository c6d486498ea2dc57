"""The figures of a non-linear process, from the tables of its result."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from jaxcov.facts.persistence import SHARES
from jaxcov.report.figures.canvas import Z_95, Canvas, LegendEntry, Style, new_figure, pen, shade

_RANK = "Rank of the past state"
_SHOCK = "Rank of the shock"
_THREE_RANKS = {"low": SHARES[0], "median": SHARES[5], "high": SHARES[-1]}


def _band(axes: Axes, table: pd.DataFrame, along: str, number: int) -> Line2D:
    style: Style = pen(number) | {"markersize": 3.5}
    (line,) = axes.plot(table[along], table["estimate"], **style)
    shade(axes, table[along], table["lower"], table["upper"], style["color"])
    return line


def _twelfth(share: float) -> str:
    return f"{round(12 * share)}/12"


def plot_surface(table: pd.DataFrame) -> Figure:
    """Draw persistence over the ranks of the past state and of the shock."""
    heights = table.pivot(index="rank", columns="shock", values="estimate")
    figure = new_figure(6.5, 5.2)
    axes = figure.add_subplot(projection="3d")
    shock, rank = np.meshgrid(heights.columns, heights.index)
    axes.plot_surface(
        shock, rank, heights.to_numpy(), cmap="viridis", edgecolor="#333333", linewidth=0.3
    )
    axes.set(xlabel=_SHOCK, ylabel=_RANK, zlabel="Persistence", xlim=(0, 1), ylim=(0, 1))
    axes.view_init(elev=24, azim=-128)
    axes.set_box_aspect(None, zoom=0.92)
    axes.set_title(f"At experience {table['experience'].iloc[0]:.3g}", size="medium")
    return figure


def plot_persistence(table: pd.DataFrame, source: str, level: float, ax: Axes | None) -> Figure:
    """Draw persistence along the shock's rank, from three past ranks, with a panel for each age."""
    by_age = dict(list(table.groupby("experience")))
    canvas = Canvas(ax, [f"Experience {age:.3g}" for age in by_age])
    entries: list[LegendEntry] = []
    for panel, (axes, (age, own)) in enumerate(zip(canvas.axes, by_age.items(), strict=True)):
        # On the user's one axes, each age needs pens and names of its own.
        is_shared = canvas.count > 1 and not canvas.is_own
        for i, (word, rank) in enumerate(_THREE_RANKS.items()):
            line = _band(axes, own[own["rank"] == rank], "shock", i + 3 * panel * is_shared)
            label = f"{word} past rank ({_twelfth(rank)})"
            if is_shared:
                entries.append((line, f"{label}, at {age:.3g}"))
            elif panel == 0:
                entries.append((line, label))
        axes.axhline(1, color="grey", linewidth=0.6, zorder=0)
    return _finished(canvas, (_SHOCK, "Persistence"), entries, source, level)


def plot_by_rank(
    table: pd.DataFrame, quantity: str, source: str, level: float, ax: Axes | None
) -> Figure:
    """Draw dispersion or skewness along the past rank, with a line for each age."""
    canvas = Canvas(ax)
    entries: list[LegendEntry] = []
    for i, (age, own) in enumerate(table.groupby("experience")):
        entries.append((_band(canvas.axes[0], own, "rank", i), f"experience {age:.3g}"))
    if (table["lower"] < 0).any():
        canvas.axes[0].axhline(0, color="grey", linewidth=0.6, zorder=0)
    return _finished(canvas, (_RANK, quantity), entries, source, level)


def plot_responses(
    table: pd.DataFrame, unit: str, source: str, level: float, ax: Axes | None
) -> Figure:
    """Draw the paths after a low and a high shock. They differ in sign, and so share one panel."""
    canvas = Canvas(ax)
    entries: list[LegendEntry] = []
    for i, (word, rank) in enumerate(_THREE_RANKS.items()):
        for _, own in table[table["rank"] == rank].groupby("shock"):
            line = _band(canvas.axes[0], own, "after", i)
        entries.append((line, f"{word} past rank ({_twelfth(rank)})"))
    canvas.axes[0].axhline(0, color="grey", linewidth=0.6, zorder=0)
    along = f"{unit.capitalize()}s after a shock at experience {table['experience'].iloc[0]:.3g}"
    labels = (along, "Response of log earnings")
    return _finished(canvas, labels, entries, source, level, whole_x=True)


def plot_fitted_persistence(table: pd.DataFrame, ax: Axes | None) -> Figure:
    """Draw the persistence of earnings themselves: lines for the fit, and marks for the data."""
    canvas = Canvas(ax)
    axes = canvas.axes[0]
    entries: list[LegendEntry] = []
    for i, (word, rank) in enumerate(_THREE_RANKS.items()):
        own = table[table["past_rank"] == rank]
        style = pen(i)
        line: Style = style | {"marker": None}
        axes.plot(own["quantile"], own["fitted"], **line)
        marks: Style = style | {"linestyle": "none", "markerfacecolor": "none", "elinewidth": 0.8}
        axes.errorbar(own["quantile"], own["data"], Z_95 * own["std_error"], **marks)
        handle = Line2D([], [], markerfacecolor="none", **style)
        entries.append((handle, f"{word} past earnings ({_twelfth(rank)})"))
    canvas.label("Quantile of earnings, given the past", "Persistence of earnings", whole_x=False)
    canvas.legend(entries)
    return canvas.figure


def _finished(
    canvas: Canvas,
    labels: tuple[str, str],
    entries: list[LegendEntry],
    source: str,
    level: float,
    whole_x: bool = False,
) -> Figure:
    canvas.label(*labels, whole_x=whole_x)
    canvas.name_bands([source], level)
    canvas.legend(entries)
    return canvas.figure
