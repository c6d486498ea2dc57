"""The Gibbs sampler against data simulated here, from the model's definition."""

import itertools

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxcov
from jaxcov.likelihood.bayes.gibbs import GibbsSampler
from jaxcov.likelihood.bayes.hierarchy import DISPERSIONS
from jaxcov.likelihood.bayes.labels import draw_without_paths
from jaxcov.likelihood.bayes.mixtures import mixture_extras
from jaxcov.likelihood.bayes.panel_density import GibbsState, PanelDensity, lay_out
from jaxcov.likelihood.bayes.paths import PersonModel
from jaxcov.likelihood.bayes.process import GibbsProcess, GibbsShocks, term_order
from jaxcov.likelihood.bayes.space import build_space
from jaxcov.likelihood.surface import build_surface
from jaxcov.models import ByPeriod, Permanent, Persistent, Transitory
from jaxcov.runtime import compiling
from jaxcov.runtime.precision import in_float64

pytestmark = pytest.mark.expects("poor_mixing")

# Growth, variances by period with a tie, entry before and during the sample, a gap and a dropout.
MODEL = Permanent(growth=True) + Persistent(variance=ByPeriod(tie_last=True)) + Transitory()
WITH_INITIAL = (
    Permanent(growth=True)
    + Persistent(variance=ByPeriod(tie_last=True), initial=True)
    + Transitory()
)
ENTRY = np.array([-1, -1, 0, 0, 1, 1])
SEEN = np.array([[0] * 6, [1, 1, 1, 1, 0, 0], [1, 0, 1, 1, 1, 1], [1, 1, 1, 0, 1, 1]], bool)
EXPERIENCE = np.arange(-1, 3)[:, None] - ENTRY
LOGS = {"var_alpha": -2, "var_beta": -3, "var_shock[0]": -1, "var_shock[1]": -2}
LOGS |= {"var_transitory": -2, "shock.odds[2]": -1, "transitory.odds[2]": 0, "var_initial": 0}
PRIORS = {
    name: (f"lognormal({log}, 0.7)", stats.lognorm(0.7, 0, np.exp(log)))
    for name, log in LOGS.items()
}
PRIORS["rho"] = ("normal(0.6, 0.3)", stats.norm(0.6, 0.3))
PRIORS["corr_alpha_beta"] = ("uniform(-1, 0.5)", stats.uniform(-1, 1.5))
for shock in ("shock", "transitory"):
    PRIORS[f"{shock}.spread[2]"] = ("uniform(1, 4)", stats.uniform(1, 3))
    PRIORS[f"{shock}.shift[2]"] = ("normal(-1, 0.7)", stats.norm(-1, 0.7))
    PRIORS[f"{shock}.dispersion"] = ("lognormal(0, 0.4)", stats.lognorm(0.4))


def draw_shocks(random, p, name, shape):
    """With mean 0 and variance 1, and which of them came from the wider normal."""
    odds, spread, shift = (p.get(f"{name}.{kind}[2]", 0) for kind in ("odds", "spread", "shift"))
    share, centre = odds / (1 + odds), shift * spread
    wide = random.random(shape) < share
    raw = np.where(wide, centre, 0) + np.where(wide, spread, 1) * random.standard_normal(shape)
    variance = 1 - share + share * (centre**2 + spread**2) - (share * centre) ** 2
    return (raw - share * centre) / np.sqrt(variance), wide.astype(np.int8)


def draw_data(random, p):
    """Chain x period x person, from parameters that are chain x 1 x 1."""
    shape = (len(p["rho"]), *SEEN.shape)
    first, second = random.standard_normal((2, shape[0], 1, shape[2]))
    correlation = p["corr_alpha_beta"]
    beta = np.sqrt(p["var_beta"]) * (correlation * first + np.sqrt(1 - correlation**2) * second)
    z, persistent = draw_shocks(random, p, "shock", shape)
    variance = np.where(np.arange(4)[:, None] < 2, p["var_shock[0]"], p["var_shock[1]"])
    if "var_initial" in p:
        variance = np.where(EXPERIENCE == 0, p["var_initial"], variance)
    deviates, scales = None, (1, 1)
    if "shock.dispersion" in p:
        deviates = random.standard_normal((shape[0], 2, shape[2]))
        spreads = (p["shock.dispersion"], p["transitory.dispersion"])
        scales = [np.exp(d * deviates[:, [i]] - d**2 / 2) for i, d in enumerate(spreads)]
    z *= np.sqrt(variance * scales[0]) * (EXPERIENCE >= 0)
    for t in range(1, 4):
        z[:, t] += p["rho"][:, 0] * z[:, t - 1]
    noise, transitory = draw_shocks(random, p, "transitory", shape)
    y = np.sqrt(p["var_alpha"]) * first + beta * EXPERIENCE + z
    y += np.sqrt(p["var_transitory"] * scales[1]) * noise
    return y * SEEN, (persistent, transitory), deviates


@compiling.kernel
def sweep_twice(sampler, seed, y, state, sizes):
    """The second sweep reads the labels and the deviates that the first one leaves."""

    def one(key, y, state):
        own = eqx.tree_at(lambda each: each.panel.data.y, sampler, y)
        state, _ = jax.lax.scan(
            lambda state, key: own.step(key, state, np.eye(len(state.u)), sizes),
            state,
            jax.random.split(key),
        )
        return state.u, state.means, sampler.space._values(state.u)[0]

    return jax.vmap(one)(jax.random.split(jax.random.key(seed), len(y)), y, state)


@in_float64
def alternate(newton, collapsed_size, conditional_size, exaggeration=1.0, model=MODEL):
    """Geweke's test: new data given the parameters, then sweeps, must keep the prior.

    Returns z-scores for the first two moments of each parameter's prior quantile.
    """
    chains = 200
    rounds = 100
    period, person = np.nonzero(SEEN)
    frame = pd.DataFrame({"id": person, "time": period - 1, "h": EXPERIENCE[SEEN]})
    random = np.random.default_rng(0)
    frame["y"] = random.normal(size=len(frame))
    panel = jaxcov.Panel(frame, id="id", time="time", y="y", experience="h")
    surface = build_surface(model, panel.moments()._set)
    mixtures = (2, 2) if newton else (1, 2)
    extras = mixture_extras(mixtures) | (DISPERSIONS if newton else {})
    texts = {name: text for name, (text, _) in PRIORS.items() if "." not in name or name in extras}
    if model is MODEL:
        del texts["var_initial"]
    named = build_space(surface.bound, 1.0, texts, extras)
    order, data = term_order(model, surface.bound), lay_out(surface)
    priors = [PRIORS[name][1] for name in named.priors]
    root = 0.25 * np.eye(len(priors) + data.trends.shape[-1]) if newton else None
    density = PanelDensity(named.space, surface.bound.kernel, data, order, mixtures)
    sampler = GibbsSampler(named.space, density, root)
    values = np.column_stack([prior.rvs(chains, random_state=random) for prior in priors])
    u, means, kept = named.space.locate(values), np.zeros((chains, 1, 3)), []
    sizes = np.array([collapsed_size] * 3 + [conditional_size] * (2 + len(priors)), float)
    for number in range(rounds):
        y, *latent = draw_data(
            random, dict(zip(named.priors, values.T[..., None, None], strict=True))
        )
        # Under their flat prior the means wander, and the data must follow them.
        y = exaggeration * y + np.pad(means, ((0, 0), (0, 0), (1, 0))).swapaxes(1, 2) * SEEN
        found = sweep_twice(sampler, np.array(number), y, GibbsState(u, means, *latent), sizes)
        u, means, values = map(np.asarray, found)
        kept.append(values)
    scores = []
    for prior, draws in zip(priors, np.array(kept).T, strict=True):
        assert (np.diff(draws) != 0).mean() > 0.2
        quantile = prior.cdf(draws) - 0.5
        for centred in (quantile, quantile**2 - 1 / 12):
            scores.append(stats.ttest_1samp(centred.mean(axis=1), 0).statistic)
    return np.array(scores)


@pytest.mark.parametrize(
    ("newton", "collapsed", "conditional"), [(False, 0.4, 0), (True, 0, 0.8), (True, 0.6, 0)]
)
@pytest.mark.slow
def test_a_sweep_keeps_the_joint_distribution(newton, collapsed, conditional):
    assert np.abs(alternate(newton, collapsed, conditional)).max() < 3.7


@pytest.mark.parametrize(("collapsed", "conditional"), [(0, 0.8), (0.6, 0)])
@pytest.mark.slow
def test_so_it_does_with_an_initial_variance(collapsed, conditional):
    assert np.abs(alternate(True, collapsed, conditional, model=WITH_INITIAL)).max() < 3.7


@pytest.mark.slow
@pytest.mark.longest
@pytest.mark.parametrize("initial", [True, "stationary"])
def test_with_an_initial_variance_the_posterior_is_at_the_likelihoods_maximum(initial):
    model = Permanent() + Persistent(initial=initial) + Transitory()
    truth = {"var_alpha": 0.05, "rho": 0.6, "var_shock": 0.1, "var_transitory": 0.04}
    if initial is True:
        truth["var_initial"] = 0.3
    panel = jaxcov.simulate(model, truth, people=1500, periods=6, entries=[-1, 1, 3])
    posterior = jaxcov.fit(model, panel, method="gibbs", chains=2, draws=400)
    maximum = jaxcov.fit(model, panel, method="ml", intervals="wald")
    assert (abs(posterior.params - maximum.params) < 0.5 * maximum.std_errors).all()
    np.testing.assert_allclose(posterior.std_errors, maximum.std_errors, rtol=0.3)


@pytest.mark.slow
def test_that_test_sees_an_error_of_ten_percent():
    assert np.abs(alternate(True, 0.6, 0.8, exaggeration=1.1)).max() > 5


@in_float64
def test_labels_drawn_without_the_path_follow_the_posterior_by_enumeration():
    rho, y, seen, people = 0.8, np.array([0.1, 0, -1.4]), np.array([1, 0, 1], bool), 40_000
    weights, means = np.array([[0.7, 0.3], [0.8, 0.2]]), np.array([[0.2, -0.5], [0.1, -0.4]])
    variances, scales = np.array([[0.05, 0.6], [0.1, 0.9]]), np.array([1.3, 0.7])
    sizes = np.array([1.6, 1, 1])  # the first value has its own variance
    response = np.tril(rho ** np.subtract.outer(range(3), range(3)))[seen] * scales[0] * sizes
    exact = []
    for k, j in np.reshape([*itertools.product((0, 1), repeat=6)], (-1, 2, 3)):
        mean = response @ means[0, k] + scales[1] * means[1, j][seen]
        cov = response * variances[0, k] @ response.T
        cov += np.diag(scales[1] ** 2 * variances[1, j][seen])
        prior = weights[0, k].prod() * weights[1, j].prod()
        exact.append(prior * stats.multivariate_normal(mean, cov).pdf(y[seen]))

    tables = np.stack([np.log(weights), means, variances], axis=1)[..., None].repeat(3, -1)
    process = GibbsProcess(None, rho, *(GibbsShocks(*each) for each in tables), None)
    y, seen, sizes = (each[:, None].repeat(people, 1) for each in (y, seen, sizes))
    random, (k, j) = np.random.default_rng(0), np.zeros((2, 3, people), int)
    for _ in range(15):
        noise = y - scales[1] * means[1, j], seen, (), scales[1] ** 2 * variances[1, j]
        shocks = scales[0] * sizes * means[0, k], (scales[0] * sizes) ** 2 * variances[0, k]
        drawn = jax.jit(draw_without_paths)(
            process, PersonModel(*noise, *shocks), y, scales, sizes, random.random(y.shape)
        )
        k, j = map(np.asarray, drawn)
    counts = np.bincount(2 ** np.arange(6)[::-1] @ np.vstack([k, j]), minlength=64)
    assert stats.chisquare(counts, people * np.array(exact) / sum(exact)).pvalue > 0.01


@pytest.mark.slow
def test_variances_by_person_are_recovered_saved_and_simulated(tmp_path):
    random, shape = np.random.default_rng(3), (545, 8)
    truth = {"var_alpha": 0.05, "rho": 0.8, "var_shock": 0.04, "var_transitory": 0.05}
    truth |= {"shock.dispersion": 0.7, "transitory.dispersion": 1.2}
    z, noise = (
        np.sqrt(stats.lognorm(d, 0, mean * np.exp(-(d**2) / 2)).rvs((shape[0], 1), random))
        * random.standard_normal(shape)
        for mean, d in ((0.04, 0.7), (0.05, 1.2))
    )
    for t in range(1, 8):
        z[:, t] += 0.8 * z[:, t - 1]
    y = z + noise + random.normal(2, np.sqrt(0.05), (shape[0], 1))
    frame = pd.DataFrame(y).add_prefix("y").assign(id=range(shape[0]))
    panel = jaxcov.Panel(frame, id="id", y="y", wide=True)
    options = {"hierarchical": True, "chains": 2, "draws": 400, "warmup": 300}
    with pytest.warns(jaxcov.JaxcovWarning, match="effective"):
        jaxcov.fit("sty", panel, method="gibbs", **options).save(tmp_path / "fit.jaxcov")
    result = jaxcov.load_result(tmp_path / "fit.jaxcov")
    table = result.diagnostics().loc[list(truth)]
    assert (np.abs(table["mean"] - list(truth.values())) < 3 * table.sd).all()
    assert table.sd["transitory.dispersion"] < 0.15
    assert "transitory.dispersion" in str(jaxcov.table({"by person": result}))

    # Only a variance that lasts makes the sizes of distant changes go together.
    again = jaxcov.simulate(result, people=20_000, periods=8).to_frame()["y"].to_numpy()
    found, true = (np.abs(np.diff(each)) for each in (again.reshape(-1, 8), y))
    together = [np.corrcoef(each[:, :3].sum(1), each[:, 4:].sum(1))[0, 1] for each in (found, true)]
    assert together[0] == pytest.approx(together[1], abs=0.1)
    assert together[0] > 0.25


@pytest.mark.slow
def test_a_skewed_mixture_is_recovered():
    # wagepan's shape and the usual number of chains, so that the docs' run shares the kernels.
    random, shape = np.random.default_rng(2), (545, 8)
    truth = {"var_alpha": 0.05, "rho": 0.8, "var_shock": 0.02, "var_transitory": 0.08}
    shapes = {"transitory.odds[2]": 0.25, "transitory.spread[2]": 3, "transitory.shift[2]": -1}
    noise, _ = draw_shocks(random, shapes, "transitory", shape)
    z = np.sqrt(0.02) * random.standard_normal(shape)
    for t in range(1, 8):
        z[:, t] += 0.8 * z[:, t - 1]
    y = z + np.sqrt(0.08) * noise + random.normal(2, np.sqrt(0.05), (shape[0], 1))
    frame = pd.DataFrame(y).add_prefix("y").assign(id=range(shape[0]))
    panel = jaxcov.Panel(frame, id="id", y="y", wide=True)
    options = {"shocks": {"transitory": "mixture"}, "draws": 350, "warmup": 350}
    result = jaxcov.fit("sty", panel, method="gibbs", **options)
    many, _ = draw_shocks(random, shapes, "transitory", 10**6)
    truth |= {"transitory.weight[2]": 0.2, "transitory.skewness": stats.skew(many)}
    truth["transitory.kurtosis"] = stats.kurtosis(many, fisher=False)
    table = result.diagnostics().loc[list(truth)]
    assert (np.abs(table["mean"] - list(truth.values())) < 3 * table.sd).all()
    assert table.sd["transitory.skewness"] < 0.15 * abs(truth["transitory.skewness"])
    shown = jaxcov.table([result]).to_frame().loc["transitory.kurtosis"]
    np.testing.assert_allclose(shown, table.loc["transitory.kurtosis", ["mean", "sd"]], rtol=1e-3)
    assert (result.draws["transitory.sd[1]"] < result.draws["transitory.sd[2]"]).all()
