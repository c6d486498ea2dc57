"""Corrections to the sandwich for small cells and few clusters, and the warnings that name them."""

from __future__ import annotations

from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxcov.errors import Notice, listing, option
from jaxcov.moments.moment_set import MomentSet
from jaxcov.runtime.arrays import AnyArray

# Standard errors that rest on fewer clusters or cohorts than this are worth a warning.
FEW_GROUPS = 30
# Coverage falls to about 93% if a standard error misses this share of the variance.
_MISSED = 0.12
# It falls as far if an estimate is biased by this many standard errors.
_BIAS = 0.45
# Weights that are a full matrix are advised for no more moments than this.
_MOST_DENSE = 1500
# In a cell of fewer people the standard error is too noisy for the jackknife to mend.
_FEWEST_FOR_JACKKNIFE = 5

_People = Float[AnyArray, " moments"]


class Scaling(NamedTuple):
    """Factors on each unit's influence on each moment. None stands for factors of 1."""

    moments: Float[AnyArray, " moments"] = None
    units: Float[AnyArray, " units"] = None

    def covariance_of(
        self, variance: Any, matrix: Float[AnyArray, "moments k"]
    ) -> Float[AnyArray, "k k"]:
        """Give `matrix' Omega matrix` with the influences scaled, on the host or in a kernel.

        `variance` needs a `covariance_of`, or with factors on units, their `scores`.
        """
        if self.moments is not None:
            matrix = matrix * self.moments[:, None]
        if self.units is None:
            return variance.covariance_of(matrix)
        scores = variance.scores(matrix) * self.units[:, None]
        return scores.T @ scores


def jackknife_factors(moments: MomentSet) -> Float[np.ndarray, " moments"]:
    """Give the factors that turn influences into the changes from leaving each person out.

    That change is `n / (n - 1)` times the influence for a mean, and `n^2 / ((n - 1) (n - 2))` times
    for a covariance. The jackknife scales either by `sqrt((n - 1) / n)`.
    """
    n = moments.counts("The jackknife").astype(float)
    return jackknife_factors_of(n, moments.are_centred_products, np)


def jackknife_factors_of(n: _People, centred: bool, xp: ModuleType) -> _People:
    """Give them for moments on `n` people, which are covariances if `centred`."""
    if not centred:
        return xp.sqrt(n / xp.maximum(n - 1, 1))
    return n**2 / xp.maximum((n - 1) * (n - 2), 1) * xp.sqrt((n - 1) / n)


def seen_share(moments: MomentSet) -> Float[np.ndarray, " moments"]:
    """Give the expected share of a moment's variance that its influences show, if y is normal."""
    if moments.n is None:
        return np.ones(len(moments))
    return seen_share_of(moments.n.astype(float), moments.are_centred_products, np)


def seen_share_of(n: _People, centred: bool, xp: ModuleType) -> _People:
    """Give it for moments on `n` people, which are covariances if `centred`."""
    if not centred:
        return (n - 1) / n
    return (n - 1) ** 2 * xp.maximum(n - 2, 0) / n**3


def cluster_shares(moments: MomentSet) -> Float[np.ndarray, " units"] | None:
    """Give each cluster's share of the sample, or None if it has no clusters."""
    if moments.sample is None or not moments.sample.outline.clustered:
        return None
    return moments.sample.cluster_shares


def few_clusters(shares: Float[np.ndarray, " units"] | None, remedy: str) -> tuple[Notice, ...]:
    """Warn if the effective number of clusters, `1 / sum(shares^2)`, is small."""
    if shares is None:
        return ()
    effective = 1 / (shares @ shares)
    if effective >= FEW_GROUPS:
        return ()
    if len(shares) == 1:
        message = "Everyone is in one cluster, so there are no standard errors. Check that column."
    else:
        message = (
            f"The standard errors rest on {len(shares):,} clusters, which count as {effective:.3g} "
            f"of equal size. {remedy}"
        )
    return (Notice("few_groups", message),)


def may_have_small_cells(moments: MomentSet, weights: str) -> bool:
    """Say, from the counts alone, whether `small_cells` could find anything."""
    if moments.n is None:
        return False
    # The influences in a cell of n people miss about 4 / n of its variance.
    return weights == "diagonal" or moments.n.min() < 4 / _MISSED


def small_cells(
    moments: MomentSet,
    sensitivity: Float[np.ndarray, "moments parameters"],
    errors: dict[str, float],
    weights: str,
    jackknife: bool,
) -> tuple[Notice, ...]:
    """Warn if cells of few people carry enough weight to spoil any parameter's interval.

    `sensitivity` is the derivative of the estimates by the moments, and `errors` has their standard
    errors.
    """
    n = moments.counts("")
    names = np.array(list(errors))
    std_errors = np.array(list(errors.values()))

    # The share of each moment's variance that the standard errors miss.
    missed = n < _FEWEST_FOR_JACKKNIFE if jackknife else 1 - seen_share(moments)
    variance = sensitivity**2 / np.maximum(n - 1, 1)[:, None]
    too_small = missed @ variance > _MISSED * variance.sum(axis=0)

    biased = np.zeros(len(names), bool)
    if weights == "diagonal":
        # A cell that happens to be low also seems precise, which lowers it by 4 / n on average.
        bias = (4 * moments.values / n) @ sensitivity
        biased = np.abs(bias) > _BIAS * std_errors

    spoilt = (too_small | biased) & (std_errors > 0)
    if not spoilt.any():
        return ()
    better = "model-optimal" if moments.sample and len(moments) <= _MOST_DENSE else "model-diagonal"
    harm = "bias the estimates" if biased.any() else "make the standard errors too small"
    message = (
        f"Moments on few people (the median has {np.median(n):,.0f}, the smallest {n.min():,}) "
        f"{harm} for {listing(names[spoilt], 4)}. Use {option('weights', better)}, "
        f"{option('se', 'jackknife')} and {option('min_count', 5)}."
    )
    return (Notice("small_cells", message),)
