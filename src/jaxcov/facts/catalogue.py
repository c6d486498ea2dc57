"""The facts that `describe` gives: their names, and the families that those need."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxcov.errors import JaxcovError, listing, unknown
from jaxcov.facts.attrition import EarningsGaps, Leavers, Retention
from jaxcov.facts.distributions import Distribution
from jaxcov.facts.families import Autocovariance, Changes, Family, GottschalkMoffitt
from jaxcov.facts.inequality import (
    MOMENT_STEMS,
    CentralMoments,
    Gini,
    MeanLevel,
    ParetoTail,
    Percentiles,
    TopShare,
    ZeroShare,
)
from jaxcov.facts.mobility import FutureRank, RankCorrelation
from jaxcov.facts.names import CHANGE_STEMS, GAP_STEMS, MOST_TARGETS, WINDOW_STEMS
from jaxcov.facts.quantiles import Quantiles
from jaxcov.facts.series import LEVELS, Series
from jaxcov.facts.summary import VariableSummary

_PER_CENT = r"(?:0|[1-9][0-9]?)(?:\.[0-9]{0,3}[1-9])?"
_PERCENTILES = re.compile(rf"p({_PER_CENT})(?:_p({_PER_CENT}))?")
_TAIL = re.compile(rf"(?:top|pareto)_({_PER_CENT})")
_NAME = re.compile(r"(.+?)(?:_(change|arc|permanent))?(?:\[ *([0-9]{1,4}) *\])?")
_RATIOS = {"kelley": (0.1, 0.5, 0.9), "crow": (0.025, 0.25, 0.75, 0.975)}
_WITHIN = tuple(stem for stem in CHANGE_STEMS if stem.startswith("within_"))
_LEAVERS = ("leaver_rank", "leaver_spread")
# The facts that are not of a series' distribution.
_OF_PAIRS = (*_WITHIN, "rank_corr", "cov", "future_rank", "future_rank_permanent")
_OF_DATES = (*WINDOW_STEMS, "retention", *_LEAVERS, *GAP_STEMS, "share_zero", "mean_level")
_EXAMPLES = (*MOMENT_STEMS, "p10", "p90_p10", *_RATIOS, "gini", "top_1", "pareto_1", "grid")

_SHAPE = (*MOMENT_STEMS, "p10", "p25", "p50", "p75", "p90", "p90_p10", "p90_p50", "p50_p10")
# What `facts="grid"` stands for, in the manner of the Global Repository of Income Dynamics.
GRID = (
    *_SHAPE,
    *("p1", "p5", "p95", "p99", "p99.9", "mean_level", "gini"),
    *("top_50", "top_10", "top_5", "top_1", "top_0.1", "pareto_5", "pareto_1", "share_zero"),
    *(f"{stem}_permanent" for stem in ("mean", "sd", "p10", "p50", "p90", "p90_p10")),
    *(f"{stem}_{kind}" for kind in ("change", "arc") for stem in (*_SHAPE, *_RATIOS)),
    *("future_rank", "future_rank_permanent"),
)

Distributions = Mapping[Series, Sequence[Distribution]]  # in each group


class Wanted(NamedTuple):
    """A fact's name, taken apart."""

    stem: str
    lag: int | None = None
    series: Series | None = None  # if it is a fact of that distribution

    @property
    def name(self) -> str:
        if self.series is not None:
            return self.series.name(self.stem)
        return self.stem if self.lag is None else f"{self.stem}[{self.lag}]"

    @property
    def shares(self) -> tuple[float, ...]:
        """Those of the quantiles that it is made of."""
        if match := _PERCENTILES.fullmatch(self.stem):
            return tuple(round(float(each) / 100, 9) for each in match.groups() if each)
        if match := _TAIL.fullmatch(self.stem):
            return (round(1 - float(match[1]) / 100, 9),)
        return _RATIOS.get(self.stem, ())

    @property
    def is_of_the_top(self) -> bool:
        return bool(_TAIL.fullmatch(self.stem))

    @property
    def top_per_cent(self) -> float:
        return float(self.stem.rpartition("_")[2])

    @property
    def is_of_permanent(self) -> bool:
        return self.series == Series("permanent") or self.stem == "future_rank_permanent"

    @property
    def counts_zeros(self) -> bool:
        is_of_arcs = self.series is not None and self.series.kind == "arc"
        return is_of_arcs or self.is_of_permanent or self.stem == "share_zero"

    @property
    def undoes_logs(self) -> bool:
        """Whether it is of `exp(y)`."""
        of_levels = self.is_of_the_top or self.stem in ("gini", "mean_level")
        return of_levels or (self.counts_zeros and self.stem != "share_zero")

    @property
    def needs_distribution(self) -> bool:
        """A kurtosis needs one for its interval."""
        return bool(self.shares) or self.stem in ("gini", "kurt")


def usual_facts(lags: Sequence[int]) -> list[Wanted]:
    """The facts that are given if none are named."""
    of_changes = ("var", "skew", "kurt", *_RATIOS)
    facts = [Wanted("var", None, LEVELS)]
    for lag in lags:
        facts += [Wanted(stem, lag, Series("change", lag)) for stem in of_changes]
        facts += [Wanted(stem, lag) for stem in (*_WITHIN, "rank_corr")]
    return facts + [Wanted(stem) for stem in (*WINDOW_STEMS, "retention", *_LEAVERS, *GAP_STEMS)]


def named_facts(names: Iterable[str], lags: Sequence[int]) -> list[Wanted]:
    """Read names. One that needs a lag, and has none, is taken at each of the `lags`."""
    facts = list(dict.fromkeys(fact for name in names for fact in _named(name, lags)))
    if not 0 < len(facts) <= MOST_TARGETS:
        raise JaxcovError(f"Name between 1 and {MOST_TARGETS} facts, not {len(facts):,}.")
    return facts


def _named(text: str, lags: Sequence[int]) -> Iterator[Wanted]:
    match = _NAME.fullmatch(str(text).strip())
    if not match:
        raise unknown("fact", text, _EXAMPLES)
    stem, kind, own_lag = match.groups()
    whole = f"{stem}_{kind}" if kind else stem
    takes_a_lag = whole in _OF_PAIRS or kind in ("change", "arc")
    if whole in (*_OF_PAIRS, *_OF_DATES):
        stem = whole
        kind = None
    else:
        _require_of_a_series(Wanted(stem), kind, text)
        kind = kind or "level"
    if own_lag and not takes_a_lag:
        raise JaxcovError(f"The fact {text!r} takes no lag.")
    chosen: Sequence[int | None] = [None]
    if takes_a_lag:
        chosen = [int(own_lag)] if own_lag else lags
    for lag in chosen:
        yield Wanted(stem, lag, Series(kind, lag) if kind else None)


def _require_of_a_series(fact: Wanted, kind: str | None, text: str) -> None:
    if not fact.shares and fact.stem not in (*MOMENT_STEMS, "gini"):
        raise JaxcovError(
            f"{unknown('fact', text, _EXAMPLES)} Those may end in _change, _arc or _permanent. "
            f"There are also {listing((*_OF_PAIRS, *_OF_DATES), 20)}."
        )
    if not all(0 < share < 1 for share in fact.shares):
        raise JaxcovError(f"The per cent in {text!r} must lie between 0 and 100.")
    if kind in ("change", "arc") and (fact.is_of_the_top or fact.stem == "gini"):
        raise JaxcovError(f"{fact.stem} is a fact of earnings, and not of their changes: {text!r}.")


def shares_of(facts: Iterable[Wanted], series: Series) -> Float[np.ndarray, " shares"]:
    """The shares, in order, of all the quantiles of a series that these facts need."""
    return np.unique([share for fact in facts if fact.series == series for share in fact.shares])


def families_for(
    facts: Sequence[Wanted], summary: VariableSummary, found: Distributions, window: int | None
) -> list[Family]:
    """List the families that give these facts, and perhaps others."""
    families: list[Family] = []
    rest = list(facts)
    # The shares of small changes come with the changes' moments and ratios, in one family.
    for lag in dict.fromkeys(fact.lag for fact in facts if fact.stem in _WITHIN):
        assert lag is not None
        series = Series("change", lag)
        names = {f"{stem}[{lag}]" for stem in CHANGE_STEMS}
        if any(fact.shares for fact in rest if fact.name in names):
            families.append(Changes.of(lag, found[series], summary))
        else:
            families.append(Changes.without_quantiles(lag))
        rest = [fact for fact in rest if fact.name not in names]
    for series in dict.fromkeys(fact.series for fact in rest if fact.series):
        own = [fact for fact in rest if fact.series == series]
        families += _of_a_series(series, own, summary, found.get(series, ()))
    others = {
        _first_of_family(fact): _other_family(fact, summary, window)
        for fact in rest
        if fact.series is None
    }
    return [*families, *others.values()]


def _of_a_series(
    series: Series, facts: list[Wanted], summary: VariableSummary, groups: Sequence[Distribution]
) -> Iterator[Family]:
    centre = summary.mean if series.is_centred else 0.0
    if moments := tuple(fact.stem for fact in facts if fact.stem in MOMENT_STEMS):
        yield CentralMoments(series, moments, centre)
    if percentiles := [fact for fact in facts if fact.shares and not fact.is_of_the_top]:
        shares = shares_of(percentiles, series)
        rows = {fact.stem: tuple(np.searchsorted(shares, fact.shares)) for fact in percentiles}
        yield Percentiles(series, rows, Quantiles.of(shares, groups, summary), centre)
    for fact in facts:
        if fact.stem == "gini":
            yield Gini(series, groups)
        elif fact.is_of_the_top:
            (share,) = fact.shares
            quantile = np.array([group.quantiles(np.array(share)) for group in groups])
            if fact.stem.startswith("top_"):
                yield TopShare(series, fact.stem, 1 - share, quantile)
            else:
                yield ParetoTail(series, fact.stem, quantile)


def _first_of_family(fact: Wanted) -> str:
    for stems in (WINDOW_STEMS, _LEAVERS):
        if fact.stem in stems:
            return stems[0]
    return fact.name


def _other_family(fact: Wanted, summary: VariableSummary, window: int | None) -> Family:
    lag = fact.lag or 0
    if fact.stem in WINDOW_STEMS:
        return GottschalkMoffitt(summary.waves, window)
    if fact.stem in _LEAVERS:
        return Leavers()
    own_ranks = summary.by is None or summary.by.kinds == {"time"}
    families: dict[str, Family] = {
        "cov": Autocovariance(lag),
        "rank_corr": RankCorrelation(lag, own_ranks),
        "future_rank": FutureRank(lag, of_permanent=False),
        "future_rank_permanent": FutureRank(lag, of_permanent=True),
        "retention": Retention(),
        "no_earnings": EarningsGaps(again=False),
        "no_earnings_again": EarningsGaps(again=True),
        "share_zero": ZeroShare(),
        "mean_level": MeanLevel(summary.mean),
    }
    return families[fact.stem]
