"""What stands between the brackets of a name such as `permanent[wage, 1985, h=10]`."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from jaxcov.errors import JaxcovError, listing
from jaxcov.periods import Calendar

_EXPERIENCE = re.compile(r"h\s*=\s*(\d{1,6})")
_COHORT = re.compile(r"cohort\s*=\s*(.+)")


class Place(NamedTuple):
    """Whose earnings, and when. What was not said is None."""

    variable: int | None = None
    experience: int | None = None
    periods: Sequence[int] | None = None  # a year may be several
    cohort: str | None = None

    @property
    def is_dated(self) -> bool:
        return self.experience is not None or self.periods is not None


def read_place(text: str | None, calendar: Calendar, variables: Sequence[str] = ()) -> Place:
    """Read labels between commas, in any order."""
    said: dict[str, object] = {}
    for label in filter(None, map(str.strip, (text or "").split(","))):
        kind, value = _read_label(label, calendar, variables)
        if kind in said:
            raise JaxcovError(f"[{text}] gives the {kind} twice. Give one.")
        said[kind] = value
    return Place(**said)  # type: ignore[arg-type]


def _read_label(label: str, calendar: Calendar, variables: Sequence[str]) -> tuple[str, object]:
    if label in variables:
        return "variable", variables.index(label)
    if experience := _EXPERIENCE.fullmatch(label):
        return "experience", int(experience[1])
    if cohort := _COHORT.fullmatch(label):
        return "cohort", cohort[1]
    if label.lstrip("-")[:1].isdigit():
        return "periods", calendar.span(label)
    also = f", or a variable ({listing(variables)})" if len(variables) > 1 else ""
    raise JaxcovError(
        f"Could not read {label!r} between the brackets. Give a period, or h=10 for ten periods "
        f"after entry{also}. For an age, subtract the age at entry."
    )
