"""Wald tests: of restrictions, of two estimates against each other, and MaCurdy's."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxcov.errors import JaxcovError, listing, require_count
from jaxcov.inference.delta import Linearization, determined, linearize_function
from jaxcov.inference.estimate import Estimate
from jaxcov.inference.expressions import parse_restrictions
from jaxcov.inference.findings import Findings, HypothesisTest, chi_squared_test
from jaxcov.inference.identification import active_constraints, listed_floor
from jaxcov.inference.weights import inverse_root, typical_variance
from jaxcov.models.bound import BoundModel
from jaxcov.moments.moments import Moments


class Release(NamedTuple):
    """What it takes to lift the constraints of a fit whose data is at hand."""

    bound: BoundModel
    x: np.ndarray
    refit: Callable[[], Findings]


def wald_test(findings: Findings, text: str, release: Release | None) -> HypothesisTest:
    """On the unconstrained refit if a constraint binds where the null or the estimate lies."""
    name, restrictions = f"Wald test of {text}", parse_restrictions(text, list(findings.params))

    def linearized(at: Findings) -> Linearization:
        return linearize_function(at, lambda params: [each(params) for each in restrictions])

    line, note = linearized(findings), ""
    if findings.cov is None:
        return HypothesisTest(name, note="The fit has no standard errors.")
    if _needs_release(findings, release, line):
        if release is None:
            note = "It needs an unconstrained refit. Fit with unconstrained=True, and test that."
            return HypothesisTest(name, note=note)
        findings = release.refit()
        if not findings.convergence.converged:
            return HypothesisTest(name, note="The unconstrained refit did not converge.")
        line, note = linearized(findings), "From the unconstrained refit."
    if not (np.isfinite(line.values).all() and np.isfinite(line.gradient).all()):
        return HypothesisTest(name, note="The restriction is not finite at the estimate.")
    involved = _involved(findings, line)
    held = [n for n in involved if findings.flags.get(n) == "at bound"]
    if held or not determined(findings, line.gradient).all():
        why = listing(f"{n} ({findings.flags[n]})" for n in involved if n in findings.flags)
        return HypothesisTest(name, note=f"There is no standard error for {why}.")
    assert findings.cov is not None
    return _wald(name, line.values, line.gradient @ findings.cov @ line.gradient.T, note)


def _involved(findings: Findings, line: Linearization) -> list[str]:
    return [name for i, name in enumerate(findings.params) if line.gradient[:, i].any()]


def _needs_release(findings: Findings, release: Release | None, line: Linearization) -> bool:
    if not findings.constrained or not any(n.code == "at_bound" for n in findings.notices):
        return False
    names, values = list(findings.params), np.array([*findings.params.values()])
    held = np.array([findings.flags.get(name, "fixed") != "fixed" for name in names])
    if release is None:  # so nothing says whether a polynomial's inequality is what binds
        held |= ["[h^" in name for name in names]
        return meets_constraint(line, values, held, np.full(len(names), -np.inf))
    bound, variance = release.bound, typical_variance(findings.moments)
    binding = active_constraints(bound, release.x, variance).any(axis=0)
    held |= np.isin(names, np.array(bound.names)[binding])
    return meets_constraint(line, values, held, listed_floor(bound, variance))


def meets_constraint(
    line: Linearization, values: np.ndarray, held: np.ndarray, floor: np.ndarray
) -> bool:
    """Whether a restriction is on a `held` parameter, or its nearest null is on a lower bound."""
    if np.isfinite(line.gradient).all():
        held = held | (values - np.linalg.pinv(line.gradient) @ line.values <= floor)
    return bool((line.gradient.any(axis=0) & held).any())


def _wald(name: str, values: np.ndarray, cov: np.ndarray, note: str = "") -> HypothesisTest:
    root = inverse_root(cov)
    if root is None:
        note = "Its covariance is singular: a restriction repeats others, or nothing in it varies."
        return HypothesisTest(name, note=note)
    return chi_squared_test(name, np.sum((root @ values) ** 2), len(values), note)


def compare_estimates(*fits: tuple[Findings, Estimate | None]) -> HypothesisTest:
    """Do two fits of one panel agree, given that their errors are correlated?"""
    samples = [estimate.problem.moments._sample for _, estimate in fits if estimate]
    people = [(sample.histories.ids, sample.unit) for sample in samples if sample]
    if len(people) < 2 or not all(map(np.array_equal, *people)):
        raise JaxcovError(
            "The joint covariance of two estimates needs the people behind both. Fit both by "
            "minimum distance from the same Panel."
        )
    (first, _), (second, _) = fits
    shared = [name for name in first.params if name in second.params]
    names = [name for name in shared if name not in first.flags and name not in second.flags]
    title = f"Equality of {listing(names)} in the two fits" if names else "Equality of the two fits"
    if not names or not (first.convergence.converged and second.convergence.converged):
        return HypothesisTest(title, note="It needs converged fits that share a free parameter.")
    scores = [_parameter_scores(estimate, names) for _, estimate in fits if estimate]
    gap, scores_gap = [first.params[n] - second.params[n] for n in names], scores[0] - scores[1]
    left_out = [name for name in shared if name not in names]
    note = f"Left out for lack of a standard error: {listing(left_out)}." if left_out else ""
    return _wald(title, np.array(gap), scores_gap.T @ scores_gap, note)


def _parameter_scores(estimate: Estimate, names: list[str]) -> np.ndarray:
    bound = estimate.problem.bound
    derivative = bound.listed_derivative(estimate.x)[[bound.listed.index(name) for name in names]]
    return estimate.problem.moments._influence.project(estimate.sensitivity() @ derivative.T)


def macurdy_test(moments: Moments, *, min_lag: int = 3) -> HypothesisTest:
    """Test that earnings growth is uncorrelated at long lags, as it is with no `var_beta`.

    The statistic is the mean autocovariance of growth at `min_lag` or more, weighted by people,
    over its standard error, squared. With heterogeneous growth that mean tends to `var_beta`. An
    AR(1) below a unit root pulls it the other way, so the test has little power at short lags.
    """
    require_count("min_lag", min_lag, 1)
    if not isinstance(moments, Moments) or not moments._scheme.differences:
        raise JaxcovError("MaCurdy's test is on growth. Use panel.moments(differences=True).")
    tail = moments.select(min_lag=min_lag)
    weights = np.ones(len(tail)) if tail._n is None else tail._n
    weights = weights / weights.sum()
    mean, variance = weights @ tail._values, tail._covariance_of(weights[:, None])
    test = _wald(f"MaCurdy's test at lags of {min_lag} or more", np.array([mean]), variance)
    if test.statistic is None:
        return test
    return replace(
        test, note=f"The mean autocovariance is {mean:.4g} ({variance[0, 0] ** 0.5:.3g})."
    )
