"""Each person's best-paid spell in each quarter."""

import numpy as np
import pandas as pd
from jaxtyping import Float, Int, Shaped

from jaxcov.errors import JaxcovError
from jaxcov.runtime.memory import require_memory

Days = Shaped[np.ndarray, " spells"]  # of the type datetime64[D]

# One block's job-quarters and person-quarters are numbered in 32 bits, which sets these limits.
MAX_JOB_QUARTERS = 200_000_000
MAX_PERSON_QUARTERS = 500_000_000
_BYTES_A_JOB_QUARTER = 40
_BYTES_A_PERSON_QUARTER = 8
_FIRST_MONTH = 1970 * 12  # NumPy counts from January 1970, and a calendar from the year 0


def months(days: Days) -> Int[np.ndarray, " spells"]:
    """The period of each day in a monthly calendar."""
    codes, distinct = pd.factorize(days.view(np.int64))  # calendar arithmetic is slow
    since_1970 = distinct.view(days.dtype).astype("datetime64[M]").astype(np.int64)
    return (since_1970 + _FIRST_MONTH)[codes]


def first_days(quarter: Int[np.ndarray, " spells"]) -> Days:
    """The day on which each quarter begins."""
    earliest = quarter.min()
    since_1970 = np.arange(earliest, quarter.max() + 1) * 3 - _FIRST_MONTH
    return since_1970.astype("datetime64[M]").astype("datetime64[D]")[quarter - earliest]


def main_jobs(
    person: Int[np.ndarray, " spells"], first: Days, last: Days, pay: Float[np.ndarray, " spells"]
) -> tuple[Int[np.ndarray, " rows"], Int[np.ndarray, " rows"], int]:
    """For each person and quarter, in that order, the best-paid spell and the quarter.

    Also returns how many job-quarters competed. Ties go to the job held longest in the quarter,
    then to the latest to start, then to the latest to end.
    """
    spell, quarter = _job_quarters(first, last)
    wave, waves = pd.factorize(quarter, sort=True)
    n_cells = (int(person.max()) + 1) * len(waves)
    _require_room(n_cells, "span", "person-quarters", MAX_PERSON_QUARTERS, _BYTES_A_PERSON_QUARTER)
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
        held = _days_held(start, end, quarter[tied])
        tied = tied[np.lexsort((end, start, held, cell[tied]))]
        is_last_of_cell = np.diff(cell[tied], append=-1) != 0
        best = tied[is_last_of_cell]
        winner[cell[best]] = best
    chosen = winner[winner >= 0]
    return spell[chosen], quarter[chosen], len(spell)


def _job_quarters(
    first: Days, last: Days
) -> tuple[Int[np.ndarray, " job_quarters"], Int[np.ndarray, " job_quarters"]]:
    """A spell's position and a quarter, for each quarter that each spell touches."""
    opening = months(first) // 3
    length = months(last) // 3 - opening + 1
    _require_room(length.sum(), "cover", "job-quarters", MAX_JOB_QUARTERS, _BYTES_A_JOB_QUARTER)
    spell = np.repeat(np.arange(len(first), dtype=np.int32), length)
    # Within a spell, the quarter rises with the position, from the one in which it opens.
    first_position = length.cumsum() - length
    quarter = np.arange(len(spell), dtype=np.int32)
    quarter += (opening - first_position).astype(np.int32)[spell]
    return spell, quarter


def _days_held(start: Days, end: Days, quarter: Int[np.ndarray, " spells"]) -> Days:
    """How much of the quarter each spell covers."""
    since = np.maximum(start, first_days(quarter))
    until = np.minimum(end + np.timedelta64(1, "D"), first_days(quarter + 1))
    return until - since


def _require_room(size: int, verb: str, unit: str, limit: int, bytes_each: int) -> None:
    remedy = "Prepare the people in several parts"
    if size > limit:
        raise JaxcovError(
            f"The spells {verb} {size:,} {unit}, and the limit is {limit:,}. {remedy}."
        )
    require_memory(bytes_each * size, f"Splitting spells that {verb} {size:,} {unit}", remedy)
