"""Jumps with decay, as in Kaplan, Moll and Violante (2018)."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cache, reduce
from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, Key, UInt32

from jaxcov.errors import JaxcovError
from jaxcov.models.cells import Cells, Grid
from jaxcov.models.declaration import Declaration
from jaxcov.models.model import Component
from jaxcov.models.parameters import Parameter
from jaxcov.models.profiles import at_most
from jaxcov.models.simulators import simulated_term
from jaxcov.models.terms import Term, take

_STEP = 0.25  # in quarters, as in their simulation
_STEPS_PER_YEAR = 16
_MOST_KINDS = 4
# The decay that is searched, by quarter: the fastest of the first kind, the slowest of the last,
# and how many times slower each kind is than the one before.
_FASTEST = 1.5
_SLOWEST = 0.002
_SLOWER = 15
# Random bits are the main cost, so a step has only 16 for whether it jumps and 16 for the size.
_LEVELS = 2**16

_ByKind = Float[Array, "kinds people"]
_Carry = tuple[_ByKind, Float[Array, " people"]]  # the flows, and the period's earnings so far


@final
class Jumps(Component):
    """A stationary flow of log earnings that decays, and is now and then replaced by a normal draw.

    This is the process of Kaplan, Moll and Violante (2018). Time is in quarters, in steps of 0.25.
    In a step the flow shrinks by `0.25 decay`, and with probability `0.25 rate` is replaced by a
    draw with standard deviation `sd`. A year or a quarter is the log of the mean of the flow's
    levels. It can only be simulated.

    Args:
        kinds: Names for several such flows, which are added up within each step. The search looks
            for each among slower values than the one before.
        name: As in `Component`.
    """

    kinds: tuple[str, ...] = eqx.field(static=True)

    def __init__(self, *, kinds: Iterable[str] = ("jump",), name: str | None = None) -> None:
        if isinstance(kinds, str):
            kinds = [kinds]
        self.kinds = at_most(_MOST_KINDS, kinds, "kinds of jump")
        self.name = name
        if not self.kinds or not all(isinstance(k, str) and k.isidentifier() for k in self.kinds):
            raise JaxcovError('Name the kinds of jump with plain words, such as ["fast", "slow"].')

    def parameters(self, cells: Cells) -> list[Parameter]:
        """Each kind's `rate`, `decay` and `sd`, whatever the `cells`."""
        found = []
        for number, kind in enumerate(self.kinds):
            fastest = _FASTEST / _SLOWER**number
            slowest = _SLOWEST if kind == self.kinds[-1] else fastest / 20
            found += [
                Parameter(
                    f"{kind}.rate", start=(slowest / 2, fastest / 3), lower=0, upper=1 / _STEP
                ),
                Parameter(f"{kind}.decay", start=(slowest, fastest), lower=0, upper=1 / _STEP),
                Parameter(f"{kind}.sd", start=(0.2, 2.5), lower=0),
            ]
        return found

    def _describe(self, grid: Grid) -> str:
        return f"jumps with decay ({', '.join(self.kinds)})"

    def _bind(self, declaration: Declaration, cells: Cells) -> Term:
        grid = declaration.grid
        if grid.calendar.per_year > 4:
            raise JaxcovError("Jumps move in quarters of a quarter. Use quarterly or yearly data.")
        term = simulated_term(self, declaration, cells)
        declaration.reads_entry = False  # the population is stationary
        steps = _STEPS_PER_YEAR // grid.calendar.per_year
        return replace(term, component=_Flows(self.kinds, steps, grid.width))


class _Flows(eqx.Module):
    """Draws `Jumps` for a whole block of people, in single precision, which is twice as fast.

    Under `vmap` of one person's history, each draw would be transposed, which doubles the time.
    """

    kinds: tuple[str, ...] = eqx.field(static=True)
    steps: int = eqx.field(static=True)  # in a period
    width: int = eqx.field(static=True)  # earlier periods do not matter to a stationary flow

    def simulate_block(
        self,
        params: Mapping[str, Float[Array, ""]],
        key: Key[Array, ""],
        h: Int[Array, " periods"],
        people: int,
    ) -> Float[Array, "periods people"]:
        """Draw each period's log of the mean, over its steps, of `exp(sum of the flows)`."""
        probability = _STEP * self._by_kind(params, "rate")
        persistence = 1 - _STEP * self._by_kind(params, "decay")
        sd = self._by_kind(params, "sd")

        keys = jax.random.split(key, 1 + self.width)
        shape = (len(self.kinds), people)
        uniforms = jax.random.uniform(keys[0], (3 * math.prod(shape),), jnp.float32)
        wait, size, rounding = uniforms.reshape(3, *shape)
        last_jump = sd * _normal_at((size * _LEVELS).astype(jnp.int32))
        starts = _stationary(probability, persistence, last_jump, wait)
        # Rounded up or down at random, so that even a rare jump has the right probability.
        threshold = jnp.floor(probability * _LEVELS + rounding).astype(jnp.int32)

        def step(
            carry: _Carry, drawn: tuple[UInt32[Array, "kinds people"], _ByKind]
        ) -> tuple[_Carry, None]:
            flows, earnings = carry
            word, normal = drawn
            jumps = (word // _LEVELS).astype(jnp.int32) < threshold
            flows = jnp.where(jumps, sd * normal, persistence * flows)
            return (flows, earnings + jnp.exp(reduce(jnp.add, flows))), None

        def period(flows: _ByKind, own_key: Key[Array, ""]) -> _Carry:
            # The upper half of a word says whether there is a jump, and the lower half its size.
            words = _random_words(own_key, self.steps, shape)
            normals = _normal_at((words % _LEVELS).astype(jnp.int32))
            nothing = jnp.zeros(people, jnp.float32)
            return jax.lax.scan(step, (flows, nothing), (words, normals))[0]

        _, earnings = jax.lax.scan(period, starts, keys[1:])
        logs = jnp.log(earnings / self.steps).astype(float)
        return jnp.pad(logs, ((len(h) - self.width, 0), (0, 0)))

    def _by_kind(self, params: Mapping[str, Array], name: str) -> Float[Array, "kinds 1"]:
        values = jnp.stack([params[f"{kind}.{name}"] for kind in self.kinds])
        return values.astype(jnp.float32)[:, None]


def _stationary(
    probability: Float[Array, "kinds 1"],
    persistence: Float[Array, "kinds 1"],
    last_jump: _ByKind,
    uniform: _ByKind,
) -> _ByKind:
    """Draw flows from their stationary distribution, as `last_jump * persistence^k`.

    The number `k` of steps since that jump is geometric: `floor(log(u) / log(1 - probability))`.
    """
    since = jnp.floor(jnp.log1p(-uniform) / jnp.log1p(-probability))
    kept = jnp.exp(since * jnp.log(jnp.maximum(persistence, 1e-30)))
    return jnp.where(probability > 0, last_jump * kept, 0)


def _random_words(
    key: Key[Array, ""], steps: int, shape: tuple[int, int]
) -> UInt32[Array, "steps kinds people"]:
    """Draw words of 32 bits in pairs, since JAX makes 64 bits in the time of 32."""
    pairs = jax.random.bits(key, (steps // 2, *shape), jnp.uint64)
    return jnp.concatenate([(pairs >> 32).astype(jnp.uint32), pairs.astype(jnp.uint32)])


def _normal_at(levels: Int[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Turn uniform levels into standard normals. A table takes half the time of a formula."""
    return take(jnp.asarray(_normal_quantiles()), levels)


@cache
def _normal_quantiles() -> Float[np.ndarray, " levels"]:
    """Cut the normal into equally likely intervals, and return the median of each.

    They reach 4.3. Their variance is within 3e-5 of 1, and their kurtosis within 1e-3 of 3.
    """
    from scipy.special import ndtri

    return ndtri((np.arange(_LEVELS) + 0.5) / _LEVELS).astype(np.float32)
