"""A stored file of latent covariances still says what they are."""

from pathlib import Path

import numpy as np
import pytest

import jaxcov
from jaxcov.api.moments import set_of


@pytest.mark.usefixtures("stored")
def test_a_file_of_latent_covariances():
    old = jaxcov.read_moments(Path(__file__).with_name("latent") / "moments.txt")
    assert [notice.code for notice in set_of(old).notices] == ["latent"]
    roles = {"id": "id", "time": "time", "y": "y", "experience": "experience"}
    new = jaxcov.read_panel("panel.csv", **roles, ceiling=0.2).moments(max_lag=1)
    assert (np.abs(old.values - new.values) < 0.1 * new.std_errors).all()
