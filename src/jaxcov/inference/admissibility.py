"""Fits that are held to the values that a random process can have."""

from collections.abc import Iterator
from dataclasses import replace
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcov.errors import option
from jaxcov.models.bound import BoundModel
from jaxcov.models.cones import Cone, Cones, Entries, shortfall
from jaxcov.solve.conditions import Condition

# Where a fixed covariance or a formula leaves nothing to clip, the solver's margin must suffice.
_MARGIN = 1e-7

_LabelledCone = tuple[str, Float[np.ndarray, "3 coordinates+formulas+1"]]


class Admissible(Condition):
    """The solver's condition that no matrix `[[a, c], [c, b]]` has a negative eigenvalue.

    Each cone is one such matrix.
    """

    at_most: ClassVar[bool] = True
    entries: Entries

    def __call__(self, x: Float[Array, " k"]) -> Float[Array, " cones"]:
        has_fixed_covariance = self.entries.offsets[:, 2] != 0
        margin = _MARGIN * (has_fixed_covariance | self.entries.are_curved().any(axis=1))
        return shortfall(self.entries.at(x, jnp), jnp) + margin


def with_cones(bound: BoundModel, variance: float, admissible: bool) -> BoundModel:
    """Add the constraints that are not linear. `variance` is that of y.

    They keep expressions within their ranges and, if asked, keep the model `admissible`.
    """
    if not (admissible or bound.formulas):
        return bound
    size = len(bound.free)
    scales = {s.name: s.scale * (variance if s.in_variance_units else 1) for s in bound.slots}
    found = list(_curved_floors(bound, scales))
    checks = [check for each in bound.declarations for check in each.checks] if admissible else []
    lower = bound.lower.copy()
    upper = bound.upper.copy()
    for cone in (cone for check in checks for cone in check.cones()):
        entries = _scaled_weights(cone, scales) @ bound.affine(cone.names)
        # With no covariance, the variances' own bounds do the work.
        is_idle = cone.weights[2].any() and not entries[2].any()
        has_zero_variance = not (entries[0].any() and entries[1].any())
        is_covariance = entries[2, :size] != 0
        covariance_is_plain = not entries[2, size:].any() and is_covariance.sum() <= 1
        if has_zero_variance and covariance_is_plain:
            # A variance that is fixed at 0 leaves its covariance no room.
            lower[is_covariance] = 0
            upper[is_covariance] = 0
        elif entries[:, :-1].any() and not is_idle:
            found.append((cone.label, entries))
    return replace(
        bound, lower=lower, upper=upper, admissible=admissible, cones=_gathered(found, bound)
    )


def _curved_floors(bound: BoundModel, scales: dict[str, float]) -> Iterator[_LabelledCone]:
    """Give the cone `diag(d, d)` for each floor `d >= 0` that rests on a formula."""
    for floor in bound.floors():
        row = bound.row_of(floor)
        if row[len(bound.free) : -1].any():
            typical = np.abs(floor.weights) @ [scales[name] for name in floor.names]
            yield f"{floor.label} = 0", np.outer([1, 1, 0], row / typical)


def _gathered(found: list[_LabelledCone], bound: BoundModel) -> Cones | None:
    if not found:
        return None
    labels, stack = zip(*found, strict=True)
    rows, on_formulas, offsets = np.split(np.array(stack), [len(bound.free), -1], axis=2)
    entries = Entries(rows, offsets[..., 0])
    if on_formulas.any():
        entries = entries._replace(on_formulas=on_formulas, formulas=bound.formula_map)
    return Cones(labels, entries)


def _scaled_weights(cone: Cone, scales: dict[str, float]) -> Float[np.ndarray, "3 names"]:
    """Rescale a cone so that both of its variances are about 1 at typical values."""
    a, b, _ = np.abs(cone.weights) @ [scales[name] for name in cone.names]
    return cone.weights / np.array([[a], [b], [(a * b) ** 0.5]])


def admissible_remedy() -> str:
    """Give the sentence that ends a message about inadmissible values."""
    return f"A fit with {option('admissible', True)} keeps to values that a process can have."
