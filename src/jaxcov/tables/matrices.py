"""Square matrices in files: covariances labelled by period, and a bare Omega."""

import re
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jaxcov.errors import JaxcovError
from jaxcov.periods import Calendar
from jaxcov.tables.columns import label
from jaxcov.tables.period_labels import parse_periods
from jaxcov.tables.period_spellings import is_period
from jaxcov.tables.reading.grids import CellGrid, read_grid
from jaxcov.tables.reading.layout import SUMMARY, TITLE_ROWS
from jaxcov.tables.reading.options import ReadOptions

_STUB = re.compile(r"^[^\W\d]+[ _.]?(?=\d)")  # R's X1980, or Stata's lwage1980
_AGREEMENT = 1e-6  # the share by which two copies may differ, about ten times single precision
_NEGLIGIBLE = 1e-3  # a number below this share of its scale is compared as if it were that large


class FilledCells(NamedTuple):
    """The filled cells of a matrix that is labelled by period, line by line."""

    calendar: Calendar
    row_periods: Int[np.ndarray, " cells"]
    column_periods: Int[np.ndarray, " cells"]
    values: Float[np.ndarray, " cells"]


class _LabelPlaces(NamedTuple):
    """Where a grid has its periods."""

    header: int  # the row above the matrix
    columns: Int[np.ndarray, " columns"]  # the header's cells that are periods
    rows: Int[np.ndarray, " rows"]  # the rows that start with one
    shift: int  # 1 if the header has no cell for the corner, so that its labels stand one too early


def disagree(
    one: Float[np.ndarray, "*cells"],
    other: Float[np.ndarray, "*cells"],
    scale: Float[np.ndarray, "*cells"] | float,
) -> Bool[np.ndarray, "*cells"]:
    """Whether two copies of a number differ by more than single precision would explain."""
    return np.abs(one - other) > _AGREEMENT * np.maximum(np.abs(one), _NEGLIGIBLE * scale)


def _period_label(cell: str) -> str | None:
    """The period that a cell names, if any. A number with decimals is a moment, and no period."""
    text = label(cell)
    if not is_period(text):
        text = _STUB.sub("", text)
    if is_period(text) and not re.fullmatch(r"[+-]?\d+\.\d+", text):
        return text
    return None


def _with_periods(cells: Shaped[np.ndarray, " cells"]) -> Int[np.ndarray, " periods"]:
    return np.flatnonzero([_period_label(cell) is not None for cell in cells])


def read_labelled_matrix(data: object, options: ReadOptions) -> FilledCells | None:
    """The cells of a matrix with periods above and beside it. None if the data is no such thing."""
    grid = read_grid(data, options)
    if not any(map(_period_label, grid.text[-3:, 0])) and _period_label(grid.text[-1, -1]):
        grid = grid.mirrored()  # the labels are on the right
    places = _find_labels(grid)
    if places is None:
        return None
    header, columns, rows, shift = places
    labels = [_period_label(cell) for cell in (*grid.text[rows, 0], *grid.text[header, columns])]
    calendar, periods = parse_periods(
        labels,
        frequency=options.frequency,
        date_order=options.date_order,
        what=f"The set of labels in {grid.name}",
    )
    down = periods[: len(rows)]
    across = periods[len(rows) :]
    _require_counterparts("row", down, across, calendar, grid.name)
    _require_counterparts("column", across, down, calendar, grid.name)
    columns = columns + shift
    unlabelled = np.delete(grid.values[rows], [0, *columns], axis=1)
    if not np.isnan(unlabelled).all():
        raise JaxcovError(
            f"{grid.name} has numbers in a column that is not labelled with a period. Label that "
            "column, or remove it."
        )
    grid.refuse_words(rows, columns)
    values = grid.values[np.ix_(rows, columns)]
    i, j = np.nonzero(~np.isnan(values))
    return FilledCells(calendar, down[i], across[j], values[i, j])


def _require_counterparts(
    side: str,
    these: Int[np.ndarray, " these"],
    those: Int[np.ndarray, " those"],
    calendar: Calendar,
    name: str,
) -> None:
    """Refuse a period that stands twice on one side of the matrix, or not on the other."""
    for period in these:
        if (these == period).sum() > 1 or period not in those:
            raise JaxcovError(
                f"The {side} labelled {calendar.label(period)} in {name} is repeated or "
                "has no counterpart. Give each period one row and one column."
            )


def _find_labels(grid: CellGrid) -> _LabelPlaces | None:
    """The first row that has periods enough to head the rows below that start with one."""
    labelled = _with_periods(grid.text[:, 0])
    for header, cells in enumerate(grid.text[:TITLE_ROWS]):
        columns = _with_periods(cells)
        rows = labelled[labelled > header]
        if len(columns) < 2 or 2 * len(columns) < len(rows) or len(rows) < 2:
            continue
        cornerless = columns[0] == 0 and len(columns) == len(rows) and not cells[-1]
        if not cornerless:
            columns = columns[columns > 0]
        unlabelled = np.setdiff1d(np.arange(header + 1, len(grid.text)), rows)
        has_numbers = ~np.isnan(grid.values[unlabelled, 1:]).all(axis=1)
        for row in unlabelled[has_numbers]:
            if not SUMMARY.fullmatch(grid.text[row, 0].lower()):
                raise JaxcovError(
                    f"Row {grid.lines[row]} of {grid.name} has numbers but does not start with a "
                    "period. Label it like the columns, or remove it."
                )
        return _LabelPlaces(header, columns, rows, int(cornerless))
    return None


def read_omega(path: object, **options: Any) -> Float[np.ndarray, "moments moments"]:
    """A symmetric matrix from a file of bare numbers, full or triangular."""
    grid = read_grid(path, ReadOptions(**options))
    numeric = ~np.isnan(grid.values)
    # Titles and notes have no numbers, and row names are words all the way down.
    rows = np.flatnonzero(numeric.any(axis=1))
    columns = np.flatnonzero(numeric.any(axis=0))
    grid.refuse_words(rows, columns)
    omega = _without_numbering(grid.values[np.ix_(rows, columns)])
    if omega.shape[0] != omega.shape[1] or not omega.size:
        raise JaxcovError(
            f"{grid.name} has {omega.shape[0]} rows and {omega.shape[1]} columns of numbers. "
            "Omega must be square, with a row for each moment and no labels."
        )
    omega = np.where(np.isnan(omega), omega.T, omega)
    _refuse_cells(np.isnan(omega), "is empty, and so is its mirror cell", grid.name)
    standard_errors = np.sqrt(np.abs(omega.diagonal()))
    differs = disagree(omega, omega.T, np.outer(standard_errors, standard_errors))
    _refuse_cells(differs, "differs from its mirror cell", grid.name)
    return (omega + omega.T) / 2


def _refuse_cells(wrong: Bool[np.ndarray, "moments moments"], fault: str, name: str) -> None:
    if wrong.any():
        row, column = np.argwhere(wrong)[0] + 1
        raise JaxcovError(
            f"In {name}, row {row}, column {column} of the matrix {fault}. Omega must "
            "be symmetric: give all of it, or one triangle with the other left empty."
        )


def _without_numbering(
    values: Float[np.ndarray, "rows columns"],
) -> Float[np.ndarray, "kept_rows kept_columns"]:
    """Drop the 0, 1, 2, ... that pandas and R put above and beside a matrix."""
    if values.size and _is_numbering(values[0]):
        values = values[1:]
    if values.size and _is_numbering(values[:, 0]):
        values = values[:, 1:]
    return values


def _is_numbering(cells: Float[np.ndarray, " cells"]) -> bool:
    filled = cells[~np.isnan(cells)]
    return len(filled) > 2 and filled[0] in (0, 1) and bool((np.diff(filled) == 1).all())
