"""Each person's persistent and transitory parts, given all of their history."""

import numpy as np
import pandas as pd

from jaxcov.likelihood.nonlinear.blocks import Posteriors
from jaxcov.likelihood.nonlinear.refitter import GridRefitter
from jaxcov.people.histories import Histories
from jaxcov.runtime.memory import require_memory
from jaxcov.runtime.precision import in_float64

_BYTES_PER_ROW = 200


@in_float64
def smooth_on_grid(refitter: GridRefitter) -> pd.DataFrame:
    """Give a row for each observation, with the columns that a linear model's smoother has."""
    moments = refitter.moments
    people = moments.known_people("Smoothing")
    n_rows = people.outline.n_observations
    require_memory(_BYTES_PER_ROW * n_rows, f"A table of {n_rows:,} rows", "Fit fewer people")
    parts = pd.concat(refitter.likelihood.by_block(refitter.x, _parts))
    table = pd.concat(people.map(_observations, "Smoothing")).merge(parts, on=["id", "time"])
    table.insert(3, "mean", table["y"] - table.pop("residual"))
    return table.assign(time=moments.period_labels(table["time"].to_numpy()))


def _observations(histories: Histories) -> pd.DataFrame:
    person, wave = np.nonzero(~np.isnan(histories.y))
    columns = {"id": histories.ids[person], "time": histories.waves[wave]}
    return pd.DataFrame(columns).assign(y=histories.y[person, wave])


def _parts(histories: Histories, found: Posteriors) -> pd.DataFrame:
    """Split earnings that are net of their wave's mean."""
    table = _observations(histories).rename(columns={"y": "residual"})
    # The transitory part is what is left of earnings, and a censored value does not show those.
    is_exact = True if histories.censored is None else ~histories.censored[~np.isnan(histories.y)]
    return table.assign(
        persistent=found.mean,
        persistent_se=found.sd,
        transitory=np.where(is_exact, table["residual"] - found.mean, np.nan),
        transitory_se=np.where(is_exact, found.sd, np.nan),
    )
