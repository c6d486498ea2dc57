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
from jaxcov.distance.profiles import restricted_fits
from jaxcov.distance.redrawing import make_job, run_job
from jaxcov.distance.robust_variance import RobustVariance
from jaxcov.distance.score_tests import FittedSample
from jaxcov.inference.constraints import Boundary
from jaxcov.inference.diagnosis import SINGULAR_WEIGHTS
from jaxcov.inference.functions import Nulls
from jaxcov.inference.identification import snap_to_bounds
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
    def tested_sample(self) -> FittedSample:
        """The same with the bias of its score, which only tests need."""
        return self.sample.for_tests(np)

    @in_float64
    def at(self, nulls: Nulls, starts: Float[np.ndarray, "trials k"]) -> Trials:
        """Fit under each null, and test it. One that no fit can hold has an infinite gap."""
        problem = replace(self.problem, solver=self.problem.solver.for_trials())
        fits = restricted_fits(problem, nulls, starts[:, None])
        held = np.isfinite(fits.objective)
        x = snap_to_bounds(self.bound, fits.x, self.variance)
        found = self._scored(nulls, np.where(held[:, None], x, self.x))
        gap = np.where(held, found.scores.gap, np.inf)
        return found._replace(scores=found.scores._replace(gap=gap))

    @in_float64
    def at_estimate(self, nulls: Nulls) -> Trials:
        x = np.tile(self.x, (len(nulls.which), 1))
        return self._scored(nulls, x)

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
        with np.errstate(all="ignore"):
            return self.sample.covariance(np)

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

    def _scored(self, nulls: Nulls, x: Float[np.ndarray, "trials k"]) -> Trials:
        """Test each null at its fit. As many as memory holds share one pass over the people."""
        n_rows = 2 * nulls.which.shape[1] + 1
        bytes_each = _BYTES_PER_ENTRY * n_rows * len(self.problem.target.values)
        size = how_many(bytes_each, within=_BYTES_FOR_TRIALS, most=_MOST_TRIALS)
        parts: list[Scores] = []
        for first in range(0, len(x), size):
            some = slice(first, first + size)
            with np.errstate(all="ignore"):  # a trial may overflow, and is then rejected
                parts.append(self.tested_sample.scores(nulls.take(some), x[some], np))
        found = jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)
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
