"""A file's bytes, decompressed, and the same each time that they are asked for."""

import io
import lzma
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib import import_module
from pathlib import Path
from typing import IO, Any

from jaxcov.errors import JaxcovError, listing

# Smaller files are held in memory, so that a panel outlives a temporary file.
HELD_BYTES = 32 * 2**20
_COMPRESSION = {
    b"\x1f\x8b": "gzip",
    b"\xfd7zXZ\x00": "lzma",
    b"\x28\xb5\x2f\xfd": "zstd",
    b"PK\x03\x04": "zip",
    **{b"BZh%d1AY" % level: "bz2" for level in range(1, 10)},
}
_WORKBOOK_PARTS = {"[Content_Types].xml", "content.xml"}


class Source:
    def __init__(self, path: Path, name: str) -> None:
        self.name, self._path = name, path
        self._held: bytes | None = None
        self._compression = None
        try:
            self._stamp = self._current_stamp()
            if self._stamp[0] <= HELD_BYTES:
                self._held = self._path.read_bytes()
        except FileNotFoundError:
            raise JaxcovError(f"There is no file {name}. Check its name and folder.") from None
        except (OSError, ValueError) as error:
            reason = getattr(error, "strerror", error)
            raise JaxcovError(f"Could not read {name}: {reason}. Name a readable file.") from None
        start = self.head(8)
        self._compression = next((v for k, v in _COMPRESSION.items() if start.startswith(k)), None)

    def _current_stamp(self) -> tuple[int, int]:
        status = self._path.stat()
        return status.st_size, status.st_mtime_ns

    def head(self, size: int) -> bytes:
        with self.open() as stream:
            return stream.read(size)

    def path_or_buffer(self) -> str | io.BytesIO:
        """For readers that need to seek."""
        if self._held is None and self._compression is None:
            self._require_unchanged()
            return str(self._path)
        with self.open() as stream:
            return io.BytesIO(stream.read())

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        try:
            with ExitStack() as stack:
                if self._held is None:
                    self._require_unchanged()
                raw = self._path.open("rb") if self._held is None else io.BytesIO(self._held)
                yield stack.enter_context(self._decompressed(stack.enter_context(raw)))
        except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
            raise self.damaged(error) from error

    def damaged(self, error: Exception) -> JaxcovError:
        reason = " ".join(str(error).split())[:200].rstrip(".")
        return JaxcovError(
            f"Could not read {self.name}: {reason}. It may be damaged or cut short, so save or "
            "copy it again."
        )

    def _require_unchanged(self) -> None:
        if not self._path.exists() or self._current_stamp() != self._stamp:
            raise JaxcovError(
                f"{self.name} has changed or gone since it was opened, and more of its columns "
                "are needed. Read it again."
            )

    def _decompressed(self, raw: IO[bytes]) -> Any:
        if self._compression is None:
            return raw
        if self._compression == "zip":
            return self._only_member(raw)
        if self._compression == "zstd":
            return import_module("pyarrow").CompressedInputStream(raw, "zstd")
        return import_module(self._compression).open(raw)

    def _only_member(self, raw: IO[bytes]) -> IO[bytes]:
        import zipfile

        try:
            archive = zipfile.ZipFile(raw)
            if _WORKBOOK_PARTS & set(archive.namelist()):
                raw.seek(0)
                return raw
            names = [n for n in archive.namelist() if not n.endswith("/") and "__MACOSX" not in n]
            if len(names) != 1:
                raise JaxcovError(
                    f"{self.name} holds {len(names)} files ({listing(names)}). Unpack it, and "
                    "name the one to read."
                )
            return io.BytesIO(archive.read(names[0]))
        except (zipfile.BadZipFile, RuntimeError, ValueError) as error:
            if isinstance(error, JaxcovError):
                raise
            raise self.damaged(error) from error
