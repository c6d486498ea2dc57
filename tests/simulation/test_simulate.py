import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from designs import ENTRIES, PRESETS, WAVES, draw_truth, entry_design, fitted_at, preset
from reference import made_up_frame
from scipy import stats

import jaxcov
from jaxcov.api.panel import people_of
from jaxcov.models import Jumps, Permanent, Transitory
from jaxcov.simulation.design import copied_design
from jaxcov.simulation.people import Simulated
from jaxcov.simulation.process import make_process
from jaxcov.simulation.truth import make_truth

pytestmark = pytest.mark.expects("far_from_normal")

STY = {"var_alpha": 0.1, "rho": 0.8, "var_shock": 0.03, "var_transitory": 0.05}
SHOCKS = ["t(12)", "mixture(0.8, 0, 1; 0.2, -2, 2)", "arch(0.2)", "garch(0.1, 0.7)"]


def wide(panel):
    return panel.to_frame().pivot(index="id", columns="time", values="y")


def assert_matches(model, truth, **options):
    design = {"people": 20_000, "periods": len(WAVES), "first": WAVES[0], "entries": ENTRIES}
    moments = jaxcov.simulate(model, truth, **design, **options).moments(by="entry")
    gaps = moments.values - fitted_at(model, moments, truth)
    # The largest of 248 standardised gaps, and then all of them at once.
    assert np.abs(gaps / moments._set.variance.variances() ** 0.5).max() < 4.5
    statistic = gaps @ np.linalg.solve(moments.omega(), gaps)
    assert 0.7 < statistic / len(gaps) < 1.4


@pytest.mark.parametrize("name", PRESETS)
def test_simulated_covariances_are_the_models(name):
    model = preset(name)
    assert_matches(model, draw_truth(model.moment_function(entry_design()).names, seed=1))


@pytest.mark.parametrize("shocks", SHOCKS)
def test_other_shocks_have_the_same_covariances(shocks):
    assert_matches(preset("sty"), STY, shocks=shocks, attrition=0.03)


def white_noise(shocks):
    panel = jaxcov.simulate(
        Transitory(), {"var_transitory": 4}, people=20_000, periods=5, shocks=shocks
    )
    return wide(panel).to_numpy() / 2


def test_shocks_have_the_distribution_named():
    assert stats.kstest(white_noise("normal").ravel(), "norm").pvalue > 0.01
    assert stats.kstest(white_noise("t(5)").ravel(), stats.t(5, scale=0.6**0.5).cdf).pvalue > 0.01
    raw = white_noise(SHOCKS[1]).ravel() * 2.24**0.5 - 0.4
    mixed = stats.kstest(raw, lambda x: 0.8 * stats.norm.cdf(x) + 0.2 * stats.norm.cdf(x, -2, 2))
    assert mixed.pvalue > 0.01


def test_garch_shocks_are_normal_given_their_past():
    shocks, variance, normals = white_noise("garch(0.4, 0.5)"), 1.0, []
    for column in shocks.T:
        normals.append(column / variance**0.5)
        variance = 0.1 + 0.4 * column**2 + 0.5 * variance
    assert stats.kstest(np.ravel(normals), "norm").pvalue > 0.01
    assert stats.kstest(shocks[:, -1], "norm").pvalue < 1e-6


def test_shocks_by_component_leave_the_others_normal():
    truth = {"var_alpha": 1, "var_transitory": 1e-12}
    shocks = {"transitory": "t(5)"}
    y = wide(
        jaxcov.simulate(Permanent() + Transitory(), truth, people=20_000, periods=5, shocks=shocks)
    )
    assert stats.kstest(y[1], "norm").pvalue > 0.01
    assert stats.kurtosis(y[2] - y[1]) > 1


def test_cohorts_are_even_and_people_leave_for_good():
    frame = jaxcov.simulate(
        "sty", STY, people=30_001, periods=9, entry_every=3, attrition=0.1
    ).to_frame()
    people = frame.groupby("id").agg(entry=("time", "min"), last=("time", "max"), n=("y", "size"))
    assert people["entry"].value_counts().to_dict() == {1: 10_000, 4: 10_000, 7: 10_001}
    assert (people["n"] == people["last"] - people["entry"] + 1).all()
    assert (frame["experience"] == frame["time"] - frame["id"].map(people["entry"])).all()
    first = people[people["entry"] == 1]
    np.testing.assert_allclose(
        [(first["n"] > k).mean() for k in range(9)], 0.9 ** np.arange(9), atol=0.02
    )
    assert abs(np.corrcoef(first.index, first["n"])[0, 1]) < 0.04


def test_the_seed_and_the_replicate_decide_the_draws():
    def draw(**options):
        return wide(jaxcov.simulate("sty", STY, people=50, periods=9, attrition=0.1, **options))

    pd.testing.assert_frame_equal(draw(seed=3), draw(seed=3))
    assert not (draw(seed=3) == draw(seed=4)).any(axis=None)
    assert not (draw(replicate=1) == draw()).any(axis=None)
    assert draw(replicate=1).isna().equals(draw().isna())


@pytest.mark.parametrize("people", [40, 3000])  # drawn in small blocks and in large ones
def test_a_panel_is_the_same_whole_and_in_pieces(people, monkeypatch):
    """Its cohorts are interleaved, so every piece cuts through blocks."""
    frame = made_up_frame(40, range(2000, 2004), (1990, 1995, 2001))
    real = jaxcov.Panel(frame, id="id", time="time", y="y", experience="h")
    design = copied_design(people_of(real), people)
    drawn = Simulated(make_process(make_truth(preset("sty"), STY, design), "normal"), design, 3, 1)
    whole = drawn.in_memory("A panel").y
    seen = whole[~np.isnan(whole)]
    assert len(np.unique(seen)) == len(seen), "no two blocks share their random numbers"
    monkeypatch.setattr("jaxcov.simulation.people.how_many", lambda *_, **__: people // 7)
    np.testing.assert_array_equal(np.vstack([*drawn.map(lambda piece: piece.y, "")]), whole)


def test_models_with_the_same_components_share_their_random_numbers():
    def draw(**changed):
        return wide(jaxcov.simulate("sty", STY | changed, people=50, periods=9)).to_numpy()

    moved = draw(var_alpha=0.4) - draw(var_alpha=0)
    np.testing.assert_allclose(moved, moved[:, :1].repeat(9, axis=1), atol=1e-12)
    np.testing.assert_allclose(draw() - draw(var_alpha=0), moved / 2, atol=1e-12)


def test_jumps_have_their_probability_and_their_size():
    """With no decay, a quarter equals the last unless one of seven steps jumps."""
    values = {"jump.rate": 0.02, "jump.decay": 0, "jump.sd": 1.5}
    y = wide(jaxcov.simulate(Jumps(), values, people=20_000, periods=6, first="1980Q1")).to_numpy()
    assert np.mean(y[:, 1:] != y[:, :-1]) == pytest.approx(1 - 0.995**7, abs=0.003)
    assert stats.kstest(y[:, -1] / 1.5, "norm").pvalue > 0.01


def test_like_copies_the_pattern_and_can_repeat_it():
    frame = made_up_frame(60, (2000, 2001, 2003, 2006), (1990, 2001))
    frame = frame.assign(born=frame["id"] % 2, home=frame["id"] // 3, w=1.0 + frame["id"] % 4)
    roles = {"experience": "h", "cohort": "born", "cluster": "home", "person_weight": "w"}
    real = jaxcov.Panel(frame, id="id", time="time", y="y", **roles)
    copy = jaxcov.simulate("sty", STY, like=real).to_frame()
    same = ["id", "time", "cohort", "cluster", "person_weight"]
    pd.testing.assert_frame_equal(copy[same], real.to_frame()[same], check_dtype=False)
    tripled = jaxcov.simulate("sty", STY, like=real, people=3 * real.n_people)
    assert (tripled.moments().to_frame()["n"] == 3 * real.moments().to_frame()["n"]).all()
    assert tripled.to_frame()["cluster"].nunique() == 3 * copy["cluster"].nunique()


@pytest.mark.parametrize("kind", ["mean", "total"])
def test_annual_values_are_those_of_whole_years_of_quarters(kind):
    design = {"people": 200, "periods": 14, "first": "1975Q3", "entry_every": 3, "attrition": 0.1}
    quarters = jaxcov.simulate("sty", STY, **design).to_frame()
    there, back = (np.exp, np.log) if kind == "total" else (np.positive, np.positive)
    years = there(quarters["y"]).groupby([quarters["id"], quarters["time"].astype(str).str[:4]])
    annual = jaxcov.simulate("sty", STY, **design, annual=kind)
    np.testing.assert_allclose(annual.to_frame()["y"], back(years.mean()[years.size() == 4]))
    assert f"Left out {200 - annual.n_people} " in annual.notices[0].message


def test_a_result_supplies_its_estimates_and_its_panel(wagepan):
    result = jaxcov.fit("ar", wagepan)
    assert wide(jaxcov.simulate(result)).index.equals(wide(wagepan).index)
    for design in ({}, {"periods": 8}):
        moments = jaxcov.simulate(result, people=30_000, **design).moments()
        gaps = moments.values - result.fitted_moments()["fitted"]
        assert np.abs(gaps / moments._set.variance.variances() ** 0.5).max() < 4


class Decaying(jaxcov.Component):
    def parameters(self, cells):
        return [jaxcov.Parameter("size", variance=True), jaxcov.Parameter("speed")]

    def covariance(self, params, cells):
        return params["size"] * jnp.exp(-params["speed"] * cells.lag**2)


@pytest.mark.parametrize(
    ("model", "truth", "reason"),
    [
        (
            Decaying() + Transitory(),
            {"size": 0.2, "speed": 0.1, "var_transitory": 0.05},
            "your own",
        ),
        (preset("sty"), STY | {"var_alpha": -0.002}, "var_alpha is negative"),
    ],
)
def test_without_a_process_only_gaussian_draws_exist(model, truth, reason):
    assert_matches(model, truth)
    with pytest.raises(jaxcov.JaxcovError, match=reason):
        assert_matches(model, truth, shocks="t(5)")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"params": STY | {"var_alpha": -1}}, "not positive definite.*var_alpha is negative"),
        ({"params": STY | {"rho": 1e100}}, "not finite"),
        ({"params": STY | {"rho": "high"}}, "finite number"),
        ({"params": STY | {"roh": 1}}, "Did you mean 'rho'"),
        ({"params": {"rho": 1}}, "needs a value for var_alpha"),
        ({"params": [1, 2]}, "by name"),
        ({"periods": None}, "both people and periods"),
        ({"people": 2, "entry_every": 1}, "at least 9"),
        ({"people": 10**12}, "memory budget"),
        ({"attrition": 1}, "below 1"),
        ({"entries": [-100000000]}, "over 1,000 years"),
        ({"entries": [20]}, "none after the last"),
        ({"entries": [1], "entry_every": 2}, "not both"),
        ({"first": "1975Q5"}, "not a quarter"),
        ({"annual": "mean"}, "years already"),
        ({"annual": "mean", "first": "1975M1"}, "whole year"),
        ({"like": "psid.dta"}, "must be a Panel"),
        ({"shocks": "t(2)"}, "no variance"),
        ({"shocks": "garch(0.5, 0.5)"}, "sum below 1"),
        ({"shocks": "mixture(0.5, 0, 1; 0.6, 0, 2)"}, "sum to 1"),
        ({"shocks": "cauchy"}, "Could not read"),
        ({"shocks": {"transient": "t(5)"}}, "Did you mean 'transitory'"),
        ({"seed": -1}, "whole number"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(jaxcov.JaxcovError, match=message):
        jaxcov.simulate("sty", **{"params": STY, "people": 50, "periods": 9} | options)
    assert not jax.config.jax_enable_x64
