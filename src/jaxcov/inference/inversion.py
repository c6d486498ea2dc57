"""Finds the values that a score test accepts, for many functions at once.

From each estimate the search steps outward, each fit starting from the last, until the fit is far
worse than the best. It closes in on the outermost accepted values by regula falsi. A round takes
the next steps of all the searches as one batch.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

from jaxcov.inference.curves import Curve
from jaxcov.inference.functions import Nulls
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

# In the search's units, which are about standard errors: the first steps, and where the later ones
# lengthen. What is accepted at the furthest has no end.
_FIRST_STEPS, _FAR, _FURTHEST = (1.96, 2.94), 16, 2000
_GROWTH, _FAR_GROWTH = 1.4, 3
_CLOSE = 0.02  # an end is found once a statistic is this near its critical value
_MOST_ROUNDS = 60
_NEARLY_LINEAR = 0.15  # in a large sample, statistics that are so in the first steps stay so


class Trial(NamedTuple):
    x: np.ndarray
    t: Float[np.ndarray, " 2"]  # positive where a test wants a larger value
    z: float
    gap: float


@dataclass(eq=False)
class Search:
    """For one function."""

    number: int
    estimate: float
    unit: float
    limits: list[float]  # of the values to try
    reach: list[float]  # of an interval that accepts a limit
    gap_limit: float
    is_large_sample: bool
    errors: Float[np.ndarray, " 2"]  # of the two tests at the estimate
    trials: dict[float, Trial] = field(default_factory=dict)
    tried: set[float] = field(default_factory=set)
    is_regular: bool = False

    def curve(self) -> Curve:
        values = sorted(self.trials)
        z, gap = np.array([self.trials[value][2:] for value in values]).T
        beyond = np.fmin(gap - self.gap_limit, 1e6)
        return Curve(np.array(values), z, beyond, (self.reach[0], self.reach[1]))

    def p_value(self, value: float) -> float:
        if (trial := self.trials.get(value)) is None:
            return np.nan
        return float(with_gap(2 * scipy.special.ndtr(-trial.z), trial.gap, gap_df(len(trial.x))))

    def record(self, value: float, held: float, trial: Trial) -> None:
        """`held` is the nearest to `value` that the function came."""
        self.tried.add(value)
        if abs(held - value) < _CLOSE / 10 * self.unit or not trial.gap <= self.gap_limit:
            self.trials[value] = trial
            return
        side = int(value > self.estimate)
        last = max(self.trials) if side else min(self.trials)
        self.trials.setdefault(held, trial)
        self.tried.add(held)
        is_outermost = (value > last) == side
        if is_outermost and (held - last) / (value - last) < 0.1:  # it can go no further
            self.limits[side] = self.reach[side] = max(self.trials) if side else min(self.trials)

    def start(self, value: float) -> np.ndarray:
        """The last fit on the way from the estimate."""
        low, high = sorted((self.estimate, value))
        passed = [each for each in self.trials if low <= each <= high]
        return self.trials[min(passed, key=lambda each: abs(each - value))].x

    def proposals(self, critical: float, also: tuple[float, ...]) -> list[float]:
        """The next values to try. Those in `also` come last, when they have good starts."""
        if len(self.tried) == 1:
            steps = np.outer([-1, 1], _FIRST_STEPS).ravel()
            return self._untried(self.estimate + self.unit * steps)
        values = [] if self.is_regular else [*self._outward(), *self._inward(critical)]
        if self._untried(values):
            return self._untried(values)
        values = [value for value in also if self.limits[0] <= value <= self.limits[1]]
        for value in self._untried(values) if self.is_large_sample else ():
            self.extrapolate(value)
        return self._untried(values)

    def _untried(self, values: np.ndarray | list[float]) -> list[float]:
        within = (float(min(max(value, self.limits[0]), self.limits[1])) for value in values)
        return [value for value in dict.fromkeys(within) if value not in self.tried]

    def _outward(self) -> Iterator[float]:
        for sign, value in ((-1, min(self.trials)), (1, max(self.trials))):
            last, distance = self.trials[value], abs(value - self.estimate) / self.unit
            if last.gap <= self.gap_limit and distance < _FURTHEST:
                growth = _GROWTH if distance < _FAR else _FAR_GROWTH
                yield self.estimate + sign * self.unit * max(distance * growth, _FIRST_STEPS[0])

    def _inward(self, critical: float) -> Iterator[float]:
        curve = self.curve()
        excess, values = curve.excess(critical), curve.values
        (accepted,) = np.nonzero(excess <= 0)
        if len(accepted) == 0:
            yield from self._between_rejections(values)
            return
        for inside, outside in ((accepted[0], accepted[0] - 1), (accepted[-1], accepted[-1] + 1)):
            if not 0 <= outside < len(values) or np.abs(excess[[inside, outside]]).min() < _CLOSE:
                continue
            near, width = values[inside], values[outside] - values[inside]
            if abs(width) > _CLOSE / 4 * max(values[accepted[-1]] - values[accepted[0]], self.unit):
                share = (curve.crossing(inside, outside, critical) - near) / width
                # Where the statistic bends sharply, regula falsi alone would crawl.
                least = 0.3 if np.ptp(excess[[inside, outside]]) > 4 else 0.05
                yield near + np.clip(share, least, 1 - least) * width

    def _between_rejections(self, values: np.ndarray) -> Iterator[float]:
        """A biased estimate may be rejected, and a step may pass over all that is accepted."""
        t = np.array([self.trials[value].t for value in values])
        for i in np.flatnonzero(((t[:-1] > 0) & (t[1:] < 0)).any(axis=1)):
            if values[i + 1] - values[i] > self.unit / 10:
                yield (values[i] + values[i + 1]) / 2

    def finish_if_regular(self, critical: float) -> None:
        """If both statistics are nearly linear in the first steps, lines give all other trials."""
        offsets = self.estimate - np.array([*self.trials])[:, None]
        t = np.array([trial.t for trial in self.trials.values()])
        with np.errstate(divide="ignore", invalid="ignore"):
            expected = offsets / self.errors
        is_linear = np.abs(t - t[0] - expected) <= _NEARLY_LINEAR * np.abs(expected)
        if not (self.is_large_sample and is_linear.all()):
            return
        ends = (min(self.trials), max(self.trials))
        for sign, value in zip((-1, 1), ends, strict=True):
            if not ((sign * self.trials[value].t < 0).all() and self.trials[value].z > critical):
                return
        self.is_regular = True
        for value in self._untried(self.estimate + _FAR * self.unit * np.array([-1, 1])):
            self.extrapolate(value)

    def extrapolate(self, value: float) -> None:
        """In proportion to the outermost trial on that side, if it is beyond and that rejects."""
        end = max(self.trials) if value > self.estimate else min(self.trials)
        x, t, z, gap = self.trials[end]
        is_beyond = abs(value - self.estimate) > abs(end - self.estimate) > 0
        if is_beyond and (self.is_regular or gap > self.gap_limit):
            ratio = (value - self.estimate) / (end - self.estimate)
            self.record(value, value, Trial(x, t * ratio, z * ratio, gap * ratio))


class Range(NamedTuple):
    """For each function: the values to try, and the ends of an interval that accepts the last."""

    limits: Float[np.ndarray, "functions 2"]
    reach: Float[np.ndarray, "functions 2"]


def invert(
    test: Refitter,
    functions: Condition | None,
    numbers: np.ndarray,
    within: Range,
    critical: float,
    also: tuple[float, ...] = (),
) -> list[Search]:
    """For these entries of `functions`. `critical` is that of a normal statistic."""
    if len(numbers) == 0:
        return []
    searches = _begin(test, functions, numbers, within)
    shown = None if len(numbers) * len(test.x) > 1000 else False
    with progress_bar("Confidence intervals", len(searches), shown) as advance:
        going = searches
        for round_ in range(_MOST_ROUNDS):
            wanted = [(each, value) for each in going for value in each.proposals(critical, also)]
            still = list(dict.fromkeys(each for each, _ in wanted))
            advance(len(going) - len(still))
            if not (going := still):
                break
            _try(test, functions, wanted)
            for each in going if round_ == 0 else ():
                each.finish_if_regular(critical)
    return searches


def _begin(
    test: Refitter, functions: Condition | None, numbers: np.ndarray, within: Range
) -> list[Search]:
    nulls, x = Nulls(functions, numbers[:, None], None), np.tile(test.x, (len(numbers), 1))
    values, gradients = nulls.linearized(x, np)
    nulls = nulls._replace(values=values)
    found = test.at_estimate(nulls)
    errors = np.sqrt(found.scores.cov[..., 0, 0])
    # Near a loss of rank the errors are huge, and a step that long would pass over everything.
    sizes = np.abs(gradients[:, 0]) @ test.bound.scales(test.variance)
    longest = np.maximum(np.abs(values[:, 0]), sizes) / 4
    units = np.fmin(np.where(errors > 0, errors, np.nan), longest[:, None]).max(axis=1)
    searches = []
    for i, trial in enumerate(_as_trials(test, nulls, found)):
        estimate, limits, reach = float(values[i, 0]), [*within.limits[i]], [*within.reach[i]]
        own = (
            gap_limit(gap_df(len(test.x))),
            test.most_df >= LARGE_SAMPLE,
            errors[i],
            {estimate: trial},
            {estimate},
        )
        searches.append(Search(numbers[i], estimate, units[i], limits, reach, *own))
    return searches


def _try(test: Refitter, functions: Condition | None, wanted: list[tuple[Search, float]]) -> None:
    which = np.array([[each.number] for each, _ in wanted])
    nulls = Nulls(functions, which, np.array([[value] for _, value in wanted]))
    found = test.at(nulls, np.array([each.start(value) for each, value in wanted]))
    trials = _as_trials(test, nulls, found)
    for (each, value), (held,), trial in zip(wanted, found.values, trials, strict=True):
        each.record(value, float(held), trial)


def _as_trials(test: Refitter, nulls: Nulls, found: Trials) -> list[Trial]:
    scores, bound = found.scores, test.bound
    z = normal_equivalent(either_accepts(p_values_of_each(scores, nulls, bound, test.most_df)))
    # A moving average that is not invertible only repeats one that is.
    repeats = (make_invertible(bound, found.x) != found.x).any(axis=1)
    gap = np.where(repeats, np.inf, scores.gap)
    return [*map(Trial, found.x, t_statistics(scores, nulls, bound), z, gap)]
