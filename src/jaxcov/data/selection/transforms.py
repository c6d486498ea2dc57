"""Steps that write a column, or move rows in time."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxcov.data.columns import count, encode
from jaxcov.data.expressions import evaluate, require_one_value
from jaxcov.data.period_labels import MAX_GAP_YEARS
from jaxcov.data.screening import survey_codes
from jaxcov.data.selection.filters import missing_note
from jaxcov.data.selection.indexes import Index, positive_by_row
from jaxcov.data.selection.rows import Rows
from jaxcov.errors import JaxcovError, require_choice, require_count


def define(rows: Rows, column: str, expression: str) -> Rows:
    values, names = evaluate(expression, rows)
    infinite = np.isinf(values)
    note = f"Infinite, and so missing, in {count(infinite.sum(), 'row')}." if infinite.any() else ""
    rows = rows.using(*names).writing(column, np.where(infinite, np.nan, values))
    return rows.after(f"define {column} = {' '.join(expression.split())}", note=note)


def _screened(rows: Rows, column: str, values: np.ndarray) -> Rows:
    """Doubt codes such as 9999999 now, because logs or prices would disguise them."""
    return rows.using(column).noting(*survey_codes(values[values > 0], column))


def deflate(rows: Rows, column: str, index: Index, base: Any, into: str) -> Rows:
    values = rows.numbers(column)
    rows, prices = positive_by_row(_screened(rows, column, values), index, base)
    lost = (np.isnan(prices) & ~np.isnan(values)).sum()
    note = f"No index, and so missing, in {count(lost, 'row')}." if lost else ""
    step = f"deflate {column}" + ("" if base is None else f" to {base} prices")
    return rows.writing(into, values / prices).after(step, note=note)


def log(rows: Rows, column: str, into: str) -> Rows:
    values = rows.numbers(column)
    positive = values > 0
    logs = np.log(values, out=np.full(len(values), np.nan), where=positive)
    rows = _screened(rows, column, values).writing(into, logs)
    return rows.after(f"log of {column}, where positive", positive, missing_note(np.isnan(values)))


def consistent_age(rows: Rows, column: str, into: str, rule: str) -> Rows:
    require_choice("rule", rule, ("first", "median"))
    reported, per_year = rows.numbers(column), rows.calendar.per_year
    if rule == "first":
        dates = pd.Series(np.where(np.isnan(reported), np.nan, rows.period)).groupby(rows.person)
        first = dates.transform("first").to_numpy()
        require_one_value(rows, reported, rows.period == first, f"the first report of {column}")
        start = pd.Series(reported).groupby(rows.person).transform("first").to_numpy()
        age = start + (rows.period - first) / per_year
    else:
        births = pd.Series(rows.period - reported * per_year)
        median = births.groupby(rows.person).transform("median")
        # Whole ages stay whole when the median falls between two reports.
        fractional = (births % 1 > 0).groupby(rows.person).transform("any")
        age = (rows.period - np.where(fractional, median, median.round())) / per_year
    changed = np.abs(age - reported) >= 1 - 1e-9
    note = f"Changed by a year or more in {count(changed.sum(), 'row')}."
    return rows.using(column).writing(into, age).after(f"{into} from the {rule} report", note=note)


def fill(rows: Rows, column: str, direction: str, within: float | None) -> Rows:
    require_choice("direction", direction, ("nearest", "forward", "backward"))
    rows.require_unique()
    values = rows[column]
    known = encode(values)[0] >= 0
    here = np.arange(len(rows))
    before = np.maximum.accumulate(np.where(known, here, 0))
    after = np.minimum.accumulate(np.where(known, here, len(rows) - 1)[::-1])[::-1]
    reach = np.inf if within is None else within * rows.calendar.per_year

    def distance(donor: np.ndarray, allowed: bool) -> np.ndarray:
        apart = np.abs(rows.period[donor] - rows.period)
        usable = known[donor] & (rows.person[donor] == rows.person) & (apart <= reach) & allowed
        return np.where(usable, apart, np.inf)

    back, ahead = distance(before, direction != "backward"), distance(after, direction != "forward")
    found = np.isfinite(np.minimum(back, ahead))
    donor = np.where(found, np.where(back <= ahead, before, after), here)
    note = (
        f"Filled {count((found & ~known).sum(), 'row')}; {(~found & ~known).sum():,} still empty."
    )
    return rows.writing(column, values.take(donor)).after(f"fill {column}, {direction}", note=note)


def backdate(rows: Rows, years: int, already_dated: Sequence[str]) -> Rows:
    require_count("years", years, 1)
    if years > MAX_GAP_YEARS:
        raise JaxcovError(
            f"years is how far to move each row, at most {MAX_GAP_YEARS}, not {years}."
        )
    shift, note = years * rows.calendar.per_year, ""
    if already_dated:
        rows.require_unique()
        earlier = pd.Index(rows.key).get_indexer(rows.key - shift)
        orphaned = np.ones(len(rows), bool)
        orphaned[earlier[earlier >= 0]] = False
        lost = np.zeros(len(rows), bool)
        for name in dict.fromkeys(already_dated):
            values = rows[name]
            lost |= orphaned & values.notna().to_numpy()
            rows = rows.writing(name, pd.Series(values.array.take(earlier, allow_fill=True)))
        if lost.any():
            note = f"The values of {count(lost.sum(), 'row')} had no later interview to go with."
    rows = replace(rows, period=rows.period - shift)
    return rows.after(f"date each row {count(years, 'year')} earlier", note=note)


def potential_experience(
    rows: Rows, age: str, schooling: str, into: str, min_schooling: float, school_age: float
) -> Rows:
    years = rows.numbers(age) - np.maximum(rows.numbers(schooling), min_schooling) - school_age
    step = f"{into} = {age} - max({schooling}, {min_schooling:g}) - {school_age:g}"
    rows = rows.using(age, schooling).writing(into, years)
    return rows.after(step, note=missing_note(np.isnan(years)))
