"""Where work on a register runs, and where its blocks are kept."""

import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from typing import Any, TypeVar

from jaxcov.data.register.scratch import ScratchFolder
from jaxcov.files import PathLike
from jaxcov.runtime.cluster import is_closed, map_on_cluster
from jaxcov.runtime.memory import budget
from jaxcov.runtime.progress import progress_bar
from jaxcov.runtime.threads import map_on_cores

_Item = TypeVar("_Item")
_Value = TypeVar("_Value")

_BYTES_A_CELL = 256  # while a block is worked on
_MOST_CELLS = 2**21
_LONG_PASS = 8  # tasks


class Workspace:
    def __init__(self, scratch: PathLike | None, client: Any) -> None:
        self._scratch, self._client = scratch, client
        self._has_read = False
        self._folders: weakref.WeakSet[ScratchFolder] = weakref.WeakSet()
        # Blocks in flight take a quarter of the budget. JAX and the fit need the rest.
        room = budget() // 4 // _BYTES_A_CELL
        self.block_cells = max(1, min(room // 2, _MOST_CELLS))
        self._at_once = max(1, room // self.block_cells)

    def run(
        self, work: Callable[[_Item], _Value], items: Sequence[_Item], title: str
    ) -> Iterator[_Value]:
        # Intervals may first be wanted after the cluster is closed. The blocks are here too.
        if self._client is None or (self._has_read and is_closed(self._client)):
            results = map_on_cores(work, items, self._at_once)
        else:
            results = map_on_cluster(self._client, work, items)
        shown = None if title and len(items) >= _LONG_PASS else False
        with closing(results), progress_bar(title, len(items), shown) as advance:
            for result in results:
                advance(1)
                yield result
        self._has_read = True

    def folder(self) -> ScratchFolder:
        made = ScratchFolder(self._scratch)
        self._folders.add(made)
        return made

    @contextmanager
    def cleared_on_error(self) -> Iterator[None]:
        """Remove the folders made meanwhile, which a traceback could keep alive for long."""
        earlier = weakref.WeakSet(self._folders)
        try:
            yield
        except BaseException:
            for folder in list(self._folders - earlier):
                folder.remove()
            raise
