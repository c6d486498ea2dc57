"""A study's minimum-distance fits: sets up one batch for them all, and reads its rows."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Shaped

from jaxcov.distance.estimate import Estimate, Problem, minimize, pose
from jaxcov.distance.overidentification import (
    MOST_EXACT,
    WeightedTest,
    weighted_cost,
    weighted_obstacle,
)
from jaxcov.distance.robust_variance import RobustVariance
from jaxcov.distance.sandwich import ErrorRule, alone_in_a_group, can_score, error_rule
from jaxcov.errors import JaxcovError, option
from jaxcov.inference.constraints import Boundary
from jaxcov.inference.diagnosis import identification_notices
from jaxcov.inference.trials import Scores, p_values
from jaxcov.methods import MinimumDistance
from jaxcov.models.expressions import parse_restrictions
from jaxcov.models.markov import has_markov_state
from jaxcov.models.model import restrictions_of
from jaxcov.moments.covariance_set import CovarianceSet
from jaxcov.moments.tiling import Tiling
from jaxcov.runtime.batch import Job
from jaxcov.runtime.checkpoint import Rows
from jaxcov.runtime.hardware import Hardware, at_a_time, on_cpu, sized_for
from jaxcov.runtime.memory import require_memory
from jaxcov.simulation.experiment import Experiment
from jaxcov.simulation.outcomes import AssessedFits, wald_p_values
from jaxcov.simulation.panels import MOST_ON_CPU, MOST_ON_GPU, make_panel_measure, make_panels
from jaxcov.simulation.plan import NEWEY, OF_THE_MODEL, OVERIDENTIFICATION, Case, Outcome, Plan
from jaxcov.simulation.population import stratum_patterns, true_values
from jaxcov.simulation.replicates import (
    DistanceBatch,
    FitGroup,
    Fitted,
    Fitter,
    Wanted,
    run_replicates,
)
from jaxcov.simulation.scoring import Hypotheses, from_rows, hypotheses, ranks_of_truth
from jaxcov.simulation.sources import Measure, SampleSource
from jaxcov.simulation.truth import Truth
from jaxcov.simulation.wishart import Wisharts, make_normal_measure, make_wisharts

# In multiplications: a default test may not cost much more than the rest of a replicate.
_CHEAP_TEST = 1e8


@dataclass(frozen=True, eq=False)
class DistanceArm:
    """One case of the study: how its replicates are fitted, and how their rows are read."""

    case: Case
    limit: Estimate  # from the population's moments
    true: dict[str, float]
    tests: list[str]
    fitter: Fitter
    rule: ErrorRule

    @property
    def listed(self) -> list[str]:
        return self.limit.problem.bound.listed

    def outcome(self, rows: Rows) -> Outcome:
        problem = self.limit.problem
        bound = problem.bound
        fits = self._read(problem, rows, self.fitter.name)
        ranks = None
        if self.fitter.hypotheses:
            scored = [self._score_tests(own, rows, fits.status) for own in self.fitter.hypotheses]
            if len(scored) > len(self.tests):  # the true values come first
                ranks = ranks_of_truth(bound, self.true, scored.pop(0))
            tested = {text: own[:, 0] for text, own in zip(self.tests, scored, strict=True)}
        else:
            released = None
            if self.fitter.released is not None:
                released = self._read(problem.released(), rows, f"{self.fitter.name}.released")
            tested = {text: wald_p_values(text, fits, released) for text in self.tests}
        if self.fitter.wanted and self.fitter.wanted.weighted:
            tested[OVERIDENTIFICATION] = fits.overidentification()
        if fits.found.misfit is not None:
            tested[NEWEY] = fits.newey()
        free = [bound.listed.index(name) for name in self.true]
        std_errors, at_bound, df = fits.errors()
        return Outcome(
            case=self.case,
            true=self.true,
            estimates=fits.values[:, free],
            errors=std_errors[:, free],
            at_bound=at_bound[:, free],
            status=fits.status,
            p_values=tested,
            df=None if df is None else df[:, free],
            ranks=ranks,
            notices=(*identification_notices(bound, problem.structure), *bound.notices),
        )

    def _read(self, problem: Problem, rows: Rows, name: str) -> AssessedFits:
        alone = []
        if self.rule.edges:
            names = self.limit.problem.bound.names
            alone = alone_in_a_group(self.limit.jacobian(), self.rule.edges, names)
        return AssessedFits(problem, self.rule, alone, Fitted.from_rows(rows, name))

    def _score_tests(
        self, hypotheses: Hypotheses, rows: Rows, status: Shaped[np.ndarray, " replicates"]
    ) -> Float[np.ndarray, "replicates hypotheses"]:
        """Return the p-values, with NaN for a replicate that failed."""
        assert self.fitter.wanted and self.fitter.wanted.robust
        replicates = len(status)
        # All the replicates' hypotheses are judged as one list.
        stacked = from_rows(hypotheses.name, rows)
        scores = Scores._make(part.reshape(-1, *part.shape[2:]) for part in stacked)
        nulls = hypotheses.nulls.take(np.tile(np.arange(len(hypotheses.starts)), replicates))
        most_df = float(self.fitter.wanted.robust.most_df)
        found = p_values(scores, nulls, self.limit.problem.bound, most_df).reshape(replicates, -1)
        converged = status == "converged"
        return np.where(converged[:, None], found, np.nan)


def set_up(
    experiment: Experiment, replicates: int, hardware: Hardware
) -> tuple[Job, list[DistanceArm]]:
    """Make one job of every true model, kind of weights and fitted model, and an arm for each."""
    plan = experiment.plan
    with sized_for(hardware):
        source = _source(experiment)
    arms: list[DistanceArm] = []
    groups = []
    measures: dict[str, Measure] = {}
    for number, (key, truth) in enumerate(experiment.truths.items()):
        population = experiment.population(key)
        for weights in plan.weights:
            own: list[DistanceArm] = []
            for fit in plan.fits:
                case = plan.case(key, fit, MinimumDistance.name, weights)
                name = str(len(arms) + len(own))
                own.append(_arm(experiment, truth, case, population, name))
            problem = own[0].limit.problem
            if isinstance(source, Wisharts):
                measures[weights] = make_normal_measure(source, number, problem.target.root)
            elif weights not in measures:  # one serves the panels of all true models
                places = experiment.design.blocks.places
                measures[weights] = make_panel_measure(problem, places, experiment.has_gaps)
            groups.append(FitGroup(number, measures[weights], tuple(arm.fitter for arm in own)))
            arms += own
    require_memory(
        replicates * sum(64.0 * (len(arm.limit.x) + 3) ** 2 for arm in arms),
        f"Keeping {replicates:,} replicates of {len(arms)} fits",
        "Run fewer",
    )
    with sized_for(hardware):
        needs = _memory_needs(experiment, arms)
        capacity = min(arm.fitter.solver.capacity for arm in arms)
        most = min(capacity, MOST_ON_CPU if on_cpu() else MOST_ON_GPU)
        chunk_size = at_a_time(needs.held, on_cpu=2**26, most=most)
        most_at_once = MOST_ON_CPU if on_cpu() else chunk_size
        at_once = at_a_time(needs.working, on_cpu=2**23, most=most_at_once)
    job = Job(
        title=f"Monte Carlo, {plan.design.n_people:,} people",
        task=run_replicates,
        data=DistanceBatch(source, tuple(groups), np.array(plan.seed % 2**63), at_once),
        chunk_size=chunk_size,
        shared_bytes=needs.shared,
        bytes_each=needs.held + needs.working * min(1, at_once / chunk_size),
        fingerprint=lambda: plan.fingerprint(MinimumDistance.name),
    )
    return job, arms


def _source(experiment: Experiment) -> SampleSource:
    if experiment.plan.shortcut:
        strata = stratum_patterns(experiment.design, experiment.moments)
        return make_wisharts(list(experiment.truths.values()), strata, experiment.moments)
    panels, _ = make_panels(experiment.processes, experiment.design, experiment.observer)
    return panels


def fit_population(plan: Plan, fit: str, population: CovarianceSet, weights: str) -> Estimate:
    """Fit one of the plan's models to the population's moments: the large-sample estimate."""
    if has_markov_state(plan.fits[fit]):
        raise JaxcovError(
            f"The model {fit} is not linear. Fit it with {option('method', 'ml')}, or name a "
            f"linear model with {option('fit')}."
        )
    try:
        problem = pose(
            plan.fits[fit],
            population,
            weights,
            constrained=plan.constrained,
            admissible=plan.admissible,
            max_iterations=plan.max_iterations,
        )
        solver = problem.solver
        if plan.single_start and solver.lanes == 1:
            # So near the minimum, gradients and the population's J'J are enough to steer by.
            solver = replace(solver, large=True)
        # Shaped like a replicate's, so that the two share a compiled solver.
        target = problem.target._replace(cell_weights=None)
        return minimize(replace(problem, target=target, solver=solver))
    except JaxcovError as error:
        raise JaxcovError(f"Fitting {fit} at {plan.design.n_people:,} people: {error}") from error


def _arm(
    experiment: Experiment, truth: Truth, case: Case, population: CovarianceSet, name: str
) -> DistanceArm:
    plan = experiment.plan
    limit = fit_population(plan, case.fit, population, case.weights)
    problem = limit.problem
    solver = replace(problem.solver, prediction=problem.solver.prediction.for_batches())
    if restrictions_of(problem.model).start:  # the user's own
        starts = limit.starts
    else:
        starts = limit.x[None]
        if not plan.single_start:
            starts = np.concatenate([starts, limit.starts])
        if len(starts) == 1:
            solver = solver.warmed(limit.factor)

    true = true_values(truth, limit, experiment.comparable)
    tests = wald_tests(plan, problem.bound.listed)
    rule = error_rule(problem, plan.se)
    is_scored = bool(plan.se) and plan.intervals == "score" and can_score(problem)
    wanted = _wanted(plan, problem, rule, is_scored)
    fitter = Fitter(name, solver, starts, problem.first, None, wanted if plan.se else None)
    if is_scored:
        fitter = fitter._replace(hypotheses=tuple(hypotheses(name, limit, solver, true, tests)))
    elif tests and plan.constrained:
        released = problem.released()
        boundary = Boundary.of(released.bound, problem.variance)
        fitter = fitter._replace(released=released.solver, released_boundary=boundary)
    return DistanceArm(case, limit, true, tests, fitter, rule)


def _wanted(plan: Plan, problem: Problem, rule: ErrorRule, is_scored: bool) -> Wanted:
    """Say what each replicate must measure, for these standard errors and the plan's tests."""
    if rule.edges and problem.target.root.ndim == 2:
        raise JaxcovError(
            "In a study, standard errors by cohort need weights that do not mix moments."
        )
    weighted = None
    if _runs_weighted_test(plan, problem):
        weighted = WeightedTest.of(problem)
        if plan.shortcut:
            people = problem.moments.counts("")
            weighted = weighted.for_true_variance(people, plan.taken["raw_products"])
    wanted = Wanted(rule.scaling, rule.edges, weighted, _runs_newey(plan, problem), rule.robust)
    if is_scored or rule.robust:
        boundary = Boundary.of(problem.bound, problem.variance)
        wanted = wanted._replace(robust=_robust_variance(plan, problem), boundary=boundary)
    return wanted


def _robust_variance(plan: Plan, problem: Problem) -> RobustVariance:
    if not plan.shortcut:
        return RobustVariance.of(problem)
    people = problem.moments.counts("")
    lost = 0 if plan.taken["raw_products"] else 1  # the degree of freedom that the means take
    inflation = np.sqrt(people / np.maximum(people - lost, 1))
    return RobustVariance.known(inflation, plan.design.n_people)


def wald_tests(plan: Plan, names: list[str]) -> list[str]:
    """List those of the plan's restrictions that are on these parameters."""

    def applies(text: str) -> bool:
        try:
            return text not in OF_THE_MODEL and bool(parse_restrictions(text, names))
        except JaxcovError:
            return False

    return [text for text in plan.tests or () if applies(text)]


def _runs_weighted_test(plan: Plan, problem: Problem) -> bool:
    """Run the weighted chi-square test if it is named, or with no tests named, if it is cheap."""
    if plan.se is None:
        return False
    if plan.tests is None:
        if plan.shortcut:
            is_cheap = len(problem.moments) <= MOST_EXACT
        else:
            is_cheap = weighted_cost(problem) <= _CHEAP_TEST
        return is_cheap and not weighted_obstacle(problem)
    if OVERIDENTIFICATION not in plan.tests:
        return False
    obstacle = weighted_obstacle(problem)
    if obstacle:
        raise JaxcovError(f"The over-identification test cannot be run. {obstacle} Leave it out.")
    return True


def _runs_newey(plan: Plan, problem: Problem) -> bool:
    if plan.tests is None or NEWEY not in plan.tests:
        return False
    size = len(problem.moments)
    units = problem.moments.n_units or 0
    if units <= size:
        raise JaxcovError(
            f"Newey's test needs more people than moments, but there are {units:,} and {size:,}. "
            f"Use {OVERIDENTIFICATION}, or fewer moments."
        )
    return True


class _MemoryNeeds(NamedTuple):
    """Estimates in bytes. The factors count 8 bytes for each copy of an array that is held."""

    shared: float
    held: float  # by each replicate of a chunk, throughout
    working: float  # by a replicate while it is drawn and measured


def _memory_needs(experiment: Experiment, arms: list[DistanceArm]) -> _MemoryNeeds:
    design = experiment.design
    n_truths = len(experiment.truths)
    n_waves = len(design.observed.waves)
    n_moments = len(experiment.moments)
    n_parameters = max(len(arm.limit.x) for arm in arms)
    # Score tests take several more columns of the moments for each parameter.
    n_columns = max(8 * len(arm.limit.x) if arm.fitter.hypotheses else n_parameters for arm in arms)
    targets = 2.0 * max(arm.limit.problem.target.root.nbytes + 8 * n_moments for arm in arms)
    if experiment.has_gaps:  # each has its own mix of cohorts
        targets += 16.0 * experiment.moments.cell_map.cells.s.size
    jacobians = 32.0 * n_moments * n_columns
    if experiment.plan.shortcut:
        n_matrices = n_parameters if on_cpu() else n_parameters + n_waves
        return _MemoryNeeds(
            shared=40.0 * n_truths * len(design.reach) * n_waves**2,
            held=targets + 8 * n_truths * n_moments,
            working=jacobians + 40 * n_matrices * n_waves**2,
        )

    all_wanted = [arm.fitter.wanted for arm in arms if arm.fitter.wanted is not None]
    forms_omega = any(wanted.weighted or wanted.newey for wanted in all_wanted)
    kinds = ("optimal",) if forms_omega else ("diagonal", *experiment.plan.weights)
    tiling = Tiling(experiment.moments)
    shared, sums = np.max([tiling.memory(kind) for kind in kinds], axis=0)
    scores = 24.0 * design.n_people * n_columns
    panel = 10.0 * design.n_people * n_waves
    drawing = panel if on_cpu() else 4 * panel + 8.0 * tiling.shape[0] * n_waves**2
    return _MemoryNeeds(
        shared=shared,
        held=targets + n_truths * panel + 48 * n_moments,
        working=jacobians + scores + sums + drawing,
    )
