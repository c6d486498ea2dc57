"""A component laid on a grid: pure functions from its values to covariances.

Shapes throughout `models` use these axes:

    strata    people who share a cohort and an entry period
    periods   all of `Grid.periods`, from the earliest entry to the last wave
    dates     the last `Grid.width` of those, from the first wave on
    cells     pairs of dates for one person, in any shape
    values    a component's own parameters, in the order that it declared them

An axis marked `#` has length 1 where nothing varies along it.
"""

from __future__ import annotations

import abc
from dataclasses import dataclass, field, replace
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, PyTree, Shaped

from jaxcov.models.cells import Cells, column_of, stratum_of
from jaxcov.models.user_code import Program
from jaxcov.runtime.arrays import AnyArray

Values = Float[Array, " values"]
PeriodTable = Float[Array, "#strata #periods"]
DateTable = Float[Array, "#strata #dates"]
ByCell = Float[Array, "*#cells"]

# A matrix of 0s and 1s with up to so many entries is faster to multiply by than a lookup is.
_LARGEST_SELECTION = 4096


class StateSpace(NamedTuple):
    """`state = transition @ previous + shock` and `y = observation @ state`, over `Grid.periods`.

    The state is 0 before the first period. A process's initial condition is its first shock. With
    several variables, `observation` has a row for each period and, within it, each variable. A
    `transition` that varies has axes of strata and periods too, and leads into each period.
    """

    transition: Float[AnyArray, "*when state state"]  # NumPy's if no parameter moves it
    shock_covariance: Float[AnyArray, "#strata #periods state state"]
    observation: Float[AnyArray, "#strata #columns state"]

    @property
    def size(self) -> int:
        """The number of elements in the state."""
        return self.transition.shape[-1]

    @property
    def varies(self) -> bool:
        """Whether the transition is by stratum and period."""
        return self.transition.ndim > 2

    def at_size(self, n_strata: int, n_periods: int, n_variables: int = 1) -> "StateSpace":
        """Broadcast the form to its full size, with no axis left at length 1."""
        size = self.size
        shape = (n_strata, n_periods, size, size)
        return StateSpace(
            jnp.broadcast_to(self.transition, shape) if self.varies else self.transition,
            jnp.broadcast_to(self.shock_covariance, shape),
            jnp.broadcast_to(self.observation, (n_strata, n_periods * n_variables, size)),
        )


@dataclass(frozen=True, eq=False)
class Autoregression:
    """`scale[h] * (weights[0] * w[h] + weights[1] * w[h - 1] + ...)`, with `w` a scalar AR(1).

    `shocks` are the variances of what is new in `w`, from the oldest lag needed at entry.
    """

    name: str
    rho: float | Float[np.ndarray, " ages"]  # if it varies, that which leads into each age
    shocks: Float[np.ndarray, " ages+lags"]
    weights: Float[np.ndarray, " lags+1"]
    scale: Float[np.ndarray, " ages"]

    @property
    def is_fixed(self) -> bool:
        """Whether `w` is a type that is drawn once and never changes."""
        return bool(np.all(self.rho == 1)) and not self.shocks[1:].any()

    @property
    def is_persistent(self) -> bool:
        """Whether `w` is an autoregression or a walk, and neither a type nor white noise."""
        return bool(np.any(self.rho != 0)) and not self.is_fixed


class GibbsForm(NamedTuple):
    """A term as the Gibbs sampler reads it: `root` for fixed effects, and the rest for shocks."""

    root: Float[AnyArray, "effects effects"] = None  # the Cholesky factor of their covariance
    rho: Float[AnyArray, ""] = None
    variance: Float[AnyArray, " #periods"] = None
    initial: Float[AnyArray, " #periods"] = None  # the variance of an AR(1)'s first value


class Entrant(NamedTuple):
    """How a shared state-space form serves a relative who enters later than the first."""

    is_reached: Bool[AnyArray, "strata periods"]  # by that period's shocks
    reading: Float[AnyArray, "strata state state"] = None  # from the state to their own


class Term(eqx.Module):
    """One component's part of the covariance `C(s, t)`, on a given grid.

    It comes in two steps, so that derivatives cost little. `tables` does the work that depends on
    many parameters once per stratum and period, and `lookup` combines a few table entries for each
    of the far more numerous cells.
    """

    @abc.abstractmethod
    def tables(self, values: Values) -> PyTree:
        """Work out all that `lookup` needs from the parameters."""

    @abc.abstractmethod
    def lookup(self, tables: PyTree, cells: Cells) -> ByCell:
        """Give the covariance in each cell."""

    def state_space(self, values: Values) -> StateSpace | None:
        """Give the law of motion, or None if the term has only a covariance."""
        return None

    @property
    def has_shocks(self) -> bool:
        """Whether it has a state-space form, and so responses, and not only a covariance."""
        return type(self).state_space is not Term.state_space

    def entrant(
        self, experience: Int[np.ndarray, "strata periods"], delay: Int[np.ndarray, " strata"]
    ) -> Entrant:
        """Say how it serves someone who enters `delay` periods after its own `experience` is 0."""
        return Entrant(experience >= delay[:, None])

    def autoregressions(self, form: StateSpace, prefix: str, part: str) -> list[Autoregression]:
        """Split a steady term into independent parts, given its form for one cohort from entry.

        A single part is named `part`. The names of several start with `prefix`.
        """
        raise NotImplementedError

    def gibbs_form(self, values: Values) -> GibbsForm:
        """Give the term as the Gibbs sampler reads it, if its declaration has a `gibbs_role`."""
        raise NotImplementedError

    @property
    def separable(self) -> bool:
        """Whether it is a `FactoredTerm` whose weights depend on the lag alone."""
        return False

    @property
    def by_dates_alone(self) -> bool:
        """Whether its `lookup` reads only a cell's stratum, dates and variables."""
        return self.separable


class FactorPair(NamedTuple):
    """A table by stratum and the earlier date, and what to multiply its entry by in each cell."""

    table: DateTable
    weight: ByCell | float


class FactoredTerm(Term):
    """A term whose covariance is a short sum of products, which `models.products` makes use of.

    For a person in stratum `z`, the sum runs over the term's `factors`:

        C(s, t) = later[t] * sum_j table_j[z, s] * weight_j(cell)
    """

    width: int = eqx.field(static=True, kw_only=True)  # the number of dates
    # Their product is `later`. It is a factor of each table too, at the earlier date.
    loadings: tuple[ParameterBlock, ...] = eqx.field(kw_only=True)
    # Whether the factors' weights depend on a parameter, as `rho ** lag` does. On one at most.
    decays: ClassVar[bool] = False

    @abc.abstractmethod
    def factors(self, tables: PyTree, cells: Cells) -> list[FactorPair]:
        """Pair each table with its weight in these cells."""

    @abc.abstractmethod
    def later(self, tables: PyTree) -> Float[Array, "1 dates"] | None:
        """Give the loading at the later date, which multiplies the whole sum, if there is one."""

    def with_room(self, n_strata: int, n_periods: int, width: int) -> "FactoredTerm":
        """Pad the term with more strata at the end, and more periods and dates at the start.

        Its covariances stay the same. An array outside a `ParameterBlock` counts the periods since
        some start, so it is padded with -1, which means that nothing has started.
        """

        def margins(table: Shaped[np.ndarray, "#strata #periods ..."]) -> list[tuple[int, int]]:
            strata, periods = table.shape[:2]
            widths = [(0, 0)] * table.ndim
            if strata > 1:
                widths[0] = (0, n_strata - strata)
            if periods > 1:
                widths[1] = (n_periods - periods, 0)
            return widths

        def padded(part: PyTree) -> PyTree:
            if isinstance(part, ParameterBlock):
                return jax.tree.map(lambda table: np.pad(table, margins(table), "edge"), part)
            return np.pad(part, margins(part), constant_values=-1)

        roomy = jax.tree.map(padded, self, is_leaf=lambda part: isinstance(part, ParameterBlock))
        return replace(roomy, width=width)

    def lookup(self, tables: PyTree, cells: Cells) -> ByCell:
        pairs = self.factors(tables, cells)
        total = add_up([read(table, cells, cells.s) * weight for table, weight in pairs])
        loading = self.later(tables)
        if loading is None:
            return total
        return total * read(loading, cells, cells.t)

    @property
    def separable(self) -> bool:
        return True


# A model has a dozen of these, and a plain dataclass is far quicker to make and to flatten.
@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class ParameterBlock:
    """A run of a term's values, such as `var_shock` in each year, and where each applies.

    A block of one constant has neither an `index` nor a `basis`.
    """

    first: int = field(metadata={"static": True})
    count: int = field(metadata={"static": True})
    index: Int[AnyArray, "#strata #periods"] = None  # which value applies
    basis: Float[AnyArray, "strata periods count"] = None  # or the weight of each value
    # With a formula, `basis` holds the columns that it reads.
    formula: Program | None = field(metadata={"static": True}, default=None)

    @property
    def is_constant(self) -> bool:
        """Whether it is one value, which applies everywhere."""
        return self.count == 1 and self.formula is None

    def own(self, values: Shaped[AnyArray, " values"]) -> Shaped[AnyArray, " count"]:
        """Pick this block's run out of all the term's values."""
        return values[self.first : self.first + self.count]

    def __call__(self, values: Float[AnyArray, " values"]) -> Float[AnyArray, "#strata #periods"]:
        """Give the value that applies in each stratum and period."""
        if self.formula is not None:
            return self.formula.run(jnp.asarray(self.own(values)), self.basis)
        if self.basis is not None:
            return self.basis.astype(values.dtype) @ self.own(values)
        if self.index is not None:
            return spread(jnp.asarray(self.own(values)), self.index)
        return self.own(values).reshape(1, 1)


def add_up(parts: list[Float[Array, "*#shape"]]) -> Float[Array, "*shape"]:
    """Add arrays without the 0 that `sum` starts from, which a kernel would really add."""
    return sum(parts[1:], parts[0])


def product(blocks: tuple[ParameterBlock, ...], values: Values) -> PeriodTable:
    """Multiply several kinds of loading. The product of none is 1."""
    result = jnp.ones((1, 1), values.dtype)
    for block in blocks:
        result = result * block(values)
    return result


def symmetric(
    first: PeriodTable, covariance: PeriodTable, second: PeriodTable
) -> Float[Array, "#strata #periods 2 2"]:
    """Stack two variances and their covariance into a matrix for each stratum and period."""
    rows = [jnp.stack([first, covariance], -1), jnp.stack([covariance, second], -1)]
    return jnp.stack(rows, -1)


def take(
    vector: Shaped[Array, "entries ..."], index: Int[AnyArray, "*index"]
) -> Shaped[Array, "..."]:
    """Give `vector[index]` without checks, for an index that is in range and not negative."""
    return vector.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def spread(table: Float[Array, " entries"], index: Int[AnyArray, "*cells"]) -> ByCell:
    """Give `table[index]`. If both are small, it is done as a product with 0s and 1s."""
    if len(table) * index.size > _LARGEST_SELECTION:
        return take(table, index)
    chosen = jnp.arange(len(table), dtype=index.dtype)[:, None] == index.ravel()
    return jnp.matmul(table, chosen.astype(table.dtype), precision="highest").reshape(index.shape)


def read(table: DateTable, cells: Cells, date: Int[AnyArray, "*cells"]) -> ByCell:
    """Read a table's entry for each cell's stratum, at `date`."""
    n_strata, width = table.shape
    if table.size == 1:
        return table[0, 0]
    row = stratum_of(cells) * width if n_strata > 1 else 0
    column = column_of(cells, date) if width > 1 else 0
    return spread(table.ravel(), row + column)


def delayed(table: PeriodTable, periods: int) -> PeriodTable:
    """Give each period the value from `periods` earlier. The first stands for all before it."""
    if periods == 0 or table.shape[1] == 1:
        return table
    return jnp.pad(table, ((0, 0), (periods, 0)), mode="edge")[:, :-periods]
