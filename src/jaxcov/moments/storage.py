"""jaxcov's own moments file: a header, then comma-separated tables that a reviewer can read."""

import io
import json
from typing import Any

import numpy as np
import pandas as pd

from jaxcov.errors import JaxcovError, Notice
from jaxcov.files import PathLike, as_path, require_format, write_text
from jaxcov.moments.empirical import GROUPINGS
from jaxcov.moments.moments import Moments
from jaxcov.moments.pools import Pools, Scheme
from jaxcov.moments.suppression import merge_alike
from jaxcov.periods import PER_YEAR, Calendar

FORMAT = 1
_SIGNATURE = "# jaxcov moments"
_FLAGS = ("by", "differences", "raw_products", "has_experience", "subperiods")
_AVERAGES = {
    False: ["x_s", "x_t", "x_s*x_t"],
    True: ["x_s", "x_s'", "x_t", "x_t'", "x_s*x_t", "x_s*x_t'", "x_s'*x_t", "x_s'*x_t'"],
}
_PREAMBLE = f"""{_SIGNATURE}
# No row describes fewer people than suppressed_below. Cohorts count from 0 along "cohorts".
# [moments] has the covariances of dates s and t, on n people. [shares] splits each, numbered from
# 0, by entry period; any x columns are means of reported experience, with ' for the wave before.
"""


def write_moments(moments: Moments, path: PathLike, *, with_omega: bool) -> None:
    write_text(path, moments_to_text(moments, with_omega=with_omega))


def moments_to_text(moments: Moments, *, with_omega: bool) -> str:
    scheme, pools, label = moments._scheme, merge_alike(moments._pools), moments._period_labels
    header = {
        "format": FORMAT,
        "period": scheme.calendar.unit,
        "waves": [scheme.calendar.label(wave) for wave in scheme.waves],
        **{flag: getattr(scheme, flag) for flag in _FLAGS},
        "cohorts": moments._cohort_labels,
        "people": moments._n_people,
        "sampling_units": moments._n_units,
        "controls": moments._controls,
        "suppressed_below": moments._suppressed_below,
    }
    table = moments.to_frame().drop(columns="lag")
    if scheme.by != "entry":
        table["group"] = moments._group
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
    parts = [_PREAMBLE, *(f"{key}: {json.dumps(value)}\n" for key, value in header.items())]
    for name, frame in (("moments", table), ("shares", shares)):
        parts += [f"[{name}]\n", frame.to_csv(index=False, lineterminator="\n")]
    if with_omega:
        omega = pd.DataFrame(moments.omega()).to_csv(index=False, header=False, lineterminator="\n")
        parts += ["[omega]\n", omega]
    return "".join([*parts, "[end]\n"])


def is_own_file(path: Any) -> bool:
    try:
        with as_path(path).open("rb") as file:
            return _SIGNATURE.encode() in file.read(64)
    except (OSError, TypeError):
        return False


def moments_from_text(text: str, source: str) -> Moments:
    try:
        sections = _sections(text)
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


def _build(header: dict[str, Any], sections: dict[str, list[str]]) -> Moments:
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
    scheme = Scheme(calendar, waves, **{flag: header[flag] for flag in _FLAGS})
    table, shares = read("moments"), read("shares")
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
    )
    message = (
        f"The file leaves out whatever rests on fewer than {header['suppressed_below']} people."
    )
    moments = Moments(
        scheme,
        periods(table["group"]) if scheme.by == "entry" else whole(table["group"]),
        *(dates(table["s"]), dates(table["t"]), table["value"].to_numpy(float)),
        _n=None if table["n"].isna().all() else whole(table["n"]),
        _pools=pools,
        _cohort_labels=tuple(header["cohorts"]),
        _n_people=header["people"],
        _n_units=header["sampling_units"],
        _controls=header["controls"],
        _notices=(Notice("suppressed", message, False),) * (header["suppressed_below"] > 2),
        _suppressed_below=header["suppressed_below"],
        _omega=read("omega", header=None).to_numpy(float) if "omega" in sections else None,
    )
    _check_whole(moments)
    return moments


def _check_whole(moments: Moments) -> None:
    pools, omega, waves = moments._pools, moments._omega, moments._scheme.waves
    totals = np.bincount(pools.moment, pools.share)
    if len(totals) != len(moments) or not np.allclose(totals, 1) or any(np.diff(pools.moment) < 0):
        raise ValueError("the shares do not match the moments")
    if not np.isin([pools.s, pools.t], waves).all() or moments._scheme.by not in GROUPINGS:
        raise ValueError("the header does not match the tables")
    if not np.isfinite(moments._values).all():
        raise ValueError("a value is missing")
    if omega is not None and (omega.shape != (len(moments),) * 2 or not np.isfinite(omega).all()):
        raise ValueError("Omega does not match the moments")
