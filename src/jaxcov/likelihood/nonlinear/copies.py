"""Copies of a panel that are drawn from a fitted process, for the same people and ages.

They keep the panel's gaps too, unless the model explains those.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, Key

from jaxcov.likelihood.nonlinear.lanes import counted_waves
from jaxcov.likelihood.nonlinear.likelihood import GridLikelihood, filter_values, laws_of
from jaxcov.models.markov_laws import History, MarkovState, MixtureNoise, Values
from jaxcov.moments.strata import unit_numbers
from jaxcov.moments.views import View, take
from jaxcov.people.histories import Histories, People
from jaxcov.runtime import compiling
from jaxcov.runtime.arrays import AnyArray
from jaxcov.runtime.hardware import on_cpu
from jaxcov.runtime.precision import in_float64

# Each person is copied until about so many observations are drawn, which makes the noise small.
_OBSERVATIONS = 200_000
_MOST_COPIES = 50
_AT_ONCE_ON_CPU = 2**10
_AT_ONCE_ON_GPU = 2**16


def copies_of(likelihood: GridLikelihood, x: Float[np.ndarray, " k"], seed: int) -> People:
    """Draw earnings as they would be seen with no ceiling, and with no first stage to take out."""
    people = likelihood.people
    bound = likelihood.bound
    outline = people.outline
    count = min(math.ceil(_OBSERVATIONS / outline.n_observations), _MOST_COPIES)
    values, _ = filter_values(bound, x)
    draw = _Draw(
        *laws_of(bound), values, seed % 2**63, count, likelihood.survey.layout.followed_until
    )
    if isinstance(people, Histories):
        return draw(people)
    outline = replace(
        outline,
        n_people=count * outline.n_people,
        n_units=count * outline.n_people,
        n_observations=count * outline.n_observations,
        n_censored=0,
        level=0.0,
        clustered=False,
        controls=None,
    )
    return View(people, draw, outline)


@dataclass(frozen=True, eq=False)
class _Draw:
    """Replaces a block's earnings with draws, after making `count` people of each."""

    state: MarkovState
    noise: MixtureNoise
    values: Float[np.ndarray, " values"]
    seed: int
    count: int
    followed_until: int | None  # as in `LaneLayout`

    @in_float64
    def __call__(self, histories: Histories) -> Histories:
        block = np.array(unit_numbers(histories)[0])  # gives each block its own stream
        plain = replace(histories, first_stage=None, censored=None, cluster=None, units=None)
        copied = take(plain, np.arange(len(plain.y)).repeat(self.count))
        waves = histories.waves.astype(np.int64)
        step = self.state.initial.clock.step
        every_wave = np.arange(waves[0], waves[-1] + 1, step)
        seen = ~np.isnan(copied.y)
        h = (every_wave - copied.entry[:, None]).astype(float)
        has_begun = every_wave >= waves[seen.argmax(axis=1), None]

        at_once = _AT_ONCE_ON_CPU if on_cpu() else _AT_ONCE_ON_GPU
        drawn = []
        for first in range(0, len(h), at_once):
            # The last call goes round to the first people, so that all have one shape.
            rows = np.arange(first, first + at_once) % len(h)
            keys = (np.array(self.seed), block, rows)
            drawn.append(
                _paths(self.state, self.noise, self.values, keys, h[rows], has_begun[rows])
            )
        y = np.vstack(drawn)[: len(h), (waves - waves[0]) // step]
        counted = counted_waves(seen, waves - copied.entry[:, None], self.followed_until)
        return replace(copied, y=np.where(counted, y, np.nan))


@compiling.drawing_kernel
def _paths(
    state: MarkovState,
    noise: MixtureNoise,
    values: Values,
    keys: tuple[Int[AnyArray, ""], Int[AnyArray, ""], Int[AnyArray, " people"]],
    h: Float[AnyArray, "people waves"],
    has_begun: Bool[AnyArray, "people waves"],
) -> Float[Array, "people waves"]:
    seed, block, people = keys
    of_block = jax.random.fold_in(jax.random.key(seed, impl="threefry2x32"), block)
    of_state = values[: len(state.names)]
    of_mixture, of_absence = noise.split(values[len(state.names) :])

    def one_person(key: Key[Array, ""], ages: History, begun: Array) -> History:
        state_key, noise_key, absence_key = jax.random.split(key, 3)
        persistent = state.path(of_state, state_key, ages, begun)
        y = persistent + noise.path(of_mixture, noise_key, ages)
        if noise.absence is None:
            return y
        later = begun.cumsum() > 1
        step = state.initial.clock.step
        is_absent = noise.absence.draw(of_absence, absence_key, ages, persistent, later, step)
        return jnp.where(is_absent & later, jnp.nan, y)

    each = jax.vmap(jax.random.fold_in, (None, 0))(of_block, people)
    return jax.vmap(one_person)(each, h, has_begun)
