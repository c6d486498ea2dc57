"""Runs chunks of replicates on this process's devices, or on those of a cluster's workers."""

from __future__ import annotations

import contextvars
import functools
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax import Array, Device
from jax.sharding import Mesh, NamedSharding, PartitionSpec, Sharding
from jaxtyping import Int, UInt32

from jaxcov.errors import JaxcovError, option, require_choice
from jaxcov.runtime.cards import turn_on_device
from jaxcov.runtime.checkpoint import Rows
from jaxcov.runtime.cluster import as_finished_on_cluster
from jaxcov.runtime.hardware import Hardware
from jaxcov.runtime.limits import usable_cores
from jaxcov.runtime.precision import current_device, in_float64

# (data, replicate numbers, how many of them are real) -> arrays with a row for each number.
# It must be pure, traceable and defined at the top of a module, and should call jitted functions.
Task = Callable[[Any, UInt32[Array, " chunk"], Int[Array, ""]], dict[str, Array]]
Numbers = Int[np.ndarray, " replicates"]
Finished = Generator[tuple[Numbers, Rows], None, None]

_Data = TypeVar("_Data")
_NO_REPLICATES = np.zeros(0, int)


def find_devices(device: str | None) -> list[Device]:
    """List all devices of one kind: by default, the GPUs if JAX sees any."""
    if device is not None:
        require_choice("device", device, ("cpu", "gpu"))
    try:
        return jax.local_devices(backend=device)
    except RuntimeError as error:
        raise JaxcovError(
            f'JAX sees no {device}. Install the GPU build with pip install ".[cuda]" (or '
            f'".[cuda12]" for an older driver), or use {option("device", "cpu")}.'
        ) from error


def find_hardware(device: str | None, client: object = None) -> Hardware:
    """Describe the device that will run a job. On a cluster, one worker's stands for all."""
    if client is None or device == "cpu":
        return Hardware.of(find_devices(device)[0])
    (found,) = as_finished_on_cluster(client, find_hardware, [device])
    return found


def place(data: _Data, where: "Device | Sharding | None" = None) -> _Data:
    """Copy the arrays in `data` to a device once, ahead of many calls."""
    if where is None:
        where = current_device()
    arrays, rest = eqx.partition(data, eqx.is_array)
    return eqx.combine(jax.device_put(arrays, where), rest)


def run_locally(
    task: Task,
    data: object,
    chunks: list[Numbers],
    size: int,
    device: str | None,
    at_once: int,
    on_host: bool = False,
) -> Finished:
    """Yield chunks as they finish, with at most `at_once` in memory on one CPU."""
    devices = find_devices(device)
    if len(devices) > 1 and not on_host:
        yield from _across_devices(task, data, chunks, size, devices)
        return
    placed = in_float64(place)(data, devices[0])
    work = functools.partial(run_chunk, task, placed, size=size, device=devices[0])
    threads = min(usable_cores(), at_once) if devices[0].platform == "cpu" else 1
    if on_host and threads == 1:  # a search runs many short batches, and a thread costs 2 ms
        yield from ((chunk, work(chunk)) for chunk in chunks)
        return
    # The first call compiles, and other threads would compile the same code beside it.
    work(_NO_REPLICATES)
    pool = ThreadPoolExecutor(threads)
    try:
        waiting = {}
        for chunk in chunks:
            context = contextvars.copy_context()  # it holds how messages spell options
            waiting[pool.submit(context.run, work, chunk)] = chunk
        for future in as_completed(list(waiting)):
            yield waiting.pop(future), future.result()
    finally:
        pool.shutdown(cancel_futures=True)


def run_on_cluster(
    task: Task, data: object, chunks: list[Numbers], size: int, device: str | None, client: object
) -> Finished:
    work = functools.partial(_on_worker, task, data, size, device)
    return as_finished_on_cluster(client, work, chunks)


def _on_worker(
    task: Task, data: object, size: int, device: str | None, numbers: Numbers
) -> tuple[Numbers, Rows]:
    with turn_on_device(find_devices(device)) as own:
        return numbers, run_chunk(task, data, numbers, size, own)


@in_float64
def run_chunk(task: Task, data: object, numbers: Numbers, size: int, device: Device) -> Rows:
    """Run these replicates, padded to `size` so that all chunks share their compiled code."""
    count = len(numbers)
    with jax.default_device(device):
        rows = task(data, _padded(numbers, size), np.array(count))  # type: ignore[arg-type]
        return {name: np.asarray(values)[:count] for name, values in rows.items()}


def _padded(numbers: Numbers, size: int) -> UInt32[np.ndarray, " chunk"]:
    return np.pad(numbers, (0, size - len(numbers))).astype(np.uint32)


def _across_devices(
    task: Task, data: object, chunks: list[Numbers], size: int, devices: Sequence[Device]
) -> Finished:
    """Give one chunk at a time to each device."""
    mesh = Mesh(np.array(devices), ("chunk",))
    placed = in_float64(place)(data, NamedSharding(mesh, PartitionSpec()))
    run = in_float64(_sharded(task, mesh))
    for first in range(0, len(chunks), len(devices)):
        group = chunks[first : first + len(devices)]
        with_idle = group + [_NO_REPLICATES] * (len(devices) - len(group))
        numbers = np.concatenate([_padded(chunk, size) for chunk in with_idle])
        counts = np.array([len(chunk) for chunk in with_idle])
        rows = jax.device_get(run(placed, numbers, counts))
        for position, chunk in enumerate(group):
            own = slice(position * size, position * size + len(chunk))
            yield chunk, {name: values[own] for name, values in rows.items()}


@functools.lru_cache(maxsize=16)
def _sharded(task: Task, mesh: Mesh) -> Callable[..., dict[str, Array]]:
    """Compile `task` for all devices, each with the whole data and its share of the numbers."""
    whole = PartitionSpec()
    split = PartitionSpec("chunk")

    @eqx.filter_jit
    def run(
        data: object, numbers: UInt32[Array, " replicates"], counts: Int[Array, " devices"]
    ) -> dict[str, Array]:
        arrays, rest = eqx.partition(data, eqx.is_array)

        def on_device(shared: object, own: Array, count: Int[Array, " 1"]) -> dict[str, Array]:
            return task(eqx.combine(shared, rest), own, count[0])

        on_all = jax.shard_map(
            on_device, mesh=mesh, in_specs=(whole, split, split), out_specs=split, check_vma=False
        )
        return on_all(arrays, numbers, counts)

    return run
