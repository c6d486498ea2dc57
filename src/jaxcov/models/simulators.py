"""The bridge from a component that can only be simulated to a term."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NoReturn

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxcov.errors import JaxcovError, option
from jaxcov.models.cells import Cells
from jaxcov.models.declaration import Declaration
from jaxcov.models.terms import Term
from jaxcov.models.user_code import is_users, require_unchanged, traced_code
from jaxcov.models.user_term import declare


class SimulatedTerm(Term):
    """The term of a component that draws its own values, and has no formula for a covariance."""

    component: Any  # with a method `simulate` or `simulate_block`
    names: tuple[str, ...] = eqx.field(static=True)  # of its parameters
    # If the component is a user's: its digest, and the parts and periods that it was traced with.
    code: str = eqx.field(static=True, default="")
    traced_with: tuple[tuple[str, ...], int] = eqx.field(static=True, default=((), 0))

    def require_unchanged(self) -> None:
        """Refuse a user's component that no longer computes what it did when it was bound."""
        if self.code:
            now = _simulate_code(self.component, self.names, *self.traced_with)
            require_unchanged(type(self.component).__name__, self.code, now)

    def tables(self, values: Float[Array, " parameters"]) -> NoReturn:
        raise no_covariance(self)

    def lookup(self, tables: object, cells: Cells) -> NoReturn:
        raise no_covariance(self)


def no_covariance(term: SimulatedTerm) -> JaxcovError:
    return JaxcovError(
        f"{type(term.component).__name__} can only be simulated, and has no formula for its "
        f"covariance. Fit it by {option('method', 'smm')}, and describe a simulated panel."
    )


def simulated_term(component: Any, declaration: Declaration, cells: Cells) -> SimulatedTerm:
    """Declare the parameters of a component that can only be simulated, and return its term."""
    if len(declaration.grid.variables) > 1 or component.on is not None:
        raise JaxcovError(f"{type(component).__name__} is of one variable. Leave out the others.")
    declaration.reads_entry = True
    return simulator_of(component, declare(component, declaration, cells), declaration)


def simulator_of(component: Any, names: tuple[str, ...], declaration: Declaration) -> SimulatedTerm:
    """Wrap a component whose parameters are declared. A user's gets a digest of its code."""
    if not is_users(component):
        return SimulatedTerm(component, names)
    traced_with = (declaration.other_parts, len(declaration.grid.periods))
    code = _simulate_code(component, names, *traced_with)
    declaration.code.append(code)
    return SimulatedTerm(component, names, code, traced_with)


def _simulate_code(
    component: Any, names: tuple[str, ...], parts: tuple[str, ...], periods: int
) -> str:
    """Return a digest of what `component.simulate` computes for one person."""

    def draw(
        own: Any,
        params: Mapping[str, Float[Array, ""]],
        seed: Int[Array, ""],
        h: Int[Array, " periods"],
        others: Mapping[str, Float[Array, " periods"]],
    ) -> Float[Array, " periods"]:
        return own.simulate(params, jax.random.key(seed, impl="threefry2x32"), h, others)

    params = dict.fromkeys(names, np.zeros(()))
    others = dict.fromkeys(parts, np.zeros(periods))
    return traced_code(draw, component, params, np.array(0), np.arange(periods), others)
