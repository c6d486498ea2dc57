"""`rho` with a profile, against a literal recursion that shares no code with the package."""

import jax
import numpy as np
import pandas as pd
import pytest
from reference import finite_differences, made_up_frame
from scipy.stats import multivariate_normal

import jaxcov
from jaxcov.distance.starts import shape_grid
from jaxcov.inference.diagnosis import _explosive_notices
from jaxcov.likelihood.kalman import Filter
from jaxcov.likelihood.surface import build_surface
from jaxcov.models import (
    ByCohort,
    ByExperience,
    ByPeriod,
    ByRegime,
    Correlated,
    Effect,
    Permanent,
    Persistent,
    Polynomial,
    Transitory,
)
from jaxcov.models.cells import cells_on, grid_around
from jaxcov.models.model import bind
from jaxcov.models.recursion import level_between, split_products
from jaxcov.models.responses import covariance_of, responses
from jaxcov.models.specification import describe_for_checkpoint
from jaxcov.periods import Calendar

WAVES = np.arange(2000, 2007)
ENTRIES = np.array([1994, 1998, 2000])
# Each profile, with its values and what they mean at a period and an entry. A rho of 0 is no
# special case.
PROFILES = {
    "polynomial": (
        Polynomial(2),
        {"rho": 0.5, "rho[h^1]": 0.1, "rho[h^2]": -0.005},
        lambda t, entry: 0.5 + 0.1 * (t - entry) - 0.005 * (t - entry) ** 2,
    ),
    "bins": (
        ByExperience([3, 4]),
        {"rho[h=0-2]": -0.6, "rho[h=3-3]": 0.0, "rho[h=4+]": 1.1},
        lambda t, entry: [-0.6, -0.6, -0.6, 0, 1.1][min(t - entry, 4)],
    ),
    "period": (
        ByPeriod(),
        {f"rho[{t}]": 0.3 + 0.1 * (t - 2000) for t in WAVES},
        lambda t, entry: 0.3 + 0.1 * max(t - 2000, 0),
    ),
    "regime": (
        ByRegime([1996, 2003]),
        {"rho[expansion]": 0.9, "rho[contraction]": 0.4},
        lambda t, entry: 0.4 if t in (1996, 2003) else 0.9,
    ),
    "cohort": (
        ByCohort(),
        {"rho[cohort=1994]": 0.2, "rho[cohort=1998]": 0.7, "rho[cohort=2000]": 0.9},
        lambda t, entry: {1994: 0.2, 1998: 0.7, 2000: 0.9}[entry],
    ),
}
MODEL = Permanent() + Persistent(rho=Polynomial(1)) + Transitory()
TRUE = {"var_alpha": 0.05, "rho": 0.6, "rho[h^1]": 0.025, "var_shock": 0.05, "var_transitory": 0.03}


@pytest.fixture(autouse=True)
def double_precision():
    with jax.enable_x64(True):
        yield


def weights(rho, entry, theta=0.0, last=WAVES[-1]):
    """The weight of each period's shock in `z`, with a row for each wave."""
    shocks = np.eye(last + 1 - entry)
    z = [shocks[0]]
    for h in range(1, len(shocks)):
        z.append(rho(entry + h, entry) * z[-1] + shocks[h] + theta * shocks[h - 1])
    return np.array(z)[WAVES[0] - entry :]


def matrices(model, values, variables=("y",)):
    """Each cohort's covariance matrix, from the kernel and from the responses to shocks."""
    date, variable = np.divmod(np.arange(len(WAVES) * len(variables)), len(variables))
    early, late = np.sort(np.indices((len(date),) * 2), axis=0)
    where = (WAVES[date[early]], WAVES[date[late]], ENTRIES[:, None, None], np.zeros((), int))
    pairs = (variable[early], variable[late]) if len(variables) > 1 else None
    grid = grid_around(*where, pairs, calendar=Calendar(), start=WAVES[0], variables=variables)
    cells = cells_on(grid, *where, pairs)
    bound = bind(jaxcov.Model([model]), cells, grid)
    assert set(bound.names) == set(values)
    kernel = bound.kernel
    both = jax.jit(lambda x: (kernel.state_spaces(x), kernel.covariance(kernel.tables(x), cells)))
    (form,), covariance = jax.device_get(both(bound.coordinates(values)))
    columns = np.arange(len(date)) + (WAVES[0] - ENTRIES[0]) * len(variables)
    return covariance, covariance_of(responses(form, columns))


def drawn(people, seed=0):
    """A panel from `TRUE`, by the recursion itself."""
    random = np.random.default_rng(seed)
    frames = []
    for number, entry in enumerate(ENTRIES):
        loadings = weights(lambda t, entry: 0.6 + 0.025 * (t - entry), entry)
        z = random.normal(0, 0.05**0.5, (people, loadings.shape[1])) @ loadings.T
        y = random.normal(0, 0.05**0.5, (people, 1)) + z + random.normal(0, 0.03**0.5, z.shape)
        person, wave = np.indices(y.shape).reshape(2, -1)
        columns = {"id": person + number * people, "time": WAVES[wave], "y": y.ravel()}
        frames.append(pd.DataFrame(columns | {"h": WAVES[wave] - entry}))
    return panel_of(pd.concat(frames))


def panel_of(frame):
    return jaxcov.Panel(frame, id="id", time="time", y="y", experience="h")


@pytest.fixture(scope="module")
def result():
    return jaxcov.fit(MODEL, drawn(4000).moments(by="entry"))


@pytest.mark.parametrize("width", [1, 2, 5, 8, 11])
def test_the_halves_multiply_to_each_product(width):
    factors = np.random.default_rng(0).normal(size=(2, width))
    factors[0, width // 2] = 0
    until, since = jax.device_get(jax.jit(split_products)(factors))
    early, late = np.triu_indices(width)
    for s, t, level in zip(early, late, np.asarray(level_between(early, late)), strict=True):
        expected = factors[:, s + 1 : t + 1].prod(axis=1)
        np.testing.assert_allclose(until[level, :, s] * since[level, :, t], expected)


@pytest.mark.parametrize("name", PROFILES)
def test_covariances_and_responses_follow_the_recursion(name):
    profile, values, rho = PROFILES[name]
    expected = [0.3 * weights(rho, entry) @ weights(rho, entry).T for entry in ENTRIES]
    for found in matrices(Persistent(rho=profile), values | {"var_shock": 0.3}):
        np.testing.assert_allclose(found, expected, atol=1e-13)


def test_an_arma_with_loadings_and_its_own_first_variance():
    profile, values, rho = PROFILES["polynomial"]
    loading = 1 + 0.1 * np.arange(len(WAVES))
    values = values | {f"lambda[{t}]": v for t, v in zip(WAVES[1:], loading[1:], strict=True)}
    values |= {"var_shock": 0.3, "var_initial": 0.5, "theta": 0.4}
    expected = []
    for entry in ENTRIES:
        shocks = weights(rho, entry, theta=0.4)
        inherited = weights(rho, entry)[:, 0]  # the part of the first z that is not its shock
        covariance = 0.3 * shocks @ shocks.T + 0.2 * np.outer(inherited, inherited)
        expected.append(np.outer(loading, loading) * covariance)
    model = Persistent(rho=profile, ma=True, initial=True, loadings="period")
    for found in matrices(model, values):
        np.testing.assert_allclose(found, expected, atol=1e-13)


def test_each_cohort_can_start_from_its_own_long_run_variance():
    profile, values, rho = PROFILES["cohort"]
    lag = np.abs(np.subtract.outer(WAVES, WAVES))
    expected = [0.3 * rho(0, entry) ** lag / (1 - rho(0, entry) ** 2) for entry in ENTRIES]
    model = Persistent(rho=profile, initial="stationary")
    for found in matrices(model, values | {"var_shock": 0.3}):
        np.testing.assert_allclose(found, expected)


def test_a_correlated_pair_with_a_lasting_effect():
    profile, values, rho = PROFILES["polynomial"]
    first = Persistent(rho=profile, name="a", on={"u": 1, "v": Effect(0.5, lasting=True)})
    pair = Correlated(first, Persistent(name="b", on="v"))
    values = {f"a.{name}": value for name, value in values.items()}
    values |= {"a.var_shock": 4, "b.var_shock": 1, "b.rho": 0.7, "corr_shock": 0.3}
    expected = []
    for entry in ENTRIES:
        own = weights(rho, entry)
        of_a = np.stack([own, 0.5 * weights(lambda *_: 1, entry)], 1).reshape(-1, own.shape[1])
        of_b = np.stack([0 * own, weights(lambda *_: 0.7, entry)], 1).reshape(of_a.shape)
        expected.append(4 * of_a @ of_a.T + of_b @ of_b.T + 0.6 * (of_a @ of_b.T + of_b @ of_a.T))
    for found in matrices(pair, values, ("u", "v")):
        np.testing.assert_allclose(found, expected, atol=1e-12)


def test_a_plain_effect_scales_it():
    profile, values, rho = PROFILES["bins"]
    model = Persistent(rho=profile, on={"u": 1, "v": 2})
    own = [weights(rho, entry) @ weights(rho, entry).T for entry in ENTRIES]
    for found in matrices(model, values | {"var_shock": 1}, ("u", "v")):
        np.testing.assert_allclose(found, np.kron(own, [[1, 2], [2, 4]]), atol=1e-12)


def test_the_jacobian_is_exact_where_rho_is_zero():
    profile, values, _ = PROFILES["bins"]
    function = jaxcov.Model([Persistent(rho=profile)]).moment_function(drawn(5).moments())
    point = np.array([(values | {"var_shock": 0.3})[name] for name in function.names])
    expected = finite_differences(jax.jit(function), point)
    np.testing.assert_allclose(jax.jit(jax.jacrev(function))(point), expected, atol=1e-8)


def test_the_filter_gives_the_normal_density():
    profile, values, rho = PROFILES["polynomial"]
    frame = made_up_frame(45, WAVES, entries=ENTRIES)
    model = Persistent(rho=profile, ma=True) + Transitory()
    values = values | {"var_shock": 0.04, "theta": 0.3, "var_transitory": 0.05}
    moments = panel_of(frame).moments(by="entry")
    surface = build_surface(model, moments._set)
    assert isinstance(surface.gaussian.engine, Filter)
    point = surface.at(surface.bound.coordinates(values), surface.data.means.start)

    errors = frame.y - frame.groupby(["entry", "time"]).y.transform("mean")
    total = 0
    for _, own in frame.groupby("id"):
        shocks = weights(rho, own.entry.iloc[0], 0.3)[own.time - WAVES[0]]
        covariance = 0.04 * shocks @ shocks.T + 0.05 * np.eye(len(own))
        total += multivariate_normal.logpdf(errors[own.index], cov=covariance)
    assert point.value == pytest.approx(total, abs=1e-9)


def test_a_fit_recovers_the_profile_with_default_intervals(result):
    table = result.tidy()
    assert list(table.index) == list(TRUE)
    assert ((table.estimate - pd.Series(TRUE)).abs() < 3 * table.std_error).all()
    np.testing.assert_allclose(table.upper - table.lower, 3.92 * table.std_error, rtol=0.15)
    assert "with rho of degree 1 in experience" in " ".join(str(result).split())


def test_smoothing_and_the_decomposition_use_the_profile(result):
    p = result.params
    shocks = weights(lambda t, entry: p["rho"] + p["rho[h^1]"] * (t - entry), ENTRIES[0])
    persistent = p["var_shock"] * shocks @ shocks.T
    parts = result.decomposition(method="wald").head(len(WAVES))  # of the oldest cohort
    np.testing.assert_allclose(parts["persistent"], np.diag(persistent))
    own = result.smoothed().query("id == 0")
    total = persistent + p["var_alpha"] + p["var_transitory"] * np.eye(len(WAVES))
    expected = persistent @ np.linalg.solve(total, own["y"] - own["mean"])
    np.testing.assert_allclose(own["persistent"], expected)


def test_a_saved_result_and_a_model_file_keep_the_profile(result, tmp_path):
    result.save(tmp_path / "result.json")
    loaded = jaxcov.load_result(tmp_path / "result.json")
    assert loaded.model.components[1].rho == Polynomial(1)
    np.testing.assert_allclose(loaded.markov_chain(3).grid, result.markov_chain(3).grid)
    file = tmp_path / "model.toml"
    file.write_text('[[components]]\ntype = "persistent"\nrho = { by = "experience", edges = [5] }')
    assert jaxcov.read_model(file).components[0].rho == ByExperience([5])


def test_a_constant_rho_is_described_as_before_so_that_checkpoints_resume():
    (component,) = describe_for_checkpoint(jaxcov.Model([Persistent()]))["components"]
    assert "rho" not in component


def test_groups_of_rho_start_together():
    moments = drawn(5).moments()._set
    bound = bind(jaxcov.Model([Persistent(rho=ByPeriod())]), moments.cell_map.cells, moments.grid)
    starts = shape_grid(bound, 1.0, np.full(len(bound.free), np.nan))[:, : len(WAVES)]
    assert len(set(starts[:, 0])) == len(starts) == 7
    assert (starts == starts[:, :1]).all()


def test_a_polynomial_is_explosive_only_where_the_data_uses_it():
    moments = drawn(5).moments()._set
    bound = bind(MODEL, moments.cell_map.cells, moments.grid)
    fading = bound.coordinates(TRUE | {"rho": 1.04, "rho[h^1]": -0.05})
    assert _explosive_notices(bound, fading) == []
    (notice,) = _explosive_notices(bound, bound.coordinates(TRUE | {"rho[h^1]": 0.05}))
    assert "rho reaches 1.2," in notice.message


def test_what_has_no_meaning_is_refused_by_name():
    with pytest.raises(jaxcov.JaxcovError, match=r"rho by period .* no stationary start"):
        Persistent(rho=ByPeriod(), initial="stationary")
    with pytest.raises(jaxcov.JaxcovError, match=r"rho must be .* profile .* use fix="):
        Persistent(rho=0.9)
    with pytest.raises(jaxcov.JaxcovError, match="always has rho"):
        Persistent(rho=False)
    with pytest.raises(jaxcov.JaxcovError, match=r"Gibbs sampler cannot .* constant rho"):
        jaxcov.fit(MODEL, drawn(20), method="gibbs")


@pytest.mark.slow
def test_the_bootstrap_and_the_likelihood_agree_with_the_sandwich(result):
    resampled = result.bootstrap(200)
    assert resampled.failures.empty
    np.testing.assert_allclose(resampled.std_errors, result.std_errors, rtol=0.2)
    likelihood = jaxcov.fit(MODEL, drawn(4000), method="ml", intervals="wald")
    assert ((likelihood.params - pd.Series(TRUE)).abs() < 3 * likelihood.std_errors).all()
    assert (likelihood.std_errors < 1.05 * result.std_errors).all()


@pytest.mark.slow
@pytest.mark.longest
def test_default_intervals_cover_in_a_study():
    design = {"people": 3000, "periods": 7, "first": 2000, "entries": ENTRIES.tolist()}
    study = jaxcov.montecarlo(MODEL, TRUE, replicates=400, moments={"by": "entry"}, **design)
    table = study.tidy()
    assert table["coverage"].between(0.92, 0.98).all()
