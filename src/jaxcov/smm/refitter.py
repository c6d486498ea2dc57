"""Simulated moments as a `Refitter`. Refits are those of minimum distance, on a quadratic."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Float

from jaxcov.distance.estimate import Estimate, Problem, SimulationNoise, minimize
from jaxcov.distance.jacobian import Jacobian
from jaxcov.distance.prediction import Target, whiten
from jaxcov.distance.refitter import DistanceRefitter
from jaxcov.distance.solver import make_solver
from jaxcov.inference.admissibility import Admissible
from jaxcov.inference.identification import analyse
from jaxcov.models.bound import BoundModel
from jaxcov.models.model import Model
from jaxcov.moments.moment_set import MomentSet
from jaxcov.runtime.precision import in_float64
from jaxcov.smm.quadratic import ConfidenceRegion


@dataclass(frozen=True, eq=False)
class SimulatedRefitter(DistanceRefitter):
    """Nothing is simulated for it until a refit is first wanted."""

    model: Model
    weights: str
    region: ConfidenceRegion
    max_iterations: int
    noise: SimulationNoise | None = None

    @property
    def bound(self) -> BoundModel:
        return self.region.bound

    @property
    def moments(self) -> MomentSet:
        return self.region.simulate.moments

    @property
    def x(self) -> Float[np.ndarray, " k"]:
        return self.region.x

    def near(self, x: Float[np.ndarray, " k"]) -> SimulatedRefitter:
        return replace(self, region=replace(self.region, x=x))

    @cached_property
    @in_float64
    def problem(self) -> Problem:
        bound = self.bound
        prediction = self.region.prediction
        target = Target(self.moments.values, self.region.root)
        jacobian = whiten(target.root, Jacobian(prediction, self.x).whole())
        geometry = analyse(jacobian, jacobian[:0])
        solver = make_solver(bound, prediction, target, self.max_iterations)
        if bound.cones:
            solver = solver.under(
                Admissible(bound.cones.rows, bound.cones.offsets), geometry.lengths
            )
        return Problem(
            self.model,
            self.moments,
            self.weights,
            bound,
            target,
            solver,
            look=lambda: (geometry, None),
            noise=self.noise,
        )

    @cached_property
    def estimate(self) -> Estimate:
        """The quadratic's own minimum. It differs from `x` by the simulation's roughness."""
        return minimize(self.problem, self.x[None])
