"""Simulated moments, against closed forms, published figures and the coverage of intervals."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxcov
from jaxcov.cli import main
from jaxcov.models import Permanent, Transitory
from jaxcov.smm.jacobian import settled_jacobian
from jaxcov.smm.search import Scales

pytestmark = pytest.mark.expects("no_standard_errors", "not_converged", "not_identified")

KMV = {"fast.rate": 0.07987, "fast.decay": 0.7616, "fast.sd": 1.7352}
KMV |= {"slow.rate": 0.00656, "slow.decay": 0.00939, "slow.sd": 1.5259}
KMV_TARGETS = {"var": 0.7, "var_change[1]": 0.23, "var_change[4]": 0.46}
KMV_TARGETS |= {"kurt_change[1]": 17.8, "kurt_change[4]": 11.6}
KMV_TARGETS |= {"within_10[1]": 0.54, "within_20[1]": 0.71, "within_50[1]": 0.86}


class Windfall(jaxcov.Component):
    def parameters(self, cells):
        return [
            jaxcov.Parameter("chance", start=(0.02, 0.5), lower=0, upper=1),
            jaxcov.Parameter("size", start=(0.1, 2), lower=0),
        ]

    def simulate(self, params, key, h, parts):
        one, other = jax.random.split(key)
        hit = jax.random.uniform(one, h.shape) < params["chance"]
        return jnp.where(hit, params["size"] * jax.random.normal(other, h.shape), 0)


def windfall_facts(chance, size):
    """A change holds no windfall, one or two."""
    small = 2 * stats.norm.cdf(0.5 / size / np.sqrt([1, 2])) - 1
    within = stats.binom.pmf([0, 1, 2], 2, chance) @ [1, *small]
    return np.array([chance * size**2, 1.5 / chance + 1.5, within])


NAMES, ERRORS = ["var", "kurt_change[1]", "within_50[1]"], np.array([0.01, 0.5, 0.01])
PUBLISHED = pd.DataFrame({"fact": NAMES, "value": windfall_facts(0.2, 1.0), "std_error": ERRORS})


def fit_windfall(**options):
    options = {"targets": PUBLISHED, "periods": 2, "simulated_people": 60_000} | options
    return jaxcov.fit(Windfall(), method="smm", **options)


@pytest.fixture(scope="module")
def windfall():
    return fit_windfall()


def wide(panel):
    return panel.to_frame().pivot(index="id", columns="time", values="y").to_numpy()


def kmv_facts(params, people):
    y = wide(jaxcov.simulate("kmv", params, people=people, periods=5, seed=5))
    changes = [(y[:, lag:] - y[:, :-lag]).ravel() for lag in (1, 4)]
    shapes = [f(d) for f in (np.var, lambda d: stats.kurtosis(d) + 3) for d in changes]
    return np.array([y.var(), *shapes, *((abs(changes[0]) < b).mean() for b in (0.1, 0.2, 0.5))])


@pytest.mark.slow
def test_a_users_simulator_is_recovered_with_no_start(windfall):
    assert windfall.converged
    np.testing.assert_allclose(windfall.params, [0.2, 1.0], rtol=0.03)
    exact = windfall_facts(*windfall.params)
    table = windfall.fitted_moments()
    assert (abs(table.fitted - exact) < 4 * table.simulation_error).all()


@pytest.mark.slow
def test_slopes_through_jumps_and_shares_are_those_of_the_closed_form(windfall):
    # Automatic derivatives would give 0 for `chance`, and for the share.
    at, steps = windfall.params.to_numpy(), 1e-6 * np.eye(2)
    slopes = np.array([windfall_facts(*at + h) - windfall_facts(*at - h) for h in steps]) / 2e-6
    exact = np.sqrt(np.diag(np.linalg.inv(slopes / ERRORS**2 @ slopes.T)))
    np.testing.assert_allclose(windfall.std_errors, exact, rtol=0.15)


@pytest.mark.parametrize("targets", [4, 30])
@pytest.mark.parametrize(("faintest", "found"), [(0, (0, 0.06)), (0.1, (0.9, 1))])
def test_a_faint_slope_is_told_from_noise(targets, faintest, found):
    random, plain = np.random.default_rng(0), np.ones(4)
    scales, full = Scales(plain < 0, plain, *[-9 * plain, 9 * plain] * 2), []
    for _ in range(200):
        slopes = np.linalg.qr(random.normal(size=(targets, 4))).Q * [1, 1, 1, faintest]
        slopes = slopes @ stats.ortho_group.rvs(4, random_state=random)
        noisy = slopes + random.normal(0, 0.08 / targets**0.5, (11, targets, 4))
        kept = settled_jacobian(lambda k, own=noisy: lambda x: x @ own[k].T, scales, 0 * plain)
        full.append(np.linalg.matrix_rank(kept, 1e-9) == 4)
    assert found[0] <= np.mean(full) <= found[1]


@pytest.mark.slow
def test_errors_allow_for_the_simulation(windfall):
    precise = fit_windfall(targets=PUBLISHED.assign(std_error=ERRORS / 1e3))
    assert (precise.std_errors > 30 * windfall.std_errors / 1e3).all()
    assert (abs(precise.params - [0.2, 1.0]) < 4 * precise.std_errors).all()


@pytest.mark.slow
def test_targets_with_no_errors_give_none_and_say_why():
    result = fit_windfall(targets=PUBLISHED[["fact", "value"]])
    assert result.std_errors.isna().all()
    assert "no_standard_errors" in [warning.code for warning in result.warnings]


@pytest.mark.slow
def test_a_checkpoint_resumes_and_a_saved_result_loads(windfall, tmp_path):
    first = fit_windfall(checkpoint=tmp_path / "fit")
    files = {p: p.stat().st_mtime_ns for p in (tmp_path / "fit").rglob("*.npz")}
    next(iter(files)).unlink()
    again = fit_windfall(checkpoint=tmp_path / "fit")
    assert first.params.equals(windfall.params)
    assert again.params.equals(windfall.params)
    assert sum(p.stat().st_mtime_ns != was for p, was in files.items()) == 1
    windfall.save(tmp_path / "result.jaxcov")
    loaded = jaxcov.load_result(tmp_path / "result.jaxcov")
    assert loaded.fitted_moments().equals(windfall.fitted_moments())
    assert str(loaded) == str(windfall)


@pytest.mark.slow
def test_a_checkpoint_of_another_path_is_run_again(windfall, tmp_path):
    fit_windfall(checkpoint=tmp_path, max_iterations=1)
    for path in (tmp_path / "round-0").glob("*.npz"):
        rows = dict(np.load(path))
        np.savez(path, **rows | {"asked": rows["asked"] + 1, "values": 0 * rows["values"]})
    assert fit_windfall(checkpoint=tmp_path).params.equals(windfall.params)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"targets": {"var": 1, "cov[3]": 1}, "periods": 3}, r"3 periods.*cov\[3\]"),
        ({"targets": {"var": 1}, "periods": 2}, "2 free parameters, but there are only 1"),
        ({"targets": {"var": 1, "kurtosis[1]": 3}}, "kurtosis"),
        ({"targets": {"var": 1, "cov[1]": 0}}, r"cov\[1\] needs a value other than 0"),
        ({"targets": {"var": 1, "var_change": 1}}, "takes a lag"),
        ({"unconstrained": True}, "does not apply"),
        ({"targets": {"var": 1, "within_10[1]": 23}}, r"within_10\[1\] is 23.*per cent"),
        ({"targets": {"var": 1, "rank_corr[1]": 80}}, "between -1 and 1"),
        ({"targets": {"var": 1, "kurt_change[1]": 0.4}}, "at least 1"),
        ({"targets": {"var": 1, "cov[1000]": 0.1}, "periods": None}, "the limit is 120"),
        (
            {"targets": {"var": 1, "no_earnings": 0.1}, "simulated_people": 200, "periods": 4},
            "cannot produce the target no_earnings",
        ),
    ],
)
def test_refusals(options, cause):
    with pytest.raises(jaxcov.JaxcovError, match=cause):
        fit_windfall(**options)


def test_other_methods_point_to_this_one(wagepan):
    with pytest.raises(jaxcov.JaxcovError, match=r"can only be simulated.*smm"):
        jaxcov.fit("kmv", wagepan)


@pytest.mark.slow
def test_the_command_names_what_the_targets_cannot_separate(tmp_path, capsys):
    facts = ["var", "var_change[1]", "cov[1]", "cov[2]"]
    targets = pd.DataFrame({"fact": facts, "value": [0.5, 0.4, 0.3, 0.3], "std_error": 0.01})
    targets.to_csv(tmp_path / "t.csv", index=False)
    flags = [
        "--model",
        "permanent-transitory",
        "--method",
        "smm",
        "--simulated-people",
        "40000",
        "--json",
    ]
    flags += ["--fix", "var_walk=0", "--out", str(tmp_path / "out")]
    assert main(["fit", "--targets", str(tmp_path / "t.csv"), *flags]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed["params"]["var_alpha"] == pytest.approx(0.3, abs=0.01)
    assert "cov[2]" in (tmp_path / "out" / "report.html").read_text()

    twice = Permanent() + Transitory(name="a") + Transitory(name="b")
    result = jaxcov.fit(twice, targets=targets, method="smm", simulated_people=40_000)
    assert result.std_errors.isna().tolist() == [False, True, True]
    assert "not_identified" in [warning.code for warning in result.warnings]


@pytest.mark.slow
def test_a_cluster_gives_the_same_fit(windfall):
    from distributed import Client

    local = {"protocol": "tcp", "host": "127.0.0.1", "dashboard_address": None}
    with Client(n_workers=1, processes=False, **local) as client:
        assert fit_windfall(client=client).params.equals(windfall.params)


@pytest.mark.slow
def test_kmvs_parameters_give_the_facts_of_an_independent_simulation():
    expected = [0.7, 0.229, 0.462, 16.2, 13.1, 0.554, 0.665, 0.846]
    np.testing.assert_allclose(kmv_facts(KMV, 2 * 10**6), expected, rtol=0.015)


@pytest.mark.slow
def test_kmvs_targets_are_matched_on_a_fresh_million():
    result = jaxcov.fit("kmv", targets=KMV_TARGETS, method="smm")
    gaps = kmv_facts(result.params, 10**6) / list(KMV_TARGETS.values()) - 1
    assert gaps @ gaps < 0.005


@pytest.mark.slow
def test_gkos_gives_the_papers_lifetime_earnings():
    earnings = np.exp(wide(jaxcov.simulate("gkos", people=100_000, periods=31)))
    lifetime = np.nansum(earnings, axis=1)
    lifetime = lifetime[lifetime >= 50]
    low, middle, high = np.quantile(lifetime, [0.1, 0.5, 0.9])
    found = [np.log(lifetime).std(), high / low, middle / low]
    np.testing.assert_allclose(found, [1.06, 15.7, 4.53], rtol=0.025)
    variances = [np.log(each[each > 1.885]).var() for each in earnings.T[::15]]
    np.testing.assert_allclose(variances, [0.46, 0.70, 1.10], rtol=0.03)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shocks", "shape"),
    [
        ("mixture", {"odds[2]": 0.25, "spread[2]": 4, "shift[2]": -0.3}),
        ("arch", {"arch": 0.35}),
    ],
)
@pytest.mark.longest
def test_intervals_cover(shocks, shape):
    truth = {"var_alpha": 0.1, "var_transitory": 0.08}
    truth |= {f"transitory.{name}": value for name, value in shape.items()}
    targets = ["var", "var_change[1]", "cov[2]", "size_corr[1]", "size_change_corr[1]"]
    targets += ["kelley_change[1]", "crow_change[1]", "within_10[1]", "within_50[1]"]
    study = jaxcov.montecarlo(
        Permanent() + Transitory(shocks=shocks),
        truth,
        people=2000,
        periods=6,
        replicates=60,
        methods={"smm": {"targets": targets, "simulated_people": 10_000}},
        single_start=True,
    )
    table = study.tidy()
    assert (table.coverage_all >= 0.88).all()  # a replicate with no interval is a miss
    assert (abs(table.bias) < 0.5 * table.rmse).all()


@pytest.mark.slow
def test_a_posteriors_mixture_reaches_its_simulations(wagepan):
    posterior = jaxcov.fit("sty", wagepan, method="gibbs", mixture={"transitory": 2}, draws=300)
    growth = np.diff(wide(jaxcov.simulate(posterior, people=20_000)))
    # Growth holds two transitory shocks, and the rest of it is normal.
    excess = posterior.draws["transitory.kurtosis"].median() - 3
    implied = 2 * excess * (posterior.params["var_transitory"] / growth.var()) ** 2
    assert stats.kurtosis(growth.ravel()) == pytest.approx(implied, rel=0.1)
    assert implied > 5
    with pytest.warns(jaxcov.JaxcovWarning, match="normal"):
        posterior.markov_chain(5)
