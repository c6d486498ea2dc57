"""The batch runner: numbered replicates of a pure task, on threads, devices or a cluster."""

from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np

from jaxcov.errors import option, require_count
from jaxcov.files import PathLike
from jaxcov.runtime.checkpoint import Checkpoint, Rows
from jaxcov.runtime.devices import Task, find_hardware, run_locally, run_on_cluster
from jaxcov.runtime.hardware import Hardware, device_bytes, require_device_memory, sized_for
from jaxcov.runtime.progress import progress_bar


@dataclass(frozen=True, kw_only=True)
class Execution:
    """Where and how to run. Nothing here changes a result."""

    chunk_size: int | None = None
    device: str | None = None
    client: Any = None  # a Dask client, a cluster or a scheduler's address
    checkpoint: PathLike | None = None
    progress: bool | None = None  # by default, shown on a terminal or in a notebook

    def __post_init__(self) -> None:
        if self.chunk_size is not None:
            require_count("chunk_size", self.chunk_size, 1)

    @cached_property
    def hardware(self) -> Hardware:
        """Set a job up inside `sized_for` this."""
        return find_hardware(self.device, self.client)


@dataclass(frozen=True, kw_only=True)
class Job:
    title: str
    task: Task
    data: Any
    chunk_size: int  # the default
    shared_bytes: float
    bytes_each: float  # of working memory, for one replicate
    # Identifies all that the replicates depend on. Called only if there is a checkpoint.
    fingerprint: Callable[[], str]
    code: str = ""  # tells what the user's own components compute
    # A mask of the stored rows that may be kept. The others are run again.
    still_valid: Callable[[Rows], np.ndarray] | None = None
    on_host: bool = False  # the task cannot be traced, so it runs on threads with one device


def replicate_key(seed: jax.Array, number: jax.Array) -> jax.Array:
    """All of a replicate's randomness, whatever generator the user has made JAX's default."""
    return jax.random.fold_in(jax.random.key(seed, impl="threefry2x32"), number)


def run_batch(job: Job, replicates: int, execution: Execution) -> Rows:
    """Run replicates 0 to `replicates - 1`, and return each output with a row for each."""
    with sized_for(execution.hardware):
        return _run_batch(job, replicates, execution)


def _run_batch(job: Job, replicates: int, execution: Execution) -> Rows:
    size = execution.chunk_size or job.chunk_size
    require_device_memory(
        job.shared_bytes + size * job.bytes_each,
        f"{job.title}, {size} at a time,",
        "Use a smaller chunk size"
        if size > 1
        else f"Use fewer moments ({option('max_lag')}) or people",
    )
    results: Rows = {}
    missing = np.ones(replicates, bool)

    def keep(numbers: np.ndarray, rows: Rows) -> None:
        wanted = numbers < replicates
        for name, values in rows.items():
            if name not in results:
                results[name] = np.zeros((replicates, *values.shape[1:]), values.dtype)
            results[name][numbers[wanted]] = values[wanted]
        missing[numbers[wanted]] = False

    checkpoint = None
    if execution.checkpoint is not None:
        checkpoint = Checkpoint(execution.checkpoint, job.fingerprint(), job.code)
        for numbers, rows in checkpoint.stored():
            if job.still_valid is not None:
                valid = np.asarray(job.still_valid(rows), bool)
                numbers, rows = numbers[valid], {name: rows[name][valid] for name in rows}
            keep(numbers, rows)
        if not checkpoint.is_proven:
            some = np.flatnonzero(~missing)[:size]
            [(_, again)] = _computed(job, [some], size, execution) if len(some) else [(some, {})]
            checkpoint.prove({name: values[some] for name, values in results.items()}, again)
    if not missing.any():
        return results
    chunks = np.split(np.flatnonzero(missing), range(size, int(missing.sum()), size))
    source = _computed(job, chunks, size, execution)
    with closing(source), progress_bar(job.title, replicates, execution.progress) as show:  # type: ignore[type-var]
        show(replicates - int(missing.sum()))
        for numbers, rows in source:
            if checkpoint:
                checkpoint.store(numbers, rows)
            keep(numbers, rows)
            show(len(numbers))
    return results


def _computed(
    job: Job, chunks: list[np.ndarray], size: int, execution: Execution
) -> Iterator[tuple[np.ndarray, Rows]]:
    if execution.client is not None:
        return run_on_cluster(job.task, job.data, chunks, size, execution.device, execution.client)
    at_once = max(1, int((device_bytes() - job.shared_bytes) // (size * job.bytes_each)))
    return run_locally(job.task, job.data, chunks, size, execution.device, at_once, job.on_host)
