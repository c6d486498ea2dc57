"""What a random process needs beyond its bounds, as small matrices that must be semidefinite."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

BINDING = 1e-6  # in the units of y's variance


class Cone(NamedTuple):
    """`[[a, c], [c, b]]`, where `a`, `b` and `c` are `weights` times the parameters in `names`."""

    label: str
    names: tuple[str, ...]
    weights: Float[np.ndarray, "3 names"]


def shortfall(entries: Float[Any, "*stack 3"], xp: Any) -> Any:
    """Minus the smallest eigenvalue, which is convex. `xp` is numpy or jax.numpy."""
    a, b, c = entries[..., 0], entries[..., 1], entries[..., 2]
    return xp.sqrt((a - b) ** 2 / 4 + c**2 + 1e-40) - (a + b) / 2


@dataclass(frozen=True, eq=False)
class Cones:
    """Over the solver's coordinates, scaled so that `a` and `b` are of like size."""

    labels: tuple[str, ...]
    rows: Float[np.ndarray, "cones 3 coordinates"]
    offsets: Float[np.ndarray, "cones 3"]

    def entries(self, x: np.ndarray) -> Float[np.ndarray, "*stack cones 3"]:
        return np.einsum("kep,...p->...ke", self.rows, x) + self.offsets

    def binding(self, x: np.ndarray) -> np.ndarray:
        return shortfall(self.entries(x), np) >= -BINDING

    def normals(self, x: np.ndarray) -> Float[np.ndarray, "cones coordinates"]:
        a, b, c = self.entries(x).T
        u, v = np.linalg.eigh(np.array([[a, c], [c, b]]).T)[1][..., 0].T
        return np.einsum("ek,kep->kp", np.array([u * u, v * v, 2 * u * v]), self.rows)

    def moved_inside(self, x: np.ndarray) -> np.ndarray:
        """The solver ends within rounding of a boundary, on either side. `x` may be a stack."""
        x = x.copy()
        for number, rows in enumerate(self.rows):
            a, b, c = np.moveaxis(self.entries(x)[..., number, :], -1, 0)
            if rows[2].any():
                limit, column = np.sqrt(np.maximum(a * b, 0)), np.abs(rows[2]).argmax()
                x[..., column] += (np.clip(c, -limit, limit) - c) / rows[2, column]
            elif not self.offsets[number, 2]:
                column = rows[0].argmax() if rows[0].max() > 0 else rows[0].argmin()
                x[..., column] += np.where(a < 1e-14, 1e-14 - a, 0) / rows[0, column]
        return x
