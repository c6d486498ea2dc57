"""A component laid on a grid: pure functions from its values to covariances."""

import abc
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcov.models.cells import AnyArray, Cells, column_of, stratum_of


class StateSpace(NamedTuple):
    """`state = transition @ previous + shock` and `y = observation @ state`, over `Grid.periods`.

    The state is 0 before the first period. A process's initial condition is its first shock. With
    several variables, `observation` has a row for each period and, within it, each variable.
    """

    transition: Float[AnyArray, "state state"]  # NumPy's if it is the same whatever the parameters
    shock_covariance: Float[AnyArray, "#strata #periods state state"]
    observation: Float[AnyArray, "#strata #columns state"]

    def at_size(self, n_strata: int, n_periods: int, n_variables: int = 1) -> "StateSpace":
        size = len(self.transition)
        return StateSpace(
            self.transition,
            jnp.broadcast_to(self.shock_covariance, (n_strata, n_periods, size, size)),
            jnp.broadcast_to(self.observation, (n_strata, n_periods * n_variables, size)),
        )


@dataclass(frozen=True, eq=False)
class Autoregression:
    """`scale[h] * (weights[0] * w[h] + weights[1] * w[h - 1] + ...)`, with `w` a scalar AR(1).

    `shocks` are the variances of what is new in `w`, from the oldest lag needed at entry.
    """

    name: str
    rho: float
    shocks: Float[np.ndarray, " ages+lags"]
    weights: Float[np.ndarray, " lags+1"]
    scale: Float[np.ndarray, " ages"]

    @property
    def is_fixed(self) -> bool:
        return self.rho == 1 and not self.shocks[1:].any()

    @property
    def is_persistent(self) -> bool:
        return self.rho != 0 and not self.is_fixed


class GibbsForm(NamedTuple):
    """A term as the Gibbs sampler reads it: `root` for fixed effects, and the rest for shocks."""

    root: Float[AnyArray, "effects effects"] = None  # lower; its square is their covariance
    rho: Float[AnyArray, ""] = None
    variance: Float[AnyArray, " #periods"] = None


class Term(eqx.Module):
    """The covariance comes in two steps, so that derivatives cost little.

    `tables` does the work that depends on many parameters once per stratum and period, and
    `lookup` combines a few table entries for each of the far more numerous cells.
    """

    @abc.abstractmethod
    def tables(self, values: Array) -> Any: ...

    @abc.abstractmethod
    def lookup(self, tables: Any, cells: Cells) -> Array: ...

    def state_space(self, values: Array) -> StateSpace | None:
        return None

    @property
    def has_shocks(self) -> bool:
        """Whether it has a state-space form, and so responses, and not only a covariance."""
        return type(self).state_space is not Term.state_space

    def autoregressions(self, form: StateSpace, prefix: str, part: str) -> list[Autoregression]:
        """Independent parts that sum to a steady term, from its form for one cohort from entry."""
        raise NotImplementedError

    def gibbs_form(self, values: Array) -> GibbsForm:
        """For a term whose declaration has a `gibbs_role`."""
        raise NotImplementedError

    @property
    def separable(self) -> bool:
        """Whether it is a `FactoredTerm` whose weights depend on the lag alone."""
        return False

    @property
    def by_dates_alone(self) -> bool:
        """Whether its `lookup` reads only a cell's stratum, dates and variables."""
        return self.separable


# A table by stratum and the earlier date, and what to multiply its entry by in each cell.
Factor = tuple[Array, AnyArray]


class FactoredTerm(Term):
    """A covariance that is a short sum of products, which `models.products` makes use of."""

    # Whether the factors' weights depend on a parameter, as `rho ** lag` does. On one at most.
    decays: ClassVar[bool] = False

    @abc.abstractmethod
    def factors(self, tables: Any, cells: Cells) -> list[Factor]: ...

    @abc.abstractmethod
    def later(self, tables: Any) -> Float[Array, "1 dates"] | None:
        """The loading at the later date, which multiplies the whole sum."""

    def with_room(self, n_strata: int, n_periods: int) -> "FactoredTerm":
        """The same covariances, with more strata at the end and more periods at the start.

        A table outside a `Block` counts periods since some start, and is negative before that.
        """

        def padded(table: np.ndarray, **how: Any) -> np.ndarray:
            strata, periods = table.shape[:2]
            more = (
                (0, (n_strata - strata) * (strata > 1)),
                ((n_periods - periods) * (periods > 1), 0),
            )
            return np.pad(table, more + ((0, 0),) * (table.ndim - 2), **how)

        def field(part: Any) -> Any:
            if isinstance(part, Block):
                return jax.tree.map(partial(padded, mode="edge"), part)
            return padded(part, constant_values=-1)

        return jax.tree.map(field, self, is_leaf=lambda part: isinstance(part, Block))

    def lookup(self, tables: Any, cells: Cells) -> Array:
        parts = [read(table, cells, cells.s) * each for table, each in self.factors(tables, cells)]
        total, later = sum(parts[1:], parts[0]), self.later(tables)
        return total if later is None else total * read(later, cells, cells.t)

    @property
    def separable(self) -> bool:
        return True


class Block(eqx.Module):
    """Spreads a run of a term's values over strata and periods, in a shape that broadcasts."""

    first: int = eqx.field(static=True)
    count: int = eqx.field(static=True)
    index: AnyArray = None  # which value applies
    basis: AnyArray = None  # or the weight of each value, on a last axis

    def own(self, values: AnyArray) -> AnyArray:
        return values[self.first : self.first + self.count]

    def __call__(self, values: AnyArray) -> AnyArray:
        if self.basis is not None:
            return self.basis.astype(values.dtype) @ self.own(values)
        if self.index is not None:
            return self.own(values)[self.index]
        return self.own(values).reshape(1, 1)


def product(blocks: tuple[Block, ...], values: Array) -> Array:
    result = jnp.ones((1, 1), values.dtype)
    for block in blocks:
        result = result * block(values)
    return result


def take(vector: Array, index: AnyArray) -> Array:
    return vector.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def spread(table: Array, index: AnyArray) -> Array:
    """`take`, from a table to cells. For few of each, a product with 0s and 1s is faster."""
    if len(table) * index.size > 4096:
        return take(table, index)
    chosen = jnp.arange(len(table), dtype=index.dtype)[:, None] == index.ravel()
    return jnp.matmul(table, chosen.astype(table.dtype), precision="highest").reshape(index.shape)


def read(table: Array, cells: Cells, date: AnyArray) -> Array:
    """A table's entry for each cell. It spans the sample, or has length 1 where it is constant."""
    n_strata, width = table.shape
    if table.size == 1:
        return table[0, 0]
    row = stratum_of(cells) * width if n_strata > 1 else 0
    column = column_of(cells, date) if width > 1 else 0
    return spread(table.ravel(), row + column)


def delayed(table: Array, periods: int) -> Array:
    """Each period's value from `periods` earlier. The first period stands for all before it."""
    if periods == 0 or table.shape[1] == 1:
        return table
    return jnp.pad(table, ((0, 0), (periods, 0)), mode="edge")[:, :-periods]
