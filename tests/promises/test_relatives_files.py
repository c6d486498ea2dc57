"""Stored files with relatives, new parameters and covariates still open whole."""

from pathlib import Path

import numpy as np
import pandas as pd

import jaxcov
from jaxcov.models import Permanent, Transitory

FOLDER = Path(__file__).with_name("relatives")
SHARED = Permanent(walk=True, on={"a": 1, "b": 1}) + Transitory(on="a")
SHARED += Transitory(name="b", on="b")
WITH_COVARIATE = SHARED.restrict(
    parameters=[jaxcov.Parameter("slope", start=0.1, upper=5)],
    covariates=[jaxcov.models.Covariate("late", of="time > 3", missing=0)],
    tie={"b.var_transitory": "var_transitory * exp(slope * late)"},
)


def panel():
    """Neighbours in the panel of format 1 are taken for relatives."""
    rows = pd.read_csv(FOLDER.with_name("format-1") / "panel.csv")
    rows["person"], rows["id"] = rows["id"], rows["id"] // 2
    rows["role"] = np.where(rows["person"] % 2, "a", "b")
    rows["experience"] += rows["person"] % 3
    wide = rows.pivot(index=["id", "time"], columns="role", values=["y", "experience"])
    wide.columns = ["a", "b", "h_a", "h_b"]
    roles = {"id": "id", "time": "time", "y": ["a", "b"], "experience": ["h_a", "h_b"]}
    return jaxcov.Panel(wide.reset_index(), **roles)


def test_a_moments_file_keeps_each_variables_entry():
    old = jaxcov.read_moments(FOLDER / "moments.txt")
    new = panel().moments(max_lag=1)
    np.testing.assert_allclose(old.values, new.values)
    values = np.array([0.1, 0.02, 0.05, 0.03])
    ours, theirs = (SHARED.moment_function(moments)(values) for moments in (old, new))
    # The file merged pools of one family with their neighbours.
    np.testing.assert_allclose(ours, theirs, rtol=0.01)


def test_a_result_keeps_its_new_parameter_and_its_covariate():
    old = jaxcov.load_result(FOLDER / "result.json")
    new = jaxcov.fit(old.model, panel().moments(max_lag=1), se=None)
    np.testing.assert_allclose(old.params, new.params, rtol=1e-4)
    assert "slope" in str(old.summary())
