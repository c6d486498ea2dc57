"""The examples of covariates and relatives, and the manual's figures for them."""

import runpy

import pytest
from report.test_examples import DATA, ROOT, assert_quoted, needs_data, printed, with_errors

pytestmark = pytest.mark.slow


def example(name):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))


def walks(fits):
    estimates = [fit.params["var_walk"] for fit in fits.values()]
    return with_errors(estimates, [fit.std_errors["var_walk"] for fit in fits.values()])


def test_the_edges_of_simulated_spells_close_the_gap():
    found = walks(example("ends_of_spells")["main"](small=True))
    estimates, errors = found.reshape(4, 2).T
    assert list(abs(estimates - 0.01) < 3 * errors) == [True, False, True, True]


@needs_data
@pytest.mark.longest
@pytest.mark.expects("irregular_experience", "at_bound")
def test_the_edges_of_spells_in_the_psid():
    fits = example("ends_of_spells")["main"](DATA / "psid_guvenen.csv")
    assert_quoted(*walks(fits)[::2], decimals=4)
    assert list(walks(fits)) == printed("0.0134 0.0007 0.0457 0.0025 0.0134 0.0007 0.0265 0.0072")


def test_sibling_correlations_come_back():
    script = example("sibling_correlations")
    result = script["main"](small=True)
    assert result.converged
    table = result.derived()
    for h in script["AGES"]:
        shared = 0.05 - 0.006 * h + 0.0003 * h**2 + 0.001 * h
        row = table.loc[f"correlation_at_{25 + h}"]
        assert abs(row["estimate"] - shared / (shared + 0.04 + 0.006 * h)) < 3 * row["std_error"]


@needs_data
@pytest.mark.longest
@pytest.mark.expects("far_from_normal")
def test_frisch_elasticities():
    fits = example("family_labour_supply")["main"](DATA / "psid_couples.csv", simulate=True)
    real, simulated = fits.values()
    assert_quoted(*real.params[["eta_c", "eta_h", "eta_w"]], decimals=2)
    assert ((simulated.params - real.params) / simulated.std_errors).abs().max() < 3.5
