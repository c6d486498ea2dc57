"""One variable of some people, laid out for the facts, with its ranks and groups."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from types import ModuleType
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jaxcov.facts.distributions import Distribution
from jaxcov.facts.summary import QUINTILES, RANK_GROUPS, RECENT_YEARS, VariableSummary
from jaxcov.moments.passes import Positions, clusters_of
from jaxcov.people.histories import Histories
from jaxcov.runtime.arrays import AnyArray

# The positions of some waves. A slice copies nothing.
Waves = slice | Int[np.ndarray, " dates"]
EVERY_WAVE = slice(None)
# A share of a quintile below this is only rounding.
_ROUNDING = 1e-9


class Terms(NamedTuple):
    """What each observation adds to the totals of a family of facts.

    The tables have 0 where there is no observation, and the first marks where there is one.
    """

    tables: Sequence[Shaped[AnyArray, "dates people"]]
    weight: Float[AnyArray, "dates people"] | None
    dates: Waves = EVERY_WAVE  # where the rows start, which settles their group and experience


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

    def group_at(self, dates: Waves) -> Int[np.ndarray, "dates people"] | int:
        """Return the group of each observation. It is negative for none."""
        return 0

    @abstractmethod
    def add_over_dates(self, terms: Terms) -> Float[AnyArray, "groups terms people"]:
        """Add up each person's weighted terms, within groups."""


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
        return _by_wave(self.histories.cell_weights, self.people, self.summary)

    @cached_property
    def experience(self) -> Int[np.ndarray, "waves people"]:
        return self.waves[:, None] - self.histories.entry[self.people]

    @cached_property
    def ranks(self) -> Float[np.ndarray, "waves people"]:
        return _ranks(self.summary.levels, self.y)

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
        """For those who are observed, their mean in the years before. NaN for the rest."""
        back = self.waves[:, None] - self.waves
        furthest = RECENT_YEARS * self.histories.calendar.per_year
        is_recent = 1.0 * ((back > 0) & (back <= furthest))
        count = (is_recent @ self.seen) * self.seen
        return is_recent @ self.filled / np.where(count > 0, count, np.nan)

    @cached_property
    def group(self) -> Int[np.ndarray, "waves people"]:
        """It is negative for none."""
        if self.original is not None:
            return self.original.group
        return np.broadcast_to(self._find_groups(), self.y.shape)

    def _find_groups(self) -> Int[np.ndarray, "#waves #people"] | int:
        match self.summary.by:
            case "time":
                return np.arange(len(self.waves))[:, None]
            case "experience":
                return self.experience
            case "cohort" if self.histories.cohort is not None:
                return self.histories.cohort[self.people]
            case "cohort":
                return np.searchsorted(self.summary.entries, self.histories.entry[self.people])
            case "rank":
                ranks = _ranks(self.summary.recent, self.recent)
                decile = np.minimum(ranks * RANK_GROUPS, RANK_GROUPS - 1)
                return np.where(np.isnan(self.recent), -1, decile).astype(np.int64)
        return 0

    def group_at(self, dates: Waves) -> Int[np.ndarray, "dates people"] | int:
        return 0 if self.summary.by is None else self.group[dates]

    def add_over_dates(self, terms: Terms) -> Float[np.ndarray, "groups terms people"]:
        tables = terms.tables
        if terms.weight is not None:
            tables = [table * terms.weight for table in tables]
        if self.summary.by is None:
            return np.array([_column_sums(table) for table in tables], float)[None]
        n_people = len(self.people)
        n_groups = self.summary.n_groups
        group = self.group[terms.dates]
        # Those in no group go to one more, which is then dropped.
        place = np.where(group < 0, n_groups, group) * n_people + np.arange(n_people)
        size = (n_groups + 1) * n_people
        sums = [np.bincount(place.ravel(), table.ravel(), size) for table in tables]
        return np.reshape(sums, (-1, n_groups + 1, n_people)).swapaxes(0, 1)[:n_groups]


def _by_wave(
    table: Float[np.ndarray, "everyone columns"], people: Positions, summary: VariableSummary
) -> Float[np.ndarray, "waves people"]:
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
