"""What a model predicts for a set of moments, and their weighted distance from the data's."""

from __future__ import annotations

import abc
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from jaxcov.runtime import compiling
from jaxcov.runtime.arrays import AnyArray
from jaxcov.solve.marquardt import Evaluation
from jaxcov.solve.queue import LeastSquares

# With more entries in the Jacobian, J'J costs many gradients, and one problem fills a core.
LARGE = 100_000

# The weights are `W = root' root`. The root is a vector if they are diagonal, or else a matrix.
WeightRoot = Float[AnyArray, "*moments moments"]


class Target(NamedTuple):
    """One set of moments to match."""

    values: Float[AnyArray, " moments"]
    root: WeightRoot  # 0 for a moment that does not exist
    # A replicate's own mix of entry periods and reported experience. None keeps the sample's.
    cell_weights: Float[AnyArray, "depth moments"] = None
    cell_averages: AnyArray = None


def whiten(
    root: WeightRoot, array: Float[AnyArray, "moments ..."]
) -> Float[AnyArray, "moments ..."]:
    """Return `root @ array`, for NumPy and JAX alike."""
    if root.ndim == 2:
        return root @ array
    if array.ndim == 1:
        return root * array
    return root[:, None] * array


def squared_length(vector: Float[Array, " moments"]) -> Float[Array, ""]:
    return (vector * vector).sum()


def magnitude(target: Target) -> Float[Array, ""]:
    """Return the objective if the model predicted 0. It sets the scale of rounding error."""
    return squared_length(whiten(target.root, target.values))


class Prediction(LeastSquares):
    """The moments `f(x)` at the solver's coordinates, and the objective `r'r` of equation (17).

    Here `r = root (f(x) - values)`, and `J` is its Jacobian. A prediction needs only `fitted` and
    its two sizes. The rest follows by autodiff, unless a subclass knows a quicker way.
    """

    @abc.abstractmethod
    def fitted(self, x: Float[Array, " k"], data: Target) -> Float[Array, " moments"]: ...

    @property
    @abc.abstractmethod
    def n_moments(self) -> int: ...

    @property
    @abc.abstractmethod
    def entries(self) -> int:
        """The work in one iteration, counted in entries of a Jacobian."""

    @property
    def is_large(self) -> bool:
        return self.entries > LARGE

    def evaluate(self, x: Float[Array, " k"], data: Target) -> Evaluation:
        """Compute `r'r`, `J'r` and `J'J`."""
        residuals = whiten(data.root, self.fitted(x, data) - data.values)
        jacobian = whiten(data.root, jax.jacfwd(self.fitted)(x, data))
        gram = jacobian.T @ jacobian
        return Evaluation(residuals @ residuals, residuals @ jacobian, gram, magnitude(data))

    def evaluate_gradient(self, x: Float[Array, " k"], data: Target) -> Evaluation:
        """Compute only `r'r` and `J'r`."""
        _, found = self._with_gradient(x, data)
        return found

    @compiling.kernel
    def normal_equations(
        self, x: Float[AnyArray, " k"], data: Target
    ) -> tuple[Float[Array, " moments"], Evaluation]:
        """Return the fitted moments and an evaluation, whose `J'J` is exact `without_guesses`."""
        fitted, found = self._with_gradient(x, data)
        return fitted, found._replace(hessian=self.rough_hessian(x, data))

    @compiling.light_kernel
    def linearize(
        self, x: Float[AnyArray, " k"], moments: Int[AnyArray, " some"]
    ) -> tuple[Float[Array, " some"], Float[Array, "k some"]]:
        """Return these `moments`, or all if None, as fitted, and their Jacobian, transposed."""
        own = Target(None, None)
        fitted = self.fitted(x, own)
        jacobian = jax.jacfwd(self.fitted)(x, own)
        if moments is None:
            return fitted, jacobian.T
        return fitted[moments], jacobian[moments].T

    def _with_gradient(
        self, x: Float[Array, " k"], data: Target
    ) -> tuple[Float[Array, " moments"], Evaluation]:
        def objective(at: Float[Array, " k"]) -> tuple[Float[Array, ""], Float[Array, " moments"]]:
            fitted = self.fitted(at, data)
            return squared_length(whiten(data.root, fitted - data.values)), fitted

        (value, fitted), gradient = jax.value_and_grad(objective, has_aux=True)(x)
        no_hessian = jnp.zeros((len(x), len(x)))
        return fitted, Evaluation(value, gradient / 2, no_hessian, magnitude(data))

    # What follows lets a subclass save work. None of it changes a result.

    @property
    def has_quick_gram(self) -> bool:
        """Whether `normal_equations` gets `J'J` with no Jacobian."""
        return False

    @property
    def shared_work(self) -> int:
        """The work that `linearize` repeats however few moments it is asked for."""
        return self.n_moments

    def for_one_fit(self) -> Self:
        """Add any padding that lets samples of a similar size share compiled code."""
        return self

    def own_target(self, target: Target) -> Target:
        """Give the sample's target the padding of `for_one_fit`."""
        return target

    def for_batches(self) -> Self:
        """Drop what only `for_one_fit` needs."""
        return self

    def without_guesses(self) -> Self:
        """Drop every approximation to `J'J`."""
        return self
