"""The bridge from the two methods of a user's component to a term."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcov.errors import JaxcovError
from jaxcov.models.cells import Cells, Grid, with_grid
from jaxcov.models.declaration import Declaration
from jaxcov.models.parameters import Parameter, Slot
from jaxcov.models.terms import ByCell, Term, Values
from jaxcov.models.user_code import require_unchanged, traced_code


class UserComponent(Protocol):
    """The two methods of a `Component` that a user writes."""

    def parameters(self, cells: Cells) -> Sequence[Parameter]: ...

    def covariance(self, params: Mapping[str, Float[Array, ""]], cells: Cells) -> ByCell: ...


def declare(component: UserComponent, declaration: Declaration, cells: Cells) -> tuple[str, ...]:
    """Declare the component's `parameters`, and return their names without its prefix."""
    parameters = list(component.parameters(with_grid(cells, declaration.grid)))
    if not all(isinstance(parameter, Parameter) for parameter in parameters):
        raise JaxcovError(
            f"{type(component).__name__}.parameters must list jaxcov.Parameter items."
        )
    declaration.add(*map(Slot.of, parameters))
    return tuple(parameter.name for parameter in parameters)


def user_term(component: UserComponent, declaration: Declaration, cells: Cells) -> Term:
    """Bind a user's component. It may read either kind of experience, so both are provided."""
    declaration.reads_reports = True
    declaration.reads_entry = True
    names = declare(component, declaration, cells)
    code = _covariance_code(component, names, declaration.grid)
    declaration.code.append(code)
    return _UserTerm(component, names, declaration.grid, code)


def _covariance_code(component: UserComponent, names: tuple[str, ...], grid: Grid) -> str:
    """Give a digest of the component's covariance and its derivative, traced on two dummy cells."""

    def with_derivative(own: UserComponent, values: Values, cells: Cells) -> tuple[ByCell, ByCell]:
        return jax.jvp(partial(_covariance, own, names, grid, cells), (values,), (values,))

    dates = np.zeros((1, 2), np.int32)
    reports = np.zeros((1, 2))
    cells = Cells(dates, dates, dates, dates, dates, dates[0, 0], (reports, reports, reports))
    return traced_code(with_derivative, component, np.zeros(len(names)), cells)


def _covariance(
    component: UserComponent, names: tuple[str, ...], grid: Grid, cells: Cells, values: Values
) -> ByCell:
    params = {name: values[i] for i, name in enumerate(names)}
    return jnp.asarray(component.covariance(params, with_grid(cells, grid)), values.dtype)


class _UserTerm(Term):
    """A term whose only table is its values, and whose lookup is the user's `covariance`."""

    component: UserComponent
    names: tuple[str, ...] = eqx.field(static=True)
    grid: Grid = eqx.field(static=True)
    code: str = eqx.field(static=True)

    def tables(self, values: Values) -> Values:
        return values

    def lookup(self, tables: Values, cells: Cells) -> ByCell:
        now = _covariance_code(self.component, self.names, self.grid)
        require_unchanged(type(self.component).__name__, self.code, now)
        covariance = _covariance(self.component, self.names, self.grid, cells, tables)
        if covariance.shape not in ((), cells.s.shape):
            raise JaxcovError(
                f"{type(self.component).__name__}.covariance must return one value for each cell, "
                f"in the shape of cells.s, not an array of shape {covariance.shape}."
            )
        return covariance
