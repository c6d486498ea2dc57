"""Which directions the moments pin down: the rank of the column-scaled Jacobian.

`G` is the Jacobian, `W` the weighting matrix, and `k` counts the solver's coordinates.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxcov.models.bound import BoundModel

# Singular values below this share of the largest count as 0.
RANK_TOLERANCE = 1e-9
# A coordinate is on a bound if it is within this share of its scale from it.
ON_BOUND = 1e-8

# With a unit diagonal, an eigenvalue of G'WG below this has lost too many digits to be used.
_INACCURATE = 1e-9
# Eigenvalues are raised to this, so that a basis can be divided by their roots.
_LEAST_EIGENVALUE = 1e-12
# A constraint repeats others if its singular value is below this share of the largest.
_REPEATED = 1e-11
# A coordinate is pinned if the open directions, each of length 1, move it by less than this.
_PINNED = 1e-9
# The ranges of generic values for some kinds of parameter, as multiples of their scales.
_GENERIC_RANGES = {"variance": (0.2, 0.4), "coefficient": (0.02, 0.05), "loading": (0.8, 1.2)}
_GENERIC_ROOT = (0.6, 0.9)

Square = Float[np.ndarray, "k k"]
Normals = Float[np.ndarray, "constraints k"]


@dataclass(frozen=True, eq=False)
class Identification:
    """The objective's shape at a point, in the directions that the constraints leave open."""

    # The generalised inverse of G'WG is `inverse_root @ inverse_root.T`.
    inverse_root: Float[np.ndarray, "k rank"]
    # Rows are directions in which the moments do not move.
    flat: Float[np.ndarray, "directions k"]
    in_flat: Bool[np.ndarray, " k"]  # marks the coordinates that those directions change
    pinned: Bool[np.ndarray, " k"]  # marks the coordinates that the constraints determine
    condition: float  # the largest singular value over the smallest that is not 0
    lengths: Float[np.ndarray, " k"]  # of the Jacobian's columns, with 1 for 0

    @property
    def rank(self) -> int:
        """The number of open directions that the moments determine."""
        return self.inverse_root.shape[1]


def triangular_factor(gram: Square, gram_in: Callable[[Square], Square]) -> Square:
    """Find `R` with `R'R = gram = G'WG`, as accurately as a QR of the Jacobian, and far faster.

    Forming `G'WG` loses half the digits of the small singular values, which decide the rank. So if
    there are any, it serves to find a basis in which `G` is nearly orthogonal, and `gram_in` forms
    it again for `G @ basis`.
    """
    used = np.diag(gram) > 0
    lengths = np.sqrt(np.where(used, np.diag(gram), 1))
    eigenvalues, directions = np.linalg.eigh(gram / lengths / lengths[:, None])
    singular_values = np.sqrt(np.maximum(eigenvalues, _LEAST_EIGENVALUE))
    factor = (directions * singular_values).T
    if eigenvalues[0] < _INACCURATE:
        basis = directions / singular_values / lengths[:, None]
        eigenvalues, rotation = np.linalg.eigh(gram_in(basis))
        correction = (rotation * np.sqrt(np.maximum(eigenvalues, 0))).T
        factor = correction @ factor
    return np.asarray(np.linalg.qr(factor * lengths * used, mode="r"))


def analyse(
    factor: Float[np.ndarray, "rows k"], active: Normals, tolerance: float = RANK_TOLERANCE
) -> Identification:
    """Split the open directions into those that the moments determine and those that are flat.

    `factor' factor` is the curvature, and the rows of `active` are the binding constraints.
    """
    return analyse_each(factor[None], active, tolerance)[0]


def analyse_each(
    factors: Float[np.ndarray, "stack rows k"], active: Normals, tolerance: float = RANK_TOLERANCE
) -> list[Identification]:
    """Analyse a stack of factors under the same constraints."""
    lengths = np.linalg.norm(factors, axis=1, keepdims=True)
    lengths = np.where(lengths > 0, lengths, 1)

    # The columns of `basis` span the directions that the constraints leave open.
    basis = np.tile(np.eye(factors.shape[2]), (len(factors), 1, 1))
    if len(active):
        normals = active / lengths
        unit_normals = normals / np.linalg.norm(normals, axis=2, keepdims=True)
        _, singular_values, directions = np.linalg.svd(unit_normals)
        n_closed = (singular_values > _REPEATED * singular_values[:, :1]).sum(axis=1)
        if np.ptp(n_closed) > 0:  # bases of different widths cannot be stacked
            return [analyse(factor, active, tolerance) for factor in factors]
        basis = directions[:, n_closed[0] :].mT
    pinned = np.linalg.norm(basis, axis=2) < _PINNED
    basis[pinned] = 0

    _, singular_values, directions = np.linalg.svd(factors / lengths @ basis)
    largest = singular_values.max(axis=1, initial=0, keepdims=True)
    is_determined = singular_values > tolerance * largest
    # With fewer rows than open directions, the directions left over are flat.
    left_over = basis.shape[2] - singular_values.shape[1]
    is_determined = np.pad(is_determined, ((0, 0), (0, left_over)))
    ranks = is_determined.sum(axis=1).tolist()

    # Each row of `moves` is one of those directions, in the coordinates.
    moves = directions @ basis.mT
    flat_moves = moves * ~is_determined[..., None]
    # A direction that is flat only to within `tolerance` moves every coordinate a little.
    negligible = max(1e-6, 30 * tolerance)
    in_flat = np.linalg.norm(flat_moves, axis=1) > negligible
    moves /= lengths

    geometries = []
    for i, rank in enumerate(ranks):
        kept = singular_values[i, :rank]
        geometry = Identification(
            inverse_root=moves[i, :rank].T / kept,
            flat=moves[i, rank:] * in_flat[i],
            in_flat=in_flat[i],
            pinned=pinned[i],
            condition=float(kept[0] / kept[-1]) if rank else 1.0,
            lengths=lengths[i, 0],
        )
        geometries.append(geometry)
    return geometries


def generic_point(bound: BoundModel, variance: float) -> Float[np.ndarray, " k"]:
    """Choose values with nothing special about them, where the rank is as high as it can be."""
    uniform = np.random.default_rng(0).uniform(0, 1, len(bound.free))
    point = bound.scales(variance)
    for i, slot in enumerate(bound.free):
        if any(slot.name in declaration.roots for declaration in bound.declarations):
            low, high = _GENERIC_ROOT
        elif slot.kind in _GENERIC_RANGES:
            low, high = _GENERIC_RANGES[slot.kind]
        else:  # a shape goes a little above its first start
            low = slot.starts[0] + 0.01
            high = slot.starts[0] + 0.05

        scale = point[i]
        if not bound.lower[i] <= low * scale <= high * scale <= bound.upper[i]:
            # Take the middle of the nearest stretch that lies within the bounds.
            span = min(bound.upper[i] - bound.lower[i], scale)
            edge = np.clip(low * scale, bound.lower[i], bound.upper[i] - span)
            low = (edge + 0.2 * span) / scale
            high = (edge + 0.8 * span) / scale
        point[i] = scale * (low + (high - low) * uniform[i])
    return point


def snap_to_bounds(
    bound: BoundModel, x: Float[np.ndarray, "*stack k"], variance: float
) -> Float[np.ndarray, "*stack k"]:
    """Set what is within rounding of a bound to it."""
    near = ON_BOUND * bound.scales(variance)
    snapped = np.where(bound.upper - x <= near, bound.upper, x)
    snapped = np.where(x - bound.lower <= near, bound.lower, snapped)
    return bound.cones.moved_inside(snapped) if bound.cones else snapped


def listed_floor(bound: BoundModel, variance: float) -> Float[np.ndarray, " parameters"]:
    """Give the value of each listed parameter at or below which it is on its lower bound."""
    floor = bound.to_parameters(bound.lower) + ON_BOUND * bound.scales(variance)
    free = dict(zip(bound.names, floor, strict=True))
    return np.array([free.get(name, -np.inf) for name in bound.listed])


def binding_inequalities(
    bound: BoundModel, x: Float[np.ndarray, "*stack k"], variance: float
) -> Bool[np.ndarray, "*stack inequalities"]:
    """Mark the linear inequalities that hold with equality, to within rounding."""
    inequalities = bound.inequalities
    slack = x @ inequalities.matrix.T - inequalities.floor
    tolerance = ON_BOUND * np.abs(inequalities.matrix) @ bound.scales(variance)
    return slack <= tolerance


def active_constraints(bound: BoundModel, x: Float[np.ndarray, " k"], variance: float) -> Normals:
    """Give the gradient of each bound, inequality and cone that binds at `x`."""
    on_bound = (x == bound.lower) | (x == bound.upper)
    binding = binding_inequalities(bound, x, variance)
    rows = [np.eye(len(x))[on_bound], bound.inequalities.matrix[binding]]
    if bound.cones:
        normals = bound.cones.normals(x)[bound.cones.binding(x)]
        rows.append(normals[normals.any(axis=1)])
    return np.concatenate(rows)


def by_active_constraints(
    bound: BoundModel, points: Float[np.ndarray, "points k"], variance: float
) -> list[Int[np.ndarray, " members"]]:
    """Group the numbers of the `points` that have the same `active_constraints`."""
    if bound.cones:  # their normals differ from point to point, so each is a group
        return list(np.arange(len(points))[:, None])
    on_bound = (points == bound.lower) | (points == bound.upper)
    binding = np.hstack([on_bound, binding_inequalities(bound, points, variance)])
    _, group = np.unique(np.packbits(binding, axis=1), axis=0, return_inverse=True)
    group = group.ravel()
    return [np.flatnonzero(group == number) for number in np.unique(group)]
