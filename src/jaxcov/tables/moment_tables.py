"""Moments that were computed elsewhere: a long table of `s`, `t` and `value`, or a matrix."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int, Shaped

from jaxcov.doubts import Doubt
from jaxcov.errors import JaxcovError, Notice
from jaxcov.periods import Calendar
from jaxcov.tables.columns import (
    dropped,
    encode,
    find_column,
    label,
    no_column,
    numbers,
    place,
)
from jaxcov.tables.matrices import FilledCells, disagree, read_labelled_matrix
from jaxcov.tables.period_labels import encode_periods
from jaxcov.tables.reading.formats import open_table
from jaxcov.tables.reading.options import ReadOptions
from jaxcov.tables.reading.table import InputTable
from jaxcov.tables.similar import lookalikes

_REQUIRED = ("s", "t", "value")
_NEAR_ONE = 1e-4  # a variance so near to 1 is a rounded correlation


@dataclass(frozen=True, eq=False)
class MomentTable:
    """Each unordered pair of dates in a group once, in the file's order, with `s <= t`."""

    calendar: Calendar
    s: Int[np.ndarray, " moments"]
    t: Int[np.ndarray, " moments"]
    value: Float[np.ndarray, " moments"]
    n: Float[np.ndarray, " moments"] | None
    group: Shaped[np.ndarray, " moments"] | None
    # Each moment's position among the file's `n_rows` data rows. A matrix counts as one row for
    # each moment, in the order in which they first appear when it is read line by line.
    rows: Int[np.ndarray, " moments"]
    n_rows: int
    notices: tuple[Notice, ...] = ()

    def take(self, which: Int[np.ndarray, " chosen"]) -> "MomentTable":
        """The moments at these positions."""
        return replace(
            self,
            s=self.s[which],
            t=self.t[which],
            value=self.value[which],
            n=None if self.n is None else self.n[which],
            group=None if self.group is None else self.group[which],
            rows=self.rows[which],
        )


def read_moment_table(data: object, **reading: Any) -> MomentTable:
    """Read a file or a frame. `reading` holds fields of `ReadOptions`."""
    options = ReadOptions(**reading)
    table = open_table(data, options, (*_REQUIRED, "group", "n"))
    absent = [name for name in _REQUIRED if find_column(name, table.columns) is None]
    if not absent:
        moments = _each_pair_once(_from_long_table(table, options), table.name)
        return _screened(moments, table.name)
    if len(absent) == 1:
        raise no_column(absent[0], table.columns, table.name)
    matrix = read_labelled_matrix(data, options)
    if matrix is None:
        raise JaxcovError(
            f"{table.name} holds no moments that jaxcov can read. Give it the columns s, t and "
            "value, or make it a square matrix with periods above the columns and beside the rows."
        )
    return _screened(_from_matrix(matrix, table.name), table.name)


def _from_matrix(matrix: FilledCells, name: str) -> MomentTable:
    s = np.minimum(matrix.row_periods, matrix.column_periods)
    t = np.maximum(matrix.row_periods, matrix.column_periods)
    cells = MomentTable(matrix.calendar, s, t, matrix.values, None, None, np.arange(len(s)), len(s))
    moments = _each_pair_once(cells, name)
    n_found = len(moments.s)
    n_periods = len(np.union1d(s, t))
    n_pairs = n_periods * (n_periods + 1) // 2
    empty = dropped(n_pairs - n_found, "moment", "that the matrix leaves empty")
    return replace(moments, rows=np.arange(n_found), n_rows=n_found, notices=tuple(empty))


def _from_long_table(table: InputTable, options: ReadOptions) -> MomentTable:
    optional = [name for name in ("group", "n") if find_column(name, table.columns) is not None]
    frame, notices = table.read([*_REQUIRED, *optional])
    value = numbers(frame["value"])
    has_value = ~np.isnan(value)
    has_date = (encode(frame["s"])[0] >= 0) | (encode(frame["t"])[0] >= 0)
    is_data = has_value | has_date  # any other row is a blank line, which Omega has no row for
    rows = np.flatnonzero(has_value[is_data])
    notices += dropped(is_data.sum() - len(rows), "moment", "with no value")
    frame = frame[has_value]
    value = value[has_value]
    if not len(frame):
        raise JaxcovError(f"{table.name} has column names but no moments. Check the file.")
    calendar, waves, codes = encode_periods(
        pd.concat([frame["s"], frame["t"]]),
        frequency=options.frequency,
        date_order=options.date_order,
        what=f"Column 's' or 't' of {table.name}",
    )
    codes = codes.reshape(2, -1)
    _require(codes.min(axis=0) >= 0, frame["s"], "both dates", table.name)
    group = None
    if "group" in frame:
        member, labels = encode(frame["group"])
        if len(labels):
            _require(member >= 0, frame["group"], "a group", table.name)
            notices += lookalikes(labels, "group")
            group = np.array([label(each) for each in labels])[member]
    n = None
    if "n" in frame:
        counts = numbers(frame["n"])
        if not np.isnan(counts).all():
            _require(counts > 0, frame["n"], "a positive n", table.name)
            n = counts
    s, t = np.sort(waves[codes], axis=0)
    return MomentTable(calendar, s, t, value, n, group, rows, int(is_data.sum()), tuple(notices))


def _require(fine: Bool[np.ndarray, " rows"], column: pd.Series, need: str, name: str) -> None:
    """Refuse the first row that is not `fine`, and say what it needs."""
    if not fine.all():
        raise JaxcovError(
            f"The moment in {place(column, int(fine.argmin()))} of {name} needs {need}. Fill it "
            "in, or remove the row."
        )


def _each_pair_once(table: MomentTable, name: str) -> MomentTable:
    """The table without the rows that repeat or mirror an earlier one, with which they agree."""
    if not len(table.s):
        raise JaxcovError(f"{name} has labels but no moments. Check the file.")
    keys = pd.DataFrame({"s": table.s, "t": table.t, "group": table.group})
    pair = keys.groupby(list(keys), sort=False, dropna=False).ngroup().to_numpy()
    _, firsts = np.unique(pair, return_index=True)
    earlier = table.value[firsts[pair]]
    clash = np.flatnonzero(disagree(earlier, table.value, np.abs(table.value).max()))
    if len(clash):
        i = clash[0]
        where = "" if table.group is None else f" in group {table.group[i]}"
        raise JaxcovError(
            f"{name} gives two values for the moment of {table.calendar.label(table.s[i])} and "
            f"{table.calendar.label(table.t[i])}{where}: {earlier[i]:.10g} and "
            f"{table.value[i]:.10g}. Mirror cells must agree. Correct one or leave it empty, or "
            "if they belong to different groups, name those in a column 'group'."
        )
    repeats = dropped(len(pair) - len(firsts), "row", "that only repeated or mirrored another")
    return replace(table.take(np.sort(firsts)), notices=(*table.notices, *repeats))


def _screened(table: MomentTable, name: str) -> MomentTable:
    """The table, with a doubt if it seems to hold correlations."""
    variances = table.value[table.s == table.t]
    if len(variances) < 2 or np.abs(variances - 1).max() > _NEAR_ONE:
        return table
    message = (
        f"Every variance in {name} is 1, so it seems to hold correlations. The models describe "
        "covariances, and their estimates from correlations are not variances of earnings."
    )
    remedy = "Multiply each cell by its two periods' standard deviations."
    return replace(table, notices=(*table.notices, Doubt("correlations", message, remedy=remedy)))
