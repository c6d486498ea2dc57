"""The classes into which a fact sorts its observations, whose people must be counted for release.

A variance has one class. Retention has stayers and leavers. A quantile has the values on either
side of it, and the two bands whose means it is made of.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxcov.facts.attrition import EarningsGaps, Leavers, Retention
from jaxcov.facts.blocks import EarningsBlock, Terms, observed
from jaxcov.facts.catalogue import Distributions, Wanted
from jaxcov.facts.distributions import BandedDistribution, Distribution
from jaxcov.facts.fact_set import FactSet
from jaxcov.facts.families import (
    WITHIN,
    Autocovariance,
    Changes,
    FactsByName,
    Family,
    FamilyTotals,
)
from jaxcov.facts.inequality import Density, MeanLevel, ZeroShare
from jaxcov.facts.mobility import FutureRank, RankCorrelation, Transitions
from jaxcov.facts.series import LEVELS, Series

# The only top per cents that are released. Two that were close would differ by a few people's pay.
TOP_PER_CENTS = (0.01, 0.1, 0.5, 1, 5, *range(10, 100, 10))

Marks = Sequence[Bool[np.ndarray, "dates people"]]


@dataclass(frozen=True, eq=False)
class Classes:
    """A family that only counts. Each of its terms marks a class.

    Classes that are shown `together` or `apart` add up over groups, and may be empty. The first
    kind gives one number, and the second a number for each. `bands` of a group's own distribution
    do neither.
    """

    terms: Callable[[EarningsBlock], Terms]
    n_terms: int
    shown: Literal["together", "apart", "bands"] = "together"

    def finish(self, totals: FamilyTotals) -> FactsByName:
        return {}


class Behind(NamedTuple):
    """What one fact rests on."""

    everyone: Classes  # has all of its observations, in one class
    parts: list[tuple[Classes, list[int]]]  # and which of their terms it needs
    spans_dates: bool  # each observation is of several dates


def classes_behind(
    facts: FactSet, wanted: Sequence[Wanted], distributions: Distributions
) -> dict[str, Behind]:
    """Find the classes of each fact. Facts that have the same ones share them."""
    everyone: dict[Series | int, Classes] = {}
    behind = {}
    for family, names in zip(facts.families, facts.names_by_family, strict=True):
        series = _series_of(family)
        key = id(family) if series is None else series
        if key not in everyone:
            everyone[key] = Classes(partial(_observations, family if series is None else series), 1)
        spans_dates = series not in (None, LEVELS) or isinstance(family, FutureRank)
        parts = _own_classes(family, names)
        for name in names:
            behind[name] = Behind(
                everyone[key], [parts[name]] if name in parts else [], spans_dates
            )
    for series in dict.fromkeys(fact.series for fact in wanted if fact.series):
        own = [fact for fact in wanted if fact.series == series]
        if series.kind == "arc":
            zeros = Classes(partial(_kinds_of_arc, series), 3)
            for fact in own:
                behind[fact.name].parts.append((zeros, [0, 1, 2]))
        if of_quantiles := [fact for fact in own if fact.shares]:
            bands, terms = _bands(series, of_quantiles, distributions[series])
            for fact, own_terms in zip(of_quantiles, terms, strict=True):
                behind[fact.name].parts.append((bands, own_terms))
    return behind


def _series_of(family: Family) -> Series | None:
    """Return the series whose observations are this family's, if there is one."""
    match family:
        case FutureRank(of_permanent=True):
            return None
        case Changes() | Autocovariance() | RankCorrelation() | FutureRank() | Transitions():
            return Series("change", family.lag)
        case MeanLevel():
            return LEVELS
    return getattr(family, "series", None)


def _observations(source: Family | Series, block: EarningsBlock) -> Terms:
    if isinstance(source, Series):
        return source.within(observed(block)).terms([])
    terms = source.terms(block)
    return terms._replace(tables=terms.tables[:1])


def _own_classes(family: Family, names: list[str]) -> dict[str, tuple[Classes, list[int]]]:
    """Return the classes of those of a family's facts that have more than one."""

    def shared(sort: Callable[[Marks], Marks], n_classes: int, by: list[str]) -> dict:
        classes = Classes(partial(_sorted, family, sort), n_classes)
        return dict.fromkeys(by, (classes, list(range(n_classes))))

    match family:
        case Changes():
            shares = [name for name in names if name.startswith("within_")]
            return shared(_sizes_of_change, len(WITHIN) + 1, shares)
        case Retention() | EarningsGaps() | ZeroShare():
            return shared(_with_and_without, 2, names)
        case Leavers():
            return shared(_leavers_and_stayers, 2, names)
        case Transitions():
            return shared(_all_but_the_first, family.n_terms - 1, names)
        case Density():
            bins = Classes(partial(_sorted, family, _all_but_the_first), len(names) + 1, "apart")
            return {name: (bins, [number]) for number, name in enumerate(names)}
    return {}


def _sorted(family: Family, sort: Callable[[Marks], Marks], block: EarningsBlock) -> Terms:
    terms = family.terms(block)
    return terms._replace(tables=sort(terms.tables))


def _all_but_the_first(tables: Marks) -> Marks:
    return tables[1:]


def _with_and_without(tables: Marks) -> Marks:
    everyone, those = tables
    return [those, everyone & ~those]


def _leavers_and_stayers(tables: Marks) -> Marks:
    leaves, _, _, stays, _, _ = tables
    return [leaves, stays]


def _sizes_of_change(tables: Marks) -> Marks:
    """Mark the bands between the bounds, whose shares follow from the facts by subtraction."""
    nested = [*tables[Changes.WITHIN_TERMS], tables[0]]
    bands = [wide & ~narrow for narrow, wide in pairwise(nested)]
    return [nested[0], *bands]


def _kinds_of_arc(series: Series, block: EarningsBlock) -> Terms:
    """Mark the changes to 0, those from 0, and the rest."""
    found = series.within(observed(block))
    tables = [found.values == -2, found.values == 2, abs(found.values) < 2]
    return found.terms([])._replace(tables=tables)


def _bands(
    series: Series, facts: list[Wanted], groups: Sequence[Distribution]
) -> tuple[Classes, list[list[int]]]:
    """Return the ranges of values behind these facts of quantiles, and which are each fact's."""
    banded = [group for group in groups if isinstance(group, BandedDistribution)]
    no_limit = np.full(len(groups), math.inf)
    limits: list[tuple[np.ndarray, np.ndarray]] = []

    def quantile(share: float) -> Float[np.ndarray, " groups"]:
        return np.array([group.quantiles(np.array(share)) for group in banded])

    def added(*ranges: tuple[np.ndarray, np.ndarray]) -> list[int]:
        limits.extend(ranges)
        return list(range(len(limits) - len(ranges), len(limits)))

    of_share = {}
    for share in dict.fromkeys(share for fact in facts for share in fact.shares):
        low, middle, high = np.array([group.limits(share) for group in banded]).T
        at = quantile(share)
        of_share[share] = added((low, middle), (middle, high), (-no_limit, at), (at, no_limit))
    terms = []
    for fact in facts:
        own = [term for share in fact.shares for term in of_share[share]]
        if fact.is_of_the_top:
            # Those strictly above, and those who are between this and the next wider top.
            (share,) = fact.shares
            wider = [1 - top / 100 for top in TOP_PER_CENTS if top > fact.top_per_cent]
            start = quantile(wider[0]) if wider else -no_limit
            at = quantile(share)
            own += added((np.nextafter(at, math.inf), no_limit), (np.nextafter(start, at), at))
        terms.append(own)
    return Classes(partial(_between, series, np.array(limits)), len(limits), "bands"), terms


def _between(
    series: Series, limits: Float[np.ndarray, "classes 2 groups"], block: EarningsBlock
) -> Terms:
    found = series.within(observed(block))
    group = block.group_at(found.dates, found.later)
    tables = [(low[group] <= found.values) & (found.values <= high[group]) for low, high in limits]
    return found.terms([])._replace(tables=tables)
