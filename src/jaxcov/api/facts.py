"""`Facts`: what a panel shows before any model."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from jaxcov.api.earlier import replace_folder
from jaxcov.boundary import public
from jaxcov.errors import JaxcovError, Notice, notice_records
from jaxcov.facts.description import Description
from jaxcov.files import PathLike, as_bytes, as_path, protect_inputs
from jaxcov.inference.findings import HypothesisTest
from jaxcov.report.record import plain
from jaxcov.report.summary import number
from jaxcov.report.tables.plain import csv_text
from jaxcov.runtime.batch import Execution

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# All that a report may hold, so that what an earlier one wrote can be removed.
_FILES = {
    "facts": ("csv", "pdf", "png"),
    "retention": ("csv",),
    "transitions": ("csv",),
    "density": ("pdf", "png"),
    "persistence": ("csv", "pdf", "png"),
}


@public
@dataclass(frozen=True, eq=False, repr=False)
class Facts:
    """What a panel shows before any model. From `Panel.describe`.

    Its tables have a `value`, its `std_error`, and `n` people or clusters. All but that
    of `persistence` have a 95% interval from `lower` to `upper`.
    """

    _found: Description

    def tidy(self) -> pd.DataFrame:
        """A row for each `fact` in each group."""
        return self._found.table().reset_index(drop=True)

    @property
    def warnings(self) -> tuple[Notice, ...]:
        """What needs attention in these facts. Each has a `code` and a `message`."""
        return tuple(notice for notice in self._found.notices if notice.warning)

    def retention(self) -> pd.DataFrame:
        """For each wave, the share of its people who are seen in the next."""
        return self._found.retention()

    def attrition_test(self) -> HypothesisTest:
        """Test that people in their last wave rank as those who stay do, in the first variable."""
        return self._found.attrition_test()

    def transitions(self, lag: int | None = None) -> pd.DataFrame:
        """The probability of each quintile, `lag` periods after each `origin`.

        People who are tied across a boundary are shared between its two sides. The default
        is the first of the lags that were described.
        """
        return self._found.transitions(self._found.lags[0] if lag is None else lag)

    def persistence(self) -> pd.DataFrame:
        """The slope of each `quantile` of y in the previous wave's, at each `past_rank`.

        The regression is on a cubic, as in Arellano, Blundell and Bonhomme (2017).
        """
        return self._found.persistence()

    def bootstrap(
        self,
        replicates: int = 200,
        *,
        seed: int = 0,
        client: Any = None,
        progress: bool | None = None,
    ) -> Facts:
        """The same `Facts`, with the standard errors in `tidy` from people drawn anew.

        `replicates`, `seed`, `client` and `progress` are as in `Result.bootstrap`.
        """
        how = Execution(client=client, progress=progress)
        return Facts(self._found.bootstrap(replicates, seed, how))

    def plot(self, facts: str | Iterable[str] | None = None, *, ax: Axes | None = None) -> Figure:
        """A figure of the facts over the groups, with 95% bands.

        Args:
            facts: One name or several. A stem such as "kurt_change" has all lags.
            ax: Axes to draw on, in place of a new figure.
        """
        from jaxcov.report.figures.facts import plot_facts

        return plot_facts(self.tidy(), self._found.by, facts, ax)

    def plot_density(self, lag: int | None = None, *, ax: Axes | None = None) -> Figure:
        """A figure of the log density of changes beside a normal's, for up to six groups.

        `lag` is as in `transitions`, and `ax` as in `plot`.
        """
        from jaxcov.report.figures.facts import plot_density

        found = self._found
        lag = found.lags[0] if lag is None else lag
        words = f"{lag}-{found.people.outline.calendar.unit} change"
        return plot_density(found.densities(lag), found.by, words, ax)

    def plot_persistence(self, *, ax: Axes | None = None) -> Figure:
        """A figure of `persistence` for a low, a middling and a high shock, for up to six groups.

        `ax` is as in `plot`.
        """
        from jaxcov.report.figures.facts import plot_persistence

        return plot_persistence(self.persistence(), self._found.by, ax)

    def to_dict(self) -> dict[str, Any]:
        """What the command prints as JSON: values by fact, then by any variable and any group."""
        table = self.tidy()
        found = self._found
        keys = ["fact"]
        if "variable" in table:
            keys.append("variable")
        if found.by is not None:
            keys.append(found.by)
        record = {
            "by": found.by,
            "lags": found.lags,
            "n_people": found.people.outline.n_people,
            "facts": _nested(table, keys, "value"),
            "std_errors": _nested(table, keys, "std_error"),
            "lower": _nested(table, keys, "lower"),
            "upper": _nested(table, keys, "upper"),
            "attrition_test": asdict(self.attrition_test()),
            "warnings": notice_records(self.warnings),
            "notes": notice_records(self._notes),
        }
        return plain(record)

    def report(self, folder: PathLike, *, inputs: Iterable[PathLike] = ()) -> None:
        """Write tables as CSV, and figures as PDF and PNG, into `folder`.

        They replace all that an earlier call wrote there. A file of the same name that is yours,
        or among the `inputs`, is refused.
        """
        from jaxcov.report.figures import facts as figures
        from jaxcov.report.figures.canvas import off_screen, rendered

        tables = {
            "facts": self.tidy(),
            "retention": self.retention(),
            "transitions": self.transitions(),
        }
        drawings: dict[str, Callable[[], Figure]] = {
            "facts": self.plot,
            "density": self.plot_density,
        }
        with suppress(JaxcovError):  # too few people
            slopes = self.persistence()
            tables["persistence"] = slopes
            drawings["persistence"] = lambda: figures.plot_persistence(slopes, self._found.by, None)
        files = {f"{name}.csv": as_bytes(csv_text(table)) for name, table in tables.items()}
        for name, draw in drawings.items():
            with suppress(JaxcovError), off_screen():  # pooled facts have no figure
                files[f"{name}.pdf"], files[f"{name}.png"] = rendered(draw())
        root = as_path(folder)
        sources = list(inputs)
        for name in files:
            protect_inputs(root / name, sources)
        names = [f"{stem}.{kind}" for stem, kinds in _FILES.items() for kind in kinds]
        replace_folder(root, files, names)

    @property
    def _notes(self) -> list[Notice]:
        return [notice for notice in self._found.notices if not notice.warning]

    def __repr__(self) -> str:
        outline = self._found.people.outline
        title = f"Facts of {outline.n_people:,} people"
        if outline.controls:
            title += f", net of {outline.controls}"
        errors = "by cluster" if outline.clustered else "by person"
        if self._found.draws is not None:
            errors += f", from {len(self._found.draws):,} replicates"
        formatters = dict.fromkeys(["value", "std_error", "lower", "upper"], number)
        table = self.tidy().to_string(index=False, formatters=formatters)
        lines = [f"{title}. Errors are {errors}.", "", table, "", str(self.attrition_test())]
        lines += [note.message for note in self._notes]
        return "\n".join(lines)


def _nested(table: pd.DataFrame, keys: list[str], column: str) -> dict[str, object] | float:
    """Turn one column into dictionaries within dictionaries, with a level for each key."""
    if not keys:
        return table[column].item()
    groups = table.groupby(keys[0], sort=False)
    return {str(label): _nested(rows, keys[1:], column) for label, rows in groups}
