"""Cuts a panel into blocks of people from one stratum, and numbers its sampling units.

A stratum is the people of one cohort and entry period; for relatives, of one entry period each. A
sampling unit is a cluster, or a person.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Int, Shaped

from jaxcov.moments.covariances import Covariances, PeopleBlock
from jaxcov.people.histories import Histories, Outline, People


@dataclass(frozen=True, eq=False)
class Strata:
    """Cuts any part of a panel into blocks. It holds no people, so it may go to a worker."""

    outline: Outline
    statistic: Covariances

    def __len__(self) -> int:
        return len(self.outline.strata)

    @property
    def dates(self) -> Int[np.ndarray, " dates"]:
        """The period of each column that has a level, or a change, of its own."""
        return self.outline.waves[self.statistic.lost :].astype(np.int64)

    @cached_property
    def first_waves(self) -> Int[np.ndarray, " strata"]:
        """No pool of a stratum needs the waves before these positions."""
        entered = np.searchsorted(self.outline.waves, self.outline.strata[:, 1])
        return np.maximum(entered - self.statistic.lost, 0)

    @property
    def offset(self) -> float:
        """It is taken off y before centred products, so that large levels do not cost digits."""
        if self.statistic.raw_products or self.outline.controls:
            return 0.0
        return self.outline.level

    def of_people(
        self, histories: Histories, people: Int[np.ndarray, " people"] | slice = slice(None)
    ) -> Int[np.ndarray, " people"]:
        """Return each person's stratum, as a position in `outline.strata`."""
        cohort = None if histories.cohort is None else histories.cohort[people]
        delays = None if histories.delays is None else histories.delays[people]
        return self.outline.strata_of(cohort, histories.entry[people], delays)

    def members(
        self, histories: Histories, people: Int[np.ndarray, " people"] | None = None
    ) -> list[Int[np.ndarray, " some"]]:
        """For each stratum, list the positions of its people: among these, or among everyone."""
        if people is None:
            return positions_by_label(self.of_people(histories), len(self))
        among = positions_by_label(self.of_people(histories, people), len(self))
        return [people[own] for own in among]

    def blocks(
        self, histories: Histories, size: int, people: Int[np.ndarray, " people"] | None = None
    ) -> Iterator[tuple[int, Int[np.ndarray, " some"]]]:
        """Yield a stratum and up to `size` of its `members` at a time."""
        for stratum, members in enumerate(self.members(histories, people)):
            for block in in_blocks(members, size):
                yield stratum, block

    def block(
        self, histories: Histories, stratum: int, people: Int[np.ndarray, " people"]
    ) -> PeopleBlock:
        return PeopleBlock.of(self.rows(histories, stratum, people), self.offset, np)

    def rows(
        self, histories: Histories, stratum: int, people: Int[np.ndarray, "*stack people"]
    ) -> PeopleBlock:
        """Take these people's rows as they are stored, for `PeopleBlock.of`."""
        rows = stored_rows(histories).take(people)._replace(stratum=np.array(stratum))
        if histories.cluster is None:
            return rows._replace(unit=people)
        return rows

    def by_stratum(self, source: Int[np.ndarray, "pools 3"]) -> list[Int[np.ndarray, " some"]]:
        """List the pools of each stratum."""
        return positions_by_label(source[:, 0], len(self))


def stored_rows(histories: Histories) -> PeopleBlock:
    """Return everyone's rows as they are stored, with no copy. Only clusters are `unit`s yet."""
    return PeopleBlock(
        y=histories.y,
        seen=None,
        unit=histories.cluster,
        stratum=None,
        weight=histories.weight,
        reports=histories.experience,
    )


def positions_by_label(
    label: Int[np.ndarray, " items"], n_labels: int
) -> list[Int[np.ndarray, " some"]]:
    """For each of the labels 0, 1, ..., list in order the positions that have it."""
    order = np.argsort(label, kind="stable")
    return np.split(order, np.searchsorted(label[order], np.arange(1, n_labels)))


def sampling_units(histories: Histories) -> Int[np.ndarray, " people"]:
    """Return each person's cluster, or else their own position."""
    return np.arange(len(histories.y)) if histories.cluster is None else histories.cluster


def count_units(histories: Histories) -> int:
    return int(sampling_units(histories).max(initial=-1)) + 1


def unit_numbers(histories: Histories) -> Int[np.ndarray, " units"]:
    """Return the number in the whole panel of each of this part's units."""
    return np.arange(count_units(histories)) if histories.units is None else histories.units


def unit_labels(people: People) -> Shaped[np.ndarray, " units"]:
    """Return each person's id, or each cluster's label, in the order of their numbers."""
    numbers, labels = zip(*people.map(_labelled_units, "Listing people"), strict=True)
    return np.concatenate(labels)[np.argsort(np.concatenate(numbers))]


def _labelled_units(
    histories: Histories,
) -> tuple[Int[np.ndarray, " units"], Shaped[np.ndarray, " units"]]:
    numbers = unit_numbers(histories)
    labels = histories.ids if histories.cluster is None else histories.cluster_labels
    if labels is None:
        return numbers, numbers
    return numbers, labels


def design_rows(histories: Histories) -> Int[np.ndarray, "people waves"]:
    """Return the first stage's row for each observation. It is meaningless where there is none."""
    seen = ~np.isnan(histories.y)
    dtype = np.int32 if seen.size < 2**31 else np.int64
    return np.cumsum(seen, dtype=dtype).reshape(seen.shape) - 1


def in_blocks(people: Int[np.ndarray, " people"], size: int) -> Iterator[Int[np.ndarray, " some"]]:
    for first in range(0, len(people), size):
        yield people[first : first + size]
