"""The options of `Selection.from_spells`, checked and with their defaults."""

from dataclasses import dataclass

from jaxcov.errors import JaxcovError, option, require_choice
from jaxcov.periods import Calendar
from jaxcov.selection.zeros import ZEROS
from jaxcov.tables.columns import fold

_CALENDARS = {"year": Calendar(1), "quarter": Calendar(4), "month": Calendar(12)}


@dataclass(frozen=True)
class SpellOptions:
    start: str
    end: str
    wage: str | None
    pay: str | None
    period: str
    jobs: str | None
    employer: str | None
    zeros: str | None
    year: str | None
    drop_within: str | None
    until: object

    def __post_init__(self) -> None:
        if (self.wage is None) == (self.pay is None):
            raise JaxcovError(
                f"Name either the daily wage with {option('wage')}, or each spell's whole pay with "
                f"{option('pay')}."
            )
        require_choice("period", self.period, ["quarter", "year"])
        choices = {
            "jobs": ["main", "all"],
            "zeros": ZEROS,
            "drop_within": ["quarter", "month", "none"],
        }
        for name, known in choices.items():
            if getattr(self, name) is not None:
                require_choice(f"value of {name}", getattr(self, name), known)
        for name in ("pay", "employer", "zeros"):
            if getattr(self, name) is not None and not self.sums_jobs:
                raise JaxcovError(
                    f"{option(name)} is for a sum over jobs. Use {option('jobs', 'all')}."
                )
        named = [fold(name) for name in self.columns]
        if len(set(named)) < len(named):
            raise JaxcovError("The dates, pay, employer and year of a spell need a column each.")
        if self.sums_jobs and {fold(self.total), fold(self.employer)} & {"time", "days", "jobs"}:
            raise JaxcovError("The panel needs the names time, days and jobs. Rename that column.")

    @property
    def sums_jobs(self) -> bool:
        return self.pay is not None if self.jobs is None else self.jobs == "all"

    @property
    def amount(self) -> str:
        """The column of the daily wage, or of the whole pay."""
        return str(self.wage if self.pay is None else self.pay)

    @property
    def total(self) -> str:
        """The column that the sum over jobs is written to."""
        return "earnings" if self.pay is None else self.pay

    @property
    def columns(self) -> tuple[str, ...]:
        optional = [name for name in (self.employer, self.year) if name is not None]
        return (self.start, self.end, self.amount, *optional)

    @property
    def calendar(self) -> Calendar:
        return _CALENDARS[self.period]

    @property
    def too_short(self) -> Calendar | None:
        """Spells within one of these periods are dropped."""
        return _CALENDARS.get(self.drop_within or ("none" if self.sums_jobs else "quarter"))

    @property
    def kept_zeros(self) -> str:
        return self.zeros or "between"
