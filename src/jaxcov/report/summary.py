"""A fit in words and one table, as text or as HTML."""

import math
import textwrap
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from jaxcov.facts.targets import FactMoments
from jaxcov.inference.derived import derived_table, rows_table
from jaxcov.inference.findings import Draws, Findings, outcome_words
from jaxcov.report.rendering import align_table, render_html

# The words above and below the table are wrapped to this many characters.
_WIDTH = 96


@dataclass(frozen=True, repr=False)
class Summary:
    """A fit's summary, which prints as text, and shows as a table in a notebook."""

    heading: dict[str, str]
    table: list[list[str]]  # the first row names the columns
    footing: dict[str, str]
    warnings: tuple[str, ...]

    def __str__(self) -> str:
        # The numbers stand between a column of names and a column of notes.
        n_numbers = len(self.table[0]) - 2
        sides = ["left", *["right"] * n_numbers, "left"]
        titles, *rows = align_table(self.table, sides).split("\n")
        rule = "-" * max(len(line) for line in (titles, *rows))

        indent = 2 + max(len(label) for label, _ in self._above + self._below)
        above = [_labelled(label, text, indent) for label, text in self._above]
        below = [_labelled(label, text, indent) for label, text in self._below]
        return "\n".join([*above, "", rule, titles, rule, *rows, rule, "", *below])

    __repr__ = __str__

    def _repr_html_(self) -> str:
        titles, *rows = self.table
        return render_html(
            "summary.html", above=self._above, titles=titles, rows=rows, below=self._below
        )

    @property
    def _above(self) -> list[tuple[str, str]]:
        return list(self.heading.items())

    @property
    def _below(self) -> list[tuple[str, str]]:
        warnings = [("Warning", text) for text in self.warnings]
        return [*self.footing.items(), *warnings]


def summarize(findings: Findings, level: float = 0.95, *, warn: bool = True) -> Summary:
    """The summary, with confidence intervals at `level`. It lists warnings only if `warn`."""
    warnings: tuple[str, ...] = ()
    if warn:
        warnings = tuple(notice.message for notice in findings.notices if notice.warning)
    return Summary(_heading(findings), _table(findings, level), _footing(findings), warnings)


def number(value: float) -> str:
    """A number with four decimals, or with three significant digits if those would show fewer."""
    if math.isnan(value):
        return ""
    if value == 0:
        return "0.0000"  # and never "-0.0000"
    if 0.01 <= abs(value) < 1e5:
        return f"{value:.4f}"
    if 0.001 <= abs(value) < 0.01:
        return f"{value:.5f}"
    return f"{value:.2e}"


def estimator_words(findings: Findings) -> str:
    """Name the estimator, and say so if it ignored the constraints."""
    if findings.constrained:
        return findings.estimator
    return f"{findings.estimator}, unconstrained"


def period_words(findings: Findings) -> str:
    """Say what length of time the parameters refer to."""
    scheme = findings.dates.scheme
    step = findings.details.get("step", 1)  # a non-linear process moves only from wave to wave
    if step > 1:
        return f"shocks, and persistence, are per {step} {findings.period}s"
    words = f"variances of shocks, and persistence, are per {findings.period}"
    if len(scheme.waves) > 1:
        longest_gap = np.diff(scheme.waves).max() * scheme.subperiods
        if longest_gap > 1:
            words += ", and not per wave"
    return words


def derived_words(findings: Findings) -> str:
    """Define each derived row whose name is not its own expression."""
    rows = [row for row in findings.derived if row.name != row.text]
    return "; ".join(f"{row.name} = {row.text or 'your function'}" for row in rows)


def _labelled(label: str, text: str, indent: int) -> str:
    """Wrap `text`, with `label` in its left margin."""
    return textwrap.fill(
        text,
        _WIDTH,
        initial_indent=label.ljust(indent),
        subsequent_indent=" " * indent,
        break_on_hyphens=False,
    )


def _heading(findings: Findings) -> dict[str, str]:
    """The lines above the table, by their labels."""
    moments = findings.moments
    sample = moments.describe_sample()
    lines = {
        "Model": f"{findings.model_name}: {'; '.join(findings.description)}",
        "Period": period_words(findings),
        "Sample": sample,
        "Moments": moments.describe(),
        "Estimator": estimator_words(findings),
    }
    remarks = [notice for notice in findings.notices if not notice.warning]
    dropped = [notice.message for notice in remarks if notice.code == "dropped"]
    notes = [notice.message for notice in remarks if notice.code != "dropped"]
    lines["Dropped"] = " ".join(dropped) if dropped else "nothing"
    if notes:
        lines["Note"] = " ".join(notes)
    return lines


def _table(findings: Findings, level: float) -> list[list[str]]:
    """The cells of the table: a row of titles, and then one for each parameter or derived row."""
    table = rows_table(findings, level)
    std_errors = findings.std_errors
    if findings.derived:
        by_delta_method = derived_table(replace(findings, draws=None, intervals="wald"))
        std_errors = np.r_[std_errors, by_delta_method["std_error"]]
    columns = {"Estimate": table["estimate"], "Std. error": std_errors}
    if findings.draws is not None:
        columns["Bootstrap SE"] = table["std_error"]
    columns[f"{100 * level:g}% lower"] = table["lower"]
    columns[f"{100 * level:g}% upper"] = table["upper"]

    rows = [["", *columns, ""]]
    numbers = zip(*columns.values(), strict=True)
    for name, values, note in zip(table.index, numbers, _notes(findings, table), strict=True):
        rows.append([name, *map(number, values), note])
    return rows


def _notes(findings: Findings, table: pd.DataFrame) -> list[str]:
    """What the table says after each parameter's numbers."""
    notes = table["note"].tolist()
    if findings.draws is not None:
        for i, share in enumerate(findings.draws.on_bound):
            if share > 0:
                on_bound = f"{share:.1%} of draws on a bound"
                notes[i] = f"{notes[i]}, {on_bound}" if notes[i] else on_bound
    if findings.posterior is not None:
        sizes = findings.details["ess_bulk"]
        for i, name in enumerate(table.index):
            if name in sizes:
                r_hat = findings.details["r_hat"][name]
                if r_hat is None:  # JSON has no infinity
                    r_hat = math.inf
                notes[i] = f"R-hat {r_hat:.3f}, ESS {sizes[name]:.0f}"
    return notes


def _footing(findings: Findings) -> dict[str, str]:
    """The lines below the table, by their labels."""
    lines = {}
    if derived_words(findings):
        lines["Derived"] = derived_words(findings)
    lines["Std. errors"] = findings.errors
    if findings.is_scored:
        lines["Intervals"] = "the values that a score test accepts"
    elif findings.df is not None and findings.draws is None:
        lines["Intervals"] = f"Student's, with {findings.df.min():.3g} or more degrees of freedom"
    if findings.draws is not None:
        lines["Bootstrap"] = _bootstrap_words(findings.draws)
        if not findings.is_scored:
            lines["Bootstrap"] += " Percentile intervals."
    if findings.objective is not None:
        lines["Objective"] = f"{findings.objective:.6g}"
        if findings.unconstrained_objective is not None:
            rise = findings.objective - findings.unconstrained_objective
            lines["Objective"] += f"; the constraints raise it by {rise:.3g}"
    if findings.log_likelihood is not None:
        lines["Log-lik."] = f"{findings.log_likelihood:.4f}"
    if findings.overidentification is not None:
        lines["Over-id."] = outcome_words(findings.overidentification)
    if isinstance(findings.moments, FactMoments):
        fits = zip(findings.moments.names, findings.fitted, findings.moments.values, strict=True)
        lines["Fit (target)"] = "; ".join(
            f"{fact} {fitted:.3g} ({target:.3g})" for fact, fitted, target in fits
        )
    lines.update(findings.remarks)
    verdict = "yes" if findings.convergence.converged else "NO"
    lines["Converged"] = f"{verdict}: {findings.convergence.message}"
    return lines


def _bootstrap_words(draws: Draws) -> str:
    replicates = f"{len(draws.values):,} replicates"
    if draws.blocks:
        replicates += f" of {draws.blocks} random blocks"
    return (
        f"{replicates}, seed {draws.seed}; {draws.failed:,} failed, and "
        f"{draws.on_any_constraint:.1%} of the rest met a constraint."
    )
