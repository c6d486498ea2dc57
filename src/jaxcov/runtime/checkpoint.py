"""A folder of finished replicates, from which an interrupted job resumes."""

import hashlib
import json
import zipfile
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from jaxcov.errors import JaxcovError, option
from jaxcov.files import PathLike, as_path, replacing, require_format, write_text

FORMAT = 1
RELEASE = 3  # releases 1 and 2 did not record theirs
Rows = dict[str, np.ndarray]


def fingerprint(*inputs: object) -> str:
    """A hash of arrays and of values that JSON can hold."""
    digest = hashlib.sha256()
    for item in inputs:
        if isinstance(item, np.ndarray):
            digest.update(f"{item.dtype}{item.shape}".encode())
            digest.update(np.ascontiguousarray(item).data)
        else:
            digest.update(json.dumps(item, sort_keys=True, default=_plain).encode())
    return digest.hexdigest()


def _plain(item: Any) -> Any:
    return dict(item) if isinstance(item, Mapping) else item.tolist()


def earlier_inputs(folder: PathLike) -> str | None:
    """The fingerprint in a checkpoint of release 1 or 2. Those had other defaults."""
    try:
        stored = json.loads((as_path(folder) / "checkpoint.json").read_text(encoding="utf-8"))
        return None if "release" in stored else stored["inputs"]
    except (OSError, ValueError, KeyError, TypeError):  # `Checkpoint` says what is wrong
        return None


class Checkpoint:
    """Replicates are stored by number, so a job may resume with other chunks, or more of them."""

    def __init__(self, folder: PathLike, inputs: str, code: str = "") -> None:
        """`code` tells what the user's own components compute, under this version of JAX."""
        self.folder = as_path(folder)
        self._manifest = manifest = self.folder / "checkpoint.json"
        self._record: dict[str, Any] = {"format": FORMAT, "inputs": inputs}
        if code:
            self._record |= {"code": code, "jax": jax.__version__}
        if not manifest.exists():
            self._create()
        try:
            stored = json.loads(manifest.read_text(encoding="utf-8"))
            version, stored_inputs = stored["format"], stored["inputs"]
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise JaxcovError(f"{manifest} is damaged. Use a new checkpoint folder.") from error
        require_format(manifest, version, FORMAT)
        if "release" in stored:
            self._record["release"] = stored["release"]
        if stored_inputs != inputs:
            message = (
                f"The checkpoint in {folder} is from other inputs: the data, model, options or "
                "seed differ. Restore them, or use a new checkpoint folder."
            )
            if "release" not in stored:
                then = option("admissible", False)
                message += f" It is from an earlier release, whose default was {then}."
            raise JaxcovError(message)
        # Digests from another version of JAX, or none, can't say whether the code is the same.
        self.is_proven = stored.get("code", "") == code
        if not self.is_proven and stored.get("jax") == jax.__version__:
            raise self._edited()

    def prove(self, stored: Rows, again: Rows) -> None:
        """Take the code to be the same if some stored replicates come out as they did."""
        for name in (name for name in again if name in stored and again[name].dtype.kind == "f"):
            if not np.allclose(stored[name], again[name], rtol=1e-4, atol=1e-9, equal_nan=True):
                raise self._edited()
        write_text(self._manifest, json.dumps(self._record))

    def _edited(self) -> JaxcovError:
        return JaxcovError(
            f"The checkpoint in {self.folder} is from other code: a component of your own, or a "
            "value that it reads, has changed. Restore it, or use a new checkpoint folder."
        )

    def _create(self) -> None:
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise JaxcovError(
                f"Could not make the checkpoint folder {self.folder}: {error.strerror}. Choose "
                "another."
            ) from error
        if any(self.folder.glob("replicates-*.npz")):
            raise JaxcovError(f"{self._manifest} is missing. Use a new checkpoint folder.")
        write_text(self._manifest, json.dumps(self._record | {"release": RELEASE}))

    def stored(self) -> Iterator[tuple[np.ndarray, Rows]]:
        for path in sorted(self.folder.glob("replicates-*.npz")):
            try:
                with np.load(path, allow_pickle=False) as archive:
                    rows = dict(archive)
                numbers = rows.pop("replicate")
            except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
                raise JaxcovError(
                    f"{path} is damaged. Delete it, and its replicates will be run again."
                ) from error
            yield numbers, rows

    def store(self, numbers: np.ndarray, rows: Rows) -> None:
        path = self.folder / f"replicates-{numbers[0]}-{numbers[-1]}.npz"
        while path.exists():  # some of its replicates were run again, and the others must stay
            path = path.with_stem(f"{path.stem}-again")
        with replacing(path) as scratch:
            np.savez(scratch, allow_pickle=False, replicate=numbers, **rows)
