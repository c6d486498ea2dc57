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
from jaxtyping import Bool, Float

from jaxcov.distance.prediction import Prediction, Target, whiten
from jaxcov.errors import JaxcovError, option
from jaxcov.models.bound import BoundModel
from jaxcov.models.cells import AnyArray
from jaxcov.smm.search import Scales
from jaxcov.smm.simulator import MomentSimulator, Points

# The points' spread, in standard errors. Wider ones spoil the fit where a model bends sharply.
_REACH = 1.0
# The least and the most that it is in the search's units, of which a plausible range has five.
_NARROWEST = 1e-3
_WIDEST = 1.0
_STEP = 0.2  # of the differences for the first Jacobian, in those units
_POINTS_PER_COEFFICIENT = 3
_FEWEST_PER_COEFFICIENT = 2  # that must turn out possible
_CANDIDATES_PER_COEFFICIENT = 200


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
        z = (self.coordinates.to_u(x, jnp) - self.centre) @ self.whitening
        return _terms(z, jnp) @ self.coefficients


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
        spread = self._spread(coordinates, centre)
        n_terms = (len(centre) + 1) * (len(centre) + 2) // 2
        candidates = self._candidates(coordinates, centre, spread, n_terms)
        points, simulated = self._simulated(candidates, n_terms)
        whitening = np.linalg.inv(spread)
        z = (coordinates.to_u(points, np) - centre) @ whitening
        coefficients = np.linalg.lstsq(_terms(z, np), simulated)[0]
        return SimulatedPrediction(coordinates, centre, whitening, coefficients)

    def _coordinates(self) -> Coordinates:
        scales = self.scales
        is_variance = np.array([slot.kind == "variance" for slot in self.bound.free])
        unit = np.where(is_variance, np.maximum(self.x, scales.high / 5), scales.unit)
        return Coordinates(scales.logged & ~is_variance, unit, scales.low)

    def _spread(
        self, coordinates: Coordinates, centre: Float[np.ndarray, " k"]
    ) -> Float[np.ndarray, "k k"]:
        """A root of the points' covariance: the estimate's, were no parameter on a bound."""
        steps = _STEP * np.eye(len(centre))
        ends = coordinates.to_x(np.vstack([centre + steps, centre - steps]))
        ends = np.clip(ends, self.scales.lower, self.scales.upper)
        simulated = self.simulate(np.vstack([ends, self.x]))
        gaps = whiten(self.root, simulated.T).T
        u = coordinates.to_u(ends, np)
        possible = np.isfinite(gaps[:-1]).all(axis=1, keepdims=True)
        up, down = np.split(np.where(possible, gaps[:-1], gaps[-1]), 2)
        ahead, behind = np.split(np.where(possible, u, centre), 2)
        widths = np.maximum(np.diag(ahead - behind), 1e-9)
        jacobian = (up - down).T / widths
        ridge = 1e-8 * np.diag(self.omega).mean() * np.eye(len(centre))  # for flat directions
        response = np.linalg.solve(jacobian.T @ jacobian + ridge, jacobian.T)
        sizes, axes = np.linalg.eigh(response @ self.omega @ response.T)
        return (axes * np.clip(_REACH * np.sqrt(np.abs(sizes)), _NARROWEST, _WIDEST)).T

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
        inside = np.clip(x, self.scales.lower, self.scales.upper)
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
