"""Moments from a file: jaxcov's own, or a table or matrix from elsewhere."""

import os
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxcov.data.columns import encode
from jaxcov.data.continuity import LATE_STARTS, wrong_kind
from jaxcov.data.moment_tables import MomentTable, read_moment_table, read_omega
from jaxcov.data.period_labels import parse_periods
from jaxcov.data.reading.options import ReadOptions
from jaxcov.doubts import vetted
from jaxcov.errors import JaxcovError, Notice, option, require_choice
from jaxcov.files import read_text
from jaxcov.moments.moment_set import Index, MomentSet
from jaxcov.moments.pools import GROUPINGS, Pools, Scheme, ends
from jaxcov.moments.storage import is_own_file, moments_from_text
from jaxcov.moments.variance import GivenOmega


def import_moments(
    path: Any,
    by: str | None,
    differences: bool | None,
    omega: Any,
    reading: ReadOptions,
    accepted: frozenset[str],
) -> MomentSet:
    if is_own_file(path):
        moments = moments_from_text(read_text(path), str(path))
        for name, given in (("by", by), ("differences", differences)):
            if given is not None and given != (stored := getattr(moments.scheme, name)):
                raise JaxcovError(f"{path} says {name} is {stored}. Leave out {option(name)}.")
        rows, n_rows = np.arange(len(moments)), len(moments)
    else:
        require_choice("grouping", by or "time", GROUPINGS)
        table = read_moment_table(path, **asdict(reading))
        moments, rows = _from_table(table, by or "time", bool(differences))
        n_rows = table.n_rows
    notices = vetted(moments.notices, accepted)
    if "entry_assumed" in accepted:
        notices = [notice for notice in notices if notice != LATE_STARTS]
    moments = replace(moments, notices=tuple(notices))
    if omega is None:
        return moments
    marks = {name: getattr(reading, name) for name in ("delimiter", "decimal", "encoding")}
    return replace(moments, variance=GivenOmega(_omega(omega, rows, n_rows, marks)))


def _from_table(table: MomentTable, by: str, differences: bool) -> tuple[MomentSet, np.ndarray]:
    """Also returns each moment's row in the file."""
    group, labels = _groups(table, by)
    order = np.lexsort((table.t, table.s, group))
    table, group = table.take(order), group[order]
    s, t = table.s.astype(np.int64), table.t.astype(np.int64)
    waves = np.union1d(s, t).tolist()
    waves = [waves[0] - 1, *waves] if differences else waves
    scheme = Scheme(table.calendar, tuple(waves), by, differences, has_experience=by != "time")
    entry = group if by == "entry" else np.full(len(s), waves[0] if by == "time" else 0)
    if (early := ends(s, scheme)[-1] < entry).any():
        date, entered = (table.calendar.label(a[early.argmax()]) for a in (s, entry))
        raise JaxcovError(
            f"A moment at {date} rests on earnings from before entry, at {entered}. Remove it, or "
            f"check {option('by')} and {option('differences')}."
        )
    notices = (*table.notices, *_wrong_kind(table, differences))
    if by == "time" and table.n is not None and _grows(table):
        notices += (LATE_STARTS,)
    if by == "experience":
        message = "The file has no calendar, so the model's periods are years of experience."
        notices += (Notice("no_calendar", message.replace("year", table.calendar.unit), False),)
    cohort = np.zeros_like(group) if by == "entry" else group
    pools = Pools(np.arange(len(s)), cohort, entry, s, t, share=np.ones(len(s)))
    n = None if table.n is None else np.maximum(np.rint(table.n), 1).astype(np.int64)
    index = Index.of_one_variable(group, s, t)
    return MomentSet(scheme, index, table.value, n, pools, labels, notices=notices), table.rows


def _wrong_kind(table: MomentTable, differences: bool) -> list[Notice]:
    lag = table.t - table.s
    if lag.min() > 0 or lag.max() == 0 or not (variance := table.value[lag == 0].mean()) > 0:
        return []
    shortest = lag == lag[lag > 0].min()
    n_pairs = np.inf if table.n is None else table.n[shortest].sum()
    correlation = table.value[shortest].mean() / variance
    return wrong_kind("The variable", differences, correlation, n_pairs, "differences")


def _grows(table: MomentTable) -> bool:
    """Whether many more people are in some later wave than in the first."""
    assert table.n is not None
    own = table.s == table.t
    people = np.bincount(table.s[own] - table.s.min(), table.n[own], minlength=1)
    return bool(people.max() > 1.2 * people[0])


def _groups(table: MomentTable, by: str) -> tuple[np.ndarray, tuple[str, ...]]:
    if by != "entry":
        if table.group is None:
            return np.zeros(len(table.s), np.int64), ()
        position, labels = encode(pd.Series(table.group))
        return position.astype(np.int64), tuple(labels) if len(labels) > 1 else ()
    if table.group is None:
        raise JaxcovError("Moments by entry need a column 'group' with each one's entry period.")
    calendar, entry = parse_periods(table.group, what="Column 'group'")
    if calendar != table.calendar:
        example = table.calendar.label(table.s[0])
        raise JaxcovError(f"Write the entry periods in 'group' as the dates are, like {example}.")
    return entry.astype(np.int64), ()


def _omega(given: Any, rows: np.ndarray, n_rows: int, marks: dict[str, Any]) -> np.ndarray:
    is_file = isinstance(given, str | os.PathLike)
    omega = read_omega(given, **marks) if is_file else np.array(given, float)
    if omega.shape == (len(rows),) * 2:  # it skips the rows that we skipped
        rows = np.argsort(np.argsort(rows))
    elif omega.shape != (n_rows,) * 2:
        raise JaxcovError(
            f"Omega is {' by '.join(map(str, omega.shape))}, but there are {n_rows} moments. It "
            "needs a row and a column for each, in the order of the moments file."
        )
    omega = omega[np.ix_(rows, rows)]
    spread = np.sqrt(np.abs(np.diag(omega)))
    limit = np.outer(spread, spread)
    symmetric = (np.abs(omega - omega.T) <= 1e-6 * limit).all()
    if not (symmetric and (np.diag(omega) >= 0).all() and (np.abs(omega) <= 1.001 * limit).all()):
        raise JaxcovError(
            "Omega is not a covariance matrix: it must be finite and symmetric, with no negative "
            "variance and no correlation above 1. Check that it is the right file."
        )
    return omega
