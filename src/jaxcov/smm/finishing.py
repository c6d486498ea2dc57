"""Refits that begin on the quadratic and, where it is wrong, end on the simulation itself.

One quadratic does not reach across a poorly determined parameter's confidence interval. Score
tests, the bootstrap and the distance test all refit through one `Solver`, so that is where each fit
is checked against the simulation, and finished by Gauss-Newton steps in a trust region.
"""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from operator import itemgetter
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, Int

from jaxcov.distance.prediction import Target, whiten
from jaxcov.distance.solver import Solver
from jaxcov.inference.identification import snap_to_bounds
from jaxcov.runtime.arrays import AnyArray
from jaxcov.smm.gaps import WeightedGaps
from jaxcov.smm.quadratic import ConfidenceRegion, SimulatedPrediction
from jaxcov.smm.simulator import Points
from jaxcov.solve.conditions import Goal
from jaxcov.solve.marquardt import Status
from jaxcov.solve.queue import Solution

# Each iteration tries a step within each of these distances. They are in the search's units, of
# which a plausible range has five.
_RADII = np.array([1.5, 0.5, 0.15, 0.04])
_MOST_ITERATIONS = 30
# Along a flat valley the objective falls slowly, so a fall that the search would neglect is not.
_STRICTER = 0.1

_Point = Float[np.ndarray, " k"]


class Refit(NamedTuple):
    """One problem of a solver's queue."""

    target: Target
    start: _Point
    lower: _Point
    upper: _Point
    goal: Goal | None


@dataclass(frozen=True, eq=False)
class Finisher:
    """Minimises the simulation's own distance from a target, under a solver's constraints."""

    region: ConfidenceRegion
    gaps: WeightedGaps  # for what counts as a negligible fall
    # If given, it gathers the plane at each finished fit, by the bytes of that fit.
    planes: dict[bytes, SimulatedPrediction] | None = None

    def finish(self, solver: Solver, refit: Refit, x: _Point) -> Solution:
        """Go on from the quadratic's fit `x`, until no step lowers the objective."""
        x, objective = self._first_point(solver, refit, self._snapped(solver, x))
        plane = self.region.plane_at(x)
        status = Status.TOO_MANY_ITERATIONS
        iterations = 0
        while iterations < _MOST_ITERATIONS:
            steps = self._steps(solver, refit, plane, x)
            best, lowest = self._best_of(np.vstack([x, steps]), refit.target)
            by_chance = self.region.chance_fall(x, best, lowest)
            if not objective - lowest > _STRICTER * self.gaps.negligible(lowest) + by_chance:
                status = Status.CONVERGED if np.isfinite(objective) else Status.STALLED
                break
            x = best
            objective = lowest
            plane = self.region.plane_at(x)
            iterations += 1
        if self.planes is not None:
            self.planes[x.tobytes()] = plane
        return Solution(x, objective, status, iterations)  # type: ignore[arg-type]

    def _first_point(self, solver: Solver, refit: Refit, x: _Point) -> tuple[_Point, float]:
        """Far out, the quadratic's fit may be wild. A step from the refit's start then serves.

        That start is a neighbouring fit, so it also wins a tie, as where a parameter has no effect.
        """
        x, objective = self._best_of(x[None], refit.target)
        if self.region.holds_at(x):
            return x, objective
        steps = self._steps(solver, refit, self.region.plane_at(refit.start), refit.start)
        if len(steps) == 0:
            return x, objective
        near_start, lowest = self._best_of(steps, refit.target)
        if objective < lowest - self.gaps.negligible(objective):
            return x, objective
        return near_start, lowest

    def _steps(self, solver: Solver, refit: Refit, plane: SimulatedPrediction, x: _Point) -> Points:
        """Fit the plane within each radius of `x`. Keep the fits that converged."""
        coordinates = plane.coordinates
        u = coordinates.to_u(x, np)
        radii = _RADII[:, None]
        lower = np.clip(coordinates.to_x(u - radii), refit.lower, refit.upper)
        upper = np.clip(coordinates.to_x(u + radii), refit.lower, refit.upper)
        goals = jax.tree.map(lambda leaf: np.tile(leaf, (len(radii), 1)), refit.goal)
        on_plane = replace(solver, prediction=plane, metric=None).for_trials()
        found = on_plane.from_starts(refit.target, np.clip(x, lower, upper), lower, upper, goals)
        return self._snapped(solver, np.asarray(found.x)[found.status == Status.CONVERGED])

    def _snapped(
        self, solver: Solver, x: Float[np.ndarray, "*points k"]
    ) -> Float[np.ndarray, "*points k"]:
        """Undo rounding at the solver's own constraints. It may have left admissibility out."""
        bound = self.region.bound
        if solver.conditions is None:
            bound = replace(bound, cones=None)
        return snap_to_bounds(bound, x, self.gaps.simulate.moments.typical_variance)

    def _best_of(self, points: Points, target: Target) -> tuple[_Point, float]:
        """The point whose simulated moments are nearest to the target, and its objective."""
        gaps = whiten(target.root, (self.region.simulated(points) - target.values).T)
        objectives = np.nan_to_num((gaps**2).sum(axis=0), nan=np.inf, posinf=np.inf)
        return points[objectives.argmin()], float(objectives.min())


class FinishingSolver(Solver):
    """A solver of the quadratic that finishes, on the simulation, each fit that it misses."""

    finisher: Finisher = eqx.field(static=True, kw_only=True)

    @classmethod
    def of(cls, solver: Solver, finisher: Finisher) -> FinishingSolver:
        return cls(**_own_fields(solver), finisher=finisher)

    def run(
        self,
        targets: Target,
        starts: Float[AnyArray, "*problems k"],
        count: Int[AnyArray, ""],
        *,
        lower: Float[AnyArray, "*problems k"] | None = None,
        upper: Float[AnyArray, "*problems k"] | None = None,
        goal: Goal | None = None,
    ) -> Solution:
        solver = Solver(**_own_fields(self))
        found = solver.run(targets, starts, count, lower=lower, upper=upper, goal=goal)
        found = jax.tree.map(np.array, found)
        lower = self.lower if lower is None else lower
        upper = self.upper if upper is None else upper
        by_problem = [np.broadcast_to(points, found.x.shape) for points in (starts, lower, upper)]
        targets = jax.tree.map(np.asarray, targets)
        goal = jax.tree.map(np.asarray, goal)

        # A null that no fit can hold, or singular weights, leave nothing to check.
        (solved,) = np.nonzero(np.isfinite(found.objective[: int(count)]))
        for i in solved[self.finisher.region.is_missed(found.x[solved])]:
            own_target = jax.tree.map(itemgetter(i if len(targets.values) > 1 else 0), targets)
            own_goal = jax.tree.map(itemgetter(i), goal)
            start, own_lower, own_upper = (points[i] for points in by_problem)
            refit = Refit(own_target, start, own_lower, own_upper, own_goal)
            finished = self.finisher.finish(solver, refit, found.x[i])
            for column, value in zip(found, finished, strict=True):
                column[i] = value
        return found


def _own_fields(solver: Solver) -> dict[str, Any]:
    return {each.name: getattr(solver, each.name) for each in fields(Solver)}
