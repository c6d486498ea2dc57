"""Temporary files. They hold microdata, so they are private, and go however the job ends."""

import os
import shutil
import signal
import tempfile
import threading
import uuid
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from jaxcov.errors import JaxcovError, option
from jaxcov.files import PathLike, as_path

_live: "weakref.WeakSet[ScratchFolder]" = weakref.WeakSet()
# What a closed terminal, a user or a batch scheduler sends to end a job. Windows has only some.
_NAMES = ("TERM", "HUP", "INT", "QUIT", "BREAK", "XCPU", "USR1", "USR2", "ALRM")
_ENDINGS = [getattr(signal, f"SIG{name}") for name in _NAMES if hasattr(signal, f"SIG{name}")]


class ScratchFolder:
    """A temporary folder that only its owner can enter. It goes when dropped, or at exit."""

    def __init__(self, within: PathLike | None) -> None:
        place = as_path(within or tempfile.gettempdir()).absolute()
        try:
            self.path = Path(tempfile.mkdtemp(prefix="jaxcov-", dir=place))
        except OSError as error:
            raise _unusable(place, error) from error
        self.remove = weakref.finalize(self, _remove, self.path, os.getpid())
        _live.add(self)
        _handle_endings()

    def __reduce__(self) -> tuple[()]:
        raise JaxcovError(
            "This panel lives in temporary files, so it can't be pickled. Save its moments, or "
            "read the files again where it is needed."
        )


def _handle_endings() -> None:
    """Clear up on each signal that the user's program does not handle itself."""
    if threading.current_thread() is not threading.main_thread():  # no other may set a handler
        return
    for number in _ENDINGS:
        if signal.getsignal(number) == signal.SIG_DFL:
            signal.signal(number, _terminate)


def _remove(path: Path, owner: int) -> None:
    if os.getpid() == owner:  # not in a forked child
        with suppress(OSError):  # under another name, work that is still running can't add to it
            path = path.rename(path.with_suffix(".gone"))
        shutil.rmtree(path, ignore_errors=True)


def _terminate(number: int, _: object) -> None:
    """Remove the folders, which the signal would leave behind, and let it end the process."""
    for folder in list(_live):
        folder.remove()
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)


@contextmanager
def creating(path: Path) -> Iterator[BinaryIO]:
    """Write a file that appears whole or not at all, so a task may be cut short, or run twice."""
    draft = path.with_name(uuid.uuid4().hex)
    with using(path):
        with draft.open("wb") as file:
            yield file
        draft.replace(path)


@contextmanager
def using(path: Path) -> Iterator[None]:
    """Turn a failure of the disk, while this temporary file is in use, into a refusal."""
    try:
        yield
    except OSError as error:
        raise _unusable(path.parent.parent, error) from error


def _unusable(place: Path, error: OSError) -> JaxcovError:
    return JaxcovError(
        f"Could not use temporary files in {place}: {error.strerror or error}. With "
        f"{option('scratch')}, name a folder that exists and has room, and that any Dask workers "
        "see under the same path."
    )
