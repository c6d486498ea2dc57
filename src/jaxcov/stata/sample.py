"""From a wide file to the moments that gmmcovearn would fit."""

from __future__ import annotations

from dataclasses import asdict, dataclass, replace

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxcov.doubts import Accept
from jaxcov.errors import JaxcovError, Notice, listing, require_count
from jaxcov.files import PathLike
from jaxcov.moments.covariance_set import CovarianceSet
from jaxcov.moments.empirical import compute_moments
from jaxcov.people.histories import Histories
from jaxcov.people.screening import (
    ColumnProfile,
    require_variation,
    screen_earnings,
    screen_numbers,
)
from jaxcov.selection.block_rows import BlockRows
from jaxcov.selection.first_step import select_all
from jaxcov.selection.selected import SelectedRows
from jaxcov.tables.columns import dropped, encode, label
from jaxcov.tables.expressions import evaluate
from jaxcov.tables.reading.options import ReadOptions


@dataclass(frozen=True, kw_only=True)
class SampleOptions:
    """The options of gmmcovearn that choose the sample. `condition` is Stata's `if`."""

    stub: str
    yearn: int
    firstyr: int | str | None
    cohortn: int
    cohortvar: str
    firstcohort: int | str | None
    experience: str | None
    condition: str | None


def read_sample(
    data: pd.DataFrame | PathLike, wanted: SampleOptions, reading: ReadOptions, accept: Accept
) -> CovarianceSet:
    """Read a wide file, keep the years, cohorts and rows that are wanted, and take the moments."""
    require_count("yearn", wanted.yearn, 2)
    require_count("cohortn", wanted.cohortn, 1)
    selected = select_all(data, [wanted.stub], asdict(reading) | {"accept": accept})
    rows = selected.only_block(_columns_used(selected, wanted), "gmmcovearn")
    periods = np.unique(rows.period)
    labels = [rows.calendar.label(period) for period in periods]
    waves = periods[_consecutive(labels, wanted.firstyr, wanted.yearn, "firstyr", "yearn")]
    y = rows.numbers(wanted.stub)
    keep = np.isin(rows.period, waves) & ~np.isnan(y)
    notices: list[Notice] = []

    def keep_only(passes: Bool[np.ndarray, " rows"], reason: str) -> None:
        notices.extend(dropped((keep & ~passes).sum(), "observation", reason))
        keep[~passes] = False

    if wanted.condition:
        condition = evaluate(wanted.condition, rows)[0]
        keep_only(np.nan_to_num(condition) != 0, "that failed the condition")
    cohort, cohort_labels = _cohorts(rows, wanted)
    keep_only(cohort >= 0, "outside the cohorts asked for")
    experience = None
    if wanted.experience:
        experience = rows.numbers(wanted.experience)
        keep_only(~np.isnan(experience), f"with no {wanted.experience}")

    doubts = screen_earnings(ColumnProfile.of(y[keep]), wanted.stub)
    if experience is not None:
        doubts += screen_numbers(ColumnProfile.of(experience[keep]), str(wanted.experience))
    notices = [*selected.noting(*doubts).all_notices, *notices]
    histories = _histories(rows, keep, waves, y, experience, cohort, cohort_labels, notices)
    require_variation(histories, f"Column {wanted.stub!r}")
    moments = compute_moments(histories)
    return moments if experience is None else _with_steady_experience(moments, histories)


def _columns_used(selected: SelectedRows, wanted: SampleOptions) -> list[str]:
    names = [wanted.stub]
    if wanted.condition:
        names += selected.columns_in(wanted.condition)
    if wanted.cohortn > 1:
        names.append(wanted.cohortvar)
    if wanted.experience:
        names.append(wanted.experience)
    return names


def _consecutive(
    labels: list[str], first: int | str | None, length: int, first_name: str, length_name: str
) -> slice:
    """Select `length` labels from `first` on. Unlike in the original, they need not go up by one.

    The two names are those of the options, for messages.
    """
    wanted = labels[0] if first is None else label(first).upper()
    folded = [each.upper() for each in labels]
    if wanted.upper() not in folded:
        raise JaxcovError(f"{first_name} is {first}, but the data has {listing(labels)}. Use one.")
    start = folded.index(wanted.upper())
    if start + length > len(labels):
        raise JaxcovError(
            f"{length_name} is {length}, but from {labels[start]} on the data has only "
            f"{len(labels) - start}: {listing(labels[start:])}. Lower it."
        )
    return slice(start, start + length)


def _cohorts(
    rows: BlockRows, wanted: SampleOptions
) -> tuple[Int[np.ndarray, " rows"], tuple[str, ...]]:
    """Find each row's position among the chosen cohorts, or -1, and those cohorts' labels."""
    if wanted.cohortn == 1:
        return np.zeros(len(rows), int), ()
    position, found = encode(rows[wanted.cohortvar])
    labels = [label(each) for each in found]
    if not labels:
        raise JaxcovError(f"Column {wanted.cohortvar!r} is empty. Name the cohorts with cohortvar.")
    run = _consecutive(labels, wanted.firstcohort, wanted.cohortn, "firstcohort", "cohortn")
    chosen = (position >= run.start) & (position < run.stop)
    return np.where(chosen, position - run.start, -1), tuple(labels[run])


def _histories(
    rows: BlockRows,
    keep: Bool[np.ndarray, " rows"],
    waves: Int[np.ndarray, " waves"],
    y: Float[np.ndarray, " rows"],
    experience: Float[np.ndarray, " rows"] | None,
    cohort: Int[np.ndarray, " rows"],
    cohort_labels: tuple[str, ...],
    notices: list[Notice],
) -> Histories:
    """Turn the kept rows into a history for each person. Everyone enters in the first wave."""
    empty = [rows.calendar.label(wave) for wave in np.setdiff1d(waves, rows.period[keep])]
    if empty:
        raise JaxcovError(f"Nobody is left with earnings in {listing(empty)}. Use other years.")
    people, first, person = np.unique(rows.person[keep], return_index=True, return_inverse=True)

    def wide(values: Float[np.ndarray, " rows"]) -> Float[np.ndarray, "people waves"]:
        table = np.full((len(people), len(waves)), np.nan)
        table[person, np.searchsorted(waves, rows.period[keep])] = values[keep]
        return table

    return Histories(
        ids=rows.arrays.ids[people],
        calendar=rows.calendar,
        waves=waves,
        y=wide(y),
        entry=np.full(len(people), waves[0]),
        experience=None if experience is None else wide(experience),
        cohort=cohort[keep][first] if cohort_labels else None,
        cohort_labels=cohort_labels,
        notices=tuple(notices),
    )


def _with_steady_experience(moments: CovarianceSet, histories: Histories) -> CovarianceSet:
    """Take experience at `t` as that at `s` plus the lag, whatever was reported at `t`.

    The averages in equation (9) are then `E x_s`, `E x_s + k` and `E x_s^2 + k E x_s`.
    """
    assert histories.experience is not None
    of_squares = compute_moments(replace(histories, experience=histories.experience**2))
    mean = np.asarray(moments.pools.averages)[:, 0]
    mean_square = np.asarray(of_squares.pools.averages)[:, 0]
    lag = moments.index.lag
    averages = np.column_stack([mean, mean + lag, mean_square + lag * mean])
    return replace(moments, pools=replace(moments.pools, averages=averages))
