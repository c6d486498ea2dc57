"""The batch runner: numbered replicates of a pure task, on threads, devices or a cluster."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jax import Array
from jaxtyping import Bool, Int, Key

from jaxcov.errors import option, require_count
from jaxcov.files import PathLike
from jaxcov.runtime import migrations
from jaxcov.runtime.checkpoint import Checkpoint, Rows, StoredChunk, stored_chunks
from jaxcov.runtime.devices import (
    Finished,
    Numbers,
    Task,
    find_hardware,
    run_locally,
    run_on_cluster,
)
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
        """The device that will run the job. Set the job up inside `sized_for` this."""
        return find_hardware(self.device, self.client)


@dataclass(frozen=True, kw_only=True)
class Job:
    """A task, with its data and its needs."""

    title: str
    task: Task
    data: Any  # whatever the task takes
    chunk_size: int  # the default
    shared_bytes: float
    bytes_each: float  # of working memory, for one replicate
    # Identifies all that the replicates depend on. Called only if there is a checkpoint.
    fingerprint: Callable[[], str]
    code: str = ""  # tells what the user's own components compute
    # A mask of the stored rows that may be kept. The others are run again.
    still_valid: Callable[[Rows], Bool[np.ndarray, " replicates"]] | None = None
    on_host: bool = False  # the task cannot be traced, so it runs on threads with one device


def replicate_key(seed: Int[Array, ""], number: Int[Array, ""]) -> Key[Array, ""]:
    """Return all of a replicate's randomness, whatever generator is JAX's default."""
    return jax.random.fold_in(jax.random.key(seed, impl="threefry2x32"), number)


def run_batch(job: Job, replicates: int, execution: Execution) -> Rows:
    """Run replicates 0 to `replicates - 1`, and return each output with a row for each."""
    size = execution.chunk_size or job.chunk_size
    with sized_for(execution.hardware):
        _require_room(job, size)
        results = _Results(replicates)
        checkpoint = _resume(job, size, execution, results)
        missing = np.flatnonzero(results.is_missing)
        if len(missing) == 0:
            return results.rows
        chunks = np.split(missing, range(size, len(missing), size))
        finished = _computed(job, chunks, size, execution)
        with closing(finished), progress_bar(job.title, replicates, execution.progress) as show:
            show(replicates - len(missing))
            for numbers, rows in finished:
                if checkpoint is not None:
                    checkpoint.store(numbers, rows)
                results.add(numbers, rows)
                show(len(numbers))
    return results.rows


class _Results:
    """Gathers the rows of chunks, which may finish in any order."""

    def __init__(self, replicates: int) -> None:
        self.replicates = replicates
        self.rows: Rows = {}
        self.is_missing = np.ones(replicates, bool)

    def add(self, numbers: Numbers, rows: Rows) -> None:
        wanted = numbers < self.replicates
        for name, values in rows.items():
            if name not in self.rows:
                self.rows[name] = np.zeros((self.replicates, *values.shape[1:]), values.dtype)
            self.rows[name][numbers[wanted]] = values[wanted]
        self.is_missing[numbers[wanted]] = False


def _require_room(job: Job, size: int) -> None:
    remedy = "Use a smaller chunk size"
    if size == 1:
        remedy = f"Use fewer moments ({option('max_lag')}) or people"
    n_bytes = job.shared_bytes + size * job.bytes_each
    require_device_memory(n_bytes, f"{job.title}, {size} at a time,", remedy)


def _resume(job: Job, size: int, execution: Execution, results: _Results) -> Checkpoint | None:
    """Open the checkpoint, if there is one, and add its replicates to `results`."""
    if execution.checkpoint is None:
        return None
    checkpoint = migrations.open_checkpoint(execution.checkpoint, job.fingerprint(), job.code)
    chunks = [_still_valid(job, chunk) for chunk in stored_chunks(checkpoint.folder)]
    chunks = migrations.usable(chunks, checkpoint.folder, results.replicates)
    for chunk in chunks:
        results.add(chunk.numbers, chunk.rows)
    if not checkpoint.is_proven:
        # The user's code may have been edited, so a few replicates are run again and compared.
        is_repeatable = np.zeros(results.replicates, bool)
        for chunk in migrations.repeatable(chunks):
            is_repeatable[chunk.numbers[chunk.numbers < results.replicates]] = True
        some = np.flatnonzero(is_repeatable)[:size]
        again: Rows = {}
        if len(some):
            [(_, again)] = _computed(job, [some], size, execution)
        checkpoint.prove({name: values[some] for name, values in results.rows.items()}, again)
    return checkpoint


def _still_valid(job: Job, chunk: StoredChunk) -> StoredChunk:
    if job.still_valid is None:
        return chunk
    return chunk.only(np.asarray(job.still_valid(chunk.rows), bool))


def _computed(job: Job, chunks: list[Numbers], size: int, execution: Execution) -> Finished:
    if execution.client is not None:
        return run_on_cluster(job.task, job.data, chunks, size, execution.device, execution.client)
    chunks_that_fit = (device_bytes() - job.shared_bytes) // (size * job.bytes_each)
    at_once = max(1, int(chunks_that_fit))
    return run_locally(job.task, job.data, chunks, size, execution.device, at_once, job.on_host)
