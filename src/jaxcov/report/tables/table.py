"""`Table`: what `jaxcov.table` returns."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from jaxcov.boundary import public
from jaxcov.errors import require_choice
from jaxcov.files import PathLike, write_text
from jaxcov.inference.findings import Findings
from jaxcov.report.tables import plain
from jaxcov.report.tables.content import TableContent, gather
from jaxcov.report.tables.latex import as_latex


@public
@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """Fits side by side, from `jaxcov.table`. Prints as text, and shows as HTML in a notebook."""

    _content: TableContent
    _latex: str

    def __str__(self) -> str:
        return plain.as_text(self._content)

    __repr__ = __str__

    def to_markdown(self) -> str:
        """The table as Markdown text."""
        return plain.as_markdown(self._content)

    def to_html(self) -> str:
        """The table as a fragment of HTML."""
        return plain.as_html(self._content)

    _repr_html_ = to_html

    def to_latex(self) -> str:
        """The table as LaTeX, for `\\input`. The first line names the packages that it needs."""
        return self._latex

    def to_csv(self) -> str:
        """The table as CSV text. Estimates and standard errors are neither rounded nor scaled."""
        return plain.as_csv(self._content)

    def to_frame(self) -> pd.DataFrame:
        """Each fit's `estimate` and `std_error`, neither rounded nor scaled."""
        return self._content.numbers.copy()

    def save(self, path: PathLike) -> None:
        """Write the format that `path` ends in: .tex, .md, .html, .csv or .txt."""
        formats = {
            ".tex": self.to_latex,
            ".md": self.to_markdown,
            ".html": lambda: '<meta charset="utf-8">\n' + self.to_html(),
            ".csv": self.to_csv,
            ".txt": lambda: f"{self}\n",
        }
        suffix = Path(path).suffix.lower()
        require_choice("table format", suffix, formats)
        write_text(path, formats[suffix]())


def side_by_side(
    fits: Mapping[str, Findings],
    params: list[str] | None = None,
    labels: Mapping[str, str] | None = None,
    digits: int = 4,
    stars: bool = False,
    symbols: Mapping[str, str] | bool = True,
    caption: str | None = None,
    label: str | None = None,
    intervals: bool = False,
) -> Table:
    """The table of these fits, by their headings. The options are those of `jaxcov.table`."""
    if labels is None:
        labels = {}
    content = gather(fits, params, labels, digits, stars, intervals)
    return Table(content, as_latex(content, symbols, caption, label))
