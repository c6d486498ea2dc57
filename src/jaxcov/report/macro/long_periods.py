"""Processes over periods of several years, each again one AR(1), a type, or white noise.

A mean of AR(1) values is no AR(1). Between different periods it has the covariances of one, with a
variance above its own. That excess is taken out of the white noise, so that the sum is exact. Where
the noise is too small for that, the sum keeps its variance, and `rho` is fitted to the rest.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.optimize import minimize_scalar

from jaxcov.report.macro.discretize import ByAge
from jaxcov.report.macro.processes import ScalarProcess, process_covariance, with_variance

# A variance below this share of another is rounding error.
_ROUNDING = 1e-12


class LongPeriod(NamedTuple):
    """A period that is `step` of the fit's periods, counted from entry."""

    step: int
    observed: str  # its log earnings are the "mean" of theirs, or the "last"

    @property
    def weights(self) -> Float[np.ndarray, " step"]:
        """The weight of each short period in the long one."""
        if self.observed == "mean":
            return np.full(self.step, 1 / self.step)
        return np.eye(self.step)[-1]

    def of_values(
        self, values: Float[np.ndarray, "*stack short"]
    ) -> Float[np.ndarray, "*stack long"]:
        """Aggregate values by short period, along the last axis."""
        return values.reshape(*values.shape[:-1], -1, self.step) @ self.weights

    def of_covariance(
        self, covariance: Float[np.ndarray, "short short"]
    ) -> Float[np.ndarray, "long long"]:
        """Aggregate a covariance matrix along both of its axes."""
        return self.of_values(self.of_values(covariance).T)


def lengthened(processes: list[ScalarProcess], period: LongPeriod) -> list[ScalarProcess]:
    """Restate the processes by long period, in the same order. Their ages must fill whole ones."""
    if period.step == 1:
        return processes
    targets = {each.name: period.of_covariance(process_covariance(each)) for each in processes}
    variances = {name: np.diag(target) for name, target in targets.items()}
    ages = len(variances[processes[0].name])
    zeros = np.zeros(ages)
    ones = np.ones(ages)
    no_lags = np.ones(1)

    # An AR(1) with the right covariances has an excess of variance, which white noise must give up.
    matching = {e.name: _matching_variance(e, period) for e in processes if e.is_persistent}
    excess = {name: variance - variances[name] for name, variance in matching.items()}
    needed = sum((np.maximum(each, 0) for each in excess.values()), zeros)
    # A negative excess, as an ARMA may have, is more white noise.
    white = [each.name for each in processes if each.rho == 0]
    white_variance = sum((variances[name] for name in white), zeros)
    available = white_variance + sum(np.maximum(-each, 0) for each in excess.values())
    share_unmet = np.maximum(needed - available, 0) / np.where(needed > 0, needed, 1)
    noise = available - needed
    noise = np.where(noise > _ROUNDING * sum(variances.values()), noise, 0)

    restated = []
    for process in processes:
        name = process.name
        if process.is_fixed:
            scale = period.of_values(process.scale)
            restated.append(replace(process, shocks=process.shocks[:ages], scale=scale))
            continue
        if process.is_persistent:
            unmet = share_unmet * np.maximum(excess[name], 0)
            variance = matching[name] - unmet
            rho = process.rho**period.step  # equation (41)
            if abs(rho) < 1 and (unmet > _ROUNDING * variance).any():
                rho = _best_rho(variance, targets[name])
        else:
            # The white processes share the noise by their variances, or evenly where those are 0.
            share = ones / len(white)
            np.divide(variances[name], white_variance, out=share, where=white_variance > 0)
            variance = noise * share
            rho = 0.0
        shocks = np.maximum(variance - rho**2 * np.r_[0, variance[:-1]], 0)
        distribution = process.distribution
        if distribution is not None:
            distribution = distribution.summed(_shock_weights(process, period))
        restated.append(ScalarProcess(name, rho, shocks, no_lags, ones, distribution))
    if not white:
        restated.append(ScalarProcess("noise", 0.0, noise, no_lags, ones))
    return with_variance(restated)


def _matching_variance(process: ScalarProcess, period: LongPeriod) -> ByAge:
    """Find the variance of the AR(1) that has each period's covariances with all later ones.

    It is the covariance with the next period, divided by `rho^step`.
    """
    one_more = (0, period.step)  # so that the last period has a next one
    longer = replace(
        process,
        shocks=np.pad(process.shocks, one_more),
        scale=np.pad(process.scale, one_more, "edge"),
    )
    with_next = np.diag(period.of_covariance(process_covariance(longer)), 1)
    rho = process.rho**period.step
    if rho == 0:  # it has underflowed
        return np.zeros_like(with_next)
    return np.maximum(with_next / rho, 0)


def _best_rho(variances: ByAge, target: Float[np.ndarray, "ages ages"]) -> float:
    """Fit `rho` to the covariances in `target` by least squares, given the AR(1)'s variances."""
    early, late = np.triu_indices(len(target), 1)
    # No higher, or some shock would need a negative variance.
    growth = variances[1:] / np.maximum(variances[:-1], 1e-300)
    largest = np.min(growth, initial=1) ** 0.5

    def distance(rho: float) -> float:
        return np.sum((variances[early] * rho ** (late - early) - target[early, late]) ** 2)

    # It takes the sign of the first autocovariances.
    bounds = sorted((0, np.copysign(largest, np.trace(target, 1))))
    return float(minimize_scalar(distance, bounds=bounds, options={"xatol": 1e-10}).x)


def _shock_weights(process: ScalarProcess, period: LongPeriod) -> Float[np.ndarray, " shocks"]:
    """Find the weight of each short period's shock in a long period's.

    The long period's shock is its value, less `rho^step` times the one before.
    """
    decay = process.rho ** np.arange(period.step)
    aggregated = np.convolve(decay, period.weights[::-1])
    return np.convolve(aggregated, process.weights)
