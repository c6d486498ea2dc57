import json
import shlex
import sys

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.signal import lfilter

import jaxcov
from jaxcov import JaxcovError
from jaxcov.cli import main
from jaxcov.likelihood.bayes import mixing
from jaxcov.likelihood.bayes.priors import log_density, parse_prior

pytestmark = pytest.mark.expects("not_converged", "poor_mixing")

# So few people that the priors, the Jacobians and the means all move the posterior. With
# wagepan's number of periods, most kernels are those that other tests compile.
PEOPLE, PERIODS = 15, 8
PRIORS = {
    "var_alpha": "lognormal(-2, 1)",
    "rho": "beta(4, 2)",
    "var_shock": "gamma(2, 0.05)",
    "var_transitory": "inverse_gamma(3, 0.2)",
}
SAME_IN_SCIPY = [
    stats.lognorm(1, scale=np.exp(-2)),
    stats.beta(4, 2),
    stats.gamma(2, scale=0.05),
    stats.invgamma(3, scale=0.2),
]
DRAWS = {"mh": 4000, "nuts": 500, "gibbs": 1000}


def small_table(seed=0):
    random = np.random.default_rng(seed)
    shocks, noise = random.normal(0, 0.3, (2, PEOPLE, PERIODS))
    return lfilter([1], [1, -0.7], shocks) + noise + random.normal(1, 0.3, (PEOPLE, 1))


def panel_of(y):
    frame = pd.DataFrame(y).add_prefix("y").assign(id=range(len(y)))
    return jaxcov.Panel(frame, id="id", y="y", wide=True)


def sample(method, y=None, **options):
    options = {"priors": PRIORS, "draws": DRAWS[method]} | options
    return jaxcov.fit("sty", panel_of(small_table() if y is None else y), method=method, **options)


@pytest.fixture(scope="module")
def fits():
    pytest.importorskip("blackjax")
    return {method: sample(method) for method in DRAWS}


@pytest.fixture(scope="module")
def exact():
    """The posterior by weighting draws from the prior, with the means integrated out by hand."""
    y, t = small_table(), np.arange(PERIODS)
    draws = np.array([each.rvs(200_000, random_state=i) for i, each in enumerate(SAME_IN_SCIPY)])
    alpha, rho, shock, noise = draws[:, :, None, None]
    carry = np.tril(rho ** np.abs(t[:, None] - t))
    cov = alpha + shock * carry @ carry.swapaxes(1, 2) + noise * np.eye(PERIODS)
    deviance = np.linalg.slogdet(cov)[1] + (np.linalg.inv(cov) * np.cov(y.T)).sum(axis=(1, 2))
    weights = np.exp(-(PEOPLE - 1) / 2 * (deviance - deviance.min()))
    weights /= weights.sum()
    mean = draws @ weights
    squares = (draws - mean[:, None]) ** 2
    return mean, np.sqrt(squares @ weights), np.sqrt(squares @ weights**2)


@pytest.mark.parametrize("method", DRAWS)
@pytest.mark.slow
def test_each_sampler_finds_the_exact_posterior(fits, exact, method):
    (mean, sd, error), table = exact, fits[method].diagnostics()
    assert fits[method].converged
    assert (table.mc_error < 0.06 * sd).all()
    assert (np.abs(table["mean"] - mean) < 3.5 * np.hypot(table.mc_error, error)).all()
    np.testing.assert_allclose(table.sd, sd, rtol=0.1)
    np.testing.assert_allclose(fits[method].means["mean"], small_table().mean(axis=0), atol=0.03)


@pytest.mark.parametrize("pair", [("mh", "nuts"), ("mh", "gibbs"), ("nuts", "gibbs")])
@pytest.mark.slow
def test_the_samplers_agree_within_simulation_error(fits, pair):
    one, other = (fits[method].diagnostics() for method in pair)
    assert (
        np.abs(one["mean"] - other["mean"]) < 3.5 * np.hypot(one.mc_error, other.mc_error)
    ).all()


@pytest.mark.parametrize("method", DRAWS)
@pytest.mark.slow
def test_other_data_priors_and_lengths_compile_nothing(fits, method, caplog):
    with jax.log_compiles():
        short = sample(method, small_table(1), priors={}, draws=20, seed=3)
    assert not [record for record in caplog.records if "Compiling" in record.message]
    assert {"poor_mixing", "not_converged"} & {warning.code for warning in short.warnings}
    again = sample(method, small_table(1), priors=short.priors, draws=20, seed=3)
    pd.testing.assert_frame_equal(again.draws, short.draws)
    assert not sample(method, small_table(1), priors={}, draws=20).draws.equals(short.draws)


def test_bounds_and_strong_priors_are_obeyed():
    priors = {"var_shock": "normal(0.3, 0.001)"}
    result = sample("gibbs", priors=priors, bounds={"rho": (None, 0.1)}, draws=200)
    assert result.draws.rho.max() < 0.1
    assert result.params["var_shock"] == pytest.approx(0.3, abs=0.001)
    assert result.std_errors["var_shock"] == pytest.approx(0.001, rel=0.2)


@pytest.mark.slow
def test_a_posterior_is_summarised_saved_and_exported_from_its_draws(fits, tmp_path):
    result = fits["gibbs"]
    draws = result.draws
    np.testing.assert_allclose(result.params, draws.mean())
    np.testing.assert_allclose(result.std_errors, draws.std())
    np.testing.assert_allclose(result.conf_int(level=0.8), draws.quantile([0.1, 0.9]).T)
    ratio = result.delta_method("var_shock / var_alpha").iloc[0]
    assert ratio.upper == pytest.approx((draws.var_shock / draws.var_alpha).quantile(0.975))
    assert result.pvalues.isna().all()
    assert result.wald_test("rho = 1").p_value is None
    assert len(result.plot.draws().axes) == 4
    result.save(tmp_path / "posterior.json")
    loaded = jaxcov.load_result(tmp_path / "posterior.json")
    assert str(loaded) == str(result)
    pd.testing.assert_frame_equal(loaded.diagnostics(), result.diagnostics())
    np.testing.assert_array_equal(loaded.to_arviz().posterior["rho"], draws.rho.unstack())


@pytest.mark.parametrize(("memory", "offset"), [(0.0, 0), (0.9, 0), (0.5, 1)])
def test_r_hat_and_effective_sizes_are_arvizs(memory, offset):
    arviz = pytest.importorskip("arviz")
    draws = lfilter([1], [1, -memory], np.random.default_rng(0).standard_t(4, (4, 1001)))
    draws[0] += offset
    assert mixing.r_hat(draws) == pytest.approx(float(arviz.rhat(draws)), rel=1e-5)
    assert mixing.bulk_size(draws) == pytest.approx(float(arviz.ess(draws)), rel=0.02)
    tails = float(arviz.ess(draws, method="tail", prob=(0.05, 0.95)))
    assert mixing.tail_size(draws) == pytest.approx(tails, rel=0.02)


def test_an_autoregressions_effective_size_and_standard_error_are_theorys():
    draws = lfilter([1], [1, -0.6], np.random.default_rng(0).standard_normal((4, 5000)))
    size = draws.size * (1 - 0.6) / (1 + 0.6)
    assert mixing.bulk_size(draws) == pytest.approx(size, rel=0.1)
    assert mixing.effective_size(draws) == pytest.approx(size, rel=0.1)
    sd = (1 - 0.6**2) ** -0.5
    assert mixing.monte_carlo_error(draws) == pytest.approx(sd / size**0.5, rel=0.05)


def test_one_chain_is_judged_by_its_halves():
    steady = np.random.default_rng(0).standard_normal((1, 1001))
    assert mixing.r_hat(steady) < 1.01
    assert mixing.r_hat(steady + np.linspace(0, 3, 1001)) > 1.1
    assert mixing.r_hat(steady[:, :10]) < np.inf


@pytest.mark.parametrize("places", [[0.3], [0.3, 0.3], [0.3, 0.4]])
def test_chains_that_never_move_have_not_converged(places):
    draws = np.repeat(np.array(places)[:, None], 1000, axis=1)
    assert mixing.r_hat(draws) == np.inf
    assert mixing.bulk_size(draws) == mixing.tail_size(draws) == 1


@pytest.mark.parametrize(
    ("text", "same"),
    [
        *zip(PRIORS.values(), SAME_IN_SCIPY, strict=True),
        ("Normal(0.3,2e-1)", stats.norm(0.3, 0.2)),
        ("uniform(0, 2)", stats.uniform(0, 2)),
    ],
)
def test_priors_are_scipys(text, same):
    values, prior = np.array([0.05, 0.3, 0.8]), parse_prior("x", text)
    with jax.enable_x64(True):
        found = np.asarray(log_density(np.tile(prior.coefficients, (3, 1)), values))
    np.testing.assert_allclose(np.diff(found), np.diff(same.logpdf(values)), atol=1e-12)
    assert prior.support == same.support()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--model ar", "cannot take the model ar"),
        ("--model hip --fix var_beta=0", "var_beta is fixed at 0"),
        ("--model hip --prior cov_alpha_beta=normal(0,1)", "Did you mean 'corr_alpha_beta'"),
        ("--model sty --prior rho=normal(1)", "a family and two numbers"),
        ("--model sty --prior rho=normal(1,0)", "the second above 0"),
        ("--model sty --prior rho=cauchy(0,1)", "no family of priors 'cauchy'"),
        ("--model sty --prior var_shock=uniform(-2,-1)", "leaves var_shock no room"),
        ("--model sty --mixture walk=2", "no shock 'walk'"),
        ("--model sty --mixture 0", "at least 1"),
        ("--model sty --draws 3", "draws must be"),
        ("--model sty --unconstrained", "--unconstrained does not apply"),
        ("--model sty --cluster educ", "cannot honour --cluster"),
        ("--model sty --person-weight educ", "cannot honour --person-weight"),
    ],
)
def test_bad_input_is_refused(flags, message, capsys):
    assert main(shlex.split(f"fit example:wagepan --method gibbs {flags}")) == 2
    assert message in capsys.readouterr().err


def test_without_the_extra_the_message_names_it(monkeypatch):
    for name in ("blackjax", "arviz"):
        monkeypatch.setitem(sys.modules, name, None)
    with pytest.raises(JaxcovError, match=r"pip install \"\.\[bayes\]\""):
        sample("nuts")
    result = sample("gibbs", draws=20)
    with pytest.raises(JaxcovError, match=r"pip install \"\.\[bayes\]\""):
        result.to_arviz()


def test_the_command_passes_the_samplers_flags(tmp_path, capsys):
    panel_of(small_table()).to_frame().to_csv(tmp_path / "panel.csv", index=False)
    flags = "--id id --time time --y y --model sty --method gibbs --json --draws 1500 --warmup 200"
    flags += " --seed 5 --prior rho=uniform(0,1)"
    assert main(["fit", str(tmp_path / "panel.csv"), *shlex.split(flags)]) == 0
    record = json.loads(capsys.readouterr().out)
    same = sample("gibbs", priors={"rho": "uniform(0, 1)"}, draws=1500, warmup=200, seed=5)
    assert record["params"] == pytest.approx(same.params.to_dict(), rel=1e-4)
    assert record["priors"]["rho"] == "uniform(0, 1)"
    assert set(record["r_hat"]) == set(record["params"])
