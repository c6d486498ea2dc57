"""All of a fit's constraints as one function of the coordinates, on the host or in a kernel."""

from __future__ import annotations

from types import ModuleType
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxcov.inference.identification import ON_BOUND
from jaxcov.models.bound import BoundModel
from jaxcov.models.cones import BINDING, Entries, shortfall
from jaxcov.runtime.arrays import AnyArray

Points = Float[AnyArray, "*stack k"]
ConeGradients = Float[AnyArray, "*stack cones k"]


class Boundary(NamedTuple):
    """Bounds and linear inequalities, `matrix @ x >= floor`, and then the admissible cones."""

    matrix: Float[AnyArray, "linear k"]
    floor: Float[AnyArray, " linear"]
    cones: Entries
    tolerance: Float[AnyArray, " constraints"]  # with less slack, a constraint binds

    @classmethod
    def of(cls, bound: BoundModel, variance: float) -> Boundary:
        """Gather a model's constraints, less its infinite bounds. `variance` is that of y."""
        size = len(bound.free)
        matrix = np.vstack([np.eye(size), -np.eye(size), bound.inequalities.matrix])
        floor = np.concatenate([bound.lower, -bound.upper, bound.inequalities.floor])
        finite = np.isfinite(floor)
        no_cones = Entries(np.zeros((0, 3, size)), np.zeros((0, 3)))
        cones = bound.cones.entries if bound.cones else no_cones
        linear_tolerance = ON_BOUND * np.abs(matrix[finite]) @ bound.scales(variance)
        tolerance = np.append(linear_tolerance, np.full(len(cones.rows), BINDING))
        return cls(matrix[finite], floor[finite], cones, tolerance)

    def slack(self, x: Points, xp: ModuleType) -> Float[AnyArray, "*stack constraints"]:
        """Give how far `x` is inside each constraint, which is negative if it is outside."""
        linear = x @ self.matrix.T - self.floor
        of_cones = -shortfall(self.cones.at(x, xp), xp)
        return xp.concatenate([linear, of_cones], axis=-1)

    def binding(self, x: Points, xp: ModuleType) -> Bool[AnyArray, "*stack constraints"]:
        """Mark the constraints that bind at `x`."""
        return self.slack(x, xp) <= self.tolerance

    def normals(self, x: Points, xp: ModuleType) -> Float[AnyArray, "*stack constraints k"]:
        """Give the gradient of each slack."""
        _, radial, _ = self._polar(x, xp)
        rows = self.cones.gradients(x, xp)
        of_cones = (rows[..., 0, :] + rows[..., 1, :]) / 2 - radial
        linear = xp.broadcast_to(self.matrix, (*x.shape[:-1], *self.matrix.shape))
        return xp.concatenate([linear, of_cones], axis=-2)

    def curvature(
        self, x: Points, multipliers: Float[AnyArray, " constraints"], xp: ModuleType
    ) -> Float[AnyArray, "*stack k k"]:
        """Give what the constraints add to the Hessian of the Lagrangian.

        Only the cones are curved. Each adds `multiplier * tangent tangent' / radius`.
        """
        radius, _, tangent = self._polar(x, xp)
        cone_multipliers = multipliers[len(self.floor) :]
        weight = cone_multipliers / radius
        return xp.einsum("...c,...ci,...cj->...ij", weight, tangent, tangent)

    def _polar(
        self, x: Points, xp: ModuleType
    ) -> tuple[Float[AnyArray, "*stack cones"], ConeGradients, ConeGradients]:
        """Give each cone's radius, its gradient, and that of the move at right angles to it.

        The radius is the length of the vector `((a - b) / 2, c)`. A cone's slack is `(a + b) / 2`
        less the radius.
        """
        entries = self.cones.at(x, xp)
        half_gap = (entries[..., 0] - entries[..., 1]) / 2
        covariance = entries[..., 2]
        radius = xp.maximum(xp.hypot(half_gap, covariance), BINDING)
        cosine = (half_gap / radius)[..., None]
        sine = (covariance / radius)[..., None]
        rows = self.cones.gradients(x, xp)
        gap_gradient = (rows[..., 0, :] - rows[..., 1, :]) / 2
        covariance_gradient = rows[..., 2, :]
        radial = cosine * gap_gradient + sine * covariance_gradient
        tangent = cosine * covariance_gradient - sine * gap_gradient
        return radius, radial, tangent
