"""A table as LaTeX, with booktabs rules and the literature's symbols."""

import re
import textwrap
from collections.abc import Mapping, Sequence

from jaxcov.errors import JaxcovError
from jaxcov.report.escaping import latex
from jaxcov.report.parameters import split_name
from jaxcov.report.tables.content import ParameterRow, TableContent

_SYMBOLS = {
    "var_alpha": r"\sigma^2_\alpha",
    "var_beta": r"\sigma^2_\beta",
    "cov_alpha_beta": r"\sigma_{\alpha\beta}",
    "var_walk": r"\sigma^2_{\mathrm{walk}}",
    "var_initial": r"\sigma^2_{\mathrm{initial}}",
    "var_shock": r"\sigma^2_\xi",
    "var_transitory": r"\sigma^2_\varepsilon",
    "var_error": r"\sigma^2_{\mathrm{error}}",
    "rho": r"\rho",
    "theta": r"\theta",
    "p": "p",
    "lambda": r"\lambda",
    "phi": r"\phi",
}
# Beyond this many lines a table would run off the page, so it becomes a longtable.
_PAGE = 42
# Cells as `content.py` writes them, such as `[0.1, inf]`, `(1.2e-07)` and `-0.25**`.
_INTERVAL = re.compile(r"\[[-+.\deinf]+, [-+.\deinf]+\]")
_NUMBER = re.compile(
    r"(?P<opening>\(?)(?P<number><?-?\d+\.\d+(?:e[-+]\d+)?)(?P<closing>\)?)(?P<stars>\**)"
)
# Notes are wrapped to about the width of the table. All these are in characters.
_TITLE_WIDTH = 22
_NARROWEST_COLUMN = 8
_COLUMN_GAP = 3
_WIDEST_NOTES = 90


def as_latex(
    content: TableContent, wanted: Mapping[str, str] | bool, caption: str | None, label: str | None
) -> str:
    """The table as text for `\\input`. A `caption` makes it a float.

    The symbols `wanted` are the usual ones (True), none (False), or some of the user's own.
    """
    symbols = {} if wanted is False else dict(_SYMBOLS)
    if isinstance(wanted, Mapping):
        symbols.update(wanted)
    title = _caption(caption, label)
    layout = "{l" + "c" * len(content.headings) + "}"
    headings = _line("", [latex(text) for text in content.headings])
    head = [r"\toprule", headings, r"\midrule"]
    body = [*_body(content, symbols), r"\bottomrule", *_notes(content)]
    if len(body) > _PAGE:
        lines = _longtable(layout, title, head, body)
    else:
        lines = _tabular(layout, title, head, body)
    return "\n".join(lines) + "\n"


def _caption(caption: str | None, label: str | None) -> str:
    """The commands for a caption and its label, or "" if there is no caption."""
    if label is not None and not (caption and re.fullmatch(r"[A-Za-z0-9:._-]+", label)):
        raise JaxcovError(
            f"The label {label!r} needs a caption, and may hold only letters, digits and : . _ -"
        )
    if not caption:
        return ""
    commands = rf"\caption{{{latex(caption)}}}"
    if label:
        commands += rf"\label{{{label}}}"
    return commands


def _longtable(layout: str, title: str, head: list[str], body: list[str]) -> list[str]:
    """The lines of a table that runs over pages, and repeats its head on each."""
    lines = [r"% Needs \usepackage{booktabs,longtable}", r"\begin{longtable}" + layout]
    if title:
        lines += [title + r" \\", *head, r"\endfirsthead"]
    return [*lines, *head, r"\endhead", *body, r"\end{longtable}"]


def _tabular(layout: str, title: str, head: list[str], body: list[str]) -> list[str]:
    """The lines of a table that fits on a page."""
    lines = [r"\begin{tabular}" + layout, *head, *body, r"\end{tabular}"]
    if title:
        opening = [r"\begin{table}[htbp]", r"\centering", title, r"\smallskip"]
        lines = [*opening, *lines, r"\end{table}"]
    return [r"% Needs \usepackage{booktabs}", *lines]


def _body(content: TableContent, symbols: Mapping[str, str]) -> list[str]:
    """The lines of the estimates and of the statistics."""
    lines = []
    for row in content.rows:
        estimates = _line(_title(row, symbols), _cells(row.estimates))
        if row.has_uncertainty:
            # The star keeps an estimate and its standard error on one page.
            lines.append(estimates + "*")
            lines.append(_line("", _cells(row.uncertainty)))
        else:
            lines.append(estimates)
    if content.statistics:
        lines.append(r"\midrule")
    for name, cells in content.statistics.items():
        lines.append(_line(latex(name), _cells(cells)))
    return lines


def _line(title: str, cells: Sequence[str]) -> str:
    return " & ".join([title, *cells]) + r" \\"


def _title(row: ParameterRow, symbols: Mapping[str, str]) -> str:
    title = latex(row.label) if row.label else _symbol(row.name, symbols)
    if row.power:
        title += rf" $\times 10^{{{row.power}}}$"
    return title


def _symbol(name: str, symbols: Mapping[str, str]) -> str:
    """A parameter's name with its symbol, if it has one.

    `fast.var_shock[h^2]` has a component's name, a stem and a label. Only the stem is maths.
    """
    if name in symbols:
        return f"${symbols[name]}$"
    stem, label = split_name(name)
    component, _, bare_stem = stem.rpartition(".")
    if stem in symbols:
        words = [f"${symbols[stem]}$"]
    elif bare_stem in symbols:
        words = [f"${symbols[bare_stem]}$", latex(component)]
    else:
        return latex(name)
    if label is not None:
        polynomial_term = re.fullmatch(r"h\^(\d+)", label)
        words.append(f"$h^{polynomial_term[1]}$" if polynomial_term else latex(label))
    return ", ".join(words)


def _cells(cells: Sequence[str]) -> list[str]:
    return [_cell(cell) for cell in cells]


def _cell(cell: str) -> str:
    """Numbers go in maths, for true minus signs. Signs and stars take no room, so digits align."""
    if _INTERVAL.fullmatch(cell):
        interval = _with_powers_of_ten(cell).replace("inf", r"\infty")
        return f"${interval}$"
    match = _NUMBER.fullmatch(cell)
    if match is None:
        return latex(cell)
    number = _with_powers_of_ten(match["number"])
    written = f"${match['opening']}{number}{match['closing']}$"
    if match["stars"]:
        written += rf"\rlap{{$^{{{match['stars']}}}$}}"
    if number.startswith("-"):
        written += r"$\phantom{-}$"
    return written


def _with_powers_of_ten(text: str) -> str:
    """Write out each exponent such as `e-07` as a power of ten."""
    return re.sub(r"e([-+]\d+)", lambda match: rf"\times 10^{{{int(match[1])}}}", text)


def _notes(content: TableContent) -> list[str]:
    """The notes' lines. We wrap them, since a paragraph column would need the exact width."""
    width = _TITLE_WIDTH
    for heading in content.headings:
        width += max(len(heading), _NARROWEST_COLUMN) + _COLUMN_GAP
    lines = textwrap.wrap(" ".join(content.notes), min(width, _WIDEST_NOTES))
    across = rf"\multicolumn{{{len(content.headings) + 1}}}{{l}}"
    return [rf"{across}{{\footnotesize {latex(line)}}} \\" for line in lines]
