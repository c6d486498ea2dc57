"""Lists of true values, periods and shocks, and the curves that a study draws of them."""

import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib import pyplot
from scipy import stats

import jaxcov
from jaxcov.models import Transitory

NOISE = Transitory()
VARIANCES = {"moments": {"max_lag": 0}, "se": "sandwich", "intervals": "wald"}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def raw_variance(y):
    return {"var_transitory": jnp.var(y)}


def curves(axes):
    return [line.get_xydata() for line in axes.lines[1:]]


@pytest.mark.parametrize(
    ("text", "distribution"),
    [
        ("lognormal", stats.lognorm(1)),
        ("lognormal(0.4)", stats.lognorm(0.4)),
        ("exponential", stats.expon()),
        ("uniform", stats.uniform()),
    ],
)
def test_shocks_have_their_distribution_and_the_models_variance(text, distribution):
    panel = jaxcov.simulate(NOISE, {"var_transitory": 4}, people=20_000, periods=2, shocks=text)
    unscaled = distribution.mean() + distribution.std() * panel.to_frame()["y"] / 2
    assert stats.kstest(unscaled, distribution.cdf).pvalue > 1e-3


def test_each_point_of_the_grid_is_its_own_study():
    options = {"people": 30, "replicates": 3, "estimators": {"raw": raw_variance}}
    lists = {"periods": [2, 4], "shocks": ["normal", {"transitory": "uniform"}]}
    found = jaxcov.montecarlo(NOISE, {"var_transitory": np.array([1, 3])}, **lists, **options)
    draws = found.draws
    assert list(draws)[5:9] == ["estimator", "periods", "shocks", "true_var_transitory"]
    assert len(found.to_dict()["fits"]) == 8
    chosen = draws.query("periods == 4 and shocks == 'transitory=uniform' and true == 3")
    alone = jaxcov.montecarlo(NOISE, {"var_transitory": 3}, periods=4, shocks="uniform", **options)
    np.testing.assert_allclose(chosen["estimate"], alone.draws["estimate"])
    means = found.side_by_side("mean")
    assert means.loc[(4, "transitory=uniform", 3, "var_transitory"), "raw"] == pytest.approx(
        chosen["estimate"].mean()
    )
    assert len(found.plot().legends[0].get_texts()) == 8 + 1


@pytest.mark.slow
def test_a_power_curve_is_that_of_the_normal_theory():
    true = np.array([1, 1.05, 1.1, 1.15])
    design = {"people": 500, "periods": 4, "tests": "var_transitory = 1"}
    found = jaxcov.montecarlo(NOISE, {"var_transitory": true}, **design, **VARIANCES)
    (axes,) = found.plot_power().axes
    (curve,) = curves(axes)
    shift = (true - 1) / (true * (2 / 2000) ** 0.5)
    power = stats.norm.sf(1.96 - shift) + stats.norm.cdf(-1.96 - shift)
    np.testing.assert_allclose(curve, np.column_stack([true, power]), atol=0.05)
    assert axes.get_xlabel() == "True var_transitory"
    with pytest.raises(jaxcov.JaxcovError, match="no list in this study called 'people'"):
        found.plot_power(against="people")


def test_the_bias_of_a_variance_about_its_own_mean_falls_with_the_size():
    options = {"people": [4, 16], "periods": [1, 2], "estimators": {"raw": raw_variance}}
    found = jaxcov.montecarlo(NOISE, {"var_transitory": 1}, replicates=4000, **options)
    figure = found.plot_bias()
    expected = [[[4, -1 / 4], [16, -1 / 16]], [[4, -1 / 8], [16, -1 / 32]]]
    np.testing.assert_allclose(curves(figure.axes[0]), expected, atol=0.03)
    labels = [text.get_text() for text in figure.legends[0].get_texts()]
    assert labels == ["raw, 1 periods", "raw, 2 periods"]
    by_periods = curves(found.plot_bias(against="periods").axes[0])
    np.testing.assert_allclose(by_periods[0], [[1, -1 / 4], [2, -1 / 8]], atol=0.03)
    with pytest.raises(jaxcov.JaxcovError, match="no test"):
        found.plot_power()


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        ([], {}, "at least one value of var_transitory"),
        ([1, "two"], {}, "must be a finite number"),
        (np.arange(1, 10**5), {}, "a study takes 1,000"),
        (np.arange(1, 600), {"periods": [2, 3]}, "a study takes 1,000"),
        (1, {"shocks": "lognormal(30)"}, "lognormal's log"),
        (1, {"shocks": "uniform(2)"}, "Could not read"),
    ],
)
def test_a_bad_list_is_refused(values, options, message):
    with pytest.raises(jaxcov.JaxcovError, match=message):
        jaxcov.montecarlo(
            NOISE, {"var_transitory": values}, **{"people": 9, "periods": 2} | options
        )
