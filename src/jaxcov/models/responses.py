"""How earnings respond to each shock. A covariance is the sum, over shocks, of

    variance * response at one date * response at the other.

A term's state-space form gives them all. Shocks that arrive together are made uncorrelated in the
order of the state: a slope's shock is what the intercept leaves of it.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxcov.models.terms import StateSpace


class Responses(NamedTuple):
    """One kind of shock, in consecutive periods from its first arrival in each stratum."""

    variance: Float[np.ndarray, "strata shocks"]  # 0 after a stratum's last shock
    effect: Float[np.ndarray, "strata shocks dates"]  # on earnings, of a shock of 1

    @property
    def standardized(self) -> Float[np.ndarray, "strata shocks dates"]:
        """The effect of a shock of one standard deviation."""
        return np.sqrt(self.variance)[..., None] * self.effect


def responses(form: StateSpace, columns: Int[np.ndarray, " dates"]) -> Iterator[Responses]:
    """Give the responses to each coordinate's shocks, at these rows of the form's observations.

    A shock in period `r` with the impact `b` on the state moves `y` at `t >= r` by
    `observation[t] @ transition[t] @ ... @ transition[r + 1] @ b`. The form must be at full size,
    and its values those of a random process.
    """
    transition, covariance, observation = map(np.asarray, form)
    variances, impacts = _uncorrelated(covariance)
    n_strata, n_periods, size = variances.shape
    n_variables = observation.shape[1] // n_periods
    dates = columns // n_variables
    shared = None if form.varies else _powers(transition, n_periods, dates)
    for coordinate in range(size):
        spans = [_span(by_period) for by_period in variances[..., coordinate]]
        n_shocks = max(1, *(span.stop - span.start for span in spans))
        variance = np.zeros((n_strata, n_shocks))
        effect = np.zeros((n_strata, n_shocks, len(dates)))
        for stratum, span in enumerate(spans):
            count = span.stop - span.start
            propagation = _products(transition[stratum], dates) if shared is None else shared
            variance[stratum, :count] = variances[stratum, span, coordinate]
            effect[stratum, :count] = np.einsum(
                "wi,rwij,rj->rw",
                observation[stratum, columns],
                propagation[span],
                impacts[stratum, span, :, coordinate],
            )
        yield Responses(variance, effect)


@np.errstate(over="ignore", invalid="ignore")  # the caller sees what is not finite
def _powers(
    transition: Float[np.ndarray, "state state"], n_periods: int, dates: Int[np.ndarray, " dates"]
) -> Float[np.ndarray, "periods dates state state"]:
    """Carry a state from each period to each date that is no earlier."""
    elapsed = dates - np.arange(n_periods)[:, None]
    powers = np.array([np.linalg.matrix_power(transition, k) for k in range(n_periods)])
    return powers[np.maximum(elapsed, 0)] * (elapsed >= 0)[..., None, None]


@np.errstate(over="ignore", invalid="ignore")
def _products(
    transitions: Float[np.ndarray, "periods state state"], dates: Int[np.ndarray, " dates"]
) -> Float[np.ndarray, "periods dates state state"]:
    """Do the same with a transition into each period, working back from the last."""
    n_periods, size, _ = transitions.shape
    products = np.zeros((n_periods, len(dates), size, size))
    for period in reversed(range(n_periods)):
        if period + 1 < n_periods:
            products[period] = products[period + 1] @ transitions[period + 1]
        products[period, dates == period] = np.eye(size)
    return products


def _span(variances: Float[np.ndarray, " periods"]) -> slice:
    """Select the periods from the first shock to the last."""
    arrivals = np.flatnonzero(variances)
    return slice(arrivals[0], arrivals[-1] + 1) if len(arrivals) else slice(0, 0)


def covariance_of(shocks: Iterable[Responses]) -> Float[np.ndarray, "strata dates dates"]:
    """Add up the covariances that these kinds of shock give."""
    by_kind = [(kind.variance[..., None] * kind.effect).mT @ kind.effect for kind in shocks]
    return np.sum(by_kind, axis=0)


def _uncorrelated(
    covariance: Float[np.ndarray, "*stack state state"],
) -> tuple[Float[np.ndarray, "*stack state"], Float[np.ndarray, "*stack state state"]]:
    """Find `D` and `L` of `covariance = L D L'`, with zeros in both where no variance is left."""
    unexplained = covariance.copy()
    impacts = np.zeros_like(covariance)
    variances = np.zeros(covariance.shape[:-1])
    for j in range(covariance.shape[-1]):
        above_rounding = unexplained[..., j, j] > 1e-14 * np.abs(covariance[..., j, j])
        variance = np.where(above_rounding, unexplained[..., j, j], 0)
        divisor = np.where(above_rounding, variance, np.inf)
        variances[..., j] = variance
        impacts[..., j:, j] = unexplained[..., j:, j] / divisor[..., None]
        impact = impacts[..., j]
        unexplained -= variance[..., None, None] * impact[..., :, None] * impact[..., None, :]
    return variances, impacts
