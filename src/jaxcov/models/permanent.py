"""The permanent component: `loading * (alpha + beta * experience + random walk)`."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import NamedTuple, final

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, PyTree

from jaxcov.errors import JaxcovError, Notice, require_choice
from jaxcov.models.cells import Cells, Grid
from jaxcov.models.cones import Cone
from jaxcov.models.declaration import Declaration
from jaxcov.models.effects import On, as_arrival
from jaxcov.models.model import Component
from jaxcov.models.parameters import Slot
from jaxcov.models.profiles import (
    ByCohort,
    Constant,
    Loadings,
    Profile,
    as_loadings,
    as_profile,
    loading_phrase,
    phrase,
)
from jaxcov.models.responses import responses
from jaxcov.models.terms import (
    Autoregression,
    DateTable,
    Entrant,
    FactoredTerm,
    FactorPair,
    GibbsForm,
    ParameterBlock,
    PeriodTable,
    StateSpace,
    Term,
    Values,
    product,
    read,
    symmetric,
)
from jaxcov.runtime.arrays import AnyArray


@final
class Permanent(Component):
    """A fixed effect, with optional heterogeneous growth and a random walk: equations (3) and (4).

    Args:
        variance: The profile of `var_alpha`, read at entry.
        growth: Adds `var_beta` and `cov_alpha_beta`. `ByCohort()` frees `var_beta` by cohort.
        walk: Adds `var_walk`: True, or a profile. The walk is 0 at entry.
        loadings: `p` over time and `cp` by cohort, which scale the whole component.
        clock: `"entry"` counts experience from entry; `"sample"` uses it as reported.
        arrives: For relatives who share it: `"age"` brings each step to each of them at the same
            experience. By default it comes on the calendar, to those who have entered.
        name, on, shocks: As in `Component`.
    """

    variance: Profile | None
    growth: Profile | None
    walk: Profile | None
    loadings: tuple[Loadings, ...]
    clock: str
    arrives: str | None

    def __init__(
        self,
        *,
        variance: Profile | bool = True,
        growth: Profile | bool = False,
        walk: Profile | bool = False,
        loadings: Loadings | str | Iterable[Loadings | str] = (),
        clock: str = "entry",
        arrives: str | None = None,
        name: str | None = None,
        on: On = None,
        shocks: str | None = None,
    ) -> None:
        self.shocks = shocks
        require_choice("clock", clock, ("entry", "sample"))
        self.variance = as_profile("variance", variance)
        self.growth = as_profile("growth", growth)
        self.walk = as_profile("walk", walk)
        self.loadings = as_loadings(loadings)
        self.clock = clock
        self.arrives = as_arrival(arrives, clock)
        self.name = name
        self.on = on
        if not (self.variance or self.growth or self.walk):
            raise JaxcovError("A Permanent component needs a variance, growth or a walk.")
        if clock == "sample" and not isinstance(self.walk, Constant | ByCohort | None):
            raise JaxcovError(
                'A walk whose variance changes over time must be dated from entry: clock="entry".'
            )

    def _describe(self, grid: Grid) -> str:
        parts = []
        if self.variance:
            parts.append(phrase("a fixed effect", self.variance))
        if self.growth:
            parts.append(phrase("heterogeneous growth", self.growth))
        if self.walk:
            parts.append(phrase("a random walk", self.walk))
        return " + ".join(parts) + loading_phrase(self.loadings, grid)

    def _bind(self, declaration: Declaration, cells: Cells) -> Term:
        return self._bind_as(declaration, "alpha", "walk")

    def _bind_as(self, declaration: Declaration, level: str, step: str) -> Term:
        """Bind the component, with these names for the fixed effect and for the walk's shock."""
        grid = declaration.grid
        entry = np.array(grid.entry)
        at_entry = grid.between(entry, entry)
        after_entry = grid.between(entry + 1)
        # Growth and a walk add up over a career, so their parameters are small in proportion.
        oldest = max(float(grid.experience.max()), 1.0)

        # Differencing removes the fixed effect, unless something that moves multiplies it.
        has_time_loadings = any(spec.by != "cohort" for spec in self.loadings)
        level_shows = not grid.differenced or has_time_loadings or declaration.effects_move
        alpha = beta = covariance = walk = None
        if self.variance and level_shows:
            alpha = declaration.variance(f"var_{level}", self.variance, at_entry, start=0.3)
        elif self.variance:
            lost = "var_alpha and cov_alpha_beta" if self.growth else f"var_{level}"
            message = f"Differencing removes {lost} from the model."
            declaration.notices.append(Notice("differenced_out", message, warning=False))
        if self.growth:
            beta = declaration.variance(
                "var_beta", self.growth, at_entry, start=0.1, scale=oldest**-2
            )
        if alpha and beta:
            if declaration.covariates or declaration.tied:
                raise JaxcovError(
                    "With growth, var_alpha and var_beta can't vary with covariates or through a "
                    "tie, since their covariance could not follow. Let them vary by cohort."
                )
            covariance = declaration.add(Slot("cov_alpha_beta", "coefficient", (0.0,), 1 / oldest))
            check = _CorrelationCheck(declaration, alpha, beta, covariance, at_entry)
            declaration.checks.append(check)
        if self.walk:
            walk = declaration.variance(
                f"var_{step}", self.walk, after_entry, start=0.1, scale=1 / oldest
            )
        loadings, squares = declaration.loadings(self.loadings, ("p", "cp"), squared=False)

        declaration.stem = step if walk else level
        # Relatives' fixed effects can be correlated only if they are drawn in the same period.
        born = grid.first_entry if declaration.is_member else entry
        if not self.growth:
            declaration.within_period = "walk" if self.clock == "entry" else None
            if alpha:
                declaration.shocks[level] = grid.between(born, born)
            if walk:
                declaration.shocks[step] = after_entry
        needs_experience = bool(self.growth or self.walk)
        reported = needs_experience and self.clock == "sample"
        declaration.reads_reports |= reported
        declaration.reads_entry |= needs_experience and not reported
        constant = self.variance == Constant() and self.growth in (None, Constant())
        if constant and self.clock == "entry" and not (self.walk or self.loadings):
            declaration.gibbs_role = "effects"

        shown = {r"\alpha": alpha, r"\beta h": beta, "u_t": walk}
        parts = [symbol for symbol, block in shown.items() if block]
        if parts:
            scaled = declaration.scaled(loadings + squares, *parts)
            steps = [r"u_t = u_{t-1} + \zeta_t"] if walk else []
            variances = {r"\alpha": alpha, r"\beta": beta, r"\zeta": walk}
            declaration.equate(scaled, *steps, variances=variances, loadings=loadings + squares)
        kind = _TermAsReported if reported else _TermFromEntry
        return kind(
            alpha,
            beta,
            covariance,
            walk,
            squares,
            grid.experience,
            None if (born == entry).all() else grid.periods - born[:, None],
            width=grid.width,
            loadings=loadings,
        )


@final
class Taste(Component):
    """A variable's own random walk, `var_taste`, from a level with variance `var_taste_level`.

    Args:
        variance: The profile of `var_taste`.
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

    def _describe(self, grid: Grid) -> str:
        return phrase("a random walk in tastes", self.variance)

    def _bind(self, declaration: Declaration, cells: Cells) -> Term:
        return Permanent(walk=self.variance)._bind_as(declaration, "taste_level", "taste")


class _CorrelationCheck:
    """The intercept and the slope cannot correlate by more than 1, in any stratum."""

    def __init__(
        self,
        declaration: Declaration,
        alpha: ParameterBlock,
        beta: ParameterBlock,
        covariance: ParameterBlock,
        at_entry: Bool[np.ndarray, "strata periods"],
    ) -> None:
        blocks = (alpha, beta, covariance)
        self.names = [declaration.names(block) for block in blocks]
        self.blocks = [replace(block, first=0) for block in blocks]  # each reads only its own
        self.at_entry = at_entry
        self.prefix = declaration.prefix

    def __call__(self, values: Mapping[str, float]) -> str | None:
        tables = []
        for block, names in zip(self.blocks, self.names, strict=True):
            tables.append(block(np.array([values[name] for name in names])))
        alpha, beta, covariance = tables
        exceeds = covariance**2 > alpha * beta * (1 + 1e-9)  # by more than rounding
        if (self.at_entry & exceeds).any():
            own = self.prefix
            return f"{own}cov_alpha_beta^2 exceeds {own}var_alpha * {own}var_beta"
        return None

    def cones(self) -> list[Cone]:
        """Give a cone for each stratum, or one for all the strata that read the same values."""
        all_names = tuple(name for names in self.names for name in names)
        weights = np.zeros((self.at_entry.sum(), 3, len(all_names)))
        for row, (block, names) in enumerate(zip(self.blocks, self.names, strict=True)):
            # A block is linear in its values, so a unit vector shows one value's weight.
            for name, unit in zip(names, np.eye(len(names)), strict=True):
                table = np.broadcast_to(block(unit), self.at_entry.shape)
                weights[:, row, all_names.index(name)] = table[self.at_entry]
        own = self.prefix
        label = f"{own}cov_alpha_beta^2 = {own}var_alpha * {own}var_beta"
        return [Cone(label, all_names, each) for each in np.unique(weights, axis=0)]


class _PermanentTerm(FactoredTerm):
    """What the two ways of counting experience share: the parameters and the law of motion."""

    alpha: ParameterBlock | None
    beta: ParameterBlock | None
    covariance: ParameterBlock | None
    walk: ParameterBlock | None
    squared_loadings: tuple[ParameterBlock, ...]
    experience: Int[AnyArray, "strata periods"]
    since_drawn: Int[AnyArray, "strata periods"] | None  # if the level is drawn before entry

    def _at_entry(self, block: ParameterBlock | None, values: Values) -> Float[Array, "#strata 1"]:
        """Read a parameter at each stratum's entry, times the cohort's squared loading."""
        table = block(values) if block else jnp.zeros((1, 1), values.dtype)
        if table.shape[1] > 1:
            table = jnp.where(self.experience == 0, table, 0).sum(axis=1, keepdims=True)
        return table * product(self.squared_loadings, values)

    def _walk_shocks(self, values: Values) -> PeriodTable:
        """Give the variance of the walk's step in each period. It is 0 up to entry."""
        variance = self.walk(values) if self.walk else jnp.zeros((), values.dtype)
        return jnp.where(self.experience > 0, variance, 0) * product(self.squared_loadings, values)

    def later(self, tables: PyTree) -> Float[Array, "1 dates"] | None:
        return tables.loading if self.loadings else None

    def state_space(self, values: Values) -> StateSpace:
        """The state is the level, and the slope if there is growth. Both are drawn at entry."""

        since_drawn = self.experience if self.since_drawn is None else self.since_drawn

        def drawn_at_entry(block: ParameterBlock | None) -> PeriodTable:
            return jnp.where(since_drawn == 0, self._at_entry(block, values), 0)

        alpha = drawn_at_entry(self.alpha)
        beta = drawn_at_entry(self.beta)
        covariance = drawn_at_entry(self.covariance)
        level = alpha + self._walk_shocks(values)
        shocks = symmetric(level, covariance, beta)
        loading = jnp.broadcast_to(product(self.loadings, values), level.shape)
        observation = jnp.stack([loading, jnp.zeros_like(loading)], -1)
        transition = np.array([[1.0, 1.0], [0.0, 1.0]], values.dtype)
        size = 2 if self.beta else 1
        return StateSpace(
            transition[:size, :size], shocks[..., :size, :size], observation[..., :size]
        )

    def entrant(
        self, experience: Int[np.ndarray, "strata periods"], delay: Int[np.ndarray, " strata"]
    ) -> Entrant:
        """They share the level and the slope, but have grown for `delay` fewer periods."""
        is_reached = (experience == 0) | (experience > delay[:, None])
        if not self.beta:
            return Entrant(is_reached)
        return Entrant(is_reached, np.eye(2) - delay[:, None, None] * np.eye(2, k=1))

    def autoregressions(self, form: StateSpace, prefix: str, part: str) -> list[Autoregression]:
        """Two types carry the intercept and what it leaves of the slope. The rest is a walk."""
        ages = np.arange(form.observation.shape[1])
        no_lags = np.ones(1)
        at_entry = np.where(ages == 0, 1.0, 0.0)
        only_types = form._replace(shock_covariance=form.shock_covariance * at_entry[:, None, None])
        parts = []
        for name, response in zip(("alpha", "beta"), responses(only_types, ages), strict=False):
            shocks = response.variance[0, 0] * at_entry
            parts.append(Autoregression(prefix + name, 1.0, shocks, no_lags, response.effect[0, 0]))
        steps = np.maximum(form.shock_covariance[0, :, 0, 0], 0) * (ages > 0)
        parts.append(Autoregression(f"{prefix}walk", 1.0, steps, no_lags, np.ones(len(ages))))
        return parts

    def gibbs_form(self, values: Values) -> GibbsForm:
        assert self.alpha
        sd_alpha = jnp.sqrt(self.alpha(values))
        if not (self.beta and self.covariance):
            return GibbsForm(root=sd_alpha)
        explained = self.covariance(values) / sd_alpha
        unexplained = jnp.sqrt(self.beta(values) - explained**2)
        return GibbsForm(root=jnp.block([[sd_alpha, 0 * sd_alpha], [explained, unexplained]]))


class _TablesFromEntry(NamedTuple):
    loading: DateTable
    level: DateTable
    slope: DateTable | None  # None without growth


class _TermFromEntry(_PermanentTerm):
    """The covariance in equation (4), with experience counted from entry.

    Since `h_t = h_s + k`, only the lag `k` is left to a cell:

        C(s, t) = p_t (level_s + slope_s k)
        level_s = p_s (var_alpha + 2 cov_alpha_beta h_s + var_beta h_s^2 + the sum of var_walk)
        slope_s = p_s (cov_alpha_beta + var_beta h_s)
    """

    def tables(self, values: Values) -> _TablesFromEntry:
        level = self._at_entry(self.alpha, values)
        loading = product(self.loadings, values)[:, -self.width :]
        experience = self.experience[:, -self.width :].astype(values.dtype)
        slope = None
        if self.beta:
            beta = self._at_entry(self.beta, values)
            covariance = self._at_entry(self.covariance, values)
            level = level + (2 * covariance + beta * experience) * experience
            slope = loading * (covariance + beta * experience)
        if self.walk and self.walk.is_constant:
            level = level + self._at_entry(self.walk, values) * experience
        elif self.walk:
            level = level + jnp.cumsum(self._walk_shocks(values), axis=1)[:, -self.width :]
        return _TablesFromEntry(loading, loading * level, slope)

    def factors(self, tables: _TablesFromEntry, cells: Cells) -> list[FactorPair]:
        pairs = [FactorPair(tables.level, 1.0)]
        if tables.slope is not None:
            pairs.append(FactorPair(tables.slope, cells.lag.astype(tables.loading.dtype)))
        return pairs


class _TablesAsReported(NamedTuple):
    loading: DateTable
    alpha: Float[Array, "#strata 1"]
    beta: Float[Array, "#strata 1"]
    covariance: Float[Array, "#strata 1"]
    walk: Float[Array, "#strata 1"]


class _TermAsReported(_PermanentTerm):
    """The permanent part of equation (9), where each cell has its own averages of experience."""

    def tables(self, values: Values) -> _TablesAsReported:
        return _TablesAsReported(
            loading=product(self.loadings, values)[:, -self.width :],
            alpha=self._at_entry(self.alpha, values),
            beta=self._at_entry(self.beta, values),
            covariance=self._at_entry(self.covariance, values),
            walk=self._at_entry(self.walk, values),
        )

    def factors(self, tables: _TablesAsReported, cells: Cells) -> list[FactorPair]:
        p_s = read(tables.loading, cells, cells.s)
        x_s = cells.x_s.astype(p_s.dtype)
        x_t = cells.x_t.astype(p_s.dtype)
        x_st = cells.x_st.astype(p_s.dtype)
        return [
            FactorPair(tables.alpha, p_s),
            FactorPair(tables.beta, p_s * x_st),
            FactorPair(tables.covariance, p_s * (x_s + x_t)),
            FactorPair(tables.walk, p_s * x_s),
        ]

    @property
    def separable(self) -> bool:
        return False
