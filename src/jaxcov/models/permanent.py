"""The permanent component: `loading * (alpha + beta * experience + random walk)`."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, final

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
    Block,
    Factor,
    FactoredTerm,
    GibbsForm,
    StateSpace,
    Term,
    product,
    read,
)


@final
class Permanent(Component):
    """A fixed effect, with optional heterogeneous growth and a random walk: equations (3) and (4).

    Args:
        variance: The profile of `var_alpha`, read at entry.
        growth: Adds `var_beta` and `cov_alpha_beta`. `ByCohort()` frees `var_beta` by cohort.
        walk: Adds `var_walk`: True, or a profile. The walk is 0 at entry.
        loadings: `p` over time and `cp` by cohort, which scale the whole component.
        clock: `"entry"` counts experience from entry; `"sample"` uses it as reported.
        name, on, shocks: As in `Component`.
    """

    variance: Profile | None
    growth: Profile | None
    walk: Profile | None
    loadings: tuple[Loadings, ...]
    clock: str

    def __init__(
        self,
        *,
        variance: Profile | bool = True,
        growth: Profile | bool = False,
        walk: Profile | bool = False,
        loadings: Loadings | str | Iterable[Loadings | str] = (),
        clock: str = "entry",
        name: str | None = None,
        on: On = None,
        shocks: str | None = None,
    ) -> None:
        self.shocks = shocks
        require_choice("clock", clock, ("entry", "sample"))
        self.variance = as_profile("variance", variance)
        self.growth = as_profile("growth", growth)
        self.walk = as_profile("walk", walk)
        self.loadings, self.clock, self.name, self.on = as_loadings(loadings), clock, name, on
        if not (self.variance or self.growth or self.walk):
            raise JaxcovError("A Permanent component needs a variance, growth or a walk.")
        if clock == "sample" and not isinstance(self.walk, Constant | ByCohort | None):
            raise JaxcovError(
                'A walk whose variance changes over time must be dated from entry: clock="entry".'
            )

    def _describe(self, grid: Grid) -> str:
        nouns = ("a fixed effect", "heterogeneous growth", "a random walk")
        profiles = (self.variance, self.growth, self.walk)
        parts = [phrase(noun, p) for noun, p in zip(nouns, profiles, strict=True) if p]
        return " + ".join(parts) + loading_phrase(self.loadings, grid)

    def _bind(self, declaration: Declaration, cells: Cells) -> Term:
        return self._bind_as(declaration, "alpha", "walk")

    def _bind_as(self, declaration: Declaration, level: str, step: str) -> Term:
        """With these names for the two kinds of shock."""
        grid = declaration.grid
        entry, oldest = np.array(grid.entry), max(float(grid.experience.max()), 1.0)
        at_entry = grid.between(entry, entry)
        moves = declaration.effects_move or any(spec.by != "cohort" for spec in self.loadings)
        keeps_level = moves or not grid.differenced
        alpha = beta = covariance = walk = None
        if self.variance and keeps_level:
            alpha = declaration.variance(f"var_{level}", self.variance, at_entry, 0.3)
        elif self.variance:
            lost = "var_alpha and cov_alpha_beta" if self.growth else f"var_{level}"
            message = f"Differencing removes {lost} from the model."
            declaration.notices.append(Notice("differenced_out", message, warning=False))
        if self.growth:
            beta = declaration.variance("var_beta", self.growth, at_entry, 0.1, oldest**-2)
        if alpha and beta:
            covariance = declaration.add(Slot("cov_alpha_beta", "coefficient", (0.0,), 1 / oldest))
            declaration.checks.append(
                _CorrelationCheck(declaration, alpha, beta, covariance, at_entry)
            )
        if self.walk:
            walk = declaration.variance(
                f"var_{step}", self.walk, grid.between(entry + 1), 0.1, 1 / oldest
            )
        declaration.stem = step if walk else level
        if not self.growth:
            declaration.within_period = "walk" if self.clock == "entry" else None
            declaration.shocks |= {level: at_entry} if alpha else {}
            declaration.shocks |= {step: grid.between(entry + 1)} if walk else {}
        reported = self.clock == "sample" and bool(self.growth or self.walk)
        declaration.reads_reports |= reported
        declaration.reads_entry |= not reported and bool(self.growth or self.walk)
        constant = self.variance == Constant() and self.growth in (None, Constant())
        if constant and self.clock == "entry" and not (self.walk or self.loadings):
            declaration.gibbs_role = "effects"
        loadings, squares = declaration.loadings(self.loadings, ("p", "cp"), squared=False)
        parts = [level] * bool(alpha) + ["beta h"] * bool(beta) + ["u_t"] * bool(walk)
        law = f"{declaration.scaling(loadings + squares)}({' + '.join(parts)})"
        law += ", u_t = u_(t-1) + zeta_t" * bool(walk)
        if parts:
            declaration.equate(law, (level, alpha), ("beta", beta), ("zeta", walk))
        return _PermanentTerm(
            alpha, beta, covariance, walk, loadings, squares, grid.experience, grid.width, reported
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
        self.variance, self.name, self.on = as_profile("variance", variance) or Constant(), name, on

    def _describe(self, grid: Grid) -> str:
        return phrase("a random walk in tastes", self.variance)

    def _bind(self, declaration: Declaration, cells: Cells) -> Term:
        return Permanent(walk=self.variance)._bind_as(declaration, "taste_level", "taste")


class _CorrelationCheck:
    """The intercept and the slope cannot correlate by more than 1, in any stratum."""

    def __init__(
        self,
        declaration: Declaration,
        alpha: Block,
        beta: Block,
        covariance: Block,
        at_entry: np.ndarray,
    ) -> None:
        blocks = (alpha, beta, covariance)
        self.parts = [(replace(block, first=0), declaration.names(block)) for block in blocks]
        self.at_entry, self.prefix = at_entry, declaration.prefix

    def __call__(self, values: Mapping[str, float]) -> str | None:
        alpha, beta, covariance = (
            block(np.array([values[name] for name in names])) for block, names in self.parts
        )
        if (self.at_entry & (covariance**2 > alpha * beta * (1 + 1e-9))).any():
            own = self.prefix
            return f"{own}cov_alpha_beta^2 exceeds {own}var_alpha * {own}var_beta"
        return None

    def cones(self) -> list[Cone]:
        names, own = tuple(name for _, some in self.parts for name in some), self.prefix
        weights = np.zeros((self.at_entry.sum(), 3, len(names)))
        for entry, (block, some) in enumerate(self.parts):
            for name, unit in zip(some, np.eye(len(some)), strict=True):
                by_stratum = np.broadcast_to(block(unit), self.at_entry.shape)[self.at_entry]
                weights[:, entry, names.index(name)] = by_stratum
        label = f"{own}cov_alpha_beta^2 = {own}var_alpha * {own}var_beta"
        return [Cone(label, names, each) for each in np.unique(weights, axis=0)]


class _PermanentTerm(FactoredTerm):
    alpha: Block | None
    beta: Block | None
    covariance: Block | None
    walk: Block | None
    loadings: tuple[Block, ...]
    squared_loadings: tuple[Block, ...]
    experience: AnyArray
    width: int = eqx.field(static=True)
    reported: bool = eqx.field(static=True)

    def _at_entry(self, block: Block | None, values: Array) -> Array:
        """By stratum, times the cohort's squared loading."""
        table = block(values) if block else jnp.zeros((1, 1), values.dtype)
        if table.shape[1] > 1:
            table = jnp.where(self.experience == 0, table, 0).sum(axis=1, keepdims=True)
        return table * product(self.squared_loadings, values)

    def _walk_shocks(self, values: Array) -> Array:
        variance = self.walk(values) if self.walk else jnp.zeros((), values.dtype)
        return jnp.where(self.experience > 0, variance, 0) * product(self.squared_loadings, values)

    def tables(self, values: Array) -> Any:
        alpha, beta, covariance = (
            self._at_entry(block, values) for block in (self.alpha, self.beta, self.covariance)
        )
        loading = product(self.loadings, values)[:, -self.width :]
        if self.reported:
            return loading, alpha, beta, covariance, self._at_entry(self.walk, values)
        experience = self.experience[:, -self.width :].astype(values.dtype)
        level, slope = alpha, None
        if self.beta:
            level = level + (2 * covariance + beta * experience) * experience
            slope = loading * (covariance + beta * experience)
        if self.walk and self.walk.count == 1:
            level = level + self._at_entry(self.walk, values) * experience
        elif self.walk:
            level = level + jnp.cumsum(self._walk_shocks(values), axis=1)[:, -self.width :]
        return loading, loading * level, slope

    def later(self, tables: Any) -> Array | None:
        return tables[0] if self.loadings else None

    def factors(self, tables: Any, cells: Cells) -> list[Factor]:
        loading, dtype = tables[0], tables[0].dtype
        if self.reported:
            earlier = read(loading, cells, cells.s)
            x_s, x_t, x_st = (x.astype(dtype) for x in (cells.x_s, cells.x_t, cells.x_st))
            weights = (earlier, earlier * x_st, earlier * (x_s + x_t), earlier * x_s)
            return list(zip(tables[1:], weights, strict=True))
        _, level, slope = tables
        return [(level, 1.0), *([] if slope is None else [(slope, cells.lag.astype(dtype))])]

    @property
    def separable(self) -> bool:
        return not self.reported

    def state_space(self, values: Array) -> StateSpace:
        """The state is the level, and the slope if there is growth."""
        alpha, beta, covariance = (
            jnp.where(self.experience == 0, self._at_entry(block, values), 0)
            for block in (self.alpha, self.beta, self.covariance)
        )
        level = alpha + self._walk_shocks(values)
        shocks = jnp.stack(
            [jnp.stack([level, covariance], -1), jnp.stack([covariance, beta], -1)], -1
        )
        loading = jnp.broadcast_to(product(self.loadings, values), level.shape)
        observation = jnp.stack([loading, jnp.zeros_like(loading)], -1)
        transition = np.array([[1.0, 1.0], [0.0, 1.0]], values.dtype)
        size = 2 if self.beta else 1
        return StateSpace(
            transition[:size, :size], shocks[..., :size, :size], observation[..., :size]
        )

    def autoregressions(self, form: StateSpace, prefix: str, part: str) -> list[Autoregression]:
        """Two types, which carry the intercept and what it leaves of the slope, and a walk."""
        ages, now = np.arange(form.observation.shape[1]), np.ones(1)
        at_entry = (ages == 0) * 1.0
        drawn = form._replace(shock_covariance=form.shock_covariance * at_entry[:, None, None])
        types = [
            Autoregression(prefix + name, 1.0, r.variance[0, 0] * at_entry, now, r.effect[0, 0])
            for name, r in zip(("alpha", "beta"), responses(drawn, ages), strict=False)
        ]
        steps = np.maximum(form.shock_covariance[0, :, 0, 0], 0) * (ages > 0)
        return [*types, Autoregression(f"{prefix}walk", 1.0, steps, now, np.ones(len(ages)))]

    def gibbs_form(self, values: Array) -> GibbsForm:
        assert self.alpha
        root = jnp.sqrt(self.alpha(values))
        if self.beta and self.covariance:
            below = self.covariance(values) / root
            root = jnp.block([[root, 0 * root], [below, jnp.sqrt(self.beta(values) - below**2)]])
        return GibbsForm(root=root)
