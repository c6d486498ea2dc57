"""Resolves ties, fixed values and bounds, and maps the solver's coordinates to each term."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from jaxcov.errors import JaxcovError, listing, option, unknown
from jaxcov.models.bound import BoundModel
from jaxcov.models.declaration import Declaration
from jaxcov.models.formulas import Formula, Tie, names_read
from jaxcov.models.kernel import Kernel
from jaxcov.models.parameter_map import Sources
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
    slots = _by_name(declarations, given)
    varying = declarations[0].varying.formulas
    _require_all_vary(varying, declarations, slots)
    tied: dict[str, Tie | Formula] = {n: tie for n, tie in given.tie.items() if n not in varying}
    for declaration in declarations:
        slots |= {slot.name: slot for slot in declaration.extremes}
        tied |= declaration.extreme_formulas
    slots |= _steps(slots, tied)
    of_components = {slot.name for declaration in declarations for slot in declaration.slots}
    new = {name: slot for name, slot in slots.items() if name not in of_components}
    ties = resolve_ties(slots, tied, new)
    _require_all_read(new, ties, given)
    leader = ties.leader
    followers: dict[str, list[Slot]] = {}  # of each leader, which is among its own
    for name, slot in slots.items():
        followers.setdefault(leader[name], []).append(slot)
    fixed = _by_slot("fix", given.fix, slots, ties)
    normalized = {name: s.normalized for name, s in slots.items() if s.normalized is not None}
    held = normalized | fixed

    read = ties.read
    free = []
    for name, slot in slots.items():
        if leader[name] == name and name not in held and name not in ties.expressions:
            # The solver can take the square only if nothing needs the parameter itself.
            squared = name not in read and all(each.squared for each in followers[name])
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
    sources = Sources(tuple(free), position, constant, ties.sums(column, held), ties.formulas)
    grid = declarations[0].grid
    kernel = Kernel(
        terms,
        tuple(sources.map_to(declaration.slots) for declaration in declarations),
        size=len(free),
        n_strata=len(grid.entry),
        n_periods=len(grid.periods),
        width=grid.width,
        n_variables=len(grid.variables),
    )
    return BoundModel(
        **vars(sources),
        kernel=kernel,
        grid=grid,
        declarations=declarations,
        new=tuple(new.values()),
        expressions=ties.by_slot,
        ranges={name: _default_range(followers[name], constrained) for name in ties.expressions},
        fixed=tuple(fixed),
        lower=limits[:, 0],
        upper=limits[:, 1],
        constrained=constrained,
    )


def holding(bound: BoundModel, held: Mapping[str, float | str]) -> BoundModel:
    """Give some parameters or stems a number, or another's value, as for a counterfactual.

    Expressions follow what they read. Only the kernel changes, which takes the same coordinates.
    """
    position = dict(bound.position)
    constant = dict(bound.constant)
    formulas = dict(bound.expressions)
    names = [*position, *constant, *formulas]
    for key, value in held.items():
        members = _with_those_tied(bound, key, names)
        for name in members:
            position.pop(name, None)
            constant.pop(name, None)
            formulas.pop(name, None)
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
        elif value in bound.expressions:
            formulas |= dict.fromkeys(members, bound.expressions[value])
        else:
            raise unknown("parameter", value, names)
    sources = Sources(bound.free, position, constant, {}, formulas)
    maps = tuple(sources.map_to(declaration.slots) for declaration in bound.declarations)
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


def _by_name(declarations: tuple[Declaration, ...], given: Restrictions) -> dict[str, Slot]:
    """Gather all the slots. Only an effect or a new parameter may be declared by two components."""
    slots = [slot for declaration in declarations for slot in declaration.slots]
    counts = Counter(slot.name for slot in slots)
    new = [parameter.name for parameter in given.parameters]
    clashes = [s.name for s in slots if counts[s.name] > 1 and not (s.shared or s.name in new)]
    if clashes:
        twice = list(dict.fromkeys(clashes))
        raise JaxcovError(
            f"The model has two parameters called {listing(twice, 3)}. Give one of the components, "
            "or of the loadings, its own name=."
        )
    by_name = {slot.name: slot for slot in slots}
    for parameter in given.parameters:
        slot = Slot.of(parameter)
        if parameter.name in given.start and not parameter.variance:
            slot = replace(slot, starts=(given.start[parameter.name],))
        by_name[slot.name] = _merged(by_name[slot.name], slot) if slot.name in by_name else slot
    return by_name


def _merged(own: Slot, new: Slot) -> Slot:
    """Give a component's slot what the model says of the new parameter that has its name."""
    return replace(
        own,
        starts=own.starts if own.in_variance_units or new.in_variance_units else new.starts,
        lower=max(own.lower, new.lower),
        upper=min(own.upper, new.upper),
        default=own.default if new.default is None else new.default,
    )


def _require_all_vary(
    varying: Mapping[str, Formula], declarations: tuple[Declaration, ...], slots: Mapping[str, Slot]
) -> None:
    """Refuse a tie that reads covariates or experience, unless a component has taken it up."""
    taken = {name for declaration in declarations for name in declaration.tied}
    taken.update(name for formula in varying.values() for name in formula.reads)
    for name in varying:
        if name in slots:
            raise JaxcovError(
                f"{name} is one number for everyone, so its tie can't read covariates or "
                "experience. Only a built-in component's variance, rho, correlation or effect can."
            )
        if name not in taken:
            raise unknown("parameter", name, [n for n, slot in slots.items() if not slot.is_hidden])


def _steps(slots: Mapping[str, Slot], ties: Mapping[str, Tie | Formula]) -> dict[str, Slot]:
    """Make a slot for each tied name that is no parameter, but a step in another expression."""
    others = [name for name in ties if name not in slots]
    if not others:
        return {}
    read = {slot.tie for slot in slots.values()}
    for tie in ties.values():
        read.update(tie.reads if isinstance(tie, Formula) else names_read(tie, list(slots)))
    for name in others:
        if name not in read:
            raise unknown("parameter", name, [n for n, slot in slots.items() if not slot.is_hidden])
    return {name: Slot(name, "shape", ()) for name in others}


def _require_all_read(new: Mapping[str, Slot], ties: Ties, given: Restrictions) -> None:
    """Refuse a new parameter that nothing depends on, which is most likely misspelt."""
    read = {leader for name, leader in ties.leader.items() if name != leader}
    read |= {name for formula in ties.expressions.values() for name in formula.reads}
    for parameter in given.parameters:
        if parameter.name in new and parameter.name not in read | set(given.tie):
            raise JaxcovError(
                f"No tie reads the new parameter {parameter.name}. Use it in one, or remove it."
            )


def _by_slot(
    verb: str, given: Mapping[str, _Setting], slots: Mapping[str, Slot], ties: Ties
) -> dict[str, _Setting]:
    """Check the names of fixed values or bounds. A stem such as `p` stands for every `p[...]`."""
    equals = ties.leader | {name: formula.words for name, formula in ties.expressions.items()}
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
