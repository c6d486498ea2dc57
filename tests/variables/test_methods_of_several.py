"""What works for one variable works for several."""

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from drawn import WAGE_VALUES, WAGES, assert_recovers, households, panel, wages

import jaxcov
from jaxcov.distance.weights import WEIGHTS

pytestmark = pytest.mark.expects("far_from_normal", "optimal_weights")
FRAME = wages(1500, gaps=0.1)


@pytest.fixture(scope="module")
def result():
    return jaxcov.fit(WAGES, panel(FRAME).residualize("C(time)"))


def covariance(values, periods):
    """Of the wide table, with w and h side by side in each period."""
    v, (s, t) = values, np.sort(np.indices((periods, periods)), axis=0)
    z = v["var_shock"] * np.cumsum(v["rho"] ** (2 * np.arange(periods)))[s] * v["rho"] ** (t - s)
    a, b = np.array([1, v["income_effect"]]), np.array([1, v["elasticity"]])
    noise = np.kron(s == t, np.diag([v["var_transitory"], v["noise.var_transitory"]]))
    return np.kron(v["var_alpha"] + 0 * z, np.outer(a, a)) + np.kron(z, np.outer(b, b)) + noise


@pytest.mark.parametrize("weights", WEIGHTS)
def test_every_weighting(weights):
    assert_recovers(jaxcov.fit(WAGES, panel(FRAME), weights=weights), WAGE_VALUES)


@pytest.mark.slow
def test_the_bootstrap_and_score_intervals_agree_with_the_sandwich(result):
    for options in ({}, {"blocks": 128}):
        errors = result.bootstrap(300, **options).std_errors
        np.testing.assert_allclose(errors, result.std_errors, rtol=0.25)
    gaps = (result.conf_int(method="score") - result.conf_int()).div(result.std_errors, axis=0)
    assert gaps.abs().max(axis=None) < 0.6
    assert result.distance_test("elasticity = 0", bootstrap=19).p_value <= 0.05


def test_the_decomposition_is_by_variable(result):
    table = result.decomposition()
    own = table.sort_values(["time", "variable"], ascending=[True, False])
    np.testing.assert_allclose(own["total"], np.diag(covariance(result.params, 5)))
    assert (table.query("variable == 'w'")["noise"] == 0).all()


def test_a_saved_result_and_its_report(result, tmp_path):
    result.report(tmp_path)
    loaded = jaxcov.load_result(tmp_path / "result.json")
    pd.testing.assert_frame_equal(loaded.fitted_moments(), result.fitted_moments())
    assert loaded.model.components[1].on == WAGES.components[1].on
    assert "Not drawn" not in (tmp_path / "report.html").read_text()
    assert result.sensitivity().index.is_unique
    with pytest.raises(jaxcov.JaxcovError, match="one variable"):
        result.markov_chain()


def test_the_likelihood_is_the_multivariate_normal():
    frame = wages(150, 4, gaps=0.15)
    found = jaxcov.fit(WAGES, panel(frame), method="ml")
    means = found.means.set_index(["time", "variable"])["mean"].to_numpy()
    matrix, total = covariance(found.params, 4), 0.0
    for row in frame[["w", "h"]].to_numpy().reshape(150, 8) - means:
        seen = ~np.isnan(row)
        total += scipy.stats.multivariate_normal.logpdf(row[seen], cov=matrix[np.ix_(seen, seen)])
    assert found.log_likelihood == pytest.approx(total, rel=1e-9)
    parts = found.smoothed()
    explained = parts[["mean", "permanent", "persistent", "transitory", "noise"]].sum(axis=1)
    np.testing.assert_allclose(explained, parts["y"], atol=1e-8)


def test_simulated_panels_have_the_models_covariances():
    frame = jaxcov.simulate(WAGES, WAGE_VALUES, people=40_000, periods=4, shocks="t(8)").to_frame()
    found = np.cov(frame[["w", "h"]].to_numpy().reshape(-1, 8).T)
    np.testing.assert_allclose(found, covariance(WAGE_VALUES, 4), atol=0.008)


def test_a_fit_to_changes_simulates_changes_with_the_same_gaps():
    frame = households(3000, 7)
    frame[["y", "c"]] = frame.groupby("id")[["y", "c"]].diff()
    frame.loc[(frame.time == 2003) & (frame.id % 2 == 0), "c"] = np.nan
    data = panel(frame, "yc", already_differenced=True)
    fitted = jaxcov.fit("bpp-aggregated", data)
    assert jaxcov.simulate(fitted).to_frame()["c"].isna().equals(data.to_frame()["c"].isna())
    drawn = jaxcov.simulate(fitted, people=120_000).moments()
    np.testing.assert_allclose(drawn.values, fitted.fitted_moments()["fitted"], atol=0.003)
    with pytest.raises(jaxcov.JaxcovError, match="already_differenced"):
        jaxcov.fit("bpp", data, method="ml")


@pytest.mark.slow
@pytest.mark.parametrize("shortcut", [False, True])
@pytest.mark.longest
def test_intervals_cover_and_the_test_keeps_its_size(shortcut):
    study = jaxcov.montecarlo(
        WAGES,
        WAGE_VALUES,
        people=2000,
        periods=5,
        attrition=0.05,
        replicates=600,
        shortcut=shortcut,
    )
    assert study.tidy()["coverage"].between(0.915, 0.98).all()
    assert 0.02 < study.rejections()["rejection_rate"].item() < 0.09


@pytest.mark.slow
@pytest.mark.longest
def test_bpp_by_likelihood():
    found = jaxcov.fit("bpp", panel(households(3000, 5, ma=0.15), "yc"), method="ml")
    assert_recovers(found, {"phi": 0.6, "psi": 0.2, "ma[1]": 0.15})
