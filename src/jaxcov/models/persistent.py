"""The persistent component: an AR(1) or an ARMA(1, 1)."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, NamedTuple, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxcov.errors import JaxcovError, Notice, require_choice
from jaxcov.models.cells import Cells, Grid, column_of, stratum_of
from jaxcov.models.cones import Cone
from jaxcov.models.declaration import Declaration, Used
from jaxcov.models.effects import On, as_arrival
from jaxcov.models.model import Component
from jaxcov.models.parameters import Slot
from jaxcov.models.profiles import (
    SAME_FOR_ALL,
    ByCohort,
    Constant,
    Loadings,
    Profile,
    as_loadings,
    as_profile,
    loading_phrase,
    phrase,
    shape_words,
)
from jaxcov.models.recursion import (
    accumulate,
    accumulate_varying,
    level_between,
    powers,
    split_products,
)
from jaxcov.models.terms import (
    Autoregression,
    ByCell,
    DateTable,
    FactoredTerm,
    FactorPair,
    GibbsForm,
    ParameterBlock,
    PeriodTable,
    StateSpace,
    Term,
    Values,
    product,
    spread,
    symmetric,
    take,
)
from jaxcov.runtime.arrays import AnyArray

_ORIGINS = {
    "entry": "entry",
    "sample": "the panel's first period",
    "observed": "each cohort's first observed period",
}
STATIONARY = "stationary"
# The limit on a stationary rho, since the long-run variance is infinite at 1.
_BELOW_ONE = 1 - 1e-6
# The objective often has several minima in rho, so the starts cover its range.
_RHO_STARTS = (0.5, 0.85, 0.2, 0.7, 0.95, 0.99, -0.4)
# Quarterly and monthly data also start from the rho that compounds to this in a year.
_ANNUAL_RHO_START = 0.9
# A moving average may have either sign.
_THETA_STARTS = (-0.4, 0.3)


@final
class Persistent(Component):
    """`z = rho * z_previous + shock`: equations (5) and (6).

    Args:
        variance: The profile of `var_shock`.
        rho: The profile of `rho`, such as `Polynomial(2)`; by default it is constant. Its value at
            an experience, or in a period, is the share of the previous `z` that is carried there.
        initial: Gives the first value its own `var_initial`: True, or a profile. With
            `"stationary"` it has the long-run variance of that period's shocks, and `rho` stays
            within 1. Otherwise it is an ordinary shock.
        ma: Adds `theta` times the previous shock, which makes an ARMA(1,1).
        loadings: `lambda` over time and `ct` by cohort, which scale `z` itself.
        shock_loadings: The same symbols, scaling each shock as it arrives. On the entry clock they
            scale the first value too.
        clock: Where the process starts: at `"entry"`, in the first period of the `"sample"`, or
            when each cohort is first `"observed"`.
        arrives: As in `Permanent`.
        name, on, shocks: As in `Component`.
    """

    variance: Profile
    rho: Profile | None  # None if it is constant
    initial: Profile | str | None
    ma: bool
    loadings: tuple[Loadings, ...]
    shock_loadings: tuple[Loadings, ...]
    clock: str
    arrives: str | None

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
        rho: Profile | bool | None = None,
        arrives: str | None = None,
    ) -> None:
        self.shocks = shocks
        require_choice("clock", clock, _ORIGINS)
        require_choice("value of ma for a persistent component", ma, (False, True))
        self.variance = as_profile("variance", variance) or Constant()
        if isinstance(initial, str):
            require_choice("kind of start", initial, (STATIONARY,))
            self.initial = initial
        else:
            self.initial = as_profile("initial", initial)
        self.rho = _as_varying(rho, self.initial == STATIONARY)
        self.loadings = as_loadings(loadings)
        self.shock_loadings = as_loadings(shock_loadings)
        self.ma = bool(ma)
        self.clock = clock
        self.arrives = as_arrival(arrives, clock)
        self.name = name
        self.on = on

    def _describe(self, grid: Grid) -> str:
        words = phrase("an ARMA(1,1)" if self.ma else "an AR(1)", self.variance)
        words += f" from {_ORIGINS[self.clock]}"
        if self.rho:
            words += f", with rho {shape_words(self.rho)}"
        if self.initial == STATIONARY:
            words += ", stationary from the start"
        elif isinstance(self.initial, Profile):
            words += ", with " + phrase("its own initial condition", self.initial)
        words += loading_phrase(self.shock_loadings, grid, "shock loadings")
        return words + loading_phrase(self.loadings, grid)

    def _origin(self, grid: Grid) -> Int[np.ndarray, " strata"]:
        """Find the period in which each stratum's process starts."""
        if self.clock == "sample":
            return np.full(len(grid.entry), grid.start)
        if self.clock == "entry":
            return np.array(grid.entry)
        cohort, _ = grid.cohorts()
        first_seen = np.array(grid.first_seen)
        cohort_first_seen = [first_seen[cohort == each].min() for each in cohort]
        return np.maximum(grid.entry, cohort_first_seen)

    def _declare_rho(self, declaration: Declaration, used: Used) -> ParameterBlock:
        per_year = declaration.grid.calendar.per_year
        starts: tuple[float, ...] = _RHO_STARTS
        if per_year > 1:
            starts += (_ANNUAL_RHO_START ** (1 / per_year),)
        limit = _BELOW_ONE if self.initial == STATIONARY else np.inf
        slot = Slot("rho", "shape", starts, lower=-limit, upper=limit)
        rho = declaration.spread(slot, self.rho, used)
        names = declaration.names(rho)
        if rho.formula and self.initial == STATIONARY:
            raise JaxcovError(
                "With a tie that makes rho vary there is no long-run variance, and so no "
                "stationary start. Give the first value its own variance instead (initial)."
            )
        # Of a sum of terms, only the constant is on the scale of a root.
        declaration.roots.extend(names if rho.basis is None else [declaration.prefix + slot.name])
        return rho

    def _declare_theta(
        self, declaration: Declaration, shock: ParameterBlock, initial: ParameterBlock | None
    ) -> ParameterBlock:
        theta = declaration.add(Slot("theta", "shape", _THETA_STARTS))
        same_over_time = all(spec.by == "cohort" for spec in self.shock_loadings)
        stationary = same_over_time and self.initial is not None
        declaration.moving_average(theta, shock, stationary=stationary)
        if initial and initial.is_constant and shock.is_constant and same_over_time:
            check = InitialCheck(*declaration.names(initial), *declaration.names(shock))
            declaration.checks.append(check)
        return theta

    def _bind(self, declaration: Declaration, cells: Cells) -> Term:
        grid = declaration.grid
        origin = self._origin(grid)
        age = grid.periods - origin[:, None]
        stationary = self.initial == STATIONARY

        # Nothing is carried into the first period, but a long-run variance needs rho there.
        rho = self._declare_rho(declaration, grid.between(origin if stationary else origin + 1))
        varies = bool(self.rho or rho.formula)
        declaration.has_own_start = self.initial is not None
        initial = None
        first_shock = origin
        if isinstance(self.initial, Profile):
            at_origin = grid.between(origin, origin)
            initial = declaration.variance("var_initial", self.initial, at_origin, start=0.3)
            if not self.ma:  # an ARMA's first shock matters again in the next period
                first_shock = origin + 1
        used = grid.between(first_shock)
        shock = declaration.variance("var_shock", self.variance, used, start=0.1)
        theta = self._declare_theta(declaration, shock, initial) if self.ma else None
        symbols = ("lambda", "ct")
        unscaled = None if self.clock == "entry" else initial
        _, on_shocks = declaration.loadings(
            self.shock_loadings, symbols, squared=True, spares=unscaled
        )
        loadings, squares = declaration.loadings(self.loadings, symbols, squared=False)

        declaration.stem = "shock"
        declaration.reads_entry |= self.clock != "sample"
        declaration.starts_with_data = self.clock == "observed"
        starts_alike = initial is None or isinstance(self.initial, SAME_FOR_ALL)
        is_plain = not (self.rho or self.ma or self.loadings or self.shock_loadings)
        if self.clock != "entry":
            message = "The fit starts its autoregression with the sample; here it starts at entry."
            declaration.steady_notices.append(Notice("restarted", message, warning=False))
        elif is_plain and starts_alike and isinstance(self.variance, SAME_FOR_ALL):
            declaration.gibbs_role = "persistent"
        if not (self.ma or stationary):
            if initial:
                declaration.shocks["initial"] = age == 0
            declaration.shocks["shock"] = used

        root = r"\rho_t" if varies else r"\rho"
        moving_average = r" + \theta e_{t-1}" if self.ma else ""
        declaration.equate(
            declaration.scaled(loadings + squares, "z_t"),
            f"z_t = {root} z_{{t-1}} + e_t{moving_average}",
            "e_t = " + declaration.scaled(on_shocks, r"\xi_t"),
            variances={r"\xi": shock, "z_0": initial},
            loadings=loadings + squares + on_shocks,
        )

        if (age == age[0]).all():  # all strata start together, so one row serves them
            age = age[:1]
        term: Callable[..., Term] = _PersistentTerm
        if varies:
            periods_left = np.array(grid.last_seen)[:, None] - grid.periods
            term = partial(_VaryingTerm, periods_left=periods_left)
        return term(
            rho=rho,
            shock=shock,
            initial=initial,
            theta=theta,
            squared_shock_loadings=on_shocks,
            loadings=loadings,
            squared_loadings=squares,
            age=age,
            width=grid.width,
            clock=self.clock,
            stationary=stationary,
        )


def _as_varying(given: Profile | bool | None, stationary: bool) -> Profile | None:
    """Check the profile of `rho`, and give None for one that is constant."""
    if given is False:
        raise JaxcovError("An autoregression always has rho. To set it to 0, use fix=.")
    profile = as_profile("rho", given)
    words = shape_words(profile)
    if not words:
        return None
    if stationary and not isinstance(profile, ByCohort):
        raise JaxcovError(
            f"With rho {words} there is no long-run variance, and so no stationary start. Give "
            "the first value its own variance instead (initial)."
        )
    return profile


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
        """Give the cone `diag(d, d)`, which is semidefinite if `d = initial - shock` is >= 0."""
        weights = np.array([[1.0, -1], [1, -1], [0, 0]])
        return [Cone(f"{self.initial} = {self.shock}", (self.initial, self.shock), weights)]


class _PersistentTables(NamedTuple):
    loading: DateTable
    decay: Float[Array, " lags"]  # rho^k
    variance: DateTable  # lambda_s V_s
    with_next: DateTable | None  # lambda_s cov(z_s, z_(s+1)); None without an MA term


class _PersistentTerm(FactoredTerm):
    """The covariance in equation (6), or with an MA term, the second part of equation (9).

    If `e_s` is the variance of the shock in period `s`, and `lambda` is the loading on `z`,

        V_s = rho^2 V_(s-1) + e_s + (theta^2 + 2 rho theta) e_(s-1)
        C(s, s) = lambda_s^2 V_s
        C(s, t) = lambda_s lambda_t rho^(k-1) (rho V_s + theta e_s)        for k = t - s > 0
    """

    rho: ParameterBlock
    shock: ParameterBlock
    initial: ParameterBlock | None
    theta: ParameterBlock | None
    squared_shock_loadings: tuple[ParameterBlock, ...]
    squared_loadings: tuple[ParameterBlock, ...]
    age: Int[AnyArray, "#strata periods"]  # periods since the process started
    clock: str = eqx.field(static=True)
    stationary: bool = eqx.field(static=True)
    decays: ClassVar[bool] = True

    def _root(self, values: Values) -> Float[Array, "*when"]:
        """Give `rho`."""
        return values[self.rho.first]

    def _arrivals(self, values: Values) -> tuple[PeriodTable, PeriodTable]:
        """Give the variances of each period's shock, and of all that is new in `z` then.

        They differ only in the first period, where the second is the initial condition's.
        """
        shock_scale = product(self.squared_shock_loadings, values)
        cohort_scale = product(self.squared_loadings, values)
        shock = jnp.where(self.age >= 0, self.shock(values) * shock_scale, 0) * cohort_scale
        if self.stationary:
            rho = self._root(values)
            theta = values[self.theta.first] if self.theta else 0
            long_run = (1 + theta**2 + 2 * rho * theta) / (1 - rho**2)  # V_s / e at the fixed point
            first = shock * long_run
        elif self.initial:
            first = self.initial(values) * cohort_scale
            if self.clock == "entry":
                first = first * shock_scale
        else:
            return shock, shock
        return shock, jnp.where(self.age == 0, first, shock)

    def _additions(self, values: Values) -> tuple[PeriodTable, PeriodTable]:
        """Give `e_s`, and what each period adds to the variance: `V_s - rho^2 V_(s-1)`."""
        shock, new = self._arrivals(values)
        if self.theta:
            theta = values[self.theta.first]
            previous_shock = jnp.pad(shock, ((0, 0), (1, 0)))[:, :-1]
            new = new + (theta**2 + 2 * self._root(values) * theta) * previous_shock
        return shock, new

    def tables(self, values: Values) -> _PersistentTables:
        rho = self._root(values)
        shock, new = self._additions(values)
        decay = powers(rho, self.width)
        variance = accumulate(new, rho * rho)[:, -self.width :]
        loading = product(self.loadings, values)[:, -self.width :]
        with_next = None
        if self.theta:
            theta = values[self.theta.first]
            with_next = loading * (rho * variance + theta * shock[:, -self.width :])
        return _PersistentTables(loading, decay, loading * variance, with_next)

    def later(self, tables: _PersistentTables) -> Float[Array, "1 dates"] | None:
        return tables.loading if self.loadings else None

    def factors(self, tables: _PersistentTables, cells: Cells) -> list[FactorPair]:
        if tables.with_next is None:
            return [FactorPair(tables.variance, spread(tables.decay, cells.lag))]
        lag = cells.lag
        at_lag_0 = (lag == 0).astype(tables.decay.dtype)
        after_lag_0 = jnp.where(lag > 0, spread(tables.decay, jnp.maximum(lag - 1, 0)), 0)
        return [FactorPair(tables.variance, at_lag_0), FactorPair(tables.with_next, after_lag_0)]

    def state_space(self, values: Values) -> StateSpace:
        """The state is `z`, and the current shock if there is an MA term."""
        rho = self._root(values)
        shock, new = self._arrivals(values)
        loading = product(self.loadings, values)
        shock, new, loading = jnp.broadcast_arrays(shock, new, loading)
        if not self.theta:
            return StateSpace(rho[..., None, None], new[..., None, None], loading[..., None])
        theta = values[self.theta.first]
        first_row = jnp.stack(jnp.broadcast_arrays(rho, theta), -1)
        return StateSpace(
            transition=jnp.stack([first_row, jnp.zeros_like(first_row)], -2),
            shock_covariance=symmetric(new, shock, shock),
            observation=jnp.stack([loading, jnp.zeros_like(loading)], -1),
        )

    def autoregressions(self, form: StateSpace, prefix: str, part: str) -> list[Autoregression]:
        """An ARMA(1, 1) is `w[h] + theta * w[h - 1]`, where `w` is the AR(1) of its shocks.

        Its first value is that period's shock plus `(rho + theta) w[-1]`, which sets the variance
        of `w` before entry.
        """
        covariance = np.maximum(form.shock_covariance[0], 0)
        shocks = covariance[:, -1, -1]
        scale = np.ones(len(shocks))
        rho = float(form.transition[0, 0])
        if not self.theta:
            return [Autoregression(part, rho, shocks, np.ones(1), scale)]
        theta = float(form.transition[0, 1])
        inherited = covariance[0, 0, 0] - shocks[0]
        before_entry = 0.0
        if inherited > 0:
            passed_on = (rho + theta) ** 2
            if passed_on < 1e-12:
                raise JaxcovError("theta cancels rho, so this ARMA has no chain. Fit an AR(1).")
            before_entry = inherited / passed_on
        shocks = np.concatenate([[before_entry], shocks])
        return [Autoregression(part, rho, shocks, np.array([1.0, theta]), scale)]

    def gibbs_form(self, values: Values) -> GibbsForm:
        form = GibbsForm(rho=values[self.rho.first], variance=self.shock(values)[0])
        if self.stationary:
            return form._replace(initial=form.variance / (1 - form.rho**2))
        return form._replace(initial=self.initial(values)[0]) if self.initial else form


class _SplitTables(NamedTuple):
    """The two halves of each covariance, at the levels of `split_products` and one for lag 0."""

    earlier: Float[Array, "levels strata dates"]
    later: Float[Array, "levels strata dates"]


class _VaryingTerm(_PersistentTerm):
    """The same process with `rho` by stratum and period. `V_s` takes `rho_s`, and for `t > s`,

        C(s, t) = lambda_s lambda_t (rho_(s+1) V_s + theta e_s) rho_(s+2) ... rho_t

    That product depends on more than the lag, so the term has no `factors`.
    """

    periods_left: Int[AnyArray, "strata periods"]  # until the stratum's last observation

    @property
    def separable(self) -> bool:
        return False

    @property
    def by_dates_alone(self) -> bool:
        return True

    def _root(self, values: Values) -> Float[Array, "strata periods"]:
        rho = self.rho(values)
        # Far beyond the data a polynomial could overflow the variance, and spoil its gradient.
        return jnp.where(self.periods_left >= 0, rho, jnp.clip(rho, -1, 1))

    def tables(self, values: Values) -> _SplitTables:  # type: ignore[override]
        rho, shock, new = jnp.broadcast_arrays(self._root(values), *self._additions(values))
        dates = np.s_[:, -self.width :]
        variance = accumulate_varying(new, rho * rho)[dates]
        loading = product(self.loadings, values)[dates]
        with_next = jnp.roll(rho[dates], -1, axis=-1) * variance
        if self.theta:
            with_next += values[self.theta.first] * shock[dates]
        until, since = split_products(rho[dates])
        from_next = jnp.roll(until, -1, axis=-1)
        return _SplitTables(
            earlier=loading * jnp.concatenate([variance[None], with_next * from_next]),
            later=loading * jnp.concatenate([jnp.ones_like(variance)[None], since]),
        )

    def lookup(self, tables: _SplitTables, cells: Cells) -> ByCell:
        _, n_strata, width = tables.earlier.shape
        s = column_of(cells, cells.s)
        t = column_of(cells, cells.t)
        level = jnp.where(t > s, 1 + level_between(s + 1, t), 0)
        row = (level * n_strata + stratum_of(cells)) * width
        return take(tables.earlier.ravel(), row + s) * take(tables.later.ravel(), row + t)

    def autoregressions(self, form: StateSpace, prefix: str, part: str) -> list[Autoregression]:
        if self.theta:
            raise JaxcovError(
                "An ARMA whose rho varies with experience is no sum of the lags of one AR(1), so "
                "it has no chain. Put the moving average in the transitory component."
            )
        shocks = np.maximum(form.shock_covariance[0, :, 0, 0], 0)
        rho = np.array(form.transition[0, :, 0, 0])
        rho[0] = rho[1]  # nothing is carried into the period of entry
        return [Autoregression(part, rho, shocks, np.ones(1), np.ones(len(shocks)))]
