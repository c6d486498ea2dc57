"""Loadings are 1 in a fit's first period or cohort, so those of two fits may not be comparable."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from jaxcov.errors import JaxcovError, listing
from jaxcov.inference.findings import Findings
from jaxcov.models.expressions import Expression
from jaxcov.models.model import bind_for_names
from jaxcov.runtime.precision import in_float64

# Loadings are multiplied by this to see what changes. Any factor but 1 would do.
_RESCALING = 1.5


class _LoadingFamily(NamedTuple):
    """Loadings that share a stem, and how the parameters depend on their scale.

    Multiplying the loadings by `c` and their variances by `c^-2` leaves the model as it was.
    """

    held: tuple[str, ...]  # the loadings that are held at 1
    powers: dict[str, int]  # of `c` in each parameter


_Families = dict[str, _LoadingFamily]  # by stem


def on_other_scales(fits: list[Findings]) -> set[str]:
    """Name the parameters whose meaning differs between these fits."""
    names: set[str] = set()
    for families in _differing(fits):
        for family in families.values():
            names.update(family.powers)
    return names


def require_same_scale(
    fits: Mapping[str, Findings], functions_of: Callable[[Findings], list[Expression]], text: str
) -> None:
    """Refuse to compare a function that changes with a scale on which the fits differ."""
    differing = dict(zip(fits, _differing(list(fits.values())), strict=True))
    for label, findings in fits.items():
        for stem, family in differing[label].items():
            if _changes_with_scale(functions_of(findings), findings.params, family):
                raise _scales_differ(differing, stem, text)


def _scales_differ(differing: Mapping[str, _Families], stem: str, text: str) -> JaxcovError:
    """Make the refusal, which names the loading that each fit holds at 1."""
    bases = [
        f"{listing(families[stem].held, 2)} in {label}"
        for label, families in differing.items()
        if stem in families
    ]
    return JaxcovError(
        f"The loading that is held at 1 is {', and '.join(bases)}. So {text} is on another "
        "scale in each. Compare ratios of loadings or parts of the variance, such as "
        "permanent_share, or keep only the periods and cohorts that all groups have."
    )


@in_float64
def _changes_with_scale(
    functions: list[Expression], params: Mapping[str, float], family: _LoadingFamily
) -> bool:
    rescaled = {
        name: value * _RESCALING ** family.powers.get(name, 0) for name, value in params.items()
    }
    before = [float(function(params)) for function in functions]
    after = [float(function(rescaled)) for function in functions]
    return not np.allclose(before, after, rtol=1e-9, atol=0, equal_nan=True)


def _differing(fits: list[Findings]) -> list[_Families]:
    """Give each fit's families of loadings, if the fits do not all hold the same ones at 1."""
    of_each_fit = [_families(findings) for findings in fits]
    bases: dict[str, set[tuple[str, ...]]] = {}
    for families in of_each_fit:
        for stem, family in families.items():
            bases.setdefault(stem, set()).add(family.held)

    differing = []
    for families in of_each_fit:
        differing.append({stem: families[stem] for stem in families if len(bases[stem]) > 1})
    return differing


def _families(findings: Findings) -> _Families:
    """Find a fit's families of loadings. Several components may share one."""
    if findings.model is None:
        return {}
    bound = bind_for_names(findings.model, findings.dates)
    families: _Families = {}
    for declaration in bound.declarations:
        for effect in declaration.variations:
            if not effect.is_loading:
                continue
            slots = [slot for slot in declaration.slots if slot.name not in effect.spares]
            loadings = [slot for slot in slots if slot.name in effect.names]
            held = tuple(slot.name for slot in loadings if slot.normalized is not None)
            powers = {slot.name: -2 for slot in slots if slot.in_variance_units}
            powers |= {slot.name: 1 for slot in loadings}
            if effect.stem in families:
                powers = families[effect.stem].powers | powers
            families[effect.stem] = _LoadingFamily(held, powers)
    return families
