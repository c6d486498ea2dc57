"""Keeps compiled kernels between runs.

JAX's own cache is a setting of the whole process, and saves no tracing. Here an executable is
stored under its program's text, and a small second entry leads to it from the kernel's name and
shapes, so that a later run traces nothing.
"""

import contextlib
import functools
import hashlib
import logging
import os
import platform
import re
from collections.abc import Callable, Iterator
from importlib import metadata
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.experimental import serialize_executable

from jaxcov.runtime.cache import cache_folder, fetch, store

CompilerOptions = dict[str, bool | int | str]

# Those whose code runs while a kernel is traced, and so ends up in it.
_LIBRARIES = ("blackjax", "equinox", "jax", "jaxlib", "numpy", "optax", "scipy")
_log = logging.getLogger("jaxcov")
_unknown: set[str] = set()  # options that this XLA does not have
_failed: set[Path | None] = set()  # folders that we have said so of


class _Route(NamedTuple):
    """The name of a stored executable, and the structures of its arguments and results."""

    name: str
    inputs: jax.tree_util.PyTreeDef
    outputs: jax.tree_util.PyTreeDef


def executable(
    lower: Callable[[], jax.stages.Lowered],
    identity: str | None,
    device: jax.Device,
    options: CompilerOptions,
) -> jax.stages.Compiled:
    """Load or compile what `lower` gives. It must keep unused arguments, or its text is ambiguous.

    `identity` tells this program from all others in this version of the package, if any text can.
    """
    folder = None
    with _reporting_failure(None):
        folder = cache_folder()
    if folder is None:
        return _compile(lower(), options)
    target = _target(device, options)
    signpost = None
    if identity:
        signpost = _digest(target, _package_digest(), identity)
        with contextlib.suppress(Exception):  # missing or damaged, in whatever way
            return _load(folder, device, fetch(folder, signpost))

    lowered = lower()
    text = lowered.as_text()
    if "callback" in text:  # that is an address in this process
        return _compile(lowered, options)
    if "jax.const" not in text:
        name = _digest(target, text)
    elif signpost:  # new JAX keeps large constants beside the text, which then does not say all
        name = _digest(target, text, signpost)
    else:
        return _compile(lowered, options)

    route = _Route(name, lowered.in_tree, lowered.out_tree)
    compiled = None
    with contextlib.suppress(Exception):
        compiled = _load(folder, device, route)
    if compiled is None:
        compiled = _compile(lowered, options)
        # What JAX took from its own cache may not survive being stored again, and is kept there.
        if jax.config.values["jax_compilation_cache_dir"]:
            return compiled
        with _reporting_failure(folder):
            code, _, _ = serialize_executable.serialize(compiled)
            store(folder, name, code)
    if signpost:
        with _reporting_failure(folder):
            store(folder, signpost, route)
    return compiled


def _target(device: jax.Device, options: CompilerOptions) -> tuple[object, ...]:
    """List all that compiled code depends on, other than the program."""
    # The number of parts follows the cores, and changes nothing that is run.
    flags = sorted((name, value) for name, value in options.items() if "split_count" not in name)
    switches = os.environ.get("XLA_FLAGS"), jax.config.values.get("jax_disable_most_optimizations")
    hardware = _machine(), device.device_kind, device.id, device.client.platform_version
    return hardware, flags, switches


@contextlib.contextmanager
def _reporting_failure(folder: Path | None) -> Iterator[None]:
    """Go on after a full disk, a missing package or code that cannot be stored. Say so once."""
    try:
        yield
    except Exception as error:
        if folder not in _failed:
            _failed.add(folder)
            _log.warning("The cache of compiled code failed (%s). That costs only time.", error)


def _compile(lowered: jax.stages.Lowered, options: CompilerOptions) -> jax.stages.Compiled:
    """Compile, without any option that a later XLA does not know."""
    while True:
        known = {name: value for name, value in options.items() if name not in _unknown}
        try:
            return lowered.compile(known)  # type: ignore[arg-type]
        except jax.errors.JaxRuntimeError as error:
            named = [name for name in known if name in str(error)]
            if not named:
                raise
            _unknown.update(named)


def _load(folder: Path, device: jax.Device, route: _Route) -> jax.stages.Compiled:
    code = fetch(folder, route.name)
    if b"lapack" in code:
        _link_lapack()
    return serialize_executable.deserialize_and_load(
        code, route.inputs, route.outputs, backend=device.client, execution_devices=[device]
    )


@functools.cache
def _link_lapack() -> None:
    """Lower a factorisation, which makes jaxlib find LAPACK. Until then, a call of it crashes."""
    traced = jax.jit(jax.lax.linalg.cholesky).trace(jax.ShapeDtypeStruct((1, 1), jnp.float32))
    traced.lower(lowering_platforms=("cpu",))


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()


@functools.cache
def _machine() -> tuple[str | None, ...]:
    """Describe the processor that code is made for. A cluster's nodes may share a home folder."""
    processor = platform.node()  # where its features cannot be read
    with contextlib.suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        features = (line for line in lines if re.match(r"flags|Features", line))
        processor = next(features, processor)
    return platform.machine(), processor, jax.__version__, _version("jaxlib")


@functools.cache
def _package_digest() -> str:
    """Hash our source, and the versions of the libraries that kernels are made of."""
    digest = hashlib.sha256(repr([_version(name) for name in _LIBRARIES]).encode())
    for source in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(source.read_bytes())
    return digest.hexdigest()


def _version(library: str) -> str | None:
    """Read a version from the installed record, since an import may take a second."""
    try:
        return metadata.version(library)
    except metadata.PackageNotFoundError:
        return None
