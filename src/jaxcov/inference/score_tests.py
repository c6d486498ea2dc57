"""The two score tests of a restriction, from the fit under it. On the host or in a kernel.

Each takes one Newton step from the restricted fit, with the restriction lifted, and compares the
step in the tested function with its sampling error. The first lifts every constraint too and takes
the model to be true, so it holds near a bound or a loss of rank. The second keeps the constraints
that bind at the estimate, and uses the Hessian of a model that may be wrong (Hall and Inoue 2003).
"""

from __future__ import annotations

from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxcov.inference.constraints import Boundary
from jaxcov.inference.derivatives import Derivatives
from jaxcov.inference.reweighting import EstimatedWeights
from jaxcov.inference.robust_variance import RobustVariance, Spread
from jaxcov.inference.trials import Scores
from jaxcov.models.cells import AnyArray
from jaxcov.runtime.blocks import linear_algebra

# Added to a Hessian with a unit diagonal, so that a flat direction gives a step that is finite.
_RIDGE = 1e-12
_FLAT = 1e-8  # a curvature that is no further below 0 may be rounding error
Gradients = Float[AnyArray, "trials q k"]


class Sample(NamedTuple):
    """One sample at its estimate."""

    derivatives: Derivatives
    boundary: Boundary
    robust: RobustVariance
    variance: Any  # a `SamplingVariance`
    values: Float[AnyArray, " moments"]
    root: AnyArray
    x: Float[AnyArray, " k"]
    fitted: Float[AnyArray, " moments"]
    gram: Float[AnyArray, "k k"]
    binding: Bool[AnyArray, " constraints"]
    inverse_normals: Float[AnyArray, "k constraints"]  # of the binding constraints
    multipliers: Float[AnyArray, " constraints"]
    weights: EstimatedWeights | None

    def weighted(self, stack: AnyArray) -> AnyArray:
        """`W` times each of a stack of vectors."""
        return stack * self.root**2 if self.root.ndim == 1 else stack @ self.root.T @ self.root

    def hessian_less_gram(self, x: Float[AnyArray, "trials k"], xp: ModuleType) -> AnyArray:
        """The residuals are those at the estimate, which show how the model is wrong."""
        misfit = self.derivatives.curvature(x, self.weighted(self.values - self.fitted), xp)
        return self.boundary.curvature(x, self.multipliers, xp) - misfit

    def spread(self, x: AnyArray, rows: AnyArray, unexplained: AnyArray, xp: ModuleType) -> Spread:
        reweighting = self.weights and self.weights.acting_on(rows, unexplained, xp)
        return self.robust.spread(self.variance, x, rows, reweighting, xp)


def sample_at(
    derivatives: Derivatives,
    boundary: Boundary,
    robust: RobustVariance,
    variance: Any,
    x: AnyArray,
    xp: ModuleType,
) -> Sample:
    values, root = derivatives.target[:2]
    fitted, gram, score = derivatives.expansion(x[None], xp)
    lengths, binding = _lengths(gram, xp), boundary.binding(x, xp)
    normals = boundary.normals(x[None], xp) * binding[:, None] / lengths
    inverse = _pseudo_inverse(normals, xp)[0][0] / lengths[0].T
    weights = None
    if robust.estimated_weights:
        slopes = derivatives.distance.linearize(x, None)[1][:, : len(values)].T
        weights = EstimatedWeights.of(root, xp.asarray(slopes), robust.people, robust.gain, xp)
    known = (values, root, x, fitted[0], gram[0], binding, inverse, -score[0] @ inverse)
    return Sample(derivatives, boundary, robust, variance, *known, weights)


class Rows(NamedTuple):
    """The two steps and the gap, each with its derivative by the moments."""

    steps: Float[AnyArray, "trials 2q+1"]
    rows: Float[AnyArray, "trials 2q+1 moments"]
    unexplained: AnyArray  # the residuals that each step leaves; None unless weights are estimated
    is_convex: Bool[AnyArray, " trials"]  # if not, the second step would lead to no minimum


def score_rows(
    sample: Sample,
    x: Float[AnyArray, "trials k"],
    gradients: Gradients,
    gradients_at_estimate: Gradients,
    xp: ModuleType,
) -> Rows:
    """`x` holds the restricted fits, and the gradients are of the tested functions."""
    fitted, gram, score = sample.derivatives.expansion(x, xp)
    size = gradients.shape[1]
    right = xp.concatenate([gradients, score[:, None]], axis=1)
    kept = sample.binding & ~_pinning(sample, gradients_at_estimate, xp)
    constrained, is_convex = _solve_constrained(sample, x, gram, right, kept, xp)
    directions = xp.stack([_solve_free(gram, right, xp), constrained], axis=1)
    steps = (directions[:, :, -1] @ gradients.mT).reshape(len(x), -1)
    wanted = directions if sample.weights else directions[:, :, :-1]
    moved = sample.derivatives.along(x, wanted.reshape(len(x), -1, x.shape[1]), xp)
    moved = moved.reshape(*wanted.shape[:3], -1)
    away = (sample.fitted - fitted)[:, None]
    rows = xp.concatenate([moved[:, :, :size].reshape(len(x), 2 * size, -1), away], axis=1)
    rows = sample.weighted(rows)
    steps = xp.hstack([steps, (rows[:, -1:] * away).sum(axis=-1)])
    unexplained = None
    if sample.weights:
        left = xp.repeat((sample.values - fitted)[:, None] - moved[:, :, -1], size, axis=1)
        unexplained = xp.concatenate([left, sample.values - sample.fitted + 0 * away], axis=1)
    return Rows(steps, rows, unexplained, is_convex)


def scores(sample: Sample, x: Float[AnyArray, "trials k"], found: Rows, xp: ModuleType) -> Scores:
    cov, df, bias = sample.spread(x, found.rows, found.unexplained, xp)
    steps, size = found.steps - bias, found.steps.shape[1] // 2
    first, second = slice(size), slice(size, -1)
    # An estimate of the bias errs by about its own size, up to one standard error.
    cov += xp.minimum(bias[..., None] ** 2, cov) * xp.eye(len(steps[0]))
    df = xp.stack([df[:, first].min(axis=1), df[:, second].min(axis=1)], axis=1)
    gap = steps[:, -1] / xp.sqrt(xp.where(cov[:, -1, -1] > 0, cov[:, -1, -1], xp.inf))
    return Scores(
        xp.stack([steps[:, first], steps[:, second]], axis=1),
        xp.stack([cov[:, first, first], cov[:, second, second]], axis=1),
        xp.where(found.is_convex[:, None] | np.array([True, False]), df, xp.nan),
        xp.maximum(gap, 0),
    )


def robust_covariance(sample: Sample, xp: ModuleType) -> Float[AnyArray, "k k"]:
    """Of the estimate: that of the second test's step, from the estimate itself."""
    x = sample.x[None]
    right = xp.eye(len(sample.x) + 1, len(sample.x))[None]
    directions, _ = _solve_constrained(
        sample, x, sample.gram[None], right, sample.binding[None], xp
    )
    rows = sample.weighted(sample.derivatives.along(x, directions[:, :-1], xp))
    return sample.spread(x, rows, sample.values - sample.fitted, xp).cov[0]


def _lengths(gram: AnyArray, xp: ModuleType) -> Float[AnyArray, "trials 1 k"]:
    squares = xp.diagonal(gram, axis1=1, axis2=2)[:, None]
    return xp.sqrt(xp.where(squares > 0, squares, 1))


def _solve_free(
    gram: AnyArray, right: Float[AnyArray, "trials rows k"], xp: ModuleType
) -> AnyArray:
    lengths = _lengths(gram, xp)
    return _solve(gram / lengths / lengths.mT, right / lengths, xp) / lengths


def _solve_constrained(
    sample: Sample,
    x: AnyArray,
    gram: AnyArray,
    right: Float[AnyArray, "trials rows k"],
    kept: Bool[AnyArray, "trials constraints"],
    xp: ModuleType,
) -> tuple[AnyArray, Bool[AnyArray, " trials"]]:
    """By the whole Hessian along the `kept` constraints, and whether that is positive there.

    The last row is the score. Its step also goes back to any of them that the fit has left.
    """
    lengths = _lengths(gram, xp)
    normals = sample.boundary.normals(x, xp) * kept[..., None] / lengths
    inverse, along = _pseudo_inverse(normals, xp)
    is_score = xp.arange(right.shape[1]) == right.shape[1] - 1
    back = -(inverse @ sample.boundary.slack(x, xp)[..., None]).mT * is_score[:, None]
    hessian = (gram + sample.hessian_less_gram(x, xp)) / lengths / lengths.mT
    reduced = along @ hessian @ along + xp.eye(x.shape[1]) - along
    solved = back + _solve(reduced, (right / lengths - back @ hessian) @ along, xp)
    least = linear_algebra("eigvalsh", xp)(xp.nan_to_num(reduced))[:, 0]
    return solved / lengths, least > -_FLAT


def _solve(matrices: AnyArray, rows: AnyArray, xp: ModuleType) -> AnyArray:
    firm = matrices + _RIDGE * xp.eye(matrices.shape[-1])
    return linear_algebra("solve", xp)(firm, rows.mT).mT


def _pseudo_inverse(
    normals: Float[AnyArray, "trials constraints k"], xp: ModuleType
) -> tuple[Float[AnyArray, "trials k constraints"], Float[AnyArray, "trials k k"]]:
    """Also the projection on the directions that the normals leave open."""
    lengths = xp.linalg.norm(normals, axis=2, keepdims=True)
    lengths = xp.where(lengths > 0, lengths, 1)
    unit = xp.nan_to_num(normals / lengths)
    sizes, axes = linear_algebra("eigh", xp)(unit.mT @ unit)
    closed = sizes > 1e-12
    inverse = axes / xp.where(closed, sizes, xp.inf)[:, None] @ axes.mT @ (unit / lengths).mT
    return inverse, axes * ~closed[:, None] @ axes.mT


def _pinning(
    sample: Sample, gradients: Gradients, xp: ModuleType
) -> Bool[AnyArray, "trials constraints"]:
    """The constraints that alone decide a tested function at the estimate, such as its bound."""
    lengths = _lengths(sample.gram[None], xp)[0]
    normals = sample.boundary.normals(sample.x, xp) / lengths
    shares = gradients @ sample.inverse_normals
    scaled = gradients / lengths
    least = 1e-6 * xp.linalg.norm(scaled, axis=2, keepdims=True)
    pinned = xp.linalg.norm(scaled - shares @ normals, axis=2, keepdims=True) < least
    return (pinned & (xp.abs(shares) * xp.linalg.norm(normals, axis=1) > least)).any(axis=1)
