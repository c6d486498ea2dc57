"""Studies with lists, rules and estimators, and corrected results, as they were first stored."""

import shutil
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxcov
from jaxcov.cli import main
from jaxcov.runtime.migrations import Inherited


@pytest.fixture(autouse=True)
def in_a_copy(tmp_path, monkeypatch):
    shutil.copytree(Path(__file__).with_name("studies"), tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


def own_study(**options):
    estimators = {"own": lambda y: {"var_transitory": jnp.var(y)}}
    true = (jaxcov.models.Transitory(), {"var_transitory": 1})
    return jaxcov.montecarlo(*true, people=30, periods=3, estimators=estimators, **options)


def test_a_study_under_a_rule_resumes():
    flags = ["--checkpoint", "study", "--replicates", "3", "--out", "new.csv"]
    assert main(["montecarlo", "study.toml", *flags]) == 0
    new = pd.read_csv("new.csv").query("replicate < 2").reset_index(drop=True)
    pd.testing.assert_frame_equal(new, pd.read_csv("draws.csv"))
    assert len(list(Path("study/job-1").glob("*.npz"))) == 3


# Under another JAX, old draws cannot show whether the function was edited, and a warning says so.
@pytest.mark.expects("earlier_checkpoint")
def test_a_study_of_a_function_resumes():
    assert Inherited.of(Path("function/job-1"), 3).old_draws == {0, 1}
    resumed = own_study(replicates=3, checkpoint="function").draws
    # The stored two keep their numbers, though a seed now gives other people.
    expected = [1.096113, 1.100714, own_study(replicates=3).draws["estimate"].iloc[2]]
    np.testing.assert_allclose(resumed["estimate"], expected, rtol=1e-6)
    assert len(list(Path("function/job-1").glob("*.npz"))) == 2


def test_a_corrected_result_opens():
    result = jaxcov.load_result("result.json")
    assert "less its bias by indirect inference" in str(result)
    assert result.params["var_alpha"] + result.to_dict()["bias"]["var_alpha"] == pytest.approx(
        0.111, abs=5e-4
    )
