"""Random-walk Metropolis-Hastings and NUTS on the Gaussian likelihood, through blackjax.

The means have a flat prior. They are sampled as `w`, in which they are nearly standard normal.
"""

from typing import NamedTuple

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from blackjax.mcmc.hmc import HMCState
from blackjax.mcmc.random_walk import RWState
from jax import Array
from jax.scipy.linalg import solve_triangular
from jaxtyping import Bool, Float, Int

from jaxcov.likelihood.bayes.chains import Chains, Sampler, Transition, Tuning
from jaxcov.likelihood.bayes.mode import Approximation
from jaxcov.likelihood.dense import Dense
from jaxcov.likelihood.gaussian import Gaussian
from jaxcov.runtime.arrays import AnyArray

# A trajectory of NUTS has at most 2 ** this many steps.
_MOST_DOUBLINGS = 8
# The acceptance rates that the warm-up aims for.
_MEANS_TARGET = 0.5
_NUTS_TARGET = 0.85

# The parameters' `u` and the means' `w`, or a gradient by them.
_Position = tuple[Float[AnyArray, " u"], Float[AnyArray, "groups dates"]]


class MarginalState(NamedTuple):
    """Where one chain is."""

    u: Float[AnyArray, " u"]
    w: Float[AnyArray, "groups dates"]
    value: Float[AnyArray, ""]  # of the log posterior
    gradient: _Position  # only NUTS keeps it up to date
    means: Float[AnyArray, "groups dates"]


class _MarginalSampler(Sampler):
    """A sampler on the likelihood in which every latent variable is integrated out."""

    gaussian: Gaussian
    # The table of means is `centre + mean_root @ w`, and `index` spreads it over strata.
    centre: Float[AnyArray, "groups dates"]
    mean_root: Float[AnyArray, "groups dates dates"]
    free: Bool[AnyArray, "groups dates"]
    index: Int[AnyArray, "strata columns"]

    @property
    def factorises(self) -> bool:
        return isinstance(self.gaussian.engine, Dense)

    def means(self, w: Float[Array, "groups dates"]) -> Float[Array, "groups dates"]:
        return self.centre + jnp.einsum("gde,ge->gd", self.mean_root, w)

    def log_posterior(
        self, u: Float[Array, " u"], w: Float[Array, "groups dates"]
    ) -> Float[Array, ""]:
        """It is -inf where the prior or the likelihood rules the point out."""
        x, _, log_prior = self.space.place(u)
        by_stratum = self.means(w).ravel()[self.index]
        value = log_prior + _log_likelihood(self.gaussian, x, by_stratum)
        # Places in the table that hold no mean are given a distribution, so that they stay put.
        value -= jnp.where(self.free, 0, w**2).sum() / 2
        return jnp.where(jnp.isfinite(value), value, -jnp.inf)


def _log_likelihood(
    gaussian: Gaussian, x: Float[Array, " k"], means: Float[Array, "strata columns"]
) -> Float[Array, ""]:
    """`gaussian.value`, in a form that NUTS can differentiate.

    The loop over blocks has no reverse mode, so the gradient is summed with the value.
    """

    @jax.custom_jvp
    def value(gaussian: Gaussian, x: Array, means: Array) -> Array:
        return gaussian.value(x, means)

    @value.defjvp
    def _(arguments: tuple, changes: tuple) -> tuple[Array, Array]:
        gaussian, x, means = arguments
        _, x_change, means_change = changes
        total, (by_x, by_means) = gaussian.value_and_gradient(x, means)
        return total, by_x @ x_change + (by_means * means_change).sum()

    return value(gaussian, x, means)


class MetropolisSampler(_MarginalSampler):
    """A random walk in the parameters, then a move of all the means, which may be many.

    With standard normal `e`, the two proposals are

        u + stride * factor @ e    and    sqrt(1 - renewal**2) * w + renewal * e

    The second keeps a standard normal in balance, so it is as good as symmetric for the posterior
    divided by that normal. It is accepted often, however many means there are.
    """

    def step(
        self,
        key: Array,
        state: MarginalState,
        factor: Float[Array, "u u"],
        sizes: Float[Array, " 2"],
    ) -> tuple[MarginalState, Transition]:
        def over_normal(position: _Position) -> Array:
            u, w = position
            return self.log_posterior(u, w) + (w**2).sum() / 2

        def move(current: RWState, turn: tuple[Array, Array, Array]) -> tuple[RWState, Array]:
            move_key, stride, renewal = turn

            def propose(key: Array, position: _Position) -> _Position:
                u, w = position
                u_key, w_key = jax.random.split(key)
                u = u + stride * factor @ jax.random.normal(u_key, u.shape)
                w = jnp.sqrt(1 - renewal**2) * w + renewal * jax.random.normal(w_key, w.shape)
                return u, w

            moved, info = blackjax.rmh(over_normal, propose).step(move_key, current)
            return moved, info.acceptance_rate

        # Both moves run in one loop, so that the likelihood is compiled once.
        strides = jnp.array([sizes[0], 0])
        renewals = jnp.array([0, jnp.minimum(sizes[1], 1)])
        start = RWState((state.u, state.w), state.value + (state.w**2).sum() / 2)
        end, acceptance = jax.lax.scan(move, start, (jax.random.split(key), strides, renewals))

        u, w = end.position
        value = end.logdensity - (w**2).sum() / 2
        state = MarginalState(u, w, value, state.gradient, self.means(w))
        return state, Transition(u, state.means, acceptance, diverged=jnp.array(False))


class NoUTurnSampler(_MarginalSampler):
    """NUTS in `z` and `w`, with `u` at `factor @ z` from its start, so that a unit mass serves."""

    def step(
        self,
        key: Array,
        state: MarginalState,
        factor: Float[Array, "u u"],
        sizes: Float[Array, " 1"],
    ) -> tuple[MarginalState, Transition]:
        def density(position: _Position) -> Array:
            z, w = position
            return self.log_posterior(state.u + factor @ z, w)

        by_u, by_w = state.gradient
        start = HMCState((jnp.zeros_like(state.u), state.w), state.value, (by_u @ factor, by_w))
        unit_mass = jnp.ones(state.u.size + state.w.size)
        nuts = blackjax.nuts(density, sizes[0], unit_mass, max_num_doublings=_MOST_DOUBLINGS)
        end, info = nuts.step(key, start)

        z, w = end.position
        u = state.u + factor @ z
        by_z, by_w = end.logdensity_grad
        by_u = solve_triangular(factor, by_z, lower=True, trans="T")
        state = MarginalState(u, w, end.logdensity, (by_u, by_w), self.means(w))
        return state, Transition(u, state.means, info.acceptance_rate[None], info.is_divergent)


def metropolis_chains(near: Approximation, n_chains: int, seed: int) -> Chains:
    # On a normal density, a random walk does best with steps of 2.4 / sqrt(dimensions). It then
    # accepts 0.44 of them in one dimension, falling to 0.234 in many.
    dimensions = len(near.u)
    sizes = [2.4 / dimensions**0.5, 1.0]
    targets = [0.234 + 0.2 / dimensions, _MEANS_TARGET]
    return _scattered(MetropolisSampler, sizes, targets, near, n_chains, seed)


def nuts_chains(near: Approximation, n_chains: int, seed: int) -> Chains:
    # The best step of the leapfrog falls with the fourth root of the dimensions.
    dimensions = len(near.u) + near.surface.data.means.free.size
    return _scattered(NoUTurnSampler, [dimensions**-0.25], [_NUTS_TARGET], near, n_chains, seed)


def _scattered(
    kind: type[_MarginalSampler],
    sizes: list[float],
    targets: list[float],
    near: Approximation,
    n_chains: int,
    seed: int,
) -> Chains:
    """Chains about the mode, with the first `sizes` of steps and their `targets` of acceptance."""
    table = near.surface.data.means
    gaussian = near.surface.gaussian
    sampler = kind(near.space, gaussian, near.means, near.mean_root, table.free, table.index)
    tuning = Tuning(near.factor, np.tile(np.log(sizes), (n_chains, 1)), np.array(targets))

    starts = [_start(near, np.random.default_rng([seed, chain])) for chain in range(n_chains)]
    states = jax.tree.map(lambda *by_chain: np.stack(by_chain), *starts)
    return Chains(sampler, states, tuning, seed)


def _start(near: Approximation, random: np.random.Generator) -> MarginalState:
    """One chain's start, with the value and the gradient of `log_posterior` there."""
    start, w = near.scatter(random)
    idle_w = np.where(near.surface.data.means.free, 0, w)
    value = start.value - (idle_w**2).sum() / 2
    by_w = np.einsum("gde,gd->ge", near.mean_root, start.point.mean_gradient) - idle_w
    return MarginalState(start.u, w, value, (start.gradient, by_w), start.point.means)
