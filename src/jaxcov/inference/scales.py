"""Loadings are 1 in a fit's first period or cohort, so those of two fits may not be comparable."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jaxcov.errors import JaxcovError, listing
from jaxcov.inference.findings import Findings
from jaxcov.models.expressions import Expression
from jaxcov.models.model import bind
from jaxcov.runtime.precision import in_float64

_Families = dict[str, tuple[tuple[str, ...], dict[str, int]]]


def on_other_scales(fits: list[Findings]) -> set[str]:
    """The parameters whose meaning differs between these fits."""
    return {name for own in _differing(fits) for _, powers in own.values() for name in powers}


def require_same_scale(
    fits: Mapping[str, Findings], functions_of: Callable[[Findings], list[Expression]], text: str
) -> None:
    """A function may be compared if it does not change when a fit's loadings are rescaled."""
    each = _differing([*fits.values()])
    for findings, families in zip(fits.values(), each, strict=True):
        for stem, (_, powers) in families.items():
            params = findings.params
            rescaled = {name: value * 1.5 ** powers.get(name, 0) for name, value in params.items()}
            before, after = (_values(functions_of(findings), own) for own in (params, rescaled))
            if np.allclose(before, after, rtol=1e-9, atol=0, equal_nan=True):
                continue
            bases = [
                f"{listing(own[stem][0], 2)} in {label}"
                for label, own in zip(fits, each, strict=True)
                if stem in own
            ]
            raise JaxcovError(
                f"The loading that is held at 1 is {', and '.join(bases)}. So {text} is on another "
                "scale in each. Compare ratios of loadings or parts of the variance, such as "
                "permanent_share, or keep only the periods and cohorts that all groups have."
            )


@in_float64
def _values(functions: list[Expression], params: Mapping[str, Any]) -> list[float]:
    return [float(function(params)) for function in functions]


def _differing(fits: list[Findings]) -> list[_Families]:
    each = [_families(findings) for findings in fits]
    bases: dict[str, set] = {}
    for families in each:
        for stem, (held, _) in families.items():
            bases.setdefault(stem, set()).add(held)
    return [{stem: own for stem, own in some.items() if len(bases[stem]) > 1} for some in each]


def _families(findings: Findings) -> _Families:
    """For each kind of loading: those held at 1, and the power of its scale in each parameter."""
    if findings.model is None:
        return {}
    moments = findings.dates
    found: _Families = {}
    bound = bind(findings.model, moments.cell_map.cells, moments.grid, constrained=False)
    for declaration in bound.declarations:
        for effect in (each for each in declaration.variations if each.is_loading):
            slots = [slot for slot in declaration.slots if slot.name not in effect.spares]
            loadings = [slot for slot in slots if slot.name in effect.names]
            powers = {slot.name: -2 for slot in slots if slot.in_variance_units}
            powers |= {slot.name: 1 for slot in loadings}
            held = tuple(slot.name for slot in loadings if slot.normalized is not None)
            found[effect.stem] = (held, found.get(effect.stem, ((), {}))[1] | powers)
    return found
