"""What a table of fits says, in no particular format."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxcov.errors import require_choice, unknown
from jaxcov.inference.findings import Findings
from jaxcov.inference.uncertainty import estimates_table, interval_source, parameter_table
from jaxcov.report.parameters import loading_names, split_name
from jaxcov.report.summary import estimator_words, period_words

_STARS = ((0.01, "***"), (0.05, "**"), (0.1, "*"))


@dataclass(frozen=True)
class Row:
    name: str
    label: str | None  # the user's, in place of the name
    power: int  # the numbers were multiplied by ten to this
    estimates: tuple[str, ...]
    errors: tuple[str, ...]

    @property
    def title(self) -> str:
        return (self.label or self.name) + (f" x 10^{self.power}" if self.power else "")


@dataclass(frozen=True, eq=False)
class Content:
    headings: tuple[str, ...]
    rows: tuple[Row, ...]
    statistics: Mapping[str, tuple[str, ...]]
    notes: tuple[str, ...]
    numbers: pd.DataFrame  # unrounded and unscaled


def gather(
    fits: Mapping[str, Findings],
    params: Sequence[str] | None,
    labels: Mapping[str, str],
    digits: int,
    stars: bool,
    intervals: bool,
) -> Content:
    tables = {heading: _with_shapes(findings) for heading, findings in fits.items()}
    known = _merged([list(table.index) for table in tables.values()])
    for name in labels:
        require_choice("parameter", name, known)
    if params is None:
        loadings = set().union(*map(loading_names, fits.values()))
        names = [name for name in known if name not in loadings] or known
    else:
        names = list(dict.fromkeys(name for asked in params for name in _matching(asked, known)))
    columns = {h: t[["estimate", "std_error"]].reindex(names) for h, t in tables.items()}
    numbers = pd.concat(columns, axis=1).rename_axis("parameter")
    powers = _powers(numbers, digits)
    rows = []
    for name in names:
        cells = [
            _cell(tables[heading], name, powers[name], digits, stars, intervals) for heading in fits
        ]
        estimates, errors = zip(*cells, strict=True)
        rows.append(Row(name, labels.get(name), powers[name], estimates, errors))
    statistics = _statistics(list(fits.values()), set(names))
    return Content(tuple(fits), tuple(rows), statistics, _notes(fits, stars, intervals), numbers)


def _with_shapes(findings: Findings) -> pd.DataFrame:
    """A posterior's mixtures and dispersions follow the model's parameters."""
    table, details = parameter_table(findings), findings.details
    names = [*details.get("mixture", ()), *details.get("hierarchy", ())]
    if findings.posterior is None or not names:
        return table
    draws = np.column_stack([findings.posterior[name].ravel() for name in names])
    shapes = estimates_table(names, draws.mean(axis=0), draws.std(axis=0, ddof=1), 0.95)
    return pd.concat([table, shapes.assign(p_value=np.nan, note="")])


def _merged(lists: Sequence[Sequence[str]]) -> list[str]:
    """Every name once. One that an earlier fit lacks goes after its predecessor, or its kin."""
    merged: list[str] = []
    for names in lists:
        place = 0
        for name in names:
            if name not in merged:
                kin = [i for i, n in enumerate(merged) if split_name(n)[0] == split_name(name)[0]]
                merged.insert(kin[-1] + 1 if kin else place, name)
            place = merged.index(name) + 1
    return merged


def _matching(asked: str, known: Sequence[str]) -> list[str]:
    """A stem such as `p` stands for all of `p[...]`, and `*` for every parameter."""
    found = [name for name in known if asked in ("*", name, split_name(name)[0])]
    if not found:
        raise unknown("parameter", asked, known)
    return found


def _powers(numbers: pd.DataFrame, digits: int) -> dict[str, int]:
    """Scale small rows whose estimates or errors would show under two significant digits.

    A family shares one scale, unless it is a polynomial's terms.
    """
    kin = [name if "[h^" in name else split_name(name)[0] for name in numbers.index]
    estimates, errors = (
        numbers.xs(key, axis=1, level=1).abs().max(axis=1).groupby(kin).transform("max")
        for key in ("estimate", "std_error")
    )
    faint = (estimates < 10.0 ** (1 - digits)) | (errors < 10.0 ** (1 - digits))
    return {
        name: -math.floor(math.log10(size)) - 1 if 1e-100 < size < 0.01 and faint[name] else 0
        for name, size in np.fmax(estimates, errors.where(errors < 0.01)).items()
    }


def _cell(
    table: pd.DataFrame, name: str, power: int, digits: int, stars: bool, intervals: bool
) -> tuple[str, str]:
    if name not in table.index:
        return "", ""
    row = table.loc[name]
    estimate, error = (_number(row[key] * 10.0**power, digits) for key in ("estimate", "std_error"))
    if stars:
        estimate += next((marks for level, marks in _STARS if row["p_value"] < level), "")
    if intervals and not math.isnan(row["lower"]):
        lower, upper = (_number(row[end] * 10.0**power, digits) for end in ("lower", "upper"))
        return estimate, f"[{lower}, {upper}]"
    # A bootstrap gives an error even on a bound, and the reader should know of both.
    below = ", ".join(filter(None, [error, row["note"]]))
    return estimate, below and f"({below})"


def _number(value: float, digits: int) -> str:
    """Never rounded to zero, unless it is zero."""
    if math.isnan(value):
        return ""
    if value == 0 or 0.5 * 10.0**-digits < abs(value) < 1e5:
        return f"{value + 0:.{digits}f}"
    return f"{value:.1e}"


def _statistics(fits: Sequence[Findings], shown: set[str]) -> dict[str, tuple[str, ...]]:
    def p_value(fit: Findings) -> str:
        value = fit.overidentification.p_value if fit.overidentification else None
        return "" if value is None else "<0.001" if value < 0.001 else f"{value:.3f}"

    def count(number: int | None) -> str:
        return f"{number:,}" if number else ""

    kinds: dict[str, Callable[[Findings], str]] = {
        "People": lambda f: count(f.moments.n_people),
        "Observations": lambda f: count(f.moments.n_observations),
        "Moments": lambda f: count(f.n_moments if f.objective is not None else None),
        "Parameters not shown": lambda f: count(len(set(f.params) - shown)),
        "Objective": lambda f: "" if f.objective is None else f"{f.objective:#.4g}".rstrip("."),
        "Log-likelihood": lambda f: "" if f.log_likelihood is None else f"{f.log_likelihood:.2f}",
        "Over-identification p": p_value,
    }
    if not all(fit.convergence.converged for fit in fits):
        kinds["Converged"] = lambda f: "yes" if f.convergence.converged else "NO"
    found = {label: tuple(map(kind, fits)) for label, kind in kinds.items()}
    return {label: cells for label, cells in found.items() if any(cells)}


def _notes(fits: Mapping[str, Findings], stars: bool, intervals: bool) -> tuple[str, ...]:
    """Each remark once, naming its columns unless it holds for all."""
    notes = []
    for kind in (_estimator, _period, _intervals if intervals else _errors, _inadmissible):
        columns: dict[str, list[str]] = {}
        for number, findings in enumerate(fits.values(), start=1):
            columns.setdefault(kind(findings), []).append(str(number))
        for text, own in columns.items():
            where = f"Column{'s' * (len(own) > 1)} {', '.join(own)}: " * (len(own) < len(fits))
            notes += [where + text] if text else []
    if stars:
        scored = any(findings.is_scored for findings in fits.values())
        notes.append("*p<0.1, **p<0.05, ***p<0.01" + (", by score tests." if scored else "."))
    return tuple(notes)


def _estimator(findings: Findings) -> str:
    words = estimator_words(findings)
    return f"{words[:1].upper()}{words[1:]}."


def _period(findings: Findings) -> str:
    return f"{period_words(findings).capitalize()}."


def _errors(findings: Findings) -> str:
    if findings.posterior is not None:
        return "Posterior standard deviations in parentheses."
    words = findings.errors
    if (draws := findings.draws) is not None:
        words = f"bootstrap, {len(draws.values):,} replicates"
        if failed := draws.failed:
            words += f", of which {failed:,} failed"
    elif findings.cov is None:
        return "No standard errors."
    return f"Standard errors in parentheses: {words.rstrip('.')}."


def _intervals(findings: Findings) -> str:
    return f"95% intervals in brackets: {interval_source(findings)}."


def _inadmissible(findings: Findings) -> str:
    flagged = any(notice.code == "inadmissible" for notice in findings.notices)
    return "No random process has these values." if flagged else ""
