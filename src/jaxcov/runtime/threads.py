"""Fills the cores with NumPy work that comes in blocks."""

import functools
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from jaxcov.runtime.process import count_cores

_Block = TypeVar("_Block")
_Value = TypeVar("_Value")


def map_on_cores(work: Callable[[_Block], _Value], blocks: Iterable[_Block]) -> Iterator[_Value]:
    """In order. BLAS has one thread meanwhile, since its own would fight these for the cores."""
    pool = ThreadPoolExecutor(count_cores())
    with _libraries().limit(limits=1):
        try:
            yield from pool.map(work, blocks)
        finally:
            pool.shutdown(cancel_futures=True)


@functools.cache
def _libraries() -> Any:
    """Finding them takes milliseconds."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
