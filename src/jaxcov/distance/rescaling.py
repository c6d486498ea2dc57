"""Coordinates in which a variance times squared loadings is linear, for refits near an estimate.

With the first loading at 1, a sample that wants it smaller must shrink the variance and raise all
the other loadings. The solver crawls along that curved valley, and if the first loading should be
0, it never ends. Holding the variance and freeing that loading gives the same covariances, with no
valley, and shows at once when there is no minimum. Of several variances any one may want to be 0,
so a large problem holds its best determined loading instead.
"""

from collections import Counter
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxcov.inference.bootstrap import NEGLIGIBLE_LOADING
from jaxcov.models.bound import BoundModel
from jaxcov.models.cells import AnyArray
from jaxcov.models.declaration import Declaration
from jaxcov.models.kernel import Kernel
from jaxcov.runtime import compiling
from jaxcov.solve.marquardt import Status
from jaxcov.solve.queue import Solution


class Rescaling(NamedTuple):
    """The first loading, or its square, takes over the coordinate of each value that is held."""

    estimate: AnyArray
    held: AnyArray  # marks those values
    # For the variances and loadings of such a component, that coordinate; otherwise -1.
    first: AnyArray
    power: AnyArray  # of the first loading, by which each is multiplied on the way back

    @property
    def start(self) -> np.ndarray:
        return np.where(self.held, 1.0, self.estimate)

    def derivative(self) -> np.ndarray:
        """Of the usual coordinates by these, at the start."""
        led = self.first[:, None] == np.arange(len(self.first))
        return np.diag(1.0 * ~self.held) + led * (self.power * self.estimate)[:, None]


class _Swap(NamedTuple):
    """By a component's slots."""

    held: int
    normalized: list[int]
    variances: list[int]
    loadings: list[int]


def rescale(
    bound: BoundModel, x: np.ndarray, lengths: np.ndarray | None
) -> tuple[Kernel, Rescaling | None]:
    """A kernel of the same shape, so that the compiled solver serves again.

    With the `lengths` of the Jacobian's columns, components with several variances take part.
    """
    held, first, power = np.zeros(len(x), bool), np.full(len(x), -1), np.zeros(len(x))
    parameter_maps = list(bound.kernel.parameter_maps)
    for number, declaration in enumerate(bound.declarations):
        columns = np.array([bound.position.get(slot.name, -1) for slot in declaration.slots])
        if swap := _swappable(bound, declaration, columns, x, lengths):
            column, parameter_map = columns[swap.held], parameter_maps[number]
            held[column], first[columns[swap.variances + swap.loadings]] = True, column
            power[columns[swap.variances]] = (
                1 if declaration.slots[swap.normalized[0]].squared else 2
            )
            power[columns[swap.loadings]] = -1
            source, constants = parameter_map.source.copy(), parameter_map.constants.copy()
            constant, coordinate = source[swap.normalized[0]], source[swap.held]
            constants[constant - len(parameter_map.columns)] = x[column]
            source[source == coordinate], source[swap.normalized] = constant, coordinate
            parameter_maps[number] = replace(parameter_map, source=source, constants=constants)
    kernel = replace(bound.kernel, parameter_maps=tuple(parameter_maps))
    return kernel, Rescaling(x, held, first, power) if held.any() else None


def _swappable(
    bound: BoundModel,
    declaration: Declaration,
    columns: np.ndarray,
    x: np.ndarray,
    lengths: np.ndarray | None,
) -> _Swap | None:
    if declaration.coupled or bound.sums:
        return None
    slots, uses = declaration.slots, Counter(bound.position.values())
    variances = [i for i, slot in enumerate(slots) if slot.in_variance_units]
    for effect in (each for each in declaration.variations if each.is_loading and not each.spares):
        own = [i for i, slot in enumerate(slots) if slot.name in effect.names]
        normalized = [i for i in own if slots[i].normalized == 1]
        loadings = [i for i in own if i not in normalized]
        scaled, by_loading = columns[variances + loadings], columns[loadings]
        # Nothing may be fixed, bounded, or tied to anything outside.
        alone = all(uses[column] == count for column, count in Counter(scaled).items())
        free = (
            np.isin(bound.lower[scaled], (0, -np.inf)).all() and np.isinf(bound.upper[scaled]).all()
        )
        if not (normalized and loadings and alone and free) or bound.lower[by_loading].any():
            continue
        if len(variances) == 1 and slots[own[0]].squared and bound.lower[scaled[0]] == 0:
            held = variances[0]
        elif lengths is not None and not bound.cones:
            held = loadings[np.argmax((x * lengths)[by_loading])]
        else:
            continue
        if x[columns[held]] > 0:
            return _Swap(held, normalized, variances, loadings)
    return None


@compiling.kernel
def scale_back(rescaling: Rescaling, found: Solution) -> Solution:
    """Loadings that end at 0 with their variance are undetermined, and stay at the estimate."""
    estimate, held, first, power = rescaling
    y = jnp.where(held, estimate, found.x)
    led = (first == jnp.arange(len(first))[:, None]) & (power < 0)  # by first and other loading
    largest = (y[:, None] * led).max(axis=2)
    endless = (found.x < NEGLIGIBLE_LOADING * largest).any(axis=1, where=held)
    unit = jnp.where(first >= 0, jnp.maximum(found.x, NEGLIGIBLE_LOADING**2 * largest)[:, first], 1)
    x = jnp.where((unit > 0) | (power > 0), y * unit**power, estimate)
    status = jnp.where(endless & (found.status == Status.CONVERGED), Status.RAN_OFF, found.status)
    return found._replace(x=x, status=status)
