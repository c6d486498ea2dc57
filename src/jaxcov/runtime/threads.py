"""Fills the cores with NumPy work that comes in blocks."""

import functools
import itertools
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar, copy_context
from typing import TYPE_CHECKING, TypeVar

from jaxcov.runtime.limits import usable_cores

if TYPE_CHECKING:
    from threadpoolctl import ThreadpoolController

_Block = TypeVar("_Block")
_Value = TypeVar("_Value")

_in_pool = ContextVar("in_pool", default=False)


def map_on_cores(
    work: Callable[[_Block], _Value], blocks: Iterable[_Block], most: int | None = None
) -> Generator[_Value, None, None]:
    """Yield `work(block)` in order, from `most` threads or fewer, never far ahead of the reader.

    BLAS has one thread meanwhile, since its own would fight these for the cores.
    """
    if _in_pool.get():  # the cores are taken
        yield from map(work, blocks)
        return
    threads = usable_cores()
    if most:
        threads = min(threads, most)
    pool = ThreadPoolExecutor(threads)
    futures = (pool.submit(copy_context().run, _pooled, work, block) for block in blocks)
    with _libraries().limit(limits=1):
        try:
            flying = deque(itertools.islice(futures, 2 * threads))
            while flying:
                yield flying.popleft().result()
                flying.extend(itertools.islice(futures, 1))
        finally:
            pool.shutdown(cancel_futures=True)


def _pooled(work: Callable[[_Block], _Value], block: _Block) -> _Value:
    _in_pool.set(True)
    return work(block)


@functools.cache
def _libraries() -> "ThreadpoolController":
    """Find the libraries that have threads of their own, which takes milliseconds."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
