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
from jaxtyping import Bool, Float, Int

from jaxcov.inference.bootstrap import NEGLIGIBLE_LOADING
from jaxcov.models.bound import BoundModel
from jaxcov.models.declaration import Declaration
from jaxcov.models.kernel import Kernel
from jaxcov.models.parameter_map import ParameterMap
from jaxcov.runtime import compiling
from jaxcov.runtime.arrays import AnyArray
from jaxcov.solve.marquardt import Status
from jaxcov.solve.queue import Solution


class Rescaling(NamedTuple):
    """The change of coordinates, in which some values are held at the estimate.

    A component's first loading, or its square, takes over the coordinate of its held value.
    """

    estimate: Float[AnyArray, " k"]
    held: Bool[AnyArray, " k"]
    # For the variances and loadings of such a component, that coordinate; otherwise -1.
    first: Int[AnyArray, " k"]
    # The power of the first loading by which each is multiplied on the way back.
    power: Float[AnyArray, " k"]

    @property
    def start(self) -> Float[np.ndarray, " k"]:
        """The estimate in these coordinates, where each first loading is 1."""
        return np.where(self.held, 1.0, self.estimate)

    def derivative(self) -> Float[np.ndarray, "k k"]:
        """Return the Jacobian of the usual coordinates by these, at the start."""
        by_itself = np.diag(np.where(self.held, 0.0, 1.0))
        is_own_first = self.first[:, None] == np.arange(len(self.first))
        by_first_loading = is_own_first * (self.power * self.estimate)[:, None]
        return by_itself + by_first_loading


class _Swap(NamedTuple):
    """Which of a component's slots take part in its rescaling."""

    held: int
    normalized: list[int]  # the loadings that are usually 1, and become free
    variances: list[int]
    loadings: list[int]  # the others


def rescale(
    bound: BoundModel, x: Float[np.ndarray, " k"], lengths: Float[np.ndarray, " k"] | None
) -> tuple[Kernel, Rescaling | None]:
    """Return the kernel in new coordinates around the estimate `x`, and the change, if any.

    The kernel keeps its shape, so that the compiled solver serves again. With the `lengths` of the
    Jacobian's columns, components with several variances take part.
    """
    held = np.zeros(len(x), bool)
    first = np.full(len(x), -1)
    power = np.zeros(len(x))
    parameter_maps = list(bound.kernel.parameter_maps)
    for number, declaration in enumerate(bound.declarations):
        columns = np.array([bound.position.get(slot.name, -1) for slot in declaration.slots])
        swap = _find_swap(bound, declaration, columns, x, lengths)
        if swap is None:
            continue
        column = columns[swap.held]
        held[column] = True
        first[columns[swap.variances + swap.loadings]] = column
        first_is_squared = declaration.slots[swap.normalized[0]].squared
        power[columns[swap.variances]] = 1 if first_is_squared else 2
        power[columns[swap.loadings]] = -1
        parameter_maps[number] = _swapped(parameter_maps[number], swap, x[column])
    kernel = replace(bound.kernel, parameter_maps=tuple(parameter_maps))
    if not held.any():
        return kernel, None
    return kernel, Rescaling(x, held, first, power)


def _swapped(parameter_map: ParameterMap, swap: _Swap, held_value: float) -> ParameterMap:
    """Make the held slot read a constant, and the first loading read that slot's coordinate."""
    source = parameter_map.source.copy()
    constants = parameter_map.constants.copy()
    constant = source[swap.normalized[0]]
    coordinate = source[swap.held]
    # A source counts the component's coordinates first, and then its constants.
    constants[constant - len(parameter_map.columns)] = held_value
    source[source == coordinate] = constant
    source[swap.normalized] = coordinate
    return replace(parameter_map, source=source, constants=constants)


def _find_swap(
    bound: BoundModel,
    declaration: Declaration,
    columns: Int[np.ndarray, " slots"],
    x: Float[np.ndarray, " k"],
    lengths: Float[np.ndarray, " k"] | None,
) -> _Swap | None:
    """Find how to rescale a component, whose slots read these `columns` of `x`, if one can."""
    if declaration.coupled or bound.has_expressions:
        return None
    slots = declaration.slots
    variances = [i for i, slot in enumerate(slots) if slot.in_variance_units]
    for effect in declaration.variations:
        if not effect.is_loading or effect.spares:
            continue
        own = [i for i, slot in enumerate(slots) if slot.name in effect.names]
        normalized = [i for i in own if slots[i].normalized == 1]
        loadings = [i for i in own if i not in normalized]
        if not normalized or not loadings:
            continue
        scaled_columns = columns[variances + loadings]
        loading_columns = columns[loadings]
        if not _may_be_scaled(bound, scaled_columns) or bound.lower[loading_columns].any():
            continue
        if len(variances) == 1 and slots[own[0]].squared and bound.lower[scaled_columns[0]] == 0:
            held = variances[0]
        elif lengths is not None and not bound.cones:
            best_determined = np.argmax((x * lengths)[loading_columns])
            held = loadings[best_determined]
        else:
            continue
        if x[columns[held]] > 0:
            return _Swap(held, normalized, variances, loadings)
    return None


def _may_be_scaled(bound: BoundModel, columns: Int[np.ndarray, " slots"]) -> bool:
    """Say whether none of these slots is fixed, tied to one outside, or bounded but by 0."""
    uses = Counter(bound.position.values())
    used_only_here = all(uses[column] == count for column, count in Counter(columns).items())
    free_below = np.isin(bound.lower[columns], (0, -np.inf)).all()
    free_above = np.isinf(bound.upper[columns]).all()
    return bool(used_only_here and free_below and free_above)


@compiling.kernel
def scale_back(rescaling: Rescaling, found: Solution) -> Solution:
    """Return a stack of solutions to the usual coordinates, as `value * first_loading^power`.

    If a first loading is negligible beside the others, there is no minimum in those coordinates.
    Loadings that end at 0 with their variance are undetermined, and stay at the estimate.
    """
    estimate, held, first, power = rescaling
    values = jnp.where(held, estimate, found.x)
    # The row of each first loading marks its component's other loadings.
    is_other_loading = (first == jnp.arange(len(first))[:, None]) & (power < 0)
    largest_other = (values[:, None] * is_other_loading).max(axis=2)
    has_no_minimum = (found.x < NEGLIGIBLE_LOADING * largest_other).any(axis=1, where=held)

    takes_part = first >= 0
    kept_from_zero = jnp.maximum(found.x, NEGLIGIBLE_LOADING**2 * largest_other)
    first_loading = jnp.where(takes_part, kept_from_zero[:, first], 1)
    is_determined = (first_loading > 0) | (power > 0)
    x = jnp.where(is_determined, values * first_loading**power, estimate)
    ran_off = has_no_minimum & (found.status == Status.CONVERGED)
    return found._replace(x=x, status=jnp.where(ran_off, Status.RAN_OFF, found.status))
