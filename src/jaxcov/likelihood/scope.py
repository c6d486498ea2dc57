"""Refuses moments that ask for less, or other, than everyone's whole history."""

import numpy as np

from jaxcov.errors import JaxcovError, option
from jaxcov.moments.covariance_set import CovarianceSet
from jaxcov.moments.empirical import compute_moments
from jaxcov.moments.sample import Sample


def whole_sample(moments: CovarianceSet) -> Sample:
    """Return the people behind these moments, or name the option that rules out a likelihood."""
    sample = moments.sample
    scheme = moments.scheme
    instead = option("method", "md")
    if sample is None:
        raise JaxcovError(
            "A likelihood needs each person's history, which a moments file or a loaded result "
            f"does not hold. Start from the panel, or use {instead}."
        )
    refused = {
        option("already_differenced", True): bool(sample.statistic.spans),
        option("differences", True): scheme.differences,
        option("means_of"): scheme.subperiods > 1,
        option("suppress_below"): moments.suppressed_below > 2,
        option("min_count"): sample.min_count > 2,
    }
    in_use = [name for name, is_used in refused.items() if is_used]
    cause = in_use[0] if in_use else _selection(moments)
    if cause:
        raise JaxcovError(
            f"A likelihood is of whole histories in levels, as observed, so {cause} does not "
            f"apply. Start from levels without it, or use {instead}."
        )
    return sample


def _selection(moments: CovarianceSet) -> str | None:
    """The option that left some moments out, if any did."""
    sample = moments.influence.sample
    lag = moments.index.lag
    if lag.min() > 0:
        return option("min_lag")
    has_longest_lag = lag.max() == np.ptp(sample.strata.dates)
    if has_longest_lag and moments.notices == sample.outline.notices:
        return None
    every = compute_moments(
        sample.people,
        by=moments.scheme.by,
        raw_products=sample.statistic.raw_products,
        min_count=sample.min_count,
    )
    if len(every) == len(moments):
        return None
    has_all_shorter_lags = (every.index.lag <= lag.max()).sum() == len(moments)
    return option("max_lag") if has_all_shorter_lags else "a selection of moments"
