"""The minimum-distance point estimate: `pose` sets the problem up, and `minimize` solves it.

The estimate minimises `r'Wr`, where `r` is the sample's moments less the model's, and `W` holds
the weights. `G` is the Jacobian of the model's moments.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxcov.distance.exact import ExactPrediction, Sketch
from jaxcov.distance.jacobian import Jacobian
from jaxcov.distance.model_weights import FirstStep, normal_theory, roots
from jaxcov.distance.multistart import best_attempt
from jaxcov.distance.padding import with_room
from jaxcov.distance.prediction import Prediction, Target, WeightRoot, whiten
from jaxcov.distance.sketch import CLEARLY_FULL_RANK, first_look
from jaxcov.distance.solver import Solver, make_solver
from jaxcov.distance.starts import find_starts
from jaxcov.distance.weights import FROM_MODEL, weigh
from jaxcov.errors import JaxcovError, option
from jaxcov.inference.admissibility import Admissible, with_cones
from jaxcov.inference.assessment import Evidence, geometry_at_minimum
from jaxcov.inference.covariates import suited_to
from jaxcov.inference.identification import (
    Identification,
    active_constraints,
    analyse,
    generic_point,
    snap_to_bounds,
)
from jaxcov.methods import MAX_ITERATIONS
from jaxcov.models.bound import BoundModel
from jaxcov.models.cells import reported_averages
from jaxcov.models.invertible import make_invertible
from jaxcov.models.kernel import CellMap
from jaxcov.models.model import Model, bind, restrictions_of
from jaxcov.moments.covariance_set import CovarianceSet
from jaxcov.moments.moment_set import MomentSet
from jaxcov.moments.pools import taps
from jaxcov.people.histories import Histories
from jaxcov.runtime.arrays import AnyArray
from jaxcov.runtime.memory import require_memory
from jaxcov.runtime.precision import in_float64
from jaxcov.solve.marquardt import Status
from jaxcov.solve.queue import Solution

# A fit is exact if its objective is below this share of `m'Wm`, where `m` is the sample's moments.
# The residuals are then a billionth of the moments.
_EXACT_FIT = 1e-18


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
        """The moments, for callers that know them to be covariances."""
        assert isinstance(self.moments, CovarianceSet)
        return self.moments

    @property
    def variance(self) -> float:
        """A typical variance of the data, which sets the scale of the parameters."""
        return self.moments.typical_variance

    @property
    def structure(self) -> Identification:
        """What these moments can identify, whatever their values."""
        identification, _ = self.look()
        return identification

    def released(self) -> "Problem":
        """Return the same problem without the default constraints."""
        moments = self.covariances
        bound = bind(self.model, moments.cell_map.cells, moments.grid, constrained=False)
        # The inequalities stay but never bind, so that the compiled solver serves again.
        no_floor = np.full_like(self.solver.settings.floor, -np.inf)
        settings = self.solver.settings._replace(floor=no_floor)
        solver = replace(
            self.solver, settings=settings, lower=bound.lower, upper=bound.upper, conditions=None
        )
        return replace(self, bound=bound, solver=solver)


@dataclass(frozen=True, eq=False)
class Estimate:
    """The best minimum that was found for a problem, and the objective's shape there."""

    problem: Problem
    x: Float[np.ndarray, " k"]
    starts: Float[np.ndarray, "starts k"]
    attempts: Solution  # from each start
    best: int  # among the attempts
    fitted: Float[np.ndarray, " moments"]
    factor: Float[np.ndarray, "k k"]  # `factor' factor` is G'WG
    gradient: Float[np.ndarray, " k"]  # G'Wr

    @property
    def status(self) -> Status:
        return Status(int(self.attempts.status[self.best]))

    @property
    def residuals(self) -> Float[np.ndarray, " moments"]:
        return self.problem.target.values - self.fitted

    @cached_property
    def objective(self) -> float:
        weighted = whiten(self.problem.target.root, self.residuals)
        return float(np.sum(weighted**2))

    @cached_property
    def exact(self) -> bool:
        """Whether the residuals are only rounding error."""
        return bool(is_exact(self.objective, self.problem.target))

    @cached_property
    def active(self) -> Float[np.ndarray, "active k"]:
        """The normals of the constraints that bind here."""
        return active_constraints(self.problem.bound, self.x, self.problem.variance)

    @property
    def evidence(self) -> Evidence:
        """What inference needs of this minimum, as yet with no sampling covariance."""
        if self.status == Status.CONVERGED and not self.exact:
            relative_gradient = self.gradient / self.objective**0.5
        else:
            relative_gradient = 0 * self.x
        return Evidence(self.x, self.factor, relative_gradient)

    @cached_property
    def geometry(self) -> Identification:
        """What is identified at this minimum, given the constraints that bind."""
        return geometry_at_minimum(self.factor, self.active, self.evidence.gradient)

    @cached_property
    def structure(self) -> Identification:
        """What the problem can identify. Full rank here settles that, with no further look."""
        no_constraints = self.factor[:0]
        here = analyse(self.factor, no_constraints)
        if len(here.flat) == 0 and here.condition < CLEARLY_FULL_RANK:
            return here
        return self.problem.structure

    def jacobian(self) -> Float[np.ndarray, "moments k"]:
        """Compute `G`. It is not kept, because it may be far larger than all else here."""
        return Jacobian(self.problem.solver.prediction, self.x).whole()

    def weighted_jacobian(
        self, directions: Float[np.ndarray, "k directions"]
    ) -> Float[np.ndarray, "moments directions"]:
        """Compute `W G directions`."""
        root = self.problem.target.root
        matrix = Jacobian(self.problem.solver.prediction, self.x, directions).whole()
        if root.ndim == 2:
            return root.T @ (root @ matrix)
        matrix *= root[:, None] ** 2
        return matrix

    def sensitivity(self) -> Float[np.ndarray, "moments k"]:
        """Compute the derivative of the estimate by each moment, `W G (G'WG)^-1`."""
        inverse_root = self.geometry.inverse_root
        return self.weighted_jacobian(inverse_root) @ inverse_root.T


def is_exact(objective: Float[AnyArray, ""], target: Target) -> Bool[AnyArray, ""]:
    """Say whether the residuals are only rounding error."""
    weighted_moments = whiten(target.root, target.values)
    return objective <= _EXACT_FIT * (weighted_moments**2).sum()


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
    """Weight the moments and bind the model to them. Weights from the model take a first fit."""
    moments, root = weigh(suited_to(model, moments), weights)
    pose_with = partial(_pose, model, moments, weights, constrained, admissible, max_iterations)
    if weights not in FROM_MODEL:
        return pose_with(root)

    theory = normal_theory(moments, root, diagonal=weights == "model-diagonal")
    first = minimize(pose_with(root))
    stack_of_one = roots(theory, first.problem.bound.kernel, first.x[None], root[None], np.array(1))
    model_root = np.asarray(stack_of_one)[0]
    if not np.isfinite(model_root).all():
        raise JaxcovError(
            "A first fit gives the moments a covariance that is singular, or that no process has, "
            f"so it gives no weights. Use {option('admissible', True)}, or other weights."
        )
    first_step = FirstStep(theory, first.problem.solver, first.x)
    return replace(pose_with(model_root), first=first_step)


def _pose(
    model: Model,
    moments: CovarianceSet,
    weights: str,
    constrained: bool,
    admissible: bool,
    max_iterations: int,
    root: WeightRoot,
) -> Problem:
    """Set the problem up, once the `root` of its weights is known."""
    cell_map = moments.cell_map
    bound = bind(model, cell_map.cells, moments.grid, constrained=constrained)
    bound.require_covariances_suffice()
    bound = with_cones(bound, moments.typical_variance, admissible)
    _require_fitting_size(len(bound.free), moments)

    target = _own_target(moments, bound, cell_map, root)
    prediction = ExactPrediction.of(bound.kernel, cell_map, diagonal=root.ndim == 1)
    prediction = with_room(prediction, cell_map, len(taps(moments.scheme)))
    look = cache(partial(_look, prediction, bound, moments, root))
    if not prediction.has_quick_gram:
        _, sketch = look()
        prediction = replace(prediction, sketch=sketch)
    return problem_of(model, moments, weights, bound, prediction, target, max_iterations, look)


def problem_of(
    model: Model,
    moments: MomentSet,
    weights: str,
    bound: BoundModel,
    prediction: Prediction,
    target: Target,
    max_iterations: int,
    look: Callable[[], tuple[Identification, Sketch | None]],
) -> Problem:
    """Give any prediction of weighted moments its solver, under the model's constraints."""
    solver = make_solver(bound, prediction, target, max_iterations)
    if bound.cones:
        structure, _ = look()
        solver = solver.under(Admissible(bound.cones.entries), structure.lengths)
    return Problem(model, moments, weights, bound, target, solver, look)


def whole_look(
    prediction: Prediction, x: Float[np.ndarray, " k"], root: WeightRoot
) -> tuple[Identification, None]:
    """Say what a few moments identify at `x`, from their whole Jacobian."""
    jacobian = whiten(root, Jacobian(prediction, x).whole())
    return analyse(jacobian, jacobian[:0]), None


def _look(
    prediction: ExactPrediction, bound: BoundModel, moments: CovarianceSet, root: WeightRoot
) -> tuple[Identification, Sketch | None]:
    jacobian = Jacobian(prediction, generic_point(bound, moments.typical_variance))
    return first_look(jacobian, root, moments.index.lag)


def _require_fitting_size(size: int, moments: CovarianceSet) -> None:
    """Refuse a fit of `size` parameters if they are too many for the moments, or for memory."""
    if size > len(moments):
        raise JaxcovError(
            f"The model has {size} free parameters, but there are only {len(moments)} moments. "
            "Use a smaller model, fix some parameters, or keep more periods or lags."
        )
    units_in_memory = 0
    if moments.sample and isinstance(moments.sample.people, Histories) and moments.n_units:
        units_in_memory = moments.n_units
    # Each parameter has a column in a few Jacobians, in the units' scores, and in the tables.
    column_length = 3 * len(moments) + units_in_memory + 2 * moments.grid.experience.size
    require_memory(
        8 * size * column_length,
        f"Fitting {size:,} parameters to {len(moments):,} moments",
        f"Use fewer moments ({option('max_lag')}) or a smaller model",
    )


def _own_target(
    moments: CovarianceSet, bound: BoundModel, cell_map: CellMap, root: WeightRoot
) -> Target:
    """Shape the sample's target like a replicate's, so that one compiled solver serves both."""
    if not moments.has_whole_pools:
        return Target(moments.values, root)
    cell_weights = None
    if len(moments.pools) > len(moments):
        cell_weights = cell_map.weights
    cell_averages = None
    if moments.sample and moments.sample.outline.has_reports and bound.reads_reports:
        cell_averages = reported_averages(cell_map.cells)
    return Target(moments.values, root, cell_weights, cell_averages)


@in_float64
def minimize(problem: Problem, starts: Float[np.ndarray, "starts k"] | None = None) -> Estimate:
    """Find the best solution from `starts`, or from starts that the data suggests."""
    bound = problem.bound
    solver = problem.solver
    target = problem.target
    if starts is None:
        given = restrictions_of(problem.model).start
        starts = find_starts(bound, problem.moments, solver, target, given)
    attempts = solver.from_starts(target, starts, solver.lower, solver.upper)
    if not np.isfinite(attempts.objective).any():
        raise JaxcovError(
            "The model's covariance is not finite at any starting value. Give other starts."
        )
    best = int(best_attempt(attempts, target, np))
    x = make_invertible(bound, np.asarray(attempts.x[best]))
    x = snap_to_bounds(bound, x, problem.variance)
    fitted, factor, gradient = Jacobian(solver.prediction, x).normal_equations(target)
    return Estimate(problem, x, starts, attempts, best, fitted, factor, gradient)
