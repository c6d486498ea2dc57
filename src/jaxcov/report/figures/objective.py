"""The objective, profiled over one parameter."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxcov.inference.curves import Pieces
from jaxcov.report.figures.canvas import Canvas, LegendEntry, literal


def plot_objective(
    profile: pd.DataFrame, name: str, estimate: float, accepted: Pieces, ax: Axes | None
) -> Figure:
    """Draw the frame from `profile_objective`, and shade the values that a score test accepts."""
    canvas = Canvas(ax)
    (axes,) = canvas.axes
    heights = profile["objective"].where(np.isfinite(profile["objective"]))
    (line,) = axes.plot(profile["value"], heights, "o-", color="#005a9c", markersize=3)
    rule = axes.axvline(estimate, color="black", linestyle=":", linewidth=1.2)
    entries: list[LegendEntry] = [(line, "other parameters refitted"), (rule, "estimate")]

    limits = axes.get_xlim()
    spans = []
    for piece in accepted:
        left, right = np.clip(piece, *limits)
        spans.append(axes.axvspan(left, right, color="#005a9c", alpha=0.12, linewidth=0))
    if spans:
        entries.append((spans[0], "accepted by the score test at 5%"))
    axes.set_xlim(limits)

    failed = ~profile["converged"]
    if failed.any():
        # A refit with no objective at all is crossed out at the top.
        at = heights.fillna(heights.max())[failed]
        (crosses,) = axes.plot(profile["value"][failed], at, "x", color="black", markersize=8)
        entries.append((crosses, "did not converge"))
    canvas.label(literal(name), "Objective", whole_x=False)
    canvas.legend(entries)
    return canvas.figure
