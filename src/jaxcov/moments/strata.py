"""Cuts a panel, or any part of one, into blocks of people from one stratum."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Int

from jaxcov.data.histories import Histories, Outline, People
from jaxcov.moments.covariances import Covariances, PeopleBlock


@dataclass(frozen=True, eq=False)
class Strata:
    """Cuts any part of a panel into blocks. It holds no people, so it may go to a worker."""

    outline: Outline
    statistic: Covariances

    def __len__(self) -> int:
        return len(self.outline.strata)

    @property
    def dates(self) -> Int[np.ndarray, " dates"]:
        return self.outline.waves[self.statistic.lost :].astype(np.int64)

    @cached_property
    def first_waves(self) -> Int[np.ndarray, " strata"]:
        """No pool of a stratum needs the waves before these positions."""
        entered = np.searchsorted(self.outline.waves, self.outline.strata[:, 1])
        return np.maximum(entered - self.statistic.lost, 0)

    @property
    def offset(self) -> float:
        """Taken off y before centred products, so that large levels do not cost digits."""
        return 0.0 if self.statistic.raw_products or self.outline.controls else self.outline.level

    def members(self, histories: Histories) -> list[np.ndarray]:
        """For each stratum, the positions of its people."""
        cohorts, entries = self.outline.strata.T
        span = np.ptp(entries) + 1
        cohort = 0 if histories.cohort is None else histories.cohort
        stratum = np.searchsorted(span * cohorts + entries, span * cohort + histories.entry)
        order = np.argsort(stratum, kind="stable")
        return np.split(order, np.searchsorted(stratum[order], np.arange(1, len(self))))

    def blocks(
        self, histories: Histories, size: int, among: np.ndarray | None = None
    ) -> Iterator[tuple[int, np.ndarray]]:
        """A stratum and up to `size` of its people, of those marked in `among`."""
        for stratum, members in enumerate(self.members(histories)):
            for people in in_blocks(members if among is None else members[among[members]], size):
                yield stratum, people

    def block(self, histories: Histories, stratum: int, people: np.ndarray) -> PeopleBlock:
        return PeopleBlock.of(self.rows(histories, stratum, people), self.offset, np)

    def rows(self, histories: Histories, stratum: int, people: np.ndarray) -> PeopleBlock:
        """As they are stored, for `PeopleBlock.of`."""
        unit, weight, reports = histories.cluster, histories.weight, histories.experience
        rows = PeopleBlock(histories.y, None, unit, np.array(stratum), weight, reports).take(people)
        return rows._replace(unit=people) if unit is None else rows

    def by_stratum(self, source: Int[np.ndarray, "pools 3"]) -> list[np.ndarray]:
        """The pools of each."""
        order = np.argsort(source[:, 0], kind="stable")
        return np.split(order, np.searchsorted(source[order, 0], np.arange(1, len(self))))


def sampling_units(histories: Histories) -> Int[np.ndarray, " people"]:
    """Each person's cluster, or else their own position."""
    return np.arange(len(histories.y)) if histories.cluster is None else histories.cluster


def count_units(histories: Histories) -> int:
    return int(sampling_units(histories).max(initial=-1)) + 1


def unit_numbers(histories: Histories) -> Int[np.ndarray, " units"]:
    """In the whole panel, for each of this block's units."""
    return np.arange(count_units(histories)) if histories.units is None else histories.units


def unit_labels(people: People) -> np.ndarray:
    """Each person's id, or each cluster's label, in the order of their numbers."""
    numbers, labels = zip(*people.map(_labelled_units, "Listing people"), strict=True)
    return np.concatenate(labels)[np.argsort(np.concatenate(numbers))]


def _labelled_units(histories: Histories) -> tuple[np.ndarray, np.ndarray]:
    numbers = unit_numbers(histories)
    labels = histories.ids if histories.cluster is None else histories.cluster_labels
    return numbers, numbers if labels is None else labels


def design_rows(histories: Histories) -> Int[np.ndarray, "people waves"]:
    """The first stage's row for each observation; meaningless where there is none."""
    seen = ~np.isnan(histories.y)
    return np.cumsum(seen, dtype=np.int32 if seen.size < 2**31 else None).reshape(seen.shape) - 1


def in_blocks(people: np.ndarray, size: int) -> Iterator[np.ndarray]:
    for first in range(0, len(people), size):
        yield people[first : first + size]
