"""The store of compiled code: where it is, and how entries are read and written."""

import functools
import os
import pickle
import shutil
import sys
import zlib
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from diskcache import Cache

# Kept in the environment, so that worker processes inherit it.
VARIABLE = "JAXCOV_CACHE"
OFF = "off"
_MOST_BYTES = 150 * 2**20
# The folder may be one of the user's choice, with other files in it. All of ours are in this one.
_SUBFOLDER = "jaxcov-kernels"
# Seconds to wait for another process. After that, compiling is quicker.
_PATIENCE = 5


def cache_folder() -> Path | None:
    """Return the folder of the store, or None if it is turned off or would not be private."""
    chosen = os.environ.get(VARIABLE)
    if chosen == OFF:
        return None
    parent = private_folder(Path(chosen) if chosen else None)
    # diskcache expands a `$NAME` in a path, which would lead to a folder that was not checked.
    if parent is None or os.path.expandvars(parent) != str(parent):
        return None
    return private_folder(parent / _SUBFOLDER)


def private_folder(folder: Path | None) -> Path | None:
    """Make `folder`, or by default the user's cache folder, and return it if it is private.

    The cache holds code that will be run, so nobody else may be able to write to it.
    """
    try:
        if folder is None:
            import platformdirs

            folder = platformdirs.user_cache_path("jaxcov", appauthor=False)
        if folder.parts[:1] == ("~",):  # this user has no home
            return None
        # Windows shows Python no owners or modes, but closes a user's profile to other users.
        if sys.platform == "win32" and not folder.resolve().is_relative_to(Path.home().resolve()):
            return None
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError):
        return None
    others_can_write = status.st_mode & 0o022
    if sys.platform != "win32" and (status.st_uid != os.getuid() or others_can_write):
        return None
    return folder if os.access(folder, os.W_OK) else None


def fetch(folder: Path, name: str) -> Any:
    """Return what was stored as `name`. Raise some error if it is missing or damaged."""
    with _opened(folder) as entries:
        packed = entries.get(name)
    # zlib's checksum finds a damaged entry, and the name a damaged index.
    stored_name, content = pickle.loads(zlib.decompress(packed))
    if stored_name != name:
        raise KeyError(name)
    return content


def store(folder: Path, name: str, content: object) -> None:
    """Keep `content` as `name`. If the store is broken, empty it for next time, and raise."""
    import sqlite3

    packed = zlib.compress(pickle.dumps((name, content)), level=1)
    try:
        with _opened(folder) as entries:
            entries.set(name, packed)
    except (sqlite3.DatabaseError, OSError):
        shutil.rmtree(folder, ignore_errors=True)
        _opened.cache_clear()
        raise


@functools.cache
def _opened(folder: Path) -> "Cache":
    import diskcache

    folder.mkdir(mode=0o700, exist_ok=True)  # if it has gone, diskcache would make it less private
    return diskcache.Cache(
        folder,
        timeout=_PATIENCE,
        size_limit=_MOST_BYTES,
        eviction_policy="least-recently-used",
        # A cluster's nodes may share a home folder, but not the memory that these two would map.
        sqlite_journal_mode="truncate",
        sqlite_mmap_size=0,
        # What a power cut loses is compiled again, so nothing waits for the disk.
        sqlite_synchronous=0,
    )
