import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from papers import AS_PAPERS
from reference import made_up_frame
from scipy.special import ndtr
from studies import assert_equals_fit

import jaxcov
from jaxcov.models.model import restricted

pytestmark = pytest.mark.expects(
    "at_bound", "far_from_normal", "inadmissible", "not_identified", "optimal_weights"
)

STY = {"var_alpha": 0.1, "rho": 0.6, "var_shock": 0.08, "var_transitory": 0.05}
DESIGN = {"people": 3000, "periods": 8, "entry_every": 3, "attrition": 0.05}
# With a smaller fixed effect, eight periods identify rho well.
CLEAR = {"var_alpha": 0.03, "rho": 0.7, "var_shock": 0.1, "var_transitory": 0.08}
LONG = {"params": CLEAR, "replicates": 2000, "single_start": True}


def study(**options):
    return jaxcov.montecarlo("sty", **{"params": STY, "replicates": 12} | DESIGN | options)


@pytest.mark.parametrize("weights", ["identity", "counts", "diagonal", "optimal"])
def test_a_replicate_is_a_plain_fit_of_its_panel(weights):
    found = study(weights=weights, shocks="t(6)", seed=2)
    assert set(found.pvalues["test"]) == {"overidentification"}
    for number in (0, 11):
        panel = jaxcov.simulate("sty", STY, **DESIGN, shocks="t(6)", seed=2, replicate=number)
        assert_equals_fit(found, jaxcov.fit("sty", panel, weights=weights), number)


@pytest.mark.slow
@pytest.mark.longest
def test_so_it_is_in_score_tests_of_an_admissible_fit():
    found = study(fit="hip", tests="var_beta = cov_alpha_beta = 0", replicates=2)
    for number in range(2):
        result = jaxcov.fit("hip", jaxcov.simulate("sty", STY, **DESIGN, replicate=number))
        assert_equals_fit(found, result, number)


@pytest.mark.slow
@pytest.mark.longest
def test_so_it_is_at_a_bound_and_in_wald_tests():
    tests = ["var_beta = cov_alpha_beta = 0", "rho = 0.6"]
    found = study(fit=["sty", "hip"], tests=tests, **AS_PAPERS)
    draws = found.draws.query("parameter == 'var_beta'")
    assert set(draws["true"]) == {0}  # although the true model has no such name
    for number in draws.groupby("at_bound")["replicate"].first()[[False, True]]:
        panel = jaxcov.simulate("sty", STY, **DESIGN, replicate=number)
        assert_equals_fit(found, jaxcov.fit("hip", panel, **AS_PAPERS), number, fit="hip")
    assert found.rejections()["fit"].tolist() == ["sty", "hip", "hip"]


@pytest.mark.slow
def test_so_it_is_with_gaps_clusters_weights_a_first_stage_and_a_reflected_root():
    frame = made_up_frame(400, range(2000, 2006), (1995, 2001))
    frame = frame.assign(home=frame["id"] // 2, w=1.0 + frame["id"] % 3)
    real = jaxcov.Panel(
        frame, id="id", time="time", y="y", experience="h", cluster="home", person_weight="w"
    )
    truth = {"var_alpha": 0.1, "var_walk": 0.02, "var_transitory": 0.05, "ma[1]": 0.4}
    model = jaxcov.models.permanent_transitory()
    beyond = restricted(model, start={"ma[1]": 2.5})
    taken = {"differences": True, "raw_products": True}
    found = jaxcov.montecarlo(
        model, truth, like=real, controls="experience", moments=taken, fit=beyond, replicates=4
    )
    moments = (
        jaxcov.simulate(model, truth, like=real, replicate=3)
        .residualize("experience")
        .moments(**taken)
    )
    result = jaxcov.fit(beyond, moments)
    assert abs(result._findings.refitter.estimate.attempts.x[0, -1]) > 1 > result.params["ma[1]"]
    assert_equals_fit(found, result, 3)


@pytest.mark.slow
@pytest.mark.longest
def test_so_it_is_by_maximum_likelihood():
    options = {"params": STY | {"var_alpha": 0}, "replicates": 4, "tests": "var_alpha = 0"}
    found = study(methods=["md", "ml"], **options)
    number = found.draws.query("method == 'ml' and at_bound")["replicate"].iloc[0]
    panel = jaxcov.simulate("sty", options["params"], **DESIGN, replicate=number)
    result = jaxcov.fit("sty", panel, method="ml")
    assert result.wald_test("var_alpha = 0").p_value == 1
    assert_equals_fit(found, result, number, method="ml")
    assert list(found.to_dict()["fits"]) == ["sty, method=md", "sty, method=ml"]


@pytest.mark.slow
def test_a_sampler_gives_posterior_intervals():
    pytest.importorskip("blackjax")
    options = {"chains": 2, "draws": 1500, "warmup": 500}
    found = study(methods={"mh": options}, replicates=2, max_iterations=200)
    draws, (outcome,) = found.draws, found._outcomes
    z = (draws["true"] - draws["estimate"]) / draws["std_error"]

    np.testing.assert_allclose(outcome.ranks.ravel(), ndtr(z), atol=0.1)
    assert z.abs().max() < 4


@pytest.fixture(scope="module")
def long_study():
    return study(**LONG)


@pytest.mark.slow
def test_intervals_cover_93_to_97_percent_in_an_unbalanced_design(long_study):
    table = long_study.tidy()
    assert (table["intervals"] >= 1995).all()
    assert table["coverage"].between(0.93, 0.97).all()
    assert 0.03 < long_study.rejections()["rejection_rate"].item() < 0.08


@pytest.mark.slow
def test_the_shortcut_agrees_with_full_panels(long_study):
    full, short = long_study.tidy(), study(**LONG, shortcut=True).tidy()
    assert (
        abs(full["bias"] - short["bias"]) < 3.5 * np.hypot(full["bias_error"], short["bias_error"])
    ).all()
    np.testing.assert_allclose(short["sd"], full["sd"], rtol=0.08)
    np.testing.assert_allclose(short["mean_std_error"], full["mean_std_error"], rtol=0.02)
    assert short["coverage"].between(0.93, 0.97).all()


@pytest.mark.parametrize(
    "options",
    [
        {},
        pytest.param({"people": 150, "weights": "counts"}, marks=pytest.mark.slow),
        pytest.param({"periods": 35, "entry_every": None}, marks=pytest.mark.slow),  # by probes
    ],
)
@pytest.mark.longest
def test_the_shortcuts_test_has_its_size(options):
    found = study(**LONG | options, shortcut=True, tests="overidentification").rejections()
    assert found["computed"].item() > 1950
    assert 0.035 < found["rejection_rate"].item() < 0.075


def test_the_shortcuts_test_rejects_a_wrong_model():
    wrong = jaxcov.models.sty().restrict(fix={"rho": 0.2})
    assert study(shortcut=True, fit=wrong, people=30_000).rejections()["rejection_rate"].item() == 1


def test_a_shortcut_checkpoint_from_before_it_had_a_test_opens_and_resumes(tmp_path):
    study(shortcut=True, replicates=5, checkpoint=tmp_path)
    (path,) = tmp_path.rglob("*.npz")
    with np.load(path) as stored:
        rows = {name: stored[name] for name in stored if not name.endswith("weighted")}
    np.savez(path, **rows)
    for total in (5, 12):
        found = study(shortcut=True, replicates=total, checkpoint=tmp_path)
        assert found.rejections()["computed"].item() == total - 5
        assert "5 replicates with no test" in repr(found)
    pd.testing.assert_frame_equal(found.draws, study(shortcut=True).draws)


def test_fits_that_share_a_replicate_each_get_their_own_errors_and_test():
    fits = {"free": jaxcov.models.sty(), "held": jaxcov.models.sty().restrict(fix={"rho": 0.6})}
    found = study(fit=fits, moments={"by": "experience"}, replicates=2)
    moments = jaxcov.simulate("sty", STY, **DESIGN, replicate=1).moments(by="experience")
    for label, model in fits.items():
        assert_equals_fit(found, jaxcov.fit(model, moments), 1, fit=label)


def test_statistics_follow_from_the_draws_and_leave_failures_out():
    with pytest.warns(jaxcov.JaxcovWarning, match="replicates failed .too many iterations"):
        found = study(replicates=60, single_start=True, max_iterations=6)
    draws = found.draws.query("parameter == 'rho'")
    good, row = draws[draws["status"] == "converged"], found.tidy(level=0.5).iloc[1]
    assert 0 < row["failed"] == len(found.failures) == 60 - len(good) < 55
    misses = good["estimate"].to_numpy() - 0.6
    expected = {
        "bias": misses.mean(),
        "bias_error": misses.std(ddof=1) / len(misses) ** 0.5,
        "rmse": np.mean(misses**2) ** 0.5,
        "coverage": np.mean(abs(misses) < 0.67449 * good["std_error"]),
    }
    assert row[list(expected)].to_dict() == pytest.approx(expected)
    assert f"{row['failed']} failed" in repr(found)


def test_a_grid_has_every_case_and_each_is_its_own_study():
    truths = {"low": ("sty", STY), "high": ("sty", STY | {"rho": 0.9})}
    options = DESIGN | {"people": [3000, 10**9], "fit": "sty", "shortcut": True, "replicates": 12}
    table = jaxcov.montecarlo(truths, **options).tidy().set_index(["truth", "people"]).sort_index()
    assert len(table) == 2 * 2 * 4
    np.testing.assert_allclose(
        table.loc["low", 3000]["mean"], study(shortcut=True).tidy()["mean"], rtol=1e-5
    )
    np.testing.assert_allclose(table.loc["high", 10**9]["mean"], [0.1, 0.9, 0.08, 0.05], rtol=1e-3)


def assert_same(one, other):
    pd.testing.assert_frame_equal(one.draws, other.draws, rtol=1e-6)
    pd.testing.assert_frame_equal(one.pvalues, other.pvalues, rtol=1e-5)


@pytest.mark.parametrize("shortcut", [False, True])
def test_chunks_checkpoints_and_resuming_change_nothing(shortcut, tmp_path):
    whole, options = study(shortcut=shortcut), {"shortcut": shortcut, "checkpoint": tmp_path}
    study(**options, chunk_size=5, replicates=8)
    (tmp_path / "job-1" / "replicates-0-4.npz").unlink()
    assert_same(study(**options, chunk_size=5), whole)
    files = sorted(tmp_path.rglob("*"))
    assert_same(study(**options), whole)
    assert sorted(tmp_path.rglob("*")) == files
    for change in ({"seed": 1}, {"people": 3001}, {"params": STY | {"rho": 0.5}}, {"fit": "hip"}):
        with pytest.raises(jaxcov.JaxcovError, match="other inputs"):
            study(**options | change)


@pytest.mark.slow
@pytest.mark.longest
def test_several_devices_change_nothing(tmp_path):
    script = (
        "import jaxcov; jaxcov.configure(cache=True, cpu_devices=2)\n"
        f"found = jaxcov.montecarlo('sty', {STY}, replicates=12, chunk_size=5, **{DESIGN})\n"
        "found.draws.to_parquet('draws.parquet')"
    )
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    kinds = dict.fromkeys(("check_dtype", "check_column_type", "check_categorical"), False)
    written = pd.read_parquet(tmp_path / "draws.parquet")
    pd.testing.assert_frame_equal(written, study().draws, rtol=1e-6, **kinds)


@pytest.mark.slow
def test_a_cluster_changes_nothing():
    distributed = pytest.importorskip("distributed")
    options = {
        "n_workers": 1,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    both = {"methods": ["md", "ml"], "replicates": 2}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        assert_same(study(**both, client=client), study(**both))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"replicates": 1}, "at least 2"),
        ({"people": []}, "at least one sample size"),
        ({"weights": ["identity", "optimum"]}, "Did you mean 'optimal'"),
        ({"methods": {"ml": {"chain": 2}}}, "Did you mean 'chains'"),
        ({"moments": {"maxlag": 2}}, "Did you mean 'max_lag'"),
        ({"fit": [jaxcov.models.sty(), jaxcov.models.sty()]}, "Label them"),
        ({"fit": "hoffmann"}, "Fitting hoffmann at 3,000 people.*by entry"),
        ({"people": 30, "weights": "optimal"}, "singular"),
        ({"tests": "var_beta = 0"}, "no parameter 'var_beta'"),
        ({"tests": "rho = 1", "se": None}, "need standard errors"),
        ({"shortcut": True, "shocks": "t(5)"}, "not normal"),
        ({"shortcut": True, "weights": "optimal"}, "optimal weights"),
        ({"shortcut": True, "tests": "newey"}, "Newey"),
        ({"shortcut": True, "methods": "ml"}, "likelihood"),
        ({"shortcut": True, "controls": "C(time)"}, "first stage"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(jaxcov.JaxcovError, match=message):
        study(**options)


def test_a_study_tests_an_identified_sum_of_unidentified_parameters_as_a_fit_does():
    parts = jaxcov.models
    model = parts.Permanent() + parts.Transitory() + parts.MeasurementError()
    truth = {"var_alpha": 0.1, "var_transitory": 0.03, "var_error": 0.02}
    text, design = "var_transitory + var_error = 0.05", {"people": 300, "periods": 4}
    found = jaxcov.montecarlo(model, truth, **design, replicates=2, tests=text)
    alone = jaxcov.fit(model, jaxcov.simulate(model, truth, **design)).wald_test(text)
    assert found.pvalues["p_value"][0] == pytest.approx(alone.p_value, rel=1e-5)
