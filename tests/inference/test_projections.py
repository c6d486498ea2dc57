"""A kernel's own factorisations against LAPACK's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcov.distance.projections import Span, qr
from jaxcov.runtime.precision import in_float64


def jacobians(n_moments, k):
    """Their least singular values lie close to the tolerance on either side, and some are 0."""
    random = np.random.default_rng(0)
    size = min(n_moments, k)
    found = []
    for least in (0.1, 1e-7, 5e-9, 2e-10, 1e-14, 0):
        left = np.linalg.qr(random.normal(size=(n_moments, size))).Q
        right = np.linalg.qr(random.normal(size=(k, size))).Q
        found.append((left * [*np.ones(size - 1), least]) @ right.T * np.logspace(-4, 4, k))
    repeated = found[0][:, [0, *range(k - 1)]]
    return np.array([*found, repeated, found[0] * (np.arange(k) != 1)])


@pytest.mark.parametrize("shape", [(78, 6), (136, 40), (3, 4)])
@in_float64
def test_a_kernel_finds_the_rank_and_the_span_that_lapack_does(shape):
    stack = jacobians(*shape)
    spans, (bases, factors) = jax.jit(jax.vmap(lambda own: (Span.of(own, jnp), qr(own))))(stack)
    for i, jacobian in enumerate(stack):
        expected = Span.of(jacobian, np)
        assert list(spans.sizes[i] > 0) == list(expected.sizes > 0)
        np.testing.assert_allclose(spans.sizes[i], expected.sizes, rtol=0, atol=1e-14)
        within = 1e-14 / expected.sizes[expected.sizes > 0].min()
        ours = spans.basis[i] @ spans.basis[i].T
        np.testing.assert_allclose(ours, expected.basis @ expected.basis.T, rtol=0, atol=within)
        np.testing.assert_allclose(bases[i].T @ bases[i], np.eye(min(shape)), atol=1e-14)
        error = np.abs(bases[i] @ factors[i] - jacobian).max(axis=0)
        assert (error <= 1e-14 * np.linalg.norm(jacobian, axis=0)).all()
