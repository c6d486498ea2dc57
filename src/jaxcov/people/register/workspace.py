"""Where work on a register runs, and where its blocks are kept."""

import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from typing import Any, TypeVar

from jaxcov.files import PathLike
from jaxcov.people.register.scratch import ScratchFolder
from jaxcov.runtime.cluster import is_closed, map_on_cluster
from jaxcov.runtime.memory import budget
from jaxcov.runtime.progress import progress_bar
from jaxcov.runtime.threads import map_on_cores

_Item = TypeVar("_Item")
_Value = TypeVar("_Value")

_BYTES_A_CELL = 256  # for one person in one period, while a block is worked on
_MOST_CELLS = 2**21  # in a block, however large the budget is
_LONG_PASS = 8  # the fewest tasks for which a pass shows a progress bar


class Workspace:
    """The threads or the cluster that run passes over blocks, and the folders that hold them."""

    def __init__(self, scratch: PathLike | None = None, client: Any = None) -> None:
        self._scratch = scratch
        self._client = client
        self._has_read = False
        self._folders: weakref.WeakSet[ScratchFolder] = weakref.WeakSet()
        # Blocks in flight take a quarter of the budget. JAX and the fit need the rest.
        cells_in_flight = budget() // 4 // _BYTES_A_CELL
        self.block_cells = max(1, min(cells_in_flight // 2, _MOST_CELLS))
        self._at_once = max(1, cells_in_flight // self.block_cells)

    def run(
        self, work: Callable[[_Item], _Value], items: Sequence[_Item], title: str
    ) -> Iterator[_Value]:
        """Do `work` on each item, and give the results in order. An empty `title` shows no bar."""
        # Intervals may first be wanted after the cluster is closed. The blocks are here too.
        if self._client is None or (self._has_read and is_closed(self._client)):
            results = map_on_cores(work, items, self._at_once)
        else:
            results = map_on_cluster(self._client, work, items)
        is_long = bool(title) and len(items) >= _LONG_PASS
        shown = None if is_long else False  # None shows it in a terminal or a notebook
        with closing(results), progress_bar(title, len(items), shown) as advance:
            for result in results:
                advance(1)
                yield result
        self._has_read = True

    def folder(self) -> ScratchFolder:
        """A new private folder, which lasts for as long as something refers to it."""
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
