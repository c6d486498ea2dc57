"""A kernel's elimination in small matrices, against LAPACK."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxcov.runtime.small_matrices import has_eigenvalues_above, solve


def test_systems_that_need_their_rows_swapped():
    random = np.random.default_rng(0)
    matrices = random.normal(size=(20, 5, 5)) * (1 - np.eye(5))
    right = random.normal(size=(20, 5, 2))
    with jax.enable_x64(True):
        found = jax.jit(lambda *system: solve(*system, jnp))(matrices, right)
    np.testing.assert_allclose(found, np.linalg.solve(matrices, right), rtol=1e-10)


def test_a_flat_direction_is_told_from_a_falling_one():
    least = np.array([1, 0, -1e-9, -1e-7, -1])
    vectors = np.linalg.qr(np.random.default_rng(0).normal(size=(5, 4, 4))).Q
    values = np.column_stack([least, np.tile([0, 1, 2], (5, 1))])
    matrices = vectors * values[:, None] @ vectors.mT
    with jax.enable_x64(True):
        found = jax.jit(lambda own: has_eigenvalues_above(-1e-8, own, jnp))(matrices)
    assert found.tolist() == [True, True, True, False, False]
