"""`Result.bias_corrected`, against cases in which the right answer is known."""

import numpy as np
import pandas as pd
import pytest

import jaxcov
from jaxcov.models import Permanent, Transitory

pytestmark = pytest.mark.expects("optimal_weights", "small_cells", "at_bound")

MODEL = Permanent() + Transitory()
TRUE = {"var_alpha": 0.2, "var_transitory": 0.1}
PLAIN = {"se": "sandwich", "intervals": "wald"}


def fit(observe=None, moments=None, **design):
    panel = jaxcov.simulate(MODEL, TRUE, **{"people": 1000, "periods": 4} | design, observe=observe)
    return jaxcov.fit(MODEL, panel.moments(**moments or {}), **PLAIN)


def test_the_bootstrap_finds_the_bias_that_a_resample_has():
    """Covariances divide by n - 1, so those of n redrawn people are (n - 1) / n of the sample's."""
    result = fit(people=20).bootstrap(4000)
    corrected = result.bias_corrected()
    np.testing.assert_allclose(corrected.params, 2 * result.params - result.draws.mean())
    np.testing.assert_allclose(corrected.params, result.params * (1 + 1 / 20), rtol=0.015)
    np.testing.assert_allclose(corrected.std_errors, result.std_errors, rtol=1e-3)
    assert corrected.to_dict()["bias"] == pytest.approx(
        (result.params - corrected.params).to_dict()
    )
    for refused in (corrected.bias_corrected, corrected.bootstrap):
        with pytest.raises(jaxcov.JaxcovError, match="less its bias by the bootstrap"):
            refused()


def test_indirect_inference_undoes_misreporting_as_algebra_does(tmp_path):
    """Reports have the variances `var_alpha / 4` and `var_transitory / 4 + 0.01`."""
    rule = "misreport(0.1, 0.5)"
    result = fit(rule).derive("total = var_alpha + var_transitory")
    corrected = result.bias_corrected(400, observe=rule)
    assert corrected.derived()["estimate"].item() == pytest.approx(corrected.params.sum())
    expected = 4 * (result.params - [0, 0.01])
    assert (abs(corrected.params - expected) < 0.2 * corrected.std_errors).all()
    np.testing.assert_allclose(corrected.std_errors, 4 * result.std_errors, rtol=0.02)
    assert corrected.converged

    corrected.save(tmp_path / "corrected.json")
    loaded = jaxcov.load_result(tmp_path / "corrected.json")
    pd.testing.assert_frame_equal(loaded.tidy(), corrected.tidy())
    assert loaded.decomposition()["total"][0] == pytest.approx(corrected.params.sum())


def test_a_variance_that_the_rule_more_than_explains_stops_at_its_bound():
    with pytest.warns(jaxcov.JaxcovWarning, match="holds var_transitory at a bound"):
        corrected = fit().bias_corrected(observe="misreport(0.5)")
    assert corrected.params["var_transitory"] == 0
    assert corrected.tidy()["note"].tolist() == ["", "at bound"]


@pytest.mark.parametrize("rule", ["attrition(0.15, -3)", "drop_below(-0.4)"])
@pytest.mark.slow
def test_it_recovers_the_truth_from_a_selected_panel(rule):
    result = fit(rule, people=20_000, entry_every=2)
    corrected = result.bias_corrected(10, observe=rule)
    true = pd.Series(TRUE)
    assert (abs(result.params - true) / result.std_errors).max() > 10
    assert (abs(corrected.params - true) < 3 * corrected.std_errors).all()


def test_a_rule_that_does_not_match_the_panel_is_doubted():
    with pytest.warns(jaxcov.JaxcovWarning, match="but the panel has 4"):
        fit().bias_corrected(10, observe="attrition(0.2)")


@pytest.mark.slow
@pytest.mark.longest
def test_a_likelihood_is_corrected_too():
    rule = "misreport(0, 0.5)"
    panel = jaxcov.simulate(MODEL, TRUE, people=500, periods=4, observe=rule)
    result = jaxcov.fit(MODEL, panel, method="ml", intervals="wald")
    corrected = result.bias_corrected(10, observe=rule)
    assert (abs(corrected.params - 4 * result.params) < corrected.std_errors).all()


@pytest.mark.slow
@pytest.mark.longest
def test_in_a_study_of_attrition_the_bias_goes_and_the_intervals_cover():
    rule = "attrition(0.15, -3)"
    estimators = {"plain": {}, "corrected": {"bias_corrected": {"observe": rule, "replicates": 10}}}
    design = {"people": 1000, "periods": 4, "replicates": 150, "observe": rule}
    found = jaxcov.montecarlo(MODEL, TRUE, **design, **PLAIN, estimators=estimators).tidy()
    plain, corrected = (found.query("estimator == @label") for label in estimators)
    assert plain["coverage"].min() < 0.3
    assert (corrected["bias"].abs() < 3 * corrected["bias_error"]).all()
    assert corrected["coverage"].between(0.9, 0.99).all()
    np.testing.assert_allclose(corrected["mean_std_error"], corrected["sd"], rtol=0.2)


@pytest.mark.slow
@pytest.mark.longest
def test_after_the_bootstrap_score_intervals_and_tests_stay(wagepan):
    result = jaxcov.fit("sty", wagepan)
    corrected = result.bias_corrected(200)
    pd.testing.assert_frame_equal(corrected.conf_int(), result.conf_int())
    assert corrected.wald_test("rho = 0.9") == result.wald_test("rho = 0.9")
    assert corrected.delta_method("2 * rho")["estimate"].item() == 2 * corrected.params["rho"]


def test_what_has_no_correction_is_refused():
    result = fit()
    cases = {
        "at least 10": lambda: result.bias_corrected(3),
        "draws real people": lambda: result.bias_corrected(shocks="t(5)"),
        "Could not read the rule": lambda: result.bias_corrected(observe="top_code"),
        "needs a value for var_alpha": lambda: fit(moments={"differences": True}).bias_corrected(
            observe="top_code(1)"
        ),
        "selected or suppressed": lambda: jaxcov.fit(
            MODEL, result.moments.select(np.arange(10) != 1), **PLAIN
        ).bias_corrected(observe="top_code(1)"),
    }
    for message, call in cases.items():
        with pytest.raises(jaxcov.JaxcovError, match=message):
            call()
