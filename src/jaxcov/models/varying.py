"""Ties that read covariates or experience, and so give each person and period a value."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxcov.models.cells import Grid
from jaxcov.models.covariates import EXPERIENCE
from jaxcov.models.formulas import Formula, evaluate, in_order, inputs_of, names_read
from jaxcov.models.parameters import Slot
from jaxcov.models.restrictions import Restrictions
from jaxcov.models.user_code import Program
from jaxcov.runtime.arrays import AnyArray


class LaidTie(NamedTuple):
    """One such tie on a grid."""

    slots: list[Slot]  # they carry the parameters that it reads to the component
    columns: tuple[str, ...]  # the covariates, and the experience, that it reads
    table: Float[np.ndarray, "strata periods columns"]
    program: Program  # from the slots' values and the table, to its value in each place
    # Its lowest and highest values in the data, which must keep to the slot's own range.
    extremes: list[tuple[Slot, Formula]]


@dataclass(frozen=True, eq=False)
class VaryingTies:
    """Those of a model's ties that read a column, directly or through others."""

    formulas: Mapping[str, Formula] = field(default_factory=dict)
    columns: tuple[str, ...] = ()

    @classmethod
    def of(cls, given: Restrictions) -> VaryingTies:
        columns = [covariate.name for covariate in given.covariates]
        known = [*given.tie, *columns, *(parameter.name for parameter in given.parameters)]
        if EXPERIENCE not in known:
            columns.append(EXPERIENCE)
        reads = {name: names_read(tie, known) for name, tie in given.tie.items()}
        formulas: dict[str, Formula] = {}
        for name in in_order(reads):
            if any(other in columns or other in formulas for other in reads[name]):
                formulas[name] = Formula.of(name, given.tie[name], known)
        return cls(formulas, tuple(columns))

    def lay(self, slot: Slot, grid: Grid, used: Bool[np.ndarray, "strata periods"]) -> LaidTie:
        """Lay out the tie of a slot, which has its full name and matters where it is `used`."""
        inputs = inputs_of(self.formulas, [slot.name])
        parameters = tuple(name for name in inputs if name not in self.columns)
        columns = tuple(name for name in inputs if name in self.columns)
        table = grid.columns(columns)
        # Where it is not used it may be undefined, as log(h) is at entry. That would spread.
        rows = np.unique(table[used] if used.any() else table[:, -1], axis=0)
        table = np.where(used[..., None], table, rows[0])

        at_rows = partial(_at_rows, self.formulas, slot.name, (*parameters, *columns))
        carrier = Slot("", "shape", (), shared=True, is_hidden=True)
        slots = [replace(carrier, name=f"{slot.name}[]", normalized=0.0)]
        slots += [replace(carrier, name=f"{slot.name}[{name}]", tie=name) for name in parameters]
        program = Program.of(at_rows, np.ones(len(slots)), rows[:1])

        def extreme(sign: int, values: Mapping[str, AnyArray]) -> Float[Array, ""]:
            by_row = at_rows(jnp.array([0.0, *(values[name] for name in parameters)]), rows)
            # The derivative of `max` looks for its value again, and rounding can hide it.
            return by_row[jnp.argmax(sign * by_row)]

        own = self.formulas[slot.name]
        is_text = all(formula.is_text for formula in self.formulas.values())
        lowest = replace(slot, name=f"the lowest {slot.name}", upper=np.inf, is_hidden=True)
        highest = Slot(f"the highest {slot.name}", "shape", (), upper=slot.upper, is_hidden=True)
        extremes = [
            (lowest, Formula(partial(extreme, -1), parameters, own.words, is_text)),
            (highest, Formula(partial(extreme, 1), parameters, own.words, is_text)),
        ]
        return LaidTie(slots, columns, table, program, extremes)


def _at_rows(
    formulas: Mapping[str, Formula],
    name: str,
    order: tuple[str, ...],
    carried: Float[Array, " 1+parameters"],
    table: Float[AnyArray, "*places columns"],
) -> Float[Array, "*places"]:
    """Work out `name` for each row of a table. `order` names the parameters, and its columns."""
    positions = np.array([order.index(each) for each in inputs_of(formulas, [name])])

    def at_row(row: Float[Array, " columns"]) -> Float[Array, ""]:
        known = jnp.concatenate([carried[1:], row])
        return evaluate(formulas, [name], known[positions])[0]

    rows = jnp.asarray(table, carried.dtype).reshape(-1, table.shape[-1])
    return jax.vmap(at_row)(rows).reshape(table.shape[:-1])
