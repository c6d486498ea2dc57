"""The Jacobian at one point, in NumPy. A large one comes in blocks, worked on by every core.

`G` is the Jacobian of the fitted moments, `W` the weights and `r` the residuals.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxcov.distance.prediction import Prediction, Target, WeightRoot, whiten
from jaxcov.inference.identification import triangular_factor
from jaxcov.runtime import compiling
from jaxcov.runtime.arrays import AnyArray
from jaxcov.runtime.precision import current_device, in_float64
from jaxcov.runtime.threads import map_on_cores

# Each block costs a call of a kernel, so it has at least this many moments.
_FEWEST_IN_BLOCK = 8192

_Value = TypeVar("_Value")
# The fitted moments, `G'WG` or a factor of it, and `G'Wr`.
_NormalEquations = tuple[
    Float[np.ndarray, " moments"], Float[np.ndarray, "k k"], Float[np.ndarray, " k"]
]


class JacobianBlock(NamedTuple):
    """A run of moments, with their fitted values and their rows of the Jacobian."""

    moments: slice
    fitted: Float[np.ndarray, " some"]
    jacobian: Float[np.ndarray, "some k"]

    def whitened(self, root: WeightRoot) -> Float[np.ndarray, "some k"]:
        """Return these rows of `root @ G`. Identity weights need no copy."""
        own_root = root[self.moments]
        if own_root.ndim == 1 and (own_root == 1).all():
            return self.jacobian
        return whiten(own_root, self.jacobian)


@compiling.kernel
def _product(
    left: Float[AnyArray, "directions k"], right: Float[AnyArray, "k some"]
) -> Float[Array, "directions some"]:
    return left @ right


class Jacobian:
    """The derivatives of a prediction at `x`, by the coordinates or along given `directions`."""

    def __init__(
        self,
        prediction: Prediction,
        x: Float[np.ndarray, " k"],
        directions: Float[np.ndarray, "k directions"] | None = None,
    ) -> None:
        self._prediction = prediction.for_one_fit().without_guesses()
        self._pad_target = prediction.own_target
        self._x = x
        self._directions = directions
        self._device = current_device()
        self._n_moments = prediction.n_moments  # without the padding
        self._n_columns = len(x) if directions is None else directions.shape[1]
        self.n_coordinates = len(x)
        self.is_structured = prediction.has_quick_gram

        # Each block works out the tables again, so it must outweigh them.
        fewest = max(_FEWEST_IN_BLOCK, 2 * self._prediction.shared_work)
        n_with_padding = self._prediction.n_moments
        n_blocks = max(1, n_with_padding // fewest)
        self.block_size = math.ceil(n_with_padding / n_blocks)

    @in_float64
    def at(
        self, moments: Int[np.ndarray, " some"] | None
    ) -> tuple[Float[np.ndarray, " some"], Float[np.ndarray, "some columns"]]:
        """Return the fitted values and the Jacobian of `block_size` moments, or of all if None."""
        with jax.default_device(self._device):
            fitted, transposed = self._prediction.linearize(self._x, moments)
            if self._directions is not None:
                # Only a Jacobian that comes in blocks is worth a kernel.
                multiply = np.matmul if moments is None else _product
                transposed = multiply(self._directions.T, transposed)
        values = np.asarray(fitted)
        jacobian = np.asarray(transposed).T
        if moments is None:
            return values[: self._n_moments], jacobian[: self._n_moments]
        return values, jacobian

    def map(
        self, work: Callable[[JacobianBlock], _Value], root: WeightRoot | None = None
    ) -> list[_Value]:
        """Apply `work` to the blocks, in order. There is only one if `root` is a matrix."""
        mixes_moments = root is not None and root.ndim == 2
        if self.block_size >= self._n_moments or mixes_moments:
            return [work(self._undivided)]
        # The first call may compile, and other threads would compile the same code beside it.
        first_block = self._block(0)

        def work_from(first: int) -> _Value:
            block = first_block if first == 0 else self._block(first)
            return work(block)

        return list(map_on_cores(work_from, range(0, self._n_moments, self.block_size)))

    def whole(self) -> Float[np.ndarray, "moments columns"]:
        """Return the Jacobian as one matrix, laid out by columns as its blocks are."""
        jacobian = np.empty((self._n_columns, self._n_moments)).T
        self.map(lambda block: np.copyto(jacobian[block.moments], block.jacobian))
        return jacobian

    def normal_equations(self, target: Target) -> _NormalEquations:
        """Return the fitted moments, a triangular factor of `G'WG`, and `G'Wr`."""
        fitted, gram, gradient = self._sums(target)
        factor = triangular_factor(gram, partial(self.gram, target.root))
        return fitted, factor, gradient

    def gram(
        self, root: WeightRoot, basis: Float[np.ndarray, "k k"] | None = None
    ) -> Float[np.ndarray, "k k"]:
        """Return `G'WG`, or the same for `G @ basis`."""
        if basis is None and self.is_structured:
            _, gram, _ = self._sums(Target(values=0 * root, root=root))
            return gram

        def block_gram(block: JacobianBlock) -> Float[np.ndarray, "k k"]:
            weighted = block.whitened(root)
            if basis is not None:
                weighted = weighted @ basis
            return weighted.T @ weighted

        return np.sum(self.map(block_gram, root), axis=0)

    @in_float64
    def _sums(self, target: Target) -> _NormalEquations:
        """Return the fitted moments, `G'WG` and `G'Wr`."""
        if self.is_structured:
            with jax.default_device(self._device):
                on_device = self._prediction.normal_equations(self._x, self._pad_target(target))
            fitted, found = jax.device_get(on_device)
            return fitted[: self._n_moments], found.hessian, -found.gradient

        def block_sums(block: JacobianBlock) -> _NormalEquations:
            jacobian = block.whitened(target.root)
            gaps = target.values[block.moments] - block.fitted
            residuals = whiten(target.root[block.moments], gaps)
            return block.fitted, jacobian.T @ jacobian, residuals @ jacobian

        fitted, grams, gradients = zip(*self.map(block_sums, target.root), strict=True)
        return np.concatenate(fitted), np.sum(grams, axis=0), np.sum(gradients, axis=0)

    @cached_property
    def _undivided(self) -> JacobianBlock:
        return JacobianBlock(slice(None), *self.at(None))

    def _block(self, first: int) -> JacobianBlock:
        """Compute the block that starts at `first`. A short one repeats the last moment."""
        wanted = np.arange(first, first + self.block_size, dtype=np.int32)
        fitted, jacobian = self.at(np.minimum(wanted, self._n_moments - 1))
        count = min(self.block_size, self._n_moments - first)
        return JacobianBlock(slice(first, first + count), fitted[:count], jacobian[:count])
