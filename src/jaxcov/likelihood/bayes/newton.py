"""A Metropolis move of every parameter at once, for a density that is nearly normal.

It proposes around the mode that one Newton step points to. For a normal density with the given
curvature, it is always accepted, and turns the point about that mode by an angle: a right angle is
an independent draw, and more overshoots, which speeds up a Gibbs sampler.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

# Half a circle would only mirror the point about the mode, and never mix.
_WIDEST_TURN = 0.85 * np.pi
# No proposal is wider than this in `u`, however flat the density is.
_WIDEST = 1.0
# The step over which the gradient is differenced.
_DIFFERENCE = 1e-6

_LogDensity = Callable[[Float[Array, " moves"]], Float[Array, ""]]


def newton_move(
    density: _LogDensity,
    root: Float[Array, "moves moves"],
    size: Float[Array, ""],
    normals: Float[Array, " moves"],
    uniform: Float[Array, ""],
) -> tuple[Float[Array, " moves"], Float[Array, ""]]:
    """A move from 0, which is 0 if it is rejected, and its probability of acceptance.

    `root @ root.T` is the inverse of the curvature, and the step `size` sets the angle `a`. With
    `g = root.T @ gradient`, the proposal is

        sin(a) * root @ (normals + tan(a / 2) * g)

    The normals that would propose the way back are `-(normals + tan(a / 2) * (g + g there))`.
    """
    angle = _WIDEST_TURN * size / (1 + size)
    lean = jnp.tan(angle / 2)
    reach = jnp.sin(angle)

    def visit(point: Array, _: None) -> tuple[Array, tuple[Array, Array, Array]]:
        value, gradient = jax.value_and_grad(density)(point)
        proposal = reach * root @ (normals + lean * gradient @ root)
        return proposal, (point, value, gradient @ root)

    # The start and then the proposal are visited in a loop, so that the gradient is compiled once.
    _, (points, values, gradients) = jax.lax.scan(visit, jnp.zeros(len(root)), length=2)
    way_back = normals + lean * gradients.sum(axis=0)
    log_ratio = values[1] - values[0] + (normals @ normals - way_back @ way_back) / 2
    probability = jnp.where(jnp.isfinite(log_ratio), jnp.exp(jnp.minimum(log_ratio, 0)), 0)
    return jnp.where(uniform < probability, points[1], 0), probability


def curvature(density: _LogDensity, size: int) -> Float[Array, "moves moves"]:
    """Minus the Hessian at 0. Differences of the gradient compile far sooner than a Hessian."""
    # A step along each axis, and last of all 0 itself.
    points = _DIFFERENCE * jnp.eye(size + 1, size)
    gradients = jax.lax.map(jax.grad(density), points)
    return (gradients[-1] - gradients[:-1]) / _DIFFERENCE


def inverse_root(
    curvatures: Float[np.ndarray, "chains moves moves"],
) -> Float[np.ndarray, "moves moves"]:
    """`root` for `newton_move`, from the mean of the chains' curvatures.

    Away from the mode the density may bend either way, so only the eigenvalues' sizes are kept.
    """
    mean = np.nan_to_num(curvatures).mean(axis=0)
    eigenvalues, eigenvectors = np.linalg.eigh((mean + mean.T) / 2)
    sizes = np.maximum(np.abs(eigenvalues), _WIDEST**-2)
    return eigenvectors / np.sqrt(sizes)
