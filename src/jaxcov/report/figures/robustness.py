"""Each parameter's estimate and interval under every combination of choices."""

import pandas as pd
from matplotlib.figure import Figure

from jaxcov.errors import JaxcovError
from jaxcov.report.figures.canvas import Choice, Style, among, literal, new_figure, pen

_MOST_PANELS = 6
# By default the figure shows this many parameters: those that the most fits have.
_USUAL_PANELS = 4


def plot_robustness(table: pd.DataFrame, params: Choice) -> Figure:
    """A panel for each parameter, with a row for each fit.

    `table` is `Robustness.tidy()`, with a label for each fit in `case`.
    """
    names = _chosen(table, params)
    cases = table.drop_duplicates("case").set_index("case")
    row_of_case = pd.Series(range(len(cases)), cases.index)
    failed_rows = row_of_case[cases["failure"] != ""]

    figure = new_figure(3.2 + 1.9 * len(names), 1.2 + 0.24 * len(cases))
    (panels,) = figure.subplots(1, len(names), sharey=True, squeeze=False)
    for axes, name in zip(panels, names, strict=True):
        estimates = table[(table["parameter"] == name) & (table["failure"] == "")]
        for number, model in enumerate(table["model"].unique()):
            fits = estimates[estimates["model"] == model]
            rows = row_of_case[fits["case"]]
            style = pen(number) | {"linestyle": "none"}
            axes.hlines(rows, fits["lower"], fits["upper"], style["color"], linewidth=1)
            axes.plot(fits["estimate"], rows, markersize=4, **style)
        centred: Style = {"transform": axes.get_yaxis_transform(), "ha": "center", "va": "center"}
        for row in failed_rows:
            axes.text(0.5, row, "failed", size="small", color="#a50026", **centred)
        axes.set_title(literal(name, 22), size="medium")
        axes.spines[["top", "right"]].set_visible(False)
        axes.locator_params(axis="x", nbins=4)
    panels[0].set_yticks(row_of_case, [literal(case, 90) for case in cases.index], size="small")
    panels[0].set_ylim(len(cases) - 0.4, -0.6)  # the first fit is at the top
    figure.supxlabel("Estimate, with its 95% interval", size="medium")
    return figure


def _chosen(table: pd.DataFrame, params: Choice) -> list[str]:
    n_fits = table.dropna(subset="estimate").groupby("parameter", sort=False).size()
    if n_fits.empty:
        raise JaxcovError("Every fit failed, so there is nothing to draw. See failures.")
    if params is None:
        return list(n_fits.nlargest(_USUAL_PANELS).index)
    names = among("parameter", params, n_fits.index)
    if len(names) > _MOST_PANELS:
        raise JaxcovError(f"The figure holds {_MOST_PANELS} parameters. Choose fewer.")
    return names
