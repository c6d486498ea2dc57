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

from jaxcov.report.macro.discretize import ByAge, Rho, at_each_age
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
    white = [each.name for each in processes if np.all(each.rho == 0)]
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
            rho = _long_rho(process, period)
            if (unmet > _ROUNDING * variance).any():
                rho = _refitted(rho, variance, targets[name])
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


def _long_rho(process: ScalarProcess, period: LongPeriod) -> Rho:
    """Find by what factor each long period shrinks the covariances with all earlier ones.

    It is `rho^step` for a constant `rho`: equation (41). In general, of what a period's first year
    inherits, a share `seen` shows in its earnings and a share `kept` lasts to its end. Then

        rho[k] = kept[k - 1] / seen[k - 1] * (rho of its first year) * seen[k]
    """
    if not process.varies:
        return process.rho**period.step
    by_period = np.reshape(process.rho, (-1, period.step))
    within = np.cumprod(np.c_[np.ones(len(by_period)), by_period[:, 1:]], axis=1)
    seen = within @ period.weights
    passed_on = np.divide(within[:, -1], seen, out=np.ones(len(seen)), where=seen != 0)
    rho = passed_on[:-1] * by_period[1:, 0] * seen[1:]
    return np.r_[rho[0], rho]


def _matching_variance(process: ScalarProcess, period: LongPeriod) -> ByAge:
    """Find the variance of the AR(1) that has each period's covariances with all later ones.

    It is the covariance with the next period, divided by the `rho` that leads there.
    """
    one_more = (0, period.step)  # so that the last period has a next one
    longer = replace(
        process,
        rho=np.pad(process.rho, one_more, "edge") if process.varies else process.rho,
        shocks=np.pad(process.shocks, one_more),
        scale=np.pad(process.scale, one_more, "edge"),
    )
    covariance = period.of_covariance(process_covariance(longer))
    own = np.diag(covariance)
    rho = at_each_age(_long_rho(longer, period), own)[1:]
    # Where nothing lasts any variance would do. One that varies has earlier covariances to keep.
    otherwise = own[:-1].copy() if process.varies else np.zeros(len(rho))
    return np.maximum(np.divide(np.diag(covariance, 1), rho, out=otherwise, where=rho != 0), 0)


def _refitted(rho: Rho, variances: ByAge, target: Float[np.ndarray, "ages ages"]) -> Rho:
    """Fit `rho` to the covariances in `target` by least squares, given the AR(1)'s variances.

    One that varies keeps its shape, and a random walk stays one.
    """
    shape: Rho
    if np.ndim(rho):
        shape = rho / max(np.abs(rho).max(), 1e-300)
    elif np.abs(rho) < 1:
        shape = float(np.copysign(1, np.trace(target, 1)))  # the sign of the first autocovariances
    else:
        return rho
    steps = at_each_age(shape, variances)
    ages = np.arange(len(steps))
    early, late = np.triu_indices(len(target), 1)
    lasting = np.cumprod(np.where(ages > ages[:, None], steps, 1), axis=1)[early, late]
    at_factor_1 = variances[early] * lasting
    # No higher, or some shock would need a negative variance.
    carried = np.maximum(steps[1:] ** 2 * variances[:-1], 1e-300)
    largest = np.min(variances[1:] / carried, initial=max(np.max(rho**2), 1)) ** 0.5

    def distance(factor: float) -> float:
        return np.sum((at_factor_1 * factor ** (late - early) - target[early, late]) ** 2)

    return shape * float(minimize_scalar(distance, bounds=(0, largest), options={"xatol": 1e-10}).x)


def _shock_weights(process: ScalarProcess, period: LongPeriod) -> Float[np.ndarray, " shocks"]:
    """Find the weight of each short period's shock in a long period's.

    The long period's shock is its value, less `rho^step` times the one before. All ages share one
    distribution, so a `rho` that varies is taken at its mean.
    """
    decay = np.mean(process.rho) ** np.arange(period.step)
    aggregated = np.convolve(decay, period.weights[::-1])
    return np.convolve(aggregated, process.weights)
