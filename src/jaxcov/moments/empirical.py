"""The covariances of an observed panel, as a `CovarianceSet`."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations

import jax
import numpy as np
from jaxtyping import Int

from jaxcov.errors import JaxcovError, Notice, option, require_choice, require_count
from jaxcov.models.cells import KindTable
from jaxcov.moments.covariance_set import CovarianceSet
from jaxcov.moments.covariances import Covariances, Sums
from jaxcov.moments.date_pairs import Index
from jaxcov.moments.influence import Influence
from jaxcov.moments.latent import LATENT
from jaxcov.moments.latent_pairs import fit_latent_model
from jaxcov.moments.pooled import PooledCovariances
from jaxcov.moments.pools import GROUPINGS, Pools, Scheme
from jaxcov.moments.sample import Sample
from jaxcov.moments.strata import Strata
from jaxcov.people.histories import Outline, People
from jaxcov.runtime.memory import require_memory

_BYTES_PER_POOL = 300


def as_covariances(data: CovarianceSet | People | None) -> CovarianceSet:
    """Let a panel stand for its default moments."""
    if data is None:
        raise JaxcovError(
            f"Give Moments or a Panel, or for {option('method', 'smm')}, {option('targets')}."
        )
    return data if isinstance(data, CovarianceSet) else compute_moments(data)


def compute_moments(
    people: People,
    *,
    by: str = "time",
    differences: bool | int = False,
    raw_products: bool = False,
    min_count: int = 2,
    min_lag: int = 0,
    max_lag: int | None = None,
    span: int | None = None,
) -> CovarianceSet:
    """Take a panel's covariances. The options are those of `Panel.moments`."""
    span = _span(differences, span)
    require_choice("grouping", by, GROUPINGS)
    require_count("min_count", min_count, 1 if raw_products else 2)
    require_count("min_lag", min_lag, 0)
    if max_lag is not None:
        require_count("max_lag", max_lag, min_lag)
    outline = people.outline
    covariances = _covariances(outline, bool(differences), bool(raw_products), span)
    latent = fit_latent_model(people) if outline.n_censored else None
    sample = Sample(people, covariances, min_count, latent)
    waves = np.union1d(outline.waves, outline.variables.starts(outline.waves))
    scheme = Scheme(
        calendar=outline.calendar,
        waves=tuple(waves.tolist()),
        by=by,
        differences=bool(differences or covariances.spans),
        raw_products=raw_products,
        has_experience=outline.has_experience,
        variables=outline.variables.names,
        span=span,
    )
    source = _possible_pools(sample.strata, min_lag, np.inf if max_lag is None else max_lag)
    everything = _moments_of_pools(sample, scheme, source)

    enough = everything.counts("Taking moments") >= min_count
    kept = everything.keep(enough, f"on fewer than {min_count} people")
    n_people = outline.n_people
    n_observations = outline.n_observations
    if differences or min_lag or len(kept) < len(everything):
        assert kept.pools.source is not None
        n_people, n_observations = sample.count_entering(kept.pools.source)
    notices = (*kept.notices, *_never_together(kept))
    return replace(kept, n_people=n_people, n_observations=n_observations, notices=notices)


def _moments_of_pools(
    sample: Sample, scheme: Scheme, source: Int[np.ndarray, "pools 3"]
) -> CovarianceSet:
    """Take the sums of these pools, and join those that have anyone in them into moments."""
    outline = sample.outline
    sums = sample.sums(source)
    filled = sums.people > 0
    if not filled.any():
        raise JaxcovError(
            "Nobody is observed at two dates the wanted lag apart, so there are no moments. "
            f"Lower {option('min_lag')}, or use levels if people skip waves."
        )
    source = source[filled]
    sums = jax.tree.map(lambda column: column[filled], sums)

    cohort, entry = outline.strata[source[:, 0]].T
    s, t = sample.strata.dates[source[:, 1:].T]
    variables = None
    if len(outline.variables) > 1:
        variables = outline.variables.of_columns(source[:, 1:])
    group = entry if scheme.by == "entry" else cohort
    origin = entry if scheme.by == "experience" else 0
    index, moment = _number_moments(group, s - origin, t - origin, variables)

    statistic = PooledCovariances(sample.strata, source, moment)
    centres = statistic.linearise(sums)
    kinds, kind_of_stratum = KindTable.of_delays(outline.delays)
    pools = Pools(
        moment=moment,
        cohort=cohort,
        entry=entry,
        s=s,
        t=t,
        share=sums.weight / centres.weight[moment],
        people=sums.people.astype(np.int64),
        averages=_mean_reports(sums),
        source=source,
        variables=variables,
        kind=None if kind_of_stratum is None else kind_of_stratum[source[:, 0]],
        kinds=kinds,
    ).take(np.argsort(moment, kind="stable"))
    return CovarianceSet(
        scheme,
        index,
        statistic.finish(sums),
        np.bincount(moment, sums.people).astype(np.int64),
        pools,
        cohort_labels=outline.cohort_labels,
        n_units=outline.n_units,
        controls=outline.controls,
        notices=outline.notices if sample.latent is None else (*outline.notices, LATENT),
        variance=Influence(sample, pools, centres),
    )


def _number_moments(
    group: Int[np.ndarray, " pools"],
    s: Int[np.ndarray, " pools"],
    t: Int[np.ndarray, " pools"],
    variables: Int[np.ndarray, "pools 2"] | None,
) -> tuple[Index, Int[np.ndarray, " pools"]]:
    """Pools that agree in all of these make one moment. Also returns each pool's moment."""
    if variables is None:
        (group, s, t), moment = number_rows(group, s, t)
        return Index.of_one_variable(group, s, t), moment
    (group, s, t, variable_s, variable_t), moment = number_rows(group, s, t, *variables.T)
    return Index(group, variable_s, s, variable_t, t), moment


def _mean_reports(sums: Sums) -> np.ndarray | None:
    if not sums.reports:
        return None
    return (np.array(sums.reports) / sums.weight).T


def _span(differences: bool | int, span: int | None) -> int | None:
    """A number above 1 in place of True says the same as `span`."""
    if differences not in (False, True, span):
        if span is not None:
            raise JaxcovError(f"{option('differences', differences)} contradicts {option('span')}.")
        span = differences
    if span is None:
        return None
    require_count("The span of a change", span, 1)
    if not differences:
        raise JaxcovError(f"{option('span')} goes with {option('differences', True)}. Add that.")
    return int(span)


def _covariances(
    outline: Outline, differences: bool, raw_products: bool, span: int | None
) -> Covariances:
    variables = outline.variables
    if variables.level_waves is not None:
        if differences:
            raise JaxcovError(
                f"The panel holds changes already, so leave out {option('differences', True)}."
            )
        spans = outline.waves - variables.starts(outline.waves)
        return Covariances(False, raw_products, len(variables), tuple(spans.tolist()))
    if differences and len(outline.waves) < 2 * len(variables):
        raise JaxcovError("Differences need at least two waves, but the panel has one.")
    covariances = Covariances(differences, raw_products, len(variables))
    return _over_span(covariances, outline, span) if span else covariances


def _over_span(covariances: Covariances, outline: Outline, span: int) -> Covariances:
    """Make each change start `span` periods earlier, rather than at the wave before."""
    waves = outline.waves.astype(np.int64)
    if span > np.ptp(waves) or not np.isin(waves - span, waves).any():
        raise JaxcovError(f"No two waves are {span} periods apart. Choose another span.")
    exists = np.isin(waves - span, waves)
    columns = np.arange(len(waves))
    starts = np.searchsorted(waves, waves - span) + outline.variables.of_columns(columns)
    reach = np.where(exists, columns - starts, 0)
    first = int(exists.argmax())
    return replace(covariances, reach=tuple(reach[first:].tolist()), unreached=first)


def number_rows(
    *columns: Int[np.ndarray, " rows"],
) -> tuple[list[Int[np.ndarray, " distinct"]], Int[np.ndarray, " rows"]]:
    """Return the distinct rows of integer columns, in order, and each row's position among them."""
    key = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        key = key * (np.ptp(column) + 1) + (column - column.min())
    _, first, position = np.unique(key, return_index=True, return_inverse=True)
    return [column[first] for column in columns], position


def _never_together(moments: CovarianceSet) -> Iterator[Notice]:
    names = moments.scheme.variables
    lower = np.minimum(moments.index.variable_s, moments.index.variable_t)
    higher = np.maximum(moments.index.variable_s, moments.index.variable_t)
    for a, b in combinations(range(len(names)), 2):
        if not ((lower == a) & (higher == b)).any():
            message = (
                f"{names[a]!r} and {names[b]!r} are never seen in enough of the same people, so no "
                "moment says how they covary. Check the ids, or fit each alone."
            )
            yield Notice("never_together", message)


def _possible_pools(strata: Strata, min_lag: int, max_lag: float) -> Int[np.ndarray, "pools 3"]:
    """List each stratum's pairs of dates from its entry on: the stratum, and the two positions."""
    lags = strata.dates - strata.dates[:, None]
    first, second = np.nonzero(np.triu((lags >= min_lag) & (lags <= max_lag)))
    n_pairs = len(first)
    before_entry = np.searchsorted(strata.dates[first], strata.outline.strata[:, 1])
    n_pools = n_pairs - before_entry
    require_memory(
        n_pools.sum() * _BYTES_PER_POOL,
        f"Taking moments in {len(strata):,} groups of cohort and entry, on {len(lags)} dates,",
        f"Use coarser cohorts or set {option('max_lag')}",
    )
    stratum = np.repeat(np.arange(len(strata)), n_pools)
    pair = np.concatenate([np.arange(skipped, n_pairs) for skipped in before_entry])
    return np.column_stack([stratum, first[pair], second[pair]])
