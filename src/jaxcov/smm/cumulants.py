"""Joint cumulants of a model's linear factors, such as changes, in each stratum.

The second are covariances, from the model's cells. The higher ones add over the components with
shocks that are not normal, and follow from the factors' responses to those shocks.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from operator import itemgetter
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Complex, Float, Int

from jaxcov.models.bound import BoundModel
from jaxcov.models.cells import stratum_of, variables_of
from jaxcov.models.kernel import CellMap, Kernel
from jaxcov.models.terms import StateSpace
from jaxcov.runtime import compiling
from jaxcov.runtime.arrays import AnyArray
from jaxcov.simulation.process import columns_on_grid
from jaxcov.simulation.truth import Truth
from jaxcov.smm.shock_laws import Exposures, ShockLaw

# A shock's variance counts as 0 if the earlier coordinates leave less than this share of it.
_ROUNDING = 1e-12

# For each cumulant of one order: its stratum, and then the numbers of its factors.
Wanted = Int[np.ndarray, "cumulants 1+order"]


class Factors(NamedTuple):
    """Each is a weighted sum of a few of a design's columns. Padding has no weight."""

    columns: Int[AnyArray, "factors taps"]
    weights: Float[AnyArray, "factors taps"]

    @classmethod
    def of(cls, matrix: Float[np.ndarray, "factors columns"]) -> Factors:
        is_used = matrix != 0
        order = np.argsort(~is_used, axis=1, kind="stable")[:, : max(is_used.sum(axis=1).max(), 1)]
        weights = np.take_along_axis(matrix, order, axis=1)
        return cls(np.where(weights != 0, order, order[:, :1]), weights)


def covariance_map(truth: Truth, factors: Factors, wanted: Wanted) -> CellMap:
    """Write the covariances of pairs of factors as weighted sums of the model's cells."""
    cells = truth.cells
    waves = truth.design.waves
    variable_s, variable_t = variables_of(cells)
    row = np.searchsorted(waves, cells.s) + variable_s
    column = np.searchsorted(waves, cells.t) + variable_t
    number = np.zeros((*truth.design.reach.shape, len(waves)), np.int32)
    number[stratum_of(cells), row, column] = np.arange(len(row))
    number[stratum_of(cells), column, row] = np.arange(len(row))

    stratum, first, second = wanted.T
    used = number[stratum, factors.columns[first].T[:, None], factors.columns[second].T]
    weights = factors.weights[first].T[:, None] * factors.weights[second].T
    used = used.reshape(-1, len(wanted))
    chosen = jax.tree.map(lambda leaf: leaf[used] if np.ndim(leaf) else leaf, cells)
    return CellMap(chosen, weights.reshape(used.shape))


class _Paths(NamedTuple):
    """Factors, each in one stratum, whose responses to a component's shocks are wanted."""

    stratum: Int[AnyArray, " paths"]
    rows: Int[AnyArray, "paths taps"]  # of the state-space form's observations
    weights: Float[AnyArray, "paths taps"]


class _Responses(NamedTuple):
    effects: Float[AnyArray, "paths periods state"]  # of a shock of 1 to each coordinate
    variance: Float[AnyArray, "paths periods state"]


def _responses(
    form: StateSpace, paths: _Paths, arrives: Bool[AnyArray, "..."] | None
) -> _Responses:
    """Give `models.responses.responses` for whole factors, in a way that JAX can differentiate.

    A factor's derivative by the state is `g_r = w_r observation_r + g_(r+1) transition_(r+1)`,
    where `w` has its weights. So one pass, back from the last period, serves every shock.
    """
    covariance = form.shock_covariance[paths.stratum]
    _, n_periods, size, _ = covariance.shape
    n_variables = form.observation.shape[1] // n_periods
    observed = form.observation[paths.stratum[:, None], paths.rows] * paths.weights[..., None]
    is_now = paths.rows // n_variables == jnp.arange(n_periods)[:, None, None]
    direct = (is_now[..., None] * observed).sum(axis=2)
    if form.transition.ndim == 2:
        transitions = jnp.broadcast_to(form.transition, (n_periods, 1, size, size))
    else:
        transitions = form.transition[paths.stratum].swapaxes(0, 1)

    def back(carried: Array, period: tuple[Array, Array]) -> tuple[Array, Array]:
        own, transition = period
        by_state = own + carried
        return (by_state[..., None] * transition).sum(axis=1), by_state

    _, by_state = jax.lax.scan(back, jnp.zeros_like(direct[0]), (direct, transitions), reverse=True)

    # As in a simulation, shocks that arrive together are made uncorrelated in the state's order.
    unexplained = covariance
    effects = []
    variances = []
    for j in range(size):
        variance = unexplained[..., j, j]
        if arrives is None:
            is_shock = jnp.abs(variance) > _ROUNDING * jnp.abs(covariance[..., j, j])
        else:
            is_shock = arrives[..., j]
        variance = jnp.where(is_shock, variance, 0)
        divisor = jnp.where(variance != 0, variance, 1)
        impact = jnp.where(np.arange(size) > j, unexplained[..., j] / divisor[..., None], 0)
        impact = impact + (np.arange(size) == j)
        unexplained -= variance[..., None, None] * impact[..., :, None] * impact[..., None, :]
        effects.append((by_state.swapaxes(0, 1) * impact).sum(axis=-1))
        variances.append(variance)
    return _Responses(jnp.stack(effects, axis=-1), jnp.stack(variances, axis=-1))


@compiling.kernel
def _responses_at(kernel: Kernel, x: Float[AnyArray, " k"], term: int, paths: _Paths) -> _Responses:
    form = kernel.state_spaces(x)[term]
    assert form is not None
    return _responses(form, paths, None)


class _Stream(eqx.Module):
    """The distinct cumulants of one order that the shocks to one coordinate of a state give."""

    coordinate: int = eqx.field(static=True)
    path: Int[AnyArray, "order distinct"]  # of each factor
    periods: Int[AnyArray, "distinct shocks"]  # the run of shocks that moves any of them
    age: Int[AnyArray, "distinct shocks"]
    copy_of: Int[AnyArray, " cumulants"]  # which of them each wanted cumulant is

    @classmethod
    def of(
        cls,
        generic: _Responses,
        coordinate: int,
        path: Int[np.ndarray, "order cumulants"],
        aged: bool,
    ) -> _Stream | None:
        """Find, at a generic point, which shocks matter and which cumulants are the same.

        Changes in a random walk depend on few shocks, and many dates and strata share theirs, so
        this saves most of the work. `aged` says that a shock's age matters. None if none matter.
        """
        effects = generic.effects[..., coordinate]
        variance = generic.variance[..., coordinate]
        n_periods = variance.shape[1]
        matters = ((effects != 0) & (variance != 0))[path].any(axis=0)
        if not matters.any():
            return None
        first = matters.argmax(axis=1)
        stop = n_periods - matters[:, ::-1].argmax(axis=1)
        n_shocks = (stop - first)[matters.any(axis=1)].max()
        periods = np.minimum(first, n_periods - n_shocks)[:, None] + np.arange(n_shocks)
        first_arrival = (variance != 0).argmax(axis=1)[path[0]]
        age = np.maximum(periods - first_arrival[:, None], 0) * aged

        inputs = [*effects[path[..., None], periods], variance[path[0][:, None], periods], age]
        _, kept, copy_of = np.unique(_signatures(inputs), return_index=True, return_inverse=True)
        return cls(coordinate, path[:, kept], periods[kept], age[kept], copy_of)

    def exposures(self, responses: _Responses) -> Exposures:
        effects = responses.effects[self.path[..., None], self.periods, self.coordinate]
        variance = responses.variance[self.path[0][:, None], self.periods, self.coordinate]
        return Exposures(effects, variance, self.age)


def _signatures(tables: list[Float[np.ndarray, "rows columns"]]) -> Complex[np.ndarray, " rows"]:
    """Give rows the same number only if their entries agree to many digits, however small."""
    random = np.random.default_rng(0)
    total = np.zeros((len(tables[0]), 2))
    for table in tables:
        for part in (np.log(np.where(table == 0, 1, np.abs(table))), np.sign(table)):
            total += part @ random.uniform(1, 2, (table.shape[1], 2))
    return total.round(10) @ [1, 1j]


def _streams(
    generic: Truth, term: int, factors: Factors, wanted: list[Wanted], aged: bool
) -> tuple[_Paths, _Responses, list[_Stream]]:
    """Find how one component's shocks enter these cumulants, at a generic point."""
    n_factors = len(factors.weights)
    codes = [each[:, :1] * n_factors + each[:, 1:] for each in wanted]
    distinct = np.unique(np.concatenate([each.ravel() for each in codes]))
    stratum, factor = np.divmod(distinct, n_factors)
    rows = columns_on_grid(generic)[factors.columns[factor]]
    paths = _Paths(stratum, rows, factors.weights[factor])
    with compiling.quickly():
        found = jax.device_get(_responses_at(generic.bound.kernel, generic.x, term, paths))
    candidates = [
        _Stream.of(found, coordinate, np.searchsorted(distinct, each).T, aged and each.shape[1] > 3)
        for each in codes
        for coordinate in range(found.effects.shape[-1])
    ]
    return paths, found, [stream for stream in candidates if stream is not None]


def laws_of(bound: BoundModel) -> dict[int, ShockLaw]:
    """Give the law of each component whose shocks are not normal, by its position."""
    return {
        term: ShockLaw.of(declaration.distribution.kind)
        for term, declaration in enumerate(bound.declarations)
        if declaration.distribution is not None
    }


def copies(
    generic: Truth, factors: Factors, wanted: list[Wanted]
) -> list[Int[np.ndarray, " cumulants"]]:
    """Number each order's cumulants, alike where they are the same at any values.

    That is where the factors respond alike to every shock, as at all dates of a stationary model.
    """
    terms = generic.bound.kernel.terms
    if not all(term.has_shocks for term in terms):
        return [np.arange(len(each)) for each in wanted]
    laws = laws_of(generic.bound)
    marks = {each.shape[1] - 1: [np.zeros(len(each), int)] for each in wanted}
    for term in range(len(terms)):
        law = laws.get(term)
        own = [each for each in wanted if each.shape[1] == 3 or law is not None]
        if own:
            *_, streams = _streams(generic, term, factors, own, law is not None and law.has_memory)
            for stream in streams:
                marks[len(stream.path)].append(stream.copy_of)
    return [np.unique(each, axis=1, return_inverse=True)[1].ravel() for each in marks.values()]


class ComponentCumulants(eqx.Module):
    """What one component adds to the cumulants above the second."""

    term: int = eqx.field(static=True)
    law: ShockLaw = eqx.field(static=True)
    positions: Int[AnyArray, " values"]  # of the law's parameters, among the term's
    paths: _Paths
    arrives: Bool[AnyArray, "paths periods state"]
    streams: tuple[_Stream, ...]

    @classmethod
    def of(
        cls, generic: Truth, term: int, factors: Factors, wanted: list[Wanted]
    ) -> ComponentCumulants | None:
        """`generic` has values with nothing special about them. None if it adds nothing."""
        declaration = generic.bound.declarations[term]
        assert declaration.distribution is not None
        law = ShockLaw.of(declaration.distribution.kind)
        wanted = [each for each in wanted if law.has_cumulant(each.shape[1] - 1)]
        if not wanted:
            return None
        paths, found, streams = _streams(generic, term, factors, wanted, law.has_memory)
        if not streams:
            return None

        used = np.unique(np.concatenate([stream.path.ravel() for stream in streams]))
        names = [slot.name for slot in declaration.slots]
        return cls(
            term=term,
            law=law,
            positions=np.array([names.index(name) for name in declaration.distribution.names]),
            paths=jax.tree.map(itemgetter(used), paths),
            arrives=found.variance[used] != 0,
            streams=tuple(replace(each, path=np.searchsorted(used, each.path)) for each in streams),
        )

    @property
    def work(self) -> int:
        """The entries in its largest tables."""
        return self.arrives.size + sum(each.age.size * len(each.path) for each in self.streams)

    def __call__(
        self, kernel: Kernel, x: Float[Array, " k"]
    ) -> Iterator[tuple[int, Float[Array, " cumulants"]]]:
        """Yield an order, with what one kind of shock adds to each cumulant of that order."""
        form = kernel.state_spaces(x)[self.term]
        assert form is not None
        responses = _responses(form, self.paths, self.arrives)
        values = kernel.values(x)[self.term][self.positions]
        n_periods = self.arrives.shape[1]
        for stream in self.streams:
            distinct = self.law.cumulants(values, stream.exposures(responses), n_periods)
            yield len(stream.path), distinct[stream.copy_of]
