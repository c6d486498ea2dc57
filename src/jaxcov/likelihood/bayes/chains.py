"""Runs any of the samplers: chains under `vmap`, tuned during the warm-up and then left alone."""

import abc
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, PyTree

from jaxcov.likelihood.bayes.lengths import Lengths
from jaxcov.likelihood.bayes.mixing import effective_size
from jaxcov.likelihood.bayes.space import Space
from jaxcov.runtime import compiling
from jaxcov.runtime.arrays import AnyArray
from jaxcov.runtime.precision import current_device
from jaxcov.runtime.progress import progress_bar

# Iterations in one call, so that any length of run shares one kernel and can be interrupted.
_CHUNK = 100
# The shares of the warm-up after which the proposals' shape is estimated again.
_RESHAPE_AT = (0.3, 0.7)
# Robbins and Monro: in a stage's iteration `i`, a log step size moves by `(delay + i) ** -decay`
# times its acceptance rate's gap from the target. Any decay between 1/2 and 1 lets it settle.
_ADAPTATION_DELAY = 5.0
_ADAPTATION_DECAY = 0.7
# A move that is always accepted would otherwise grow without end.
_LARGEST_LOG_SIZE = 5


class Transition(NamedTuple):
    """What one iteration reports."""

    u: Float[Array, " u"]
    means: Float[Array, "groups dates"]
    acceptance: Float[Array, " kinds"]  # the probability, for each of the sampler's kinds of move
    diverged: Bool[Array, ""]


class Sampler(eqx.Module):
    """One way to move a chain. Its state is a tuple of arrays, among which are the `means`."""

    space: Space

    @property
    def factorises(self) -> bool:
        """Whether a step may call LAPACK on a matrix that differs between chains."""
        return False

    def retuned(self, states: PyTree) -> "Sampler":
        """The sampler for the next stage of the warm-up, given where the chains are."""
        return self

    @abc.abstractmethod
    def step(
        self, key: Array, state: PyTree, factor: Float[Array, "u u"], sizes: Float[Array, " kinds"]
    ) -> tuple[PyTree, Transition]:
        """One iteration of one chain.

        `factor @ factor.T` is the covariance of `u`, and each kind of move has its step size.
        """


class Tuning(NamedTuple):
    """The proposals' shape and sizes, which the warm-up adapts."""

    factor: Float[AnyArray, "u u"]
    log_sizes: Float[AnyArray, "chains kinds"]
    targets: Float[AnyArray, " kinds"]  # the acceptance rate that each kind of move aims for


class Run(NamedTuple):
    """The draws of a stretch of iterations."""

    u: Float[AnyArray, "chains draws u"]
    x: Float[AnyArray, "chains draws k"]
    extras: Float[AnyArray, "chains draws extras"]
    acceptance: Float[AnyArray, "chains draws kinds"]
    diverged: Bool[AnyArray, "chains draws"]
    # These may be many, so only their average over chains and draws is kept.
    means: Float[AnyArray, "groups dates"]


class Chains:
    """Several chains of one sampler. `states` has a leading axis of chains.

    An iteration's random numbers depend only on the seed, its chain and its number.
    """

    def __init__(self, sampler: Sampler, states: PyTree, tuning: Tuning, seed: int) -> None:
        self._sampler = sampler
        self._states = states
        self._tuning = tuning
        self._seed = np.array(seed % 2**63)
        self._done = 0

    def settle(self, iterations: int) -> None:
        """Let the latent variables adapt to the starting parameters, with those held."""
        tuning = self._tuning
        self._tuning = tuning._replace(log_sizes=np.full_like(tuning.log_sizes, -np.inf))
        self._advance(np.zeros(iterations), show_progress=lambda _: None)
        self._tuning = tuning

    def sample(self, lengths: Lengths) -> Run:
        """Warm up in stages, and then draw with the tuning held."""
        ends = [int(share * lengths.warmup) for share in _RESHAPE_AT]
        stage_lengths = np.diff([0, *ends, lengths.warmup])
        with progress_bar("Sampling", lengths.warmup + lengths.draws, None) as show_progress:
            for stage, length in enumerate(stage_lengths):
                self._sampler = self._sampler.retuned(self._states)
                gains = (_ADAPTATION_DELAY + np.arange(length)) ** -_ADAPTATION_DECAY
                run = self._advance(gains, show_progress)
                if stage < len(ends):
                    # In the first third of a stage, the step sizes are still far from right.
                    factor = _reshaped(self._tuning.factor, run.u[:, length // 3 :])
                    self._tuning = self._tuning._replace(factor=factor)
            return self._advance(np.zeros(lengths.draws), show_progress)

    def _advance(
        self, gains: Float[np.ndarray, " iterations"], show_progress: Callable[[int], None]
    ) -> Run:
        """Run an iteration for each of `gains`, which say how fast the step sizes adapt."""
        chunks = []
        total_means = np.zeros(())
        for first in range(0, len(gains), _CHUNK):
            count = min(_CHUNK, len(gains) - first)
            self._states, log_sizes, chunk = _run_chunk(
                self._sampler,
                self._states,
                self._tuning,
                self._seed,
                np.array(self._done),
                np.array(count),
                np.resize(gains[first:], _CHUNK),
            )
            self._tuning = self._tuning._replace(log_sizes=np.asarray(log_sizes))
            *kept, means = (np.asarray(array)[:, :count] for array in chunk)
            chunks.append(kept)
            total_means = total_means + means.sum(axis=1).mean(axis=0)
            self._done += count
            show_progress(count)
        joined = [np.concatenate(arrays, axis=1) for arrays in zip(*chunks, strict=True)]
        return Run._make((*joined, total_means / len(gains)))


@compiling.kernel
def _run_chunk(
    sampler: Sampler,
    states: PyTree,
    tuning: Tuning,
    seed: Int[AnyArray, ""],
    first: Int[AnyArray, ""],
    count: Int[AnyArray, ""],
    gains: Float[AnyArray, " chunk"],
) -> tuple[PyTree, Float[Array, "chains kinds"], tuple[Array, ...]]:
    """Advance every chain by `count` iterations, which are numbered from `first`.

    Returns the states, the log step sizes, and each field of a `Run` by chain and iteration. Those
    have room for a whole chunk, of which the first `count` are filled.
    """

    def run_chain(number: Array, state: PyTree, log_sizes: Array) -> tuple:
        chain_key = jax.random.fold_in(jax.random.key(seed, impl="threefry2x32"), number)

        def iterate(i: Array, carry: tuple) -> tuple:
            state, log_sizes, record = carry
            key = jax.random.fold_in(chain_key, first + i)
            state, transition = sampler.step(key, state, tuning.factor, jnp.exp(log_sizes))
            log_sizes += gains[i] * (transition.acceptance - tuning.targets)
            log_sizes = jnp.minimum(log_sizes, _LARGEST_LOG_SIZE)
            record = jax.tree.map(lambda rows, row: rows.at[i].set(row), record, transition)
            return state, log_sizes, record

        record = Transition(
            u=jnp.zeros((_CHUNK, len(tuning.factor))),
            means=jnp.zeros((_CHUNK, *state.means.shape)),
            acceptance=jnp.zeros((_CHUNK, len(tuning.targets))),
            diverged=jnp.zeros(_CHUNK, bool),
        )
        state, log_sizes, record = jax.lax.fori_loop(0, count, iterate, (state, log_sizes, record))
        x, extras, _ = jax.vmap(sampler.space.place)(record.u)
        fields = (record.u, x, extras, record.acceptance, record.diverged, record.means)
        return state, log_sizes, fields

    by_chain = (jnp.arange(len(tuning.log_sizes)), states, tuning.log_sizes)
    if sampler.factorises and current_device().platform == "cpu":
        # `runtime.blocks.one_by_one` says why. This loop also covers the factorisations in
        # derivatives, and any in a user's component.
        return jax.lax.map(lambda chain: run_chain(*chain), by_chain)
    return jax.vmap(run_chain)(*by_chain)


def _reshaped(
    factor: Float[np.ndarray, "u u"], draws: Float[np.ndarray, "chains draws u"]
) -> Float[np.ndarray, "u u"]:
    """Move the proposals' covariance toward the draws', as far as their effective number allows."""
    size = len(factor)
    n_effective = np.median([effective_size(draws[..., i]) for i in range(size)])
    # The covariance in use counts as a few draws for each dimension.
    prior_draws = 3 * size + 5
    weight = n_effective / (n_effective + prior_draws)
    of_draws = np.atleast_2d(np.cov(draws.reshape(-1, size), rowvar=False))
    return np.linalg.cholesky(weight * of_draws + (1 - weight) * factor @ factor.T)
