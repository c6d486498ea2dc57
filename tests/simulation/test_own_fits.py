"""Fits to a user's moments, through all that a result can do."""

import json
import runpy
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from reference import made_up_frame

import jaxcov
from jaxcov.api.panel import people_of
from jaxcov.cli import main
from jaxcov.models import Permanent, Transitory

ROOT = Path(__file__).parents[2]
PSID = ROOT.parent / "shared" / "data" / "psid_guvenen.csv"
PLAIN = Permanent() + Transitory()
ARCH = Permanent() + Transitory(shocks="arch")
TRUE = {"var_alpha": 0.1, "var_transitory": 0.08, "transitory.arch": 0.2}
SQUARES = ["var", "var(d(y))", "cov[2]", "var(d(y)^2)", "cov(d(y)^2, lag(d(y), 2)^2)"]
SQUARES.append("cov(d(y)^2, lag(d(y))^2)")


def fit(model, panel, targets, **options):
    return jaxcov.fit(model, panel, method="smm", targets=targets, **options)


def small_changes(y, h):
    return jnp.abs(jnp.diff(y)) < 0.2


@pytest.fixture(scope="module")
def panel():
    return jaxcov.simulate(ARCH, TRUE, people=3000, periods=6, attrition=0.05)


@pytest.fixture(scope="module")
def result(panel):
    return fit(ARCH, panel, SQUARES)


def test_every_raw_product_by_year_is_minimum_distance():
    panel = jaxcov.Panel(made_up_frame(300), id="id", time="time", y="y", experience="h")
    moments = panel.moments(raw_products=True, max_lag=2)
    rows = moments.to_frame()
    targets = [f"mean(y * lead(y, {t - s}))[t={s}]" for s, t in zip(rows.s, rows.t, strict=True)]
    own = fit("sty", panel, targets, weights="identity", se="sandwich", intervals="wald")
    exact = jaxcov.fit("sty", moments, se="sandwich", intervals="wald")
    np.testing.assert_allclose(own.params, exact.params, rtol=1e-5)
    np.testing.assert_allclose(own.std_errors, exact.std_errors, rtol=1e-4)


def test_arch_is_recovered_with_no_simulation(result):
    assert "predicted exactly" in str(result)
    assert result.converged
    assert ((result.params - pd.Series(TRUE)).abs() < 3 * result.std_errors).all()


def test_a_saved_result_loads(result, tmp_path):
    result.save(tmp_path / "result.json")
    loaded = jaxcov.load_result(tmp_path / "result.json")
    assert str(loaded) == str(result)
    pd.testing.assert_frame_equal(loaded.fitted_moments(), result.fitted_moments())


def test_a_stored_result_with_every_kind_of_target_still_opens():
    stored = jaxcov.load_result(ROOT / "tests" / "promises" / "own" / "result.json")
    names = ["var[t=1984]", "cov(d(y), lag(d(y)))[h=2-9]", "small_changes()"]
    assert stored.fitted_moments()["fact"].tolist() == names
    assert stored.conf_int().notna().all(axis=None)


@pytest.mark.slow
def test_the_bootstrap_has_the_spread_of_the_standard_errors(result, panel, tmp_path):
    drawn = result.bootstrap(100, checkpoint=tmp_path)
    np.testing.assert_allclose(drawn.std_errors, result.std_errors, rtol=0.25)
    other = fit(ARCH, panel, [*SQUARES[:-1], "cov(d(y)^2, lag(d(y), 3)^2)"])
    with pytest.raises(jaxcov.JaxcovError, match="checkpoint"):
        other.bootstrap(100, checkpoint=tmp_path)


@pytest.mark.slow
def test_the_distance_test_finds_arch(result):
    assert result.distance_test("transitory.arch = 0", bootstrap=39).p_value == 1 / 40
    assert result.distance_test("transitory.arch = 0.2", bootstrap=39).p_value > 0.05


@pytest.mark.slow
def test_a_simulation_of_the_same_targets_agrees(result, panel):
    options = {"simulated_people": 60_000, "start": TRUE, "intervals": "wald"}
    simulated = fit(ARCH, panel, SQUARES, **options)
    assert "60,000 simulated people" in str(simulated)
    assert ((simulated.params - result.params).abs() < 0.75 * result.std_errors).all()
    np.testing.assert_allclose(simulated.std_errors, result.std_errors, rtol=0.25)


@pytest.mark.slow
def test_a_function_is_predicted_by_simulation(tmp_path):
    truth = {"var_alpha": 0.1, "var_transitory": 0.08}
    panel = jaxcov.simulate(PLAIN, truth, people=2000, periods=4)
    found = fit(PLAIN, panel, ["var[t=2]", small_changes], start=truth)
    text = fit(PLAIN, panel, ["var(y)[t=2]", "mean(abs(d(y)) < 0.2)"], start=truth)
    np.testing.assert_allclose(found.params, text.params, rtol=1e-6)
    assert ((found.params - pd.Series(truth)).abs() < 3 * found.std_errors).all()
    np.testing.assert_allclose(found.bootstrap(100).std_errors, found.std_errors, rtol=0.25)


def test_a_file_of_moments_gives_the_fit_of_their_panel(tmp_path, capsys):
    panel = jaxcov.simulate(ARCH, TRUE, people=3000, periods=6)
    panel.measure(SQUARES).to_csv(tmp_path / "moments.csv", index=False)
    model = tmp_path / "model.toml"
    model.write_text('[[components]]\ntype = "permanent"\n[[components]]\ntype = "transitory"\n')
    command = ["fit", "--targets", tmp_path / "moments.csv", "--model", model, "--method", "smm"]
    assert main([*map(str, command), "--shocks", "arch", "--periods", "6", "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed["params"] == pytest.approx(fit(ARCH, panel, SQUARES).params.to_dict(), rel=1e-5)


@pytest.mark.expects("no_standard_errors")
def test_published_values_with_no_errors_are_solved_exactly():
    found = fit(PLAIN, None, {"var(d(y))": 0.2, "mean(y^4)": 3 * 0.4**2}, periods=3)
    assert found.params.to_dict() == pytest.approx({"var_alpha": 0.3, "var_transitory": 0.1})


@pytest.mark.slow
def test_a_register_gives_the_fit_of_its_panel(tmp_path, monkeypatch):
    for year, rows in made_up_frame(400, range(2000, 2006)).groupby("time"):
        rows.to_parquet(tmp_path / f"{year}.parquet")
    names = {"id": "id", "time": "time", "y": "y", "experience": "h", "cohort": "cohort"}
    names |= {"cluster": "household", "person_weight": "weight", "controls": "C(time) + x"}
    whole = jaxcov.read_panel(tmp_path, **names)
    with monkeypatch.context() as patch:
        patch.setenv("JAXCOV_MEMORY_GB", "0.00025")
        blocks = jaxcov.read_panel(tmp_path, **names)
    assert len(list(people_of(blocks).map(id, ""))) > 3
    targets = ["var[cohort=a]", "cov[1, t=2003]", "mean(y^2 * lag(y)^2)", "var(d(y))[h=1-4]"]
    others = [small_changes, "kelley_change[1, t=2001, cohort=b]"]
    measured = [each.measure([*targets, *others]) for each in (blocks, whole)]
    pd.testing.assert_frame_equal(*measured, rtol=0.02)
    fits = [fit(PLAIN, each, targets, intervals="wald") for each in (blocks, whole)]
    pd.testing.assert_frame_equal(*(each.tidy() for each in fits), rtol=1e-3)


@pytest.mark.slow
def test_garch_stays_a_process():
    """The squares are more persistent than any GARCH, which would need a sum above 1."""
    targets = {"var(y)": 1.0, "corr(y^2, lag(y)^2)": 0.2, "corr(y^2, lag(y, 4)^2)": 0.3}
    with pytest.warns(jaxcov.JaxcovWarning):
        found = fit(Transitory(shocks="garch"), None, targets, periods=12).params
    assert found["transitory.arch"] + found["transitory.garch"] == pytest.approx(0.999)


@pytest.mark.slow
def test_shocks_with_no_eighth_moment_are_warned_of():
    table = {"fact": ["var(y)", "kurt(y)"], "value": [1, 6.0], "std_error": [0.01, 0.1]}
    with pytest.warns(jaxcov.JaxcovWarning, match="no finite moment of order 8"):
        found = fit(Transitory(shocks="t"), None, pd.DataFrame(table), periods=2)
    assert found.params["transitory.df"] == pytest.approx(6)


@pytest.mark.expects("nonzero_means")
def test_the_means_of_raw_earnings_are_refused(wagepan):
    targets = ["mean(y^2)", "mean(y * lag(y))"]
    with pytest.raises(jaxcov.JaxcovError, match=r"means are not 0.*nonzero_means"):
        fit(PLAIN, wagepan, targets)
    accepted = fit(PLAIN, wagepan, targets, accept="nonzero_means")
    assert [notice.code for notice in accepted.warnings] == ["nonzero_means"]
    assert fit(PLAIN, wagepan.residualize("C(year)"), targets).warnings == ()


@pytest.mark.parametrize(
    ("model", "targets", "options", "message"),
    [
        (PLAIN, {"var[t=1984]": 0.3, "cov[1]": 0.1}, {}, "needs a panel"),
        (PLAIN, {small_changes: 0.3, "cov[1]": 0.1}, {}, "Give the panel"),
        (PLAIN, {"corr(y, lag(y))": 30, "var": 0.1}, {}, "per cent"),
        (PLAIN, {"mean(y^3)": 0.3, "mean(d(y)^3)": 0.1}, {"periods": 3}, "no parameter moves"),
        (Transitory(shocks="arch"), {"var": 1, "kurt(y)": 4}, {}, "pool all ages"),
        (Transitory(shocks="t"), {"kurt(y)": 5}, {"fix": {"transitory.df": 3}}, "order 4"),
    ],
)
def test_refusals(model, targets, options, message):
    with pytest.raises(jaxcov.JaxcovError, match=message):
        fit(model, None, targets, **options)


@pytest.mark.slow
@pytest.mark.longest
def test_intervals_cover_and_the_model_is_seldom_rejected():
    method = jaxcov.SimulatedMoments(targets=SQUARES)
    options = {"people": 3000, "periods": 6, "replicates": 300, "single_start": True}
    study = jaxcov.montecarlo(ARCH, TRUE, methods=method, **options)
    assert study.tidy()["coverage"].between(0.91, 0.99).all()
    assert study.rejections()["rejection_rate"].max() < 0.1


@pytest.mark.slow
@pytest.mark.expects("heavy_tails")
@pytest.mark.longest
def test_the_example_recovers_both_arch_coefficients():
    example = runpy.run_path(str(ROOT / "examples" / "meghir_pistaferri.py"))
    found = example["main"](small=True)
    misses = (found.params - pd.Series(example["TRUE"])) / found.std_errors
    assert (misses.drop("var_alpha").abs() < 3.5).all()


@pytest.mark.slow
@pytest.mark.longest
@pytest.mark.skipif(not PSID.is_file(), reason="the PSID is not beside the checkout")
@pytest.mark.expects("heavy_tails")
def test_the_example_gives_the_manuals_figures_for_the_psid():
    found = runpy.run_path(str(ROOT / "examples" / "meghir_pistaferri.py"))["main"](PSID)
    row = " | ".join(f"{value:.3f}" for value in found.params.drop("var_alpha"))
    assert row == "0.038 | 0.367 | 0.048 | 0.098 | 0.545"
    walk, transitory = found.params[["walk.arch", "transitory.arch"]]
    quoted = f"ARCH of {walk:.3f} in permanent shocks and {transitory:.3f} in transitory"
    assert quoted in (ROOT / "docs" / "gallery.md").read_text("utf-8")
