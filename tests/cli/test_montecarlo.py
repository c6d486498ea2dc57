import io
import json
import shlex

import pandas as pd
import pytest

import jaxcov
from jaxcov.cli import main

STY = {"var_alpha": 0.1, "rho": 0.6, "var_shock": 0.08, "var_transitory": 0.05}
DESIGN = {"people": 3000, "periods": 8, "entry_every": 3, "attrition": 0.05}
STUDY = """
replicates = 12
seed = 4
people = 3000
periods = 8
entry_every = 3
attrition = 0.05

[truth.sty]
model = "sty"
params = "p.json"

[fit]
sty = { preset = "sty" }
"""


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "work").mkdir()
    (tmp_path / "work" / "p.json").write_text(json.dumps(STY))

    def run(flags, study=STUDY):
        (tmp_path / "work" / "study.toml").write_text(study)
        return main(["montecarlo", *shlex.split(flags)]), *capsys.readouterr()

    return run


def test_flags_a_file_and_python_give_one_study(run):
    found = jaxcov.montecarlo("sty", STY, **DESIGN, replicates=12, seed=4)
    flags = " ".join(f"--{name.replace('_', '-')} {value}" for name, value in DESIGN.items())
    flags += " --model sty --params work/p.json --fit sty --replicates 12 --seed 4"
    for given in (flags, "work/study.toml"):
        status, out, _ = run(f"{given} --json --out draws.parquet")
        record = json.loads(out)["fits"]["sty"]
        assert (status, record["failed"]) == (0, 0)
        for name in ("bias", "sd", "rmse", "coverage"):
            assert record[name] == pytest.approx(
                found.tidy().set_index("parameter")[name].to_dict()
            )
        written = pd.read_parquet("draws.parquet")
        pd.testing.assert_frame_equal(
            written,
            found.draws,
            check_dtype=False,
            check_column_type=False,
            check_categorical=False,
        )


LISTS = """
replicates = 4
people = 200
periods = [3, 4]
shocks = "uniform"
observe = "top_code(1) & nonresponse(0.05)"
se = "none"

[truth.custom]
model = "noise.toml"
params = { var_transitory = [1, 2] }

[estimators]
levels = { moments = { max_lag = 0 } }

[estimators."the changes"]
model = "noise.toml"
moments = { differences = true }
bounds = { var_transitory = [0, inf] }
"""


@pytest.mark.slow
def test_so_they_do_with_lists_a_rule_and_estimators(run, tmp_path):
    (tmp_path / "work" / "noise.toml").write_text('[[components]]\ntype = "transitory"\n')
    found = jaxcov.montecarlo(
        "work/noise.toml",
        {"var_transitory": [1, 2]},
        replicates=4,
        people=200,
        periods=[3, 4],
        shocks="uniform",
        observe="top_code(1) & nonresponse(0.05)",
        se=None,
        estimators={
            "levels": {"moments": {"max_lag": 0}},
            "the changes": {"moments": {"differences": True}},
        },
    )
    flags = """--model work/noise.toml --param var_transitory=1,2 --replicates 4 --people 200
        --periods 3 --periods 4 --shocks uniform --observe 'top_code(1) & nonresponse(0.05)'
        --se none --estimator 'levels = {moments = {max_lag = 0}}'
        --estimator '"the changes" = {moments = {differences = true}}'"""
    for given in (flags, "work/study.toml"):
        status, out, _ = run(f"{given} --json --plot-bias bias.png", LISTS)
        means = {key: fit["mean"]["var_transitory"] for key, fit in json.loads(out)["fits"].items()}
        assert status == 0
        assert list(means)[-1] == "the changes, periods=4, true_var_transitory=2.0"
        assert list(means.values()) == pytest.approx(found.tidy()["mean"].tolist())
        assert (tmp_path / "bias.png").read_bytes().startswith(b"\x89PNG")
        (tmp_path / "bias.png").unlink()


def test_flags_replace_a_files_seed_and_replicates(run):
    status, out, _ = run("work/study.toml --seed 0 --replicates 5")
    assert (status, out.splitlines()[0]) == (
        0,
        "Monte Carlo study: 5 replicates of full panels, seed 0",
    )


@pytest.mark.parametrize(
    ("flags", "study", "message"),
    [
        ("--periods 5", STUDY, "Move the others"),
        ("--out nowhere/draws.csv", STUDY, "no folder nowhere"),
        ("", "peeple = 5\n" + STUDY, "Did you mean 'people'"),
        ("", 'shortcut = "no"\n' + STUDY, "true or false"),
        ("", "controls = \"I(print('ran'))\"\n" + STUDY, "print"),
        ("--plot-power power.gif", STUDY, "kind of figure"),
        ("", STUDY + "[estimators.a]\nweight = 'optimal'", "[estimators.a]: There is no setting"),
        ("", STUDY + "[estimators]\na = 'my.function'", "estimators must be a table"),
        ("", "people = 5", "[truth.LABEL]"),
        ("", "people = ", "not valid TOML"),
    ],
)
def test_bad_input(run, flags, study, message):
    status, out, err = run(f"work/study.toml {flags}", study)
    assert (status, out) == (2, "")
    assert message in err


def test_the_draws_are_kept_if_standard_output_is_closed(run, monkeypatch):
    class Closed(io.StringIO):
        def write(self, _):
            raise BrokenPipeError

    monkeypatch.setattr("sys.stdout", Closed())
    assert run("work/study.toml --out draws.csv")[0] == 0
    assert pd.read_csv("draws.csv")["replicate"].nunique() == 12
