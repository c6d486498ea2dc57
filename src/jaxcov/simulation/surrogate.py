"""Score tests for simulated moments, on a quadratic that stands in for the simulation.

A test takes dozens of fits, and each would take hundreds of simulations. So the targets are
simulated once, on the same random numbers, at points spread over the confidence region. A quadratic
through them has the curvature that matters near a bound, and none of the simulation's roughness.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxcov.errors import JaxcovError, option
from jaxcov.inference.distance import Distance, Target, magnitude
from jaxcov.inference.distance_scores import DistanceScores
from jaxcov.inference.estimate import Problem
from jaxcov.inference.identification import analyse
from jaxcov.inference.robust_variance import RobustVariance
from jaxcov.inference.solver import MAX_ITERATIONS, make_solver
from jaxcov.models.bound import BoundModel
from jaxcov.models.cells import AnyArray
from jaxcov.models.model import Model
from jaxcov.moments.moment_set import MomentSet
from jaxcov.moments.variance import GivenOmega, SamplingVariance
from jaxcov.runtime.precision import in_float64
from jaxcov.simulation.search import Gaps, Scales
from jaxcov.solve.marquardt import Evaluation

_REACH = 1.5  # the points' spread, in standard errors
_WIDEST = 1.0  # the most that it is in the search's units, of which a plausible range has five
_POINTS_PER_COEFFICIENT = 3
_STEP = 0.2  # for the first slopes, in those units


class Coordinates(NamedTuple):
    """Those of the search, except that a variance stays as it is, since it may be 0."""

    logged: Bool[AnyArray, " k"]
    unit: Float[AnyArray, " k"]
    least: Float[AnyArray, " k"]  # of what is logged

    def __call__(self, x: AnyArray, xp: ModuleType) -> AnyArray:
        safe = xp.where(self.logged, xp.maximum(x, 0) + self.least, 1)
        return xp.where(self.logged, xp.log(safe), x / self.unit)

    def to_x(self, u: np.ndarray) -> np.ndarray:
        return np.where(self.logged, np.exp(u * self.logged) - self.least, u * self.unit)


class Quadratic(Distance):
    """The weighted gaps from the targets."""

    coordinates: Coordinates | None = None
    centre: Float[AnyArray, " k"] = None
    whitening: Float[AnyArray, "k k"] = None
    coefficients: Float[AnyArray, "terms targets"] = None

    @property
    def n_moments(self) -> int:
        return self.coefficients.shape[1]

    @property
    def entries(self) -> int:
        return self.coefficients.size * len(self.centre)

    def fitted(self, x: Array, data: Target) -> Array:
        assert self.coordinates is not None
        offset = (self.coordinates(x, jnp) - self.centre) @ self.whitening
        return _terms(offset, jnp) @ self.coefficients

    def evaluate(self, x: Array, data: Target) -> Evaluation:
        gaps, slopes = self.fitted(x, data), jax.jacfwd(self.fitted)(x, data)
        return Evaluation(gaps @ gaps, gaps @ slopes, slopes.T @ slopes, magnitude(data) + 1)


def _terms(offsets: AnyArray, xp: ModuleType) -> AnyArray:
    """1, each offset, and each product of two."""
    with_one = xp.concatenate([xp.ones_like(offsets[..., :1]), offsets], axis=-1)
    first, second = np.triu_indices(with_one.shape[-1])
    return with_one[..., first] * with_one[..., second]


@dataclass(frozen=True, eq=False)
class SimulatedScores(DistanceScores):
    model: Model
    moments: MomentSet
    model_on_grid: BoundModel
    estimate: np.ndarray
    gaps: Gaps
    scales: Scales
    omega: np.ndarray  # of the weighted gaps

    @property
    def bound(self) -> BoundModel:
        return self.model_on_grid

    @property
    def x(self) -> np.ndarray:
        return self.estimate

    def sampling_variance(self) -> tuple[RobustVariance, SamplingVariance]:
        robust = RobustVariance.known(np.ones(len(self.omega)), n_people=0)
        if self.moments.n_units:
            robust = robust._replace(most_df=np.array(self.moments.n_units - 1.0))
        return robust, GivenOmega(self.omega)

    @cached_property
    @in_float64
    def problem(self) -> Problem:
        bound, quadratic = self.model_on_grid, self._quadratic()
        target = Target(np.zeros(len(self.omega)), np.ones(len(self.omega)))
        solver = make_solver(bound, quadratic, target, MAX_ITERATIONS)
        slopes = np.asarray(jax.jacfwd(quadratic.fitted)(self.x, target))
        look = analyse(slopes, slopes[:0]), None
        return Problem(self.model, self.moments, "identity", bound, target, solver, lambda: look)

    def _quadratic(self) -> Quadratic:
        coordinates = self._coordinates()
        centre = coordinates(self.x, np)
        root = self._spread(coordinates, centre)
        n_terms = (len(centre) + 1) * (len(centre) + 2) // 2
        points, gaps = self._simulated(
            self._candidates(coordinates, centre, root, n_terms), n_terms
        )
        whitening = np.linalg.inv(root)
        terms = _terms((coordinates(points, np) - centre) @ whitening, np)
        coefficients = np.linalg.lstsq(terms, gaps)[0]
        known = {"coordinates": coordinates, "centre": centre, "whitening": whitening}
        return Quadratic(None, None, None, **known, coefficients=coefficients)  # type: ignore[arg-type]

    def _coordinates(self) -> Coordinates:
        scales = self.scales
        is_variance = np.array([slot.kind == "variance" for slot in self.model_on_grid.free])
        unit = np.where(is_variance, np.maximum(self.x, scales.high / 5), scales.unit)
        return Coordinates(scales.logged & ~is_variance, unit, scales.low)

    def _spread(self, coordinates: Coordinates, centre: np.ndarray) -> np.ndarray:
        """A root of the points' covariance: the estimate's, were no parameter on a bound."""
        steps = _STEP * np.eye(len(centre))
        ends = coordinates.to_x(np.vstack([centre + steps, centre - steps]))
        ends = np.clip(ends, self.scales.lower, self.scales.upper)
        gaps, u = self.gaps(np.vstack([ends, self.x])), coordinates(ends, np)
        possible = np.isfinite(gaps[:-1]).all(axis=1, keepdims=True)
        up, down = np.split(np.where(possible, gaps[:-1], gaps[-1]), 2)
        ahead, behind = np.split(np.where(possible, u, centre), 2)
        slopes = ((up - down) / np.maximum(np.diag(ahead - behind), 1e-9)[:, None]).T
        response = np.linalg.solve(slopes.T @ slopes + 1e-8 * np.eye(len(centre)), slopes.T)
        sizes, axes = np.linalg.eigh(response @ self.omega @ response.T)
        return (axes * np.clip(_REACH * np.sqrt(np.abs(sizes)), 1e-3, _WIDEST)).T

    def _candidates(
        self, coordinates: Coordinates, centre: np.ndarray, root: np.ndarray, n_terms: int
    ) -> np.ndarray:
        """Those within the bounds come first."""
        normal = np.random.default_rng(0).normal(size=(200 * n_terms, len(centre)))
        x = coordinates.to_x(centre + normal @ root)
        inside = np.clip(x, self.scales.lower, self.scales.upper)
        return inside[np.argsort((inside != x).sum(axis=1), kind="stable")]

    def _simulated(self, candidates: np.ndarray, n_terms: int) -> tuple[np.ndarray, np.ndarray]:
        """Enough points that a process can have, and their gaps."""
        size, gaps = _POINTS_PER_COEFFICIENT * n_terms, np.zeros((0, len(self.omega)))
        for first in range(0, len(candidates), size):
            gaps = np.vstack([gaps, self.gaps(candidates[first : first + size])])
            possible = np.isfinite(gaps).all(axis=1)
            if possible.sum() >= 2 * n_terms:
                return candidates[: len(gaps)][possible], gaps[possible]
        raise JaxcovError(
            "Hardly any values near this estimate can be simulated, so there are no score "
            f"intervals. Bound the parameters, or use {option('intervals', 'wald')}."
        )
