"""The bootstrap of facts: everything is taken again, on people drawn anew."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from jaxcov.errors import require_count
from jaxcov.inference.resampling import draw_counts
from jaxcov.moments.views import redrawn
from jaxcov.people.histories import People
from jaxcov.runtime.arrays import AnyArray
from jaxcov.runtime.batch import Execution, Job, run_batch
from jaxcov.runtime.memory import budget, require_memory

_BYTES_PER_OBSERVATION = 100.0  # in one replicate: its copy of the panel, and sorted changes

ValuesOf = Callable[[People], Float[np.ndarray, " values"]]


@dataclass(frozen=True, eq=False)
class _FactBootstrap:
    people: People
    values_of: ValuesOf
    size: int
    seed: int


def redrawn_values(
    people: People, values_of: ValuesOf, size: int, replicates: int, seed: int, how: Execution
) -> Float[np.ndarray, "replicates values"]:
    """Take `size` values in each replicate. `values_of` may go to a worker, so it must pickle."""
    require_count("The number of bootstrap replicates", replicates, 2)
    require_count("The seed", seed, 0)
    require_memory(16.0 * replicates * size, f"Keeping {replicates:,} replicates", "Draw fewer")
    job = Job(
        title="Bootstrap",
        task=_replicates,
        data=_FactBootstrap(people, values_of, size, seed % 2**63),
        chunk_size=1,
        shared_bytes=0,
        bytes_each=min(_BYTES_PER_OBSERVATION * people.outline.n_observations, budget() / 2),
        fingerprint=str,
        on_host=True,
    )
    return run_batch(job, replicates, how)["values"]


def _replicates(
    job: _FactBootstrap, numbers: Int[AnyArray, " chunk"], count: Int[AnyArray, ""]
) -> dict[str, AnyArray]:
    values = np.empty((int(count), job.size))
    for row, number in enumerate(numbers[:count]):
        counts = draw_counts(np.array(job.seed), np.array(number), job.people.outline.n_units)
        values[row] = job.values_of(redrawn(job.people, np.asarray(counts, np.uint8)))
    return {"values": values}
