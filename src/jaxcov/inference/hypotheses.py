"""Tests of restrictions on one fit, by the score or by Wald, and MaCurdy's test."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

from jaxcov.errors import JaxcovError, listing, option, require_count
from jaxcov.inference.delta import (
    NEEDS_THE_DATA,
    Linearization,
    determined,
    fewest_df,
    function_draws,
    linearize_function,
)
from jaxcov.inference.findings import Estimates, Findings, HypothesisTest, chi_squared_test
from jaxcov.inference.functions import Nulls, each_of, null_of
from jaxcov.inference.identification import generic_point
from jaxcov.inference.quantities import quantity_named
from jaxcov.inference.refitting import Refitter, approach
from jaxcov.inference.trials import (
    gap_df,
    milder_test,
    p_values,
    p_values_of_each,
    squared_lengths,
)
from jaxcov.inference.uncertainty import errors_suffice, percentile_p_values
from jaxcov.inference.whitening import inverse_root
from jaxcov.models.expressions import Expression, parse_restrictions
from jaxcov.moments.covariance_set import CovarianceSet
from jaxcov.runtime.precision import in_float64

# The condition number beyond which a Wald test points to the distance test.
_NEARLY_FLAT = 300
# A restriction is linear if one Newton step leaves no more than this share of it.
_LINEAR = 1e-9
# A restricted fit meets a restriction if it is within this share of the size of its terms.
_MET = 1e-3
# SciPy's F distribution wants finite degrees of freedom, and this many are as good as infinite.
_MOST_DF = 1e9


class Restricted(NamedTuple):
    """Restrictions that are 0 under the null, at some estimates."""

    estimates: Estimates
    line: Linearization


def restrictions_in(findings: Findings, text: str) -> list[Expression]:
    """Parse restrictions that may name a fit's parameters, and its other quantities."""
    return parse_restrictions(text, list(findings.params), partial(quantity_named, findings))


def restriction_test(findings: Findings, text: str) -> HypothesisTest:
    """Test the restrictions in `text` by the test that the fit's intervals invert."""
    if findings.posterior is not None:
        instead = option("method", "ml")
        note = f"A posterior has no p-values. Use its intervals or its draws, or {instead}."
        return HypothesisTest(f"Wald test of {text}", note=note)
    if not findings.is_scored:
        return wald_test(findings, text)

    assert findings.scores is not None
    restrictions = restrictions_in(findings, text)
    refitter = findings.scores.test
    if refitter is not None:
        null = null_of(restrictions, text, refitter.bound, refitter.variance)
        return score_test(refitter, null, text)

    # A loaded result cannot be fitted again.
    interpolated = _from_saved_trials(findings, restrictions, text)
    if interpolated is not None:
        return interpolated
    if errors_suffice(findings):
        return wald_test(replace(findings, draws=None), text)
    return HypothesisTest(f"Score test of {text}", note=NEEDS_THE_DATA.message)


@in_float64
def _from_saved_trials(
    findings: Findings, restrictions: list[Expression], text: str
) -> HypothesisTest | None:
    """Read the score test off a saved curve, if the restriction gives one parameter a value."""
    assert findings.scores is not None
    line = linearize_function(findings, partial(each_of, restrictions))
    gap = line.values[0]
    gradient = line.gradient[0]
    if len(line.values) > 1 or np.count_nonzero(gradient) != 1:
        return None

    name = list(findings.params)[np.abs(gradient).argmax()]
    value = findings.params[name] - gap / gradient.sum()
    gap_left = restrictions[0]({**findings.params, name: value})
    is_linear = abs(gap_left) <= _LINEAR * abs(gap)
    if name not in findings.scores.curves or not is_linear:
        return None
    z = findings.scores.curves[name].z_at(value)
    return chi_squared_test(f"Score test of {text}", z**2, 1, "It lies between saved trials.")


@in_float64
def score_test(refitter: Refitter, null: Nulls, text: str) -> HypothesisTest:
    """Fit under one hypothesis, and report the milder of the two score tests there."""
    name = f"Score test of {text}"
    bound = refitter.bound
    size = null.which.shape[1]
    anywhere = generic_point(bound, refitter.variance)
    at_generic_point, gradient = null.linearized(anywhere[None], np)
    at_estimate, _ = null.linearized(refitter.x[None], np)
    if not np.isfinite(at_generic_point.sum() + gradient.sum() + at_estimate.sum()):
        return HypothesisTest(name, note="The restriction is not finite at the estimate.")
    if np.isnan(inverse_root(gradient[0] @ gradient[0].T)).any():
        return HypothesisTest(name, note="A restriction repeats or contradicts the others.")
    if size > refitter.most_df:
        return HypothesisTest(name, note=f"There are too few clusters for {size} restrictions.")

    trial = approach(refitter, null)
    coordinate_sizes = np.maximum(np.abs(refitter.x), bound.scales(refitter.variance))
    tolerance = _MET * np.abs(gradient) @ coordinate_sizes
    if (np.abs(trial.values - null.values) > tolerance).any():
        return HypothesisTest(name, note="No values within the constraints meet the restrictions.")

    scores = trial.scores.less_bias()
    of_each_test = p_values_of_each(scores, null, bound, refitter.most_df)[0]
    p_value = float(p_values(scores, null, bound, refitter.most_df)[0])
    if np.isnan(p_value):
        return HypothesisTest(name, note="The model is not finite under the restrictions.")
    milder = milder_test(of_each_test)
    if p_value < of_each_test[milder]:  # the gap decided it
        note = "The restricted fit is far from the best one."
        df = gap_df(len(refitter.x), size)
        return HypothesisTest(name, float(scores.gap[0] ** 2), df, p_value, note)

    statistic = 0.0
    if p_value < 1:
        statistic = float(squared_lengths(scores.steps, scores.cov)[0, milder])
    note = (
        f"As an F test, with {scores.df[0, milder]:.3g} degrees of freedom in the standard errors."
    )
    return HypothesisTest(name, statistic, size, p_value, note)


def wald_test(findings: Findings, text: str) -> HypothesisTest:
    """Run Wald's test, equation (26). On a bound it uses the unconstrained refit, if it can."""
    refit = findings.unconstrained
    restrictions = restrictions_in(findings, text)
    gaps = partial(each_of, restrictions)

    def restricted(fit: Findings) -> Restricted:
        return Restricted(fit, linearize_function(fit, gaps))

    def released() -> Restricted | None:
        assert refit is not None
        unconstrained = refit()
        return restricted(unconstrained) if unconstrained.convergence.converged else None

    here = restricted(findings)
    # Draws pile up on a bound, which a percentile interval allows for and an ellipse does not.
    draws_serve = len(restrictions) == 1 or not _null_on_bound(here)
    if draws_serve and determined(findings, here.line.gradient).all():
        draws = function_draws(findings, gaps)
        if draws is not None and np.isfinite(draws).all():
            return _by_draws(f"Wald test of {text}", here, draws)
    return judge_restrictions(text, here, None if refit is None else released)


def _by_draws(
    name: str, here: Restricted, draws: Float[np.ndarray, "draws restrictions"]
) -> HypothesisTest:
    """Run Wald's test with both its covariance and its p-value from the draws."""
    gaps = here.line.values
    cov = np.atleast_2d(np.cov(draws, rowvar=False))
    note = f"The p-value is from {len(draws):,} draws.{_caution(here)}"
    test = wald(name, gaps, cov, note)
    if test.statistic is None:
        return test
    if len(gaps) == 1:
        return replace(test, p_value=float(percentile_p_values(draws)[0]))
    whitened = (draws - gaps) @ inverse_root(cov).T
    statistics = (whitened**2).sum(axis=1)
    return replace(test, p_value=float(np.mean(statistics >= test.statistic)))


def _caution(here: Restricted) -> str:
    """Give the sentences to add to a note where Wald's test is unreliable."""
    if not (_null_on_bound(here) or here.estimates.condition > _NEARLY_FLAT):
        return ""
    return (
        " Near a bound or a loss of rank this test can reject true restrictions far too often. Use "
        f"{option('intervals', 'score')}."
    )


def judge_restrictions(
    text: str, here: Restricted, released: Callable[[], Restricted | None] | None
) -> HypothesisTest:
    """Run Wald's test with the asymptotic covariance, or say why it cannot be run.

    If a constraint binds where the null or the estimate lies, the test is of the unconstrained
    refit. `released` makes that, and gives None if it does not converge.
    """
    name = f"Wald test of {text}"
    caution = _caution(here)
    if here.estimates.cov is None:
        return HypothesisTest(name, note="The fit has no standard errors.")

    note = ""
    constraints = here.estimates.constraints
    if constraints is not None and constraints.binding.any() and _null_on_bound(here):
        if released is None:
            remedy = f"Fit with {option('unconstrained', True)}, and test that."
            return HypothesisTest(name, note=f"It needs an unconstrained refit. {remedy}")
        unconstrained = released()
        if unconstrained is None:
            return HypothesisTest(name, note=f"The unconstrained refit did not converge.{caution}")
        here = unconstrained
        note = "From the unconstrained refit."

    estimates = here.estimates
    values, gradient = here.line
    if not (np.isfinite(values).all() and np.isfinite(gradient).all()):
        return HypothesisTest(name, note="The restriction is not finite at the estimate.")
    flags = _flags_involved(here)
    if "at bound" in flags.values() or not determined(estimates, gradient).all():
        why = listing(f"{parameter} ({flag})" for parameter, flag in flags.items())
        where = "In the unconstrained refit that this test needs, there" if note else "There"
        remedy = f"{option('distance_test')} needs none."
        return HypothesisTest(name, note=f"{where} is no standard error for {why}. {remedy}")

    assert estimates.cov is not None
    test = wald(name, values, gradient @ estimates.cov @ gradient.T, (note + caution).strip())
    if test.statistic is None:
        return test
    df = fewest_df(estimates, gradient)
    if df is None:
        return test
    size = len(values)
    p_value = scipy.special.fdtrc(size, min(df.min(), _MOST_DF), test.statistic / size)
    note = (
        f"As an F test, with {df.min():.3g} degrees of freedom in the standard errors. {test.note}"
    )
    return replace(test, p_value=float(p_value), note=note.strip())


def _flags_involved(here: Restricted) -> dict[str, str]:
    """Give the flags of the parameters that the restrictions depend on."""
    flags = {}
    for column, name in enumerate(here.estimates.params):
        if name in here.estimates.flags and here.line.gradient[:, column].any():
            flags[name] = here.estimates.flags[name]
    return flags


def _null_on_bound(here: Restricted) -> bool:
    """Say whether a restriction is on a held parameter, or its nearest null is on a bound."""
    estimates = here.estimates
    gaps, gradient = here.line
    constraints = estimates.constraints
    if constraints is None:
        return False
    # Any flag counts but "fixed".
    flagged = [estimates.flags.get(name, "fixed") != "fixed" for name in estimates.params]
    held = constraints.binding | flagged
    if np.isfinite(gradient).all():
        estimate = np.array(list(estimates.params.values()))
        nearest_null = estimate - np.linalg.pinv(gradient) @ gaps
        held |= nearest_null <= constraints.floor
    is_involved = gradient.any(axis=0)
    return bool((is_involved & held).any())


def wald(
    name: str, values: Float[np.ndarray, " q"], cov: Float[np.ndarray, "q q"], note: str = ""
) -> HypothesisTest:
    """Test that `values` have mean 0, by `values' cov^-1 values`, which is then chi-squared."""
    root = inverse_root(cov)
    if np.isnan(root).any():
        note = "Its covariance is singular: a restriction repeats others, or nothing in it varies."
        return HypothesisTest(name, note=note)
    return chi_squared_test(name, np.sum((root @ values) ** 2), len(values), note)


def long_lag_test(growth: CovarianceSet, min_lag: int) -> HypothesisTest:
    """Run MaCurdy's test that the autocovariances of growth at long lags have a mean of 0."""
    require_count("min_lag", min_lag, 1)
    has_several_variables = np.ptp([growth.index.variable_s, growth.index.variable_t]) > 0
    if has_several_variables:
        raise JaxcovError(
            "MaCurdy's test is of one variable. Select its moments, as in "
            "select(lambda m: (m.variable_s == 'wage') & (m.variable_t == 'wage'))."
        )
    tail = growth.keep(growth.index.lag >= min_lag, "by selection")
    counts = np.ones(len(tail)) if tail.n is None else tail.n
    weights = counts / counts.sum()
    mean = weights @ tail.values
    variance = tail.known_variance().covariance_of(weights[:, None])
    test = wald(f"MaCurdy's test at lags of {min_lag} or more", np.array([mean]), variance)
    if test.statistic is None:
        return test
    std_error = variance[0, 0] ** 0.5
    return replace(test, note=f"The mean autocovariance is {mean:.4g} ({std_error:.3g}).")
