"""What the facts of any block of people must know of the whole panel."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Int

from jaxcov.facts.distributions import Distribution
from jaxcov.people.histories import Outline

GROUPINGS = ("time", "experience", "cohort", "rank")
RECENT_YEARS = 5  # over which earnings are averaged, for groups by rank
RANK_GROUPS = 10
QUINTILES = 5
# Beyond this many observations, quantiles and ranks come from bins.
MOST_EXACT = 2 * 10**6
# In standard deviations: wide enough to smooth shares and quantiles, and narrow for the rest.
_STEP = 0.05


@dataclass(frozen=True, eq=False)
class VariableSummary:
    """One variable's scale, its distribution in each wave, and the groups that it is taken by.

    It holds no people, so it may go to a worker.
    """

    outline: Outline
    variable: int
    by: str | None
    n_observations: int = 0
    mean: float = 0.0
    deviation: float = 1.0
    levels: Sequence[Distribution] = ()  # of y in each wave
    recent: Sequence[Distribution] = ()  # of recent earnings in each wave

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

    @cached_property
    def entries(self) -> Int[np.ndarray, " entries"]:
        return np.unique(self.outline.strata[:, 1])

    @property
    def n_groups(self) -> int:
        return len(self.labels)

    @cached_property
    def labels(self) -> Sequence[int | str]:
        """The name of each group."""
        if self.by is None:
            return ["all"]
        if self.by == "experience":
            return list(range(self.waves[-1] - self.entries[0] + 1))
        if self.by == "rank":
            return list(range(1, RANK_GROUPS + 1))
        if self.by == "cohort" and self.outline.cohort_labels:
            return list(self.outline.cohort_labels)
        dates = self.waves if self.by == "time" else self.entries
        if self.outline.calendar.per_year == 1:
            return dates.tolist()
        return [self.outline.calendar.label(date) for date in dates.tolist()]
