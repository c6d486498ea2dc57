"""Ties: a parameter that equals another, or an expression in others.

A slot's *leader* is the slot at the end of its chain of equalities. One that is tied to no other
slot is its own leader. Linear expressions are kept apart, since they leave constraints linear.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxcov.errors import JaxcovError, unknown
from jaxcov.models.expressions import parse_linear
from jaxcov.models.formulas import Formula, Tie, in_order
from jaxcov.models.parameters import Slot


class LinearTie(NamedTuple):
    """A weighted sum of slots, plus a constant."""

    weights: dict[str, float]
    constant: float


@dataclass(frozen=True)
class Ties:
    """A model's ties, with their chains of equalities followed to the end."""

    leader: dict[str, str]  # of every slot
    expressions: dict[str, Formula]  # for each leader that equals one, after those that it reads
    linear: dict[str, LinearTie]  # those that are linear all the way down, in leaders

    @property
    def read(self) -> set[str]:
        """The leaders that some expression reads."""
        return {self.leader[name] for each in self.expressions.values() for name in each.reads}

    @property
    def by_slot(self) -> dict[str, Formula]:
        """The function of each slot that follows an expression."""
        followers = self.leader.items()
        return {name: self.expressions[own] for name, own in followers if own in self.expressions}

    @property
    def formulas(self) -> dict[str, Formula]:
        """Those of them that are not linear."""
        every = self.by_slot.items()
        return {name: formula for name, formula in every if self.leader[name] not in self.linear}

    def sums(
        self, column: Mapping[str, int], held: Mapping[str, float]
    ) -> dict[str, Float[np.ndarray, " coordinates+1"]]:
        """Write each slot that follows a linear tie as weights on the coordinates, and on a 1.

        `column` has the coordinate of each free leader, and `held` the value of each fixed one.
        """
        if not self.linear:
            return {}
        unit = np.eye(len(column) + 1)
        one = unit[-1]
        rows = {name: unit[i] for name, i in column.items()}
        rows |= {name: value * one for name, value in held.items()}
        for name, tie in self.linear.items():
            rows[name] = tie.constant * one
            for other, weight in tie.weights.items():
                rows[name] = rows[name] + weight * rows[other]
        return {name: rows[leader] for name, leader in self.leader.items() if leader in self.linear}


def resolve_ties(
    slots: Mapping[str, Slot], ties: Mapping[str, Tie | Formula], new: Collection[str]
) -> Ties:
    """Check the user's `ties`, and resolve them with those that the components declared.

    `new` names the slots that belong to no component, and so have no units.
    """
    equals = {name: slot.tie for name, slot in slots.items() if slot.tie and name not in ties}
    expressions = {}
    for name, tie in ties.items():
        if slots[name].normalized is not None:
            raise JaxcovError(f"{name} is normalised to 1. Tie the other parameter to it instead.")
        if isinstance(tie, str) and tie in slots:
            equals[name] = tie
            if name not in new and tie not in new:
                _require_same_units(slots[name], slots[tie])
        elif isinstance(tie, Formula):
            expressions[name] = tie
        else:
            expressions[name] = Formula.of(name, tie, list(slots))

    reads: dict[str, Collection[str]] = {name: [other] for name, other in equals.items()}
    reads |= {name: formula.reads for name, formula in expressions.items()}
    for others in reads.values():
        for other in others:
            if other not in slots:
                raise _unknown_in_tie(other, slots)

    leader = {name: name for name in slots}
    ordered = {}
    linear: dict[str, LinearTie] = {}
    for name in in_order(reads):
        if name in equals:
            leader[name] = leader[equals[name]]
            continue
        ordered[name] = expressions[name]
        found = _as_linear(ties[name], leader)
        if found and all(other in linear or other not in ordered for other in found.weights):
            linear[name] = found
    return Ties(leader, ordered, linear)


def _unknown_in_tie(name: str, slots: Mapping[str, Slot]) -> JaxcovError:
    known = [slot.name for slot in slots.values() if not slot.is_hidden]
    return JaxcovError(
        f"{unknown('parameter', name, known)} List a new one under parameters, or a column of "
        "the data under covariates."
    )


def _require_same_units(slot: Slot, other: Slot) -> None:
    if slot.in_variance_units != other.in_variance_units:
        raise JaxcovError(f"{slot.name} and {other.name} have different units, so cannot be tied.")


def _as_linear(tie: Tie | Formula, leader: Mapping[str, str]) -> LinearTie | None:
    """Write a tie as a weighted sum of leaders, if it is one."""
    parsed = parse_linear(tie, list(leader)) if isinstance(tie, str) else None
    if parsed is None:
        return None
    by_name, constant = parsed
    weights: dict[str, float] = {}
    for name, weight in by_name.items():
        weights[leader[name]] = weights.get(leader[name], 0.0) + weight
    return LinearTie(weights, constant)
