"""Loadings and variance profiles, with pointwise bands."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from jaxcov.errors import JaxcovError, listing
from jaxcov.report.figures.canvas import (
    Canvas,
    Choice,
    Style,
    among,
    clock_label,
    literal,
    pen,
    shade,
    whole_ticks,
    years,
)
from jaxcov.report.parameters import ParameterPath

# The most categories that are named on an axis.
_MOST_TICKS = 8
# A line over more dates than this has no markers.
_MOST_MARKERS = 40


def plot_families(
    families: Sequence[ParameterPath], kind: str, names: Choice, level: float, ax: Axes | None
) -> Figure:
    """A panel for each family, or all on `ax`. `kind` is "loading" or "variance"."""
    families = _chosen(families, kind, names)
    if ax is not None and len({family.along for family in families}) > 1:
        described = [f"{family.name} (by {family.along})" for family in families]
        raise JaxcovError(f"{listing(described)} cannot share one axes. Name those that you want.")

    canvas = Canvas(ax, [family.name for family in families], shared=False)
    reference = 1 if kind == "loading" else 0
    entries = []
    for i, (axes, family) in enumerate(zip(canvas.axes, families, strict=True)):
        style = pen(i)
        if canvas.is_own:  # each has a panel, and so needs no pen of its own
            style = pen(0) | {"linestyle": "-", "marker": "o"}
        if family.along in ("time", "experience"):
            line = _draw_line(axes, family, style)
            whole_ticks(axes.xaxis, canvas.most_ticks)
        else:
            line = _draw_categories(axes, family, style, narrow=canvas.has_panels)
        entries.append((line, family.name))
        axes.axhline(reference, color="grey", linewidth=0.6, zorder=0)
        axes.set_xlabel(clock_label(family.along))
    canvas.name_bands((family.source for family in families), level)

    quantity = kind.capitalize()
    if canvas.has_panels:
        canvas.figure.supylabel(quantity, size="medium")
    elif len(families) == 1:
        canvas.axes[0].set_ylabel(f"{quantity}: {literal(families[0].name)}")
    else:
        canvas.axes[0].set_ylabel(quantity)
    if not canvas.is_own:
        canvas.legend(entries)
    return canvas.figure


def _chosen(families: Sequence[ParameterPath], kind: str, names: Choice) -> list[ParameterPath]:
    if not families:
        lack = "no loadings" if kind == "loading" else "only constant variances"
        raise JaxcovError(f"This model has {lack}, so there is nothing to draw. Print the result.")
    known = [family.name for family in families]
    wanted = known if names is None else among(f"{kind} that varies, called", names, known)
    return [family for name in wanted for family in families if family.name == name]


def _draw_line(axes: Axes, family: ParameterPath, style: Style) -> Line2D:
    """Draw a family over time or experience, as a line in a band."""
    table = family.table
    x = years(table.index)
    has_markers = family.along == "time" and len(x) <= _MOST_MARKERS
    (line,) = axes.plot(x, table["estimate"], markersize=3.5 if has_markers else 0, **style)
    shade(axes, x, table["lower"], table["upper"], style["color"])

    # Between two estimates that have no interval, a band has no width to show in.
    has_interval = table["lower"].notna()
    previous_has = has_interval.shift(1, fill_value=False)
    next_has = has_interval.shift(-1, fill_value=False)
    is_alone = (has_interval & ~previous_has & ~next_has).to_numpy()
    alone = table[is_alone]
    axes.vlines(
        x[is_alone], alone["lower"], alone["upper"], style["color"], alpha=0.15, linewidth=4
    )
    return line


def _draw_categories(axes: Axes, family: ParameterPath, style: Style, narrow: bool) -> Line2D:
    """Draw a family over cohorts, regimes or bins, as marks on their confidence intervals."""
    table = family.table
    x = np.arange(len(table))
    style = style | {"linestyle": "none", "markersize": 4}
    (line,) = axes.plot(x, table["estimate"], **style)
    axes.vlines(x, table["lower"], table["upper"], color=style["color"], linewidth=1)

    named = x[:: math.ceil(len(x) / _MOST_TICKS)]
    labels = [literal(label, 16) for label in table.index[named]]
    most_characters = 24 if narrow else 64
    if sum(map(len, labels)) > most_characters:
        axes.set_xticks(named, labels, rotation=45, ha="right")
    else:
        axes.set_xticks(named, labels, rotation=0, ha="center")
    axes.set_xlim(-0.6, len(x) - 0.4)
    return line
