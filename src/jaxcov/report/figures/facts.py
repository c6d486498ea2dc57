"""The figures of facts that need no model."""

import math

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from jaxcov.errors import JaxcovError, option
from jaxcov.report.figures.canvas import (
    Z_95,
    Canvas,
    Choice,
    among,
    clock_label,
    literal,
    pen,
    shade,
    years,
)
from jaxcov.tables.columns import natural

# The facts that are shown if none are named.
_USUAL = (
    "var",
    "var_change",
    "skew_change",
    "kurt_change",
    "kelley_change",
    "crow_change",
    "rank_corr",
    "window_permanent",
    "window_transitory",
)
_AXES = {
    "rank": "Rank of recent earnings",
    "current_rank": "Rank of earnings",
    "permanent_rank": "Rank of permanent earnings",
}
_MOST_LINES = 24
_MOST_GROUPS = 6
# The most labels that are named on an axis.
_MOST_TICKS = 4
# Persistence is shown for a low, a middling and a high shock, at these twelfths.
_SHOCK_TWELFTHS = (1, 6, 11)


def plot_facts(table: pd.DataFrame, groupings: list[str], names: Choice, ax: Axes | None) -> Figure:
    """A panel for each kind of fact, with a line for each lag, variable and further grouping."""
    if not groupings:
        raise JaxcovError(f"Pooled facts are single numbers. Describe them with {option('by')}.")
    by, *further = groupings
    stems = table["fact"].str.replace(r"\[.*", "", regex=True)
    if names is None:
        names = list(stems.unique())
        if len(names) > len(_USUAL):
            names = [name for name in _USUAL if name in names] or names[: len(_USUAL)]
    chosen = among("fact", names, [*stems.unique(), *table["fact"].unique()])
    line_names = _line_names(table, further)
    all_lines = list(line_names.unique())
    if further and len(all_lines) > _MOST_LINES:
        raise JaxcovError(f"A figure of {len(all_lines):,} lines can't be read. Use fewer groups.")
    groups = sorted(table[by].unique(), key=lambda label: natural(str(label)))
    are_dates = table[by].astype(str).str.fullmatch(r"\d+[QM]\d+").all()
    by_label = by == "cohort" or not (are_dates or pd.api.types.is_numeric_dtype(table[by]))

    canvas = Canvas(ax, chosen, shared=False)
    entries: dict[str, Line2D] = {}
    for axes, name in zip(canvas.axes, chosen, strict=True):
        of_fact = table[(stems == name) | (table["fact"] == name)]
        for line_name, rows in of_fact.groupby(line_names, sort=False):
            if canvas.is_own:  # a lag has the same pen in every panel
                style = pen(all_lines.index(line_name))
                label = line_name if line_name else "levels"
            else:
                style = pen(len(entries))
                label = f"{name} {line_name}"
            x = rows[by].map(groups.index) if by_label else years(rows[by])
            (line,) = axes.plot(x, rows["value"], linewidth=1.2, markersize=2.5, **style)
            shade(axes, x, rows["lower"], rows["upper"], style["color"])
            entries[label] = line
        if canvas.is_own:
            axes.set_title(literal(name), size="medium")
    canvas.label(literal(_AXES.get(by, clock_label(by))), "With 95% bands")
    if by_label:
        ticks = range(0, len(groups), math.ceil(len(groups) / _MOST_TICKS))
        for axes in canvas.axes:
            axes.set_xticks(ticks, [literal(groups[i], 12) for i in ticks])
    canvas.legend([(line, label) for label, line in entries.items()])
    return canvas.figure


def plot_density(table: pd.DataFrame, by: list[str], words: str, ax: Axes | None) -> Figure:
    """The log density of changes beside a normal's. `words` name the change."""
    table = table.assign(value=table["value"].where(table["value"] > 0))
    panels = _panels(table, by)
    if not panels or table["value"].isna().all():
        raise JaxcovError("Too few people are left to draw a density.")
    canvas = Canvas(ax, list(panels))
    # The data set the scale, since a normal's tails fall far below theirs.
    bottom = np.log(table["value"].min()) - 0.5
    top = np.log(table["value"].max()) + 0.5
    for axes, rows in zip(canvas.axes, panels.values(), strict=True):
        x = rows["at"]
        (data,) = axes.plot(x, np.log(rows["value"]), "o-", color=pen(0)["color"], markersize=2.5)
        (normal,) = axes.plot(x, np.log(rows["normal"]), "--", color=pen(1)["color"])
        axes.set_ylim(bottom, top)
    canvas.label(words, "Log density", whole_x=False)
    canvas.legend([(data, "data"), (normal, "normal with the same variance")])
    return canvas.figure


def plot_persistence(table: pd.DataFrame, by: list[str], ax: Axes | None) -> Figure:
    """Persistence by past rank, with a line for each of a few quantiles of the shock."""
    panels = _panels(table.dropna(subset="value"), by)
    canvas = Canvas(ax, list(panels))
    entries = {}
    for axes, of_group in zip(canvas.axes, panels.values(), strict=True):
        for number, twelfths in enumerate(_SHOCK_TWELFTHS):
            rows = of_group[np.isclose(of_group["quantile"], twelfths / 12)]
            style = pen(number)
            x = rows["past_rank"]
            (line,) = axes.plot(x, rows["value"], markersize=3.5, **style)
            margin = Z_95 * rows["std_error"]
            shade(axes, x, rows["value"] - margin, rows["value"] + margin, style["color"])
            entries[f"shock at quantile {twelfths}/12"] = line
    canvas.label(
        "Rank of earnings in the previous wave", "Persistence, with 95% bands", whole_x=False
    )
    canvas.legend([(line, label) for label, line in entries.items()])
    return canvas.figure


def _line_names(table: pd.DataFrame, groupings: list[str]) -> pd.Series:
    """Which line each row is on, such as "wage lag 5". It is "" for one variable's levels."""
    lags = table["fact"].str.extract(r"\[(.*)\]")[0]
    names = ("lag " + lags).fillna("")
    if "variable" in table:
        names = (table["variable"] + " " + names).str.strip()
    for by in groupings:
        names = (names + f", {by} = " + table[by].astype(str)).str.removeprefix(", ")
    return names


def _panels(table: pd.DataFrame, by: list[str]) -> dict[str, pd.DataFrame]:
    """The rows of each panel, by its title: a few evenly spaced groups of each variable."""
    if by and len(table):
        group = table.groupby(by, sort=False).ngroup()
        evenly_spaced = np.linspace(0, group.max(), _MOST_GROUPS).round()
        table = table[group.isin(evenly_spaced)]
    keys = [name for name in ("variable", *by) if name in table]
    if not keys:
        return {"": table}
    return {", ".join(map(str, key)): rows for key, rows in table.groupby(keys, sort=False)}
