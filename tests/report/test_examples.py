"""The replications and the optax loop, at their small sizes, and the manual's figures for them."""

import re
import runpy
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).parents[2]
DATA = ROOT.parent / "shared" / "data"
needs_data = pytest.mark.skipif(
    not DATA.is_dir(), reason="the PSID and Norwegian files are not beside the checkout"
)
PSID_FACTS = ["var_change[1]", "crow_change[1]", "within_10[1]", "size_corr[2]"]
pytestmark = pytest.mark.slow


def run(name, *arguments):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))["main"](*arguments, small=True)


def assert_shown(page, label, values):
    """The table row that starts with `label` ends in these values, rounded as it shows them."""
    text = (ROOT / "docs" / page).read_text(encoding="utf-8")
    (row,) = re.findall(rf"^\| {re.escape(label)} \|(.*)", text, re.MULTILINE)
    shown = re.findall(r"-?\d+\.\d+", row)[-len(values) :]
    rounded = [pytest.approx(float(n), abs=0.51 / 10 ** len(n.split(".")[1])) for n in shown]
    assert list(values) == rounded, label


def assert_quoted(*values, decimals):
    text = (ROOT / "docs" / "gallery.md").read_text(encoding="utf-8")
    assert [value for value in values if f" {value:.{decimals}f}" not in text] == []


def printed(figures):
    """Numbers that match to the digits shown."""
    return [
        pytest.approx(float(figure), abs=0.51 * 10.0 ** -len(figure.partition(".")[2]))
        for figure in figures.split()
    ]


def with_errors(estimates, errors):
    return np.column_stack([estimates, errors]).ravel()


@pytest.mark.expects("local_minimum")
def test_gmmcovearn_walkthrough():
    sum_of_squares, table = run("gmmcovearn_walkthrough")
    assert sum_of_squares == pytest.approx(0.796840, abs=2e-6)
    assert ((table["ours"] - table["published"]).abs() < 3.5 * table["std_error"]).all()


@pytest.mark.expects("far_from_normal")
def test_optax_loop():
    table = run("optax_loop")
    np.testing.assert_allclose(table["optax"], table["jaxcov.fit"], rtol=2e-3)
    assert table["with a target"]["rho"] ** 5 == pytest.approx(0.5, abs=0.01)


@needs_data
def test_storesletten_telmer_yaron():
    table = run("storesletten_telmer_yaron", DATA / "psid_guvenen.csv")
    assert table["all lags"]["rho"] == pytest.approx(0.9634, abs=1e-3)
    total = "var_alpha + var_transitory"
    assert_shown("gallery.md", f"`{total}`", table.loc[total])


@needs_data
@pytest.mark.expects("at_bound", "inadmissible", "irregular_experience")
def test_hip_against_rip():
    table = run("hip_against_rip", DATA / "psid_guvenen.csv")
    # A separate implementation, on the same pairs of years, found 0.925 and 0.790.
    assert table["rho"]["RIP", "main fit"] == pytest.approx(0.925, abs=0.002)
    assert table["rho"]["HIP", "main fit"] == pytest.approx(0.790, abs=0.002)
    columns = ["rho", "var_alpha", "var_beta", "var_shock", "var_transitory"]
    by_age = {
        "RIP": "0.923 0.016 0.154 0.014 0.023 0.003 0.068 0.004",
        "HIP": "0.834 0.023 0.00034 0.00008 0.029 0.003 0.060 0.004",
    }
    for model in ("RIP", "HIP"):
        own = table.loc[model]
        errors = own.loc["main fit: errors", columns].dropna()
        found = with_errors(own.loc["main fit", errors.index], errors)
        assert own.loc[["main fit", "by age, 1968-93"], "converged"].all()
        assert_shown("gallery.md", f"{model}, main fit", found)
        errors = own.loc["by age, 1968-93: errors", columns].dropna()
        found = with_errors(own.loc["by age, 1968-93", errors.index], errors)
        assert list(found) == printed(by_age[model])
    assert_quoted(table["rho"]["HIP", "by age, 1968-93"], decimals=3)


@needs_data
@pytest.mark.expects("far_from_normal")
def test_partial_insurance():
    table = run("partial_insurance", DATA / "psid_bpp.csv")
    np.testing.assert_allclose(table["bpp"], [0.6420, 0.0285], atol=2e-4)
    np.testing.assert_allclose(
        table["bpp-aggregated"], table["Crawley (2020), corrected"], atol=2e-4
    )


@needs_data
@pytest.mark.expects("far_from_normal")
def test_wages_and_hours():
    result = run("wages_and_hours", DATA / "laborsupply.csv")
    assert result.converged
    assert len(result.moments) == 20 * 21 / 2
    assert result.std_errors.notna().all()
    names = ["income_effect", "elasticity", "division"]
    assert list(result.params[names]) == printed("-0.017 0.452 -0.101")
    assert list(result.std_errors[names]) == printed("0.042 0.199 0.114")


@needs_data
@pytest.mark.expects("explosive", "weakly_identified")
@pytest.mark.longest
def test_psid_shocks():
    (fit,) = run("psid_shocks", DATA / "psid_guvenen.csv").values()
    facts = fit.fitted_moments().set_index("fact")
    assert list(facts["target"][PSID_FACTS]) == printed("0.124 7.24 0.481 0.227")
    assert facts["fitted"]["size_corr[2]"] > 0.1  # 0 without ARCH


@needs_data
def test_levels_against_differences():
    found = run("levels_against_differences", DATA)
    assert found["levels, diagonal"][0] == pytest.approx(0.0036835, rel=1e-4)
    yearly, monthly = np.divide(found["changes, diagonal"], found["levels, diagonal"])
    assert yearly > 3
    assert 1 < monthly < 1.6
    assert_shown("gallery.md", "Levels | diagonal", found["levels, diagonal"])
    assert_shown("gallery.md", "Changes | diagonal", found["changes, diagonal"])


@needs_data
@pytest.mark.expects("at_bound", "far_from_normal")
@pytest.mark.longest
def test_instability_paper(tmp_path):
    tests, checks = run("instability_paper", DATA / "psid_raw.dta.gz", tmp_path)
    assert tests[0].p_value < 0.05
    assert checks.failures.empty
    assert len(list(tmp_path.glob("*.pdf"))) == 4


@needs_data
@pytest.mark.longest
@pytest.mark.filterwarnings("ignore::jaxcov.JaxcovWarning")
def test_the_gallerys_code_draws_its_figures(tmp_path):
    defined = runpy.run_path(str(ROOT / "docs" / "gallery.py"))["draw"](DATA, tmp_path)
    assert_quoted(defined["hip"].params["rho"], defined["rip"].params["rho"], decimals=3)
    page = (ROOT / "docs" / "gallery.md").read_text(encoding="utf-8")
    drawn = {figure.name for figure in tmp_path.glob("*.png")}
    assert drawn == set(re.findall(r"\(figures/(.*?)\)", page))
