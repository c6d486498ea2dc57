"""Steps that leave rows out, or pull their tails in."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxcov.data.columns import as_stored, count, fold, numbers
from jaxcov.data.expressions import evaluate
from jaxcov.data.selection.indexes import Index, positive_by_row
from jaxcov.data.selection.rows import Rows
from jaxcov.errors import JaxcovError, require_choice, require_count


def missing_note(absent: np.ndarray) -> str:
    return f"{count(absent.sum(), 'row')} had a missing value." if absent.any() else ""


def keep(rows: Rows, condition: str, people: str | None) -> Rows:
    truth, names = evaluate(condition, rows)
    holds = (truth != 0) & ~np.isnan(truth)
    # Steps travel with results as notices, which must name nobody.
    names_people = fold(rows.id) in map(fold, names)
    text = f"a condition on {rows.id}" if names_people else " ".join(condition.split())
    if people is None:
        return rows.using(*names).after(f"keep {text}", holds, missing_note(np.isnan(truth)))
    require_choice("value of people", people, ("ever", "always"))
    ever = np.bincount(rows.person, holds) > 0
    chosen = ever if people == "ever" else ever & (np.bincount(rows.person, truth == 0) == 0)
    return rows.using(*names).after(f"keep people with {text} {people}", chosen[rows.person])


def keep_between(
    rows: Rows,
    column: str,
    low: float | None,
    high: float | None,
    index: Index | None,
    base: Any,
    inclusive: str,
) -> Rows:
    require_choice("value of inclusive", inclusive, ("both", "neither", "low", "high"))
    if low is None and high is None:
        raise JaxcovError("keep_between needs low, high or both.")
    if (index is None) != (base is None):
        raise JaxcovError("Give both index and base, the period in which the bounds are as stated.")
    cells = rows[column]
    values, scale = numbers(cells), np.ones(1)
    if index is not None:
        rows, scale = positive_by_row(rows, index, base)
    inside, text = np.ones(len(rows), bool), column
    if low is not None:
        closed, least = inclusive in ("both", "low"), as_stored(low * scale, cells)
        inside &= values >= least if closed else values > least
        text = f"{low:g} {'<=' if closed else '<'} {text}"
    if high is not None:
        closed, most = inclusive in ("both", "high"), as_stored(high * scale, cells)
        inside &= values <= most if closed else values < most
        text = f"{text} {'<=' if closed else '<'} {high:g}"
    step = f"keep {text}" + ("" if index is None else f", indexed to {base}")
    return rows.using(column).after(step, inside, missing_note(np.isnan(values * scale)))


def trim(rows: Rows, column: str, low: float, high: float, by: Sequence[str]) -> Rows:
    values, least, most, step = _tails("trim", rows, column, low, high, by)
    inside = (values >= least) & (values <= most)
    return rows.using(column, *by).after(step, inside, missing_note(np.isnan(values + least)))


def winsorize(
    rows: Rows, column: str, low: float, high: float, by: Sequence[str], into: str
) -> Rows:
    values, least, most, step = _tails("winsorize", rows, column, low, high, by)
    note = f"Changed {count(((values < least) | (values > most)).sum(), 'row')}. "
    rows = rows.using(column, *by).writing(into, np.clip(values, least, most))
    return rows.after(step, note=(note + missing_note(np.isnan(values + least))).strip())


def _tails(
    verb: str, rows: Rows, column: str, low: float, high: float, by: Sequence[str]
) -> tuple[np.ndarray, np.ndarray, np.ndarray, str]:
    """The values, the two quantiles of their cells, and the step in words."""
    if not (0 <= low < 0.5 and 0 <= high < 0.5 and low + high > 0):
        raise JaxcovError(
            f"low and high are the shares to {verb} from each end, below 0.5: 0.01 for 1%. "
            f"They are {low} and {high}."
        )
    values, cell = rows.numbers(column), rows.groups(by)
    grouped = pd.Series(np.where(cell < 0, np.nan, values)).groupby(cell)
    least, most = (grouped.transform("quantile", q).to_numpy() for q in (low, 1 - high))
    step = f"{verb} {column}: bottom {100 * low:g}%, top {100 * high:g}%"
    return values, least, most, step + (f", by {', '.join(by)}" if by else "")


def min_years(rows: Rows, years: int, consecutive: bool, column: str | None) -> Rows:
    require_count("years", years, 1)
    rows.require_unique()
    counted = np.ones(len(rows), bool) if column is None else ~np.isnan(rows.numbers(column))
    person = rows.person[counted]
    most = np.zeros(len(rows.ids), np.int64)
    if consecutive:
        # Consecutive among the waves in the data, as interviews two years apart are.
        wave = pd.factorize(rows.period, sort=True)[0][counted]
        begins = (np.diff(person, prepend=-1) != 0) | (np.diff(wave, prepend=-2) != 1)
        np.maximum.at(most, person[begins], np.bincount(begins.cumsum() - 1))
    else:
        np.add.at(most, person, 1)
    step = f"keep people with {years} {'consecutive ' if consecutive else ''}years"
    step += f" of {column}" if column else ""
    enough = most >= years * rows.calendar.per_year
    return rows.using(*([column] if column else [])).after(step, enough[rows.person])
