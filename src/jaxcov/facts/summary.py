"""What the facts of any block of people must know of the whole panel."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Int

from jaxcov.errors import JaxcovError
from jaxcov.facts.distributions import Distribution
from jaxcov.facts.grouping import Axis, Grouping, Label
from jaxcov.people.histories import Outline
from jaxcov.people.marking import Mark

RECENT_YEARS = 5  # over which earnings are averaged, for groups by rank
PERMANENT_YEARS = 3  # likewise, for permanent earnings
QUINTILES = 5
# Beyond this many observations, quantiles and ranks come from bins.
MOST_EXACT = 2 * 10**6
# In standard deviations: wide enough to smooth shares and quantiles, and narrow for the rest.
_STEP = 0.05
_WIDEST_LOGS = 5  # a standard deviation that no log earnings have
_LARGEST_LOG = 50


@dataclass(frozen=True, eq=False)
class VariableSummary:
    """One variable's scale, its distribution in each wave, and the groups that it is taken by.

    It holds no people, so it may go to a worker.
    """

    outline: Outline
    variable: int
    by: Grouping | None
    n_observations: int = 0
    mean: float = 0.0
    deviation: float = 1.0
    # For each kind of rank, the distribution in each wave of what is ranked.
    ranked: Mapping[str, Sequence[Distribution]] = field(default_factory=dict)
    zeros: Mark | None = None  # the periods with no earnings

    @property
    def levels(self) -> Sequence[Distribution]:
        """The distribution of y in each wave."""
        return self.ranked["current_rank"]

    @cached_property
    def waves(self) -> Int[np.ndarray, " waves"]:
        return self.outline.waves[:: len(self.outline.variables)].astype(np.int64)

    @property
    def step(self) -> float:
        """By how much earnings are moved, to differentiate a fact."""
        return _STEP * self.deviation

    @property
    def is_exact(self) -> bool:
        return self.outline.n_observations <= MOST_EXACT

    def require_logs(self, purpose: str) -> None:
        if self.deviation > _WIDEST_LOGS or abs(self.mean) > _LARGEST_LOG:
            name = self.outline.variables.names[self.variable]
            raise JaxcovError(f"{purpose} is of exp(y), but {name!r} is too large to be in logs.")

    @cached_property
    def entries(self) -> Int[np.ndarray, " entries"]:
        return np.unique(self.outline.strata[:, 1])

    @property
    def axes(self) -> tuple[Axis, ...]:
        return () if self.by is None else self.by.axes

    @cached_property
    def labels(self) -> list[Sequence[Label]]:
        """The labels along each axis."""
        return [axis.labels_in(self.outline) for axis in self.axes]

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.labels))

    @property
    def n_groups(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def is_labelled(self) -> Bool[np.ndarray, " groups"]:
        """Mark the groups that are shown. The others hold those who lack some grouping's value."""
        labelled = np.ones((), bool)
        for labels in self.labels:
            labelled = np.logical_and.outer(labelled, [label is not None for label in labels])
        return labelled.ravel()
