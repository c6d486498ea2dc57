"""Steps that leave out rows, or people, by a rule that each person's own rows settle."""

import numpy as np
from jaxtyping import Bool, Int

from jaxcov.errors import JaxcovError, require_choice, require_count
from jaxcov.selection.block_rows import BlockRows, RowArrays
from jaxcov.selection.indexes import Index, Period, RowIndex, row_index
from jaxcov.selection.selected import SelectedRows
from jaxcov.tables.blocks import n_true
from jaxcov.tables.columns import as_stored, count, fold, numbers
from jaxcov.tables.expressions import evaluate


def missing_note(n_rows: int) -> str:
    return f"{count(n_rows, 'row')} had a missing value." if n_rows else ""


def keep(selected: SelectedRows, condition: str, people: str | None) -> SelectedRows:
    """Keep the rows where a condition holds, or the people for whom it ever or always does."""

    def in_block(rows: BlockRows) -> tuple[RowArrays, int]:
        truth, _ = evaluate(condition, rows)
        is_unknown = np.isnan(truth)
        holds = (truth != 0) & ~is_unknown
        if people is None:
            return rows.arrays.keeping(holds), n_true(is_unknown)
        chosen = np.bincount(rows.person, holds) > 0
        if people == "always":
            chosen &= np.bincount(rows.person, truth == 0) == 0
        return rows.arrays.keeping(chosen[rows.person]), 0

    names = selected.columns_in(condition)
    # Steps travel with results as notices, which must name nobody.
    if fold(selected.scheme.id) in map(fold, names):
        text = f"a condition on {selected.scheme.id}"
    else:
        text = " ".join(condition.split())
    if people is None:
        step = f"keep {text}"
    else:
        require_choice("value of people", people, ("ever", "always"))
        step = f"keep people with {text} {people}"
    selected, n_missing = selected.changed(in_block, names)
    return selected.using(*names).after(step, missing_note(n_missing))


def keep_between(
    selected: SelectedRows,
    column: str,
    low: float | None,
    high: float | None,
    index: Index | None,
    base: Period | None,
    inclusive: str,
) -> SelectedRows:
    """Keep the rows within bounds, which may move with an index."""
    require_choice("value of inclusive", inclusive, ("both", "neither", "low", "high"))
    if low is None and high is None:
        raise JaxcovError("keep_between needs low, high or both.")
    if (index is None) != (base is None):
        raise JaxcovError("Give both index and base, the period in which the bounds are as stated.")
    allows_low = inclusive in ("both", "low")
    allows_high = inclusive in ("both", "high")
    prices = RowIndex()
    if index is not None:
        selected, prices = row_index(selected, index, base)

    def in_block(rows: BlockRows) -> tuple[RowArrays, int]:
        cells = rows[column]
        values = numbers(cells)
        scale = prices.positive_in(rows)
        inside = np.ones(len(rows), bool)
        if low is not None:
            least = as_stored(low * scale, cells)
            inside &= values >= least if allows_low else values > least
        if high is not None:
            most = as_stored(high * scale, cells)
            inside &= values <= most if allows_high else values < most
        return rows.arrays.keeping(inside), n_true(np.isnan(values * scale))

    text = column
    if low is not None:
        text = f"{low:g} {'<=' if allows_low else '<'} {text}"
    if high is not None:
        text = f"{text} {'<=' if allows_high else '<'} {high:g}"
    if index is not None:
        text = f"{text}, indexed to {base}"
    selected, n_missing = selected.changed(in_block, [column, *prices.columns])
    return selected.using(column).after(f"keep {text}", missing_note(n_missing))


def min_years(
    selected: SelectedRows, years: int, consecutive: bool, column: str | None
) -> SelectedRows:
    """Keep the people who have rows, or values in `column`, for so many years."""
    require_count("years", years, 1)
    selected.require_unique()
    names = [] if column is None else [column]

    def in_block(rows: BlockRows) -> tuple[RowArrays, None]:
        counted = np.ones(len(rows), bool)
        if column is not None:
            counted = ~np.isnan(rows.numbers(column))
        if consecutive:
            n_periods = _longest_runs(rows, counted)
        else:
            n_periods = np.bincount(rows.person[counted], minlength=len(rows.arrays.ids))
        has_enough = n_periods >= years * rows.calendar.per_year
        return rows.arrays.keeping(has_enough[rows.person]), None

    step = f"keep people with {years} {'consecutive years' if consecutive else 'years'}"
    if column is not None:
        step += f" of {column}"
    selected, _ = selected.changed(in_block, names)
    return selected.using(*names).after(step)


def _longest_runs(
    rows: BlockRows, counted: Bool[np.ndarray, " rows"]
) -> Int[np.ndarray, " people"]:
    """Each person's longest run of counted rows in neighbouring waves.

    Waves are neighbours if the data has none between them, as interviews two years apart are.
    """
    person = rows.person[counted]
    wave = rows.wave[counted]
    is_new_person = np.diff(person, prepend=-1) != 0
    follows_gap = np.diff(wave, prepend=-2) != 1
    begins_run = is_new_person | follows_gap
    run_lengths = np.bincount(begins_run.cumsum() - 1)
    longest = np.zeros(len(rows.arrays.ids), np.int64)
    np.maximum.at(longest, person[begins_run], run_lengths)
    return longest
