"""Steps that write a column from other columns of the same person."""

from __future__ import annotations

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxcov.errors import require_choice
from jaxcov.people.screening import ColumnProfile, survey_codes
from jaxcov.selection.block_rows import BlockRows, RowArrays
from jaxcov.selection.filters import missing_note
from jaxcov.selection.flag_lineage import flag_ahead
from jaxcov.selection.indexes import Index, Period, row_index
from jaxcov.selection.selected import SelectedRows
from jaxcov.tables.blocks import n_true
from jaxcov.tables.columns import count, encode
from jaxcov.tables.expressions import evaluate, require_one_value

_ROUNDING = 1e-9  # in years, so that a change of exactly one counts as one


def define(selected: SelectedRows, column: str, expression: str) -> SelectedRows:
    """Write the value of an expression."""

    def in_block(rows: BlockRows) -> tuple[RowArrays, int]:
        values, _ = evaluate(expression, rows)
        is_infinite = np.isinf(values)
        values = np.where(is_infinite, np.nan, values)
        return rows.arrays.writing(column, values), n_true(is_infinite)

    names = selected.columns_in(expression)
    selected.require_writable(column)
    selected = flag_ahead(selected, column, names, lambda rows: evaluate(expression, rows)[0])
    selected, n_infinite = selected.changed(in_block, names)
    note = f"Infinite, and so missing, in {count(n_infinite, 'row')}." if n_infinite else ""
    step = f"define {column} = {' '.join(expression.split())}"
    return selected.using(*names).wrote(column).after(step, note)


def deflate(
    selected: SelectedRows, column: str, index: Index, base: Period | None, into: str
) -> SelectedRows:
    """Divide a column by a price index."""
    selected.require_writable(into)
    selected = flag_ahead(selected, into, [column])
    selected, index_by_row = row_index(selected.using(column), index, base)

    def in_block(rows: BlockRows) -> tuple[RowArrays, tuple[int, ColumnProfile]]:
        values = rows.numbers(column)
        prices = index_by_row.positive_in(rows)
        n_lost = n_true(np.isnan(prices) & ~np.isnan(values))
        return rows.arrays.writing(into, values / prices), (n_lost, _profile(values))

    selected, (n_lost, profile) = selected.changed(in_block, [column, *index_by_row.columns])
    note = f"No index, and so missing, in {count(n_lost, 'row')}." if n_lost else ""
    step = f"deflate {column}" if base is None else f"deflate {column} to {base} prices"
    return selected.noting(*survey_codes(profile, column)).wrote(into).after(step, note)


def log(selected: SelectedRows, column: str, into: str) -> SelectedRows:
    """Take logs, and drop the rows that are not positive."""

    def in_block(rows: BlockRows) -> tuple[RowArrays, tuple[int, ColumnProfile]]:
        values = rows.numbers(column)
        positive = values > 0
        arrays = rows.arrays.keeping(positive).writing(into, np.log(values[positive]))
        return arrays, (n_true(np.isnan(values)), _profile(values))

    selected.require_writable(into)
    selected = flag_ahead(selected, into, [column])
    selected, (n_missing, profile) = selected.changed(in_block, [column])
    selected = selected.noting(*survey_codes(profile, column)).using(column).wrote(into)
    return selected.after(f"log of {column}, where positive", missing_note(n_missing))


def _profile(values: Float[np.ndarray, " rows"]) -> ColumnProfile:
    """What shows codes such as 9999999, before logs or prices disguise them."""
    return ColumnProfile.of(values[values > 0])


def consistent_age(selected: SelectedRows, column: str, into: str, rule: str) -> SelectedRows:
    """Write an age that rises with time, from one date of birth for each person."""

    def in_block(rows: BlockRows) -> tuple[RowArrays, int]:
        reported = rows.numbers(column)
        if rule == "first":
            age = _age_from_first_report(rows, reported, column)
        else:
            age = _age_from_median_birth(rows, reported)
        changed = np.abs(age - reported) >= 1 - _ROUNDING
        return rows.arrays.writing(into, age), n_true(changed)

    require_choice("rule", rule, ("first", "median"))
    selected.require_writable(into)
    selected, n_changed = selected.changed(in_block, [column])
    note = f"Changed by a year or more in {count(n_changed, 'row')}."
    return selected.using(column).wrote(into).after(f"{into} from the {rule} report", note)


def _age_from_first_report(
    rows: BlockRows, reported: Float[np.ndarray, " rows"], column: str
) -> Float[np.ndarray, " rows"]:
    report_dates = pd.Series(np.where(np.isnan(reported), np.nan, rows.period))
    first_date = report_dates.groupby(rows.person).transform("first").to_numpy()
    require_one_value(rows, reported, rows.period == first_date, f"the first report of {column}")
    first_age = pd.Series(reported).groupby(rows.person).transform("first").to_numpy()
    return first_age + (rows.period - first_date) / rows.calendar.per_year


def _age_from_median_birth(
    rows: BlockRows, reported: Float[np.ndarray, " rows"]
) -> Float[np.ndarray, " rows"]:
    per_year = rows.calendar.per_year
    births = pd.Series(rows.period - reported * per_year)
    median = births.groupby(rows.person).transform("median")
    # Whole ages stay whole when the median falls between two reports.
    has_fractions = (births % 1 > 0).groupby(rows.person).transform("any")
    birth = np.where(has_fractions, median, median.round())
    return (rows.period - birth) / per_year


def fill(selected: SelectedRows, column: str, direction: str, within: float | None) -> SelectedRows:
    """Fill the gaps in a column from the same person's other rows."""
    require_choice("direction", direction, ("nearest", "forward", "backward"))
    selected.require_writable(column)
    selected.require_unique()
    reach = np.inf if within is None else within * selected.scheme.calendar.per_year

    def in_block(rows: BlockRows) -> tuple[RowArrays, tuple[int, int]]:
        values = rows[column]
        codes, _ = encode(values)
        known = codes >= 0
        donor = _donors(rows, known, direction, reach)
        n_filled = n_true(known[donor] & ~known)
        n_empty = n_true(~known[donor])
        return rows.arrays.writing(column, values.take(donor)), (n_filled, n_empty)

    selected, (n_filled, n_empty) = selected.changed(in_block, [column])
    note = f"Filled {count(n_filled, 'row')}; {n_empty:,} still empty."
    return selected.wrote(column).after(f"fill {column}, {direction}", note)


def _donors(
    rows: BlockRows, known: Bool[np.ndarray, " rows"], direction: str, reach: float
) -> Int[np.ndarray, " rows"]:
    """The row from which each takes its value. That is itself if it has one, or if none serves."""

    def distance(donor: Int[np.ndarray, " rows"]) -> Float[np.ndarray, " rows"]:
        apart = np.abs(rows.period[donor] - rows.period)
        serves = known[donor] & (rows.person[donor] == rows.person) & (apart <= reach)
        return np.where(serves, apart, np.inf)

    here = np.arange(len(rows))
    last_known = np.maximum.accumulate(np.where(known, here, 0))
    next_known = np.minimum.accumulate(np.where(known, here, len(rows) - 1)[::-1])[::-1]
    never = np.full(len(rows), np.inf)
    back = never if direction == "backward" else distance(last_known)
    ahead = never if direction == "forward" else distance(next_known)
    nearest = np.where(back <= ahead, last_known, next_known)
    is_found = np.isfinite(np.minimum(back, ahead))
    return np.where(is_found, nearest, here)


def potential_experience(
    selected: SelectedRows,
    age: str,
    schooling: str,
    into: str,
    min_schooling: float,
    school_age: float,
) -> SelectedRows:
    """Write the years since leaving school."""

    def in_block(rows: BlockRows) -> tuple[RowArrays, int]:
        years_at_school = np.maximum(rows.numbers(schooling), min_schooling)
        years = rows.numbers(age) - years_at_school - school_age
        return rows.arrays.writing(into, years), n_true(np.isnan(years))

    selected.require_writable(into)
    selected, n_missing = selected.changed(in_block, [age, schooling])
    step = f"{into} = {age} - max({schooling}, {min_schooling:g}) - {school_age:g}"
    return selected.using(age, schooling).wrote(into).after(step, missing_note(n_missing))
