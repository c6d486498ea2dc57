"""Which directions the moments pin down: the rank of the column-scaled Jacobian."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from jaxcov.models.bound import BoundModel

# Singular values below this share of the largest count as 0.
RANK_TOLERANCE = 1e-9
ON_BOUND = 1e-8


@dataclass(frozen=True, eq=False)
class Identification:
    """The objective's shape at a point, in the directions that the constraints leave open."""

    # The generalised inverse of G'WG is `inverse_root @ inverse_root.T`.
    inverse_root: np.ndarray
    # Rows are directions in which the moments do not move.
    flat: np.ndarray
    in_flat: np.ndarray  # marks the coordinates that those directions change
    pinned: np.ndarray  # marks the coordinates that the constraints determine
    condition: float
    lengths: np.ndarray  # of the Jacobian's columns, with 1 for 0

    @property
    def rank(self) -> int:
        return self.inverse_root.shape[1]


def triangular_factor(gram: np.ndarray, gram_in: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """`R` with `R'R = gram = G'WG`, as accurate as a QR of the whole Jacobian, and far faster.

    Forming `G'WG` loses half the digits of the small singular values, which decide the rank. So if
    there are any, it serves to find a basis in which `G` is nearly orthogonal, and `gram_in` forms
    it again for `G @ basis`.
    """
    used = np.diag(gram) > 0
    lengths = np.sqrt(np.where(used, np.diag(gram), 1))
    squares, directions = np.linalg.eigh(gram / lengths / lengths[:, None])
    sizes = np.sqrt(np.maximum(squares, 1e-12))
    factor = (directions * sizes).T
    if squares[0] < 1e-9:
        squares, turns = np.linalg.eigh(gram_in(directions / sizes / lengths[:, None]))
        factor = (turns * np.sqrt(np.maximum(squares, 0))).T @ factor
    return np.asarray(np.linalg.qr(factor * lengths * used, mode="r"))


def analyse(
    factor: np.ndarray, active: np.ndarray, tolerance: float = RANK_TOLERANCE
) -> Identification:
    """`factor' factor` is the curvature, and the rows of `active` are the binding constraints."""
    return analyse_each(factor[None], active, tolerance)[0]


def analyse_each(
    factors: np.ndarray, active: np.ndarray, tolerance: float = RANK_TOLERANCE
) -> list[Identification]:
    """For a stack of factors under the same constraints."""
    lengths = np.linalg.norm(factors, axis=1, keepdims=True)
    lengths = np.where(lengths > 0, lengths, 1)
    basis = np.tile(np.eye(factors.shape[2]), (len(factors), 1, 1))
    if len(active):
        rows = active / lengths
        _, sizes, directions = np.linalg.svd(rows / np.linalg.norm(rows, axis=2, keepdims=True))
        closed = (sizes > 1e-11 * sizes[:, :1]).sum(axis=1)
        if np.ptp(closed):
            return [analyse(factor, active, tolerance) for factor in factors]
        basis = directions[:, closed[0] :].mT
    pinned = np.linalg.norm(basis, axis=2) < 1e-9
    basis[pinned] = 0
    _, sizes, directions = np.linalg.svd(factors / lengths @ basis)
    real = sizes > tolerance * sizes.max(axis=1, initial=0, keepdims=True)
    real = np.pad(real, ((0, 0), (0, basis.shape[2] - sizes.shape[1])))
    ranks, moves = real.sum(axis=1).tolist(), directions @ basis.mT
    in_flat = np.linalg.norm(moves * ~real[..., None], axis=1) > max(1e-6, 30 * tolerance)
    moves /= lengths
    return [
        Identification(
            inverse_root=moves[i, :rank].T / sizes[i, :rank],
            flat=moves[i, rank:] * in_flat[i],
            in_flat=in_flat[i],
            pinned=pinned[i],
            condition=float(sizes[i, 0] / sizes[i, rank - 1]) if rank else 1.0,
            lengths=lengths[i, 0],
        )
        for i, rank in enumerate(ranks)
    ]


def generic_point(bound: BoundModel, variance: float) -> np.ndarray:
    """Values with nothing special about them, where the rank is as high as it can be."""
    spread = np.random.default_rng(0).uniform(0, 1, len(bound.free))
    ranges = {"variance": (0.2, 0.4), "coefficient": (0.02, 0.05), "loading": (0.8, 1.2)}
    point = bound.scales(variance)
    for i, slot in enumerate(bound.free):
        # A shape goes a little above its first start, or well up the range if it is a root.
        low, high = ranges.get(slot.kind, (slot.starts[0] + 0.01, slot.starts[0] + 0.05))
        if any(slot.name in declaration.roots for declaration in bound.declarations):
            low, high = 0.6, 0.9
        if not bound.lower[i] <= low * point[i] <= high * point[i] <= bound.upper[i]:
            span = min(bound.upper[i] - bound.lower[i], point[i])
            edge = np.clip(low * point[i], bound.lower[i], bound.upper[i] - span)
            low, high = (edge + 0.2 * span) / point[i], (edge + 0.8 * span) / point[i]
        point[i] *= low + (high - low) * spread[i]
    return point


def snap_to_bounds(bound: BoundModel, x: np.ndarray, variance: float) -> np.ndarray:
    """Set what is within rounding of a bound to it. `x` may be a stack."""
    near = ON_BOUND * bound.scales(variance)
    x = np.where(
        x - bound.lower <= near, bound.lower, np.where(bound.upper - x <= near, bound.upper, x)
    )
    return bound.cones.moved_inside(x) if bound.cones else x


def listed_floor(bound: BoundModel, variance: float) -> np.ndarray:
    """The value of each listed parameter at or below which it counts as on its lower bound."""
    floor = bound.to_parameters(bound.lower) + ON_BOUND * bound.scales(variance)
    free = dict(zip(bound.names, floor, strict=True))
    return np.array([free.get(name, -np.inf) for name in bound.listed])


def binding_inequalities(bound: BoundModel, x: np.ndarray, variance: float) -> np.ndarray:
    rules = bound.inequalities
    return x @ rules.matrix.T - rules.floor <= ON_BOUND * np.abs(rules.matrix) @ bound.scales(
        variance
    )


def active_constraints(bound: BoundModel, x: np.ndarray, variance: float) -> np.ndarray:
    on_bound = (x == bound.lower) | (x == bound.upper)
    binding = binding_inequalities(bound, x, variance)
    rows = [np.eye(len(x))[on_bound], bound.inequalities.matrix[binding]]
    if bound.cones:
        normals = bound.cones.normals(x)[bound.cones.binding(x)]
        rows.append(normals[normals.any(axis=1)])
    return np.concatenate(rows)


def by_active_constraints(
    bound: BoundModel, points: np.ndarray, variance: float
) -> list[np.ndarray]:
    """The numbers of the `points`, in groups that have the same `active_constraints`."""
    if bound.cones:  # their normals differ from point to point
        return list(np.arange(len(points))[:, None])
    on_bound = (points == bound.lower) | (points == bound.upper)
    marks = np.hstack([on_bound, binding_inequalities(bound, points, variance)])
    group = np.unique(np.packbits(marks, axis=1), axis=0, return_inverse=True)[1].ravel()
    return [np.flatnonzero(group == number) for number in np.unique(group)]
