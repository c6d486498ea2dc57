"""The search for the values of one function that a score test accepts.

From the estimate it steps outward, until the fit is far worse than the best. It closes in on the
outermost accepted values by regula falsi.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

from jaxcov.inference.curves import Curve
from jaxcov.inference.paths import along_path
from jaxcov.inference.trials import (
    gap_df,
    with_gap,
)

# Distances from the estimate are in the search's unit, which is about a standard error.
# The first steps go to the end of the usual 95% interval, and half as far again.
FIRST_STEPS = (1.96, 2.94)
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
# In a large sample, statistics that are smooth over the first steps go on rising. On a line, they
# would be opposite at the two outer steps. They may differ from that by this share,
_MOST_BEND = 0.25
# and from the standard error's slope by this. A ratio of two normal estimates then has a
# denominator of about eight standard errors or more. Its interval has no end only below two.
_MOST_CHANGE_IN_SLOPE = 0.07
# This stands for an infinite gap, or a missing one, so that a curve can be interpolated.
_LARGEST_GAP = 1e6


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
            steps = np.outer([-1, 1], FIRST_STEPS).ravel()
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
                next_distance = max(distance * growth, FIRST_STEPS[0])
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

    def outer_steps(self) -> list[float]:
        """Give the values of the two outer first steps."""
        return [self.estimate + self.unit * step for step in (-FIRST_STEPS[-1], FIRST_STEPS[-1])]

    def rise(self) -> Float[np.ndarray, " 2"]:
        """Give the mean size of each statistic's change from the estimate to the outer steps."""
        below, above = (self.trials[value].t for value in self.outer_steps())
        return (below - above) / 2

    def bend(self) -> float:
        """Give how far those changes are from opposite, as a share of the rise, at most."""
        below, above = (self.trials[value].t for value in self.outer_steps())
        bends = (below + above) / 2 - self.trials[self.estimate].t
        with np.errstate(divide="ignore", invalid="ignore"):
            return float(np.abs(bends / self.rise()).max())

    def finish_if_regular(self, critical: float) -> None:
        """Let lines give all other trials, if both statistics are smooth in the first."""
        if not (self.is_large_sample and set(self.outer_steps()) <= set(self.trials)):
            return
        # Only the second test's slope is known whether or not the model is true.
        slope = self.rise()[1] / (FIRST_STEPS[-1] * self.unit)
        change_in_slope = abs(slope * self.std_errors[1] - 1)
        if not (self.bend() <= _MOST_BEND and change_in_slope <= _MOST_CHANGE_IN_SLOPE):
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
