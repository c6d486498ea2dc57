"""jaxcov's own moments file: a header, then comma-separated tables that a reviewer can read."""

import io
import json
import os
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxcov.errors import JaxcovError, Notice
from jaxcov.files import PathLike, as_path, require_format, write_text
from jaxcov.models.cells import KindTable
from jaxcov.moments.covariance_set import CovarianceSet
from jaxcov.moments.date_pairs import Index
from jaxcov.moments.latent import LATENT
from jaxcov.moments.pools import GROUPINGS, Pools, Scheme
from jaxcov.moments.protection import rounded_cost
from jaxcov.moments.suppression import is_for_release, merge_alike
from jaxcov.moments.variance import GivenOmega, OmegaFactor
from jaxcov.people.continuity import LATE_STARTS
from jaxcov.periods import PER_YEAR, Calendar

# A file states the lowest format that holds it: 2 has several variables or a span, 3 a factor,
# and 4 variables that enter at different dates.
FORMAT = 4
_SIGNATURE = "# jaxcov moments"
_LONGEST_STAMP = 2**14  # the bytes that a data centre may put above the signature
# The fields of `Scheme` that the header holds as they are.
_FLAGS = ("by", "differences", "raw_products", "has_experience", "subperiods")
_VARIABLES = ["variable_s", "variable_t"]
# The columns of [shares] that hold means of reported experience.
_OF_LEVELS = ["x_s", "x_t", "x_s*x_t"]
_OF_CHANGES = ["x_s", "x_s'", "x_t", "x_t'", "x_s*x_t", "x_s*x_t'", "x_s'*x_t", "x_s'*x_t'"]
_NOT_FOR_RELEASE = f"""{_SIGNATURE}: NOT FOR RELEASE
# Single people's earnings may follow from this file. For one that may leave a data centre, write
# the moments from the panel with a threshold for suppression.
"""
_FOR_RELEASE = f"""{_SIGNATURE}
# No row, and no difference between the sums behind the rows, describes fewer people than
# suppressed_below. That also holds between files with the same trimmed_sample, and no others.
"""
_PREAMBLE = """# Cohorts count from 0 along "cohorts".
# [moments] has the covariances of dates s and t, on n people. [shares] splits each, numbered from
# 0, by entry period; any x columns are means of reported experience, with ' for the wave before.
"""
_SEVERAL = '# variable_s and variable_t count from 0 along "variables".\n'
_DELAYS = "# In [shares], variable 0 enters delay_0 periods after entry, and so on.\n"
_FACTOR = """\
# [omega_factor] has a line for each moment: a scale, then a whole number for each of some groups of
# at least suppressed_below people. With F for their products, the moments' covariance is F F'.
"""
_UNSAFE = (
    "This file has Omega by person, from which the histories behind it can be recovered, whatever "
    "its header says. Withdraw it if it was released, and write it again."
)


_Header = dict[str, Any]
_Sections = dict[str, list[str]]  # the lines under each [heading], and the header's under ""


def write_moments(moments: CovarianceSet, path: PathLike, *, with_omega: bool) -> None:
    write_text(path, moments_to_text(moments, with_omega=with_omega))


def moments_to_text(moments: CovarianceSet, *, with_omega: bool) -> str:
    """Write the file: comments for a reviewer, the header, the tables, and a last line."""
    variance = moments.known_variance() if with_omega else None
    is_factor = isinstance(variance, OmegaFactor)
    for_release = is_for_release(moments, with_omega)

    parts = [_FOR_RELEASE if for_release else _NOT_FOR_RELEASE, _PREAMBLE]
    if len(moments.scheme.variables) > 1:
        parts.append(_SEVERAL)
    if moments.pools.kinds.delays is not None:
        parts.append(_DELAYS)
    if is_factor:
        parts.append(_FACTOR)
    for key, value in _header(moments, is_factor, for_release).items():
        parts.append(f"{key}: {json.dumps(value)}\n")

    parts += ["[moments]\n", _moments_table(moments).to_csv(index=False, lineterminator="\n")]
    parts += ["[shares]\n", _shares_table(moments).to_csv(index=False, lineterminator="\n")]
    if isinstance(variance, OmegaFactor):
        factor = pd.DataFrame(variance.steps.T, index=variance.scale)
        parts += ["[omega_factor]\n", factor.to_csv(header=False, lineterminator="\n")]
    elif variance is not None:
        omega = pd.DataFrame(variance.omega())
        parts += ["[omega]\n", omega.to_csv(index=False, header=False, lineterminator="\n")]
    parts.append("[end]\n")
    return "".join(parts)


def _lowest_format(moments: CovarianceSet, is_factor: bool) -> int:
    scheme = moments.scheme
    if moments.pools.kinds.delays is not None:
        return 4
    if is_factor:
        return 3
    if len(scheme.variables) > 1 or scheme.span:
        return 2
    return 1


def _header(moments: CovarianceSet, is_factor: bool, for_release: bool) -> _Header:
    scheme = moments.scheme
    header: _Header = {
        "format": _lowest_format(moments, is_factor),
        "period": scheme.calendar.unit,
        "waves": [scheme.calendar.label(wave) for wave in scheme.waves],
    }
    for flag in _FLAGS:
        header[flag] = getattr(scheme, flag)
    if scheme.variables != ("y",):
        header["variables"] = scheme.variables
    if scheme.span:
        header["span"] = scheme.span
    header["cohorts"] = moments.cohort_labels
    header["people"] = moments.n_people
    header["sampling_units"] = moments.n_units
    header["controls"] = moments.controls
    header["suppressed_below"] = moments.suppressed_below
    if moments.n_observations is not None:
        header["observations"] = moments.n_observations
    if for_release:
        header["protected"] = True
        header["trimmed_sample"] = moments.trimmed_sample
        header["per_cent_lost"] = moments.per_cent_lost
    if LATE_STARTS in moments.notices:
        header["late_starts"] = True
    if LATENT in moments.notices:
        header["latent"] = True
    return header


def _moments_table(moments: CovarianceSet) -> pd.DataFrame:
    """Tabulate the moments, with variables and cohorts by number: names might not survive CSV."""
    table = moments.to_frame().drop(columns="lag")
    for name in table.columns.intersection(_VARIABLES):
        table[name] = getattr(moments.index, name)
    if moments.scheme.by != "entry":
        table["group"] = moments.index.group
    return table


def _shares_table(moments: CovarianceSet) -> pd.DataFrame:
    """Tabulate how each moment's people divide over the entry periods."""
    pools = merge_alike(moments.pools)
    shares = pd.DataFrame(
        {
            "moment": pools.moment,
            "cohort": pools.cohort,
            "entry": moments.period_labels(pools.entry),
            "s": moments.period_labels(pools.s),
            "t": moments.period_labels(pools.t),
            "n": pools.people,
            "share": pools.share,
        }
    )
    if pools.averages is not None:
        shares[_average_columns(moments.scheme)] = pools.averages
    if pools.kinds.delays is not None:
        shares[_delay_columns(moments.scheme)] = pools.kinds.delays[pools.kind]
    return shares


def _delay_columns(scheme: Scheme) -> list[str]:
    return [f"delay_{number}" for number in range(len(scheme.variables))]


def _average_columns(scheme: Scheme) -> list[str]:
    return _OF_CHANGES if scheme.differences else _OF_LEVELS


def is_own_file(path: object) -> bool:
    """Whether this is jaxcov's moments file, in any encoding and under any data centre's stamp."""
    if not isinstance(path, str | os.PathLike) or not as_path(path).is_file():
        return False
    with suppress(OSError), as_path(path).open("rb") as file:
        start = file.read(_LONGEST_STAMP).replace(b"\0", b"")  # UTF-16 pads letters with zeros
        return _SIGNATURE.encode() in start
    return False


def moments_from_text(text: str, source: str) -> CovarianceSet:
    """Read what `moments_to_text` wrote. Messages name the file as `source`."""
    try:
        sections = _sections(text[text.index(_SIGNATURE) :])
        header = {}
        for line in sections[""]:
            key, value = line.split(":", 1)
            header[key] = json.loads(value)
        require_format(source, header["format"], FORMAT)
        if "end" not in sections:
            raise JaxcovError(f"{source} is cut short: it lacks its last line. Copy it again.")
        return _build(header, sections)
    except JaxcovError:
        raise
    except (KeyError, ValueError, TypeError, IndexError) as error:
        raise JaxcovError(
            f"{source} is a jaxcov moments file, but damaged ({error}). Write it again with "
            "jaxcov moments, and do not edit it."
        ) from error


def _sections(text: str) -> _Sections:
    """Sort the lines under their headings, and leave out comments and blank lines."""
    sections: _Sections = {"": []}
    lines = sections[""]
    for line in filter(None, map(str.strip, text.split("\n"))):
        if line.startswith("["):
            lines = sections.setdefault(line.strip("[]"), [])
        elif not line.startswith("#"):
            lines.append(line)
    return sections


def _build(header: _Header, sections: _Sections) -> CovarianceSet:
    """Put the moments together, and check that the file's parts agree."""
    scheme = _read_scheme(header)
    table = _read_table(sections["moments"])
    shares = _read_table(sections["shares"])
    index = _read_index(table, scheme)
    pools = _read_pools(shares, scheme, index)
    variance = _read_variance(sections)
    # Before format 3, a file that called itself protected could hold Omega by person.
    is_protected = header.get("protected", False)
    is_unsafe = is_protected and "omega" in sections
    moments = CovarianceSet(
        scheme,
        index,
        table["value"].to_numpy(float),
        _counts(table["n"]),
        pools,
        cohort_labels=tuple(header["cohorts"]),
        n_people=header["people"],
        n_observations=header.get("observations"),
        n_units=header["sampling_units"],
        controls=header["controls"],
        notices=_notices(header, is_unsafe),
        suppressed_below=header["suppressed_below"],
        protected=is_protected and not is_unsafe,
        variance=variance,
        trimmed_sample=header.get("trimmed_sample"),
        per_cent_lost=header.get("per_cent_lost"),
    )
    _check_whole(moments)
    return moments


def _read_scheme(header: _Header) -> Scheme:
    calendar = Calendar(PER_YEAR[header["period"]])
    waves = tuple(_periods(header["waves"], calendar).tolist())
    variables = tuple(header.get("variables", ["y"]))
    flags = {flag: header[flag] for flag in _FLAGS}
    return Scheme(calendar, waves, variables=variables, span=header.get("span"), **flags)


def _read_table(lines: list[str], header: int | None = 0) -> pd.DataFrame:
    """Read the cells as text, because Python's own parser then gives back every digit."""
    return pd.read_csv(io.StringIO("\n".join(lines)), dtype=object, header=header)


def _read_index(table: pd.DataFrame, scheme: Scheme) -> Index:
    """Read each moment's group, variables and dates from [moments]."""
    n_variables = len(scheme.variables)
    pairs = _whole(table[_VARIABLES]) if n_variables > 1 else np.zeros((len(table), 2), np.int8)
    if not np.isin(pairs, range(n_variables)).all():
        raise ValueError("the header does not match the tables")
    if scheme.by == "entry":
        group = _periods(table["group"], scheme.calendar)
    else:
        group = _whole(table["group"])
    if scheme.by == "experience":
        s = _whole(table["s"])
        t = _whole(table["t"])
    else:
        s = _periods(table["s"], scheme.calendar)
        t = _periods(table["t"], scheme.calendar)
    return Index(group, pairs[:, 0], s, pairs[:, 1], t)


def _read_pools(shares: pd.DataFrame, scheme: Scheme, index: Index) -> Pools:
    moment = _whole(shares["moment"])
    averages = None
    if "x_s" in shares:
        averages = shares[_average_columns(scheme)].to_numpy(float)
    variables = None
    if len(scheme.variables) > 1:
        variables = np.column_stack([index.variable_s, index.variable_t])[moment]
    delays = _whole(shares[_delay_columns(scheme)]) if "delay_0" in shares else None
    kinds, kind = KindTable.of_delays(delays)
    return Pools(
        moment=moment,
        cohort=_whole(shares["cohort"]),
        entry=_periods(shares["entry"], scheme.calendar),
        s=_periods(shares["s"], scheme.calendar),
        t=_periods(shares["t"], scheme.calendar),
        share=shares["share"].to_numpy(float),
        people=_counts(shares["n"]),
        averages=averages,
        variables=variables,
        kind=kind,
        kinds=kinds,
    )


def _read_variance(sections: _Sections) -> GivenOmega | OmegaFactor | None:
    if "omega" in sections:
        return GivenOmega(_read_table(sections["omega"], header=None).to_numpy(float))
    if "omega_factor" in sections:
        numbers = np.loadtxt(sections["omega_factor"], delimiter=",", ndmin=2)
        scale = numbers[:, 0]
        steps = numbers[:, 1:].T.astype(np.int16)
        return OmegaFactor(steps, scale)
    return None


def _notices(header: _Header, is_unsafe: bool) -> tuple[Notice, ...]:
    """Say what the file leaves out, and what its reader should be warned of."""
    below = header["suppressed_below"]
    notices = []
    if header.get("per_cent_lost") is not None:
        notices.append(rounded_cost(header["per_cent_lost"], below))
    elif below > 2:
        message = f"The file leaves out whatever rests on fewer than {below} people."
        notices.append(Notice("suppressed", message, warning=False))
    if header.get("late_starts"):
        notices.append(LATE_STARTS)
    if header.get("latent"):
        notices.append(LATENT)
    if is_unsafe:
        notices.append(Notice("unsafe_export", _UNSAFE))
    return tuple(notices)


def _periods(labels: Iterable[str], calendar: Calendar) -> Int[np.ndarray, " rows"]:
    """Turn labels such as 1984Q1 into periods, reading each distinct label once."""
    position, distinct = pd.factorize(np.asarray(labels), use_na_sentinel=False)
    periods = [calendar.span(label)[0] for label in distinct]
    return np.array(periods)[position]


def _whole(cells: pd.Series | pd.DataFrame) -> Int[np.ndarray, "rows ..."]:
    return cells.astype(np.int64).to_numpy()


def _counts(column: pd.Series) -> Int[np.ndarray, " rows"] | None:
    """Read numbers of people, which a file may leave blank throughout."""
    return None if column.isna().all() else _whole(column)


def _check_whole(moments: CovarianceSet) -> None:
    """Raise a `ValueError` if the tables disagree with each other or with the header."""
    pools = moments.pools
    variance = moments.variance
    waves = moments.scheme.waves
    totals = np.bincount(pools.moment, pools.share)
    shares_add_up = len(totals) == len(moments) and np.allclose(totals, 1)
    is_sorted = (np.diff(pools.moment) >= 0).all()
    if not (shares_add_up and is_sorted):
        raise ValueError("the shares do not match the moments")
    if not np.isin([pools.s, pools.t], waves).all() or moments.scheme.by not in GROUPINGS:
        raise ValueError("the header does not match the tables")
    if not np.isfinite(moments.values).all():
        raise ValueError("a value is missing")
    if variance is not None:
        numbers = variance.scale if isinstance(variance, OmegaFactor) else variance.omega()
        if set(numbers.shape) != {len(moments)} or not np.isfinite(numbers).all():
            raise ValueError("Omega does not match the moments")
