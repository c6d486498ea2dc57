"""The root of the inverse of a covariance matrix, for optimal weights and for Wald's tests."""

from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Float

from jaxcov.models.cells import AnyArray
from jaxcov.runtime.blocks import one_by_one

# An Omega, scaled to a unit diagonal, with a pivot or an eigenvalue below this is singular.
_SINGULAR = 1e-11


def inverse_root(omega: Float[AnyArray, "k k"], xp: ModuleType = np) -> Float[AnyArray, "k k"]:
    """`root` with `root' root = omega^-1`; NaN if `omega` is singular."""
    scale = xp.sqrt(xp.where(xp.diag(omega) > 0, xp.diag(omega), xp.nan))
    factorise = _by_eigenvalues if xp is np else _by_cholesky
    return factorise(omega / scale / scale[:, None]) / scale


def _by_eigenvalues(correlation: np.ndarray) -> np.ndarray:
    if np.isfinite(correlation).all():
        eigenvalues, vectors = np.linalg.eigh(correlation)
        if eigenvalues[0] > _SINGULAR:
            return (vectors / np.sqrt(eigenvalues)).T
    return np.full_like(correlation, np.nan)


@one_by_one
def _by_cholesky(correlation: AnyArray) -> AnyArray:
    """Many times faster, which matters in replicates."""
    factor = jnp.linalg.cholesky(correlation)
    root = solve_triangular(factor, jnp.eye(len(factor)), lower=True)
    return jnp.where(jnp.diag(factor).min() ** 2 > _SINGULAR, root, jnp.nan)
