"""The years, ages or cohort to which a target is confined, as in `[t=1984, cohort=college]`."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jaxcov.errors import JaxcovError, require_choice
from jaxcov.people.histories import Outline
from jaxcov.periods import Calendar
from jaxcov.runtime.arrays import AnyArray

# A cohort's label may hold any character, so it comes last, and takes the rest.
_LABEL = re.compile(
    r"(?P<head>.*?)\[(?P<items>[^\[\]`]*?)(?:(?<![^\[, ])cohort *= *(?P<cohort>.*?\S) *)?\]",
    re.DOTALL,
)
_DATES = re.compile(r"t *= *(\d{1,6}(?:[QM]\d\d?)?)(?: *- *(\d{1,6}(?:[QM]\d\d?)?))?", re.I)
_AGES = re.compile(r"h *= *(\d{1,4})(?: *- *(\d{1,4}))?")


class Columns(NamedTuple):
    """What a target must know of a panel, to find its own dates, variables and people."""

    calendar: Calendar
    waves: tuple[int, ...]  # the period of each, once
    variables: tuple[str, ...]
    cohort_labels: tuple[str, ...] = ()

    @classmethod
    def of(cls, outline: Outline) -> Columns:
        waves = tuple(np.unique(outline.waves).tolist())
        return cls(outline.calendar, waves, outline.variables.names, outline.cohort_labels)

    def position(self, variable: str) -> int:
        """Find a variable. If there is only one, `y` stands for it too."""
        if variable == "y" and len(self.variables) == 1:
            return 0
        require_choice("variable", variable, self.variables)
        return self.variables.index(variable)


class Who(NamedTuple):
    """What settles each person's groups."""

    entry: Int[AnyArray, " people"]
    cohort: Int[AnyArray, " people"] | None  # positions in `Columns.cohort_labels`


class Group(NamedTuple):
    """Each part that is None leaves everyone in."""

    dates: tuple[str, str] | None = None  # the first and the last, as they were written
    ages: tuple[int, int] | None = None  # the least and the most experience
    cohort: str | None = None

    def labelled(self, name: str) -> str:
        """Turn `var` into `var[t=1984]`, and `cov[2]` into `cov[2, t=1984]`."""
        items = []
        if self.ages:
            items.append(f"h={self.ages[0]}-{self.ages[1]}")
        if self.dates:
            items.append(f"t={'-'.join(dict.fromkeys(self.dates))}")
        if self.cohort is not None:
            items.append(f"cohort={self.cohort}")
        if not items:
            return name
        opening = f"{name[:-1]}, " if name.endswith("]") else f"{name}["
        return f"{opening}{', '.join(items)}]"

    def in_dates(self, columns: Columns) -> Bool[np.ndarray, " waves"]:
        waves = np.array(columns.waves)
        if self.dates is None:
            return np.ones(len(waves), bool)
        first, last = map(columns.calendar.span, self.dates)
        return (waves >= first[0]) & (waves <= last[-1])

    def members(
        self, columns: Columns, who: Who, periods: Int[np.ndarray, " dates"]
    ) -> Bool[AnyArray, "#people #dates"]:
        """Mark who is in its cohort and of its ages in these periods."""
        inside: AnyArray = np.ones((1, 1), bool)
        if self.ages:
            experience = periods - who.entry[:, None]
            inside = (experience >= self.ages[0]) & (experience <= self.ages[1])
        if self.cohort is not None:
            inside = inside & self._in_cohort(self.cohort, columns, who)[:, None]
        return inside

    @staticmethod
    def _in_cohort(label: str, columns: Columns, who: Who) -> Bool[AnyArray, " people"]:
        """In a panel with no cohorts, entry periods stand in."""
        if columns.cohort_labels:
            require_choice("cohort", label, columns.cohort_labels)
            return who.cohort == columns.cohort_labels.index(label)
        try:
            entries = columns.calendar.span(label)
        except JaxcovError:
            raise JaxcovError(
                f"The panel has no cohort column, so cohort={label} must be a period of entry. To "
                "group people by another column, read it as the cohort."
            ) from None
        return (who.entry >= entries[0]) & (who.entry <= entries[-1])


def split_group(text: str) -> tuple[str, list[str], Group]:
    """Take a name apart: what precedes its last brackets, their other items, and its group."""
    match = _LABEL.fullmatch(text)
    if match is None:
        return text, [], Group()
    group = Group(cohort=match["cohort"])
    others = []
    for item in filter(None, map(str.strip, match["items"].split(","))):
        if (dates := _DATES.fullmatch(item)) and not group.dates:
            group = group._replace(dates=(dates[1], dates[2] or dates[1]))
        elif (ages := _AGES.fullmatch(item)) and not group.ages:
            group = group._replace(ages=(int(ages[1]), int(ages[2] or ages[1])))
        else:
            others.append(item)
    return match["head"].rstrip(), others, group
