"""What a user may give as a target: a fact, a fact in a group, a formula's moment or a function."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxcov.errors import JaxcovError, listing
from jaxcov.facts.formulas import Formula, Operation, Value
from jaxcov.facts.history_functions import HistoryFunction
from jaxcov.facts.names import GAP_STEMS, MOST_TARGETS, SIZE_STEMS, Fact, exists
from jaxcov.facts.own_moments import OwnMoment
from jaxcov.facts.polynomials import NoPolynomialError
from jaxcov.facts.target_groups import Columns, Group, Who, split_group

_CALL = re.compile(r"\w+ *\(.*\)", re.DOTALL)
_FUNCTION = re.compile(r"(\w+)(?:\(\))?")
_KIND_OF_STEM = {
    "var": "var",
    "cov": "cov",
    "var_change": "var",
    "skew_change": "skew",
    "kurt_change": "kurt",
}


class GroupedFact(NamedTuple):
    """A fact for some dates or for one cohort. Its ages are the fact's own."""

    fact: Fact
    group: Group

    def __str__(self) -> str:
        return self.group.labelled(str(self.fact))

    @property
    def ages(self) -> tuple[int, int] | None:
        return self.fact.ages

    def waves_read(self, columns: Columns) -> tuple[bool, ...]:
        """Mark its dates, and the later waves that a fact which starts in them reaches."""
        waves = np.array(columns.waves)
        is_read: Bool[np.ndarray, " waves"] = self.group.in_dates(columns)
        if is_read.any() and self.fact.lag:
            last = np.flatnonzero(is_read)[-1]
            if self.fact.stem in SIZE_STEMS:  # their lags count waves
                is_read[last : last + self.fact.lag + 2] = True
            else:
                is_read[last:] = waves[last:] <= waves[last] + self.fact.lag
        return tuple(is_read.tolist())


NamedTarget = Fact | GroupedFact | OwnMoment | HistoryFunction


def parsed(given: Iterable[object]) -> tuple[NamedTarget, ...]:
    """Read targets, which must be distinct and not too many."""
    given = list(given)
    if not 0 < len(given) <= MOST_TARGETS:
        raise JaxcovError(f"Give between 1 and {MOST_TARGETS} targets, not {len(given):,}.")
    targets = tuple(map(_target, given))
    require_distinct(targets)
    return targets


def require_distinct(targets: Sequence[NamedTarget]) -> None:
    """Refuse two that mean the same, or that have one name."""
    copies = Counter(targets)
    names = Counter(map(str, targets))
    twice = {str(each) for each in targets if copies[each] > 1 or names[str(each)] > 1}
    if twice:
        raise JaxcovError(f"The target {listing(sorted(twice))} is given twice. Keep one.")


def _target(given: object) -> NamedTarget:
    if callable(given):
        return _function(getattr(given, "__name__", ""), given)
    match given:
        case (str() as name, function) if callable(function):
            return _function(name, function)
    text = " ".join(str(given).split())
    head, others, group = split_group(text)
    if _CALL.fullmatch(head):
        if others:
            raise JaxcovError(
                f"Could not read the group of the target {text!r}. Write one such as [t=1984], "
                "[h=0-4], or [t=1980-1984, cohort=college], with the cohort last."
            )
        if head.endswith("()") and _FUNCTION.fullmatch(head):
            return HistoryFunction(head.removesuffix("()"), group, None)
        return OwnMoment.named(head, group)
    if group == Group():
        return Fact.named(text)
    ages = [f"h={group.ages[0]}-{group.ages[1]}"] if group.ages else []
    items = ", ".join(others + ages)
    fact = Fact.named(f"{head}[{items}]" if items else head)
    group = group._replace(ages=None)
    if group.dates and fact.stem in GAP_STEMS:
        raise JaxcovError(f"The target {text!r} needs whole histories, so it takes no dates.")
    return fact if group == Group() else GroupedFact(fact, group)


def _function(text: str, function: object) -> HistoryFunction:
    head, others, group = split_group(text.strip())
    name = _FUNCTION.fullmatch(head)
    if name is None or others:
        raise JaxcovError(
            'A function among the targets needs a name of one word, as in ("big_fall", function), '
            'or with a group, ("big_fall[h=0-9]", function).'
        )
    return HistoryFunction(name[1], group, function)  # type: ignore[arg-type]


def fact_of(target: NamedTarget) -> Fact | None:
    """Give the named fact that a target is, in whatever group."""
    if isinstance(target, GroupedFact):
        return target.fact
    return target if isinstance(target, Fact) else None


def as_own_moment(target: NamedTarget) -> OwnMoment:
    """Write a target by formulas. It raises `NoPolynomialError` for a function, or a share."""
    if isinstance(target, OwnMoment):
        return target
    fact = fact_of(target)
    if fact is None or fact.stem not in _KIND_OF_STEM:
        raise NoPolynomialError
    # A fact belongs to its earlier date.
    earlier = Value(fact.variable or "y", 0)
    later = Value(fact.other or earlier.variable, fact.lag or 0)
    formulas: tuple[Formula, ...] = (earlier,)
    if fact.stem == "cov":
        formulas = (earlier, later)
    elif fact.lag:
        formulas = (Operation("sub", (later, earlier)),)
    group = target.group if isinstance(target, GroupedFact) else Group()
    return OwnMoment(_KIND_OF_STEM[fact.stem], formulas, group._replace(ages=fact.ages))


def checked(target: NamedTarget, columns: Columns) -> NamedTarget:
    """Refuse a variable, a date or a cohort that this panel cannot have, and try a function."""
    fact = fact_of(target)
    if fact is not None:
        fact.positions_in(columns.variables)
    if isinstance(target, Fact):
        return target
    nobody = np.zeros(0, int)
    target.group.members(columns, Who(nobody, nobody), nobody)
    target.group.in_dates(columns)
    if isinstance(target, OwnMoment):
        for value in target.values:
            columns.position(value.variable)
    return target.traced(columns) if isinstance(target, HistoryFunction) else target


def has_dates(target: NamedTarget, columns: Columns) -> bool:
    """Say whether a panel with these waves has the dates that a target needs."""
    waves = np.array(columns.waves)
    if isinstance(target, Fact):
        return exists(target, waves)
    if isinstance(target, GroupedFact):
        read = waves[list(target.waves_read(columns))]
        return len(read) > 0 and exists(target.fact, read)
    if isinstance(target, OwnMoment):
        return len(target.dates(columns)) > 0
    return bool(target.group.in_dates(columns).any())
