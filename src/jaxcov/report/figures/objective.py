"""The objective, profiled over one parameter."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxcov.inference.curves import Pieces
from jaxcov.report.figures.canvas import Canvas, literal


def plot_objective(
    profile: pd.DataFrame, name: str, estimate: float, accepted: Pieces, ax: Axes | None
) -> Figure:
    """Draw the frame from `profile_objective`."""
    canvas = Canvas(ax)
    (axes,) = canvas.axes
    finite = np.isfinite(profile["objective"])
    heights = profile["objective"].where(finite)
    (line,) = axes.plot(profile["value"], heights, "o-", color="#005a9c", markersize=3)
    rule = axes.axvline(estimate, color="black", linestyle=":", linewidth=1.2)
    entries: list[tuple[Any, str]] = [(line, "other parameters refitted"), (rule, "estimate")]
    limits = axes.get_xlim()
    spans = [
        axes.axvspan(*np.clip(piece, *limits), color="#005a9c", alpha=0.12, lw=0)
        for piece in accepted
    ]
    entries += [(span, "accepted by the score test at 5%") for span in spans[:1]]
    axes.set_xlim(limits)
    if (failed := ~profile["converged"]).any():
        at = heights.fillna(heights.max())[failed]
        (crosses,) = axes.plot(profile["value"][failed], at, "x", color="black", markersize=8)
        entries.append((crosses, "did not converge"))
    canvas.label(literal(name), "Objective", whole_x=False)
    canvas.legend(entries)
    return canvas.figure
