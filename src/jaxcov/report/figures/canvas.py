"""What all figures share: their axes, their pens, and labels that stay text."""

from __future__ import annotations

import io
import math
import textwrap
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import matplotlib as mpl
import numpy as np
import pandas as pd
from jaxtyping import Float
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from jaxcov.errors import JaxcovError, listing, require_choice
from jaxcov.periods import Calendar
from jaxcov.report import escaping

# Keywords of matplotlib's, whose values are of many types.
Style = dict[str, Any]
# What a user chooses to show: one label, several, or None for the default.
Choice = int | str | Iterable[int | str] | None
# A mark for the legend, and its text.
LegendEntry = tuple[Artist, object]

MAX_PANELS = 48
# With more panels than this, they are small, and so are their titles and marks.
_MOST_LARGE_PANELS = 6
# A band of this many standard errors each way is a 95% confidence interval.
Z_95 = 1.96
# Each pen differs from the others in dashes and marker too, so that colour is never needed.
_COLOURS = (
    "#005a9c",
    "#d55e00",
    "#009e73",
    "#7b3294",
    "#b8860b",
    "#555555",
    "#cc79a7",
    "#56b4e9",
    "#8c510a",
    "#a50026",
    "#6b8e23",
    "#008080",
)
_DASHES = ("--", "-.", ":", (0, (7, 2)), (0, (4, 1.5, 1, 1.5, 1, 1.5)), "-")
_MARKERS = ("s", "^", "D", "v", "P", "X", "*")
# A label is wrapped to this many characters, unless its place needs another width.
_LABEL_WIDTH = 40
# The inches that a legend's entry needs for its mark, and for each character.
_MARK_INCHES = 0.6
_CHARACTER_INCHES = 0.075


class _DrawnResult(NamedTuple):
    """A result that is on a user's axes, with its entries in their legend."""

    name: str
    entries: Sequence[LegendEntry]


_off_screen = ContextVar("off_screen", default=False)
_results_on: WeakKeyDictionary[Axes, list[_DrawnResult]] = WeakKeyDictionary()
# The name of the result that is being drawn, and the results that are on its axes already.
_drawing: ContextVar[tuple[str, list[_DrawnResult]]] = ContextVar("drawing")


@contextmanager
def off_screen() -> Iterator[None]:
    """New figures are for files only: pyplot neither shows them nor keeps them."""
    token = _off_screen.set(True)
    try:
        yield
    finally:
        _off_screen.reset(token)


@contextmanager
def drawing_on(ax: Axes | None, name: str) -> Iterator[None]:
    """If the axes hold another result, this one gets other pens, and both get their names."""
    earlier: list[_DrawnResult] = []
    if isinstance(ax, Axes):
        earlier = _results_on.setdefault(ax, [])
        if ax.get_legend() is None:  # the axes are new, or were cleared
            earlier.clear()
    if any(result.name == name for result in earlier):
        name = f"{name} ({len(earlier) + 1})"
    token = _drawing.set((name, earlier))
    try:
        yield
    finally:
        _drawing.reset(token)


def pens_taken() -> int:
    """How many pens the earlier results on these axes have used."""
    _, earlier = _drawing.get(("", []))
    return sum(len(result.entries) for result in earlier)


def pen(number: int) -> Style:
    """The colour, dashes and marker of the series with this number, in the result being drawn."""
    number += pens_taken()
    return {
        "color": _COLOURS[number % len(_COLOURS)],
        "linestyle": _DASHES[number % len(_DASHES)],
        "marker": _MARKERS[number % len(_MARKERS)],
    }


def shade(axes: Axes, x: ArrayLike, lower: ArrayLike, upper: ArrayLike, colour: str) -> None:
    """Draw a confidence band. One with no end reaches the edge of the axes."""
    ends = np.array([lower, upper], float)
    if np.isinf(ends).any():
        shown = np.append(ends[np.isfinite(ends)], axes.get_ylim())
        axes.set_ylim(shown.min(), shown.max() + 0.25 * np.ptp(shown))
        lower, upper = np.clip(ends, *axes.get_ylim())
    axes.fill_between(x, lower, upper, color=colour, alpha=0.15, linewidth=0)


def count_hidden(axes: Axes, count: int, where: str = "") -> None:
    """Say in the top corner how many values are not shown."""
    text = f"{count:,} off the scale{where}"
    axes.text(0.99, 0.99, text, transform=axes.transAxes, ha="right", va="top", size="x-small")


def whole_ticks(axis: Axis, most: int) -> None:
    """Put at `most` this many ticks, on whole numbers only."""
    axis.set_major_locator(MaxNLocator(most, integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
    axis.set_major_formatter("{x:g}")


def clock_label(clock: str) -> str:
    return "Year" if clock == "time" else clock.capitalize()


def literal(text: object, width: int = _LABEL_WIDTH) -> str:
    """A label that matplotlib will not read as mathematics, wrapped to `width`."""
    lines = textwrap.wrap(escaping.one_line(text), width, max_lines=3, placeholder="...")
    if mpl.rcParams["text.usetex"]:
        lines = [escaping.latex(line) for line in lines]
    elif mpl.rcParams["text.parse_math"]:
        lines = [line.replace("$", r"\$") for line in lines]
    return "\n".join(lines)


def years(dates: Iterable[float | str]) -> Float[np.ndarray, " dates"]:
    """Positions on an axis for dates such as 1984, "1984Q2" and "1984M3"."""
    return np.array([_in_years(date) for date in dates])


def _in_years(date: float | str) -> float:
    if not isinstance(date, str):
        return float(date)
    if "Q" in date:
        per_year = 4
    elif "M" in date:
        per_year = 12
    else:
        per_year = 1
    first_period = Calendar(per_year).span(date)[0]
    return first_period / per_year


def chosen_groups(table: pd.DataFrame, groups: Choice) -> pd.DataFrame:
    """The rows of one cohort, of several, or with None, of all."""
    if groups is None:
        return table
    labels = table["group"].astype(str)
    return table[labels.isin(among("cohort", groups, labels.unique()))]


def among(kind: str, given: Choice, known: Iterable[object]) -> list[str]:
    """The one label or the several that were `given`, as text. Each must be `known`."""
    if np.iterable(given) and not isinstance(given, str):
        wanted = [str(label) for label in given]
    else:
        wanted = [str(given)]
    labels = [str(label) for label in known]
    if not wanted:  # refused with the list of choices, like any unknown label
        require_choice(kind, "", labels)
    for label in wanted:
        require_choice(kind, label, labels)
    return wanted


class Canvas:
    """A titled panel for each of `titles`, or the user's own axes for all of them.

    Attributes:
        is_own: Whether we made the figure, and so may lay it out.
        axes: One for each title. The user's own are repeated.
    """

    def __init__(
        self, ax: Axes | None, titles: Sequence[object] = ("",), *, shared: bool = True
    ) -> None:
        self.is_own = ax is None
        self.count = len(titles)
        if ax is not None:
            if not isinstance(ax, Axes):
                raise JaxcovError(f"ax must be one matplotlib Axes, not {type(ax).__name__}.")
            self.axes = [ax] * self.count
            self.figure: Figure = ax.figure.figure  # the root, if ax lies in a subfigure
            return
        if self.count > MAX_PANELS:
            raise JaxcovError(
                f"This figure would have {self.count} panels ({listing(titles, 3)}). Choose at "
                f"most {MAX_PANELS} of them."
            )
        self.figure, self.axes = _grid(self.count, shared)
        title_width = 16 if self.is_dense else 28
        for axes, title in zip(self.axes, titles, strict=True):
            axes.spines[["top", "right"]].set_visible(False)
            if self.count > 1:
                axes.set_title(literal(title, title_width), size="medium", pad=3)
                axes.tick_params(labelsize="small")

    @property
    def is_dense(self) -> bool:
        return self.count > _MOST_LARGE_PANELS

    @property
    def has_panels(self) -> bool:
        return self.is_own and self.count > 1

    @property
    def most_ticks(self) -> int:
        return 4 if self.has_panels else 8

    def label(self, x: str, y: str, *, whole_x: bool = True) -> None:
        """Name the axes that all panels share. `whole_x` puts ticks on whole numbers only."""
        if self.has_panels:
            self.figure.supxlabel(x, size="medium")
            self.figure.supylabel(y, size="medium")
        else:
            self.axes[0].set(xlabel=x, ylabel=y)
        if whole_x:
            for axes in set(self.axes):
                whole_ticks(axes.xaxis, self.most_ticks)

    def name_bands(self, sources: Iterable[str], level: float) -> None:
        """Say in the corner of the last panel what kind of confidence interval the bands are."""
        text = f"{100 * level:g}% bands: {', '.join(dict.fromkeys(sources))}"
        style: Style = {"ha": "right", "va": "bottom", "size": "x-small", "color": "#555555"}
        last = self.axes[-1]
        last.text(0.99, 0.01, text, transform=last.transAxes, **style)

    def legend(self, entries: Sequence[LegendEntry]) -> None:
        """Draw the legend above our own figure, where it hides nothing, or in the user's axes."""
        name, results = _drawing.get(("", []))
        # Copies, since a handle on the axes would keep them alive.
        copies = [(_copied(handle), label) for handle, label in entries]
        results.append(_DrawnResult(name, copies))
        if len(results) > 1:
            entries = [
                (handle, f"{result.name}: {label}")
                for result in results
                for handle, label in result.entries
            ]
        handles, labels = zip(*entries, strict=True)
        style: Style = {"frameon": False, "handlelength": 2.8, "columnspacing": 1.4}
        # The labels are put in afterwards, since matplotlib would drop one that starts with "_".
        blanks = [" "] * len(labels)
        if self.is_own:
            n_columns = _legend_columns(labels, self.figure.get_figwidth())
            legend = self.figure.legend(
                handles, blanks, loc="outside upper center", ncols=n_columns, **style
            )
        else:
            legend = self.axes[0].legend(handles, blanks, fontsize="small", **style)
        for text, label in zip(legend.get_texts(), labels, strict=True):
            text.set_text(literal(label))


def _legend_columns(labels: Sequence[object], inches: float) -> int:
    """The columns that put the labels in as few rows as fit this width, evenly filled."""
    longest = min(max(len(str(label)) for label in labels), _LABEL_WIDTH)
    most_in_a_row = max(1, int(inches / (_MARK_INCHES + _CHARACTER_INCHES * longest)))
    n_rows = math.ceil(len(labels) / most_in_a_row)
    return math.ceil(len(labels) / n_rows)


def _copied(handle: Artist) -> Artist:
    """A line that looks the same, but belongs to no axes."""
    if not isinstance(handle, Line2D) or handle.axes is None:
        return handle
    names = ("color", "linestyle", "linewidth", "marker", "markersize", "markerfacecolor")
    return Line2D([], [], **{name: getattr(handle, f"get_{name}")() for name in names})


def new_figure(width: float, height: float) -> Figure:
    """An empty figure, in inches. pyplot knows of it, unless it is made `off_screen`."""
    if _off_screen.get():
        return Figure((width, height), layout="constrained")
    from matplotlib import pyplot

    return pyplot.figure(figsize=(width, height), layout="constrained")


def _grid(count: int, shared: bool) -> tuple[Figure, list[Axes]]:
    """A figure with this many panels: in one row if they are few, and else near a square."""
    n_columns = count
    if count > 3:
        n_columns = min(math.ceil(count**0.5), 6)
    n_rows = math.ceil(count / n_columns)
    width = 6.5 if n_columns <= 2 else 8.5
    row_height = 2.4 if count <= _MOST_LARGE_PANELS else 1.6
    height = 4.0 if count == 1 else 0.9 + n_rows * row_height

    figure = new_figure(width, height)
    grid = figure.subplots(n_rows, n_columns, sharex=shared, sharey=shared, squeeze=False)
    axes = list(grid.flat)
    # The panel above each empty place is the lowest in its column, and so shows the ticks.
    for position in range(count, len(axes)):
        axes[position].remove()
        axes[position - n_columns].tick_params(labelbottom=True)
    return figure, axes[:count]


def rendered(figure: Figure) -> tuple[bytes, bytes]:
    """The figure as PDF and PNG, with no date inside, so that a fit always writes the same."""
    pdf = io.BytesIO()
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=150)
    figure.set_layout_engine("none")  # the layout is found once
    figure.savefig(pdf, format="pdf", dpi=200, metadata={"CreationDate": None})
    return pdf.getvalue(), png.getvalue()
