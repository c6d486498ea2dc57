"""R-hat and effective sample sizes, on split chains and ranks (Vehtari and others, 2021).

They come from ArviZ's functions for NumPy arrays, so a run of a new length compiles nothing.
ArviZ counts the draws of a chain that never moved as independent, and here they count as one.
"""

import math

import numpy as np
from arviz_stats.base import array_stats
from jaxtyping import Float

_Draws = Float[np.ndarray, "chains draws"]
_TAIL_QUANTILES = (0.05, 0.95)


def r_hat(draws: _Draws) -> float:
    """The worse of the R-hats for the centre and for the spread. It is inf if nothing moved."""
    if _never_moved(draws):
        return math.inf
    if len(draws) == 1:
        # ArviZ needs two chains, so a single one's halves are compared.
        half = draws.shape[1] // 2
        draws = np.stack([draws[0, :half], draws[0, -half:]])
    with np.errstate(divide="ignore", invalid="ignore"):
        value = float(array_stats.rhat(draws, method="rank"))
    # NaN would pass every comparison with a limit.
    return math.inf if math.isnan(value) else value


def bulk_size(draws: _Draws) -> float:
    """The effective sample size for the centre of the distribution."""
    return _size(draws, "bulk")


def tail_size(draws: _Draws) -> float:
    """The effective sample size for the 5% or the 95% quantile, whichever is smaller."""
    return _size(draws, "tail", _TAIL_QUANTILES)


def effective_size(draws: _Draws) -> float:
    """The effective sample size of the draws as they are, neither split nor ranked."""
    return _size(draws, "identity")


def monte_carlo_error(draws: _Draws) -> float:
    """The standard error of the draws' mean, as an estimate of the posterior mean."""
    return float(array_stats.mcse(draws, method="mean"))


def _size(draws: _Draws, method: str, quantiles: tuple[float, float] | None = None) -> float:
    if _never_moved(draws):
        return 1.0
    return float(array_stats.ess(draws, method=method, prob=quantiles))


def _never_moved(draws: _Draws) -> bool:
    return bool((draws == draws[:, :1]).all())
