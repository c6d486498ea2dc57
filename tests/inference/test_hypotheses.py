import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from papers import fit_as_papers
from scipy.stats import chi2

import jaxcov
from jaxcov import JaxcovError
from jaxcov.models import Permanent, Transitory

pytestmark = pytest.mark.expects("at_bound", "far_from_normal", "inadmissible", "not_identified")


def simulated(seed, people=1200, rho=0.7, slope=0.0):
    """Seven periods of sty, or of hip, with a tenth of the later ones missing."""
    random = np.random.default_rng(seed)
    z = random.normal(0, 0.25, (people, 7))
    for t in range(1, 7):
        z[:, t] += rho * z[:, t - 1]
    y = z + random.normal(0, 0.2, z.shape) + random.normal(0, 0.3, (people, 1))
    y += random.normal(0, slope, (people, 1)) * np.arange(7)
    y[:, 1:][random.random((people, 6)) < 0.1] = np.nan
    frame = pd.DataFrame({"id": np.arange(y.size) // 7, "t": np.arange(y.size) % 7, "y": y.ravel()})
    return jaxcov.Panel(frame, id="id", time="t", y="y")


WALK = Permanent(walk=True) + Transitory()
GROWING = Permanent(growth=True, walk=True) + Transitory()


def both_ways(panel):
    return jaxcov.fit(WALK, panel).compare(jaxcov.fit(WALK, panel.moments(differences=True)))


# Each test, data on which its null is true, and data on which it is false.
TESTS = {
    "linear": (lambda p: fit_as_papers("sty", p).wald_test("rho = 0.7"), {}, {"rho": 0.95}),
    "non-linear": (
        lambda p: jaxcov.fit("sty", p).wald_test("sqrt(var_shock) / rho^2 = 0.25 / 0.49"),
        {"people": 4000},
        {"people": 4000, "rho": 0.9},
    ),
    "on a bound": (
        lambda p: fit_as_papers(GROWING, p).wald_test("var_beta = 0"),
        {"rho": 1},
        {"rho": 1, "slope": 0.15},
    ),
    "newey": (lambda p: jaxcov.fit(WALK, p).overidentification(method="newey"), {"rho": 1}, {}),
    "recentred": (
        lambda p: jaxcov.fit(WALK, p).overidentification(bootstrap=99),
        {"rho": 1},
        {"rho": 0.6},
    ),
    "levels against differences": (both_ways, {"rho": 1}, {}),
    "macurdy": (
        lambda p: jaxcov.macurdy_test(p.moments(differences=True), min_lag=2),
        {"rho": 1},
        {"rho": 1, "slope": 0.15},
    ),
}


@pytest.mark.parametrize("name", TESTS)
@pytest.mark.slow
@pytest.mark.longest
def test_has_about_its_nominal_size_and_rejects_a_false_null(name):
    test, true, false = TESTS[name]
    p_values = np.array([test(simulated(seed, **true)).p_value for seed in range(160)])
    # Three binomial standard errors at the 10% and 50% levels.
    assert np.mean(p_values <= 0.1) == pytest.approx(0.1, abs=0.071)
    assert np.mean(p_values <= 0.5) == pytest.approx(0.5, abs=0.119)
    assert all(test(simulated(seed, **false)).p_value <= 0.05 for seed in range(3))


@pytest.mark.slow
def test_the_default_test_on_a_bound_is_no_larger_than_its_level_and_has_power():
    def p_value(seed, **design):
        panel = simulated(seed, rho=1, **design)
        return jaxcov.fit(GROWING, panel).wald_test("var_beta = 0").p_value

    assert np.mean([p_value(seed) <= 0.1 for seed in range(80)]) <= 0.1
    assert all(p_value(seed, slope=0.15) <= 0.05 for seed in range(3))


def test_a_joint_wald_test_matches_its_formula(wagepan):
    result = fit_as_papers("ar", wagepan)
    names, gap = ["p[1981]", "lambda[1982]", "rho"], np.array([1, 1, 0.5])
    gap = result.params[names] - gap
    expected = gap @ np.linalg.solve(result.cov.loc[names, names], gap)
    test = result.wald_test("p[1981] = lambda[1982] = 1, rho == 5e-1")
    assert (test.statistic, test.df, test.p_value) == pytest.approx(
        (expected, 3, chi2.sf(expected, 3))
    )


def test_a_null_on_a_bound_is_tested_on_the_unconstrained_refit(wagepan):
    null, bounded = "var_beta = cov_alpha_beta = 0", fit_as_papers(GROWING, wagepan)
    assert bounded.params["var_beta"] == 0
    expected = fit_as_papers(GROWING, wagepan, unconstrained=True).wald_test(null)
    assert bounded.wald_test(null).statistic == pytest.approx(expected.statistic, rel=1e-5)
    assert "unconstrained refit" in str(bounded.wald_test(null))


def test_a_minimum_where_the_jacobian_loses_rank_gets_no_errors_and_no_test(wagepan):
    # At rho = 1, a change in rho looks like one in the growth parameters.
    result = fit_as_papers("hip", wagepan, unconstrained=True)
    assert result.params["rho"] == pytest.approx(1, abs=1e-5)
    assert result.std_errors.dropna().index.tolist() == ["var_transitory"]
    assert result.to_dict()["convergence"]["relative_gradient"] < 1e-5
    assert (
        "var_beta (not identified)" in fit_as_papers("hip", wagepan).wald_test("var_beta = 0").note
    )


def test_a_test_that_cannot_be_computed_says_why(wagepan, wagepan_frame):
    result = fit_as_papers("sty", wagepan, fix={"var_alpha": 0.1})
    assert "singular" in result.wald_test("rho = 1, 2 * rho = 2").note
    assert result.wald_test("var_alpha = 0").p_value is None
    few = fit_as_papers("sty", jaxcov.Panel(wagepan_frame[:2000], id="nr", time="year", y="lwage"))
    assert "10 people per moment" in few.overidentification(method="newey").note
    assert few.to_dict()["overidentification"]["newey"] is None
    with pytest.raises(JaxcovError, match="same Panel"):
        result.compare(few)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("rh = 1", "Did you mean 'rho'"),
        ("rho", "equals sign"),
        ("rho = (1", "Could not read"),
        ("rho > 1 = 0", "Could not read"),
        ("print(1) = 0", "no parameter 'print'"),
    ],
)
def test_a_malformed_restriction_is_refused(wagepan, text, cause):
    with pytest.raises(JaxcovError, match=cause):
        jaxcov.fit("sty", wagepan).wald_test(text)


def test_the_delta_method_takes_text_or_a_function(wagepan):
    result = jaxcov.fit("sty", wagepan)
    rho, shock = result.params[["rho", "var_shock"]]
    gradient = np.array([0, 2 * rho * shock / (1 - rho**2) ** 2, 1 / (1 - rho**2), 0])
    expected = [shock / (1 - rho**2), np.sqrt(gradient @ result.cov @ gradient)]
    for function in (
        "var_shock / (1 - rho^2)",
        lambda p: p["var_shock"] / (1 - jnp.square(p["rho"])),
    ):
        np.testing.assert_allclose(result.delta_method(function).iloc[0, :2], expected)


def test_a_test_past_the_longest_length_is_refused(wagepan):
    with pytest.raises(jaxcov.JaxcovError, match="5,000 characters"):
        jaxcov.fit("sty", wagepan).wald_test("rho" + " + rho" * 100_000 + " = 1")
