"""The pairs of dates, and the groups of people, that a model is laid on."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int, Shaped

from jaxcov.models.cells import Grid, distinct
from jaxcov.models.kernel import CellMap
from jaxcov.moments.cell_maps import grid_of, make_cell_map
from jaxcov.moments.composition import Composition
from jaxcov.moments.pools import Pools, Scheme
from jaxcov.periods import Calendar


class Index(NamedTuple):
    """A moment pairs one variable at `s` with one at `t`, within a group."""

    group: Int[np.ndarray, " moments"]  # the entry period if by entry, or else a cohort's position
    variable_s: Int[np.ndarray, " moments"]  # positions in `Scheme.variables`
    s: Int[np.ndarray, " moments"]
    variable_t: Int[np.ndarray, " moments"]
    t: Int[np.ndarray, " moments"]

    @classmethod
    def of_one_variable(
        cls,
        group: Int[np.ndarray, " moments"],
        s: Int[np.ndarray, " moments"],
        t: Int[np.ndarray, " moments"],
    ) -> Index:
        only = np.zeros(len(s), np.int8)
        return cls(group, only, s, only, t)

    @property
    def lag(self) -> Int[np.ndarray, " moments"]:
        return self.t - self.s

    @property
    def is_variance(self) -> Bool[np.ndarray, " moments"]:
        return (self.s == self.t) & (self.variable_s == self.variable_t)


class DatePairs:
    """Which covariances there are, whatever their values. It settles a model's parameters."""

    scheme: Scheme
    index: Index
    n: Int[np.ndarray, " moments"] | None  # people
    pools: Pools
    cohort_labels: tuple[str, ...]

    def __cells__(self, model: object = None) -> tuple[CellMap, Grid]:
        """All that a model may know of moments."""
        return self.cell_map, self.grid

    @cached_property
    def composition(self) -> Composition:
        """The pools as a model sees them. Only covariates make a difference."""
        return Composition(self.pools, self.pools)

    @cached_property
    def grid(self) -> Grid:
        """The periods and the cohorts that the model's parameters are laid out over."""
        return grid_of(self.scheme, self.composition.together, self.cohort_labels)

    @cached_property
    def cell_map(self) -> CellMap:
        """How each moment is a weighted sum of the model's covariances."""
        pools = self.composition.matched
        pool_numbers, is_real = pools.stacked
        shares = pools.share[pool_numbers] * is_real  # padding has no share
        return make_cell_map(self.scheme, pools, self.grid, pool_numbers, shares)

    def variable_labels(
        self, **columns: Int[np.ndarray, " rows"]
    ) -> dict[str, Shaped[np.ndarray, " rows"]]:
        """Turn positions of variables into columns of names. One variable needs no columns."""
        names = np.array(self.scheme.variables, object)
        if len(names) <= 1:
            return {}
        return {heading: names[positions] for heading, positions in columns.items()}

    def period_labels(self, periods: Int[np.ndarray, " rows"]) -> Shaped[np.ndarray, " rows"]:
        """Label years as numbers, and quarters and months as text."""
        if self.scheme.calendar.per_year == 1:
            return periods
        kinds, position = distinct(periods)
        labels = [self.scheme.calendar.label(kind) for kind in kinds]
        return np.array(labels, object)[position]

    def group_labels(self, group: Int[np.ndarray, " rows"]) -> Shaped[np.ndarray, " rows"]:
        """Label groups by their entry period or their cohort, or as "all" if there is neither."""
        if self.scheme.by == "entry":
            return self.period_labels(group)
        return np.array(self.cohort_labels or ("all",), object)[group]


@dataclass(frozen=True, eq=False)
class OneCohort(DatePairs):
    """Every pair of years in which one cohort is seen, from its entry in year 1."""

    scheme: Scheme
    index: Index
    pools: Pools
    n: None = None
    cohort_labels: tuple[str, ...] = ()

    @classmethod
    def over(cls, years: int, *, differences: bool = False) -> OneCohort:
        waves = np.arange(1, years + 1)
        dates = waves[1:] if differences else waves
        earlier, later = np.triu_indices(len(dates))
        s = dates[earlier]
        t = dates[later]
        cohort = np.zeros(len(s), int)
        scheme = Scheme(
            Calendar(1), tuple(waves.tolist()), differences=differences, has_experience=True
        )
        pools = Pools(np.arange(len(s)), cohort, np.ones_like(s), s, t, share=np.ones(len(s)))
        return cls(scheme, Index.of_one_variable(cohort, s, t), pools)
