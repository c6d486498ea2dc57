"""A set of moments as a plain record, with all that a model needs to match them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxcov.errors import JaxcovError, Notice, option, require_choice
from jaxcov.models.cells import Grid, distinct
from jaxcov.models.kernel import CellMap
from jaxcov.moments.cell_maps import grid_of, make_cell_map
from jaxcov.moments.influence import Influence
from jaxcov.moments.pools import Pools, Scheme
from jaxcov.moments.sample import Sample
from jaxcov.moments.variance import GivenOmega, OmegaFactor
from jaxcov.periods import PER_YEAR, Calendar


class Index(NamedTuple):
    """A moment pairs one variable at `s` with one at `t`, within a group."""

    group: Int[np.ndarray, " moments"]  # the entry period if by entry, or else a cohort's position
    variable_s: Int[np.ndarray, " moments"]  # positions in `Scheme.variables`
    s: Int[np.ndarray, " moments"]
    variable_t: Int[np.ndarray, " moments"]
    t: Int[np.ndarray, " moments"]

    @classmethod
    def of_one_variable(cls, group: np.ndarray, s: np.ndarray, t: np.ndarray) -> Index:
        only = np.zeros(len(s), np.int8)
        return cls(group, only, s, only, t)

    @property
    def lag(self) -> Int[np.ndarray, " moments"]:
        return self.t - self.s

    @property
    def is_variance(self) -> Bool[np.ndarray, " moments"]:
        return (self.s == self.t) & (self.variable_s == self.variable_t)


@dataclass(frozen=True, eq=False)
class MomentSet:
    scheme: Scheme
    index: Index
    values: Float[np.ndarray, " moments"]
    n: Int[np.ndarray, " moments"] | None  # people
    pools: Pools
    cohort_labels: tuple[str, ...] = ()
    # Those who enter any moment, and their levels or changes that do.
    n_people: int | None = None
    n_observations: int | None = None
    n_units: int | None = None  # people, or clusters of them
    controls: str | None = None
    notices: tuple[Notice, ...] = ()
    suppressed_below: int = 0  # no moment and no pool rests on fewer people
    protected: bool = False  # nor does any difference between them
    variance: Influence | GivenOmega | OmegaFactor | None = None
    # If protected: a mark that all releases of the same people share, and what the trim cost.
    trimmed_sample: str | None = None
    per_cent_lost: int | None = None

    def __len__(self) -> int:
        return len(self.values)

    def __cells__(self) -> tuple[CellMap, Grid]:
        """All that a model may know of moments."""
        return self.cell_map, self.grid

    @property
    def sample(self) -> Sample | None:
        return self.variance.sample if isinstance(self.variance, Influence) else None

    @property
    def influence(self) -> Influence:
        """For callers that know the people to be at hand."""
        assert isinstance(self.variance, Influence)
        return self.variance

    def known_variance(self) -> Influence | GivenOmega | OmegaFactor:
        if self.variance is None:
            raise JaxcovError(
                "These moments came without their covariance, Omega. Supply it with "
                f"{option('omega')}, or start from the panel."
            )
        return self.variance

    def counts(self, purpose: str) -> np.ndarray:
        if self.n is None:
            raise JaxcovError(f"{purpose} needs each moment's people. Add a column n to the file.")
        return self.n

    @cached_property
    def typical_variance(self) -> float:
        """The variance of y, or the nearest that these moments come to it."""
        lag, variances = self.index.lag, self.index.is_variance
        return (
            float(np.abs(self.values[variances if variances.any() else lag == lag.min()]).mean())
            or 1.0
        )

    @cached_property
    def grid(self) -> Grid:
        return grid_of(self.scheme, self.pools, self.cohort_labels)

    @cached_property
    def cell_map(self) -> CellMap:
        index, real = self.pools.stacked
        return make_cell_map(
            self.scheme, self.pools, self.grid, index, self.pools.share[index] * real
        )

    def keep(self, keep: Bool[np.ndarray, " moments"], reason: str) -> MomentSet:
        if not keep.any():
            raise JaxcovError(
                f"All {len(self):,} moments would be left out {reason}. Relax that, or pool more "
                "people in each."
            )
        pools = self.pools.take(keep[self.pools.moment])
        cohorts, cohort = distinct(pools.cohort)
        pools = replace(pools, moment=(np.cumsum(keep) - 1)[pools.moment], cohort=cohort)
        index = Index(*(column[keep] for column in self.index))
        if self.scheme.by != "entry":
            index = index._replace(group=np.searchsorted(cohorts, index.group))
        message = f"Left out {(~keep).sum():,} of {len(self):,} moments {reason}."
        return replace(
            self,
            index=index,
            values=self.values[keep],
            n=None if self.n is None else self.n[keep],
            pools=pools,
            cohort_labels=self.cohort_labels and tuple(self.cohort_labels[c] for c in cohorts),
            notices=self.notices + (() if keep.all() else (Notice("dropped", message, False),)),
            variance=self.variance and self.variance.subset(keep, pools),
        )

    def time_aggregated(self, unit: str) -> MomentSet:
        require_choice("period", unit, PER_YEAR)
        subperiods, rest = divmod(PER_YEAR[unit], self.scheme.calendar.per_year)
        if rest:
            raise JaxcovError(f"Data by {self.scheme.calendar.unit} are not means of {unit}s.")
        return replace(self, scheme=replace(self.scheme, subperiods=subperiods))

    def to_frame(self) -> pd.DataFrame:
        index, dated = self.index, self.scheme.by != "experience"
        return pd.DataFrame(
            {
                "group": self.group_labels(index.group),
                **self.variable_labels(variable_s=index.variable_s, variable_t=index.variable_t),
                "s": self.period_labels(index.s) if dated else index.s,
                "t": self.period_labels(index.t) if dated else index.t,
                "lag": index.lag,
                "n": np.nan if self.n is None else self.n,
                "value": self.values,
            }
        )

    def variable_labels(self, **columns: np.ndarray) -> dict[str, np.ndarray]:
        """Columns for a table, which has none if there is only one variable."""
        names = np.array(self.scheme.variables, object)
        return {key: names[own] for key, own in columns.items() if len(names) > 1}

    def period_labels(self, periods: np.ndarray) -> np.ndarray:
        """Years as numbers; quarters and months as text."""
        if self.scheme.calendar.per_year == 1:
            return periods
        kinds, position = distinct(periods)
        return np.array([self.scheme.calendar.label(kind) for kind in kinds], object)[position]

    def group_labels(self, group: np.ndarray) -> np.ndarray:
        if self.scheme.by == "entry":
            return self.period_labels(group)
        return np.array(self.cohort_labels or ("all",), object)[group]

    def describe_sample(self) -> str:
        waves, label = self.scheme.waves, self.scheme.calendar.label
        words = f"{len(waves)} waves, {label(waves[0])} to {label(waves[-1])}"
        if self.n_people:
            words = f"{self.n_people:,} people in {words}"
        if self.n_observations:
            kind = "changes" if self.scheme.differences else "observations"
            words += f", with {self.n_observations:,} {kind}"
        if self.controls:
            words += f", net of {self.controls}"
        return words

    def describe(self) -> str:
        scheme, n_groups = self.scheme, len(np.unique(self.index.group))
        words = f"{len(self):,} {'raw products' if scheme.raw_products else 'covariances'} of "
        words += f"{'changes' if scheme.differences else 'levels'}"
        words += f" over {scheme.span} {scheme.calendar.unit}s" * ((scheme.span or 1) > 1)
        words += f" in {', '.join(scheme.variables)}" * (len(scheme.variables) > 1)
        words += f", by {scheme.by}"
        if n_groups > 1:
            words += f", in {n_groups} cohorts"
        if scheme.subperiods > 1:
            unit = Calendar(scheme.calendar.per_year * scheme.subperiods).unit
            words += f", each {scheme.calendar.unit} a mean of {scheme.subperiods} {unit}s"
        return words
