"""The map from the solver's coordinates to the values that a component reads."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from types import ModuleType

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxcov.models.formulas import Formula, evaluate, inputs_of
from jaxcov.models.parameters import Slot
from jaxcov.models.terms import Values, spread
from jaxcov.models.user_code import Program
from jaxcov.runtime import compiling
from jaxcov.runtime.arrays import AnyArray
from jaxcov.runtime.blocks import map_batches

_POINTS_AT_ONCE = 64

# Values at a stack of points, and their gradients.
Linearized = tuple[Float[AnyArray, "*stack values"], Float[AnyArray, "*stack values coordinates"]]


class ParameterMap(eqx.Module):
    """The map from the solver's coordinates to one term's values, tied and fixed ones too.

    Attributes:
        columns: The coordinates that the term depends on.
        source: For each value, a position in the list of those coordinates, then the constants,
            then the sums, and then the results of the `program`.
        constants: The values that are fixed or normalised.
        square: Marks the values that the term reads squared but the solver does not; or None.
        sums: For each linear tie, its weights on the term's coordinates and on a 1; or None.
        program: It works out the ties that are not linear; or None.
        inputs: The positions of the program's inputs, as in `source`.
    """

    columns: tuple[int, ...] = eqx.field(static=True)
    source: Int[AnyArray, " values"]
    constants: Float[AnyArray, " constants"]
    square: Bool[AnyArray, " values"]
    sums: Float[AnyArray, "sums own+1"] = None
    program: Program | None = eqx.field(static=True, default=None)
    inputs: Int[AnyArray, " inputs"] = None

    def coordinates(self, x: Float[Array, " coordinates"]) -> Float[Array, " own"]:
        """Pick out the term's own coordinates, by a slice where they are neighbours."""
        first = self.columns[0] if self.columns else 0
        stop = first + len(self.columns)
        if self.columns == tuple(range(first, stop)):
            return x[first:stop]
        return x[jnp.array(self.columns)]

    def values(self, own: Float[Array, " own"]) -> Values:
        """Work out the term's values from its own coordinates."""
        parts = [own, self.constants.astype(own.dtype)]
        if self.sums is not None:
            parts.append(self.sums.astype(own.dtype) @ jnp.append(own, 1))
        known = jnp.concatenate(parts)
        if self.program is not None:
            known = jnp.concatenate([known, self.program.run(known[self.inputs])])
        values = spread(known, self.source)
        if self.square is None:
            return values
        return jnp.where(self.square, values**2, values)

    def at(
        self, x: Float[AnyArray, "*stack coordinates"], xp: ModuleType
    ) -> Float[AnyArray, "*stack values"]:
        """Give the values at any stack of points. `xp` is numpy, or jax.numpy in a kernel."""
        if xp is jnp:
            return jnp.vectorize(self._at_one, signature="(k)->(n)")(x)
        values, _ = self.linearized(x, np)
        return values

    def _at_one(self, x: Float[Array, " coordinates"]) -> Values:
        return self.values(self.coordinates(x))

    def linearized(self, x: Float[AnyArray, "*stack coordinates"], xp: ModuleType) -> Linearized:
        """Give the values and their gradients."""
        *stack, size = x.shape
        points = x.reshape(-1, size)
        if xp is jnp:
            values, gradients = _linearized(self, points)
        elif len(points) == 0:
            values = np.zeros((0, len(self.source)))
            gradients = np.zeros((0, len(self.source), size))
        else:
            values, gradients = map_batches(self._on_host, points, _POINTS_AT_ONCE)
        shape = (*stack, len(self.source))
        return values.reshape(shape), gradients.reshape(*shape, size)

    def _on_host(self, points: Float[np.ndarray, "points coordinates"], _: object) -> Linearized:
        with compiling.quickly():
            return _linearized(self, points.astype(float))


@compiling.kernel
def _linearized(
    parameter_map: ParameterMap, points: Float[AnyArray, "points coordinates"]
) -> Linearized:
    at = partial(parameter_map.at, xp=jnp)
    return at(points), jax.vmap(jax.jacfwd(at))(points)


@dataclass(frozen=True, eq=False)
class Sources:
    """Where each slot gets its value. Every slot's name is in just one of the last four.

    Attributes:
        free: The slot that each coordinate stands for.
        position: The coordinate of each slot that is free, or equal to one that is.
        constant: The value of each slot that is fixed or normalised, or equal to one that is.
        sums: For each slot under a linear tie, its weights on `x` and on a 1.
        formulas: For each slot under any other tie, its function of other slots.
    """

    free: tuple[Slot, ...]
    position: Mapping[str, int]
    constant: Mapping[str, float]
    sums: Mapping[str, Float[np.ndarray, " coordinates+1"]]
    formulas: Mapping[str, Formula]

    def map_to(self, slots: Sequence[Slot]) -> ParameterMap:
        """Build the map from the coordinates to the values of these slots."""
        results = [slot.name for slot in slots if slot.name in self.formulas]
        inputs = [Slot(name, "shape", ()) for name in inputs_of(self.formulas, results)]
        wanted = [*slots, *inputs]
        names = [slot.name for slot in wanted]
        sum_rows = np.array([self.sums[name] for name in names if name in self.sums])
        sum_rows = sum_rows.reshape(-1, len(self.free) + 1)
        read_directly = {self.position[name] for name in names if name in self.position}
        read_by_sums = set(np.flatnonzero(sum_rows[:, :-1].any(axis=0)).tolist())
        columns = sorted(read_directly | read_by_sums)

        next_sum = len(columns) + sum(name in self.constant for name in names)
        first_result = next_sum + len(sum_rows)
        constants: list[float] = []
        source = []
        square = []
        for slot in wanted:
            if slot.name in self.position:
                column = self.position[slot.name]
                source.append(columns.index(column))
                square.append(slot.squared and not self.free[column].squared)
            elif slot.name in self.sums:
                source.append(next_sum)
                square.append(slot.squared)
                next_sum += 1
            elif slot.name in self.formulas:
                source.append(first_result + results.index(slot.name))
                square.append(slot.squared)
            else:
                value = self.constant[slot.name]
                source.append(len(columns) + len(constants))
                square.append(False)
                constants.append(value**2 if slot.squared else value)

        program = None
        if results:
            program = Program.of(partial(evaluate, self.formulas, results), np.ones(len(inputs)))
        return ParameterMap(
            columns=tuple(columns),
            source=np.array(source[: len(slots)], np.int32),
            constants=np.array(constants, float),
            square=np.array(square[: len(slots)]) if any(square) else None,
            sums=sum_rows[:, [*columns, -1]] if len(sum_rows) else None,
            program=program,
            inputs=np.array(source[len(slots) :], np.int32) if results else None,
        )
