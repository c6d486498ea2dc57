"""Labelled estimators: keywords of `fit`, and users' functions."""

import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from studies import assert_equals_fit

import jaxcov
from jaxcov.models import Transitory

pytestmark = pytest.mark.expects("at_bound", "far_from_normal", "inadmissible")

STY = {"var_alpha": 0.03, "rho": 0.7, "var_shock": 0.1, "var_transitory": 0.08}
DESIGN = {"people": 700, "periods": 6, "entry_every": 3, "attrition": 0.05}


def study(estimators, **options):
    return jaxcov.montecarlo(
        "sty", STY, **DESIGN | {"replicates": 3} | options, estimators=estimators
    )


def weighted_total(y):
    """It depends on the order of people and of periods, and on who is seen."""
    weights = jnp.outer(jnp.arange(len(y)), jnp.arange(1, 7))
    return {"total": jnp.nansum(y * weights), "rho": jnp.isnan(y).mean()}


@pytest.mark.slow
@pytest.mark.longest
def test_keywords_give_the_fit_that_they_name():
    changes = {"moments": {"differences": True}, "weights": "counts", "fix": {"rho": 0.7}}
    found = study({"levels": {}, "changes": changes}, moments={"max_lag": 4}, intervals="wald")
    assert list(found.to_dict()["fits"]) == ["levels", "changes"]
    panel = jaxcov.simulate("sty", STY, **DESIGN, replicate=2)
    levels = jaxcov.fit("sty", panel.moments(max_lag=4), intervals="wald")
    assert_equals_fit(found, levels, 2, estimator="levels")
    moments = panel.moments(max_lag=4, differences=True)
    result = jaxcov.fit("sty", moments, weights="counts", fix={"rho": 0.7}, intervals="wald")
    assert_equals_fit(found, result, 2, estimator="changes")


@pytest.mark.slow
@pytest.mark.longest
@pytest.mark.expects("replicate_failures")  # such short chains may not agree
def test_two_priors_are_two_estimators():
    def sampler(rho):
        return {"method": "gibbs", "chains": 2, "draws": 200, "priors": {"rho": rho}}

    priors = {"low": sampler("normal(0.5, 0.005)"), "high": sampler("normal(0.8, 0.005)")}
    draws = study(priors, replicates=2).draws.query("parameter == 'rho'")
    np.testing.assert_allclose(draws["estimate"], [0.5, 0.5, 0.8, 0.8], atol=0.02)


def test_a_function_gets_the_panel_that_simulate_gives():
    rule = "nonresponse(0.1, -1)"
    found = study({"own": weighted_total}, observe=rule)
    frame = jaxcov.simulate("sty", STY, **DESIGN, observe=rule, replicate=2).to_frame()
    rows = found.draws.query("replicate == 2")
    total = (frame["y"] * (frame["id"] - 1) * frame["time"]).sum()
    np.testing.assert_allclose(rows["estimate"], [total, 1 - len(frame) / (700 * 6)], rtol=1e-6)
    np.testing.assert_array_equal(rows["true"], [np.nan, 0.7])
    assert list(found.to_dict()["fits"]) == ["own"]


def test_a_functions_standard_errors_give_coverage_and_its_failures_are_counted():
    def variance(y):
        return {"var_transitory": (jnp.mean(y**2), jnp.std(y**2) / y.size**0.5)}

    estimators = {"variance": variance, "root": lambda y: {"root": jnp.sqrt(y.mean())}}
    with pytest.warns(jaxcov.JaxcovWarning, match=r"In root: .* failed \(not finite"):
        found = jaxcov.montecarlo(
            Transitory(), {"var_transitory": 2}, people=200, periods=5, estimators=estimators
        )
    variance, root = found.tidy().to_dict("records")
    assert variance["sd"] == pytest.approx(2 * (2 / 1000) ** 0.5, rel=0.07)
    assert 0.93 < variance["coverage"] < 0.97
    assert variance["failed"] == 0
    assert 440 < root["failed"] < 560
    assert np.isnan(root["coverage"])


def test_a_functions_code_and_names_are_in_the_keys_of_kernels_and_checkpoints(tmp_path):
    factor = np.ones(6)
    name = "total"

    def total(y):
        return {name: jnp.nansum(y * factor)}

    first = study({"own": total}, checkpoint=tmp_path, chunk_size=2).draws
    more = study({"own": total}, checkpoint=tmp_path, replicates=5).draws
    pd.testing.assert_frame_equal(more[:3], first)
    name = "sum"
    with pytest.raises(jaxcov.JaxcovError, match="other inputs"):
        study({"own": total}, checkpoint=tmp_path)
    name = "total"
    factor = 2 * factor
    np.testing.assert_allclose(study({"own": total}).draws["estimate"], 2 * first["estimate"])
    with pytest.raises(jaxcov.JaxcovError, match="other code"):
        study({"own": total}, checkpoint=tmp_path)


@pytest.mark.slow
@pytest.mark.longest
def test_so_is_the_code_of_a_target_for_simulated_moments(tmp_path):
    power = 2

    def size(y, h):
        return jnp.abs(y) ** power

    def run():
        method = jaxcov.SimulatedMoments(targets=[size], simulated_people=500)
        options = {"people": 100, "periods": 2, "replicates": 2, "se": None, "single_start": True}
        true = (Transitory(), {"var_transitory": 1})
        return jaxcov.montecarlo(*true, methods=method, checkpoint=tmp_path, **options).draws

    pd.testing.assert_frame_equal(run(), run())
    power = 1
    with pytest.raises(jaxcov.JaxcovError, match="other code"):
        run()


OWN = """{
    "observe": lambda key, y, h: jnp.where(y > 0.5, jnp.nan, y),
    "estimators": {"own": lambda y: {"median": jnp.nanmedian(y)}},
    "replicates": 6,
    "chunk_size": 2,
}"""


@pytest.mark.slow
@pytest.mark.longest
def test_users_functions_run_on_several_devices_and_on_a_cluster(tmp_path):
    distributed = pytest.importorskip("distributed")
    expected = study(**eval(OWN)).draws["estimate"]
    script = (
        "import jaxcov; jaxcov.configure(cpu_devices=2); import jax.numpy as jnp\n"
        f"jaxcov.montecarlo('sty', {STY}, **{DESIGN}, **{OWN}).draws.to_csv('draws.csv')"
    )
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    np.testing.assert_allclose(pd.read_csv(tmp_path / "draws.csv")["estimate"], expected)
    options = {"n_workers": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        np.testing.assert_allclose(study(**eval(OWN), client=client).draws["estimate"], expected)


@pytest.mark.parametrize(
    ("estimator", "options", "message"),
    [
        ("md", {}, "keywords of fit, or a function"),
        ({"weight": "optimal"}, {}, "In the estimator own: .*Did you mean 'weights'"),
        ({"moments": {"diferences": True}}, {}, "Did you mean 'differences'"),
        ({"priors": {"rho": "beta(8, 2)"}}, {}, 'does not apply to method="md"'),
        ({"method": "ml", "device": "cpu"}, {}, "Give it to the study"),
        ({"model": "hoffmann"}, {}, "In the estimator own: Fitting hoffmann"),
        ({"method": "gibbs", "bias_corrected": True}, {}, "sampler's bias"),
        ({"bias_corrected": {"seed": 1}}, {}, "no option of a correction"),
        ({"bias_corrected": True}, {"shortcut": True}, "a correction of bias"),
        (lambda y: y.mean(), {}, "estimates by name"),
        (lambda y: {"means": y.mean(axis=0)}, {}, "a name of its own"),
        (lambda y: {"mean": np.nanmean(y)}, {}, "must be a JAX function"),
        (weighted_total, {"controls": "C(time)"}, "no first stage"),
        (weighted_total, {"weights": "optimal"}, "weights= does not apply"),
        (weighted_total, {"tests": "rho = 1"}, "tests= does not apply"),
        (weighted_total, {"shortcut": True}, "is a function"),
    ],
)
def test_a_bad_estimator_is_refused(estimator, options, message):
    with pytest.raises(jaxcov.JaxcovError, match=message):
        study({"own": estimator}, **options)
