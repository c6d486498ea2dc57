"""The transitory component, white or a moving average, and measurement error."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcov.boundary import public
from jaxcov.errors import JaxcovError, Notice, require_count
from jaxcov.models.cells import Cells, Grid
from jaxcov.models.declaration import Declaration
from jaxcov.models.effects import On
from jaxcov.models.model import Component
from jaxcov.models.parameters import Slot
from jaxcov.models.profiles import (
    SAME_FOR_ALL,
    Constant,
    Loadings,
    Profile,
    as_loadings,
    as_profile,
    loading_phrase,
    phrase,
)
from jaxcov.models.terms import (
    Autoregression,
    Block,
    Factor,
    FactoredTerm,
    GibbsForm,
    StateSpace,
    Term,
    delayed,
    product,
)

MAX_MA = 100


@final
class Transitory(Component):
    """`eps + ma[1] * eps_previous + ...`: equation (7).

    Shocks from before entry count, so it is stationary.

    Args:
        variance: The profile of `var_transitory`, the variance of `eps`.
        ma: The order of the moving average.
        loadings: `phi` over time and `ct` by cohort, which scale the whole component.
        name, on, shocks: As in `Component`.
    """

    variance: Profile
    ma: int
    loadings: tuple[Loadings, ...]

    @public
    def __init__(
        self,
        *,
        variance: Profile | bool = Constant(),  # noqa: B008
        ma: int = 0,
        loadings: Loadings | str | Iterable[Loadings | str] = (),
        name: str | None = None,
        on: On = None,
        shocks: str | None = None,
    ) -> None:
        self.shocks = shocks
        require_count("The order of a moving average", ma, 0)
        if ma > MAX_MA:
            raise JaxcovError(
                f"The order of a moving average is at most {MAX_MA}. Use a lower one, or a "
                "persistent component for a long memory."
            )
        self.variance = as_profile("variance", variance) or Constant()
        self.ma, self.loadings, self.name, self.on = int(ma), as_loadings(loadings), name, on

    def _describe(self, grid: Grid) -> str:
        noun = f"a transitory MA({self.ma})" if self.ma else "a transitory shock"
        return phrase(noun, self.variance) + loading_phrase(self.loadings, grid)

    def _bind(self, declaration: Declaration, cells: Cells) -> Term:
        if isinstance(self.variance, SAME_FOR_ALL) and not (self.ma or self.loadings):
            declaration.gibbs_role = "transitory"
        return _bind_shocks(declaration, "var_transitory", self.variance, self.ma, self.loadings)


@final
class MeasurementError(Component):
    """White noise with variance `var_error`. Beside an MA part, fix it or an `ma` term.

    Args:
        variance: The profile of `var_error`.
        name, on, shocks: As in `Component`.
    """

    variance: Profile

    def __init__(
        self,
        *,
        variance: Profile | bool = Constant(),  # noqa: B008
        name: str | None = None,
        on: On = None,
        shocks: str | None = None,
    ) -> None:
        self.shocks = shocks
        self.variance, self.name, self.on = as_profile("variance", variance) or Constant(), name, on

    def _kind(self) -> str:
        return "error"

    def _describe(self, grid: Grid) -> str:
        return phrase("measurement error", self.variance)

    def _bind(self, declaration: Declaration, cells: Cells) -> Term:
        declaration.is_risk = False
        return _bind_shocks(declaration, "var_error", self.variance, 0, ())


def _bind_shocks(
    declaration: Declaration, name: str, profile: Profile, order: int, wanted: tuple[Loadings, ...]
) -> Term:
    grid = declaration.grid
    if order and declaration.lasts and np.diff(grid.waves).min(initial=order + 1) > order:
        message = "The waves are too far apart to show a moving average, so the model has none."
        declaration.notices.append(Notice("no_moving_average", message, warning=False))
        declaration.words, order = declaration.words.replace(f"MA({order})", "shock"), 0
    reaches_a_wave = np.isin(grid.periods, np.array(grid.own_waves)[:, None] - np.arange(order + 1))
    used = grid.between(np.array(grid.first_seen) - order) & reaches_a_wave
    if declaration.lasts:
        used |= grid.between(np.array(grid.first_seen) if grid.differenced else grid.entry)
    variance = declaration.variance(name, profile, used, 0.2)
    declaration.stem = name.removeprefix("var_")
    declaration.within_period = None if order else "white"
    # The earliest period also holds the shocks from before it.
    declaration.shocks[name.removeprefix("var_")] = used | (order > 0) & (
        grid.periods == grid.periods[0]
    )
    starts = [(0.2, -0.3, 0.6) if j == 0 else (0.05,) for j in range(order)]
    ma = declaration.add(*(Slot(f"ma[{j + 1}]", "shape", starts[j]) for j in range(order)))
    if order:
        declaration.moving_average(ma, variance, stationary=True)
    loadings, squares = declaration.loadings(wanted, ("phi", "ct"), squared=order == 0)
    terms = ["eps_t", *(f"ma[{j}] eps_(t-{j})" for j in range(1, order + 1))]
    declaration.equate(
        f"{declaration.scaling(loadings + squares)}({' + '.join(terms)})", ("eps", variance)
    )
    return _TransitoryTerm(variance, ma, loadings, squares, len(grid.periods), grid.width)


class _TransitoryTerm(FactoredTerm):
    variance: Block
    ma: Block
    loadings: tuple[Block, ...]
    squared_loadings: tuple[Block, ...]
    n_periods: int = eqx.field(static=True)
    width: int = eqx.field(static=True)

    def with_room(self, n_strata: int, n_periods: int) -> FactoredTerm:
        return replace(FactoredTerm.with_room(self, n_strata, n_periods), n_periods=n_periods)  # type: ignore[call-arg]

    def _shocks(self, values: Array) -> Array:
        return self.variance(values) * product(self.squared_loadings, values)

    def _weights(self, values: Array) -> Array:
        return jnp.concatenate([jnp.ones(1, values.dtype), self.ma.own(values)])

    def tables(self, values: Array) -> Any:
        shocks, weights, order = self._shocks(values), self._weights(values), self.ma.count
        loading = product(self.loadings, values)
        by_lag = [
            loading
            * sum(
                weights[j] * weights[j + lag] * delayed(shocks, j) for j in range(order + 1 - lag)
            )
            for lag in range(order + 1)
        ]
        return loading[:, -self.width :], [table[:, -self.width :] for table in by_lag]

    def later(self, tables: Any) -> Array | None:
        return tables[0] if self.loadings else None

    def factors(self, tables: Any, cells: Cells) -> list[Factor]:
        return [
            (table, (cells.lag == lag).astype(table.dtype)) for lag, table in enumerate(tables[1])
        ]

    def state_space(self, values: Array) -> StateSpace:
        """The state is the current shock and the `ma` before it, all drawn in the first period."""
        size, n_periods = self.ma.count + 1, self.n_periods
        drawn = (jnp.arange(size) == 0) | (jnp.arange(n_periods) == 0)[:, None]
        variances = jnp.where(drawn, self._shocks(values)[..., None], 0)
        observation = product(self.loadings, values)[..., None] * self._weights(values)
        shocks = variances[..., None] * jnp.eye(size, dtype=values.dtype)
        return StateSpace(np.eye(size, k=-1, dtype=values.dtype), shocks, observation)

    def autoregressions(self, form: StateSpace, prefix: str, part: str) -> list[Autoregression]:
        shocks = np.maximum(form.shock_covariance[0], 0)
        variances = np.concatenate([np.diag(shocks[0])[:0:-1], shocks[:, 0, 0]])
        return [Autoregression(part, 0.0, variances, form.observation[0, 0], np.ones(len(shocks)))]

    def gibbs_form(self, values: Array) -> GibbsForm:
        return GibbsForm(variance=self.variance(values)[0])
