"""The filter on a grid, against the Kalman filter, dense normals and finite differences."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxcov
from jaxcov.api.panel import people_of
from jaxcov.likelihood.nonlinear import blocks, refitter, search
from jaxcov.likelihood.nonlinear.lanes import Careers
from jaxcov.likelihood.nonlinear.likelihood import filter_values, grid_likelihood
from jaxcov.likelihood.nonlinear.survey import survey_of
from jaxcov.models import Markov, Persistent, Transitory, TransitoryMixture
from jaxcov.models.model import bind
from jaxcov.moments.empirical import compute_moments
from jaxcov.runtime.precision import in_float64

COLUMNS = {"id": "id", "time": "year", "y": "y", "experience": "h"}
RHO, SHOCK, NOISE = 0.8, 0.25, 0.2
STATIONARY = SHOCK / (1 - RHO**2) ** 0.5


class Autoregression(Markov):
    def parameters(self, cells):
        return [jaxcov.Parameter("rho"), jaxcov.Parameter("sd_shock", start=0.2, lower=0.01)]

    def cdf(self, params, new, old, h):
        return jax.scipy.stats.norm.cdf(new, params["rho"] * old, params["sd_shock"])


LINEAR = Autoregression(initial_normals=1, initial_degree=0) + TransitoryMixture(
    normals=1, age_degree=0
)


def linear_values(rho, shock, noise):
    first = {"initial.mean": 0, "initial.log_sd": np.log(shock / (1 - rho**2) ** 0.5)}
    return {"rho": rho, "sd_shock": shock, **first, "eps.log_sd": np.log(noise)}


def covariance(waves):
    lags = np.abs(np.subtract.outer(waves, waves))
    return STATIONARY**2 * RHO**lags + NOISE**2 * (lags == 0)


def ragged(people=300, step=2, waves=(0, 1, 2, 4, 5)):
    """Draw an AR(1) with noise. People have gaps, start late, and are of odd and even ages."""
    random = np.random.default_rng(1)
    y = random.multivariate_normal(np.zeros(len(waves)), covariance(waves), people)
    person, column = np.indices(y.shape).reshape(2, -1)
    wave = np.array(waves)[column]
    frame = pd.DataFrame({"id": person, "year": 2000 + step * wave, "wave": wave, "y": y.ravel()})
    frame = frame.assign(h=step * wave + person % 5, weight=1 + person % 3)
    return frame[random.random(len(frame)) < 0.75]


def likelihood_of(model, panel, n_states, step=2, with_absences=False):
    people = people_of(panel)
    moments = compute_moments(people)
    bound = bind(model, moments.cell_map.cells, moments.grid)
    return grid_likelihood(bound, people, survey_of(people, step, with_absences), n_states, "cpu")


@in_float64
def test_a_linear_normal_transition_has_the_likelihood_of_the_kalman_filter():
    panel = jaxcov.Panel(ragged(step=1), **COLUMNS, person_weight="weight")
    linear = Persistent(initial="stationary") + Transitory()
    options = {"method": "ml", "se": None, "intervals": "wald"}
    kalman = jaxcov.fit(linear, panel.moments(raw_products=True), **options)
    rho, var_shock, var_transitory = kalman.params[["rho", "var_shock", "var_transitory"]]
    likelihood = likelihood_of(LINEAR, panel, 96, step=1)
    x = likelihood.bound.coordinates(linear_values(rho, var_shock**0.5, var_transitory**0.5))
    assert likelihood.at(x).log_likelihood == pytest.approx(kalman.log_likelihood, abs=1e-3)


@in_float64
def test_censored_values_count_as_tail_probabilities_and_states_are_conditional_means():
    frame = ragged(people=150)
    # One ceiling in each history leaves an integral of one dimension.
    frame = frame.assign(top=np.where(frame["wave"] == 2, 0.1, 9))
    frame = frame.assign(y=frame[["y", "top"]].min(axis=1))
    expected = 0
    means = []
    for _, own in frame.groupby("id"):
        matrix = covariance(own["wave"].to_numpy())
        y = own["y"].to_numpy()
        exact = y < own["top"].to_numpy()
        known = matrix[np.ix_(exact, exact)]
        if exact.any():
            expected += stats.multivariate_normal(cov=known).logpdf(y[exact])
        filled = y.copy()
        for i in np.flatnonzero(~exact):
            slopes = np.linalg.solve(known, matrix[exact, i])
            latent = stats.norm(
                slopes @ y[exact], (matrix[i, i] - slopes @ matrix[exact, i]) ** 0.5
            )
            expected += latent.logsf(y[i])
            filled[i] = latent.mean() + latent.var() * latent.pdf(y[i]) / latent.sf(y[i])
        means.extend(filled - NOISE**2 * np.linalg.solve(matrix, filled))

    likelihood = likelihood_of(LINEAR, jaxcov.Panel(frame, **COLUMNS, ceiling="top"), 96)
    x = likelihood.bound.coordinates(linear_values(RHO, SHOCK, NOISE))
    assert likelihood.at(x).log_likelihood == pytest.approx(expected, abs=1e-3)
    (found,) = likelihood.by_block(x, lambda _, posteriors: posteriors)
    np.testing.assert_allclose(found.mean, means, atol=1e-4)


@in_float64
def test_gradients_and_scores_are_those_of_finite_differences():
    frame = ragged().assign(top=0.4, z=lambda rows: np.cos(rows["id"]))
    frame = frame.assign(y=frame["y"].clip(upper=0.4))
    panel = jaxcov.Panel(frame, **COLUMNS, ceiling="top", person_weight="weight").residualize("z")
    model = jaxcov.models.abb(degree=2, age_degree=1, no_earnings=True)
    likelihood = likelihood_of(model, panel, 24, with_absences=True)
    random = np.random.default_rng(0)
    x = likelihood.bound.coordinates({}) + 0.02 * random.normal(size=len(likelihood.bound.free))
    (point,), (by_controls,) = likelihood.at_each(x[None], with_controls=True)

    steps = 1e-6 * np.eye(len(x))
    slopes = [(likelihood.at(x + s).value - likelihood.at(x - s).value) / 2e-6 for s in steps]
    np.testing.assert_allclose(point.gradient, slopes, atol=1e-4)

    values, _ = filter_values(likelihood.bound, x)
    scores = likelihood.filter.posteriors(values, likelihood.kept).scores
    np.testing.assert_allclose(scores.sum(axis=0), point.gradient + likelihood.pull(x), atol=1e-8)

    # One person's score is the gradient of their own likelihood, wherever their lane is.
    layout = likelihood.filter.layout
    alone = layout.pack(Careers.of(people_of(panel), np.array([123])))
    own = likelihood.filter.slopes(values[None], False, alone).by_values[0]
    np.testing.assert_allclose(scores[123], own, atol=1e-10)

    everyone = Careers.of(people_of(panel), slice(None))
    y = everyone.y.copy()
    y[~np.isnan(y)] -= everyone.controls @ [0, 1e-7]
    moved = likelihood.filter.slopes(values[None], False, layout.pack(everyone._replace(y=y)))
    rise = moved.log_likelihood[0] - point.log_likelihood
    assert by_controls[1] == pytest.approx(rise / 1e-7, rel=1e-3)


@pytest.mark.slow
def test_influence_allows_for_clusters_weights_and_the_first_stage():
    frame = ragged(people=900).assign(town=lambda rows: rows["id"] // 5)
    frame = frame.assign(z=np.cos(frame["town"]))
    frame = frame.assign(y=frame["y"] + frame["z"] + 0.1 * frame["wave"] ** 2)
    roles = COLUMNS | {"person_weight": "weight", "cluster": "town"}

    def fit(rows):
        return jaxcov.fit(LINEAR, jaxcov.Panel(rows, **roles).residualize("z"))

    result = fit(frame)
    assert result.params["rho"] == pytest.approx(RHO, abs=3 * result.std_errors["rho"])
    for row in result.influential(1).itertuples():
        without = fit(frame[frame["town"] != row.cluster])
        change = without.params[row.parameter] - result.params[row.parameter]
        margin = 0.04 * result.std_errors[row.parameter]
        assert row.change_without == pytest.approx(change, rel=0.15, abs=margin)
    # The waves' means leave the first state's almost no variance, which the sandwich must know.
    resampled = result.bootstrap(60, progress=False)
    np.testing.assert_allclose(resampled.std_errors, result.std_errors, rtol=0.3)
    assert resampled.persistence(average=True)["std_error"].item() == pytest.approx(
        resampled.std_errors["rho"]
    )
    np.testing.assert_allclose(result.persistence()["estimate"], result.params["rho"])
    responses = result.shock_responses(4).query("rank == 0.5 and shock > 0.5")
    first = stats.norm.ppf(11 / 12) * result.params["sd_shock"]
    expected = first * result.params["rho"] ** (responses["after"] / 2)
    np.testing.assert_allclose(responses["estimate"], expected, rtol=1e-4)


@pytest.mark.slow
def test_blocks_on_disk_and_subsamples_give_the_fit_of_a_panel_in_memory(tmp_path, monkeypatch):
    frame = ragged(people=900).assign(town=lambda rows: rows["id"] // 5)
    for year, rows in frame.assign(z=np.cos(frame["town"])).groupby("year"):
        rows.to_parquet(tmp_path / f"{year}.parquet")
    roles = COLUMNS | {"person_weight": "weight", "cluster": "town", "controls": "z"}
    panel = jaxcov.read_panel(tmp_path, **roles)
    whole = jaxcov.fit(LINEAR, panel)
    with monkeypatch.context() as patch:
        patch.setenv("JAXCOV_MEMORY_GB", "0.0004")
        register = jaxcov.read_panel(tmp_path, **roles)
    assert len(list(people_of(register).map(id, ""))) > 2
    streamed = jaxcov.fit(LINEAR, register)
    pd.testing.assert_frame_equal(streamed.tidy(), whole.tidy(), rtol=1e-5, atol=1e-7)
    states = streamed.smoothed().sort_values(["id", "time"], ignore_index=True)
    pd.testing.assert_frame_equal(states, whole.smoothed(), atol=1e-6)
    assert streamed.bootstrap(2, progress=False).failures.empty

    monkeypatch.setattr(search, "_OBSERVATIONS_FOR_STARTS", 600)
    monkeypatch.setattr(refitter, "_OBSERVATIONS_FOR_HESSIAN", 1500)
    monkeypatch.setattr(blocks, "_PEOPLE_WITH_SCORES", 200)
    thinned = jaxcov.fit(LINEAR, panel)
    assert ((thinned.params - whole.params).abs() < 0.1 * whole.std_errors).all()
    np.testing.assert_allclose(thinned.std_errors, whole.std_errors, rtol=0.25)
