"""Reading our own kinds of file, and writing so that a failure or a slip loses nothing."""

import locale
import os
import shutil
import sys
import tempfile
import uuid
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from jaxcov.errors import JaxcovError

PathLike = str | os.PathLike[str]

# A table's few accented words don't tell one code page from another, so only one is tried.
_CODE_PAGE = locale.getencoding() if sys.platform == "win32" else "cp1252"


def as_path(path: PathLike) -> Path:
    """A path that a user wrote, in which `~` is the home folder."""
    return Path(path).expanduser()


def find_encoding(content: bytes) -> str | None:
    """The encoding that a byte-order mark names, or else UTF-8, or else Windows' code page.

    Returns None if `content` is valid in none of them.
    """
    from charset_normalizer import from_bytes

    # An empty sample turns off the scoring as prose, which often takes a table in valid UTF-8
    # for a code page. The bytes are then judged by whether they are valid.
    match = from_bytes(
        content,
        steps=1,
        chunk_size=0,
        cp_isolation=["utf_8", "utf_16", "utf_32", _CODE_PAGE],
        preemptive_behaviour=False,
    ).best()
    return None if match is None else match.encoding


def read_text(path: PathLike) -> str:
    """The text of a file of settings or moments, however an editor saved it."""
    try:
        content = as_path(path).read_bytes()
    except OSError as error:
        raise JaxcovError(f"Could not read {path}: {error.strerror}. Check the path.") from error
    encoding = find_encoding(content)
    if encoding is None:
        raise JaxcovError(f"{path} is not UTF-8 text. Save it as UTF-8.")
    return content.decode(encoding).removeprefix("\ufeff")


def require_format(source: PathLike, stated: object, newest: int) -> None:
    """Refuse a stored file unless the format that it states is one that this version reads."""
    if type(stated) is not int or stated < 1:
        raise JaxcovError(f"In {source}, format must be a whole number such as 1, not {stated!r}.")
    if stated > newest:
        raise JaxcovError(
            f"{source} is from a newer jaxcov. This one reads format {newest}, not {stated}. "
            "Upgrade to read it."
        )


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path, with the same suffixes, that takes the place of `path` on success.

    A pipe or a device stays what it is, and is sent the content.
    """
    with writing(path), _scratch_for(as_path(path)) as scratch:
        yield scratch
        _sync(scratch)
        _deliver(scratch, as_path(path))


def replace_together(contents: Mapping[Path, bytes], outdated: Iterable[Path]) -> None:
    """Write several files, and remove the `outdated` ones.

    Nothing old goes until all that is new is on disk, and the two never stand side by side.
    """
    with ExitStack() as stack:
        scratches = {}
        for path, content in contents.items():
            with writing(path):
                scratch = stack.enter_context(_scratch_for(path))
                scratch.write_bytes(content)
                _sync(scratch)
                _copy_mode(path, scratch)
            scratches[path] = scratch
        for path in outdated:
            is_written_through = path in contents and path.is_symlink()
            if not is_written_through:
                with writing(path):
                    path.unlink(missing_ok=True)
        for path, scratch in scratches.items():
            with writing(path):
                _deliver(scratch, path)


def write_text(path: PathLike, text: str) -> None:
    """Replace a file with `text`, in UTF-8."""
    with replacing(path) as scratch:
        scratch.write_bytes(as_bytes(text))


def as_bytes(text: str) -> bytes:
    """Text in UTF-8, with escapes for what a file name in another encoding may bring in."""
    return text.encode("utf-8", "backslashreplace")


@contextmanager
def writing(path: PathLike) -> Iterator[None]:
    """Turn the system's failure to write `path` into a message that says what to check."""
    try:
        yield
    except OSError as error:
        raise JaxcovError(
            f"Could not write {path}: {error.strerror or error}. Check that its folder exists, "
            "is writable and has room."
        ) from error


@contextmanager
def _scratch_for(path: Path) -> Iterator[Path]:
    """A path at which to write what `path` will hold. It is removed afterwards."""
    if path.is_dir():
        raise OSError("it is a folder")
    if _is_stream(path):  # some formats seek as they write
        with tempfile.TemporaryDirectory() as folder:
            yield Path(folder, path.name)
        return
    scratch = path.resolve().with_name(f".{uuid.uuid4().hex[:8]}-{path.name}")
    try:
        yield scratch
    finally:
        scratch.unlink(missing_ok=True)


def _sync(scratch: Path) -> None:
    """Wait until the content is on the disk."""
    with scratch.open("rb+") as written:
        os.fsync(written.fileno())


def _copy_mode(path: Path, scratch: Path) -> None:
    """Give the new file the permissions of the one that it replaces."""
    if path.is_file():
        scratch.chmod(path.stat().st_mode)


def _deliver(scratch: Path, path: Path) -> None:
    """Put the finished content in the place of `path`, or send it there."""
    if not _is_stream(path):
        _copy_mode(path, scratch)
        scratch.replace(path.resolve())
    elif _is_standard_output(path):
        if sys.stdout is not None:
            sys.stdout.flush()
        # Through our own descriptor, which knows how far a redirected file has been written.
        with suppress(BrokenPipeError), os.fdopen(os.dup(1), "wb") as stream:
            _send(scratch, stream)
    else:
        with path.open("ab") as stream:
            _send(scratch, stream)


def _send(scratch: Path, stream: BinaryIO) -> None:
    with scratch.open("rb") as content:
        shutil.copyfileobj(content, stream)


def _is_stream(path: Path) -> bool:
    """Whether `path` is a pipe, a device or our own output, none of which can be replaced."""
    return path.exists() and (not path.is_file() or _is_standard_output(path))


def _is_standard_output(path: Path) -> bool:
    try:
        # If it was closed at the start, its number may have gone to another file.
        return sys.__stdout__ is not None and os.path.samestat(path.stat(), os.fstat(1))
    except OSError:
        return False


def protect_inputs(output: PathLike, inputs: Iterable[PathLike | None]) -> None:
    """Refuse an output that is one of the inputs, under any name."""
    target = as_path(output)
    for given in inputs:
        if not given:
            continue
        source = as_path(given)
        if target.is_file() and source.exists() and target.samefile(source):
            raise JaxcovError(f"{output} is an input of this job. Choose another output path.")
