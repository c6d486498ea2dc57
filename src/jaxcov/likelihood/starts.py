"""Where to start climbing the likelihood: the best of what the moments suggest."""

import numpy as np
from jaxtyping import Float

from jaxcov.distance.estimate import pose
from jaxcov.distance.starts import feasible, find_starts, given_coordinates, shape_grid
from jaxcov.errors import JaxcovError
from jaxcov.likelihood.surface import Point, Surface
from jaxcov.models.model import restrictions_of
from jaxcov.runtime import compiling

_MOST_STARTS = 3
# A further start must differ from the others by this much in rho or in an MA term.
_APART = 0.12


def choose_starts(surface: Surface) -> list[Point]:
    """The starts, best first. There is one if the user gave starting values, and else a few."""
    bound = surface.bound
    given = restrictions_of(surface.model).start
    pinned = given_coordinates(bound, given)
    is_pinned = ~np.isnan(pinned)
    points = []
    if not is_pinned.all():
        points = _ranked(surface, _from_moments(surface))
    if not points:
        # The grid is not fitted to the data, but it is a real process, so its likelihood exists.
        grid = shape_grid(bound, surface.variance, pinned)
        points = _ranked(surface, feasible(bound, grid, surface.variance, is_pinned))
    if not points:
        raise JaxcovError(
            "The likelihood does not exist at any starting value, because the model's covariance "
            "matrix is not positive definite there. Give other starts or fixed values, or add a "
            "transitory component."
        )
    if given:
        return points[:1]

    is_shape = np.array([slot.kind == "shape" for slot in bound.free])
    chosen: list[Point] = []
    for point in points:
        gaps = [np.abs(point.x - other.x)[is_shape].max(initial=0) for other in chosen]
        if all(gap > _APART for gap in gaps):
            chosen.append(point)
    return chosen[:_MOST_STARTS]


def _from_moments(surface: Surface) -> Float[np.ndarray, "candidates k"]:
    """The starts that minimum distance would take."""
    moments = surface.moments
    given = restrictions_of(surface.model).start
    with compiling.quickly(surface.little_work):
        problem = pose(surface.model, moments, "counts", constrained=surface.bound.constrained)
        return find_starts(problem.bound, moments, problem.solver, problem.target, given)


def _ranked(surface: Surface, candidates: Float[np.ndarray, "candidates k"]) -> list[Point]:
    """Those candidates at which the likelihood exists, from the highest to the lowest."""
    points = [surface.at(x, surface.data.means.start) for x in candidates]
    existing = [point for point in points if point.value > -np.inf]
    return sorted(existing, key=lambda point: -point.value)
