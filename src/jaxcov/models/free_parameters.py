"""Resolves ties, fixed values and bounds, and maps the solver's coordinates to each term."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np
from jaxtyping import Float

from jaxcov.errors import JaxcovError, listing, option, unknown
from jaxcov.models.bound import BoundModel
from jaxcov.models.declaration import Declaration
from jaxcov.models.kernel import Kernel, ParameterMap
from jaxcov.models.parameters import Slot
from jaxcov.models.restrictions import Restrictions, as_number
from jaxcov.models.terms import Term
from jaxcov.models.ties import Ties, resolve_ties

_Setting = TypeVar("_Setting")


def resolve(
    terms: tuple[Term, ...],
    declarations: tuple[Declaration, ...],
    given: Restrictions,
    constrained: bool,
) -> BoundModel:
    """Work out which slots are free, their bounds, and how all the others follow from them."""
    slots = _by_name(declarations)
    ties = resolve_ties(slots, given.tie)
    leader = ties.leader
    followers: dict[str, list[Slot]] = {}  # of each leader, which is among its own
    for name, slot in slots.items():
        followers.setdefault(leader[name], []).append(slot)
    fixed = _by_slot("fix", given.fix, slots, ties)
    normalized = {name: s.normalized for name, s in slots.items() if s.normalized is not None}
    held = normalized | fixed

    summed = ties.summed
    free = []
    for name, slot in slots.items():
        if leader[name] == name and name not in held and name not in ties.formulas:
            # The solver can take the square only if nothing needs the parameter itself.
            squared = name not in summed and all(each.squared for each in followers[name])
            free.append(replace(slot, squared=squared))
    if not free:
        raise JaxcovError("Every parameter is fixed, so there is nothing to fit. Free one.")

    bounds = _by_slot("bound", given.bounds, slots, ties)
    _check_fixed_values(fixed, bounds, followers, constrained)
    limits = np.array(
        [_limits(slot, followers[slot.name], bounds.get(slot.name), constrained) for slot in free]
    )

    column = {slot.name: i for i, slot in enumerate(free)}
    position = {name: column[leader[name]] for name in slots if leader[name] in column}
    constant = {name: held[leader[name]] for name in slots if leader[name] in held}
    sums = ties.sums(column, held)
    grid = declarations[0].grid
    kernel = Kernel(
        terms,
        tuple(_parameter_map(each, free, position, constant, sums) for each in declarations),
        size=len(free),
        n_strata=len(grid.entry),
        n_periods=len(grid.periods),
        width=grid.width,
        n_variables=len(grid.variables),
    )
    return BoundModel(
        kernel=kernel,
        grid=grid,
        declarations=declarations,
        free=tuple(free),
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
    """Give some parameters or stems a number, or another's value, as for a counterfactual.

    Only the kernel changes. It takes the same coordinates as before.
    """
    position = dict(bound.position)
    constant = dict(bound.constant)
    sums = dict(bound.sums)
    names = [*position, *constant, *sums]
    for key, value in held.items():
        members = _with_those_tied(bound, key, names)
        for name in members:
            position.pop(name, None)
            constant.pop(name, None)
            sums.pop(name, None)
        if not isinstance(value, str):
            constant |= dict.fromkeys(members, as_number(key, value))
        elif value in bound.position:
            column = bound.position[value]
            all_squared = all(slot.squared for slot in bound.slots if slot.name in members)
            if bound.squared[column] and not all_squared:
                raise JaxcovError(f"{key} and {value} are of different kinds. Give a number.")
            position |= dict.fromkeys(members, column)
        elif value in bound.constant:
            constant |= dict.fromkeys(members, bound.constant[value])
        elif value in bound.sums:
            sums |= dict.fromkeys(members, bound.sums[value])
        else:
            raise unknown("parameter", value, names)
    maps = tuple(
        _parameter_map(each, bound.free, position, constant, sums) for each in bound.declarations
    )
    return replace(bound, kernel=replace(bound.kernel, parameter_maps=maps))


def _with_those_tied(bound: BoundModel, key: str, names: Sequence[str]) -> list[str]:
    """List the slots that a name or a stem stands for, and all that share their coordinates."""
    members = [key] if key in names else _members_of_stem(key, names)
    if not members:
        raise unknown("parameter", key, names)
    columns = {bound.position[name] for name in members if name in bound.position}
    return members + [name for name, column in bound.position.items() if column in columns]


def _members_of_stem(stem: str, names: Sequence[str]) -> list[str]:
    return [name for name in names if name.startswith(f"{stem}[")]


def _by_name(declarations: tuple[Declaration, ...]) -> dict[str, Slot]:
    """Gather all the slots. Only an effect may be declared by two components."""
    slots = [slot for declaration in declarations for slot in declaration.slots]
    counts = Counter(slot.name for slot in slots)
    clashes = [slot.name for slot in slots if counts[slot.name] > 1 and not slot.shared]
    if clashes:
        twice = list(dict.fromkeys(clashes))
        raise JaxcovError(
            f"The model has two parameters called {listing(twice, 3)}. Give one of the components, "
            "or of the loadings, its own name=."
        )
    return {slot.name: slot for slot in slots}


def _by_slot(
    verb: str, given: Mapping[str, _Setting], slots: Mapping[str, Slot], ties: Ties
) -> dict[str, _Setting]:
    """Check the names of fixed values or bounds. A stem such as `p` stands for every `p[...]`."""
    equals = ties.leader | ties.texts
    settable = [n for n, slot in slots.items() if equals[n] == n and slot.normalized is None]
    found = {}
    # Stems come first, so that a member's own setting replaces its stem's.
    for name in sorted(given, key=lambda name: name in slots):
        if name in slots and name not in settable:
            why = "normalised to 1" if equals[name] == name else f"tied to {equals[name]}"
            raise JaxcovError(f"Cannot {verb} {name}, because it is {why}.")
        members = [name] if name in slots else _members_of_stem(name, settable)
        if not members:
            raise unknown("parameter", name, settable)
        found.update(dict.fromkeys(members, given[name]))
    return found


def _default_range(members: list[Slot], constrained: bool) -> tuple[float, float]:
    """Find the range that suits all these slots, which are tied to be equal."""
    positive = constrained and any(slot.kind in ("variance", "loading") for slot in members)
    floor = 0.0 if positive else -math.inf
    lower = max(floor, *(slot.lower for slot in members))
    upper = min(slot.upper for slot in members)
    return lower, upper


def _limits(
    slot: Slot, members: list[Slot], given: tuple[float, float] | None, constrained: bool
) -> tuple[float, float]:
    """Find a coordinate's bounds, from its members' own range and any that the user has `given`."""
    lower, upper = _default_range(members, constrained or slot.squared)
    if given:
        if given[1] < lower or given[0] > upper:
            raise JaxcovError(
                f"The bounds {given[0]:g}:{given[1]:g} on {slot.name} contradict the model, where "
                f"it lies in {lower:g}:{upper:g}. Change them, or fit with "
                f"{option('unconstrained', True)}."
            )
        lower = max(lower, given[0])
        upper = min(upper, given[1])
    return (lower**2, upper**2) if slot.squared else (lower, upper)


def _check_fixed_values(
    fixed: Mapping[str, float],
    bounds: Mapping[str, tuple[float, float]],
    followers: Mapping[str, list[Slot]],
    constrained: bool,
) -> None:
    """Refuse a fixed value that is outside the model's range, or outside the user's bounds."""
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


def _parameter_map(
    declaration: Declaration,
    free: Sequence[Slot],
    position: Mapping[str, int],
    constant: Mapping[str, float],
    sums: Mapping[str, Float[np.ndarray, " coordinates+1"]],
) -> ParameterMap:
    """Build one component's map. The last three arguments are as in `BoundModel`."""
    names = [slot.name for slot in declaration.slots]
    sum_rows = np.array([sums[name] for name in names if name in sums]).reshape(-1, len(free) + 1)
    read_directly = {position[name] for name in names if name in position}
    read_by_sums = set(np.flatnonzero(sum_rows[:, :-1].any(axis=0)).tolist())
    columns = sorted(read_directly | read_by_sums)

    next_sum = len(columns) + sum(name in constant for name in names)
    constants: list[float] = []
    source = []
    square = []
    for slot in declaration.slots:
        if slot.name in position:
            column = position[slot.name]
            source.append(columns.index(column))
            square.append(slot.squared and not free[column].squared)
        elif slot.name in sums:
            source.append(next_sum)
            square.append(slot.squared)
            next_sum += 1
        else:
            value = constant[slot.name]
            source.append(len(columns) + len(constants))
            square.append(False)
            constants.append(value**2 if slot.squared else value)
    return ParameterMap(
        columns=tuple(columns),
        source=np.array(source, np.int32),
        constants=np.array(constants, float),
        square=np.array(square) if any(square) else None,
        sums=sum_rows[:, [*columns, -1]] if len(sum_rows) else None,
    )
