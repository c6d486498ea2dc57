"""Sums kept for random blocks of people, so that a replicate costs the same at any size of panel.

Each stratum's blocks are a set, which is drawn apart from the others. Clusters may tie the strata
together, so with them there is only one set.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array
from jaxtyping import Float, Int

from jaxcov.errors import option
from jaxcov.models.terms import take
from jaxcov.moments.covariance_set import CovarianceSet
from jaxcov.moments.covariances import PeopleBlock, Sums
from jaxcov.moments.first_stage import unit_scores
from jaxcov.moments.latent import LatentCovariances
from jaxcov.moments.passes import total
from jaxcov.moments.pooled import at_pairs, no_sums
from jaxcov.moments.resampling import Pooling, Replicate
from jaxcov.moments.strata import Strata, sampling_units, unit_numbers
from jaxcov.people.histories import Histories
from jaxcov.runtime.arrays import AnyArray
from jaxcov.runtime.memory import require_memory
from jaxcov.tables.blocks import add

_POOLS_IN_A_RUN = 256  # which is one matrix product
_PEOPLE_AT_ONCE = 2**14
_BYTES_PER_SUM = 48  # with its copies on the way here and on the device


class FirstOrder(NamedTuple):
    """What running the first stage again does to the moments, to first order.

    It is the `FirstStageCorrection` in its two factors, with the sparse Jacobian padded.
    """

    shifts: Float[AnyArray, "sets blocks controls"]  # of the coefficients, for each block drawn
    jacobian: Float[AnyArray, "width moments"]
    columns: Int[AnyArray, "width moments"]  # the coefficient that each entry belongs to


class BlockSums(NamedTuple):
    """Each block's sums. The pools are in runs of one length, each from one stratum."""

    sums: Sums  # each is runs x blocks x pools; the weights' are None if nobody has one
    set_of_run: Int[AnyArray, " runs"]  # which set of blocks it is drawn with
    places: Int[AnyArray, "depth moments"]  # of the pools, in the flattened runs
    pooling: Pooling
    first_order: FirstOrder | None
    shape: tuple[int, int]  # sets, and blocks in each

    def replicate(self, counts: Float[Array, "sets blocks"]) -> Replicate:
        """Take the moments of a panel that has each block `counts` times."""
        by_run = counts[self.set_of_run]
        drawn = jax.tree.map(lambda part: jnp.einsum("rb,rbp->rp", by_run, part), self.sums)
        sums = jax.tree.map(lambda part: take(part.ravel(), self.places), drawn)
        if sums.weight is None:
            sums = sums._replace(weight=sums.people, squared_weight=sums.people)
        replicate = self.pooling.replicate(sums, jnp)
        if self.first_order is None:
            return replicate
        shifts, jacobian, columns = self.first_order
        shift = jnp.tensordot(counts / counts.mean(), shifts, 2)
        moved = (jacobian * shift[columns]).sum(axis=0)
        return replicate._replace(values=replicate.values + moved)


def block_sums(
    moments: CovarianceSet, labels: Int[np.ndarray, " units"], n_blocks: int, *, with_reports: bool
) -> BlockSums:
    """Take the sums of each block, in one pass. `labels` are each unit's block."""
    sample = moments.influence.sample
    strata = sample.strata
    source = moments.pools.source
    assert source is not None
    by_stratum = strata.by_stratum(source)
    run_length = min(_POOLS_IN_A_RUN, max(map(len, by_stratum)))
    n_runs = np.array([-(-len(pools) // run_length) for pools in by_stratum])
    first_runs = np.cumsum(n_runs) - n_runs
    places = np.zeros(len(source), np.int32)
    for first_run, pools in zip(first_runs, by_stratum, strict=True):
        places[pools] = first_run * run_length + np.arange(len(pools))

    statistic = moments.influence.statistic
    latent = statistic if isinstance(statistic, LatentCovariances) else None
    work = _BlockPass(strata, source, labels, n_blocks, with_reports, latent)
    template = work.needed(no_sums(strata, 0))
    shape = (int(n_runs.sum()), n_blocks, run_length)
    require_memory(
        _BYTES_PER_SUM * np.prod(shape, dtype=float) * len(jax.tree.leaves(template)),
        f"Keeping the sums of {len(source):,} pools of people in {n_blocks:,} blocks",
        f"Use fewer {option('blocks')}",
    )
    totals = jax.tree.map(lambda _: np.zeros(shape), template)
    for found in sample.people.map(work.sums, "Summing blocks of people"):
        for stratum, sums in found.items():
            for runs, own in zip(jax.tree.leaves(totals), jax.tree.leaves(sums), strict=True):
                _add_to_runs(runs[first_runs[stratum] :], own)

    sets = np.zeros(len(strata), int) if strata.outline.clustered else np.arange(len(strata))
    index, _ = moments.pools.stacked
    return BlockSums(
        sums=totals,
        set_of_run=sets.repeat(n_runs),
        places=places[index],
        pooling=moments.pooling,
        first_order=_first_order(moments, work, sets),
        shape=(int(sets.max()) + 1, n_blocks),
    )


def _add_to_runs(
    runs: Float[np.ndarray, "runs blocks length"], sums: Float[np.ndarray, "blocks pools"]
) -> None:
    length = runs.shape[-1]
    for number, first in enumerate(range(0, sums.shape[1], length)):
        piece = sums[:, first : first + length]
        runs[number, :, : piece.shape[1]] += piece


@dataclass(frozen=True, eq=False)
class _BlockPass:
    """The work on one part of a panel. It holds no earnings, so it may go to a worker."""

    strata: Strata
    source: Int[np.ndarray, "pools 3"]
    labels: Int[np.ndarray, " units"]
    n_blocks: int
    with_reports: bool
    latent: LatentCovariances | None  # if some values are censored

    def needed(self, sums: Sums) -> Sums:
        """Leave out the sums that no replicate will read."""
        if not self.strata.outline.weighted:
            sums = sums._replace(weight=None, squared_weight=None)
        if not self.with_reports:
            sums = sums._replace(reports=())
        return sums

    def sums(self, histories: Histories) -> dict[int, Sums]:
        """Return each stratum's sums, as blocks x pools."""
        label = self.labels[unit_numbers(histories)][sampling_units(histories)]
        if self.latent is None:
            return self._exact_sums(histories, label)
        found = self._exact_sums(self.latent.with_levels(histories), label)
        read = self.latent.reader(histories)
        for people in self.latent.split(histories):
            block = read(people)
            members = scipy.sparse.eye_array(self.n_blocks, format="csr")[label[people]]
            by_pool = [excess @ members for _, excess in self.latent.excess(block)]
            if by_pool:
                found[int(block.levels.stratum)].product[:] += np.vstack(by_pool).T
        return found

    def _exact_sums(
        self, histories: Histories, label: Int[np.ndarray, " people"]
    ) -> dict[int, Sums]:
        strata = self.strata
        pools_by_stratum = strata.by_stratum(self.source)
        found: dict[int, Sums] = {}
        for stratum, people in strata.blocks(histories, _PEOPLE_AT_ONCE):
            # A stack with a row of people for each block, padded with someone who counts 0 times.
            sizes = np.bincount(label[people], minlength=self.n_blocks)
            is_real = np.arange(sizes.max()) < sizes[:, None]
            stack = np.full(is_real.shape, people[0])
            stack[is_real] = people[np.argsort(label[people], kind="stable")]
            rows = strata.rows(histories, stratum, stack).from_wave(strata.first_waves[stratum])
            tables = strata.statistic.sums(PeopleBlock.of(rows, strata.offset, np), 1.0 * is_real)
            from_end = self.source[pools_by_stratum[stratum], 1:].T - len(strata.dates)
            own = at_pairs(tables.distinct(strata.outline.weighted), from_end)
            found[stratum] = add(found.get(stratum), self.needed(own))
        return found

    def regression_scores(
        self, sets: Int[np.ndarray, " strata"], histories: Histories
    ) -> Float[np.ndarray, "sets*blocks controls"]:
        """Return each block's part of the first stage's `X'We`."""
        block = self.labels[unit_numbers(histories)].astype(np.int64)
        for number, people in zip(sets, self.strata.members(histories), strict=True):
            block[sampling_units(histories)[people]] += number * self.n_blocks
        places = (block, np.arange(len(block)))
        shape = ((sets.max() + 1) * self.n_blocks, len(block))
        members = scipy.sparse.csr_array((np.ones(len(block)), places), shape)
        return (members @ unit_scores(histories)).toarray()


def _first_order(
    moments: CovarianceSet, work: _BlockPass, sets: Int[np.ndarray, " strata"]
) -> FirstOrder | None:
    correction = moments.influence.correction
    if correction is None:
        return None
    scores = total(moments.influence.people, partial(work.regression_scores, sets), "First stage")
    shifts = correction.shifts(scores).T.reshape(-1, work.n_blocks, len(correction.gram))
    row_sizes = np.diff(correction.jacobian.indptr)
    is_real = np.arange(max(row_sizes.max(), 1)) < row_sizes[:, None]
    entries = np.zeros(is_real.shape)
    entries[is_real] = correction.jacobian.data
    columns = np.zeros(is_real.shape, np.int32)
    columns[is_real] = correction.jacobian.indices
    return FirstOrder(shifts, entries.T, columns.T)
