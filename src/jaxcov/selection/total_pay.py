"""Each person's pay in each period, summed over jobs, with the employer who paid most."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxcov.periods import Calendar
from jaxcov.selection.main_jobs import Days, first_days, job_periods

_BYTES_A_JOB_PERIOD = 120
_ROOM_FOR_DAYS = 512  # more than any period has


class PaidSpells(NamedTuple):
    """Spells, in the order of `sorted_spells`."""

    person: Int[np.ndarray, " spells"]
    employer: Int[np.ndarray, " spells"]  # -1 if unknown, and the spell is then a job of its own
    first: Days
    last: Days
    pay: Float[np.ndarray, " spells"]
    paid_days: Float[np.ndarray, " spells"]  # how many days that pay is for

    def take(self, positions: np.ndarray) -> "PaidSpells":
        return PaidSpells(*(column[positions] for column in self))


class PeriodPay(NamedTuple):
    """A row for each person and period with a job, in that order."""

    main_spell: Int[np.ndarray, " rows"]  # the best-paid one of the main employer
    period: Int[np.ndarray, " rows"]
    pay: Float[np.ndarray, " rows"]  # NaN if that of any spell is
    days: Float[np.ndarray, " rows"]  # with any job
    jobs: Float[np.ndarray, " rows"]
    n_job_periods: int


def sorted_spells(spells: PaidSpells) -> Int[np.ndarray, " spells"]:
    """An order that does not depend on the files', so that neither do ties nor rounding."""
    return np.lexsort((spells.pay, spells.last, spells.first, spells.employer, spells.person))


def repeats(spells: PaidSpells) -> tuple[Bool[np.ndarray, " spells"], Bool[np.ndarray, " spells"]]:
    """Mark the sorted spells that start as the one before does, and those that are its copies."""
    same_start = np.zeros(len(spells.person), bool)
    same_start[1:] = np.diff(spells.first) == np.timedelta64(0, "D")
    same_start[1:] &= (np.diff(spells.person) == 0) & (np.diff(spells.employer) == 0)
    is_copy = same_start.copy()
    is_copy[1:] &= (spells.last[1:] == spells.last[:-1]) & (spells.pay[1:] == spells.pay[:-1])
    return same_start, is_copy


def total_pay(spells: PaidSpells, calendar: Calendar) -> PeriodPay:
    """Spread each spell's pay evenly over its days, and add it up within periods.

    Of employers who pay the same, the first in the order of their labels is the main one.
    """
    spell, period = job_periods(spells.first, spells.last, calendar, _BYTES_A_JOB_PERIOD)
    n_job_periods = len(spell)
    cell = (spells.person[spell].astype(np.int64) << 32) + period
    order = np.argsort(cell, kind="stable")  # within a cell, employers stay together
    spell = spell[order]
    period = period[order]
    starts_row = np.diff(cell[order], prepend=-1) != 0
    del cell, order
    row = starts_row.cumsum() - 1

    # Days are counted from the period's first, and `until` is the day after the last one held.
    opening = first_days(period, calendar)
    since = np.maximum(spells.first[spell] - opening, np.timedelta64(0, "D")).astype(np.int64)
    after = spells.last[spell] + np.timedelta64(1, "D")
    until = (np.minimum(after, first_days(period + 1, calendar)) - opening).astype(np.int64)
    del opening, after
    pay = spells.pay[spell] * ((until - since) / spells.paid_days[spell])

    employer = spells.employer[spell]
    starts_job = starts_row | (np.diff(employer, prepend=-1) != 0) | (employer < 0)
    job = starts_job.cumsum() - 1
    known_pay = np.nan_to_num(pay)
    main_job = _first_largest(np.bincount(job, known_pay), row[starts_job])
    main = _first_largest(known_pay, job)[main_job]
    return PeriodPay(
        main_spell=spell[main],
        period=period[main],
        pay=np.bincount(row, pay),
        days=_days_covered(row, since, until),
        jobs=np.bincount(row, starts_job),
        n_job_periods=n_job_periods,
    )


def _first_largest(
    values: Float[np.ndarray, " items"], run: Int[np.ndarray, " items"]
) -> Int[np.ndarray, " runs"]:
    """The position of the largest value in each run of items. Runs are numbered 0, 1, ..."""
    largest = np.maximum.reduceat(values, np.flatnonzero(np.diff(run, prepend=-1)))
    leaders = np.flatnonzero(values == largest[run])
    return leaders[np.diff(run[leaders], prepend=-1) != 0]


def _days_covered(
    row: Int[np.ndarray, " items"],
    since: Int[np.ndarray, " items"],
    until: Int[np.ndarray, " items"],
) -> Float[np.ndarray, " rows"]:
    """Count each row's days once, however many spells cover them. Rows are laid end to end."""
    start = row * _ROOM_FOR_DAYS + since
    order = np.argsort(start, kind="stable")
    start = start[order]
    reached = np.maximum.accumulate(row * _ROOM_FOR_DAYS + until[order])
    new_days = reached - np.maximum(start, np.append(0, reached[:-1]))
    return np.bincount(row, new_days)
