"""Moments that a user writes as a JAX function of one person's history, and their `Statistic`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxcov.errors import JaxcovError
from jaxcov.facts.own_moments import HistoryBlock, HistoryStatistic
from jaxcov.facts.target_groups import Columns, Group
from jaxcov.models.user_code import require_unchanged, traced_code
from jaxcov.runtime import compiling
from jaxcov.runtime.arrays import AnyArray
from jaxcov.runtime.precision import in_float64

# Blocks are padded to a power of two that is at least this, so that few kernels are compiled.
_FEWEST_ROWS = 256


@dataclass(frozen=True)
class HistoryFunction:
    """The mean of all that `function(y, h)` returns, over all people. NaN does not count."""

    name: str
    group: Group
    function: Callable[..., AnyArray] | None = field(compare=False)  # None in a saved result
    code: str = ""  # a digest of what it computes, once it has met a panel

    def __str__(self) -> str:
        return self.group.labelled(f"{self.name}()")

    @property
    def ages(self) -> tuple[int, int] | None:
        return self.group.ages

    def traced(self, columns: Columns) -> HistoryFunction:
        """Try it on a history of this shape, and keep the digest."""
        if self.function is None:
            raise JaxcovError(f"The target {self} was a function. Give that function again.")
        try:
            return replace(self, code=self._digest(columns))
        except Exception as error:
            cause, _, _ = str(error).partition("\n")
            raise JaxcovError(
                f"The target {self} must be a JAX function of one person's y and h, and return a "
                f"number or an array. It failed with: {cause}"
            ) from error

    def _digest(self, columns: Columns) -> str:
        h = np.zeros(len(columns.waves), np.int32)
        return traced_code(self._of_person, np.zeros(h.size * len(columns.variables)), h)

    def _of_person(self, y: Float[Array, " columns"], h: Int[Array, " waves"]) -> Float[Array, "2"]:
        """Count what it returns for one person, and add that up."""
        assert self.function is not None
        history = y if len(y) == len(h) else y.reshape(len(h), -1)
        returned = self.function(history, h)
        if returned is None:
            raise TypeError("It returned nothing.")
        values = jnp.asarray(returned).astype(float)
        return jnp.stack([jnp.sum(~jnp.isnan(values)), jnp.nansum(values)])

    def terms(self, block: HistoryBlock, columns: Columns) -> Float[Array, "2 people"]:
        """The function sees NaN outside its group. A person has the mean of their weights."""
        require_unchanged(f"The target {self}", self.code, self._digest(columns))
        waves = np.array(columns.waves, np.int32)
        inside = self.group.members(columns, block.who, waves) & self.group.in_dates(columns)
        y = jnp.where(jnp.repeat(inside, len(columns.variables), axis=1), block.y, jnp.nan)
        seen = ~jnp.isnan(y)
        weights = jnp.where(seen, 1.0 if block.weight is None else block.weight, 0)
        weight = weights.sum(axis=1) / jnp.maximum(seen.sum(axis=1), 1)
        h = waves - block.who.entry[:, None].astype(np.int32)
        return jnp.where(weight > 0, weight * jax.vmap(self._of_person)(y, h).T, 0)


@compiling.kernel
def _terms(
    functions: tuple[HistoryFunction, ...], columns: Columns, block: HistoryBlock
) -> Float[Array, "moments 2 people"]:
    return jnp.stack([function.terms(block, columns) for function in functions])


@dataclass(frozen=True, eq=False)
class HistoryFunctions(HistoryStatistic):
    moments: tuple[HistoryFunction, ...]
    columns: Columns

    def terms(self, block: HistoryBlock) -> Float[AnyArray, "moments 2 people"]:
        if not isinstance(block.y, np.ndarray):
            return _terms(self.moments, self.columns, block)
        n_people = len(block.y)
        n_rows = max(1 << (n_people - 1).bit_length(), _FEWEST_ROWS)
        rows = np.arange(n_rows) % n_people
        padded = jax.tree.map(lambda leaf: leaf[rows], block._replace(unit=None))
        return np.asarray(in_float64(_terms)(self.moments, self.columns, padded))[..., :n_people]

    def from_totals(self, totals: Float[AnyArray, "moments 2"]) -> Float[AnyArray, "moments 1"]:
        with np.errstate(all="ignore"):  # it may return NaN for everyone
            return totals[:, 1:] / totals[:, :1]
