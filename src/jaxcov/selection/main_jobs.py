"""Each person's best-paid spell in each quarter or year."""

import numpy as np
import pandas as pd
from jaxtyping import Float, Int, Shaped

from jaxcov.errors import JaxcovError
from jaxcov.periods import Calendar
from jaxcov.runtime.memory import require_memory

Days = Shaped[np.ndarray, " spells"]  # of the type datetime64[D]

# One block's job-periods and person-periods are numbered in 32 bits, which sets these limits.
MAX_JOB_PERIODS = 200_000_000
MAX_PERSON_PERIODS = 500_000_000
_BYTES_A_JOB_PERIOD = 40
_BYTES_A_PERSON_PERIOD = 8
_FIRST_MONTH = 1970 * 12  # NumPy counts from January 1970, and a calendar from the year 0


def months(days: Days) -> Int[np.ndarray, " spells"]:
    """The period of each day in a monthly calendar."""
    codes, distinct = pd.factorize(days.view(np.int64))  # calendar arithmetic is slow
    since_1970 = distinct.view(days.dtype).astype("datetime64[M]").astype(np.int64)
    return (since_1970 + _FIRST_MONTH)[codes]


def periods(days: Days, calendar: Calendar) -> Int[np.ndarray, " spells"]:
    return months(days) // (12 // calendar.per_year)


def first_days(period: Int[np.ndarray, " spells"], calendar: Calendar) -> Days:
    """The day on which each period begins."""
    earliest = period.min()
    since_1970 = np.arange(earliest, period.max() + 1) * (12 // calendar.per_year) - _FIRST_MONTH
    return since_1970.astype("datetime64[M]").astype("datetime64[D]")[period - earliest]


def main_jobs(
    person: Int[np.ndarray, " spells"],
    first: Days,
    last: Days,
    pay: Float[np.ndarray, " spells"],
    calendar: Calendar,
) -> tuple[Int[np.ndarray, " rows"], Int[np.ndarray, " rows"], int]:
    """For each person and period, in that order, the best-paid spell and the period.

    Also returns how many job-periods competed. Ties go to the job held longest in the period,
    then to the latest to start, then to the latest to end.
    """
    spell, period = job_periods(first, last, calendar, _BYTES_A_JOB_PERIOD)
    wave, waves = pd.factorize(period, sort=True)
    n_cells = (int(person.max()) + 1) * len(waves)
    unit = f"person-{calendar.unit}s"
    _require_room(n_cells, "span", unit, MAX_PERSON_PERIODS, _BYTES_A_PERSON_PERIOD)
    cell = person[spell] * np.int32(len(waves)) + wave.astype(np.int32)

    best_pay = np.zeros(n_cells)
    np.maximum.at(best_pay, cell, pay[spell])
    leaders = np.flatnonzero(pay[spell] == best_pay[cell])
    del best_pay

    # Each leader claims its cell. One that another has overwritten shows a tie.
    leader_cell = cell[leaders]
    winner = np.full(n_cells, -1, np.int32)
    winner[leader_cell] = leaders
    has_tie = np.zeros(n_cells, bool)
    has_tie[leader_cell[winner[leader_cell] != leaders]] = True
    tied = leaders[has_tie[leader_cell]]
    del leaders, leader_cell
    if len(tied):
        start = first[spell[tied]]
        end = last[spell[tied]]
        held = _days_held(start, end, period[tied], calendar)
        tied = tied[np.lexsort((end, start, held, cell[tied]))]
        is_last_of_cell = np.diff(cell[tied], append=-1) != 0
        best = tied[is_last_of_cell]
        winner[cell[best]] = best
    chosen = winner[winner >= 0]
    return spell[chosen], period[chosen], len(spell)


def job_periods(
    first: Days, last: Days, calendar: Calendar, bytes_each: int
) -> tuple[Int[np.ndarray, " job_periods"], Int[np.ndarray, " job_periods"]]:
    """A spell's position and a period, for each period that each spell touches."""
    opening = periods(first, calendar)
    length = periods(last, calendar) - opening + 1
    _require_room(length.sum(), "cover", f"job-{calendar.unit}s", MAX_JOB_PERIODS, bytes_each)
    spell = np.repeat(np.arange(len(first), dtype=np.int32), length)
    # Within a spell, the period rises with the position, from the one in which it opens.
    first_position = length.cumsum() - length
    period = np.arange(len(spell), dtype=np.int32)
    period += (opening - first_position).astype(np.int32)[spell]
    return spell, period


def _days_held(
    start: Days, end: Days, period: Int[np.ndarray, " spells"], calendar: Calendar
) -> Days:
    """How much of the period each spell covers."""
    since = np.maximum(start, first_days(period, calendar))
    until = np.minimum(end + np.timedelta64(1, "D"), first_days(period + 1, calendar))
    return until - since


def _require_room(size: int, verb: str, unit: str, limit: int, bytes_each: int) -> None:
    remedy = "Prepare the people in several parts"
    if size > limit:
        raise JaxcovError(
            f"The spells {verb} {size:,} {unit}, and the limit is {limit:,}. {remedy}."
        )
    require_memory(bytes_each * size, f"Splitting spells that {verb} {size:,} {unit}", remedy)
