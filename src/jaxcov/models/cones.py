"""What a random process needs beyond its bounds, as small matrices that must be semidefinite.

A *cone* is the constraint that `[[a, c], [c, b]]` has no negative eigenvalue, where `a`, `b` and
`c` are linear in the slots. For two variances and their covariance, it says `c^2 <= a b`. With
`a = b` and no `c`, it keeps an expression that is not linear from being negative.
"""

from __future__ import annotations

from dataclasses import dataclass
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxcov.models.parameter_map import ParameterMap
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


class Entries(NamedTuple):
    """Each cone's `a`, `b` and `c`: `rows @ x + offsets`, plus `on_formulas @ formulas(x)`."""

    rows: Float[AnyArray, "cones 3 coordinates"]
    offsets: Float[AnyArray, "cones 3"]
    on_formulas: Float[AnyArray, "cones 3 formulas"] = None
    formulas: ParameterMap | None = None

    def at(
        self, x: Float[AnyArray, "*stack coordinates"], xp: ModuleType
    ) -> Float[AnyArray, "*stack cones 3"]:
        """Work them out. `xp` is numpy, or jax.numpy in a kernel.

        There the formulas have their first derivatives alone, which keeps a Hessian semidefinite.
        """
        entries = xp.einsum("cek,...k->...ce", self.rows, x) + self.offsets
        if self.formulas is None:
            return entries
        here = jax.lax.stop_gradient(x) if xp is jnp else x
        values, gradients = self.formulas.linearized(here, xp)
        if xp is jnp:
            values = values + jnp.einsum("...fk,...k->...f", gradients, x - here)
        return entries + xp.einsum("cef,...f->...ce", self.on_formulas, values)

    def gradients(
        self, x: Float[AnyArray, "*stack coordinates"], xp: ModuleType
    ) -> Float[AnyArray, "*#stack cones 3 coordinates"]:
        if self.formulas is None:
            return self.rows
        _, gradients = self.formulas.linearized(x, xp)
        return self.rows + xp.einsum("cef,...fk->...cek", self.on_formulas, gradients)

    def are_curved(self) -> Bool[AnyArray, "cones 3"]:
        """Mark the entries that are not linear in the coordinates."""
        if self.formulas is None:
            return np.zeros(self.offsets.shape, bool)
        return self.on_formulas.any(axis=2)


@dataclass(frozen=True, eq=False)
class Cones:
    """A model's cones in the solver's coordinates, scaled so that `a` and `b` are of like size."""

    labels: tuple[str, ...]
    entries: Entries

    def binding(
        self, x: Float[np.ndarray, "*stack coordinates"]
    ) -> Bool[np.ndarray, "*stack cones"]:
        """Mark the cones that are on their boundary."""
        return shortfall(self.entries.at(x, np), np) >= -BINDING

    def normals(
        self, x: Float[np.ndarray, "*stack coordinates"]
    ) -> Float[np.ndarray, "*stack cones coordinates"]:
        """Give the gradient of each cone's smallest eigenvalue.

        If its eigenvector is `(u, v)`, its derivatives by `a`, `b` and `c` are `u^2`, `v^2`, `2uv`.
        """
        _, eigenvectors = np.linalg.eigh(self.entries.at(x, np)[..., [[0, 2], [2, 1]]])
        u, v = np.moveaxis(eigenvectors[..., 0], -1, 0)
        by_entry = np.stack([u * u, v * v, 2 * u * v], axis=-1)
        return (by_entry[..., None] * self.entries.gradients(x, np)).sum(axis=-2)

    def moved_inside(
        self, x: Float[np.ndarray, "*stack coordinates"]
    ) -> Float[np.ndarray, "*stack coordinates"]:
        """Move points into the cones. The solver ends within rounding of one, on either side."""
        x = x.copy()
        # The solver keeps a margin from the others.
        for number in np.flatnonzero(~self.entries.are_curved().any(axis=1)):
            a_row, _, c_row = self.entries.rows[number]
            a, b, c = np.moveaxis(self.entries.at(x, np)[..., number, :], -1, 0)
            if c_row.any():  # shrink the covariance
                limit = np.sqrt(np.maximum(a * b, 0))
                column = np.abs(c_row).argmax()
                x[..., column] += (np.clip(c, -limit, limit) - c) / c_row[column]
            elif self.entries.offsets[number, 2] == 0:  # there is no covariance, so raise `a`
                column = a_row.argmax() if a_row.max() > 0 else a_row.argmin()
                x[..., column] += np.where(a < _JUST_INSIDE, _JUST_INSIDE - a, 0) / a_row[column]
        return x

    def without_room(
        self, is_zero: Bool[np.ndarray, "*stack coordinates"]
    ) -> Bool[np.ndarray, "*stack coordinates"]:
        """Mark the covariances that must be 0, since one of their variances is held there.

        A penalty would only creep toward such a point, where the constraint has no multiplier.
        """
        uses = self.entries.rows != 0
        is_plain = (self.entries.offsets == 0) & ~self.entries.are_curved()
        entry_is_zero = ~(uses & ~is_zero[..., None, None, :]).any(axis=-1) & is_plain
        has_zero_variance = entry_is_zero[..., :2].any(axis=-1)
        is_one_coordinate = (uses[:, 2].sum(axis=1) == 1) & is_plain[:, 2]
        return (has_zero_variance & is_one_coordinate) @ uses[:, 2]
