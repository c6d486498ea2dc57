"""Loadings and variance profiles, with pointwise bands."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxcov.errors import JaxcovError, listing
from jaxcov.report.figures.canvas import (
    Canvas,
    among,
    clock_label,
    literal,
    pen,
    shade,
    whole_ticks,
    years,
)
from jaxcov.report.parameters import ParameterPath

_MOST_TICKS = 8


def plot_families(
    families: Sequence[ParameterPath], kind: str, names: Any, level: float, ax: Axes | None
) -> Figure:
    """A panel for each family, or all on `ax`. `kind` is "loading" or "variance"."""
    families = _chosen(families, kind, names)
    if ax is not None and len({family.along for family in families}) > 1:
        raise JaxcovError(
            f"{listing(f'{f.name} (by {f.along})' for f in families)} cannot share one axes. "
            "Name those that you want."
        )
    canvas = Canvas(ax, [family.name for family in families], shared=False)
    entries = []
    for i, (axes, family) in enumerate(zip(canvas.axes, families, strict=True)):
        style = pen(0) | {"linestyle": "-", "marker": "o"} if canvas.is_own else pen(i)
        entries.append((_draw(axes, family, style, canvas.has_panels), family.name))
        axes.axhline(1 if kind == "loading" else 0, color="grey", linewidth=0.6, zorder=0)
        axes.set_xlabel(clock_label(family.along))
    canvas.name_bands((family.source for family in families), level)
    if canvas.has_panels:
        canvas.figure.supylabel(kind.capitalize(), size="medium")
    elif len(families) == 1:
        canvas.axes[0].set_ylabel(f"{kind.capitalize()}: {literal(families[0].name)}")
        if not canvas.is_own:
            canvas.legend(entries)
    else:
        canvas.axes[0].set_ylabel(kind.capitalize())
        canvas.legend(entries)
    return canvas.figure


def _chosen(families: Sequence[ParameterPath], kind: str, names: Any) -> list[ParameterPath]:
    if not families:
        lack = "no loadings" if kind == "loading" else "only constant variances"
        raise JaxcovError(f"This model has {lack}, so there is nothing to draw. Print the result.")
    known = [family.name for family in families]
    wanted = known if names is None else among(f"{kind} that varies, called", names, known)
    return [family for name in wanted for family in families if family.name == name]


def _draw(axes: Axes, family: ParameterPath, style: Any, narrow: bool) -> Any:
    table = family.table
    if family.along in ("time", "experience"):
        x = years(table.index)
        marks = {"markersize": 3.5 if len(x) <= 40 and family.along == "time" else 0}
        (line,) = axes.plot(x, table["estimate"], **style | marks)
        shade(axes, x, table["lower"], table["upper"], style["color"])
        # Between two estimates that have no interval, a band has no width to show in.
        has = table["lower"].notna()
        alone = (
            has & ~has.shift(1, fill_value=False) & ~has.shift(-1, fill_value=False)
        ).to_numpy()
        ends = table[alone]
        axes.vlines(x[alone], ends["lower"], ends["upper"], style["color"], alpha=0.15, linewidth=4)
        whole_ticks(axes.xaxis, 4 if narrow else _MOST_TICKS)
        return line
    x = np.arange(len(table))
    (line,) = axes.plot(x, table["estimate"], **style | {"linestyle": "none", "markersize": 4})
    axes.vlines(x, table["lower"], table["upper"], color=style["color"], linewidth=1)
    named = x[:: math.ceil(len(x) / _MOST_TICKS)]
    labels = [literal(label, 16) for label in table.index[named]]
    slanted = sum(map(len, labels)) > (24 if narrow else 64)
    axes.set_xticks(named, labels, rotation=45 * slanted, ha="right" if slanted else "center")
    axes.set_xlim(-0.6, len(x) - 0.4)
    return line
