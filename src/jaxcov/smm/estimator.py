"""A whole fit by simulated moments: a global search, a polish, and a verdict on fresh draws."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Bool, Float

from jaxcov.distance.estimate import SimulationNoise
from jaxcov.distance.estimator import biased_weights
from jaxcov.distance.prediction import whiten
from jaxcov.distance.sandwich import ErrorRule, rule_by_units
from jaxcov.distance.starts import given_coordinates
from jaxcov.errors import JaxcovError, Notice, listing, option, require_count
from jaxcov.inference.assessment import Assessment, assess
from jaxcov.inference.diagnosis import data_notices, diagnose
from jaxcov.inference.findings import Convergence, Findings, HypothesisTest
from jaxcov.inference.identification import analyse
from jaxcov.inference.score_intervals import ScoreIntervals
from jaxcov.inference.small_samples import cluster_shares, few_clusters
from jaxcov.methods import Request, SimulatedMoments, require_plain_errors
from jaxcov.models.bound import BoundModel
from jaxcov.models.model import Model, restrictions_of, with_shocks
from jaxcov.models.specification import describe_for_checkpoint
from jaxcov.moments.covariance_set import CovarianceSet
from jaxcov.moments.moment_set import MomentSet
from jaxcov.people.histories import People
from jaxcov.runtime.batch import Execution
from jaxcov.runtime.checkpoint import fingerprint
from jaxcov.runtime.precision import in_float64
from jaxcov.runtime.progress import progress_bar
from jaxcov.simulation.process import make_process
from jaxcov.simulation.truth import Truth
from jaxcov.smm.exact import exact_problem, fit_exactly
from jaxcov.smm.gaps import Weighted, WeightedGaps, choose_weights
from jaxcov.smm.matching import Matching, choose_matching
from jaxcov.smm.posing import bind_to_targets, with_means_checked, without_errors
from jaxcov.smm.quadratic import ConfidenceRegion
from jaxcov.smm.refitter import SimulatedRefitter
from jaxcov.smm.search import Descent, Scales, descend
from jaxcov.smm.simulator import MomentSimulator, Points, new_rounds
from jaxcov.smm.verdict import Verdict

_FEWEST_PEOPLE = 100  # in the global search
# The global search runs on a smaller simulation, of about this many observations.
_SEARCH_OBSERVATIONS = 120_000
_POINTS_PER_PARAMETER = 32
# It descends from this many of its best points, for at most this many steps.
_DESCENTS = 4
_SHORT_DESCENT = 12
_MOST_ITERATIONS = 60  # of the polish, each of which takes a whole Jacobian of simulations
# In the global search, gaps of more standard errors than this count by their logarithm.
_WILD_GAP = 10
# Draws move with a variance's root, so their noise can hold the search just above 0. A variance
# counts as 0 below this share of its usual range's low end, a ten-thousandth of its scale.
_NIL = 0.01
# The level at which a model counts as rejected.
_MISFIT = 0.05
_NO_ERRORS = ErrorRule("none")


@in_float64
def fit_by_simulation(
    model: Model, data: CovarianceSet | People | None, method: SimulatedMoments, request: Request
) -> Findings:
    """Minimise equation (36), on a panel's facts, its covariances, or published targets."""
    options = request.options
    require_plain_errors(method, options)
    if options.unconstrained:
        raise JaxcovError(
            f"{option('unconstrained', True)} does not apply to simulated moments. Remove it."
        )
    if method.shocks is not None:
        model = with_shocks(model, method.shocks)
    matching = choose_matching(model, data, method, request.accepted)
    require_count("The seed", request.seed, 0)
    weighted = choose_weights(matching.moments, method.weights)
    if method.simulated_people is None:  # which asks for a simulation
        exact = exact_problem(model, matching, weighted, request)
        if exact is not None:
            return fit_exactly(exact, method, request)
    problem = _SimulatedProblem.of(model, matching, weighted, method, request)
    gaps = problem.gaps
    with progress_bar("Simulated moments", 4, gaps.simulate.how.progress) as show:
        starts = problem.scattered_starts()
        show(1)
        start = starts[0]
        if len(starts) > 1:
            start = descend(
                problem.rough, problem.scales, starts, _SHORT_DESCENT, gaps.negligible
            ).x
        show(1)
        most = min(options.max_iterations, _MOST_ITERATIONS)
        best = descend(gaps, problem.scales, start[None], most, gaps.negligible)
        if not np.isfinite(best.objective):
            raise JaxcovError("The model gives no finite facts at the start. Give other starts.")
        best, region = problem.along_constraints(best)
        show(1)
        verdict = Verdict.of(gaps, problem.weights, problem.scales, best.x)
        show(1)
    return _findings(problem, best, len(starts), region, verdict, request)


@dataclass(frozen=True, eq=False)
class _SimulatedProblem:
    """A model bound to weighted moments, with the simulations that predict them."""

    model: Model
    weights: str
    bound: BoundModel
    scales: Scales
    gaps: WeightedGaps
    rough: WeightedGaps  # on fewer people, for the global search
    max_iterations: int

    @classmethod
    def of(
        cls,
        model: Model,
        matching: Matching,
        weighted: Weighted,
        method: SimulatedMoments,
        request: Request,
    ) -> _SimulatedProblem:
        size = matching.usual_size if method.simulated_people is None else method.simulated_people
        moments, weights, root = weighted
        design = matching.design(size)
        bound, cells = bind_to_targets(model, design, moments, request)
        moments = with_means_checked(moments, bound, request)
        scales = Scales.of(bound, moments.typical_variance)

        names = moments.identity()
        described = ["smm", describe_for_checkpoint(model), names, request.seed, size]
        values = moments.values.astype(np.float32)
        simulator = MomentSimulator(
            Truth(design, bound, cells, scales.low),
            moments,
            # A first stage took the data's means off, and only a simulated component has any.
            net_of_means=bool(matching.controls) and not bound.has_covariances,
            seed=request.seed,
            how=Execution(
                device=method.device,
                client=method.client,
                checkpoint=method.checkpoint,
                progress=False if request.repeated else None,
            ),
            identity=fingerprint([*described, matching.controls], values, design.seen),
        )
        omega = None
        if moments.variance is not None:
            omega = whiten(root, whiten(root, moments.variance.omega()).T)
        gaps = WeightedGaps(simulator, root, omega)
        rough = _on_fewer_people(gaps, matching)
        return cls(model, weights, bound, scales, gaps, rough, request.options.max_iterations)

    def scattered_starts(self) -> Points:
        """The best few of many scattered points, which all have any starts that the user gave."""
        scales = self.scales
        given = given_coordinates(self.bound, restrictions_of(self.model).start)
        given = np.clip(given, scales.lower, scales.upper)
        is_open = np.isnan(given)
        if not is_open.any():
            return given[None]
        points = np.where(is_open, scales.scattered(_POINTS_PER_PARAMETER * is_open.sum()), given)
        simulator = self.rough.simulate
        simulated = simulator(points)
        if np.isnan(simulated).all():
            make_process(replace(simulator.truth, x=points[0]), "normal")  # says why
        moves = np.fmax.reduce(simulated) - np.fmin.reduce(simulated) > 0
        if not moves.all():
            raise JaxcovError(
                f"The model cannot produce the target {listing(simulator.moments.labels()[~moves])}"
                ": it does not exist, or never moves. Leave it out, or add a component."
            )
        # One wild gap, as of a kurtosis, should not hide a point that is good otherwise.
        sizes = np.abs(self.rough.of(simulated))
        if self.rough.omega is not None:
            sizes /= _WILD_GAP * np.mean(self.rough.standard_errors)
        scores = np.nan_to_num(np.log1p(sizes).sum(axis=1), nan=np.inf)
        return points[np.argsort(scores, kind="stable")[:_DESCENTS]]

    def region_around(self, x: Float[np.ndarray, " k"]) -> ConfidenceRegion:
        gaps = self.gaps
        # Refits come when they are wanted, by when a cluster may have closed.
        here = Execution(device=gaps.simulate.how.device, progress=False)
        simulator = replace(gaps.simulate, how=here, rounds=new_rounds())
        return ConfidenceRegion(
            simulator, self.bound, self.scales, self.onto_bounds(x), gaps.root, gaps.rough_omega
        )

    def refitter(
        self, region: ConfidenceRegion, noise: SimulationNoise | None = None
    ) -> SimulatedRefitter:
        gaps = replace(self.gaps, simulate=region.simulate)
        return SimulatedRefitter(self.model, self.weights, region, gaps, self.max_iterations, noise)

    def onto_bounds(self, x: Float[np.ndarray, " k"]) -> Float[np.ndarray, " k"]:
        """The search stops just short of a bound of 0, since it moves in logarithms."""
        is_nil = self.is_tiny_variance(x) & (x < _NIL * self.scales.low)
        return np.where(is_nil | (x <= self.scales.lower), self.bound.lower, x)

    def is_tiny_variance(self, x: Float[np.ndarray, " k"]) -> Bool[np.ndarray, " k"]:
        """Mark the variances below their usual range, where a step in logarithms moves nothing."""
        is_variance = np.array([slot.kind == "variance" for slot in self.bound.free])
        return is_variance & self.scales.logged & (x < self.scales.low)

    def along_constraints(self, best: Descent) -> tuple[Descent, ConfidenceRegion]:
        """The search's end, or the solver's near it, and the region around that.

        The search knows nothing of admissibility, and as it moves in logarithms, it cannot leave a
        variance of about 0. The solver of refits can do both.
        """
        region = self.region_around(best.x)
        is_stuck = self.is_tiny_variance(best.x).any()
        if not (is_stuck or self.bound.cones):
            return best, region
        x = self.refitter(region).estimate.x
        x = np.clip(x, self.scales.lower, self.scales.upper)
        (gaps,) = self.gaps.of(region.simulate(x[None]))
        objective = float(gaps @ gaps)
        is_lower = objective < best.objective - self.gaps.negligible(objective)
        was_inadmissible = bool(self.bound.cones and self.bound.inadmissible(best.x))
        if not np.isfinite(objective) or not (is_lower or was_inadmissible):
            return best, region
        return best._replace(x=x, objective=objective), self.region_around(x)


def _on_fewer_people(gaps: WeightedGaps, matching: Matching) -> WeightedGaps:
    """The same gaps from a smaller simulation, if that would save at least half the work."""
    truth = gaps.simulate.truth
    size = truth.design.n_people
    observations = max(int(truth.design.count @ truth.design.seen.sum(axis=1)), 1)
    few = _SEARCH_OBSERVATIONS * size // observations
    if isinstance(matching.moments, CovarianceSet):  # a covariance may rest on any two real people
        few = max(few, matching.moments.known_people("Simulating").outline.n_people)
    if 2 * few > size:
        return gaps
    design = matching.design(max(few, _FEWEST_PEOPLE))
    return replace(
        gaps, simulate=replace(gaps.simulate, truth=replace(truth, design=design), width=2)
    )


def _findings(
    problem: _SimulatedProblem,
    best: Descent,
    n_starts: int,
    region: ConfidenceRegion,
    verdict: Verdict,
    request: Request,
) -> Findings:
    options = request.options
    bound = problem.bound
    simulator = problem.gaps.simulate
    moments = simulator.moments
    variance = moments.typical_variance
    x = problem.onto_bounds(best.x)
    rule = _error_rule(moments, options.se)
    has_errors = rule.by_units

    # No generic point is simulated, so whatever is flat is flat only at this estimate.
    anywhere = analyse(np.eye(len(x)), np.zeros((0, len(x))))
    geometry = assess(bound, variance, anywhere, verdict.evidence(x, _NO_ERRORS)).geometry
    gaps = problem.gaps.of(verdict.fitted)
    test = verdict.test(best.objective, geometry) if options.se else None
    if has_errors and _has_large_gaps(problem.weights, test):
        verdict = replace(verdict, misfit_noise=region.misfit_noise(gaps))
    found = assess(bound, variance, anywhere, verdict.evidence(x, rule))
    convergence = _convergence(best, n_starts, gaps, verdict, found)
    noise = SimulationNoise(verdict.all_noise, simulator.identity)
    refitter = problem.refitter(region, noise)
    # A tiny variance only seems flat. Refits take it as it is, not in logarithms.
    unidentified = found.geometry.in_flat & ~found.geometry.pinned & ~problem.is_tiny_variance(x)
    is_scored = has_errors and options.intervals == "score"

    remedy = None if options.intervals == "score" else f"Use {option('intervals', 'score')}."
    notices = [
        *data_notices(bound, moments),
        *simulator.truth.design.notices,
        *convergence.notices,
        *_doubts(problem, best.x, found, remedy),
        *diagnose(bound, x, variance, found.geometry, anywhere, remedy),
        *biased_weights(moments, problem.weights, is_scored),
        *rule.notices,
    ]
    size = simulator.truth.design.n_people
    return Findings(
        **found.estimates(),
        model=problem.model,
        model_name=problem.model.name,
        description=bound.description,
        method=SimulatedMoments.name,
        estimator=f"simulated moments, {problem.weights} weights, {size:,} simulated people, "
        f"seed {request.seed}",
        weights=problem.weights,
        constrained=True,
        errors=rule.words,
        intervals=options.intervals,
        scores=ScoreIntervals.of(refitter, unidentified) if has_errors else None,
        objective=float(gaps @ gaps),
        convergence=convergence,
        overidentification=test,
        notices=tuple(notices),
        moments=moments,
        fitted=verdict.fitted,
        simulation_error=verdict.simulation_error,
        refitter=refitter,
    )


def _has_large_gaps(weights: str, test: HypothesisTest | None) -> bool:
    """Whether noise in the Jacobian, which the weighted gaps multiply, is worth simulating.

    It is not if the model holds and each gap is divided by its standard error.
    """
    if test is None or test.p_value is None:  # the model passes through every moment
        return False
    return test.p_value < _MISFIT or weights not in ("diagonal", "optimal")


def _error_rule(moments: MomentSet, kind: str | None) -> ErrorRule:
    """Minimum distance's rule, in words that tell of the simulation."""
    rule = rule_by_units(moments, kind)
    if rule is None:  # the targets came with no standard errors
        return _NO_ERRORS
    if not rule.by_units:
        return rule
    if moments.people is None:
        words = "sandwich, from the targets' own and the simulation's"
        return replace(rule, words=f"{words}; the targets are taken as uncorrelated")
    remedy = f"They tend to be too small. Use {option('se', 'robust')}."
    notices = rule.notices if rule.robust else few_clusters(cluster_shares(moments), remedy)
    return replace(rule, words=f"{rule.words}, with the simulation's own error", notices=notices)


def _convergence(
    best: Descent,
    n_starts: int,
    gaps: Float[np.ndarray, " moments"],
    verdict: Verdict,
    found: Assessment,
) -> Convergence:
    message = (
        f"{best.iterations} iterations from the best of {n_starts} starts. On the search's own "
        f"random numbers, the objective was {best.objective:.4g}."
    )
    explained = np.linalg.norm(gaps @ verdict.jacobian @ found.geometry.inverse_root)
    return Convergence(
        converged=best.settled,
        message=message if best.settled else f"the objective was still falling after {message}",
        iterations=best.iterations,
        starts=n_starts,
        starts_agreeing=1,
        relative_gradient=float(explained / (np.linalg.norm(gaps) or 1)),
        condition_number=found.condition,
    )


def _doubts(
    problem: _SimulatedProblem, x: Float[np.ndarray, " k"], found: Assessment, remedy: str | None
) -> Iterator[Notice]:
    """`remedy` is for Wald intervals, and None if they are not used."""
    if problem.gaps.omega is None:
        yield without_errors(problem.weights)
    bound = problem.bound
    # One unit of the search is a fifth of the plausible range, so this interval spans two fifths.
    search_unit = np.abs(bound.listed_derivative(x)) @ problem.scales.derivative(x)
    weak = np.array(bound.listed)[found.std_errors > 0.5 * search_unit]
    if len(weak):
        message = (
            f"The targets say little about {listing(weak, 20)}: the interval spans much of the "
            "plausible range. Add targets, or fix some parameters."
        )
        if remedy is not None:
            message += f" Wald intervals may then cover too rarely. {remedy}"
        yield Notice("weakly_identified", message)
    if found.geometry.in_flat.any():
        hint = f"Noise can hide a faint slope. Raise {option('simulated_people')} to tell."
        yield Notice("simulation_noise", hint, warning=False)
