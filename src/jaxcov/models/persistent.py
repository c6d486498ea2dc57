"""The persistent component: an AR(1) or an ARMA(1, 1)."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcov.errors import JaxcovError, Notice, require_choice
from jaxcov.models.cells import AnyArray, Cells, Grid
from jaxcov.models.cones import Cone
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
from jaxcov.models.recursion import accumulate, powers
from jaxcov.models.terms import (
    Autoregression,
    Block,
    Factor,
    FactoredTerm,
    GibbsForm,
    StateSpace,
    Term,
    product,
    spread,
)

_ORIGINS = {
    "entry": "entry",
    "sample": "the panel's first period",
    "observed": "each cohort's first observed period",
}
STATIONARY, _BELOW_ONE = "stationary", 1 - 1e-6
_RHO_STARTS = (0.5, 0.85, 0.2, 0.7, 0.95, 0.99, -0.4)


@final
class Persistent(Component):
    """`z = rho * z_previous + shock`: equations (5) and (6).

    Args:
        variance: The profile of `var_shock`.
        initial: Gives the first value its own `var_initial`: True, or a profile. With
            `"stationary"` it has the long-run variance of that period's shocks, and `rho` stays
            within 1. Otherwise it is an ordinary shock.
        ma: Adds `theta` times the previous shock, which makes an ARMA(1,1).
        loadings: `lambda` over time and `ct` by cohort, which scale `z` itself.
        shock_loadings: The same symbols, scaling each shock as it arrives. On the entry clock they
            scale the first value too.
        clock: Where the process starts: at `"entry"`, in the first period of the `"sample"`, or
            when each cohort is first `"observed"`.
        name, on, shocks: As in `Component`.
    """

    variance: Profile
    initial: Profile | str | None
    ma: bool
    loadings: tuple[Loadings, ...]
    shock_loadings: tuple[Loadings, ...]
    clock: str

    def __init__(
        self,
        *,
        variance: Profile | bool = Constant(),  # noqa: B008
        initial: Profile | bool | str = False,
        ma: bool = False,
        loadings: Loadings | str | Iterable[Loadings | str] = (),
        shock_loadings: Loadings | str | Iterable[Loadings | str] = (),
        clock: str = "entry",
        name: str | None = None,
        on: On = None,
        shocks: str | None = None,
    ) -> None:
        self.shocks = shocks
        require_choice("clock", clock, _ORIGINS)
        require_choice("value of ma for a persistent component", ma, (False, True))
        self.variance = as_profile("variance", variance) or Constant()
        if isinstance(initial, str):
            require_choice("kind of start", initial, (STATIONARY,))
        self.initial = initial if isinstance(initial, str) else as_profile("initial", initial)
        self.loadings, self.shock_loadings = as_loadings(loadings), as_loadings(shock_loadings)
        self.ma, self.clock, self.name, self.on = bool(ma), clock, name, on

    def _describe(self, grid: Grid) -> str:
        words = phrase("an ARMA(1,1)" if self.ma else "an AR(1)", self.variance)
        words += f" from {_ORIGINS[self.clock]}"
        if self.initial == STATIONARY:
            words += ", stationary from the start"
        elif isinstance(self.initial, Profile):
            words += ", with " + phrase("its own initial condition", self.initial)
        words += loading_phrase(self.shock_loadings, grid, "shock loadings")
        return words + loading_phrase(self.loadings, grid)

    def _origin(self, grid: Grid) -> np.ndarray:
        if self.clock == "sample":
            return np.full(len(grid.entry), grid.start)
        if self.clock == "entry":
            return np.array(grid.entry)
        cohort, seen = grid.cohorts()[0], np.array(grid.first_seen)
        return np.maximum(grid.entry, [seen[cohort == each].min() for each in cohort])

    def _bind(self, declaration: Declaration, cells: Cells) -> Term:
        grid, per_year = declaration.grid, declaration.grid.calendar.per_year
        origin = self._origin(grid)
        declaration.reads_entry |= self.clock != "sample"
        declaration.stem = "shock"
        declaration.starts_with_data = self.clock == "observed"
        slow = (0.9 ** (1 / per_year),) if per_year > 1 else ()
        stationary = self.initial == STATIONARY
        limit = _BELOW_ONE if stationary else np.inf
        rho = declaration.add(
            Slot("rho", "shape", (*_RHO_STARTS, *slow), lower=-limit, upper=limit)
        )
        declaration.roots.extend(declaration.names(rho))
        initial = theta = None
        if isinstance(self.initial, Profile):
            initial = declaration.variance(
                "var_initial", self.initial, grid.between(origin, origin), 0.3
            )
        used = grid.between(origin + (initial is not None and not self.ma))
        shock = declaration.variance("var_shock", self.variance, used, 0.1)
        if self.ma:
            theta = declaration.add(Slot("theta", "shape", (-0.4, 0.3)))
            steady = all(spec.by == "cohort" for spec in self.shock_loadings)
            declaration.moving_average(theta, shock, stationary=steady and self.initial is not None)
            if initial and initial.count == shock.count == 1 and steady:
                declaration.checks.append(
                    InitialCheck(*declaration.names(initial), *declaration.names(shock))
                )
        extras = self.initial or self.ma or self.loadings or self.shock_loadings
        if self.clock != "entry":
            message = "The fit starts its autoregression with the sample; here it starts at entry."
            declaration.steady_notices.append(Notice("restarted", message, warning=False))
        elif isinstance(self.variance, SAME_FOR_ALL) and not extras:
            declaration.gibbs_role = "persistent"
        unscaled = None if self.clock == "entry" else initial
        _, on_shocks = declaration.loadings(self.shock_loadings, ("lambda", "ct"), True, unscaled)
        loadings, squares = declaration.loadings(self.loadings, ("lambda", "ct"), squared=False)
        law = f"{declaration.scaling(loadings + squares)}z_t, z_t = rho z_(t-1) + e_t"
        law += " + theta e_(t-1)" * self.ma + f", e_t = {declaration.scaling(on_shocks)}xi_t"
        declaration.equate(law, ("xi", shock), ("of the first z", initial))
        age = grid.periods - origin[:, None]
        if not (self.ma or stationary):
            declaration.shocks |= {"initial": age == 0} if initial else {}
            declaration.shocks["shock"] = used
        if (age == age[0]).all():
            age = age[:1]
        return _PersistentTerm(
            rho,
            shock,
            initial,
            theta,
            on_shocks,
            loadings,
            squares,
            age,
            grid.width,
            self.clock,
            stationary,
        )


@dataclass(frozen=True)
class InitialCheck:
    """An ARMA's first value includes that period's shock."""

    initial: str
    shock: str

    def __call__(self, values: Mapping[str, float]) -> str | None:
        if values[self.initial] < values[self.shock]:
            return f"{self.initial} is below {self.shock}, which it includes in an ARMA"
        return None

    def cones(self) -> list[Cone]:
        weights = np.array([[1.0, -1], [1, -1], [0, 0]])
        return [Cone(f"{self.initial} = {self.shock}", (self.initial, self.shock), weights)]


class _PersistentTerm(FactoredTerm):
    rho: Block
    shock: Block
    initial: Block | None
    theta: Block | None
    squared_shock_loadings: tuple[Block, ...]
    loadings: tuple[Block, ...]
    squared_loadings: tuple[Block, ...]
    age: AnyArray  # periods since the process started
    width: int = eqx.field(static=True)
    clock: str = eqx.field(static=True)
    stationary: bool = eqx.field(static=True)
    decays: ClassVar[bool] = True

    def _arrivals(self, values: Array) -> tuple[Array, Array]:
        """The variances of each period's shock, and of all that is new in `z` in that period."""
        scale = product(self.squared_shock_loadings, values)
        cohort = product(self.squared_loadings, values)
        shock = jnp.where(self.age >= 0, self.shock(values) * scale, 0) * cohort
        if self.stationary:
            rho, theta = values[self.rho.first], values[self.theta.first] if self.theta else 0
            long_run = (1 + theta**2 + 2 * rho * theta) / (1 - rho**2)
            return shock, jnp.where(self.age == 0, shock * long_run, shock)
        if not self.initial:
            return shock, shock
        first = self.initial(values) * cohort * (scale if self.clock == "entry" else 1)
        return shock, jnp.where(self.age == 0, first, shock)

    def tables(self, values: Array) -> Any:
        rho = values[self.rho.first]
        shock, new = self._arrivals(values)
        if self.theta:
            theta = values[self.theta.first]
            new = new + (theta**2 + 2 * rho * theta) * jnp.pad(shock, ((0, 0), (1, 0)))[:, :-1]
        decay = powers(rho, self.width)
        variance = accumulate(new, rho * rho)[:, -self.width :]
        loading = product(self.loadings, values)[:, -self.width :]
        ahead = None
        if self.theta:
            ahead = loading * (rho * variance + theta * shock[:, -self.width :])
        return loading, decay, loading * variance, ahead

    def later(self, tables: Any) -> Array | None:
        return tables[0] if self.loadings else None

    def factors(self, tables: Any, cells: Cells) -> list[Factor]:
        _, decay, variance, ahead = tables
        if ahead is None:
            return [(variance, spread(decay, cells.lag))]
        faded = jnp.where(cells.lag > 0, spread(decay, jnp.maximum(cells.lag - 1, 0)), 0)
        return [(variance, (cells.lag == 0).astype(decay.dtype)), (ahead, faded)]

    def state_space(self, values: Array) -> StateSpace:
        """The state is `z`, and the current shock if there is an MA term."""
        rho = values[self.rho.first]
        shock, new, loading = jnp.broadcast_arrays(
            *self._arrivals(values), product(self.loadings, values)
        )
        if not self.theta:
            return StateSpace(rho.reshape(1, 1), new[..., None, None], loading[..., None])
        transition = jnp.zeros((2, 2), values.dtype).at[0].set([rho, values[self.theta.first]])
        shocks = jnp.stack([jnp.stack([new, shock], -1), jnp.stack([shock, shock], -1)], -1)
        return StateSpace(transition, shocks, jnp.stack([loading, jnp.zeros_like(loading)], -1))

    def autoregressions(self, form: StateSpace, prefix: str, part: str) -> list[Autoregression]:
        """An ARMA(1, 1) is `w[h] + theta * w[h - 1]`. Its first value sets `w` before entry."""
        shocks = np.maximum(form.shock_covariance[0], 0)
        rho, *theta = form.transition[0].tolist()
        own = shocks[:, -1, -1]
        if theta:
            carried = (rho + theta[0]) ** 2
            inherited = max(shocks[0, 0, 0] - own[0], 0.0)
            if inherited and carried < 1e-12:
                raise JaxcovError("theta cancels rho, so this ARMA has no chain. Fit an AR(1).")
            own = np.concatenate([[inherited and inherited / carried], own])
        return [Autoregression(part, rho, own, np.array([1.0, *theta]), np.ones(len(shocks)))]

    def gibbs_form(self, values: Array) -> GibbsForm:
        return GibbsForm(rho=values[self.rho.first], variance=self.shock(values)[0])
