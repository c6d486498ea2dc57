"""The figures of facts that need no model."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxcov.errors import JaxcovError, option
from jaxcov.report.figures.canvas import Canvas, among, clock_label, literal, pen, shade, years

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
_AXES = {"rank": "Decile of recent earnings"}
_MOST_GROUPS = 6


def plot_facts(table: pd.DataFrame, by: str | None, names: Any, ax: Axes | None) -> Figure:
    """A panel for each kind of fact, with a line for each lag and variable."""
    if by is None:
        raise JaxcovError(f"Pooled facts are single numbers. Describe them with {option('by')}.")
    stems = table["fact"].str.replace(r"\[.*", "", regex=True)
    if names is None:
        names = [name for name in _USUAL if name in set(stems)]
    chosen = among("fact", names, [*stems.unique(), *table["fact"].unique()])
    lines = table["fact"].str.extract(r"\[(.*)\]")[0].radd("lag ").fillna("")
    lines = (table["variable"] + " " + lines).str.strip() if "variable" in table else lines
    kinds, labels = list(lines.unique()), list(table[by].unique())
    canvas, entries = Canvas(ax, chosen, shared=False), dict[str, Any]()
    for axes, name in zip(canvas.axes, chosen, strict=True):
        own = table[(stems == name) | (table["fact"] == name)]
        for kind, rows in own.groupby(lines, sort=False):
            style: Any = pen(kinds.index(kind) if canvas.is_own else len(entries)) | {
                "markersize": 2.5
            }
            x = rows[by].map(labels.index) if by == "cohort" else years(rows[by])
            (line,) = axes.plot(x, rows["value"], linewidth=1.2, **style)
            shade(axes, x, rows["lower"], rows["upper"], style["color"])
            entries[(kind or "levels") if canvas.is_own else f"{name} {kind}"] = line
        if canvas.is_own:
            axes.set_title(literal(name), size="medium")
    canvas.label(_AXES.get(by, clock_label(by)), "With 95% bands")
    for axes in canvas.axes if by == "cohort" else ():
        shown = range(0, len(labels), -(-len(labels) // 4))
        axes.set_xticks(shown, [literal(labels[i], 12) for i in shown])
    canvas.legend([(line, label) for label, line in entries.items()])
    return canvas.figure


def _panels(table: pd.DataFrame, by: str | None) -> dict[str, pd.DataFrame]:
    """A few evenly spaced groups of each variable."""
    if by is not None:
        labels = table[by].unique()
        picked = labels[
            np.unique(np.linspace(0, len(labels) - 1, _MOST_GROUPS).round().astype(int))
        ]
        table = table[table[by].isin(picked)]
    keys = [name for name in ("variable", by) if name in table]
    if not keys:
        return {"": table}
    return {", ".join(map(str, key)): rows for key, rows in table.groupby(keys, sort=False)}


def plot_density(table: pd.DataFrame, by: str | None, words: str, ax: Axes | None) -> Figure:
    panels = _panels(table, by)
    if not panels or table["value"].isna().all():
        raise JaxcovError("Too few people are left to draw a density.")
    canvas = Canvas(ax, list(panels))
    for axes, rows in zip(canvas.axes, panels.values(), strict=True):
        (data,) = axes.plot(
            rows["change"], np.log(rows["value"]), "o-", color=pen(0)["color"], markersize=2.5
        )
        (normal,) = axes.plot(rows["change"], np.log(rows["normal"]), "--", color=pen(1)["color"])
        axes.set_ylim(np.log(table["value"].min()) - 0.5, np.log(table["value"].max()) + 0.5)
    canvas.label(words, "Log density", whole_x=False)
    canvas.legend([(data, "data"), (normal, "normal with the same variance")])
    return canvas.figure


def plot_persistence(table: pd.DataFrame, by: str | None, ax: Axes | None) -> Figure:
    panels = _panels(table.dropna(subset="value"), by)
    canvas, entries = Canvas(ax, list(panels)), {}
    for axes, rows in zip(canvas.axes, panels.values(), strict=True):
        for number, twelfths in enumerate((1, 6, 11)):
            own, style = rows[np.isclose(rows["quantile"], twelfths / 12)], pen(number)
            (entries[f"shock at quantile {twelfths}/12"],) = axes.plot(
                own["past_rank"], own["value"], markersize=3.5, **style
            )
            margin = 1.96 * own["std_error"]
            shade(
                axes, own["past_rank"], own["value"] - margin, own["value"] + margin, style["color"]
            )
    canvas.label(
        "Rank of earnings in the previous wave", "Persistence, with 95% bands", whole_x=False
    )
    canvas.legend([(line, label) for label, line in entries.items()])
    return canvas.figure
