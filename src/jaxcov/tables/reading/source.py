"""A file's bytes, decompressed, and the same each time that they are asked for."""

import io
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from jaxcov.errors import JaxcovError, listing

# Smaller files are held in memory, so that a panel outlives a temporary file.
HELD_BYTES = 32 * 2**20
# The first bytes of gzip, bzip2, xz and zstd.
_COMPRESSED = (b"\x1f\x8b", b"BZh", b"\xfd7zXZ\0", b"\x28\xb5\x2f\xfd")
_ZIP = b"PK\x03\x04"
# Excel's and OpenDocument's workbooks are zip archives that hold one of these.
_WORKBOOK_PARTS = {"[Content_Types].xml", "content.xml"}


class ByteSource:
    """A file that may be opened many times. `name` is what messages call it."""

    def __init__(self, path: Path, name: str) -> None:
        self.name = name
        self._path = path
        try:
            self._stamp = self._current_stamp()
            size, _ = self._stamp
            self._held = path.read_bytes() if size <= HELD_BYTES else None
        except FileNotFoundError:
            raise JaxcovError(f"There is no file {name}. Check its name and folder.") from None
        except (OSError, ValueError) as error:
            reason = getattr(error, "strerror", error)
            raise JaxcovError(f"Could not read {name}: {reason}. Name a readable file.") from None

    def _current_stamp(self) -> tuple[int, int]:
        """The file's size and the time of its last change, which tell whether it is as it was."""
        status = self._path.stat()
        return status.st_size, status.st_mtime_ns

    def head(self, size: int) -> bytes:
        """The first `size` bytes, or all of them for -1."""
        with self.open() as stream:
            return stream.read(size)

    def path_or_buffer(self) -> str | io.BytesIO:
        """The content for readers that need to seek: the file itself, if it is on disk as it is."""
        with self.open() as stream:
            on_disk = isinstance(getattr(stream, "raw", None), io.FileIO)
            return str(self._path) if on_disk else io.BytesIO(stream.read())

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """The decompressed bytes. A failure to read them is explained as damage."""
        try:
            with self._raw() as raw, _decompressed(self._unzipped(raw)) as stream:
                yield stream
        except Exception as error:
            if _is_from_decompressor(error) or isinstance(error, OSError | EOFError):
                raise self.damaged(error) from error
            raise

    def damaged(self, error: Exception) -> JaxcovError:
        """The refusal of a file whose reader raised `error`."""
        reason = " ".join(str(error).split())[:200].rstrip(".")
        return JaxcovError(
            f"Could not read {self.name}: {reason}. It may be damaged or cut short, so save or "
            "copy it again."
        )

    def locked(self) -> JaxcovError:
        """The refusal of an encrypted file."""
        return JaxcovError(f"{self.name} is protected by a password. Save a copy that has none.")

    def _raw(self) -> IO[bytes]:
        if self._held is not None:
            return io.BytesIO(self._held)
        if not self._path.exists() or self._current_stamp() != self._stamp:
            raise JaxcovError(
                f"{self.name} has changed or gone since it was opened, and more of its columns "
                "are needed. Read it again."
            )
        file = io.FileIO(self._path)
        file.name = ""  # or xopen would trust the name, which a browser keeps when it unpacks
        return io.BufferedReader(file)

    def _unzipped(self, raw: IO[bytes]) -> IO[bytes]:
        """The one file in a zip archive. Anything else, a workbook too, is left as it is."""
        if not _starts_with(raw, (_ZIP,)):
            return raw
        try:
            archive = zipfile.ZipFile(raw)
            if _WORKBOOK_PARTS & set(archive.namelist()):
                raw.seek(0)
                return raw
            names = [name for name in archive.namelist() if _is_users_file(name)]
            if len(names) == 1:
                return io.BytesIO(archive.read(names[0]))
        except (RuntimeError, ValueError) as error:
            if "password" in str(error):
                raise self.locked() from error
            raise self.damaged(error) from error
        raise JaxcovError(
            f"{self.name} holds {len(names)} files ({listing(names)}). Unpack it, and name the "
            "one to read."
        )


def _decompressed(stream: IO[bytes]) -> IO[bytes]:
    if not _starts_with(stream, _COMPRESSED):
        return stream
    from xopen import xopen

    return xopen(stream, "rb", threads=0)


def _starts_with(stream: IO[bytes], signatures: tuple[bytes, ...]) -> bool:
    start = stream.read(max(map(len, signatures)))
    stream.seek(0)
    return start.startswith(signatures)


def _is_users_file(name: str) -> bool:
    """Whether a member of an archive is neither a folder nor what macOS adds."""
    return not name.endswith("/") and "__MACOSX" not in name


def _is_from_decompressor(error: Exception) -> bool:
    """Each decompressor has an error class of its own, which derives from nothing else."""
    kind = type(error)
    return kind.__bases__ == (Exception,) and kind.__module__ != "builtins"
