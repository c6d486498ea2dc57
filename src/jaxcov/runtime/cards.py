"""Shares a host's GPUs among the Dask workers on it. It imports no JAX."""

import itertools
import os
import platform
import tempfile
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Protocol, TypeVar

from jaxcov.runtime.cache import private_folder

if TYPE_CHECKING:
    from filelock import BaseFileLock


class _OnPlatform(Protocol):
    """As much of a JAX device as is needed here."""

    platform: str


_Device = TypeVar("_Device", bound=_OnPlatform)

_claiming = threading.Lock()
_using_card = threading.Lock()
# This process's number, and the lock that keeps it until the process ends.
_held: list[tuple[int, "BaseFileLock | None"]] = []


def leave_room() -> None:
    """Stop JAX from taking 75% of every card. Call it before JAX starts."""
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


@contextmanager
def turn_on_device(devices: Sequence[_Device]) -> Iterator[_Device]:
    """Yield this worker's device. Its threads take turns on a card, since one chunk may fill it."""
    device = own_device(devices)
    if device.platform == "cpu":
        yield device
        return
    with _using_card:
        yield device


def own_device(devices: Sequence[_Device]) -> _Device:
    """Choose this worker's device. The workers on a host take its cards in turn."""
    if len(devices) == 1 or devices[0].platform == "cpu":
        return devices[0]
    with _claiming:
        if not _held:
            _held.append(_lowest_free_number())
    number, _ = _held[0]
    return devices[number % len(devices)]


def _lowest_free_number() -> tuple[int, "BaseFileLock | None"]:
    """Claim a number by locking a file. Where that cannot be done, the process's id serves."""
    import filelock

    user = os.getuid() if hasattr(os, "getuid") else ""
    folder = private_folder(Path(tempfile.gettempdir(), f"jaxcov-workers-{user}-{platform.node()}"))
    if folder is None:
        return os.getpid(), None
    for number in itertools.count():
        lock = filelock.FileLock(folder / f"{number}.lock", thread_local=False)
        try:
            lock.acquire(blocking=False)
        except filelock.Timeout:
            continue
        except (OSError, NotImplementedError):  # a file system with no locks
            break
        return number, lock
    return os.getpid(), None
