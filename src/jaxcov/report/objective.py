"""The objective along one parameter, with all the others estimated again at each value."""

import numpy as np
import pandas as pd
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxcov.distance.estimate import Estimate
from jaxcov.distance.profiles import restricted_fits
from jaxcov.errors import JaxcovError
from jaxcov.inference.curves import Pieces
from jaxcov.inference.functions import Nulls
from jaxcov.runtime.precision import in_float64

# The default range has this many values, and reaches this many standard errors each way.
_POINTS = 25
_STD_ERRORS_EACH_SIDE = 4
# It reaches a little beyond the confidence interval, so that the ends of that show.
_BEYOND_INTERVAL = 1.2
# Each value is refitted from this many starts, unless the model is large.
_MOST_STARTS = 4


@in_float64
def profile_objective(
    estimate: Estimate, name: str, values: ArrayLike | None, std_error: float, shown: Pieces = ()
) -> pd.DataFrame:
    """Refit with one parameter held at each of `values`.

    The columns are `value`, `objective` and `converged`. Without `values`, the parameter's
    `std_error` and the finite ends of the interval to be `shown` set a range.
    """
    problem = estimate.problem
    column = problem.bound.names.index(name)
    if values is None:
        grid = _around_estimate(estimate, column, std_error, np.ravel(shown))
    else:
        grid = _checked(estimate, column, values)
    held = grid**2 if problem.bound.squared[column] else grid
    nulls = Nulls(None, np.full((len(grid), 1), column), held[:, None])

    # The fit's own starts too, since another valley may be the lowest far from the estimate.
    n_starts = 1 if problem.solver.large else _MOST_STARTS
    starts = np.vstack([estimate.x, estimate.starts])[:n_starts]
    found = restricted_fits(problem, nulls, np.tile(starts, (len(grid), 1, 1)))
    return pd.DataFrame({"value": grid, "objective": found.objective, "converged": found.converged})


def _around_estimate(
    estimate: Estimate, column: int, std_error: float, interval_ends: Float[np.ndarray, " ends"]
) -> Float[np.ndarray, " values"]:
    """Evenly spaced values within the parameter's bounds, and the estimate itself."""
    bound = estimate.problem.bound
    centre = bound.to_parameters(estimate.x)[column]
    scale = bound.scales(estimate.problem.variance)[column]
    widest = max(abs(centre), scale / 2)
    reach = widest
    if std_error > 0:
        reach = np.clip(_STD_ERRORS_EACH_SIDE * std_error, widest / 100, widest)
    finite_ends = interval_ends[np.isfinite(interval_ends)]
    furthest_end = np.abs(finite_ends - centre).max(initial=0)
    reach = max(reach, _BEYOND_INTERVAL * furthest_end)

    lower, upper = _bounds(estimate, column)
    even = np.linspace(max(centre - reach, lower), min(centre + reach, upper), _POINTS)
    return np.union1d(even, centre)


def _checked(estimate: Estimate, column: int, given: ArrayLike) -> Float[np.ndarray, " values"]:
    """The user's values in order. They must be numbers within the parameter's bounds."""
    try:
        values = np.unique(np.asarray(given, float))
    except (TypeError, ValueError):
        values = np.array([])
    lower, upper = _bounds(estimate, column)
    allowed = np.isfinite(values) & (lower <= values) & (values <= upper)
    if len(values) == 0 or not allowed.all():
        name = estimate.problem.bound.names[column]
        raise JaxcovError(
            f"The values of {name} must be finite numbers within its bounds, "
            f"{lower:g}:{upper:g}. Change them, or leave them out for a range around the estimate."
        )
    return values


def _bounds(estimate: Estimate, column: int) -> tuple[float, float]:
    bound = estimate.problem.bound
    return bound.to_parameters(bound.lower)[column], bound.to_parameters(bound.upper)[column]
