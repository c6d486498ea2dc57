"""Which column plays which part in a panel."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd

from jaxcov.data.columns import as_stored, fold, is_numeric, tidy, try_numbers
from jaxcov.errors import JaxcovError, option, require_choice

Codes = Iterable[str | float] | str | float
MAX_VARIABLES = 12


@dataclass(frozen=True, kw_only=True)
class Roles:
    id: str
    time: str
    y: tuple[str, ...]
    already_differenced: bool = False
    experience: str | None = None
    entry_age: float | None = None
    experience_unit: str | None = None
    cohort: str | None = None
    cluster: str | None = None
    cluster_rule: str | None = None  # for a cluster that changes within a person
    person_weight: str | None = None
    period_weight: str | None = None
    # (column, code) for each value that stands for missing
    missing: tuple[tuple[str, str], ...] = ()
    wide: bool = False  # each period has a column of its own
    numbered: bool = False  # a wide table has no ids, so its rows' numbers serve
    accepted: frozenset[str] = frozenset()  # the codes of the doubts that are not refused

    def __post_init__(self) -> None:
        for role in ("id", "time", "y"):
            if getattr(self, role) in (None, ()):
                raise JaxcovError(f"Name the {role} column with {option(role)}.")
        for name in self.names:
            if not isinstance(name, str):
                raise JaxcovError(f"Name each column with a string, not {type(name).__name__}.")
        if len({*map(fold, (self.id, self.time, *self.y))}) < 2 + len(self.y):
            different = "three different" if len(self.y) == 1 else "different"
            raise JaxcovError(
                f"{option('id')}, {option('time')} and {option('y')} must name {different} columns."
            )
        if len(self.y) > MAX_VARIABLES:
            raise JaxcovError(f"A panel holds at most {MAX_VARIABLES} variables. Name fewer.")
        if self.entry_age is not None:
            if not isinstance(self.entry_age, Real) or not math.isfinite(self.entry_age):
                raise JaxcovError(
                    f"{option('entry_age')} must be a number, not {self.entry_age!r}."
                )
            if self.experience is None:
                raise JaxcovError(
                    f"{option('entry_age')} needs the age column. Name it with "
                    f"{option('experience')}."
                )
        if self.person_weight is not None and self.period_weight is not None:
            raise JaxcovError(
                f"Give {option('person_weight')} or {option('period_weight')}, not both."
            )
        if self.cluster_rule is not None:
            require_choice("rule for clusters", self.cluster_rule, ("first", "linked"))
            if self.cluster is None:
                raise JaxcovError(f"{option('cluster_rule')} needs {option('cluster')}. Add it.")
        if self.experience_unit is not None:
            require_choice("experience unit", self.experience_unit, ("years", "periods"))

    @property
    def names(self) -> list[str]:
        optional = (self.experience, self.cohort, self.cluster, self.weight)
        return [self.id, self.time, *self.y, *(name for name in optional if name is not None)]

    @property
    def weight(self) -> str | None:
        return self.period_weight if self.person_weight is None else self.person_weight

    @property
    def verbatim(self) -> list[str]:
        """The columns whose leading zeros count."""
        return [self.id] if self.cluster is None else [self.id, self.cluster]


def as_names(given: str | Iterable[str] | None) -> tuple[str, ...]:
    if isinstance(given, Iterable) and not isinstance(given, str):
        return tuple(given)
    return () if given is None else (given,)


def missing_codes(codes: Codes, variables: Iterable[str]) -> tuple[tuple[str, str], ...]:
    """`-9` is a code in each of the `variables`, and `"educ=99"` one in another column."""
    listed = codes if isinstance(codes, Iterable) and not isinstance(codes, str) else [codes]
    parts = (str(code).rpartition("=") for code in listed)
    return tuple(
        (name, code.strip())
        for column, _, code in parts
        for name in ([column.strip()] if column.strip() else variables)
    )


def blank_codes(frame: pd.DataFrame, missing: Iterable[tuple[str, str]]) -> pd.DataFrame:
    """`frame` with these codes made missing."""
    for name in frame.columns:
        codes = [code for column, code in missing if fold(column) == fold(name)]
        if codes:
            frame = frame.assign(**{name: frame[name].mask(is_code(frame[name], codes))})
    return frame


def is_code(column: pd.Series, codes: list[str]) -> np.ndarray:
    found = np.isin(try_numbers(column)[0], as_stored(try_numbers(pd.Series(codes))[0], column))
    if is_numeric(column):
        return found
    spelled = [value for value in column.dropna().unique() if tidy(value) in codes]
    return found | column.isin(spelled).to_numpy()
