"""One variable of some people, laid out for the facts, with its ranks and groups."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from types import ModuleType
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jaxcov.facts.distributions import Distribution
from jaxcov.facts.grouping import Axis
from jaxcov.facts.summary import PERMANENT_YEARS, QUINTILES, RECENT_YEARS, VariableSummary
from jaxcov.moments.passes import Positions, clusters_of
from jaxcov.people.histories import Histories
from jaxcov.people.marking import Mark
from jaxcov.runtime.arrays import AnyArray

# The positions of some waves. A slice copies nothing.
Waves = slice | Int[np.ndarray, " dates"]
EVERY_WAVE = slice(None)
# A share of a quintile below this is only rounding.
_ROUNDING = 1e-9
_ON_A_LIMIT = 1e-12  # a rank this near to a group's lower limit is within the group


class Terms(NamedTuple):
    """What each observation adds to the totals of a family of facts.

    The tables have 0 where there is no observation, and the first marks where there is one.
    """

    tables: Sequence[Shaped[AnyArray, "dates people"]]
    weight: Float[AnyArray, "dates people"] | None
    dates: Waves = EVERY_WAVE  # where the rows start, which settles their group and experience
    later: Waves | None = None  # where they end, if they are of two dates

    @property
    def ends(self) -> list[Waves]:
        """The one date of the rows, or both."""
        return [self.dates] if self.later is None else [self.dates, self.later]


class EarningsBlock(ABC):
    """What a family of facts reads: observed people in NumPy, or simulated ones in JAX.

    Waves go down and people across, so that sums over waves are quick.
    """

    xp: ModuleType
    waves: Int[np.ndarray, " waves"]
    y: Float[AnyArray, "waves people"]  # less `mean`, with NaN where unobserved
    mean: float
    weight: Float[AnyArray, "waves people"] | None
    experience: Int[AnyArray, "waves people"]
    ranks: Float[AnyArray, "waves people"]  # within each wave; meaningless where unobserved
    unit: Int[np.ndarray, " people"] | None  # each person's cluster

    @cached_property
    def seen(self) -> Bool[AnyArray, "waves people"]:
        return ~self.xp.isnan(self.y)

    @cached_property
    def filled(self) -> Float[AnyArray, "waves people"]:
        """`y`, with 0 where it is unobserved."""
        return self.xp.where(self.seen, self.y, 0)

    @property
    def unmoved(self) -> EarningsBlock:
        """The block as it was before any `y` was moved, to take a derivative."""
        return self

    def pairs(self, lag: int) -> tuple[Waves, Waves]:
        """Return the earlier and the later of all the waves that are `lag` periods apart."""
        (earlier,) = np.nonzero(np.isin(self.waves + lag, self.waves))
        later = np.searchsorted(self.waves, self.waves[earlier] + lag)
        return _as_slice(earlier), _as_slice(later)

    def weight_at(self, dates: Waves) -> Float[AnyArray, "dates people"] | None:
        return None if self.weight is None else self.weight[dates]

    def group_at(
        self, dates: Waves, later: Waves | None = None
    ) -> Int[np.ndarray, "dates people"] | int:
        """Return the group of each observation, or of each change. It is negative for none."""
        return 0

    @abstractmethod
    def add_over_dates(self, terms: Terms) -> Float[AnyArray, "1 terms people"]:
        """Add up each person's weighted terms."""


def observed(block: EarningsBlock) -> ObservedBlock:
    """Say that a family is only for data, and not for simulated people."""
    assert isinstance(block, ObservedBlock)
    return block


def _as_slice(positions: Int[np.ndarray, " dates"]) -> Waves:
    if len(positions) and np.ptp(positions) == len(positions) - 1:
        return slice(positions[0], positions[-1] + 1)
    return positions


@dataclass(eq=False)
class ObservedBlock(EarningsBlock):
    """Whole clusters of a panel."""

    summary: VariableSummary
    histories: Histories
    people: Positions
    y: Float[np.ndarray, "waves people"]
    original: ObservedBlock | None = None  # if `y` was moved: the block whose groups stay
    _memory: dict[Hashable, np.ndarray] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        self.xp = np
        self.waves = self.summary.waves
        self.mean = self.summary.mean
        self.unit = clusters_of(self.histories, self.people)

    @classmethod
    def of(cls, summary: VariableSummary, histories: Histories, people: Positions) -> ObservedBlock:
        y = _by_wave(histories.y, people, summary)
        y -= summary.mean
        return cls(summary, histories, people, y)

    def moved(self, wave: int, step: float) -> ObservedBlock:
        """Return the block with `step` added to everyone's y in one wave."""
        y = self.y.copy()
        y[wave] += step
        return replace(self, y=y, original=self)

    @property
    def unmoved(self) -> ObservedBlock:
        return self if self.original is None else self.original

    @cached_property
    def weight(self) -> Float[np.ndarray, "waves people"] | None:  # type: ignore[override]
        if self.histories.weight is None:
            return None
        weight = _by_wave(self.histories.cell_weights, self.people, self.summary)
        if self.summary.zeros is None:
            return weight
        # A period with no earnings may have no weight. It then takes the person's mean.
        usual = (weight * self.seen).sum(axis=0) / np.maximum(self.seen.sum(axis=0), 1)
        return np.where(self.is_zero & ~(weight > 0), usual, weight)

    @cached_property
    def experience(self) -> Int[np.ndarray, "waves people"]:
        entry = self.histories.entry[self.people]
        if self.histories.delays is not None:
            entry = entry + self.histories.delays[self.people, self.summary.variable]
        return self.waves[:, None] - entry

    @cached_property
    def ranks(self) -> Float[np.ndarray, "waves people"]:
        return self.ranks_by("current_rank")

    def ranked_by(self, kind: str) -> Float[np.ndarray, "waves people"]:
        """Return what one of the `RANKS` ranks people by."""
        if kind == "current_rank":
            return self.y
        return self.recent if kind == "rank" else self.permanent

    def ranks_by(self, kind: str) -> Float[np.ndarray, "waves people"]:
        """Rank people within each wave. It is meaningless where they have nothing to rank."""
        return _ranks(self.summary.ranked[kind], self.ranked_by(kind))

    def remembered(self, key: Hashable, work: Callable[[ObservedBlock], np.ndarray]) -> np.ndarray:
        """Do `work` on this block only once, however often it is moved."""
        if key not in self._memory:
            self._memory[key] = work(self)
        return self._memory[key]

    def codes(self, mark: Mark) -> Int[np.ndarray, "waves people"]:
        return _by_wave(self.histories.marks[mark], self.people, self.summary)

    @cached_property
    def is_zero(self) -> Bool[np.ndarray, "waves people"]:
        """Mark the periods that are known to have no earnings."""
        if self.summary.zeros is None:
            return np.zeros(self.y.shape, bool)
        return self.codes(self.summary.zeros) > 0

    @cached_property
    def earnings(self) -> Float[np.ndarray, "waves people"]:
        """`exp(y)`, with 0 in the periods that have none, and NaN where that is not known."""
        return np.where(self.is_zero, 0, np.exp(self.y))

    @cached_property
    def permanent(self) -> Float[np.ndarray, "waves people"]:
        """The log of mean earnings over three years. All must be known, and some positive."""
        length = PERMANENT_YEARS * self.histories.calendar.per_year
        back = self.waves[:, None] - self.waves
        in_window = 1.0 * ((back >= 0) & (back < length))
        # The first windows would hold earlier waves, if the panel had them.
        step = np.diff(self.waves).min(initial=length)
        is_whole = self.waves - self.waves[0] + step >= length
        n_unknown = in_window @ np.isnan(self.earnings)
        mean = in_window @ np.nan_to_num(self.earnings) / in_window.sum(axis=1)[:, None]
        return np.log(np.where(is_whole[:, None] & (n_unknown == 0) & (mean > 0), mean, np.nan))

    @cached_property
    def quintiles(self) -> Float[np.ndarray, "quintiles waves people"]:
        """The probability of being in each, if ties are broken at random. 0 where unobserved."""
        ranges = [wave.rank_ranges(y) for wave, y in zip(self.summary.levels, self.y, strict=True)]
        low, high = QUINTILES * np.nan_to_num(ranges).swapaxes(0, 1)
        number = np.arange(QUINTILES)[:, None, None]
        overlap = np.maximum(np.minimum(high, number + 1) - np.maximum(low, number), 0)
        if_untied = 1.0 * (np.minimum(np.floor(low), QUINTILES - 1) == number)
        shares = np.divide(overlap, high - low, out=if_untied, where=high > low)
        return np.where(shares > _ROUNDING, shares, 0) * self.seen

    @cached_property
    def recent(self) -> Float[np.ndarray, "waves people"]:
        """For those whose earnings are known, their mean y in the years before; else NaN."""
        back = self.waves[:, None] - self.waves
        furthest = RECENT_YEARS * self.histories.calendar.per_year
        is_recent = 1.0 * ((back > 0) & (back <= furthest))
        count = (is_recent @ self.seen) * (self.seen | self.is_zero)
        return is_recent @ self.filled / np.where(count > 0, count, np.nan)

    def group_at(
        self, dates: Waves, later: Waves | None = None
    ) -> Int[np.ndarray, "dates people"] | int:
        by = self.summary.by
        if by is None:
            return 0
        if self.original is not None:
            return self.original.group_at(dates, later)
        if later is None or not by.of_changes:
            return self._own_groups[dates]
        return self._crossed(dates, later)

    @cached_property
    def _own_groups(self) -> Int[np.ndarray, "waves people"]:
        return self._crossed(EVERY_WAVE, EVERY_WAVE)

    def _crossed(self, dates: Waves, later: Waves) -> Int[np.ndarray, "dates people"]:
        """Number the groups through the axes. Whoever lacks a value takes its last label."""
        group = np.zeros(self.y[dates].shape, np.int64)
        for axis, size, codes in zip(
            self.summary.axes, self.summary.shape, self._codes_by_axis, strict=True
        ):
            own = codes[dates if axis.dated == "earlier" else later]
            if axis.dated == "both":
                own = np.where((own < 0) | (codes[dates] < 0), -1, own != codes[dates])
            group = group * size + np.where(own < 0, size - 1, own)
        if any(axis.kind == "experience" for axis in self.summary.axes):
            group[self.experience[dates] < 0] = -1
        return group

    @cached_property
    def _codes_by_axis(self) -> list[Int[np.ndarray, "waves people"]]:
        return [np.broadcast_to(self._codes_of(axis), self.y.shape) for axis in self.summary.axes]

    def _codes_of(self, axis: Axis) -> Int[np.ndarray, "#waves #people"]:
        if axis.mark is not None:
            return self.codes(axis.mark)
        match axis.kind:
            case "time":
                return np.arange(len(self.waves))[:, None]
            case "experience":
                return self.experience
            case "cohort" if self.histories.cohort is not None:
                return self.histories.cohort[self.people]
            case "cohort":
                return np.searchsorted(self.summary.entries, self.histories.entry[self.people])
        assert self.summary.by is not None
        ranks = self.ranks_by(axis.kind) + _ON_A_LIMIT
        codes = np.searchsorted(self.summary.by.rank_limits, ranks)
        return np.where(np.isnan(self.ranked_by(axis.kind)), -1, codes)

    def add_over_dates(self, terms: Terms) -> Float[np.ndarray, "1 terms people"]:
        tables = terms.tables
        if terms.weight is not None:
            tables = [table * terms.weight for table in tables]
        return np.array([_column_sums(table) for table in tables], float)[None]


def _by_wave(
    table: Shaped[np.ndarray, "everyone columns"], people: Positions, summary: VariableSummary
) -> Shaped[np.ndarray, "waves people"]:
    return table[people, summary.variable :: len(summary.outline.variables)].T.copy()


def _column_sums(table: Shaped[np.ndarray, "dates people"]) -> Shaped[np.ndarray, " people"]:
    if table.dtype == bool:  # NumPy would widen each to 64 bits, which is much slower
        return table.view(np.uint8).sum(axis=0, dtype=np.uint16)
    return table.sum(axis=0)


def _ranks(
    distributions: Sequence[Distribution], table: Float[np.ndarray, "waves people"]
) -> Float[np.ndarray, "waves people"]:
    ranks = np.array([wave.ranks(row) for wave, row in zip(distributions, table, strict=True)])
    return np.fmax(ranks, 0, out=ranks)  # a wave with nobody has none
