"""A minimum-distance estimate as a `ScoreTest`."""

from __future__ import annotations

import abc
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
from jaxcov.inference.score_tests import FittedSample
from jaxcov.inference.trials import Scores, Trials
from jaxcov.models.bound import BoundModel
from jaxcov.moments.variance import SamplingVariance
from jaxcov.runtime.memory import how_many
from jaxcov.runtime.precision import in_float64


class DistanceScores(abc.ABC):
    """For any distance between a model's predictions and their targets."""

    @property
    @abc.abstractmethod
    def problem(self) -> Problem: ...

    @property
    @abc.abstractmethod
    def x(self) -> np.ndarray: ...

    @abc.abstractmethod
    def sampling_variance(self) -> tuple[RobustVariance, SamplingVariance]: ...

    @property
    def bound(self) -> BoundModel:
        return self.problem.bound

    @property
    def variance(self) -> float:
        return self.problem.variance

    @property
    def most_df(self) -> float:
        return float(self.sample.robust.most_df)

    @property
    def work(self) -> int:
        return self.problem.solver.distance.entries

    @cached_property
    @in_float64
    def sample(self) -> FittedSample:
        derivatives = Derivatives.of(self.problem.solver.distance, self.problem.target)
        boundary = Boundary.of(self.bound, self.variance)
        with np.errstate(all="ignore"):  # as where the fit ran off
            return FittedSample.of(derivatives, boundary, *self.sampling_variance(), self.x, np)

    @cached_property
    def _for_tests(self) -> FittedSample:
        return self.sample.for_tests(np)

    @in_float64
    def at(self, nulls: Nulls, starts: np.ndarray) -> Trials:
        problem = replace(self.problem, solver=self.problem.solver.for_trials())
        fits = restricted_fits(problem, nulls, starts[:, None])
        held, x = np.isfinite(fits.objective), snap_to_bounds(self.bound, fits.x, self.variance)
        found = self._scored(nulls, np.where(held[:, None], x, self.x))
        gap = np.where(held, found.scores.gap, np.inf)
        return found._replace(scores=found.scores._replace(gap=gap))

    @in_float64
    def at_estimate(self, nulls: Nulls) -> Trials:
        return self._scored(nulls, np.tile(self.x, (len(nulls.which), 1)))

    def effects(self) -> Float[np.ndarray, "units k"] | None:
        return None

    def _scored(self, nulls: Nulls, x: np.ndarray) -> Trials:
        """As many trials as memory holds share one pass over the people."""
        each = 64 * (2 * nulls.which.shape[1] + 1) * len(self.problem.target.values)
        size, parts = how_many(each, within=2**29, most=256), list[Scores]()
        for first in range(0, len(x), size):
            some = slice(first, first + size)
            with np.errstate(all="ignore"):  # a trial may overflow, and is then rejected
                parts.append(self._for_tests.scores(nulls.take(some), x[some], np))
        found = jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)
        return Trials(x, nulls.linearized(x, np)[0], found)


@dataclass(frozen=True, eq=False)
class CovarianceScores(DistanceScores):
    estimate: Estimate

    @property
    def problem(self) -> Problem:
        return self.estimate.problem

    @property
    def x(self) -> np.ndarray:
        return self.estimate.x

    def sampling_variance(self) -> tuple[RobustVariance, SamplingVariance]:
        return RobustVariance.of(self.problem), self.problem.moments.known_variance()

    @in_float64
    def covariance(self) -> Float[np.ndarray, "k k"]:
        with np.errstate(all="ignore"):
            return self.sample.covariance(np)

    @in_float64
    def effects(self) -> Float[np.ndarray, "units k"] | None:
        if self.problem.moments.sample is None:
            return None
        with np.errstate(all="ignore"):
            rows = self.sample.response(np)[0] * self.sample.robust.gain
        return self.problem.moments.influence.scores(rows.T)

    @in_float64
    def unit_scores(
        self, null: Nulls, x: Float[np.ndarray, "1 k"]
    ) -> Float[np.ndarray, "units 2 q"]:
        """Each person's or cluster's part in the two steps from one restricted fit."""
        robust, rows = self.sample.robust, self.sample.rows(null, x, np).rows[0, :-1]
        found = self.problem.moments.influence.scores((rows * robust.gain).T)
        if robust.unit_gain is not None:
            found *= robust.unit_gain[:, None]
        return found.reshape(len(found), 2, -1)
