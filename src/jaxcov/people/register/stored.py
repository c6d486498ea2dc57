"""Blocks on disk. Each is known by a call that loads it, in whichever process works on it."""

from __future__ import annotations

import pickle
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxcov.people.register import shuffle
from jaxcov.people.register.numbering import rank_keys
from jaxcov.people.register.pieces import PieceLayout, layout_of, packed
from jaxcov.people.register.scratch import ScratchFolder, creating, using
from jaxcov.people.register.workspace import Workspace
from jaxcov.runtime.memory import require_memory
from jaxcov.tables.blocks import Blocks, Labels, Ranks, RowKeys, add

_Block = TypeVar("_Block")
_Other = TypeVar("_Other")
_Value = TypeVar("_Value")

_BYTES_A_ROW = 100  # while a block of a table becomes histories
_PROTOCOL = 5  # of pickle, in which arrays go to disk as they lie in memory


class _StoredPiece(NamedTuple):
    """Where in a file one piece of a divided block lies."""

    path: Path
    offset: int
    n_bytes: int


@dataclass(frozen=True, eq=False)
class Stored(Blocks[_Block]):
    """Blocks in temporary files."""

    workspace: Workspace
    loaders: dict[int, Callable[[], _Block]]  # by block number. An empty block has none.
    folders: tuple[ScratchFolder, ...]  # kept alive for the loaders
    own_files: Path | None = None  # the folder, if each block is one file there
    last_use: bool = False
    quiet: bool = False  # passes over divided blocks are too many and too short for progress bars

    def map(self, work: Callable[[_Block], _Value], title: str) -> Iterator[_Value]:
        loaders = list(self.loaders.values())
        yield from self._run(partial(_apply, work), loaders, title)

    def then(self, work: Callable[[_Block], _Other]) -> Stored[_Other]:
        loaders: Any = {n: partial(_apply, work, load) for n, load in self.loaders.items()}
        return Stored(self.workspace, loaders, self.folders, quiet=self.quiet)

    def store(self, work: Callable[[_Block], tuple[Any, Any]], title: str) -> tuple[Any, Any]:
        folder = self.workspace.folder()
        results = self._run(partial(_keep, work), self._tasks(folder), title)
        loaders: dict[int, Callable[[], Any]] = {}
        total = None
        for n, (is_kept, amounts) in zip(self.loaders, results, strict=True):
            total = add(total, amounts)
            if self.last_use and self.own_files:  # so the two sets are never on disk together
                spent = self.own_files / str(n)
                with using(spent):
                    spent.unlink()
            if is_kept:
                loaders[n] = partial(_load, folder.path / str(n))
        pa.default_memory_pool().release_unused()  # or it would lie idle beside what comes next
        return Stored(self.workspace, loaders, (folder,), folder.path, quiet=self.quiet), total

    def beside(self, other: Blocks[_Other]) -> Stored[tuple[_Block, _Other]]:
        assert isinstance(other, Stored)
        pairs: Any = {n: partial(_pair, load, other.loaders[n]) for n, load in self.loaders.items()}
        return Stored(self.workspace, pairs, self.folders + other.folders)

    def divided(
        self,
        work: Callable[[_Block], Mapping[int, _Other]],
        join: Callable[[list[_Other]], _Other],
        title: str,
    ) -> dict[int, Blocks[_Other]]:
        folder = self.workspace.folder()
        results = self.workspace.run(partial(_keep_pieces, work), self._tasks(folder), title)
        by_number: dict[int, list[_StoredPiece]] = {}
        block_bytes = 0
        for pieces in results:
            block_bytes = max(block_bytes, sum(piece.n_bytes for piece in pieces.values()))
            for number, piece in pieces.items():
                by_number.setdefault(number, []).append(piece)
        divided: dict[int, Blocks[_Other]] = {}
        for number, own in by_number.items():
            loaders = [partial(_load_joined, join, run) for run in _runs(own, block_bytes)]
            divided[number] = Stored(
                self.workspace, dict(enumerate(loaders)), (folder,), quiet=True
            )
        return divided

    def regrouped(
        self: Stored[pd.DataFrame], keys: RowKeys, labels: Collection[str], title: str
    ) -> Stored[pd.DataFrame]:
        folder = self.workspace.folder()
        work = partial(_spill, keys, labels)
        spills = list(self.workspace.run(work, self._tasks(folder), title))
        layout = layout_of([spill.piece for spill in spills], labels)
        return from_spills(self.workspace, spills, layout, len(spills), folder)

    def ranks(self, keys: Callable[[_Block], Labels]) -> Stored[Ranks]:
        folder = self.workspace.folder()
        key_loaders = list(self.then(keys).loaders.values())
        rank_loaders = rank_keys(self.workspace, key_loaders, folder.path)
        return Stored(self.workspace, dict(zip(self.loaders, rank_loaders, strict=True)), (folder,))

    def for_last_use(self) -> Stored[_Block]:
        return replace(self, last_use=True)

    def cleared_on_error(self) -> AbstractContextManager[None]:
        return self.workspace.cleared_on_error()

    @property
    def is_cleared(self) -> bool:
        return not all(folder.remove.alive for folder in self.folders)

    def _run(
        self, work: Callable[[_Other], _Value], tasks: list[_Other], title: str
    ) -> Iterator[_Value]:
        return self.workspace.run(work, tasks, "" if self.quiet else title)

    def _tasks(self, folder: ScratchFolder) -> list[tuple[Callable[[], _Block], Path]]:
        """Each block's loader, and the file for what is made of it."""
        return [(load, folder.path / str(n)) for n, load in self.loaders.items()]


def from_spills(
    workspace: Workspace,
    spills: list[shuffle.Spill],
    layout: PieceLayout,
    n_blocks: int,
    folder: ScratchFolder,
) -> Stored[pd.DataFrame]:
    """The rows of these `spills`, which lie in `folder`, in about `n_blocks` of equal size."""
    cuts = shuffle.even_cuts(spills, n_blocks)
    largest = int(np.diff(shuffle.slot_starts(spills)[cuts]).max())
    require_memory(
        _BYTES_A_ROW * largest,
        f"A block holds whole people and whole clusters, and one of {largest:,} rows",
        "Check the ids, use smaller clusters",
    )
    loaders = shuffle.loaders(spills, cuts, layout)
    return Stored(workspace, dict(enumerate(loaders)), (folder,))


def _apply(work: Callable[[_Block], _Value], load: Callable[[], _Block]) -> _Value:
    return work(load())


def _pair(one: Callable[[], _Block], other: Callable[[], _Other]) -> tuple[_Block, _Other]:
    return one(), other()


def _keep(
    work: Callable[[_Block], tuple[object, _Value]], task: tuple[Callable[[], _Block], Path]
) -> tuple[bool, _Value]:
    """Write the block that `work` makes. Returns whether it made one, and its amounts."""
    load, path = task
    block, amounts = work(load())
    if block is not None:
        with creating(path) as file:
            pickle.dump(block, file, _PROTOCOL)
    return block is not None, amounts


def _keep_pieces(
    work: Callable[[_Block], Mapping[int, object]], task: tuple[Callable[[], _Block], Path]
) -> dict[int, _StoredPiece]:
    """Write the pieces that `work` makes in one file, and say where each is."""
    load, path = task
    pieces = work(load())
    stored = {}
    with creating(path) as file:
        for number, piece in pieces.items():
            offset = file.tell()
            pickle.dump(piece, file, _PROTOCOL)
            stored[number] = _StoredPiece(path, offset, file.tell() - offset)
    return stored


def _runs(pieces: list[_StoredPiece], most_bytes: int) -> list[list[_StoredPiece]]:
    """The pieces in runs of at most so many bytes."""
    runs: list[list[_StoredPiece]] = []
    room = 0
    for piece in pieces:
        if piece.n_bytes > room:
            runs.append([])
            room = most_bytes
        runs[-1].append(piece)
        room -= piece.n_bytes
    return runs


def _load_joined(join: Callable[[list[_Other]], _Other], pieces: list[_StoredPiece]) -> _Other:
    return join([_load(piece.path, piece.offset) for piece in pieces])


def _spill(
    keys: RowKeys, labels: Collection[str], task: tuple[Callable[[], pd.DataFrame], Path]
) -> shuffle.Spill:
    load, path = task
    frame = load()
    columns, piece = packed(frame, labels)
    return shuffle.spill(columns, piece, keys(frame), path)


def _load(path: Path, offset: int = 0) -> Any:
    # Safe to unpickle: this job wrote it, in a folder that nobody else can enter.
    with using(path), path.open("rb") as file:
        file.seek(offset)
        return pickle.load(file)
