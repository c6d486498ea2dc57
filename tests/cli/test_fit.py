import json
import shlex
import subprocess
import sys

import pytest
from papers import FLAGS

from jaxcov.cli import main
from jaxcov.models.presets import PRESETS

COLUMNS = "--id nr --time year --y lwage"


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(command):
        status = main(shlex.split(command))
        return status, *capsys.readouterr()

    return run


def test_json_is_one_object_with_null_for_what_does_not_exist(run):
    status, out, err = run(
        f"fit example:wagepan --model hip --bootstrap 20 --json --test 'rho = 1' {FLAGS}"
    )
    record = json.loads(out)
    assert (status, record["converged"], record["n_moments"], record["n_people"]) == (
        0,
        True,
        36,
        545,
    )
    assert (record["params"]["var_beta"], record["std_errors"]["var_beta"]) == (0, None)
    assert record["log_likelihood"] is None
    assert {"at_bound", "inadmissible"} <= {warning["code"] for warning in record["warnings"]}
    assert record["bootstrap"]["replicates"] == 20
    assert len(record["bootstrap"]["intervals"]["rho"]) == 2
    assert record["tests"][0]["df"] == 1
    assert "Warning: On a bound" in err


def test_restrictions_options_and_splits_reach_the_fit(run):
    flags = "--option contractions=1981,1982 --fix var_alpha=0.1 --bound rho=:0.4 --split black"
    status, out, _ = run(f"fit example:wagepan --model sty-cycle {flags} --json")
    params = json.loads(out)["groups"]["0"]["params"]
    assert (status, params["var_alpha"], params["rho"]) == (0, 0.1, 0.4)
    assert "var_shock[contraction]" in params


def test_a_fit_that_does_not_converge_is_printed_with_status_3(run):
    status, out, err = run("fit example:wagepan --model ar --max-iterations 2")
    assert status == 3
    assert "lambda[1987]" in out
    assert "did not converge" in err


def test_exported_moments_need_no_flags_and_overwrite_no_input(run, wagepan_frame):
    wagepan_frame.to_csv("w.csv", index=False)
    taken = f"w.csv {COLUMNS} --experience exper --differences --min-count 20 --suppress-below 20"
    assert run(f"moments {taken} --omega --out m.txt")[0] == 0
    inside, outside = (
        json.loads(run(f"fit {source} --model sty --json")[1])
        for source in (taken, "--moments m.txt")
    )
    assert outside["params"] == pytest.approx(inside["params"], rel=1e-6)
    assert outside["std_errors"] == pytest.approx(inside["std_errors"], rel=0.4)
    status, _, err = run(f"moments {taken} --out ./w.csv")
    assert (status, "an input" in err) == (2, True)


def spoilt(frame, column, value):
    return frame.assign(**{column: frame[column].astype(object).where(frame.index != 2, value)})


@pytest.mark.parametrize(
    ("change", "flags", "words"),
    [
        (lambda f: f.rename(columns={"lwage": "lwages"}), "", ["'lwage'", "lwages"]),
        (lambda f: spoilt(f, "year", 1981), "", ["13", "1981"]),
        (lambda f: spoilt(f, "lwage", "high"), "", ["high", "lwage"]),
        (lambda f: spoilt(f, "lwage", "inf"), "", ["infinit", "lwage"]),
        (lambda f: f.iloc[:0, :0], "", ["empty"]),
        (lambda f: spoilt(f, "educ", 3), "--cohort educ", ["13", "educ"]),
        (lambda f: f, "--max-lag 0 --fix rh=1", ["'rho'"]),
        (lambda f: f[f.year < 1982], "", ["4 free parameters", "3 moments"]),
        (lambda f: f[:160], "--weights optimal", ["singular", "diagonal"]),
        (lambda f: f.assign(lwage=f.lwage.where(f.year != 1983, 1)), "", ["1983"]),
        (lambda f: f, "--bootstrap many", ["--bootstrap", "many"]),
        (lambda f: f, "--bootstrap 1", ["at least 2"]),
        (lambda f: f, "--bound rho=1", ["LO:HI"]),
        (lambda f: f, "--fix rho", ["NAME=V"]),
        (lambda f: f, "--weigths counts", ["--weights"]),
        (lambda f: f, "--moments m.csv", ["either"]),
    ],
)
def test_bad_input_gets_one_message_and_status_2(run, wagepan_frame, change, flags, words):
    change(wagepan_frame).to_csv("w.csv", index=False)
    status, out, err = run(f"fit w.csv {COLUMNS} --model sty {flags}")
    assert (status, out, err.count("Error:")) == (2, "", 1)
    assert all(word in err for word in words), err


def test_models_lists_every_preset(run):
    assert len(json.loads(run("models --json")[1])) == len(PRESETS)
    assert "contractions=" in run("models")[1]


@pytest.mark.parametrize(
    "arguments", ["--help", "fit --help", "gmmcovearn --help", "montecarlo --help"]
)
def test_help_loads_neither_jax_nor_pandas(arguments):
    script = f"""
import sys
from jaxcov.cli import main
assert main({arguments.split()}) == 0
assert not {{"jax", "pandas"}} & set(sys.modules)
"""
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert "Usage: jaxcov" in done.stdout
