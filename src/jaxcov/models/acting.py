"""Terms that act on several variables, built around the term that a component has for one."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcov.errors import JaxcovError
from jaxcov.models.cells import AnyArray, Cells, variables_of
from jaxcov.models.declaration import Declaration
from jaxcov.models.effects import Effect, effect_words
from jaxcov.models.parameters import Slot
from jaxcov.models.state_terms import StateTerm, side_by_side
from jaxcov.models.terms import Block, StateSpace, Term, read

_STARTS = (0.4, -0.3)


class Action(eqx.Module):
    """An effect on a grid."""

    size: Block | AnyArray
    variable: int = eqx.field(static=True)
    lasting: bool = eqx.field(static=True)
    averaged: bool = eqx.field(static=True)

    def __call__(self, values: Array) -> Float[Array, "#strata #periods"]:
        if isinstance(self.size, Block):
            return self.size(values)
        return jnp.full((1, 1), self.size, values.dtype)


class Acting(eqx.Module):
    """A term with its effects."""

    inner: Term
    actions: tuple[Action, ...]
    experience: AnyArray
    n_variables: int = eqx.field(static=True)

    @property
    def adds_states(self) -> bool:
        return any(action.lasting or action.averaged for action in self.actions)

    def own_form(self, values: Array) -> StateSpace:
        """The inner term's, at full size."""
        form = self.inner.state_space(values)
        assert form is not None
        return form.at_size(*self.experience.shape)

    def state_space(self, values: Array) -> StateSpace:
        own = self.own_form(values)
        form, impact = self.extended(own, values)
        return form._replace(
            shock_covariance=form.shock_covariance + carried(impact, own.shock_covariance, impact)
        )

    def extended(
        self, own: StateSpace, values: Array
    ) -> tuple[StateSpace, Float[Array, "strata periods state own"]]:
        """The form without the inner term's shocks, and how those enter its state.

        A lasting effect adds the sum of the shocks so far. Averaging adds what the period's mean
        lacks of its last value: half the shock, and an independent twelfth of its variance.
        """
        shape, size, dtype = self.experience.shape, len(own.transition), values.dtype
        lasting = [action for action in self.actions if action.lasting]
        averaged = any(action.averaged for action in self.actions)
        total = size + len(lasting) + averaged
        unit = np.eye(total, dtype=dtype)
        shares = [action(values) * (self.experience >= 0) for action in lasting]
        shares += [jnp.asarray(0.5 * (self.experience > 0), dtype)] * averaged
        impact = jnp.broadcast_to(unit[:, :size], (*shape, total, size))
        for state, share in enumerate(shares, start=size):
            impact += share[..., None, None] * np.outer(unit[state], unit[0, :size])
        rest = jnp.zeros((*shape, total, total), dtype)
        if averaged:
            steps = own.shock_covariance[..., 0, 0] * (self.experience > 0)
            # The period of entry has no step, so its mean varies as the next one's does.
            first = jnp.roll(steps, -1, axis=1) * (self.experience == 0)
            rest += (steps / 12 + first / 3)[..., None, None] * np.diag(unit[-1])
        following = own.observation @ unit[:size]
        rows = [jnp.zeros_like(following)] * self.n_variables
        states = iter(unit[size:])
        for action in self.actions:
            if action.lasting:
                rows[action.variable] += next(states)
            else:
                lacking = own.observation[..., :1] * unit[-1] * action.averaged
                rows[action.variable] += action(values)[..., None] * (following - lacking)
        memory = np.diag(np.array([1] * len(lasting) + [0] * averaged, dtype))
        observation = jnp.stack(rows, axis=2).reshape(shape[0], -1, total)
        return StateSpace(side_by_side(own.transition, memory), rest, observation), impact


def carried(left: Array, covariance: Array, right: Array) -> Array:
    """`left @ covariance @ right'`, in a form that XLA fuses, since the matrices are tiny."""
    half = (left[..., :, :, None] * covariance[..., None, :, :]).sum(axis=-2)
    return (half[..., :, None, :] * right[..., None, :, :]).sum(axis=-1)


class _Scaled(Term):
    """The inner term's covariance, times the effects at the two dates."""

    acting: Acting
    width: int = eqx.field(static=True)

    def tables(self, values: Array) -> Any:
        sizes = [action(values)[:, -self.width :] for action in self.acting.actions]
        return self.acting.inner.tables(values), sizes

    def lookup(self, tables: Any, cells: Cells) -> Array:
        covariance, sizes = self.acting.inner.lookup(tables[0], cells), tables[1]
        for date, variable in zip((cells.s, cells.t), variables_of(cells), strict=True):
            covariance = covariance * sum(
                read(size, cells, date) * (variable == action.variable)
                for action, size in zip(self.acting.actions, sizes, strict=True)
            )
        return covariance

    def state_space(self, values: Array) -> StateSpace | None:
        return self.acting.state_space(values) if self.has_shocks else None

    @property
    def has_shocks(self) -> bool:
        return self.acting.inner.has_shocks

    @property
    def by_dates_alone(self) -> bool:
        return self.acting.inner.by_dates_alone


def as_term(acting: Acting, declaration: Declaration) -> Term:
    kind = StateTerm if acting.adds_states else _Scaled
    return kind(acting, declaration.grid.width)


def lay_effects(
    effects: Mapping[int, Effect], declaration: Declaration, bind: Callable[[Declaration], Term]
) -> Acting:
    """`bind` declares the component's own parameters, and those of the effects follow."""
    grid, first, said = declaration.grid, len(declaration.slots), len(declaration.equations)
    declaration.grid = replace(grid, acted_on=tuple(effects))
    declaration.lasts = any(effect.lasting for effect in effects.values())
    declaration.effects_move = any(e.varies and not e.lasting for e in effects.values())
    inner = bind(declaration)
    declaration.words += (words := effect_words(effects, grid.variables))
    declaration.equations[said:] = [line + words for line in declaration.equations[said:]]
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
    is_empty, walks = len(declaration.slots) == first, declaration.within_period == "walk"
    declaration.reads_entry |= walks
    actions = tuple(
        Action(
            _size(declaration, v, effect, is_empty), v, effect.lasting, effect.averaged and walks
        )
        for v, effect in effects.items()
    )
    return Acting(inner, actions, grid.experience, len(grid.variables))


def _size(
    declaration: Declaration, variable: int, effect: Effect, is_empty: bool
) -> Block | np.ndarray:
    if not isinstance(effect.size, str):
        return np.array(effect.size)
    if is_empty:  # differencing has removed the whole component
        return np.array(0.0)
    grid = replace(declaration.grid, acted_on=(variable,))
    used = grid.between(np.array(grid.first_seen)) & np.isin(grid.periods, grid.own_waves)
    if effect.lasting:  # changes show only the shocks after each stratum's first wave
        used = grid.between(np.array(grid.first_seen) + 1 if grid.differenced else grid.entry)
    unprefixed = replace(declaration, grid=grid, prefix="", variations=[])
    block = unprefixed.spread(Slot(effect.size, "shape", _STARTS, shared=True), effect.by, used)
    declaration.reads_entry |= unprefixed.reads_entry
    return block
