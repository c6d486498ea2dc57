"""A model as a pure JAX function, for users' own optimisers and samplers."""

from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcov.errors import JaxcovError
from jaxcov.models.bound import BoundModel
from jaxcov.models.cells import Grid
from jaxcov.models.kernel import CellMap
from jaxcov.runtime.arrays import AnyArray


class HasCells(Protocol):
    """Moments, as much of them as a model knows."""

    def __cells__(self, model: Any = None) -> tuple[CellMap, Grid]:
        """Give the cells, with any covariates of the `model` that can still be fetched."""


class MomentFunction:
    """Maps a flat parameter vector to fitted moments, in the dtype of its input."""

    def __init__(self, bound: BoundModel, cell_map: CellMap) -> None:
        self._bound = bound
        self._cell_map = cell_map
        self.names = tuple(name for name in bound.listed if name not in bound.fixed)
        self._order = np.array([self.names.index(name) for name in bound.names], np.int32)

    def __call__(self, params: Float[AnyArray, " parameters"]) -> Float[Array, " moments"]:
        vector = jnp.asarray(params)
        if vector.shape != (len(self.names),):
            raise JaxcovError(
                f"Expected a vector of {len(self.names)} parameters, in the order of .names, not "
                f"an array of shape {vector.shape}."
            )
        if not jnp.issubdtype(vector.dtype, jnp.floating):
            vector = vector.astype(float)
        # The caller's JAX may be set to refuse the broadcasting that the kernel relies on.
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            x = self._bound.to_coordinates(vector[self._order], jnp)
            return self._bound.kernel.moments(x, self._cell_map)
