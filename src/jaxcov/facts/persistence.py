"""Non-linear persistence (Arellano, Blundell and Bonhomme 2017).

It is the slope of a quantile regression of y on a cubic in the previous wave's. With `u` the
residual and `q` the quantile, the check function is smoothed over a width `h`:

    loss(u) = q u + h log(1 + exp(-u / h)).

The width shrinks in stages, so that Newton's method needs only sums over blocks.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Bool, Float, Int

from jaxcov.facts.blocks import ObservedBlock
from jaxcov.facts.summarising import CellValues, Quantity, find_distributions
from jaxcov.facts.summary import VariableSummary
from jaxcov.moments.panel_variance import measure
from jaxcov.moments.passes import Positions, add_by_unit
from jaxcov.moments.statistic import InfluenceRows, Statistic, total_sums
from jaxcov.people.histories import Histories, People

SHARES = np.arange(1, 12) / 12  # of the quantiles, and of the past ranks
FEWEST = 100  # pairs of waves in a group
_CONSECUTIVE = (slice(-1), slice(1, None))  # the earlier and the later of such pairs
_N_POWERS = 4  # in a cubic
# In standard deviations of y. The last moves a slope by far less than its standard error.
_WIDTHS = (0.3, 0.1, 0.03, 0.01, 0.003)
_MOST_STEPS = 40  # at each width
_TOLERANCE = 1e-9  # on the fall in the loss that a Newton step promises, relative to the loss
_STEP_FACTOR = 4  # by which a step is cut after a failure, and lengthened after a success
# The search starts from a normal autoregression with these, in standard deviations of y.
_START_PERSISTENCE = 0.7
_START_SHOCK = 0.5

Coefficients = Float[np.ndarray, "groups quantiles powers"]
Hessians = Float[np.ndarray, "groups quantiles powers powers"]
# From a person's gradient to their influence on the slopes.
Response = Float[np.ndarray, "groups quantiles past powers"]


class PersistenceEstimates(NamedTuple):
    """They are NaN where there are too few observations, or the regression did not converge."""

    values: Float[np.ndarray, "groups past quantiles"]
    std_errors: Float[np.ndarray, "groups past quantiles"]
    n: Int[np.ndarray, " groups"]  # people, or clusters of them


class _LossSums(NamedTuple):
    loss: Float[np.ndarray, "groups quantiles"]
    gradient: Coefficients
    hessian: Hessians
    n_pairs: Int[np.ndarray, " groups"]
    n_units: Int[np.ndarray, " groups"]


class _WavePairs(NamedTuple):
    """One group's pairs of consecutive waves, in a block."""

    group: int
    used: Bool[np.ndarray, "waves-1 people"]
    powers: Float[np.ndarray, "pairs powers"]  # of the earlier y
    residuals: Float[np.ndarray, "quantiles pairs"]
    weight: Float[np.ndarray, " pairs"]


@dataclass(frozen=True, eq=False)
class Persistence(Statistic[ObservedBlock, _LossSums, Response]):
    """The slopes that given coefficients imply, with the sums that judge those coefficients.

    At the minimum, a person's influence is `-slope' Hessian^-1 gradient`, with their own gradient.
    """

    summary: VariableSummary
    past: Float[np.ndarray, "groups past"]  # where slopes are taken, in standard deviations
    coefficients: Coefficients
    widths: Float[np.ndarray, " groups"]

    title = "Quantile regressions"

    def reader(self, histories: Histories) -> Callable[[Positions], ObservedBlock]:
        return partial(ObservedBlock.of, self.summary, histories)

    def sums(self, block: ObservedBlock) -> _LossSums:
        shape = self.coefficients.shape
        sums = _LossSums(
            loss=np.zeros(shape[:2]),
            gradient=np.zeros(shape),
            hessian=np.zeros((*shape, _N_POWERS)),
            n_pairs=np.zeros(shape[0], np.int64),
            n_units=np.zeros(shape[0], np.int64),
        )
        for group, used, x, residuals, weight in self._pairs(block):
            width = self.widths[group]
            scaled = -residuals / width
            below = scipy.special.expit(scaled)
            loss = SHARES[:, None] * residuals + width * np.logaddexp(0, scaled)
            products = (x[:, :, None] * x[:, None]).reshape(len(x), -1)
            curvature = (below * (1 - below) * weight) @ products / width
            sums.loss[group] = loss @ weight
            sums.gradient[group] = ((below - SHARES[:, None]) * weight) @ x
            sums.hessian[group] = curvature.reshape(-1, _N_POWERS, _N_POWERS)
            sums.n_pairs[group] = len(x)
            sums.n_units[group] = np.count_nonzero(add_by_unit(used.sum(axis=0), block.unit))
        return sums

    def finish(self, sums: _LossSums) -> Float[np.ndarray, " groups*past*quantiles"]:
        return (self._slope_of_powers() @ self.coefficients.mT).ravel()

    def linearise(self, sums: _LossSums) -> Response:
        by_quantile = self._slope_of_powers()[:, None]
        return -_solve(sums.hessian, by_quantile.mT).mT

    def influence(self, block: ObservedBlock, linear: Response) -> Iterator[InfluenceRows]:
        """The gradient is that of the narrowest loss, which the coefficients minimise."""
        n_people = len(block.people)
        for group, used, x, residuals, weight in self._pairs(block):
            below = scipy.special.expit(-residuals / _WIDTHS[-1])
            pull = (below - SHARES[:, None]) * weight
            by_pair = (pull.T[:, :, None] * x[:, None]).reshape(len(x), -1)
            _, person = np.nonzero(used)
            places = (person, np.arange(len(x)))
            owners = scipy.sparse.csr_array((np.ones(len(x)), places), (n_people, len(x)))
            gradients = (owners @ by_pair).T.reshape(len(SHARES), _N_POWERS, n_people)
            psi = (linear[group] @ gradients).swapaxes(0, 1).reshape(-1, n_people)
            yield group * len(psi) + np.arange(len(psi)), psi

    def first_stage_jacobian(self, people: People, linear: Response) -> None:
        """The first stage is taken as known, as are the past quantiles that it would move."""
        return None

    def _slope_of_powers(self) -> Float[np.ndarray, "groups past powers"]:
        x = self.past
        return np.stack([0 * x, x**0, 2 * x, 3 * x**2], axis=-1)

    def _pairs(self, block: ObservedBlock) -> Iterator[_WavePairs]:
        y = block.y / self.summary.deviation
        groups = np.where(block.seen[1:] & block.seen[:-1], block.group_at(*_CONSECUTIVE), -1)
        for group in np.unique(groups[groups >= 0]):
            used = groups == group
            powers = np.vander(y[:-1][used], _N_POWERS, increasing=True)
            residuals = y[1:][used] - self.coefficients[group] @ powers.T
            weight = np.ones(len(powers)) if block.weight is None else block.weight[1:][used]
            yield _WavePairs(group, used, powers, residuals, weight)


def estimate_persistence(people: People, summary: VariableSummary) -> PersistenceEstimates:
    n_groups = summary.n_groups
    (earlier_y,) = find_distributions(people, summary, [Quantity(_earlier_y, n_groups)])
    past = np.array([group.quantiles(SHARES) for group in earlier_y]) / summary.deviation
    start = np.zeros((n_groups, len(SHARES), _N_POWERS))
    start[..., 0] = _START_SHOCK * scipy.special.ndtri(SHARES)
    start[..., 1] = _START_PERSISTENCE

    regressions = Persistence(summary, past, start, widths=np.zeros(n_groups))
    for width in _WIDTHS:
        regressions = replace(regressions, widths=np.full(n_groups, width))
        regressions, n_pairs, converged = _minimise(people, regressions)

    # The Hessian estimates a density, which takes a width that shrinks as n^(-1/3).
    widths = 0.5 * np.maximum(n_pairs, 1) ** (-1 / 3)
    slopes, sums, variance = measure(people, replace(regressions, widths=widths))
    shape = (n_groups, len(SHARES), len(SHARES))
    valid = (converged & (n_pairs >= FEWEST)[:, None])[:, None]
    return PersistenceEstimates(
        values=np.where(valid, slopes.reshape(shape), np.nan),
        std_errors=np.where(valid, np.sqrt(variance.variances()).reshape(shape), np.nan),
        n=sums.n_units,
    )


def _minimise(
    people: People, regressions: Persistence
) -> tuple[Persistence, Int[np.ndarray, " groups"], Bool[np.ndarray, "groups quantiles"]]:
    """Take damped Newton steps in all the regressions at once, with one pass for each step.

    Also returns each group's number of pairs, and which regressions converged.
    """
    coefficients = regressions.coefficients.copy()
    here = total_sums(people, regressions)
    too_few = (here.n_pairs < FEWEST)[:, None]
    length = np.ones(here.loss.shape)
    for _ in range(_MOST_STEPS):
        step = -_solve(here.hessian, here.gradient[..., None])[..., 0]
        promised = -(step * here.gradient).sum(axis=-1)
        converged = promised <= _TOLERANCE * here.loss
        if (converged | too_few).all():
            break
        moved = coefficients + length[..., None] * step
        trial = total_sums(people, replace(regressions, coefficients=moved))
        better = trial.loss <= here.loss
        coefficients[better] = moved[better]
        here.loss[better] = trial.loss[better]
        here.gradient[better] = trial.gradient[better]
        here.hessian[better] = trial.hessian[better]
        length = np.where(better, np.minimum(_STEP_FACTOR * length, 1), length / _STEP_FACTOR)
    return replace(regressions, coefficients=coefficients), here.n_pairs, converged


def _solve(hessian: Hessians, right: Float[np.ndarray, "... powers k"]) -> np.ndarray:
    """A tiny ridge keeps a group with too few pairs solvable. Its results are never shown."""
    ridge = 1e-12 * np.trace(hessian, axis1=-2, axis2=-1) + 1e-100
    return np.linalg.solve(hessian + ridge[..., None, None] * np.eye(_N_POWERS), right)


def _earlier_y(block: ObservedBlock) -> CellValues:
    followed = np.where(block.seen[1:], block.y[:-1], np.nan)
    earlier, later = _CONSECUTIVE
    return CellValues.of(followed, block.group_at(earlier, later), block.weight_at(later))
