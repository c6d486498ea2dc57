"""The linear map from a model's cells to the moments that pool them."""

import numpy as np
from jaxtyping import Float

from jaxcov.errors import option
from jaxcov.models.cells import Grid, cells_on, grid_around
from jaxcov.models.kernel import CellMap
from jaxcov.moments.pools import (
    PoolIndex,
    Pools,
    Scheme,
    tap_averages,
    tap_dates,
    tap_variables,
    tap_weights,
    taps,
)
from jaxcov.periods import Calendar
from jaxcov.runtime.memory import require_memory

_BYTES_PER_CELL = 150


def grid_of(scheme: Scheme, pools: Pools, cohort_labels: tuple[str, ...]) -> Grid:
    """Find the dates and strata, in the model's periods, that these pools' cells lie on."""
    pools_in_moment = np.bincount(pools.moment)
    n_moments = len(pools_in_moment)
    n_cells = n_moments * pools_in_moment.max() * len(taps(scheme))
    require_memory(
        n_cells * _BYTES_PER_CELL,
        f"Matching {n_moments:,} moments through {n_cells:,} cells",
        f"Use fewer moments ({option('max_lag')})",
    )
    every = np.arange(len(pools))[None, :]
    s, t = tap_dates(pools, every, scheme)
    return grid_around(
        np.minimum(s, t),
        np.maximum(s, t),
        pools.entry * scheme.subperiods,
        pools.cohort,
        tap_variables(pools, every, s > t),
        pools.kind,
        kinds=pools.kinds.in_subperiods(scheme.subperiods),
        variables=scheme.variables,
        calendar=Calendar(scheme.calendar.per_year * scheme.subperiods),
        start=scheme.waves[0] * scheme.subperiods,
        cohort_labels=cohort_labels,
        by=scheme.by,
        differenced=scheme.differences,
        has_experience=scheme.has_experience,
    )


def make_cell_map(
    scheme: Scheme,
    pools: Pools,
    grid: Grid,
    index: PoolIndex,
    share: Float[np.ndarray, "depth moments"],
) -> CellMap:
    """Make the map to moments that each mix a column of the pools in `index`, by `share`."""
    each = taps(scheme)
    s, t = tap_dates(pools, index, scheme)
    reversed_ = s > t
    entry = np.tile(pools.entry[index], (len(each), 1)) * scheme.subperiods
    cohort = np.tile(pools.cohort[index], (len(each), 1))
    variables = tap_variables(pools, index, reversed_)
    averages = None
    if pools.averages is not None:
        averages = tap_averages(pools.averages.T[:, index], each, reversed_, np)
    kind = None if pools.kind is None else np.tile(pools.kind[index], (len(each), 1))
    dates = (np.minimum(s, t), np.maximum(s, t))
    cells = cells_on(grid, *dates, entry, cohort, variables, averages, kind)
    if len(s) == 1:  # each moment is one cell
        return CellMap(cells, None)
    return CellMap(cells, tap_weights(share, each, np))
