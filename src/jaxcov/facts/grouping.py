"""The groups that facts are taken in: a crossing of dates, ranks, columns and expressions."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from numbers import Real
from typing import Literal

import numpy as np

from jaxcov.boundary import whole
from jaxcov.errors import JaxcovError, option, require_count
from jaxcov.people.histories import Outline
from jaxcov.people.marking import Mark, MarkedPeople
from jaxcov.tables.expressions import looks_back

RANKS = ("rank", "current_rank", "permanent_rank")
GROUPINGS = ("time", "experience", "cohort", *RANKS)
MOST_AXES = 4
_MOST_RANK_GROUPS = 1000
_DECILES = 10
_OF_A_CHANGE = re.compile(r"(changed|later)\((.+)\)", re.DOTALL)
_A_LAG = re.compile(r"\b(lag|previous) *\(")  # other text may be no expression at all
_QUOTED = re.compile(r"`([^`]+)`")

Label = int | float | str | None  # None is for those who lack the value. They are never shown.


@dataclass(frozen=True)
class Axis:
    """One of the groupings that are crossed."""

    name: str  # as the user wrote it, which heads its column
    kind: str  # one of the `GROUPINGS`, or "column"
    mark: Mark | None = None
    # Where a change is looked up: at one of its dates, or by whether the two differ.
    dated: Literal["earlier", "later", "both"] = "earlier"
    labels: tuple[Label, ...] = ()  # of a column or of ranks

    @classmethod
    def named(cls, name: str) -> Axis:
        """Read one entry of `by`. The labels of a column are not yet known."""
        if not isinstance(name, str) or not name.strip():
            raise JaxcovError(f"{option('by')} takes names or expressions as text, not {name!r}.")
        name = " ".join(name.split())
        if name in GROUPINGS:
            return cls(name, name)
        call = _OF_A_CHANGE.fullmatch(name)
        text = column_text(call[2].strip() if call else name)
        if call and call[1] == "changed":
            return cls(name, "column", Mark(text, "identity"), "both", (0, 1, None))
        # `firm != lag(firm)` describes the change that ends in its row.
        is_later = bool(call) or bool(_A_LAG.search(text) and looks_back(text))
        return cls(name, "column", Mark(text, "category"), "later" if is_later else "earlier")

    def labels_in(self, outline: Outline) -> Sequence[Label]:
        """Those of dates follow the panel, whose waves and cohorts a trim may change."""
        if self.labels:
            return self.labels
        waves = np.unique(outline.waves)
        entries = np.unique(outline.strata[:, 1])
        if self.kind == "experience":
            return list(range(waves[-1] - entries[0] + 1))
        if self.kind == "cohort" and outline.cohort_labels:
            return list(outline.cohort_labels)
        dates = waves if self.kind == "time" else entries
        if outline.calendar.per_year == 1:
            return dates.tolist()
        return [outline.calendar.label(date) for date in dates.tolist()]


@dataclass(frozen=True)
class Grouping:
    """Groups are numbered through the labels of the axes, with the last axis changing fastest."""

    axes: tuple[Axis, ...]
    rank_limits: tuple[float, ...] = ()  # the shares that part the groups by rank

    @property
    def names(self) -> list[str]:
        return [axis.name for axis in self.axes]

    @property
    def kinds(self) -> set[str]:
        return {axis.kind for axis in self.axes}

    @property
    def of_changes(self) -> list[Axis]:
        """The axes that describe a change, and not the date at which it starts."""
        return [axis for axis in self.axes if axis.dated != "earlier"]


BY_WAVE = Grouping((Axis("time", "time"),))


def column_text(text: str) -> str:
    """Backticks let a column be named as one of the `GROUPINGS` is."""
    quoted = _QUOTED.fullmatch(text)
    return quoted[1] if quoted else text


def column_labels(mark: Mark, marked: MarkedPeople) -> tuple[Label, ...]:
    """A column's labels, as numbers if that is how all are written."""
    texts = marked.labels[mark]
    if not texts:
        raise JaxcovError(f"{mark.text!r} is missing in every row, so it gives no group.")
    numbers = [_as_number(text) for text in texts]
    labels = texts if None in numbers else numbers
    return (*labels, None) if marked.n_missing[mark] else tuple(labels)


def _as_number(text: str) -> int | float | None:
    if re.fullmatch(r"0|-?[1-9][0-9]{0,14}", text):
        return int(text)
    if re.fullmatch(r"-?[0-9]+\.[0-9]+", text) and str(float(text)) == text:
        return float(text)
    return None


def rank_groups(ranks: int | Iterable[float] | None) -> tuple[tuple[float, ...], tuple[Label, ...]]:
    """Return the limits and the labels of so many equal groups, or of those between percentiles."""
    if not isinstance(ranks, Iterable):
        n_groups = _DECILES if ranks is None else whole(ranks)
        require_count(option("ranks"), n_groups, 2)
        _require_few_ranks(n_groups)
        limits = tuple(number / n_groups for number in range(1, n_groups))
        return limits, (*range(1, n_groups + 1), None)
    cuts = [0, *ranks, 100]
    _require_few_ranks(len(cuts) - 1)
    are_numbers = all(isinstance(cut, Real) for cut in cuts)
    if len(cuts) < 3 or not are_numbers or not all(low < high for low, high in pairwise(cuts)):
        raise JaxcovError(
            f"{option('ranks')} takes a number of groups, or the percentiles that part them, in "
            "rising order between 0 and 100."
        )
    labels = [f"{low:g}-{high:g}" for low, high in pairwise(cuts)]
    return tuple(cut / 100 for cut in cuts[1:-1]), (*labels, None)


def _require_few_ranks(n_groups: int) -> None:
    if n_groups > _MOST_RANK_GROUPS:
        raise JaxcovError(f"There can be at most {_MOST_RANK_GROUPS:,} groups by rank.")
