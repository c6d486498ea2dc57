"""The shortcuts in the search for intervals, and in the bootstrap, each against the long way."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxcov
from jaxcov.distance import prediction
from jaxcov.distance.profiles import restricted_fits
from jaxcov.distance.refitter import ExactRefitter
from jaxcov.distance.solver import Solver
from jaxcov.inference.functions import Nulls
from jaxcov.inference.identification import generic_point, snap_to_bounds
from jaxcov.inference.paths import along_path

pytestmark = pytest.mark.expects("at_bound")


def register(n_people, ma):
    """Fat tails, a loading that rises, and a moving average that the fitted model lacks."""
    random = np.random.default_rng(0)
    shocks = random.standard_t(7, (3, 9, n_people))
    persistent = 0.2 * shocks[0]
    for t in range(1, 9):
        persistent[t] += 0.6 * persistent[t - 1]
    noise = 0.2 * (shocks[1] + ma * np.roll(shocks[1], 1, axis=0))
    y = np.linspace(1, 1.3, 9)[:, None] * 0.25 * shocks[2, 0] + persistent + noise
    t, person = np.indices(y.shape).reshape(2, -1)
    frame = pd.DataFrame({"id": person, "time": 2000 + t, "y": y.ravel(), "h": t})
    return jaxcov.Panel(frame, id="id", time="time", y="y", experience="h").moments()


def with_loadings():
    models = jaxcov.models
    return models.Permanent(loadings="period") + models.Persistent() + models.Transitory()


@pytest.fixture
def all_large(monkeypatch):
    monkeypatch.setattr(prediction, "LARGE", 0)


@pytest.mark.parametrize(
    ("n_people", "ma", "has_tangents"),
    [(60_000, -0.2, True), (8000, 0.4, True), (8000, -0.2, False)],
)
def test_tangents_give_the_ends_that_restricted_fits_do(
    n_people, ma, has_tangents, all_large, monkeypatch
):
    """In the second case a bound binds. In the third, tangents would be off by twice the margin."""
    moments = register(n_people, ma)
    tried = []
    at = ExactRefitter.at

    def recorded(self, nulls, starts):
        tried.extend(nulls.which[:, 0])
        return at(self, nulls, starts)

    monkeypatch.setattr(ExactRefitter, "at", recorded)
    result = jaxcov.fit(with_loadings(), moments)
    quick = result.conf_int()
    assert (result.params["var_transitory"] == 0) == (ma > 0)
    assert (len(set(tried)) < len(quick)) == has_tangents

    monkeypatch.setattr(ExactRefitter, "on_tangents", lambda *_: None)
    searched = jaxcov.fit(with_loadings(), moments).conf_int()
    assert len(set(tried)) == len(quick)
    half_width = (searched["upper"] - searched["lower"]) / 2
    assert (quick - searched).abs().div(half_width, axis=0).max(axis=None) < 0.03


def test_a_few_rows_give_the_whole_hessian(all_large, wagepan):
    refitter = jaxcov.fit("ar", wagepan)._findings.refitter
    derivatives = refitter.sample.derivatives
    weights = np.random.default_rng(1).normal(size=36)
    with jax.enable_x64(True):
        sparse = derivatives.with_sparse_hessians(generic_point(refitter.bound, 1.0))
        (found,) = sparse.curvature(refitter.x[None], weights, np)
        fitted = derivatives.prediction.fitted
        whole = jax.jit(jax.hessian(lambda x: weights @ fitted(x, derivatives.padded)[:36]))
        np.testing.assert_allclose(found, whole(refitter.x), atol=1e-12)
    assert sparse.curved.sum() < len(refitter.x)


def test_a_guess_follows_a_valley_of_constant_products():
    def on_valley(loading):
        return np.array([loading, 3 / loading**2, 0, -0.5])

    guess = along_path(40, (2, on_valley(2)), (1, on_valley(1)))
    np.testing.assert_allclose(guess, on_valley(40))
    through_zero = along_path(-1, (2, np.array([2.0, 5])), (1, np.array([1.0, 3])))
    np.testing.assert_allclose(through_zero, [-1, -1])


def test_a_tiny_variance_beside_a_huge_loading_stays_off_its_bound(wagepan):
    refitter = jaxcov.fit("ar", wagepan)._findings.refitter
    names = refitter.bound.names
    x = refitter.x.copy()
    x[names.index("var_alpha")] = 1e-10
    assert snap_to_bounds(refitter.bound, x, 0.3)[names.index("var_alpha")] == 0
    x[names.index("p[1981]")] = 1e5
    assert snap_to_bounds(refitter.bound, x, 0.3)[names.index("var_alpha")] == 1e-10


@pytest.mark.expects("bootstrap_failures")
@pytest.mark.parametrize("max_iterations", [500, 25])
def test_quasi_newton_replicates_are_those_of_gauss_newton(max_iterations, wagepan, monkeypatch):
    """Within 25 steps most are unfinished, and so are handed on."""
    result = jaxcov.fit("ar", wagepan, max_iterations=max_iterations)
    quick = result.bootstrap(100).draws
    monkeypatch.setattr(Solver, "warmed", lambda solver, _: solver)
    plain = result.bootstrap(100).draws
    assert set(plain.index) <= set(quick.index)
    assert len(plain) > 80
    assert ((quick.loc[plain.index] - plain).abs() / plain.std()).max(axis=None) < 1e-3


def test_a_variance_held_at_0_takes_its_covariance_along(wagepan):
    refitter = jaxcov.fit("hip", wagepan)._findings.refitter
    null = Nulls(None, np.array([[refitter.bound.names.index("var_beta")]]), np.zeros((1, 1)))
    with jax.enable_x64(True):
        found = restricted_fits(refitter.problem, null, refitter.x[None, None])
    assert found.converged.all()
    np.testing.assert_allclose(found.objective, jaxcov.fit("sty", wagepan).objective, rtol=1e-9)
