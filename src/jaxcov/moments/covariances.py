"""The algebra of covariances at pairs of dates, as sums over blocks of people.

It is written once. A small sample goes through it in NumPy; a large one, and replicates, in JAX.
`pooled.py` makes a `Statistic` of it.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from types import ModuleType
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxcov.runtime.arrays import AnyArray

# A sum this small, relative to the sizes of its terms, is only rounding.
_ROUNDING = 1e-12


class PeopleBlock(NamedTuple):
    """Whole histories, with 0 wherever they are not `seen`. Covariances want one stratum's."""

    y: Float[AnyArray, "people waves"]
    seen: Bool[AnyArray, "people waves"]
    unit: Int[AnyArray, " people"]  # the cluster, or the person
    stratum: Int[AnyArray, ""]
    weight: Float[AnyArray, "people ..."] = None  # by person, or in the shape of `y`
    reports: Float[AnyArray, "people waves"] = None  # of experience

    @classmethod
    def of(cls, raw: PeopleBlock, offset: Float[AnyArray, ""], xp: ModuleType) -> PeopleBlock:
        """Make one from rows as `Histories` has them, with NaN in `y` and no `seen`."""
        seen = ~xp.isnan(raw.y)
        reports = None if raw.reports is None else xp.where(seen, raw.reports, 0.0)
        return raw._replace(y=xp.where(seen, raw.y - offset, 0.0), seen=seen, reports=reports)

    def from_wave(self, first: int) -> PeopleBlock:
        """Leave out the waves before this position."""

        def cut(table: AnyArray) -> AnyArray:
            return None if table is None else table[..., first:]

        weight = cut(self.weight) if self.has_period_weights else self.weight
        return self._replace(
            y=cut(self.y), seen=cut(self.seen), reports=cut(self.reports), weight=weight
        )

    @property
    def has_period_weights(self) -> bool:
        return self.weight is not None and self.weight.ndim == self.y.ndim

    @property
    def cell_weights(self) -> Float[AnyArray, "#people #waves"]:
        """The weights, in a shape that broadcasts against `y`."""
        if self.weight is None:
            return 1.0
        return self.weight if self.has_period_weights else self.weight[..., None]

    def take(self, people: Int[AnyArray, "*stack some"]) -> PeopleBlock:
        taken = jax.tree.map(lambda part: part[people], self._replace(stratum=None))
        return taken._replace(stratum=self.stratum)


class Series(NamedTuple):
    """The levels or the changes whose products are taken, with 0 wherever `seen` is 0."""

    y: Float[AnyArray, "people dates"]
    seen: Float[AnyArray, "people dates"]
    # Reported experience at each date and, in differences, at the wave before. May be empty.
    reports: tuple[Float[AnyArray, "people dates"], ...]


class Sums(NamedTuple):
    """Sums over the people observed at both of two dates. All but `people` are weighted."""

    people: Float[AnyArray, "*pairs"]
    weight: Float[AnyArray, "*pairs"]
    squared_weight: Float[AnyArray, "*pairs"]
    first: Float[AnyArray, "*pairs"]  # of y at the first date
    second: Float[AnyArray, "*pairs"]
    product: Float[AnyArray, "*pairs"]
    reports: tuple[Float[AnyArray, "*pairs"], ...] = ()  # in the order of `Pools.averages`

    def distinct(self, weighted: bool) -> Sums:
        """Of tables by date and date, leave out those that repeat another."""
        if weighted:
            return self._replace(second=None)
        return self._replace(weight=None, squared_weight=None, second=None)

    def at(self, read: Callable[[AnyArray, bool], AnyArray]) -> Sums:
        """Read whole sums off `distinct` tables, with `read(table, transposed)`."""
        own = jax.tree.map(lambda table: read(table, False), self)
        if own.weight is None:
            own = own._replace(weight=own.people, squared_weight=own.people)
        return own._replace(second=read(self.first, True))


class Centres(NamedTuple):
    """For each moment, its total weight and the means that a person's values are compared with."""

    weight: Float[AnyArray, " moments"]
    first: Float[AnyArray, " moments"]
    second: Float[AnyArray, " moments"]
    product: Float[AnyArray, " moments"]  # of the deviations from those two

    def take(self, moments: AnyArray) -> Centres:
        return Centres(*(part[moments] for part in self))


# From a weight for each person, and two tables of people by dates, to `a' diag(weight) b`.
CrossProduct = Callable[[AnyArray, AnyArray, AnyArray], Float[AnyArray, "*stack dates dates"]]
# From the positions of some moments' two dates, and their centres, to each person's influence.
InfluenceAt = Callable[
    [Int[AnyArray, " moments"], Int[AnyArray, " moments"], Centres],
    Float[AnyArray, "moments people"],
]


def cross_products(
    weight: Float[AnyArray, "*stack people"],
    a: Float[AnyArray, "*stack people dates"],
    b: Float[AnyArray, "*stack people dates"],
) -> Float[AnyArray, "*stack dates dates"]:
    left = (a * weight[..., None]).swapaxes(-1, -2)
    if not isinstance(left, np.ndarray):
        # Left to itself, XLA folds the transpose into a product that runs at under half the speed.
        left = jax.lax.optimization_barrier(left)
    return left @ b


def _weighted_at_later_date(
    cross: CrossProduct,
    weight: Float[AnyArray, "*stack people dates"],
    counts: Float[AnyArray, "*stack people"],
    a: Float[AnyArray, "*stack people dates"],
    b: Float[AnyArray, "*stack people dates"],
) -> Float[AnyArray, "*stack dates dates"]:
    b_is_later = np.tri(a.shape[-1], dtype=bool).T
    return b_is_later * cross(counts, a, b * weight) + ~b_is_later * cross(counts, a * weight, b)


@dataclass(frozen=True)
class Covariances:
    """What is multiplied, levels or changes, and whether about its mean. It is static in a kernel.

    With weights `w` that add to `W`, and weighted means `m`, the covariance of two dates is

        sum of w (y_s - m_s) (y_t - m_t) / W / (1 - sum of w^2 / W^2),

    over the people seen at both. With equal weights, that divides by `n - 1`.
    """

    differences: bool = False
    raw_products: bool = False  # take `sum of w y_s y_t / W` instead
    n_variables: int = 1  # the columns in a wave
    spans: tuple[int, ...] = ()  # of each column, if the data are changes already
    # For changes over a set number of periods: from the first column that has one, how many columns
    # earlier each starts, or 0 if there is no wave there.
    reach: tuple[int, ...] = ()
    unreached: int = 0  # the columns before that

    @property
    def lost(self) -> int:
        """How many of the first columns have no value of their own."""
        if self.unreached:
            return self.unreached
        return self.n_variables if self.differences else 0

    def earlier(self, width: int) -> tuple[Int[np.ndarray, " dates"], Bool[np.ndarray, " dates"]]:
        """In the last `width` columns, find where each change starts, and whether it exists."""
        now = np.arange(self.lost, width)
        reach = np.full(len(now), self.lost)
        if self.reach:
            reach = np.array(self.reach[len(self.reach) - len(now) :])
        return np.maximum(now - reach, 0), (reach > 0) & (reach <= now)

    def weights(self, block: PeopleBlock) -> Float[AnyArray, "#people #dates"]:
        """Return the weights, in a shape that broadcasts against the `series`."""
        return block.weight[..., self.lost :] if block.has_period_weights else block.cell_weights

    @property
    def n_ends(self) -> int:
        """At how many dates experience matters to one value."""
        return 2 if self.differences or self.spans else 1

    def series(self, block: PeopleBlock) -> Series:
        return self._changes(block) if self.differences else self._as_stored(block)

    def _as_stored(self, block: PeopleBlock) -> Series:
        seen = block.seen.astype(block.y.dtype)
        reports = []
        if block.reports is not None:
            reports.append(block.reports * seen)
            if self.spans:
                spans = np.array(self.spans[-block.y.shape[-1] :])
                reports.append((block.reports - spans) * seen)
        return Series(block.y * seen, seen, tuple(reports))

    def _changes(self, block: PeopleBlock) -> Series:
        now = slice(self.lost, None)
        before: slice | np.ndarray = slice(-self.lost)
        exists: int | np.ndarray = 1
        if self.reach:
            before, exists = self.earlier(block.y.shape[-1])
        level_seen = block.seen.astype(block.y.dtype)
        seen = level_seen[..., now] * level_seen[..., before] * exists
        change = (block.y[..., now] - block.y[..., before]) * seen
        if block.reports is None:
            return Series(change, seen, ())
        reports = (block.reports[..., now] * seen, block.reports[..., before] * seen)
        return Series(change, seen, reports)

    def sums(
        self,
        block: PeopleBlock,
        counts: Float[AnyArray, " people"],
        cross: CrossProduct = cross_products,
    ) -> Sums:
        """Take tables by date and date, which add over blocks. Each person counts `counts` times.

        A stack of blocks gives a stack of tables.
        """
        y, seen, reports = self.series(block)
        # These are whole numbers, which single precision holds exactly in any block.
        single = seen.astype(np.float32)
        people = cross(counts.astype(np.float32), single, single).astype(y.dtype)
        if block.weight is None:
            total_weight = people
            squared_weight = people
        elif block.has_period_weights:
            weight = self.weights(block)
            squared_weight = _weighted_at_later_date(cross, weight**2, counts, seen, seen)
            cross = partial(_weighted_at_later_date, cross, weight)
            total_weight = cross(counts, seen, seen)
        else:
            counts = counts * block.weight
            total_weight = cross(counts, seen, seen)
            squared_weight = cross(counts * block.weight, seen, seen)

        first = cross(counts, y, seen)
        reports_at_s = [cross(counts, x, seen) for x in reports]
        reports_at_t = [table.swapaxes(-1, -2) for table in reports_at_s]
        report_products = [cross(counts, x_s, x_t) for x_s in reports for x_t in reports]
        return Sums(
            people=people,
            weight=total_weight,
            squared_weight=squared_weight,
            first=first,
            second=first.swapaxes(-1, -2),
            product=cross(counts, y, y),
            reports=(*reports_at_s, *reports_at_t, *report_products),
        )

    def finish(self, sums: Sums, xp: ModuleType) -> tuple[Float[AnyArray, " moments"], Centres]:
        """Return the moments and their centres. Those on too few people are finite, but void."""
        weight = xp.where(sums.weight > 0, sums.weight, 1)
        product = sums.product / weight
        if self.raw_products:
            return product, Centres(weight, 0 * product, 0 * product, product)
        first = sums.first / weight
        second = sums.second / weight
        product = product - first * second
        freedom = xp.where(sums.people > 1, 1 - sums.squared_weight / weight**2, 1)
        return product / freedom, Centres(weight, first, second, product)

    def influence(self, block: PeopleBlock) -> InfluenceAt:
        """Return a function for each person's effect on any moments.

        It is `w ((y_s - m_s) (y_t - m_t) - c) / W`, where `c` is the mean of that product.
        """
        series = self.series(block)
        y = series.y.T.copy()
        seen = (series.seen.T > 0).copy()
        weight: AnyArray = 1 if block.weight is None else block.weight
        if block.has_period_weights:
            weight = weight[:, self.lost :].T.copy()

        def influence_at(first: AnyArray, second: AnyArray, centres: Centres) -> AnyArray:
            # NumPy does these in place, and so stays within the processor's cache.
            psi = y[first]
            other = y[second]
            psi -= centres.first[:, None]
            other -= centres.second[:, None]
            psi *= other
            psi -= centres.product[:, None]
            psi *= seen[first] & seen[second]
            own_weight = weight[second] if block.has_period_weights else weight
            psi *= own_weight / centres.weight[:, None]
            return psi

        return influence_at

    def power_sums(
        self, block: PeopleBlock, counts: Float[AnyArray, " people"], cross: CrossProduct
    ) -> dict[tuple[int, int], Float[AnyArray, "dates dates"]]:
        """Take the sums of `w^2 y_s^i y_t^j` for `own_variances`, by `(i, j)` with i >= j."""
        y, seen, _ = self.series(block)
        if block.has_period_weights:
            cross = partial(_weighted_at_later_date, cross, self.weights(block) ** 2)
        elif block.weight is not None:
            counts = counts * block.weight**2
        powers = (seen, y, y * y)
        pairs = [(0, 0), (1, 1), (2, 2)]
        if not self.raw_products:
            pairs += [(1, 0), (2, 0), (2, 1)]
        return {(i, j): cross(counts, powers[i], powers[j]) for i, j in pairs}

    def own_variances(
        self,
        sums: Callable[[int, int], Float[AnyArray, " moments"]],
        centres: Centres,
        xp: ModuleType,
    ) -> Float[AnyArray, " moments"]:
        """Add up each person's squared `influence`, from `power_sums`.

        With means `a` and `b`, and `k = a b - c`, it multiplies out
        `w^2 (y_s y_t - b y_s - a y_t + k)^2 / W^2`.
        """
        a = centres.first
        b = centres.second
        k = a * b - centres.product
        terms = [sums(2, 2), 2 * (k + a * b) * sums(1, 1), k * k * sums(0, 0)]
        if not self.raw_products:
            terms.append(b * (b * sums(2, 0) - 2 * sums(2, 1) - 2 * k * sums(1, 0)))
            terms.append(a * (a * sums(0, 2) - 2 * sums(1, 2) - 2 * k * sums(0, 1)))
        total = sum(terms)
        # Where everyone's product is the same, only rounding is left.
        is_real = total > _ROUNDING * sum(map(abs, terms))
        return xp.where(is_real, total, 0) / centres.weight**2
