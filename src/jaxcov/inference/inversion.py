"""Finds the values that a score test accepts, for many functions at once.

A round takes the next steps of all the searches as one batch. In a large sample, many searches
need no fit at all.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxcov.inference.functions import Nulls
from jaxcov.inference.refitting import Refitter
from jaxcov.inference.search import FIRST_STEPS, Search, Trial
from jaxcov.inference.trials import (
    LARGE_SAMPLE,
    Trials,
    either_accepts,
    gap_df,
    gap_limit,
    normal_equivalent,
    p_values_of_each,
    t_statistics,
)
from jaxcov.models.invertible import make_invertible
from jaxcov.runtime.progress import progress_bar
from jaxcov.solve.conditions import Condition

_MOST_ROUNDS = 60
# Tangents stand in for fits only if, in so many searches, they get the statistics this nearly right
# at the outer steps. At an interval's ends, that is about a twentieth of a standard error.
_CONFIRMED = 3
_MOST_ERROR = 0.1
# With more functions times coordinates, the searches are slow enough to show their progress.
_LONG_WORK = 1000


class Range(NamedTuple):
    """Where to search for each function's confidence set."""

    limits: Float[np.ndarray, "functions 2"]  # the lowest and the highest value to try
    reach: Float[np.ndarray, "functions 2"]  # the ends of an interval that accepts those

    def take(self, functions: Int[np.ndarray, " chosen"]) -> Range:
        return Range(self.limits[functions], self.reach[functions])


def invert(
    refitter: Refitter,
    functions: Condition | None,
    numbers: Int[np.ndarray, " functions"],
    within: Range,
    critical: float,
    also: tuple[float, ...] = (),
) -> list[Search]:
    """Search for the confidence sets of the entries of `functions` that have these `numbers`.

    With no `functions`, they number the coordinates. `critical` is the critical value of a normal
    statistic, and `also` has values whose p-values are wanted.
    """
    if len(numbers) == 0:
        return []
    nulls = _at_estimate(refitter, functions, numbers)
    searches = _regular_searches(refitter, nulls, within, critical)
    others = np.flatnonzero([number not in searches for number in numbers])
    if len(others):
        own = nulls.take(others)
        begun = _begin(refitter, own, refitter.at_estimate(own), within.take(others))
        searches |= {search.number: search for search in begun}
    shown = None if len(numbers) * len(refitter.x) > _LONG_WORK else False
    with progress_bar("Confidence intervals", len(searches), shown) as advance:
        going = list(searches.values())
        for round_number in range(_MOST_ROUNDS):
            wanted = []
            still_going = []
            for search in going:
                values = search.proposals(critical, also)
                if values:
                    wanted += [(search, value) for value in values]
                    still_going.append(search)
            advance(len(going) - len(still_going))
            going = still_going
            if not going:
                break

            _try(refitter, functions, wanted)
            if round_number == 0:
                for search in going:
                    search.finish_if_regular(critical)
    return [searches[number] for number in numbers]


def _at_estimate(
    refitter: Refitter, functions: Condition | None, numbers: Int[np.ndarray, " functions"]
) -> Nulls:
    """State for each function that it has its estimated value."""
    nulls = Nulls(functions, numbers[:, None], None)
    values, _ = nulls.linearized(np.tile(refitter.x, (len(numbers), 1)), np)
    return nulls._replace(values=values)


def _regular_searches(
    refitter: Refitter, nulls: Nulls, within: Range, critical: float
) -> dict[int, Search]:
    """Finish the searches that need no fit, since their statistics are smooth along the tangent."""
    at_estimate = refitter.on_tangents(nulls)
    if at_estimate is None:
        return {}
    searches = _begin(refitter, nulls, at_estimate, within)
    units = np.array([[search.unit] for search in searches])
    for distance in np.outer([-1, 1], FIRST_STEPS).ravel():
        held = nulls._replace(values=nulls.values + units * distance)
        found = refitter.on_tangents(held)
        assert found is not None
        trials = _as_trials(refitter, held, found)
        for search, (value,), trial in zip(searches, held.values, trials, strict=True):
            if search.limits[0] <= value <= search.limits[1]:
                search.record(value, value, trial)
    for search in searches:
        search.finish_if_regular(critical)
    regular = [search for search in searches if search.is_regular]
    if not (regular and _fits_confirm(refitter, nulls.functions, regular)):
        return {}
    return {search.number: search for search in regular}


def _fits_confirm(refitter: Refitter, functions: Condition | None, searches: list[Search]) -> bool:
    """Say whether real fits give the tangents' statistics, in the searches that bend the most."""
    most_bent = sorted(searches, key=Search.bend)[-_CONFIRMED:]
    wanted = [(search, value) for search in most_bent for value in search.outer_steps()]
    _, trials = _fit(refitter, functions, wanted)
    exact = np.array([trial.t for trial in trials])
    approximate = np.array([search.trials[value].t for search, value in wanted])
    return bool((np.abs(exact - approximate) <= _MOST_ERROR).all())


def _begin(refitter: Refitter, nulls: Nulls, found: Trials, within: Range) -> list[Search]:
    """Start each search with the trial that was `found` at its estimate, and choose its unit."""
    values, gradients = nulls.linearized(found.x, np)
    std_errors = np.sqrt(found.scores.cov[..., 0, 0])

    # Near a loss of rank standard errors are huge, and a step that long would pass over everything.
    typical_sizes = np.abs(gradients[:, 0]) @ refitter.bound.scales(refitter.variance)
    longest = np.maximum(np.abs(values[:, 0]), typical_sizes) / 4
    positive = np.where(std_errors > 0, std_errors, np.nan)
    units = np.fmin(positive, longest[:, None]).max(axis=1)

    searches = []
    for i, trial in enumerate(_as_trials(refitter, nulls, found)):
        estimate = float(values[i, 0])
        search = Search(
            number=int(nulls.which[i, 0]),
            estimate=estimate,
            unit=units[i],
            limits=list(within.limits[i]),
            reach=list(within.reach[i]),
            gap_limit=gap_limit(gap_df(len(refitter.x))),
            is_large_sample=refitter.most_df >= LARGE_SAMPLE,
            std_errors=std_errors[i],
            trials={estimate: trial},
            tried={estimate},
        )
        searches.append(search)
    return searches


def _try(
    refitter: Refitter, functions: Condition | None, wanted: list[tuple[Search, float]]
) -> None:
    """Hand each search its trials at the wanted values."""
    values_held, trials = _fit(refitter, functions, wanted)
    for (search, value), held, trial in zip(wanted, values_held, trials, strict=True):
        search.record(value, float(held), trial)


def _fit(
    refitter: Refitter, functions: Condition | None, wanted: list[tuple[Search, float]]
) -> tuple[Float[np.ndarray, " trials"], list[Trial]]:
    """Fit at all the wanted values as one batch. Give the values that were held, and the trials."""
    which = np.array([[search.number] for search, _ in wanted])
    values = np.array([[value] for _, value in wanted])
    starts = np.array([search.starts(value) for search, value in wanted])
    nulls = Nulls(functions, which, values)
    found = refitter.at(nulls, refitter.choose_starts(nulls, starts))
    return found.values[:, 0], _as_trials(refitter, nulls, found)


def _as_trials(refitter: Refitter, nulls: Nulls, found: Trials) -> list[Trial]:
    """Split a batch of restricted fits into single trials, with their statistics."""
    scores = found.scores
    bound = refitter.bound
    p_values = either_accepts(p_values_of_each(scores, nulls, bound, refitter.most_df))
    z = normal_equivalent(p_values)
    t = t_statistics(scores, nulls, bound)
    # A moving average that is not invertible only repeats one that is.
    repeats = (make_invertible(bound, found.x) != found.x).any(axis=1)
    gap = np.where(repeats, np.inf, scores.gap)
    return list(map(Trial, found.x, t, z, gap))
