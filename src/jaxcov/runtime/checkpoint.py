"""A folder of finished replicates, from which an interrupted job resumes."""

import hashlib
import json
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Int, Shaped

from jaxcov.errors import JaxcovError
from jaxcov.files import PathLike, as_path, replacing, require_format, write_text

# These three are stored, so that `migrations` can tell what wrote a checkpoint.
FORMAT = 1
RELEASE = 3
GENERATOR = 3  # raise it whenever a seed gives other simulated people than before

MANIFEST = "checkpoint.json"
Rows = dict[str, Shaped[np.ndarray, "replicates ..."]]


class StoredChunk(NamedTuple):
    """The replicates in one file."""

    numbers: Int[np.ndarray, " replicates"]
    rows: Rows
    generator: int | None

    def only(self, kept: Bool[np.ndarray, " replicates"]) -> "StoredChunk":
        rows = {name: values[kept] for name, values in self.rows.items()}
        return StoredChunk(self.numbers[kept], rows, self.generator)


class OtherInputsError(JaxcovError):
    """A checkpoint is of another job."""


def fingerprint(*inputs: object) -> str:
    """Hash some arrays, and values that JSON can hold."""
    digest = hashlib.sha256()
    for item in inputs:
        if isinstance(item, np.ndarray):
            digest.update(f"{item.dtype}{item.shape}".encode())
            digest.update(np.ascontiguousarray(item).data)
        else:
            digest.update(json.dumps(item, sort_keys=True, default=_plain).encode())
    return digest.hexdigest()


def _plain(item: Mapping[str, object] | np.ndarray | np.generic) -> object:
    return dict(item) if isinstance(item, Mapping) else item.tolist()


def stored_chunks(folder: Path) -> Iterator[StoredChunk]:
    """Read the files of replicates in a checkpoint, one at a time."""
    for path in sorted(folder.glob("replicates-*.npz")):
        try:
            with np.load(path, allow_pickle=False) as archive:
                rows = dict(archive)
            numbers = rows.pop("replicate")
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
            raise JaxcovError(
                f"{path} is damaged. Delete it, and its replicates will be run again."
            ) from error
        generator = int(rows.pop("generator")) if "generator" in rows else None
        yield StoredChunk(numbers, rows, generator)


class Checkpoint:
    """Stores replicates by number, so a job may resume with other chunks, or more of them."""

    def __init__(self, folder: PathLike, inputs: str, code: str = "") -> None:
        """Open or create the checkpoint of the job whose fingerprint is `inputs`.

        `code` tells what the user's own components compute, under this version of JAX.
        """
        self.folder = as_path(folder)
        self._manifest = self.folder / MANIFEST
        self._code = {"code": code, "jax": jax.__version__} if code else {}
        if not self._manifest.exists():
            self._create(inputs)
        self._stored = self._read_manifest()
        if self._stored["inputs"] != inputs:
            raise OtherInputsError(
                f"The checkpoint in {folder} is from other inputs: the data, model, options or "
                "seed differ. Restore them, or use a new checkpoint folder."
            )
        # Digests from another version of JAX, or none, can't say whether the code is the same.
        self.is_proven = self._stored.get("code", "") == code
        if not self.is_proven and self._stored.get("jax") == jax.__version__:
            raise self._edited()

    def prove(self, stored: Rows, again: Rows) -> None:
        """Take the code to be the same if some `stored` replicates came out `again` as they did."""
        for name, values in again.items():
            if name not in stored or values.dtype.kind != "f":
                continue
            if not np.allclose(stored[name], values, rtol=1e-4, atol=1e-9, equal_nan=True):
                raise self._edited()
        write_text(self._manifest, json.dumps(self._stored | self._code))

    def store(self, numbers: Int[np.ndarray, " replicates"], rows: Rows) -> None:
        path = self.folder / f"replicates-{numbers[0]}-{numbers[-1]}.npz"
        while path.exists():  # some of its replicates were run again, and the others must stay
            path = path.with_stem(f"{path.stem}-again")
        with replacing(path) as scratch:
            np.savez(scratch, allow_pickle=False, replicate=numbers, generator=GENERATOR, **rows)

    def _create(self, inputs: str) -> None:
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise JaxcovError(
                f"Could not make the checkpoint folder {self.folder}: {error.strerror}. Choose "
                "another."
            ) from error
        if any(self.folder.glob("replicates-*.npz")):
            raise JaxcovError(f"{self._manifest} is missing. Use a new checkpoint folder.")
        record = {"format": FORMAT, "inputs": inputs, **self._code, "release": RELEASE}
        write_text(self._manifest, json.dumps(record))

    def _read_manifest(self) -> dict[str, Any]:
        damaged = JaxcovError(f"{self._manifest} is damaged. Use a new checkpoint folder.")
        try:
            stored = json.loads(self._manifest.read_text(encoding="utf-8"))
        except (OSError, ValueError) as error:
            raise damaged from error
        if not isinstance(stored, dict) or not {"format", "inputs"} <= stored.keys():
            raise damaged
        require_format(self._manifest, stored["format"], FORMAT)
        return stored

    def _edited(self) -> JaxcovError:
        return JaxcovError(
            f"The checkpoint in {self.folder} is from other code: a component or a function of "
            "your own, or a value that it reads, has changed. Restore it, or use a new checkpoint "
            "folder."
        )
