"""A component with its calendar and cohort effects held still, so that only experience matters."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from jaxtyping import Bool

from jaxcov.errors import JaxcovError
from jaxcov.models.declaration import Declaration, Variation
from jaxcov.models.model import Component
from jaxcov.models.profiles import MOVING, Constant


def rebuilt(component: Component, change: Callable[[Any], Any]) -> Component:
    """A built-in component of one variable, with each field, or keyword, changed."""
    names = [
        field.name for field in dataclasses.fields(component) if field.name not in ("on", "shocks")
    ]
    return type(component)(**{name: change(getattr(component, name)) for name in names})


def still(component: Component) -> Component:
    """With no loadings, and a constant for each variance that moves with time or cohort."""
    return rebuilt(
        component,
        lambda v: Constant() if isinstance(v, MOVING) else () if isinstance(v, tuple) else v,
    )


def held_values(
    declaration: Declaration, values: Mapping[str, Any], chosen: Bool[np.ndarray, "strata periods"]
) -> dict[str, Any]:
    """The parameters of `still`, at the mean effects in `chosen`. Loadings go into variances."""
    loadings = [
        (e, _mean(e, values, chosen, power=2)) for e in declaration.variations if e.is_loading
    ]
    moving = {name: e for e in declaration.variations if not e.is_loading for name in e.names}
    held = {}
    for slot in declaration.slots:
        name, value = slot.name, values[slot.name]
        if name in moving:
            name, value = moving[name].stem, _mean(moving[name], values, chosen)
        for effect, square in loadings if slot.in_variance_units else ():
            value = value if slot.name in effect.spares else value * square
        if slot.kind != "loading" and not slot.shapes_only:
            held[name] = value
    return held


def _mean(effect: Variation, values: Mapping[str, Any], chosen: np.ndarray, power: int = 1) -> Any:
    """Each period, or each cohort, counts once."""
    index = effect.position
    picked = index[chosen.any(axis=1), 0] if index.shape[0] > 1 else index[0]
    picked = picked[chosen.any(axis=0)] if index.shape[1] > 1 else np.unique(picked)
    names = [effect.names[i] for i in picked]
    if not (found := [values[name] ** power for name in names if name in values]):
        raise JaxcovError(f"The fit has no {names[0]}. Choose another period or cohort.")
    return sum(found) / len(found)
