"""Tests of restrictions on one fit, by the score or by Wald, and MaCurdy's test."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy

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
from jaxcov.inference.parts import part_named
from jaxcov.inference.refitting import Refitter, approach
from jaxcov.inference.trials import (
    gap_df,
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


class Restricted(NamedTuple):
    """Restrictions that are 0 under the null, at some estimates."""

    estimates: Estimates
    line: Linearization


def restrictions_in(findings: Findings, text: str) -> list[Expression]:
    return parse_restrictions(text, list(findings.params), partial(part_named, findings))


def restriction_test(findings: Findings, text: str) -> HypothesisTest:
    """Test the restrictions in `text` by the test that the fit's intervals invert."""
    if findings.posterior is not None:
        instead = option("method", "ml")
        note = f"A posterior has no p-values. Use its intervals or its draws, or {instead}."
        return HypothesisTest(f"Wald test of {text}", note=note)
    if not findings.is_scored:
        return wald_test(findings, text)
    assert findings.scores is not None
    restrictions, test = restrictions_in(findings, text), findings.scores.test
    if test is not None:
        return score_test(test, null_of(restrictions, text, test.bound, test.variance), text)
    if found := _from_saved_trials(findings, restrictions, text):
        return found
    if errors_suffice(findings):
        return wald_test(replace(findings, draws=None), text)
    return HypothesisTest(f"Score test of {text}", note=NEEDS_THE_DATA.message)


@in_float64
def _from_saved_trials(
    findings: Findings, restrictions: list[Expression], text: str
) -> HypothesisTest | None:
    """If the restriction gives one parameter a value."""
    assert findings.scores is not None
    (gap, *others), (slopes, *_) = linearize_function(findings, partial(each_of, restrictions))
    if others or np.count_nonzero(slopes) != 1:
        return None
    name = list(findings.params)[np.abs(slopes).argmax()]
    value = findings.params[name] - gap / slopes.sum()
    left = restrictions[0]({**findings.params, name: value})
    if name not in findings.scores.curves or not abs(left) <= 1e-9 * abs(gap):
        return None
    z = findings.scores.curves[name].z_at(value)
    return chi_squared_test(f"Score test of {text}", z**2, 1, "It lies between saved trials.")


@in_float64
def score_test(test: Refitter, null: Nulls, text: str) -> HypothesisTest:
    name, size = f"Score test of {text}", null.which.shape[1]
    origin, gradient = null.linearized(generic_point(test.bound, test.variance)[None], np)
    if not np.isfinite(origin.sum() + gradient.sum() + null.linearized(test.x[None], np)[0].sum()):
        return HypothesisTest(name, note="The restriction is not finite at the estimate.")
    if np.isnan(inverse_root(gradient[0] @ gradient[0].T)).any():
        return HypothesisTest(name, note="A restriction repeats or contradicts the others.")
    if size > test.most_df:
        return HypothesisTest(name, note=f"There are too few clusters for {size} restrictions.")
    found = approach(test, null)
    if (np.abs(found.values - null.values) > 1e-3 * np.abs(gradient) @ _sizes(test)).any():
        return HypothesisTest(name, note="No values within the constraints meet the restrictions.")
    scores = found.scores.less_bias()
    each = p_values_of_each(scores, null, test.bound, test.most_df)
    p_value = float(p_values(scores, null, test.bound, test.most_df)[0])
    if np.isnan(p_value):
        return HypothesisTest(name, note="The model is not finite under the restrictions.")
    milder = np.nan_to_num(each[0], nan=-1).argmax()
    if p_value < each[0, milder]:
        note = "The restricted fit is far from the best one."
        return HypothesisTest(
            name, float(scores.gap[0] ** 2), gap_df(len(test.x), size), p_value, note
        )
    statistic = float(squared_lengths(scores.steps, scores.cov)[0, milder]) if p_value < 1 else 0.0
    note = f"As an F test, with {scores.df[0, milder]:.3g} degrees of freedom in the errors."
    return HypothesisTest(name, statistic, size, p_value, note)


def _sizes(test: Refitter) -> np.ndarray:
    return np.maximum(np.abs(test.x), test.bound.scales(test.variance))


def wald_test(findings: Findings, text: str) -> HypothesisTest:
    """Wald's test, equation (26). On a bound it uses the unconstrained refit, if there is one."""
    refit = findings.unconstrained
    restrictions = restrictions_in(findings, text)

    def gaps(params: Mapping[str, Any]) -> list[Any]:
        return [each(params) for each in restrictions]

    def restricted(at: Findings) -> Restricted:
        return Restricted(at, linearize_function(at, gaps))

    def released() -> Restricted | None:
        assert refit is not None
        return restricted(freed) if (freed := refit()).convergence.converged else None

    here = restricted(findings)
    # Draws pile up on a bound, which a percentile interval allows for and an ellipse does not.
    regular = len(restrictions) == 1 or not _null_on_bound(here)
    if regular and determined(findings, here.line.gradient).all():
        draws = function_draws(findings, gaps)
        if draws is not None and np.isfinite(draws).all():
            return _by_draws(f"Wald test of {text}", here, draws)
    return judge_restrictions(text, here, refit and released)


def _by_draws(name: str, here: Restricted, draws: np.ndarray) -> HypothesisTest:
    gaps, note = here.line.values, f"The p-value is from {len(draws):,} draws.{_caution(here)}"
    test = wald(name, gaps, np.atleast_2d(np.cov(draws, rowvar=False)), note)
    if test.statistic is None:
        return test
    if len(gaps) == 1:
        return replace(test, p_value=float(percentile_p_values(draws)[0]))
    lengths = ((draws - gaps) @ inverse_root(np.cov(draws, rowvar=False)).T) ** 2
    return replace(test, p_value=float(np.mean(lengths.sum(axis=1) >= test.statistic)))


def _caution(here: Restricted) -> str:
    if not (_null_on_bound(here) or here.estimates.condition > _NEARLY_FLAT):
        return ""
    return (
        " Near a bound or a loss of rank this test can reject true restrictions far too often. Use "
        f"{option('intervals', 'score')}."
    )


def judge_restrictions(
    text: str, here: Restricted, released: Callable[[], Restricted | None] | None
) -> HypothesisTest:
    """On the unconstrained refit if a constraint binds where the null or the estimate lies."""
    name, note, caution = f"Wald test of {text}", "", _caution(here)
    if here.estimates.cov is None:
        return HypothesisTest(name, note="The fit has no standard errors.")
    constraints = here.estimates.constraints
    if constraints and constraints.binding.any() and _null_on_bound(here):
        if released is None:
            remedy = f"Fit with {option('unconstrained', True)}, and test that."
            return HypothesisTest(name, note=f"It needs an unconstrained refit. {remedy}")
        if (freed := released()) is None:
            return HypothesisTest(name, note=f"The unconstrained refit did not converge.{caution}")
        here, note = freed, "From the unconstrained refit."
    estimates, (values, gradient) = here
    if not (np.isfinite(values).all() and np.isfinite(gradient).all()):
        return HypothesisTest(name, note="The restriction is not finite at the estimate.")
    involved = (n for i, n in enumerate(estimates.params) if gradient[:, i].any())
    flags = {n: estimates.flags[n] for n in involved if n in estimates.flags}
    if "at bound" in flags.values() or not determined(estimates, gradient).all():
        why = listing(f"{n} ({flag})" for n, flag in flags.items())
        where = "In the unconstrained refit that this test needs, there" if note else "There"
        remedy = f"{option('distance_test')} needs none."
        return HypothesisTest(name, note=f"{where} is no standard error for {why}. {remedy}")
    assert estimates.cov is not None
    test = wald(name, values, gradient @ estimates.cov @ gradient.T, (note + caution).strip())
    if test.statistic is None or (df := fewest_df(estimates, gradient)) is None:
        return test
    p_value = scipy.special.fdtrc(len(values), min(df.min(), 1e9), test.statistic / len(values))
    note = f"As an F test, with {df.min():.3g} degrees of freedom in the errors. {test.note}"
    return replace(test, p_value=float(p_value), note=note.strip())


def _null_on_bound(here: Restricted) -> bool:
    """Whether a restriction is on a parameter that is held, or its nearest null is on a bound."""
    estimates, (gaps, gradient) = here
    if (constraints := estimates.constraints) is None:
        return False
    flagged = [estimates.flags.get(name, "fixed") != "fixed" for name in estimates.params]
    held = constraints.binding | flagged
    if np.isfinite(gradient).all():
        null = np.array([*estimates.params.values()]) - np.linalg.pinv(gradient) @ gaps
        held |= null <= constraints.floor
    return bool((gradient.any(axis=0) & held).any())


def wald(name: str, values: np.ndarray, cov: np.ndarray, note: str = "") -> HypothesisTest:
    if np.isnan(root := inverse_root(cov)).any():
        note = "Its covariance is singular: a restriction repeats others, or nothing in it varies."
        return HypothesisTest(name, note=note)
    return chi_squared_test(name, np.sum((root @ values) ** 2), len(values), note)


def long_lag_test(growth: CovarianceSet, min_lag: int) -> HypothesisTest:
    require_count("min_lag", min_lag, 1)
    if np.ptp([growth.index.variable_s, growth.index.variable_t]):
        raise JaxcovError(
            "MaCurdy's test is of one variable. Select its moments, as in "
            "select(lambda m: (m.variable_s == 'wage') & (m.variable_t == 'wage'))."
        )
    tail = growth.keep(growth.index.lag >= min_lag, "by selection")
    weights = np.ones(len(tail)) if tail.n is None else tail.n
    weights = weights / weights.sum()
    mean, variance = weights @ tail.values, tail.known_variance().covariance_of(weights[:, None])
    test = wald(f"MaCurdy's test at lags of {min_lag} or more", np.array([mean]), variance)
    if test.statistic is None:
        return test
    return replace(
        test, note=f"The mean autocovariance is {mean:.4g} ({variance[0, 0] ** 0.5:.3g})."
    )
