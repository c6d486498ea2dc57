"""The facts that simulated moments match: their names, and their values in a panel or a file."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxcov.data.histories import Outline, People
from jaxcov.errors import JaxcovError, listing, require_choice
from jaxcov.facts import families
from jaxcov.facts.measuring import measure
from jaxcov.facts.sheets import settled, spreads

_QUANTILES = ("kelley_change", "crow_change")
_CHANGES = ("var_change", "skew_change", "kurt_change", "within_10", "within_20", "within_50")
_SIZES = ("size_corr", "size_change_corr")
_LAGGED = (*_CHANGES, *_QUANTILES, *_SIZES, "rank_corr", "cov")
_WINDOWS = ("window_transitory", "window_permanent")
_PLAIN = ("var", "mean", "no_earnings", "no_earnings_again", *_WINDOWS)
_NAME = re.compile(r"(\w+)(?:\[ *(\d{1,4})?[ ,]*(?:h *= *(\d{1,4}) *- *(\d{1,4}))? *\])?")
MOST_TARGETS, _AGE_GROUPS = 400, 5


class Fact(NamedTuple):
    stem: str
    lag: int | None
    ages: tuple[int, int] | None

    @classmethod
    def named(cls, text: str) -> Fact:
        if not (match := _NAME.fullmatch(str(text).strip())):
            raise JaxcovError(
                f"Could not read the target {text!r}. Write one such as cov[2] or var[h=0-4]."
            )
        require_choice("target", match[1], (*_LAGGED, *_PLAIN))
        ages = (int(match[3]), int(match[4])) if match[3] else None
        fact = cls(match[1], int(match[2]) if match[2] else None, ages)
        if (fact.stem in _LAGGED) != bool(fact.lag) or fact.lag == 0:
            need = "a lag of 1 or more" if fact.stem in _LAGGED else "no lag"
            raise JaxcovError(f"The target {text!r} takes {need}.")
        if fact.ages and fact.stem in (*_QUANTILES, *_WINDOWS):
            raise JaxcovError(f"The target {text!r} cannot be taken by experience. Pool it.")
        return fact

    def __str__(self) -> str:
        name = self.stem if self.lag is None else f"{self.stem}[{self.lag}]"
        return families.aged_name(name, self.ages) if self.ages else name

    @property
    def is_of_changes(self) -> bool:
        return self.stem in (*_CHANGES, *_QUANTILES, *_SIZES)

    @property
    def is_of_histories(self) -> bool:
        """Whether it depends on the length of the panel under any model."""
        return self.stem in (*_WINDOWS, "no_earnings", "no_earnings_again")

    @property
    def periods(self) -> int:
        """The fewest from entry in which it exists."""
        beyond = dict.fromkeys(_SIZES, 1) | {"no_earnings": 1, "no_earnings_again": 2}
        reach = (self.lag or 0) + beyond.get(self.stem, 0)
        return max(
            reach + 1 + (self.ages[1] if self.ages else 0), 2 + 2 * self.stem.startswith("no_")
        )


def quantile_lags(facts: Iterable[Fact]) -> list[int]:
    return sorted({fact.lag or 0 for fact in facts if fact.stem in _QUANTILES})


def families_of(
    facts: Iterable[Fact], waves: np.ndarray, with_quantiles: Mapping[int, families.Changes]
) -> list[families.Family]:
    """Each once."""
    found: dict[tuple, families.Family] = {}
    for stem, lag, ages in facts:
        k, family = lag or 0, dict[str, Any](var=families.Levels(), mean=families.Means())
        if stem in (*_CHANGES, *_QUANTILES):
            pooled = None if ages else with_quantiles.get(k)
            stem, family["changes"] = "changes", pooled or families.Changes.without_quantiles(k)
        stem = "window" if stem in _WINDOWS else "size_corr" if stem in _SIZES else stem
        family |= {"window": families.Windows(waves, None), "cov": families.Covariance(k)}
        family |= {
            "rank_corr": families.RankCorrelation(k, not ages),
            "size_corr": families.Volatility(k),
        }
        family |= {"no_earnings": families.Gaps(False), "no_earnings_again": families.Gaps(True)}
        found[stem, lag, ages] = families.Aged(family[stem], ages) if ages else family[stem]
    return list(found.values())


@dataclass(frozen=True, eq=False)
class Targets:
    facts: tuple[Fact, ...]
    values: Float[np.ndarray, " targets"]
    cov: Float[np.ndarray, "targets targets"] | None  # None if they came with no errors

    @property
    def names(self) -> list[str]:
        return [*map(str, self.facts)]

    @property
    def errors(self) -> np.ndarray:
        return np.nan * self.values if self.cov is None else np.sqrt(np.diag(self.cov))

    @property
    def units(self) -> np.ndarray:
        """Of each gap: the target's error, or with none, its size."""
        return np.abs(self.values) if self.cov is None else self.errors

    @property
    def variance(self) -> float:
        """Of y, as nearly as these tell."""
        sizes = [
            abs(v)
            for f, v in zip(self.facts, self.values, strict=True)
            if f.stem in ("var", "var_change", "cov")
        ]
        return max(sizes, default=0.0) or 1.0


def parsed(names: Iterable[str]) -> tuple[Fact, ...]:
    facts = tuple(map(Fact.named, names))
    if not 0 < len(facts) <= MOST_TARGETS:
        raise JaxcovError(f"Give between 1 and {MOST_TARGETS} targets, not {len(facts):,}.")
    if twice := {str(fact) for fact in facts if facts.count(fact) > 1}:
        raise JaxcovError(f"The target {listing(sorted(twice))} is given twice. Keep one.")
    return facts


def usual_targets(outline: Outline, with_gaps: bool) -> list[str]:
    """Skewness and kurtosis are left out, since their noisy errors would bias the fit."""
    waves = np.unique(outline.waves).astype(np.int64)
    gaps = np.unique(np.abs(waves - waves[:, None]))[1:]
    if not len(gaps):
        raise JaxcovError("Simulated moments need two waves, but the panel has one.")
    lags = np.unique(gaps[np.minimum([0, 2, 4], max(len(gaps) - 3, 0))]).tolist()
    entries = outline.strata[:, 1]
    youngest, oldest = max(waves[0] - entries.max(), 0), waves[-1] - entries.min()
    edges = np.unique(np.linspace(youngest, oldest + 1, _AGE_GROUPS + 1).round().astype(int))
    ages = [f"h={low}-{high - 1}" for low, high in pairwise(edges)]
    shapes = ("var_change", *_QUANTILES, "within_10", "within_20", "within_50")
    names = [f"var[{each}]" for each in ages] + [
        f"{stem}[{lag}]" for lag in lags for stem in shapes
    ]
    names += [
        f"cov[{lag}]" for lag in gaps[np.unique(np.geomspace(1, len(gaps), 6).astype(int)) - 1]
    ]
    names += [f"size_corr[{gap}]" for gap in (1, 2, 3) if gap + 1 < len(waves)]
    names += ["size_change_corr[1]"] * (len(waves) > 2)
    if with_gaps:
        by_age = [
            "no_earnings",
            "var_change[1]",
            "kurt_change[1]",
            *["mean"] * (not outline.controls),
        ]
        names += [families.aged_name(n, (a, b - 1)) for n in by_age for a, b in pairwise(edges)]
        names += ["no_earnings_again"]
    return names


def panel_targets(
    people: People, names: Sequence[str] | None, with_gaps: bool
) -> tuple[Targets, list[str]]:
    """Also those of the usual targets that this panel cannot give."""
    outline = people.outline
    if len(outline.variables) > 1 or outline.variables.level_waves is not None:
        raise JaxcovError("Simulated moments are of the levels of one variable. Read only that.")
    facts = parsed(usual_targets(outline, with_gaps) if names is None else names)
    setting = settled(people, 0, None)
    possible = [f for f in facts if exists(f, setting.waves)]
    series = [(partial(families.change_values, lag), 1) for lag in quantile_lags(possible)]
    each = zip(quantile_lags(possible), spreads(people, setting, series), strict=True)
    changes = {lag: families.Changes.of(lag, own, setting) for lag, own in each}
    usable: list[Fact] = []
    if possible:
        found = measure(people, setting, families_of(possible, setting.waves, changes))
        assert found.cov is not None
        place = {name: i for i, name in enumerate(found.names)}
        good = np.isfinite(found.values[0]) & (np.diag(found.cov[0]) > 1e-24) & (found.n[0] > 2)
        usable = [fact for fact in possible if good[place[str(fact)]]]
    lacking = [str(fact) for fact in facts if fact not in usable]
    if not usable or (lacking and names is not None):
        raise JaxcovError(
            f"The panel cannot produce the target {listing(lacking)}, with an error. Leave it out."
        )
    assert found.cov is not None
    rows = [place[str(fact)] for fact in usable]
    return Targets(tuple(usable), found.values[0, rows], found.cov[0][np.ix_(rows, rows)]), lacking


def exists(fact: Fact, waves: np.ndarray) -> bool:
    if fact.stem in _SIZES:
        return (fact.lag or 0) + 1 < len(waves)
    return fact.lag is None or bool(np.isin(waves + fact.lag, waves).any())
