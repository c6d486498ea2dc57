"""The root of the inverse of a covariance matrix, for optimal weights and for Wald's tests."""

from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Float

from jaxcov.runtime.arrays import AnyArray
from jaxcov.runtime.blocks import one_by_one

# An Omega, scaled to a unit diagonal, with a pivot or an eigenvalue below this is singular.
_SINGULAR = 1e-11


def inverse_root(omega: Float[AnyArray, "k k"], xp: ModuleType = np) -> Float[AnyArray, "k k"]:
    """Find `root` with `root' root = omega^-1`. It is NaN if `omega` is singular."""
    variances = xp.diag(omega)
    scale = xp.sqrt(xp.where(variances > 0, variances, xp.nan))
    correlation = omega / scale / scale[:, None]
    factorise = _by_eigenvalues if xp is np else _by_cholesky
    return factorise(correlation) / scale


def _by_eigenvalues(correlation: Float[np.ndarray, "k k"]) -> Float[np.ndarray, "k k"]:
    """Give `D^-1/2 V'`, where `correlation = V D V'`."""
    if np.isfinite(correlation).all():
        eigenvalues, vectors = np.linalg.eigh(correlation)
        if eigenvalues[0] > _SINGULAR:
            return (vectors / np.sqrt(eigenvalues)).T
    return np.full_like(correlation, np.nan)


@one_by_one
def _by_cholesky(correlation: Float[AnyArray, "k k"]) -> Float[AnyArray, "k k"]:
    """Give `L^-1`, where `correlation = L L'`. This is many times faster, as replicates need."""
    factor = jnp.linalg.cholesky(correlation)
    root = solve_triangular(factor, jnp.eye(len(factor)), lower=True)
    least_pivot = jnp.diag(factor).min() ** 2
    return jnp.where(least_pivot > _SINGULAR, root, jnp.nan)
