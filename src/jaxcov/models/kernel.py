"""A whole model as a pytree: from the solver's coordinates to covariances and their Jacobian."""

from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, PyTree

from jaxcov.models.cells import Cells
from jaxcov.models.parameter_map import ParameterMap
from jaxcov.models.terms import ByCell, StateSpace, Term, Values, add_up
from jaxcov.runtime.arrays import AnyArray

# A term's tables, and their derivatives by each of its own coordinates along a first axis.
TablesAndDerivatives = tuple[PyTree, PyTree]


class CellMap(eqx.Module):
    """The linear map from cells to moments: equations (15) and (16).

    The cells have a column for each moment, which is the weighted sum down that column.
    """

    cells: Cells
    weights: Float[AnyArray, "depth moments"]  # None if each moment is one cell

    def pool(self, covariance: Float[Array, "#depth #moments"]) -> Float[Array, " moments"]:
        """Turn the covariance in each cell into the moments."""
        covariance = jnp.broadcast_to(covariance, self.cells.s.shape)
        if self.weights is None:
            return covariance[0]
        return (covariance * self.weights.astype(covariance.dtype)).sum(axis=0)


class Kernel(eqx.Module):
    """A model's terms, each with the map to its values. Their covariances add, by equation (2)."""

    terms: tuple[Term, ...]
    parameter_maps: tuple[ParameterMap, ...]
    size: int = eqx.field(static=True)  # the number of coordinates
    n_strata: int = eqx.field(static=True)
    n_periods: int = eqx.field(static=True)
    width: int = eqx.field(static=True)  # the periods from the first wave to the last
    n_variables: int = eqx.field(static=True)

    @property
    def separable(self) -> bool:
        """Whether every term is, so that matrix products can stand in for lookups."""
        return all(term.separable for term in self.terms)

    def values(self, x: Float[Array, " coordinates"]) -> list[Values]:
        """Work out each term's values."""
        return [each.values(each.coordinates(x)) for each in self.parameter_maps]

    def tables(self, x: Float[Array, " coordinates"]) -> list[PyTree]:
        """Work out each term's tables."""
        return [term.tables(own) for term, own in zip(self.terms, self.values(x), strict=True)]

    def covariance(self, tables: list[PyTree], cells: Cells) -> ByCell:
        """Give the model's covariance `C(s, t)` in each cell."""
        parts = [term.lookup(own, cells) for term, own in zip(self.terms, tables, strict=True)]
        return jnp.broadcast_to(add_up(parts), cells.s.shape)

    def moments(
        self, x: Float[Array, " coordinates"], cell_map: CellMap
    ) -> Float[Array, " moments"]:
        """Give the model's moments, which are `f` in equation (15)."""
        return cell_map.pool(self.covariance(self.tables(x), cell_map.cells))

    def parts(
        self, x: Float[Array, " coordinates"], cell_map: CellMap
    ) -> Float[Array, "terms moments"]:
        """Give each term's contribution to each moment."""
        pairs = zip(self.terms, self.tables(x), strict=True)
        return jnp.stack([_term_moments(term, cell_map, tables) for term, tables in pairs])

    def table_derivatives(self, x: Float[Array, " coordinates"]) -> list[TablesAndDerivatives]:
        """Differentiate each term's tables. One result serves any number of blocks of moments."""
        found = []
        for term, parameter_map in zip(self.terms, self.parameter_maps, strict=True):
            own = parameter_map.coordinates(x)
            found.append(linearize(partial(_term_tables, term, parameter_map), own))
        return found

    def jacobian(
        self, derivatives: list[TablesAndDerivatives], cell_map: CellMap
    ) -> tuple[Float[Array, " moments"], Float[Array, "coordinates moments"]]:
        """Give the moments and their Jacobian, transposed, by the chain rule from the tables'."""
        parts = []
        blocks = []
        for term, (tables, d_tables) in zip(self.terms, derivatives, strict=True):
            part, block = linearize(partial(_term_moments, term, cell_map), tables, d_tables)
            parts.append(part)
            blocks.append(block)
        moments = add_up(parts)
        jacobian = jnp.concatenate(blocks)
        columns = [column for each in self.parameter_maps for column in each.columns]
        if columns != list(range(self.size)):  # terms share a parameter, so their rows add
            placement = jnp.eye(self.size, dtype=jacobian.dtype)[:, jnp.array(columns)]
            jacobian = placement @ jacobian
        return moments, jacobian

    def state_spaces(self, x: Float[Array, " coordinates"]) -> list[StateSpace | None]:
        """Give each term's form at full size. Experience is dated from entry, not as reported."""
        forms = []
        for term, values in zip(self.terms, self.values(x), strict=True):
            form = term.state_space(values)
            if form is not None:
                form = form.at_size(self.n_strata, self.n_periods, self.n_variables)
            forms.append(form)
        return forms


def _term_tables(term: Term, parameter_map: ParameterMap, own: Float[Array, " own"]) -> PyTree:
    return term.tables(parameter_map.values(own))


def _term_moments(term: Term, cell_map: CellMap, tables: PyTree) -> Float[Array, " moments"]:
    return cell_map.pool(term.lookup(tables, cell_map.cells))


def linearize(
    function: Callable[[PyTree], PyTree], point: PyTree, directions: PyTree = None
) -> tuple[PyTree, PyTree]:
    """Give a function's value at `point`, and its derivative along each of `directions`.

    Directions and derivatives are stacked on a first axis. The default is every coordinate.
    """
    if directions is None:
        directions = jnp.eye(len(point), dtype=point.dtype)

    def along(direction: PyTree) -> tuple[PyTree, PyTree]:
        return jax.jvp(function, (point,), (direction,))

    return jax.vmap(along, out_axes=(None, 0))(directions)
