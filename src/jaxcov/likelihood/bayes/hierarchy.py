"""Hierarchical priors: each person has their own variance of each shock.

It is the model's variance times a factor `exp(d * deviate - d**2 / 2)`, with a standard normal
deviate. So the model's variance is the mean over people, and the dispersion `d` is the standard
deviation of the logs.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from scipy.special import ndtri

from jaxcov.likelihood.bayes.mixtures import SHOCKS
from jaxcov.likelihood.bayes.priors import Prior
from jaxcov.likelihood.bayes.space import Extra

# Each dispersion has a half-normal prior.
DISPERSIONS = {
    f"{shock}.dispersion": Extra(Prior("normal", 0, 1), lower=0.0, start=0.5) for shock in SHOCKS
}


def log_factors(
    dispersion: Float[Array, " shocks"], deviates: Float[Array, "shocks people"]
) -> Float[Array, "shocks people"]:
    """The log of each person's variances over the model's."""
    d = dispersion[:, None]
    return d * (deviates - d / 2)


def deviates_of(
    dispersion: Float[Array, " shocks"], logs: Float[Array, "shocks people"]
) -> Float[Array, "shocks people"]:
    """The inverse of `log_factors`."""
    d = dispersion[:, None]
    return logs / d + d / 2


def factors_density(
    logs: Float[Array, "shocks people"],
) -> Callable[[Float[Array, " shocks"]], Float[Array, ""]]:
    """The log density of these log factors, as a function of the dispersions.

    Each is normal with mean `-d**2 / 2` and variance `d**2`. Without the terms that lack `d`, its
    log density is `-log(d) - d**2 / 8 - logs**2 / (2 * d**2)`.
    """
    n_people = logs.shape[1]
    squares = (logs**2).sum(axis=1)

    def density(d: Array) -> Array:
        by_shock = n_people * (jnp.log(d) + d**2 / 8) + squares / (2 * d**2)
        return -by_shock.sum()

    return density


def describe_dispersions(
    dispersions: Float[np.ndarray, "chains draws shocks"],
) -> dict[str, Float[np.ndarray, "chains draws"]]:
    """Each dispersion's draws, and those of the 90-10 ratio of people's variances, by name.

    Without hierarchical priors, the last axis is empty, and so is the result.
    """
    described = {}
    for shock, draws in zip(SHOCKS, np.moveaxis(dispersions, -1, 0), strict=False):
        described[f"{shock}.dispersion"] = draws
        described[f"{shock}.p90_p10"] = np.exp(2 * ndtri(0.9) * draws)
    return described
