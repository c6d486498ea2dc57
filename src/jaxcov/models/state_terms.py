"""A term whose covariances are worked out from its state-space form."""

from __future__ import annotations

from typing import Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcov.models.cells import Cells, column_of, stratum_of, variables_of
from jaxcov.models.terms import ByCell, StateSpace, Term, Values, add_up, take
from jaxcov.runtime.arrays import AnyArray

WholeTable = Float[Array, "strata s variable_s t variable_t"]


class HasStateSpace(Protocol):
    """A process that can give its state-space form at full size."""

    def state_space(self, values: Values) -> StateSpace: ...


class StateSpaceTerm(Term):
    """A term with one table, of the covariance of each two variables at each two dates.

    With the transition `A`, the shocks' covariance `Q` and the observation rows `H`, the state has
    the covariance `V`, and

        V_s = A V_(s-1) A' + Q_s              C(s, t) = H_t A^(t - s) V_s H_s'

    If the transition varies, `A_t ... A_(s+1)` takes the place of its power.
    """

    process: HasStateSpace
    width: int = eqx.field(static=True)

    def state_space(self, values: Values) -> StateSpace:
        return self.process.state_space(values)

    def tables(self, values: Values) -> WholeTable:
        """Work out `C(s, t)`. The entries with `s > t` mean nothing."""
        form = self.state_space(values)
        if form.varies:
            return _by_steps(form, self.width)
        transition, shock_covariance, observation = form
        n_strata, n_periods, size, _ = shock_covariance.shape
        width = self.width
        xp = np if isinstance(transition, np.ndarray) else jnp

        # V sums A^k Q A'^k over past shocks. Each round doubles the number that are counted, with
        # `leap` as A to the power of that number, and with vec(A V A') = kron(A, A) vec(V).
        variance = shock_covariance.reshape(n_strata, n_periods, -1)
        powers = xp.eye(size, dtype=values.dtype)[None]
        leap = transition
        while len(powers) < n_periods:
            counted = len(powers)
            earlier = variance[:, :-counted] @ xp.kron(leap, leap).T
            variance += jnp.pad(earlier, ((0, 0), (counted, 0), (0, 0)))
            powers = xp.concatenate([powers, powers @ leap])
            leap = leap @ leap

        variance = variance[:, -width:].reshape(n_strata, width, 1, size, size)
        observation = observation.reshape(n_strata, n_periods, -1, size)[:, -width:]
        # These are the covariances of y at s with the state at s, and then with the state at t.
        with_state = (variance * observation[..., None, :]).sum(axis=-1)
        lags = np.maximum(np.arange(width) - np.arange(width)[:, None], 0)
        with_later = jnp.einsum("stij,zsaj->zsati", powers[lags], with_state, precision="highest")
        # The sum over the state is written out, because XLA is slow to sum over a short axis.
        rows = observation[:, None, None]
        return add_up([with_later[..., None, i] * rows[..., i] for i in range(size)])

    def lookup(self, tables: WholeTable, cells: Cells) -> ByCell:
        return entries_of(tables, cells)

    @property
    def by_dates_alone(self) -> bool:
        return True


def _by_steps(form: StateSpace, width: int) -> WholeTable:
    """Work out `C(s, t)` a period at a time, as a transition that varies needs."""
    n_strata, n_periods, size, _ = form.shock_covariance.shape
    transition = jnp.moveaxis(form.transition, 1, 0)
    shock_covariance = jnp.moveaxis(form.shock_covariance, 1, 0)
    observation = form.observation.reshape(n_strata, n_periods, -1, size)
    observation = jnp.moveaxis(observation, 1, 0)[-width:]

    def next_variance(variance: Array, period: tuple[Array, Array]) -> tuple[Array, Array]:
        matrix, shocks = period
        variance = _times(matrix, _times(matrix, variance)) + shocks
        return variance, variance

    nothing = jnp.zeros_like(shock_covariance[0])
    _, variance = jax.lax.scan(next_variance, nothing, (transition, shock_covariance))
    at_own_date = _times(observation, variance[-width:])

    def next_date(with_state: Array, date: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        """Carry the covariances of each earlier y with the state to this date, and observe it."""
        matrix, rows, is_now = date
        with_state = jnp.where(is_now[:, None, None, None], at_own_date, _times(with_state, matrix))
        return with_state, _times(with_state, rows)

    dates = (transition[-width:], observation, jnp.eye(width, dtype=bool))
    _, table = jax.lax.scan(next_date, jnp.zeros_like(at_own_date), dates)
    return jnp.einsum("tszab->zsatb", table)


def _times(
    left: Float[Array, "*#stack a i"], right: Float[Array, "*#stack b i"]
) -> Float[Array, "*stack a b"]:
    """Give `left @ right'`, with the short sum written out."""
    return add_up([left[..., i, None] * right[..., None, :, i] for i in range(left.shape[-1])])


def entries_of(table: WholeTable, cells: Cells) -> ByCell:
    """Read each cell's entry, by its position in the flattened table."""
    width, n_variables = table.shape[-2:]
    variable_s, variable_t = variables_of(cells)
    place = stratum_of(cells)
    place = (place * width + column_of(cells, cells.s)) * n_variables + variable_s
    place = (place * width + column_of(cells, cells.t)) * n_variables + variable_t
    return take(table.ravel(), place)


def block_diagonal(
    first: Float[AnyArray, "*#when a a"], second: Float[AnyArray, "*#when b b"]
) -> Float[AnyArray, "*when a+b a+b"]:
    """Join the transitions of two states. The result stays NumPy's if both are."""
    xp = np if isinstance(first, np.ndarray) and isinstance(second, np.ndarray) else jnp
    when = np.broadcast_shapes(first.shape[:-2], second.shape[:-2])
    first, second = (xp.broadcast_to(each, when + each.shape[-2:]) for each in (first, second))
    corner = np.zeros((*when, first.shape[-1], second.shape[-1]), first.dtype)
    return xp.block([[first, corner], [corner.mT, second]])
