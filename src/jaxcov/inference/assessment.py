"""Everything after the minimum: bounds, rank, the sandwich and the test of the model.

A fit, a likelihood and each replicate of a study hand their `Evidence` to the one `assess`.
`G` is the Jacobian of the model's moments, and `W` the weighting matrix.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxcov.inference.findings import Constraints, Estimates, HypothesisTest
from jaxcov.inference.identification import (
    Geometries,
    Identification,
    Members,
    analyse_each,
    by_active_constraints,
    listed_floor,
)
from jaxcov.models.bound import BoundModel

# From this condition number on, the weakest direction counts as nearly flat.
_NEARLY_FLAT = 1e4
# Such a direction is false if it explains more than this share of the residuals' length.
_EXPLAINS_MUCH = 1e-2
# From this condition number on, a smaller share is enough.
_VERY_FLAT = 1e6
_EXPLAINS_MUCH_IF_VERY_FLAT = 1e-4

Directions = Float[np.ndarray, "coordinates k"]
# The derivatives of some functions of the parameters in those directions.
Responses = Float[np.ndarray, "functions k"]
DegreesOfFreedom = Float[np.ndarray, " functions"]
_Marks = Bool[np.ndarray, "*stack coordinates"]


class Evidence(NamedTuple):
    """What one sample says near its minimum, before it is known which directions are open."""

    x: Float[np.ndarray, " coordinates"]
    factor: Float[np.ndarray, "coordinates coordinates"]  # `factor' factor` is G'WG
    # G'W times the residuals, scaled to length 1. 0 if they are nil, or if this is no minimum.
    gradient: Float[np.ndarray, " coordinates"]
    # The sampling covariance of `directions' G'W moments`, or None if there is none.
    spread: Callable[[Directions], Float[np.ndarray, "k k"] | None] = lambda _: None
    # The degrees of freedom of each function's standard error.
    df: Callable[[Directions, Responses], DegreesOfFreedom | None] = lambda *_: None
    # Newey's test of the model, if it may move in these directions.
    test: Callable[[Directions], HypothesisTest | None] = lambda _: None


class Minima(NamedTuple):
    """The arrays of `Evidence`, for a stack of samples."""

    x: Float[np.ndarray, "stack coordinates"]
    factor: Float[np.ndarray, "stack rows coordinates"]
    gradient: Float[np.ndarray, "stack coordinates"]


@dataclass(frozen=True, eq=False, kw_only=True)
class Assessment(Estimates):
    """One sample's estimates, with the objective's shape there and Newey's test of the model."""

    geometry: Identification
    newey: HypothesisTest | None

    def estimates(self) -> dict:
        """Give the fields that `Findings` shares, by name."""
        return {name: getattr(self, name) for name in Estimates.__dataclass_fields__}


def assess(
    bound: BoundModel, variance: float, anywhere: Identification, evidence: Evidence
) -> Assessment:
    """Find the estimates' covariance, and the parameters that can have no standard error.

    `variance` is that of y, and `anywhere` the geometry at a generic point.
    """
    return assess_each(bound, variance, anywhere, [evidence])[0]


def assess_each(
    bound: BoundModel, variance: float, anywhere: Identification, samples: list[Evidence]
) -> list[Assessment]:
    """Assess many samples. Those in which the same constraints bind are worked on together.

    With `R R'` the generalised inverse of G'WG and `D` the Jacobian of the listed parameters, the
    sandwich is `(D R) spread(R) (D R)'`.
    """
    if not samples:
        return []
    minima = Minima(
        x=np.array([each.x for each in samples]),
        factor=np.array([each.factor for each in samples]),
        gradient=np.array([each.gradient for each in samples]),
    )
    names = np.array(bound.names, object)
    values = bound.listed_values(minima.x).tolist()
    derivatives = bound.listed_derivative(minima.x[:, None])
    floor = listed_floor(bound, variance)
    assessments = {}
    for members, is_constrained, geometries in _geometries(bound, variance, minima):
        for place, i in enumerate(members):
            evidence = samples[i]
            here = geometries.take(place)
            constraints = None
            if bound.constrained:
                binding = np.isin(bound.listed, names[is_constrained[place]])
                constraints = Constraints(binding, floor)
            unidentified, at_bound = _flagged(here, anywhere)
            flags = dict.fromkeys(bound.fixed, "fixed")
            flags |= dict.fromkeys(names[unidentified], "not identified")
            flags |= dict.fromkeys(names[at_bound], "at bound")
            response = derivatives[i] @ here.inverse_root
            spread = evidence.spread(here.inverse_root)
            assessments[i] = Assessment(
                params=dict(zip(bound.listed, values[i], strict=True)),
                flags=flags,
                cov=None if spread is None else response @ spread @ response.T,
                flat=here.flat @ derivatives[i].T,
                constraints=constraints,
                geometry=here,
                df=evidence.df(here.inverse_root, response),
                condition=here.condition,
                newey=evidence.test(here.inverse_root),
            )
    return [assessments[i] for i in sorted(assessments)]


def standard_errors(
    bound: BoundModel,
    variance: float,
    anywhere: Identification,
    minima: Minima,
    meats: Float[np.ndarray, "stack rows rows"],
) -> tuple[Float[np.ndarray, "stack listed"], Bool[np.ndarray, "stack listed"]]:
    """Give only the standard errors of `assess_each`, and its marks of what is at a bound.

    A sample's `Evidence.spread` is `(factor D)' meat (factor D)` for directions `D`. No step goes
    sample by sample, since a study on a GPU would spend most of its time there.
    """
    is_same_name = np.array(bound.names)[:, None] == np.array(bound.listed)
    derivatives = bound.listed_derivative(minima.x[:, None])
    variances = np.empty(derivatives.shape[:2])
    is_flagged = np.empty(variances.shape, bool)
    is_at_bound = np.empty(variances.shape, bool)
    for members, _, geometries in _geometries(bound, variance, minima):
        roots = geometries.inverse_roots
        influence = (derivatives[members] @ roots) @ (minima.factor[members] @ roots).mT
        variances[members] = (influence @ meats[members] * influence).sum(axis=2)
        unidentified, at_bound = _flagged(geometries, anywhere)
        is_flagged[members] = (unidentified | at_bound) @ is_same_name
        is_at_bound[members] = at_bound @ is_same_name
    is_usable = ~is_flagged & ~np.isin(bound.listed, list(bound.fixed)) & (variances >= 0)
    return np.sqrt(np.where(is_usable, variances, np.nan)), is_at_bound


def _flagged(here: Identification | Geometries, anywhere: Identification) -> tuple[_Marks, _Marks]:
    """Mark the coordinates that are not identified, and those that are at a bound."""
    return here.in_flat | anywhere.in_flat, here.pinned & ~anywhere.in_flat


def _geometries(
    bound: BoundModel, variance: float, minima: Minima
) -> Iterator[tuple[Members, _Marks, Geometries]]:
    """Analyse the minima in groups, and mark the coordinates in the constraints that bind."""
    for alike, active in by_active_constraints(bound, minima.x, variance):
        for places, geometries in analyse_each(minima.factor[alike], active):
            members = alike[places]
            is_constrained = active[places].any(axis=1)
            yield members, is_constrained, _without_false_rank(geometries, minima.gradient[members])


def geometry_at_minimum(
    factor: Float[np.ndarray, "coordinates coordinates"],
    active: Float[np.ndarray, "constraints coordinates"],
    gradient: Float[np.ndarray, " coordinates"],
) -> Identification:
    """Find the directions that the constraints leave open and the moments determine."""
    ((_, geometries),) = analyse_each(factor[None], active[None])
    return _without_false_rank(geometries, gradient[None]).take(0)


def _without_false_rank(
    geometries: Geometries, gradients: Float[np.ndarray, "stack coordinates"]
) -> Geometries:
    """Drop from each geometry a direction that only seems to be determined.

    A minimum may lie just where the Jacobian loses rank, as at rho = 1 beside growth, or at an MA
    root of 1. The solver only comes near it. What gives it away is a nearly flat direction that
    still seems to explain much of the residuals.
    """
    conditions = geometries.conditions[:, None]
    if (conditions < _NEARLY_FLAT).all():
        return geometries
    along_each = (gradients[:, None] @ geometries.inverse_roots)[:, 0]
    weakest = geometries.is_determined.sum(axis=1, keepdims=True) - 1
    explained = np.abs(np.take_along_axis(along_each, weakest, axis=1))
    much = np.where(conditions < _VERY_FLAT, _EXPLAINS_MUCH, _EXPLAINS_MUCH_IF_VERY_FLAT)
    is_false = (conditions >= _NEARLY_FLAT) & (explained > much)
    return replace(geometries, tolerance=np.where(is_false, 2 / conditions, geometries.tolerance))
