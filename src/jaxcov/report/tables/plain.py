"""A table as text, Markdown, HTML or CSV."""

import textwrap

import pandas as pd

from jaxcov.report import escaping
from jaxcov.report.rendering import align_table, render_html
from jaxcov.report.tables.content import TableContent
from jaxcov.tables.writing import spreadsheet_text

# The notes under a narrow table are wrapped to this many characters.
_NARROWEST_NOTES = 72


def as_text(content: TableContent) -> str:
    """The table as it prints, with rules between the headings, estimates and statistics."""
    from tabulate import SEPARATING_LINE, DataRow, Line, TableFormat

    has_stars = any("*" in cell for row in content.rows for cell in row.estimates)
    margin = len("***") if has_stars else len(")")
    headings = [["", *content.headings]]
    rows: list[list[str]] = []
    for section in (headings, _estimate_lines(content), _statistic_lines(content)):
        if rows and section:
            rows.append([SEPARATING_LINE])
        for label, *cells in section:
            line = [label, *(_with_margin(cell, margin) for cell in cells)]
            rows.append([escaping.one_line(cell) for cell in line])

    rule = Line(begin="", hline="-", sep="---", end="")
    spaced = DataRow(begin="", sep="   ", end="")
    style = TableFormat(
        lineabove=rule,
        linebelowheader=rule,
        linebetweenrows=None,
        linebelow=rule,
        headerrow=spaced,
        datarow=spaced,
        padding=0,
        with_header_hide=None,
    )
    table = align_table(rows, _sides(content), style)
    width = max(table.index("\n"), _NARROWEST_NOTES)
    notes = textwrap.wrap(escaping.one_line(" ".join(content.notes)), width)
    return "\n".join([table, *notes])


def as_markdown(content: TableContent) -> str:
    headings = ["", *map(escaping.markdown, content.headings)]
    lines = _estimate_lines(content) + _statistic_lines(content)
    rows = [[escaping.markdown(cell) for cell in line] for line in lines]
    table = align_table(rows, _sides(content), "pipe", headings)
    notes = escaping.markdown(" ".join(content.notes))
    return f"{table}\n\n{notes}\n"


def as_html(content: TableContent) -> str:
    return render_html("table.html", content=content)


def as_csv(content: TableContent) -> str:
    """The unrounded numbers, with a column of estimates and one of standard errors for each fit."""
    titles = [f"{heading} {kind}" for heading, kind in content.numbers.columns]
    names = pd.Index([row.shown_name for row in content.rows], name="parameter")
    estimates = content.numbers.set_axis(titles, axis=1).set_axis(names).reset_index()

    lines = []
    for label, cells in content.statistics.items():
        line = [label]
        for cell in cells:
            # It goes in the column of estimates, with no commas between its thousands.
            line += [cell.replace(",", ""), ""]
        lines.append(line)
    statistics = pd.DataFrame(lines, columns=estimates.columns)
    return csv_text(pd.concat([estimates.astype(object), statistics]))


def csv_text(table: pd.DataFrame) -> str:
    """Any frame as CSV, with every digit of its numbers and no text that a spreadsheet runs."""
    safe = table.map(spreadsheet_text).rename(columns=spreadsheet_text)
    return safe.to_csv(index=False, lineterminator="\n")


def _estimate_lines(content: TableContent) -> list[list[str]]:
    """Each parameter's estimates, and below them their standard errors or intervals."""
    lines = []
    for row in content.rows:
        title = row.shown_name
        if row.power:
            title += f" x 10^{row.power}"
        lines.append([title, *row.estimates])
        if row.has_uncertainty:
            lines.append(["", *row.uncertainty])
    return lines


def _statistic_lines(content: TableContent) -> list[list[str]]:
    return [[label, *cells] for label, cells in content.statistics.items()]


def _sides(content: TableContent) -> list[str]:
    return ["left"] + ["right"] * len(content.headings)


def _with_margin(cell: str, margin: int) -> str:
    """Pad a cell so that its stars or its parenthesis hang in a margin, and digits line up."""
    hanging = len(cell) - len(cell.rstrip(")*"))
    return cell + " " * (margin - hanging)
