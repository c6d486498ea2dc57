"""`Selection`: from a raw file to the estimation sample, one step at a time."""

from __future__ import annotations

import datetime as dt
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from jaxcov.api.panel import Panel, panel_of
from jaxcov.boundary import public
from jaxcov.data.origin import open_panel
from jaxcov.data.reading.options import ReadOptions
from jaxcov.data.roles import Codes, as_names
from jaxcov.data.selection import filters, summaries, top_coding, transforms
from jaxcov.data.selection.indexes import Index
from jaxcov.data.selection.loading import load_rows
from jaxcov.data.selection.rows import Rows, SelectedTable
from jaxcov.data.selection.spells import load_spells
from jaxcov.data.writing import write_table
from jaxcov.doubts import Accept, accepted_codes
from jaxcov.errors import JaxcovError
from jaxcov.files import PathLike, protect_inputs

Names = str | Sequence[str]
Period = int | str


def _names(names: Names) -> list[str]:
    if not isinstance(names, Iterable):
        raise JaxcovError(f"Give a column's name or stub, or a list of them, not {names!r}.")
    return [names] if isinstance(names, str) else list(names)


@public
class Selection:
    """Rows of a file or frame, and the steps that led to them. Each step returns a new one.

    Args:
        data: A path, or a pandas, polars or Arrow table.
        id: The column that identifies people. A wide table needs none.
        time: The column of periods, or for a wide table, the name to give it.
        wide: For a wide table, the stubs whose suffixes make up the periods.
        missing: Codes that mean missing, such as `"income=-9"`.
        frequency, date_order, delimiter, decimal, encoding, header_row, sheet, columns: As in
            `read_panel`, for what a file leaves open.
        accept: Codes of doubts about the data, such as "survey_codes", to go on in spite of.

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

    def __init__(
        self,
        data: Any,
        *,
        id: str | None = None,
        time: str | None = None,
        wide: Names = (),
        missing: Codes = (),
        frequency: str | None = None,
        date_order: str | None = None,
        delimiter: str | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
        header_row: int | None = None,
        sheet: str | None = None,
        columns: str | Sequence[str] | None = None,
        accept: Accept = (),
    ) -> None:
        options = ReadOptions(
            frequency=frequency,
            date_order=date_order,
            delimiter=delimiter,
            decimal=decimal,
            encoding=encoding,
            header_row=header_row,
            sheet=sheet,
            columns=columns,
        )
        self._rows = load_rows(
            data, options, id=id, time=time, stubs=_names(wide), missing=missing, accept=accept
        )

    @classmethod
    def _of(cls, rows: Rows) -> Selection:
        selection = cls.__new__(cls)
        selection._rows = rows
        return selection

    @classmethod
    def from_spells(
        cls,
        data: Any,
        *,
        id: str,
        start: str,
        end: str,
        wage: str,
        drop_within: str = "quarter",
        until: str | dt.date | None = None,
        missing: Codes = (),
        date_order: str | None = None,
        delimiter: str | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
        header_row: int | None = None,
        sheet: str | None = None,
        columns: str | Sequence[str] | None = None,
        accept: Accept = (),
    ) -> Selection:
        """A `Selection` of each person's best-paid job in each quarter, after Hoffmann (2019).

        It adds the columns `time` and `days`, the length of the quarter.

        Args:
            data: A path or a table, with a row for each spell.
            id, start, end, wage: The columns of the person, the spell's dates and its daily wage.
            drop_within: Drop spells that start and end within one "quarter" or "month", or "none".
            until: Spells that end after this date, or have no end, end then.
            missing, date_order, delimiter, decimal, encoding, header_row, sheet, columns: As in
                `Selection`.
            accept: Likewise.
        """
        roles = {"id": id, "start": start, "end": end, "wage": wage}
        options = ReadOptions(
            date_order=date_order,
            delimiter=delimiter,
            decimal=decimal,
            encoding=encoding,
            header_row=header_row,
            sheet=sheet,
            columns=columns,
        )
        return cls._of(
            load_spells(
                data,
                options,
                **roles,
                drop_within=drop_within,
                until=until,
                missing=missing,
                accept=accept,
            )
        )

    def keep(self, condition: str, *, people: str | None = None) -> Selection:
        """Keep the rows where a `condition` such as `"25 <= age <= 60"` holds.

        With `people`, keep all rows of those for whom it "ever" or "always" does.
        """
        return self._of(filters.keep(self._rows, condition, people))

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
        return self._of(filters.keep_between(self._rows, column, low, high, index, base, inclusive))

    def trim(
        self, column: str, *, low: float = 0.0, high: float = 0.0, by: Names | None = None
    ) -> Selection:
        """Drop the rows in the bottom share `low` and the top share `high` of `column`.

        Shares are of each period, or of each cell of the columns `by`.
        """
        cells = _names(self._rows.time if by is None else by)
        return self._of(filters.trim(self._rows, column, low, high, cells))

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
        cells = _names(self._rows.time if by is None else by)
        return self._of(filters.winsorize(self._rows, column, low, high, cells, into or column))

    def min_years(
        self, years: int, *, consecutive: bool = False, column: str | None = None
    ) -> Selection:
        """Keep people with at least so many `years` of rows, or of values in `column`.

        With `consecutive`, those must be in neighbouring waves.
        """
        return self._of(filters.min_years(self._rows, years, consecutive, column))

    def define(self, column: str, expression: str) -> Selection:
        """Write `column` from an `expression` such as `"income / hours"`."""
        return self._of(transforms.define(self._rows, column, expression))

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
        return self._of(transforms.deflate(self._rows, column, index, base, into or column))

    def log(self, column: str, *, into: str | None = None) -> Selection:
        """Take logs of `column`, in place or `into` another. Rows that are not positive go."""
        return self._of(transforms.log(self._rows, column, into or column))

    def consistent_age(
        self, column: str, *, into: str | None = None, rule: str = "first"
    ) -> Selection:
        """Age from one date of birth for each person.

        Args:
            column, into: The column of reported ages, and another to write if it is to stay.
            rule: "first" takes the date from the first report. "median" takes the median of the
                dates that all the reports imply, which a few wrong ones do not move.
        """
        return self._of(transforms.consistent_age(self._rows, column, into or column, rule))

    def fill(
        self, column: str, *, direction: str = "nearest", within: float | None = None
    ) -> Selection:
        """Fill gaps in `column` from the person's other waves, at most `within` years away.

        `direction` is "nearest", with the earlier wave in a tie, "forward" or "backward".
        """
        return self._of(transforms.fill(self._rows, column, direction, within))

    def backdate(self, *, years: int = 1, already_dated: Names = ()) -> Selection:
        """Date each interview by the year that its income is for, so many `years` earlier.

        Columns in `already_dated` are filed under the income year already, and stay there.
        """
        return self._of(transforms.backdate(self._rows, years, _names(already_dated)))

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
        return self._of(
            transforms.potential_experience(
                self._rows, age, schooling, into, min_schooling, school_age
            )
        )

    def top_code(
        self,
        column: str,
        *,
        ceiling: Index | float,
        method: str = "impute",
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
            method: "impute" draws each from a Tobit model of log earnings; or "drop" or "cap".
            by, controls: The Tobit model is fitted on the formula `controls` in each period, or in
                each cell of the columns `by`.
            logged: Whether the column and the ceiling are logs already.
            margin: Lowers the ceiling by this much, for rounding.
            seed: Decides the draws.
        """
        cells = _names(self._rows.time if by is None else by)
        return self._of(
            top_coding.top_code(
                self._rows,
                column,
                ceiling,
                method=method,
                by=cells,
                controls=controls,
                logged=logged,
                margin=margin,
                seed=seed,
            )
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
        period.
        """
        return summaries.mean_earnings(self._rows, y, _names(by), experience)

    def to_frame(self, *, columns: Names | None = None) -> pd.DataFrame:
        """A frame of the id, the period, and `columns`: by default, all that a step has named."""
        return self._frame(columns)

    def _frame(self, columns: Names | None) -> pd.DataFrame:
        rows = self._rows
        chosen = rows.used if columns is None else _names(columns)
        names = [rows.id, rows.time, *replace(rows, used=()).using(*chosen).used]
        return pd.DataFrame({name: rows.output(name) for name in names}).reset_index(drop=True)

    def save(self, path: PathLike, *, columns: Names | None = None) -> None:
        """Write `to_frame` with these `columns` to `path`, as .parquet, .dta, .csv or .tsv.

        An input is never overwritten.
        """
        protect_inputs(path, self._rows.inputs)
        self._rows.require_unique()
        write_table(self._frame(columns), path)

    def to_panel(
        self,
        *,
        y: str | Sequence[str],
        experience: str | None = None,
        entry_age: float | None = None,
        cohort: str | None = None,
        cluster: str | None = None,
        person_weight: str | None = None,
        missing: Codes = (),
        experience_unit: str | None = None,
        already_differenced: bool = False,
        period_weight: str | None = None,
        cluster_rule: str | None = None,
        accept: Accept = (),
    ) -> Panel:
        """The `Panel` of these rows.

        Args:
            y: The column of log earnings, or a list of columns.
            experience, entry_age, experience_unit, cohort, cluster, cluster_rule: As in `Panel`.
            person_weight, period_weight, missing, already_differenced, accept: Likewise.
        """
        rows = self._rows
        rows.require_unique()
        labels = (experience, cohort, cluster, person_weight, period_weight)
        for name in filter(None, (*as_names(y), *labels)):
            rows[name]  # so that what the reader says of it is among the notices
        source = open_panel(
            SelectedTable(rows),
            ReadOptions(),
            wide=False,
            missing=missing,
            accept=accepted_codes(accept) | rows.store.accepted,
            notices=summaries.as_notices(rows),
            id=rows.id,
            time=rows.time,
            y=y,
            already_differenced=bool(already_differenced),
            experience=experience,
            entry_age=entry_age,
            experience_unit=experience_unit,
            cohort=cohort,
            cluster=cluster,
            person_weight=person_weight,
            period_weight=period_weight,
            cluster_rule=cluster_rule,
        )
        return panel_of(source)

    def __repr__(self) -> str:
        warned = [f"Warning: {n.message}" for n in self._rows.all_notices if n.warning]
        return "\n".join([summaries.losses_text(self._rows), *warned])


def rows_of(selection: Selection) -> Rows:
    return selection._rows
