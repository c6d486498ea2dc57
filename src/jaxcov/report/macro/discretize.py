"""Finite chains for an AR(1) whose variance changes with age, and for sums of its lags."""

from collections.abc import Iterator, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import comb, logsumexp, ndtr, ndtri


class Chain(NamedTuple):
    grid: Float[np.ndarray, "ages states"]
    transition: Float[np.ndarray, "ages-1 states states"]  # from, to
    initial: Float[np.ndarray, " states"]


def spreads(rho: float, shocks: np.ndarray) -> np.ndarray:
    """The standard deviation at each age."""
    variances = np.array(shocks, float)
    for age in range(1, len(variances)):
        variances[age] += rho**2 * variances[age - 1]
    return np.sqrt(variances)


def rouwenhorst(rho: float, shocks: np.ndarray, states: int) -> Chain:
    """The state counts heads among `states - 1` coins. It matches every autocovariance."""
    spread, coins = spreads(rho, shocks), states - 1
    correlations = rho * spread[:-1] / np.where(spread[1:] > 0, spread[1:], np.inf)
    transition = [
        [
            np.convolve(_binomial(heads, stay), _binomial(coins - heads, 1 - stay))
            for heads in range(states)
        ]
        for stay in np.clip((1 + correlations) / 2, 0, 1)
    ]
    nodes = np.linspace(-1, 1, states) * coins**0.5
    return Chain(np.outer(spread, nodes), np.array(transition), _binomial(coins, 0.5))


def _binomial(trials: int, chance: float) -> np.ndarray:
    wins = np.arange(trials + 1)
    return comb(trials, wins) * chance**wins * (1 - chance) ** (trials - wins)


def tauchen(rho: float, shocks: np.ndarray, states: int, width: float) -> Chain:
    """Even steps out to `width` standard deviations, with the normal's mass in each step."""
    spread, nodes = spreads(rho, shocks), np.linspace(-width, width, states)
    edges = np.concatenate([[-np.inf], (nodes[1:] + nodes[:-1]) / 2, [np.inf]])
    initial, transition = np.diff(ndtr(edges)), []
    for before, after, shock in zip(spread[:-1], spread[1:], shocks[1:], strict=True):
        if after == 0:  # every state has the value 0, so any will do
            transition.append(np.tile(initial, (states, 1)))
            continue
        noise = max(shock**0.5, 1e-12 * after)
        transition.append(np.diff(ndtr((edges * after - rho * before * nodes[:, None]) / noise)))
    return Chain(np.outer(spread, nodes), np.array(transition), initial)


def quadrature(rho: float, shocks: np.ndarray, states: int) -> Chain:
    """Gauss-Hermite nodes, for a type that never changes (`rho` 1) or for white noise (0)."""
    nodes, weights = hermegauss(states)
    weights = weights / weights.sum()
    step = np.eye(states) if rho else np.tile(weights, (states, 1))
    grid = np.outer(spreads(rho, shocks), nodes)
    return Chain(grid, np.tile(step, (len(shocks) - 1, 1, 1)), weights)


def equal_types(shocks: np.ndarray, states: int) -> Chain:
    """A type that never changes, in states of equal shares that have its variance.

    A solver that iterates from equal shares keeps them, and so finds the right distribution.
    """
    nodes = ndtri((np.arange(states) + 0.5) / states)
    grid = np.outer(spreads(1.0, shocks), nodes / nodes.std())
    steps = np.tile(np.eye(states), (len(shocks) - 1, 1, 1))
    return Chain(grid, steps, np.full(states, 1 / states))


def with_lags(chain: Chain, weights: np.ndarray) -> Chain:
    """The chain of a weighted sum of the last few values. Its state is theirs, oldest first."""
    (length, states), lags = chain.grid.shape, len(weights) - 1
    if lags == 0:
        return chain
    history = np.indices((states,) * (lags + 1)).reshape(lags + 1, -1)
    ages = length - lags
    grid = sum(w * chain.grid[i : i + ages, history[i]] for i, w in enumerate(weights[::-1]))
    initial = chain.initial[history[0]]
    for i in range(lags):
        initial = initial * chain.transition[i, history[i], history[i + 1]]
    follows = (history[1:, :, None] == history[:-1, None, :]).all(axis=0)
    transition = chain.transition[lags:, history[-1][:, None], history[-1]] * follows
    return Chain(np.asarray(grid), transition, initial)


def joint_grid(chains: Sequence[Chain]) -> np.ndarray:
    """The sum of independent chains in each joint state. The last chain's state varies fastest."""
    grids = (chain.grid for chain in chains)
    return reduce(lambda a, b: (a[:, :, None] + b[:, None, :]).reshape(len(a), -1), grids)


def shares_by_age(chain: Chain) -> Float[np.ndarray, "ages states"]:
    shares = [chain.initial]
    for step in chain.transition:
        shares.append(shares[-1] @ step)
    return np.array(shares)


def with_mean_one(chain: Chain) -> Chain:
    """Shifted at each age, so that the mean of `exp(grid)` is 1."""
    shift = logsumexp(chain.grid, axis=1, b=shares_by_age(chain), keepdims=True)
    return chain._replace(grid=chain.grid - shift)


def paths(
    chain: Chain, people: int, ages: int, random: np.random.Generator
) -> Iterator[Int[np.ndarray, " people"]]:
    """Their states at each age. Beyond the chain's ages, its last matrix goes on."""
    state = np.zeros(people, np.int64)
    for age in range(ages):
        step = chain.transition[min(age, len(chain.transition)) - 1] if age else chain.initial[None]
        size = step.shape[1]
        # Row i's cumulative chances are laid on i to i + 1, so that one search serves everyone.
        edges = np.minimum(step.cumsum(axis=1), 1) + np.arange(len(step))[:, None]
        place = np.searchsorted(edges.ravel(), state + random.random(people), side="right")
        state = np.minimum(place - state * size, size - 1)
        yield state


def covariances(chain: Chain) -> np.ndarray:
    """Ages x ages, from the chain's own probabilities."""
    ages, shares = len(chain.grid), shares_by_age(chain)
    centred = chain.grid - (chain.grid * shares).sum(axis=1, keepdims=True)
    carried, found = centred * shares, np.zeros((ages, ages))
    for age in range(ages):
        found[: age + 1, age] = found[age, : age + 1] = carried[: age + 1] @ centred[age]
        if age < ages - 1:
            carried[: age + 1] = carried[: age + 1] @ chain.transition[age]
    return found


def long_run(step: np.ndarray) -> np.ndarray:
    """The stationary distribution, by state reduction, which keeps tiny chances accurate."""
    step = np.array(step)
    for last in range(len(step) - 1, 0, -1):
        step[:last, last] /= step[last, :last].sum()
        step[:last, :last] += np.outer(step[:last, last], step[last, :last])
    shares = np.ones(len(step))
    for state in range(1, len(step)):
        shares[state] = shares[:state] @ step[:state, state]
    return shares / shares.sum()
