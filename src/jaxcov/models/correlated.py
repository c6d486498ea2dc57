"""Two components of one kind whose shocks are correlated, as spouses' are."""

from typing import final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcov.errors import JaxcovError
from jaxcov.models.acting import Acting, carried
from jaxcov.models.cells import AnyArray, Cells, Grid
from jaxcov.models.declaration import Declaration
from jaxcov.models.effects import Effects
from jaxcov.models.model import Component, kind_of, lay_member
from jaxcov.models.parameters import Slot
from jaxcov.models.profiles import Classes, Profile
from jaxcov.models.state_terms import StateTerm, side_by_side
from jaxcov.models.terms import Block, StateSpace, Term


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
        if not isinstance(by, Classes | None):
            raise JaxcovError("A correlation varies by period, cohort, regime or experience bin.")
        self.first, self.second, self.by, self.name = first, second, by, name
        if any(effect.averaged for each in self._effects() for _, effect in each or ()):
            raise JaxcovError("Correlated components cannot be averaged. Use plain effects.")

    def _part(self) -> str:
        return self.name or kind_of(self.first)

    def _effects(self) -> tuple[Effects | None, ...]:
        return self.first.on, self.second.on

    def _describe(self, grid: Grid) -> str:
        return ""

    def _lay(self, declaration: Declaration, cells: Cells) -> Term:
        grid, pair, own = declaration.grid, [], []
        for member in (self.first, self.second):
            before = len(declaration.slots)
            acting, each = lay_member(member, declaration, cells)
            pair.append(acting)
            if not each.shocks and len(declaration.slots) > before:
                raise JaxcovError(
                    f"Shocks cannot be correlated in {each.words}. Use built-in components with "
                    "no growth, ARMA term or stationary start."
                )
            own.append(each)
        declaration.words = f"{own[0].words}, correlated with {own[1].words}"
        declaration.reads_entry, declaration.starts_with_data = (
            True,
            any(e.starts_with_data for e in own),
        )
        declaration.couple()
        correlations = []
        for kind in (kind for kind in own[0].shocks if kind in own[1].shocks):
            arrives = own[0].shocks[kind] & own[1].shocks[kind]
            slot = Slot(f"corr_{kind}", "shape", (0.2,), lower=-1, upper=1)
            correlations.append((declaration.spread(slot, self.by, arrives), arrives))
        if any(each.reads_reports for each in own):
            raise JaxcovError('Correlated components count experience from entry: clock="entry".')
        return StateTerm(_Pair(pair[0], pair[1], tuple(correlations)), grid.width)


class _Pair(eqx.Module):
    first: Acting
    second: Acting
    correlations: tuple[tuple[Block, AnyArray], ...]  # and where each applies

    def state_space(self, values: Array) -> StateSpace:
        own = [each.own_form(values) for each in (self.first, self.second)]
        (a, left), (b, right) = (
            self.first.extended(own[0], values),
            self.second.extended(own[1], values),
        )
        one, other = (_deviations(form.shock_covariance) for form in own)
        correlation = sum(
            (block(values) * where for block, where in self.correlations), 0 * one[..., 0]
        )
        same_lag = np.eye(one.shape[-1], other.shape[-1], dtype=values.dtype)
        cross = correlation[..., None, None] * one[..., None] * same_lag * other[..., None, :]
        corner = carried(left, cross, right)
        shocks = jnp.block(
            [
                [carried(left, own[0].shock_covariance, left), corner],
                [corner.mT, carried(right, own[1].shock_covariance, right)],
            ]
        )
        observation = jnp.concatenate([a.observation, b.observation], axis=-1)
        return StateSpace(side_by_side(a.transition, b.transition), shocks, observation)


def _deviations(covariance: Array) -> Array:
    """With a finite derivative where a variance is 0."""
    variance = jnp.diagonal(covariance, axis1=-2, axis2=-1)
    return jnp.where(variance > 0, jnp.sqrt(jnp.where(variance > 0, variance, 1)), 0)
