"""A term whose covariances are worked out from its state-space form."""

from typing import Protocol

import equinox as eqx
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
    """

    process: HasStateSpace
    width: int = eqx.field(static=True)

    def state_space(self, values: Values) -> StateSpace:
        return self.process.state_space(values)

    def tables(self, values: Values) -> WholeTable:
        """Work out `C(s, t)`. The entries with `s > t` mean nothing."""
        transition, shock_covariance, observation = self.state_space(values)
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


def entries_of(table: WholeTable, cells: Cells) -> ByCell:
    """Read each cell's entry, by its position in the flattened table."""
    width, n_variables = table.shape[-2:]
    variable_s, variable_t = variables_of(cells)
    place = stratum_of(cells)
    place = (place * width + column_of(cells, cells.s)) * n_variables + variable_s
    place = (place * width + column_of(cells, cells.t)) * n_variables + variable_t
    return take(table.ravel(), place)


def block_diagonal(
    first: Float[AnyArray, "a a"], second: Float[AnyArray, "b b"]
) -> Float[AnyArray, "a+b a+b"]:
    """Join the transitions of two states. The result stays NumPy's if both are."""
    xp = np if isinstance(first, np.ndarray) and isinstance(second, np.ndarray) else jnp
    corner = np.zeros((len(first), len(second)), first.dtype)
    return xp.block([[first, corner], [corner.T, second]])
