"""The likelihood-ratio test of two nested fits."""

import numpy as np

from jaxcov.errors import JaxcovError
from jaxcov.inference.findings import Findings, HypothesisTest, chi_squared_test, outcome_words

# Two climbs to the same maximum differ by less than this.
SAME_HEIGHT = 1e-4


def likelihood_ratio_test(one: Findings, other: Findings) -> HypothesisTest:
    """Test the fit with fewer parameters against the other, by twice the gain in log-likelihood.

    That the one is nested in the other is not checked.
    """
    _require_comparable(one, other)
    null, wider = sorted((one, other), key=lambda fit: fit.details["n_parameters"])
    df = wider.details["n_parameters"] - null.details["n_parameters"]
    name = "Likelihood-ratio test"
    assert null.log_likelihood is not None
    assert wider.log_likelihood is not None
    gain = wider.log_likelihood - null.log_likelihood
    if df == 0:
        note = "The fits have equally many parameters, so neither is nested. Compare AIC or BIC."
        return HypothesisTest(name, note=note)
    if not (null.convergence.converged and wider.convergence.converged):
        return HypothesisTest(name, note="It needs two converged fits.")
    if gain < -SAME_HEIGHT:
        note = "The smaller model fits better: it is not nested, or the other needs other starts."
        return HypothesisTest(name, note=note)
    return _test(name, 2 * max(gain, 0), df, null, wider)


def _test(name: str, statistic: float, df: int, null: Findings, wider: Findings) -> HypothesisTest:
    """Refer the statistic to a chi-square, after scaling it if there are weights or clusters."""
    scale = _scale(null, wider)
    caution = ""
    if wider.constrained:
        caution = " If the null puts a variance at 0, the p-value is too large."
    if not wider.details["_simple_sample"]:
        if scale is None:
            note = "With weights or clusters it must be scaled, and these fits give no scale. "
            return HypothesisTest(name, note=note + "Use a Wald test.")
        note = f"Divided by {scale:.3g}, to allow for weights, clusters and non-normal shocks."
        return chi_squared_test(name, statistic / scale, df, note + caution)
    note = "It assumes normal shocks."
    if scale is not None:
        scaled = chi_squared_test(name, statistic / scale, df)
        note += f" Scaled to allow for others: {outcome_words(scaled)}"
    return chi_squared_test(name, statistic, df, note + caution)


def _scale(null: Findings, wider: Findings) -> float | None:
    """Estimate the statistic's mean under the null, per restriction, after Satorra and Bentler.

    It is the difference between the fits' `Sandwich.trace`, over that between their ranks.
    """
    null_trace = null.details["_score_trace"]
    wider_trace = wider.details["_score_trace"]
    if null_trace is None or wider_trace is None:
        return None
    open_directions = wider.details["_score_rank"] - null.details["_score_rank"]
    if open_directions <= 0 or wider_trace <= null_trace:
        return None
    return (wider_trace - null_trace) / open_directions


def _require_comparable(one: Findings, other: Findings) -> None:
    if one.log_likelihood is None or other.log_likelihood is None:
        raise JaxcovError('A likelihood-ratio test needs two fits with method="ml".')
    if "n_parameters" not in one.details or "n_parameters" not in other.details:
        raise JaxcovError(
            "A non-linear process is fitted with a penalty, so the ratio of its likelihood is no "
            "chi-square. Use its linearity_test or wald_test."
        )
    first = one.covariances
    second = other.covariances
    same_dates = first.scheme == second.scheme and len(first) == len(second)
    if not (same_dates and np.allclose(first.values, second.values, rtol=1e-10, atol=0)):
        raise JaxcovError(
            "The two likelihoods are of different data, or have different means, so their ratio "
            "tests nothing. Fit both models to the same moments."
        )
