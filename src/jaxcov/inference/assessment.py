"""Everything after the minimum: bounds, rank, the sandwich and the test of the model.

A fit, a likelihood and each replicate of a study hand their `Evidence` to the one `assess`.
`G` is the Jacobian of the model's moments, and `W` the weighting matrix.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxcov.inference.findings import Constraints, Estimates, HypothesisTest
from jaxcov.inference.identification import (
    Identification,
    active_constraints,
    analyse,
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
    points = np.array([each.x for each in samples]).reshape(-1, len(bound.free))
    names = np.array(bound.names, object)
    values = bound.listed_values(points).tolist()
    assessments = {}
    for group in by_active_constraints(bound, points, variance):
        active = active_constraints(bound, points[group[0]], variance)
        constraints = None
        if bound.constrained:
            binding = np.isin(bound.listed, names[active.any(axis=0)])
            constraints = Constraints(binding, listed_floor(bound, variance))
        geometries = analyse_each(np.array([samples[i].factor for i in group]), active)
        derivatives = bound.listed_derivative(points[group, None])

        for i, geometry, derivative in zip(group, geometries, derivatives, strict=True):
            evidence = samples[i]
            here = _without_false_rank(geometry, evidence.factor, active, evidence.gradient)
            flags = dict.fromkeys(bound.fixed, "fixed")
            flags |= dict.fromkeys(names[here.in_flat | anywhere.in_flat], "not identified")
            flags |= dict.fromkeys(names[here.pinned & ~anywhere.in_flat], "at bound")
            response = derivative @ here.inverse_root
            spread = evidence.spread(here.inverse_root)
            assessments[i] = Assessment(
                params=dict(zip(bound.listed, values[i], strict=True)),
                flags=flags,
                cov=None if spread is None else response @ spread @ response.T,
                flat=here.flat @ derivative.T,
                constraints=constraints,
                geometry=here,
                df=evidence.df(here.inverse_root, response),
                condition=here.condition,
                newey=evidence.test(here.inverse_root),
            )
    return [assessments[i] for i in sorted(assessments)]


def geometry_at_minimum(
    factor: Float[np.ndarray, "coordinates coordinates"],
    active: Float[np.ndarray, "constraints coordinates"],
    gradient: Float[np.ndarray, " coordinates"],
) -> Identification:
    """Find the directions that the constraints leave open and the moments determine."""
    return _without_false_rank(analyse(factor, active), factor, active, gradient)


def _without_false_rank(
    geometry: Identification,
    factor: Float[np.ndarray, "coordinates coordinates"],
    active: Float[np.ndarray, "constraints coordinates"],
    gradient: Float[np.ndarray, " coordinates"],
) -> Identification:
    """Drop from `geometry` a direction that only seems to be determined.

    A minimum may lie just where the Jacobian loses rank, as at rho = 1 beside growth, or at an MA
    root of 1. The solver only comes near it. What gives it away is a nearly flat direction that
    still seems to explain much of the residuals.
    """
    if geometry.condition >= _NEARLY_FLAT:
        explained = abs(gradient @ geometry.inverse_root[:, -1])
        much = _EXPLAINS_MUCH if geometry.condition < _VERY_FLAT else _EXPLAINS_MUCH_IF_VERY_FLAT
        if explained > much:
            return analyse(factor, active, tolerance=2 / geometry.condition)
    return geometry
