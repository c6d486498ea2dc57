"""Fits that are held to the values that a random process can have."""

from dataclasses import replace
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcov.errors import option
from jaxcov.models.bound import BoundModel
from jaxcov.models.cells import AnyArray
from jaxcov.models.cones import Cones, shortfall
from jaxcov.solve.conditions import Condition

# Where a fixed covariance leaves nothing to clip, the solver's own margin must suffice.
_MARGIN = 1e-7


class Admissible(Condition):
    at_most: ClassVar[bool] = True
    rows: AnyArray
    offsets: AnyArray

    def __call__(self, x: Array) -> Array:
        margin = _MARGIN * (self.offsets[:, 2] != 0)
        return shortfall(self.rows @ x + self.offsets, jnp) + margin


def admissible_only(bound: BoundModel, variance: float) -> BoundModel:
    """`variance` is that of y."""
    labels, rows, offsets = list[str](), list[np.ndarray](), list[np.ndarray]()
    lower, upper = bound.lower.copy(), bound.upper.copy()
    scale = {
        slot.name: slot.scale * variance
        for declaration in bound.declarations
        for slot in declaration.slots
    }
    for cone in (
        c
        for declaration in bound.declarations
        for check in declaration.checks
        for c in check.cones()
    ):
        a, b, _ = np.abs(cone.weights) @ [scale[name] for name in cone.names]
        weights = cone.weights / np.array([[a], [b], [(a * b) ** 0.5]])
        entries = weights @ bound.affine(cone.names)
        own, offset = entries[:, :-1], entries[:, -1]
        # With no covariance, the variances' own bounds do the work.
        idle = cone.weights[2].any() and not (own[2].any() or offset[2])
        has_zero_variance = not (entries[0].any() and entries[1].any())
        covariance_is_plain = offset[2] == 0 and np.count_nonzero(own[2]) <= 1
        if has_zero_variance and covariance_is_plain:
            # A variance that is fixed at 0 leaves its covariance no room.
            lower[own[2] != 0] = upper[own[2] != 0] = 0
        elif own.any() and not idle:
            labels, rows, offsets = [*labels, cone.label], [*rows, own], [*offsets, offset]
    cones = Cones(tuple(labels), np.array(rows), np.array(offsets)) if labels else None
    return replace(bound, lower=lower, upper=upper, admissible=True, cones=cones)


def admissible_remedy() -> str:
    return f"A fit with {option('admissible', True)} keeps to values that a process can have."
