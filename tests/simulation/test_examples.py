"""The examples' small versions, and that they show what they say."""

import re
import runpy
from pathlib import Path

import pytest

pytestmark = [pytest.mark.slow, pytest.mark.expects("at_bound", "few_groups", "inadmissible")]


@pytest.fixture
def output(capsys):
    def output(name):
        runpy.run_path(str(Path(__file__).parents[2] / "examples" / name))["main"](small=True)
        return capsys.readouterr().out

    return output


def number_after(pattern, text):
    return float(re.search(pattern + r"\s+(-?[\d.]+\d)", text)[1])


def test_the_mean_profile_of_gkos_is_recovered(output):
    assert "3 of 3 recovered" in output("gkos_estimation.py")


@pytest.mark.longest
def test_hoffmanns_findings(output):
    text = output("hoffmann_monte_carlo.py")
    assert number_after(r"\n1\..* to", text) < 1.5 < number_after(r"\n2\..* to", text)
    assert number_after(r"\n3\..* to", text) < 1.5


def test_years_are_less_persistent_than_quarters(output):
    assert 0.5 < number_after(r"\nrho\s+0.88", output("quarterly_to_annual.py")) < 0.8


@pytest.mark.longest
def test_optimal_weights_are_biased_downward(output):
    text = output("optimal_weights_bias.py")
    bias, _, _, with_correction, _ = (
        [float(word) for word in row.split()] for row in re.findall(r"var_transitory(.*)", text)
    )
    equal, optimal, split = bias
    assert optimal < -0.1
    assert max(abs(equal), abs(split)) < 0.04
    assert with_correction[0] + 0.03 < with_correction[1] < 0


@pytest.mark.longest
def test_the_bias_from_attrition_is_corrected(output):
    _, plain, corrected = re.split(r"\n(?:plain|corrected): ", output("selective_attrition.py"))
    assert (
        number_after(r"\nrho\s+0.7000", plain) < 0.68 < number_after(r"\nrho\s+0.7000", corrected)
    )


@pytest.mark.expects("far_from_normal")
def test_the_bootstrap_agrees_with_errors_by_person(output):
    text = output("administrative_data.py")
    assert 0.6 < number_after("bootstrap over those by person: median", text) < 1.4
