"""The minimum-distance point estimate."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxcov.distance.exact import ExactPrediction, Sketch
from jaxcov.distance.jacobian import Jacobian
from jaxcov.distance.model_weights import FirstStep, normal_theory, roots
from jaxcov.distance.multistart import best_attempt
from jaxcov.distance.padding import with_room
from jaxcov.distance.prediction import Target, whiten
from jaxcov.distance.sketch import CLEARLY_FULL_RANK, first_look
from jaxcov.distance.solver import Solver, make_solver
from jaxcov.distance.starts import find_starts
from jaxcov.distance.weights import FROM_MODEL, weigh
from jaxcov.errors import JaxcovError, option
from jaxcov.inference.admissibility import Admissible, admissible_only
from jaxcov.inference.assessment import Evidence, geometry_at_minimum
from jaxcov.inference.identification import (
    Identification,
    active_constraints,
    analyse,
    generic_point,
    snap_to_bounds,
)
from jaxcov.methods import MAX_ITERATIONS
from jaxcov.models.bound import BoundModel
from jaxcov.models.cells import AnyArray, reported_averages
from jaxcov.models.invertible import make_invertible
from jaxcov.models.kernel import CellMap
from jaxcov.models.model import Model, bind, restrictions_of
from jaxcov.moments.covariance_set import CovarianceSet
from jaxcov.moments.moment_set import MomentSet
from jaxcov.moments.pools import taps
from jaxcov.people.histories import Histories
from jaxcov.runtime.memory import require_memory
from jaxcov.runtime.precision import in_float64
from jaxcov.solve.marquardt import Status
from jaxcov.solve.queue import Solution


class SimulationNoise(NamedTuple):
    """What a prediction that was simulated adds to the sampling error of the moments."""

    root: Float[np.ndarray, "draws moments"]  # `root' root` is its covariance
    identity: str  # of the simulation, for checkpoints


@dataclass(frozen=True, eq=False)
class Problem:
    """A model bound to weighted moments, ready to solve."""

    model: Model
    moments: MomentSet
    weights: str
    bound: BoundModel
    target: Target
    solver: Solver
    look: Callable[[], tuple[Identification, Sketch | None]]  # at a generic point; cached
    first: FirstStep | None = None  # if the weights come from the model
    noise: SimulationNoise | None = None

    @property
    def covariances(self) -> CovarianceSet:
        """For callers that know the moments to be those."""
        assert isinstance(self.moments, CovarianceSet)
        return self.moments

    @property
    def variance(self) -> float:
        return self.moments.typical_variance

    @property
    def structure(self) -> Identification:
        """What these moments can identify, whatever their values."""
        return self.look()[0]

    def released(self) -> "Problem":
        """The same without the default constraints."""
        cell_map, grid = self.covariances.cell_map, self.covariances.grid
        bound = bind(self.model, cell_map.cells, grid, constrained=False)
        # Inequalities that never bind, so that the compiled solver serves again.
        settings = self.solver.settings
        settings = settings._replace(floor=np.full_like(settings.floor, -np.inf))
        solver = replace(
            self.solver, settings=settings, lower=bound.lower, upper=bound.upper, conditions=None
        )
        return replace(self, bound=bound, solver=solver)


@dataclass(frozen=True, eq=False)
class Estimate:
    problem: Problem
    x: np.ndarray
    starts: np.ndarray
    attempts: Solution  # from each start
    best: int
    fitted: np.ndarray
    factor: np.ndarray  # of G'WG
    gradient: np.ndarray  # G'W times the residuals

    @property
    def status(self) -> Status:
        return Status(int(self.attempts.status[self.best]))

    @property
    def residuals(self) -> np.ndarray:
        return self.problem.target.values - self.fitted

    @cached_property
    def objective(self) -> float:
        return float(np.sum(whiten(self.problem.target.root, self.residuals) ** 2))

    @cached_property
    def exact(self) -> bool:
        return bool(is_exact(self.objective, self.problem.target))

    @cached_property
    def active(self) -> np.ndarray:
        return active_constraints(self.problem.bound, self.x, self.problem.variance)

    @property
    def evidence(self) -> Evidence:
        informative = self.status == Status.CONVERGED and not self.exact
        gradient = self.gradient / self.objective**0.5 if informative else 0 * self.x
        return Evidence(self.x, self.factor, gradient)

    @cached_property
    def geometry(self) -> Identification:
        return geometry_at_minimum(self.factor, self.active, self.evidence.gradient)

    @cached_property
    def structure(self) -> Identification:
        """The problem's. Full rank here shows it, and may save a look."""
        here = analyse(self.factor, self.factor[:0])
        settled = not len(here.flat) and here.condition < CLEARLY_FULL_RANK
        return here if settled else self.problem.structure

    def jacobian(self) -> np.ndarray:
        """Computed anew, because it may be far larger than all else here."""
        return Jacobian(self.problem.solver.distance, self.x).whole()

    def weighted_slopes(self, directions: np.ndarray) -> np.ndarray:
        """`W G directions`."""
        root = self.problem.target.root
        matrix = Jacobian(self.problem.solver.distance, self.x, directions).whole()
        if root.ndim == 2:
            return root.T @ (root @ matrix)
        matrix *= root[:, None] ** 2
        return matrix

    def sensitivity(self) -> np.ndarray:
        """Moments x coordinates: the derivative of the estimate by each moment."""
        return self.weighted_slopes(self.geometry.inverse_root) @ self.geometry.inverse_root.T


def is_exact(objective: AnyArray, target: Target) -> AnyArray:
    """Whether the residuals are only rounding error."""
    return objective <= 1e-18 * (whiten(target.root, target.values) ** 2).sum()


@in_float64
def pose(
    model: Model,
    moments: CovarianceSet,
    weights: str = "identity",
    *,
    constrained: bool = True,
    admissible: bool = False,
    max_iterations: int = MAX_ITERATIONS,
) -> Problem:
    moments, root = weigh(moments, weights)
    with_root = partial(_pose, model, moments, weights, constrained, admissible, max_iterations)
    if weights not in FROM_MODEL:
        return with_root(root)
    theory = normal_theory(moments, root, diagonal=weights == "model-diagonal")
    first = minimize(with_root(root))
    kernel, solver = first.problem.bound.kernel, first.problem.solver
    root = np.asarray(roots(theory, kernel, first.x[None], root[None], np.array(1)))[0]
    if not np.isfinite(root).all():
        raise JaxcovError(
            "A first fit gives the moments a covariance that is singular, or that no process has, "
            f"so it gives no weights. Use {option('admissible', True)}, or other weights."
        )
    return replace(with_root(root), first=FirstStep(theory, solver, first.x))


def _pose(
    model: Model,
    moments: CovarianceSet,
    weights: str,
    constrained: bool,
    admissible: bool,
    max_iterations: int,
    root: np.ndarray,
) -> Problem:
    cell_map, grid = moments.cell_map, moments.grid
    bound = bind(model, cell_map.cells, grid, constrained=constrained)
    bound.require_covariances_suffice()
    bound = admissible_only(bound, moments.typical_variance) if admissible else bound
    size = len(bound.free)
    if size > len(moments):
        raise JaxcovError(
            f"The model has {size} free parameters, but there are only {len(moments)} moments. "
            "Use a smaller model, fix some parameters, or keep more periods or lags."
        )
    whole = moments.sample and isinstance(moments.sample.people, Histories)
    units = moments.n_units if whole and moments.n_units else 0
    require_memory(
        8 * size * (3 * len(moments) + units + 2 * grid.experience.size),
        f"Fitting {size:,} parameters to {len(moments):,} moments",
        f"Use fewer moments ({option('max_lag')}) or a smaller model",
    )
    target = _own_target(moments, bound, cell_map, root)
    distance = ExactPrediction.of(bound.kernel, cell_map, diagonal=root.ndim == 1)
    distance = with_room(distance, cell_map, len(taps(moments.scheme)))
    anywhere = Jacobian(distance, generic_point(bound, moments.typical_variance))
    look = cache(partial(first_look, anywhere, root, moments.index.lag))
    sketch = None if distance.gram else look()[1]
    solver = make_solver(bound, replace(distance, sketch=sketch), target, max_iterations)
    if bound.cones:
        solver = solver.under(Admissible(bound.cones.rows, bound.cones.offsets), look()[0].lengths)
    return Problem(model, moments, weights, bound, target, solver, look)


def _own_target(
    moments: CovarianceSet, bound: BoundModel, cell_map: CellMap, root: np.ndarray
) -> Target:
    """Shaped like a replicate's, so that the bootstrap compiles no second solver."""
    pooled = len(moments.pools) > len(moments)
    reported = moments.sample and moments.sample.outline.has_reports
    return Target(
        moments.values,
        root,
        cell_map.weights if pooled else None,
        reported_averages(cell_map.cells) if reported and bound.reads_reports else None,
    )


@in_float64
def minimize(problem: Problem, starts: np.ndarray | None = None) -> Estimate:
    """The best solution from `starts`, or from starts that the data suggests."""
    bound, solver, target = problem.bound, problem.solver, problem.target
    if starts is None:
        starts = find_starts(
            bound, problem.covariances, solver, target, restrictions_of(problem.model).start
        )
    attempts = solver.from_starts(target, starts, solver.lower, solver.upper)
    if not np.isfinite(attempts.objective).any():
        raise JaxcovError(
            "The model's covariance is not finite at any starting value. Give other starts."
        )
    best = int(best_attempt(attempts, target, np))
    x = snap_to_bounds(
        bound, make_invertible(bound, np.asarray(attempts.x[best])), problem.variance
    )
    fitted, factor, gradient = Jacobian(solver.distance, x).normal_equations(target)
    return Estimate(problem, x, starts, attempts, best, fitted, factor, gradient)
