"""Simulated moments as a `Refitter`. Refits are those of minimum distance, on a quadratic.

One quadratic does not reach the ends of a poorly determined parameter's interval. So each
restricted fit is checked against the simulation. Where the quadratic misses, Gauss-Newton steps on
the simulation itself finish the fit, and its tests take the simulation's value and Jacobian there.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from operator import itemgetter

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxcov.distance.derivatives import Derivatives
from jaxcov.distance.estimate import Estimate, Problem, SimulationNoise, minimize
from jaxcov.distance.jacobian import Jacobian
from jaxcov.distance.prediction import Target, whiten
from jaxcov.distance.profiles import restricted_fits
from jaxcov.distance.refitter import DistanceRefitter
from jaxcov.distance.solver import make_solver
from jaxcov.inference.admissibility import Admissible
from jaxcov.inference.functions import Nulls
from jaxcov.inference.identification import analyse, snap_to_bounds
from jaxcov.inference.trials import Trials
from jaxcov.models.bound import BoundModel
from jaxcov.models.model import Model
from jaxcov.moments.moment_set import MomentSet
from jaxcov.runtime.precision import in_float64
from jaxcov.smm.quadratic import ConfidenceRegion, SimulatedPrediction
from jaxcov.smm.simulator import Points

# A restricted fit's moments may err by this share of their way from the estimate's. At the end of
# a 95% interval that is a tenth of a standard error.
_ALLOWED_MISS = 0.05
# They may err by more, if this many standard errors of the way are left, which still rejects.
_STILL_REJECTS = 3.0
_MOST_STEPS = 8  # of Gauss-Newton, for one trial
_LONGEST_STEP = 1.0  # in the search's units, of which a plausible range has five
_STEP_SHARES = np.array([1, 0.5, 0.2])  # of each, that are simulated


@dataclass(frozen=True, eq=False)
class SimulatedRefitter(DistanceRefitter):
    """Nothing is simulated for it until a refit is first wanted."""

    model: Model
    weights: str
    region: ConfidenceRegion
    max_iterations: int
    noise: SimulationNoise | None = None
    # While one search lasts, the tangent at each fit that needed one, by the bytes of that fit.
    tangents: dict[bytes, SimulatedPrediction] | None = None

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

    def for_one_search(self) -> SimulatedRefitter:
        return replace(self, tangents={})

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

    @in_float64
    def at(self, nulls: Nulls, starts: Points) -> Trials:
        found = super().at(nulls, starts)
        trials = []
        for i, is_missed in enumerate(self._are_missed(found)):
            one = slice(i, i + 1)
            trial = jax.tree.map(itemgetter(one), found)
            if is_missed:
                trial = self._on_the_simulation(nulls.take(one), starts[i], trial.x[0])
            trials.append(trial)
        return jax.tree.map(lambda *leaves: np.concatenate(leaves), *trials)

    def _are_missed(self, trials: Trials) -> Bool[np.ndarray, " trials"]:
        """Say at which restricted fits the quadratic is too far from the simulation."""
        gap = np.maximum(trials.scores.gap, _STILL_REJECTS)  # the way, in standard errors
        share = np.maximum(_ALLOWED_MISS, 1 - _STILL_REJECTS / gap)
        allowed = share * self._way(self.region.prediction.at(trials.x, np))
        # A null that no fit can hold, or a fit that no process has, leaves nothing to check.
        return np.isfinite(gap) & (self.region.misses(trials.x) > allowed)

    def _way(self, fitted: Float[np.ndarray, "points moments"]) -> Float[np.ndarray, " points"]:
        """How far these moments are from the estimate's."""
        return self.region.lengths(fitted - self.sample.fitted)

    def _on_the_simulation(
        self, null: Nulls, start: Float[np.ndarray, " k"], x: Float[np.ndarray, " k"]
    ) -> Trials:
        """Finish the fit under one null, from the quadratic's fit `x`, and test it."""
        tangents = {} if self.tangents is None else self.tangents
        earlier = tangents.get(start.tobytes())
        if earlier is not None:  # a neighbouring trial's tangent may know better
            x, _ = self._best_of(np.array([x, self._step(earlier, null, start)]))

        tangent = self.region.tangent_at(x)
        for _ in range(_MOST_STEPS):
            here = tangent.at(x[None], np)
            end = self._step(tangent, null, x)
            move = self.region.lengths(tangent.flattened().at(end[None], np) - here)
            if not move > _ALLOWED_MISS * self._way(here):
                break
            best, distance = self._best_of(x + np.outer(_STEP_SHARES, end - x))
            if distance >= self.region.lengths(here - self.moments.values):
                break
            x = best
            tangent = self.region.tangent_at(x)
        tangents[x.tobytes()] = tangent

        # The residuals, the weights and the score's bias are still those of the estimate.
        derivatives = Derivatives.of(tangent, self.problem.target)
        sample = self.tested_sample._replace(derivatives=derivatives, misfit=None)
        with np.errstate(all="ignore"):
            scores = sample.scores(null, x[None], np)
        values, _ = null.linearized(x[None], np)
        return Trials(x[None], values, scores)

    def _step(
        self, tangent: SimulatedPrediction, null: Nulls, x: Float[np.ndarray, " k"]
    ) -> Float[np.ndarray, " k"]:
        """Fit the tangent's plane under the null, near `x`. It is NaN if no such fit holds it.

        The tangent's curvature was measured far away, and could mislead.
        """
        coordinates = tangent.coordinates
        ends = coordinates.to_u(x, np) + np.array([[-_LONGEST_STEP], [_LONGEST_STEP]])
        lower, upper = np.clip(coordinates.to_x(ends), self.bound.lower, self.bound.upper)
        near_x = replace(self.bound, lower=lower, upper=upper)
        solver = replace(self.problem.solver, prediction=tangent.flattened()).for_trials()
        problem = replace(self.problem, bound=near_x, solver=solver)
        fits = restricted_fits(problem, null, x[None, None])
        if not np.isfinite(fits.objective[0]):
            return np.full_like(x, np.nan)
        return snap_to_bounds(self.bound, fits.x, self.variance)[0]

    def _best_of(self, points: Points) -> tuple[Float[np.ndarray, " k"], float]:
        """The point whose simulated moments are nearest to the data's, and their distance."""
        distances = self.region.lengths(self.region.simulated(points) - self.moments.values)
        distances = np.nan_to_num(distances, nan=np.inf)
        return points[distances.argmin()], distances.min()
