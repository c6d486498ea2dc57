"""One pass over a panel, for what sets the grid of states and the rows of ages."""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxcov.errors import JaxcovError
from jaxcov.likelihood.nonlinear.lanes import Careers, LaneLayout
from jaxcov.moments.passes import total
from jaxcov.people.histories import Histories, People
from jaxcov.runtime.hardware import at_a_time, on_cpu

# These are in standard deviations of earnings. The grid covers the data, and at least so far.
_REACH = 5.0
_ABOVE_A_CEILING = 4.0
_BEND = 1.0  # beyond it, the grid's steps grow in proportion to the state
# On a CPU, this many lanes of a usual grid stay in the cache.
_LANES_ON_CPU = 128
_LANES_ROUNDED_TO = 32  # so that like panels share their compiled code
_BYTES_PER_CELL = 2**13  # of a fine grid's two passes


class _Sums(NamedTuple):
    n_people: int
    weight: float  # of the people
    powers: Float[np.ndarray, " 4"]  # the weighted sums of 1, y, y^2 and experience
    extremes: set[float]  # of y
    ceilings: set[float]  # the highest in each block
    careers: dict[tuple[int, int], int]  # the people with each first and last experience
    most_seen: set[int]  # the most observations that anyone has, in each block


@dataclass(frozen=True, eq=False)
class Survey:
    """What is known of a panel before any likelihood. It says nothing of any one person."""

    layout: LaneLayout
    n_people: int
    sd: float  # of earnings
    span: tuple[float, float, float]  # the lowest state, the highest, and the grid's bend
    mean_experience: float
    n_starting_ages: int


def survey_of(people: People, step: int, with_absences: bool) -> Survey:
    sums = total(people, partial(_sums, None), "Ages and ranges")
    followed_until = None
    if with_absences:
        followed_until = max(last for _, last in sums.careers)
        sums = total(people, partial(_sums, followed_until), "Ages and ranges")
    if max(sums.most_seen) < 3:
        raise JaxcovError(
            "It takes three waves to tell a persistent part from a transitory one, and nobody is "
            "seen in so many. Use a longer panel."
        )
    _, mean, square, mean_experience = sums.powers / sums.powers[0]
    sd = float(np.sqrt(max(square - mean**2, 0)))
    if not sd > 1e-6 * abs(mean):
        raise JaxcovError("Earnings do not vary within a wave, so there is no process to fit.")
    lowest = min(*sums.extremes, mean - _REACH * sd)
    above_ceilings = [ceiling + _ABOVE_A_CEILING * sd for ceiling in sums.ceilings]
    highest = max(*sums.extremes, *above_ceilings, mean + _REACH * sd)

    at_age = _people_by_age(sums.careers, step)
    # Ages that follow each other stand together.
    ages = np.array(sorted(at_age, key=lambda age: (age % step, age)))
    width = _width(max(at_age.values()), len(ages))
    mean_weight = sums.weight / sums.n_people
    return Survey(
        layout=LaneLayout(ages, width, bool(sums.ceilings), followed_until, mean_weight),
        n_people=sums.n_people,
        sd=sd,
        span=(lowest, highest, _BEND * sd),
        mean_experience=float(mean_experience),
        n_starting_ages=len({first for first, _ in sums.careers}),
    )


def _people_by_age(careers: dict[tuple[int, int], int], step: int) -> Counter[int]:
    at_age: Counter[int] = Counter()
    for (first, last), count in careers.items():
        at_age.update(dict.fromkeys(range(first, last + 1, step), count))
    return at_age


def _width(n_lanes: int, n_ages: int) -> int:
    """Choose the lanes in a chunk, so that the last chunk is nearly full."""
    most = _LANES_ON_CPU
    if not on_cpu():
        most = at_a_time(_BYTES_PER_CELL * n_ages, on_cpu=0, most=n_lanes)
    evenly = n_lanes / math.ceil(n_lanes / most)
    return _LANES_ROUNDED_TO * math.ceil(evenly / _LANES_ROUNDED_TO)


def _sums(followed_until: int | None, histories: Histories) -> _Sums:
    careers = Careers.of(histories, slice(None))
    seen = ~np.isnan(careers.y)
    y = careers.y[seen]
    weight = histories.cell_weights[seen]
    ceilings = careers.y[careers.censored]
    first, last = careers.first_and_last(followed_until)
    return _Sums(
        n_people=len(seen),
        weight=float(careers.weight.sum()),
        powers=np.array(
            [weight.sum(), weight @ y, weight @ y**2, weight @ careers.experience[seen]]
        ),
        extremes={y.min(), y.max()},
        ceilings={ceilings.max()} if len(ceilings) else set(),
        careers=dict(Counter(zip(first.tolist(), last.tolist(), strict=True))),
        most_seen={int(seen.sum(axis=1).max())},
    )
