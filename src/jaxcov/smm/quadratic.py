"""A `Prediction` of simulated moments: a quadratic through simulations near the estimate.

An interval or a bootstrap takes hundreds of fits, and each would take hundreds of simulations. So
the moments are simulated once, on the same random numbers, at points spread over the confidence
region. A quadratic through them has the curvature that matters near a bound, and none of the
simulation's roughness.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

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
# an error in the quadratic's slopes adds almost nothing.
_TINY_STEP = 0.01
_TINY_STEPS = 4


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

    def flattened(self) -> SimulatedPrediction:
        """The plane that touches it at its centre."""
        coefficients = np.array(self.coefficients)
        coefficients[1 + len(self.centre) :] = 0
        return replace(self, coefficients=coefficients)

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

    def tangent_at(self, x: Float[np.ndarray, " k"]) -> SimulatedPrediction:
        """The quadratic with the simulation's value and Jacobian at `x`, and the same curvature.

        That takes `2k + 1` simulations, where a new curvature would take about `1.5 k^2`.
        """
        prediction = self.prediction
        value, by_u = self._linearized(x, stream=0)
        by_z = np.linalg.solve(prediction.whitening, by_u.T)
        curvature = prediction.coefficients[1 + len(x) :]
        return replace(
            prediction,
            centre=prediction.coordinates.to_u(x, np),
            coefficients=np.vstack([value, by_z, curvature]),
        )

    def simulated(self, points: Points) -> Float[np.ndarray, "points moments"]:
        """The moments at points that may lie on a bound of 0. NaN where there is no process."""
        return self.simulate(self._within_bounds(points))

    def misses(self, points: Points) -> Float[np.ndarray, " points"]:
        """How far the simulation is from the quadratic, beyond what roughness explains."""
        distances = np.linalg.norm(self.prediction.to_z(points, np), axis=1)
        return self.lengths(self._errors(points)) - self._roughness * np.sqrt(distances)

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
        u = prediction.centre + steps @ np.linalg.inv(prediction.whitening)
        points = self._within_bounds(np.vstack([self.x, prediction.coordinates.to_x(u)]))
        errors = self._errors(points)
        squares = self.lengths(errors[1:] - errors[0]) ** 2
        z = prediction.to_z(points, np)
        moved = np.linalg.norm(z[1:] - z[0], axis=1)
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
