"""A data centre's rules on people, employers and dominance.

Employers are too many to list for each number, so their earnings are added up in buckets, by a hash
of their labels. Two may share a bucket. That can only lower their count and raise the largest
shares, so whatever passes here passes an exact check too.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Bool, Float, Int

from jaxcov.errors import JaxcovError
from jaxcov.moments.covariance_set import CovarianceSet
from jaxcov.moments.passes import total
from jaxcov.people.histories import Histories, People
from jaxcov.people.marking import Mark, hashed
from jaxcov.runtime.memory import require_memory

_NUMBERS_IN_ALL = 2**22  # of one pass's table
_MOST_BUCKETS = 2**14
_FEWEST_BUCKETS = 128
_BYTES_A_NUMBER = 64  # in the parts that are in flight, and while the sum is sorted
_LARGEST_LOG = 100
_BUCKETS_FOR_EACH = 16  # employer that a rule counts, so that few are lost by sharing one


class Contributions(NamedTuple):
    """What the rules on employers and dominance find behind some numbers."""

    employers: Float[np.ndarray, "*numbers"]  # at least so many; infinite if there is no pay
    fails: Bool[np.ndarray, "*numbers"]


@dataclass(frozen=True)
class ReleaseRules:
    least: int  # people
    employer: Mark | None = None
    min_employers: int = 0
    # The largest so many employers, or with no `employer` people, may have at most this share.
    dominance: tuple[int, float] | None = None

    @property
    def weighs_contributions(self) -> bool:
        return self.employer is not None or self.dominance is not None

    def n_buckets(self, n_numbers: int) -> int:
        counted = max(self.min_employers, self.dominance[0] if self.dominance else 0)
        fewest = max(_FEWEST_BUCKETS, _BUCKETS_FOR_EACH * counted)
        n_buckets = max(min(_NUMBERS_IN_ALL // n_numbers, _MOST_BUCKETS), fewest)
        require_memory(
            _BYTES_A_NUMBER * n_buckets * n_numbers,
            f"Checking the employers or the dominance of {n_numbers:,} counts",
            "Release fewer numbers",
        )
        return n_buckets

    def buckets(self, histories: Histories, n_buckets: int) -> Int[np.ndarray, "people columns"]:
        """Return each observation's bucket. The first is for those with no known employer."""
        if self.employer is None:
            codes = np.broadcast_to(hashed(histories.ids)[:, None], histories.y.shape)
        else:
            codes = histories.marks[self.employer]
        return np.where(codes < 0, 0, 1 + codes % (n_buckets - 1))

    def judge(self, pay: Float[np.ndarray, "*numbers buckets"]) -> Contributions:
        """Unknown employers add none to the count, and might all be one."""
        paid = pay.sum(axis=-1)
        employers = np.where(paid > 0, np.count_nonzero(pay[..., 1:], axis=-1), np.inf)
        fails = employers < self.min_employers
        if self.dominance is not None:
            n_largest, share = self.dominance
            largest = np.partition(pay[..., 1:], -n_largest)[..., -n_largest:]
            fails |= largest.sum(axis=-1) + pay[..., 0] > share * paid
        return Contributions(employers, fails)


def weighted_pay(histories: Histories) -> Float[np.ndarray, "people columns"]:
    """Return `exp(y)` as it was before any first stage, times its weight. 0 where unobserved."""
    seen = ~np.isnan(histories.y)
    y = histories.y[seen]
    if histories.first_stage is not None:
        y += histories.first_stage.design @ histories.first_stage.coefficients
    if np.abs(y).max(initial=0) > _LARGEST_LOG:
        raise JaxcovError("The rules on employers and dominance take y as log earnings. It is not.")
    pay = np.zeros(seen.shape)
    pay[seen] = np.exp(y) * histories.cell_weights[seen]
    return pay


def behind_moments(people: People, moments: CovarianceSet, rules: ReleaseRules) -> Contributions:
    """Judge the pay at both dates of each covariance by time, of one variable in levels."""
    waves = people.outline.waves
    n_cohorts = max(len(people.outline.cohort_labels), 1)
    n_buckets = rules.n_buckets(n_cohorts * len(waves) ** 2)
    work = partial(_pay_by_pair, rules, n_cohorts, n_buckets)
    found = rules.judge(total(people, work, "Checking employers"))
    index = moments.index
    s = np.searchsorted(waves, index.s)
    t = np.searchsorted(waves, index.t)
    employers = np.minimum(found.employers[index.group, s, t], found.employers[index.group, t, s])
    return Contributions(employers, found.fails[index.group, s, t] | found.fails[index.group, t, s])


def _pay_by_pair(
    rules: ReleaseRules, n_cohorts: int, n_buckets: int, histories: Histories
) -> Float[np.ndarray, "cohorts waves other_waves buckets"]:
    """Add up the pay in each wave of those who are also seen in another."""
    n_people, n_waves = histories.y.shape
    seen = 1.0 * ~np.isnan(histories.y)
    pay = weighted_pay(histories)
    row = rules.buckets(histories, n_buckets)
    if histories.cohort is not None:
        row = row + n_buckets * histories.cohort[:, None].astype(np.int64)
    table = np.zeros((n_cohorts, n_waves, n_waves, n_buckets))
    for wave in range(n_waves):
        places = (row[:, wave], np.arange(n_people))
        by_row = scipy.sparse.csr_array((pay[:, wave], places), (n_cohorts * n_buckets, n_people))
        table[:, wave] = (by_row @ seen).reshape(n_cohorts, n_buckets, n_waves).mT
    return table
