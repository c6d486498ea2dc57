"""The names of the facts that a fit can match, such as `cov[2]` or `wage:var[h=0-4]`."""

from __future__ import annotations

import re
from collections.abc import Sequence
from itertools import combinations, pairwise, permutations
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxcov.errors import JaxcovError, listing, require_choice
from jaxcov.facts.families import aged_name
from jaxcov.people.histories import Outline

QUANTILE_STEMS = ("kelley_change", "crow_change")
_WITHIN_STEMS = ("within_10", "within_20", "within_50")
CHANGE_STEMS = ("var_change", "skew_change", "kurt_change", *_WITHIN_STEMS, *QUANTILE_STEMS)
SIZE_STEMS = ("size_corr", "size_change_corr")
WINDOW_STEMS = ("window_transitory", "window_permanent")
GAP_STEMS = ("no_earnings", "no_earnings_again")
_WITH_A_LAG = (*CHANGE_STEMS, *SIZE_STEMS, "rank_corr", "cov")
_WITHOUT_A_LAG = ("var", "mean", *GAP_STEMS, *WINDOW_STEMS)
_NAME = re.compile(
    r"(?:(?P<variable>[^*]*[^*\s]) *(?:\* *(?P<other>.*\S) *)?: *)?"
    r"(?P<stem>\w+)"
    r"(?:\[ *(?P<lag>\d{1,4})?[ ,]*(?:h *= *(?P<youngest>\d{1,4}) *- *(?P<oldest>\d{1,4}))? *\])?"
)
# How many more periods than its lag a fact looks over.
_FURTHER_PERIODS = {"size_corr": 1, "size_change_corr": 1, "no_earnings": 1, "no_earnings_again": 2}

MOST_TARGETS = 400
_AGE_GROUPS = 5  # in the usual targets
_COVARIANCE_LAGS = 6  # likewise, at most


class Fact(NamedTuple):
    """A fact's name, taken apart."""

    stem: str
    lag: int | None
    ages: tuple[int, int] | None  # the least and the most experience
    variable: str | None = None  # it may be left out if there is only one
    other: str | None = None  # in a covariance between two, the variable at the later date

    @classmethod
    def named(cls, text: str) -> Fact:
        match = _NAME.fullmatch(str(text).strip())
        if not match:
            raise JaxcovError(
                f"Could not read the target {text!r}. Write one such as cov[2] or var[h=0-4]."
            )
        stem = match["stem"]
        require_choice("target", stem, (*_WITH_A_LAG, *_WITHOUT_A_LAG))
        lag = int(match["lag"]) if match["lag"] else None
        ages = (int(match["youngest"]), int(match["oldest"])) if match["youngest"] else None
        if match["other"]:
            if stem != "cov" or lag is None or ages:
                raise JaxcovError(f"Of two variables, only cov[k] is a target, and not {text!r}.")
            return cls(stem, lag, None, match["variable"], match["other"])
        if stem in _WITH_A_LAG and not lag:
            raise JaxcovError(f"The target {text!r} takes a lag of 1 or more.")
        if stem in _WITHOUT_A_LAG and lag is not None:
            raise JaxcovError(f"The target {text!r} takes no lag.")
        if ages and stem in (*QUANTILE_STEMS, *WINDOW_STEMS):
            raise JaxcovError(f"The target {text!r} cannot be taken by experience. Pool it.")
        return cls(stem, lag, ages, match["variable"])

    def __str__(self) -> str:
        if self.other is not None:
            return f"{self.variable}*{self.other}:{self.own_name}"
        return self.own_name if self.variable is None else f"{self.variable}:{self.own_name}"

    @property
    def own_name(self) -> str:
        """The name without the variable's."""
        name = self.stem if self.lag is None else f"{self.stem}[{self.lag}]"
        return aged_name(name, self.ages) if self.ages else name

    @property
    def is_of_changes(self) -> bool:
        return self.stem in (*CHANGE_STEMS, *SIZE_STEMS)

    @property
    def is_of_histories(self) -> bool:
        """Whether it depends on the length of the panel under any model."""
        return self.stem in (*WINDOW_STEMS, *GAP_STEMS)

    @property
    def periods(self) -> int:
        """The fewest periods from entry in which it exists."""
        start = self.ages[1] if self.ages else 0
        reach = (self.lag or 0) + _FURTHER_PERIODS.get(self.stem, 0)
        shortest = 4 if self.stem in GAP_STEMS else 2
        return max(start + reach + 1, shortest)

    def positions_in(self, variables: Sequence[str]) -> tuple[int, ...]:
        """Return which of a panel's variables it is of: one, or two."""
        named = [name for name in (self.variable, self.other) if name is not None]
        for name in named:
            require_choice("variable", name, variables)
        if named:
            return tuple(variables.index(name) for name in named)
        if len(variables) > 1:
            raise JaxcovError(
                f"The panel has several variables, so the target {self} must name one of "
                f"{listing(variables)}, as in {variables[0]}:{self}."
            )
        return (0,)


def exists(fact: Fact, waves: Int[np.ndarray, " waves"]) -> bool:
    """Say whether a panel with these waves has the dates that a fact needs."""
    if fact.lag is None:
        return True
    if fact.stem in SIZE_STEMS:
        return fact.lag + 1 < len(waves)
    return bool(np.isin(waves + fact.lag, waves).any())


def possible_lags(outline: Outline) -> list[int]:
    """List, in order, the numbers of periods by which two waves are apart."""
    waves = np.unique(outline.waves).astype(np.int64)
    return np.unique(np.abs(waves - waves[:, None]))[1:].tolist()


def usual_targets(outline: Outline, with_gaps: bool) -> list[str]:
    """Choose targets for a panel: the same for each variable, and covariances between them.

    `with_gaps` adds those that a model of periods with no earnings needs.
    """
    names = _usual_for_one(outline, with_gaps)
    if len(outline.variables) == 1:
        return names
    variables = outline.variables.names
    own = [f"{variable}:{name}" for variable in variables for name in names]
    at_once = [f"{first}*{second}:cov[0]" for first, second in combinations(variables, 2)]
    lagged = [name for name in names if name.startswith("cov[")]
    pairs = permutations(variables, 2)
    apart = [f"{first}*{second}:{name}" for first, second in pairs for name in lagged]
    return own + at_once + apart


def _usual_for_one(outline: Outline, with_gaps: bool) -> list[str]:
    """Skewness and kurtosis are left out, since their noisy standard errors would bias the fit."""
    lags = np.array(possible_lags(outline))
    if not len(lags):
        raise JaxcovError("Simulated moments need two waves, but the panel has one.")
    n_waves = len(np.unique(outline.waves))
    ages = _age_groups(outline)
    # The first, third and fifth lags, but not the two longest, which few people are seen over.
    change_lags = np.unique(lags[np.minimum([0, 2, 4], max(len(lags) - 3, 0))])
    spaced = np.unique(np.geomspace(1, len(lags), _COVARIANCE_LAGS).astype(int))
    shapes = ("var_change", *QUANTILE_STEMS, *_WITHIN_STEMS)

    names = [aged_name("var", group) for group in ages]
    names += [f"{stem}[{lag}]" for lag in change_lags for stem in shapes]
    names += [f"cov[{lag}]" for lag in lags[spaced - 1]]
    names += [f"size_corr[{gap}]" for gap in (1, 2, 3) if gap + 1 < n_waves]
    if n_waves > 2:
        names.append("size_change_corr[1]")
    if with_gaps:
        by_age = ["no_earnings", "var_change[1]", "kurt_change[1]"]
        if not outline.controls:
            by_age.append("mean")
        names += [aged_name(name, group) for name in by_age for group in ages]
        names.append("no_earnings_again")
    return names


def _age_groups(outline: Outline) -> list[tuple[int, int]]:
    """Split the panel's range of experience into a few of equal length."""
    entries = outline.strata[:, 1]
    youngest = max(int(outline.waves[0]) - entries.max(), 0)
    oldest = int(outline.waves[-1]) - entries.min()
    edges = np.unique(np.linspace(youngest, oldest + 1, _AGE_GROUPS + 1).round().astype(int))
    return [(low, high - 1) for low, high in pairwise(edges.tolist())]
