"""Normal, chi-squared and Wishart draws, against SciPy's distributions."""

import jax
import numpy as np
import pytest
from scipy import stats

from jaxcov.simulation.shocks import parse_shocks
from jaxcov.simulation.variates import KEYS_PER_WISHART, chi_squared, normals, wishart


@pytest.fixture(autouse=True)
def in_float64():
    with jax.enable_x64(True):
        yield


def rounds():
    return jax.random.split(jax.random.key(0), 12)


def test_normal_draws_are_independent_and_keep_their_first_rows():
    key = jax.random.key(0)
    draws = np.asarray(normals(key, 200_000, 5))
    assert stats.kstest(draws.ravel(), "norm").pvalue > 0.005
    assert stats.kurtosistest(draws.ravel()).pvalue > 0.005
    # Columns 0 and 3 are halves of the same random bits.
    both = np.hstack([draws, np.abs(draws)])
    np.testing.assert_allclose(np.corrcoef(both.T), np.eye(10), atol=0.012)
    np.testing.assert_array_equal(normals(key, 7, 5), draws[:7])


def test_chi_squared_draws():
    df = np.repeat([[1.0], [2.0], [7.0], [1e6]], 20_000, axis=1)
    draws = np.asarray(jax.jit(chi_squared)(rounds(), df))
    for row, own in zip(draws, df[:, 0], strict=True):
        assert stats.kstest(row, stats.chi2(own).cdf).pvalue > 0.005


def test_wishart_draws_have_the_rank_and_the_spread_of_their_people():
    size, keys = 51, jax.random.split(jax.random.key(0), (500, KEYS_PER_WISHART))
    draw = jax.jit(lambda people: jax.lax.map(lambda k: wishart(k, people, size), keys))
    assert not np.any(draw(0.0))
    directions = np.random.default_rng(0).normal(size=(3, size - 1))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    for people in (30, 200):
        draws = np.asarray(draw(float(people)))
        np.testing.assert_allclose(draws[:, 0, 0], people)
        assert np.linalg.matrix_rank(draws[0]) == min(people, size)
        for along in directions:
            squares = draws[:, 1:, 1:] @ along @ along
            assert stats.kstest(squares, stats.chi2(people).cdf).pvalue > 0.001
            assert stats.kstest(draws[:, 0, 1:] @ along / people**0.5, "norm").pvalue > 0.001


def test_garch_shocks_follow_their_recursion():
    key = jax.random.key(0)
    expected, variance = np.array(normals(key, 11, 50)), 1.0
    for shock in expected:
        shock *= np.sqrt(variance)
        variance = 0.1 + 0.2 * shock**2 + 0.7 * variance
    found = jax.jit(lambda own: parse_shocks("garch(0.2, 0.7)").draw(own, 11, 50))(key)
    np.testing.assert_allclose(found, expected, rtol=1e-13)


def test_fixed_rounds_give_the_draws_of_the_open_loop():
    df = np.repeat([[1.0], [2.0], [50.0]], 20_000, axis=1)  # some need three rounds or four
    draw = jax.jit(chi_squared, static_argnums=2)
    np.testing.assert_allclose(draw(rounds(), df, True), draw(rounds(), df, False), rtol=1e-13)
