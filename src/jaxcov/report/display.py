"""Tables with a few lines around them, as a console prints them or a notebook shows them."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import pandas as pd

from jaxcov.report.rendering import render_html

_MOST_ROWS = 200  # in a notebook, which stores all that it shows


class Section(NamedTuple):
    """Lines of text, a table of text if there is one, and more lines."""

    above: Sequence[str] = ()
    table: pd.DataFrame | None = None
    below: Sequence[str] = ()
    row_labels: bool = True

    def __str__(self) -> str:
        table = [] if self.table is None else [self.table.to_string(index=self.row_labels)]
        return "\n".join([*self.above, *table, *self.below]).rstrip()

    @property
    def table_html(self) -> str:
        """pandas escapes every cell and label."""
        if self.table is None:
            return ""
        return self.table.to_html(index=self.row_labels, border=0, max_rows=_MOST_ROWS, na_rep="")


def as_text(sections: Iterable[Section]) -> str:
    return "\n\n".join(map(str, sections))


def as_html(sections: Iterable[Section]) -> str:
    return render_html("sections.html", sections=list(sections))
