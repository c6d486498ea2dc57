"""Rows for the periods in which a person has no job."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from jaxcov.doubts import Doubt
from jaxcov.errors import Notice, listing, option
from jaxcov.runtime.memory import require_memory
from jaxcov.selection.block_rows import BlockRows, RowArrays, RowScheme
from jaxcov.selection.selected import SelectedRows, SelectionStep

ZEROS = ("between", "all", "none")
_BYTES_A_ROW = 100
# A period's files may be missing if it has under these shares of the jobs of a neighbour, or of the
# fullest period. That is doubted only if it would make many zeros.
_OF_A_NEIGHBOUR = 0.25
_OF_THE_FULLEST = 0.1
_MANY_ZEROS = 100


def with_zeros(
    selected: SelectedRows, rule: str, amounts: Sequence[str], employer: str | None
) -> SelectedRows:
    """Add rows whose `amounts` are 0, `between` a person's first job and last, or in `all` periods.

    A period in which nobody has a job gets none, since the data does not cover it. The new rows
    have no employer, and their other columns are those of the last job, or else of the first.
    """
    work = partial(_filled, rule, amounts, employer)
    filled, (n_jobs, n_rows) = selected.changed(work, [employer] if employer else [])
    filled = filled.noting(*_thin_periods(selected.scheme, n_jobs, n_rows - n_jobs))
    if employer:
        filled = filled.wrote(employer)
    unit = selected.scheme.calendar.unit
    where = "between each person's jobs" if rule == "between" else f"in every {unit} with no job"
    step = SelectionStep(f"add zeros {where}", filled.headcount.rows, filled.headcount.people)
    return replace(filled, steps=(*filled.steps, step))


def _filled(
    rule: str, amounts: Sequence[str], employer: str | None, rows: BlockRows
) -> tuple[RowArrays, tuple[Int[np.ndarray, " waves"], Int[np.ndarray, " waves"]]]:
    """One block with its zeros. Also counts the rows in each wave, before and after."""
    old = rows.arrays
    n_waves = len(rows.waves)
    old_wave = rows.wave
    first_row = np.flatnonzero(old.starts)
    first_wave = np.zeros(len(first_row), np.int64)
    length = np.full(len(first_row), n_waves)
    if rule == "between":
        last_row = np.append(first_row[1:], len(old)) - 1
        first_wave += old_wave[first_row]
        length = old_wave[last_row] - first_wave + 1
    n_rows = int(length.sum())
    remedy = "Prepare the people in several parts"
    require_memory(_BYTES_A_ROW * n_rows, f"Keeping zeros in {n_rows:,} rows", remedy)

    # Within a person, the wave rises with the row.
    offset = length.cumsum() - length - first_wave
    wave = np.arange(n_rows) - offset.repeat(length)
    has_job = np.zeros(n_rows, bool)
    has_job[offset[old.starts.cumsum() - 1] + old_wave] = True
    nearest = np.maximum(has_job.cumsum() - 1, first_row.repeat(length))

    new = RowArrays(old.ids, old.person[nearest], rows.waves[wave], old.source[nearest])
    for name in amounts:
        new = new.writing(name, np.where(has_job, rows.numbers(name)[nearest], 0))
    if employer:
        new = new.writing(employer, _only_where(has_job, rows[employer].take(nearest)))
    return new, (np.bincount(old_wave, minlength=n_waves), np.bincount(wave, minlength=n_waves))


def _only_where(keep: Bool[np.ndarray, " rows"], labels: pd.Series) -> pd.Series:
    if labels.dtype.kind == "i":  # as floats, long ids would be rounded
        labels = labels.astype("Int64")
    return labels.reset_index(drop=True).where(keep)


def _thin_periods(
    scheme: RowScheme, n_jobs: Int[np.ndarray, " waves"], n_zeros: Int[np.ndarray, " waves"]
) -> list[Notice]:
    padded = np.pad(n_jobs, 1)
    neighbour = np.maximum(padded[:-2], padded[2:])
    is_thin = n_jobs < np.maximum(_OF_A_NEIGHBOUR * neighbour, _OF_THE_FULLEST * n_jobs.max())
    doubted = scheme.waves[is_thin & (n_zeros >= _MANY_ZEROS)]
    if not len(doubted):
        return []
    message = (
        f"Few people have a job in {listing(map(scheme.calendar.label, doubted.tolist()))}. If the "
        "data does not cover that time, the others would get zeros that are not real."
    )
    remedy = f"Add any missing file, or cut the spells with {option('year')} or {option('until')}."
    return [Doubt("thin_period", message, remedy=remedy)]
