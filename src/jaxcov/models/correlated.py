"""Two components of one kind whose shocks are correlated, as spouses' are."""

from typing import final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxcov.errors import JaxcovError
from jaxcov.models.cells import Cells, Grid
from jaxcov.models.declaration import Declaration
from jaxcov.models.effects import Effects
from jaxcov.models.model import Component, bind_member, kind_of
from jaxcov.models.multivariate import TermWithEffects, sandwich
from jaxcov.models.parameters import Slot
from jaxcov.models.profiles import GroupedProfile, Profile
from jaxcov.models.state_terms import StateSpaceTerm, block_diagonal
from jaxcov.models.terms import ParameterBlock, StateSpace, Term, Values
from jaxcov.runtime.arrays import AnyArray


@final
class Correlated(Component):
    """Two components of one kind, whose shocks in the same period are correlated.

    Each variance that both have gets a correlation: `corr_alpha`, `corr_walk`, `corr_initial`,
    `corr_shock`, `corr_transitory` or `corr_error`. The pair is one part of a decomposition.

    Args:
        first, second: Each with its own `name` and `on`, and with no growth, ARMA term or
            stationary start.
        by: Lets the correlations vary: `ByPeriod()`, `ByCohort()`, `ByExperience(...)` or
            `ByRegime(...)`.
    """

    first: Component
    second: Component
    by: Profile | None

    def __init__(
        self,
        first: Component,
        second: Component,
        *,
        by: Profile | None = None,
        name: str | None = None,
    ) -> None:
        alike = isinstance(first, Component) and type(first) is type(second)
        if not alike or isinstance(first, Correlated):
            raise JaxcovError("Correlated takes two components of one kind, such as Persistent.")
        if not isinstance(by, GroupedProfile | None):
            raise JaxcovError("A correlation varies by period, cohort, regime or experience bin.")
        self.first = first
        self.second = second
        self.by = by
        self.name = name
        effects = [*(first.on or ()), *(second.on or ())]
        if any(effect.averaged for _, effect in effects):
            raise JaxcovError("Correlated components cannot be averaged. Use plain effects.")

    def _part(self) -> str:
        return self.name or kind_of(self.first)

    def _effects(self) -> tuple[Effects | None, ...]:
        return self.first.on, self.second.on

    def _describe(self, grid: Grid) -> str:
        return ""

    def _bind_with_effects(self, declaration: Declaration, cells: Cells) -> Term:
        first_term, first = _bind_member(self.first, declaration, cells)
        second_term, second = _bind_member(self.second, declaration, cells)
        declaration.words = f"{first.words}, correlated with {second.words}"
        declaration.reads_entry = True
        declaration.starts_with_data = first.starts_with_data or second.starts_with_data
        declaration.couple()
        correlations = []
        for kind in first.shocks:
            if kind in second.shocks:
                both_arrive = first.shocks[kind] & second.shocks[kind]
                slot = Slot(f"corr_{kind}", "shape", (0.2,), lower=-1, upper=1)
                correlations.append((declaration.spread(slot, self.by, both_arrive), both_arrive))
        if first.reads_reports or second.reads_reports:
            raise JaxcovError('Correlated components count experience from entry: clock="entry".')
        pair = _CorrelatedPair(first_term, second_term, tuple(correlations))
        return StateSpaceTerm(pair, declaration.grid.width)


def _bind_member(
    member: Component, shared: Declaration, cells: Cells
) -> tuple[TermWithEffects, Declaration]:
    """Bind one of the pair, and refuse it if its shocks are not independent of each other."""
    slots_before = len(shared.slots)
    term, own = bind_member(member, shared, cells)
    has_parameters = len(shared.slots) > slots_before
    if has_parameters and not own.shocks:
        raise JaxcovError(
            f"Shocks cannot be correlated in {own.words}. Use built-in components with "
            "no growth, ARMA term or stationary start."
        )
    return term, own


class _CorrelatedPair(eqx.Module):
    """Two states side by side, whose shocks have the covariance `correlation * sd_1 * sd_2`."""

    first: TermWithEffects
    second: TermWithEffects
    # Each kind of shock's correlation, and where that kind arrives.
    correlations: tuple[tuple[ParameterBlock, Bool[AnyArray, "strata periods"]], ...]

    def state_space(self, values: Values) -> StateSpace:
        inner_1 = self.first.inner_form(values)
        inner_2 = self.second.inner_form(values)
        form_1, impact_1 = self.first.extended(inner_1, values)
        form_2, impact_2 = self.second.extended(inner_2, values)
        sd_1 = _standard_deviations(inner_1.shock_covariance)
        sd_2 = _standard_deviations(inner_2.shock_covariance)
        correlation = jnp.zeros_like(sd_1[..., 0])
        for block, arrives in self.correlations:
            correlation += block(values) * arrives
        # The state of a moving average holds past shocks. Only those of one period are correlated.
        same_lag = np.eye(sd_1.shape[-1], sd_2.shape[-1], dtype=values.dtype)
        covariance = correlation[..., None, None] * sd_1[..., None] * same_lag * sd_2[..., None, :]
        between = sandwich(impact_1, covariance, impact_2)
        within_1 = sandwich(impact_1, inner_1.shock_covariance, impact_1)
        within_2 = sandwich(impact_2, inner_2.shock_covariance, impact_2)
        return StateSpace(
            transition=block_diagonal(form_1.transition, form_2.transition),
            shock_covariance=jnp.block([[within_1, between], [between.mT, within_2]]),
            observation=jnp.concatenate([form_1.observation, form_2.observation], axis=-1),
        )


def _standard_deviations(
    covariance: Float[Array, "*stack state state"],
) -> Float[Array, "*stack state"]:
    """Take the root of the diagonal, with a finite derivative where a variance is 0."""
    variance = jnp.diagonal(covariance, axis1=-2, axis2=-1)
    safe = jnp.where(variance > 0, variance, 1)
    return jnp.where(variance > 0, jnp.sqrt(safe), 0)
