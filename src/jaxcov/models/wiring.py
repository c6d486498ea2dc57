"""Resolves ties, fixed values and bounds, and wires each term to the solver's coordinates."""

import itertools
import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from jaxcov.errors import JaxcovError, listing, option, unknown
from jaxcov.models.bound import BoundModel
from jaxcov.models.declaration import Declaration
from jaxcov.models.kernel import Kernel, Wiring
from jaxcov.models.parameters import Slot
from jaxcov.models.restrictions import Restrictions, as_number
from jaxcov.models.terms import Term
from jaxcov.models.ties import Ties, resolve_ties


def wire(
    terms: tuple[Term, ...],
    declarations: tuple[Declaration, ...],
    given: Restrictions,
    constrained: bool,
) -> BoundModel:
    grid = declarations[0].grid
    slots = _by_name(declarations)
    ties = resolve_ties(slots, given.tie)
    leader, summed = ties.leader, ties.summed
    fixed = _settings("fix", given.fix, slots, ties)
    held = {n: s.normalized for n, s in slots.items() if s.normalized is not None} | fixed
    followers: dict[str, list[Slot]] = {}
    for name, slot in slots.items():
        followers.setdefault(leader[name], []).append(slot)
    free = tuple(
        replace(
            slot, squared=name not in summed and all(member.squared for member in followers[name])
        )
        for name, slot in slots.items()
        if leader[name] == name and name not in held and name not in ties.formulas
    )
    if not free:
        raise JaxcovError("Every parameter is fixed, so there is nothing to fit. Free one.")
    column = {slot.name: i for i, slot in enumerate(free)}
    position = {name: column[leader[name]] for name in slots if leader[name] in column}
    constant = {name: held[leader[name]] for name in slots if leader[name] in held}
    bounds = _settings("bound", given.bounds, slots, ties)
    _check_fixed_values(fixed, bounds, followers, constrained)
    limits = np.array(
        [_limits(s, followers[s.name], bounds.get(s.name), constrained) for s in free]
    )
    sums = ties.sums(column, held)
    wirings = tuple(
        _wire(declaration, free, position, constant, sums) for declaration in declarations
    )
    shape = (len(grid.entry), len(grid.periods), grid.width, len(grid.variables))
    return BoundModel(
        kernel=Kernel(terms, wirings, len(free), *shape),
        grid=grid,
        declarations=declarations,
        free=free,
        position=position,
        constant=constant,
        sums=sums,
        sum_ranges={name: _default_range(followers[name], constrained) for name in ties.formulas},
        fixed=tuple(fixed),
        lower=limits[:, 0],
        upper=limits[:, 1],
        constrained=constrained,
    )


def holding(bound: BoundModel, held: Mapping[str, float | str]) -> BoundModel:
    """The same coordinates, where some parameters or stems take a number, or another's value."""
    position, constant, sums = dict(bound.position), dict(bound.constant), dict(bound.sums)
    names = [*position, *constant, *sums]
    for key, value in held.items():
        members = [key] if key in names else [n for n in names if n.startswith(f"{key}[")]
        if not members:
            raise unknown("parameter", key, names)
        columns = {bound.position[name] for name in members if name in bound.position}
        members += [name for name, column in bound.position.items() if column in columns]
        if isinstance(value, str) and value not in names:
            raise unknown("parameter", value, names)
        if value in bound.position and bound.squared[bound.position[str(value)]]:
            slots = (
                s
                for declaration in bound.declarations
                for s in declaration.slots
                if s.name in members
            )
            if not all(slot.squared for slot in slots):
                raise JaxcovError(f"{key} and {value} are of different kinds. Give a number.")
        for new, old in (
            (position, bound.position),
            (constant, bound.constant),
            (sums, bound.sums),
        ):
            for name in members:
                new.pop(name, None)
                if value in old:
                    new[name] = old[value]  # type: ignore[index, assignment]
        if not isinstance(value, str):
            constant |= dict.fromkeys(members, as_number(key, value))
    wirings = tuple(
        _wire(each, bound.free, position, constant, sums) for each in bound.declarations
    )
    return replace(bound, kernel=replace(bound.kernel, wirings=wirings))


def _by_name(declarations: tuple[Declaration, ...]) -> dict[str, Slot]:
    slots = [slot for declaration in declarations for slot in declaration.slots]
    counts = Counter(slot.name for slot in slots)
    if twice := list(dict.fromkeys(s.name for s in slots if counts[s.name] > 1 and not s.shared)):
        raise JaxcovError(
            f"The model has two parameters called {listing(twice, 3)}. Give one of the components, "
            "or of the loadings, its own name=."
        )
    return {slot.name: slot for slot in slots}


def _settings(verb: str, given: Mapping, slots: Mapping[str, Slot], ties: Ties) -> dict:
    """Check the names in `given`. A bare stem such as `p` stands for every `p[...]`."""
    leader = ties.leader | ties.texts
    listed = [n for n, slot in slots.items() if leader[n] == n and slot.normalized is None]
    found = {}
    for name, value in sorted(given.items(), key=lambda item: item[0] in slots):
        if name in slots and name not in listed:
            why = "normalised to 1" if leader[name] == name else f"tied to {leader[name]}"
            raise JaxcovError(f"Cannot {verb} {name}, because it is {why}.")
        matches = [name] if name in slots else [n for n in listed if n.startswith(f"{name}[")]
        if not matches:
            raise unknown("parameter", name, listed)
        found.update(dict.fromkeys(matches, value))
    return found


def _default_range(members: list[Slot], constrained: bool) -> tuple[float, float]:
    positive = constrained and any(slot.kind in ("variance", "loading") for slot in members)
    lower = max(0.0 if positive else -math.inf, *(slot.lower for slot in members))
    return lower, min(slot.upper for slot in members)


def _limits(
    slot: Slot, members: list[Slot], given: tuple[float, float] | None, constrained: bool
) -> tuple[float, float]:
    lower, upper = _default_range(members, constrained or slot.squared)
    if given:
        if given[1] < lower or given[0] > upper:
            raise JaxcovError(
                f"The bounds {given[0]:g}:{given[1]:g} on {slot.name} contradict the model, where "
                f"it lies in {lower:g}:{upper:g}. Change them, or fit with "
                f"{option('unconstrained', True)}."
            )
        lower, upper = max(lower, given[0]), min(upper, given[1])
    return (lower**2, upper**2) if slot.squared else (lower, upper)


def _check_fixed_values(
    fixed: Mapping[str, float],
    bounds: Mapping[str, tuple[float, float]],
    followers: Mapping[str, list[Slot]],
    constrained: bool,
) -> None:
    for name, value in fixed.items():
        lower, upper = _default_range(followers[name], constrained)
        if not lower <= value <= upper:
            raise JaxcovError(
                f"{name} is fixed at {value:g}, but the model needs it in {lower:g}:{upper:g}. "
                f"Change the value, or fit with {option('unconstrained', True)}."
            )
        lower, upper = bounds.get(name, (value, value))
        if not lower <= value <= upper:
            raise JaxcovError(
                f"{name} is fixed at {value:g}, outside its bounds {lower:g}:{upper:g}. Remove one "
                "of the two."
            )


def _wire(
    declaration: Declaration,
    free: tuple[Slot, ...],
    position: Mapping[str, int],
    constant: Mapping[str, float],
    sums: Mapping[str, np.ndarray],
) -> Wiring:
    names = [slot.name for slot in declaration.slots]
    rows = np.array([sums[name] for name in names if name in sums]).reshape(-1, len(free) + 1)
    summed = np.flatnonzero(rows[:, :-1].any(axis=0)).tolist()
    columns = sorted({*summed, *(position[name] for name in names if name in position)})
    constants: list[float] = []
    source, square = [], []
    sum_places = itertools.count(len(columns) + sum(name in constant for name in names))
    for slot in declaration.slots:
        if slot.name in position:
            source.append(columns.index(position[slot.name]))
            square.append(slot.squared and not free[position[slot.name]].squared)
        elif slot.name in sums:
            source.append(next(sum_places))
            square.append(slot.squared)
        else:
            source.append(len(columns) + len(constants))
            constants.append(constant[slot.name] ** (2 if slot.squared else 1))
            square.append(False)
    return Wiring(
        tuple(columns),
        np.array(source, np.int32),
        np.array(constants, float),
        np.array(square) if any(square) else None,
        rows[:, [*columns, -1]] if len(rows) else None,
    )
