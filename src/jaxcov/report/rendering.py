"""Turns text into HTML pages and aligned tables. Each library is loaded when it is first used."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from jinja2 import Environment
    from tabulate import TableFormat


def render_html(template: str, **values: object) -> str:
    """Fill in a file of `report/templates`. Every value is escaped, so users' text stays text."""
    text = _templates().get_template(template).render(values)
    # A file's name may hold bytes that are not text in any encoding.
    return text.encode("utf-8", "replace").decode()


def align_table(
    rows: Sequence[Sequence[str]],
    sides: Sequence[str],
    style: str | TableFormat = "plain",
    headings: Sequence[str] = (),
) -> str:
    """Lay out cells in columns, each against its side, "left" or "right".

    `style` is a format of tabulate's. Cells are shown as they are, and never read as numbers.
    """
    from tabulate import tabulate

    return tabulate(
        rows, headings, style, colalign=sides, disable_numparse=True, preserve_whitespace=True
    )


@cache
def _templates() -> Environment:
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("jaxcov.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters["mathml"] = _mathml
    return environment


def _mathml(latex: str) -> str:
    """Browsers typeset MathML with no script."""
    from latex2mathml.converter import convert

    return convert(latex)
