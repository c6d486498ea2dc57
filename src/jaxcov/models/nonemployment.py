"""Years without earnings, and the process of Guvenen, Karahan, Ozkan and Song (2021)."""

from __future__ import annotations

from collections.abc import Mapping
from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int, Key

from jaxcov.errors import JaxcovError, require_choice
from jaxcov.models.cells import Cells, Grid
from jaxcov.models.model import Component
from jaxcov.models.parameters import Parameter

# The share of a year that a spell takes is exponential with this rate, and at most 1.
_SPELL_RATE = 1e-4
# The defaults are the estimates in their Table IV. `start` is the range to search.
_PARAMETERS = {
    "permanent": (
        Parameter("a0", default=2.581, start=(1.5, 3.5)),
        Parameter("a1", default=0.812, start=(0, 1.5)),
        Parameter("a2", default=-0.185, start=(-0.4, 0.1)),
        Parameter("sd_alpha", default=0.3, start=(0.05, 0.6), lower=0),
        Parameter("sd_beta", default=0.196, start=(0.03, 0.4), lower=0),
        Parameter("corr_alpha_beta", default=0.768, start=(-0.9, 0.9), lower=-1, upper=1),
    ),
    "persistent": (
        Parameter("rho", default=0.959, start=(0.8, 1), lower=-1.2, upper=1.2),
        Parameter("sd_initial", default=0.714, start=(0.1, 1), lower=0),
        Parameter("eta.chance", default=0.407, start=(0.05, 0.6), lower=0, upper=0.99),
        Parameter("eta.mean", default=-0.085, start=(-0.3, 0.3)),
        Parameter("eta.sd[1]", default=0.364, start=(0.15, 0.6), lower=0),
        Parameter("eta.sd[2]", default=0.069, start=(0.01, 0.15), lower=0),
    ),
    "transitory": (
        Parameter("eps.chance", default=0.13, start=(0.05, 0.6), lower=0, upper=0.99),
        Parameter("eps.mean", default=0.271, start=(-0.4, 0.4)),
        Parameter("eps.sd[1]", default=0.285, start=(0.15, 0.6), lower=0),
        Parameter("eps.sd[2]", default=0.037, start=(0.01, 0.15), lower=0),
    ),
}
_DESCRIPTIONS = {
    "permanent": "a mean profile with types",
    "persistent": "an AR(1) of a mixture",
    "transitory": "a transitory mixture",
}

_Params = Mapping[str, Float[Array, ""]]
_Experience = Int[Array, " periods"]
_History = Float[Array, " periods"]


def _decades(h: _Experience) -> _History:
    """Return their `t`: a tenth of the age less 24, with entry at 25."""
    return (h + 1) / 10


def _require_years(grid: Grid, what: str) -> str:
    if grid.calendar.per_year > 1:
        raise JaxcovError(f"The component for {what} runs in years. Use yearly data.")
    return what


@final
class NoEarnings(Component):
    """Years with no earnings, which have no `y`. It can only be simulated.

    Their probability is logistic in `idle + idle_age t + idle_state z + idle_both t z`, where `t`
    is `(experience + 1) / 10`. The defaults are those of Guvenen, Karahan, Ozkan and Song (2021).

    Args:
        state: The part that is `z`.
        name: As in `Component`.
    """

    state: str = eqx.field(static=True)

    def __init__(self, *, state: str = "persistent", name: str | None = None) -> None:
        self.state = state
        self.name = name

    def parameters(self, cells: Cells) -> list[Parameter]:
        """The four coefficients of the probability, whatever the `cells`."""
        return [
            Parameter("idle", start=(-5, -1), default=-3.353),
            Parameter("idle_age", start=(-1.5, 0.5), default=-0.859),
            Parameter("idle_state", start=(-7, 0), default=-5.034),
            Parameter("idle_both", start=(-4, 1), default=-2.895),
        ]

    def simulate(
        self, params: _Params, key: Key[Array, ""], h: _Experience, parts: Mapping[str, _History]
    ) -> _History:
        """The log of the share of each year in work, or NaN for none of it.

        `params`, `key`, `h` and `parts` are as in `Component.simulate`.
        """
        require_choice("earlier part", self.state, parts)
        t = _decades(h)
        z = parts[self.state]
        index = (
            params["idle"]
            + params["idle_age"] * t
            + (params["idle_state"] + params["idle_both"] * t) * z
        )
        for_spell, for_length = jax.random.uniform(key, (2, len(h)))
        has_spell = for_spell < jax.nn.sigmoid(index)
        length = -jnp.log1p(-for_length) / _SPELL_RATE
        lost = jnp.where(has_spell, length, 0)
        return jnp.where(lost < 1, jnp.log1p(-lost), jnp.nan)

    def _kind(self) -> str:
        return "no_earnings"

    def _describe(self, grid: Grid) -> str:
        return _require_years(grid, "years without earnings")


@final
class GkosPart(Component):
    """One of the three parts of `gkos` among those who work, in the paper's own parameters."""

    part: str = eqx.field(static=True)

    def __init__(self, *, part: str) -> None:
        require_choice("part", part, _PARAMETERS)
        self.part = part

    def parameters(self, cells: Cells) -> list[Parameter]:
        return list(_PARAMETERS[self.part])

    def simulate(
        self, params: _Params, key: Key[Array, ""], h: _Experience, parts: Mapping[str, _History]
    ) -> _History:
        if self.part == "permanent":
            return _permanent(params, key, h)
        if self.part == "persistent":
            return _persistent(params, key, h)
        return _mixture(params, "eps", key, len(h))

    def _kind(self) -> str:
        return self.part

    def _describe(self, grid: Grid) -> str:
        return _require_years(grid, _DESCRIPTIONS[self.part])


def _permanent(params: _Params, key: Key[Array, ""], h: _Experience) -> _History:
    """Draw `a0 + alpha + (a1 + beta) t + a2 t^2`, with `alpha` and `beta` jointly normal."""
    t = _decades(h)
    first, second = jax.random.normal(key, (2,))
    correlation = params["corr_alpha_beta"]
    alpha = params["sd_alpha"] * first
    beta = params["sd_beta"] * (correlation * first + jnp.sqrt(1 - correlation**2) * second)
    return params["a0"] + alpha + (params["a1"] + beta) * t + params["a2"] * t**2


def _persistent(params: _Params, key: Key[Array, ""], h: _Experience) -> _History:
    """Draw `z[h] = rho z[h - 1] + eta[h]`, from a normal `z` in the year before entry."""
    initial_key, shock_key = jax.random.split(key)
    initial = params["sd_initial"] * jax.random.normal(initial_key)
    shocks = _mixture(params, "eta", shock_key, len(h))

    def step(z: Float[Array, ""], year: tuple[Array, Array]) -> tuple[Array, Array]:
        shock, experience = year
        z = jnp.where(experience < 0, z, params["rho"] * z + shock)
        return z, z

    _, history = jax.lax.scan(step, initial, (shocks, h))
    return history


def _mixture(params: _Params, stem: str, key: Key[Array, ""], count: int) -> _History:
    """Draw from a mixture of two normals. The second's mean is what makes the mixture's 0."""
    normal_key, choice_key = jax.random.split(key)
    probability = params[f"{stem}.chance"]
    mean = params[f"{stem}.mean"]
    normal = jax.random.normal(normal_key, (count,))
    first = mean + params[f"{stem}.sd[1]"] * normal
    second = params[f"{stem}.sd[2]"] * normal - probability * mean / (1 - probability)
    is_first = jax.random.uniform(choice_key, (count,)) < probability
    return jnp.where(is_first, first, second)
