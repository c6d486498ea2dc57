"""Moments from a file: jaxcov's own, or a table or matrix from elsewhere."""

import os
from dataclasses import asdict, replace

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from jaxcov.doubts import vetted
from jaxcov.errors import JaxcovError, Notice, option, require_choice
from jaxcov.files import PathLike, read_text
from jaxcov.moments.covariance_set import CovarianceSet
from jaxcov.moments.date_pairs import Index
from jaxcov.moments.pools import GROUPINGS, Pools, Scheme, ends
from jaxcov.moments.storage import is_own_file, moments_from_text
from jaxcov.moments.variance import GivenOmega
from jaxcov.people.continuity import LATE_STARTS, wrong_kind
from jaxcov.tables.columns import encode
from jaxcov.tables.matrices import read_omega
from jaxcov.tables.moment_tables import MomentTable, read_moment_table
from jaxcov.tables.period_labels import parse_periods
from jaxcov.tables.reading.options import ReadOptions

# A later wave with this many times the first one's people suggests that some enter late.
_GROWTH = 1.2
# Relative to a covariance's largest possible size: what printed digits may leave in a valid Omega.
_ASYMMETRY = 1e-6
_LARGEST_CORRELATION = 1.001

FileRows = Int[np.ndarray, " moments"]  # each moment's position among the rows of its file


def import_moments(
    path: PathLike | pd.DataFrame,
    by: str | None,
    differences: bool | None,
    omega: PathLike | ArrayLike | None,
    reading: ReadOptions,
    accepted: frozenset[str],
) -> CovarianceSet:
    """Read moments, and any `Omega` that goes with them. The options are `read_moments`'s."""
    if is_own_file(path):
        moments = moments_from_text(read_text(path), str(path))
        _require_as_stored(str(path), "by", by, moments.scheme.by)
        _require_as_stored(str(path), "differences", differences, moments.scheme.differences)
        rows = np.arange(len(moments))
        n_rows = len(moments)
    else:
        grouping = by if by else "time"
        require_choice("grouping", grouping, GROUPINGS)
        table = read_moment_table(path, **asdict(reading))
        moments, rows = _from_table(table, grouping, bool(differences))
        n_rows = table.n_rows
    notices = vetted(moments.notices, accepted)
    if "entry_assumed" in accepted:
        notices = [notice for notice in notices if notice != LATE_STARTS]
    moments = replace(moments, notices=tuple(notices))
    if omega is None:
        return moments
    if isinstance(omega, str | os.PathLike):
        matrix = read_omega(
            omega, delimiter=reading.delimiter, decimal=reading.decimal, encoding=reading.encoding
        )
    else:
        matrix = np.array(omega, float)
    matrix = _in_order_of_moments(matrix, rows, n_rows)
    _require_covariance_matrix(matrix)
    return replace(moments, variance=GivenOmega(matrix))


def _require_as_stored(path: str, name: str, given: object, stored: object) -> None:
    if given is not None and given != stored:
        raise JaxcovError(f"{path} says {name} is {stored}. Leave out {option(name)}.")


def _from_table(table: MomentTable, by: str, differences: bool) -> tuple[CovarianceSet, FileRows]:
    """Make moments of a table from elsewhere, where each is taken to be of one pool."""
    group, labels = _groups(table, by)
    order = np.lexsort((table.t, table.s, group))
    table = table.take(order)
    group = group[order]
    s = table.s.astype(np.int64)
    t = table.t.astype(np.int64)
    waves = np.union1d(s, t).tolist()
    if differences:
        waves.insert(0, waves[0] - 1)
    scheme = Scheme(table.calendar, tuple(waves), by, differences, has_experience=by != "time")

    cohort = group
    if by == "entry":
        entry = group
        cohort = np.zeros_like(group)
    elif by == "time":
        entry = np.full(len(s), waves[0])
    else:
        entry = np.zeros_like(s)
    _require_after_entry(scheme, s, entry)
    pools = Pools(np.arange(len(s)), cohort, entry, s, t, share=np.ones(len(s)))
    n = None if table.n is None else np.maximum(np.rint(table.n), 1).astype(np.int64)
    index = Index.of_one_variable(group, s, t)
    notices = _notices(table, by, differences)
    return CovarianceSet(scheme, index, table.value, n, pools, labels, notices=notices), table.rows


def _require_after_entry(
    scheme: Scheme, s: Int[np.ndarray, " moments"], entry: Int[np.ndarray, " moments"]
) -> None:
    too_early = ends(s, scheme)[-1] < entry
    if too_early.any():
        date = scheme.calendar.label(s[too_early][0])
        entered = scheme.calendar.label(entry[too_early][0])
        raise JaxcovError(
            f"A moment at {date} rests on earnings from before entry, at {entered}. Remove it, or "
            f"check {option('by')} and {option('differences')}."
        )


def _notices(table: MomentTable, by: str, differences: bool) -> tuple[Notice, ...]:
    notices = [*table.notices, *_wrong_kind(table, differences)]
    if by == "time" and _grows(table):
        notices.append(LATE_STARTS)
    if by == "experience":
        unit = table.calendar.unit
        message = f"The file has no calendar, so the model's periods are {unit}s of experience."
        notices.append(Notice("no_calendar", message, warning=False))
    return tuple(notices)


def _wrong_kind(table: MomentTable, differences: bool) -> list[Notice]:
    """Tell from the first autocorrelation whether levels were given for changes, or the reverse."""
    lag = table.t - table.s
    if lag.min() > 0 or lag.max() == 0:
        return []
    variance = table.value[lag == 0].mean()
    if not variance > 0:
        return []
    shortest = lag == lag[lag > 0].min()
    n_pairs = np.inf if table.n is None else table.n[shortest].sum()
    correlation = table.value[shortest].mean() / variance
    return wrong_kind("The variable", differences, correlation, n_pairs, "differences")


def _grows(table: MomentTable) -> bool:
    """Say whether many more people are known to be in some later wave than in the first."""
    if table.n is None:
        return False
    is_variance = table.s == table.t
    wave = table.s[is_variance] - table.s.min()
    people = np.bincount(wave, table.n[is_variance], minlength=1)
    return bool(people.max() > _GROWTH * people[0])


def _groups(table: MomentTable, by: str) -> tuple[Int[np.ndarray, " moments"], tuple[str, ...]]:
    """Return each moment's `Index.group`, and the labels of any cohorts."""
    if by == "entry":
        return _entry_periods(table), ()
    if table.group is None:
        return np.zeros(len(table.s), np.int64), ()
    position, labels = encode(pd.Series(table.group))
    if len(labels) == 1:
        return position.astype(np.int64), ()
    return position.astype(np.int64), tuple(labels)


def _entry_periods(table: MomentTable) -> Int[np.ndarray, " moments"]:
    if table.group is None:
        raise JaxcovError("Moments by entry need a column 'group' with each one's entry period.")
    calendar, entry = parse_periods(table.group, what="Column 'group'")
    if calendar != table.calendar:
        example = table.calendar.label(table.s[0])
        raise JaxcovError(f"Write the entry periods in 'group' as the dates are, like {example}.")
    return entry.astype(np.int64)


def _in_order_of_moments(
    omega: Float[np.ndarray, "rows rows"], rows: FileRows, n_rows: int
) -> Float[np.ndarray, "moments moments"]:
    if omega.shape == (len(rows), len(rows)):  # it skips the rows that we skipped
        rows = np.argsort(np.argsort(rows))
    elif omega.shape != (n_rows, n_rows):
        raise JaxcovError(
            f"Omega is {' by '.join(map(str, omega.shape))}, but there are {n_rows} moments. It "
            "needs a row and a column for each, in the order of the moments file."
        )
    return omega[np.ix_(rows, rows)]


def _require_covariance_matrix(omega: Float[np.ndarray, "moments moments"]) -> None:
    std_errors = np.sqrt(np.abs(np.diag(omega)))
    largest = np.outer(std_errors, std_errors)
    is_symmetric = (np.abs(omega - omega.T) <= _ASYMMETRY * largest).all()
    has_variances = (np.diag(omega) >= 0).all()
    has_correlations = (np.abs(omega) <= _LARGEST_CORRELATION * largest).all()
    if not (is_symmetric and has_variances and has_correlations):
        raise JaxcovError(
            "Omega is not a covariance matrix: it must be finite and symmetric, with no negative "
            "variance and no correlation above 1. Check that it is the right file."
        )
