"""The transitory component, white or a moving average, and measurement error."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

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
    DateTable,
    FactoredTerm,
    FactorPair,
    GibbsForm,
    ParameterBlock,
    PeriodTable,
    StateSpace,
    Term,
    Values,
    delayed,
    product,
)

# The work of compiling a moving average grows with the square of its order.
MAX_MA = 100
# The first coefficient is tried with both signs. Later ones start near 0.
_FIRST_MA_STARTS = (0.2, -0.3, 0.6)
_LATER_MA_STARTS = (0.05,)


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
        self.ma = int(ma)
        self.loadings = as_loadings(loadings)
        self.name = name
        self.on = on

    def _describe(self, grid: Grid) -> str:
        noun = f"a transitory MA({self.ma})" if self.ma else "a transitory shock"
        return phrase(noun, self.variance) + loading_phrase(self.loadings, grid)

    def _bind(self, declaration: Declaration, cells: Cells) -> Term:
        if isinstance(self.variance, SAME_FOR_ALL) and not (self.ma or self.loadings):
            declaration.gibbs_role = "transitory"
        return _bind_shocks(declaration, "transitory", self.variance, self.ma, self.loadings)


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
        self.variance = as_profile("variance", variance) or Constant()
        self.name = name
        self.on = on

    def _kind(self) -> str:
        return "error"

    def _describe(self, grid: Grid) -> str:
        return phrase("measurement error", self.variance)

    def _bind(self, declaration: Declaration, cells: Cells) -> Term:
        declaration.is_risk = False
        return _bind_shocks(declaration, "error", self.variance, 0, ())


def _bind_shocks(
    declaration: Declaration, stem: str, profile: Profile, order: int, wanted: tuple[Loadings, ...]
) -> Term:
    """Bind a moving average of this `order`, whose variance is named `var_` and the `stem`."""
    grid = declaration.grid
    first_seen = np.array(grid.first_seen)
    if order and declaration.lasts and (np.diff(grid.waves) > order).all():
        message = "The waves are too far apart to show a moving average, so the model has none."
        declaration.notices.append(Notice("no_moving_average", message, warning=False))
        declaration.words = declaration.words.replace(f"MA({order})", "shock")
        order = 0

    # A shock matters if a wave comes within `order` periods of it, or if its effect lasts.
    reaches_a_wave = np.isin(grid.periods, np.array(grid.own_waves)[:, None] - np.arange(order + 1))
    used = grid.between(first_seen - order) & reaches_a_wave
    if declaration.lasts:
        used |= grid.between(first_seen if grid.differenced else grid.entry)
    variance = declaration.variance(f"var_{stem}", profile, used, start=0.2)
    slots = []
    symbols = [r"\varepsilon_t"]
    for lag in range(1, order + 1):
        starts = _FIRST_MA_STARTS if lag == 1 else _LATER_MA_STARTS
        slots.append(Slot(f"ma[{lag}]", "shape", starts))
        symbols.append(rf"m_{{{lag}}} \varepsilon_{{t-{lag}}}")
    ma = declaration.add(*slots)
    loadings, squares = declaration.loadings(wanted, ("phi", "ct"), squared=order == 0)

    declaration.stem = stem
    if order:
        declaration.within_period = None
        declaration.moving_average(ma, variance, stationary=True)
        # The earliest period also holds the shocks from before it.
        declaration.shocks[stem] = used | (grid.periods == grid.periods[0])
    else:
        declaration.within_period = "white"
        declaration.shocks[stem] = used
    law = declaration.scaled(loadings + squares, *symbols)
    declaration.equate(law, variances={r"\varepsilon": variance}, loadings=loadings + squares)
    return _TransitoryTerm(
        variance, ma, squares, len(grid.periods), width=grid.width, loadings=loadings
    )


class _TransitoryTables(NamedTuple):
    loading: DateTable
    by_lag: list[DateTable]  # C(s, s + k) without phi_t, for each k up to the order


class _TransitoryTerm(FactoredTerm):
    """The covariance of equation (7).

    With `ma[0] = 1`, and with `e_s` the variance of the shock in period `s`, it is 0 beyond the
    order `q`, and otherwise

        C(s, s + k) = phi_s phi_(s+k) * sum over j = 0, ..., q - k of ma[j] ma[j + k] e_(s-j)
    """

    variance: ParameterBlock
    ma: ParameterBlock
    squared_loadings: tuple[ParameterBlock, ...]
    n_periods: int = eqx.field(static=True)

    def with_room(self, n_strata: int, n_periods: int, width: int) -> FactoredTerm:
        padded = FactoredTerm.with_room(self, n_strata, n_periods, width)
        assert isinstance(padded, _TransitoryTerm)
        return replace(padded, n_periods=n_periods)

    def _shocks(self, values: Values) -> PeriodTable:
        """Give the variance of each period's shock, times any loadings that enter squared."""
        return self.variance(values) * product(self.squared_loadings, values)

    def _coefficients(self, values: Values) -> Float[Array, " order+1"]:
        return jnp.concatenate([jnp.ones(1, values.dtype), self.ma.own(values)])

    def tables(self, values: Values) -> _TransitoryTables:
        shocks = self._shocks(values)
        ma = self._coefficients(values)
        order = self.ma.count
        loading = product(self.loadings, values)
        by_lag = []
        for lag in range(order + 1):
            shared = sum(ma[j] * ma[j + lag] * delayed(shocks, j) for j in range(order + 1 - lag))
            by_lag.append((loading * shared)[:, -self.width :])
        return _TransitoryTables(loading[:, -self.width :], by_lag)

    def later(self, tables: _TransitoryTables) -> Float[Array, "1 dates"] | None:
        return tables.loading if self.loadings else None

    def factors(self, tables: _TransitoryTables, cells: Cells) -> list[FactorPair]:
        return [
            FactorPair(table, (cells.lag == lag).astype(table.dtype))
            for lag, table in enumerate(tables.by_lag)
        ]

    def state_space(self, values: Values) -> StateSpace:
        """The state is the current shock and the `ma` before it, all drawn in the first period."""
        size = self.ma.count + 1
        is_current = jnp.arange(size) == 0
        is_first_period = jnp.arange(self.n_periods) == 0
        drawn = is_current | is_first_period[:, None]
        variances = jnp.where(drawn, self._shocks(values)[..., None], 0)
        return StateSpace(
            transition=np.eye(size, k=-1, dtype=values.dtype),
            shock_covariance=variances[..., None] * jnp.eye(size, dtype=values.dtype),
            observation=product(self.loadings, values)[..., None] * self._coefficients(values),
        )

    def autoregressions(self, form: StateSpace, prefix: str, part: str) -> list[Autoregression]:
        """A moving average is a weighted sum of the lags of white noise."""
        covariance = np.maximum(form.shock_covariance[0], 0)
        before_entry = np.flip(np.diag(covariance[0])[1:])  # the oldest comes first
        shocks = np.concatenate([before_entry, covariance[:, 0, 0]])
        return [Autoregression(part, 0.0, shocks, form.observation[0, 0], np.ones(len(covariance)))]

    def gibbs_form(self, values: Values) -> GibbsForm:
        return GibbsForm(variance=self.variance(values)[0])
