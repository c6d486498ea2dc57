"""Employment spells to a quarterly panel of main jobs, as in Hoffmann (2019), appendix A."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from jaxcov.doubts import accepted_codes
from jaxcov.errors import JaxcovError, require_choice
from jaxcov.keywords import grouped
from jaxcov.people.frames import TableBlock
from jaxcov.people.register.opening import input_files, open_blocks
from jaxcov.people.register.workspace import Workspace
from jaxcov.periods import Calendar
from jaxcov.selection.block_rows import RowArrays, RowScheme
from jaxcov.selection.column_store import ColumnStore
from jaxcov.selection.main_jobs import Days, first_days, main_jobs, months
from jaxcov.selection.selected import TITLE, Headcount, SelectedRows, SelectionStep
from jaxcov.tables.blocks import Blocks, n_true
from jaxcov.tables.columns import count, encode, numbers, place
from jaxcov.tables.dates import day_numbers
from jaxcov.tables.period_labels import check_span
from jaxcov.tables.reading.options import ReadOptions
from jaxcov.tables.roles import Roles, column_codes

MAX_SPELL_YEARS = 70
_QUARTERS = Calendar(4)
_MONTHS_IN = {"quarter": 3, "month": 1}
# A spell takes this many times the memory of a panel's row. Registers report a job at least once a
# year, so most spells become four rows, and a selection holds each of those twice.
_ROW_WEIGHT = 8


@dataclass(frozen=True, eq=False)
class _SpellRules:
    """How each block reads and chooses its spells."""

    roles: Roles
    dates: dict[object, np.datetime64]  # the day that each label in the two columns stands for
    cutoff: np.datetime64 | None
    drop_within: str


class _SpellCounts(NamedTuple):
    """What became of the spells. It adds over blocks."""

    n_read: tuple[int, int]  # the spells and the people
    n_left: dict[str, tuple[int, int]]  # likewise, after each step
    n_job_quarters: int
    quarters: Headcount


def select_main_jobs(
    data: object,
    spell: tuple[str, str, str],
    drop_within: str,
    until: object,
    options: Mapping[str, Any],
) -> SelectedRows:
    """A row for each person and quarter, from the best-paid spell.

    `spell` names the columns of the start, the end and the wage. `options` are fields of the
    classes in `reading.options`.
    """
    require_choice("value of drop_within", drop_within, [*_MONTHS_IN, "none"])
    reading = grouped(ReadOptions, options)
    missing = column_codes(options["missing"])
    accepted = accepted_codes(options["accept"])
    roles = Roles(id=options["id"], time="", spell=spell, missing=missing, accepted=accepted)
    cutoff = None
    if until is not None:
        [cutoff] = day_numbers(pd.Series([until], name="until"), reading.date_order)
    workspace = Workspace(options["scratch"])
    with workspace.cleared_on_error():
        store = ColumnStore(open_blocks(data, roles, reading, workspace, _ROW_WEIGHT))
        table = store.read(roles.names)
        start, end, wage = spell
        dates = _read_dates(table, [start, end], reading.date_order)
        rules = _SpellRules(roles, dates, cutoff, drop_within)
        blocks, counts = table.store(lambda block: block.checked(partial(_quarters, rules)), TITLE)
        steps = _steps(counts)
        waves = counts.quarters.waves
        check_span(_QUARTERS, waves, np.arange(len(waves)), "The column of dates")
    scheme = RowScheme(roles.id, "time", _QUARTERS, waves)
    selected = SelectedRows(store, scheme, blocks, counts.quarters, steps, inputs=input_files(data))
    return selected.using(wage).wrote("days")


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


def _quarters(rules: _SpellRules, columns: pd.DataFrame) -> tuple[RowArrays | None, _SpellCounts]:
    """Turn one block's spells into its people's quarters."""
    start, end, wage = rules.roles.spell
    person, ids = encode(columns[rules.roles.id])
    pay = numbers(columns[wage])
    first = _days(columns[start], rules.dates)
    last = _days(columns[end], rules.dates)
    is_left = (person >= 0) | ~np.isnat(first) | ~np.isnan(pay)  # anything else is a blank line
    n_read = (n_true(is_left), len(ids))

    tests: dict[str, Bool[np.ndarray, " spells"]] = {}
    if rules.cutoff is not None:
        starts_later = first > rules.cutoff
        tests[f"keep spells that start by {rules.cutoff}"] = ~starts_later
        last = np.where(starts_later, first, np.fmin(last, rules.cutoff))
    _check_spells(first, last, columns[end])
    tests["keep spells with an id and both dates"] = (person >= 0) & (first <= last)
    tests[f"keep spells with a positive {wage}"] = pay > 0
    if rules.drop_within != "none":
        size = _MONTHS_IN[rules.drop_within]
        crosses = months(first) // size < months(last) // size
        tests[f"keep spells that end in a later {rules.drop_within}"] = crosses
    n_left = {}
    for step, passes in tests.items():
        is_left &= passes
        n_left[step] = _spells_and_people(person[is_left])

    kept = np.flatnonzero(is_left)
    if not len(kept):
        return None, _SpellCounts(n_read, n_left, 0, Headcount(0, 0, set()))
    spell, quarter, n_job_quarters = main_jobs(person[kept], first[kept], last[kept], pay[kept])
    source = kept[spell]
    days = (first_days(quarter + 1) - first_days(quarter)).astype(np.float64)
    arrays = RowArrays(ids, person[source], quarter, source).writing("days", days)
    return arrays, _SpellCounts(n_read, n_left, n_job_quarters, Headcount.of(arrays))


def _spells_and_people(person: Int[np.ndarray, " spells"]) -> tuple[int, int]:
    spells_of_each = np.bincount(person[person >= 0])
    return len(person), n_true(spells_of_each > 0)


def _check_spells(first: Days, last: Days, ends: pd.Series) -> None:
    """Refuse a spell that ends before it starts, or a lifetime later."""
    longest = np.timedelta64(366 * MAX_SPELL_YEARS, "D")
    _refuse_spells(last < first, "before it starts. Correct the dates", first, last, ends)
    too_late = (
        f"over {MAX_SPELL_YEARS} years after it starts. Correct the dates, or if that marks a "
        "job that goes on, give the data's last day as `until`"
    )
    _refuse_spells(last - first > longest, too_late, first, last, ends)


def _refuse_spells(
    wrong: Bool[np.ndarray, " spells"], fault: str, first: Days, last: Days, ends: pd.Series
) -> None:
    if wrong.any():
        i = int(wrong.argmax())
        raise JaxcovError(
            f"The spell in {place(ends, i)}, from {first[i]} to {last[i]}, ends {fault}. The "
            f"data has {count(wrong.sum(), 'such spell')}."
        )


def _steps(counts: _SpellCounts) -> tuple[SelectionStep, ...]:
    """The lines of the table of losses. A step that leaves no spell is refused."""
    n_spells, n_people = counts.n_read
    steps = [SelectionStep("read spells", n_spells, n_people)]
    for step, (n_spells, n_people) in counts.n_left.items():
        if not n_spells:
            raise JaxcovError(f"No spell is left after the step {step!r}. Check its columns.")
        steps.append(steps[-1].followed_by(step, n_spells, n_people))
    note = "Rows were spells until here."
    split = SelectionStep("split into quarters", counts.n_job_quarters, n_people, note=note)
    best = split.followed_by("keep each quarter's best-paid job", counts.quarters.rows, n_people)
    return (*steps, split, best)
