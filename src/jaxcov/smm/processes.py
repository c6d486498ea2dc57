"""A model's processes at many points, as the stacks of values in which they differ.

A search asks for thousands. So the host builds what they share once, and a kernel puts the two
together.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxcov.errors import JaxcovError
from jaxcov.models.bound import BoundModel
from jaxcov.runtime.arrays import AnyArray
from jaxcov.simulation.process import (
    Process,
    ShockStream,
    normal_stream,
    outside_bounds,
    shock_streams,
    simulator_params,
)
from jaxcov.simulation.truth import Truth

_Rows = Int[np.ndarray, " some"]
_Streams = tuple[ShockStream, ...]


class ProcessValues(NamedTuple):
    """All of a process that depends on its parameters."""

    streams: _Streams
    params: list[dict[str, Float[AnyArray, "*points"]]]  # of each component that draws itself

    def within(self, common: Process) -> Process:
        pairs = zip(common.simulators, self.params, strict=True)
        simulators = tuple(replace(simulator, params=own) for simulator, own in pairs)
        return replace(common, streams=self.streams, simulators=simulators)


def stacked_values(
    truth: Truth, points: Float[np.ndarray, "points k"], size: int
) -> Iterator[tuple[_Rows, ProcessValues]]:
    """Yield rows of `points` with their values, padded to `size`. A row with no process is in none.

    There are several stacks only if the points' shocks differ in shape.
    """
    is_possible = np.ones(len(points), bool)
    for _, is_outside in outside_bounds(truth.bound, points):
        is_possible &= ~is_outside
    for by_row in _alike_streams(truth, points, np.flatnonzero(is_possible)):
        rows = list(by_row)
        padded = rows + rows[:1] * (size - len(rows))
        streams = jax.tree.map(lambda *leaves: np.stack(leaves), *(by_row[i] for i in padded))
        yield np.array(rows), ProcessValues(streams, simulator_params(truth.bound, points[padded]))


def _alike_streams(
    truth: Truth, points: Float[np.ndarray, "points k"], rows: _Rows
) -> list[dict[int, _Streams]]:
    """The shocks at these rows, in groups of one shape."""
    if all(declaration.simulator is not None for declaration in truth.bound.declarations):
        return [dict.fromkeys(rows.tolist(), ())] if len(rows) else []
    by_shape: dict[tuple, dict[int, _Streams]] = {}
    for row in rows.tolist():
        try:
            streams = _streams_at(replace(truth, x=points[row]))
        except JaxcovError:  # no process has these values
            continue
        leaves, structure = jax.tree.flatten(streams)
        by_shape.setdefault((structure, *map(np.shape, leaves)), {})[row] = streams
    return list(by_shape.values())


def is_normal(bound: BoundModel) -> bool:
    """Whether its covariances are all that there is to a model."""
    return not (bound.has_simulators or any(each.distribution for each in bound.declarations))


def _streams_at(truth: Truth) -> _Streams:
    """A normal model is drawn from a root of its covariance, which is smooth in the parameters.

    Draws shock by shock move with the root of each variance, so their slope is infinite at 0. They
    also end where values become inadmissible, and a Jacobian may have to reach across that edge.
    """
    if is_normal(truth.bound):
        return (normal_stream(truth),)
    return shock_streams(truth, "normal")
