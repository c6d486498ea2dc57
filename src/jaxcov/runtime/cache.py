"""The folder of compiled code: where it is, and how entries are read, written and dropped."""

import contextlib
import os
import pickle
import sys
import tempfile
import zlib
from pathlib import Path
from typing import Any

# Kept in the environment, so that worker processes inherit it.
VARIABLE, OFF = "JAXCOV_CACHE", "off"
_MOST_BYTES, _MOST_FILES = 150 * 2**20, 4000
# The folder may be one of the user's choice, with other files in it.
_SUFFIX = ".jaxcov-kernel"


def cache_folder() -> Path | None:
    chosen = os.environ.get(VARIABLE)
    return None if chosen == OFF else private_folder(Path(chosen) if chosen else None)


def private_folder(folder: Path | None) -> Path | None:
    """The cache holds code that will be run, so nobody else may be able to write to it."""
    import platformdirs

    try:
        folder = folder or platformdirs.user_cache_path("jaxcov", appauthor=False)
        if folder.parts[:1] == ("~",):  # this user has no home
            return None
        # Windows shows Python no owners or modes, but closes a user's profile to other users.
        if sys.platform == "win32" and not folder.resolve().is_relative_to(Path.home().resolve()):
            return None
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError):
        return None
    if sys.platform != "win32" and (status.st_uid != os.getuid() or status.st_mode & 0o022):
        return None
    return folder if os.access(folder, os.W_OK) else None


def fetch(folder: Path, name: str) -> Any:
    """Raises some error if the entry is missing or, by its checksum, damaged."""
    path = folder / f"{name}{_SUFFIX}"
    content = pickle.loads(zlib.decompress(path.read_bytes()))
    with contextlib.suppress(OSError):
        os.utime(path)  # those unused for longest are dropped first
    return content


def store(folder: Path, name: str, content: Any) -> None:
    """Other processes see the whole entry or none of it."""
    packed = zlib.compress(pickle.dumps(content), 1)
    handle, scratch = tempfile.mkstemp(_SUFFIX, dir=folder)
    try:
        with os.fdopen(handle, "wb") as file:
            file.write(packed)
        Path(scratch).replace(folder / f"{name}{_SUFFIX}")
    finally:
        Path(scratch).unlink(missing_ok=True)


def prune(folder: Path) -> None:
    with contextlib.suppress(OSError):  # another process is at it too
        entries = [(path.stat(), path) for path in folder.glob(f"*{_SUFFIX}")]
        entries.sort(key=lambda entry: -entry[0].st_mtime_ns)
        total = 0
        for rank, (status, path) in enumerate(entries):
            total += status.st_size
            if total > _MOST_BYTES or rank >= _MOST_FILES:
                path.unlink()
