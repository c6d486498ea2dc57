import jax
import numpy as np
import pytest
from designs import draw_truth, entry_design, fitted_at, preset, with_values
from papers import fit_as_papers
from scipy.linalg import null_space
from scipy.optimize import minimize

import jaxcov
from jaxcov import JaxcovError

pytestmark = pytest.mark.expects(
    "at_bound",
    "explosive",
    "far_from_normal",
    "few_groups",
    "inadmissible",
    "no_standard_errors",
    "not_identified",
    "small_cells",
)

POLYNOMIAL = ["var_shock", *(f"var_shock[h^{j}]" for j in range(1, 5))]
POWERS = np.arange(1.0, 25)[:, None] ** np.arange(5)


def codes(result):
    return {warning.code for warning in result.warnings}


def dipping_moments(seed):
    """From a shock variance that is negative in mid-career, with noise."""
    model = preset("hoffmann-stationary")
    truth = draw_truth(model.moment_function(entry_design()).names, seed)
    truth |= dict(zip(POLYNOMIAL, [0.03, -0.006, 0.00025 - 2e-5 * seed, 0, 0], strict=True))
    noise = np.random.default_rng(seed).normal(0, 0.002, len(entry_design()))
    return with_values(entry_design(), fitted_at(model, entry_design(), truth) + noise)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.slow
def test_constrained_fits_are_no_worse_than_slsqp(seed):
    moments = dipping_moments(seed)
    result = jaxcov.fit("hoffmann-stationary", moments, se=None, admissible=False)
    assert result.converged
    assert "at_bound" in codes(result)
    assert (POWERS @ result.params[POLYNOMIAL]).min() == pytest.approx(0, abs=1e-12)
    assert result.to_dict()["unconstrained_objective"] < 0.999 * result.objective

    names, function = result.params.index, result.model.moment_function(moments)
    start = np.array([*draw_truth(names, seed).values()])
    scale = np.abs(start) + np.where(
        names.isin(POLYNOMIAL), 0.01 / 24.0 ** np.maximum(np.arange(len(names)) - 6, 0), 0
    )
    rows = np.zeros((24, len(names)))
    rows[:, names.isin(POLYNOMIAL)] = POWERS
    bounds = [(0 if n.startswith("var") and n not in POLYNOMIAL else None, None) for n in names]
    with jax.enable_x64(True):
        both = jax.jit(
            jax.value_and_grad(lambda z, values: ((function(z * scale) - values) ** 2).sum())
        )
        for first in (start, result.params.to_numpy()):
            best = minimize(
                lambda z: jax.device_get(both(z, moments.values)),
                first / scale,
                jac=True,
                method="SLSQP",
                bounds=bounds,
                constraints={"type": "ineq", "fun": lambda z: rows @ (z * scale)},
                options={"ftol": 1e-15, "maxiter": 1000},
            )
            assert result.objective <= best.fun * (1 + 1e-7)


def test_errors_lie_in_the_null_space_of_binding_inequalities():
    moments = dipping_moments(1)
    noisy = jaxcov.read_moments(moments.to_frame(), by="entry", omega=4e-6 * np.eye(len(moments)))
    result = fit_as_papers("hoffmann-stationary", noisy)
    names = result.params.index
    active = np.zeros((24, len(names)))
    active[:, names.isin(POLYNOMIAL)] = POWERS
    active = np.vstack(
        [active[active @ result.params < 1e-10], np.eye(len(names))[result.params == 0]]
    )
    with jax.enable_x64(True):
        g = np.asarray(
            jax.jit(jax.jacfwd(result.model.moment_function(noisy)))(result.params.to_numpy())
        )
    lengths = np.linalg.norm(g, axis=0)
    basis = null_space(active / lengths) / lengths[:, None]
    expected = np.sqrt(4e-6 * np.diag(basis @ np.linalg.inv(basis.T @ g.T @ g @ basis) @ basis.T))
    free = result.params != 0
    np.testing.assert_allclose(result.std_errors[free], expected[free], rtol=1e-5)


def test_a_parameter_on_its_bound_counts_as_fixed_there(wagepan):
    bounded, fixed = (
        fit_as_papers("hip", wagepan),
        fit_as_papers("hip", wagepan, fix={"var_beta": 0}),
    )
    assert bounded.params["var_beta"] == 0
    assert codes(bounded) == {"at_bound", "inadmissible"}
    assert [each.tidy().note["var_beta"] for each in (bounded, fixed)] == ["at bound", "fixed"]
    np.testing.assert_allclose(bounded.std_errors, fixed.std_errors, rtol=1e-4)
    free = fit_as_papers("hip", wagepan, unconstrained=True)
    assert free.params["var_beta"] < 0
    assert "constraints raise it by" in str(bounded)
    assert bounded.to_dict()["unconstrained_objective"] == pytest.approx(free.objective)


def test_a_squared_loading_at_zero_is_on_its_bound_and_identified():
    truth = draw_truth(preset("guvenen").moment_function(entry_design()).names, 0) | {
        "phi[2004]": 0
    }
    exact = fitted_at(preset("guvenen"), entry_design(), truth)
    result = jaxcov.fit("guvenen", with_values(entry_design(), exact), se=None)
    assert result.params["phi[2004]"] == 0
    assert codes(result) == {"at_bound"}


def test_fixed_values_that_force_a_negative_variance_are_refused():
    fix = dict(zip(POLYNOMIAL, [0.01, -0.01, 0, 0, 0], strict=True))
    with pytest.raises(JaxcovError, match="non-negative variance: var_shock at experience 2"):
        jaxcov.fit("hoffmann-stationary", dipping_moments(0), fix=fix)
    mended = jaxcov.fit("hoffmann-stationary", dipping_moments(0), start={"var_shock[h^1]": -0.01})
    assert (POWERS @ mended.params[POLYNOMIAL]).min() > -1e-12


def test_parameters_that_cannot_be_separated_are_named_before_and_after_fitting(wagepan):
    entangled = ["var_transitory", "ma[1]", "var_error"]
    assert jaxcov.check_identification("sty-ma", wagepan) == entangled
    assert jaxcov.check_identification(preset("sty-ma"), wagepan) == []
    result = jaxcov.fit("sty-ma", wagepan)
    assert "not_identified" in codes(result)
    assert result.std_errors[entangled].isna().all()
    assert np.isnan(result.delta_method("var_error").std_error).all()


def test_what_is_identified_keeps_its_errors_beside_what_is_not(wagepan):
    model = preset("sty") + jaxcov.models.MeasurementError()
    result, plain = jaxcov.fit(model, wagepan), jaxcov.fit("sty", wagepan)
    np.testing.assert_allclose(result.std_errors[:3], plain.std_errors[:3], rtol=1e-4)
    total = result.delta_method("var_transitory + var_error").std_error.item()
    assert total == pytest.approx(plain.std_errors["var_transitory"], rel=1e-4)


def test_rho_is_not_identified_at_an_estimate_with_no_shocks(wagepan):
    truth = {"var_alpha": 0.1, "rho": 0.5, "var_shock": 0, "var_transitory": 0.1}
    exact = with_values(wagepan.moments(), fitted_at(preset("sty"), wagepan.moments(), truth))
    result = jaxcov.fit("sty", exact, start={"rho": 0.5})
    assert result.tidy().note.tolist() == ["", "not identified", "at bound", ""]


def test_an_explosive_root_has_its_own_warning(wagepan):
    assert "explosive" in codes(jaxcov.fit("sty", wagepan, fix={"rho": 1.1}))


def test_a_loaded_result_declines_a_wald_test_that_needs_the_unconstrained_refit(tmp_path):
    table = dipping_moments(1).to_frame()
    moments = jaxcov.read_moments(table, by="entry", omega=4e-6 * np.eye(len(table)))
    result, null = fit_as_papers("hoffmann-stationary", moments), "var_shock[h^1] = 0"
    assert "From the unconstrained refit" in result.wald_test(null).note
    result.save(tmp_path / "result.json")
    declined = jaxcov.load_result(tmp_path / "result.json").wald_test(null)
    assert declined.p_value is None
    assert "unconstrained=True" in declined.note
