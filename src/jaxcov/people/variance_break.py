"""The test for a break in the variances of Hoffmann (2019), appendix A."""

import math
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int
from numpy.polynomial.legendre import legvander

from jaxcov.errors import JaxcovError, option, require_choice, require_count
from jaxcov.people.histories import Histories
from jaxcov.people.marginals import pseudo_values
from jaxcov.tables.columns import count

_RANK_TOLERANCE = 1e-10  # a singular value below this share of the largest is rounding error
_LEAST_JUMP = 1e-8  # a dummy with a smaller sum of squares, net of the trend, lies within it


@dataclass(frozen=True, kw_only=True, repr=False)
class VarianceBreak:
    """The jump in the variance of earnings at a date, net of a smooth trend.

    Attributes:
        at: The first period after the break.
        estimate, std_error, p_value: The jump, with its standard error from sampling people or
            clusters.
        regression_std_error: As least squares reports it, taking the variances as independent.
        r_squared, n_variances, n_people: Of the regression on the variances.
    """

    at: str
    estimate: float
    std_error: float
    p_value: float
    regression_std_error: float
    r_squared: float
    n_variances: int
    n_people: int

    def __repr__(self) -> str:
        return (
            f"Break in the variance from {self.at}: {self.estimate:.4g} (standard error "
            f"{self.std_error:.3g}, p = {self.p_value:.3g})\n"
            f"  {self.n_variances:,} variances of {count(self.n_people, 'person')}; R-squared "
            f"{self.r_squared:.2f}; least-squares standard error {self.regression_std_error:.3g}"
        )


def variance_break(
    histories: Histories, at: str | int, *, degree: int, by: str, min_count: int
) -> VarianceBreak:
    """Regress the variances v on a polynomial trend and a dummy for the periods from `at` on.

    With d the dummy net of the trend, the jump is c'v for the contrast c = d / d'd (Frisch and
    Waugh). Its standard error is the root of the sum over people, or clusters, of (c' psi)^2,
    where psi is their influence on the variances.
    """
    require_choice("grouping", by, ("time", "entry"))
    require_count("degree", degree, 0)
    require_count("min_count", min_count, 3)
    if by == "entry" and not histories.has_experience:
        raise JaxcovError(
            f"A test by entry needs experience. Name that column, or use {option('by', 'time')}."
        )
    first = histories.calendar.span(at)[0]
    if histories.has_period_weights:
        raise JaxcovError("The test for a break takes one weight for each person. Give those.")
    waves = histories.waves
    y = histories.y
    excess = np.broadcast_to(0.0, y.shape)
    if histories.censored is not None:
        y, excess = pseudo_values(histories)
    weight = np.ones(len(y)) if histories.weight is None else histories.weight
    seen = ~np.isnan(y)

    # There is a variance for each group of people and each wave in which enough of them are seen.
    if by == "time":
        groups = [np.flatnonzero(seen[:, waves < first].any(axis=1))]
    else:
        entries = np.unique(histories.entry)
        groups = [np.flatnonzero(histories.entry == entry) for entry in entries]
    counts = np.array([seen[people].sum(axis=0) for people in groups])
    is_used = counts >= min_count
    group, wave = np.nonzero(is_used)
    after = waves[wave] >= first
    if after.all() or not after.any():
        raise JaxcovError(
            f"The test needs variances, each of {min_count} people or more, both before {at} and "
            "from then on. Choose a date within the panel."
        )

    trends = [waves[wave]]
    if by == "entry":
        experience = waves[wave] - entries[group]
        trends.append(experience)
    basis = _trend_basis(trends, degree)
    dummy = after - basis @ (basis.T @ after)
    degrees_of_freedom = len(after) - basis.shape[1] - 1
    if degrees_of_freedom < 1 or dummy @ dummy < _LEAST_JUMP:
        raise JaxcovError(
            f"{len(after)} variances can't separate a break from a polynomial of degree {degree}. "
            "Choose a lower degree."
        )
    contrast = np.zeros(counts.shape)
    contrast[is_used] = dummy / (dummy @ dummy)

    all_variances = np.zeros(counts.shape)
    scores = np.zeros(len(y))
    n_people = 0
    for g, people in enumerate(groups):
        all_variances[g], influence = _variances(y[people], excess[people], weight[people])
        scores[people] = influence @ contrast[g]
        n_people += int(seen[people][:, is_used[g]].any(axis=1).sum())
    totals = scores if histories.cluster is None else np.bincount(histories.cluster, scores)

    variances = all_variances[is_used]
    estimate = float(contrast[is_used] @ variances)
    std_error = float(np.linalg.norm(totals))
    residuals = variances - basis @ (basis.T @ variances) - estimate * dummy
    residual_squares = residuals @ residuals
    return VarianceBreak(
        at=histories.calendar.label(first),
        estimate=estimate,
        std_error=std_error,
        p_value=math.erfc(abs(estimate) / (std_error * math.sqrt(2))),  # two-sided, normal
        regression_std_error=math.sqrt(residual_squares / degrees_of_freedom / (dummy @ dummy)),
        r_squared=float(1 - residual_squares / (len(variances) * variances.var())),
        n_variances=len(variances),
        n_people=n_people,
    )


def _trend_basis(
    trends: list[Int[np.ndarray, " variances"]], degree: int
) -> Float[np.ndarray, "variances rank"]:
    """An orthonormal basis for the sum of a polynomial in each trend."""
    polynomials = []
    for trend in trends:
        scaled = 2 * (trend - trend.min()) / max(np.ptp(trend), 1) - 1  # from -1 to 1
        polynomials.append(legvander(scaled, min(degree, len(np.unique(scaled)))))
    basis, singular_values, _ = np.linalg.svd(np.hstack(polynomials), full_matrices=False)
    return basis[:, singular_values > _RANK_TOLERANCE * singular_values[0]]


def _variances(
    y: Float[np.ndarray, "people waves"],
    excess: Float[np.ndarray, "people waves"],
    weight: Float[np.ndarray, " people"],
) -> tuple[Float[np.ndarray, " waves"], Float[np.ndarray, "people waves"]]:
    """Each wave's variance, and each person's influence on it.

    With s a person's share of the wave's weight, and e their deviation from its weighted mean,

        variance = sum(s e^2) / (1 - sum(s^2))
        influence = s (e^2 - sum(s e^2)) / (1 - sum(s^2))

    Under equal weights, the divisor is Bessel's (n - 1) / n. Where values are censored, `y` has
    their pseudo-values, and e^2 gains the `excess`.
    """
    share = np.where(np.isnan(y), 0, weight[:, None])
    share /= np.maximum(share.sum(axis=0), np.finfo(float).tiny)
    y = np.nan_to_num(y)
    mean = (share * y).sum(axis=0)
    squares = (y - mean) ** 2 + np.nan_to_num(excess)
    mean_square = (share * squares).sum(axis=0)
    divisor = np.maximum(1 - (share**2).sum(axis=0), np.finfo(float).eps)
    influence = share * (squares - mean_square) / divisor
    return mean_square / divisor, influence
