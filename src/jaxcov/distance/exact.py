"""The exact prediction of covariances, with the shortcuts that make its derivatives cheap."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcov.distance.prediction import Prediction, Target, magnitude
from jaxcov.models.cells import AnyArray
from jaxcov.models.gram import Gram
from jaxcov.models.kernel import CellMap, Kernel
from jaxcov.models.products import Mixing, covariance_by_products, split_mixing
from jaxcov.runtime import compiling
from jaxcov.solve.marquardt import Evaluation

# Entries of the Jacobian, before pooling, that are worked on at once: about a cache's worth.
_BLOCK_ENTRIES = 2**18


class Sketch(NamedTuple):
    """A sample that stands for all the moments in `J'J`; `distance.sketch` says why."""

    moments: AnyArray
    root: AnyArray  # of each one's weight: how many moments it stands for


class ExactPrediction(Prediction):
    """Covariances in closed form: the model's cells, pooled as the data's moments are."""

    kernel: Kernel
    mixing: Mixing | None
    cell_map: CellMap  # of blends, if there is a mixing
    sketch: Sketch | None = None
    gram: Gram | None = None
    roomy: "ExactPrediction | None" = None  # `distance.padding` says why
    nearby: AnyArray = None  # the transposed Jacobian at a fit near those to come

    @classmethod
    def of(cls, kernel: Kernel, cell_map: CellMap, diagonal: bool) -> "ExactPrediction":
        """With whichever shortcuts pay. `diagonal` says that the weights are."""
        plain = cls(kernel, *split_mixing(kernel, cell_map))
        pays = diagonal and plain.is_large and cell_map.weights is None
        return replace(plain, gram=Gram.of(kernel, cell_map.cells)) if pays else plain

    @property
    def n_moments(self) -> int:
        return self.cell_map.cells.s.shape[1]

    def for_one_fit(self) -> "ExactPrediction":
        return self if self.roomy is None else replace(self.roomy, sketch=self.sketch)

    def own_target(self, target: Target) -> Target:
        """The sample's own, for `for_one_fit`."""
        if self.roomy is None:
            return target
        more = (0, self.roomy.n_moments - self.n_moments)
        return Target(np.pad(target.values, more), np.pad(target.root, more))

    @property
    def entries(self) -> int:
        """Of the Jacobian before pooling: a measure of the work in one iteration."""
        cells = self.cell_map.cells.s if self.mixing is None else self.mixing.shares
        return int(cells.size) * self.kernel.size

    @property
    def n_variables(self) -> int:
        return self.kernel.n_variables

    @property
    def has_quick_gram(self) -> bool:
        return self.gram is not None

    @property
    def shared_work(self) -> int:
        return self.kernel.n_strata * self.kernel.n_periods

    def for_batches(self) -> "ExactPrediction":
        return replace(self, roomy=None)

    def without_guesses(self) -> "ExactPrediction":
        return replace(self, sketch=None, nearby=None)

    def with_guess_near(self, x: AnyArray) -> "ExactPrediction":
        return replace(self, nearby=np.asarray(self.linearize(x, None)[1]))

    def evaluate(self, x: Array, data: Target) -> Evaluation:
        derivatives = self._table_derivatives(x, data.cell_weights)
        sums = self._products(derivatives, self._for_target(data), data.values, data.root)
        return Evaluation(*sums, magnitude(data))

    def rough_hessian(self, x: Array, data: Target) -> Array:
        if self.gram:
            return self.gram(self.kernel, x, data.root**2)
        if self.sketch is None:
            return self.evaluate(x, data).hessian
        columns = (self._for_target(data), data.values, data.root)
        cell_map, values, root = _chosen(columns, self.sketch.moments)
        derivatives = self._table_derivatives(x, data.cell_weights)
        return self._products(derivatives, cell_map, values, root * self.sketch.root)[-1]

    def first_hessians(self, data: Target) -> Array | None:
        if self.nearby is None:
            return None
        rows = self.nearby * data.root[:, None]
        return rows @ rows.swapaxes(1, 2)

    def fitted(self, x: Array, data: Target) -> Array:
        kernel, cell_map = self.kernel, self._for_target(data)
        if self.mixing is None:
            return cell_map.pool(covariance_by_products(kernel, kernel.tables(x), cell_map.cells))
        mixed = self.mixing(kernel.tables(x), data.cell_weights)
        return cell_map.pool(kernel.covariance(mixed, cell_map.cells))

    @compiling.light_kernel
    def linearize(self, x: AnyArray, moments: AnyArray) -> tuple[Array, Array]:
        """These `moments`, or all if None, as fitted, and their Jacobian, transposed."""
        cell_map = self.cell_map if moments is None else _chosen(self.cell_map, moments)
        derivatives, size = self._table_derivatives(x, None), self._block_size(cell_map)
        total = cell_map.cells.s.shape[1]
        if size >= total:
            return self.kernel.jacobian(derivatives, cell_map)

        def fill(block: Array, whole: tuple[Array, Array]) -> tuple[Array, Array]:
            first = jnp.minimum(block * size, total - size)
            parts = self.kernel.jacobian(derivatives, _columns(cell_map, first, size))
            return jax.tree.map(
                lambda all_, part: jax.lax.dynamic_update_slice_in_dim(all_, part, first, -1),
                whole,
                parts,
            )

        empty = (jnp.zeros(total), jnp.zeros((len(x), total)))
        return jax.lax.fori_loop(0, -(-total // size), fill, empty)

    def _for_target(self, target: Target) -> CellMap:
        cells, weights = self.cell_map.cells, self.cell_map.weights
        if target.cell_averages is not None:
            cells = replace(cells, _averages=target.cell_averages)
        if target.cell_weights is not None and self.mixing is None:
            weights = target.cell_weights
        return CellMap(cells, weights)

    def _table_derivatives(self, x: Array, cell_weights: AnyArray) -> list[tuple[Any, Any]]:
        derivatives = self.kernel.table_derivatives(x)
        if self.mixing is None:
            return derivatives
        mix = partial(self.mixing, shares=cell_weights)
        return [(mix(tables), jax.vmap(mix)(slopes)) for tables, slopes in derivatives]

    def _products(
        self, derivatives: Any, cell_map: CellMap, values: Array, root: Array
    ) -> tuple[Array, Array, Array]:
        """`r'r`, `J'r` and `J'J` for these moments."""

        def sums(some: CellMap, values: Array, root: Array) -> tuple[Array, Array, Array]:
            # With the residuals as one more row, a single product gives all three.
            fitted, slopes = self.kernel.jacobian(derivatives, some)
            rows = jnp.concatenate([slopes, (fitted - values)[None]])
            rows = rows @ root.T if root.ndim == 2 else rows * root
            products = rows @ rows.T
            return products[-1, -1], products[-1, :-1], products[:-1, :-1]

        total, size = len(values), self._block_size(cell_map)
        if size >= total or root.ndim == 2:
            return sums(cell_map, values, root)

        def add(block: Array, totals: tuple) -> tuple:
            # The last block is moved back to fit, and what it repeats gets no weight.
            first = jnp.minimum(block * size, total - size)
            *some, own_root = _columns((cell_map, values, root), first, size)
            own_root = jnp.where(first + jnp.arange(size) >= block * size, own_root, 0)
            return jax.tree.map(jnp.add, totals, sums(*some, own_root))  # type: ignore[call-arg]

        n_coordinates = self.kernel.size
        zeros = (jnp.zeros(()), jnp.zeros(n_coordinates), jnp.zeros((n_coordinates,) * 2))
        return jax.lax.fori_loop(0, -(-total // size), add, zeros)

    def _block_size(self, cell_map: CellMap) -> int:
        depth, total = cell_map.cells.s.shape
        n_blocks = -(-total * depth * self.kernel.size // _BLOCK_ENTRIES)
        return -(-total // n_blocks)


def _chosen(tree: Any, moments: AnyArray) -> Any:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf)[..., moments] if leaf.ndim else leaf, tree)


def _columns(tree: Any, first: Array, size: int) -> Any:
    return jax.tree.map(
        lambda leaf: jax.lax.dynamic_slice_in_dim(leaf, first, size, -1) if leaf.ndim else leaf,
        tree,
    )
