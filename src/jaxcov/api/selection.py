"""`Selection`: from a raw file to the estimation sample, one step at a time."""

from __future__ import annotations

import datetime as dt
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Concatenate, ParamSpec

import pandas as pd

from jaxcov.api.panel import Panel, panel_of
from jaxcov.boundary import public
from jaxcov.doubts import accepted_codes
from jaxcov.errors import JaxcovError, announce
from jaxcov.files import PathLike
from jaxcov.keywords import takes
from jaxcov.people.origin import source_in
from jaxcov.report.display import Section, as_html
from jaxcov.selection import (
    backdating,
    filters,
    output,
    summaries,
    tails,
    top_coding,
    transforms,
)
from jaxcov.selection.first_step import select_all
from jaxcov.selection.indexes import Index, Period
from jaxcov.selection.panel_table import SelectedTable
from jaxcov.selection.selected import SelectedRows
from jaxcov.selection.spell_options import SpellOptions
from jaxcov.selection.spells import select_spells
from jaxcov.tables.reading.options import (
    DoubtOptions,
    ReadOptions,
    RoleOptions,
    ScratchOptions,
    TableOptions,
)
from jaxcov.tables.roles import panel_roles

Names = str | Sequence[str]

_Settings = ParamSpec("_Settings")
_INPUT_OPTIONS = (TableOptions, ReadOptions, DoubtOptions, ScratchOptions)


def _names(names: Names) -> list[str]:
    if not isinstance(names, Iterable):
        raise JaxcovError(f"Give a column's name or stub, or a list of them, not {names!r}.")
    return [names] if isinstance(names, str) else list(names)


@public
@takes(*_INPUT_OPTIONS, but=["y", "wide"])
class Selection:
    """Rows of some data, and the steps that led to them. Each step returns a new selection.

    Data that is too large for the memory budget is kept in blocks on disk, with the same results.

    Args:
        data: A file, a folder or a glob of files, or a pandas, polars or Arrow table.
        wide: For a wide table, the stubs whose suffixes make up the periods.

    Example:
        >>> raw = jaxcov.Selection("example:wagepan", id="nr", time="year")
        >>> sample = raw.keep("hours >= 520").min_years(8)
        >>> sample.losses[["rows", "people"]]
           rows  people
        0  4360     545
        1  4334     545
        2  4184     523
        >>> sample.to_panel(y="lwage").n_people
        523
    """

    def __init__(self, data: object, *, wide: Names = (), **options: Any) -> None:
        self._rows = select_all(data, _names(wide), options)

    @classmethod
    def _of(cls, rows: SelectedRows) -> Selection:
        selection = cls.__new__(cls)
        selection._rows = rows
        return selection

    def _then(
        self,
        step: Callable[Concatenate[SelectedRows, _Settings], SelectedRows],
        *args: _Settings.args,
        **keywords: _Settings.kwargs,
    ) -> Selection:
        """The selection after one more step."""
        with self._rows.blocks.cleared_on_error():
            return self._of(step(self._rows, *args, **keywords))

    def _cells(self, by: Names | None) -> list[str]:
        """The columns whose values make up cells. By default each period is one."""
        return _names(self._rows.scheme.time if by is None else by)

    @classmethod
    @takes(*_INPUT_OPTIONS, but=["time", "y", "wide", "frequency"], required=["id"])
    def from_spells(
        cls,
        data: object,
        *,
        start: str,
        end: str,
        wage: str | None = None,
        drop_within: str | None = None,
        until: str | dt.date | None = None,
        pay: str | None = None,
        period: str = "quarter",
        jobs: str | None = None,
        employer: str | None = None,
        zeros: str | None = None,
        year: str | None = None,
        **options: Any,
    ) -> Selection:
        """A `Selection` with a row for each person and `period`, "quarter" or "year", in `time`.

        Args:
            data: A file, a folder, a glob or a table, with a row for each spell.
            start, end: The columns of the spell's first and last day.
            wage, pay: The column of its daily wage, or else that of its whole pay.
            jobs: "all", the default with `pay`, sums pay over jobs: into that column, or from a
                wage into `earnings`. It adds the `days` with a job, and the number of `jobs`.
                "main" keeps the best-paid job, after Hoffmann (2019). `days` is then the period's.
            employer: With all jobs, other columns are those of the employer who paid most.
            zeros: With all jobs, periods with none get a row of zeros "between" a person's first
                job and last (the default), in "all" the data's periods, or in "none".
            year: The column of each file's year. A spell is cut to it, and its pay is that part's.
            drop_within: Drop spells that start and end within one "quarter" or "month", or "none".
                The default is "quarter" for the main job, and "none" for all.
            until: Spells that end after this date, or have no end, end then.
        """
        chosen = SpellOptions(
            start, end, wage, pay, period, jobs, employer, zeros, year, drop_within, until
        )
        return cls._of(select_spells(data, chosen, options))

    def keep(self, condition: str, *, people: str | None = None) -> Selection:
        """Keep the rows where a `condition` such as `"25 <= age <= 60"` holds.

        With `people`, keep all rows of those for whom it "ever" or "always" does.
        """
        return self._then(filters.keep, condition, people)

    def keep_between(
        self,
        column: str,
        *,
        low: float | None = None,
        high: float | None = None,
        index: Index | None = None,
        base: Period | None = None,
        inclusive: str = "both",
    ) -> Selection:
        """Keep the rows where `column` is within bounds.

        Args:
            column: The column to check.
            low, high: The bounds. None leaves an end open.
            index, base: The bounds are as stated in period `base`, and move with `index`, which is
                as in `deflate`.
            inclusive: Which bounds are allowed themselves: "both", "neither", "low" or "high".
        """
        return self._then(filters.keep_between, column, low, high, index, base, inclusive)

    def trim(
        self, column: str, *, low: float = 0.0, high: float = 0.0, by: Names | None = None
    ) -> Selection:
        """Drop the rows in the bottom share `low` and the top share `high` of `column`.

        Shares are of each period, or of each cell of the columns `by`.
        """
        return self._then(tails.trim, column, low, high, self._cells(by))

    def winsorize(
        self,
        column: str,
        *,
        low: float = 0.0,
        high: float = 0.0,
        by: Names | None = None,
        into: str | None = None,
    ) -> Selection:
        """Set extreme values to the quantile that they pass.

        `column`, `low`, `high` and `by` are as in `trim`. The result replaces the column, or goes
        `into` another.
        """
        return self._then(tails.winsorize, column, low, high, self._cells(by), into or column)

    def min_years(
        self, years: int, *, consecutive: bool = False, column: str | None = None
    ) -> Selection:
        """Keep people with at least so many `years` of rows, or of values in `column`.

        With `consecutive`, those must be in neighbouring waves.
        """
        return self._then(filters.min_years, years, consecutive, column)

    def define(self, column: str, expression: str) -> Selection:
        """Write `column` from an `expression` such as `"income / hours"`."""
        return self._then(transforms.define, column, expression)

    def deflate(
        self, column: str, *, index: Index, base: Period | None = None, into: str | None = None
    ) -> Selection:
        """Divide a column by a price index.

        Args:
            column, into: The column to read, and another to write if it is not to be replaced.
            index: A column's name, a mapping from periods to values, or the `Path` of a file with
                those two columns.
            base: The period in which the index is scaled to 1. Without it, it is used as it is.
        """
        return self._then(transforms.deflate, column, index, base, into or column)

    def log(self, column: str, *, into: str | None = None) -> Selection:
        """Take logs of `column`, in place or `into` another. Rows that are not positive go."""
        return self._then(transforms.log, column, into or column)

    def consistent_age(
        self, column: str, *, into: str | None = None, rule: str = "first"
    ) -> Selection:
        """Age from one date of birth for each person.

        Args:
            column, into: The column of reported ages, and another to write if it is to stay.
            rule: "first" takes the date from the first report. "median" takes the median of the
                dates that all the reports imply, which a few wrong ones do not move.
        """
        return self._then(transforms.consistent_age, column, into or column, rule)

    def fill(
        self, column: str, *, direction: str = "nearest", within: float | None = None
    ) -> Selection:
        """Fill gaps in `column` from the person's other waves, at most `within` years away.

        `direction` is "nearest", with the earlier wave in a tie, "forward" or "backward".
        """
        return self._then(transforms.fill, column, direction, within)

    def backdate(self, *, years: int = 1, already_dated: Names = ()) -> Selection:
        """Date each interview by the year that its income is for, so many `years` earlier.

        Columns in `already_dated` are filed under the income year already, and stay there.
        """
        return self._then(backdating.backdate, years, _names(already_dated))

    def potential_experience(
        self,
        *,
        age: str,
        schooling: str,
        into: str = "experience",
        min_schooling: float = 12,
        school_age: float = 6,
    ) -> Selection:
        """Write `age - max(schooling, min_schooling) - school_age` as the column `into`.

        `age` and `schooling` name columns. `min_schooling` and `school_age` are numbers of years.
        """
        return self._then(
            transforms.potential_experience, age, schooling, into, min_schooling, school_age
        )

    def top_code(
        self,
        column: str,
        *,
        ceiling: Index | float,
        method: str = "flag",
        by: Names | None = None,
        controls: str = "1",
        logged: bool | None = None,
        margin: float = 0.0,
        seed: int = 0,
    ) -> Selection:
        """Treat values at or above a ceiling as censored.

        Args:
            column: The column of earnings, which is replaced.
            ceiling: A number, or one for each period or row, given as the `index` of `deflate` is.
            method: "flag" marks them in a column of their own, by which a fit allows for them.
                "impute" draws each from a Tobit model of log earnings. That biases a fit, as do
                "drop" and "cap".
            by, controls: The Tobit model is fitted on the formula `controls` in each period, or in
                each cell of the columns `by`.
            logged: Whether the column and the ceiling are logs already.
            margin: Lowers the ceiling by this much, for rounding.
            seed: With the person's id, the period and the column's name, it decides each draw.
        """
        return self._then(
            top_coding.top_code,
            column,
            ceiling,
            method=method,
            by=self._cells(by),
            controls=controls,
            logged=logged,
            margin=margin,
            seed=seed,
        )

    @property
    def losses(self) -> pd.DataFrame:
        """The rows and people that are left, and that were lost, at each step."""
        return summaries.losses(self._rows)

    def mean_earnings(
        self, y: str, *, by: Names = (), experience: str | None = None
    ) -> pd.DataFrame:
        """A frame with the `mean` of the column `y`, and its number of `rows`, in each cell.

        Cells are by the columns `by` and by whole years of `experience`, or with neither, by
        period. If `y` is top-coded, a Tobit model of each cell gives the mean of latent earnings.
        """
        with self._rows.blocks.cleared_on_error():
            means = summaries.mean_earnings(self._rows, y, _names(by), experience)
        announce(summaries.notices_on_means(means))
        return means

    def to_frame(self, *, columns: Names | None = None) -> pd.DataFrame:
        """A frame of the id, the period, and `columns`: by default, all that a step has named.

        A frame that would not fit the memory budget is refused.
        """
        names = None if columns is None else _names(columns)
        with self._rows.blocks.cleared_on_error():
            return output.whole_frame(self._rows, names)

    def save(self, path: PathLike, *, columns: Names | None = None) -> None:
        """Write `to_frame` with these `columns` to `path`, as .parquet, .dta, .csv or .tsv.

        Only a .dta file must fit in memory. An input is never overwritten.
        """
        names = None if columns is None else _names(columns)
        with self._rows.blocks.cleared_on_error():
            output.save(self._rows, path, names)

    @takes(TableOptions, RoleOptions, DoubtOptions, but=["id", "time", "wide"], required=["y"])
    def to_panel(self, **options: Any) -> Panel:
        """The `Panel` of these rows, whose first stage may still use any column of the data."""
        rows = self._rows
        accepted = accepted_codes(options["accept"]) | rows.store.table.roles.accepted
        settled = {"id": rows.scheme.id, "time": rows.scheme.time, "accept": accepted}
        roles = panel_roles(options | settled)
        with rows.blocks.cleared_on_error():
            rows.require_unique()
            table = SelectedTable(rows, roles)
            return panel_of(source_in(table, summaries.as_notices(rows)))

    def __repr__(self) -> str:
        return "\n".join([summaries.losses_text(self._rows), *self._warnings()])

    def _repr_html_(self) -> str:
        return as_html([Section((), self.losses, self._warnings(), row_labels=False)])

    def _warnings(self) -> list[str]:
        return [f"Warning: {n.message}" for n in self._rows.all_notices if n.warning]


def rows_of(selection: Selection) -> SelectedRows:
    return selection._rows
