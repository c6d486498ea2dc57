"""The data's moments beside the model's."""

import numpy as np
import pandas as pd
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from jaxcov.errors import JaxcovError
from jaxcov.moments.covariance_set import CovarianceSet
from jaxcov.moments.pools import Scheme, ends
from jaxcov.report.figures.canvas import (
    MAX_PANELS,
    Z_95,
    Canvas,
    Choice,
    Style,
    among,
    clock_label,
    new_figure,
    pen,
    whole_ticks,
)
from jaxcov.report.figures.cohorts import Trace, draw_cohorts

# Above this many marks, they are drawn small.
_MOST_LARGE_MARKS = 1000
# Above this many marks, a vector file is slow to open.
_MOST_VECTOR_MARKS = 5000
# With more moments than this, the largest 2% of residuals do not set the heat map's scale.
_MANY_RESIDUALS = 100


def moment_table(
    moments: CovarianceSet, fitted: Float[np.ndarray, " moments"] | None
) -> pd.DataFrame:
    """The moments, dated by experience if they allow it. The index's name says which clock.

    `date` is the earlier date as users write it, and `s` and `t` are positions on an axis.
    """
    scheme = moments.scheme
    index = moments.index
    table = moments.to_frame().rename(columns={"value": "actual", "s": "date"})
    if scheme.differences and scheme.by != "experience":
        table["span"] = index.s - ends(index.s, scheme)[1]
        table["span_t"] = index.t - ends(index.t, scheme)[1]

    if scheme.by == "time":
        clock = "time"
        table["s"] = index.s / scheme.calendar.per_year
        table["t"] = index.t / scheme.calendar.per_year
    else:
        clock = "experience"
        # Moments by entry are dated by period, and their group is the period of entry.
        origin = index.group if scheme.by == "entry" else 0
        table["s"] = index.s - origin
        table["t"] = index.t - origin
        table["date"] = table["s"]
    table["fitted"] = np.nan if fitted is None else fitted
    table["n"] = table["n"].fillna(1)
    return table.rename_axis(clock)


def of_changes(scheme: Scheme) -> str:
    """The words that follow "Variance" on an axis, such as " of 2-year changes"."""
    if not scheme.differences:
        return ""
    lengths = {scheme.span} if scheme.span else set(np.diff(scheme.waves).tolist())
    if len(lengths) == 1:
        return f" of {lengths.pop()}-{scheme.calendar.unit} changes"
    return " of changes"


def with_spans(table: pd.DataFrame, unit: str) -> pd.DataFrame:
    """Changes of each length become a group of their own, so that no line joins two lengths."""
    spans = table.filter(["span", "span_t"])
    if len(np.unique(spans)) < 2:
        return table
    earlier = spans.iloc[:, 0].astype(str)
    later = spans.iloc[:, -1].astype(str)
    name = earlier.where(earlier == later, earlier + "- and " + later) + f"-{unit} changes"
    if table["group"].nunique() > 1:
        name = table["group"].astype(str) + ": " + name
    return table.assign(group=name)


def with_variables(table: pd.DataFrame) -> pd.DataFrame:
    """Each variable, or each ordered pair of them, becomes a group with a panel of its own."""
    if "variable" in table:
        name = table["variable"]
    elif "variable_s" in table:
        # Two variables at the same date start the profiles of both orders.
        same_date = table[(table["variable_s"] != table["variable_t"]) & (table["lag"] == 0)]
        swapped = same_date.assign(
            variable_s=same_date["variable_t"], variable_t=same_date["variable_s"]
        )
        table = pd.concat([table, swapped], ignore_index=True).rename_axis(table.index.name)
        earlier = table["variable_s"]
        later = table["variable_t"]
        name = earlier.where(earlier == later, earlier + ", then " + later)
    else:
        return table
    if table["group"].nunique() > 1:
        name = name + ": " + table["group"].astype(str)
    return table.assign(group=name)


def pool_cohorts(table: pd.DataFrame) -> pd.DataFrame:
    """Average the data and the model alike over cohorts, by their numbers of people."""
    kinds = table.columns.intersection(["variable_s", "variable_t", "span", "span_t"])
    weighted = table.assign(
        actual=table["actual"] * table["n"], fitted=table["fitted"] * table["n"]
    )
    sums = weighted.groupby([*kinds, "s", "t", "lag", "date"])[["actual", "fitted", "n"]].sum()
    means = sums.assign(actual=sums["actual"] / sums["n"], fitted=sums["fitted"] / sums["n"])
    return means.reset_index().assign(group="all").rename_axis(table.index.name)


def plot_life_cycle(table: pd.DataFrame, lags: Choice, ax: Axes | None, remark: str) -> Figure:
    """Covariances along the clock of a `moment_table`, with a line for each of `lags`."""
    available = np.unique(table["lag"])
    if lags is None:
        lags = available[np.unique([0, len(available) // 8, len(available) // 3])]
    chosen = among("moment at lag", lags, available)
    canvas = _profiles(table, "s", "lag", chosen, "lag {}", ax)
    canvas.label(f"{clock_label(table.index.name)} at the earlier date", "Covariance" + remark)
    return canvas.figure


def plot_lag_profiles(table: pd.DataFrame, dates: Choice, ax: Axes | None, remark: str) -> Figure:
    """Covariances by lag, with a line from each of `dates`."""
    available = table.sort_values("s")["date"].unique()
    if dates is None:
        dates = available[np.unique([0, len(available) // 4, len(available) // 2])]
    if table.index.name == "time":
        chosen = among("moment at period", dates, available)
        label = "from {}"
    else:
        chosen = among("moment at experience", dates, available)
        label = "from experience {}"
    canvas = _profiles(table, "lag", "date", chosen, label, ax)
    canvas.label("Lag", "Covariance" + remark)
    return canvas.figure


def _profiles(
    table: pd.DataFrame, x: str, by: str, chosen: list[str], label: str, ax: Axes | None
) -> Canvas:
    """A line for the model and marks for the data, for each chosen value of the column `by`."""
    table = table[table[by].astype(str).isin(chosen)]
    drawn = pd.DataFrame({"group": table["group"], "x": table[x]})
    series = []
    for i, value in enumerate(chosen):
        is_own = table[by].astype(str) == value
        actual = table["actual"].where(is_own)
        drawn[f"actual {i}"] = actual
        if "std_error" in table:  # there is no model, so the line joins the data
            margin = Z_95 * table["std_error"]
            drawn[f"low {i}"] = actual - margin
            drawn[f"high {i}"] = actual + margin
            band = (f"low {i}", f"high {i}")
            trace = Trace(label.format(value), pen(i), line=f"actual {i}", band=band)
        else:
            drawn[f"fitted {i}"] = table["fitted"].where(is_own)
            trace = Trace(label.format(value), pen(i), line=f"fitted {i}", points=f"actual {i}")
        series.append(trace)
    return draw_cohorts(drawn, series, ax)


def plot_fit(table: pd.DataFrame, ax: Axes | None) -> Figure:
    """Each actual moment against its fitted value."""
    canvas = Canvas(ax)
    (axes,) = canvas.axes
    marks: Style = {"linestyle": "none", "rasterized": len(table) > _MOST_VECTOR_MARKS}
    if len(table) > _MOST_LARGE_MARKS:
        marks |= {"markersize": 2, "markeredgewidth": 0.4}
    else:
        marks |= {"markersize": 5, "markeredgewidth": 0.8}

    is_variance = table["lag"] == 0
    if "variable_s" in table:
        is_variance &= table["variable_s"] == table["variable_t"]
    kinds: dict[str, tuple[pd.DataFrame, Style]] = {
        "covariances": (table[~is_variance], {"marker": "o", "color": "#6b9bc3"}),
        "variances": (table[is_variance], {"marker": "^", "color": "black", "mfc": "none"}),
    }
    entries = []
    for label, (rows, style) in kinds.items():
        if not rows.empty:
            (line,) = axes.plot(rows["fitted"], rows["actual"], **marks, **style)
            entries.append((line, label))
    middle = table["fitted"].mean()
    exact = axes.axline((middle, middle), slope=1, color="black", linewidth=0.8)
    canvas.label("Fitted moment", "Actual moment", whole_x=False)
    canvas.legend([*entries, (exact, "exact fit")])
    return canvas.figure


def plot_residuals(table: pd.DataFrame, ax: Axes | None) -> Figure:
    """A heat map for each cohort of actual minus fitted moments, by their two dates."""
    n_cohorts = table["group"].nunique()
    most_cohorts = MAX_PANELS if ax is None else 1
    if n_cohorts > most_cohorts:
        where = "in one figure" if ax is None else "on one axes"
        raise JaxcovError(
            f"The heat maps of {n_cohorts} cohorts do not fit {where}. Choose with cohorts=, or "
            "average them with pooled=True."
        )
    table = table.assign(residual=table["actual"] - table["fitted"])
    sizes = table["residual"].abs()
    # A few wild moments, on few people, would otherwise leave all the rest one colour.
    limit = sizes.quantile(0.98) if len(table) > _MANY_RESIDUALS else sizes.max()
    if limit == 0:
        limit = 1.0
    # Lightness rises steadily along this scale, so that the sign survives in greyscale.
    colours = ScalarMappable(Normalize(-limit, limit), "cividis")
    style: Style = {"norm": colours.norm, "cmap": colours.cmap, "rasterized": True}

    cohorts = dict(list(table.groupby("group", sort=False)))
    canvas = Canvas(ax, list(cohorts))
    dates = np.union1d(table["s"], table["t"])
    for axes, rows in zip(canvas.axes, cohorts.values(), strict=True):
        cells = rows.pivot(index="t", columns="s", values="residual")
        cells = cells.reindex(index=dates, columns=dates)
        axes.pcolormesh(dates, dates, cells, shading="nearest", **style)
        whole_ticks(axes.yaxis, canvas.most_ticks)
    clock = clock_label(table.index.name)
    canvas.label(f"{clock} at the earlier date", f"{clock} at the later date")
    canvas.axes[0].figure.colorbar(
        colours,
        ax=canvas.axes,
        label="Actual minus fitted",
        extend="both" if sizes.max() > limit else "neither",
        shrink=0.5 if canvas.is_dense else 1,
    )
    return canvas.figure


def plot_targets(table: pd.DataFrame, ax: Axes | None) -> Figure:
    """Each fitted value's gap from its target, in standard errors, or without those in percent."""
    if ax is None:
        axes = new_figure(7, 1.1 + 0.2 * len(table)).subplots()
    else:
        (axes,) = Canvas(ax).axes
    if table["std_error"].isna().all():
        unit = table["target"].abs() / 100
        axes.set_xlabel("Fitted less target, in percent")
    else:
        unit = table["std_error"]
        axes.set_xlabel("Fitted less target, in standard errors")
        axes.axvspan(-Z_95, Z_95, color="grey", alpha=0.15, linewidth=0)

    gaps = (table["fitted"] - table["target"]) / unit
    rows = np.arange(len(table))
    axes.axvline(0, color="black", linewidth=0.8)
    axes.plot(gaps, rows, "o", color=pen(0)["color"], markersize=4)
    labels = [f"{row.fact}: {row.fitted:.3g} for {row.target:.3g}" for row in table.itertuples()]
    axes.set_yticks(rows, labels, size="small")
    axes.set_ylim(len(table) - 0.4, -0.6)  # the first target is at the top
    axes.spines[["top", "right"]].set_visible(False)
    return axes.figure.figure
