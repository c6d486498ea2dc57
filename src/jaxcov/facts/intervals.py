"""Confidence intervals for facts, which allow for skewed and fat-tailed sampling errors.

A variance or a kurtosis is too low in most samples, and its standard error with it, because the
rare large changes are missing. So each end is the further of Student's and of the one that Hall's
(1992) transformation gives, on degrees of freedom that fall where a few people carry the variance.
"""

import re

import numpy as np
import scipy
from jaxtyping import Float, Int

from jaxcov.moments.panel_variance import InfluencePowers

_TAIL = 0.025  # on each side
_SHARE = r"within_\d+|no_earnings\w*|retention|share_zero|bin_\d+|\d,\d"
_OF_A_SERIES = "(_change|_arc|_permanent)?"
# For the stems that match each pattern: the least value, the most, and what kind of number it is.
RANGES = {
    _SHARE: (0, 1, "a share, which lies between 0 and 1"),
    r"(gini|top_[\d.]+|future_rank)(_permanent)?": (0, 1, "a fraction, between 0 and 1"),
    rf"\w+_corr|kelley{_OF_A_SERIES}": (-1, 1, "a ratio that lies between -1 and 1"),
    rf"var{_OF_A_SERIES}|window_transitory": (0, np.inf, "a variance, which is never negative"),
    rf"(sd|pareto_[\d.]+){_OF_A_SERIES}|mean_level": (0, np.inf, "a positive number"),
    rf"(kurt|crow){_OF_A_SERIES}": (1, np.inf, "a kurtosis, which is at least 1"),
}
# A kurtosis is infinite under a Pareto tail with an index of 4 or less. A sample's index must
# exceed that by a margin, or else its kurtosis must rest on many people, to set an upper limit.
_LEAST_INDEX = 5
_ENOUGH_DF = 1000  # resamples of wagepan that lack its extreme man have about 200, and fall short
TAIL_SHARES = np.array([0.0025, 0.025, 0.975, 0.9975])
_LEAST_SKEWNESS = 1e-8  # that is divided by

ByFact = Float[np.ndarray, "groups facts"]


def tail_index(quantiles: Float[np.ndarray, "groups 4"]) -> Float[np.ndarray, " groups"]:
    """Return the index of a Pareto tail through the `TAIL_SHARES`. A normal's is 6.4.

    Under index `a`, a tail that is 10 times rarer starts `10^(1/a)` times further out.
    """
    outer_range = quantiles[:, 3] - quantiles[:, 0]
    inner_range = quantiles[:, 2] - quantiles[:, 1]
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.log(10) / np.log(outer_range / inner_range)


def interval_ends(
    names: list[str],
    values: ByFact,
    std_errors: ByFact,
    n: Int[np.ndarray, "groups facts"],
    powers: InfluencePowers,
    tail_indices: dict[str, Float[np.ndarray, " groups"]],
) -> tuple[ByFact, ByFact]:
    """Return the ends of 95% intervals. `tail_indices` are of the changes behind each kurtosis."""
    with np.errstate(divide="ignore", invalid="ignore"):
        skewness = np.nan_to_num(powers.third / powers.second**1.5)
        # Satterthwaite: twice the squared variance, over the variance of its estimate.
        df = 2 * powers.second**2 / (powers.fourth - powers.second**2 / n)
        df = np.clip(np.where(df > 0, df, np.inf), 1, np.maximum(n - 1, 1))
        margin = std_errors * np.sqrt(n / (n - 1))
    critical = scipy.special.stdtrit(df, 1 - _TAIL)
    lower = values - margin * np.maximum(critical, _inverse_of_hall(critical, skewness))
    upper = values - margin * np.minimum(-critical, _inverse_of_hall(-critical, skewness))

    for column, name in enumerate(names):
        stem, _, _ = name.partition("[")
        low = lower[:, column]
        high = upper[:, column]
        if re.fullmatch(_SHARE, stem):
            # What nobody was seen to do may yet have this probability.
            unseen = 1 - _TAIL ** (1 / np.maximum(n[:, column], 1))
            low = np.minimum(low, 1 - unseen)
            high = np.maximum(high, unseen)
        if name in tail_indices:
            is_open = (tail_indices[name] < _LEAST_INDEX) & (df[:, column] < _ENOUGH_DF)
            high = np.where(is_open, np.inf, high)
        least, most = _range_of(stem)
        lower[:, column] = np.clip(low, least, most)
        upper[:, column] = np.clip(high, least, most)
    return lower, upper


def _range_of(stem: str) -> tuple[float, float]:
    for pattern, (least, most, _) in RANGES.items():
        if re.fullmatch(pattern, stem):
            return least, most
    return -np.inf, np.inf


def _inverse_of_hall(z: ByFact, skewness: ByFact) -> ByFact:
    """Return the t statistic at which Hall's cubic, which is nearly normal, takes the value `z`.

    With `g` the skewness of the estimate, the cubic is `t + g t^2 / 3 + g^2 t^3 / 27 + g / 6`.
    """
    g = np.where(np.abs(skewness) > _LEAST_SKEWNESS, skewness, _LEAST_SKEWNESS)
    return 3 / g * (np.cbrt(1 + g * (z - g / 6)) - 1)
