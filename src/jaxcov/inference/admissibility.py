"""Fits that are held to the values that a random process can have."""

from dataclasses import replace
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcov.errors import option
from jaxcov.models.bound import BoundModel
from jaxcov.models.cones import Cone, Cones, shortfall
from jaxcov.runtime.arrays import AnyArray
from jaxcov.solve.conditions import Condition

# Where a fixed covariance leaves nothing to clip, the solver's own margin must suffice.
_MARGIN = 1e-7


class Admissible(Condition):
    """The solver's condition that no matrix `[[a, c], [c, b]]` has a negative eigenvalue.

    Each cone is one such matrix, and its `a`, `b` and `c` are `rows @ x + offsets`.
    """

    at_most: ClassVar[bool] = True
    rows: Float[AnyArray, "cones 3 k"]
    offsets: Float[AnyArray, "cones 3"]

    def __call__(self, x: Float[Array, " k"]) -> Float[Array, " cones"]:
        has_fixed_covariance = self.offsets[:, 2] != 0
        margin = _MARGIN * has_fixed_covariance
        return shortfall(self.rows @ x + self.offsets, jnp) + margin


def admissible_only(bound: BoundModel, variance: float) -> BoundModel:
    """Add the constraints that keep a model admissible. `variance` is that of y."""
    scales: dict[str, float] = {}
    declared: list[Cone] = []
    for declaration in bound.declarations:
        for slot in declaration.slots:
            scales[slot.name] = slot.scale * variance
        for check in declaration.checks:
            declared.extend(check.cones())

    lower = bound.lower.copy()
    upper = bound.upper.copy()
    labels = []
    rows = []
    offsets = []
    for cone in declared:
        entries = _scaled_weights(cone, scales) @ bound.affine(cone.names)
        row = entries[:, :-1]
        offset = entries[:, -1]
        # With no covariance, the variances' own bounds do the work.
        is_idle = cone.weights[2].any() and not (row[2].any() or offset[2])
        has_zero_variance = not (entries[0].any() and entries[1].any())
        covariance_is_plain = offset[2] == 0 and np.count_nonzero(row[2]) <= 1
        if has_zero_variance and covariance_is_plain:
            # A variance that is fixed at 0 leaves its covariance no room.
            is_covariance = row[2] != 0
            lower[is_covariance] = 0
            upper[is_covariance] = 0
        elif row.any() and not is_idle:
            labels.append(cone.label)
            rows.append(row)
            offsets.append(offset)

    cones = Cones(tuple(labels), np.array(rows), np.array(offsets)) if labels else None
    return replace(bound, lower=lower, upper=upper, admissible=True, cones=cones)


def _scaled_weights(cone: Cone, scales: dict[str, float]) -> Float[np.ndarray, "3 names"]:
    """Rescale a cone so that both of its variances are about 1 at typical values."""
    a, b, _ = np.abs(cone.weights) @ [scales[name] for name in cone.names]
    return cone.weights / np.array([[a], [b], [(a * b) ** 0.5]])


def admissible_remedy() -> str:
    """Give the sentence that ends a message about inadmissible values."""
    return f"A fit with {option('admissible', True)} keeps to values that a process can have."
