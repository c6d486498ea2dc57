"""Draws people or clusters with replacement, for the bootstrap of any estimator or statistic."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxcov.errors import JaxcovError, option, require_count
from jaxcov.inference.refitting import Refitter, Resampling
from jaxcov.models.model import Model
from jaxcov.models.specification import describe_for_checkpoint
from jaxcov.moments.covariance_set import CovarianceSet
from jaxcov.moments.strata import sampling_units
from jaxcov.people.histories import Histories
from jaxcov.runtime import compiling
from jaxcov.runtime.arrays import AnyArray
from jaxcov.runtime.batch import Job, replicate_key, run_batch
from jaxcov.runtime.checkpoint import Rows, fingerprint
from jaxcov.runtime.memory import require_memory
from jaxcov.solve.marquardt import Status

# Keeping a replicate takes about six copies of its coordinates, at 8 bytes each.
_BYTES_PER_COORDINATE = 48
# A checkpoint stores a chunk at a time. Fewer refits in one would mean more files, and more would
# leave cores idle in a short bootstrap.
_REFITS_IN_A_CHUNK = 8
# They take turns, each with about three copies of the panel, at 8 bytes a value, and a mask.
_BYTES_PER_VALUE = 3 * 8 + 1

# From how often each unit is drawn, to one replicate's outputs by name. Those of a fit are `x`,
# `status` and `iterations`. It may go to a worker, so it must pickle.
Refit = Callable[[Int[np.ndarray, " units"]], dict[str, AnyArray]]


@compiling.kernel
def draw_counts(
    seed: Int[AnyArray, ""], number: Int[AnyArray, ""], n_units: int
) -> Float[Array, " units"]:
    """Count how often replicate `number` draws each unit. It depends on nothing else."""
    key = replicate_key(seed, number)
    drawn = (jax.random.uniform(key, (n_units,)) * n_units).astype(jnp.int32)
    return jnp.zeros(n_units).at[drawn].add(1, mode="clip", wrap_negative_indices=False)


def require_replicates(resampling: Resampling, bytes_each: float) -> None:
    """Refuse a count or a seed that is none, or more replicates than memory can keep."""
    replicates = resampling.replicates
    require_count("The number of bootstrap replicates", replicates, 2)
    require_count("The seed", resampling.seed, 0)
    require_memory(bytes_each * replicates, f"Keeping {replicates:,} replicates", "Draw fewer")


def require_resampling(refitter: Refitter, resampling: Resampling) -> None:
    """Refuse a bootstrap that cannot be drawn, or whose replicates cannot be kept."""
    require_replicates(resampling, _BYTES_PER_COORDINATE * len(refitter.x))
    refitter.moments.known_people("The bootstrap")
    if refitter.moments.n_units == 1:
        raise JaxcovError("The bootstrap draws clusters, but there is one. Check that column.")


def bootstrap_fingerprint(
    refitter: Refitter, model: Model, resampling: Resampling, settings: list[object]
) -> str:
    """Hash what tells one bootstrap from another. `settings` are the estimator's own.

    Checkpoints hold it, so nothing here may change. Last digits differ between machines.
    """
    covariances = refitter.moments.dates
    assert isinstance(covariances, CovarianceSet)  # as it is wherever there are people
    scheme = covariances.scheme
    index = covariances.index
    parts: list[object] = [
        ["bootstrap", int(resampling.seed), *settings, refitter.bound.constrained],
        [scheme.calendar.per_year, scheme.subperiods, *map(int, scheme.waves)],
        [scheme.by, bool(scheme.differences), bool(scheme.raw_products)],
        [int(covariances.suppressed_below), covariances.controls],
        describe_for_checkpoint(model),
        *(index.group, index.s, index.t),
    ]
    people = covariances.people
    if isinstance(people, Histories):
        y = np.nan_to_num(people.y, nan=np.inf).astype(np.float32)
        parts += [people.entry, sampling_units(people), people.cohort, people.weight]
        parts += [people.experience, y]
    else:
        parts += [covariances.n_units, covariances.n, covariances.values.astype(np.float32)]
    if scheme.span:
        parts.append(f"span {scheme.span}")
    if refitter.bound.cones:
        parts.append("admissible")
    if resampling.blocks:
        parts.append(f"{resampling.blocks} blocks")
    if len(scheme.variables) > 1:
        parts += [index.variable_s, index.variable_t, scheme.variables]
    kinds = covariances.grid.kinds
    if kinds.delays is not None:
        parts.append(kinds.delays)
    if kinds.paths is not None:
        parts.append(np.nan_to_num(kinds.paths.values, nan=np.inf).astype(np.float32))
    return fingerprint(*parts)


def within_limit(limit: int, rows: Rows) -> Bool[np.ndarray, " replicates"]:
    """Mark the stored replicates that would end as they did under this limit on iterations."""
    cut_short = rows["status"] == Status.TOO_MANY_ITERATIONS
    return np.where(cut_short, rows["iterations"] == limit, rows["iterations"] <= limit)


def refuse_blocks(resampling: Resampling) -> None:
    """Refuse random blocks, for an estimator that needs the people themselves."""
    if resampling.blocks is not None:
        raise JaxcovError(
            "Random blocks keep only the sums behind covariances, and this fit needs more. Leave "
            f"out {option('blocks')}."
        )


def one_at_a_time(
    refitter: Refitter,
    refit: Refit,
    resampling: Resampling,
    identity: Callable[[], str],
    max_iterations: int,
) -> Rows:
    """Run the bootstrap of an estimator that the host steers. `identity` gives its fingerprint."""
    refuse_blocks(resampling)
    outline = refitter.moments.known_people("The bootstrap").outline
    bytes_each = _BYTES_PER_VALUE * outline.n_people * len(outline.waves)
    job = replace(
        job_on_host(refit, resampling.seed, outline.n_units, bytes_each),
        chunk_size=_REFITS_IN_A_CHUNK,
        fingerprint=identity,
        code=refitter.bound.code,
        still_valid=partial(within_limit, max_iterations),
    )
    return run_batch(job, resampling.replicates, resampling.how)


def job_on_host(refit: Refit, seed: int, n_units: int, bytes_each: float) -> Job:
    """Set up a bootstrap that hands each replicate's counts to `refit`, one in each task."""
    return Job(
        title="Bootstrap",
        task=_refit_each,
        data=_Refits(refit, seed % 2**63, n_units),
        chunk_size=1,
        shared_bytes=0,
        bytes_each=bytes_each,
        fingerprint=str,
        on_host=True,
    )


@dataclass(frozen=True, eq=False)
class _Refits:
    """All that a worker needs to run replicates, given their numbers."""

    refit: Refit
    seed: int
    n_units: int


def _refit_each(
    job: _Refits, numbers: Int[AnyArray, " chunk"], count: Int[AnyArray, ""]
) -> dict[str, AnyArray]:
    """Run the first `count` replicates of a chunk in turn, and stack what they give."""
    columns: dict[str, list[AnyArray]] = {}
    for number in numbers[:count]:
        counts = draw_counts(np.array(job.seed), np.array(number), job.n_units)
        for name, value in job.refit(np.asarray(counts, np.int64)).items():
            columns.setdefault(name, []).append(value)
    return {name: np.array(values) for name, values in columns.items()}
