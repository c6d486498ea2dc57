"""The search for the highest maximum: from several starts, and then on a fine enough grid."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from jaxcov.distance.starts import given_coordinates
from jaxcov.errors import JaxcovError
from jaxcov.likelihood.nonlinear.climb import Climb, climb, newton_step
from jaxcov.likelihood.nonlinear.likelihood import GridLikelihood, Point, Vector
from jaxcov.solve.marquardt import Status

_SIZES = (48, 64, 96, 128, 192, 256, 384)  # few, since each is compiled
FIRST_STATES = _SIZES[0]
MOST_STATES = _SIZES[-1]
# A grid will do if one twice as fine would move no function of the parameters by more standard
# errors than this. Any one function moves far less.
FINE_ENOUGH = 0.5
# The starts climb the likelihood of a subsample, if the panel has many more observations.
_OBSERVATIONS_FOR_STARTS = 30_000
_FEWEST_STARTS = 3
_MOST_STARTS = 8  # more are tried until two reach the highest maximum
_NEAR_A_TOP = 0.1  # in standard errors: enough to compare heights
_SAME_HEIGHT = 0.1
_SPREAD = 0.5  # of the later starts' logs of scales and odds


class Peak(NamedTuple):
    """The highest maximum that was found, and the evidence on the search and on its grid."""

    likelihood: GridLikelihood  # on the last grid
    climb: Climb
    starts: int
    starts_agreeing: int
    move: float  # that a grid twice as fine would cause, in standard errors


def find_peak(
    likelihood: GridLikelihood, given: Mapping[str, float], seed: int, max_iterations: int
) -> Peak:
    pilot = likelihood.thinned(_OBSERVATIONS_FOR_STARTS)
    climbs: list[Climb] = []
    for start in _starts(likelihood, given, seed):
        climbs.append(climb(pilot, pilot.at(start), max_iterations, tolerance=_NEAR_A_TOP))
        if len(climbs) >= _FEWEST_STARTS and len(_highest(climbs)) > 1:
            break
    tied = _highest(climbs)
    if not tied:
        raise JaxcovError(
            "The likelihood does not exist at any starting value. Give other starts, and check "
            "that any cdf of your own is finite and increasing."
        )
    best = min(tied, key=lambda each: each.status != Status.CONVERGED)
    if pilot is not likelihood:
        # A subsample may rank its maxima otherwise than everyone does.
        points, _ = likelihood.at_each(np.array([each.point.x for each in climbs]))
        best = climb(likelihood, max(points, key=lambda point: point.value), max_iterations)
    elif best.status == Status.CONVERGED:
        best = _continued(likelihood, best.point, best, max_iterations)
    likelihood, best, move = _refined(likelihood, best, max_iterations)
    return Peak(likelihood, best, len(climbs), len(tied), move)


def _highest(climbs: list[Climb]) -> list[Climb]:
    highest = max(each.point.value for each in climbs)
    return [each for each in climbs if each.point.value > highest - _SAME_HEIGHT]


def _refined(
    likelihood: GridLikelihood, best: Climb, max_iterations: int
) -> tuple[GridLikelihood, Climb, float]:
    """Refine the grid until doubling it no longer matters. Also say how much that last did."""
    while True:
        finer = likelihood.on_grid(2 * likelihood.n_states)
        point = finer.at(best.point.x)
        move = np.inf
        if point.value > -np.inf:
            move = float(point.gradient @ newton_step(finer, point, best.curvature)) ** 0.5
        can_go_on = best.status == Status.CONVERGED and likelihood.n_states < MOST_STATES
        if move <= FINE_ENOUGH or not can_go_on:
            return likelihood, best, move
        # The error falls faster than the square of the states, so a small one needs few more.
        is_nearly_fine = move <= 2 * FINE_ENOUGH
        later = [size for size in _SIZES if size > likelihood.n_states]
        n_states = later[0] if is_nearly_fine else min(finer.n_states, MOST_STATES)
        likelihood = likelihood.on_grid(n_states)
        if n_states != finer.n_states:
            point = likelihood.at(best.point.x)
        best = _continued(likelihood, point, best, max_iterations)


def _continued(
    likelihood: GridLikelihood, point: Point, so_far: Climb, max_iterations: int
) -> Climb:
    again = climb(likelihood, point, max_iterations, so_far.curvature)
    return again._replace(iterations=so_far.iterations + again.iterations)


def _starts(likelihood: GridLikelihood, given: Mapping[str, float], seed: int) -> Iterator[Vector]:
    """Yield the user's start alone, or else a linear process and then ever other ones."""
    bound = likelihood.bound
    pinned = given_coordinates(bound, given)
    slots = bound.free
    # A user's own parameter has no penalty, and may list several starts.
    is_log = np.array([slot.starts[0] != 0 and np.isfinite(slot.penalty) for slot in slots])
    random = np.random.default_rng(seed)
    for number in range(1 if given else _MOST_STARTS):
        start = np.array([slot.starts[number % len(slot.starts)] for slot in slots])
        start *= np.where([slot.in_variance_units for slot in slots], likelihood.survey.sd**2, 1)
        if number:
            start += _SPREAD * is_log * random.normal(size=len(slots))
        yield np.clip(np.where(np.isnan(pinned), start, pinned), bound.lower, bound.upper)
