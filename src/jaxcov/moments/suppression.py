"""Moments that may leave a data centre: nothing in them rests on too few people."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxcov.errors import Notice, require_count
from jaxcov.moments.atoms import safe_variance
from jaxcov.moments.covariance_set import CovarianceSet
from jaxcov.moments.empirical import compute_moments
from jaxcov.moments.kinds import count_kinds
from jaxcov.moments.latent import LATENT
from jaxcov.moments.pools import Pools, Scheme
from jaxcov.moments.protection import per_cent_lost, protect, stand_ins
from jaxcov.moments.variance import OmegaFactor
from jaxcov.people.continuity import LATE_STARTS
from jaxcov.people.histories import People
from jaxcov.runtime.checkpoint import fingerprint

_MARK_LENGTH = 12  # characters of a digest, which tell trimmed samples apart
_USUAL_MIN_COUNT = 2  # that any covariance needs, and that protects nobody


def suppress(moments: CovarianceSet, below: int) -> CovarianceSet:
    """Leave nothing that rests on fewer than `below` people.

    With the people at hand, differences between moments are protected as well as each moment.
    """
    require_count("The suppression count", below, 1)
    if moments.protected and below <= moments.suppressed_below:
        return moments
    sample = moments.sample
    if sample is None:
        return suppress_rows(moments, below)
    people = protect(sample.people, below)
    if people is not sample.people:
        moments = _taken_again(moments, people)
    keys, counts = count_kinds(people)
    mark = fingerprint(keys.view(np.uint8), counts, int(below), people.outline.clustered)
    return replace(
        moments,
        suppressed_below=int(below),
        protected=True,
        trimmed_sample=mark[:_MARK_LENGTH],
        per_cent_lost=per_cent_lost(sample.outline, people.outline),
    )


def _taken_again(moments: CovarianceSet, people: People) -> CovarianceSet:
    """Take the same moments of the trimmed people, as far as they still exist."""
    sample = moments.influence.sample
    scheme = moments.scheme
    again = compute_moments(
        people,
        by=scheme.by,
        differences=sample.statistic.differences,
        raw_products=scheme.raw_products,
        min_count=sample.min_count,
        min_lag=int(moments.index.lag.min()),
        max_lag=int(moments.index.lag.max()),
        span=scheme.span,
    )
    again = again.keep(_names(again).isin(_names(moments)), "by selection")
    earlier = [notice for notice in moments.notices if notice not in again.notices]
    return replace(
        again,
        scheme=replace(again.scheme, subperiods=scheme.subperiods),
        notices=(*earlier, *again.notices),
    )


def _names(moments: CovarianceSet) -> pd.MultiIndex:
    """Name moments by their group's label, since a trim renumbers the groups."""
    group, *rest = moments.index
    return pd.MultiIndex.from_arrays([moments.group_labels(group), *rest])


def releasable(moments: CovarianceSet, below: int | None, with_omega: bool) -> CovarianceSet:
    """Prepare moments for their file. `below` defaults to a `min_count` that the user raised."""
    if below is None and moments.sample and moments.sample.min_count > _USUAL_MIN_COUNT:
        below = moments.sample.min_count
    moments = without_small_rows(moments) if below is None else suppress(moments, below)
    return with_safe_variance(moments) if with_omega else moments


def without_small_rows(moments: CovarianceSet) -> CovarianceSet:
    """Return the same moments and values, with no pool below their own `min_count`."""
    if moments.sample is None or moments.protected:
        return moments
    return suppress_rows(moments, moments.sample.min_count)


def suppress_rows(moments: CovarianceSet, below: int) -> CovarianceSet:
    """Drop small moments and merge small pools, which is all that can be done without people."""
    kept = moments.keep(moments.counts("Suppression") >= below, f"on fewer than {below} people")
    pools = _coarsened(kept.pools, kept.scheme, below)
    notices = kept.notices
    if pools is not kept.pools:
        message = f"Entry periods with fewer than {below} people were merged within moments."
        notices += (Notice("suppressed", message, warning=False),)
    below = max(int(below), moments.suppressed_below)
    return replace(kept, pools=pools, notices=notices, suppressed_below=below, protected=False)


def with_safe_variance(moments: CovarianceSet) -> CovarianceSet:
    """Cluster the sampling variance of protected moments by atom. Others stay as they are."""
    if not moments.protected or moments.sample is None:
        return moments
    factor, known = safe_variance(moments.influence, moments.suppressed_below)
    fewest = 2 * moments.suppressed_below
    reason = f"on fewer than {fewest} people, whose standard error can't be released"
    return replace(moments, variance=factor).keep(known, reason)


def shown_errors(moments: CovarianceSet) -> Float[np.ndarray, " moments"]:
    """Return standard errors that are as safe as the moments, with NaN where there is none."""
    if not moments.protected or moments.sample is None:
        return np.sqrt(moments.known_variance().variances())
    factor, known = safe_variance(moments.influence, moments.suppressed_below)
    return np.where(known, np.sqrt(factor.variances()), np.nan)


def is_for_release(moments: CovarianceSet, with_omega: bool) -> bool:
    """Say whether a file of these moments may leave a data centre."""
    if with_omega and not isinstance(moments.variance, OmegaFactor):
        return False
    return moments.protected and moments.suppressed_below > _USUAL_MIN_COUNT


def without_counts(notices: Iterable[Notice], moments: CovarianceSet) -> tuple[Notice, ...]:
    """Withhold the notices on protected data, whose counts may be of a few people."""
    if not moments.protected or moments.sample is None:
        return tuple(notices)
    withheld = f"could describe fewer than {moments.suppressed_below} people"
    shown = []
    for notice in notices:
        if notice not in moments.notices or notice in (LATE_STARTS, LATENT):
            shown.append(notice)
        elif notice.warning:
            message = f"A warning on the data ({notice.code}) is withheld, since it {withheld}."
            shown.append(Notice(notice.code, message))
    message = f"Counts of what was left out are withheld, since they {withheld}."
    return tuple(dict.fromkeys([*shown, Notice("dropped", message, warning=False)]))


def _coarsened(pools: Pools, scheme: Scheme, below: int) -> Pools:
    """Give each run of neighbouring small pools the cohort and dates of its median person.

    A moment's value and its experience averages stay exact. Only the entry dates that the model
    sees become coarser.
    """
    if pools.people is None or (pools.people >= below).all():
        return pools
    stand_in = np.arange(len(pools))
    edges = np.searchsorted(pools.moment, np.arange(pools.moment[-1] + 2))
    for moment in np.unique(pools.moment[pools.people < below]):
        own = slice(edges[moment], edges[moment + 1])
        stand_in[own] = own.start + stand_ins(pools.people[own], below)
    moved = pools.take(stand_in)
    if np.array_equal(moved.who, pools.who):
        return pools
    averages = pools.dated_averages(scheme)
    return replace(
        moved, share=pools.share, people=pools.people, averages=averages, source=pools.source
    )


def merge_alike(pools: Pools) -> Pools:
    """Merge each run of pools that were made alike, and leave no trace of the microdata."""
    keys = np.stack([pools.moment, *pools.who, pools.s, pools.t])
    differs_from_last = np.diff(keys, axis=1).any(axis=0)
    firsts = np.flatnonzero(np.append(True, differs_from_last))
    if len(firsts) == len(pools):
        return replace(pools, source=None)
    share = np.add.reduceat(pools.share, firsts)
    people = None if pools.people is None else np.add.reduceat(pools.people, firsts)
    averages = pools.averages
    if averages is not None:
        averages = np.add.reduceat(averages * pools.share[:, None], firsts) / share[:, None]
    return replace(pools.take(firsts), share=share, people=people, averages=averages, source=None)
