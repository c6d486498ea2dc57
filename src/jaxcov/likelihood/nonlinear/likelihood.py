"""The likelihood of a whole panel on one grid, as passes over its blocks of people."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxcov.likelihood.nonlinear.blocks import BlockFilter, Posteriors
from jaxcov.likelihood.nonlinear.filter import Filter, StateGrid
from jaxcov.likelihood.nonlinear.lanes import Careers, Packed
from jaxcov.likelihood.nonlinear.survey import Survey
from jaxcov.models.bound import BoundModel
from jaxcov.models.kernel import Kernel
from jaxcov.models.markov_laws import MarkovState, MixtureNoise
from jaxcov.moments.passes import add_all
from jaxcov.moments.strata import unit_numbers
from jaxcov.people.histories import Histories, People
from jaxcov.runtime import compiling
from jaxcov.runtime.arrays import AnyArray
from jaxcov.runtime.precision import in_float64

_Value = TypeVar("_Value")
Vector = Float[np.ndarray, " k"]
Square = Float[np.ndarray, "k k"]

# Multiples of it, less their whole parts, are spread evenly whatever the order of the people.
_GOLDEN_RATIO = (5**0.5 - 1) / 2


class Point(NamedTuple):
    """The penalised log-likelihood of equation (N5) at some coordinates."""

    x: Vector
    value: float  # -inf where there is none
    gradient: Vector
    log_likelihood: float  # before the penalty


@dataclass(frozen=True, eq=False)
class GridLikelihood:
    """A model's likelihood of a panel. People who fit in memory are laid out once, and kept."""

    bound: BoundModel
    people: People
    survey: Survey
    filter: BlockFilter
    kept: Packed | None  # everyone, or a share of them who stand for all
    share: float = 1.0

    @property
    def n_states(self) -> int:
        return len(self.filter.process.grid.states)

    def on_grid(self, n_states: int) -> GridLikelihood:
        grid = StateGrid.across(*self.survey.span, n_states)
        process = replace(self.filter.process, grid=grid)
        return replace(self, filter=replace(self.filter, process=process))

    def of_people(self, people: People) -> GridLikelihood:
        """The same for a panel of the same ages, or of fewer."""
        if not isinstance(people, Histories):
            return replace(self, people=people, kept=None)
        return replace(self, people=people, kept=self._packed(Careers.of(people, slice(None))))

    def thinned(self, n_observations: int) -> GridLikelihood:
        """The likelihood of people who have about so many observations, if that saves much."""
        share = n_observations / self.people.outline.n_observations
        if share > 1 / 2:
            return self
        careers = Careers.joined(list(self.people.map(partial(_some, share), "Taking a subsample")))
        kept = self._packed(careers)
        return replace(self, kept=kept, share=kept.weight.sum() / self.survey.n_people)

    def at(self, x: Vector) -> Point:
        return self.at_each(x[None])[0][0]

    def at_each(
        self, points: Float[np.ndarray, "points k"], with_controls: bool = False
    ) -> tuple[list[Point], Float[np.ndarray, "points controls"]]:
        """Evaluate several points in one pass, and on request their slopes in the first stage."""
        mapped = [filter_values(self.bound, x) for x in points]
        work = partial(self.filter.slopes, np.array([v for v, _ in mapped]), with_controls)
        slopes = add_all(self._map(work))
        centres, precisions = self._prior
        found = []
        for i, (values, jacobian) in enumerate(mapped):
            pull = precisions * (values - centres)
            value = slopes.log_likelihood[i] - pull @ (values - centres) / 2
            gradient = (slopes.by_values[i] - pull) @ jacobian
            if not np.isfinite(value + gradient.sum()):
                value = -np.inf
            found.append(Point(points[i], float(value), gradient, float(slopes.log_likelihood[i])))
        return found, slopes.by_controls

    def information(self, x: Vector) -> Square:
        """The outer product of the scores (Berndt and others 1974), and the penalty's curvature."""
        values, jacobian = filter_values(self.bound, x)
        products = add_all(self._map(partial(self.filter.outer_product, values)))
        return jacobian.T @ products @ jacobian + self.penalty(x)

    def pull(self, x: Vector) -> Vector:
        """The gradient that the penalty takes away."""
        values, jacobian = filter_values(self.bound, x)
        centres, precisions = self._prior
        return (precisions * (values - centres)) @ jacobian

    def penalty(self, x: Vector) -> Square:
        """The curvature that the penalty adds."""
        _, jacobian = filter_values(self.bound, x)
        _, precisions = self._prior
        return (jacobian.T * precisions) @ jacobian

    def by_block(self, x: Vector, work: Callable[[Histories, Posteriors], _Value]) -> Iterator:
        """Do `work` on each block of the whole panel, with what its histories say at `x`."""
        values, _ = filter_values(self.bound, x)
        in_parts = partial(self.filter.with_posteriors, values, work)
        return itertools.chain.from_iterable(self.people.map(in_parts, "Smoothing"))

    @cached_property
    def _prior(self) -> Float[np.ndarray, "2 values"]:
        """Each value's centre under the penalty, and its precision."""
        declarations = [self.bound.declarations[term] for term in terms_in_order(self.bound)]
        slots = [slot for declaration in declarations for slot in declaration.slots]
        return np.array([(slot.starts[0], slot.penalty**-2) for slot in slots]).T

    def _packed(self, careers: Careers) -> Packed:
        return self.filter.here(self.filter.layout.pack, careers)

    def _map(self, work: Callable[[Packed], _Value]) -> Iterator[_Value]:
        if self.kept is not None:
            return iter([self.filter.here(work, self.kept)])
        return self.people.map(partial(self.filter.on, work), "Likelihood")


def terms_in_order(bound: BoundModel) -> tuple[int, ...]:
    """Give the places in the model of the state and of the noise."""
    kinds = [type(getattr(term, "component", None)) for term in bound.kernel.terms]
    return kinds.index(MarkovState), kinds.index(MixtureNoise)


def laws_of(bound: BoundModel) -> tuple[MarkovState, MixtureNoise]:
    state, noise = (bound.kernel.terms[term] for term in terms_in_order(bound))
    return state.component, noise.component  # type: ignore[attr-defined]


def filter_of(bound: BoundModel, grid: StateGrid, ages: Int[np.ndarray, " ages"]) -> Filter:
    state, noise = laws_of(bound)
    sizes = (state.n_transition, len(state.names) - state.n_transition, noise.n_mixture)
    laws = (state.transition, state.initial, noise.mixture, noise.absence)
    return Filter(*laws, sizes, grid, ages.astype(float))


@in_float64
def filter_values(
    bound: BoundModel, x: Vector
) -> tuple[Float[np.ndarray, " values"], Float[np.ndarray, "values k"]]:
    """Give the values that the filter reads, and their Jacobian by the coordinates."""
    return jax.device_get(_values(bound.kernel, x, terms_in_order(bound)))


def grid_likelihood(
    bound: BoundModel, people: People, survey: Survey, n_states: int, platform: str
) -> GridLikelihood:
    process = filter_of(bound, StateGrid.across(*survey.span, n_states), survey.layout.ages)
    block_filter = BlockFilter(process, survey.layout, platform)
    return GridLikelihood(bound, people, survey, block_filter, None).of_people(people)


@compiling.light_kernel
def _values(
    kernel: Kernel, x: Float[AnyArray, " k"], order: tuple[int, ...]
) -> tuple[Float[Array, " values"], Float[Array, "values k"]]:
    def joined(at: Float[Array, " k"]) -> Float[Array, " values"]:
        by_term = kernel.values(at)
        return jnp.concatenate([by_term[term] for term in order])

    return joined(x), jax.jacfwd(joined)(x)


def _some(share: float, histories: Histories) -> Careers:
    """Take about this share of a block's people. Who they are does not depend on the blocks."""
    numbers = unit_numbers(histories)
    if histories.cluster is not None:
        # Clusters may be few, so people count from the number of theirs.
        numbers = numbers[histories.cluster] + np.arange(len(histories.y))
    return Careers.of(histories, np.flatnonzero(numbers * _GOLDEN_RATIO % 1 < share))
