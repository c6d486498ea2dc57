"""Lines for each cohort: in a panel of its own, or with all the others on one axes."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from jaxcov.report.figures.canvas import MAX_PANELS, Canvas, Style, count_hidden, literal, shade

# On one axes, this many cohorts are drawn in full and named. The rest are faint.
_MOST_NAMED = 5
# With more marks than this, the most extreme hundredth may not set the scale.
_MANY_MARKS = 300


class Trace(NamedTuple):
    """One series of a figure, as the names of a table's columns."""

    label: str
    pen: Style
    line: str | None = None  # the model's values
    points: str | None = None  # the data's
    band: tuple[str, str] | None = None  # the ends of the line's confidence band

    @property
    def main_column(self) -> str | None:
        return self.line if self.line else self.points


def draw_cohorts(
    table: pd.DataFrame, series: Sequence[Trace], ax: Axes | None, *, from_zero: bool = False
) -> Canvas:
    """Draw each series for each cohort, with a legend.

    `table` has the columns `group` and `x`, and those that `series` name.
    """
    cohorts = {label: rows.sort_values("x") for label, rows in table.groupby("group", sort=False)}
    titles = list(cohorts) if len(cohorts) <= MAX_PANELS else [""]
    canvas = Canvas(ax, titles)
    if canvas.has_panels or len(cohorts) == 1:
        size = 0.65 if canvas.is_dense else 1.0
        for axes, rows in zip(canvas.axes, cohorts.values(), strict=True):
            for trace in series:
                _draw(axes, rows, trace, size)
                _draw_band(axes, rows, trace)
    else:
        if len(cohorts) > _MOST_NAMED:  # marks could no longer be matched to their cohorts
            series = [trace._replace(points=None) for trace in series if trace.line]
        _overlay(canvas.axes[0], cohorts, series)
    # The user's axes may hold other fits, or share their scale with other axes.
    if canvas.is_own:
        _set_scale(canvas, table, series, from_zero)
    canvas.legend([(_key(trace), trace.label) for trace in series])
    return canvas


def _draw(axes: Axes, rows: pd.DataFrame, trace: Trace, size: float) -> None:
    """Draw one cohort's line and marks. A `size` below 1 makes them finer."""
    rows = rows.dropna(subset=[trace.main_column])
    if trace.line:
        most_markers = 4 if size < 1 else 12
        style: Style = dict(trace.pen, linewidth=1.5 * size, markersize=4 * size, markeredgewidth=0)
        style["markevery"] = math.ceil(max(len(rows), 1) / most_markers)
        if len(rows) == 1:  # which a line would not show
            style |= {"marker": "_", "markersize": 10 * size, "markeredgewidth": 1.5 * size}
        elif trace.points:
            style["marker"] = ""
        axes.plot(rows["x"], rows[trace.line], **style)
    if trace.points:
        style = dict(trace.pen, linestyle="none", markerfacecolor="none")
        style |= {"markersize": 4.5 * size**1.5, "markeredgewidth": 0.8 * size}
        axes.plot(rows["x"], rows[trace.points], **style)


def _draw_band(axes: Axes, rows: pd.DataFrame, trace: Trace) -> None:
    if trace.band:
        lower, upper = trace.band
        rows = rows.dropna(subset=[trace.line])
        shade(axes, rows["x"], rows[lower], rows[upper], trace.pen["color"])


def _overlay(axes: Axes, cohorts: Mapping[object, pd.DataFrame], series: Sequence[Trace]) -> None:
    """Draw all cohorts on one axes: a few evenly spaced ones in full, and the others faintly."""
    named = np.linspace(0, len(cohorts) - 1, _MOST_NAMED).round()
    lines = [trace for trace in series if trace.line]
    for number, (cohort, rows) in enumerate(cohorts.items()):
        if number in named:
            for trace in series:
                _draw(axes, rows, trace, size=0.8)
            _name_line(axes, rows, lines[0], cohort)
        else:
            for trace in lines:
                faint: Style = dict(trace.pen, marker="", linestyle="-", linewidth=0.5, alpha=0.25)
                axes.plot(rows["x"], rows[trace.line], **faint)
    axes.set_xmargin(0.1)


def _name_line(axes: Axes, rows: pd.DataFrame, trace: Trace, cohort: object) -> None:
    """Write a cohort's name at the start of its line. Cohorts often end together."""
    drawn = rows.dropna(subset=[trace.line])
    if drawn.empty:
        return
    first = drawn.iloc[0]
    axes.annotate(
        literal(cohort, 16),
        (first["x"], first[trace.line]),
        xytext=(-3, 0),
        textcoords="offset points",
        size="small",
        ha="right",
        va="center",
        bbox={"facecolor": "white", "edgecolor": "none", "alpha": 0.7, "pad": 0.5},
    )


def _set_scale(
    canvas: Canvas, table: pd.DataFrame, series: Sequence[Trace], from_zero: bool
) -> None:
    """Narrow the vertical axis, so that no wide band or wild moment flattens the lines."""
    lines = _values(table, [trace.line for trace in series if trace.line])
    marks = _values(table, [trace.points for trace in series if trace.points])
    usual_marks = np.quantile(marks, [0.01, 0.99]) if len(marks) > _MANY_MARKS else marks
    shown = np.concatenate([lines, usual_marks])
    if from_zero:
        shown = np.append(shown, 0.0)
    span = np.ptp(shown)
    if span == 0:
        return

    axes = canvas.axes[0]
    bottom, top = axes.get_ylim()
    bottom = max(bottom, shown.min() - 0.05 * span)
    if from_zero and shown.min() == 0:
        bottom = 0
    headroom = 0.05 if canvas.is_dense else 0.3
    top = min(top, shown.max() + headroom * span)
    axes.set_ylim(bottom, top)
    n_hidden = ((marks < bottom) | (marks > top)).sum()
    if n_hidden:
        count_hidden(canvas.axes[-1], n_hidden, " in all" if canvas.has_panels else "")


def _values(table: pd.DataFrame, columns: list[str]) -> Float[np.ndarray, " values"]:
    """All the numbers in these columns."""
    return table[columns].stack().dropna().to_numpy(float)


def _key(trace: Trace) -> Line2D:
    """The mark for a series in the legend."""
    style: Style = dict(trace.pen, markersize=4.5, linewidth=1.5)
    if trace.points:
        style["markerfacecolor"] = "none"
    if not trace.line:
        style["linestyle"] = "none"
    return Line2D([], [], **style)
