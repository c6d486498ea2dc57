"""Employment spells to a quarterly panel of main jobs, as in Hoffmann (2019), appendix A."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxcov.data.columns import count, encode, numbers, place
from jaxcov.data.dates import day_numbers
from jaxcov.data.period_labels import check_span
from jaxcov.data.reading.formats import open_table
from jaxcov.data.reading.options import ReadOptions
from jaxcov.data.roles import Codes
from jaxcov.data.selection.loading import column_codes, input_files
from jaxcov.data.selection.rows import Rows, SelectionStep, Store
from jaxcov.doubts import Accept, accepted_codes
from jaxcov.errors import JaxcovError, require_choice
from jaxcov.periods import Calendar

MAX_CELLS = 500_000_000  # spells are expanded in memory

MAX_SPELL_YEARS = 70
MAX_PIECES = 200_000_000
_QUARTERS = Calendar(4)
_MONTHS_IN = {"quarter": 3, "month": 1}


def load_spells(
    data: Any,
    options: ReadOptions,
    *,
    id: str,
    start: str,
    end: str,
    wage: str,
    drop_within: str,
    until: Any,
    missing: Codes,
    accept: Accept,
) -> Rows:
    require_choice("value of drop_within", drop_within, [*_MONTHS_IN, "none"])
    table = open_table(data, options, [id, start, end, wage])
    store = Store(table, column_codes(missing), accepted_codes(accept))
    notices = store.fetch([id, start, end, wage], verbatim=[id])
    person, ids = encode(store[id])
    pay = numbers(store[wage])
    first, last = _dates(store[start], store[end], options.date_order)
    present = (person >= 0) | ~np.isnat(first) | ~np.isnan(pay)  # anything else is a blank line
    steps = [SelectionStep("read spells", int(present.sum()), len(ids))]
    tests = {}
    if until is not None:
        cutoff = day_numbers(pd.Series([until], name="until"), options.date_order)[0]
        tests[f"keep spells that start by {cutoff}"] = ~(first > cutoff)
        last = np.where(first > cutoff, first, np.fmin(last, cutoff))
    _check_spells(first, last, store[end])
    tests["keep spells with an id and both dates"] = (person >= 0) & (first <= last)
    tests[f"keep spells with a positive {wage}"] = pay > 0
    if drop_within != "none":
        size = _MONTHS_IN[drop_within]
        crosses = _month(first) // size < _month(last) // size
        tests[f"keep spells that end in a later {drop_within}"] = crosses
    for step, passed in tests.items():
        present &= passed
        steps.append(_counted(step, person[present], steps[-1]))
        if not present.any():
            raise JaxcovError(f"No spell is left after the step {step!r}. Check its columns.")

    kept = np.flatnonzero(present)
    spell, quarter, pieces = main_jobs(person[kept], first[kept], last[kept], pay[kept])
    source, people = kept[spell], steps[-1].people
    steps.append(
        SelectionStep("split into quarters", pieces, people, note="Rows were spells until here.")
    )
    steps.append(
        SelectionStep("keep each quarter's best-paid job", len(spell), people, pieces - len(spell))
    )
    rows = Rows(store, id, "time", ids, _QUARTERS, person[source], quarter, source)
    days = (_first_day(quarter + 1) - _first_day(quarter)).astype(np.float64)
    rows = rows.using(wage).writing("days", days)
    return replace(rows, steps=tuple(steps), notices=tuple(notices), inputs=input_files(data))


def _dates(starts: pd.Series, ends: pd.Series, order: str | None) -> list[np.ndarray]:
    # Read together, an end such as 31/12/1984 settles a start such as 01/02/1984.
    if starts.dtype != ends.dtype:
        return [day_numbers(starts, order), day_numbers(ends, order)]
    both = pd.concat([starts, ends]).rename(f"{starts.name}' or '{ends.name}")
    return np.split(day_numbers(both, order), 2)


def _counted(step: str, person: np.ndarray, previous: SelectionStep) -> SelectionStep:
    people = int(np.count_nonzero(np.bincount(person[person >= 0])))
    return SelectionStep(
        step, len(person), people, previous.rows - len(person), previous.people - people
    )


def _check_spells(first: np.ndarray, last: np.ndarray, ends: pd.Series) -> None:
    faults = {
        "before it starts. Correct the dates": last < first,
        f"over {MAX_SPELL_YEARS} years after it starts. Correct the dates, or if that marks a "
        "job that goes on, give the data's last day as `until`": (
            last - first > np.timedelta64(366 * MAX_SPELL_YEARS, "D")
        ),
    }
    for fault, wrong in faults.items():
        if wrong.any():
            i = int(wrong.argmax())
            raise JaxcovError(
                f"The spell in {place(ends, i)}, from {first[i]} to {last[i]}, ends {fault}. The "
                f"data has {count(wrong.sum(), 'such spell')}."
            )


def _month(days: np.ndarray) -> np.ndarray:
    codes, distinct = pd.factorize(days.view(np.int64))  # calendar arithmetic is slow
    return (distinct.view(days.dtype).astype("datetime64[M]").astype(np.int64) + 1970 * 12)[codes]


def _first_day(quarter: np.ndarray) -> np.ndarray:
    months = np.arange(quarter.min(), quarter.max() + 1) * 3 - 1970 * 12
    return months.astype("datetime64[M]").astype("datetime64[D]")[quarter - quarter.min()]


def _split(first: np.ndarray, last: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A spell's position and a quarter, for each quarter that each spell touches."""
    opening = _month(first) // 3
    length = _month(last) // 3 - opening + 1
    if length.sum() > MAX_PIECES:
        raise JaxcovError(
            f"The spells cover {length.sum():,} job-quarters, and the limit is {MAX_PIECES:,}. "
            "Prepare the people in several parts."
        )
    spell = np.repeat(np.arange(len(first), dtype=np.int32), length)
    quarter = np.arange(len(spell), dtype=np.int32)
    quarter += (opening - (length.cumsum() - length)).astype(np.int32)[spell]
    return spell, quarter


def main_jobs(
    person: np.ndarray, first: np.ndarray, last: np.ndarray, pay: np.ndarray
) -> tuple[np.ndarray, np.ndarray, int]:
    """For each person and quarter, the best-paid spell and the quarter; and how many competed.

    Ties go to the job held longest in the quarter, then to the latest to start, then to end.
    """
    spell, quarter = _split(first, last)
    wave, waves = pd.factorize(quarter, sort=True)
    check_span(_QUARTERS, waves, wave, "The column of dates")
    size = (int(person.max()) + 1) * len(waves)
    if size > MAX_CELLS:
        raise JaxcovError(
            f"The spells span {size:,} person-quarters, and the limit is {MAX_CELLS:,}. Prepare "
            "the people in several parts."
        )
    cell = person[spell] * np.int32(len(waves)) + wave.astype(np.int32)
    best_pay = np.zeros(size)
    np.maximum.at(best_pay, cell, pay[spell])
    leaders = np.flatnonzero(pay[spell] == best_pay[cell])
    del best_pay
    winner = np.full(size, -1, np.int32)
    winner[cell[leaders]] = leaders
    shared = np.zeros(size, bool)
    shared[cell[leaders[winner[cell[leaders]] != leaders]]] = True
    tied = leaders[shared[cell[leaders]]]
    if len(tied):
        start, end, when = first[spell[tied]], last[spell[tied]], quarter[tied]
        held = np.minimum(end + np.timedelta64(1, "D"), _first_day(when + 1)) - np.maximum(
            start, _first_day(when)
        )
        tied = tied[np.lexsort((end, start, held, cell[tied]))]
        best = tied[np.diff(cell[tied], append=-1) != 0]
        winner[cell[best]] = best
    chosen = winner[winner >= 0]
    return spell[chosen], quarter[chosen], len(spell)
