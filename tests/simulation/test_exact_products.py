"""Exact predictions of a user's moments, against simulation and against formulas by hand."""

import numpy as np
import pytest

import jaxcov
from jaxcov.api.panel import people_of
from jaxcov.methods import FitOptions, Request
from jaxcov.models import ByCovariates, ByPeriod, Permanent, Persistent, Polynomial, Transitory
from jaxcov.models.specification import find_model
from jaxcov.runtime import compiling
from jaxcov.runtime.precision import in_float64
from jaxcov.smm.exact import exact_problem
from jaxcov.smm.gaps import choose_weights
from jaxcov.smm.matching import choose_matching

MIXTURE = {"odds[2]": 0.3, "spread[2]": 2.5, "shift[2]": -0.6}
FOURTH = ["var", "cov[2]", "kurt_change[1]", "skew(y)", "mean(y * d(y)^2)", "var(d(y, 2)^2)[h=3-4]"]
FOURTH += ["cov(d(y)^2, lag(d(y))^2)", "corr(d(y)^2, lead(d(y), 2)^2)", "mean(y^2 * lag(y, 2)^2)"]
FOURTH += ["mean(d(y) * lag(d(y)) * lead(d(y))^2)", "var(y^2 - lag(y) / 2 + 1)[t=2003]"]


def named(stem, values):
    return {f"{stem}.{name}": value for name, value in values.items()}


@in_float64
def predicted(model, values, panel, targets):
    """The targets as the panel has them, and as the model predicts them at these values."""
    method = jaxcov.SimulatedMoments(targets=targets)
    matching = choose_matching(model, people_of(panel), method, frozenset())
    weighted = choose_weights(matching.moments, None)
    problem = exact_problem(model, matching, weighted, Request(options=FitOptions()))
    with compiling.quickly():
        fitted, _ = problem.solver.prediction.linearize(problem.bound.coordinates(values), None)
    return problem.moments, np.asarray(fitted)


def assert_agrees(model, values, targets, people=150_000, **layout):
    layout = {"periods": 6, "first": 2000, "entries": [1997, 2001], "attrition": 0.05} | layout
    panel = jaxcov.simulate(model, values, people=people, **layout)
    measured, fitted = predicted(model, values, panel, targets)
    z = (measured.values - fitted) / measured.std_errors
    assert np.abs(z).max() < 4, dict(zip(targets, z.round(1), strict=True))
    # The check has power: most targets are known to a tenth of their size.
    assert np.median(measured.std_errors / np.abs(measured.values)) < 0.1


def test_normal_products_follow_isserlis():
    values = {"var_alpha": 0.3, "var_transitory": 0.2}
    model = Permanent() + Transitory()
    panel = jaxcov.simulate(model, values, people=300, periods=4)
    targets = ["mean(d(y)^8)", "cov(d(y)^2, lag(d(y))^2)", "mean(y^3 * lag(y))", "mean(y^3)"]
    _, fitted = predicted(model, values, panel, targets)
    np.testing.assert_allclose(fitted, [105 * 0.4**4, 2 * 0.2**2, 3 * 0.5 * 0.3, 0], atol=1e-14)


def test_old_garch_shocks_have_the_stationary_moments():
    """Bollerslev's (1986) kurtosis, and the autocorrelations of squares."""
    a = 0.15
    b = 0.5
    model = find_model(Transitory(shocks="garch"))
    values = {"var_transitory": 0.2, "transitory.arch": a, "transitory.garch": b}
    panel = jaxcov.simulate(model, values, people=300, periods=4, first=100, entries=[1])
    targets = ["kurt(y)", "corr(y^2, lag(y)^2)", "corr(y^2, lag(y, 3)^2)"]
    _, fitted = predicted(model, values, panel, targets)
    kurtosis = 3 + 6 * a**2 / (1 - b**2 - 2 * a * b - 3 * a**2)
    first = a * (1 - a * b - b**2) / (1 - 2 * a * b - b**2)
    np.testing.assert_allclose(fitted, [kurtosis, first, first * (a + b) ** 2], rtol=1e-10)


def test_a_students_t_has_its_own_moments():
    model = find_model(Transitory(shocks="t"))
    values = {"var_transitory": 2, "transitory.df": 9}
    panel = jaxcov.simulate(model, values, people=300, periods=2)
    _, fitted = predicted(model, values, panel, ["kurt(y)", "mean(y^6)", "mean(y^2 * lag(y)^4)"])
    sixth = 15 * 7**2 / (5 * 3)
    np.testing.assert_allclose(fitted, [3 + 6 / 5, 8 * sixth, 8 * (3 + 6 / 5)])


def test_arch_in_a_walk_and_in_a_moving_average():
    model = Permanent(walk=True, shocks="arch") + Transitory(ma=1, shocks="garch")
    values = {"var_alpha": 0.05, "var_walk": 0.05, "walk.arch": 0.3, "var_transitory": 0.04}
    values |= {"ma[1]": 0.4, "transitory.arch": 0.2, "transitory.garch": 0.4}
    assert_agrees(model, values, FOURTH)


@pytest.mark.slow
def test_mixtures_to_the_sixth_order_with_rho_and_variances_that_vary():
    persistent = Persistent(rho=Polynomial(1), shocks="mixture")
    model = persistent + Transitory(variance=ByPeriod(), shocks="mixture")
    values = {"rho": 0.5, "rho[h^1]": 0.05, "var_shock": 0.1}
    values |= {f"var_transitory[{2000 + i}]": 0.02 + 0.02 * i for i in range(6)}
    values |= named("shock", MIXTURE) | named("transitory", MIXTURE | {"shift[2]": 0.9})
    higher = ["mean(d(y)^5)", "mean(y^3 * lag(y)^3)", "mean(y^4 * lag(y))", "skew(d(y))[t=2005]"]
    assert_agrees(model, values, [*FOURTH, *higher, "var[t=2001]", "var[cohort=2001]"])


@pytest.mark.slow
def test_variances_by_person():
    model = Persistent(shocks="arch+hierarchical") + Transitory(shocks="mixture+hierarchical")
    values = {"rho": 0.8, "var_shock": 0.05, "shock.arch": 0.2, "shock.dispersion": 0.6}
    values |= {"var_transitory": 0.08} | named("transitory", MIXTURE | {"dispersion": 0.7})
    assert_agrees(model, values, FOURTH)


@pytest.mark.slow
def test_products_across_variables_with_a_lasting_effect():
    on = {"y": 1, "c": jaxcov.models.Effect("psi", lasting=True)}
    model = Permanent(walk=True, on={"y": 1, "c": "phi"}) + Transitory(on=on, shocks="mixture")
    model += Transitory(name="noise", on="c")
    values = {"var_alpha": 0.1, "var_walk": 0.02, "phi": 0.6, "var_transitory": 0.06, "psi": 0.5}
    values |= {"noise.var_transitory": 0.01} | named("transitory", MIXTURE)
    targets = ["y*c:cov[1]", "c:kurt_change[2]", "mean(d(c) * d(y)^2)", "mean(c^2 * lag(y, 2))"]
    targets += ["cov(d(c)^2, lead(d(y))^2)", "mean(d(c) * d(y) * lead(d(y)))", "skew(c)[h=4]"]
    targets += ["y:var", "c:var", "var(d(y) - d(c))"]
    assert_agrees(model, values, targets)


@pytest.mark.slow
def test_arch_with_a_variance_by_covariates_and_a_tie():
    noise = Transitory(variance=ByCovariates("spell_edge"), shocks="garch")
    model = (Permanent() + noise).restrict(tie={"transitory.garch": "sqrt(transitory.arch)"})
    values = {"var_alpha": 0.05, "var_transitory": 0.04, "var_transitory[spell_edge]": 0.1}
    assert_agrees(model, values | {"transitory.arch": 0.16}, FOURTH, people=60_000)
