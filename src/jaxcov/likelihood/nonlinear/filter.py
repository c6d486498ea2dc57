"""The forward and backward filter on a grid of states: equation (N4).

With `T` the transition into an age, and `e` the density of what is seen there at each state:

    predicted = T filtered_before       likelihood = sum(predicted e)
    filtered = predicted e / likelihood

Going back, `future` is the likelihood of the rest of a history at each state, relative to its
mean. The log-likelihood's derivative by `predicted` is then `evidence = e future / likelihood`.
All of it is matrix products and plain arithmetic, in loops of fixed length, as a GPU wants.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erfc
from jaxtyping import Float

from jaxcov.likelihood.nonlinear.lanes import Lanes
from jaxcov.models.markov_laws import (
    Absence,
    NormalMixture,
    Normals,
    Scalar,
    Transition,
    Values,
    at_least,
)
from jaxcov.models.terms import add_up
from jaxcov.runtime import compiling
from jaxcov.runtime.arrays import AnyArray

_Carried = TypeVar("_Carried")
_Found = TypeVar("_Found")

ByState = Float[Array, "states lanes"]
# For each normal at each state: the coefficients of its log density on 1, y and y^2; its log share;
# and the coefficients of its z-score on 1 and y. Derivatives by them are then matrix products.
NoiseTable = Float[Array, "normals states 6"]

# No move is impossible, so that an outlier has a likelihood whatever the parameters.
_LEAST_DENSITY = 1e-100
# Narrower densities than these, in steps of the grid, would fall between its states, and a search
# would fit the grid itself. So they are widened, by less and less as the grid is refined.
_NARROWEST = 0.5  # a normal's standard deviation
_SHARPEST_KNOT = 0.6  # the rounding of the transition's spline
_CERTAIN = 200.0  # as log odds
_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
# These kernels are long runs of arithmetic, which the settings for random numbers suit best.
_kernel = compiling.drawing_kernel


class StateGrid(NamedTuple):
    """States at `bend * sinh` of even steps: close together where most people are."""

    states: Float[AnyArray, " states"]
    bend: Float[AnyArray, ""]
    step: Float[AnyArray, ""]

    @classmethod
    def across(cls, lowest: float, highest: float, bend: float, size: int) -> StateGrid:
        first = math.asinh(lowest / bend)
        last = math.asinh(highest / bend)
        even, step = np.linspace(first, last, size, retstep=True)
        return cls(bend * np.sinh(even), np.array(bend), np.array(step))

    def width_at(self, state: Float[AnyArray, "..."]) -> Float[AnyArray, "..."]:
        return self.step * (self.bend**2 + state**2) ** 0.5

    @property
    def widths(self) -> Float[AnyArray, " states"]:
        """The states' weights in the trapezoid rule.

        For a smooth density its error falls exponentially with the step. Taking the probability
        of each state's cell instead would add a twelfth of its squared width to every variance.
        """
        return self.width_at(self.states)


class Tables(NamedTuple):
    """The process on the grid at each age, or the log-likelihood's derivatives by that."""

    transition: Float[Array, "*ages new old"]
    initial: Float[Array, "*ages states"]
    noise: Float[Array, "*ages normals states 6"]
    # The log odds of no earnings, if the model has those. All the tables then have one more state,
    # at the end, for people who have left for good.
    idle: Float[Array, "*ages states"] | None = None


class Filter(eqx.Module):
    """A process on a grid. Its values are those of its first four fields, in turn."""

    transition: Transition
    initial: NormalMixture
    noise: NormalMixture
    absence: Absence | None
    sizes: tuple[int, int, int] = eqx.field(static=True)  # how many values the first three have
    grid: StateGrid
    ages: Float[AnyArray, " ages"]

    def split(self, values: Values) -> list[Values]:
        return jnp.split(values, np.cumsum(self.sizes))

    def moves(
        self, values: Values, old: Float[Array, " old"], h: Scalar
    ) -> Float[Array, "new old"]:
        """Give the probability of each state at the age `h`, after each of `old`."""
        masses = self._masses(self._at_each_pair(self.transition.density, values, old, h))
        return masses / masses.sum(axis=0)

    def move_derivatives(self, values: Values, h: Scalar) -> Float[Array, "indices old new"]:
        """Differentiate each old state's `moves` by its own indices."""
        with_slopes = jax.value_and_grad(self.transition.density)
        density, slopes = self._at_each_pair(with_slopes, values, self.grid.states, h)
        masses = self._masses(density)
        slopes = slopes * self.grid.widths[:, None]
        total = masses.sum(axis=0)
        of_total = slopes.sum(axis=1, keepdims=True) / total
        return ((slopes - masses * of_total) / total).mT

    def _at_each_pair(
        self, function: Callable[..., _Found], values: Values, old: Float[Array, " old"], h: Scalar
    ) -> _Found:
        """Evaluate a function like the density, with new and old states on the last two axes."""
        indices = jax.vmap(self.transition.indices, (None, 0, None))(values, old, h)
        finest = _SHARPEST_KNOT * self.grid.width_at(old)
        each_new = jax.vmap(function, (None, 0, None, None, None), -1)
        each_pair = jax.vmap(each_new, (0, None, 0, None, 0), -1)
        return each_pair(indices, self.grid.states, old, h, finest)

    def _masses(self, density: Float[Array, "new old"]) -> Float[Array, "new old"]:
        return (density + _LEAST_DENSITY) * self.grid.widths[:, None]

    def first_states(self, values: Values, h: Scalar) -> Float[Array, " states"]:
        shares, means, log_sds = self._resolved(self.initial, values, h)
        z = (self.grid.states - means) * jnp.exp(-log_sds)
        density = (shares * jnp.exp(-(z**2) / 2 - log_sds)).sum(axis=0)
        masses = (density + _LEAST_DENSITY) * self.grid.widths
        return masses / masses.sum()

    def noise_table(self, values: Values, h: Scalar) -> NoiseTable:
        shares, means, log_sds = self._resolved(self.noise, values, h)
        slope = jnp.exp(-log_sds)
        intercept = -(self.grid.states + means) * slope
        log_share = jnp.broadcast_to(jnp.log(shares), slope.shape)
        constant = log_share - log_sds - _LOG_ROOT_TWO_PI - intercept**2 / 2
        log_density = [constant, -intercept * slope, -(slope**2) / 2]
        return jnp.stack([*log_density, log_share, intercept, slope], axis=-1)

    def _resolved(self, mixture: NormalMixture, values: Values, h: Scalar) -> Normals:
        """Give a mixture's normals at each state, widened where the grid is too coarse for them."""
        shares, means, log_sds = mixture.at(mixture.indices(values, h)[:, None])
        widened = at_least(jnp.exp(log_sds), _NARROWEST * self.grid.widths)
        return Normals(shares, means, jnp.log(widened))

    def tables_at(self, values: Values, h: Scalar) -> Tables:
        of_transition, of_initial, of_noise, of_absence = self.split(values)
        moves = self.moves(of_transition, self.grid.states, h)
        initial = self.first_states(of_initial, h)
        noise = self.noise_table(of_noise, h)
        if self.absence is None:
            return Tables(moves, initial, noise)
        leaving, idle = self.absence_table(of_absence, h)
        size = len(initial)
        staying = jnp.pad((1 - leaving) * moves, ((0, 0), (0, 1)))
        return Tables(
            transition=jnp.vstack([staying, jnp.append(jnp.full(size, leaving), 1)]),
            initial=jnp.append(initial, 0),
            noise=jnp.pad(noise, ((0, 0), (0, 1), (0, 0)), "edge"),
            idle=jnp.append(idle, _CERTAIN),
        )

    def absence_table(self, values: Values, h: Scalar) -> tuple[Scalar, Float[Array, " states"]]:
        """Give the probability of leaving between two waves, and the log odds of no earnings."""
        assert self.absence is not None
        leaving = self.absence.leaving(values, self.initial.clock.step)
        return leaving, self.absence.log_odds(values, self.grid.states, h)


@_kernel
def tables_of(process: Filter, values: Values) -> Tables:
    return jax.lax.map(lambda h: process.tables_at(values, h), process.ages)


@_kernel
def pulled_back(process: Filter, values: Values, derivatives: Tables) -> Values:
    """Turn the derivatives by the tables into the gradient by the values."""

    def at_age(age: tuple[Scalar, Tables]) -> Values:
        h, own = age
        _, pull_back = jax.vjp(lambda at: process.tables_at(at, h), values)
        return pull_back(own)[0]

    return jax.lax.map(at_age, (process.ages, derivatives)).sum(axis=0)


class _Response(NamedTuple):
    """The derivatives by some columns of the noise's table, as `size` times each of `powers`."""

    columns: slice
    size: Float[Array, "normals states lanes"]
    powers: Float[Array, "columns lanes"]  # of y, or 0 in the lanes that it does not concern
    slopes: Float[Array, "columns lanes"]  # their derivatives by y

    def along(self, table: Float[Array, "normals states all n"], powers: Array) -> Array:
        """Sum the derivatives in each lane, along each of `n` changes in the table."""
        by_column = jnp.tensordot(table[:, :, self.columns], self.size, ((0, 1), (0, 1)))
        return (by_column * powers[:, None]).sum(axis=0)


def _observe(noise: NoiseTable, row: Lanes) -> tuple[ByState, list[_Response]]:
    """Give the density of one age's observations at each state, and its derivatives by `noise`.

    A censored value has the probability of the tail above it, and a missing one has 1.
    """
    y = row.y
    powers = jnp.stack([y**0, y, y**2])
    slopes = jnp.stack([0 * y, y**0, 2 * y])
    is_exact = row.seen if row.censored is None else row.seen & ~row.censored
    each = jnp.exp(noise[..., :3] @ powers)
    responses = [_Response(slice(0, 3), each, is_exact * powers, is_exact * slopes)]
    if row.censored is not None:
        log_share, intercept, slope = jnp.moveaxis(noise[..., 3:], -1, 0)[..., None]
        z = intercept + slope * y
        tail = jnp.exp(log_share) * erfc(z / math.sqrt(2)) / 2
        powers *= row.censored
        slopes *= row.censored
        responses.append(_Response(slice(3, 4), tail, powers[:1], slopes[:1]))
        responses.append(_Response(slice(4, 6), -each / slope, powers[:2], slopes[:2]))
        each = jnp.where(row.censored, tail, each)
    density = add_up(list(each)) + _LEAST_DENSITY
    return jnp.where(row.seen, density, 1), responses


def _presence(idle: Float[Array, " states"] | None, row: Lanes) -> tuple[ByState, ByState]:
    """Give the probability of having earnings or none, and its log's derivative by the log odds.

    A first observation is taken as given, since the first state is that of people who are seen.
    """
    if idle is None or row.absent is None:
        return jnp.ones((1, 1)), jnp.zeros((1, 1))
    without = jax.nn.sigmoid(idle)[:, None]
    with_earnings = jax.nn.sigmoid(-idle)[:, None]
    is_present = row.seen & row.follows
    probability = jnp.where(row.absent, without, jnp.where(is_present, with_earnings, 1))
    return probability, row.absent * with_earnings - is_present * without


class _Age(NamedTuple):
    """All that the two passes know at one age."""

    h: Scalar
    tables: Tables
    row: Lanes
    before: ByState  # filtered at the age before
    evidence: ByState
    smoothed: ByState
    by_noise: list[_Response]  # the log-likelihood's derivatives
    by_idle: ByState


def _forward_backward(
    process: Filter,
    tables: Tables,
    lanes: Lanes,
    visit: Callable[[_Carried, _Age], tuple[_Carried, _Found]],
    carried: _Carried,
) -> tuple[Scalar, _Found]:
    """Return the log-likelihood, and what `visit` finds at each age, from the last to the first."""
    ones = jnp.ones((tables.initial.shape[1], lanes.y.shape[1]))

    def forward(before: ByState, age: tuple[Tables, Lanes]) -> tuple[ByState, tuple]:
        own, row = age
        predicted = jnp.where(row.follows, own.transition @ before, own.initial[:, None])
        density, _ = _observe(own.noise, row)
        presence, _ = _presence(own.idle, row)
        joint = predicted * density * presence
        likelihood = joint.sum(axis=0)
        return joint * (1 / likelihood), (before, likelihood)

    def backward(later: tuple[ByState, ByState, _Carried], age: tuple) -> tuple[tuple, _Found]:
        filtered, future, carried = later
        h, own, row, before, likelihood = age
        density, responses = _observe(own.noise, row)
        presence, slope = _presence(own.idle, row)
        evidence = density * presence * future * (1 / likelihood)
        smoothed = filtered * future
        by_noise = [each._replace(size=each.size * (smoothed / density)) for each in responses]
        here = _Age(h, own, row, before, evidence, smoothed, by_noise, smoothed * slope)
        carried, found = visit(carried, here)
        earlier_future = jnp.where(row.follows, own.transition.T @ evidence, 1)
        return (before, earlier_future, carried), found

    last, (befores, likelihoods) = jax.lax.scan(forward, ones, (tables, lanes))
    ages = (process.ages, tables, lanes, befores, likelihoods)
    _, found = jax.lax.scan(backward, (last, ones, carried), ages, reverse=True)
    return (lanes.weight * jnp.log(likelihoods)).sum(), found


class Totals(NamedTuple):
    """Weighted sums over people."""

    log_likelihood: Scalar
    derivatives: Tables


@_kernel
def add_lanes(
    process: Filter, tables: Tables, lanes: Lanes, so_far: Totals, with_y: bool = False
) -> tuple[Totals, Float[Array, "ages lanes"] | None]:
    """Add these lanes to the totals. `with_y` also gives the derivative by each observation."""

    def visit(_: None, age: _Age) -> tuple[None, tuple[Tables, Float[Array, " lanes"]]]:
        weight = age.row.weight
        moving = jnp.where(age.row.follows, weight, 0)
        by_noise = jnp.zeros_like(age.tables.noise)
        for each in age.by_noise:
            by_noise = by_noise.at[..., each.columns].set(each.size @ (each.powers * weight).T)
        derivatives = Tables(
            transition=age.evidence @ (age.before * moving).T,
            initial=age.evidence @ (weight - moving),
            noise=by_noise,
            idle=None if tables.idle is None else age.by_idle @ weight,
        )
        by_y = [each.along(age.tables.noise[..., None], each.slopes) for each in age.by_noise]
        return None, (derivatives, weight * add_up(by_y)[0])

    value, (derivatives, by_y) = _forward_backward(process, tables, lanes, visit, None)
    return added(so_far, Totals(value, derivatives)), by_y if with_y else None


@_kernel
def added(one: Totals, other: Totals) -> Totals:
    return jax.tree.map(jnp.add, one, other)


@_kernel
def no_totals(tables: Tables) -> Totals:
    return Totals(jnp.zeros(()), jax.tree.map(jnp.zeros_like, tables))


class Smoothed(NamedTuple):
    """What people's whole histories say."""

    # In the row where a person starts, their unweighted score by each value.
    scores: Float[Array, "ages lanes values"]
    mean: Float[Array, "ages lanes"]  # of the state
    square: Float[Array, "ages lanes"]  # its mean square
    occupied: Float[Array, "ages states"]  # the weight of the observations at each state


@_kernel
def smooth_lanes(process: Filter, values: Values, tables: Tables, lanes: Lanes) -> Smoothed:
    """Find everyone's score, with one matrix product for each index, and their states."""
    states = process.grid.states

    def visit(later: Float[Array, "values lanes"], age: _Age) -> tuple[Array, Smoothed]:
        row = age.row
        scores = later + _scores(process, values, age)
        smoothed = age.smoothed[: len(states)]
        found = Smoothed(
            scores=scores.T,
            mean=states @ smoothed,
            square=states**2 @ smoothed,
            occupied=smoothed @ (row.weight * row.seen),
        )
        return jnp.where(row.follows, scores, 0), found

    nothing = jnp.zeros((len(values), lanes.y.shape[1]))
    _, found = _forward_backward(process, tables, lanes, visit, nothing)
    return found


def _scores(process: Filter, values: Values, age: _Age) -> Float[Array, "values lanes"]:
    """Give what one age adds to each lane's score."""
    of_transition, of_initial, of_noise, of_absence = process.split(values)
    h = age.h
    follows = age.row.follows
    states = process.grid.states
    size = len(states)
    evidence = age.evidence[:size]
    before = age.before[:size]

    by_index = (process.move_derivatives(of_transition, h) @ evidence) * before
    basis = jax.vmap(process.transition.basis, (0, None), -1)(states, h)
    by_transition = jnp.where(follows, (basis @ by_index).reshape(len(of_transition), -1), 0)
    by_initial = jnp.where(follows, 0, jax.jacfwd(process.first_states)(of_initial, h).T @ evidence)
    jacobian = jax.jacfwd(process.noise_table)(of_noise, h)
    responses = [each._replace(size=each.size[:, :size]) for each in age.by_noise]
    by_noise = add_up([each.along(jacobian, each.powers) for each in responses])
    if process.absence is None:
        return jnp.concatenate([by_transition, by_initial, by_noise])

    leaving, _ = process.absence_table(of_absence, h)
    of_leaving, of_idle = jax.jacfwd(process.absence_table)(of_absence, h)
    staying = age.smoothed[:size].sum(axis=0)
    by_leaving = age.evidence[size] * before.sum(axis=0) - staying / (1 - leaving)
    by_absence = of_idle.T @ age.by_idle[:size] + jnp.outer(of_leaving, follows * by_leaving)
    return jnp.concatenate([(1 - leaving) * by_transition, by_initial, by_noise, by_absence])
