"""Moments that a user writes as text, such as `cov(d(y)^2, lag(d(y))^2)`, and their `Statistic`.

Each is taken over every person and date with all the values that its formulas read. It is a
function of the means of a few powers of those formulas, which an exact prediction shares.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxcov.errors import JaxcovError, require_choice
from jaxcov.facts.families import correlation
from jaxcov.facts.formulas import Formula, Value, evaluate, parse_call, values_in
from jaxcov.facts.target_groups import Columns, Group, Who
from jaxcov.moments.passes import Positions, clusters_of
from jaxcov.moments.smooth import SmoothStatistic, TermSums
from jaxcov.people.histories import Histories
from jaxcov.runtime.arrays import AnyArray

# Of a central difference, in standard deviations of y. It is wide, since a comparison is not smooth
# in one person's y.
_STEP = 0.05


def _mean(x: AnyArray) -> AnyArray:
    return x


def _variance(x: AnyArray, xx: AnyArray) -> AnyArray:
    return xx - x**2


def _skewness(m1: AnyArray, m2: AnyArray, m3: AnyArray) -> AnyArray:
    return (m3 - 3 * m1 * m2 + 2 * m1**3) / _variance(m1, m2) ** 1.5


def _kurtosis(m1: AnyArray, m2: AnyArray, m3: AnyArray, m4: AnyArray) -> AnyArray:
    return (m4 - 4 * m1 * m3 + 6 * m1**2 * m2 - 3 * m1**4) / _variance(m1, m2) ** 2


def _covariance(x: AnyArray, z: AnyArray, xz: AnyArray) -> AnyArray:
    return xz - x * z


class Kind(NamedTuple):
    """A moment as a function of some means."""

    exponents: tuple[tuple[int, ...], ...]  # for each mean, that of each formula
    finish: Callable[..., AnyArray]


KINDS = {
    "mean": Kind(((1,),), _mean),
    "var": Kind(((1,), (2,)), _variance),
    "skew": Kind(((1,), (2,), (3,)), _skewness),
    "kurt": Kind(((1,), (2,), (3,), (4,)), _kurtosis),
    "cov": Kind(((1, 0), (0, 1), (1, 1)), _covariance),
    "corr": Kind(((1, 0), (0, 1), (2, 0), (0, 2), (1, 1)), correlation),
}


class HistoryBlock(NamedTuple):
    """Some people's whole histories: observed ones in NumPy, or simulated ones in JAX."""

    y: Float[AnyArray, "people columns"]  # NaN where unobserved
    weight: Float[AnyArray, "people columns"] | None  # or with one column for all
    who: Who
    unit: Int[np.ndarray, " people"] | None = None  # each person's cluster

    @classmethod
    def of(cls, histories: Histories, people: Positions) -> HistoryBlock:
        weight = None if histories.weight is None else histories.cell_weights[people]
        cohort = None if histories.cohort is None else histories.cohort[people]
        who = Who(histories.entry[people], cohort)
        return cls(histories.y[people], weight, who, clusters_of(histories, people))


@dataclass(frozen=True)
class OwnMoment:
    """One moment of one or two formulas."""

    kind: str
    formulas: tuple[Formula, ...]
    group: Group
    text: str = field(compare=False, default="")  # as it was written, without its group

    @classmethod
    def named(cls, text: str, group: Group) -> OwnMoment:
        kind, formulas = parse_call(text)
        require_choice("kind of moment", kind, KINDS)
        if len(formulas) != len(KINDS[kind].exponents[0]):
            raise JaxcovError(
                f"Could not read the target {text!r}. cov and corr take two formulas, and the "
                "others one, as in cov(y, lag(y)) and mean(d(y)^2)."
            )
        if not all(any(values_in(formula)) for formula in formulas):
            raise JaxcovError(f"The target {text!r} has a formula with no variable in it.")
        return cls(kind, formulas, group, text)

    def __str__(self) -> str:
        return self.group.labelled(self.text)

    @cached_property
    def values(self) -> list[Value]:
        """Those that it reads, from the earliest to the latest."""
        distinct = {value for formula in self.formulas for value in values_in(formula)}
        return sorted(distinct, key=lambda value: (value.offset, value.variable))

    @property
    def ages(self) -> tuple[int, int] | None:
        return self.group.ages

    @property
    def periods(self) -> int:
        """The fewest periods from entry in which it exists at all its ages."""
        date = max(self.ages[1] if self.ages else 0, -self.values[0].offset)
        return max(date + max(self.values[-1].offset, 0) + 1, 2)

    @property
    def is_of_changes(self) -> bool:
        """Whether it stays the same if a constant is added to a history."""
        draws = np.random.default_rng(0).uniform(1, 2, (len(self.values), 100))
        as_drawn = dict(zip(self.values, draws, strict=True))
        shifted = dict(zip(self.values, draws - 1.5, strict=True))
        with np.errstate(all="ignore"):
            before = [evaluate(formula, as_drawn.__getitem__, np) for formula in self.formulas]
            after = [evaluate(formula, shifted.__getitem__, np) for formula in self.formulas]
        return bool(np.allclose(before, after, equal_nan=True))

    @property
    def is_of_histories(self) -> bool:
        return False

    def dates(self, columns: Columns) -> Int[np.ndarray, " dates"]:
        """List the waves in its group from which each value that it reads falls on a wave too."""
        waves = np.array(columns.waves)
        offsets = np.array([value.offset for value in self.values])
        has_values = np.isin(waves[:, None] + offsets, waves).all(axis=1)
        return waves[has_values & self.group.in_dates(columns)]

    def weights(
        self, block: HistoryBlock, columns: Columns
    ) -> tuple[Bool[AnyArray, "people dates"], Float[AnyArray, "people dates"]]:
        """Mark who counts at each of its `dates`, and weight them as at the latest value read."""
        xp = block.y.__array_namespace__()
        dates = self.dates(columns)
        counts = self.group.members(columns, block.who, dates)
        for value in self.values:
            counts = counts & ~xp.isnan(block.y[:, column_of(value, dates, columns)])
        if block.weight is None:
            return counts, 1.0 * counts
        latest = column_of(self.values[-1], dates, columns)
        return counts, xp.where(counts, xp.broadcast_to(block.weight, block.y.shape)[:, latest], 0)

    def terms(self, block: HistoryBlock, columns: Columns) -> Float[AnyArray, "terms people"]:
        """Add up over each person's dates: their weights, and then the weighted powers."""
        xp = block.y.__array_namespace__()
        dates = self.dates(columns)
        counts, weight = self.weights(block, columns)
        read = {value: block.y[:, column_of(value, dates, columns)] for value in self.values}
        with np.errstate(all="ignore"):  # what is not finite leaves the moment without a value
            found = [evaluate(formula, read.__getitem__, xp) for formula in self.formulas]
            found = [xp.where(counts, each, 0) for each in found]
            tables = [weight]
            for exponents in KINDS[self.kind].exponents:
                table = weight
                for each, exponent in zip(found, exponents, strict=True):
                    for _ in range(exponent):
                        table = table * each
                tables.append(table)
            return xp.stack([table.sum(axis=1) for table in tables])


def column_of(
    value: Value, dates: Int[np.ndarray, " dates"], columns: Columns
) -> Int[np.ndarray, " dates"]:
    """Find where a value stands in the histories, for a formula at each of these dates."""
    wave = np.searchsorted(columns.waves, dates + value.offset)
    return wave * len(columns.variables) + columns.position(value.variable)


class HistoryStatistic(SmoothStatistic):
    """Moments of whole histories. Each has totals of its own, along the axis of groups."""

    moments: tuple
    columns: Columns

    title = "Moments of your own"

    def reader(self, histories: Histories) -> Callable[[Positions], HistoryBlock]:
        return lambda people: HistoryBlock.of(histories, people)

    def derivatives(
        self, block: HistoryBlock
    ) -> Iterator[tuple[int, Float[np.ndarray, "moments terms people"]]]:
        n_variables = len(self.columns.variables)
        for variable in range(n_variables):
            own = block.y[:, variable::n_variables]
            if np.isnan(own).all():
                continue
            step = _STEP * (np.nanstd(own) or 1.0)
            for column in range(variable, block.y.shape[1], n_variables):
                move = step * (np.arange(block.y.shape[1]) == column)
                up = self.terms(block._replace(y=block.y + move))
                down = self.terms(block._replace(y=block.y - move))
                # A step may take a few values outside a logarithm's domain.
                yield column, np.nan_to_num(up - down, posinf=0, neginf=0) / (2 * step)

    def counts(self, sums: TermSums) -> Int[np.ndarray, " moments"]:
        """Count the people, or clusters, behind each."""
        return sums.n_units[:, 0]


@dataclass(frozen=True, eq=False)
class OwnMoments(HistoryStatistic):
    """Moments of one kind."""

    moments: tuple[OwnMoment, ...]
    columns: Columns

    def terms(self, block: HistoryBlock) -> Float[AnyArray, "moments terms people"]:
        xp = block.y.__array_namespace__()
        return xp.stack([moment.terms(block, self.columns) for moment in self.moments])

    def from_totals(self, totals: Float[AnyArray, "moments terms"]) -> Float[AnyArray, "moments 1"]:
        with np.errstate(all="ignore"):  # nobody may have all its values
            means = totals[:, 1:] / totals[:, :1]
            return KINDS[self.moments[0].kind].finish(*means.T)[:, None]
