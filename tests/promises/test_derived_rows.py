"""A stored result with `rho` by age and derived rows opens whole."""

import json
from pathlib import Path

import pytest

import jaxcov

FILE = Path(__file__).with_name("derived") / "result.json"


def test_its_rows_and_its_profile_come_back():
    stored = json.loads(FILE.read_text(encoding="utf-8"))
    result = jaxcov.load_result(FILE)
    record = result.to_dict()
    for name in ("at_4", "sd"):
        for key, value in stored["derived"][name].items():
            assert record["derived"][name][key] == pytest.approx(value)
        for key in ("std_errors", "intervals", "percentiles"):
            assert record["bootstrap"][key][name] == pytest.approx(stored["bootstrap"][key][name])
    again = result.delta_method("rho[h=4]", method="wald")
    assert again["estimate"].item() == pytest.approx(stored["derived"]["at_4"]["estimate"])
