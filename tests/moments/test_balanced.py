"""A balanced panel's moments and Omega, against their definitions."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxcov
from jaxcov.moments import balanced
from jaxcov.moments.tiling import Tiling

Y = 3 + np.random.default_rng(0).gamma(2, size=(90, 6)).cumsum(axis=1)


@pytest.fixture
def balanced_of(monkeypatch):
    monkeypatch.setattr(balanced, "MANY_INFLUENCES", 0)

    def balanced_of(y, **options):
        person, wave = np.nonzero(~np.isnan(y))
        frame = pd.DataFrame({"id": person, "t": wave, "y": y[person, wave]})
        moments = jaxcov.Panel(frame, id="id", time="t", y="y").moments(**options)
        return balanced.Balanced.of(Tiling(moments._set).resampler(with_reports=False))

    return balanced_of


@pytest.mark.parametrize("differences", [False, True])
def test_omega_is_the_sum_of_peoples_outer_products(differences, balanced_of):
    panel = balanced_of(Y, differences=differences)

    @jax.jit
    def measure(y):
        replicate = panel.replicate(y)
        return replicate.values, panel.omega(y, replicate.centres)

    with jax.enable_x64(True):
        values, formed = measure(Y)
    series = np.diff(Y) if differences else Y
    deviations = series - series.mean(axis=0)
    first, second = np.array(panel.dates)
    products = deviations[:, first] * deviations[:, second]
    psi = (products - products.mean(axis=0)) / len(Y)
    np.testing.assert_allclose(values, np.cov(series.T)[first, second], rtol=1e-10)
    np.testing.assert_allclose(formed.psi, psi.T, atol=1e-13)
    np.testing.assert_allclose(formed.matrix, psi.T @ psi, atol=1e-13)


def test_other_panels_are_not_taken_for_balanced(balanced_of):
    with_a_gap = Y.copy()
    with_a_gap[7, 3] = np.nan
    assert balanced_of(with_a_gap) is None
    assert balanced_of(Y, max_lag=2) is None
    assert balanced_of(Y, raw_products=True) is None
