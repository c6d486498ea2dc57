"""Which column plays which part in a table, and which of its values stand for missing."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool

from jaxcov.doubts import accepted_codes
from jaxcov.errors import JaxcovError, listing, option, require_choice
from jaxcov.keywords import options_for
from jaxcov.tables.columns import as_stored, fold, is_numeric, tidy, try_numbers
from jaxcov.tables.reading.options import Codes, ForEach, RoleOptions

MAX_VARIABLES = 12


@dataclass(frozen=True, kw_only=True)
class Roles(RoleOptions):
    """The columns that a table must have, with the user's options in one settled form."""

    id: str
    time: str  # empty for spells, which have dates in its place
    y: tuple[str, ...] = ()  # a selection has none until it becomes a panel
    stubs: tuple[str, ...] = ()  # in a wide table, those whose suffixes make up the periods
    spell: tuple[str, ...] = ()  # in a table of spells, the start, the end, the pay and others
    missing: tuple[tuple[str, str], ...] = ()  # a column and a code, for each code for missing
    flags: tuple[str | None, ...] = ()  # for each variable, any column that is 1 where censored
    numbered: bool = False  # a wide table has no ids, so its rows' numbers serve
    accepted: frozenset[str] = frozenset()  # the codes of the doubts that are not refused

    @property
    def wide(self) -> bool:
        """Whether each period has a column of its own."""
        return bool(self.stubs)

    @property
    def names(self) -> list[str]:
        """All the columns, or stubs, that have a role."""
        if self.spell:
            return [self.id, *self.spell]
        values = self.stubs if self.wide else self.y
        optional = (*self.experiences, self.cohort, self.cluster, self.weight)
        names = [self.id, self.time, *values, *(name for name in optional if name is not None)]
        return names + [name for name in (*self.ceilings, *self.flags) if isinstance(name, str)]

    @property
    def experiences(self) -> dict[str, list[int]]:
        """Each column of experience, with the positions of the variables that it dates."""
        if self.experience is None:
            return {}
        return for_each_variable(self.experience, self.y, "experience")

    @property
    def ceilings(self) -> tuple[str | float, ...]:
        """Each variable's ceiling, as a column or a number. It is empty if none was given."""
        return tuple(map(_column_or_number, as_names(self.ceiling)))  # type: ignore[arg-type]

    @property
    def weight(self) -> str | None:
        """The column of weights, of either kind."""
        return self.period_weight if self.person_weight is None else self.person_weight

    @property
    def verbatim(self) -> list[str]:
        """The columns whose leading zeros count."""
        return [self.id] if self.cluster is None else [self.id, self.cluster]


def panel_roles(options: Mapping[str, Any]) -> Roles:
    """The checked roles of a panel, from the fields of the classes in `reading.options`."""
    id = options["id"]
    time = options["time"]
    y = as_names(options["y"])
    wide = options.get("wide", False)
    numbered = bool(wide) and id is None
    if wide:
        id = id or "row"
        time = time or "time"
    roles = Roles(
        id=id,
        time=time,
        y=y,
        stubs=y if wide else (),
        missing=missing_codes(options.get("missing", ()), y),
        numbered=numbered,
        accepted=accepted_codes(options.get("accept", ())),
        **options_for(RoleOptions, options),
    )
    _require_columns(roles)
    _require_consistent_options(roles)
    return roles


def _require_columns(roles: Roles) -> None:
    """A panel needs an id, a period and a variable, each in a column of its own."""
    for role in ("id", "time", "y"):
        if getattr(roles, role) in (None, ()):
            raise JaxcovError(f"Name the {role} column with {option(role)}.")
    for name in roles.names:
        if not isinstance(name, str):
            raise JaxcovError(f"Name each column with a string, not {type(name).__name__}.")
    main = [fold(name) for name in (roles.id, roles.time, *roles.y)]
    if len(set(main)) < len(main):
        different = "three different" if len(roles.y) == 1 else "different"
        raise JaxcovError(
            f"{option('id')}, {option('time')} and {option('y')} must name {different} columns."
        )
    if len(roles.y) > MAX_VARIABLES:
        raise JaxcovError(f"A panel holds at most {MAX_VARIABLES} variables. Name fewer.")


def _require_consistent_options(roles: Roles) -> None:
    if roles.entry_age is not None:
        if not isinstance(roles.entry_age, Real) or not math.isfinite(roles.entry_age):
            raise JaxcovError(f"{option('entry_age')} must be a number, not {roles.entry_age!r}.")
        if roles.experience is None:
            raise JaxcovError(
                f"{option('entry_age')} needs the age column. Name it with {option('experience')}."
            )
    if roles.person_weight is not None and roles.period_weight is not None:
        raise JaxcovError(f"Give {option('person_weight')} or {option('period_weight')}, not both.")
    if roles.cluster_rule is not None:
        require_choice("rule for clusters", roles.cluster_rule, ("first", "linked"))
        if roles.cluster is None:
            raise JaxcovError(f"{option('cluster_rule')} needs {option('cluster')}. Add it.")
    if roles.experience_unit is not None:
        require_choice("experience unit", roles.experience_unit, ("years", "periods"))
    if roles.ceilings and len(roles.ceilings) != len(roles.y):
        raise JaxcovError(
            f"Give one {option('ceiling')} for each variable, in the order of {option('y')}, with "
            "inf for one that has none."
        )
    if roles.ceilings and len(roles.experiences) > 1:
        raise JaxcovError(
            f"Censored values are modelled among people of about one age, so a {option('ceiling')} "
            f"can't go with an {option('experience')} for each variable. Give one for all."
        )
    if roles.ceilings and roles.already_differenced:
        raise JaxcovError(
            f"A {option('ceiling')} censors levels, so it can't go with "
            f"{option('already_differenced', True)}. Give the levels."
        )
    for ceiling, variable in zip(roles.ceilings, roles.y, strict=False):
        if isinstance(ceiling, str) and fold(ceiling) == fold(variable):
            raise JaxcovError(f"{variable!r} can't be its own {option('ceiling')}. Name another.")


def _column_or_number(ceiling: object) -> str | float:
    """A ceiling as a number if it reads as one, since a flag's value is always text."""
    try:
        number = float(ceiling)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        if isinstance(ceiling, str):
            return ceiling
        number = math.nan
    if isinstance(ceiling, bool) or not number > -math.inf:
        raise JaxcovError(f"{option('ceiling')} must be a column or a number, not {ceiling!r}.")
    return number


def for_each_variable(
    given: ForEach, variables: Sequence[str], keyword: str
) -> dict[str, list[int]]:
    """Sort out an option that is given once, or for each variable. Gives each text's variables."""
    if isinstance(given, Mapping):
        for name in given:
            require_choice("variable", name, variables)
        texts = [given[name] for name in variables if name in given]
    else:
        texts = list(as_names(given))
        if len(texts) == 1:
            texts *= max(len(variables), 1)
    if len(texts) != max(len(variables), 1):
        raise JaxcovError(
            f"Give {option(keyword)} once, or once for each of {listing(map(repr, variables))}, in "
            "that order."
        )
    positions: dict[str, list[int]] = {}
    for position, text in enumerate(texts):
        if not isinstance(text, str):
            raise JaxcovError(f"Give {option(keyword)} as text, not {text!r}.")
        positions.setdefault(text, []).append(position)
    return positions


def as_names(given: str | Iterable[str] | None) -> tuple[str, ...]:
    """No name, one, or several, as a tuple."""
    if given is None:
        return ()
    if isinstance(given, Iterable) and not isinstance(given, str):
        return tuple(given)
    return (given,)


def missing_codes(codes: Codes, variables: Iterable[str]) -> tuple[tuple[str, str], ...]:
    """Pair each code with its column.

    `-9` is a code in each of the `variables`, and `"educ=99"` one in the column that it names.
    """
    is_list = isinstance(codes, Iterable) and not isinstance(codes, str)
    listed: Any = codes if is_list else [codes]
    pairs = []
    for given in listed:
        column, _, code = str(given).rpartition("=")
        names = [column.strip()] if column.strip() else variables
        pairs += [(name, code.strip()) for name in names]
    return tuple(pairs)


def column_codes(codes: Codes) -> tuple[tuple[str, str], ...]:
    """Pair each code with its column, in a table where no column is known to hold earnings."""
    pairs = missing_codes(codes, [""])
    for column, code in pairs:
        if not column:
            raise JaxcovError(f"Say which column has the missing code {code}, as in 'pay={code}'.")
    return pairs


def blank_codes(frame: pd.DataFrame, missing: Iterable[tuple[str, str]]) -> pd.DataFrame:
    """`frame` with these codes made missing."""
    for name in frame.columns:
        codes = [code for column, code in missing if fold(column) == fold(name)]
        if codes:
            blanked = frame[name].mask(is_code(frame[name], codes))
            frame = frame.assign(**{name: blanked})
    return frame


def is_code(column: pd.Series, codes: list[str]) -> Bool[np.ndarray, " rows"]:
    """Whether each cell is one of the `codes`, as a number or as text."""
    values, _ = try_numbers(column)
    numeric_codes, _ = try_numbers(pd.Series(codes))
    found = np.isin(values, as_stored(numeric_codes, column))
    if is_numeric(column):
        return found
    spelled = [value for value in column.dropna().unique() if tidy(value) in codes]
    return found | column.isin(spelled).to_numpy()
