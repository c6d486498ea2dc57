"""Settings that belong to the whole process. Only the command, or an explicit call, sets them."""

import os
import sys
from pathlib import Path

from jaxcov.errors import JaxcovError, require_count
from jaxcov.files import PathLike, as_path
from jaxcov.runtime.memory import set_budget

# JAX lists the whole cache whenever it adds to it, so a large one slows every first run.
_CACHE_BYTES = 100 * 2**20
_cache_folder: Path | None = None


def configure(
    *, cache: bool | PathLike = False, cpu_devices: int | None = None, memory: float | None = None
) -> None:
    """Set up the whole process. Call it once, before JAX computes anything.

    Args:
        cache: Keep compiled code between runs, in the user's cache folder (True) or in a folder of
            your choice. It is skipped if that is not a folder that only you can write.
        cpu_devices: Split the CPU into this many JAX devices. Threads fill the cores without it.
        memory: The memory budget in GB. The default is half of the machine's.
    """
    import jax

    global _cache_folder
    if memory is not None:
        set_budget(memory)
    if cpu_devices is not None:
        require_count("cpu_devices", cpu_devices, 1)
        try:
            jax.config.update("jax_num_cpu_devices", cpu_devices)
        except RuntimeError as error:
            raise JaxcovError("Set cpu_devices before JAX computes anything.") from error
    if cache and (folder := _private_folder(None if cache is True else as_path(cache))):
        _cache_folder = folder
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_compilation_cache_max_size", _CACHE_BYTES)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def cache_folder() -> Path | None:
    return _cache_folder


def count_cores() -> int:
    if sys.platform == "linux":
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _private_folder(folder: Path | None) -> Path | None:
    """The cache holds code that will be run, so nobody else may be able to write to it."""
    try:
        if folder is None:
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxcov"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError):
        return None
    if sys.platform != "win32" and (status.st_uid != os.getuid() or status.st_mode & 0o022):
        return None
    return folder if os.access(folder, os.W_OK) else None
