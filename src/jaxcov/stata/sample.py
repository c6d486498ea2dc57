"""From a wide file to the moments that gmmcovearn would fit."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxcov.data.columns import dropped, encode, label
from jaxcov.data.expressions import evaluate
from jaxcov.data.histories import Histories
from jaxcov.data.reading.options import ReadOptions
from jaxcov.data.screening import ColumnProfile, require_variation, screen_earnings, screen_numbers
from jaxcov.data.selection.loading import load_rows
from jaxcov.data.selection.rows import Rows
from jaxcov.doubts import Accept
from jaxcov.errors import JaxcovError, Notice, listing, require_count
from jaxcov.moments.empirical import compute_moments
from jaxcov.moments.moment_set import MomentSet


@dataclass(frozen=True, kw_only=True)
class Request:
    stub: str
    yearn: int
    firstyr: int | str | None
    cohortn: int
    cohortvar: str
    firstcohort: int | str | None
    experience: str | None
    condition: str | None


def read_sample(data: Any, request: Request, options: ReadOptions, accept: Accept) -> MomentSet:
    require_count("yearn", request.yearn, 2)
    require_count("cohortn", request.cohortn, 1)
    rows = load_rows(
        data, options, id=None, time=None, stubs=[request.stub], missing=(), accept=accept
    )
    periods = np.unique(rows.period)
    labels = [rows.calendar.label(period) for period in periods]
    waves = periods[_run(labels, request.firstyr, request.yearn, "firstyr", "yearn")]
    y = rows.numbers(request.stub)
    keep = np.isin(rows.period, waves) & ~np.isnan(y)
    notices: list[Notice] = []

    def require(fine: np.ndarray, reason: str) -> None:
        notices.extend(dropped((keep & ~fine).sum(), "observation", reason))
        keep[~fine] = False

    if request.condition:
        require(
            np.nan_to_num(evaluate(request.condition, rows)[0]) != 0, "that failed the condition"
        )
    cohort, cohort_labels = _cohorts(rows, request)
    require(cohort >= 0, "outside the cohorts asked for")
    experience = rows.numbers(request.experience) if request.experience else None
    if experience is not None:
        require(~np.isnan(experience), f"with no {request.experience}")
    doubts = screen_earnings(ColumnProfile.of(y[keep]), request.stub)
    if experience is not None:
        doubts += screen_numbers(ColumnProfile.of(experience[keep]), str(request.experience))
    notices = [*rows.noting(*doubts).all_notices, *notices]
    histories = _histories(rows, keep, waves, y, experience, cohort, cohort_labels, notices)
    require_variation(histories, f"Column {request.stub!r}")
    moments = compute_moments(histories)
    return moments if experience is None else _with_steady_experience(moments, histories)


def _run(labels: list[str], first: object, length: int, first_name: str, length_name: str) -> slice:
    """`length` labels from `first` on. Unlike in the original, they need not go up by one."""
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


def _cohorts(rows: Rows, request: Request) -> tuple[np.ndarray, tuple[str, ...]]:
    """Each row's position among the chosen cohorts, or -1."""
    if request.cohortn == 1:
        return np.zeros(len(rows), int), ()
    position, found = encode(rows[request.cohortvar])
    labels = [label(each) for each in found]
    if not labels:
        raise JaxcovError(
            f"Column {request.cohortvar!r} is empty. Name the cohorts with cohortvar."
        )
    run = _run(labels, request.firstcohort, request.cohortn, "firstcohort", "cohortn")
    chosen = (position >= run.start) & (position < run.stop)
    return np.where(chosen, position - run.start, -1), tuple(labels[run])


def _histories(
    rows: Rows,
    keep: np.ndarray,
    waves: np.ndarray,
    y: np.ndarray,
    experience: np.ndarray | None,
    cohort: np.ndarray,
    cohort_labels: tuple[str, ...],
    notices: list[Notice],
) -> Histories:
    if empty := [rows.calendar.label(wave) for wave in np.setdiff1d(waves, rows.period[keep])]:
        raise JaxcovError(f"Nobody is left with earnings in {listing(empty)}. Use other years.")
    people, first, person = np.unique(rows.person[keep], return_index=True, return_inverse=True)

    def wide(values: np.ndarray) -> np.ndarray:
        table = np.full((len(people), len(waves)), np.nan)
        table[person, np.searchsorted(waves, rows.period[keep])] = values[keep]
        return table

    return Histories(
        ids=rows.ids[people],
        calendar=rows.calendar,
        waves=waves,
        y=wide(y),
        entry=np.full(len(people), waves[0]),
        experience=None if experience is None else wide(experience),
        cohort=cohort[keep][first] if cohort_labels else None,
        cohort_labels=cohort_labels,
        notices=tuple(notices),
    )


def _with_steady_experience(moments: MomentSet, histories: Histories) -> MomentSet:
    """Take experience at `t` as that at `s` plus the lag, whatever was reported at `t`."""
    assert histories.experience is not None
    squared = compute_moments(replace(histories, experience=histories.experience**2))
    mean, mean_square = (np.asarray(each.pools.averages)[:, 0] for each in (moments, squared))
    lag = moments.index.lag
    averages = np.column_stack([mean, mean + lag, mean_square + lag * mean])
    return replace(moments, pools=replace(moments.pools, averages=averages))
