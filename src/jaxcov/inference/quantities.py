"""All that an expression may name beyond a fit's listed parameters, each as a function of those."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import replace
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxcov.errors import JaxcovError, listing, require_choice, unknown
from jaxcov.inference.covariances_at import covariance_named
from jaxcov.inference.findings import DerivedRow, Findings
from jaxcov.inference.parts import part_named
from jaxcov.inference.places import Place, read_place
from jaxcov.models.bound import BoundModel
from jaxcov.models.expressions import Expression, Resolver, parse_expression
from jaxcov.models.model import bind_for_names
from jaxcov.models.profiled import Profiled
from jaxcov.models.terms import ParameterBlock
from jaxcov.runtime.arrays import AnyArray
from jaxcov.runtime.precision import in_float64

_MEMBER = re.compile(r"(?P<stem>[^\[]+)\[(?P<place>.*)\]")
# A row is worked out anew wherever it is named, so the work can multiply with each step.
_DEEPEST = 8


@in_float64
def expression_in(findings: Findings, definition: str | Expression, depth: int = 0) -> Expression:
    """Turn text, or a user's function of a dict, into a function of the listed parameters.

    `depth` counts the derived rows through which it was reached.
    """
    resolve = cache(partial(quantity_named, findings, depth=depth))
    if isinstance(definition, str):
        return parse_expression(definition, list(findings.params), resolve)

    def function(params: Mapping[str, AnyArray]) -> AnyArray:
        return definition(_Quantities(params, resolve))

    # Looking a name up lays out the model, which cannot be done while JAX traces the function.
    function(jax.tree.map(jnp.asarray, dict(findings.params)))
    return function


class _Quantities(dict[str, AnyArray]):
    """The listed parameters by name. Any other quantity is worked out when it is looked up."""

    def __init__(self, params: Mapping[str, AnyArray], resolve: Resolver) -> None:
        super().__init__(params)
        self._resolve = resolve

    def __missing__(self, name: str) -> AnyArray:
        function = self._resolve(name) if isinstance(name, str) else None
        if function is None:
            raise unknown("parameter", name, self)
        return function(self)


def quantity_named(findings: Findings, name: str, depth: int = 0) -> Expression | None:
    """Give the function that `name` stands for, or None if there is no such quantity."""
    for row in findings.derived:
        if row.name == name:
            return function_of(findings, row, depth + 1)
    for look_up in (_slot_named, of_earnings, _profile_named):
        function = look_up(findings, name)
        if function is not None:
            return function
    return None


def of_earnings(findings: Findings, name: str) -> Expression | None:
    """Look up a variance, share, covariance or correlation of earnings, or of one of its parts."""
    return part_named(findings, name) or covariance_named(findings, name)


def function_of(findings: Findings, row: DerivedRow, depth: int = 0) -> Expression:
    """Give a derived row as a function of the listed parameters. It sees the rows before it."""
    if depth > _DEEPEST:
        raise JaxcovError(
            f"Derived rows may rest on each other {_DEEPEST} deep. For a longer recursion, write "
            "one function that gives them all."
        )
    if row.definition is None:
        raise JaxcovError(f"{row.name} is a function of yours, which is code and was not saved.")
    earlier = findings.derived[: findings.derived.index(row)]
    return expression_in(replace(findings, derived=earlier), row.definition, depth)


def _slot_named(findings: Findings, name: str) -> Expression | None:
    """Look up a tied or normalised parameter."""
    if findings.model is None:
        return None
    bound = bind_for_names(findings.fitted_model(), findings.dates)
    if all(slot.name != name for slot in bound.slots):
        return None
    return partial(_slot_value, bound, name)


def _slot_value(
    bound: BoundModel, name: str, params: Mapping[str, AnyArray]
) -> Float[AnyArray, ""]:
    # Going by the coordinates would take the root of a squared loading, with no derivative at 0.
    if name in bound.position:
        return params[bound.names[bound.position[name]]]
    if name in bound.constant:
        return jnp.asarray(bound.constant[name], float)
    free = jnp.stack([params[each] for each in bound.names])
    return bound.values(bound.to_coordinates(free, jnp), jnp)[name]


def _profile_named(findings: Findings, name: str) -> Expression | None:
    """Look up a variance, effect or `rho` in one place, as in `rho[h=10]` or `var_shock[1985]`."""
    match = _MEMBER.fullmatch(name)
    if findings.model is None or match is None:
        return None
    bound = bind_for_names(findings.fitted_model(), findings.dates)
    profiles = [each for declaration in bound.declarations for each in declaration.profiles]
    profile = next((each for each in profiles if each.stem == match["stem"]), None)
    # A label of words is a member that the model lacks, such as a misspelt regime.
    if profile is None or not re.search(r"^\s*-?\d|=", match["place"]):
        return None
    block = _case_at(profile, read_place(match["place"], profile.grid.calendar), name)

    def value(params: Mapping[str, AnyArray]) -> Float[AnyArray, ""]:
        members = jnp.stack([_slot_value(bound, each, params) for each in profile.names])
        return block(members)[0, 0]

    return value


def _case_at(profile: Profiled, place: Place, name: str) -> ParameterBlock:
    """Find the one case of a profile that applies to everyone in a place."""
    if profile.covariates:
        raise JaxcovError(
            f"{name} is not one number, since {profile.stem} depends on "
            f"{listing(profile.covariates)}. Write it out for the values that you want."
        )
    grid = profile.grid
    where = profile.used.copy()
    if place.experience is not None:
        where &= grid.experience == place.experience
    if place.periods is not None:
        where &= np.isin(grid.periods, place.periods)
    if place.cohort is not None:
        position, labels = grid.cohorts()
        require_choice("cohort", place.cohort, labels)
        where &= (position == labels.index(place.cohort))[:, None]
    block, n_cases = profile.cases(where)
    if n_cases == 0:
        raise JaxcovError(f"The data says nothing of {name}. {_reach(profile)}")
    if n_cases > 1:
        raise JaxcovError(
            f"{name} is not one number, since {profile.stem} still varies there, with "
            f"{listing(profile.names, 3)}. Add a period, h= or cohort=, or write it out in those."
        )
    return block


def _reach(profile: Profiled) -> str:
    """Say over what experience and periods a profile is used."""
    if not profile.used.any():
        return f"No moment depends on {profile.stem}."
    grid = profile.grid
    experience = grid.experience[profile.used]
    first, last = map(grid.calendar.label, grid.periods[profile.used.any(axis=0)][[0, -1]])
    return (
        f"It has {profile.stem} from h={max(experience.min(), 0)} to h={experience.max()}, and "
        f"from {first} to {last}."
    )
