"""A saved non-linear process still gives the tables that it was saved with."""

import json
from pathlib import Path

import numpy as np

import jaxcov

SAVED = Path(__file__).with_name("nonlinear") / "result.json"


def test_its_parameters_still_mean_the_surface_that_it_holds():
    record = json.loads(SAVED.read_text(encoding="utf-8"))
    result = jaxcov.load_result(SAVED)
    table = result.persistence()
    np.testing.assert_allclose(table["estimate"], np.ravel(record["persistence"]["surface"]))
    np.testing.assert_allclose(table["std_error"], np.ravel(record["persistence"]["std_errors"]))
    assert result.linearity_test().p_value == record["linearity"]["p_value"]
