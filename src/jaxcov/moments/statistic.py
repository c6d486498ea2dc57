"""What every statistic of a panel has in common: covariances, facts, means and persistence.

A statistic is a function of sums over people, `values = finish(sum of sums(block))`. To first
order, its sampling error is also a sum over people, of their `influence`. A statistic says only
what one block of people adds to each. `panel_variance.py` does the rest for all of them: passes,
threads, Dask, clusters and the first stage.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from typing import Any, ClassVar, Generic, Protocol, TypeVar

import numpy as np
from jaxtyping import Float, Int

from jaxcov.moments.first_stage import FirstStageJacobian
from jaxcov.moments.passes import CELLS_IN_A_BLOCK, Positions, add_all, total, whole_units
from jaxcov.moments.variance import UnitWork
from jaxcov.people.histories import Histories, People
from jaxcov.runtime.arrays import AnyArray
from jaxcov.runtime.threads import map_on_cores

_Block = TypeVar("_Block")  # some people's data, laid out as the statistic likes
_Sums = TypeVar("_Sums")  # an array, or a record of arrays, that adds over blocks
_Linear = TypeVar("_Linear")  # what `influence` must know of the whole sample
_Item = TypeVar("_Item")
_Value = TypeVar("_Value")

# The positions of some distinct values, and each person's influence on those.
InfluenceRows = tuple[Int[np.ndarray, " some"], Float[np.ndarray, "some people"]]


class DeviceScores(Protocol):
    """A statistic's own fast way to `psi @ matrix`, where `psi` is each person's influence."""

    def by_person(
        self, histories: Histories
    ) -> Iterator[tuple[Positions, Float[np.ndarray, "people k"]]]:
        """Yield some people at a time, with their scores."""

    def cross_product(self, histories: Histories) -> Float[np.ndarray, "k k"]:
        """Return `scores' scores`, without the scores leaving the device."""

    def add_up(self, work: UnitWork, histories: Histories) -> Any:
        """Add up `work` on the people's scores, likewise."""


class Statistic(ABC, Generic[_Block, _Sums, _Linear]):
    """Numbers that are taken from a panel, with all that their standard errors need.

    It holds no people, so it may go to a Dask worker. If `sums` and `finish` use only what NumPy
    and JAX share, they also serve a simulated block inside a kernel. For a smooth function of
    totals, subclass `SmoothStatistic`, which works out all but two methods.
    """

    title: ClassVar[str] = "Taking sums"  # of the pass, for its progress bar
    # False if the work is in large matrix products, which fill the cores themselves.
    in_threads: ClassVar[bool] = True

    @abstractmethod
    def reader(self, histories: Histories) -> Callable[[Positions], _Block]:
        """Return a function that lays out any of this part's people as a block."""

    @abstractmethod
    def sums(self, block: _Block) -> _Sums:
        """Add up over the people of one block, with their weights."""

    @abstractmethod
    def finish(self, sums: _Sums) -> Float[AnyArray, " values"]:
        """Turn the sums over everyone into the values."""

    @abstractmethod
    def linearise(self, sums: _Sums) -> _Linear:
        """Work out, once, what `influence` needs from the sums over everyone."""

    @abstractmethod
    def influence(self, block: _Block, linear: _Linear) -> Iterator[InfluenceRows]:
        """Yield each person's effect on the values, were the first stage known.

        It is the derivative by the log of the person's weight. No value comes up twice, and
        those that the block has no effect on may be left out.
        """

    @abstractmethod
    def first_stage_jacobian(self, people: People, linear: _Linear) -> FirstStageJacobian | None:
        """Differentiate the values by the first stage's coefficients. None takes those as known."""

    def block_size(self, histories: Histories) -> int:
        """Say about how many people to take at once."""
        return max(CELLS_IN_A_BLOCK * len(histories.variables) // len(histories.waves), 1)

    def split(self, histories: Histories, people: Positions | None = None) -> Iterable[Positions]:
        """Cut these people, or everyone, into blocks. Within a block they keep their order."""
        return whole_units(histories, self.block_size(histories), people)

    def map(self, work: Callable[[_Item], _Value], items: Iterable[_Item]) -> Iterator[_Value]:
        """Do `work` on each item, in order, and in threads if those pay."""
        if self.in_threads:
            return map_on_cores(work, items)
        return map(work, items)

    def add_up(self, histories: Histories) -> _Sums:
        """Add `sums` over the blocks of one part of a panel."""
        read = self.reader(histories)
        return add_all(self.map(lambda people: self.sums(read(people)), self.split(histories)))

    def device_scores(
        self, linear: _Linear, matrix: Float[np.ndarray, "values k"]
    ) -> DeviceScores | None:
        """Offer a kernel for `psi @ matrix`, if the statistic has one and it would pay."""
        return None


def total_sums(people: People, statistic: Statistic[_Block, _Sums, _Linear]) -> _Sums:
    """Take a statistic's sums over everyone, in one pass."""
    return total(people, statistic.add_up, statistic.title)


def values_in(people: People, statistic: Statistic) -> Float[np.ndarray, " values"]:
    """Take a statistic's values with no standard errors, as a bootstrap replicate does."""
    return statistic.finish(total_sums(people, statistic))
