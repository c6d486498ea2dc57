"""A component with its calendar and cohort effects held still, so that only experience matters."""

import dataclasses
from collections.abc import Callable, Mapping

import numpy as np
from jaxtyping import Bool, Inexact

from jaxcov.errors import JaxcovError
from jaxcov.models.declaration import Declaration, Variation
from jaxcov.models.model import Component
from jaxcov.models.profiles import BY_TIME_OR_COHORT, Constant
from jaxcov.runtime.arrays import AnyArray

# A parameter's value. A stack of complex ones carries its derivatives along.
_Value = Inexact[AnyArray, "*stack"]


def rebuilt(component: Component, change: Callable[[object], object]) -> Component:
    """Build a built-in component anew, for one variable, with `change` applied to each keyword."""
    keywords = {}
    for field in dataclasses.fields(component):
        if field.name not in ("on", "shocks"):
            keywords[field.name] = change(getattr(component, field.name))
    build: Callable[..., Component] = type(component)
    return build(**keywords)


def keyword_values(component: Component) -> list[object]:
    """List what a component was built with, such as its profiles and each of its loadings."""
    found: list[object] = []
    for field in dataclasses.fields(component):
        value = getattr(component, field.name)
        found += value if isinstance(value, tuple) else [value]
    return found


def still(component: Component) -> Component:
    """Drop a component's loadings, and make constant any variance or `rho` by time or cohort."""

    def held(value: object) -> object:
        if isinstance(value, BY_TIME_OR_COHORT):
            return Constant()
        if isinstance(value, tuple):  # of loadings
            return ()
        return value

    return rebuilt(component, held)


def held_values(
    declaration: Declaration,
    values: Mapping[str, _Value],
    chosen: Bool[np.ndarray, "strata periods"],
) -> dict[str, _Value]:
    """Work out the parameters of `still`, at the mean effects in the `chosen` strata and periods.

    Each variance and covariance is multiplied by the mean square of each loading that scales it.
    """
    loadings = []
    moving_variances = {}
    for variation in declaration.variations:
        if variation.is_loading:
            loadings.append((variation, _mean(variation, values, chosen, power=2)))
        else:
            moving_variances.update(dict.fromkeys(variation.names, variation))
    held = {}
    for slot in declaration.slots:
        if slot.is_hidden and slot.tie:  # a parameter that a tie in experience reads
            held[slot.tie] = values[slot.tie]
        if slot.kind == "loading" or slot.shapes_only or slot.is_hidden:
            continue
        if slot.name in moving_variances:
            variation = moving_variances[slot.name]
            name = variation.stem
            value = _mean(variation, values, chosen)
        else:
            name = slot.name
            value = values[name]
        for loading, mean_square in loadings:
            if slot.in_variance_units and slot.name not in loading.spares:
                value = value * mean_square
        held[name] = value
    return held


def _mean(
    variation: Variation,
    values: Mapping[str, _Value],
    chosen: Bool[np.ndarray, "strata periods"],
    power: int = 1,
) -> _Value:
    """Average a power of the values that were chosen. Each period, or each cohort, counts once."""
    n_strata, n_periods = variation.position.shape
    if n_periods > 1:
        groups = variation.position[0, chosen.any(axis=0)]
    elif n_strata > 1:
        groups = np.unique(variation.position[chosen.any(axis=1), 0])
    else:
        groups = variation.position[0]
    names = [variation.names[group] for group in groups]
    found = [values[name] ** power for name in names if name in values]
    if not found:
        raise JaxcovError(f"The fit has no {names[0]}. Choose another period or cohort.")
    return sum(found) / len(found)
