"""The example that goes from raw spells to a folder for release, at its small size."""

import runpy
from pathlib import Path

import pandas as pd
import pytest

EXAMPLE = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "register_statistics.py"))


@pytest.mark.slow
def test_the_made_up_register_gives_back_its_truth(tmp_path):
    movers, result, checked = EXAMPLE["main"](tmp_path, small=True)
    truth = pd.Series(EXAMPLE["TRUTH"])
    assert ((result.params - truth).abs() < 3 * result.std_errors).all()
    outside = pd.read_csv(tmp_path / "release" / "estimates.csv", index_col=0)
    assert ((outside["estimate"] - truth).abs() < 3 * outside["std_error"]).all()

    # The noise has three times the variance in the year of a move.
    further = 2 * truth["var_transitory"] / (1 + 2 * EXAMPLE["MOVES"])
    stayers, those_who_move = movers.tidy()["value"]
    assert those_who_move - stayers == pytest.approx(further, abs=0.006)
    assert checked["smallest_count"].min() >= 20
    assert checked["employers"].min() >= 3
