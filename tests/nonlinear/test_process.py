"""The components of the non-linear process: their draws, their files and their refusals."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxcov
from jaxcov import JaxcovError
from jaxcov.models import Markov, Nonlinear, Permanent, TransitoryMixture


class Logistic(Markov):
    def parameters(self, cells):
        return [jaxcov.Parameter("rho", default=0.7)]

    def cdf(self, params, new, old, h):
        return jax.nn.sigmoid((new - params["rho"] * old - 0.01 * h) / 0.1)


def wide(panel, column="y"):
    return panel.to_frame().pivot(index="id", columns="time", values=column).to_numpy()


def test_draws_follow_a_users_distribution_function_from_each_persons_first_wave():
    values = {"initial.mean": 0.3, "initial.log_sd": np.log(0.5)}
    model = Logistic(initial_normals=1, initial_degree=0)
    panel = jaxcov.simulate(model, values, people=6000, periods=4, entries=[-5, 3])
    y = wide(panel)
    shocks = (y[:, 1:] - 0.7 * y[:, :-1] - 0.01 * wide(panel, "experience")[:, 1:]) / 0.1
    assert stats.kstest(shocks[~np.isnan(shocks)], "logistic").pvalue > 0.01
    first = np.where(np.isnan(y[:, 0]), y[:, 2], y[:, 0])
    assert stats.kstest(first, stats.norm(0.3, 0.5).cdf).pvalue > 0.01


def test_the_transitory_mixture_has_mean_zero_and_its_own_shape():
    values = {"eps.log_odds": np.log(1 / 3), "eps.gap": -0.4}
    y = wide(jaxcov.simulate(TransitoryMixture(), values, people=5000, periods=3)).ravel()

    def cdf(at):
        return 0.75 * stats.norm.cdf(at, 0.1, 0.1) + 0.25 * stats.norm.cdf(at, -0.3, 0.4)

    assert stats.kstest(y, cdf).pvalue > 0.01


def test_a_model_file_gives_the_components(tmp_path):
    path = tmp_path / "model.toml"
    path.write_text(
        '[[components]]\ntype = "nonlinear"\ndegree = 2\nstep = 2\n'
        '[[components]]\ntype = "transitory-mixture"\nnormals = 1\n'
    )
    state, noise = jaxcov.read_model(path).components
    assert (state.degree, state.step, noise.normals) == (2, 2, 1)
    with pytest.raises(JaxcovError, match="moves every 2 years"):
        jaxcov.simulate(path, people=10, periods=4)


@pytest.mark.parametrize(
    ("options", "words"),
    [({"degree": 9}, "at most 8"), ({"scale": 0}, "positive"), ({"step": 0}, "at least 1")],
)
def test_options_out_of_range_are_refused(options, words):
    with pytest.raises(JaxcovError, match=words):
        Nonlinear(**options)


def small_panel(waves=4, **roles):
    person, wave = np.indices((60, waves)).reshape(2, -1)
    y = np.random.default_rng(0).normal(scale=0.5, size=len(wave))
    columns = {"id": person, "year": 2000 + wave, "y": y, "born": person % 2, "w": 1 + wave}
    return jaxcov.Panel(pd.DataFrame(columns), id="id", time="year", y="y", **roles)


@pytest.mark.parametrize(
    ("model", "data", "options", "words"),
    [
        ("abb", small_panel, {"method": "md"}, "not linear"),
        ("abb", small_panel, {"method": "gibbs"}, "not linear"),
        ("abb", small_panel, {"se": "jackknife"}, "does not apply"),
        (Nonlinear() + Permanent(), small_panel, {}, "follows one state"),
        ("abb", lambda: small_panel(waves=2), {}, "three waves"),
        ("abb", lambda: small_panel(cohort="born"), {}, "cohort=? does not apply"),
        ("abb", lambda: small_panel(period_weight="w"), {}, "weights whole histories"),
        ("abb", lambda: small_panel().moments(differences=True), {}, "in levels"),
    ],
)
def test_what_the_likelihood_cannot_take_is_refused_by_name(model, data, options, words):
    with pytest.raises(JaxcovError, match=words):
        jaxcov.fit(model, data(), **options)


def test_a_linear_fit_has_no_surface(wagepan):
    result = jaxcov.fit("sty", wagepan, se=None)
    for member in (result.persistence, result.fitted_facts, result.plot.surface):
        with pytest.raises(JaxcovError, match="needs a non-linear process"):
            member()
