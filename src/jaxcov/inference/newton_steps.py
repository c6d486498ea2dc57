"""The Newton steps of the two score tests, for any estimator. On the host or in a kernel.

Each starts at a restricted fit, with the restriction lifted. The first lifts every constraint too
and takes the model to be true, so it holds near a bound or a loss of rank. The second keeps the
constraints that bind at the estimate, and uses the Hessian of a model that may be wrong, as Hall
and Inoue (2003) do.
"""

from __future__ import annotations

from types import ModuleType
from typing import NamedTuple

from jaxtyping import Bool, Float

from jaxcov.inference.constraints import Boundary
from jaxcov.inference.functions import Nulls
from jaxcov.models.cells import AnyArray
from jaxcov.runtime.blocks import linear_algebra

# Added to a Hessian with a unit diagonal, so that a flat direction gives a step that is finite.
_RIDGE = 1e-12
_FLAT = 1e-8  # a curvature that is no further below 0 may be rounding error
Matrices = Float[AnyArray, "trials k k"]
Vectors = Float[AnyArray, "trials rows k"]


class Quadratics(NamedTuple):
    """The objective near each of some points."""

    x: Float[AnyArray, "trials k"]
    score: Float[AnyArray, "trials k"]  # the direction in which it improves
    information: Matrices  # its Hessian if the model is true
    hessian: Matrices


class Steps(NamedTuple):
    """For each trial and each of the two tests."""

    whole: Float[AnyArray, "trials 2 k"]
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
        cls, boundary: Boundary, x: AnyArray, score: AnyArray, information: AnyArray, xp: ModuleType
    ) -> Optimum:
        lengths, binding = _lengths(information[None], xp), boundary.binding(x, xp)
        normals = boundary.normals(x[None], xp) * binding[:, None] / lengths
        inverse = _pseudo_inverse(normals, xp)[0][0] / lengths[0].T
        return cls(boundary, x, information, binding, inverse, -score @ inverse)

    def steps(self, at: Quadratics, nulls: Nulls, xp: ModuleType) -> Steps:
        gradients = nulls.linearized(at.x, xp)[1]
        at_estimate = nulls.linearized(xp.broadcast_to(self.x, at.x.shape), xp)[1]
        right = xp.concatenate([gradients, at.score[:, None]], axis=1)
        lengths = _lengths(at.information, xp)
        free = _solve(at.information / lengths / lengths.mT, right / lengths, xp) / lengths
        kept = self.binding & ~self._pinning(at_estimate, xp)
        constrained, is_convex = self._solve_along(kept, at, right, xp)
        both = xp.stack([free, constrained], axis=1)
        return Steps(both[:, :, -1], both[:, :, -1] @ gradients.mT, both[:, :, :-1], is_convex)

    def response(self, hessian: Float[AnyArray, "k k"], xp: ModuleType) -> Float[AnyArray, "k k"]:
        """Of the estimate to the score."""
        at = Quadratics(self.x[None], None, self.information[None], hessian[None])
        right = xp.eye(len(self.x) + 1, len(self.x))[None]
        return self._solve_along(self.binding[None], at, right, xp)[0][0, :-1]

    def _solve_along(
        self,
        kept: Bool[AnyArray, "trials constraints"],
        at: Quadratics,
        right: Vectors,
        xp: ModuleType,
    ) -> tuple[Vectors, Bool[AnyArray, " trials"]]:
        """By the Lagrangian's Hessian along the `kept` constraints, and whether that is positive.

        The last row is the score. Its step also goes back to any of them that the fit has left.
        """
        lengths = _lengths(at.information, xp)
        normals = self.boundary.normals(at.x, xp) * kept[..., None] / lengths
        inverse, along = _pseudo_inverse(normals, xp)
        is_score = xp.arange(right.shape[1]) == right.shape[1] - 1
        back = -(inverse @ self.boundary.slack(at.x, xp)[..., None]).mT * is_score[:, None]
        hessian = at.hessian + self.boundary.curvature(at.x, self.multipliers, xp)
        hessian = hessian / lengths / lengths.mT
        reduced = along @ hessian @ along + xp.eye(len(self.x)) - along
        solved = back + _solve(reduced, (right / lengths - back @ hessian) @ along, xp)
        least = linear_algebra("eigvalsh", xp)(xp.nan_to_num(reduced, posinf=0, neginf=0))[:, 0]
        return solved / lengths, least > -_FLAT

    def _pinning(self, gradients: Vectors, xp: ModuleType) -> Bool[AnyArray, "trials constraints"]:
        """The constraints that alone decide a tested function, such as a parameter's own bound."""
        lengths = _lengths(self.information[None], xp)[0]
        normals = self.boundary.normals(self.x, xp) / lengths
        shares = gradients @ self.inverse_normals
        scaled = gradients / lengths
        least = 1e-6 * xp.linalg.norm(scaled, axis=2, keepdims=True)
        pinned = xp.linalg.norm(scaled - shares @ normals, axis=2, keepdims=True) < least
        return (pinned & (xp.abs(shares) * xp.linalg.norm(normals, axis=1) > least)).any(axis=1)


def _lengths(information: Matrices, xp: ModuleType) -> Float[AnyArray, "trials 1 k"]:
    squares = xp.diagonal(information, axis1=1, axis2=2)[:, None]
    return xp.sqrt(xp.where(squares > 0, squares, 1))


def _solve(matrices: Matrices, rows: Vectors, xp: ModuleType) -> Vectors:
    firm = matrices + _RIDGE * xp.eye(matrices.shape[-1])
    return linear_algebra("solve", xp)(firm, rows.mT).mT


def _pseudo_inverse(
    normals: Float[AnyArray, "trials constraints k"], xp: ModuleType
) -> tuple[Float[AnyArray, "trials k constraints"], Matrices]:
    """Also the projection on the directions that the normals leave open."""
    lengths = xp.linalg.norm(normals, axis=2, keepdims=True)
    lengths = xp.where(lengths > 0, lengths, 1)
    unit = xp.nan_to_num(normals / lengths)
    sizes, axes = linear_algebra("eigh", xp)(unit.mT @ unit)
    closed = sizes > 1e-12
    inverse = axes / xp.where(closed, sizes, xp.inf)[:, None] @ axes.mT @ (unit / lengths).mT
    return inverse, axes * ~closed[:, None] @ axes.mT
