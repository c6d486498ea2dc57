import json
import shlex

import jax
import numpy as np
import pandas as pd
import pytest
from papers import fit_as_papers
from reference import Process, made_up_frame
from scipy.linalg import helmert
from scipy.optimize import minimize
from scipy.stats import multivariate_normal

import jaxcov
from jaxcov import JaxcovError
from jaxcov.cli import main
from jaxcov.models import Permanent, Polynomial, Transitory

pytestmark = pytest.mark.expects(
    "at_bound", "far_from_normal", "inadmissible", "not_converged", "not_identified", "not_logged"
)

# R's lavaan 0.6-14 on the `gappy` panel, with missing = "ml" and estimator = "MLR".
LAVAAN = {
    "params": [0.10218284149, 0.80925164023, 0.03478428198, 0.08669722276],
    "std_errors": [0.009566977778, 0.043571012414, 0.005367798884, 0.012285393075],
    "means": [
        1.3980865,
        1.5247554,
        1.5641289,
        1.6131959,
        1.6865036,
        1.7378918,
        1.8007046,
        1.8703687,
    ],
    "criteria": (-1922.749691, 3869.499383, 3921.108812),
    "log_likelihood_at_unit_root": -1935.70122,
    "scaled_ratio": 26.02404492,
}


def panel_of(frame, **columns):
    return jaxcov.Panel(frame, id="nr", time="year", y="lwage", **columns)


def codes(result):
    return {warning.code for warning in result.warnings}


def test_estimates_errors_means_and_criteria_are_lavaans(gappy_fit):
    assert gappy_fit.converged
    np.testing.assert_allclose(gappy_fit.params, LAVAAN["params"], rtol=2e-5)
    np.testing.assert_allclose(gappy_fit.std_errors, LAVAAN["std_errors"], rtol=1e-4)
    np.testing.assert_allclose(gappy_fit.means["mean"], LAVAAN["means"], rtol=1e-5)
    found = (gappy_fit.log_likelihood, gappy_fit.aic, gappy_fit.bic)
    assert found == pytest.approx(LAVAAN["criteria"], abs=1e-5)


def test_likelihood_ratio(gappy, gappy_frame, gappy_fit):
    null = jaxcov.fit("sty", gappy, method="ml", fix={"rho": 1})
    test = gappy_fit.lr_test(null)
    expected = 2 * (LAVAAN["criteria"][0] - LAVAAN["log_likelihood_at_unit_root"])
    assert (test.statistic, test.df) == (pytest.approx(expected, abs=1e-4), 1)
    assert null.lr_test(gappy_fit) == test
    # Clusters of one person change nothing, but make the scaled statistic the one reported.
    alone = panel_of(gappy_frame.assign(home=gappy_frame.nr), cluster="home")
    fits = [jaxcov.fit("sty", alone, method="ml", fix=fix) for fix in ({}, {"rho": 1})]
    assert fits[0].lr_test(fits[1]).statistic == pytest.approx(LAVAAN["scaled_ratio"], rel=0.02)
    assert gappy_fit.lr_test(gappy_fit).statistic is None
    other = jaxcov.fit("sty", panel_of(gappy_frame.eval("lwage = 2 * lwage")), method="ml")
    with pytest.raises(JaxcovError, match="different data"):
        null.lr_test(other)


def test_errors_honour_weights_clusters_and_the_first_stage(gappy_frame):
    """A cluster's influence is the derivative of the whole estimate by that cluster's weight."""
    frame = gappy_frame.assign(home=gappy_frame.nr % 4, w=1.0 + gappy_frame.nr % 3)

    def refit(weights, **options):
        panel = panel_of(frame.assign(w=weights), cluster="home", person_weight="w")
        return fit_as_papers("sty", panel.residualize("educ + hours"), method="ml", **options)

    result, step = refit(frame.w), 0.02
    start, influence = result.params.to_dict(), []
    for home in range(4):
        up, down = (
            refit(frame.w * (1 + sign * step * (frame.home == home)), start=start, se=None).params
            for sign in (1, -1)
        )
        influence.append((up - down) / (2 * step))
    expected = np.array(influence).T @ np.array(influence)
    np.testing.assert_allclose(result.std_errors, np.sqrt(np.diag(expected)), rtol=2e-3)
    assert "4 clusters, allowing for the first stage" in str(result)


def test_a_bound_that_binds_is_the_same_as_fixing(gappy, gappy_fit):
    bounded = fit_as_papers("sty", gappy, method="ml", bounds={"rho": (1, None)})
    fixed = fit_as_papers("sty", gappy, method="ml", fix={"rho": 1})
    assert bounded.converged
    assert bounded.params["rho"] == 1
    assert codes(bounded) == {"at_bound"}
    np.testing.assert_allclose(bounded.params, fixed.params, rtol=1e-4)
    np.testing.assert_allclose(bounded.std_errors, fixed.std_errors, rtol=1e-3)


def test_polynomial_variances_stay_above_zero_at_the_best_feasible_point():
    random, ages = np.random.default_rng(1), np.arange(8)
    y = random.normal(size=(300, 8)) * np.sqrt([0.3, 0.2, 0.1, 0.05, 0.03, 0.02, 0.01, 0.01])
    y += random.normal(0, 0.3, (300, 1))
    frame = pd.DataFrame(y).add_prefix("y").assign(id=range(300))
    panel = jaxcov.Panel(frame, id="id", y="y", wide=True)
    start = {"var_alpha": 0.2, "var_transitory": 0.1, "var_transitory[h^1]": 0}
    model = Permanent() + Transitory(variance=Polynomial(1)) + Transitory(name="noise")
    result = fit_as_papers(
        model, panel, method="ml", fix={"noise.var_transitory": 0.03}, start=start
    )

    def deviance(p):
        cov = p[0] + np.diag(p[1] + p[2] * ages + 0.03)
        return -multivariate_normal.logpdf(y, y.mean(axis=0), cov).mean()

    # On the edge, where the variance is 0 at the last age.
    best = minimize(
        lambda p: deviance([*p, -p[1] / 7]), [0.1, 0.1], method="Nelder-Mead", tol=1e-10
    )
    assert result.converged
    assert "at experience 7" in result.warnings[0].message
    np.testing.assert_allclose(result.params.iloc[:3], [*best.x, -best.x[1] / 7], rtol=1e-4)
    test = result.wald_test("var_transitory + 7 * var_transitory[h^1] = 0")
    assert "unconstrained refit" in test.note
    assert test.p_value < 0.01


def test_what_cannot_be_separated_is_named(gappy):
    result = jaxcov.fit("sty", gappy, method="ml", fix={"rho": 0})
    assert result.converged
    assert "var_shock, var_transitory" in result.warnings[0].message
    assert result.aic == pytest.approx(2 * (2 + 8) - 2 * result.log_likelihood)
    assert result.std_errors.dropna().index.tolist() == ["var_alpha"]


def test_running_out_of_iterations_is_reported(gappy):
    result = jaxcov.fit("sty", gappy, method="ml", max_iterations=1, start={"rho": 0.1})
    assert not result.converged
    assert "not_converged" in codes(result)


@pytest.mark.parametrize("unit", [1e-4, 1e5])
def test_units_and_levels_change_nothing(gappy_frame, gappy_fit, unit):
    frame = gappy_frame.assign(lwage=unit * (gappy_frame.lwage + 1000))
    result, scale = (
        jaxcov.fit("sty", panel_of(frame, accept="not_logged"), method="ml"),
        [unit**2, 1, unit**2, unit**2],
    )
    assert result.converged
    np.testing.assert_allclose(result.params / scale, gappy_fit.params, rtol=1e-4)
    np.testing.assert_allclose(result.std_errors / scale, gappy_fit.std_errors, rtol=1e-3)


def test_other_gaps_compile_nothing(wagepan_frame, gappy_fit, caplog):
    other = panel_of(wagepan_frame.sample(frac=0.9, random_state=0))
    with jax.log_compiles():
        assert jaxcov.fit("sty", other, method="ml", bounds={"rho": (0, 0.5)}).converged
        assert not [record for record in caplog.records if "Compiling" in record.message]
        jax.jit(lambda x: x)(0)
    assert [record for record in caplog.records if "Compiling" in record.message]


def test_smoothed_parts_are_conditional_means(gappy_fit):
    table, p = gappy_fit.smoothed(), gappy_fit.params
    parts = table[["mean", "permanent", "persistent", "transitory"]]
    np.testing.assert_allclose(parts.sum(axis=1), table.y, atol=1e-10)
    assert len(table) == 3659
    own = table[table.id == table.id.iloc[-1]]
    assert len(own) < 8
    process = Process("sty", p[["rho", "var_shock"]], range(1980, 1988))
    z = np.array([[process.covariance(s, t, 1980) for s in own.time] for t in own.time])
    gain = z @ np.linalg.inv(z + p["var_alpha"] + p["var_transitory"] * np.eye(len(own)))
    means = gappy_fit.means.set_index("time")["mean"][own.time].to_numpy()
    np.testing.assert_allclose(own.persistent, gain @ (own.y - means), atol=1e-5)
    np.testing.assert_allclose(own.persistent_se, np.sqrt(np.diag(z - gain @ z)), rtol=1e-9)


def test_an_impossible_process_is_not_smoothed(gappy):
    result = jaxcov.fit("sty", gappy, bounds={"var_alpha": (None, -0.01)}, unconstrained=True)
    with pytest.raises(JaxcovError, match="var_alpha is negative"):
        result.smoothed()


def test_a_saved_fit_loads_whole(gappy_fit, tmp_path):
    gappy_fit.save(tmp_path / "fit.json")
    loaded = jaxcov.load_result(tmp_path / "fit.json")
    assert (str(loaded), loaded.bic) == (str(gappy_fit), gappy_fit.bic)
    pd.testing.assert_frame_equal(loaded.means, gappy_fit.means)
    with pytest.raises(JaxcovError, match="Fit again from the panel"):
        loaded.smoothed()


def test_someone_alone_at_a_date_is_left_out_and_counted():
    from jaxcov.likelihood.observations import observe

    frame = made_up_frame(30, entries=(2000,), holes=0)
    lone = frame[frame.id == 0].assign(id=99, h=lambda f: f.h + 5)
    panel = jaxcov.Panel(pd.concat([frame, lone]), id="id", time="time", y="y", experience="h")
    moments = panel.moments(by="entry")._set
    data = observe(moments.sample, "entry", moments.grid)
    assert (data.n_people, data.seen.sum()) == (30, 240)
    assert "left out 8 of 248 observations" in data.notices[0].message


@pytest.mark.parametrize(
    ("flags", "named"),
    [
        *((flag, flag.split()[0]) for flag in ("--differences", "--min-lag 1", "--max-lag 3")),
        *(
            (flag, flag.split()[0])
            for flag in ("--min-count 5", "--suppress-below 5", "--se cohort")
        ),
        *((flag, flag.split()[0]) for flag in ("--means-of quarter", "--weights optimal")),
        ("--draws 100", "draws"),
        ("--prior rho=normal(0,1)", "--prior"),
        ("--mixture 2", "mixture"),
    ],
)
def test_options_that_do_not_apply_are_refused_by_name(flags, named, capsys):
    assert main(shlex.split(f"fit example:wagepan --model sty --method ml {flags}")) == 2
    assert named in capsys.readouterr().err


def test_a_likelihood_needs_every_history(wagepan, tmp_path):
    with pytest.raises(JaxcovError, match="a selection of moments"):
        jaxcov.fit("sty", wagepan.moments().select(lambda m: m.lag != 2), method="ml")
    wagepan.moments().save(tmp_path / "moments.txt")
    with pytest.raises(JaxcovError, match="each person's history"):
        jaxcov.fit("sty", jaxcov.read_moments(tmp_path / "moments.txt"), method="ml")


def test_the_command_prints_json(gappy_frame, tmp_path, capsys):
    gappy_frame.to_csv(tmp_path / "panel.csv", index=False)
    flags = shlex.split("--id nr --time year --y lwage --model sty --method ml --json")
    assert main(["fit", str(tmp_path / "panel.csv"), *flags]) == 0
    record = json.loads(capsys.readouterr().out)
    found = [record[key] for key in ("log_likelihood", "aic", "bic")]
    assert found == pytest.approx(LAVAAN["criteria"], abs=1e-5)
    assert (record["objective"], len(record["means"])) == (None, 8)


def test_many_means_are_integrated_out():
    """With a mean for each year and group of three, REML is the likelihood of the contrasts."""
    random = np.random.default_rng(0)
    y = random.normal(0, 0.3, (150, 1)) + random.normal(0, 0.2, (150, 4))
    frame = pd.DataFrame(y).stack().rename_axis(["id", "time"]).reset_index(name="y")
    panel = jaxcov.Panel(
        frame.assign(trio=frame.id // 3), id="id", time="time", y="y", cohort="trio"
    )
    result = jaxcov.fit(Permanent() + Transitory(), panel, method="ml")
    contrasts = (helmert(3) @ y.reshape(50, 3, 4)).reshape(100, 4)
    transitory = contrasts.var(axis=1, ddof=1).mean()
    permanent = (contrasts.mean(axis=1) ** 2).mean() - transitory / 4
    np.testing.assert_allclose(result.params, [permanent, transitory], rtol=1e-4)
    assert result.std_errors["var_transitory"] == pytest.approx(
        transitory * (2 / 300) ** 0.5, rel=0.2
    )
    assert "restricted maximum likelihood" in str(result)
    assert result.warnings == ()


def test_a_score_interval_is_near_the_likelihood_ratios_under_normal_shocks():
    truth = {"var_alpha": 0.1, "rho": 0.5, "var_shock": 0.08, "var_transitory": 0.06}
    # With a few thousand people, the robust variance alone can move the ratio by a fifth.
    panel = jaxcov.simulate("sty", truth, people=15_000, periods=8)
    result = jaxcov.fit("sty", panel, method="ml")
    for end in result.conf_int().loc["rho"]:
        held = jaxcov.fit("sty", panel, method="ml", fix={"rho": end}, se=None)
        assert 3.4 < 2 * (result.log_likelihood - held.log_likelihood) < 4.3
