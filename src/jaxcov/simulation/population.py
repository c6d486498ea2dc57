"""The moments of endlessly many people, and what a fitted model would make of them."""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxcov.distance.estimate import Estimate
from jaxcov.inference.identification import generic_point
from jaxcov.models.cells import stratum_of
from jaxcov.models.model import Model, restrictions_of
from jaxcov.moments.covariance_set import CovarianceSet
from jaxcov.people.histories import Histories
from jaxcov.simulation.design import Design
from jaxcov.simulation.truth import Truth, bind_to_design

# An estimate this small, in its parameter's own scale, is 0 but for rounding.
_NEGLIGIBLE = 1e-8

_DateTable = Float[np.ndarray, "dates dates"]


@dataclass(frozen=True, eq=False)
class StratumPatterns:
    """The people of one stratum, on the dates at which any of them adds to a moment."""

    stratum: int
    seen: Bool[np.ndarray, "patterns dates"]
    weight: Float[np.ndarray, " patterns"]  # of all the people with each pattern
    operator: Float[np.ndarray, "waves dates"]  # from the model's waves: averages and differences
    moment: Int[np.ndarray, "dates dates"]  # one past the last moment where there is none

    @property
    def pair_weights(self) -> _DateTable:
        """The weight of the people who are seen at both dates."""
        return (self.seen.T * self.weight) @ self.seen

    def covariance(self, truth: Truth) -> _DateTable:
        return self.operator.T @ truth.covariances[self.stratum] @ self.operator


def stratum_patterns(design: Design, moments: CovarianceSet) -> list[StratumPatterns]:
    """List the strata that add to `moments`, which are those of a panel with this design."""
    _, seen, operator = design.observed
    sample = moments.influence.sample
    lost = sample.statistic.lost
    if lost:  # the moments are of changes, which the first columns do not have
        earlier, exists = sample.statistic.earlier(seen.shape[1])
        seen = seen[:, lost:] & seen[:, earlier] & exists
        operator = operator[:, lost:] - operator[:, earlier]

    # The sample has strata of its own, in its own periods, and only those that have people.
    labels = sample.outline.cohort_labels
    n_dates = seen.shape[1]
    moment_of = np.full((len(sample.strata), n_dates, n_dates), len(moments), np.int32)
    assert moments.pools.source is not None
    moment_of[tuple(moments.pools.source.T)] = moments.pools.moment

    weight = design.count * (1.0 if design.weight is None else design.weight)
    found = []
    for stratum in range(len(design.reach)):
        patterns = np.flatnonzero((design.stratum == stratum) & (design.count > 0))
        dates = seen[patterns].any(axis=0)
        if not dates.any():
            continue
        entry = design.entry[patterns[0]] // design.span
        cohort = 0
        if labels:
            cohort = labels.index(design.cohort_labels[design.cohort[patterns[0]]])
        delays = None if design.delays is None else design.delays[patterns[0], None] // design.span
        [in_sample] = sample.outline.strata_of(np.array([cohort]), np.array([entry]), delays)
        own = StratumPatterns(
            stratum=stratum,
            seen=seen[patterns][:, dates],
            weight=weight[patterns],
            operator=operator[:, dates],
            moment=moment_of[in_sample][np.ix_(dates, dates)],
        )
        found.append(own)
    return found


def pooled(
    tables: list[_DateTable], strata: list[StratumPatterns], n_moments: int
) -> Float[np.ndarray, " moments"]:
    """Add up a table for each stratum, by the moment that each pair of dates belongs to."""
    moment = np.concatenate([stratum.moment.ravel() for stratum in strata])
    totals = np.bincount(moment, np.concatenate(tables, axis=None), n_moments + 1)
    return totals[:-1]


def population_moments(truth: Truth, moments: CovarianceSet) -> CovarianceSet:
    """Give `moments` the values that they would have in a large sample."""
    strata = stratum_patterns(truth.design, moments)
    weights = [stratum.pair_weights for stratum in strata]
    sums = [
        weight * stratum.covariance(truth) for weight, stratum in zip(weights, strata, strict=True)
    ]
    values = pooled(sums, strata, len(moments)) / pooled(weights, strata, len(moments))
    return replace(moments, values=values)


def stand_in_histories(design: Design, min_count: int) -> Histories:
    """Make a few weighted people of each pattern, who have the same set of moments as all."""
    few = np.minimum(design.count, min_count)
    weight = design.count / np.maximum(few, 1)
    small = replace(design, count=few, weight=weight, cluster=None, ids=None)
    return small.histories(np.zeros((len(small.present), len(small.observed.waves))))


def true_values(truth: Truth, limit: Estimate, comparable: bool) -> dict[str, float]:
    """Find the true value of each free parameter of a model fitted to the population's moments.

    A parameter has the true model's value if that has one by its name, and is `comparable` (on the
    same calendar). Otherwise it has the value at which the fit is exact, if there is just one.
    """
    bound = limit.problem.bound
    is_zero = np.abs(limit.x) < _NEGLIGIBLE * bound.scales(limit.problem.variance)
    fitted = np.where(is_zero, 0.0, bound.to_parameters(limit.x))
    # The population's moments are of means of logs, so they are not those of annual totals.
    is_exact = limit.exact and truth.bound.has_covariances and not truth.design.total
    fitted = np.where(is_exact & ~limit.geometry.in_flat, fitted, np.nan)
    found = dict(zip(bound.names, fitted.tolist(), strict=True))
    given = truth.bound.values(truth.x) if comparable else {}
    return {name: float(given.get(name, found[name])) for name in bound.listed if name in found}


def as_one_cohort(design: Design, models: list[Model]) -> Design:
    """Move everyone's entry to the first period, if no model can tell the difference.

    Moments by experience then have the same distribution, and each is one cell instead of one for
    every cohort.
    """
    delay = design.entry - design.waves[0]
    has_later_cohorts = delay.min() == 0 and delay.max() > 0
    if not (_is_plain(design) and has_later_cohorts and design.reach[0].all()):
        return design
    if not all(_ignores_entry(model, design) for model in models):
        return design
    n_waves = len(design.waves)
    old_wave = np.arange(n_waves) + delay[:, None]
    seen = np.take_along_axis(design.seen, old_wave % n_waves, axis=1) & (old_wave < n_waves)
    return replace(design, seen=seen, entry=design.entry - delay)


def _is_plain(design: Design) -> bool:
    """Tell whether the panel has one variable's levels in consecutive periods, and no cohorts."""
    return (
        design.span == 1
        and not design.cohort_labels
        and np.ptp(design.waves) == len(design.waves) - 1
        and len(design.variables) == 1
        and design.changes is None
        and design.covariates is None
    )


def _ignores_entry(model: Model, design: Design) -> bool:
    """Tell whether, at arbitrary values, all cohorts have the first's covariances by experience."""
    if restrictions_of(model).needs:
        return False
    bound, cells = bind_to_design(model, design)
    covariances = Truth(design, bound, cells, generic_point(bound, 1.0)).covariances
    start = design.waves[0]
    own = covariances[stratum_of(cells), cells.s - start, cells.t - start]
    of_first_cohort = covariances[0, cells.h_s, cells.h_t]
    return np.allclose(own, of_first_cohort, rtol=1e-12, atol=0)
