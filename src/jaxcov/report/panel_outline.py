"""A panel in a few lines, or in a notebook's table. Neither shows anyone's data."""

import pandas as pd

from jaxcov.people.histories import Outline
from jaxcov.report.display import Section
from jaxcov.tables.columns import count


def describe(outline: Outline) -> str:
    """A panel as it is printed."""
    sizes = (
        f"Panel of {count(outline.n_people, 'person')} in "
        f"{count(len(set(outline.waves)), 'wave')}, {_span(outline)}: "
        f"{count(outline.n_observations, 'observation')}, {_balance(outline)}"
    )
    return "\n  ".join([sizes, *_remarks(outline)])


def panel_section(outline: Outline) -> Section:
    sizes = {
        "People": f"{outline.n_people:,}",
        "Waves": f"{len(set(outline.waves)):,}",
        "Periods": _span(outline),
        "Observations": f"{outline.n_observations:,}",
        "Panel": _balance(outline),
    }
    return Section((), pd.DataFrame([sizes]), _remarks(outline), row_labels=False)


def _span(outline: Outline) -> str:
    first = outline.calendar.label(outline.waves[0])
    last = outline.calendar.label(outline.waves[-1])
    return f"{first} to {last}"


def _balance(outline: Outline) -> str:
    is_balanced = outline.n_observations == outline.n_people * len(outline.waves)
    return "balanced" if is_balanced else "unbalanced"


def _remarks(outline: Outline) -> list[str]:
    lines = []
    names = outline.variables.names
    if outline.variables.level_waves is not None:
        lines.append(f"Changes of {', '.join(names)}.")
    elif len(names) > 1:
        lines.append(f"Levels of {', '.join(names)}.")
    if outline.cohort_labels:
        lines.append(f"{count(len(outline.cohort_labels), 'cohort')}.")
    if outline.controls is not None:
        lines.append(f"Net of {outline.controls}")
    for notice in outline.notices:
        lines.append(f"Warning: {notice.message}" if notice.warning else notice.message)
    return lines
