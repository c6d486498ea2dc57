import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.io import loadmat
from scipy.stats import norm

import jaxcov
from jaxcov.models import (
    ByExperience,
    MeasurementError,
    Permanent,
    Persistent,
    Polynomial,
    Transitory,
)
from jaxcov.report.macro import discretize

HIP = {
    "var_alpha": 0.05,
    "var_beta": 0.0004,
    "cov_alpha_beta": -0.002,
    "rho": 0.8,
    "var_shock": 0.03,
    "var_transitory": 0.04,
}


@pytest.fixture
def stated(sty):
    """A result that has the model and the values given, on wagepan's dates."""

    def make(model, params):
        changes = {
            "model": model,
            "params": params,
            "cov": None,
            "flat": np.zeros((0, len(params))),
        }
        return jaxcov.Result(replace(sty._findings, flags={}, **changes))

    return make


def covariance(chain, early, late):
    """From the public arrays alone."""
    grid, transition, shares = chain.grid, chain.transition, chain.initial
    for step in transition[:early]:
        shares = shares @ step
    ahead = grid[late]
    for step in transition[early:late][::-1]:
        ahead = step @ ahead
    return shares @ (grid[early] * ahead) - (shares @ grid[early]) * (shares @ ahead)


def test_rouwenhorst_is_the_textbook_matrix():
    chain = discretize.rouwenhorst(0.6, np.array([1 / 0.64, 1.0]), 3)
    p = 0.8
    edge = [p**2, 2 * p * (1 - p), (1 - p) ** 2]
    middle = [p * (1 - p), p**2 + (1 - p) ** 2, p * (1 - p)]
    np.testing.assert_allclose(chain.transition[0], [edge, middle, edge[::-1]])
    np.testing.assert_allclose(chain.grid[0], np.array([-1, 0, 1]) * 2**0.5 * 1.25)


@pytest.mark.expects("fixed_types")
def test_tauchen_is_the_normals_mass_between_midpoints(sty):
    chain = sty.markov_chain(15, method="tauchen", stationary=True, accept="fixed_types").parts[
        "persistent"
    ]
    rho, sd = sty.params["rho"], sty.params["var_shock"] ** 0.5
    grid, half = chain.grid, np.diff(chain.grid)[0] / 2
    assert grid[-1] == pytest.approx(3 * sd / (1 - rho**2) ** 0.5)
    mass = np.diff(norm.cdf([grid[6] - half, grid[6] + half], rho * grid[3], sd))
    assert chain.transition[3, 6] == pytest.approx(mass[0])
    np.testing.assert_allclose(chain.initial @ chain.transition, chain.initial, atol=1e-14)


def test_the_joint_chain_has_the_fitted_covariances(sty):
    chain = sty.markov_chain()
    assert chain.grid.shape == (8, 63)
    np.testing.assert_allclose(chain.transition.sum(axis=2), 1)
    for row in sty.fitted_moments().itertuples():
        assert covariance(chain, row.s - 1980, row.t - 1980) == pytest.approx(row.fitted, rel=1e-10)
    np.testing.assert_allclose(
        chain.check()["chain"], sty.fitted_moments().sort_values(["s", "t"])["fitted"]
    )


def test_growth_becomes_two_fixed_types(stated):
    chain = stated(jaxcov.models.hip(), HIP).markov_chain(5)
    assert list(chain.parts) == ["alpha", "beta", "persistent", "transitory"]
    persistent = 0.8**4 * 0.03 * (1 + 0.8**2 + 0.8**4)
    assert covariance(chain, 2, 6) == pytest.approx(0.05 - 0.002 * 8 + 0.0004 * 12 + persistent)


@pytest.mark.parametrize("rho", [0.9, -0.5, 0.0, 1.0, 1.05])
def test_every_component_is_matched_exactly(stated, rho):
    model = (
        Permanent(walk=ByExperience([3]))
        + Persistent(variance=Polynomial(1), initial=True, ma=True)
        + Transitory(variance=Polynomial(1), ma=2)
        + MeasurementError()
    )
    params = {"var_alpha": 0.1, "var_walk[h=0-2]": 0.02, "var_walk[h=3+]": 0.005, "rho": rho}
    params |= {"var_initial": 0.2, "var_shock": 0.05, "var_shock[h^1]": -0.004, "theta": -0.3}
    params |= {"var_transitory": 0.03, "var_transitory[h^1]": 0.01, "ma[1]": 0.4, "ma[2]": -0.2}
    chain = stated(model, params | {"var_error": 0.5}).markov_chain(3)
    check = chain.check()
    assert check["model"].iloc[0] == pytest.approx(0.1 + 0.2 + 0.03 * 1.2)
    np.testing.assert_allclose(check["chain"], check["model"], rtol=1e-9)
    assert "Measurement error" in str(chain)
    for part in chain.parts.values():
        np.testing.assert_allclose(part.transition.sum(axis=2), 1)
        np.testing.assert_allclose(part.check()["gap"], 0, atol=1e-12)


def test_a_coarse_tauchen_chain_is_reported_and_a_fine_one_converges(stated):
    result = stated(jaxcov.models.hip(), HIP | {"rho": 0.98})
    with pytest.warns(jaxcov.JaxcovWarning, match="misses a covariance"):
        result.markov_chain(3, method="tauchen")
    # Rounding to a grid adds a twelfth of its squared step to each shock's variance.
    fine = result.markov_chain(101, method="tauchen", width=np.int64(5)).parts["persistent"]
    rounding = np.diff(fine.grid)[:, 0] ** 2 / 12 @ 0.98 ** (2 * np.arange(7, -1, -1))
    assert fine.check()["gap"].iloc[-1] == pytest.approx(rounding, rel=0.01)


@pytest.mark.expects("fixed_types")
def test_loadings_are_held_at_a_period_or_averaged(ar):
    p = ar.params
    levels = {y: p["var_alpha"] * p.get(f"p[{y}]", 1) ** 2 for y in range(1980, 1988)}
    chain = ar.markov_chain(stationary=True, accept="fixed_types", period=1984)
    long_run = p["lambda[1984]"] ** 2 * p["var_shock"] / (1 - p["rho"] ** 2)
    np.testing.assert_allclose(
        chain.check()["chain"], levels[1984] + long_run * p["rho"] ** np.arange(21)
    )
    averaged = ar.markov_chain().parts["alpha"]
    assert averaged.initial @ averaged.grid[0] ** 2 == pytest.approx(np.mean([*levels.values()]))


def test_cohorts_and_periods_choose_their_own_variances(labelled):
    parts = labelled.markov_chain(cohort="=1+2", period=1987).parts
    variances = {name: part.initial @ part.grid[0] ** 2 for name, part in parts.items()}
    assert variances["alpha"] == pytest.approx(labelled.params["var_alpha[cohort==1+2]"])
    assert variances["transitory"] == pytest.approx(labelled.params["var_transitory[1986]"])


def test_files_hold_the_same_arrays(sty, tmp_path):
    chain = sty.markov_chain({"persistent": 5, "alpha": 2})
    readers = {"json": lambda path: json.loads(path.read_text()), "npz": np.load, "mat": loadmat}
    for suffix, read in readers.items():
        chain.save(tmp_path / f"chain.{suffix}")
        arrays = read(tmp_path / f"chain.{suffix}")
        np.testing.assert_array_equal(arrays["transition"], chain.transition)
        np.testing.assert_array_equal(arrays["persistent_grid"], chain.parts["persistent"].grid)
        assert np.asarray(arrays["about"]).item() == str(chain)
    assert chain.grid.shape == (8, 30)


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"cov_alpha_beta": 0.1}, {}, "No Markov chain has these"),
        ({}, {"stationary": True}, "grows without limit"),
        ({}, {"stationary": True, "ages": 5}, "has no ages"),
        ({}, {"states": 1}, "at least 2"),
        ({}, {"states": {"walk": 3}}, "no part 'walk'"),
        ({}, {"method": "tauchan"}, "Did you mean 'tauchen'"),
        ({}, {"width": -1}, "positive number"),
        ({}, {"period": 1970}, "no period with data '1970'"),
        ({}, {"ages": 10**6}, "memory budget"),
    ],
)
def test_bad_requests_are_refused(stated, changes, options, message):
    with pytest.raises(jaxcov.JaxcovError, match=message):
        stated(jaxcov.models.hip(), HIP | changes).markov_chain(**options)


def test_seeing_the_last_quarter_gives_the_closed_forms(sty):
    quarterly, annual = sty.at_frequency("quarter", observed="last"), sty.params
    rho = annual["rho"] ** 0.25
    expected = annual.copy()
    expected["rho"], expected["var_shock"] = rho, annual["var_shock"] * (1 - rho**2) / (1 - rho**8)
    pd.testing.assert_series_equal(quarterly.params, expected, rtol=1e-7)
    by_delta = sty.delta_method("rho^0.25")["std_error"].item()
    assert quarterly.std_errors["rho"] == pytest.approx(by_delta, rel=1e-6)
    back = quarterly.at_frequency("year", observed="last")
    pd.testing.assert_frame_equal(back.cov, sty.cov, rtol=1e-5)
    pd.testing.assert_series_equal(back.params, sty.params, rtol=1e-5)


def test_annual_means_of_the_quarterly_process_have_the_annual_covariances(sty):
    quarterly = sty.at_frequency("quarter")
    chain = quarterly.markov_chain()
    assert chain.grid.shape[0] == 32
    table = chain.check()
    matrix = np.zeros((32, 32))
    matrix[table["age"], table["age"] + table["lag"]] = table["chain"]
    means = (matrix + np.triu(matrix, 1).T).reshape(8, 4, 8, 4).mean(axis=(1, 3))
    fitted = sty.fitted_moments()
    gaps = means[fitted["s"] - 1980, fitted["t"] - 1980] - fitted["fitted"]
    gap = quarterly.to_dict()["conversion"]["gap"]
    assert gaps.abs().max() / fitted["fitted"].max() == pytest.approx(gap)
    assert gap < 0.05


def test_a_conversion_needs_another_frequency(sty):
    with pytest.raises(jaxcov.JaxcovError, match="already by year"):
        sty.at_frequency("year")
