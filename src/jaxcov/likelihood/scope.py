"""Refuses moments that ask for less, or other, than everyone's whole history."""

import numpy as np

from jaxcov.errors import JaxcovError, option
from jaxcov.moments.covariance_set import CovarianceSet
from jaxcov.moments.empirical import compute_moments
from jaxcov.moments.sample import Sample


def whole_sample(moments: CovarianceSet) -> Sample:
    sample, scheme, instead = moments.sample, moments.scheme, option("method", "md")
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
    if cause := next((name for name, used in refused.items() if used), "") or _selection(moments):
        raise JaxcovError(
            f"A likelihood is of whole histories in levels, as observed, so {cause} does not "
            f"apply. Start from levels without it, or use {instead}."
        )
    return sample


def _selection(moments: CovarianceSet) -> str | None:
    """The option that left some moments out, if any did."""
    sample, lag = moments.influence.sample, moments.index.lag
    if lag.min() > 0:
        return option("min_lag")
    if lag.max() == np.ptp(sample.strata.dates) and moments.notices == sample.outline.notices:
        return None
    every = compute_moments(
        sample.people,
        by=moments.scheme.by,
        raw_products=sample.statistic.raw_products,
        min_count=sample.min_count,
    )
    if len(every) == len(moments):
        return None
    shorter = (every.index.lag <= lag.max()).sum() == len(moments)
    return option("max_lag") if shorter else "a selection of moments"
