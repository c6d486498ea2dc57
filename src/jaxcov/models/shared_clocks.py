"""A component that several relatives share, when each has entered at a different date.

The component itself runs on the clock of the first to enter. A relative's *delay* is how much later
they entered.
"""

from dataclasses import replace
from functools import reduce

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, PyTree

from jaxcov.errors import JaxcovError, listing
from jaxcov.models.cells import Cells, column_of, stratum_of, table_cells, variables_of
from jaxcov.models.declaration import Declaration
from jaxcov.models.multivariate import TermWithEffects, as_term, sandwich
from jaxcov.models.state_terms import StateSpaceTerm, block_diagonal
from jaxcov.models.terms import (
    ByCell,
    DateTable,
    Entrant,
    FactoredTerm,
    ParameterBlock,
    StateSpace,
    Term,
    Values,
    product,
    read,
)
from jaxcov.runtime.arrays import AnyArray


def on_own_clocks(process: TermWithEffects, declaration: Declaration, by_age: bool) -> Term:
    """Make the term of a component whose variables have different clocks."""
    if any(effect.averaged for effect in process.effects):
        raise _refusal(declaration, "can't be averaged")
    if by_age:
        return _arriving_by_age(process, declaration)
    if declaration.by_experience:
        raise _refusal(
            declaration,
            f"has {listing(declaration.by_experience)} by experience, which differs between them",
            'Let its shocks arrive at an age, with arrives="age"',
        )
    if declaration.has_own_start:
        raise _refusal(
            declaration,
            "has a first value, which would come at two dates",
            'Leave out initial, or use arrives="age"',
        )
    delays = declaration.grid.delays
    entrants = [
        process.inner.entrant(process.experience, delays[:, effect.variable])
        for effect in process.effects
    ]
    return StateSpaceTerm(_OnTheCalendar(process, tuple(entrants)), declaration.grid.width)


def _refusal(
    declaration: Declaration, fault: str, remedy: str = "Give them the same experience"
) -> JaxcovError:
    return JaxcovError(
        f"Variables that enter at different dates share {declaration.words}. That {fault}. "
        f"{remedy}."
    )


class _OnTheCalendar(eqx.Module):
    """A copy of the state for each variable. A shock reaches the copies of all who have entered."""

    process: TermWithEffects
    entrants: tuple[Entrant, ...]  # one for each effect

    def state_space(self, values: Values) -> StateSpace:
        inner = self.process.inner_form(values)
        forms = []
        impacts = []
        for effect, entrant in zip(self.process.effects, self.entrants, strict=True):
            observation = inner.observation
            if entrant.reading is not None:
                observation = observation @ entrant.reading.astype(values.dtype)
            alone = replace(self.process, effects=(effect,))
            form, impact = alone.extended(inner._replace(observation=observation), values)
            forms.append(form)
            impacts.append(impact * entrant.is_reached[..., None, None])
        impact = jnp.concatenate(impacts, axis=-2)
        return StateSpace(
            transition=reduce(block_diagonal, [form.transition for form in forms]),
            shock_covariance=sandwich(impact, inner.shock_covariance, impact),
            observation=jnp.concatenate([form.observation for form in forms], axis=-1),
        )


def _arriving_by_age(process: TermWithEffects, declaration: Declaration) -> Term:
    inner = process.inner
    n_by_time = sum(not variation.by_cohort for variation in declaration.variations)
    is_by_age_alone = isinstance(inner, FactoredTerm) and n_by_time == len(inner.loadings)
    if declaration.lasts or declaration.covariates or not is_by_age_alone:
        raise _refusal(
            declaration,
            "has shocks that arrive at an age, and so at no one date",
            "Let only its loadings vary over time, with no covariate, lasting effect or profile "
            "for rho",
        )
    assert isinstance(inner, FactoredTerm)
    grid = declaration.grid
    whole_career = replace(inner, loadings=(), width=len(grid.periods))
    by_age = _ByAge(whole_career, inner.loadings, grid.delays.astype(np.int32), grid.width)
    return as_term(replace(process, inner=by_age), declaration)


class _ByAge(Term):
    """One path by experience, which each relative meets in turn, times the calendar's loadings.

    With `d` the delay of each variable, and `K` the covariance of the path of the first to enter,

        C(s, t) = p_s p_t K(s - d_s, t - d_t)

    That is no Markov process on the calendar, so it has no state-space form.
    """

    path: FactoredTerm  # with tables for every period since the first entry
    loadings: tuple[ParameterBlock, ...]
    delays: Int[AnyArray, "strata variables"]
    width: int = eqx.field(static=True)

    def tables(self, values: Values) -> tuple[PyTree, DateTable]:
        return self.path.tables(values), product(self.loadings, values)[:, -self.width :]

    def lookup(self, tables: tuple[PyTree, Float[Array, "1 #dates"]], cells: Cells) -> ByCell:
        of_path, loading = tables
        stratum = stratum_of(cells)
        columns = []
        for date, variable in zip((cells.s, cells.t), variables_of(cells), strict=True):
            column = column_of(cells, date) + self.path.width - self.width
            moved = column - jnp.asarray(self.delays)[stratum, variable]
            columns.append(jnp.maximum(moved, 0))  # a cell before entry is in no moment
        on_path = table_cells(jnp.minimum(*columns), jnp.maximum(*columns), stratum)
        scale = read(loading, cells, cells.s) * read(loading, cells, cells.t)
        return scale * self.path.lookup(of_path, on_path)

    @property
    def by_dates_alone(self) -> bool:
        return True
