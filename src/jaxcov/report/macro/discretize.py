"""Finite chains for an AR(1) that changes with age, and for sums of its lags.

The AR(1) is `w[h] = rho[h] w[h - 1] + shock[h]`. It is given by `rho` and by `shocks`, the variance
of the shock at each age. The first of those is the variance of `w[0]`.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import comb, logsumexp, ndtr, ndtri

ByAge = Float[np.ndarray, " ages"]
# One value for all ages, or that which leads into each. The first of those leads from nothing.
Rho = float | ByAge


class FiniteChain(NamedTuple):
    """One Markov chain, with a grid of values for each age."""

    grid: Float[np.ndarray, "ages states"]
    transition: Float[np.ndarray, "ages-1 states states"]  # from a row's state to a column's
    initial: Float[np.ndarray, " states"]


def at_each_age(rho: Rho, like: ByAge) -> ByAge:
    return np.broadcast_to(rho, len(like))


def standard_deviations(rho: Rho, shocks: ByAge) -> ByAge:
    """Work out the AR(1)'s standard deviation at each age, by the recursion in equation (6)."""
    variances = np.array(shocks, float)
    rho = at_each_age(rho, shocks)
    for age in range(1, len(variances)):
        variances[age] += rho[age] ** 2 * variances[age - 1]
    return np.sqrt(variances)


def autocorrelations(rho: Rho, sd: ByAge) -> Float[np.ndarray, " ages-1"]:
    """Work out each age's correlation with the next. It is 0 where the next has no variance."""
    return at_each_age(rho, sd)[1:] * sd[:-1] / np.where(sd[1:] > 0, sd[1:], np.inf)


def edges_around(nodes: Float[np.ndarray, " states"]) -> Float[np.ndarray, " states+1"]:
    """Cut the real line halfway between neighbouring nodes."""
    return np.concatenate([[-np.inf], (nodes[1:] + nodes[:-1]) / 2, [np.inf]])


def rouwenhorst(rho: Rho, shocks: ByAge, states: int) -> FiniteChain:
    """Build Rouwenhorst's chain, equation (38), which matches every autocovariance.

    The state counts the heads among `states - 1` coins. The next state is the heads that keep
    their side plus the tails that turn, which is a sum of two binomials.
    """
    sd = standard_deviations(rho, shocks)
    coins = states - 1
    keeps_side = np.clip((1 + autocorrelations(rho, sd)) / 2, 0, 1)
    transition = np.empty((len(keeps_side), states, states))
    for age, probability in enumerate(keeps_side):
        for heads in range(states):
            heads_kept = _binomial(heads, probability)
            tails_turned = _binomial(coins - heads, 1 - probability)
            transition[age, heads] = np.convolve(heads_kept, tails_turned)
    nodes = np.linspace(-1, 1, states) * coins**0.5
    return FiniteChain(np.outer(sd, nodes), transition, _binomial(coins, 0.5))


def _binomial(trials: int, probability: float) -> Float[np.ndarray, " trials+1"]:
    """Give the probability of each number of successes."""
    successes = np.arange(trials + 1)
    failures = trials - successes
    return comb(trials, successes) * probability**successes * (1 - probability) ** failures


def tauchen(rho: Rho, shocks: ByAge, states: int, width: float) -> FiniteChain:
    """Build Tauchen's chain, equation (39), in even steps out to `width` standard deviations."""
    sd = standard_deviations(rho, shocks)
    nodes = np.linspace(-width, width, states)
    edges = edges_around(nodes)
    initial = np.diff(ndtr(edges))
    transition = []
    sd_of_means = at_each_age(rho, sd)[1:] * sd[:-1]
    for sd_of_mean, sd_next, shock in zip(sd_of_means, sd[1:], shocks[1:], strict=True):
        if sd_next == 0:  # every state has the value 0, so any will do
            transition.append(np.tile(initial, (states, 1)))
            continue
        shock_sd = max(shock**0.5, 1e-12 * sd_next)  # never 0, since it divides
        means = sd_of_mean * nodes[:, None]
        transition.append(np.diff(ndtr((edges * sd_next - means) / shock_sd)))
    return FiniteChain(np.outer(sd, nodes), np.array(transition), initial)


def quadrature(rho: Rho, shocks: ByAge, states: int) -> FiniteChain:
    """Build a chain on Gauss-Hermite nodes, for a fixed type (`rho` 1) or white noise (0)."""
    nodes, weights = hermegauss(states)
    weights = weights / weights.sum()
    step = np.tile(weights, (states, 1)) if np.all(rho == 0) else np.eye(states)
    grid = np.outer(standard_deviations(rho, shocks), nodes)
    return FiniteChain(grid, np.tile(step, (len(shocks) - 1, 1, 1)), weights)


def equal_types(shocks: ByAge, states: int) -> FiniteChain:
    """Build a chain for a fixed type, in states of equal shares that have its variance.

    A solver that iterates from equal shares keeps them, and so finds the right distribution.
    """
    nodes = ndtri((np.arange(states) + 0.5) / states)
    grid = np.outer(standard_deviations(1.0, shocks), nodes / nodes.std())
    transition = np.tile(np.eye(states), (len(shocks) - 1, 1, 1))
    return FiniteChain(grid, transition, np.full(states, 1 / states))


def with_lags(chain: FiniteChain, weights: Float[np.ndarray, " lags+1"]) -> FiniteChain:
    """Build the chain of `weights[0] w[h] + weights[1] w[h - 1] + ...` from that of `w`.

    Its state is the history of the states of `w`, oldest first. The first few ages of `chain` are
    the lags from before entry.
    """
    lags = len(weights) - 1
    if lags == 0:
        return chain
    length, states = chain.grid.shape
    ages = length - lags
    history = np.indices((states,) * (lags + 1)).reshape(lags + 1, -1)
    grid = np.zeros((ages, history.shape[1]))
    for i, weight in enumerate(weights[::-1]):
        grid += weight * chain.grid[i : i + ages, history[i]]
    initial = chain.initial[history[0]]
    for i in range(lags):
        initial = initial * chain.transition[i, history[i], history[i + 1]]
    # One history can follow another only if it starts with what the other ends with.
    can_follow = (history[1:, :, None] == history[:-1, None, :]).all(axis=0)
    newest = history[-1]
    transition = chain.transition[lags:, newest[:, None], newest] * can_follow
    return FiniteChain(grid, transition, initial)


def joint_grid(chains: Sequence[FiniteChain]) -> Float[np.ndarray, "ages joint_states"]:
    """Add up independent chains, as in equation (40). The last chain's state varies fastest."""
    grid = chains[0].grid
    for chain in chains[1:]:
        sums = grid[:, :, None] + chain.grid[:, None, :]
        grid = sums.reshape(len(grid), -1)
    return grid


def shares_by_age(chain: FiniteChain) -> Float[np.ndarray, "ages states"]:
    """Work out the share of people in each state at each age."""
    shares = [chain.initial]
    for step in chain.transition:
        shares.append(shares[-1] @ step)
    return np.array(shares)


def centred_grid(chain: FiniteChain) -> Float[np.ndarray, "ages states"]:
    """Subtract each age's mean from its grid."""
    means = (chain.grid * shares_by_age(chain)).sum(axis=1, keepdims=True)
    return chain.grid - means


def with_mean_one(chain: FiniteChain) -> FiniteChain:
    """Shift the grid at each age, so that the mean of `exp(grid)` is 1."""
    shift = logsumexp(chain.grid, axis=1, b=shares_by_age(chain), keepdims=True)
    return chain._replace(grid=chain.grid - shift)


def paths(
    chain: FiniteChain, people: int, ages: int, random: np.random.Generator
) -> Iterator[Int[np.ndarray, " people"]]:
    """Draw people's states, an age at a time. Beyond the chain's ages, its last matrix goes on."""
    n_states = len(chain.initial)
    state = np.zeros(people, np.int64)
    for age in range(ages):
        if age == 0:
            step = chain.initial[None]
        else:
            step = chain.transition[min(age, len(chain.transition)) - 1]
        # Row i's cumulative probabilities are laid on i to i + 1, so one search serves everyone.
        edges = np.minimum(step.cumsum(axis=1), 1) + np.arange(len(step))[:, None]
        place = np.searchsorted(edges.ravel(), state + random.random(people), side="right")
        state = np.minimum(place - state * n_states, n_states - 1)
        yield state


def covariances(chain: FiniteChain) -> Float[np.ndarray, "ages ages"]:
    """Work out the covariance at each two ages, exactly, from the chain's own probabilities."""
    ages = len(chain.grid)
    centred = centred_grid(chain)
    # Row s holds E[w[s] * (is in state j at `age`)] for each j, and moves on with `age`.
    carried = centred * shares_by_age(chain)
    covariance = np.zeros((ages, ages))
    for age in range(ages):
        so_far = slice(age + 1)
        with_earlier = carried[so_far] @ centred[age]
        covariance[so_far, age] = with_earlier
        covariance[age, so_far] = with_earlier
        if age < ages - 1:
            carried[so_far] = carried[so_far] @ chain.transition[age]
    return covariance


def long_run(step: Float[np.ndarray, "states states"]) -> Float[np.ndarray, " states"]:
    """Find the stationary distribution by state reduction.

    States are eliminated from the last to the first, and then restored. Nothing is subtracted, so
    tiny probabilities stay accurate.
    """
    step = np.array(step)
    for last in range(len(step) - 1, 0, -1):
        step[:last, last] /= step[last, :last].sum()
        step[:last, :last] += np.outer(step[:last, last], step[last, :last])
    shares = np.ones(len(step))
    for state in range(1, len(step)):
        shares[state] = shares[:state] @ step[:state, state]
    return shares / shares.sum()
