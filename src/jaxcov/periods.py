"""The calendar. A period is an integer: `year * per_year + (quarter or month - 1)`."""

import re
from dataclasses import dataclass

from jaxcov.errors import JaxcovError

PER_YEAR = {"year": 1, "quarter": 4, "month": 12}
_LETTER = {4: "Q", 12: "M"}
_LABEL = re.compile(r"(-?\d+)(?:([QM])(\d\d?))?", re.IGNORECASE)


@dataclass(frozen=True)
class Calendar:
    """Years, quarters or months. Plain wave numbers count as years."""

    per_year: int = 1

    @property
    def unit(self) -> str:
        """The name of one period: "year", "quarter" or "month"."""
        return next(unit for unit, count in PER_YEAR.items() if count == self.per_year)

    def label(self, period: int) -> str:
        """A period as users see it: `1984`, `1984Q1` or `1984M3`."""
        year, part = divmod(int(period), self.per_year)
        if self.per_year == 1:
            return str(year)
        return f"{year}{_LETTER[self.per_year]}{part + 1}"

    def span(self, label: str | int) -> range:
        """The periods that a label covers: one, or all those of a bare year."""
        match = _LABEL.fullmatch(str(label).strip())
        if match:
            year, letter, part = match.groups()
            first = int(year) * self.per_year
            if letter is None:
                return range(first, first + self.per_year)
            if letter.upper() == _LETTER.get(self.per_year) and 1 <= int(part) <= self.per_year:
                period = first + int(part) - 1
                return range(period, period + 1)
        example = self.label(1984 * self.per_year)
        raise JaxcovError(f"{label!r} is not a {self.unit}. Write it like {example}.")
