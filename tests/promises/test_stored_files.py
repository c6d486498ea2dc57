"""Whatever users stored with a release opens whole. A failure here calls for a migration."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from papers import fit_as_papers

import jaxcov
from jaxcov.cli import main
from jaxcov.runtime import batch, migrations
from jaxcov.runtime.checkpoint import stored_chunks

pytestmark = [
    pytest.mark.expects("far_from_normal"),
    pytest.mark.usefixtures("stored"),
]


def panel():
    return jaxcov.read_panel("panel.csv", id="id", time="time", y="y", experience="experience")


def assert_holds(new, old):
    """`new` may have gained keys."""
    if isinstance(old, dict):
        for key, value in old.items():
            assert_holds(new[key], value)
    elif isinstance(old, list):
        # The comments of a moments file may be reworded.
        new, old = ([x for x in each if not str(x).startswith("# ")] for each in (new, old))
        for pair in zip(new, old, strict=True):
            assert_holds(*pair)
    else:
        assert new == (pytest.approx(old, rel=1e-9) if isinstance(old, float) else old)


@pytest.fixture
def nothing_is_run(monkeypatch):
    monkeypatch.setattr(batch, "run_locally", lambda *_: pytest.fail("a replicate ran again"))


def test_a_moments_file():
    old, new = jaxcov.read_moments("moments.txt"), panel().moments()
    pd.testing.assert_frame_equal(old.to_frame(), new.to_frame(), rtol=1e-10)
    np.testing.assert_allclose(old.omega(), new.omega(), rtol=1e-9)
    pd.testing.assert_frame_equal(*(fit_as_papers("sty", m).tidy() for m in (old, new)), rtol=1e-4)


@pytest.mark.parametrize("method", ["md", "ml", "gibbs"])
def test_a_saved_result(method):
    old, result = (
        json.loads(Path(f"{method}.json").read_text()),
        jaxcov.load_result(f"{method}.json"),
    )
    result.save("again.json")
    again = json.loads(Path("again.json").read_text())
    assert_holds(again, {k: v for k, v in old.items() if k not in ("format", "jaxcov")})
    assert f"{old['params']['var_alpha']:.4f}" in str(result)
    function = result.model.moment_function(result.moments)
    fitted = function(result.params[list(function.names)].to_numpy())
    np.testing.assert_allclose(fitted, old["state"]["fitted"], rtol=1e-4)


@pytest.mark.usefixtures("nothing_is_run")
def test_a_model_file_and_a_bootstrap_checkpoint():
    old, new = (
        jaxcov.load_result("md.json"),
        jaxcov.fit("model.toml", panel().residualize("C(time)")),
    )
    pd.testing.assert_frame_equal(new.bootstrap(20, checkpoint="bootstrap").draws, old.draws)
    pd.testing.assert_series_equal(new.params, old.params, rtol=1e-4)


def test_new_replicates_continue_the_stored_ones():
    new = jaxcov.fit("model.toml", panel().residualize("C(time)")).bootstrap(20)
    pd.testing.assert_frame_equal(new.draws, jaxcov.load_result("md.json").draws, rtol=1e-3)


@pytest.mark.usefixtures("nothing_is_run")
def test_a_study_file_and_its_checkpoint():
    assert main(["montecarlo", "study.toml", "--checkpoint", "study", "--out", "new.csv"]) == 0
    old = pd.read_csv("study.csv")
    pd.testing.assert_frame_equal(pd.read_csv("new.csv")[old.columns], old, rtol=1e-8)


def test_a_study_of_old_draws_goes_on_and_says_where_its_methods_part(capsys):
    """Each method has three replicates. With one's lost, it sees other panels than the other."""
    next(Path("study/job-1").glob("*.npz")).unlink()
    flags = ["--checkpoint", "study", "--replicates", "4", "--out", "new.csv"]
    assert main(["montecarlo", "study.toml", *flags]) == 0
    printed = capsys.readouterr()
    assert "3 replicates are from an earlier release" in printed.out
    assert "In 3 replicates the methods saw different panels" in printed.err
    old = pd.read_csv("study.csv").query("method == 'ml'")
    new = pd.read_csv("new.csv").query("method == 'ml'")
    assert set(new["replicate"]) == {0, 1, 2, 3}
    np.testing.assert_allclose(new.query("replicate < 3")["estimate"], old["estimate"], rtol=1e-8)


def test_a_recipe():
    assert main(["prepare", "recipe.toml"]) == 0
    kept = pd.read_csv("panel.csv").query("experience >= 2")
    np.testing.assert_allclose(pd.read_csv("sample.csv")["doubled"], 2 * kept["y"])


def test_paths_may_start_from_the_home_folder(tmp_path, monkeypatch):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    jaxcov.load_result("~/md.json").save("~/again.json")
    assert Path("again.json").exists()
    assert len(jaxcov.read_moments("~/moments.txt")) == len(panel().moments())
    assert jaxcov.read_model("~/model.toml").name == "mine"
    flags = ["--id", "id", "--time", "time", "--y", "y", "--out", "~/panel.csv"]
    assert main(["moments", "panel.csv", *flags]) == 2


def test_several_variables_and_a_span():
    folder, names = Path(__file__).with_name("format-2"), {"id": "id", "time": "time"}
    data = jaxcov.read_panel(folder / "panel.csv", y=["w", "h"], **names)
    moments, old = (
        jaxcov.read_moments(folder / "moments.txt"),
        jaxcov.load_result(folder / "result.json"),
    )
    pd.testing.assert_frame_equal(moments.to_frame(), data.moments(differences=2).to_frame())
    for model in (old.model, folder / "model.toml"):
        pd.testing.assert_frame_equal(fit_as_papers(model, moments).tidy(), old.tidy(), rtol=1e-4)


def test_a_study_with_release_2s_score_intervals():
    """Its statistics are of another test, so its replicates are run again."""
    shutil.copytree(Path(__file__).with_name("format-2") / "scored", "scored")
    truth = {"var_alpha": 0.1, "rho": 0.7, "var_shock": 0.04, "var_transitory": 0.06}
    design = {"people": 300, "periods": 5, "replicates": 4, "intervals": "score"}
    with pytest.warns(jaxcov.JaxcovWarning, match="from an earlier release"):
        resumed = jaxcov.montecarlo("sty", truth, **design, checkpoint="scored")
    fresh = jaxcov.montecarlo("sty", truth, **design, se="sandwich", admissible=False)
    pd.testing.assert_frame_equal(resumed.tidy(level=0.5), fresh.tidy(level=0.5))


@pytest.fixture
def shocks(stored, tmp_path):
    shutil.copytree(Path(__file__).with_name("shocks"), tmp_path, dirs_exist_ok=True)


@pytest.mark.usefixtures("shocks")
@pytest.mark.parametrize("name", ["smm", "hierarchical"])
def test_a_saved_result_with_other_shocks(name):
    old, result = json.loads(Path(f"{name}.json").read_text()), jaxcov.load_result(f"{name}.json")
    result.save("again.json")
    again = json.loads(Path("again.json").read_text())
    if name == "smm":  # these two stood in for the covariances that published targets don't have
        del old["state"]["moments"], old["state"]["fitted"]
        assert again["state"]["periods"] == 2
        assert str(jaxcov.load_result("again.json")) == str(result)
    assert_holds(again, {k: old[k] for k in ("params", "std_errors", "state")})
    assert "transitory.dispersion" in str(jaxcov.table([result]))


@pytest.mark.usefixtures("shocks", "nothing_is_run")
def test_a_checkpoint_of_simulated_moments():
    options = {"targets": "targets.csv", "simulated_people": 2000, "checkpoint": "checkpoint"}
    new = fit_as_papers("model.toml", method="smm", **options)
    pd.testing.assert_frame_equal(new.tidy(), jaxcov.load_result("smm.json").tidy())


@pytest.mark.usefixtures("shocks")
@pytest.mark.parametrize(
    ("lost", "kept"),
    [("round-[4-8]/*.npz", []), ("round-8/replicates-0-2.npz", range(8))],
    ids=["in the search", "in the last Jacobian"],
)
def test_simulated_moments_never_compare_old_draws_with_new_ones(lost, kept):
    for path in Path("checkpoint").glob(lost):
        path.unlink()
    for number in range(9):
        folder = Path(f"checkpoint/round-{number}")
        chunks = list(stored_chunks(folder))
        points = {5: 7, 6: 16, 3: 7, 1: 7}.get(number, 5)
        assert len(migrations.usable(chunks, folder, points)) == (
            len(chunks) if number in kept else 0
        )


@pytest.mark.usefixtures("shocks")
@pytest.mark.slow
def test_an_interrupted_search_of_old_draws_gives_the_fit_of_new_ones():
    for path in Path("checkpoint").glob("round-[3-8]/*.npz"):
        path.unlink()
    options = {"method": "smm", "targets": "targets.csv", "simulated_people": 2000}
    fresh = fit_as_papers("model.toml", **options)
    for _ in range(2):
        resumed = fit_as_papers("model.toml", **options, checkpoint="checkpoint")
        pd.testing.assert_frame_equal(resumed.tidy(), fresh.tidy())


@pytest.mark.expects("at_bound")
def test_a_suppressed_file_of_format_3():
    folder = Path(__file__).with_name("format-3")
    moments, old = (
        jaxcov.read_moments(folder / "moments.txt"),
        jaxcov.load_result(folder / "result.json"),
    )
    inside = jaxcov.read_panel("example:wagepan").moments(max_lag=3)
    np.testing.assert_allclose(moments.values, inside.values, rtol=1e-10)
    np.testing.assert_allclose(moments.std_errors, inside.std_errors, rtol=0.4)
    np.testing.assert_array_equal(old.moments.omega(), moments.omega())
    pd.testing.assert_frame_equal(fit_as_papers("sty", moments).tidy(), old.tidy(), rtol=1e-4)


def test_a_result_from_published_targets_of_format_2():
    folder = Path(__file__).parent
    new = jaxcov.load_result(folder / "targets" / "result.json")
    old = jaxcov.load_result(folder / "shocks" / "smm.json")
    pd.testing.assert_frame_equal(new.fitted_moments(), old.fitted_moments())
    assert new.fitted_moments()["target"].tolist() == [0.3, 0.15, 0.7]
    assert str(new) == str(old)
