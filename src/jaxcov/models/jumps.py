"""Jumps with decay, as in Kaplan, Moll and Violante (2018)."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import reduce
from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcov.errors import JaxcovError
from jaxcov.models.cells import Cells, Grid
from jaxcov.models.declaration import Declaration
from jaxcov.models.model import Component
from jaxcov.models.parameters import Parameter
from jaxcov.models.profiles import at_most
from jaxcov.models.simulators import SimulatedTerm, simulated_term
from jaxcov.models.terms import Term

_STEP = 0.25  # in quarters
_MOST_KINDS = 4
_Carry = tuple[Array, Array]  # each kind's flow, and the sum of the levels in the period so far


@final
class Jumps(Component):
    """A stationary flow of log earnings that decays, and is now and then replaced by a normal draw.

    This is the process of Kaplan, Moll and Violante (2018). Time is in quarters, in steps of 0.25.
    In a step the flow shrinks by `0.25 decay`, and with chance `0.25 rate` is replaced by a draw
    with deviation `sd`. A year or a quarter is the log of the mean of the flow's levels. It can
    only be simulated.

    Args:
        kinds: Names for several such flows, which are added up within each step. The search looks
            for each among slower values than the one before.
        name: As in `Component`.
    """

    kinds: tuple[str, ...] = eqx.field(static=True)

    def __init__(self, *, kinds: Iterable[str] = ("jump",), name: str | None = None) -> None:
        self.kinds, self.name = (
            at_most(_MOST_KINDS, [kinds] if isinstance(kinds, str) else kinds, "kinds of jump"),
            name,
        )
        if not self.kinds or not all(isinstance(k, str) and k.isidentifier() for k in self.kinds):
            raise JaxcovError('Name the kinds of jump with plain words, such as ["fast", "slow"].')

    def parameters(self, cells: Cells) -> list[Parameter]:
        """Each kind's `rate`, `decay` and `sd`, whatever the `cells`."""
        found = []
        for number, kind in enumerate(self.kinds):
            # Each kind is searched for among slower values than the one before.
            fastest = 1.5 / 15**number
            slowest = 0.002 if kind == self.kinds[-1] else fastest / 20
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
        assert isinstance(term, SimulatedTerm)
        declaration.reads_entry = False  # the population is stationary
        return replace(term, component=_Flows(self.kinds, 16 // grid.calendar.per_year, grid.width))


class _Flows(eqx.Module):
    kinds: tuple[str, ...] = eqx.field(static=True)
    steps: int = eqx.field(static=True)  # in a period
    width: int = eqx.field(static=True)  # earlier periods do not matter to a stationary flow

    def simulate_block(self, params: Mapping[str, Array], keys: Array, h: Array) -> Array:
        """Periods x people. Under `vmap` each draw would be transposed, which doubles the time."""
        # Single precision is twice as fast, and fine enough for a chance or a size.
        rate, decay, sd = (
            jnp.stack([params[f"{kind}.{name}"] for kind in self.kinds]).astype("float32")[:, None]
            for name in ("rate", "decay", "sd")
        )
        shape = (1 + self.width, len(self.kinds), self.steps, 1)
        numbers = jnp.arange(math.prod(shape), dtype=jnp.uint64).reshape(shape).swapaxes(1, 2)
        chance, size = _chance_and_size(_bits(keys, numbers[0, 0]))
        # The steps since the last jump are geometric, which makes the start stationary.
        since = jnp.floor(jnp.log(chance) / jnp.log1p(-_STEP * rate))
        kept = jnp.exp(since * jnp.log(jnp.maximum(1 - _STEP * decay, 1e-30)))
        starts = jnp.where(rate > 0, sd * size * kept, 0)

        def step(carry: _Carry, drawn: tuple[Array, Array]) -> tuple[_Carry, None]:
            chance, size = drawn
            flows = jnp.where(chance < _STEP * rate, sd * size, (1 - _STEP * decay) * carry[0])
            return (flows, carry[1] + jnp.exp(reduce(jnp.add, flows))), None

        def period(carry: _Carry, following: Array) -> tuple[_Carry, Array]:
            (flows, bits), nothing = carry, jnp.zeros(len(keys), jnp.float32)
            flows, total = jax.lax.scan(step, (flows, nothing), _chance_and_size(bits))[0]
            # Made a period ahead, or XLA would make them once for the chance and once for the size.
            return (flows, _bits(keys, following)), total

        first = (starts, _bits(keys, numbers[1]))
        totals = jax.lax.scan(period, first, jnp.roll(numbers[1:], -1, axis=0))[1]
        logs = jnp.log(totals / self.steps).astype(float)
        return jnp.pad(logs, ((len(h) - self.width, 0), (0, 0)))


def _bits(seed: Array, number: Array) -> Array:
    """SplitMix64 (Steele, Lea and Flood, 2014). JAX's own stream would take most of the time."""
    bits = seed + number * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ bits >> 30) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ bits >> 27) * np.uint64(0x94D049BB133111EB)
    return bits ^ bits >> 31


def _chance_and_size(bits: Array) -> tuple[Array, Array]:
    """A uniform, and a normal by Box and Muller's method without the slow `sin`."""
    chance, radius, turn = (
        (((bits >> first).astype(jnp.int32) & 2**size - 1).astype(jnp.float32) + 0.5) * 2.0**-size
        for first, size in ((0, 23), (23, 23), (46, 18))
    )
    sine = angle = (turn - 0.5) * math.pi
    for order in range(10, 0, -2):  # Taylor's series, which is within 1e-7 on half a turn
        sine = angle - angle**2 * sine * (1 / (order * (order + 1)))
    return chance, jnp.sqrt(-2 * jnp.log(radius)) * sine
