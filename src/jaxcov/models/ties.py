"""Ties: a parameter that equals another, or a linear expression in others.

A slot's *leader* is the slot at the end of its chain of equalities. One that is tied to no other
slot is its own leader.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxcov.errors import JaxcovError, unknown
from jaxcov.models.expressions import parse_linear
from jaxcov.models.parameters import Slot


class LinearTie(NamedTuple):
    """A weighted sum of slots, plus a constant."""

    weights: dict[str, float]
    constant: float


@dataclass(frozen=True)
class Ties:
    """A model's ties, with their chains of equalities followed to the end."""

    leader: dict[str, str]  # of every slot
    texts: dict[str, str]  # for each leader that equals an expression, as the user wrote it
    formulas: dict[str, LinearTie]  # the same expressions, in leaders

    @property
    def summed(self) -> set[str]:
        """The leaders that some expression reads."""
        return {name for formula in self.formulas.values() for name in formula.weights}

    def sums(
        self, column: Mapping[str, int], held: Mapping[str, float]
    ) -> dict[str, Float[np.ndarray, " coordinates+1"]]:
        """Write each slot that follows an expression as weights on the coordinates, and on a 1.

        `column` has the coordinate of each free leader, and `held` the value of each fixed one.
        """
        unit = np.eye(len(column) + 1)
        one = unit[-1]
        found: dict[str, Float[np.ndarray, " coordinates+1"]] = {}

        def row(name: str, chain: tuple[str, ...]) -> Float[np.ndarray, " coordinates+1"]:
            if name in chain:
                raise _circle([*chain, name])
            if name not in self.formulas:
                return unit[column[name]] if name in column else held[name] * one
            if name not in found:
                formula = self.formulas[name]
                total = formula.constant * one
                for other, weight in formula.weights.items():
                    total = total + weight * row(other, (*chain, name))
                found[name] = total
            return found[name]

        return {
            name: row(leader, ()) for name, leader in self.leader.items() if leader in self.formulas
        }


def resolve_ties(slots: Mapping[str, Slot], ties: Mapping[str, str]) -> Ties:
    """Check the user's `ties`, and resolve them with those that the components declared."""
    for name in ties:
        if name not in slots:
            raise unknown("parameter", name, slots)
    texts = {name: text for name, text in ties.items() if text not in slots}
    formulas = {name: LinearTie(*parse_linear(text, list(slots))) for name, text in texts.items()}
    for name, text in ties.items():
        others = list(formulas[name].weights) if name in formulas else [text]
        _require_can_be_tied(slots[name], [slots[other] for other in others])

    equals = {name: slot.tie for name, slot in slots.items() if slot.tie} | dict(ties)
    for name in formulas:
        del equals[name]
    leader = {name: _leader(name, equals) for name in slots}
    in_leaders = {name: _in_leaders(formula, leader) for name, formula in formulas.items()}
    return Ties(leader, texts, in_leaders)


def _require_can_be_tied(slot: Slot, others: Iterable[Slot]) -> None:
    if slot.normalized is not None:
        raise JaxcovError(f"{slot.name} is normalised to 1. Tie the other parameter to it instead.")
    for other in others:
        if slot.in_variance_units != other.in_variance_units:
            raise JaxcovError(
                f"{slot.name} and {other.name} have different units, so cannot be tied."
            )


def _leader(name: str, equals: Mapping[str, str]) -> str:
    chain = [name]
    while name in equals:
        name = equals[name]
        if name in chain:
            raise _circle([*chain, name])
        chain.append(name)
    return name


def _in_leaders(formula: LinearTie, leader: Mapping[str, str]) -> LinearTie:
    weights: dict[str, float] = {}
    for name, weight in formula.weights.items():
        weights[leader[name]] = weights.get(leader[name], 0.0) + weight
    return LinearTie(weights, formula.constant)


def _circle(chain: list[str]) -> JaxcovError:
    return JaxcovError(f"The ties {' = '.join(chain)} form a circle. Remove one.")
