"""Lays people out by age, so that one matrix product moves everyone of that age on by a wave.

A *lane* is a column with a row for each age. It holds one person after another, each from their
first observation to their last, so short histories of many cohorts leave little of it empty.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
import scipy
from jaxtyping import Bool, Float, Int

from jaxcov.moments.strata import design_rows, positions_by_label
from jaxcov.people.histories import Histories
from jaxcov.runtime.arrays import AnyArray


class Careers(NamedTuple):
    """What the likelihood reads of some people."""

    y: Float[np.ndarray, "people waves"]  # NaN where there is none
    experience: Int[np.ndarray, "people waves"]
    censored: Bool[np.ndarray, "people waves"]
    weight: Float[np.ndarray, " people"]
    controls: scipy.sparse.csr_array  # the first stage's row for each observation

    @classmethod
    def of(cls, histories: Histories, people: Int[np.ndarray, " some"] | slice) -> Careers:
        y = histories.y[people]
        seen = ~np.isnan(y)
        censored = np.zeros(y.shape, bool)
        if histories.censored is not None:
            censored = histories.censored[people] & seen
        controls = scipy.sparse.csr_array((int(seen.sum()), 0))
        if histories.first_stage is not None:
            controls = histories.first_stage.design[design_rows(histories)[people][seen]]
        experience = histories.waves.astype(np.int32) - histories.entry[people, None]
        return cls(y, experience, censored, histories.cell_weights[people, 0], controls)

    @classmethod
    def joined(cls, parts: Sequence[Careers]) -> Careers:
        *arrays, controls = zip(*parts, strict=True)
        y, experience, censored, weight = map(np.concatenate, arrays)
        return cls(y, experience, censored, weight, scipy.sparse.vstack(controls, format="csr"))

    def first_and_last(
        self, followed_until: int | None
    ) -> tuple[Int[np.ndarray, " people"], Int[np.ndarray, " people"]]:
        """Give each person's experience at the first wave that counts, and at the last."""
        counted = counted_waves(~np.isnan(self.y), self.experience, followed_until)
        everyone = np.arange(len(counted))
        first = self.experience[everyone, counted.argmax(axis=1)]
        last = self.experience[everyone, -1 - counted[:, ::-1].argmax(axis=1)]
        return first, last


def counted_waves(
    seen: Bool[np.ndarray, "people waves"],
    experience: Int[np.ndarray, "people waves"],
    followed_until: int | None,
) -> Bool[np.ndarray, "people waves"]:
    """Mark the observations or, up to an age, all waves from a person's first observation."""
    if followed_until is None:
        return seen
    return np.logical_or.accumulate(seen, axis=1) & (experience <= followed_until)


class Lanes(NamedTuple):
    """Some lanes side by side, as a kernel takes them."""

    y: Float[AnyArray, "ages lanes"]  # 0 where it is not seen
    seen: Bool[AnyArray, "ages lanes"]
    censored: Bool[AnyArray, "ages lanes"] | None  # None if nothing in the panel is
    absent: Bool[AnyArray, "ages lanes"] | None  # a wave with no earnings, if the model has those
    follows: Bool[AnyArray, "ages lanes"]  # the row before holds the same person
    weight: Float[AnyArray, "ages lanes"]  # the person's, or 0 where there is nobody


class Place(NamedTuple):
    """Positions in an array of ages by lanes."""

    row: Int[np.ndarray, " items"]
    lane: Int[np.ndarray, " items"]

    def by_chunk(self, width: int, n_chunks: int) -> list[tuple[Int[np.ndarray, " some"], Place]]:
        """List the items in each chunk of lanes, with their positions within it."""
        chunk, lane = np.divmod(self.lane, width)
        members = positions_by_label(chunk, n_chunks)[:n_chunks]
        return [(items, Place(self.row[items], lane[items])) for items in members]


class Packed(NamedTuple):
    """People in their lanes, which are cut into chunks of one width."""

    chunks: list[Lanes]
    starts: Place  # of each person
    observations: Place  # in the row-major order of the histories
    weight: Float[np.ndarray, " people"]
    controls: scipy.sparse.csr_array


@dataclass(frozen=True, eq=False)
class LaneLayout:
    """The rows and the width that all the chunks of a panel share, and so their compiled code.

    With waves two years apart, the even ages come first and then the odd ones.
    """

    ages: Int[np.ndarray, " ages"]  # experience in periods
    width: int
    has_censoring: bool
    # If the model explains waves with no earnings: the oldest age at which anyone is seen.
    followed_until: int | None
    mean_weight: float  # weights are divided by it, so that a log-likelihood counts people

    def pack(self, careers: Careers) -> Packed:
        row_of_age = np.zeros(np.ptp(self.ages) + 1, np.int64)
        row_of_age[self.ages - self.ages.min()] = np.arange(len(self.ages))
        ends = careers.first_and_last(self.followed_until)
        first, last = (row_of_age[age - self.ages.min()] for age in ends)
        lane = _assign_lanes(first, last)
        n_chunks = -(-(lane.max(initial=-1) + 1) // self.width)
        shape = (len(self.ages), n_chunks * self.width)

        def place_of(cells: Bool[np.ndarray, "people waves"]) -> Place:
            person, _ = np.nonzero(cells)
            return Place(row_of_age[careers.experience[cells] - self.ages.min()], lane[person])

        def laid_out(values: np.ndarray, where: Place) -> np.ndarray:
            table = np.zeros(shape, values.dtype)
            table[where] = values
            return table

        seen = ~np.isnan(careers.y)
        observations = place_of(seen)
        absent = None
        if self.followed_until is not None:
            cells = counted_waves(seen, careers.experience, self.followed_until) & ~seen
            absent = laid_out(cells[cells], place_of(cells))
        weight = careers.weight / self.mean_weight
        owner = np.repeat(np.arange(len(first)), last - first + 1)
        since_first = np.arange(len(owner)) - np.searchsorted(owner, owner)
        spans = Place(first[owner] + since_first, lane[owner])
        everyone = Lanes(
            y=laid_out(careers.y[seen], observations),
            seen=laid_out(seen[seen], observations),
            censored=laid_out(careers.censored[seen], observations) if self.has_censoring else None,
            absent=absent,
            follows=laid_out(since_first > 0, spans),
            weight=laid_out(weight[owner], spans),
        )
        chunks = [self._chunk(everyone, number) for number in range(n_chunks)]
        return Packed(chunks, Place(first, lane), observations, weight, careers.controls)

    def _chunk(self, everyone: Lanes, number: int) -> Lanes:
        columns = slice(number * self.width, (number + 1) * self.width)
        return jax.device_put(jax.tree.map(lambda table: table[:, columns], everyone))


def _assign_lanes(
    first: Int[np.ndarray, " people"], last: Int[np.ndarray, " people"]
) -> Int[np.ndarray, " people"]:
    """Give each person a lane that is free from their `first` row, using as few as can be."""
    lane = np.zeros(len(first), np.int64)
    taken_until = np.full(len(first), -1)
    for row in np.unique(first):
        starting = np.flatnonzero(first == row)
        free = np.flatnonzero(taken_until < row)[: len(starting)]
        lane[starting] = free
        taken_until[free] = last[starting]
    return lane
