"""The memory and cores that this process may use, which a container or a queue may limit.

Slurm and systemd set their limits on an ancestor of the process's control group. Neither Dask nor
loky looks there, so the groups are read here.
"""

import contextlib
import functools
import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path

_MEMBERSHIP = Path("/proc/self/cgroup")
_MOUNT = Path("/sys/fs/cgroup")


def usable_memory() -> int:
    """Return the least of the machine's memory, its control groups' and `ulimit`, in bytes."""
    limits = [_ulimit(kind) for kind in ("AS", "DATA", "RSS")]
    return min([_allotted_memory(), *(limit for limit in limits if limit)])


def address_space_left() -> float:
    """Return what is left of `ulimit -v`, of which JAX's libraries and threads take gigabytes."""
    limit = _ulimit("AS")
    if limit is None:
        return math.inf
    import psutil

    return limit - psutil.Process().memory_info().vms


def usable_cores() -> int:
    if sys.platform == "linux":
        cores = len(os.sched_getaffinity(0))
    else:
        cores = os.cpu_count() or 1
    return min([cores, *_cpu_quotas()])


@functools.cache
def _allotted_memory() -> int:
    import psutil

    limits = [psutil.virtual_memory().total]
    for group in _groups("memory"):
        for file in ("memory.max", "memory.high", "memory.limit_in_bytes"):
            limits += _numbers(group / file)
    return min(limits)


@functools.cache
def _cpu_quotas() -> list[int]:
    """List the groups' quotas in cores, rounded up. A quota is so much time in each period."""
    quotas = []
    for group in _groups("cpu"):
        # Version 2 has both numbers in the first file, and version 1 in the other two.
        numbers = []
        for file in ("cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us"):
            numbers += _numbers(group / file)
        if len(numbers) == 2:
            time, period = numbers
            quotas.append(math.ceil(time / period))
    return quotas


def _ulimit(kind: str) -> int | None:
    if sys.platform == "win32":
        return None
    import resource

    limit, _ = resource.getrlimit(getattr(resource, f"RLIMIT_{kind}"))
    return None if limit == resource.RLIM_INFINITY else limit


def _groups(controller: str) -> Iterator[Path]:
    """Yield the folders of our control group and of its ancestors."""
    with contextlib.suppress(OSError):
        for line in os.fsdecode(_MEMBERSHIP.read_bytes()).splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers:  # version 2 names none
                root = _MOUNT
            elif controller in controllers.split(","):
                root = _MOUNT / controller
            else:
                continue
            own = Path(path.lstrip("/"))
            yield from (root / group for group in (own, *own.parents))


def _numbers(file: Path) -> list[int]:
    """Read the limits in a file. Where there is none, it says "max" or -1."""
    try:
        return [int(word) for word in file.read_bytes().split() if word.isdigit()]
    except OSError:
        return []
