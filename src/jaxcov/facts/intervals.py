"""Confidence intervals for facts, which allow for the skewness and fat tails of their errors.

A variance or a kurtosis is too low in most samples, and its standard error with it, because the
rare large changes are missing. So each end is the further of Student's and of the one that Hall's
(1992) transformation gives, on degrees of freedom that fall where a few people carry the error.
"""

import re
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

_TAIL = 0.025  # on each side
_SHARE = r"within_\d+|no_earnings\w*|retention|\d,\d"
RANGES = {
    _SHARE: (0, 1, "a share, which lies between 0 and 1"),
    r"\w+_corr|kelley_change": (-1, 1, "a ratio that lies between -1 and 1"),
    r"var|var_change|window_transitory": (0, np.inf, "a variance, which is never negative"),
    r"kurt_change|crow_change": (1, np.inf, "a kurtosis, which is at least 1"),
}
# A kurtosis is infinite under a Pareto tail with an index of 4 or less. A sample's index must
# exceed that by a margin, or else its kurtosis must rest on many people, to set an upper limit.
_LEAST_INDEX = 5
_ENOUGH_DF = 1000  # resamples of wagepan that lack its extreme man have about 200, and fall short
TAIL_SHARES = np.array([0.0025, 0.025, 0.975, 0.9975])
Table = Float[np.ndarray, "groups facts"]


class Powers(NamedTuple):
    """Sums over people or clusters, of powers of their influence on each fact."""

    second: Table
    third: Table
    fourth: Table


def tail_index(quantiles: Float[np.ndarray, "groups 4"]) -> Float[np.ndarray, " groups"]:
    """That of a Pareto tail through the `TAIL_SHARES`. It is 6.4 for a normal distribution."""
    widest, wide = quantiles[:, 3] - quantiles[:, 0], quantiles[:, 2] - quantiles[:, 1]
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.log(10) / np.log(widest / wide)


def interval_ends(
    names: list[str],
    values: Table,
    errors: Table,
    n: Table,
    powers: Powers,
    tail_indices: dict[str, np.ndarray],
) -> tuple[Table, Table]:
    """At 95%. `tail_indices` are those of the changes behind each kurtosis."""
    with np.errstate(divide="ignore", invalid="ignore"):
        skewness = np.nan_to_num(powers.third / powers.second**1.5)
        df = 2 * powers.second**2 / (powers.fourth - powers.second**2 / n)
        df = np.clip(np.where(df > 0, df, np.inf), 1, np.maximum(n - 1, 1))
        margin = errors * np.sqrt(n / (n - 1))
    critical = scipy.special.stdtrit(df, 1 - _TAIL)
    lower = values - margin * np.maximum(critical, _untransformed(critical, skewness))
    upper = values - margin * np.minimum(-critical, _untransformed(-critical, skewness))
    for column, name in enumerate(names):
        stem, own = name.partition("[")[0], (slice(None), column)
        if re.fullmatch(_SHARE, stem):  # what nobody was seen to do may yet be this likely
            unseen = 1 - _TAIL ** (1 / np.maximum(n[own], 1))
            upper[own], lower[own] = (
                np.maximum(upper[own], unseen),
                np.minimum(lower[own], 1 - unseen),
            )
        if name in tail_indices:
            is_open = (tail_indices[name] < _LEAST_INDEX) & (df[own] < _ENOUGH_DF)
            upper[own] = np.where(is_open, np.inf, upper[own])
        for stems, (least, most, _) in RANGES.items():
            if re.fullmatch(stems, stem):
                lower[own], upper[own] = np.clip([lower[own], upper[own]], least, most)
    return lower, upper


def _untransformed(t: Table, skewness: Table) -> Table:
    """The t statistic at which Hall's cubic, which is nearly normal, takes the value `t`."""
    safe = np.where(np.abs(skewness) > 1e-8, skewness, 1e-8)
    return 3 / safe * (np.cbrt(1 + safe * (t - safe / 6)) - 1)
