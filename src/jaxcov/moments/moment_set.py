"""The values of any statistic, as a record that an estimator can match."""

from __future__ import annotations

import abc
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxcov.errors import JaxcovError, Notice, option
from jaxcov.moments.date_pairs import DatePairs
from jaxcov.moments.panel_variance import PanelVariance
from jaxcov.moments.sample import Sample
from jaxcov.moments.variance import GivenOmega, OmegaFactor
from jaxcov.people.histories import People

KnownVariance = PanelVariance | GivenOmega | OmegaFactor


class Remeasured(NamedTuple):
    """The same moments in other people, such as a bootstrap replicate's."""

    values: Float[np.ndarray, " moments"]
    n: Float[np.ndarray, " moments"]  # 0 where a moment no longer exists
    variance: PanelVariance
    # As in `Target`. Only an exact prediction of covariances can follow these.
    cell_weights: Float[np.ndarray, "cells moments"] | None = None
    cell_averages: object = None


class MomentSet(abc.ABC):
    """Moments with their counts and their sampling variance: covariances, or facts.

    Weights, standard errors, tests and the bootstrap need no more of them than this.
    """

    values: Float[np.ndarray, " moments"]
    n: Int[np.ndarray, " moments"] | None  # the people behind each
    variance: KnownVariance | None
    notices: tuple[Notice, ...]
    # Those who enter any moment, and their levels or changes that do.
    n_people: int | None
    n_observations: int | None
    n_units: int | None  # people, or clusters of them
    protected: bool  # by suppression, so that no difference between moments rests on few people

    def __len__(self) -> int:
        return len(self.values)

    @property
    @abc.abstractmethod
    def dates(self) -> DatePairs:
        """Those that the model is laid on."""

    @property
    @abc.abstractmethod
    def sample(self) -> Sample | None:
        """The panel behind them. It is None if they came from a file."""

    @property
    @abc.abstractmethod
    def typical_variance(self) -> float:
        """The variance of y, or the nearest that these moments come to it."""

    @property
    def are_centred_products(self) -> bool:
        """Whether each is a covariance about its own means, which use up two of its people."""
        return False

    @abc.abstractmethod
    def keep(self, keep: Bool[np.ndarray, " moments"], reason: str) -> Self:
        """Only these, with a note that gives the `reason` for leaving out the others."""

    @abc.abstractmethod
    def remeasured(self, people: People) -> Remeasured:
        """Take them again in `people`, who were drawn from this sample."""

    @abc.abstractmethod
    def labels(self) -> pd.Index:
        """What tells each from the others, for the rows of a table."""

    @abc.abstractmethod
    def beside(self, fitted: Float[np.ndarray, " moments"]) -> pd.DataFrame:
        """A row for each, with its `fitted` value."""

    @abc.abstractmethod
    def describe(self) -> str:
        """What they are, in a line."""

    @abc.abstractmethod
    def describe_sample(self) -> str:
        """Whom they are of, in a line."""

    def identity(self) -> list:
        """What tells these moments from others, in a checkpoint."""
        return self.labels().tolist()

    @property
    def people(self) -> People | None:
        return None if self.sample is None else self.sample.people

    @property
    def min_count(self) -> int:
        """The fewest people that a moment may rest on, or 0 if that is unknown."""
        return 0 if self.sample is None else self.sample.min_count

    @property
    def influence(self) -> PanelVariance:
        """For callers that know the people to be at hand."""
        assert isinstance(self.variance, PanelVariance)
        return self.variance

    def known_people(self, purpose: str) -> People:
        if self.people is None:
            raise JaxcovError(
                f"{purpose} needs people, but these moments came without them. Run it on the panel."
            )
        return self.people

    def known_variance(self) -> KnownVariance:
        if self.variance is None:
            raise JaxcovError(
                "These moments came without their covariance, Omega. Supply it with "
                f"{option('omega')}, or start from the panel."
            )
        return self.variance

    def counts(self, purpose: str) -> Int[np.ndarray, " moments"]:
        if self.n is None:
            raise JaxcovError(f"{purpose} needs each moment's people. Add a column n to the file.")
        return self.n
