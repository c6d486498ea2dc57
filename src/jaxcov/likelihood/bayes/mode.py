"""The posterior's mode and curvature, which give the chains their starts and first proposals."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcov.errors import JaxcovError, option
from jaxcov.inference.identification import generic_point
from jaxcov.likelihood.bayes.space import Space
from jaxcov.likelihood.maximum import Climb
from jaxcov.likelihood.surface import Point, Surface
from jaxcov.runtime import compiling
from jaxcov.runtime.arrays import AnyArray

# No proposal is wider than this in `u`, however flat the posterior is at its mode.
_WIDEST = 2.0
# Chains start more scattered than the posterior, so that R-hat can see a failure to mix.
_SCATTER = 2.0

# If a start has no posterior density, it is drawn in by these shares, the last to the mode itself.
_SCATTER_SHARES = (*0.7 ** np.arange(20), 0)
_MOST_SCORING_STEPS = 30
# The mode need only be rough. This is the squared distance from it, in standard deviations.
_CLOSE = 1e-2
# A scoring step that does not rise is cut to a third, in up to this many trials.
_MOST_TRIALS = 6
# The Gaussian likelihood says nothing of the extras, so their first proposals have this width.
_EXTRAS_WIDTH = 0.1
# A start stays this share of a parameter's scale inside its bounds, and its correlations within
# plus or minus the second.
_MARGIN = 1e-3
_LARGEST_CORRELATION = 0.9


class PosteriorPoint(NamedTuple):
    """The Gaussian model's log posterior at one point."""

    u: Float[np.ndarray, " u"]
    value: float
    gradient: Float[np.ndarray, " u"]
    point: Point  # of the likelihood
    jacobian: Float[np.ndarray, "k u"]  # of the model's coordinates by `u`
    prior_curvature: Float[np.ndarray, " u"]  # minus the diagonal of the log prior's Hessian


@dataclass(frozen=True, eq=False)
class Approximation:
    """A normal approximation to the posterior.

    With standard normal `z` and `w`, it is `u + factor @ z`, and `means + mean_root @ w` in each
    group.
    """

    surface: Surface
    space: Space
    u: Float[np.ndarray, " u"]
    factor: Float[np.ndarray, "u u"]
    means: Float[np.ndarray, "groups dates"]
    mean_root: Float[np.ndarray, "groups dates dates"]

    def scatter(
        self, random: np.random.Generator
    ) -> tuple[PosteriorPoint, Float[np.ndarray, "groups dates"]]:
        """Draw a start for one chain. Returns it and its `w`."""
        step = _SCATTER * self.factor @ random.standard_normal(len(self.u))
        w = random.standard_normal(self.means.shape)
        means = self.means + np.einsum("gde,ge->gd", self.mean_root, w)
        for share in _SCATTER_SHARES:
            start = _posterior_at(self.surface, self.space, self.u + share * step, means)
            if start.value > -np.inf:
                break
        return start, w


def approximate(
    surface: Surface, space: Space, peak: Climb, extras: Float[np.ndarray, " extras"]
) -> Approximation:
    """Find the mode by Fisher scoring from the likelihood's peak. The `extras` stay as they are."""
    here = _first_point(surface, space, peak, extras)
    k = len(peak.point.x)
    for _ in range(_MOST_SCORING_STEPS):
        precision = _precision(surface, here)
        step = np.zeros(len(here.u))
        step[:k] = np.linalg.solve(precision[:k, :k], here.gradient[:k])
        if step @ here.gradient < _CLOSE:
            break
        step /= max(1, np.abs(step).max() / _WIDEST)
        higher = _higher_along(surface, space, here, step)
        if higher is None:
            break
        here = higher
    factor = np.linalg.cholesky(np.linalg.inv(precision))
    factor[k:] = _EXTRAS_WIDTH * np.eye(len(here.u))[k:]
    point = surface.with_best_means(here.point)
    return Approximation(surface, space, here.u, factor, point.means, surface.mean_root(point.x))


def _higher_along(
    surface: Surface, space: Space, here: PosteriorPoint, step: Float[np.ndarray, " u"]
) -> PosteriorPoint | None:
    """A point along `step` where the posterior is higher, if one is found."""
    for cuts in range(_MOST_TRIALS):
        trial = _posterior_at(surface, space, here.u + step / 3**cuts, here.point.means)
        if trial.value > here.value:
            return trial
    return None


def _posterior_at(
    surface: Surface,
    space: Space,
    u: Float[np.ndarray, " u"],
    means: Float[np.ndarray, "groups dates"],
) -> PosteriorPoint:
    x, jacobian, log_prior, prior_gradient, prior_curvature = map(np.asarray, _expand(space, u))
    point = surface.at(x, means)
    value = point.value + log_prior if np.isfinite(log_prior) else -np.inf
    gradient = point.gradient @ jacobian + prior_gradient
    return PosteriorPoint(u, float(value), gradient, point, jacobian, prior_curvature)


@compiling.kernel
def _expand(space: Space, u: Float[AnyArray, " u"]) -> tuple[Array, Array, Array, Array, Array]:
    """The coordinates and their Jacobian, and then the log prior, its gradient and curvature."""

    def coordinates(u: Array) -> Array:
        x, _, _ = space.place(u)
        return x

    def log_prior(u: Array) -> Array:
        _, _, value = space.place(u)
        return value

    jacobian = jax.jacfwd(coordinates)(u)
    # The priors are independent, so this one product is their Hessian's diagonal.
    gradient, second_derivatives = jax.jvp(jax.grad(log_prior), (u,), (jnp.ones_like(u),))
    x, _, value = space.place(u)
    return x, jacobian, value, gradient, -second_derivatives


def _precision(surface: Surface, at: PosteriorPoint) -> Float[np.ndarray, "u u"]:
    """The likelihood's information on `u`, plus the prior's curvature."""
    of_prior = np.diag(np.maximum(at.prior_curvature, _WIDEST**-2))
    return at.jacobian.T @ surface.information(at.point) @ at.jacobian + of_prior


def _first_point(
    surface: Surface, space: Space, peak: Climb, extras: Float[np.ndarray, " extras"]
) -> PosteriorPoint:
    """A point near the likelihood's peak, which may itself be on a bound or outside the prior."""
    bound = surface.bound
    # This is a real process, once its variances are constant.
    is_coefficient = [slot.kind == "coefficient" for slot in bound.free]
    ordinary = np.where(is_coefficient, 0, generic_point(bound, surface.variance))
    for share in (0, 0.01, 0.1, 0.5, 1):
        x = (1 - share) * peak.point.x + share * ordinary
        values = _strictly_inside(space, bound.to_parameters(x), extras)
        here = _posterior_at(surface, space, space.locate(values), peak.point.means)
        if here.value > -np.inf:
            return here
    raise JaxcovError(
        "No start was found that the priors, the bounds and the fixed values all allow, and that "
        f"is a real random process. Loosen them, or give a start with {option('start')}."
    )


def _strictly_inside(
    space: Space, parameters: Float[np.ndarray, " k"], extras: Float[np.ndarray, " extras"]
) -> Float[np.ndarray, " u"]:
    """The nearest values of the space that are off its bounds. Covariances become correlations."""
    margin = _MARGIN * np.minimum(space.scale, space.upper - space.lower)
    lower = space.lower + margin
    upper = space.upper - margin
    values = np.clip(np.append(parameters, extras), lower, upper)
    for pair in space.correlations:
        if not pair.sampled:
            continue
        limit = pair.limit(values[: len(parameters)], np)
        correlation = parameters[pair.own] / limit if limit > 0 else 0.0
        correlation = np.clip(correlation, -_LARGEST_CORRELATION, _LARGEST_CORRELATION)
        values[pair.own] = np.clip(correlation, lower[pair.own], upper[pair.own])
    return values
