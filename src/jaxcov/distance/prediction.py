"""What a model predicts for a set of moments, and their weighted distance from the data's."""

import abc
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from jaxcov.models.cells import AnyArray
from jaxcov.runtime import compiling
from jaxcov.solve.marquardt import Evaluation
from jaxcov.solve.queue import LeastSquares

# With more entries in the Jacobian, J'J costs many gradients, and one problem fills a core.
LARGE = 100_000


class Target(NamedTuple):
    """One set of moments to match."""

    values: Float[AnyArray, " moments"]
    # `W = root' root`, as a vector if it is diagonal. 0 for a moment that does not exist.
    root: Float[AnyArray, "*moments moments"]
    # A replicate's own mix of entry periods and reported experience. None keeps the sample's.
    cell_weights: Float[AnyArray, "depth moments"] = None
    cell_averages: AnyArray = None


def whiten(root: AnyArray, array: AnyArray) -> AnyArray:
    """`root @ array`, for NumPy and JAX alike."""
    if root.ndim == 2:
        return root @ array
    if array.ndim == 1:
        return root * array
    return root[:, None] * array


def squared_length(vector: Float[Array, " moments"]) -> Float[Array, ""]:
    return (vector * vector).sum()


def magnitude(target: Target) -> Float[Array, ""]:
    """The objective if the model predicted 0. It sets the scale of rounding error."""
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
        """`r'r`, `J'r` and `J'J`."""
        residuals = whiten(data.root, self.fitted(x, data) - data.values)
        jacobian = whiten(data.root, jax.jacfwd(self.fitted)(x, data))
        gram = jacobian.T @ jacobian
        return Evaluation(residuals @ residuals, residuals @ jacobian, gram, magnitude(data))

    def evaluate_gradient(self, x: Float[Array, " k"], data: Target) -> Evaluation:
        return self._with_gradient(x, data)[1]

    @compiling.kernel
    def normal_equations(
        self, x: Float[AnyArray, " k"], data: Target
    ) -> tuple[Float[Array, " moments"], Evaluation]:
        """The fitted moments and an evaluation, whose `J'J` is exact `without_guesses`."""
        fitted, found = self._with_gradient(x, data)
        return fitted, found._replace(hessian=self.rough_hessian(x, data))

    @compiling.light_kernel
    def linearize(
        self, x: Float[AnyArray, " k"], moments: Int[AnyArray, " some"]
    ) -> tuple[Float[Array, " some"], Float[Array, "k some"]]:
        """These `moments`, or all if None, as fitted, and their Jacobian, transposed."""
        own = Target(None, None)
        fitted = self.fitted(x, own)
        jacobian = jax.jacfwd(self.fitted)(x, own)
        if moments is None:
            return fitted, jacobian.T
        return fitted[moments], jacobian[moments].T

    def _with_gradient(
        self, x: Float[Array, " k"], data: Target
    ) -> tuple[Float[Array, " moments"], Evaluation]:
        def objective(at: Array) -> tuple[Array, Array]:
            fitted = self.fitted(at, data)
            return squared_length(whiten(data.root, fitted - data.values)), fitted

        (value, fitted), gradient = jax.value_and_grad(objective, has_aux=True)(x)
        no_hessian = jnp.zeros((len(x), len(x)))
        return fitted, Evaluation(value, gradient / 2, no_hessian, magnitude(data))

    # What follows lets a subclass save work. None of it changes a result.

    @property
    def n_variables(self) -> int:
        """With several, `J'J` costs many gradients even in a small problem."""
        return 1

    @property
    def has_quick_gram(self) -> bool:
        """Whether `normal_equations` gets `J'J` with no Jacobian."""
        return False

    @property
    def shared_work(self) -> int:
        """The work that `linearize` repeats however few moments it is asked for."""
        return self.n_moments

    def for_one_fit(self) -> Self:
        """Perhaps with padding, so that samples of a similar size share compiled code."""
        return self

    def own_target(self, target: Target) -> Target:
        """The sample's target, with the padding of `for_one_fit`."""
        return target

    def for_batches(self) -> Self:
        """With nothing that only `for_one_fit` needs."""
        return self

    def without_guesses(self) -> Self:
        """With no approximation to `J'J`."""
        return self

    def with_guess_near(self, x: Float[AnyArray, " k"]) -> Self:
        """For refits near `x` that each have diagonal weights of their own."""
        return self
