"""What it takes to run a fit again: the command, versions, seed and inputs."""

import hashlib
import platform
import sys
from collections.abc import Iterable
from importlib.metadata import version
from typing import TypedDict

import jax

from jaxcov.errors import JaxcovError
from jaxcov.files import PathLike
from jaxcov.tables.reading.formats import locate
from jaxcov.version import __version__

_LIBRARIES = ("jax", "jaxlib", "equinox", "numpy", "scipy", "pandas", "formulaic", "matplotlib")


class Provenance(TypedDict):
    """The record of a run, as result.json holds it."""

    command: str | None
    inputs: dict[str, str | None]  # each file's SHA-256, by its name
    seed: int | None
    versions: dict[str, str]
    platform: str


def fingerprints(inputs: Iterable[PathLike]) -> dict[str, str | None]:
    """Each file's SHA-256. A pipe has none, because reading it would use it up."""
    found: dict[str, str | None] = {}
    for given in inputs:
        path = locate(given)
        if path.exists() and not path.is_file():
            found[str(given)] = None
            continue
        try:
            with path.open("rb") as file:
                found[str(given)] = hashlib.file_digest(file, "sha256").hexdigest()
        except OSError as error:
            raise JaxcovError(
                f"Could not read {given}: {error.strerror}. Check the path."
            ) from error
    return found


def provenance(command: str | None, inputs: dict[str, str | None], seed: int | None) -> Provenance:
    """The record of this run, with the versions and the platform in use."""
    versions = {"jaxcov": __version__, "python": platform.python_version()}
    for library in _LIBRARIES:
        versions[library] = version(library)
    return Provenance(
        command=command,
        inputs=inputs,
        seed=seed,
        versions=versions,
        platform=f"{sys.platform} {platform.machine()}, {jax.default_backend()}",
    )
