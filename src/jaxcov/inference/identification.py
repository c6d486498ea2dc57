"""Which directions the moments pin down: the rank of the column-scaled Jacobian.

`G` is the Jacobian, `W` the weighting matrix, and `k` counts the solver's coordinates.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxcov.errors import JaxcovError
from jaxcov.models.bound import BoundModel

# Singular values below this share of the largest count as 0.
RANK_TOLERANCE = 1e-9
# A coordinate is on a bound if it is within this share of its scale from it.
ON_BOUND = 1e-8
_ORDINARY_SIZE = 100  # times a typical value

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
_GENERIC_ATTEMPTS = 20

Square = Float[np.ndarray, "k k"]
Normals = Float[np.ndarray, "constraints k"]
Members = Int[np.ndarray, " members"]  # of a group, by their places in a stack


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


@dataclass(frozen=True, eq=False)
class Geometries:
    """A stack of `Identification`s that have as many open directions. Their ranks may differ."""

    # Of the column-scaled Jacobian, largest first, and a direction of length 1 for each.
    singular_values: Float[np.ndarray, "stack open"]
    directions: Float[np.ndarray, "stack open k"]
    pinned: Bool[np.ndarray, "stack k"]
    lengths: Float[np.ndarray, "stack 1 k"]
    tolerance: Float[np.ndarray, "stack 1"]  # a smaller share of the largest value counts as 0

    @cached_property
    def is_determined(self) -> Bool[np.ndarray, "stack open"]:
        return self.singular_values > self.tolerance * self.singular_values[:, :1]

    @cached_property
    def inverse_roots(self) -> Float[np.ndarray, "stack k open"]:
        """Each one's `inverse_root`, and then a column of zeros for each flat direction."""
        divisors = np.where(self.is_determined, self.singular_values, np.inf)
        return (self.directions / self.lengths / divisors[..., None]).mT

    @cached_property
    def in_flat(self) -> Bool[np.ndarray, "stack k"]:
        flat = self.directions * ~self.is_determined[..., None]
        # A direction that is flat only to within the tolerance moves every coordinate a little.
        negligible = np.maximum(1e-6, 30 * self.tolerance)
        return np.linalg.norm(flat, axis=1) > negligible

    @cached_property
    def conditions(self) -> Float[np.ndarray, " stack"]:
        divisors = np.where(self.is_determined, self.singular_values, np.inf)
        return (self.singular_values[:, :1] / divisors).max(axis=1, initial=1)

    def take(self, i: int) -> Identification:
        rank = self.is_determined[i].sum()
        return Identification(
            inverse_root=self.inverse_roots[i, :, :rank],
            flat=self.directions[i, rank:] / self.lengths[i] * self.in_flat[i],
            in_flat=self.in_flat[i],
            pinned=self.pinned[i],
            condition=float(self.conditions[i]),
            lengths=self.lengths[i, 0],
        )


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
    ((_, geometries),) = analyse_each(factor[None], active[None], tolerance)
    return geometries.take(0)


def analyse_each(
    factors: Float[np.ndarray, "stack rows k"],
    active: Float[np.ndarray, "stack constraints k"],
    tolerance: float = RANK_TOLERANCE,
) -> Iterator[tuple[Members, Geometries]]:
    """Analyse a stack of factors, in groups that have as many open directions."""
    lengths = np.linalg.norm(factors, axis=1, keepdims=True)
    lengths = np.where(lengths > 0, lengths, 1)
    scaled = factors / lengths
    n_closed, rotations = _closed_first(active / lengths)
    for count in np.unique(n_closed):
        members = np.flatnonzero(n_closed == count)
        # The columns of `basis` span the directions that the constraints leave open.
        basis = rotations[members, count:].mT
        pinned = np.linalg.norm(basis, axis=2) < _PINNED
        basis[pinned] = 0
        _, singular_values, directions = np.linalg.svd(scaled[members] @ basis)
        # With fewer rows than open directions, the directions left over are flat.
        left_over = basis.shape[2] - singular_values.shape[1]
        geometries = Geometries(
            singular_values=np.pad(singular_values, ((0, 0), (0, left_over))),
            directions=directions @ basis.mT,
            pinned=pinned,
            lengths=lengths[members],
            tolerance=np.full((len(members), 1), tolerance),
        )
        yield members, geometries


def _closed_first(
    normals: Float[np.ndarray, "stack constraints k"],
) -> tuple[Int[np.ndarray, " stack"], Float[np.ndarray, "stack k k"]]:
    """Count the directions that the normals close. They are the first rows of each rotation."""
    n_points, n_constraints, k = normals.shape
    if n_constraints == 0:
        return np.zeros(n_points, int), np.broadcast_to(np.eye(k), (n_points, k, k))
    lengths = np.linalg.norm(normals, axis=2, keepdims=True)
    _, singular_values, rotations = np.linalg.svd(normals / np.where(lengths > 0, lengths, 1))
    return (singular_values > _REPEATED * singular_values[:, :1]).sum(axis=1), rotations


def generic_point(bound: BoundModel, variance: float) -> Float[np.ndarray, " k"]:
    """Choose values with nothing special about them, where the rank is as high as it can be."""
    for attempt in range(_GENERIC_ATTEMPTS):
        point = _drawn_point(bound, variance, attempt)
        if not bound.undefined(point):
            return point
    starts = np.array([slot.starts[0] for slot in bound.free])
    is_shape = np.array([slot.kind == "shape" for slot in bound.free])
    raise undefined_at_start(bound, np.where(is_shape, starts, point))


def undefined_at_start(bound: BoundModel, start: Float[np.ndarray, " k"]) -> JaxcovError:
    fault = bound.undefined(start) or "is undefined just beside its start"
    return JaxcovError(f"The tie {fault}. Give a start, and bounds, at which it is defined.")


def _drawn_point(bound: BoundModel, variance: float, attempt: int) -> Float[np.ndarray, " k"]:
    """Draw such values. Later attempts stay nearer the starts, in case a tie is undefined."""
    uniform = np.random.default_rng(attempt).uniform(0, 1, len(bound.free))
    point = bound.scales(variance)
    for i, slot in enumerate(bound.free):
        if any(slot.name in declaration.roots for declaration in bound.declarations):
            low, high = _GENERIC_ROOT
        elif slot.kind in _GENERIC_RANGES:
            low, high = _GENERIC_RANGES[slot.kind]
        else:  # a shape goes a little above its first start
            low = slot.starts[0] + 0.01 / 2**attempt
            high = slot.starts[0] + 0.05 / 2**attempt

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
    """Set what is within rounding of a bound to it.

    Beside a huge loading even a tiny variance matters, so the margin shrinks as any value grows.
    """
    scales = bound.scales(variance)
    largest = (np.abs(x) / scales).max(axis=-1, keepdims=True, initial=_ORDINARY_SIZE)
    near = ON_BOUND * scales * _ORDINARY_SIZE / largest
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
    ((_, (normals,)),) = by_active_constraints(bound, x[None], variance)
    return normals[normals.any(axis=1)]


def by_active_constraints(
    bound: BoundModel, points: Float[np.ndarray, "points k"], variance: float
) -> Iterator[tuple[Members, Float[np.ndarray, "members constraints k"]]]:
    """Group the points at which the same constraints bind, and give the gradients of those."""
    linear = np.vstack([np.eye(points.shape[1]), bound.inequalities.matrix])
    on_bound = (points == bound.lower) | (points == bound.upper)
    marks = [on_bound, binding_inequalities(bound, points, variance)]
    if bound.cones:
        marks.append(bound.cones.binding(points))
    binding = np.hstack(marks)
    packed = np.ascontiguousarray(np.packbits(binding, axis=1))
    _, group = np.unique(packed.view(f"V{packed.shape[1]}").ravel(), return_inverse=True)
    for number in np.unique(group):
        members = np.flatnonzero(group == number)
        of_linear, of_cones = np.split(binding[members[0]], [len(linear)])
        normals = np.tile(linear[of_linear], (len(members), 1, 1))
        if bound.cones and of_cones.any():
            curved = bound.cones.normals(points[members])[:, of_cones]
            normals = np.concatenate([normals, curved], axis=1)
        yield members, normals
