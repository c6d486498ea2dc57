"""What a random process needs beyond its bounds, as small matrices that must be semidefinite.

A *cone* is the constraint that `[[a, c], [c, b]]` has no negative eigenvalue, where `a`, `b` and
`c` are linear in the parameters. For two variances and their covariance, it says `c^2 <= a b`.
"""

from __future__ import annotations

from dataclasses import dataclass
from types import ModuleType
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxcov.runtime.arrays import AnyArray

# A cone binds if its smallest eigenvalue is below this, in the units of y's variance.
BINDING = 1e-6
# A diagonal cone is moved this far inside, so that rounding cannot take it out again.
_JUST_INSIDE = 1e-14


class Cone(NamedTuple):
    """One cone, whose `a`, `b` and `c` are `weights` times the parameters in `names`."""

    label: str
    names: tuple[str, ...]
    weights: Float[np.ndarray, "3 names"]


def shortfall(entries: Float[AnyArray, "*stack 3"], xp: ModuleType) -> Float[AnyArray, "*stack"]:
    """Give minus the smallest eigenvalue, which is convex. `xp` is numpy or jax.numpy.

    The eigenvalues are `(a + b) / 2` plus or minus `sqrt((a - b)^2 / 4 + c^2)`. A tiny constant
    under the root keeps the derivative finite where they are equal.
    """
    a = entries[..., 0]
    b = entries[..., 1]
    c = entries[..., 2]
    return xp.sqrt((a - b) ** 2 / 4 + c**2 + 1e-40) - (a + b) / 2


@dataclass(frozen=True, eq=False)
class Cones:
    """A model's cones in the solver's coordinates, scaled so that `a` and `b` are of like size."""

    labels: tuple[str, ...]
    rows: Float[np.ndarray, "cones 3 coordinates"]
    offsets: Float[np.ndarray, "cones 3"]

    def entries(
        self, x: Float[np.ndarray, "*stack coordinates"]
    ) -> Float[np.ndarray, "*stack cones 3"]:
        """Give each cone's `a`, `b` and `c`."""
        return np.einsum("kep,...p->...ke", self.rows, x) + self.offsets

    def binding(
        self, x: Float[np.ndarray, "*stack coordinates"]
    ) -> Bool[np.ndarray, "*stack cones"]:
        """Mark the cones that are on their boundary."""
        return shortfall(self.entries(x), np) >= -BINDING

    def normals(
        self, x: Float[np.ndarray, "*stack coordinates"]
    ) -> Float[np.ndarray, "*stack cones coordinates"]:
        """Give the gradient of each cone's smallest eigenvalue.

        If its eigenvector is `(u, v)`, its derivatives by `a`, `b` and `c` are `u^2`, `v^2`, `2uv`.
        """
        _, eigenvectors = np.linalg.eigh(self.entries(x)[..., [[0, 2], [2, 1]]])
        u, v = np.moveaxis(eigenvectors[..., 0], -1, 0)
        return np.einsum("e...k,kep->...kp", np.array([u * u, v * v, 2 * u * v]), self.rows)

    def moved_inside(
        self, x: Float[np.ndarray, "*stack coordinates"]
    ) -> Float[np.ndarray, "*stack coordinates"]:
        """Move points into the cones. The solver ends within rounding of one, on either side."""
        x = x.copy()
        for number, (a_row, _, c_row) in enumerate(self.rows):
            a, b, c = np.moveaxis(self.entries(x)[..., number, :], -1, 0)
            if c_row.any():  # shrink the covariance
                limit = np.sqrt(np.maximum(a * b, 0))
                column = np.abs(c_row).argmax()
                x[..., column] += (np.clip(c, -limit, limit) - c) / c_row[column]
            elif self.offsets[number, 2] == 0:  # there is no covariance, so raise `a`
                column = a_row.argmax() if a_row.max() > 0 else a_row.argmin()
                x[..., column] += np.where(a < _JUST_INSIDE, _JUST_INSIDE - a, 0) / a_row[column]
        return x
