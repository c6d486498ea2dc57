"""What inference asks of an estimator: to fit again, under a restriction or to other counts."""

from __future__ import annotations

import abc
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxcov.inference.functions import Nulls
from jaxcov.inference.trials import Trials
from jaxcov.models.bound import BoundModel
from jaxcov.moments.moment_set import MomentSet
from jaxcov.runtime.batch import Execution
from jaxcov.runtime.checkpoint import Rows


class Resampling(NamedTuple):
    """The bootstrap that was asked for."""

    replicates: int
    seed: int
    how: Execution
    blocks: int | None = None  # if random blocks of people are drawn


class Refitter(abc.ABC):
    """An estimator at its estimate, with its data still at hand.

    Score intervals, tests, comparisons and the bootstrap know no more of an estimator than this.
    A unit is a person, or a cluster of them. `k` counts the solver's coordinates.
    """

    # What it means for a replicate if the solver meets a value that is not finite.
    not_finite = "not finite"

    @property
    @abc.abstractmethod
    def bound(self) -> BoundModel:
        """The model, on the dates of the data."""

    @property
    @abc.abstractmethod
    def moments(self) -> MomentSet:
        """The moments of the data, which lead to its people."""

    @property
    @abc.abstractmethod
    def x(self) -> Float[np.ndarray, " k"]:
        """The estimate."""

    @property
    def variance(self) -> float:
        """That of earnings, which sets the scale of the parameters."""
        return self.moments.typical_variance

    @property
    @abc.abstractmethod
    def most_df(self) -> float:
        """The number of units, less one."""

    @property
    @abc.abstractmethod
    def work(self) -> int:
        """The cost of one iteration of a fit, counted in entries of a Jacobian."""

    @abc.abstractmethod
    def at(self, nulls: Nulls, starts: Float[np.ndarray, "trials k"]) -> Trials:
        """Fit again under each of the `nulls`, and give the score tests' steps from there."""

    def choose_starts(
        self, nulls: Nulls, starts: Float[np.ndarray, "trials starts k"]
    ) -> Float[np.ndarray, "trials k"]:
        """Choose a start for each null. The first is a fit nearby, and the others are guesses."""
        return starts[:, 0]

    @abc.abstractmethod
    def at_estimate(self, nulls: Nulls) -> Trials:
        """The same for `nulls` that the estimate satisfies, which need no fit."""

    def on_tangents(self, nulls: Nulls) -> Trials | None:
        """Approximate `at` near the estimate, with no fit, or give None if that can't be done.

        Each null holds one function. Steps are NaN where the tangent breaks a constraint.
        """
        return None

    @abc.abstractmethod
    def resampled(self, resampling: Resampling) -> Rows:
        """Fit again to redrawn people, with a row of `x` and a `status` for each replicate.

        `inference.resampling.one_at_a_time` does this for any function of the units' counts.
        """

    @abc.abstractmethod
    def effects(self) -> Float[np.ndarray, "units k"]:
        """About how far each unit moves the estimate, whether or not the model is true."""

    def sandwich_effects(self) -> Float[np.ndarray, "units k"]:
        """The same as the plain sandwich has them, which Wald's tests go with."""
        return self.effects()

    @abc.abstractmethod
    def unit_scores(
        self, null: Nulls, x: Float[np.ndarray, "1 k"]
    ) -> Float[np.ndarray, "units 2 q"]:
        """Each unit's part in the two tests' steps from the restricted fit at `x`."""


def approach(refitter: Refitter, null: Nulls) -> Trials:
    """The trial of one `null`, by way of values between it and the estimate."""
    x = refitter.x[None]
    at_estimate = null.linearized(x, np)[0]
    for share_left in (0.75, 0.5, 0.25, 0):
        values = null.values + share_left * (at_estimate - null.values)
        found = refitter.at(null._replace(values=values), x)
        x = found.x
    return found
