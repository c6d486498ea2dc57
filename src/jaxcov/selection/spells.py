"""Employment spells to a panel: of main jobs, as in Hoffmann (2019), appendix A, or of all pay."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from jaxcov.doubts import Doubt, accepted_codes
from jaxcov.errors import JaxcovError, Notice, option
from jaxcov.keywords import grouped
from jaxcov.people.frames import TableBlock
from jaxcov.people.register.opening import input_files, open_blocks
from jaxcov.people.register.workspace import Workspace
from jaxcov.periods import Calendar
from jaxcov.selection.block_rows import RowArrays, RowScheme
from jaxcov.selection.column_store import ColumnStore
from jaxcov.selection.main_jobs import Days, first_days, main_jobs, periods
from jaxcov.selection.selected import TITLE, Headcount, SelectedRows, SelectionStep
from jaxcov.selection.spell_options import SpellOptions
from jaxcov.selection.total_pay import PaidSpells, repeats, sorted_spells, total_pay
from jaxcov.selection.zeros import with_zeros
from jaxcov.tables.blocks import Blocks, Labels, n_true
from jaxcov.tables.columns import count, encode, numbers, place
from jaxcov.tables.dates import day_numbers
from jaxcov.tables.period_labels import check_span
from jaxcov.tables.reading.options import ReadOptions
from jaxcov.tables.roles import Roles, column_codes

MAX_SPELL_YEARS = 70
_LONGEST = np.timedelta64(366 * MAX_SPELL_YEARS, "D")
_YEARS = Calendar(1)
_LAST_YEAR = 9999
# A spell takes this many times the memory of a panel's row. Registers report a job at least once a
# year, so most spells become four rows, and a selection holds each of those twice.
_ROW_WEIGHT = 8


@dataclass(frozen=True, eq=False)
class _SpellRules:
    """How each block reads and chooses its spells."""

    id: str
    options: SpellOptions
    dates: dict[object, np.datetime64]  # the day that each label in the two columns stands for
    cutoff: np.datetime64 | None


class _SpellCounts(NamedTuple):
    """What became of the spells. It adds over blocks."""

    n_read: tuple[int, int]  # the spells and the people
    n_left: dict[str, tuple[int, int]]  # likewise, after each step
    n_job_periods: int
    periods: Headcount
    n_restarted: int = 0  # spells that seem to be listed again in another year's file


def select_spells(data: object, chosen: SpellOptions, options: Mapping[str, Any]) -> SelectedRows:
    """A row for each person and period. `options` are those of `reading.options`."""
    reading = grouped(ReadOptions, options)
    missing = column_codes(options["missing"])
    accepted = accepted_codes(options["accept"])
    roles = Roles(
        id=options["id"], time="", spell=chosen.columns, missing=missing, accepted=accepted
    )
    cutoff = None
    if chosen.until is not None:
        [cutoff] = day_numbers(pd.Series([chosen.until], name="until"), reading.date_order)
    workspace = Workspace(options["scratch"])
    with workspace.cleared_on_error():
        store = ColumnStore(open_blocks(data, roles, reading, workspace, _ROW_WEIGHT))
        table = store.read(roles.names)
        dates = _read_dates(table, [chosen.start, chosen.end], reading.date_order)
        rules = _SpellRules(roles.id, chosen, dates, cutoff)
        blocks, counts = table.store(lambda block: block.checked(partial(_periods, rules)), TITLE)
        steps = _steps(counts, chosen)
        waves = counts.periods.waves
        check_span(chosen.calendar, waves, np.arange(len(waves)), "The column of dates")
        scheme = RowScheme(roles.id, "time", chosen.calendar, waves)
        inputs = input_files(data)
        selected = SelectedRows(store, scheme, blocks, counts.periods, steps, inputs=inputs)
        if not chosen.sums_jobs:
            return selected.using(chosen.amount).wrote("days")
        amounts = (chosen.total, "days", "jobs")
        selected = selected.noting(*_restarted(counts.n_restarted)).wrote(*amounts)
        if chosen.employer:
            selected = selected.using(chosen.employer)
        if chosen.kept_zeros == "none":
            return selected
        return with_zeros(selected, chosen.kept_zeros, amounts, chosen.employer)


def _is_dates(column: pd.Series) -> bool:
    return isinstance(column.dtype, np.dtype) and column.dtype.kind == "M"


def _read_dates(
    table: Blocks[TableBlock], names: list[str], order: str | None
) -> dict[object, np.datetime64]:
    """The day of each label in these columns.

    All are read together, so that one end such as 31/12/1984 settles a start such as 01/02/1984.
    """

    def labels_in(block: TableBlock) -> dict[str, dict[object, None]]:
        columns = [block.columns[name] for name in names if not _is_dates(block.columns[name])]
        return {str(each.name): dict.fromkeys(each.dropna().unique().tolist()) for each in columns}

    by_column = table.total(labels_in, TITLE)
    labels = list(dict.fromkeys(label for own in by_column.values() for label in own))
    days = day_numbers(pd.Series(labels, dtype=object, name="' or '".join(by_column)), order)
    return dict(zip(labels, days, strict=True))


def _days(column: pd.Series, dates: dict[object, np.datetime64]) -> Days:
    if _is_dates(column):
        return day_numbers(column, None)
    codes, labels = pd.factorize(column)
    days = [dates[label] for label in labels.tolist()]
    return np.array([*days, "NaT"], "datetime64[D]")[codes]


_Tests = dict[str, Bool[np.ndarray, " spells"]]  # the spells that pass each step


def _periods(rules: _SpellRules, columns: pd.DataFrame) -> tuple[RowArrays | None, _SpellCounts]:
    """Turn one block's spells into its people's periods."""
    chosen = rules.options
    person, ids = encode(columns[rules.id])
    pay = numbers(columns[chosen.amount])
    first = _days(columns[chosen.start], rules.dates)
    last = _days(columns[chosen.end], rules.dates)
    is_left = (person >= 0) | ~np.isnat(first) | ~np.isnan(pay)  # anything else is a blank line
    n_read = (n_true(is_left), len(ids))

    tests: _Tests = {}
    if chosen.year is not None:
        first, last, in_year = _cut_to_year(first, last, columns[chosen.year])
        tests[f"keep spells that lie partly in their {chosen.year}"] = in_year
    paid_until = last
    if rules.cutoff is not None:
        starts_later = first > rules.cutoff
        tests[f"keep spells that start by {rules.cutoff}"] = ~starts_later
        last = np.where(starts_later, first, np.fmin(last, rules.cutoff))
        paid_until = np.where(paid_until - first <= _LONGEST, paid_until, last)  # if it has an end
    _check_spells(first, last, columns[chosen.end])
    tests["keep spells with an id and both dates"] = (person >= 0) & (first <= last)
    if chosen.sums_jobs:  # unknown pay is no zero, so it stays, and makes the sum unknown
        tests[f"keep spells with a positive or unknown {chosen.amount}"] = ~(pay <= 0)
    else:
        tests[f"keep spells with a positive {chosen.amount}"] = pay > 0
    if (within := chosen.too_short) is not None:
        crosses = periods(first, within) < periods(last, within)
        tests[f"keep spells that end in a later {within.unit}"] = crosses
    n_left = {}
    for step, passes in tests.items():
        is_left &= passes
        n_left[step] = _spells_and_people(person[is_left])

    kept = np.flatnonzero(is_left)
    counts = _SpellCounts(n_read, n_left, 0, Headcount(0, 0, set()))
    if not len(kept):
        return None, counts
    employer = np.full(len(person), -1)
    if chosen.employer is not None:
        employer, _ = encode(columns[chosen.employer])
    paid_days = np.ones(len(pay))
    if chosen.pay is not None:
        paid_days += (paid_until - first) / np.timedelta64(1, "D")
    spells = PaidSpells(person, employer, first, last, pay, paid_days)
    of_jobs = _all_jobs if chosen.sums_jobs else _main_job
    arrays, counts = of_jobs(chosen, ids, spells, kept, counts)
    return arrays, counts._replace(periods=Headcount.of(arrays))


def _main_job(
    chosen: SpellOptions,
    ids: Labels,
    spells: PaidSpells,
    kept: Int[np.ndarray, " kept"],
    counts: _SpellCounts,
) -> tuple[RowArrays, _SpellCounts]:
    calendar = chosen.calendar
    own = spells.take(kept)
    spell, period, n_job_periods = main_jobs(own.person, own.first, own.last, own.pay, calendar)
    days = (first_days(period + 1, calendar) - first_days(period, calendar)).astype(np.float64)
    arrays = RowArrays(ids, own.person[spell], period, kept[spell]).writing("days", days)
    return arrays, counts._replace(n_job_periods=n_job_periods)


def _all_jobs(
    chosen: SpellOptions,
    ids: Labels,
    spells: PaidSpells,
    kept: Int[np.ndarray, " kept"],
    counts: _SpellCounts,
) -> tuple[RowArrays, _SpellCounts]:
    kept = kept[sorted_spells(spells.take(kept))]
    own = spells.take(kept)
    same_start, is_copy = repeats(own)
    restarted = same_start & (periods(own.first, _YEARS) < periods(own.last, _YEARS))
    kept = kept[~is_copy]
    own = own.take(~is_copy)
    n_left = counts.n_left | {"keep one of identical spells": _spells_and_people(own.person)}

    found = total_pay(own, chosen.calendar)
    arrays = RowArrays(ids, own.person[found.main_spell], found.period, kept[found.main_spell])
    arrays = arrays.writing(chosen.total, found.pay)
    arrays = arrays.writing("days", found.days).writing("jobs", found.jobs)
    return arrays, counts._replace(
        n_left=n_left, n_job_periods=found.n_job_periods, n_restarted=n_true(restarted)
    )


def _cut_to_year(
    first: Days, last: Days, column: pd.Series
) -> tuple[Days, Days, Bool[np.ndarray, " spells"]]:
    """Cut each spell to its year, where one with no end ends. Also marks those that lie in it."""
    years = numbers(column)
    is_wrong = (years % 1 > 0) | (years < 1) | (years > _LAST_YEAR)
    if is_wrong.any():
        i = int(is_wrong.argmax())
        raise JaxcovError(
            f"Column {column.name!r} must hold years, but has {years[i]:g} in {place(column, i)}."
        )
    known = np.nan_to_num(years, nan=_LAST_YEAR).astype(np.int64)
    opening = first_days(known, _YEARS)
    closing = first_days(known + 1, _YEARS) - np.timedelta64(1, "D")
    in_year = ~np.isnan(years) & ~(first > closing) & ~(last < opening)
    cut_last = np.where(in_year, np.fmin(last, closing), np.minimum(first, last))
    return np.where(in_year, np.maximum(first, opening), first), cut_last, in_year


def _restarted(n_spells: int) -> list[Notice]:
    if not n_spells:
        return []
    message = (
        f"{count(n_spells, 'spell')} into another year started on the same day as another of that "
        "job. If each year's file lists a job again from its first day, its pay would be misdated, "
        "or counted several times."
    )
    remedy = f"Name the column of each file's year with {option('year')}."
    return [Doubt("repeated_spells", message, remedy=remedy)]


def _spells_and_people(person: Int[np.ndarray, " spells"]) -> tuple[int, int]:
    spells_of_each = np.bincount(person[person >= 0])
    return len(person), n_true(spells_of_each > 0)


def _check_spells(first: Days, last: Days, ends: pd.Series) -> None:
    """Refuse a spell that ends before it starts, or a lifetime later."""
    _refuse_spells(last < first, "before it starts. Correct the dates", first, last, ends)
    too_late = (
        f"over {MAX_SPELL_YEARS} years after it starts. Correct the dates, or if that marks a "
        "job that goes on, give the data's last day as `until`"
    )
    _refuse_spells(last - first > _LONGEST, too_late, first, last, ends)


def _refuse_spells(
    wrong: Bool[np.ndarray, " spells"], fault: str, first: Days, last: Days, ends: pd.Series
) -> None:
    if wrong.any():
        i = int(wrong.argmax())
        raise JaxcovError(
            f"The spell in {place(ends, i)}, from {first[i]} to {last[i]}, ends {fault}. The "
            f"data has {count(wrong.sum(), 'such spell')}."
        )


def _steps(counts: _SpellCounts, chosen: SpellOptions) -> tuple[SelectionStep, ...]:
    """The lines of the table of losses. A step that leaves no spell is refused."""
    n_spells, n_people = counts.n_read
    steps = [SelectionStep("read spells", n_spells, n_people)]
    for step, (n_spells, n_people) in counts.n_left.items():
        if not n_spells:
            raise JaxcovError(f"No spell is left after the step {step!r}. Check its columns.")
        steps.append(steps[-1].followed_by(step, n_spells, n_people))
    note = "Rows were spells until here."
    unit = chosen.calendar.unit
    split = SelectionStep(f"split into {unit}s", counts.n_job_periods, n_people, note=note)
    if chosen.sums_jobs:  # rows are merged, and none is lost
        merged = SelectionStep(f"sum each {unit}'s pay over jobs", counts.periods.rows, n_people)
    else:
        merged = split.followed_by(
            f"keep each {unit}'s best-paid job", counts.periods.rows, n_people
        )
    return (*steps, split, merged)
