"""A fit in words and one table, as text or as HTML."""

import html
import math
import textwrap
from dataclasses import dataclass

import numpy as np

from jaxcov.inference.findings import Findings, outcome_words
from jaxcov.inference.uncertainty import parameter_table

_WIDTH = 96


@dataclass(frozen=True, repr=False)
class Summary:
    """Prints as text, and shows as a table in a notebook."""

    heading: dict[str, str]
    table: list[list[str]]  # the first row names the columns
    footing: dict[str, str]
    warnings: tuple[str, ...]

    def __str__(self) -> str:
        widths = [max(len(row[i]) for row in self.table) for i in range(len(self.table[0]))]
        rows = [
            "  ".join(
                cell.ljust(width) if i in (0, len(row) - 1) else cell.rjust(width)
                for i, (cell, width) in enumerate(zip(row, widths, strict=True))
            ).rstrip()
            for row in self.table
        ]
        rule = "-" * max(map(len, rows))
        footing = [*self.footing.items(), *(("Warning", text) for text in self.warnings)]
        indent = 2 + max(len(label) for label, _ in (*self.heading.items(), *footing))
        above, below = (
            [_labelled(label, text, indent) for label, text in part]
            for part in (self.heading.items(), footing)
        )
        return "\n".join([*above, "", rule, rows[0], rule, *rows[1:], rule, "", *below])

    __repr__ = __str__

    def _repr_html_(self) -> str:
        def paragraph(items: list[tuple[str, str]]) -> str:
            lines = (f"<b>{html.escape(label)}</b> {html.escape(text)}" for label, text in items)
            return f"<p>{'<br>'.join(lines)}</p>"

        def row(cells: list[str], tag: str) -> str:
            return f"<tr>{''.join(f'<{tag}>{html.escape(cell)}</{tag}>' for cell in cells)}</tr>"

        body = "".join(row(cells, "td") for cells in self.table[1:])
        return (
            paragraph([*self.heading.items()])
            + f"<table><thead>{row(self.table[0], 'th')}</thead><tbody>{body}</tbody></table>"
            + paragraph([*self.footing.items(), *(("Warning", w) for w in self.warnings)])
        )


def summarize(findings: Findings, level: float = 0.95, *, warn: bool = True) -> Summary:
    warnings = tuple(notice.message for notice in findings.notices if notice.warning and warn)
    return Summary(_heading(findings), _table(findings, level), _footing(findings), warnings)


def number(value: float) -> str:
    """Four decimals, or three significant digits where those would be fewer."""
    if math.isnan(value):
        return ""
    if value == 0 or 0.01 <= abs(value) < 1e5:
        return f"{value + 0:.4f}"
    return f"{value:.5f}" if 1e-3 <= abs(value) < 1 else f"{value:.2e}"


def estimator_words(findings: Findings) -> str:
    return findings.estimator + ("" if findings.constrained else ", unconstrained")


def period_words(findings: Findings) -> str:
    unit, scheme = findings.period, findings.moments.scheme
    words = f"variances of shocks, and persistence, are per {unit}"
    if len(scheme.waves) > 1 and np.diff(scheme.waves).max() * scheme.subperiods > 1:
        words += ", and not per wave"
    return words


def _labelled(label: str, text: str, indent: int) -> str:
    return textwrap.fill(
        text,
        _WIDTH,
        initial_indent=label.ljust(indent),
        subsequent_indent=" " * indent,
        break_on_hyphens=False,
    )


def _heading(findings: Findings) -> dict[str, str]:
    moments = findings.moments
    sample = moments.describe_sample()
    lines = {
        "Model": f"{findings.model_name}: {'; '.join(findings.description)}",
        "Period": period_words(findings),
        "Sample": sample,
        "Moments": moments.describe(),
        "Estimator": estimator_words(findings),
    }
    if findings.method == "smm":
        lines["Moments"] = f"{findings.n_moments} targets"
        lines["Sample"] = sample if moments.n_people else "none; the targets were given"
    for title, dropped in (("Dropped", True), ("Note", False)):
        remarks = [
            n for n in findings.notices if not n.warning and (n.code == "dropped") == dropped
        ]
        if remarks or dropped:
            lines[title] = " ".join(notice.message for notice in remarks) or "nothing"
    return lines


def _table(findings: Findings, level: float) -> list[list[str]]:
    table = parameter_table(findings, level)
    columns = {"Estimate": table["estimate"], "Std. error": findings.std_errors}
    if findings.draws is not None:
        columns["Bootstrap SE"] = table["std_error"]
    columns |= {f"{100 * level:g}% {end}": table[end] for end in ("lower", "upper")}
    notes = table["note"].tolist()
    if findings.draws is not None:
        for i, share in enumerate(findings.draws.on_bound):
            if share > 0:
                notes[i] = ", ".join(filter(None, [notes[i], f"{share:.1%} of draws on a bound"]))
    if findings.posterior is not None:
        r_hat, size = findings.details["r_hat"], findings.details["ess_bulk"]
        notes = [
            f"R-hat {r_hat[name] or math.inf:.3f}, ESS {size[name]:.0f}" if name in size else note
            for name, note in zip(table.index, notes, strict=True)
        ]
    rows = zip(table.index, zip(*columns.values(), strict=True), notes, strict=True)
    return [["", *columns, ""], *([name, *map(number, row), note] for name, row, note in rows)]


def _footing(findings: Findings) -> dict[str, str]:
    convergence, draws = findings.convergence, findings.draws
    lines = {"Std. errors": findings.errors}
    if findings.is_scored:
        lines["Intervals"] = "the values that a score test accepts"
    elif findings.df is not None and draws is None:
        lines["Intervals"] = f"Student's, with {findings.df.min():.3g} or more degrees of freedom"
    if draws is not None:
        lines["Bootstrap"] = (
            f"{len(draws.values):,} replicates"
            + f" of {draws.blocks} random blocks" * bool(draws.blocks)
            + f", seed {draws.seed}; "
            f"{draws.failed:,} failed, and "
            f"{draws.on_any_constraint:.1%} of the rest met a constraint."
        )
        if not findings.is_scored:
            lines["Bootstrap"] += " Percentile intervals."
    if findings.objective is not None:
        lines["Objective"] = f"{findings.objective:.6g}"
        if (lowest := findings.unconstrained_objective) is not None:
            lines["Objective"] += f"; the constraints raise it by {findings.objective - lowest:.3g}"
    if findings.log_likelihood is not None:
        lines["Log-lik."] = f"{findings.log_likelihood:.4f}"
    if findings.overidentification is not None:
        lines["Over-id."] = outcome_words(findings.overidentification)
    if targets := findings.details.get("targets"):
        pairs = zip(targets["fact"], targets["fitted"], targets["target"], strict=True)
        lines["Fit (target)"] = "; ".join(f"{n} {f:.3g} ({t:.3g})" for n, f, t in pairs)
    lines |= findings.remarks
    return lines | {
        "Converged": ("yes: " if convergence.converged else "NO: ") + convergence.message
    }
