"""The bootstrap of facts: everything is taken again, on people drawn anew."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
from jaxtyping import Float, Int

from jaxcov.inference.refitting import Resampling
from jaxcov.inference.resampling import job_on_host, require_replicates
from jaxcov.moments.views import redrawn
from jaxcov.people.histories import People
from jaxcov.runtime.arrays import AnyArray
from jaxcov.runtime.batch import Execution, run_batch
from jaxcov.runtime.memory import budget

_BYTES_PER_OBSERVATION = 100.0  # in one replicate: its copy of the panel, and sorted changes
_BYTES_PER_VALUE = 16.0  # that is kept: two copies, in double precision

ValuesOf = Callable[[People], Float[np.ndarray, " values"]]


def redrawn_values(
    people: People, values_of: ValuesOf, size: int, replicates: int, seed: int, how: Execution
) -> Float[np.ndarray, "replicates values"]:
    """Take `size` values in each replicate. `values_of` may go to a worker, so it must pickle."""
    require_replicates(Resampling(replicates, seed, how), _BYTES_PER_VALUE * size)
    outline = people.outline
    bytes_each = min(_BYTES_PER_OBSERVATION * outline.n_observations, budget() / 2)
    job = job_on_host(partial(_replicate, people, values_of), seed, outline.n_units, bytes_each)
    return run_batch(job, replicates, how)["values"]


def _replicate(
    people: People, values_of: ValuesOf, counts: Int[np.ndarray, " units"]
) -> dict[str, AnyArray]:
    return {"values": np.asarray(values_of(redrawn(people, counts.astype(np.uint8))), float)}
