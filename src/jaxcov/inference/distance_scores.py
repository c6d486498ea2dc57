"""A minimum-distance estimate as a `ScoreTest`."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import jax
import numpy as np
from jaxtyping import Float

from jaxcov.inference.constraints import Boundary
from jaxcov.inference.derivatives import Derivatives
from jaxcov.inference.estimate import Estimate, Problem
from jaxcov.inference.functions import Nulls
from jaxcov.inference.identification import snap_to_bounds
from jaxcov.inference.profiles import restricted_fits
from jaxcov.inference.robust_variance import RobustVariance
from jaxcov.inference.score_tests import (
    Rows,
    Sample,
    robust_covariance,
    sample_at,
    score_rows,
    scores,
)
from jaxcov.inference.trials import Scores, Trials
from jaxcov.models.bound import BoundModel
from jaxcov.runtime.memory import how_many
from jaxcov.runtime.precision import in_float64


@dataclass(frozen=True, eq=False)
class DistanceScores:
    estimate: Estimate

    @property
    def bound(self) -> BoundModel:
        return self.estimate.problem.bound

    @property
    def x(self) -> np.ndarray:
        return self.estimate.x

    @property
    def variance(self) -> float:
        return self.estimate.problem.variance

    @property
    def most_df(self) -> float:
        return float(self.sample.robust.most_df)

    @property
    def work(self) -> int:
        return self.estimate.problem.solver.distance.entries

    @cached_property
    def _for_trials(self) -> Problem:
        return replace(self.estimate.problem, solver=self.estimate.problem.solver.for_trials())

    @cached_property
    @in_float64
    def sample(self) -> Sample:
        problem = self.estimate.problem
        derivatives = Derivatives.of(problem.solver.distance, problem.target)
        boundary, robust = Boundary.of(self.bound, self.variance), RobustVariance.of(problem)
        return sample_at(derivatives, boundary, robust, problem.moments.variance, self.x, np)

    @in_float64
    def at(self, nulls: Nulls, starts: np.ndarray) -> Trials:
        fits = restricted_fits(self._for_trials, nulls, starts[:, None])
        held, x = np.isfinite(fits.objective), snap_to_bounds(self.bound, fits.x, self.variance)
        found = self._scored(nulls, np.where(held[:, None], x, self.x))
        gap = np.where(held, found.scores.gap, np.inf)
        return found._replace(scores=found.scores._replace(gap=gap))

    @in_float64
    def at_estimate(self, nulls: Nulls) -> Trials:
        return self._scored(nulls, np.tile(self.x, (len(nulls.which), 1)))

    @in_float64
    def covariance(self) -> Float[np.ndarray, "k k"]:
        with np.errstate(all="ignore"):  # as where the fit ran off
            return robust_covariance(self.sample, np)

    @in_float64
    def unit_scores(
        self, null: Nulls, x: Float[np.ndarray, "1 k"]
    ) -> Float[np.ndarray, "units 2 q"]:
        """Each person's or cluster's part in the two steps from one restricted fit."""
        robust, rows = self.sample.robust, self._rows(null, x).rows[0, :-1]
        found = self.estimate.problem.moments.influence.scores((rows * robust.gain).T)
        if robust.unit_gain is not None:
            found *= robust.unit_gain[:, None]
        return found.reshape(len(found), 2, -1)

    def _rows(self, nulls: Nulls, x: Float[np.ndarray, "trials k"]) -> Rows:
        at_estimate = nulls.linearized(np.broadcast_to(self.x, x.shape), np)[1]
        return score_rows(self.sample, x, nulls.linearized(x, np)[1], at_estimate, np)

    def _scored(self, nulls: Nulls, x: np.ndarray) -> Trials:
        """As many trials as memory holds share one pass over the people."""
        each = 64 * (2 * nulls.which.shape[1] + 1) * len(self.estimate.fitted)
        size, parts = how_many(each, within=2**29, most=256), list[Scores]()
        for first in range(0, len(x), size):
            some = slice(first, first + size)
            with np.errstate(all="ignore"):  # a trial may overflow, and is then rejected
                rows = self._rows(nulls.take(some), x[some])
                parts.append(scores(self.sample, x[some], rows, np))
        found = jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)
        return Trials(x, nulls.linearized(x, np)[0], found)
