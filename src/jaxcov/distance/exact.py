"""The exact prediction of covariances, with the shortcuts that make its derivatives cheap.

As in `Prediction`, `r` is the weighted residuals and `J` is their Jacobian.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxcov.distance.prediction import Prediction, Target, WeightRoot, magnitude
from jaxcov.models.bands import Bands
from jaxcov.models.gram import gram
from jaxcov.models.kernel import CellMap, Kernel, TablesAndDerivatives
from jaxcov.models.products import Mixing, covariance_by_products, split_mixing
from jaxcov.runtime import compiling
from jaxcov.runtime.arrays import AnyArray
from jaxcov.solve.marquardt import Evaluation

# Entries of the Jacobian, before pooling, that are worked on at once: about a cache's worth.
_BLOCK_ENTRIES = 2**18

_Tree = TypeVar("_Tree")
# The fitted moments, and their Jacobian, transposed.
_Linearization = tuple[Float[Array, " moments"], Float[Array, "k moments"]]
# `r'r`, `J'r` and `J'J`.
_Products = tuple[Float[Array, ""], Float[Array, " k"], Float[Array, "k k"]]


class Sketch(NamedTuple):
    """A sample that stands for all the moments in `J'J`; `distance.sketch` says why."""

    moments: Int[AnyArray, " some"]
    root: Float[AnyArray, " some"]  # of each one's weight: how many moments it stands for


class ExactPrediction(Prediction):
    """Covariances in closed form: the model's cells, pooled as the data's moments are."""

    kernel: Kernel
    mixing: Mixing | None
    cell_map: CellMap  # of blends, if there is a mixing
    sketch: Sketch | None = None
    bands: Bands | None = None
    roomy: "ExactPrediction | None" = None  # a padded twin; `distance.padding` says why

    @classmethod
    def of(cls, kernel: Kernel, cell_map: CellMap, diagonal: bool) -> "ExactPrediction":
        """Build one with whichever shortcuts pay. `diagonal` says that the weights are."""
        plain = cls(kernel, *split_mixing(kernel, cell_map))
        if diagonal and plain.is_large and cell_map.weights is None:
            return replace(plain, bands=Bands.of(kernel, cell_map.cells))
        return plain

    @property
    def n_moments(self) -> int:
        return self.cell_map.cells.s.shape[1]

    @property
    def entries(self) -> int:
        """The size of the Jacobian before pooling, which measures the work in one iteration."""
        cells = self.cell_map.cells.s if self.mixing is None else self.mixing.shares
        return int(cells.size) * self.kernel.size

    @property
    def has_quick_gram(self) -> bool:
        return self.bands is not None

    @property
    def shared_work(self) -> int:
        return self.kernel.n_strata * self.kernel.n_periods

    def for_one_fit(self) -> "ExactPrediction":
        if self.roomy is None:
            return self
        return replace(self.roomy, sketch=self.sketch)

    def own_target(self, target: Target) -> Target:
        if self.roomy is None:
            return target
        padding = (0, self.roomy.n_moments - self.n_moments)
        return Target(np.pad(target.values, padding), np.pad(target.root, padding))

    def for_batches(self) -> "ExactPrediction":
        return self if self.roomy is None else replace(self, roomy=None)

    def without_guesses(self) -> "ExactPrediction":
        return replace(self, sketch=None)

    def fitted(self, x: Float[Array, " k"], data: Target) -> Float[Array, " moments"]:
        """Compute each cell's covariance, and average the cells that a moment pools."""
        if self.bands:
            return self.bands.moments(self.kernel, x)
        cell_map = self._cell_map_for(data)
        tables = self.kernel.tables(x)
        if self.mixing is None:
            covariances = covariance_by_products(self.kernel, tables, cell_map.cells)
        else:
            mixed_tables = self.mixing(tables, data.cell_weights)
            covariances = self.kernel.covariance(mixed_tables, cell_map.cells)
        return cell_map.pool(covariances)

    def evaluate(self, x: Float[Array, " k"], data: Target) -> Evaluation:
        """Compute `r'r`, `J'r` and `J'J` from all the moments."""
        derivatives = self._table_derivatives(x, data.cell_weights)
        products = self._products(derivatives, self._cell_map_for(data), data.values, data.root)
        return Evaluation(*products, magnitude(data))

    def rough_hessian(self, x: Float[Array, " k"], data: Target) -> Float[Array, "k k"]:
        """Compute `J'J` by the quickest way at hand. Only that by a sketch is approximate."""
        if self.bands:
            return gram(self.bands, self.kernel, x, data.root**2)
        if self.sketch is None:
            return self.evaluate(x, data).hessian
        by_moment = (self._cell_map_for(data), data.values, data.root)
        cell_map, values, root = _take_moments(by_moment, self.sketch.moments)
        derivatives = self._table_derivatives(x, data.cell_weights)
        _, _, hessian = self._products(derivatives, cell_map, values, root * self.sketch.root)
        return hessian

    @compiling.light_kernel
    def linearize(
        self, x: Float[AnyArray, " k"], moments: Int[AnyArray, " some"]
    ) -> _Linearization:
        """Return these `moments`, or all if None, as fitted, and their Jacobian, transposed."""
        cell_map = self.cell_map
        if moments is not None:
            cell_map = _take_moments(cell_map, moments)
        derivatives = self._table_derivatives(x, None)
        size = self._block_size(cell_map)
        total = cell_map.cells.s.shape[1]
        if size >= total:
            return self.kernel.jacobian(derivatives, cell_map)

        def fill(block: Int[Array, ""], so_far: _Linearization) -> _Linearization:
            first = jnp.minimum(block * size, total - size)  # the last block may overlap another

            def write(whole: Array, part: Array) -> Array:
                return jax.lax.dynamic_update_slice_in_dim(whole, part, first, -1)

            parts = self.kernel.jacobian(derivatives, _slice_moments(cell_map, first, size))
            return jax.tree.map(write, so_far, parts)

        empty = (jnp.zeros(total), jnp.zeros((len(x), total)))
        return jax.lax.fori_loop(0, math.ceil(total / size), fill, empty)

    def _with_gradient(
        self, x: Float[Array, " k"], data: Target
    ) -> tuple[Float[Array, " moments"], Evaluation]:
        if self.bands is None:
            return Prediction._with_gradient(self, x, data)
        fitted, objective, gradient = self.bands.distance(self.kernel, x, data.values, data.root)
        no_hessian = jnp.zeros((len(x), len(x)))
        weighted = data.root * data.values
        size = jnp.vdot(weighted, weighted)  # XLA is slower to sum `magnitude`
        return fitted, Evaluation(objective, gradient, no_hessian, size)

    def _cell_map_for(self, target: Target) -> CellMap:
        """Return the cell map with a replicate's own mix of cells and reported experience."""
        cells = self.cell_map.cells
        if target.cell_averages is not None:
            cells = replace(cells, _averages=target.cell_averages)
        weights = self.cell_map.weights
        if target.cell_weights is not None and self.mixing is None:
            weights = target.cell_weights
        return CellMap(cells, weights)

    def _table_derivatives(
        self, x: Float[Array, " k"], cell_weights: Float[AnyArray, "depth moments"]
    ) -> list[TablesAndDerivatives]:
        """Differentiate each term's tables. A mixing is linear, so it mixes derivatives too."""
        derivatives = self.kernel.table_derivatives(x)
        if self.mixing is None:
            return derivatives
        mix = partial(self.mixing, shares=cell_weights)
        return [(mix(tables), jax.vmap(mix)(d_tables)) for tables, d_tables in derivatives]

    def _products(
        self,
        derivatives: list[TablesAndDerivatives],
        cell_map: CellMap,
        values: Float[Array, " moments"],
        root: WeightRoot,
    ) -> _Products:
        """Compute `r'r`, `J'r` and `J'J`. Under diagonal weights they add over blocks."""
        total = len(values)
        size = self._block_size(cell_map)
        if size >= total or root.ndim == 2:
            return self._block_products(derivatives, cell_map, values, root)

        def add(block: Int[Array, ""], totals: _Products) -> _Products:
            # The last block is moved back to fit, and what it repeats gets no weight.
            first = jnp.minimum(block * size, total - size)
            own_map, own_values, own_root = _slice_moments((cell_map, values, root), first, size)
            is_new = first + jnp.arange(size) >= block * size
            own_root = jnp.where(is_new, own_root, 0)
            products = self._block_products(derivatives, own_map, own_values, own_root)
            return jax.tree.map(jnp.add, totals, products)

        k = self.kernel.size
        zeros = (jnp.zeros(()), jnp.zeros(k), jnp.zeros((k, k)))
        return jax.lax.fori_loop(0, math.ceil(total / size), add, zeros)

    def _block_products(
        self,
        derivatives: list[TablesAndDerivatives],
        cell_map: CellMap,
        values: Float[Array, " moments"],
        root: WeightRoot,
    ) -> _Products:
        """Compute `r'r`, `J'r` and `J'J` at once, as the parts of `[J r]' [J r]`."""
        fitted, jacobian = self.kernel.jacobian(derivatives, cell_map)
        residuals = fitted - values
        rows = jnp.concatenate([jacobian, residuals[None]])
        weighted = rows @ root.T if root.ndim == 2 else rows * root
        products = weighted @ weighted.T
        return products[-1, -1], products[-1, :-1], products[:-1, :-1]

    def _block_size(self, cell_map: CellMap) -> int:
        """Choose how many moments go in a block, so that all blocks are about equal."""
        depth, total = cell_map.cells.s.shape
        n_blocks = math.ceil(total * depth * self.kernel.size / _BLOCK_ENTRIES)
        return math.ceil(total / n_blocks)


def _take_moments(tree: _Tree, moments: Int[AnyArray, " some"]) -> _Tree:
    """Take these moments from each array of the tree, where they are the last axis."""

    def take(leaf: AnyArray) -> AnyArray:
        if leaf.ndim == 0:
            return leaf
        return jnp.asarray(leaf)[..., moments]

    return jax.tree.map(take, tree)


def _slice_moments(tree: _Tree, first: Int[Array, ""], size: int) -> _Tree:
    """Take `size` moments in a row from each array of the tree, where they are the last axis."""

    def take(leaf: AnyArray) -> AnyArray:
        if leaf.ndim == 0:
            return leaf
        return jax.lax.dynamic_slice_in_dim(leaf, first, size, -1)

    return jax.tree.map(take, tree)
