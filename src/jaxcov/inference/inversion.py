"""Finds the values that a score test accepts, for many functions at once.

From each estimate the search steps outward, each fit starting from the last, until the fit is far
worse than the best. It closes in on the outermost accepted values by regula falsi. A round takes
the next steps of all the searches as one batch.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
import scipy
from jaxtyping import Float, Int

from jaxcov.inference.curves import Curve
from jaxcov.inference.functions import Nulls
from jaxcov.inference.paths import along_path, on_parabola
from jaxcov.inference.refitting import Refitter
from jaxcov.inference.trials import (
    LARGE_SAMPLE,
    Trials,
    either_accepts,
    gap_df,
    gap_limit,
    normal_equivalent,
    p_values_of_each,
    t_statistics,
    with_gap,
)
from jaxcov.models.invertible import make_invertible
from jaxcov.runtime.progress import progress_bar
from jaxcov.solve.conditions import Condition

# Distances from the estimate are in the search's unit, which is about a standard error.
# The first steps go to the end of the usual 95% interval, and half as far again.
_FIRST_STEPS = (1.96, 2.94)
# Each later step multiplies the distance by this.
_GROWTH = 1.4
# From this distance on, the steps lengthen faster.
_FAR = 16
_FAR_GROWTH = 3
# What is accepted at this distance has no end.
_FURTHEST = 2000
# An end is found once a statistic is this near its critical value.
_CLOSE = 0.02
# A function that goes less than this share of the way to a trial value can go no further.
_STUCK = 0.1
_MOST_ROUNDS = 60
# In a large sample, statistics that are smooth over the first steps go on rising. On a line, they
# would be opposite at the two outer steps. They may differ from that by this share,
_MOST_BEND = 0.25
# and from the standard error's slope by this. A ratio of two normal estimates then has a
# denominator of about eight standard errors or more. Its interval has no end only below two.
_MOST_CHANGE_IN_SLOPE = 0.07
# This stands for an infinite gap, or a missing one, so that a curve can be interpolated.
_LARGEST_GAP = 1e6
# With more functions times coordinates, the searches are slow enough to show their progress.
_LONG_WORK = 1000


class Trial(NamedTuple):
    """The restricted fit at one value of a function, and the score tests' statistics there."""

    x: Float[np.ndarray, " k"]
    t: Float[np.ndarray, " 2"]  # positive where a test wants a larger value
    z: float  # the normal statistic with the p-value of the milder test
    gap: float  # from the best fit, as in `Scores`


@dataclass(eq=False)
class Search:
    """The search for one function's confidence set: its trials so far, and which to make next."""

    number: int  # of the function's entry, or of the coordinate
    estimate: float
    unit: float  # about a standard error
    limits: list[float]  # the lowest and the highest value to try
    reach: list[float]  # the ends of an interval that accepts those
    gap_limit: float
    is_large_sample: bool
    std_errors: Float[np.ndarray, " 2"]  # of the two tests at the estimate
    trials: dict[float, Trial] = field(default_factory=dict)  # the first is at the estimate
    tried: set[float] = field(default_factory=set)  # with values that the function could not take
    is_regular: bool = False  # the statistics are smooth, so no more fits are needed

    def curve(self) -> Curve:
        """Put the trials in the order of their values."""
        values = sorted(self.trials)
        z = np.array([self.trials[value].z for value in values])
        gap = np.array([self.trials[value].gap for value in values])
        beyond = np.fmin(gap - self.gap_limit, _LARGEST_GAP)
        return Curve(np.array(values), z, beyond, (self.reach[0], self.reach[1]))

    def p_value(self, value: float) -> float:
        """Give the p-value of a value, or NaN if there is no trial of it."""
        trial = self.trials.get(value)
        if trial is None:
            return np.nan
        of_score = 2 * scipy.special.ndtr(-trial.z)
        return float(with_gap(of_score, trial.gap, gap_df(len(trial.x))))

    def record(self, value: float, held: float, trial: Trial) -> None:
        """Keep the trial of `value`. `held` is the nearest to it that the function came."""
        self.tried.add(value)
        was_reached = abs(held - value) < _CLOSE / 10 * self.unit
        fits_well = trial.gap <= self.gap_limit
        if was_reached or not fits_well:
            self.trials[value] = trial
            return

        is_above = value > self.estimate
        last = self._outermost(is_above)
        self.trials.setdefault(held, trial)
        self.tried.add(held)
        is_outermost = (value > last) == is_above
        if is_outermost and (held - last) / (value - last) < _STUCK:
            side = 1 if is_above else 0
            end = self._outermost(is_above)
            self.limits[side] = end
            self.reach[side] = end

    def starts(self, value: float) -> Float[np.ndarray, "2 k"]:
        """Give the last fit on the way from the estimate to `value`, and a guess at its own."""
        low, high = sorted((self.estimate, value))
        nearest_first = sorted(self.trials, key=lambda each: abs(each - value))
        last = next(each for each in nearest_first if low <= each <= high)
        x = self.trials[last].x
        others = [each for each in nearest_first if each != last]
        if not others:
            return np.array([x, x])
        other = others[0]
        return np.array([x, along_path(value, (last, x), (other, self.trials[other].x))])

    def proposals(self, critical: float, also: tuple[float, ...]) -> list[float]:
        """Give the next values to try. Those in `also` come last, when they have good starts."""
        if len(self.tried) == 1:
            steps = np.outer([-1, 1], _FIRST_STEPS).ravel()
            return self._untried(self.estimate + self.unit * steps)
        if not self.is_regular:
            values = self._untried([*self._outward(), *self._inward(critical)])
            if values:
                return values

        values = [value for value in also if self.limits[0] <= value <= self.limits[1]]
        if self.is_large_sample:
            for value in self._untried(values):
                self.extrapolate(value)
        return self._untried(values)

    def _outermost(self, is_above: bool) -> float:
        """Give the trial value that is furthest out on one side of the estimate."""
        return max(self.trials) if is_above else min(self.trials)

    def _untried(self, values: Iterable[float]) -> list[float]:
        """Clip values to the limits, and drop repeats and those that were tried."""
        lowest, highest = self.limits
        clipped = [float(min(max(value, lowest), highest)) for value in values]
        return [value for value in dict.fromkeys(clipped) if value not in self.tried]

    def _outward(self) -> Iterator[float]:
        """Step further out on each side where the last fit was not far worse than the best."""
        for sign, value in ((-1, min(self.trials)), (1, max(self.trials))):
            distance = abs(value - self.estimate) / self.unit
            if self.trials[value].gap <= self.gap_limit and distance < _FURTHEST:
                growth = _GROWTH if distance < _FAR else _FAR_GROWTH
                next_distance = max(distance * growth, _FIRST_STEPS[0])
                yield self.estimate + sign * self.unit * next_distance

    def _inward(self, critical: float) -> Iterator[float]:
        """Close in on each end of the set, between the last accepted trial and the next."""
        curve = self.curve()
        values = curve.values
        excess = curve.excess(critical)
        accepted = np.flatnonzero(excess <= 0)
        if len(accepted) == 0:
            yield from self._between_rejections(values)
            return

        first = accepted[0]
        last = accepted[-1]
        narrow_enough = _CLOSE / 4 * max(values[last] - values[first], self.unit)
        for inside, outside in ((first, first - 1), (last, last + 1)):
            if not 0 <= outside < len(values):
                continue
            excesses = excess[[inside, outside]]
            if np.abs(excesses).min() < _CLOSE:
                continue
            near = values[inside]
            width = values[outside] - near
            if abs(width) > narrow_enough:
                share = (curve.crossing(inside, outside, critical) - near) / width
                # Where the statistic bends sharply, regula falsi alone would crawl.
                least = 0.3 if np.ptp(excesses) > 4 else 0.05
                yield near + np.clip(share, least, 1 - least) * width

    def _between_rejections(self, values: Float[np.ndarray, " trials"]) -> Iterator[float]:
        """Bisect between rejected neighbours whose statistics point at each other.

        A biased estimate may be rejected, and a step may pass over all that is accepted.
        """
        t = np.array([self.trials[value].t for value in values])
        changes_sign = (t[:-1] > 0) & (t[1:] < 0)
        for i in np.flatnonzero(changes_sign.any(axis=1)):
            if values[i + 1] - values[i] > self.unit / 10:
                yield (values[i] + values[i + 1]) / 2

    def finish_if_regular(self, critical: float) -> None:
        """Let lines give all other trials, if both statistics are smooth in the first."""
        lowest = min(self.trials)
        highest = max(self.trials)
        reach = _FIRST_STEPS[-1] * self.unit
        if not (self.is_large_sample and np.isclose(highest - lowest, 2 * reach, atol=0)):
            return
        below = self.trials[lowest].t
        above = self.trials[highest].t
        rise = (below - above) / 2
        bend = (below + above) / 2 - self.trials[self.estimate].t
        # Only the second test's slope is known whether or not the model is true.
        change_in_slope = rise[1] * self.std_errors[1] / reach - 1
        is_smooth = (np.abs(bend) <= _MOST_BEND * rise).all()
        if not (is_smooth and abs(change_in_slope) <= _MOST_CHANGE_IN_SLOPE):
            return

        for sign, value in ((-1, min(self.trials)), (1, max(self.trials))):
            trial = self.trials[value]
            points_inward = (sign * trial.t < 0).all()
            if not (points_inward and trial.z > critical):
                return
        self.is_regular = True
        for value in self._untried(self.estimate + _FAR * self.unit * np.array([-1, 1])):
            self.extrapolate(value)

    def extrapolate(self, value: float) -> None:
        """Record a trial with no fit, in proportion to the outermost one on its side.

        It does so only if `value` is beyond that trial, and the search is regular or the gap there
        already rejects.
        """
        end = self._outermost(value > self.estimate)
        x, t, z, gap = self.trials[end]
        is_beyond = abs(value - self.estimate) > abs(end - self.estimate) > 0
        if is_beyond and (self.is_regular or gap > self.gap_limit):
            ratio = (value - self.estimate) / (end - self.estimate)
            self.record(value, value, Trial(x, t * ratio, z * ratio, gap * ratio))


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
    refitter = refitter.for_one_search()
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
    """Finish the searches that need no fit, since their statistics are smooth along the tangent.

    Only the two outer first steps are tried. A parabola through those gives the inner ones.
    """
    middle = refitter.on_tangents(nulls)
    if middle is None:
        return {}
    searches = _begin(refitter, nulls, middle, within)
    inner, outer = _FIRST_STEPS
    units = np.array([[search.unit] for search in searches])

    def at(distance: float) -> Nulls:
        return nulls._replace(values=nulls.values + distance * units)

    below = refitter.on_tangents(at(-outer))
    above = refitter.on_tangents(at(outer))
    assert below is not None and above is not None
    # The statistics are smoother than their steps and variances are.
    known = [each._replace(scores=each.scores.standardised()) for each in (below, middle, above)]
    for distance in (-outer, -inner, inner, outer):
        found = jax.tree.map(partial(on_parabola, distance / outer), *known)
        held = at(distance)
        trials = _as_trials(refitter, held, found)
        for search, (value,), trial in zip(searches, held.values, trials, strict=True):
            if search.limits[0] <= value <= search.limits[1]:
                search.record(value, value, trial)
    for search in searches:
        search.finish_if_regular(critical)
    return {search.number: search for search in searches if search.is_regular}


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
    """Fit at all the wanted values as one batch, and hand each trial to its search."""
    which = np.array([[search.number] for search, _ in wanted])
    values = np.array([[value] for _, value in wanted])
    starts = np.array([search.starts(value) for search, value in wanted])
    nulls = Nulls(functions, which, values)
    found = refitter.at(nulls, refitter.choose_starts(nulls, starts))
    trials = _as_trials(refitter, nulls, found)
    for (search, value), held, trial in zip(wanted, found.values[:, 0], trials, strict=True):
        search.record(value, float(held), trial)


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
