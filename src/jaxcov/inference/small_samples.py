"""Corrections to the sandwich for small cells and few clusters, and the warnings that name them."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxcov.errors import Notice, listing, option
from jaxcov.models.cells import AnyArray
from jaxcov.moments.moment_set import MomentSet

FEW_GROUPS = 30
# Coverage falls to about 93% if errors miss this share of the variance, or at this bias in errors.
_MISSED, _BIAS = 0.12, 0.45
_MOST_DENSE = 1500  # moments, for weights that are a full matrix


class Scaling(NamedTuple):
    """Factors on each unit's influence on each moment."""

    moments: Float[AnyArray, " moments"] = None
    units: Float[AnyArray, " units"] = None

    def covariance_of(self, variance: Any, matrix: AnyArray) -> AnyArray:
        """As `variance.covariance_of`, on the host or in a kernel."""
        if self.moments is not None:
            matrix = matrix * self.moments[:, None]
        if self.units is None:
            return variance.covariance_of(matrix)
        scores = variance.scores(matrix) * self.units[:, None]
        return scores.T @ scores


def jackknife_factors(moments: MomentSet) -> Float[np.ndarray, " moments"]:
    """They turn influences into the changes from leaving each person out."""
    n = moments.counts("The jackknife").astype(float)
    if not moments.are_centred_products:
        return np.sqrt(n / np.maximum(n - 1, 1))
    return n**2 / np.maximum((n - 1) * (n - 2), 1) * np.sqrt((n - 1) / n)


def seen_share(moments: MomentSet) -> Float[np.ndarray, " moments"]:
    """The share of its variance that a moment's influences show, on average, with normal shocks."""
    if moments.n is None:
        return np.ones(len(moments))
    n = moments.n.astype(float)
    if not moments.are_centred_products:
        return (n - 1) / n
    return (n - 1) ** 2 * np.maximum(n - 2, 0) / n**3


def cluster_shares(moments: MomentSet) -> Float[np.ndarray, " units"] | None:
    if moments.sample is None or not moments.sample.outline.clustered:
        return None
    return moments.sample.cluster_shares


def few_clusters(shares: np.ndarray | None, remedy: str) -> tuple[Notice, ...]:
    if shares is None or (effective := 1 / (shares @ shares)) >= FEW_GROUPS:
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
    return moments.n is not None and (weights == "diagonal" or moments.n.min() < 4 / _MISSED)


def small_cells(
    moments: MomentSet,
    sensitivity: Float[np.ndarray, "moments parameters"],
    errors: dict[str, float],
    weights: str,
    jackknife: bool,
) -> tuple[Notice, ...]:
    """Whether cells of few people carry enough weight to spoil any parameter's interval."""
    n, names, sizes = moments.counts(""), np.array(list(errors)), np.array(list(errors.values()))
    # The jackknife mends all but the smallest cells, whose errors are themselves too noisy.
    missed = n < 5 if jackknife else 1 - seen_share(moments)
    variance = sensitivity**2 / np.maximum(n - 1, 1)[:, None]
    short = missed @ variance > _MISSED * variance.sum(axis=0)
    # A cell that happens to be low also seems precise, which lowers it by 4 / n on average.
    biased = (np.abs((4 * moments.values / n) @ sensitivity) > _BIAS * sizes) & (
        weights == "diagonal"
    )
    if not (spoilt := (short | biased) & (sizes > 0)).any():
        return ()
    better = "model-optimal" if moments.sample and len(moments) <= _MOST_DENSE else "model-diagonal"
    harm = "bias the estimates" if biased.any() else "make the standard errors too small"
    message = (
        f"Moments on few people (the median has {np.median(n):,.0f}, the smallest {n.min():,}) "
        f"{harm} for {listing(names[spoilt], 4)}. Use {option('weights', better)}, "
        f"{option('se', 'jackknife')} and {option('min_count', 5)}."
    )
    return (Notice("small_cells", message),)
