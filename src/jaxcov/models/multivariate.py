"""Terms that act on several variables, built around the term that a component has for one."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, PyTree

from jaxcov.errors import JaxcovError
from jaxcov.models.cells import Cells, Grid, variables_of
from jaxcov.models.declaration import Declaration
from jaxcov.models.effects import Effect, effect_words
from jaxcov.models.parameters import Slot
from jaxcov.models.state_terms import StateSpaceTerm, block_diagonal
from jaxcov.models.terms import (
    ByCell,
    DateTable,
    ParameterBlock,
    PeriodTable,
    StateSpace,
    Term,
    Values,
    read,
)
from jaxcov.runtime.arrays import AnyArray

# A free effect may have either sign, so the search starts from one of each.
_EFFECT_STARTS = (0.4, -0.3)


class BoundEffect(eqx.Module):
    """An `Effect` laid on a grid."""

    size: ParameterBlock | Float[AnyArray, ""]  # free, or a given number
    variable: int = eqx.field(static=True)
    lasting: bool = eqx.field(static=True)
    averaged: bool = eqx.field(static=True)

    def __call__(self, values: Values) -> PeriodTable:
        """Give its size in each stratum and period."""
        if isinstance(self.size, ParameterBlock):
            return self.size(values)
        return jnp.full((1, 1), self.size, values.dtype)


class TermWithEffects(eqx.Module):
    """A component's term for one variable, with its effect on each of the variables."""

    inner: Term
    effects: tuple[BoundEffect, ...]
    experience: Int[AnyArray, "strata periods"]
    n_variables: int = eqx.field(static=True)

    @property
    def adds_states(self) -> bool:
        """Whether an effect needs more than the inner term's own state."""
        return any(effect.lasting or effect.averaged for effect in self.effects)

    def inner_form(self, values: Values) -> StateSpace:
        """Give the inner term's state-space form, at full size."""
        form = self.inner.state_space(values)
        assert form is not None
        return form.at_size(*self.experience.shape)

    def state_space(self, values: Values) -> StateSpace:
        """Give the form of all the variables, at full size."""
        inner = self.inner_form(values)
        form, impact = self.extended(inner, values)
        from_inner = sandwich(impact, inner.shock_covariance, impact)
        return form._replace(shock_covariance=form.shock_covariance + from_inner)

    def extended(
        self, inner: StateSpace, values: Values
    ) -> tuple[StateSpace, Float[Array, "strata periods state inner"]]:
        """Give the form without the inner term's shocks, and their impact on its state.

        The state is the inner term's, followed by what the effects add:

        - For each lasting effect, the sum so far of the shocks times that effect.
        - If any effect is averaged, a walk's value at the end of the period less its mean over it.
          For a Brownian motion whose step has the variance `P`, that difference has the variance
          `P / 3`, and the covariance `P / 2` with the step. So it is half the step plus an
          independent part with the variance `P / 3 - P / 4 = P / 12`. This gives equation (12).
        """
        dtype = values.dtype
        n_strata, n_periods = self.experience.shape
        n_inner = inner.size
        any_averaged = any(effect.averaged for effect in self.effects)

        # Each added state takes a share of the inner term's first shock, and lasts or does not.
        shares = []
        persistence = []
        for effect in self.effects:
            if effect.lasting:
                shares.append(effect(values) * (self.experience >= 0))
                persistence.append(1)
        if any_averaged:
            shares.append(jnp.asarray(0.5 * (self.experience > 0), dtype))
            persistence.append(0)
        n_states = n_inner + len(shares)
        unit = np.eye(n_states, dtype=dtype)
        impact = jnp.broadcast_to(unit[:, :n_inner], (n_strata, n_periods, n_states, n_inner))
        for state, share in enumerate(shares, start=n_inner):
            impact += share[..., None, None] * np.outer(unit[state], unit[0, :n_inner])

        own_shocks = jnp.zeros((n_strata, n_periods, n_states, n_states), dtype)
        if any_averaged:
            steps = inner.shock_covariance[..., 0, 0] * (self.experience > 0)
            # The period of entry has no step, so its mean varies as the next one's does.
            at_entry = jnp.roll(steps, -1, axis=1) * (self.experience == 0)
            own_shocks += (steps / 12 + at_entry / 3)[..., None, None] * np.diag(unit[-1])

        transition = block_diagonal(inner.transition, np.diag(np.array(persistence, dtype)))
        observation = self._observation(inner, n_states, values)
        return StateSpace(transition, own_shocks, observation), impact

    def _observation(
        self, inner: StateSpace, n_states: int, values: Values
    ) -> Float[Array, "strata columns state"]:
        """Say how each variable reads the extended state."""
        n_inner = inner.size
        unit = np.eye(n_states, dtype=values.dtype)
        at_end = inner.observation @ unit[:n_inner]  # the component at the end of the period
        rows = [jnp.zeros_like(at_end)] * self.n_variables
        lasting_states = iter(unit[n_inner:])
        for effect in self.effects:
            if effect.lasting:
                rows[effect.variable] += next(lasting_states)
                continue
            seen = at_end
            if effect.averaged:
                seen = at_end - inner.observation[..., :1] * unit[-1]
            rows[effect.variable] += effect(values)[..., None] * seen
        return jnp.stack(rows, axis=2).reshape(len(at_end), -1, n_states)


def sandwich(
    left: Float[Array, "*stack a i"],
    covariance: Float[Array, "*stack i j"],
    right: Float[Array, "*stack b j"],
) -> Float[Array, "*stack a b"]:
    """Give `left @ covariance @ right'`, in a form that XLA fuses, since the matrices are tiny."""
    half = (left[..., :, :, None] * covariance[..., None, :, :]).sum(axis=-2)
    return (half[..., :, None, :] * right[..., None, :, :]).sum(axis=-1)


class _ScaledTerm(Term):
    """The inner term's covariance, times the effects at the two dates: equation (10)."""

    process: TermWithEffects
    width: int = eqx.field(static=True)

    def tables(self, values: Values) -> tuple[PyTree, list[DateTable]]:
        sizes = [effect(values)[:, -self.width :] for effect in self.process.effects]
        return self.process.inner.tables(values), sizes

    def lookup(self, tables: tuple[PyTree, list[DateTable]], cells: Cells) -> ByCell:
        inner_tables, sizes = tables
        covariance = self.process.inner.lookup(inner_tables, cells)
        for date, variable in zip((cells.s, cells.t), variables_of(cells), strict=True):
            effect_at_date = sum(
                read(size, cells, date) * (variable == effect.variable)
                for effect, size in zip(self.process.effects, sizes, strict=True)
            )
            covariance = covariance * effect_at_date
        return covariance

    def state_space(self, values: Values) -> StateSpace | None:
        return self.process.state_space(values) if self.has_shocks else None

    @property
    def has_shocks(self) -> bool:
        return self.process.inner.has_shocks

    @property
    def by_dates_alone(self) -> bool:
        return self.process.inner.by_dates_alone


def as_term(process: TermWithEffects, declaration: Declaration) -> Term:
    """Choose how to work out the covariances: by scaling, unless the effects add states."""
    if process.adds_states:
        return StateSpaceTerm(process, declaration.grid.width)
    return _ScaledTerm(process, declaration.grid.width)


def bind_effects(
    effects: Mapping[int, Effect], declaration: Declaration, bind: Callable[[Declaration], Term]
) -> TermWithEffects:
    """Declare a component's own parameters with `bind`, and then those of its effects."""
    grid = declaration.grid
    if not on_several_clocks(effects, grid):
        grid = grid.on_clock_of(next(iter(effects)))
    slots_before = len(declaration.slots)
    equations_before = len(declaration.equations)
    declaration.grid = replace(grid, acted_on=tuple(effects))
    declaration.lasts = any(effect.lasting for effect in effects.values())
    declaration.effects_move = any(
        not effect.lasting and (effect.varies or effect.size in declaration.varying.formulas)
        for effect in effects.values()
    )
    inner = bind(declaration)
    differenced_out = len(declaration.slots) == slots_before

    words = effect_words(effects, grid.variables)
    declaration.words += words
    for number in range(equations_before, len(declaration.equations)):
        equation = declaration.equations[number]
        declaration.equations[number] = equation._replace(effects=words.strip(", "))
    declaration.gibbs_role = None
    if declaration.lasts:
        if not inner.has_shocks:
            raise JaxcovError(
                "A component of your own has a covariance but no shocks, so none can last. Use "
                "a plain effect."
            )
        declaration.reads_entry = True
        declaration.couple()
    if declaration.within_period is None and any(effect.averaged for effect in effects.values()):
        raise JaxcovError(
            f"Only a random walk without growth, or white noise, can be averaged, not "
            f"{declaration.words}. Treat the data as means of shorter periods instead (means_of)."
        )
    if declaration.lasts and declaration.reads_reports:
        raise JaxcovError('A lasting effect counts experience from entry. Use clock="entry".')
    is_walk = declaration.within_period == "walk"
    declaration.reads_entry |= is_walk

    bound_effects = []
    for variable, effect in effects.items():
        size = _declare_size(declaration, variable, effect, differenced_out)
        averaged = effect.averaged and is_walk  # the average of white noise is white noise
        bound_effects.append(BoundEffect(size, variable, effect.lasting, averaged))
    experience = grid.experience
    if declaration.is_member and is_walk:  # its level is drawn when the first relative enters
        experience = grid.periods - grid.first_entry[:, None]
    return TermWithEffects(inner, tuple(bound_effects), experience, len(grid.variables))


def on_several_clocks(effects: Mapping[int, Effect], grid: Grid) -> bool:
    """Whether the variables that have these effects enter at different dates."""
    return bool(np.ptp(grid.delays[:, list(effects)], axis=1).any())


def _declare_size(
    declaration: Declaration, variable: int, effect: Effect, differenced_out: bool
) -> ParameterBlock | Float[np.ndarray, ""]:
    """Declare a free effect, under a name with no prefix so that components can share it."""
    if not isinstance(effect.size, str):
        return np.array(effect.size)
    if differenced_out:  # nothing is left of the component to have an effect
        return np.array(0.0)
    grid = replace(declaration.grid.on_clock_of(variable), acted_on=(variable,))
    first_seen = np.array(grid.first_seen)
    if not effect.lasting:
        used = grid.between(first_seen) & np.isin(grid.periods, grid.own_waves)
    elif grid.differenced:  # changes show only the shocks after each stratum's first wave
        used = grid.between(first_seen + 1)
    else:
        used = grid.between(grid.entry)
    unprefixed = replace(declaration, grid=grid, prefix="", variations=[], by_experience=[])
    slot = Slot(effect.size, "shape", _EFFECT_STARTS, shared=True)
    block = unprefixed.spread(slot, effect.by, used)
    declaration.reads_entry |= unprefixed.reads_entry
    return block
