"""The bridge from a component that can only be simulated to a term."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array

from jaxcov.errors import JaxcovError, option
from jaxcov.models.cells import Cells
from jaxcov.models.declaration import Declaration
from jaxcov.models.terms import Term
from jaxcov.models.user_code import is_users, require_unchanged, traced_code
from jaxcov.models.user_term import declare


class SimulatedTerm(Term):
    component: Any
    names: tuple[str, ...] = eqx.field(static=True)
    # If the component is a user's: its digest, and the parts and periods that it was traced with.
    code: str = eqx.field(static=True, default="")
    traced_with: tuple[tuple[str, ...], int] = eqx.field(static=True, default=((), 0))

    def require_unchanged(self) -> None:
        if self.code:
            now = _simulate_code(self.component, self.names, *self.traced_with)
            require_unchanged(type(self.component).__name__, self.code, now)

    def tables(self, values: Array) -> Any:
        raise no_covariance(self)

    def lookup(self, tables: Any, cells: Cells) -> Array:
        raise no_covariance(self)


def no_covariance(term: SimulatedTerm) -> JaxcovError:
    return JaxcovError(
        f"{type(term.component).__name__} can only be simulated, and has no formula for its "
        f"covariance. Fit it by {option('method', 'smm')}, and describe a simulated panel."
    )


def simulated_term(component: Any, declaration: Declaration, cells: Cells) -> SimulatedTerm:
    if len(declaration.grid.variables) > 1 or component.on is not None:
        raise JaxcovError(f"{type(component).__name__} is of one variable. Leave out the others.")
    declaration.reads_entry = True
    return simulator_of(component, declare(component, declaration, cells), declaration)


def simulator_of(component: Any, names: tuple[str, ...], declaration: Declaration) -> SimulatedTerm:
    if not is_users(component):
        return SimulatedTerm(component, names)
    traced_with = declaration.other_parts, len(declaration.grid.periods)
    code = _simulate_code(component, names, *traced_with)
    declaration.code.append(code)
    return SimulatedTerm(component, names, code, traced_with)


def _simulate_code(component: Any, names: tuple[str, ...], parts: tuple[str, ...], n: int) -> str:
    def draw(own: Any, params: Any, seed: Array, h: Array, others: Any) -> Array:
        return own.simulate(params, jax.random.key(seed, impl="threefry2x32"), h, others)

    params, others = dict.fromkeys(names, np.zeros(())), dict.fromkeys(parts, np.zeros(n))
    return traced_code(draw, component, params, np.array(0), np.arange(n), others)
