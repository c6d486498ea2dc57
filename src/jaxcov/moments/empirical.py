"""The moments of an observed panel."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import combinations

import jax
import numpy as np

from jaxcov.data.histories import Outline, People
from jaxcov.errors import JaxcovError, Notice, option, require_choice, require_count
from jaxcov.moments.covariances import Covariances, Sums
from jaxcov.moments.influence import Influence
from jaxcov.moments.moment_set import Index, MomentSet
from jaxcov.moments.pools import GROUPINGS, Pools, Scheme
from jaxcov.moments.sample import Sample
from jaxcov.moments.strata import Strata
from jaxcov.runtime.memory import require_memory

_BYTES_PER_POOL = 300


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
) -> MomentSet:
    span, differences = _span(differences, span), bool(differences)
    require_choice("grouping", by, GROUPINGS)
    require_count("min_count", min_count, 1 if raw_products else 2)
    require_count("min_lag", min_lag, 0)
    if max_lag is not None:
        require_count("max_lag", max_lag, min_lag)
    outline = people.outline
    variables, changes = outline.variables, outline.variables.level_waves is not None
    if differences and changes:
        raise JaxcovError(
            f"The panel holds changes already, so leave out {option('differences', True)}."
        )
    if differences and len(outline.waves) < 2 * len(variables):
        raise JaxcovError("Differences need at least two waves, but the panel has one.")
    spans = tuple((outline.waves - variables.starts(outline.waves)).tolist()) * changes
    statistic = Covariances(bool(differences), bool(raw_products), len(variables), spans)
    sample = Sample(people, _reaching(statistic, outline, span) if span else statistic, min_count)
    source = _possible_pools(sample.strata, min_lag, np.inf if max_lag is None else max_lag)
    *columns, reports = sample.sums(source)
    if not (filled := columns[0] > 0).any():
        raise JaxcovError(
            "Nobody is observed at two dates the wanted lag apart, so there are no moments. "
            f"Lower {option('min_lag')}, or use levels if people skip waves."
        )
    source, own = source[filled], Sums(*(column[filled] for column in columns))

    cohort, entry = outline.strata[source[:, 0]].T
    s, t = sample.strata.dates[source[:, 1:].T]
    origin = entry if by == "experience" else 0
    pairs = variables.of_columns(source[:, 1:])
    (group, first, second, *both), moment = number_rows(
        entry if by == "entry" else cohort,
        s - origin,
        t - origin,
        *pairs.T[: 2 * (len(variables) > 1)],
    )
    a, b = both or np.zeros((2, len(group)), np.int8)
    sums = jax.tree.map(partial(np.bincount, moment), own)
    values, centres = sample.statistic.finish(sums, np)
    averages = (np.array(reports)[:, filled] / own.weight).T if reports else None
    pools = Pools(
        *(moment, cohort, entry, s, t),
        share=own.weight / sums.weight[moment],
        people=own.people.astype(np.int64),
        averages=averages,
        source=source,
        variables=pairs if both else None,
    ).take(np.argsort(moment, kind="stable"))
    waves = tuple(np.union1d(outline.waves, variables.starts(outline.waves)).tolist())
    taken = (by, differences or changes, raw_products, outline.has_experience)
    everything = MomentSet(
        Scheme(outline.calendar, waves, *taken, variables=variables.names, span=span),
        Index(group, a, first, b, second),
        values,
        sums.people.astype(np.int64),
        pools,
        cohort_labels=outline.cohort_labels,
        n_units=outline.n_units,
        controls=outline.controls,
        notices=outline.notices,
        variance=Influence(sample, pools, centres),
    )
    kept = everything.keep(sums.people >= min_count, f"on fewer than {min_count} people")
    n_people, n_observations = outline.n_people, outline.n_observations
    if differences or min_lag or len(kept) < len(everything):
        assert kept.pools.source is not None
        n_people, n_observations = sample.count_entering(kept.pools.source)
    notices = (*kept.notices, *_never_together(kept))
    return replace(kept, n_people=n_people, n_observations=n_observations, notices=notices)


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


def _reaching(statistic: Covariances, outline: Outline, span: int) -> Covariances:
    waves, columns = outline.waves.astype(np.int64), np.arange(len(outline.waves))
    if span > np.ptp(waves) or not (exists := np.isin(waves - span, waves)).any():
        raise JaxcovError(f"No two waves are {span} periods apart. Choose another span.")
    starts = np.searchsorted(waves, waves - span) + outline.variables.of_columns(columns)
    first = int(exists.argmax())
    return replace(
        statistic, reach=tuple(((columns - starts) * exists)[first:].tolist()), unreached=first
    )


def number_rows(*columns: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
    """The distinct rows of integer columns, in order, and each row's position among them."""
    key = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        key = key * (np.ptp(column) + 1) + (column - column.min())
    _, first, position = np.unique(key, return_index=True, return_inverse=True)
    return [column[first] for column in columns], position


def _never_together(moments: MomentSet) -> Iterator[Notice]:
    names, index = moments.scheme.variables, moments.index
    for a, b in combinations(range(len(names)), 2):
        if not (
            np.isin(index.variable_s, (a, b)) & (index.variable_s + index.variable_t == a + b)
        ).any():
            message = (
                f"{names[a]!r} and {names[b]!r} are never seen in enough of the same people, so no "
                "moment says how they covary. Check the ids, or fit each alone."
            )
            yield Notice("never_together", message)


def _possible_pools(strata: Strata, min_lag: int, max_lag: float) -> np.ndarray:
    """Each stratum's pairs of dates from its entry on: the stratum, and the two positions."""
    lags = strata.dates - strata.dates[:, None]
    i, j = np.nonzero(np.triu((lags >= min_lag) & (lags <= max_lag)))
    firsts = np.searchsorted(strata.dates[i], strata.outline.strata[:, 1])
    require_memory(
        (len(i) - firsts).sum() * _BYTES_PER_POOL,
        f"Taking moments in {len(strata):,} groups of cohort and entry, on {len(lags)} dates,",
        f"Use coarser cohorts or set {option('max_lag')}",
    )
    pairs = np.concatenate([np.arange(first, len(i)) for first in firsts])
    return np.column_stack([np.repeat(np.arange(len(strata)), len(i) - firsts), i[pairs], j[pairs]])
