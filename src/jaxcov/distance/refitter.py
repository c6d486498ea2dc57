"""A minimum-distance estimate as a `Refitter`."""

from __future__ import annotations

import abc
from dataclasses import dataclass, replace
from functools import cached_property

import jax
import numpy as np
from jaxtyping import Float

from jaxcov.distance.derivatives import Derivatives
from jaxcov.distance.estimate import Estimate, Problem
from jaxcov.distance.padded_cells import for_one_fit
from jaxcov.distance.profiles import RestrictedFits, restricted_fits
from jaxcov.distance.redrawing import make_job, run_job
from jaxcov.distance.robust_variance import RobustVariance, Spread
from jaxcov.distance.score_tests import FittedSample
from jaxcov.inference.constraints import Boundary
from jaxcov.inference.diagnosis import SINGULAR_WEIGHTS
from jaxcov.inference.functions import Nulls
from jaxcov.inference.identification import generic_point, snap_to_bounds
from jaxcov.inference.refitting import Refitter, Resampling
from jaxcov.inference.resampling import require_resampling
from jaxcov.inference.trials import Scores, Trials
from jaxcov.models.bound import BoundModel
from jaxcov.moments.moment_set import MomentSet
from jaxcov.runtime.batch import Job
from jaxcov.runtime.checkpoint import Rows
from jaxcov.runtime.memory import how_many
from jaxcov.runtime.precision import in_float64

# Trials share a pass over the people if their rows of derivatives fit in these bytes,
_BYTES_FOR_TRIALS = 2**29
# up to this many at once.
_MOST_TRIALS = 256
# There is room for about eight copies of those rows, in double precision.
_BYTES_PER_ENTRY = 64
# Tangents need an information matrix whose correlations are this far from singular,
_LEAST_EIGENVALUE = 1e-10
# and so many degrees of freedom that no critical value is 1% above the normal's.
_FEWEST_DF = 125


class DistanceRefitter(Refitter):
    """The refits and score tests of a minimum-distance fit, exact or simulated."""

    not_finite = SINGULAR_WEIGHTS

    @property
    @abc.abstractmethod
    def estimate(self) -> Estimate:
        """The minimum of the problem that refits solve."""

    @property
    @abc.abstractmethod
    def problem(self) -> Problem:
        """The problem that refits solve."""

    @property
    def most_df(self) -> float:
        return float(self.sample.robust.most_df)

    @property
    def work(self) -> int:
        return self.problem.solver.prediction.entries

    @cached_property
    @in_float64
    def sample(self) -> FittedSample:
        """The sample at the estimate, from which robust standard errors and tests follow."""
        derivatives = Derivatives.of(self.problem.solver.prediction, self.problem.target)
        boundary = Boundary.of(self.bound, self.variance)
        robust = RobustVariance.of(self.problem)
        robust = robust._replace(small=for_one_fit(robust.small, self.problem.solver.prediction))
        variance = self.moments.known_variance()
        with np.errstate(all="ignore"):  # as where the fit ran off
            return FittedSample.of(derivatives, boundary, robust, variance, self.x, np)

    @cached_property
    @in_float64
    def tested_sample(self) -> FittedSample:
        """The same with the bias of its score, which only tests need."""
        sample = self.sample
        derivatives = sample.derivatives
        # A user's component may have branches, so that no one point shows all its derivatives.
        if derivatives.prediction.is_large and sample.misfit is None and not self.bound.code:
            generic = generic_point(self.bound, self.variance)
            sample = sample._replace(derivatives=derivatives.with_sparse_hessians(generic))
        return sample.for_tests(np)

    @in_float64
    def at(self, nulls: Nulls, starts: Float[np.ndarray, "trials k"]) -> Trials:
        """Fit under each null, and test it. One that no fit can hold has an infinite gap."""
        problem = replace(self.problem, solver=self.problem.solver.for_trials())
        return self.tested(nulls, restricted_fits(problem, nulls, starts[:, None]))

    def tested(self, nulls: Nulls, fits: RestrictedFits) -> Trials:
        """Take the score tests from each null's fit."""
        held = np.isfinite(fits.objective)
        x = snap_to_bounds(self.bound, fits.x, self.variance)
        found = self._scored(self.tested_sample, nulls, np.where(held[:, None], x, self.x))
        gap = np.where(held, found.scores.gap, np.inf)
        return found._replace(scores=found.scores._replace(gap=gap))

    @in_float64
    def at_estimate(self, nulls: Nulls) -> Trials:
        return self._scored(self.tested_sample, nulls, self.x[None])

    def near(self, x: Float[np.ndarray, " k"]) -> DistanceRefitter:
        """Return the refitter for refits around `x`. An exact prediction holds everywhere."""
        return self

    def resampled(self, resampling: Resampling) -> Rows:
        return run_job(self.estimate, self.bootstrap_job(resampling), resampling)

    def bootstrap_job(
        self, resampling: Resampling, recentre: Float[np.ndarray, " moments"] | None = None
    ) -> Job:
        """Set up the bootstrap. `recentre` is taken off every replicate's moments."""
        require_resampling(self, resampling)
        return make_job(self, self.estimate, resampling, recentre)

    @in_float64
    def covariance(self) -> Float[np.ndarray, "k k"]:
        """Return the robust covariance of the estimate, equation (45)."""
        return self._spread_of_estimate.cov[0].copy()

    @cached_property
    @in_float64
    def _spread_of_estimate(self) -> Spread:
        with np.errstate(all="ignore"):
            return self.sample.spread_of_estimate(np)

    @in_float64
    def effects(self) -> Float[np.ndarray, "units k"]:
        """Return about how far each unit moves the estimate, whether or not the model is true."""
        with np.errstate(all="ignore"):
            rows = self.sample.response(np)[0] * self.sample.robust.gain
        return self.moments.influence.scores(rows.T)

    def sandwich_effects(self) -> Float[np.ndarray, "units k"]:
        """Return each unit's influence on the estimate, as the plain sandwich has it."""
        return self.moments.influence.scores(self.estimate.sensitivity())

    @in_float64
    def unit_scores(
        self, null: Nulls, x: Float[np.ndarray, "1 k"]
    ) -> Float[np.ndarray, "units 2 q"]:
        """Return each unit's part in the two tests' steps from `x`, the fit under one null."""
        robust = self.sample.robust
        linearized = self.sample.linearized_steps(null, x, np)
        steps_by_moments = linearized.by_moments[0, :-1]  # the last row is the gap's
        found = self.moments.influence.scores((steps_by_moments * robust.gain).T)
        if robust.unit_gain is not None:
            found *= robust.unit_gain[:, None]
        return found.reshape(len(found), 2, -1)

    def _scored(
        self, sample: FittedSample, nulls: Nulls, x: Float[np.ndarray, "#trials k"]
    ) -> Trials:
        """Test each null at its fit. As many as memory holds share one pass over the people."""
        n_trials = len(nulls.which)
        n_rows = 2 * nulls.which.shape[1] + 1
        bytes_each = _BYTES_PER_ENTRY * n_rows * len(self.problem.target.values)
        size = how_many(bytes_each, within=_BYTES_FOR_TRIALS, most=_MOST_TRIALS)
        parts: list[Scores] = []
        for first in range(0, n_trials, size):
            some = slice(first, first + size)
            fits = x if len(x) == 1 else x[some]
            with np.errstate(all="ignore"):  # a trial may overflow, and is then rejected
                parts.append(sample.scores(nulls.take(some), fits, np))
        found = jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)
        x = np.array(np.broadcast_to(x, (n_trials, x.shape[1])))
        values, _ = nulls.linearized(x, np)
        return Trials(x, values, found)


@dataclass(frozen=True, eq=False)
class ExactRefitter(DistanceRefitter):
    """The refitter of covariances in closed form, which solves the fit's very problem again."""

    minimum: Estimate

    @property
    def estimate(self) -> Estimate:
        return self.minimum

    @property
    def problem(self) -> Problem:
        return self.minimum.problem

    @property
    def bound(self) -> BoundModel:
        return self.problem.bound

    @property
    def moments(self) -> MomentSet:
        return self.problem.moments

    @property
    def x(self) -> Float[np.ndarray, " k"]:
        return self.minimum.x

    @in_float64
    def choose_starts(
        self, nulls: Nulls, starts: Float[np.ndarray, "trials starts k"]
    ) -> Float[np.ndarray, "trials k"]:
        """Take whichever start fits best once it is put on its null, as a coordinate's can be."""
        if nulls.functions is not None or (starts == starts[:, :1]).all():
            return starts[:, 0]
        bound = self.bound
        n_trials, n_starts, size = starts.shape
        held = np.clip(starts, bound.lower, bound.upper)
        np.put_along_axis(held, nulls.which[:, None], nulls.values[:, None], axis=2)
        with np.errstate(all="ignore"):  # a guess may overflow
            objective = self.sample.derivatives.objective(held.reshape(-1, size), np)
        objective = np.nan_to_num(objective, nan=np.inf).reshape(n_trials, n_starts)
        return held[np.arange(n_trials), objective.argmin(axis=1)]

    @in_float64
    def on_tangents(self, nulls: Nulls) -> Trials | None:
        # Functions come first, since the tangent space may take passes over the people.
        if nulls.functions is not None or self._tangent_sample is None:
            return None
        sample = self._tangent_sample
        which = nulls.which[:, 0]
        offsets = nulls.values[:, 0] - self.x[which]
        if not offsets.any():
            return self._scored(sample, nulls, self.x[None])
        # To first order, holding a coordinate moves the fit along that column of the response.
        response = sample.response_to_score(np)
        with np.errstate(all="ignore"):  # a coordinate on its bound has no tangent
            x = self.x + response[which] * (offsets / response[which, which])[:, None]
            boundary = sample.optimum.boundary
            is_inside = (boundary.slack(x, np) > 0) | sample.optimum.binding
        feasible = is_inside.all(axis=1) & np.isfinite(x).all(axis=1)
        found = self._scored(sample, nulls, np.where(feasible[:, None], x, self.x))
        steps = np.where(feasible[:, None, None], found.scores.steps, np.nan)
        # A point on the tangent is no fit, so its gap from the best one says nothing.
        return found._replace(scores=found.scores._replace(steps=steps, gap=np.zeros(len(x))))

    @cached_property
    def _tangent_sample(self) -> FittedSample | None:
        """The tested sample in its tangent space, where trials are costly and that is safe."""
        sample = self.sample
        is_large = sample.robust.is_large_sample and self.problem.solver.large
        # The error of estimated weights is not linear in the moments.
        if not is_large or sample.weights is not None:
            return None
        of_estimate = self._spread_of_estimate
        information = sample.optimum.information
        lengths = np.sqrt(np.diag(information))
        with np.errstate(all="ignore"):
            scaled = np.nan_to_num(information / lengths / lengths[:, None])
        has_full_rank = np.linalg.eigvalsh(scaled)[0] > _LEAST_EIGENVALUE
        if not (has_full_rank and of_estimate.df.min() >= _FEWEST_DF):
            return None
        return self.tested_sample.in_tangent_space(of_estimate)
