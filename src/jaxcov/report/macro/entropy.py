"""Farmer and Toda's (2017) chains, for shocks of any distribution: equation (42).

Each row of probabilities starts as Tauchen's, and is moved as little as possible, in relative
entropy, until it has the shock's first four moments. A row that cannot have them all keeps the
lower ones.
"""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import logsumexp, softmax

from jaxcov.report.macro.discretize import (
    ByAge,
    FiniteChain,
    Rho,
    at_each_age,
    autocorrelations,
    edges_around,
    shares_by_age,
    standard_deviations,
)
from jaxcov.report.macro.shock_distributions import ShockDistribution

# Four moments and a sum of 1 are five conditions on a row.
FEWEST_STATES = 5
# Tilting only multiplies probabilities, so none may start at 0.
_LEAST_PROBABILITY = 1e-14
# A row has converged when every standardised moment is this close.
_TOLERANCE = 1e-11
# The limits on Newton's steps, and on halvings of one step.
_MOST_STEPS = 100
_MOST_HALVINGS = 40
# No further grid is tried once `HigherMoments.gap` is below this.
_CLOSE_ENOUGH = 0.01
# The grid is no wider than this kurtosis asks for, since a t's may be infinite.
_MOST_KURTOSIS = 100
# The multiples of the first width that are tried, in order.
_WIDTHS = (1, 1.4, 0.75, 2)


class HigherMoments(NamedTuple):
    """The skewness and kurtosis of a chain's shocks, and how far they are from those wanted."""

    skewness: float
    kurtosis: float
    gap: float  # as a share of the kurtosis, or for the skewness, of its root


def entropy(
    rho: Rho, shocks: ByAge, states: int, width: float, distribution: ShockDistribution
) -> FiniteChain:
    """Build the chain on the first of a few grids that gives the higher moments, or on the best."""
    sd = standard_deviations(rho, shocks)
    relative_shock_sd = np.sqrt(shocks) / np.where(sd > 0, sd, np.inf)
    correlations = np.r_[0, autocorrelations(rho, sd)]  # with the age before
    nodes = np.linspace(-1, 1, states)
    if (correlations * relative_shock_sd).any():
        # A mean may fall between two nodes. On a wider grid, that alone would be too much variance.
        smallest_shock = relative_shock_sd[relative_shock_sd > 0].min()
        widest = max((states - 1) ** 0.5, 0.9 * (states - 1) * smallest_shock)
    else:
        # Every mean is 0, so the nodes can crowd there. A variance of 1 needs a node within 1.
        nodes = nodes * np.abs(nodes)
        widest = 0.9 / np.abs(nodes).min() if states % 2 == 0 else np.inf
    # A kurtosis of k needs nodes beyond sqrt(k) standard deviations.
    first_width = max(width, 1.5 * min(distribution.kurtosis, _MOST_KURTOSIS) ** 0.5)
    widths = dict.fromkeys(min(first_width * multiple, widest) for multiple in _WIDTHS)
    tried = []
    for reach in widths:
        chain = _on_grid(reach * nodes, sd, correlations, distribution)
        gap = higher_moments(chain, rho, shocks, distribution).gap
        if gap < _CLOSE_ENOUGH:
            return chain
        tried.append((gap, chain))
    _, best = min(tried, key=lambda pair: pair[0])
    return best


def higher_moments(
    chain: FiniteChain, rho: Rho, shocks: ByAge, wanted: ShockDistribution
) -> HigherMoments:
    """Measure the chain's shocks at the age where they are furthest from those `wanted`.

    The first value counts as a shock.
    """
    shares = shares_by_age(chain)
    rho = at_each_age(rho, shocks)
    by_age = []
    for age in np.flatnonzero(shocks):
        if age == 0:
            shock = chain.grid[0]
            probabilities = shares[0]
        else:
            shock = chain.grid[age] - rho[age] * chain.grid[age - 1, :, None]
            probabilities = shares[age - 1, :, None] * chain.transition[age - 1]
        standardized = shock / shocks[age] ** 0.5
        skewness = np.sum(probabilities * standardized**3)
        kurtosis = np.sum(probabilities * standardized**4)
        gap = 0.0  # no grid comes nearer than another to an infinite kurtosis
        if np.isfinite(wanted.kurtosis):
            skewness_gap = abs(skewness - wanted.skewness) / wanted.kurtosis**0.5
            kurtosis_gap = abs(kurtosis / wanted.kurtosis - 1)
            gap = max(skewness_gap, kurtosis_gap)
        by_age.append(HigherMoments(skewness, kurtosis, gap))
    return max(by_age, key=lambda each: each.gap)


def _on_grid(
    nodes: Float[np.ndarray, " states"],
    sd: ByAge,
    correlations: ByAge,
    distribution: ShockDistribution,
) -> FiniteChain:
    """Build the chain on these nodes, which are in units of each age's standard deviation."""
    edges = edges_around(nodes)
    wanted = np.array([0, 1, distribution.skewness, distribution.kurtosis])
    most_moments = 4 if np.isfinite(distribution.kurtosis) else 2

    @cache
    def transition(correlation: float) -> Float[np.ndarray, "states states"]:
        if correlation >= 1:
            return np.eye(len(nodes))
        if correlation <= -1:
            return np.flipud(np.eye(len(nodes)))
        means = correlation * nodes[:, None]
        shock_sd = (1 - correlation**2) ** 0.5
        prior = np.diff(distribution.cdf((edges - means) / shock_sd))
        prior = np.maximum(prior, _LEAST_PROBABILITY)
        shock = (nodes - means) / shock_sd
        gaps = shock[..., None] ** np.arange(1, 5) - wanted
        probabilities = prior / prior.sum(axis=1, keepdims=True)
        unsolved = np.arange(len(nodes))
        for n_moments in range(most_moments, 0, -1):
            tilted, solved = _tilted(np.log(prior[unsolved]), gaps[unsolved, :, :n_moments])
            probabilities[unsolved[solved]] = tilted[solved]
            unsolved = unsolved[~solved]
        return probabilities

    # Ages whose correlations differ only by rounding share one matrix.
    first, *later = (transition(round(each, 13)) for each in correlations.tolist())
    return FiniteChain(np.outer(sd, nodes), np.array(later), first[0])


def _tilted(
    log_prior: Float[np.ndarray, "rows states"], gaps: Float[np.ndarray, "rows states moments"]
) -> tuple[Float[np.ndarray, "rows states"], Bool[np.ndarray, " rows"]]:
    """Find the nearest probabilities under which the `gaps` have mean 0, and which rows have any.

    They are proportional to `prior_j exp(l' gaps_j)`, where `l` minimises the dual,
    `log sum_j prior_j exp(l' gaps_j)`. Its gradient is the mean of the gaps and its Hessian is
    their covariance, so Newton's method finds `l`.
    """
    logs = log_prior.copy()
    solved = np.zeros(len(gaps), bool)
    # The dual's minimum is minus the relative entropy, so a row that falls below this has none.
    floor = log_prior.min(axis=1)
    rows = np.arange(len(gaps))
    for _ in range(_MOST_STEPS):
        probabilities = softmax(logs[rows], axis=1)
        dual = logsumexp(logs[rows], axis=1)
        gradient = np.einsum("rs,rsm->rm", probabilities, gaps[rows])
        solved[rows] = np.abs(gradient).max(axis=1) < _TOLERANCE

        going = ~solved[rows] & (dual > floor[rows])
        if not going.any():
            break
        rows = rows[going]
        probabilities = probabilities[going]
        dual = dual[going]
        gradient = gradient[going]

        centred = gaps[rows] - gradient[:, None]
        hessian = (probabilities[..., None] * centred).mT @ centred
        hessian += np.eye(gradient.shape[1]) * (1e-13 * hessian + 1e-30)  # never singular
        newton_step = np.linalg.solve(hessian, gradient[..., None])
        move = -(gaps[rows] @ newton_step)[..., 0]
        for _ in range(_MOST_HALVINGS):
            worse = logsumexp(logs[rows] + move, axis=1) > dual + 1e-13
            if not worse.any():
                break
            move[worse] /= 2
        logs[rows] += move
    return softmax(logs, axis=1), solved
