"""The derivative of covariances by the first stage's coefficients, as a sparse matrix.

A residual at date `s` falls by its controls `x_s` as the coefficients rise. So a covariance with
total weight `W` and means `m` has the derivative

    -sum over people of w (x_s (y_t - m_t) + x_t (y_s - m_s)) / W.
"""

from __future__ import annotations

import numpy as np
import scipy
from jaxtyping import Float, Int

from jaxcov.moments.covariances import Centres, Covariances, PeopleBlock
from jaxcov.moments.first_stage import FirstStageJacobian
from jaxcov.moments.strata import Strata, design_rows
from jaxcov.people.histories import Histories

_PEOPLE_AT_ONCE = 8192  # sparse products have a large cost for each call


def covariance_jacobian(
    strata: Strata,
    source: Int[np.ndarray, "pools 3"],
    moment: Int[np.ndarray, " pools"],
    centres: Centres,
    histories: Histories,
) -> FirstStageJacobian:
    """Return what one part of a panel adds to it."""
    assert histories.first_stage is not None
    design = histories.first_stage.design
    design_row = design_rows(histories)
    pools_by_stratum = strata.by_stratum(source)
    entries = [np.zeros((3, 0))]
    for stratum, people in strata.blocks(histories, _PEOPLE_AT_ONCE):
        pools = pools_by_stratum[stratum]
        if not len(pools):
            continue
        block = strata.block(histories, stratum, people)
        sums = _ControlSums(strata.statistic, block, design, design_row[people])
        entries.append(_entries(sums, source[pools], moment[pools], centres))
    values, *places = np.concatenate(entries, axis=1)
    shape = (len(centres.weight), design.shape[1])
    return scipy.sparse.csr_array((values, np.array(places, np.int64)), shape=shape)


class _ControlSums:
    """Weighted sums over a block's people, of a control at one date times a series at any date.

    There is a row for each pair of a `date` and a `control` that is not 0 for everyone.
    """

    def __init__(
        self,
        statistic: Covariances,
        block: PeopleBlock,
        design: scipy.sparse.csr_array,
        design_row: Int[np.ndarray, "people waves"],
    ) -> None:
        self.series = statistic.series(block)
        person, date = np.nonzero(self.series.seen)
        controls = design[design_row[person, date + statistic.lost]]
        if statistic.differences:
            start, _ = statistic.earlier(design_row.shape[1])
            controls = controls - design[design_row[person, start[date]]]
        controls = controls.tocoo()
        person = person[controls.row]
        date = date[controls.row]
        pairs, row = np.unique(date * design.shape[1] + controls.col, return_inverse=True)
        self.date, self.control = np.divmod(pairs, design.shape[1])

        shape = (len(pairs), len(block.y))
        self._weight = np.broadcast_to(statistic.weights(block), self.series.y.shape)
        self._controls = scipy.sparse.csr_array((controls.data, (row, person)), shape)
        self._weighted_controls = None
        if block.has_period_weights:
            weighted = controls.data * self._weight[person, date]
            self._weighted_controls = scipy.sparse.csr_array((weighted, (row, person)), shape)

    def times(self, other: Float[np.ndarray, "people dates"]) -> Float[np.ndarray, "rows dates"]:
        """Each product has the weight of its later date."""
        weighted_at_other = self._controls @ (self._weight * other)
        if self._weighted_controls is None:
            return weighted_at_other
        other_is_later = self.date[:, None] <= np.arange(other.shape[1])
        return np.where(other_is_later, weighted_at_other, self._weighted_controls @ other)


def _entries(
    sums: _ControlSums,
    source: Int[np.ndarray, "pools 3"],
    moment: Int[np.ndarray, " pools"],
    centres: Centres,
) -> Float[np.ndarray, "3 entries"]:
    """Return one block's entries of the Jacobian: their values, their moments, their controls."""
    _, first, second = source.T
    n_dates = sums.series.y.shape[1]
    # These two tables are by the control's date, and then by the other date.
    moment_at = np.full((n_dates, n_dates), -1)
    moment_at[first, second] = moment
    moment_at[second, first] = moment
    other_mean = np.zeros((n_dates, n_dates))
    other_mean[first, second] = centres.second[moment]
    other_mean[second, first] = centres.first[moment]

    deviations = sums.times(sums.series.y) - other_mean[sums.date] * sums.times(sums.series.seen)
    # In a variance, the control moves both factors.
    deviations *= (1 + np.eye(n_dates))[sums.date]
    row, other_date = np.nonzero(moment_at[sums.date] >= 0)
    moved = moment_at[sums.date[row], other_date]
    values = -deviations[row, other_date] / centres.weight[moved]
    return np.array([values, moved, sums.control[row]])
