"""A maximum of the likelihood on a grid, with its curvature, its scores and its bootstrap."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple, NoReturn

import numpy as np
from jaxtyping import Float, Int

from jaxcov.errors import JaxcovError, option
from jaxcov.inference.functions import Nulls
from jaxcov.inference.identification import active_constraints, analyse
from jaxcov.inference.refitting import Refitter, Resampling
from jaxcov.inference.resampling import bootstrap_fingerprint, one_at_a_time
from jaxcov.inference.small_samples import cluster_shares
from jaxcov.likelihood.nonlinear.blocks import Posteriors
from jaxcov.likelihood.nonlinear.climb import Climb, climb
from jaxcov.likelihood.nonlinear.likelihood import (
    GridLikelihood,
    Square,
    Vector,
    filter_values,
)
from jaxcov.likelihood.surface import information_factor
from jaxcov.models.bound import BoundModel
from jaxcov.models.model import Model
from jaxcov.moments.covariance_set import CovarianceSet
from jaxcov.moments.first_stage import FirstStageCorrection, normal_equations, unit_scores
from jaxcov.moments.passes import add_all, total
from jaxcov.moments.strata import count_units, sampling_units, unit_numbers
from jaxcov.moments.views import redrawn
from jaxcov.people.histories import Histories
from jaxcov.runtime.checkpoint import Rows
from jaxcov.runtime.precision import in_float64

# A Hessian takes a pass for each parameter, and so many observations give it closely enough.
_OBSERVATIONS_FOR_HESSIAN = 200_000
_STEP = 1e-4  # of a forward difference, in standard errors were the other parameters known


class Curvature(NamedTuple):
    """The penalised log-likelihood's second derivatives."""

    matrix: Square  # minus its Hessian
    by_controls: Float[np.ndarray, "k controls"]  # its gradient's slopes in the first stage


class UnitTotals(NamedTuple):
    """Sums over the people or clusters."""

    products: Square  # of their scores
    occupied: Float[np.ndarray, " states"]  # the weight of their observations at each state


@dataclass(frozen=True, eq=False)
class GridRefitter(Refitter):
    """It has a bootstrap and each unit's influence. Its intervals are from standard errors."""

    model: Model
    covariances: CovarianceSet
    likelihood: GridLikelihood
    top: Climb
    max_iterations: int

    @property
    def bound(self) -> BoundModel:
        return self.likelihood.bound

    @property
    def moments(self) -> CovarianceSet:
        return self.covariances

    @property
    def x(self) -> Vector:
        return self.top.point.x

    @property
    def most_df(self) -> float:
        """The effective number of people or clusters, less 1."""
        shares = cluster_shares(self.moments)
        if shares is None:
            return self.likelihood.survey.n_people - 1
        return max(1 / float(shares @ shares) - 1, 1)

    @property
    def work(self) -> int:
        return self.likelihood.people.outline.n_observations * self.likelihood.n_states**2

    @cached_property
    def information(self) -> Square:
        """The outer product of people's scores, and the penalty."""
        return self.likelihood.information(self.x)

    @cached_property
    def curvature(self) -> Curvature:
        """Difference the gradient. A large panel needs only some of its people for that."""
        sample = self.likelihood.thinned(_OBSERVATIONS_FOR_HESSIAN)
        diagonal = np.diag(self.information)
        steps = _STEP / np.sqrt(np.where(diagonal > 0, diagonal, 1))
        steps = np.where(self.x + steps > self.bound.upper, -steps, steps)
        trials = np.vstack([self.x, self.x + np.diag(steps)])
        points, by_controls = sample.at_each(trials, bool(sample.people.outline.controls))
        gradients = np.array([point.gradient for point in points])
        matrix = (gradients[0] - gradients[1:]) / steps[:, None]
        penalty = sample.penalty(self.x)
        matrix = ((matrix + matrix.T) / 2 - penalty) / sample.share + penalty
        return Curvature(matrix, (by_controls[1:] - by_controls[0]) / steps[:, None] / sample.share)

    def totals(self, with_errors: bool) -> UnitTotals:
        """Make one pass. Only `with_errors` does it allow for the first stage, which is costly."""
        scores = self._scores if with_errors else None
        return add_all(self.likelihood.by_block(self.x, partial(_totals, scores)))

    @in_float64
    def effects(self) -> Float[np.ndarray, "units k"]:
        scores = np.zeros((self.likelihood.people.outline.n_units, len(self.x)))
        for units, own in self.likelihood.by_block(self.x, partial(_numbered, self._scores)):
            scores[units] = own
        active = active_constraints(self.bound, self.x, self.variance)
        directions = analyse(information_factor(self.information), active).inverse_root
        curvature = directions.T @ self.curvature.matrix @ directions
        return scores @ directions @ np.linalg.solve(curvature, directions.T)

    @cached_property
    def _scores(self) -> _UnitScores:
        people = self.likelihood.people
        correction = None
        if people.outline.controls:
            gram = total(people, normal_equations, "Allowing for the first stage").gram
            correction = FirstStageCorrection(self.curvature.by_controls, gram)
        _, jacobian = filter_values(self.bound, self.x)
        in_all = self.top.point.gradient + self.likelihood.pull(self.x)
        shares = cluster_shares(self.moments)
        return _UnitScores(jacobian, in_all, shares, people.outline.n_units, correction)

    def resampled(self, resampling: Resampling) -> Rows:
        how = resampling.how
        if not how.device:
            how = replace(how, device=self.likelihood.filter.platform)
        settings = ["likelihood on a grid", self.likelihood.n_states]
        identity = partial(bootstrap_fingerprint, self, self.model, resampling, settings)
        # Without the people's lanes, which are on a device, it can go to a worker.
        portable = replace(self.likelihood, kept=None)
        refit = partial(_refit, portable, self.x, self.top.curvature, self.max_iterations)
        return one_at_a_time(
            self, refit, resampling._replace(how=how), identity, self.max_iterations
        )

    def at(self, nulls: Nulls, starts: Float[np.ndarray, "trials k"]) -> NoReturn:
        self._refuse_score_tests()

    def at_estimate(self, nulls: Nulls) -> NoReturn:
        self._refuse_score_tests()

    def unit_scores(self, null: Nulls, x: Float[np.ndarray, "1 k"]) -> NoReturn:
        self._refuse_score_tests()

    def _refuse_score_tests(self) -> NoReturn:
        raise JaxcovError(
            f"A likelihood on a grid has no score tests. Use {option('intervals', 'wald')}."
        )


@dataclass(frozen=True, eq=False)
class _UnitScores:
    """Turns people's scores into their units', centred and corrected for leverage.

    For a unit with the share `h` of the sample, that is `(score - h in_all) / sqrt(1 - h)`.
    """

    jacobian: Float[np.ndarray, "values k"]
    in_all: Vector  # the sum of the scores, which the penalty keeps from 0
    shares: Float[np.ndarray, " units"] | None  # of clusters
    n_units: int
    correction: FirstStageCorrection | None

    def of(self, histories: Histories, found: Posteriors) -> Float[np.ndarray, "units k"]:
        scores = found.scores @ self.jacobian
        shares = np.array([1 / self.n_units])
        if self.shares is not None:
            by_person = scores
            scores = np.zeros((count_units(histories), len(self.in_all)))
            np.add.at(scores, sampling_units(histories), by_person)
            shares = self.shares[unit_numbers(histories)]
        if self.correction is not None:
            scores += self.correction.influence(unit_scores(histories))
        return (scores - shares[:, None] * self.in_all) / np.sqrt(1 - shares)[:, None]


def _totals(scores: _UnitScores | None, histories: Histories, found: Posteriors) -> UnitTotals:
    own = np.zeros((0, 0)) if scores is None else scores.of(histories, found)
    return UnitTotals(own.T @ own, found.occupied)


def _numbered(
    scores: _UnitScores, histories: Histories, found: Posteriors
) -> tuple[Int[np.ndarray, " units"], Float[np.ndarray, "units k"]]:
    return unit_numbers(histories), scores.of(histories, found)


@in_float64
def _refit(
    likelihood: GridLikelihood,
    x: Vector,
    curvature: Square,
    max_iterations: int,
    counts: Int[np.ndarray, " units"],
) -> dict[str, np.ndarray]:
    """Fit one replicate, first stage and all, from the sample's estimate and on its grid."""
    people = redrawn(likelihood.people, counts)
    if isinstance(likelihood.people, Histories):
        people = people.in_memory("A bootstrap")
    drawn = likelihood.of_people(people)
    found = climb(drawn, drawn.at(x), max_iterations, curvature)
    status = np.array(int(found.status))
    return {"x": found.point.x, "status": status, "iterations": np.array(found.iterations)}
