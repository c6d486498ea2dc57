"""A `Prediction` of simulated moments: a quadratic through simulations near the estimate.

An interval or a bootstrap takes hundreds of fits, and each would take hundreds of simulations. So
the moments are simulated once, on the same random numbers, at points spread over the confidence
region. A quadratic through them has the curvature that matters near a bound, and none of the
simulation's roughness.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxcov.distance.prediction import Prediction, Target, whiten
from jaxcov.errors import JaxcovError, option
from jaxcov.models.bound import BoundModel
from jaxcov.runtime.arrays import AnyArray
from jaxcov.smm.search import Scales
from jaxcov.smm.simulator import MomentSimulator, Points

# The points' spread, in standard errors. Wider ones spoil the fit where a model bends sharply.
_REACH = 1.0
# The least and the most that it is in the search's units, of which a plausible range has five.
_NARROWEST = 1e-3
_WIDEST = 1.0
_STEP = 0.2  # of the differences for the first Jacobian, in those units
_MISFIT_STREAMS = range(1, 9)  # of random numbers, which the search never saw
_POINTS_PER_COEFFICIENT = 3
_FEWEST_PER_COEFFICIENT = 2  # that must turn out possible
_CANDIDATES_PER_COEFFICIENT = 200
# Roughness is measured by a few steps this long, in units of the spread. They are so short that
# an error in the quadratic's curvature adds almost nothing.
_TINY_STEP = 0.01
_TINY_STEPS = 4
# The quadratic's moments may err by this share of their way from the estimate's. At the end of a
# 95% interval that is a tenth of a standard error.
_ALLOWED_MISS = 0.05
# Each axis is checked this far out, in units of the spread. Each fit is then checked along the
# worst few of those that fail.
_CHECKED_REACH = 2.0
_MOST_BENT_AXES = 2
_MOST_CURVED = 6  # parameters whose curvature is taken again at a fit, by 27 simulations
# Lifting a variance by the first factor raises the slopes that it scales by at least its root.
_LIFT = 100
_GROWTH_WITH_LIFT = 3


class Coordinates(NamedTuple):
    """Those of the search, `u`, except that a variance is not logged, since it may be 0."""

    logged: Bool[AnyArray, " k"]
    unit: Float[AnyArray, " k"]  # of what is not logged
    offset: Float[AnyArray, " k"]  # added to what is, so that 0 has a logarithm

    def to_u(self, x: Float[AnyArray, "*stack k"], xp: ModuleType) -> Float[AnyArray, "*stack k"]:
        positive = xp.where(self.logged, xp.maximum(x, 0) + self.offset, 1)
        return xp.where(self.logged, xp.log(positive), x / self.unit)

    def to_x(self, u: Points) -> Points:
        return np.where(self.logged, np.exp(u * self.logged) - self.offset, u * self.unit)


class SimulatedPrediction(Prediction):
    """`f(x) = a + b'z + z'Cz` for each moment, where `z = (u(x) - centre) whitening`."""

    coordinates: Coordinates
    centre: Float[AnyArray, " k"]
    whitening: Float[AnyArray, "k k"]
    coefficients: Float[AnyArray, "terms moments"]

    @property
    def n_moments(self) -> int:
        return self.coefficients.shape[1]

    @property
    def entries(self) -> int:
        return self.coefficients.size * len(self.centre)

    def fitted(self, x: Float[Array, " k"], data: Target) -> Float[Array, " moments"]:
        return self.at(x, jnp)

    def at(
        self, x: Float[AnyArray, "*stack k"], xp: ModuleType
    ) -> Float[AnyArray, "*stack moments"]:
        return _terms(self.to_z(x, xp), xp) @ self.coefficients

    @classmethod
    def expansion(
        cls,
        coordinates: Coordinates,
        centre: Float[np.ndarray, " k"],
        value: Float[np.ndarray, " moments"],
        jacobian: Float[np.ndarray, "moments k"],
        hessians: Float[np.ndarray, "k k moments"] | None = None,
    ) -> SimulatedPrediction:
        """The quadratic with these derivatives by `u` at its centre. With no Hessians, a plane."""
        first, second = np.triu_indices(len(centre))
        products = np.zeros((len(first), len(value)))
        if hessians is not None:
            products = hessians[first, second] * np.where(first == second, 0.5, 1)[:, None]
        coefficients = np.vstack([value, jacobian.T, products])
        return cls(coordinates, centre, np.eye(len(centre)), coefficients)

    @property
    def hessians(self) -> Float[np.ndarray, "k k moments"]:
        """Its second derivatives by `u`."""
        size = len(self.centre)
        by_z = np.zeros((size, size, self.n_moments))
        by_z[np.triu_indices(size)] = self.coefficients[1 + size :]
        by_z += by_z.swapaxes(0, 1).copy()
        return np.einsum("ia,jb,abm->ijm", self.whitening, self.whitening, by_z, optimize=True)

    def to_z(self, x: Float[AnyArray, "*stack k"], xp: ModuleType) -> Float[AnyArray, "*stack k"]:
        return (self.coordinates.to_u(x, xp) - self.centre) @ self.whitening


def _terms(z: Float[AnyArray, "*stack k"], xp: ModuleType) -> Float[AnyArray, "*stack terms"]:
    """1, each entry of `z`, and each product of two."""
    with_one = xp.concatenate([xp.ones_like(z[..., :1]), z], axis=-1)
    first, second = np.triu_indices(with_one.shape[-1])
    return with_one[..., first] * with_one[..., second]


@dataclass(frozen=True, eq=False)
class ConfidenceRegion:
    """The values near an estimate `x` that refits may reach."""

    simulate: MomentSimulator
    bound: BoundModel
    scales: Scales
    x: Float[np.ndarray, " k"]
    root: Float[np.ndarray, "*moments moments"]  # of the weights
    omega: Float[np.ndarray, "moments moments"]  # the covariance of the weighted moments

    @cached_property
    def prediction(self) -> SimulatedPrediction:
        """Fitted by least squares to simulations at normal draws from the region."""
        coordinates = self._coordinates()
        centre = coordinates.to_u(self.x, np)
        spread = self._spread()
        n_terms = (len(centre) + 1) * (len(centre) + 2) // 2
        candidates = self._candidates(coordinates, centre, spread, n_terms)
        points, simulated = self._simulated(candidates, n_terms)
        whitening = np.linalg.inv(spread)
        z = (coordinates.to_u(points, np) - centre) @ whitening
        coefficients = np.linalg.lstsq(_terms(z, np), simulated)[0]
        return SimulatedPrediction(coordinates, centre, whitening, coefficients)

    def plane_at(self, x: Float[np.ndarray, " k"]) -> SimulatedPrediction:
        """The plane with the simulation's value and Jacobian at `x`, from `2k + 1` simulations."""
        coordinates = self._coordinates()
        value, jacobian = self._linearized(x, stream=0)
        is_lifted = x < self.scales.lower
        if is_lifted.any():
            # A variance of 0 is simulated just above it. A slope that grows with that lift, as
            # `rho`'s does with the variance of its shock, is really 0.
            _, higher = self._linearized(np.where(is_lifted, _LIFT * self.scales.lower, x), 0)
            grows = self.lengths(higher.T) > _GROWTH_WITH_LIFT * self.lengths(jacobian.T)
            jacobian = np.where(grows & ~is_lifted, 0, jacobian)
        return SimulatedPrediction.expansion(coordinates, coordinates.to_u(x, np), value, jacobian)

    def curved(self, plane: SimulatedPrediction) -> SimulatedPrediction:
        """Add the curvature at the plane's centre, which the second score test needs.

        It is the region's own, but for second differences in the `_measurable` coordinates.
        """
        size = len(self.x)
        value, by_u = np.split(np.asarray(plane.coefficients[: 1 + size]), [1])
        hessians = self.prediction.hessians
        chosen = self._measurable(by_u)
        if len(chosen):
            ahead = plane.coordinates.to_x(plane.centre + 2 * _STEP)
            widths = np.where(ahead > self.scales.upper, -_STEP, _STEP)
            steps = np.diag(widths)[chosen]
            first, second = np.triu_indices(len(chosen))
            moves = np.vstack([steps, steps[first] + steps[second]])
            simulated = self.simulated(plane.coordinates.to_x(plane.centre + moves))
            singles, doubles = np.split(simulated, [len(chosen)])
            rows = chosen[first]
            columns = chosen[second]
            differences = doubles - singles[first] - singles[second] + value
            measured = differences / (widths[rows] * widths[columns])[:, None]
            # A step may lead to values that no process has.
            measured = np.where(np.isfinite(measured), measured, hessians[rows, columns])
            hessians[rows, columns] = measured
            hessians[columns, rows] = measured
        return SimulatedPrediction.expansion(
            plane.coordinates, plane.centre, value[0], by_u.T, hessians
        )

    def _measurable(self, by_u: Float[np.ndarray, "k moments"]) -> Int[np.ndarray, " some"]:
        """Choose the coordinates whose curvature is worth simulating, given the slopes there.

        It matters beside `G'WG` only for those that are poorly determined. And roughness must not
        swamp a second difference of the usual size, where a slope doubles over one unit.
        """
        whitening = np.asarray(self.prediction.whitening)
        slopes = self.lengths(by_u)
        usual = _STEP**2 * np.maximum(slopes, np.median(slopes))
        noise = self._roughness * np.sqrt(2 * _STEP * np.linalg.norm(whitening, axis=1))
        widths = np.linalg.norm(np.linalg.inv(whitening), axis=0)
        weakest = np.argsort(-widths)[:_MOST_CURVED]
        return weakest[usual[weakest] > noise[weakest]]

    def simulated(self, points: Points) -> Float[np.ndarray, "points moments"]:
        """The moments at points that may lie on a bound of 0. NaN where there is no process."""
        return self.simulate(self._within_bounds(points))

    def is_missed(self, fits: Points) -> Bool[np.ndarray, " fits"]:
        """Say which of the quadratic's fits may not be the simulation's.

        The right value at a fit does not make it a minimum. Along a poorly determined direction,
        the simulation's may lie far off. So the quadratic must also hold to both sides of the fit,
        along the axes where it bends least well.
        """
        prediction = self.prediction
        if len(fits) == 0:
            return np.zeros(0, bool)
        z = prediction.to_z(fits, np)
        sides = np.vstack([np.zeros(len(self.x)), self._bent_axes, -self._bent_axes])
        points = self._at((z[:, None] + sides).reshape(-1, len(self.x)))
        return np.asarray((self._excess(points) > 0).reshape(len(fits), -1).any(axis=1))

    def holds_at(self, x: Float[np.ndarray, " k"]) -> bool:
        """Whether the quadratic has the simulation's value at `x`."""
        return bool(self._excess(x[None])[0] <= 0)

    def chance_fall(
        self, x: Float[np.ndarray, " k"], other: Float[np.ndarray, " k"], objective: float
    ) -> float:
        """By about how much roughness alone changes the objective between two points.

        It moves the weighted gaps in a random direction, of which they have `1 / sqrt(moments)`.
        """
        here, there = self.prediction.to_z(np.array([x, other]), np)
        move = self._roughness * np.sqrt(np.linalg.norm(there - here))
        return float(2 * move * np.sqrt(objective / len(self.omega)))

    @cached_property
    def _bent_axes(self) -> Float[np.ndarray, "axes k"]:
        """The worst of the region's axes, of those along which the quadratic does not hold."""
        axes = np.eye(len(self.x))
        excess = self._excess(self._at(_CHECKED_REACH * np.vstack([axes, -axes])))
        worst = np.fmax(*np.split(excess, 2))
        order = np.argsort(-worst)[:_MOST_BENT_AXES]
        return axes[order[worst[order] > 0]]

    def _excess(self, points: Points) -> Float[np.ndarray, " points"]:
        """How much further the simulation is from the quadratic than roughness and slack allow.

        It is NaN where there is no process.
        """
        prediction = self.prediction
        distances = np.linalg.norm(prediction.to_z(points, np), axis=1)
        way = self.lengths(prediction.at(points, np) - prediction.at(self.x, np))
        allowed = _ALLOWED_MISS * np.maximum(way, self._usual_way)
        return self.lengths(self._errors(points)) - self._roughness * np.sqrt(distances) - allowed

    @cached_property
    def _usual_way(self) -> float:
        """How far the moments move over one unit of the spread, along the median axis."""
        by_z = np.asarray(self.prediction.coefficients[1 : 1 + len(self.x)])
        return float(np.median(self.lengths(by_z)))

    def _at(self, z: Points) -> Points:
        """The points with these coordinates in the quadratic, moved onto any bounds."""
        prediction = self.prediction
        u = prediction.centre + z @ np.linalg.inv(prediction.whitening)
        return self._within_bounds(prediction.coordinates.to_x(u))

    def lengths(self, moves: Float[np.ndarray, "points moments"]) -> Float[np.ndarray, " points"]:
        """Measure moves of the moments as the objective does."""
        return np.linalg.norm(whiten(self.root, moves.T), axis=0)

    def _errors(self, points: Points) -> Float[np.ndarray, "points moments"]:
        return self.simulated(points) - self.prediction.at(points, np)

    @cached_property
    def _roughness(self) -> float:
        """How far jumps and shares stray from any smooth function, over a distance of 1.

        Each draw that switches adds a step, so they stray as a random walk does, with the root of
        the distance. No other quadratic would do better.
        """
        prediction = self.prediction
        shape = (_TINY_STEPS, len(self.x))
        steps = _TINY_STEP * np.random.default_rng(0).normal(size=shape)
        points = np.vstack([self._within_bounds(self.x), self._at(np.vstack([steps, -steps]))])
        errors = self._errors(points)
        # A step and its opposite cancel any error in the quadratic's slopes.
        ahead, behind = np.split(errors[1:] - errors[0], 2)
        squares = self.lengths(ahead + behind) ** 2
        z = prediction.to_z(points, np)
        moved = np.linalg.norm(z[1:] - z[0], axis=1).reshape(2, -1).sum(axis=0)
        usable = np.isfinite(squares) & (moved > 0)
        if not usable.any():
            return 0.0
        return float(np.sqrt(squares[usable].sum() / moved[usable].sum()))

    def _within_bounds(self, points: Points) -> Points:
        return np.clip(points, self.scales.lower, self.scales.upper)

    def _coordinates(self) -> Coordinates:
        scales = self.scales
        is_variance = np.array([slot.kind == "variance" for slot in self.bound.free])
        unit = np.where(is_variance, np.maximum(self.x, scales.high / 5), scales.unit)
        return Coordinates(scales.logged & ~is_variance, unit, scales.low)

    def _spread(self) -> Float[np.ndarray, "k k"]:
        """A root of the points' covariance: the estimate's, were no parameter on a bound."""
        response = self._response(self._jacobian(stream=0))
        sizes, axes = np.linalg.eigh(response @ self.omega @ response.T)
        return (axes * np.clip(_REACH * np.sqrt(np.abs(sizes)), _NARROWEST, _WIDEST)).T

    def misfit_noise(
        self, gaps: Float[np.ndarray, " moments"]
    ) -> Float[np.ndarray, "streams moments"]:
        """The further error of simulation in a model that leaves these large, weighted `gaps`.

        The estimate solves `G'W gaps = 0`, so noise in the Jacobian `G` moves it in proportion to
        the gaps. This gives a root of the covariance of moments that would move it as much.
        """
        jacobians = np.array([self._jacobian(stream) for stream in _MISFIT_STREAMS])
        mean = jacobians.mean(axis=0)
        weighted = whiten(self.root, mean)
        scores = np.array([gaps @ whiten(self.root, each - mean) for each in jacobians])
        moves = np.linalg.solve(self._gram(weighted), scores.T)
        return (mean @ moves).T / np.sqrt(len(jacobians) - 1)

    def _jacobian(self, stream: int) -> Float[np.ndarray, "moments k"]:
        _, jacobian = self._linearized(self.x, stream)
        return jacobian

    def _linearized(
        self, x: Float[np.ndarray, " k"], stream: int
    ) -> tuple[Float[np.ndarray, " moments"], Float[np.ndarray, "moments k"]]:
        """The value at `x`, and its Jacobian by `u`.

        The differences are central. Beside an impossible value, one side serves.
        """
        coordinates = self._coordinates()
        centre = coordinates.to_u(x, np)
        steps = _STEP * np.eye(len(centre))
        ends = coordinates.to_x(np.vstack([centre + steps, centre - steps]))
        ends = self._within_bounds(ends)
        simulated = self.simulate(np.vstack([ends, self._within_bounds(x)]), stream)
        at_ends = simulated[:-1]
        possible = np.isfinite(at_ends).all(axis=1, keepdims=True)
        up, down = np.split(np.where(possible, at_ends, simulated[-1]), 2)
        ahead, behind = np.split(np.where(possible, coordinates.to_u(ends, np), centre), 2)
        return simulated[-1], (up - down).T / np.maximum(np.diag(ahead - behind), 1e-9)

    def _response(self, jacobian: Float[np.ndarray, "moments k"]) -> Float[np.ndarray, "k moments"]:
        """The derivative of the estimate by each weighted moment."""
        weighted = whiten(self.root, jacobian)
        return np.linalg.solve(self._gram(weighted), weighted.T)

    def _gram(self, weighted: Float[np.ndarray, "moments k"]) -> Float[np.ndarray, "k k"]:
        """`G'WG`, with a little on its diagonal for any direction that is flat."""
        ridge = 1e-8 * np.diag(self.omega).mean()
        return weighted.T @ weighted + ridge * np.eye(len(self.x))

    def _candidates(
        self,
        coordinates: Coordinates,
        centre: Float[np.ndarray, " k"],
        spread: Float[np.ndarray, "k k"],
        n_terms: int,
    ) -> Points:
        """Draws from the region, moved onto any bounds. Those that met the fewest come first."""
        shape = (_CANDIDATES_PER_COEFFICIENT * n_terms, len(centre))
        x = coordinates.to_x(centre + np.random.default_rng(0).normal(size=shape) @ spread)
        inside = self._within_bounds(x)
        return inside[np.argsort((inside != x).sum(axis=1), kind="stable")]

    def _simulated(
        self, candidates: Points, n_terms: int
    ) -> tuple[Points, Float[np.ndarray, "points moments"]]:
        """Enough points that a process can have, and their moments."""
        size = _POINTS_PER_COEFFICIENT * n_terms
        simulated = np.zeros((0, len(self.omega)))
        for first in range(0, len(candidates), size):
            simulated = np.vstack([simulated, self.simulate(candidates[first : first + size])])
            possible = np.isfinite(simulated).all(axis=1)
            if possible.sum() >= _FEWEST_PER_COEFFICIENT * n_terms:
                return candidates[: len(simulated)][possible], simulated[possible]
        raise JaxcovError(
            "Hardly any values near this estimate can be simulated, so there are no score "
            "intervals and no bootstrap. Bound the parameters, or use "
            f"{option('intervals', 'wald')}."
        )
