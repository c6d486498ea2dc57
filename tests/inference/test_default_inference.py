"""The default errors, intervals and tests against calculations with none of jaxcov's code."""

import json

import numpy as np
import pandas as pd
import pytest
from reference import finite_differences, sty_matrix, sty_moments
from scipy import optimize, stats

import jaxcov
from jaxcov import JaxcovError
from jaxcov.cli import main

S, T = np.triu_indices(8)
NEAR_A_BOUND = {"var_alpha": 0.1, "rho": 0.5, "var_shock": 0.08, "var_transitory": 0.005}


def least_squares(values, start, complete=lambda p: p, root=None):
    root = np.eye(len(values)) if root is None else root
    tight = {"xtol": 1e-14, "ftol": 1e-14, "gtol": 1e-14, "bounds": (0, np.inf)}
    found = optimize.least_squares(
        lambda p: root @ (sty_moments(complete(p)) - values), start, **tight
    )
    return complete(found.x)


def leaving_each_out(y):
    """People x moments: how far each moment falls, scaled so that squares add to a variance."""
    whole = np.cov(y.T)[S, T]
    falls = np.array([whole - np.cov(np.delete(y, i, axis=0).T)[S, T] for i in range(len(y))])
    return falls * np.sqrt(1 - 1 / len(y))


def panel_of(y, **columns):
    frame = pd.DataFrame(y).stack().rename_axis(["id", "time"]).reset_index(name="y")
    return jaxcov.Panel(frame, id="id", time="time", y="y", **columns)


@pytest.fixture(scope="module")
def y(wagepan_frame):
    return wagepan_frame.pivot(index="nr", columns="year", values="lwage").to_numpy()


@pytest.fixture(scope="module")
def sty(wagepan):
    return jaxcov.fit("sty", wagepan)


def test_robust_errors_are_the_jackknifes_through_the_true_response(sty, y):
    """The model is wrong here, and the sandwich's response is off by up to a tenth."""
    values, start = np.cov(y.T)[S, T], sty.params.to_numpy()
    steps = 1e-4 * np.eye(36)
    response = [least_squares(values + d, start) - least_squares(values - d, start) for d in steps]
    effects = leaving_each_out(y) @ np.array(response) / 2e-4
    np.testing.assert_allclose(sty.cov, effects.T @ effects, rtol=2e-3)
    assert sty.warnings == ()


def reference_p_value(y, estimate, at, gradient):
    """The larger of the two tests' at the restricted fit, less any share of their bias."""
    values, falls = np.cov(y.T)[S, T], leaving_each_out(y)

    def slopes(p):
        return np.column_stack([sty_moments(p + d).imag / 1e-20 for d in 1e-20j * np.eye(4)])

    def hessian(p):
        misfit = values - sty_moments(estimate)
        bend = [(slopes(p + d) - slopes(p - d)).T @ misfit / 2e-3 for d in 1e-3 * np.eye(4)]
        return slopes(p).T @ slopes(p) - bend

    effects = falls @ slopes(estimate) @ np.linalg.inv(hessian(estimate))
    with_residuals = (falls - effects @ slopes(estimate).T).T @ effects
    bias = sum(
        (slopes(estimate + d) - slopes(estimate - d)).T @ column / 2e-3
        for d, column in zip(1e-3 * np.eye(4), with_residuals.T, strict=True)
    )
    found = []
    for matrix in (slopes(at).T @ slopes(at), hessian(at)):
        response = np.linalg.solve(matrix, gradient)
        squares = (falls @ slopes(at) @ response) ** 2
        step = response @ slopes(at).T @ (values - sty_moments(at))
        step -= np.clip(step, *sorted([0, response @ bias]))
        df = 2 * squares.sum() ** 2 / ((squares - squares.mean()) ** 2).sum()
        if np.linalg.eigvalsh(matrix + matrix.T)[0] > 0:
            found.append(2 * stats.t.sf(abs(step) / squares.sum() ** 0.5, df))
    return max(found)


@pytest.mark.parametrize("column", range(4))
def test_an_interval_ends_where_the_milder_test_has_p_of_5_per_cent(sty, y, column):
    estimate, name = sty.params.to_numpy(), sty.params.index[column]
    for end in sty.conf_int().loc[name].loc[lambda ends: ends != 0]:
        rest = np.delete(estimate, column)
        at = least_squares(np.cov(y.T)[S, T], rest, lambda r, e=end: np.insert(r, column, e))
        expected = reference_p_value(y, estimate, at, np.eye(4)[column])
        if expected != pytest.approx(0.05, abs=0.002):  # then the gap must be what ends it
            assert expected > 0.05
            assert "far from the best" in sty.wald_test(f"{name} = {1.01 * end:.15f}").note
        else:
            found = sty.wald_test(f"{name} = {end:.15f}").p_value
            assert found == pytest.approx(expected, rel=2e-3)


@pytest.mark.slow
def test_so_does_that_of_a_function(sty, y):
    end = sty.delta_method("var_shock / (1 - rho^2)")["upper"].item()
    rest = sty.params.drop("var_shock")
    at = least_squares(np.cov(y.T)[S, T], rest, lambda r: np.insert(r, 2, end * (1 - r[1] ** 2)))
    gradient = finite_differences(lambda p: np.array([p[2] / (1 - p[1] ** 2)]), at)[0]
    assert reference_p_value(y, sty.params.to_numpy(), at, gradient) == pytest.approx(
        0.05, abs=0.002
    )


@pytest.mark.parametrize("weights", ["diagonal", "optimal"])
def test_errors_under_estimated_weights_are_near_a_jackknife_that_refits(weights):
    truth = {"var_alpha": 0.1, "rho": 0.6, "var_shock": 0.06, "var_transitory": 0.06}
    frame = jaxcov.simulate("sty", truth, people=300, periods=8, seed=1).to_frame()
    y = frame.pivot(index="id", columns="time", values="y").to_numpy()
    result = jaxcov.fit("sty", panel_of(y), weights=weights)

    def refit(rest):
        centred = rest - rest.mean(axis=0)
        omega = np.cov((centred[:, S] * centred[:, T]).T)
        omega = np.diag(np.diag(omega)) if weights == "diagonal" else omega
        root = np.linalg.inv(np.linalg.cholesky(omega))
        return least_squares(np.cov(rest.T)[S, T], result.params.to_numpy(), root=root)

    each = np.array([refit(np.delete(y, i, axis=0)) for i in range(len(y))])
    ratios = result.std_errors / (each.std(axis=0) * 299**0.5)
    # In eight samples, those under diagonal weights ran from 0.998 to 1.051. Under optimal ones,
    # nine of ten ran from 0.976 to 1.021, and the tenth went down to 0.926.
    assert ratios.between(0.97, 1.06).all(), ratios


def test_small_cells_take_their_variance_from_the_model():
    """With cohorts of three, against the spread of the same combination of simulated moments."""
    truth = {"var_alpha": 0.1, "rho": 0.6, "var_shock": 0.06, "var_transitory": 0.06}
    random = np.random.default_rng(1)
    y = random.multivariate_normal(np.zeros(8), sty_matrix([*truth.values()]), 600)
    frame = pd.DataFrame(y).stack().rename_axis(["id", "time"]).reset_index(name="y")
    frame["trio"] = frame["id"] // 3
    moments = jaxcov.Panel(frame, id="id", time="time", y="y", cohort="trio").moments()
    result = jaxcov.fit("sty", moments, fix={"rho": 0.6})
    free = result.params.index != "rho"
    response = np.linalg.pinv(finite_differences(sty_moments, result.params.to_numpy())[:, free])
    draws = random.multivariate_normal(np.zeros(8), sty_matrix(result.params), (40_000, 3))
    centred = draws - draws.mean(axis=1, keepdims=True)
    of_a_trio = (centred[..., S] * centred[..., T]).sum(axis=1) / 2 @ response.T
    np.testing.assert_allclose(result.std_errors[free], of_a_trio.std(axis=0) / 200**0.5, rtol=0.03)
    assert "little power" in result.overidentification().note


def test_a_variance_on_its_bound_has_an_interval_from_it_and_no_warning():
    panels = (
        jaxcov.simulate("sty", NEAR_A_BOUND, people=545, periods=8, replicate=i) for i in range(9)
    )
    result = next(
        r for r in (jaxcov.fit("sty", p) for p in panels) if r.params["var_transitory"] == 0
    )
    lower, upper = result.conf_int().loc["var_transitory"]
    assert lower == 0 < upper < 0.05
    assert result.pvalues["var_transitory"] == 1
    assert result.warnings == ()
    assert "On a bound" in str(result)


def test_a_wrong_model_still_gets_intervals_about_an_admissible_estimate(wagepan):
    result = jaxcov.fit("hip", wagepan)
    p, ends = result.params, result.conf_int()
    assert p["cov_alpha_beta"] ** 2 == pytest.approx(p["var_alpha"] * p["var_beta"])
    assert ((ends["lower"] < p) & (p < ends["upper"])).all()
    assert result.warnings == ()


def test_a_variance_fixed_at_0_leaves_no_covariance(wagepan, sty):
    result = jaxcov.fit("hip", wagepan, fix={"var_beta": 0})
    assert result.params["cov_alpha_beta"] == 0
    np.testing.assert_allclose(result.params[sty.params.index], sty.params, rtol=1e-5)


def test_intervals_wait_until_they_are_wanted(wagepan, monkeypatch):
    from jaxcov.inference import score_intervals

    searches, invert = [], score_intervals.invert
    monkeypatch.setattr(
        score_intervals, "invert", lambda *a, **k: searches.append(1) or invert(*a, **k)
    )
    result = jaxcov.fit("sty", wagepan)
    assert result.params.notna().all() and result.std_errors.notna().all()
    assert searches == []
    assert str(result) and result.to_dict() and len(result.pvalues)
    assert searches == [1]


def test_tables_figures_and_a_bootstrap_keep_the_intervals(sty):
    lower, upper = sty.conf_int().loc["rho"]
    assert f"[{lower:.4f}, {upper:.4f}]" in str(jaxcov.table(sty, intervals=True))
    assert "by score tests" in " ".join(str(jaxcov.table(sty, stars=True)).split())
    assert sty.plot.objective("rho").axes[0].patches[-1].get_x() <= sty.params["rho"]
    resampled = sty.bootstrap(100)
    pd.testing.assert_frame_equal(resampled.conf_int(), sty.conf_int())
    np.testing.assert_allclose(resampled.std_errors, resampled.draws.std())
    percentiles = resampled.draws.quantile([0.025, 0.975]).T
    np.testing.assert_allclose(resampled.conf_int(method="percentile"), percentiles)
    for level in (0.8, 0.95, 0.99):
        table = sty.tidy(level=level).query("note == ''")
        assert (table.p_value < 1 - level).equals((table.lower > 0) | (table.upper < 0))


def test_a_saved_result_keeps_them_and_says_what_it_cannot_search(sty, tmp_path):
    sty.save(tmp_path / "r.json")
    loaded = jaxcov.load_result(tmp_path / "r.json")
    pd.testing.assert_frame_equal(loaded.tidy(), sty.tidy())
    pd.testing.assert_frame_equal(loaded.decomposition(), sty.decomposition())
    ours = sty.conf_int(level=0.9)
    misses = (loaded.conf_int(level=0.9) - ours).abs().max(axis=1) / (ours.upper - ours.lower)
    assert misses.max() < 0.06
    tests = [each.wald_test("rho = 0.8").p_value for each in (loaded, sty)]
    assert tests[0] == pytest.approx(tests[1], abs=0.01)
    with pytest.warns(jaxcov.JaxcovWarning, match="saved result"):
        assert loaded.delta_method("rho^4")["lower"].isna().all()
    assert loaded.wald_test("var_alpha = var_shock").p_value is None
    assert loaded.wald_test("var_alpha = var_shock", method="wald").p_value > 0


def test_a_large_sample_needs_few_trials_and_its_saved_result_serves_functions(tmp_path):
    truth = NEAR_A_BOUND | {"var_transitory": 0.05}
    result = jaxcov.fit("sty", jaxcov.simulate("sty", truth, people=60_000, periods=8))
    ends = result.conf_int()
    for name in truth:
        for end in ends.loc[name]:
            assert result.wald_test(f"{name} = {end:.15f}").p_value == pytest.approx(
                0.05, abs=0.003
            )
    assert all(len(curve.values) <= 8 for curve in result._findings.scores.curves.values())
    result.save(tmp_path / "r.json")
    found = jaxcov.load_result(tmp_path / "r.json").delta_method("2 * rho")
    np.testing.assert_allclose(found[["lower", "upper"]], 2 * ends.loc[["rho"]], rtol=3e-3)


@pytest.mark.parametrize("weights", ["identity", "diagonal"])
def test_a_studys_replicate_has_the_errors_and_tests_of_its_fit(weights):
    design, null = {"people": 300, "periods": 8, "attrition": 0.05}, "rho = 0.4, var_alpha = 0.11"
    study = jaxcov.montecarlo(
        "sty", NEAR_A_BOUND, replicates=4, tests=null, weights=weights, **design
    )
    hits = []
    for number in range(4):
        panel = jaxcov.simulate("sty", NEAR_A_BOUND, replicate=number, **design)
        result = jaxcov.fit("sty", panel, weights=weights)
        own = study.draws.query("replicate == @number")
        np.testing.assert_allclose(own["std_error"], result.std_errors, rtol=1e-3)
        p_value = study.pvalues["p_value"][number]
        assert p_value == pytest.approx(result.wald_test(null).p_value, rel=5e-3)
        ends, true = result.conf_int(level=0.7), [*NEAR_A_BOUND.values()]
        hits.append((ends["lower"] <= true) & (ends["upper"] >= true))
    np.testing.assert_allclose(study.tidy(level=0.7)["coverage"], np.mean(hits, axis=0))


@pytest.mark.expects("not_identified")
def test_a_register_gives_the_intervals_of_the_same_panel_in_memory(wagepan_frame, tmp_path):
    for year, rows in wagepan_frame.groupby("year"):
        rows.to_csv(tmp_path / f"{year}.csv", index=False)
    columns = {"id": "nr", "time": "year", "y": "lwage", "experience": "exper"}
    panels = jaxcov.read_panel(tmp_path, **columns), jaxcov.Panel(wagepan_frame, **columns)
    for options in ({}, {"weights": "diagonal"}):
        fits = (
            jaxcov.fit("sty", p.residualize("C(year)").moments(by="entry"), **options)
            for p in panels
        )
        pd.testing.assert_frame_equal(*(each.tidy() for each in fits), rtol=1e-3)


def test_the_most_influential_person_moves_the_estimate_as_is_said(y, capsys):
    spoilt = y.copy()
    spoilt[7, 3] -= 9
    result = jaxcov.fit("sty", panel_of(spoilt), fix={"rho": 0.6})
    top = result.influential(1).set_index("parameter").loc["var_transitory"]
    without = jaxcov.fit("sty", panel_of(np.delete(spoilt, 7, axis=0)), fix={"rho": 0.6})
    change = (without.params - result.params)["var_transitory"]
    assert (top["id"], top["change_without"]) == (7, pytest.approx(change, rel=0.01))
    assert f"var_transitory ({top['share']:.0%})" in " ".join(str(result).split())
    assert main(["fit", "example:wagepan", "--model", "sty", "--influential", "2", "--json"]) == 0
    assert len(json.loads(capsys.readouterr().out)["influential"]) == 8


def test_loadings_that_are_1_in_other_years_are_not_compared(wagepan_frame):
    late = (wagepan_frame.nr % 2 == 1) & (wagepan_frame.year < 1982)
    frame = wagepan_frame[~late].assign(odd=lambda rows: rows.nr % 2)
    panel = jaxcov.Panel(frame, id="nr", time="year", y="lwage")
    model = jaxcov.models.Permanent(loadings="year") + jaxcov.models.Transitory()
    fits = jaxcov.fit(model, panel.split("odd"), intervals="wald")
    for text in ("p", "var_alpha"):
        with pytest.raises(JaxcovError, match=r"p\[1980\].*p\[1982\]"):
            jaxcov.compare(fits, text)
    for text in ("p[1986] / p[1984]", "var_transitory", "permanent[1985]"):
        assert jaxcov.compare(fits, text).p_value > 0.01


def test_a_fit_says_whom_it_used_and_its_period(wagepan_frame):
    frame = wagepan_frame.sample(frac=0.4, random_state=0)
    changes = frame.pivot(index="nr", columns="year", values="lwage").diff(axis=1).notna()
    panel = jaxcov.Panel(frame, id="nr", time="year", y="lwage")
    record = jaxcov.fit("permanent-transitory", panel.moments(differences=True), se=None).to_dict()
    assert record["n_people"] == changes.any(axis=1).sum() < panel.n_people
    assert record["n_observations"] == changes.sum(axis=None)
    biennial = jaxcov.Panel(
        wagepan_frame[wagepan_frame.year % 2 == 0], id="nr", time="year", y="lwage"
    )
    assert "per year, and not per wave" in str(jaxcov.fit("sty", biennial, se=None))
