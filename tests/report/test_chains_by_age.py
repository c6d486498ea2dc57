"""Chains with `rho` by age, and from published values, against the process's own recursion."""

import json

import numpy as np
import pytest

import jaxcov
from jaxcov.cli import main
from jaxcov.models import ByExperience, ByPeriod, Permanent, Persistent, Polynomial, Transitory

STY = {"var_alpha": 0.058, "rho": 0.988, "var_shock": 0.015, "var_transitory": 0.061}
MODEL = Permanent() + Persistent(rho=Polynomial(2), variance=Polynomial(1)) + Transitory()
VALUES = {"var_alpha": 0.07, "rho": 0.7, "rho[h^1]": 0.025, "rho[h^2]": -0.0005}
VALUES |= {"var_shock": 0.05, "var_shock[h^1]": -0.001, "var_transitory": 0.15}
H = np.arange(30)
RHO = 0.7 + 0.025 * H - 0.0005 * H**2  # which passes 1 in middle age
SHOCK = 0.05 - 0.001 * H


def process(transitory=0.15, rho=RHO):
    """The covariances of earnings over 30 years."""
    z = [np.eye(30)[0]]
    for h in H[1:]:
        z.append(rho[h] * z[-1] + np.eye(30)[h])
    return 0.07 + np.array(z) * SHOCK @ np.array(z).T + transitory * np.eye(30)


def covariances(chain):
    """From the chain's three public arrays alone."""
    grid, transition, shares = chain.grid, chain.transition, chain.initial
    found = np.zeros((len(grid), len(grid)))
    for s in range(len(grid)):
        carried = shares * grid[s]
        for t in range(s, len(grid)):
            found[s, t] = found[t, s] = carried @ grid[t]
            carried = carried @ transition[t] if t < len(transition) else None
        shares = shares @ transition[s] if s < len(transition) else None
    return found


@pytest.mark.parametrize(
    ("method", "states", "tolerance"),
    [("rouwenhorst", 5, 1e-12), ("entropy", 15, 1e-6), ("tauchen", 61, 0.015)],
)
def test_the_chain_has_the_processes_covariances(method, states, tolerance):
    chain = jaxcov.markov_chain(MODEL, VALUES, states, ages=30, method=method, width=4)
    np.testing.assert_allclose(covariances(chain), process(), atol=tolerance)
    np.testing.assert_allclose(chain.check()["model"], process()[np.triu_indices(30)])


def test_each_ages_conditional_mean_is_its_own_rho():
    chain = jaxcov.markov_chain(MODEL, VALUES, ages=30).parts["persistent"]
    means = np.einsum("hij,hj->hi", chain.transition, chain.grid[1:])
    np.testing.assert_allclose(means, RHO[1:, None] * chain.grid[:-1], atol=1e-12)


@pytest.mark.parametrize(("step", "observed"), [(2, "mean"), (3, "mean"), (5, "last")])
def test_long_periods_are_exact(step, observed):
    chain = jaxcov.markov_chain(MODEL, VALUES, ages=30 // step, step=step, observed=observed)
    weights = np.full(step, 1 / step) if observed == "mean" else np.eye(step)[-1]
    to_long = np.kron(np.eye(30 // step), weights)
    np.testing.assert_allclose(covariances(chain), to_long @ process() @ to_long.T, atol=1e-12)


def test_long_periods_with_no_noise_to_spare_keep_the_variances_and_warn():
    with pytest.warns(jaxcov.JaxcovWarning, match="misses a covariance by 7%"):
        chain = jaxcov.markov_chain(MODEL, VALUES | {"var_transitory": 0}, ages=15, step=2)
    to_long = np.kron(np.eye(15), [0.5, 0.5])
    expected = to_long @ process(0) @ to_long.T
    np.testing.assert_allclose(np.diag(covariances(chain)), np.diag(expected))
    scale = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
    assert np.abs((covariances(chain) - expected) / scale).max() == pytest.approx(0.07, abs=0.005)


def test_bins_with_a_rho_of_zero_and_a_chain_that_stops_short_of_the_last():
    model = Permanent() + Persistent(rho=ByExperience([5, 6, 40]), variance=Polynomial(1))
    values = {"rho[h=0-4]": 0.8, "rho[h=5-5]": 0, "rho[h=6-39]": 0.9, "rho[h=40+]": 0.5}
    values |= {"var_alpha": 0.07, "var_shock": 0.05, "var_shock[h^1]": -0.001}
    expected = process(0, rho=np.r_[[0.8] * 5, 0, [0.9] * 24])
    chain = jaxcov.markov_chain(model, values, ages=30)
    np.testing.assert_allclose(covariances(chain), expected, atol=1e-12)
    last = jaxcov.markov_chain(model, values, ages=10, step=3, observed="last")
    np.testing.assert_allclose(covariances(last), expected[2::3, 2::3], atol=1e-12)


def test_published_values_give_the_chain_of_a_fit_with_them(sty):
    fitted = sty.markov_chain(5, ages=8, mean_one=True)
    given = jaxcov.markov_chain("sty", sty.params, 5, ages=8, mean_one=True)
    np.testing.assert_allclose(given.grid, fitted.grid)
    np.testing.assert_allclose(given.transition, fitted.transition)


def test_a_stationary_chain_with_a_fixed_value_and_a_published_mixture():
    model = jaxcov.Model([Persistent(shocks="mixture")]).restrict(fix={"rho": 0.8})
    values = {"var_shock": 0.036, "shock.odds[2]": 0.25, "shock.spread[2]": 2, "shock.shift[2]": 0}
    chain = jaxcov.markov_chain(model, values, 21, stationary=True, method="entropy")
    assert chain.initial @ chain.grid**2 == pytest.approx(0.1)
    shock = chain.grid - 0.8 * chain.grid[:, None]
    kurtosis = chain.initial @ (chain.transition * shock**4).sum(axis=1) / 0.036**2
    assert kurtosis == pytest.approx(3 * (0.8 + 0.2 * 16) / (0.8 + 0.2 * 4) ** 2, rel=0.02)


@pytest.mark.parametrize(
    ("model", "values", "options", "message"),
    [
        ("sty", STY, {}, "needs its length"),
        ("sty", STY | {"rh": 1}, {"ages": 5}, "'rh'"),
        ("hip", STY, {"ages": 5}, "needs a value for var_beta"),
        ("sty", STY | {"var_shock": -1}, {"ages": 5}, "var_shock is negative. Change"),
        ("sty", STY | {"rho": np.nan}, {"ages": 5}, "finite number"),
        ("sty", STY | {"rho": 1e9}, {"ages": 40}, "not finite"),
        ("cht", STY | {"var_walk": 0, "rho": 1.2}, {"ages": 5}, "rho must lie in"),
        ("sty", STY, {"ages": 10**7}, "fewer ages"),
        ("sty", STY, {"ages": 5, "unit": "week"}, "week"),
        ("guvenen", STY, {"ages": 5}, "varies by period or cohort"),
        (Persistent(rho=ByPeriod()), STY, {"ages": 5}, "varies by period or cohort"),
        ("bpp", STY, {"ages": 5}, "one variable"),
        (MODEL, VALUES, {"stationary": True}, "rho depends on experience"),
        (MODEL, VALUES, {"ages": 60}, "var_shock is negative at experience 51"),
        (
            Persistent(rho=Polynomial(1), ma=True),
            {"rho": 0.8, "rho[h^1]": 0.01, "var_shock": 1, "theta": 0.2},
            {"ages": 5},
            "ARMA whose rho varies",
        ),
    ],
)
def test_refusals_name_the_cause(model, values, options, message):
    with pytest.raises(jaxcov.JaxcovError, match=message):
        jaxcov.markov_chain(model, values, **options)


def test_the_command_takes_published_values(tmp_path, capsys):
    params = tmp_path / "values.json"
    params.write_text(json.dumps(STY | {"rho": 0.5}))
    out = tmp_path / "chain.npz"
    given = ["chain", "--model", "sty", "--params", str(params), "--param", "rho=0.988"]
    assert not main([*given, "--ages", "6", "--unit", "quarter", "--out", str(out)])
    assert "by quarter, ages 0 to 5" in capsys.readouterr().out
    np.testing.assert_allclose(np.load(out)["grid"], jaxcov.markov_chain("sty", STY, ages=6).grid)

    for arguments, message in [
        (["chain"], "Give a saved fit"),
        ([*given, "results"], "do not go with it"),
        ([*given, "--ages", "6", "--at-period", "1980"], "go with a saved fit"),
        ([*given, "--ages", "6", "--out", str(params)], "values.json"),
    ]:
        assert main(arguments)
        assert message in capsys.readouterr().err
    assert json.loads(params.read_text())["rho"] == 0.5
