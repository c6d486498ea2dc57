"""The Jacobian at one point, in NumPy. A large one comes in blocks, worked on by every core."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from jaxcov.distance.prediction import Prediction, Target, whiten
from jaxcov.inference.identification import triangular_factor
from jaxcov.models.cells import AnyArray
from jaxcov.runtime import compiling
from jaxcov.runtime.precision import current_device, in_float64
from jaxcov.runtime.threads import map_on_cores

_Value = TypeVar("_Value")
_FEWEST_IN_BLOCK = 8192


class JacobianBlock(NamedTuple):
    moments: slice
    fitted: np.ndarray
    slopes: np.ndarray  # moments x coordinates

    def whitened(self, root: np.ndarray) -> np.ndarray:
        own = root[self.moments]
        return self.slopes if own.ndim == 1 and (own == 1).all() else whiten(own, self.slopes)


@compiling.kernel
def _product(left: AnyArray, right: AnyArray) -> AnyArray:
    return left @ right


class Jacobian:
    def __init__(
        self, distance: Prediction, x: np.ndarray, directions: np.ndarray | None = None
    ) -> None:
        """With `directions`, its slopes are along those, and not by the coordinates."""
        self._directions = directions
        self._n_columns = len(x) if directions is None else directions.shape[1]
        self._distance, self._target = (
            distance.for_one_fit().without_guesses(),
            distance.own_target,
        )
        self._x, self._device, self._total = x, current_device(), distance.n_moments
        room = self._distance.n_moments
        self.n_coordinates, self.is_structured = len(x), distance.has_quick_gram
        # Each block works out the tables again, so it must outweigh them.
        fewest = max(_FEWEST_IN_BLOCK, 2 * self._distance.shared_work)
        self.block_size = -(-room // max(1, room // fewest))

    @in_float64
    def at(self, moments: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """Fitted values and slopes, for `block_size` of the moments, or for all if None."""
        with jax.default_device(self._device):
            fitted, slopes = self._distance.linearize(self._x, moments)
            if self._directions is not None:  # only a large one is worth a kernel
                slopes = (np.matmul if moments is None else _product)(self._directions.T, slopes)
        count = self._total if moments is None else None
        return np.asarray(fitted)[:count], np.asarray(slopes).T[:count]

    def map(
        self, work: Callable[[JacobianBlock], _Value], root: np.ndarray | None = None
    ) -> list[_Value]:
        """Over the blocks in order. There is only one if `root` is a matrix."""
        if self.block_size >= self._total or (root is not None and root.ndim == 2):
            return [work(self._undivided)]
        firsts = range(0, self._total, self.block_size)
        # The first call may compile, and other threads would compile the same code beside it.
        first = self._block(0)
        return list(map_on_cores(lambda i: work(self._block(i) if i else first), firsts))

    def whole(self) -> np.ndarray:
        slopes = np.empty((self._n_columns, self._total)).T
        self.map(lambda block: np.copyto(slopes[block.moments], block.slopes))
        return slopes

    def normal_equations(self, target: Target) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The fitted moments, a triangular factor of `G'WG`, and `G'W` times the residuals."""
        fitted, gram, gradient = self._sums(target)
        return fitted, triangular_factor(gram, partial(self.gram, target.root)), gradient

    @in_float64
    def _sums(self, target: Target) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        values, root = target.values, target.root
        if self.is_structured:
            with jax.default_device(self._device):
                both = self._distance.normal_equations(self._x, self._target(target))
            fitted, found = jax.device_get(both)
            return fitted[: self._total], found.hessian, -found.gradient

        def sums(block: JacobianBlock) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            slopes, own = block.whitened(root), block.moments
            return (
                block.fitted,
                slopes.T @ slopes,
                whiten(root[own], values[own] - block.fitted) @ slopes,
            )

        fitted, grams, gradients = zip(*self.map(sums, root), strict=True)
        return np.concatenate(fitted), np.sum(grams, axis=0), np.sum(gradients, axis=0)

    def gram(self, root: np.ndarray, basis: np.ndarray | None = None) -> np.ndarray:
        """`G'WG`, or the same for `G @ basis`."""
        if basis is None and self.is_structured:
            return self._sums(Target(0 * root, root))[1]

        def own(block: JacobianBlock) -> np.ndarray:
            slopes = block.whitened(root) if basis is None else block.whitened(root) @ basis
            return slopes.T @ slopes

        return np.sum(self.map(own, root), axis=0)

    @cached_property
    def _undivided(self) -> JacobianBlock:
        return JacobianBlock(slice(None), *self.at(None))

    def _block(self, first: int) -> JacobianBlock:
        wanted = np.arange(first, first + self.block_size, dtype=np.int32)
        fitted, slopes = self.at(np.minimum(wanted, self._total - 1))
        count = min(self.block_size, self._total - first)
        return JacobianBlock(slice(first, first + count), fitted[:count], slopes[:count])
