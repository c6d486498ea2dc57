"""The objective along one parameter, with all the others estimated again at each value."""

from typing import Any

import numpy as np
import pandas as pd

from jaxcov.errors import JaxcovError
from jaxcov.inference.curves import Pieces
from jaxcov.inference.estimate import Estimate
from jaxcov.inference.functions import Nulls
from jaxcov.inference.profiles import restricted_fits
from jaxcov.runtime.precision import in_float64

_POINTS = 25
_ERRORS_EACH_SIDE = 4


@in_float64
def profile_objective(
    estimate: Estimate, name: str, values: Any, error: float, shown: Pieces = ()
) -> pd.DataFrame:
    """`value`, `objective` and `converged`.

    Without `values`, the standard `error` and the finite ends of `shown` set a range.
    """
    bound = estimate.problem.bound
    column = bound.names.index(name)
    values = _values(estimate, column, values, error, np.ravel(shown))
    held = values**2 if bound.squared[column] else values
    # The fit's own starts too, since another valley may be the lowest far from the estimate.
    starts = np.vstack([estimate.x, estimate.starts])[: 1 if estimate.problem.solver.large else 4]
    nulls = Nulls(None, np.full((len(values), 1), column), held[:, None])
    found = restricted_fits(estimate.problem, nulls, np.tile(starts, (len(values), 1, 1)))
    return pd.DataFrame(
        {"value": values, "objective": found.objective, "converged": found.converged}
    )


def _values(
    estimate: Estimate, column: int, given: Any, error: float, ends: np.ndarray
) -> np.ndarray:
    bound = estimate.problem.bound
    low, centre, high = (
        bound.to_parameters(x)[column] for x in (bound.lower, estimate.x, bound.upper)
    )
    if given is None:
        scale = bound.scales(estimate.problem.variance)[column]
        widest = max(abs(centre), scale / 2)
        reach = np.clip(_ERRORS_EACH_SIDE * error if error > 0 else np.inf, widest / 100, widest)
        reach = max(reach, 1.2 * np.abs(ends[np.isfinite(ends)] - centre).max(initial=0))
        even = np.linspace(max(centre - reach, low), min(centre + reach, high), _POINTS)
        return np.union1d(even, centre)
    try:
        values = np.unique(np.asarray(given, float))
    except (TypeError, ValueError):
        values = np.array([])
    if not (len(values) and np.isfinite(values).all() and low <= values[0] and values[-1] <= high):
        raise JaxcovError(
            f"The values of {bound.names[column]} must be finite numbers within its bounds, "
            f"{low:g}:{high:g}. Change them, or leave them out for a range around the estimate."
        )
    return values
