"""The bridge from the two methods of a user's component to a term."""

import dataclasses
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcov.errors import JaxcovError
from jaxcov.models.cells import Cells, Grid, with_grid
from jaxcov.models.declaration import Declaration
from jaxcov.models.parameters import Parameter, Slot
from jaxcov.models.terms import Term
from jaxcov.models.user_code import require_unchanged, traced_code


class Written(Protocol):
    def parameters(self, cells: Cells) -> Sequence[Parameter]: ...

    def covariance(self, params: Mapping[str, Array], cells: Cells) -> Array: ...


def declare(component: Any, declaration: Declaration, cells: Cells) -> tuple[str, ...]:
    """Its `parameters`. Returns their names."""
    declared = list(component.parameters(with_grid(cells, declaration.grid)))
    if not all(isinstance(parameter, Parameter) for parameter in declared):
        raise JaxcovError(
            f"{type(component).__name__}.parameters must list jaxcov.Parameter items."
        )
    for each in declared:
        starts = (0.2,) if each.variance else tuple(np.atleast_1d(each.start).tolist())
        slot = Slot(
            each.name, "shape", starts, lower=each.lower, upper=each.upper, default=each.default
        )
        declaration.add(dataclasses.replace(slot, kind="variance") if each.variance else slot)
    return tuple(each.name for each in declared)


def user_term(component: Written, declaration: Declaration, cells: Cells) -> Term:
    declaration.reads_reports = declaration.reads_entry = True
    names = declare(component, declaration, cells)
    code = _covariance_code(component, names, declaration.grid)
    declaration.code.append(code)
    return _UserTerm(component, names, declaration.grid, code)


def _covariance_code(component: Written, names: tuple[str, ...], grid: Grid) -> str:
    def with_derivative(own: Written, values: Array, cells: Cells) -> Any:
        return jax.jvp(partial(_covariance, own, names, grid, cells), (values,), (values,))

    dates, reports = np.zeros((1, 2), np.int32), np.zeros((1, 2))
    cells = Cells(dates, dates, dates, dates, dates, dates[0, 0], (reports, reports, reports))
    return traced_code(with_derivative, component, np.zeros(len(names)), cells)


def _covariance(
    component: Written, names: tuple[str, ...], grid: Grid, cells: Cells, values: Array
) -> Array:
    params = {name: values[i] for i, name in enumerate(names)}
    return jnp.asarray(component.covariance(params, with_grid(cells, grid)), values.dtype)


class _UserTerm(Term):
    component: Written
    names: tuple[str, ...] = eqx.field(static=True)
    grid: Grid = eqx.field(static=True)
    code: str = eqx.field(static=True)

    def tables(self, values: Array) -> Array:
        return values

    def lookup(self, tables: Array, cells: Cells) -> Array:
        now = _covariance_code(self.component, self.names, self.grid)
        require_unchanged(type(self.component).__name__, self.code, now)
        covariance = _covariance(self.component, self.names, self.grid, cells, tables)
        if covariance.shape not in ((), cells.s.shape):
            raise JaxcovError(
                f"{type(self.component).__name__}.covariance must return one value for each cell, "
                f"in the shape of cells.s, not an array of shape {covariance.shape}."
            )
        return covariance
