"""What a table of fits says, in no particular format."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxcov.errors import require_choice, unknown
from jaxcov.inference.derived import rows_table
from jaxcov.inference.findings import Findings
from jaxcov.inference.uncertainty import estimates_table, interval_source
from jaxcov.report.parameters import loading_names, stem_of
from jaxcov.report.summary import estimator_words, period_words

# The marks for p-values below each level, strictest first.
_STARS = {0.01: "***", 0.05: "**", 0.1: "*"}
# Only rows below this size are scaled by a power of ten.
_SMALL = 0.01
# Below this size a row is as good as 0, and is not scaled.
_NEGLIGIBLE = 1e-100


@dataclass(frozen=True)
class ParameterRow:
    """One parameter's cells, as text, with one for each fit."""

    name: str
    label: str | None  # the user's, in place of the name
    power: int  # the numbers were multiplied by ten to this
    estimates: tuple[str, ...]
    uncertainty: tuple[str, ...]  # standard errors or confidence intervals, in their brackets

    @property
    def shown_name(self) -> str:
        return self.label if self.label else self.name

    @property
    def has_uncertainty(self) -> bool:
        return any(self.uncertainty)


@dataclass(frozen=True, eq=False)
class TableContent:
    """All that a table shows, with a column for each fit."""

    headings: tuple[str, ...]
    rows: tuple[ParameterRow, ...]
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
) -> TableContent:
    """The content for these fits, by their headings. The options are those of `jaxcov.table`."""
    tables = {heading: _with_shapes(findings) for heading, findings in fits.items()}
    known = _merged([list(table.index) for table in tables.values()], list(fits.values()))
    for name in labels:
        require_choice("parameter", name, known)
    if params is None:
        names = _without_loadings(known, list(fits.values()))
    else:
        names = _matching(params, known)

    columns = {
        heading: table[["estimate", "std_error"]].reindex(names)
        for heading, table in tables.items()
    }
    numbers = pd.concat(columns, axis=1).rename_axis("parameter")
    powers = _powers(numbers, digits)
    rows = []
    for name in names:
        power = powers[name]
        cells = [_cells(table, name, power, digits, stars, intervals) for table in tables.values()]
        estimates, uncertainty = zip(*cells, strict=True)
        rows.append(ParameterRow(name, labels.get(name), power, estimates, uncertainty))
    statistics = _statistics(list(fits.values()), set(names))
    notes = _notes(list(fits.values()), stars, intervals)
    return TableContent(tuple(fits), tuple(rows), statistics, notes, numbers)


def _with_shapes(findings: Findings) -> pd.DataFrame:
    """The table of a fit's rows, followed by a posterior's mixtures and dispersions."""
    table = rows_table(findings)
    names = [*findings.details.get("mixture", ()), *findings.details.get("hierarchy", ())]
    if findings.posterior is None or not names:
        return table
    draws = np.column_stack([findings.posterior[name].ravel() for name in names])
    shapes = estimates_table(names, draws.mean(axis=0), draws.std(axis=0, ddof=1), 0.95)
    return pd.concat([table, shapes.assign(p_value=np.nan, note="")])


def _merged(names_by_fit: Sequence[Sequence[str]], fits: Sequence[Findings]) -> list[str]:
    """Every name once, with the derived rows last.

    One that the earlier fits lack goes after the last with its stem, or else after the name that
    it follows in its own fit.
    """
    derived = dict.fromkeys(row.name for findings in fits for row in findings.derived)
    merged: list[str] = []
    for names in names_by_fit:
        place = 0
        for name in names:
            if name in derived:
                continue
            if name not in merged:
                same_stem = [i for i, other in enumerate(merged) if stem_of(other) == stem_of(name)]
                if same_stem:
                    place = same_stem[-1] + 1
                merged.insert(place, name)
            place = merged.index(name) + 1
    return [*merged, *derived]


def _without_loadings(known: list[str], fits: Sequence[Findings]) -> list[str]:
    """The rows that are shown by default. Loadings are among them only if there is nothing else."""
    loadings: set[str] = set()
    for findings in fits:
        loadings |= loading_names(findings)
    others = [name for name in known if name not in loadings]
    return others if others else known


def _matching(params: Sequence[str], known: Sequence[str]) -> list[str]:
    """The rows that were asked for. A stem such as `p` stands for `p[...]`, and `*` for all."""
    names = []
    for asked in params:
        matches = [name for name in known if asked in ("*", name, stem_of(name))]
        if not matches:
            raise unknown("parameter", asked, known)
        names += matches
    return list(dict.fromkeys(names))


def _powers(numbers: pd.DataFrame, digits: int) -> dict[str, int]:
    """The power of ten by which each row is multiplied.

    A small row is scaled if its estimates or its standard errors would show fewer than two
    significant digits. A family shares one scale, unless it is a polynomial's terms.
    """
    families = [name if "[h^" in name else stem_of(name) for name in numbers.index]

    def largest_in_family(column: str) -> pd.Series:
        largest_in_row = numbers.xs(column, axis=1, level=1).abs().max(axis=1)
        return largest_in_row.groupby(families).transform("max")

    estimates = largest_in_family("estimate")
    std_errors = largest_in_family("std_error")
    least_with_two_digits = 10.0 ** (1 - digits)
    too_few_digits = (estimates < least_with_two_digits) | (std_errors < least_with_two_digits)
    sizes = np.fmax(estimates, std_errors.where(std_errors < _SMALL))

    powers = dict.fromkeys(numbers.index, 0)
    for name, size in sizes.items():
        if _NEGLIGIBLE < size < _SMALL and too_few_digits[name]:
            # This brings the size to between 0.1 and 1.
            powers[name] = -math.floor(math.log10(size)) - 1
    return powers


def _cells(
    table: pd.DataFrame, name: str, power: int, digits: int, stars: bool, intervals: bool
) -> tuple[str, str]:
    """One fit's estimate of a parameter, and what stands below it."""
    if name not in table.index:
        return "", ""
    row = table.loc[name]

    def shown(column: str) -> str:
        return _number(row[column] * 10.0**power, digits)

    estimate = shown("estimate")
    if stars:
        estimate += _stars(row["p_value"])
    if intervals and not math.isnan(row["lower"]):
        return estimate, f"[{shown('lower')}, {shown('upper')}]"
    # A bootstrap gives a standard error even on a bound, and the reader should know of both.
    below = [text for text in (shown("std_error"), row["note"]) if text]
    if not below:
        return estimate, ""
    return estimate, f"({', '.join(below)})"


def _stars(p_value: float) -> str:
    for level, marks in _STARS.items():
        if p_value < level:
            return marks
    return ""


def _number(value: float, digits: int) -> str:
    """A number with `digits` decimals. It is never rounded to zero, unless it is zero."""
    if math.isnan(value):
        return ""
    if value == 0:
        return f"{0:.{digits}f}"  # with no minus sign
    if 0.5 * 10.0**-digits < abs(value) < 1e5:
        return f"{value:.{digits}f}"
    return f"{value:.1e}"


def _statistics(fits: Sequence[Findings], shown: set[str]) -> dict[str, tuple[str, ...]]:
    """The rows below the estimates, by their labels. A row that no fit has is left out."""
    columns = [_statistics_of(findings, shown) for findings in fits]
    rows = {}
    for label in columns[0]:
        cells = tuple(column[label] for column in columns)
        if any(cells):
            rows[label] = cells
    if not all(findings.convergence.converged for findings in fits):
        rows["Converged"] = tuple("yes" if fit.convergence.converged else "NO" for fit in fits)
    return rows


def _statistics_of(findings: Findings, shown: set[str]) -> dict[str, str]:
    """One fit's statistics, with "" for those that it lacks."""
    cells = {
        "People": _count(findings.moments.n_people),
        "Observations": _count(findings.moments.n_observations),
        "Moments": "",
        "Parameters not shown": _count(len(set(findings.params) - shown)),
        "Objective": "",
        "Log-likelihood": "",
        "Over-identification p": "",
    }
    if findings.objective is not None:
        cells["Moments"] = _count(len(findings.moments))
        cells["Objective"] = f"{findings.objective:#.4g}".rstrip(".")
    if findings.log_likelihood is not None:
        cells["Log-likelihood"] = f"{findings.log_likelihood:.2f}"
    test = findings.overidentification
    if test is not None and test.p_value is not None:
        cells["Over-identification p"] = "<0.001" if test.p_value < 0.001 else f"{test.p_value:.3f}"
    return cells


def _count(number: int | None) -> str:
    return f"{number:,}" if number else ""


def _notes(fits: Sequence[Findings], stars: bool, intervals: bool) -> tuple[str, ...]:
    """The sentences under the table."""
    uncertainty_note = _intervals_note if intervals else _std_errors_note
    notes = []
    for note_of in (_estimator_note, _period_note, uncertainty_note, _inadmissible_note):
        notes += _each_once([note_of(findings) for findings in fits])
    if stars:
        scored = any(findings.is_scored for findings in fits)
        ending = ", by score tests." if scored else "."
        notes.append("*p<0.1, **p<0.05, ***p<0.01" + ending)
    return tuple(notes)


def _each_once(note_by_column: Sequence[str]) -> list[str]:
    """Each different note, after the numbers of its columns, unless it holds for all of them."""
    columns_by_note: dict[str, list[str]] = {}
    for number, note in enumerate(note_by_column, start=1):
        if note:
            columns_by_note.setdefault(note, []).append(str(number))
    notes = []
    for note, columns in columns_by_note.items():
        if len(columns) == len(note_by_column):
            notes.append(note)
        else:
            word = "Column" if len(columns) == 1 else "Columns"
            notes.append(f"{word} {', '.join(columns)}: {note}")
    return notes


def _estimator_note(findings: Findings) -> str:
    words = estimator_words(findings)
    return f"{words[:1].upper()}{words[1:]}."


def _period_note(findings: Findings) -> str:
    return f"{period_words(findings).capitalize()}."


def _std_errors_note(findings: Findings) -> str:
    if findings.posterior is not None:
        return "Posterior standard deviations in parentheses."
    draws = findings.draws
    if draws is not None:
        words = f"bootstrap, {len(draws.values):,} replicates"
        if draws.failed:
            words += f", of which {draws.failed:,} failed"
    elif findings.cov is not None:
        words = findings.errors.rstrip(".")
    else:
        return "No standard errors."
    return f"Standard errors in parentheses: {words}."


def _intervals_note(findings: Findings) -> str:
    return f"95% intervals in brackets: {interval_source(findings)}."


def _inadmissible_note(findings: Findings) -> str:
    flagged = any(notice.code == "inadmissible" for notice in findings.notices)
    return "No random process has these values." if flagged else ""
