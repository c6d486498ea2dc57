import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest
from designs import draw_truth, entry_design, fitted_at, preset, with_values
from papers import fit_as_papers
from reference import finite_differences, made_up_frame, moments_and_influence, pairs

import jaxcov
from jaxcov import JaxcovError
from jaxcov.distance.estimate import minimize, pose
from jaxcov.distance.estimator import report_on
from jaxcov.distance.starts import closed_form
from jaxcov.models import Permanent, Persistent, Transitory
from jaxcov.runtime import compiling

pytestmark = pytest.mark.expects(
    "at_bound",
    "explosive",
    "far_from_normal",
    "few_groups",
    "inadmissible",
    "no_standard_errors",
    "not_identified",
    "not_logged",
    "one_group_only",
    "optimal_weights",
)

# sty on wagepan by R's lavaan 0.7-2: var_alpha, rho, var_shock, var_transitory, then their errors.
LAVAAN = {
    "identity": (
        [0.1109105, 0.6160248, 0.0579088, 0.0656638],
        [0.011948, 0.14315, 0.017840, 0.018715],
    ),
    "diagonal": (
        [0.0952302, 0.7324819, 0.0531120, 0.0512601],
        [0.011194, 0.06558, 0.009384, 0.011275],
    ),
    "optimal": (
        [0.0938110, 0.8122042, 0.0330557, 0.0397459],
        [0.009401, 0.04373, 0.003899, 0.005174],
    ),
}


def panel_of(frame, **options):
    return jaxcov.Panel(frame, id="nr", time="year", y="lwage", **options)


@pytest.mark.parametrize("weights", LAVAAN)
def test_agrees_with_lavaan(wagepan, weights):
    result = fit_as_papers("sty", wagepan, weights=weights)
    np.testing.assert_allclose(result.params, LAVAAN[weights][0], rtol=2e-5)
    np.testing.assert_allclose(result.std_errors, LAVAAN[weights][1], rtol=2e-4)
    assert ("optimal_weights" in [w.code for w in result.warnings]) == (weights == "optimal")


def test_multistart_finds_the_minimum_that_one_start_misses(wagepan):
    assert jaxcov.fit("ar", wagepan).objective == pytest.approx(0.00155585872, rel=1e-8)
    stuck = jaxcov.fit("ar", wagepan, start={"rho": 0.99})
    assert stuck.to_dict()["convergence"]["starts"] == 1
    assert stuck.objective > 0.003


@pytest.mark.parametrize("weights", ["identity", "counts", "diagonal", "optimal"])
def test_sandwich_on_an_unbalanced_panel_matches_the_textbook_formula(weights):
    frame = made_up_frame(300, range(2000, 2006), holes=0.3)
    moments = jaxcov.Panel(frame, id="id", time="time", y="y", experience="h").moments()
    result = fit_as_papers("sty", moments, weights=weights)
    values, n, psi = moments_and_influence(pairs(frame))
    omega = psi.T.to_numpy() @ psi.to_numpy()
    w = {
        "identity": np.eye(21),
        "counts": np.diag(n / n.mean()),
        "diagonal": np.diag(1 / np.diag(omega)),
    }
    w = w.get(weights, np.linalg.inv(omega))
    with jax.enable_x64(True):
        function = jax.jit(preset("sty").moment_function(moments))
        g = finite_differences(lambda x: np.asarray(function(x)), result.params)
        residuals = values - np.asarray(function(result.params.to_numpy()))
    sensitivity = np.linalg.solve(g.T @ w @ g, g.T @ w)
    np.testing.assert_allclose(sensitivity @ residuals, 0, atol=1e-6)
    np.testing.assert_allclose(result.cov, sensitivity @ omega @ sensitivity.T, rtol=1e-6)
    np.testing.assert_allclose(result.sensitivity().T, sensitivity, atol=1e-6)
    assert result.objective == pytest.approx(residuals @ w @ residuals)
    annihilator = np.eye(21) - g @ sensitivity
    newey = residuals @ np.linalg.pinv(annihilator @ omega @ annihilator.T, 1e-9) @ residuals
    assert result.overidentification(method="newey").statistic == pytest.approx(newey, rel=1e-4)


def test_row_order_and_labels_change_nothing(wagepan, wagepan_frame):
    other = wagepan_frame.sample(frac=1, random_state=0)
    other = other.assign(nr=[f"p{99999 - nr}" for nr in other.nr], year=other.year - 1979)
    expected, found = (jaxcov.fit("ar", panel) for panel in (wagepan, panel_of(other)))
    np.testing.assert_allclose(found.params, expected.params, rtol=1e-8)
    np.testing.assert_allclose(found.cov, expected.cov, rtol=1e-6)


@pytest.mark.parametrize("unit", [1e-5, 1e5])
@pytest.mark.parametrize(
    ("model", "weights"), [("ar", "identity"), ("hip", "identity"), ("sty", "diagonal")]
)
def test_units_change_only_the_variances(wagepan, wagepan_frame, unit, model, weights):
    expected = jaxcov.fit(model, wagepan, weights=weights)
    found = jaxcov.fit(
        model,
        panel_of(wagepan_frame.assign(lwage=wagepan_frame.lwage * unit), accept="not_logged"),
        weights=weights,
    )
    scale = np.where(expected.params.index.str.contains("var_|cov_"), unit**2, 1)
    np.testing.assert_allclose(found.params / scale, expected.params, rtol=1e-6)
    np.testing.assert_allclose(found.std_errors / scale, expected.std_errors, rtol=1e-5)


def test_a_second_fit_of_the_same_shape_compiles_nothing(
    wagepan, wagepan_frame, caplog, monkeypatch
):
    def compilations(panel, **options):
        caplog.clear()
        with jax.log_compiles():
            jaxcov.fit("ar", panel, **options).bootstrap(3)
        return sum("XLA compilation" in record.message for record in caplog.records)

    monkeypatch.setenv("JAXCOV_CACHE", "off")
    compiling.forget()
    jax.clear_caches()
    assert 0 < compilations(wagepan) <= 9
    other = wagepan_frame.assign(lwage=wagepan_frame.lwage**2, year=wagepan_frame.year + 10)
    assert compilations(panel_of(other), bounds={"rho": (0, 0.9)}) == 0


def test_the_callers_jax_settings_are_left_alone():
    script = """
import sys, jaxcov
assert "jax" not in sys.modules
import jax
jaxcov.configure(cache=True)
jax.config.update("jax_numpy_rank_promotion", "raise")
before = dict(jax.config.values)
result = jaxcov.fit("sty", jaxcov.read_panel("example:wagepan")).bootstrap(4)
assert abs(result.objective / 0.016205034066008 - 1) < 1e-11
assert dict(jax.config.values) == before and jax.numpy.ones(1).dtype == "float32"
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_tonettis_closed_form_solves_exact_moments(wagepan):
    truth = draw_truth(["var_alpha", "rho", "var_shock", "var_transitory"], 0)
    exact = with_values(entry_design(), fitted_at(preset("sty"), entry_design(), truth))
    assert closed_form(exact._set) == pytest.approx(truth)
    assert closed_form(wagepan.moments(max_lag=2)._set) is None


def test_leaving_out_the_transitory_shock_lowers_rho_and_leaving_out_growth_raises_it():
    truth = {"var_alpha": 0.02, "rho": 0.82, "var_shock": 0.03, "var_transitory": 0.05}
    exact = with_values(entry_design(), fitted_at(preset("sty"), entry_design(), truth))
    assert jaxcov.fit(Permanent() + Persistent(), exact).params["rho"] < 0.7
    truth |= {"var_beta": 0.0004, "cov_alpha_beta": 0}
    exact = with_values(entry_design(), fitted_at(preset("hip"), entry_design(), truth))
    assert jaxcov.fit("sty", exact).params["rho"] > 0.95


def test_the_invertible_root_is_reported_with_errors_computed_there(wagepan):
    expected = jaxcov.fit("arma", wagepan)
    theta, shock = expected.params[["theta", "var_shock"]]
    start = expected.params.to_dict() | {"theta": 1 / theta, "var_shock": theta**2 * shock}
    found = jaxcov.fit("arma", wagepan, start=start)
    assert found.params["theta"] == pytest.approx(-0.45160, rel=1e-4)
    pd.testing.assert_frame_equal(found.tidy(), expected.tidy(), rtol=1e-3)


def test_both_roots_of_a_second_order_average_are_reflected(wagepan):
    model, moments = jaxcov.Model([Transitory(ma=2)]), wagepan.moments()
    outside = {"var_transitory": 0.01, "ma[1]": 5.0, "ma[2]": 6.0}  # roots -2 and -3
    result = jaxcov.fit(
        model, with_values(moments, fitted_at(model, moments, outside)), start=outside
    )
    np.testing.assert_allclose(result.params, [0.36, 5 / 6, 1 / 6])


def test_a_fit_that_did_not_converge_says_so(wagepan):
    with pytest.warns(jaxcov.JaxcovWarning, match="did not converge: too many iterations"):
        assert not jaxcov.fit("ar", wagepan, max_iterations=2).converged


def test_moments_on_two_people_are_dropped_and_counted_under_diagonal_weights(wagepan_frame):
    frame = wagepan_frame[(wagepan_frame.year < 1987) | (wagepan_frame.nr <= 17)]
    result = jaxcov.fit("sty", panel_of(frame), weights="diagonal")
    assert len(result.moments) == 28
    assert "Left out 8 of 36 moments" in str(result)


def test_a_singular_omega_and_too_few_moments_are_refused(wagepan, wagepan_frame):
    copied = wagepan_frame[wagepan_frame.year == 1987].assign(year=1988)
    for frame in (wagepan_frame[:160], pd.concat([wagepan_frame, copied])):
        with pytest.raises(JaxcovError, match=r"singular.*diagonal"):
            jaxcov.fit("sty", panel_of(frame), weights="optimal")
    with pytest.raises(JaxcovError, match="18 free parameters, but there are only 15 moments"):
        jaxcov.fit("ar", wagepan.moments(max_lag=1))


def test_a_split_panel_gets_one_fit_for_each_group(wagepan, wagepan_frame):
    results = jaxcov.fit("sty", wagepan.split("black"))
    expected = jaxcov.fit("sty", panel_of(wagepan_frame[wagepan_frame.black == 1]))
    assert list(results) == ["0", "1"]
    pd.testing.assert_frame_equal(results["1"].tidy(), expected.tidy())


def test_errors_by_cohort_match_a_clustered_regression():
    model, design = (
        Permanent(walk=True) + Transitory(variance=jaxcov.models.ByCohort()),
        entry_design(),
    )
    table = design.to_frame()
    result = jaxcov.fit(
        model, jaxcov.read_moments(table, by="entry"), unconstrained=True, se="cohort"
    )
    x = np.column_stack(
        [
            np.ones(len(table)),
            table.s - table.group,
            pd.get_dummies(table.group).mul(table.lag == 0, axis=0),
        ]
    )
    projection = np.linalg.pinv(x)
    scores = pd.DataFrame((projection * (table.value - x @ projection @ table.value).to_numpy()).T)
    expected = np.sqrt((scores.groupby(table.group).sum() ** 2).sum())
    np.testing.assert_allclose(result.std_errors[:2], expected[:2], rtol=1e-5)
    assert result.std_errors[2:].isna().all()
    assert {"few_groups", "one_group_only"} <= {warning.code for warning in result.warnings}


@pytest.mark.slow
def test_a_minimum_that_few_starts_lead_to_is_found():
    result = jaxcov.fit("arma-walk", jaxcov.read_panel("example:wagepan", experience="exper"))
    # Most starts end at 0.000473; about one in forty finds this.
    assert result.objective == pytest.approx(0.000461125, rel=1e-5)


def test_a_start_that_went_lower_without_converging_is_reported(wagepan):
    stuck = jaxcov.fit("ar", wagepan, start={"rho": 0.99})._findings.refitter.estimate
    near = 1.1 * jaxcov.fit("ar", wagepan)._findings.refitter.estimate.x
    problem = pose(preset("ar"), wagepan.moments()._set, max_iterations=6)
    findings = report_on(minimize(problem, np.array([stuck.x, near])), None)
    assert findings.objective == pytest.approx(stuck.objective)
    assert "local_minimum" in [notice.code for notice in findings.notices]
