"""A study's minimum-distance fits: sets up one batch for them all, and reads its rows."""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from jaxcov.errors import JaxcovError, Notice
from jaxcov.inference.constraints import Boundary
from jaxcov.inference.diagnosis import identification_notices
from jaxcov.inference.estimate import Estimate, Problem, minimize, pose
from jaxcov.inference.overidentification import (
    MOST_EXACT,
    WeightedTest,
    weighted_cost,
    weighted_obstacle,
)
from jaxcov.inference.robust_variance import RobustVariance
from jaxcov.inference.sandwich import ErrorRule, alone_in_a_group, can_score, error_rule
from jaxcov.inference.trials import Scores, p_values
from jaxcov.models.expressions import parse_restrictions
from jaxcov.models.model import restrictions_of
from jaxcov.moments.moment_set import MomentSet
from jaxcov.moments.tiling import Tiling
from jaxcov.runtime.batch import Job
from jaxcov.runtime.checkpoint import Rows
from jaxcov.runtime.hardware import Hardware, at_a_time, on_cpu, sized_for
from jaxcov.runtime.memory import require_memory
from jaxcov.simulation.experiment import Experiment
from jaxcov.simulation.outcomes import read_fits, wald_p_values
from jaxcov.simulation.panels import make_panel_measure, make_panels
from jaxcov.simulation.plan import NEWEY, OF_THE_MODEL, OVERIDENTIFICATION, Case, Outcome, Plan
from jaxcov.simulation.population import groups, population_moments, true_values
from jaxcov.simulation.replicates import Batch, Fitter, Trial, Wanted, run_replicates
from jaxcov.simulation.scoring import Hypotheses, from_rows, hypotheses, ranks_of_truth
from jaxcov.simulation.sources import Measure, SampleSource
from jaxcov.simulation.wishart import make_normal_measure, make_wisharts

# In multiplications: a default test may not cost much more than the rest of a replicate.
_CHEAP_TEST = 1e8


@dataclass(frozen=True, eq=False)
class DistanceArm:
    """One case of the study."""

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
        problem, name = self.limit.problem, self.fitter.name
        bound, rule, released, alone = problem.bound, self.rule, None, []
        if rule.edges:
            alone = alone_in_a_group(self.limit.jacobian(), rule.edges, bound.names)
        fits, wanted = read_fits(problem, rule, alone, rows, name), self.fitter.wanted
        if self.fitter.released is not None:
            released = read_fits(problem.released(), rule, alone, rows, f"{name}.released")
        ranks = None
        if self.fitter.hypotheses:
            scored = [self._p_values(own, rows, fits.status) for own in self.fitter.hypotheses]
            if len(scored) > len(self.tests):
                ranks = ranks_of_truth(bound, self.true, scored.pop(0))
            tested = {text: own[:, 0] for text, own in zip(self.tests, scored, strict=True)}
        else:
            tested = {text: wald_p_values(text, fits, released) for text in self.tests}
        notices: list[Notice] = identification_notices(bound, problem.structure)
        if wanted and wanted.weighted:
            tested[OVERIDENTIFICATION] = fits.overidentification()
            if fits.found.misfit is None and (untested := fits.untested()):
                message = f"A checkpoint from release 1 holds {untested:,} replicates with no test."
                notices.append(Notice("earlier_checkpoint", message, warning=False))
        if fits.found.misfit is not None:
            tested[NEWEY] = fits.newey()
            if not (wanted and wanted.newey):
                message = f"A checkpoint from release 1 holds only Newey's test, shown as {NEWEY}."
                notices.append(Notice("earlier_checkpoint", message))
        free = [bound.listed.index(each) for each in self.true]
        return Outcome(
            case=self.case,
            true=self.true,
            estimates=fits.values[:, free],
            errors=fits.errors[:, free],
            at_bound=fits.at_bound[:, free],
            status=fits.status,
            p_values=tested,
            df=None if fits.df is None else fits.df[:, free],
            ranks=ranks,
            notices=(*notices, *bound.notices),
        )

    def _p_values(self, hypotheses: Hypotheses, rows: Rows, status: np.ndarray) -> np.ndarray:
        """Replicates x hypotheses."""
        assert self.fitter.wanted and self.fitter.wanted.robust
        stacked = from_rows(hypotheses.name, rows)
        scores = Scores._make(part.reshape(-1, *part.shape[2:]) for part in stacked)
        nulls = hypotheses.nulls.take(np.tile(np.arange(len(hypotheses.starts)), len(status)))
        most_df = float(self.fitter.wanted.robust.most_df)
        found = p_values(scores, nulls, self.limit.problem.bound, most_df).reshape(len(status), -1)
        return np.where((status == "converged")[:, None], found, np.nan)


def set_up(
    experiment: Experiment, replicates: int, hardware: Hardware
) -> tuple[Job, list[DistanceArm]]:
    plan, arms, trials = experiment.plan, list[DistanceArm](), []
    with sized_for(hardware):
        source, rows = _source(experiment)
    measures: dict[str, Measure] = {}
    for (number, label), weights in product(enumerate(experiment.truths), plan.weights):
        population = population_moments(experiment.truths[label], experiment.moments)
        own: list[DistanceArm] = []
        for fit in plan.fits:
            case = Case(label, plan.design.n_people, fit, "md", weights)
            own.append(_arm(experiment, case, population, name=str(len(arms) + len(own))))
        problem = own[0].limit.problem
        if rows is None:
            measures[weights] = make_normal_measure(source, number, problem.target.root)  # type: ignore[arg-type]
        elif weights not in measures:
            measures[weights] = make_panel_measure(problem, rows)
        trials.append(Trial(number, measures[weights], tuple(arm.fitter for arm in own)))
        arms += own
    require_memory(
        replicates * sum(64.0 * (len(arm.limit.x) + 3) ** 2 for arm in arms),
        f"Keeping {replicates:,} replicates of {len(arms)} fits",
        "Run fewer",
    )
    with sized_for(hardware):
        shared, held, working = _bytes(experiment, arms)
        capacity = min(arm.fitter.solver.capacity for arm in arms)
        chunk_size = at_a_time(held, on_cpu=2**26, most=min(capacity, 100 if on_cpu() else 1024))
        at_once = at_a_time(working, on_cpu=2**23, most=100 if on_cpu() else chunk_size)
    job = Job(
        title=f"Monte Carlo, {plan.design.n_people:,} people",
        task=run_replicates,
        data=Batch(source, tuple(trials), np.array(plan.seed % 2**63), at_once),
        chunk_size=chunk_size,
        shared_bytes=shared,
        bytes_each=held + working * min(1, at_once / chunk_size),
        fingerprint=lambda: plan.fingerprint("md"),
        still_valid=_by_todays_tests,
    )
    return job, arms


def _by_todays_tests(rows: Rows) -> np.ndarray:
    """Release 2 stored another score test's statistics, so those replicates are run again."""
    is_earlier = any(name.endswith(".score") for name in rows)
    return np.full(len(next(iter(rows.values()))), not is_earlier)


def _source(experiment: Experiment) -> tuple[SampleSource, np.ndarray | None]:
    if not experiment.plan.shortcut:
        return make_panels(experiment.processes, experiment.design)
    among = list(groups(experiment.design, experiment.moments))
    return make_wisharts(list(experiment.truths.values()), among, experiment.moments), None


def fit_population(plan: Plan, fit: str, population: MomentSet, weights: str) -> Estimate:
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


def _arm(experiment: Experiment, case: Case, population: MomentSet, name: str) -> DistanceArm:
    plan = experiment.plan
    limit = fit_population(plan, case.fit, population, case.weights)
    problem, starts = limit.problem, limit.x[None]
    if restrictions_of(problem.model).start:
        starts = limit.starts
    elif not plan.single_start:
        starts = np.concatenate([starts, limit.starts])
    tests = wald_tests(plan, problem.bound.listed)
    solver = problem.solver
    if len(starts) == 1 and not restrictions_of(problem.model).start:
        solver = solver.warmed(limit.factor)
    true = true_values(experiment.truths[case.truth], limit, experiment.comparable)
    rule = error_rule(problem, plan.se)
    if rule.edges and problem.target.root.ndim == 2:
        raise JaxcovError("In a study, errors by cohort need weights that do not mix moments.")
    weighted = WeightedTest.of(problem) if _tests_weighted(plan, problem) else None
    if weighted and plan.shortcut:
        weighted = weighted.for_true_variance(
            problem.moments.counts(""), plan.taken["raw_products"]
        )
    wanted = Wanted(rule.scaling, rule.edges, weighted, _tests_newey(plan, problem), rule.robust)
    scored = bool(plan.se) and plan.intervals == "score" and can_score(problem)
    if scored or rule.robust:
        boundary = Boundary.of(problem.bound, problem.variance)
        wanted = wanted._replace(robust=_robust_variance(plan, problem), boundary=boundary)
    fitter = Fitter(name, solver, starts, problem.first, None, wanted if plan.se else None)
    if scored:
        fitter = fitter._replace(hypotheses=tuple(hypotheses(name, limit, solver, true, tests)))
    elif tests and plan.constrained:
        released = problem.released()
        boundary = Boundary.of(released.bound, problem.variance)
        fitter = fitter._replace(released=released.solver, released_boundary=boundary)
    return DistanceArm(case, limit, true, tests, fitter, rule)


def _robust_variance(plan: Plan, problem: Problem) -> RobustVariance:
    if not plan.shortcut:
        return RobustVariance.of(problem)
    people = problem.moments.counts("")
    lost = 0 if plan.taken["raw_products"] else 1
    return RobustVariance.known(
        np.sqrt(people / np.maximum(people - lost, 1)), plan.design.n_people
    )


def wald_tests(plan: Plan, names: list[str]) -> list[str]:
    """Those of the plan's restrictions that are on these parameters."""

    def applies(text: str) -> bool:
        try:
            return text not in OF_THE_MODEL and bool(parse_restrictions(text, names))
        except JaxcovError:
            return False

    return [text for text in plan.tests or () if applies(text)]


def _tests_weighted(plan: Plan, problem: Problem) -> bool:
    if plan.se is None:
        return False
    if plan.tests is None:
        few = len(problem.moments) <= MOST_EXACT
        cheap = few if plan.shortcut else weighted_cost(problem) <= _CHEAP_TEST
        return cheap and not weighted_obstacle(problem)
    if OVERIDENTIFICATION in plan.tests and (obstacle := weighted_obstacle(problem)):
        raise JaxcovError(f"The over-identification test cannot be run. {obstacle} Leave it out.")
    return OVERIDENTIFICATION in plan.tests


def _tests_newey(plan: Plan, problem: Problem) -> bool:
    size, units = len(problem.moments), problem.moments.n_units or 0
    if NEWEY in (plan.tests or ()) and units <= size:
        raise JaxcovError(
            f"Newey's test needs more people than moments, but there are {units:,} and {size:,}. "
            f"Use {OVERIDENTIFICATION}, or fewer moments."
        )
    return NEWEY in (plan.tests or ())


def _bytes(experiment: Experiment, arms: list[DistanceArm]) -> tuple[float, float, float]:
    """Shared memory, what each replicate holds throughout, and what it needs while measured."""
    n_truths, n_waves = len(experiment.truths), len(experiment.design.observed[0])
    n_moments, size = len(experiment.moments), max(len(arm.limit.x) for arm in arms)
    held = 2.0 * max(arm.limit.problem.target.root.nbytes + 8 * n_moments for arm in arms)
    n_columns = max(8 * len(arm.limit.x) if arm.fitter.hypotheses else size for arm in arms)
    working = 32.0 * n_moments * n_columns
    if experiment.plan.shortcut:
        shared = 40.0 * n_truths * len(experiment.design.reach) * n_waves**2
        working += 40 * (size if on_cpu() else size + n_waves) * n_waves**2
        return shared, held + 8 * n_truths * n_moments, working
    tested = any(w.weighted or w.newey for arm in arms if (w := arm.fitter.wanted))
    tiling = Tiling(experiment.moments)
    kinds = ("optimal",) if tested else ("diagonal", *experiment.plan.weights)
    shared, each = np.max([tiling.memory(kind) for kind in kinds], axis=0)
    working += 24.0 * experiment.design.n_people * n_columns
    panel = 10.0 * experiment.design.n_people * n_waves
    drawing = panel if on_cpu() else 4 * panel + 8.0 * tiling.shape[0] * n_waves**2
    return shared, held + n_truths * panel + 48 * n_moments, working + each + drawing
