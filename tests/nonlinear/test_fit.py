"""Whole fits of `abb`, to a process that it does not nest."""

import json
import runpy
from pathlib import Path

import nonlinear_coverage
import nonlinear_process as process
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxcov
from jaxcov.cli import main
from jaxcov.likelihood.nonlinear import estimator, search

pytestmark = pytest.mark.slow
ROOT = Path(__file__).parents[2]
DATA = ROOT.parent / "shared" / "data"
TRUTH = process.truth()


def surface_error(result):
    surface = np.array(result.to_dict()["persistence"]["surface"])
    return np.sqrt(np.mean((surface - TRUTH["persistence"]) ** 2))


@pytest.fixture(scope="module")
def frame():
    return process.draw(10_000, seed=0)


@pytest.fixture(scope="module")
def result(frame):
    return jaxcov.fit("abb", jaxcov.Panel(frame, **process.COLUMNS))


def test_ten_thousand_people_recover_the_process(result):
    assert result.converged
    assert surface_error(result) < 0.04
    for name in ("dispersion", "skewness"):
        table = getattr(result, name)()
        assert (np.abs(table["estimate"] - TRUTH[name]) < 3.5 * table["std_error"]).all()
    assert result.linearity_test().p_value < 1e-6


def test_responses_are_those_of_the_true_process(result):
    random = np.random.default_rng(0)
    table = result.shock_responses(1).set_index(["rank", "shock", "after"])
    low = result.dispersion()["state"].iloc[0]
    paths = process.moved(low, special.ndtri([[11 / 12], [1 / 2]]))
    for after in range(5):
        row = table.loc[1 / 12, 11 / 12, after]
        true = paths[0].mean() - paths[1].mean()
        assert row["estimate"] == pytest.approx(true, abs=3.5 * row["std_error"])
        paths = process.moved(paths, random.normal(size=100_000))


def test_smoothed_states_have_the_errors_that_they_claim(result, frame):
    table = result.smoothed().merge(frame, left_on=["id", "time"], right_on=["id", "year"])
    errors = table["persistent"] + table["mean"] - table["eta"]
    assert (errors**2).mean() == pytest.approx((table["persistent_se"] ** 2).mean(), rel=0.08)
    np.testing.assert_allclose(
        table[["mean", "persistent", "transitory"]].sum(axis=1), table["y_y"]
    )


def test_the_fit_has_the_facts_of_the_data(result):
    table = result.fitted_facts().dropna()
    assert {"kurt_change[1]", "var_change[5]"} <= set(table["fact"])
    assert (table["gap"].abs() < 4 * np.hypot(table["std_error"], table["simulation_error"])).all()
    assert result.fitted_moments()["residual"].abs().max() < 0.008


def test_what_only_linear_models_have_is_refused_with_the_way_on(result):
    with pytest.raises(jaxcov.JaxcovError, match=r"no decomposition.*smoothed"):
        result.decomposition()
    with pytest.raises(jaxcov.JaxcovError, match=r"no score intervals.*bootstrap"):
        result.conf_int(method="score")


def test_the_seed_of_the_copies_is_a_whole_number(result):
    for call in (result.fitted_facts, result.fitted_persistence, result.plot.fitted_persistence):
        with pytest.raises(jaxcov.JaxcovError, match=r"not 50\.5"):
            call(seed=50.5)
        with pytest.raises(jaxcov.JaxcovError, match=r"not -7\.$"):
            call(seed=-7.0)


def test_the_chain_has_the_moments_and_the_asymmetry_of_its_process(result):
    chain = result.markov_chain()
    assert chain.check()["gap"].abs().max() < 0.003
    own = chain.parts["persistent"].simulate(100_000).pivot(index="id", columns="age", values="y")
    state, _ = result.model.components
    values = result.params[~result.params.index.str.startswith("eps")]
    drawn = jaxcov.simulate(state, values, people=100_000, periods=6).to_frame()
    continuous = drawn.pivot(index="id", columns="time", values="y")

    def shape(y):
        y = y.to_numpy()
        changes = np.diff(y)
        low, high = np.quantile(y[:, :-1], [0.25, 0.75])
        groups = (changes[y[:, :-1] < low], changes[y[:, :-1] > high])
        return [[each.std(), stats.skew(each)] for each in groups]

    np.testing.assert_allclose(shape(own), shape(continuous), rtol=0.1)
    noise = chain.parts["transitory"]
    kurtosis = noise.initial @ noise.grid[0] ** 4 / (noise.initial @ noise.grid[0] ** 2) ** 2
    true = 3 * (0.85 * 0.08**4 + 0.15 * 0.4**4) / (0.85 * 0.08**2 + 0.15 * 0.4**2) ** 2
    assert kurtosis == pytest.approx(true, rel=0.15)
    for options in ({"stationary": True}, {"method": "tauchen"}, {"step": 2}):
        with pytest.raises(jaxcov.JaxcovError, match=r"not apply|not Markov"):
            result.markov_chain(**options)
    assert result.markov_chain(step=2, observed="last").grid.shape == (3, 125)


@pytest.mark.longest
def test_gaps_late_entry_and_a_ceiling_leave_the_surface(frame):
    random = np.random.default_rng(1)
    is_late = (frame["id"] % 4 == 0) & (frame["year"] < 2002)
    kept = frame[(random.random(len(frame)) < 0.9) & ~is_late]
    kept = kept.assign(y=kept["y"].clip(upper=0.5), top=0.5, year=2 * kept["year"] - 2000)
    result = jaxcov.fit("abb", jaxcov.Panel(kept, **process.COLUMNS, ceiling="top"))
    assert result.converged
    assert surface_error(result) < 0.04
    assert "per 2 years" in str(result)


@pytest.mark.longest
def test_years_with_no_earnings_are_explained_by_the_state(frame):
    random = np.random.default_rng(2)
    is_later = frame["year"] > 2000
    is_idle = is_later & (random.random(len(frame)) < special.expit(-2.5 - 4 * frame["eta"]))
    has_left = (is_later & (random.random(len(frame)) < 0.05)).groupby(frame["id"]).cummax()
    panel = jaxcov.Panel(frame[~is_idle & ~has_left], **process.COLUMNS)
    result = jaxcov.fit(jaxcov.models.abb(no_earnings=True), panel.moments(raw_products=True))
    assert surface_error(result) < 0.04
    true = pd.Series({"idle": -2.5, "idle[eta]": -4, "exit": special.logit(0.05)})
    table = result.tidy().loc[true.index]
    assert ((table["estimate"] - true).abs() < 3.5 * table["std_error"]).all()
    facts = result.fitted_facts().set_index("fact")
    assert facts.loc["no_earnings", "gap"] == pytest.approx(0, abs=0.01)


@pytest.mark.expects("one_start")
def test_the_command_saves_what_tables_need(tmp_path, capsys):
    frame = process.draw(1200, seed=3).drop(columns="eta")
    expected = jaxcov.fit("abb", jaxcov.Panel(frame, **process.COLUMNS))
    frame.to_csv(tmp_path / "panel.csv", index=False)
    out = tmp_path / "out"
    columns = ["--id", "id", "--time", "year", "--y", "y"]
    data = [str(tmp_path / "panel.csv"), *columns]
    assert main(["fit", *data, "--model", "abb", "--json", "--out", str(out)]) == 0
    record = json.loads(capsys.readouterr().out)
    assert record["convergence"]["starts_agreeing"] >= 1
    np.testing.assert_allclose(
        record["persistence"]["surface"], expected.to_dict()["persistence"]["surface"], atol=1e-6
    )
    loaded = jaxcov.load_result(out / "result.json")
    pd.testing.assert_frame_equal(loaded.skewness(), expected.skewness(), atol=1e-6)
    assert {"surface.png", "shock_responses.pdf"} <= {p.name for p in (out / "figures").iterdir()}
    assert len(pd.read_csv(out / "persistence.csv")) == 121


@pytest.mark.longest
@pytest.mark.expects("one_start")
def test_a_coarse_grid_is_refined_or_the_fit_has_not_converged(monkeypatch):
    panel = jaxcov.Panel(process.draw(1200, seed=3), **process.COLUMNS)
    monkeypatch.setattr(estimator, "FIRST_STATES", 24)
    assert jaxcov.fit("abb", panel).to_dict()["grid"]["states"] > 24
    monkeypatch.setattr(search, "MOST_STATES", 24)
    with pytest.warns(jaxcov.JaxcovWarning, match="24 states are too few"):
        assert not jaxcov.fit("abb", panel).converged


@pytest.mark.longest
@pytest.mark.expects("one_start")
def test_intervals_and_the_test_of_linearity_hold_their_levels():
    coverage = nonlinear_coverage.coverage(people=1000, replicates=40)["coverage"]
    assert coverage["persistence"] > 0.92
    assert (coverage > 0.85).all()
    assert nonlinear_coverage.size(people=1000, replicates=40) <= 0.1


@pytest.mark.longest
@pytest.mark.skipif(not DATA.is_dir(), reason="the PSID files are not beside the checkout")
def test_the_psid_comes_close_to_the_authors_own_run():
    example = runpy.run_path(str(ROOT / "examples" / "nonlinear_persistence.py"))
    table, gaps = example["main"](DATA / "psid_abb.csv", DATA / "psid_abb_persistence.csv")
    mean = table.loc["Mean persistence"]
    assert mean["estimate"] == pytest.approx(mean["theirs"], abs=0.02)
    assert np.sqrt(np.mean(gaps**2)) < 0.06
