"""Who stands behind each moment, and the linear map from a model's cells that follows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from itertools import product
from types import ModuleType
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jaxcov.models.cells import KindTable
from jaxcov.periods import Calendar
from jaxcov.runtime.arrays import AnyArray

GROUPINGS = ("time", "experience", "entry")

# In what follows, `cells` runs over the taps, and within each over the `depth` of stacked pools.
PoolIndex = Int[np.ndarray, "depth moments"]
ByCell = Int[np.ndarray, "cells moments"]
CellMeans = Float[AnyArray, "cells moments"]
# Mean experience at the earlier date and at the later one, and the mean of their product.
CellAverages = tuple[CellMeans, CellMeans, CellMeans]


@dataclass(frozen=True)
class Scheme:
    """How a set of moments was taken."""

    calendar: Calendar
    waves: tuple[int, ...]  # of the levels
    by: str = "time"
    differences: bool = False
    raw_products: bool = False
    has_experience: bool = False
    # The data are means over this many of the model's periods.
    subperiods: int = 1
    variables: tuple[str, ...] = ("y",)
    span: int | None = None  # changes are over this many periods, and not from the wave before


@dataclass(frozen=True, eq=False)
class Pools:
    """A pool is the people of one cohort and entry period who were seen in two calendar periods.

    Every moment is made of one or more. They are sorted by moment.
    """

    moment: Int[np.ndarray, " pools"]
    cohort: Int[np.ndarray, " pools"]
    entry: Int[np.ndarray, " pools"]
    s: Int[np.ndarray, " pools"]
    t: Int[np.ndarray, " pools"]
    share: Float[np.ndarray, " pools"]  # of its moment's weight
    people: Int[np.ndarray, " pools"] | None = None
    # Mean reported experience, unless it equals that since entry. Columns: at s, at t, and their
    # product. In differences each date has two ends, now and before, which makes 2 + 2 + 4.
    averages: Float[np.ndarray, "pools averages"] | None = None
    # Where in the microdata: stratum, and the positions of the two dates.
    source: Int[np.ndarray, "pools 3"] | None = None
    # With several variables, the one at `s` and the one at `t`.
    variables: Int[np.ndarray, "pools 2"] | None = None
    # With relatives or covariates, each pool's row in a table of kinds of people.
    kind: Int[np.ndarray, " pools"] | None = None
    kinds: KindTable = field(default_factory=KindTable)

    def __len__(self) -> int:
        return len(self.moment)

    def _columns(self) -> dict[str, np.ndarray]:
        columns = {each.name: getattr(self, each.name) for each in fields(self)}
        return {name: column for name, column in columns.items() if isinstance(column, np.ndarray)}

    def take(self, which: Shaped[np.ndarray, " some"]) -> Pools:
        """Take the pools at these positions, or those that a mask marks."""
        return replace(self, **{name: column[which] for name, column in self._columns().items()})

    def followed_by(self, other: Pools) -> Pools:
        """Join two lists of pools, with the columns that both have."""
        ours = self._columns()
        theirs = other._columns()
        shared = ours.keys() & theirs.keys()
        joined = {name: np.concatenate([ours[name], theirs[name]]) for name in shared}
        return Pools(**joined, kinds=self.kinds)

    @cached_property
    def stacked(self) -> tuple[PoolIndex, Bool[np.ndarray, "depth moments"]]:
        """Pool numbers with a column for each moment, and which of them are not padding."""
        sizes = np.bincount(self.moment)
        firsts = np.cumsum(sizes) - sizes
        depth = np.arange(sizes.max())[:, None]
        return firsts + np.minimum(depth, sizes - 1), depth < sizes

    @property
    def who(self) -> tuple[Int[np.ndarray, " pools"], ...]:
        """The columns that make a stratum: the cohort, the entry period and any kind."""
        if self.kind is None:
            return self.cohort, self.entry
        return self.cohort, self.entry, self.kind

    def own_entry(self, side: int) -> Int[np.ndarray, " pools"]:
        """Give the entry period of the variable at `s`, for side 0, or of that at `t`."""
        if self.kinds.delays is None or self.variables is None:
            return self.entry
        return self.entry + self.kinds.delays[self.kind, self.variables[:, side]]

    def dated_averages(self, scheme: Scheme) -> Float[np.ndarray, "pools averages"]:
        """Return `averages`, filled in from the entry dates if there are none."""
        if self.averages is not None:
            return self.averages
        at_s = [end - self.own_entry(0) for end in ends(self.s, scheme)]
        at_t = [end - self.own_entry(1) for end in ends(self.t, scheme)]
        products = [a * b for a, b in product(at_s, at_t)]
        return np.column_stack([*at_s, *at_t, *products]).astype(float)


class Tap(NamedTuple):
    """One of the cells in a pool's covariance: which end of each date, and which subperiod.

    End 0 is the date itself, and end 1 is where its change starts.
    """

    end_s: int
    end_t: int
    part_s: int
    part_t: int
    weight: float


def taps(scheme: Scheme) -> tuple[Tap, ...]:
    """List a pool's cells: one in levels, four in differences, times 16 for years of quarters."""
    sides = range(2 if scheme.differences else 1)
    parts = range(scheme.subperiods)
    return tuple(
        Tap(end_s, end_t, part_s, part_t, (-1) ** (end_s + end_t) / scheme.subperiods**2)
        for end_s, end_t, part_s, part_t in product(sides, sides, parts, parts)
    )


def ends(date: Int[np.ndarray, "*shape"], scheme: Scheme) -> list[Int[np.ndarray, "*shape"]]:
    """List the periods that a value rests on: its date and, for a change, where that starts."""
    if not scheme.differences:
        return [date]
    if scheme.span:
        return [date, date - scheme.span]
    waves = np.array(scheme.waves)
    return [date, waves[np.searchsorted(waves, date) - 1]]


def tap_dates(pools: Pools, index: PoolIndex, scheme: Scheme) -> tuple[ByCell, ByCell]:
    """Return the two model periods of every tap of `pools[index]`. Either may be the later."""
    s = ends(pools.s[index], scheme)
    t = ends(pools.t[index], scheme)
    each = taps(scheme)
    return (
        np.concatenate([s[tap.end_s] * scheme.subperiods + tap.part_s for tap in each]),
        np.concatenate([t[tap.end_t] * scheme.subperiods + tap.part_t for tap in each]),
    )


def tap_variables(
    pools: Pools, index: PoolIndex, reversed_: Bool[np.ndarray, "cells moments"]
) -> tuple[ByCell, ByCell] | None:
    """Return the variables at the earlier and at the later date of every tap."""
    if pools.variables is None:
        return None
    n_taps = len(reversed_) // len(index)
    at_s = np.tile(pools.variables[index, 0], (n_taps, 1))
    at_t = np.tile(pools.variables[index, 1], (n_taps, 1))
    return np.where(reversed_, at_t, at_s), np.where(reversed_, at_s, at_t)


def tap_weights(
    share: Float[AnyArray, "depth moments"], each: tuple[Tap, ...], xp: ModuleType
) -> Float[AnyArray, "cells moments"]:
    return xp.concatenate([share * tap.weight for tap in each])


def tap_averages(
    averages: Sequence[Float[AnyArray, "depth moments"]] | Float[np.ndarray, "_ depth moments"],
    each: tuple[Tap, ...],
    reversed_: Bool[AnyArray, "cells moments"],
    xp: ModuleType,
) -> CellAverages:
    """Turn the pools' experience averages, in the order of `Pools.averages`, into the cells'.

    With `f` subperiods, experience `x` becomes `f x + i` in subperiod `i`. So the mean of a product
    is `f^2 E[x_s x_t] + j f E[x_s] + i f E[x_t] + i j`.
    """
    n_ends = each[-1].end_s + 1
    factor = each[-1].part_s + 1
    at_s = []
    at_t = []
    products = []
    for end_s, end_t, i, j, _ in each:
        x_s = factor * averages[end_s]
        x_t = factor * averages[n_ends + end_t]
        x_st = factor**2 * averages[(2 + end_s) * n_ends + end_t]
        at_s.append(x_s + i)
        at_t.append(x_t + j)
        products.append(x_st + j * x_s + i * x_t + i * j)
    x_s = xp.concatenate(at_s)
    x_t = xp.concatenate(at_t)
    return xp.where(reversed_, x_t, x_s), xp.where(reversed_, x_s, x_t), xp.concatenate(products)
