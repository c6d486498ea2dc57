"""jaxcov's own moments file: a header, then comma-separated tables that a reviewer can read."""

import io
import json
import os
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from jaxcov.errors import JaxcovError, Notice
from jaxcov.files import PathLike, as_path, require_format, write_text
from jaxcov.moments.covariance_set import CovarianceSet
from jaxcov.moments.date_pairs import Index
from jaxcov.moments.pools import GROUPINGS, Pools, Scheme
from jaxcov.moments.protection import rounded_cost
from jaxcov.moments.suppression import is_for_release, merge_alike
from jaxcov.moments.variance import GivenOmega, OmegaFactor
from jaxcov.people.continuity import LATE_STARTS
from jaxcov.periods import PER_YEAR, Calendar

# A file states the lowest format that holds it: 2 has several variables or a span, and 3 a factor.
FORMAT = 3
_SIGNATURE = "# jaxcov moments"
_LONGEST_STAMP = 2**14  # bytes
_FLAGS = ("by", "differences", "raw_products", "has_experience", "subperiods")
_VARIABLES = ["variable_s", "variable_t"]
_AVERAGES = {
    False: ["x_s", "x_t", "x_s*x_t"],
    True: ["x_s", "x_s'", "x_t", "x_t'", "x_s*x_t", "x_s*x_t'", "x_s'*x_t", "x_s'*x_t'"],
}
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
_FACTOR = """\
# [omega_factor] has a line for each moment: a scale, then a whole number for each of some groups of
# at least suppressed_below people. With F for their products, the moments' covariance is F F'.
"""
_UNSAFE = (
    "This file has Omega by person, from which the histories behind it can be recovered, whatever "
    "its header says. Withdraw it if it was released, and write it again."
)


def write_moments(moments: CovarianceSet, path: PathLike, *, with_omega: bool) -> None:
    write_text(path, moments_to_text(moments, with_omega=with_omega))


def moments_to_text(moments: CovarianceSet, *, with_omega: bool) -> str:
    scheme, pools, label = moments.scheme, merge_alike(moments.pools), moments.period_labels
    variance = moments.known_variance() if with_omega else None
    is_factor, for_release = isinstance(variance, OmegaFactor), is_for_release(moments, with_omega)
    header = {
        "format": 3 if is_factor else 2 if len(scheme.variables) > 1 or scheme.span else 1,
        "period": scheme.calendar.unit,
        "waves": [scheme.calendar.label(wave) for wave in scheme.waves],
        **{flag: getattr(scheme, flag) for flag in _FLAGS},
        **({} if scheme.variables == ("y",) else {"variables": scheme.variables}),
        **({"span": scheme.span} if scheme.span else {}),
        "cohorts": moments.cohort_labels,
        "people": moments.n_people,
        "sampling_units": moments.n_units,
        "controls": moments.controls,
        "suppressed_below": moments.suppressed_below,
    }
    if moments.n_observations is not None:
        header["observations"] = moments.n_observations
    if for_release:
        header["protected"] = True
        header["trimmed_sample"] = moments.trimmed_sample
        header["per_cent_lost"] = moments.per_cent_lost
    if LATE_STARTS in moments.notices:
        header["late_starts"] = True
    table = moments.to_frame().drop(columns="lag")
    for name in table.columns.intersection(_VARIABLES):  # names might not survive as CSV
        table[name] = getattr(moments.index, name)
    if scheme.by != "entry":
        table["group"] = moments.index.group
    dates = {name: label(getattr(pools, name)) for name in ("entry", "s", "t")}
    shares = pd.DataFrame(
        {
            "moment": pools.moment,
            "cohort": pools.cohort,
            **dates,
            "n": pools.people,
            "share": pools.share,
        }
    )
    if pools.averages is not None:
        shares[_AVERAGES[scheme.differences]] = pools.averages
    parts = [_FOR_RELEASE if for_release else _NOT_FOR_RELEASE, _PREAMBLE]
    if len(scheme.variables) > 1:
        parts.append(_SEVERAL)
    if is_factor:
        parts.append(_FACTOR)
    parts += [f"{key}: {json.dumps(value)}\n" for key, value in header.items()]
    for name, frame in (("moments", table), ("shares", shares)):
        parts += [f"[{name}]\n", frame.to_csv(index=False, lineterminator="\n")]
    bare: dict[str, Any] = {"header": False, "lineterminator": "\n"}
    if isinstance(variance, OmegaFactor):
        parts += ["[omega_factor]\n", pd.DataFrame(variance.steps.T, variance.scale).to_csv(**bare)]
    elif variance is not None:
        parts += ["[omega]\n", pd.DataFrame(variance.omega()).to_csv(index=False, **bare)]
    return "".join([*parts, "[end]\n"])


def is_own_file(path: Any) -> bool:
    """Whatever its encoding, and whatever a data centre has stamped above it."""
    if not isinstance(path, str | os.PathLike) or not as_path(path).is_file():
        return False
    with suppress(OSError), as_path(path).open("rb") as file:
        return _SIGNATURE.encode() in file.read(_LONGEST_STAMP).replace(b"\0", b"")
    return False


def moments_from_text(text: str, source: str) -> CovarianceSet:
    try:
        sections = _sections(text[text.index(_SIGNATURE) :])
        header = {k: json.loads(v) for k, v in (line.split(":", 1) for line in sections[""])}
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


def _sections(text: str) -> dict[str, list[str]]:
    sections: dict[str, list[str]] = {"": []}
    lines = sections[""]
    for line in filter(None, map(str.strip, text.split("\n"))):
        if line.startswith("["):
            lines = sections.setdefault(line.strip("[]"), [])
        elif not line.startswith("#"):
            lines.append(line)
    return sections


def _build(header: dict[str, Any], sections: dict[str, list[str]]) -> CovarianceSet:
    calendar = Calendar(PER_YEAR[header["period"]])

    def periods(labels: Any) -> np.ndarray:
        position, kinds = pd.factorize(np.asarray(labels), use_na_sentinel=False)
        return np.array([calendar.span(kind)[0] for kind in kinds])[position]

    def read(name: str, **options: Any) -> pd.DataFrame:
        text = io.StringIO("\n".join(sections[name]))
        # As text, because Python's own parser gives back every digit.
        return pd.read_csv(text, dtype=object, **options)

    def whole(column: pd.Series) -> np.ndarray:
        return column.astype(np.int64).to_numpy()

    waves = tuple(periods(header["waves"]).tolist())
    names, flags = tuple(header.get("variables", "y")), {flag: header[flag] for flag in _FLAGS}
    scheme = Scheme(calendar, waves, variables=names, span=header.get("span"), **flags)
    table, shares, several = read("moments"), read("shares"), len(names) > 1
    pairs = whole(table[_VARIABLES]) if several else np.zeros((len(table), 2), np.int8)
    if not np.isin(pairs, range(len(names))).all():
        raise ValueError("the header does not match the tables")
    dates = whole if scheme.by == "experience" else periods
    pools = Pools(
        moment=whole(shares["moment"]),
        cohort=whole(shares["cohort"]),
        entry=periods(shares["entry"]),
        s=periods(shares["s"]),
        t=periods(shares["t"]),
        share=shares["share"].to_numpy(float),
        people=None if shares["n"].isna().all() else whole(shares["n"]),
        averages=shares[_AVERAGES[scheme.differences]].to_numpy(float) if "x_s" in shares else None,
        variables=pairs[whole(shares["moment"])] if several else None,
    )
    message = (
        f"The file leaves out whatever rests on fewer than {header['suppressed_below']} people."
    )
    group = periods(table["group"]) if scheme.by == "entry" else whole(table["group"])
    variance: GivenOmega | OmegaFactor | None = None
    if "omega" in sections:
        variance = GivenOmega(read("omega", header=None).to_numpy(float))
    elif "omega_factor" in sections:
        numbers = np.loadtxt(sections["omega_factor"], delimiter=",", ndmin=2)
        variance = OmegaFactor(numbers[:, 1:].T.astype(np.int16), numbers[:, 0])
    notices = [Notice("suppressed", message, False)] if header["suppressed_below"] > 2 else []
    if (lost := header.get("per_cent_lost")) is not None:
        notices = [rounded_cost(lost, header["suppressed_below"])]
    if header.get("late_starts"):
        notices.append(LATE_STARTS)
    # Before format 3, a file that called itself protected could hold Omega by person.
    if unsafe := header.get("protected", False) and "omega" in sections:
        notices.append(Notice("unsafe_export", _UNSAFE))
    moments = CovarianceSet(
        scheme,
        Index(group, pairs[:, 0], dates(table["s"]), pairs[:, 1], dates(table["t"])),
        table["value"].to_numpy(float),
        None if table["n"].isna().all() else whole(table["n"]),
        pools,
        cohort_labels=tuple(header["cohorts"]),
        n_people=header["people"],
        n_observations=header.get("observations"),
        n_units=header["sampling_units"],
        controls=header["controls"],
        notices=tuple(notices),
        suppressed_below=header["suppressed_below"],
        protected=header.get("protected", False) and not unsafe,
        variance=variance,
        trimmed_sample=header.get("trimmed_sample"),
        per_cent_lost=lost,
    )
    _check_whole(moments)
    return moments


def _check_whole(moments: CovarianceSet) -> None:
    pools, variance, waves = moments.pools, moments.variance, moments.scheme.waves
    totals = np.bincount(pools.moment, pools.share)
    if len(totals) != len(moments) or not np.allclose(totals, 1) or any(np.diff(pools.moment) < 0):
        raise ValueError("the shares do not match the moments")
    if not np.isin([pools.s, pools.t], waves).all() or moments.scheme.by not in GROUPINGS:
        raise ValueError("the header does not match the tables")
    if not np.isfinite(moments.values).all():
        raise ValueError("a value is missing")
    if variance is not None:
        numbers = variance.scale if isinstance(variance, OmegaFactor) else variance.omega()
        if set(numbers.shape) != {len(moments)} or not np.isfinite(numbers).all():
            raise ValueError("Omega does not match the moments")
