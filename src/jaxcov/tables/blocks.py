"""Work on a panel's blocks, wherever they are. A panel in memory is the case of one block."""

from __future__ import annotations

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped, UInt64

from jaxcov.errors import Notice

if TYPE_CHECKING:
    import pandas as pd

_Block = TypeVar("_Block")
_Other = TypeVar("_Other")
_Value = TypeVar("_Value")

Labels = Shaped[np.ndarray, " labels"]
Ranks = Int[np.ndarray, " labels"] | None
RowKeys = Callable[["pd.DataFrame"], UInt64[np.ndarray, " rows"]]


class Blocks(ABC, Generic[_Block]):
    """Pieces of a panel that need not be in memory together.

    On a cluster, work runs in another process, so it must pickle, and may run twice. A `title`
    names a pass in its progress bar.
    """

    @abstractmethod
    def map(self, work: Callable[[_Block], _Value], title: str) -> Iterator[_Value]:
        """The result of `work` on each block, in order."""

    def total(self, work: Callable[[_Block], _Value], title: str) -> _Value:
        """The sum, by `add`, of the results of `work` on each block."""
        return functools.reduce(add, self.map(work, title))

    @abstractmethod
    def then(self, work: Callable[[_Block], _Other]) -> Blocks[_Other]:
        """The results of cheap `work` as blocks. It may be redone whenever they are wanted."""

    @abstractmethod
    def store(
        self, work: Callable[[_Block], tuple[_Other | None, Any]], title: str
    ) -> tuple[Blocks[_Other], Any]:
        """Make new blocks in one pass, and keep them.

        `work` gives a new block, or None for an empty one, and amounts that are added up.
        """

    @abstractmethod
    def beside(self, other: Blocks[_Other]) -> Blocks[tuple[_Block, _Other]]:
        """Each block with the one of `other` that holds the same people."""

    @abstractmethod
    def divided(
        self,
        work: Callable[[_Block], Mapping[int, _Other]],
        join: Callable[[list[_Other]], _Other],
        title: str,
    ) -> dict[int, Blocks[_Other]]:
        """Cut each block into numbered pieces, and make blocks of the pieces of each number.

        `join` puts small pieces together. A pass over one number's blocks reads none of the others.
        """

    @abstractmethod
    def regrouped(
        self: Blocks[pd.DataFrame], keys: RowKeys, labels: Collection[str], title: str
    ) -> Blocks[pd.DataFrame]:
        """The same rows in new blocks, each of which has a range of the `keys`, in ascending order.

        Rows with one key stay in their order. The columns `labels` hold ids, and stay exact.
        """

    @abstractmethod
    def ranks(self, keys: Callable[[_Block], Labels]) -> Blocks[Ranks]:
        """Where each block's sorted `keys` stand among those of all. None for an only block."""

    def for_last_use(self) -> Blocks[_Block]:
        """The same blocks, each of which the next `store` may give up once it is done with it."""
        return self

    def cleared_on_error(self) -> AbstractContextManager[None]:
        """A context in which whatever is stored is removed at once if the work fails."""
        return nullcontext()

    @property
    def is_cleared(self) -> bool:
        """Whether these blocks were removed by `cleared_on_error`."""
        return False


@dataclass(frozen=True, eq=False)
class Whole(Blocks[_Block]):
    """One block, in memory."""

    block: _Block

    def map(self, work: Callable[[_Block], _Value], title: str) -> Iterator[_Value]:
        yield work(self.block)

    def then(self, work: Callable[[_Block], _Other]) -> Blocks[_Other]:
        return Whole(work(self.block))

    def store(self, work: Callable[[_Block], tuple[Any, _Value]], title: str) -> tuple[Any, _Value]:
        block, amounts = work(self.block)
        return Whole(block), amounts

    def beside(self, other: Blocks[_Other]) -> Blocks[tuple[_Block, _Other]]:
        return other.then(lambda block: (self.block, block))

    def divided(
        self,
        work: Callable[[_Block], Mapping[int, _Other]],
        join: Callable[[list[_Other]], _Other],
        title: str,
    ) -> dict[int, Blocks[_Other]]:
        return {number: Whole(piece) for number, piece in work(self.block).items()}

    def regrouped(
        self: Blocks[pd.DataFrame], keys: RowKeys, labels: Collection[str], title: str
    ) -> Blocks[pd.DataFrame]:
        return self

    def ranks(self, keys: Callable[[_Block], Labels]) -> Blocks[Ranks]:
        return Whole(None)


def add(one: Any, other: Any) -> Any:
    """Add two blocks' amounts: records item by item, sets by union, and None as nothing."""
    if one is None:
        return other
    if other is None:
        return one
    if isinstance(one, set | frozenset):
        return one | other
    if isinstance(one, dict):
        return {key: add(one.get(key), other.get(key)) for key in one | other}
    if isinstance(one, tuple | list):
        items = [add(*pair) for pair in zip(one, other, strict=True)]
        is_named_tuple = hasattr(one, "_fields")
        return type(one)(*items) if is_named_tuple else type(one)(items)
    return one + other


def n_true(mask: Bool[np.ndarray, "..."]) -> int:
    """How many entries of a mask are true."""
    return int(np.count_nonzero(mask))


class Remark:
    """What a block counted, and the function that words the count of all blocks, once."""

    def __init__(self, word: Callable[..., list[Notice]], *amounts: object) -> None:
        self.word = word
        self.amounts = amounts

    def __add__(self, other: Remark) -> Remark:
        return Remark(self.word, *add(self.amounts, other.amounts))


def worded(remarks: Iterable[Remark]) -> list[Notice]:
    """The notices that these remarks make of their amounts."""
    return [notice for remark in remarks for notice in remark.word(*remark.amounts)]


@dataclass(frozen=True)
class Extent:
    """The lowest and the highest values, which are NaN where there are none.

    Each is a number, or an array with one for each wave or group.
    """

    low: Any
    high: Any

    @classmethod
    def of(cls, values: Float[np.ndarray, "*shape"], axis: int | None = None) -> Extent:
        low = np.fmin.reduce(values, axis, initial=np.nan)
        high = np.fmax.reduce(values, axis, initial=np.nan)
        return cls(low, high)

    @classmethod
    def by_group(
        cls, values: Float[np.ndarray, " rows"], group: Int[np.ndarray, " rows"], n_groups: int
    ) -> Extent:
        """The extent within each group. No value may be missing."""
        low = np.full(n_groups, np.inf)
        high = np.full(n_groups, -np.inf)
        np.minimum.at(low, group, values)
        np.maximum.at(high, group, values)
        empty = low > high
        return cls(np.where(empty, np.nan, low), np.where(empty, np.nan, high))

    def __add__(self, other: Extent) -> Extent:
        return Extent(np.fmin(self.low, other.low), np.fmax(self.high, other.high))
