"""The variance of earnings and its parts, cohort by cohort."""

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxcov.inference.uncertainty import quantile
from jaxcov.report.figures.canvas import clock_label, literal, pen, pens_taken, years
from jaxcov.report.figures.cohorts import Trace, draw_cohorts

_TOTAL = Trace("model total", {"color": "black", "linestyle": "-", "marker": ""}, line="total")
_DATA = Trace("data", {"color": "black", "marker": "o"}, points="actual")


def plot_decomposition(
    table: pd.DataFrame,
    ax: Axes | None = None,
    *,
    shares: bool = False,
    level: float | None = 0.95,
    remark: str = "",
) -> Figure:
    """Draw the frame from `Result.decomposition()`: a panel for each cohort, or all on `ax`."""
    table = table.reset_index(drop=True)
    clock = "experience" if table.columns[1] == "experience" else "time"
    parts = [name for name in table.columns if f"{name}_share" in table.columns]

    series = [] if shares else _totals("actual" in table, len(parts))
    drawn = pd.DataFrame({"group": table["group"], "x": years(table[clock])})
    drawn = drawn.join(table[[trace.main_column for trace in series]])
    for i, part in enumerate(parts):
        column = f"{part}_share" if shares else part
        drawn[f"part {i}"] = table[column]
        band = None
        if level is not None and f"{column}_se" in table:
            band = (f"low {i}", f"high {i}")
            drawn[f"low {i}"], drawn[f"high {i}"] = _band(table, column, level)
        series.append(Trace(part, pen(i), line=f"part {i}", band=band))

    canvas = draw_cohorts(drawn, series, ax, from_zero=True)
    quantity = "Share of the variance" if shares else "Variance"
    canvas.label(clock_label(clock), literal(quantity + remark, 48))
    has_bands = drawn.filter(like="low ").notna().any(axis=None)
    if level is not None and has_bands:
        canvas.name_bands(table.get("bands", ["delta method"]), level)
    return canvas.figure


def _totals(has_data: bool, n_parts: int) -> list[Trace]:
    """The series for the whole variance: the data's, if there is any, and the model's."""
    series = [_DATA, _TOTAL] if has_data else [_TOTAL]
    if not pens_taken():
        return series
    # Black belongs to the first result on these axes.
    colour = pen(n_parts)["color"]
    return [trace._replace(pen=trace.pen | {"color": colour}) for trace in series]


def _band(table: pd.DataFrame, column: str, level: float) -> tuple[pd.Series, pd.Series]:
    """The ends of a column's band: the table's own, or else from its standard errors."""
    if f"{column}_lower" in table:
        return table[f"{column}_lower"], table[f"{column}_upper"]
    margin = quantile(level) * table[f"{column}_se"]
    return table[column] - margin, table[column] + margin
