"""A set of covariances as a plain record, with all that a model needs to match them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import jax
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxcov.errors import JaxcovError, Notice, require_choice
from jaxcov.models.cells import distinct
from jaxcov.moments.composition import Composition, Covariates, compose
from jaxcov.moments.date_pairs import DatePairs, Index
from jaxcov.moments.influence import Influence
from jaxcov.moments.moment_set import MomentSet, Remeasured
from jaxcov.moments.pools import Pools, Scheme, tap_dates, taps
from jaxcov.moments.resampling import Pooling
from jaxcov.moments.sample import Sample
from jaxcov.moments.variance import GivenOmega, OmegaFactor
from jaxcov.people.histories import People
from jaxcov.periods import PER_YEAR, Calendar


@dataclass(frozen=True, eq=False)
class CovarianceSet(MomentSet, DatePairs):
    """Empirical autocovariances, equation (13), from a panel or from a file."""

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
    covariates: Covariates | None = None

    @property
    def people_with_covariates(self) -> People | None:
        """The same people, with any covariates that were fetched for them."""
        return self.people if self.covariates is None else self.covariates.people

    @cached_property
    def composition(self) -> Composition:
        if self.sample is None or self.covariates is None or not self.covariates.is_settled:
            return Composition(self.pools, self.pools)
        return compose(self.pools, self.sample.strata, self.covariates)

    @property
    def has_whole_pools(self) -> bool:
        """Whether a model is matched through the pools themselves, whose shares can be redrawn."""
        return self.covariates is None or self.covariates.by_means

    @property
    def dates(self) -> CovarianceSet:
        return self

    @property
    def are_centred_products(self) -> bool:
        return not self.scheme.raw_products

    @property
    def sample(self) -> Sample | None:
        """The people behind the moments, or None if these came from a file."""
        return self.variance.sample if isinstance(self.variance, Influence) else None

    @property
    def influence(self) -> Influence:
        """Each person's influence on the moments, for callers that know the people are at hand."""
        assert isinstance(self.variance, Influence)
        return self.variance

    @cached_property
    def typical_variance(self) -> float:
        """The variance of y, or the nearest that these moments come to it."""
        nearest = self.index.is_variance
        if not nearest.any():
            nearest = self.index.lag == self.index.lag.min()
        size = float(np.abs(self.values[nearest]).mean())
        return 1.0 if size == 0 else size

    def keep(self, keep: Bool[np.ndarray, " moments"], reason: str) -> CovarianceSet:
        """Keep some moments. The `reason` ends the note on the others, as in "by selection"."""
        if not keep.any():
            raise JaxcovError(
                f"All {len(self):,} moments would be left out {reason}. Relax that, or pool more "
                "people in each."
            )
        pools = self.pools.take(keep[self.pools.moment])
        # The moments and the cohorts that are left are numbered from 0 again.
        new_number = np.cumsum(keep) - 1
        cohorts, cohort = distinct(pools.cohort)
        pools = replace(pools, moment=new_number[pools.moment], cohort=cohort)
        index = Index(*(column[keep] for column in self.index))
        if self.scheme.by != "entry":
            index = index._replace(group=np.searchsorted(cohorts, index.group))
        cohort_labels = self.cohort_labels
        if cohort_labels:
            cohort_labels = tuple(cohort_labels[number] for number in cohorts)
        notices = self.notices
        if not keep.all():
            message = f"Left out {(~keep).sum():,} of {len(self):,} moments {reason}."
            notices += (Notice("dropped", message, warning=False),)
        return replace(
            self,
            index=index,
            values=self.values[keep],
            n=None if self.n is None else self.n[keep],
            pools=pools,
            cohort_labels=cohort_labels,
            notices=notices,
            variance=None if self.variance is None else self.variance.subset(keep, pools),
        )

    @property
    def pooling(self) -> Pooling:
        """The way from the sums in each pool to these moments, for callers that have the people."""
        pool_numbers, real = self.pools.stacked
        s, t = tap_dates(self.pools, pool_numbers, self.scheme)
        statistic = self.influence.sample.statistic
        return Pooling(real, s > t, taps(self.scheme), statistic, self.has_whole_pools)

    def remeasured(self, people: People) -> Remeasured:
        """Measure the same moments on other people, such as those of a bootstrap's replicate."""
        assert self.pools.source is not None
        sample = replace(self.influence.sample, people=people)
        by_pool = sample.sums(self.pools.source)
        pool_numbers, _ = self.pools.stacked
        stacked = jax.tree.map(lambda column: column[pool_numbers], by_pool)
        with np.errstate(divide="ignore", invalid="ignore"):  # a moment may have emptied
            found = self.pooling.replicate(stacked, np)
        variance = Influence(sample, self.pools, found.centres)
        return Remeasured(
            found.values, found.people, variance, found.cell_weights, found.cell_averages
        )

    def time_aggregated(self, unit: str) -> CovarianceSet:
        """Take each observation as a mean over shorter periods, each of one `unit`."""
        require_choice("period", unit, PER_YEAR)
        subperiods, rest = divmod(PER_YEAR[unit], self.scheme.calendar.per_year)
        if rest:
            raise JaxcovError(f"Data by {self.scheme.calendar.unit} are not means of {unit}s.")
        return replace(self, scheme=replace(self.scheme, subperiods=subperiods))

    def to_frame(self) -> pd.DataFrame:
        index = self.index
        dated = self.scheme.by != "experience"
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

    def labels(self) -> pd.Index:
        return pd.MultiIndex.from_frame(self.to_frame().drop(columns=["lag", "n", "value"]))

    def beside(self, fitted: Float[np.ndarray, " moments"]) -> pd.DataFrame:
        table = self.to_frame().rename(columns={"value": "actual"})
        return table.assign(fitted=fitted, residual=self.values - fitted)

    def describe_sample(self) -> str:
        waves = self.scheme.waves
        label = self.scheme.calendar.label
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
        scheme = self.scheme
        n_groups = len(np.unique(self.index.group))
        kind = "raw products" if scheme.raw_products else "covariances"
        subject = "changes" if scheme.differences else "levels"
        words = f"{len(self):,} {kind} of {subject}"
        if scheme.span is not None and scheme.span > 1:
            words += f" over {scheme.span} {scheme.calendar.unit}s"
        if len(scheme.variables) > 1:
            words += f" in {', '.join(scheme.variables)}"
        words += f", by {scheme.by}"
        if n_groups > 1:
            words += f", in {n_groups} cohorts"
        if scheme.subperiods > 1:
            unit = Calendar(scheme.calendar.per_year * scheme.subperiods).unit
            words += f", each {scheme.calendar.unit} a mean of {scheme.subperiods} {unit}s"
        return words
