"""A maximum-likelihood estimate as a `Refitter`."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial

import jax
import numpy as np
from jaxtyping import Float

from jaxcov.distance.profiles import held_starts
from jaxcov.distance.robust_variance import degrees_of_freedom, unit_sums
from jaxcov.inference.constraints import Boundary
from jaxcov.inference.functions import Nulls
from jaxcov.inference.identification import snap_to_bounds
from jaxcov.inference.newton_steps import Optimum, Quadratics, Steps
from jaxcov.inference.refitting import Refitter, Resampling
from jaxcov.inference.resampling import bootstrap_fingerprint, one_at_a_time
from jaxcov.inference.small_samples import cluster_shares
from jaxcov.inference.trials import Scores, Trials
from jaxcov.likelihood.device import running_on
from jaxcov.likelihood.maximum import Climb, maximize_nearby
from jaxcov.likelihood.redrawing import RedrawnLikelihood
from jaxcov.likelihood.sandwich import Curvature, curvature_at, unit_scores_at
from jaxcov.likelihood.surface import Point, Surface
from jaxcov.models.bound import BoundModel
from jaxcov.moments.covariance_set import CovarianceSet
from jaxcov.runtime.checkpoint import Rows
from jaxcov.runtime.precision import in_float64
from jaxcov.solve.conditions import Goal

_MOST_ITERATIONS = 60  # of a restricted fit, which starts near its maximum
_WORK_PER_ENTRY = 100  # a fit that is steered from the host, against one in a kernel


@dataclass(frozen=True, eq=False)
class LikelihoodRefitter(Refitter):
    """A likelihood with its maximum, `top`, to be fitted again under nulls or on resamples."""

    surface: Surface
    top: Climb
    max_iterations: int
    device: jax.Device

    @property
    def bound(self) -> BoundModel:
        return self.surface.bound

    @property
    def x(self) -> Float[np.ndarray, " k"]:
        return self.top.point.x

    @property
    def moments(self) -> CovarianceSet:
        return self.surface.moments

    @property
    def most_df(self) -> float:
        """The effective number of people or clusters, less 1."""
        shares = cluster_shares(self.surface.moments)
        if shares is None:
            return self.surface.data.n_people - 1
        return max(1 / float(shares @ shares) - 1, 1)

    @property
    def work(self) -> int:
        return _WORK_PER_ENTRY * self.surface.data.y.size * len(self.x)

    @cached_property
    def curvature(self) -> Curvature:
        return curvature_at(self.surface, self.top.point)

    @cached_property
    def top_scores(self) -> Float[np.ndarray, "units k"]:
        """Each person's or cluster's score at the maximum."""
        return self._unit_scores(self.surface, self.top.point)

    def _unit_scores(self, surface: Surface, point: Point) -> Float[np.ndarray, "units k"]:
        """Centre each person's or cluster's score, and correct it for their leverage.

        For a unit with the share `h` of the sample, that is `(score - h total) / sqrt(1 - h)`.
        """
        scores = unit_scores_at(surface, point, self.curvature)
        shares = cluster_shares(self.surface.moments)
        if shares is None:
            shares = np.full(len(scores), 1 / len(scores))
        centred = scores - np.outer(shares, scores.sum(axis=0))
        return centred / np.sqrt(1 - shares)[:, None]

    @in_float64
    def at(self, nulls: Nulls, starts: Float[np.ndarray, "trials k"]) -> Trials:
        with running_on(self.device):
            climbs = [self._climb(nulls.take([i]), start) for i, start in enumerate(starts)]
            # The maximum stands in where a null has no likelihood, and an infinite gap rejects it.
            usable = [self.top if climb is None else climb for climb in climbs]
            found = self._scored(nulls, usable)
        is_impossible = [climb is None for climb in climbs]
        gap = np.where(is_impossible, np.inf, found.scores.gap)
        return found._replace(scores=found.scores._replace(gap=gap))

    @in_float64
    def at_estimate(self, nulls: Nulls) -> Trials:
        with running_on(self.device):
            return self._scored(nulls, [self.top] * len(nulls.which))

    @in_float64
    def effects(self) -> Float[np.ndarray, "units k"]:
        with running_on(self.device):
            return self.top_scores @ self._optimum.response(self.curvature.matrix, np)

    @in_float64
    def unit_scores(
        self, null: Nulls, x: Float[np.ndarray, "1 k"]
    ) -> Float[np.ndarray, "units 2 q"]:
        with running_on(self.device):
            climb = self._climb(null, x[0])
            if climb is None:
                climb = self.top
            responses = self._steps(null, [climb]).responses[0]
            scores = self._unit_scores(self._for_trials, climb.point)
            return np.einsum("uk,tqk->utq", scores, responses)

    def resampled(self, resampling: Resampling) -> Rows:
        how = resampling.how
        if not how.device:
            how = replace(how, device=self.device.platform)
        model = self.surface.model
        identity = partial(bootstrap_fingerprint, self, model, resampling, ["likelihood"])
        refit = RedrawnLikelihood.of(self.surface, self.top.point, self.max_iterations)
        return one_at_a_time(
            self, refit, resampling._replace(how=how), identity, self.max_iterations
        )

    @cached_property
    def _for_trials(self) -> Surface:
        """Trial fits call their kernels hundreds of times, so those are worth optimising."""
        return replace(self.surface, little_work=False)

    @cached_property
    def _optimum(self) -> Optimum:
        boundary = Boundary.of(self.bound, self.variance)
        return Optimum.of(boundary, self.x, self.top.point.gradient, self.top.information, np)

    def _climb(self, null: Nulls, start: Float[np.ndarray, " k"]) -> Climb | None:
        """Maximise the likelihood under this `null`. Return None if there is none under it."""
        (x,), (lower,), (upper,), (possible,) = held_starts(
            self.bound, self.variance, null, start[None]
        )
        held = replace(self.bound, lower=lower, upper=upper)
        surface = replace(self._for_trials, bound=held)
        point = surface.at(x, self.top.point.means)
        if not possible or point.value == -np.inf:
            return None
        equality = None
        if null.functions is not None:
            equality = (null.functions, Goal(null.which[0], null.values[0]))
        climb = maximize_nearby(surface, point, equality, _MOST_ITERATIONS)
        x = snap_to_bounds(self.bound, climb.point.x, self.variance)
        exists = climb.point.value > -np.inf and np.isfinite(climb.information).all()
        if not exists:
            return None
        return climb._replace(point=climb.point._replace(x=x))

    def _steps(self, nulls: Nulls, climbs: list[Climb]) -> Steps:
        """The two tests' steps from each of these restricted fits."""
        x = np.array([climb.point.x for climb in climbs])
        gradients = np.array([climb.point.gradient for climb in climbs])
        information = np.array([climb.information for climb in climbs])
        # How the model is wrong shows in the Hessian at the top.
        hessian = information + self.curvature.matrix - self.top.information
        return self._optimum.steps(Quadratics(x, gradients, information, hessian), nulls, np)

    def _scored(self, nulls: Nulls, climbs: list[Climb]) -> Trials:
        """Compute the score tests of each null, from the fit that is restricted to it."""
        top = self.top
        n_trials = len(climbs)
        x = np.array([climb.point.x for climb in climbs])
        information = np.array([climb.information for climb in climbs])
        steps = self._steps(nulls, climbs)

        # The scores' variance is needed along each tested step, and along the way to the maximum.
        to_top = self.x - x
        responses = steps.responses.reshape(n_trials, -1, len(self.x))
        directions = np.hstack([responses, to_top[:, None]])
        sums = []
        for climb, own in zip(climbs, directions, strict=True):
            units = self.top_scores
            if climb is not top:
                units = self._unit_scores(self._for_trials, climb.point)
            sums.append(unit_sums(None, None, (1, len(own)), units @ own.T, None))
        total = jax.tree.map(lambda *leaves: np.concatenate(leaves), *sums)
        df = degrees_of_freedom(total, self.surface.moments.n_units, self.most_df, np)

        # Divided by the score's standard error along that way, the gap is the root of the scaled
        # likelihood ratio.
        losses = [top.point.value - climb.point.value for climb in climbs]
        ratios = 2 * np.maximum(losses, 0)
        squared_distances = np.einsum("ti,tij,tj->t", to_top, information, to_top)
        gap = np.sqrt(ratios * squared_distances)
        moves = np.hstack([steps.tested.reshape(n_trials, -1), gap[:, None]])
        scores = Scores.of(moves, total.products, df, steps.is_convex, np)
        return Trials(x, nulls.linearized(x, np)[0], scores)
