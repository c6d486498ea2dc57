"""Variances and effects that depend on columns of the panel."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxcov
from jaxcov import JaxcovError, Parameter
from jaxcov.api.result import fit_of
from jaxcov.models import ByCovariates, Covariate, Effect, Permanent, Persistent, Transitory
from jaxcov.people.places import place_in_spell

QUICK = {"se": "sandwich", "intervals": "wald"}
YEARS = np.arange(2001, 2007)
LINEAR = Permanent() + Persistent(variance=ByCovariates("moved")) + Transitory()
TRUTH = {
    "var_alpha": 0.1,
    "rho": 0.8,
    "var_shock": 0.03,
    "var_shock[moved]": 0.12,
    "var_transitory": 0.04,
}
CURVED = (Permanent() + Persistent() + Transitory()).restrict(
    parameters=[Parameter("a", start=-3), Parameter("b", start=0)],
    covariates=["size"],
    tie={"var_shock": "exp(a + b * size)"},
)


def drawn(people, seed=0, gaps=0.15):
    """People move at rates that differ by year, and the variance of their shocks follows."""
    random = np.random.default_rng(seed)
    shape = (people, len(YEARS))
    moved = random.random(shape) < [0.1, 0.6, 0.1, 0.3, 0.8, 0.1]
    shocks = random.normal(size=shape) * np.sqrt(0.03 + 0.12 * moved)
    y = shocks @ response(0.8).T + random.normal(size=shape) * 0.2
    y += random.normal(size=(people, 1)) * 0.1**0.5
    y[:, 1:][random.random((people, len(YEARS) - 1)) < gaps] = np.nan
    columns = {
        "id": np.arange(people)[:, None],
        "year": YEARS,
        "y": y,
        "moved": 1.0 * moved,
        "size": moved + random.integers(0, 3, (people, 1)) / 2,
        "weight": random.uniform(1, 3, (people, 1)),
    }
    return pd.DataFrame({k: np.broadcast_to(v, shape).ravel() for k, v in columns.items()})


def response(rho):
    lag = YEARS[:, None] - YEARS
    return np.where(lag >= 0, rho ** np.abs(lag), 0)


def panel_of(frame, **options):
    return jaxcov.Panel(frame, id="id", time="year", y="y", **options)


def wide(frame, column):
    return frame.pivot(index="id", columns="year", values=column).to_numpy()


def own_covariances(frame, params):
    """Each person's covariance matrix, written out."""
    if "a" in params:
        variance = np.exp(params["a"] + params["b"] * wide(frame, "size"))
    else:
        variance = params["var_shock"] + params["var_shock[moved]"] * wide(frame, "moved")
    effect = response(params["rho"])
    built_up = np.einsum("sr,ir,tr->ist", effect, variance, effect)
    return params["var_alpha"] + built_up + params["var_transitory"] * np.eye(len(YEARS))


@pytest.fixture(scope="module")
def frame():
    return drawn(600)


@pytest.mark.parametrize("model", [LINEAR, CURVED], ids=["linear", "curved"])
@pytest.mark.parametrize("differences", [False, True])
def test_a_moment_is_the_weighted_mean_of_its_own_peoples_covariances(frame, model, differences):
    moments = panel_of(frame, person_weight="weight").moments(differences=differences)
    result = jaxcov.fit(model, moments, se=None, fix={"rho": 0.8})
    covariances = own_covariances(frame, {"var_alpha": 0} | result.params.to_dict())
    y = wide(frame, "y")
    if differences:
        covariances = np.diff(np.diff(covariances, axis=1), axis=2)
        y = np.diff(y)
    seen = ~np.isnan(y)
    weight = wide(frame, "weight")[:, :1, None] * seen[:, :, None] * seen[:, None]
    means = (weight * covariances).sum(axis=0) / weight.sum(axis=0)
    expected = means[np.triu_indices(len(means))]
    np.testing.assert_allclose(result.fitted_moments()["fitted"], expected, rtol=1e-9)
    function = model.moment_function(moments)
    values = result.params[list(function.names)].to_numpy()
    np.testing.assert_allclose(function(values), expected, atol=1e-6)


@pytest.mark.parametrize("model", [LINEAR, CURVED], ids=["linear", "curved"])
def test_the_likelihood_gives_each_person_their_own_covariances(model):
    frame = drawn(150)
    result = jaxcov.fit(model, panel_of(frame).moments(raw_products=True), method="ml", **QUICK)
    total = 0
    for y, covariance in zip(wide(frame, "y"), own_covariances(frame, result.params), strict=True):
        seen = ~np.isnan(y)
        total += stats.multivariate_normal(cov=covariance[np.ix_(seen, seen)]).logpdf(y[seen])
    assert result.log_likelihood == pytest.approx(total, abs=1e-6)


@pytest.mark.parametrize("model", [LINEAR, CURVED], ids=["linear", "curved"])
def test_default_intervals_the_bootstrap_and_a_saved_result_agree(frame, model, tmp_path):
    result = jaxcov.fit(model, panel_of(frame).residualize("C(year)"))
    ends = result.conf_int()
    assert ((ends["lower"] < result.params) & (result.params < ends["upper"])).all()
    spread = result.bootstrap(200).draws["rho"].std()
    assert spread == pytest.approx(result.std_errors["rho"], rel=0.25)
    result.save(tmp_path / "result.json")
    loaded = jaxcov.load_result(tmp_path / "result.json")
    assert str(loaded.summary()) == str(result.summary())
    pd.testing.assert_frame_equal(loaded.decomposition(), result.decomposition())
    with pytest.raises(JaxcovError, match="only a panel's own table holds"):
        jaxcov.simulate(loaded, people=10, periods=3)


def test_a_register_on_disk_gives_the_fit_of_the_frame(tmp_path, monkeypatch):
    frame = drawn(6000)
    for year, rows in frame.groupby("year"):
        rows.to_parquet(tmp_path / f"{year}.parquet")
    expected = jaxcov.fit(LINEAR, panel_of(frame).residualize("C(year)"), **QUICK)
    with monkeypatch.context() as patch:
        patch.setenv("JAXCOV_MEMORY_GB", "0.005")
        panel = jaxcov.read_panel(tmp_path, id="id", time="year", y="y", controls="C(year)")
    result = jaxcov.fit(LINEAR, panel, **QUICK)
    assert type(fit_of(result).findings.moments.people).__name__ == "Samples"
    np.testing.assert_allclose(result.params, expected.params, rtol=1e-6)
    np.testing.assert_allclose(result.std_errors, expected.std_errors, rtol=1e-6)


def test_simulated_people_have_the_variances_of_their_own_covariates():
    frame = drawn(50, gaps=0)
    simulated = jaxcov.simulate(LINEAR, TRUTH, like=panel_of(frame), people=100_000).to_frame()
    first = simulated[simulated["time"] == 2001].groupby("moved")["y"].var()
    np.testing.assert_allclose(first, [0.17, 0.29], rtol=0.04)


@pytest.mark.slow
@pytest.mark.longest
def test_the_default_intervals_cover_in_a_study(frame):
    study = jaxcov.montecarlo(LINEAR, TRUTH, like=panel_of(frame), people=2400, replicates=400)
    table = study.tidy()
    assert table["coverage"].between(0.92, 0.985).all()
    assert (table["bias"].abs() < 0.05 * table["true"]).all()


def test_an_effect_may_depend_on_a_covariate():
    random = np.random.default_rng(0)
    frame = drawn(4000, gaps=0).assign(wage=lambda f: random.normal(size=len(f)))
    frame["hours"] = (0.2 + 0.5 * frame["moved"]) * frame["wage"] + random.normal(size=len(frame))
    on = {"wage": 1, "hours": Effect("slope", by=ByCovariates("moved"))}
    model = Transitory(on=on) + Transitory(name="own", on="hours")
    panel = jaxcov.Panel(frame, id="id", time="year", y=["wage", "hours"])
    result = jaxcov.fit(model, panel.moments(max_lag=0), **QUICK)
    gaps = (result.params[["slope", "slope[moved]"]] - [0.2, 0.5]) / result.std_errors
    assert gaps.abs().max() < 3
    assert result.std_errors["slope[moved]"] < 0.05


def test_a_variance_is_held_at_zero_only_for_combinations_that_someone_has():
    """The two dummies never hold together, so their coefficients may add to below the constant."""
    random = np.random.default_rng(0)
    frame = drawn(3000, gaps=0)
    shares = np.repeat([[0.8, 0.1, 0.1], [0.1, 0.8, 0.1], [0.1, 0.1, 0.8]], 2, axis=0)
    kind = (random.random((len(frame), 1)) > shares.cumsum(1)[frame["year"] - 2001]).sum(axis=1)
    frame = frame.assign(one=1.0 * (kind == 1), two=1.0 * (kind == 2))
    frame["y"] = random.normal(size=len(frame)) * np.sqrt(np.array([1, 0.2, 0.2]))[kind]
    result = jaxcov.fit(Transitory(variance=ByCovariates(["one", "two"])), panel_of(frame), **QUICK)
    np.testing.assert_allclose(result.params, [1, -0.8, -0.8], atol=0.08)


def test_places_in_a_spell():
    observed = np.array([[c == "x" for c in row] for row in ["xxxxxx", ".xx.x.", "x.xx.."]])
    expected = {
        "spell_first": ["......", ".x....", "......"],
        "spell_last": ["......", "....x.", "...x.."],
        "before_gap": ["......", "..x...", "x....."],
        "after_gap": ["......", "....x.", "..x..."],
        "beside_gap": ["......", "..x.x.", "x.x..."],
        "spell_edge": ["......", ".xx.x.", "x.xx.."],
    }
    for name, rows in expected.items():
        marks = place_in_spell(name, observed, 2 * YEARS, np.arange(4001, 4013))
        assert ["".join(".x"[int(mark)] for mark in row) for row in marks[:, 1::2]] == rows
        assert not marks[:, ::2].any()


def test_a_covariate_is_refused_only_where_a_shock_needs_it(frame):
    holes = frame.assign(moved=frame["moved"].where(frame["y"].notna()))
    of_noise = Permanent() + Transitory(variance=ByCovariates("moved"))
    whole, holed = (jaxcov.fit(of_noise, panel_of(each), **QUICK) for each in (frame, holes))
    np.testing.assert_allclose(holed.params, whole.params, rtol=1e-7)
    with pytest.raises(JaxcovError, match="'moved' is missing in 2005 for some people"):
        jaxcov.fit(LINEAR, panel_of(holes))

    zeros = jaxcov.fit(LINEAR, panel_of(holes.fillna({"moved": 0})), **QUICK)
    filling = LINEAR.restrict(covariates=[Covariate("moved", missing=0)])
    np.testing.assert_allclose(jaxcov.fit(filling, panel_of(holes), **QUICK).params, zeros.params)


def test_shocks_from_before_the_panel_need_a_covariate_unless_it_never_changes(frame):
    older = frame.assign(h=frame["year"] - 1998 + frame["id"] % 2, tall=frame["id"] % 3 == 0)
    panel = panel_of(older, experience="h")
    with pytest.raises(JaxcovError, match="'moved' is missing before 2001"):
        jaxcov.fit(LINEAR, panel)
    trait = Persistent(variance=ByCovariates("tall")) + Transitory()
    moments = panel_of(older, experience="h", cohort="tall").moments()
    by_cohort = Persistent(variance=jaxcov.models.ByCohort()) + Transitory()
    ours, theirs = (jaxcov.fit(each, moments, **QUICK) for each in (trait, by_cohort))
    assert ours.objective == pytest.approx(theirs.objective, rel=1e-8)


def test_a_file_defines_a_covariate_by_an_expression(frame, tmp_path):
    path = tmp_path / "model.toml"
    path.write_text(
        'preset = "sty"\n[parameters]\nlow = { start = 0.1 }\nmore = { start = 0 }\n'
        '[covariates]\nmove = { of = "firm != lag(firm)", missing = 0 }\n'
        '[tie]\nvar_shock = "low + more * move"\n'
    )
    frame = frame.assign(moved=frame["moved"].where(frame["year"] > 2001, 0))
    frame["firm"] = frame.groupby("id")["moved"].cumsum()
    ours, theirs = (jaxcov.fit(each, panel_of(frame), **QUICK) for each in (path, LINEAR))
    expected = theirs.params[["var_shock", "var_shock[moved]"]]
    np.testing.assert_allclose(ours.params[["low", "more"]], expected, rtol=1e-4)


def test_what_has_no_meaning_is_refused_by_name(frame, tmp_path):
    panel = panel_of(frame)
    panel.moments().save(tmp_path / "moments.txt")
    with pytest.raises(JaxcovError, match="covariate moved, which only a panel's own table"):
        jaxcov.fit(LINEAR, jaxcov.read_moments(tmp_path / "moments.txt"))
    with pytest.raises(JaxcovError, match="no column 'moves'"):
        jaxcov.fit(Transitory(variance=ByCovariates("moves")), panel)
    with pytest.raises(JaxcovError, match=r"ma\[1\] is one number for everyone"):
        jaxcov.fit(jaxcov.models.sty_ma().restrict(covariates="size", tie={"ma[1]": "size"}), panel)
    with pytest.raises(JaxcovError, match="Gibbs sampler cannot take"):
        jaxcov.fit(LINEAR, panel, method="gibbs")
    with pytest.raises(JaxcovError, match="covariate moved"):
        jaxcov.fit(LINEAR, panel, **QUICK).markov_chain()


@pytest.mark.parametrize("model", [LINEAR, CURVED], ids=["linear", "curved"])
def test_a_users_moment_is_predicted_from_each_persons_covariates(model):
    """For normal values, the mean of `y^4` is three times the squared variance."""
    frame = drawn(300, gaps=0)
    targets = [f"mean(y^{power})[t={year}]" for power in (2, 4) for year in YEARS]
    fix = {"rho": 0.8, "var_alpha": 0.1}
    panel = panel_of(frame).residualize("C(year)")
    result = jaxcov.fit(model, panel, method="smm", targets=targets, fix=fix, se=None)
    variance = np.diagonal(own_covariances(frame, result.params), axis1=1, axis2=2)
    expected = [*variance.mean(axis=0), *(3 * variance**2).mean(axis=0)]
    np.testing.assert_allclose(result.fitted_moments()["fitted"], expected, rtol=1e-8)
