"""The mean in each cell of earnings that are top-coded, from a Tobit model of that cell.

The sums hold one row for a cell's exact values, and one for each narrow band of its ceilings. So
one pass over a register is enough, however many steps the fit takes.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy  # its `special` is slow to load, and so loads at first use
from jaxtyping import Bool, Float, Int

from jaxcov.tables.mills import inverse_mills

ByCell = Float[np.ndarray, " cells"]

FEWEST_EXACT = 3  # values in a cell: one more than a mean and a variance take
MOST_CENSORED = 0.95
_BANDS_IN_A_DOUBLING = 512  # so the ceilings in a band differ by 0.2% at most
_MOST_STEPS = 20_000  # of EM, which is slow where nearly all are censored
_CONVERGED = 1e-9  # a step in the mean, in standard deviations
_ROUNDING = 1e-9  # of a sum of squares: values that differ by less are all the same


def ceiling_band(
    y: Float[np.ndarray, " rows"], censored: Bool[np.ndarray, " rows"]
) -> Float[np.ndarray, " rows"]:
    """Round the censored values to about three digits. The exact ones get NaN."""
    mantissa, exponent = np.frexp(y)
    steps = 2 * _BANDS_IN_A_DOUBLING
    return np.where(censored, np.ldexp(np.round(mantissa * steps) / steps, exponent), np.nan)


def terms_to_add(y: Float[np.ndarray, " rows"]) -> pd.DataFrame:
    """Give what `latent_means` needs the sums of."""
    log = np.log(np.where(y > 0, y, np.nan))
    terms = {"count": ~np.isnan(y), "sum": y, "squares": y**2, "positive": y > 0}
    return pd.DataFrame(terms | {"logs": log, "log_squares": log**2})


class _Normals(NamedTuple):
    mean: ByCell
    sd: ByCell
    log_likelihood: float


class _Sample(NamedTuple):
    """The cells' exact values as sums, and their censored ones by band."""

    n: ByCell
    n_exact: ByCell
    total: ByCell
    squares: ByCell
    cell: Int[np.ndarray, " bands"]
    n_censored: Float[np.ndarray, " bands"]
    ceiling: Float[np.ndarray, " bands"]

    def over_censored(self, values: Float[np.ndarray, " bands"]) -> ByCell:
        return np.bincount(self.cell, self.n_censored * values, len(self.n))


def latent_means(
    sums: pd.DataFrame, cell: Int[np.ndarray, " rows"], censored: Bool[np.ndarray, " rows"]
) -> ByCell:
    """Count each censored value at its expectation. A cell with too few exact values gets NaN.

    The column may hold logs or levels. It is taken as normal or log-normal, whichever fits better.
    """
    everyone = _sample(sums, "sum", "squares", cell, censored)
    n = everyone.n
    means = np.where(everyone.n_exact == n, everyone.total / n, np.nan)
    fewest = np.maximum(FEWEST_EXACT, (1 - MOST_CENSORED) * n)
    varies = everyone.squares * everyone.n_exact > (1 + _ROUNDING) * everyone.total**2
    to_fit = (everyone.n_exact >= fewest) & (everyone.n_exact < n) & varies
    if not to_fit.any():
        return means

    rows = to_fit[cell]
    sums = sums[rows]
    censored = censored[rows]
    _, cell = np.unique(cell[rows], return_inverse=True)
    levels = _sample(sums, "sum", "squares", cell, censored)
    normal = _fit(levels)
    above, _ = _moments_above(levels, normal.mean, normal.sd)
    if (sums["positive"] == sums["count"]).all():
        logs = _sample(sums, "logs", "log_squares", cell, censored)
        log_normal = _fit(logs)
        # The density of a level is that of its log, over the level.
        if log_normal.log_likelihood - logs.total.sum() > normal.log_likelihood:
            above = _mean_level_above(logs, log_normal)
    means[to_fit] = (levels.total + levels.over_censored(above)) / levels.n
    return means


def _sample(
    sums: pd.DataFrame,
    first: str,
    second: str,
    cell: Int[np.ndarray, " rows"],
    censored: Bool[np.ndarray, " rows"],
) -> _Sample:
    count = sums["count"].to_numpy()
    return _Sample(
        n=np.bincount(cell, count),
        n_exact=np.bincount(cell, count * ~censored),
        total=np.bincount(cell, sums[first] * ~censored),
        squares=np.bincount(cell, sums[second] * ~censored),
        cell=cell[censored],
        n_censored=count[censored],
        ceiling=sums[first].to_numpy()[censored] / count[censored],
    )


def _fit(sample: _Sample) -> _Normals:
    """Maximise each cell's likelihood by EM, from the moments of its exact values."""
    mean = sample.total / sample.n_exact
    sd = np.sqrt(sample.squares / sample.n_exact - mean**2)
    for _ in range(_MOST_STEPS):
        first, second = _moments_above(sample, mean, sd)
        last = mean
        mean = (sample.total + sample.over_censored(first)) / sample.n
        sd = np.sqrt((sample.squares + sample.over_censored(second)) / sample.n - mean**2)
        if (np.abs(mean - last) < _CONVERGED * sd).all():
            break
    deviations = sample.squares - 2 * mean * sample.total + sample.n_exact * mean**2
    of_exact = -sample.n_exact * np.log(sd) - deviations / (2 * sd**2)
    of_censored = scipy.special.log_ndtr((mean[sample.cell] - sample.ceiling) / sd[sample.cell])
    return _Normals(mean, sd, of_exact.sum() + sample.n_censored @ of_censored)


def _moments_above(
    sample: _Sample, mean: ByCell, sd: ByCell
) -> tuple[Float[np.ndarray, " bands"], Float[np.ndarray, " bands"]]:
    """Give the mean and the mean square of a normal, given that it is above each ceiling."""
    mean = mean[sample.cell]
    sd = sd[sample.cell]
    mills = inverse_mills((sample.ceiling - mean) / sd)
    return mean + sd * mills, mean**2 + sd**2 + sd * mills * (sample.ceiling + mean)


def _mean_level_above(logs: _Sample, fitted: _Normals) -> Float[np.ndarray, " bands"]:
    mean = fitted.mean[logs.cell]
    sd = fitted.sd[logs.cell]
    z = (mean - logs.ceiling) / sd
    return np.exp(mean + sd**2 / 2 + scipy.special.log_ndtr(z + sd) - scipy.special.log_ndtr(z))
