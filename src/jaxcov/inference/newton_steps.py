"""The Newton steps of the two score tests, for any estimator. On the host or in a kernel.

Each starts at a restricted fit, with the restriction lifted. The first lifts every constraint too
and takes the model to be true, so it holds near a bound or a loss of rank. The second keeps the
constraints that bind at the estimate, and uses the Hessian of a model that may be wrong, as Hall
and Inoue (2003) do. `k` counts the solver's coordinates, and `q` the tested functions.
"""

from __future__ import annotations

from types import ModuleType
from typing import NamedTuple

from jaxtyping import Bool, Float

from jaxcov.inference.constraints import Boundary
from jaxcov.inference.functions import Nulls
from jaxcov.runtime import small_matrices
from jaxcov.runtime.arrays import AnyArray
from jaxcov.runtime.blocks import linear_algebra

# Added to a Hessian with a unit diagonal, so that a flat direction gives a step that is finite.
_RIDGE = 1e-12
_FLAT = 1e-8  # a curvature that is no further below 0 may be rounding error
# A function is pinned if no more than this share of its gradient lies in open directions.
_PINNED = 1e-6
# Normals of length 1 close a direction if their Gram matrix has an eigenvalue above this there.
_CLOSED = 1e-12

Matrices = Float[AnyArray, "trials k k"]
Vectors = Float[AnyArray, "trials rows k"]


class Quadratics(NamedTuple):
    """The objective near each of some points."""

    x: Float[AnyArray, "trials k"]
    score: Float[AnyArray, "trials k"]  # the direction in which it improves
    information: Matrices  # its Hessian if the model is true
    hessian: Matrices


class Steps(NamedTuple):
    """The Newton step of each of the two tests, from each trial's restricted fit."""

    whole: Float[AnyArray, "trials 2 k"]  # in the coordinates
    tested: Float[AnyArray, "trials 2 q"]  # in the tested functions
    responses: Float[AnyArray, "trials 2 q k"]  # of those to the score
    is_convex: Bool[AnyArray, " trials"]  # if not, the second would lead to no optimum


class Optimum(NamedTuple):
    """An estimate, and the constraints that bind there."""

    boundary: Boundary
    x: Float[AnyArray, " k"]
    information: Float[AnyArray, "k k"]
    binding: Bool[AnyArray, " constraints"]
    inverse_normals: Float[AnyArray, "k constraints"]
    multipliers: Float[AnyArray, " constraints"]

    @classmethod
    def of(
        cls,
        boundary: Boundary,
        x: Float[AnyArray, " k"],
        score: Float[AnyArray, " k"],
        information: Float[AnyArray, "k k"],
        xp: ModuleType,
    ) -> Optimum:
        """Find what binds, and the multipliers in `score + multipliers @ normals = 0`."""
        lengths = _lengths(information[None], xp)
        binding = boundary.binding(x, xp)
        normals = boundary.normals(x[None], xp) * binding[:, None] / lengths
        scaled_inverse, _ = _pseudo_inverse(normals, xp)
        inverse_normals = scaled_inverse[0] / lengths[0].T
        multipliers = -score @ inverse_normals
        return cls(boundary, x, information, binding, inverse_normals, multipliers)

    def steps(self, at: Quadratics, nulls: Nulls, xp: ModuleType) -> Steps:
        """Take both tests' steps, `H^-1 score`, each with its own Hessian `H`.

        The same solves give `H^-1 gradient` for each tested function, its response to the score.
        """
        _, gradients = nulls.linearized(at.x, xp)
        _, gradients_at_estimate = nulls.linearized(xp.broadcast_to(self.x, at.x.shape), xp)
        right = xp.concatenate([gradients, at.score[:, None]], axis=1)

        lengths = _lengths(at.information, xp)
        scaled_information = at.information / lengths / lengths.mT
        free = _solve(scaled_information, right / lengths, xp) / lengths

        kept = self.binding & ~self._pinning(gradients_at_estimate, xp)
        constrained, is_convex = self._solve_along(kept, at, right, xp)

        both = xp.stack([free, constrained], axis=1)
        whole = both[:, :, -1]
        responses = both[:, :, :-1]
        return Steps(whole, whole @ gradients.mT, responses, is_convex)

    def response(self, hessian: Float[AnyArray, "k k"], xp: ModuleType) -> Float[AnyArray, "k k"]:
        """Give the derivative of the estimate by the score, along the binding constraints."""
        at = Quadratics(self.x[None], None, self.information[None], hessian[None])
        # The identity, and a last row of zeros in the place of the score.
        right = xp.eye(len(self.x) + 1, len(self.x))[None]
        solved, _ = self._solve_along(self.binding[None], at, right, xp)
        return solved[0, :-1]

    def _solve_along(
        self,
        kept: Bool[AnyArray, "trials constraints"],
        at: Quadratics,
        right: Vectors,
        xp: ModuleType,
    ) -> tuple[Vectors, Bool[AnyArray, " trials"]]:
        """Solve by the Lagrangian's Hessian along the `kept` constraints. Say if it is positive.

        The last row of `right` is the score. Its step also goes `back` to any of the constraints
        that the fit has left. With `P` the projection on the open directions, each row solves
        `(P H P + I - P) (step - back) = P (right - H back)`.
        """
        lengths = _lengths(at.information, xp)
        normals = self.boundary.normals(at.x, xp) * kept[..., None] / lengths
        inverse_normals, projection = _pseudo_inverse(normals, xp)
        is_score = xp.arange(right.shape[1]) == right.shape[1] - 1
        slack = self.boundary.slack(at.x, xp)
        back = -(inverse_normals @ slack[..., None]).mT * is_score[:, None]

        hessian = at.hessian + self.boundary.curvature(at.x, self.multipliers, xp)
        hessian = hessian / lengths / lengths.mT
        reduced = projection @ hessian @ projection + xp.eye(len(self.x)) - projection
        remainder = (right / lengths - back @ hessian) @ projection
        solved = back + _solve(reduced, remainder, xp)

        finite = xp.nan_to_num(reduced, posinf=0, neginf=0)
        return solved / lengths, small_matrices.has_eigenvalues_above(-_FLAT, finite, xp)

    def _pinning(self, gradients: Vectors, xp: ModuleType) -> Bool[AnyArray, "trials constraints"]:
        """Mark the constraints that alone decide a tested function, such as its own bound.

        They do if the function's gradient is a combination of their normals.
        """
        lengths = _lengths(self.information[None], xp)[0]
        normals = self.boundary.normals(self.x, xp) / lengths
        coefficients = gradients @ self.inverse_normals
        scaled = gradients / lengths
        negligible = _PINNED * xp.linalg.norm(scaled, axis=2, keepdims=True)
        unexplained = xp.linalg.norm(scaled - coefficients @ normals, axis=2, keepdims=True)
        is_pinned = unexplained < negligible
        contributes = xp.abs(coefficients) * xp.linalg.norm(normals, axis=1) > negligible
        return (is_pinned & contributes).any(axis=1)


def _lengths(information: Matrices, xp: ModuleType) -> Float[AnyArray, "trials 1 k"]:
    """Give the scales that bring the information's diagonal to 1, with 1 for a diagonal of 0."""
    squares = xp.diagonal(information, axis1=1, axis2=2)[:, None]
    return xp.sqrt(xp.where(squares > 0, squares, 1))


def _solve(matrices: Matrices, rows: Vectors, xp: ModuleType) -> Vectors:
    """Solve `(matrix + ridge) solution = row` for each row."""
    # Far out, a Hessian may dwarf the information, and would round a fixed ridge away.
    sizes = xp.maximum(xp.abs(matrices).max(axis=-1, keepdims=True), 1)
    regularised = matrices + _RIDGE * sizes * xp.eye(matrices.shape[-1])
    return small_matrices.solve(regularised, rows.mT, xp).mT


def _pseudo_inverse(
    normals: Float[AnyArray, "trials constraints k"], xp: ModuleType
) -> tuple[Float[AnyArray, "trials k constraints"], Matrices]:
    """Give the normals' pseudo-inverse, and the projection on the directions they leave open.

    For normals `N` of length 1, the first is `(N'N)^+ N'`, by the eigenvalues of `N'N`.
    """
    lengths = xp.linalg.norm(normals, axis=2, keepdims=True)
    lengths = xp.where(lengths > 0, lengths, 1)
    unit = xp.nan_to_num(normals / lengths)
    eigenvalues, vectors = linear_algebra("eigh", xp)(unit.mT @ unit)
    is_closed = eigenvalues > _CLOSED
    divisors = xp.where(is_closed, eigenvalues, xp.inf)
    gram_inverse = (vectors / divisors[:, None]) @ vectors.mT
    inverse = gram_inverse @ (unit / lengths).mT
    projection = (vectors * ~is_closed[:, None]) @ vectors.mT
    return inverse, projection
