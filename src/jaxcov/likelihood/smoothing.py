"""Each person's permanent, persistent and transitory parts, given all of their history.

This is what a Kalman smoother gives, computed as `Cov(part, y) Var(y)^-1 (y - mean)`, which serves
components that have no state-space form as well.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.scipy.linalg import solve_triangular
from jaxtyping import Float

from jaxcov.errors import JaxcovError
from jaxcov.inference.admissibility import admissible_remedy
from jaxcov.inference.findings import Findings
from jaxcov.likelihood.dense import Dense, cholesky_where
from jaxcov.likelihood.device import chosen_device, running_on
from jaxcov.likelihood.rows import FilterRows, in_blocks
from jaxcov.likelihood.surface import Surface, block_width, build_surface
from jaxcov.moments.covariance_set import CovarianceSet
from jaxcov.runtime import compiling
from jaxcov.runtime.arrays import AnyArray
from jaxcov.runtime.precision import in_float64


@in_float64
def smooth(findings: Findings) -> pd.DataFrame:
    """A row for each observation, with each part's expected value and standard error."""
    with running_on(chosen_device(None)):
        return _smoothed(findings)


def _smoothed(findings: Findings) -> pd.DataFrame:
    moments = findings.dates
    if findings.model is None or not isinstance(moments, CovarianceSet) or moments.sample is None:
        raise JaxcovError(
            "Smoothing needs each person's history, which a moments file or a loaded result does "
            "not hold. Fit again from the panel."
        )
    surface = build_surface(findings.model, moments, constrained=False)
    x = surface.bound.coordinates(findings.params)
    reasons = surface.bound.inadmissible(x)
    if reasons:
        raise JaxcovError(
            f"No random process has these values ({'; '.join(reasons)}), so there are no parts to "
            f"smooth. {admissible_remedy()}"
        )
    data = surface.data
    point = surface.with_best_means(surface.at(x, data.means.start))
    if point.value == -np.inf:
        raise JaxcovError(
            "At these values someone's covariance matrix is singular, so their parts cannot be "
            "smoothed. Bound the transitory variance above 0."
        )
    means = data.means.spread(point.means)[data.stratum]
    person, column = np.nonzero(data.seen)
    since_first_wave, variable = np.divmod(column, surface.bound.kernel.n_variables)
    table = {
        "id": data.histories.ids[person],
        "time": moments.period_labels(surface.bound.grid.waves[0] + since_first_wave),
        **moments.variable_labels(variable=variable),
        "y": data.y[data.seen],
        "mean": means[data.seen],
    }
    return pd.DataFrame(table | _parts(surface, x, data.y - means))


def _parts(
    surface: Surface, x: Float[np.ndarray, " k"], residuals: Float[np.ndarray, "people columns"]
) -> dict[str, Float[np.ndarray, " observations"]]:
    """The table's columns for each part: its expected value, and the standard error of that."""
    part_of_term = np.array(surface.bound.parts)
    labels = list(dict.fromkeys(surface.bound.parts))
    members = (np.array(labels)[:, None] == part_of_term).astype(float)

    n_people, n_columns = residuals.shape
    people = surface.people._replace(y=residuals.T)
    blocks = in_blocks(people, block_width(n_people, n_columns, filtered=False), n_people)
    dense = Dense.of(surface.bound)
    by_block = []
    for number in range(int(blocks.count)):
        rows = blocks.block(number)
        smoothed = np.asarray(_smooth_block(dense, x, rows, members))
        by_block.append(smoothed[:, :, rows.seen.T])
    values, std_errors = np.concatenate(by_block, axis=-1)

    columns = {}
    for i, label in enumerate(labels):
        columns[label] = values[i]
        columns[f"{label}_se"] = std_errors[i]
    return columns


@compiling.kernel
def _smooth_block(
    dense: Dense,
    x: Float[AnyArray, " k"],
    rows: FilterRows,
    members: Float[AnyArray, "parts terms"],
) -> Float[Array, "2 parts rows columns"]:
    """Each part's conditional means, and then its conditional standard deviations.

    With `C` a part's covariance matrix, `L L'` that of `y`, and `B = solve(L, C)`, the mean is
    `B' solve(L, y)`, and the covariance is `C - B'B`.
    """

    def one_row(row: tuple[Array, Array, Array]) -> Array:
        covariances, seen, residual = row
        factor = cholesky_where(seen, covariances.sum(axis=0))
        whiten = partial(solve_triangular, factor, lower=True)
        whitened_residual = whiten(jnp.where(seen, residual, 0))
        whitened_covariances = jax.vmap(whiten)(covariances)
        means = whitened_residual @ whitened_covariances
        explained = (whitened_covariances**2).sum(axis=1)
        variances = jnp.diagonal(covariances, axis1=1, axis2=2) - explained
        return jnp.stack([means, jnp.sqrt(jnp.maximum(variances, 0))])

    by_part = jnp.einsum("pk,knst->npst", members, dense.parts(x, rows))
    smoothed = jax.lax.map(one_row, (by_part, rows.seen.T, rows.y.T))
    return jnp.moveaxis(smoothed, 0, 2)
