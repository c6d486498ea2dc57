"""A study's fits that do not run in a kernel. They run a panel at a time, as `fit` would."""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from jaxtyping import Float, Int, Shaped
from numpy.typing import ArrayLike

from jaxcov.errors import JaxcovError, Notice
from jaxcov.inference.findings import Findings
from jaxcov.inference.hypotheses import restriction_test
from jaxcov.inference.trials import p_values
from jaxcov.likelihood.dense import taking_turns
from jaxcov.methods import NEWEY, OVERIDENTIFICATION, FitOptions, Method, Request, as_method
from jaxcov.models.bound import BoundModel
from jaxcov.models.model import restricted
from jaxcov.models.specification import model_to_data
from jaxcov.moments.covariance_set import CovarianceSet
from jaxcov.runtime.arrays import AnyArray
from jaxcov.runtime.batch import Job
from jaxcov.runtime.checkpoint import Rows, fingerprint
from jaxcov.simulation.experiment import Experiment, Sampler
from jaxcov.simulation.minimum_distance import fit_population, wald_tests
from jaxcov.simulation.plan import Case, Outcome, Plan, has_functions
from jaxcov.simulation.population import true_values
from jaxcov.simulation.process import Process
from jaxcov.simulation.scoring import ranks_of_truth, true_nulls
from jaxcov.simulation.truth import bind_to_design

# A replicate's row holds its status as a position in this array.
_STATUS = np.array(["converged", "not converged", "refused by the estimator"])
_CONVERGED = 0
_NOT_CONVERGED = 1
_REFUSED = 2
# About the working memory of one replicate, for each person and wave.
_BYTES_PER_OBSERVATION = 200.0


@dataclass(frozen=True, eq=False)
class PanelByPanelArm:
    """One case of the study: a true model, a model to fit, and a method."""

    name: str  # the prefix of its rows
    truth: str  # its key
    case: Case
    method: Method
    true: dict[str, float]
    listed: list[str]
    tests: list[str]
    notices: tuple[Notice, ...]

    def fit(self, plan: Plan, moments: CovarianceSet, number: int) -> Findings:
        """Fit the panel of replicate `number`, with a seed that is that replicate's own."""
        model = plan.fits[self.case.fit]
        seed = int(np.random.SeedSequence([plan.seed, number]).generate_state(1)[0])
        has_many_starts = self.method.simulates or self.method.runs_in_kernel
        if plan.single_start and has_many_starts:
            known = {name: value for name, value in self.true.items() if np.isfinite(value)}
            model = restricted(model, start=known)
        options = FitOptions(
            unconstrained=not plan.constrained,
            se=plan.se,
            intervals=plan.intervals,
            admissible=plan.admissible,
            max_iterations=plan.max_iterations,
        )
        request = Request(options=options, seed=seed, repeated=True)
        data = moments if self.method.takes_covariances else moments.people
        return plan.estimate(model, data, self.method, request)

    def row(self, plan: Plan, moments: CovarianceSet | None, number: int) -> dict[str, ArrayLike]:
        """Fit one replicate, if it has `moments`, and return what a checkpoint keeps of it.

        The table has a line for each parameter: its estimate, its standard error, whether it is at
        a bound, and the rank of its true value.
        """
        table = np.full((len(self.true), 4), np.nan)
        estimates, std_errors, at_bound, ranks = table.T  # views, which fill the table
        tested = np.full(len(self.tests), np.nan)
        df = np.full(len(self.true), np.inf)
        row: dict[str, ArrayLike] = {"status": _REFUSED, "table": table, "p_values": tested}
        if self.method.runs_in_kernel:  # where its intervals are Student's
            row["df"] = df
        if moments is None:
            return row
        has_users_component = not model_to_data(plan.fits[self.case.fit])
        try:
            with taking_turns(is_dense=has_users_component):
                found = self.fit(plan, moments, number)
                outcomes = [_p_value(found, text) for text in self.tests]
                if found.is_scored:
                    ranks[:] = _ranks(found, self.true)
        except JaxcovError:
            return row

        for line, (name, true) in enumerate(self.true.items()):
            if name not in found.params:  # nobody was seen in its period
                continue
            position = list(found.params).index(name)
            estimates[line] = found.params[name]
            std_errors[line] = found.std_errors[position]
            df[line] = np.inf if found.df is None else found.df[position]
            at_bound[line] = found.flags.get(name) == "at bound"
            if found.posterior is not None and np.isfinite(true):
                ranks[line] = np.mean(found.posterior[name] < true)
        if not found.convergence.converged:
            return row | {"status": _NOT_CONVERGED}
        return row | {"status": _CONVERGED, "p_values": np.array(outcomes, float)}

    def outcome(self, rows: Rows) -> Outcome:
        """Read this case's results from the rows of all replicates."""
        estimates, errors, at_bound, ranks = np.moveaxis(rows[f"{self.name}.table"], -1, 0)
        return Outcome(
            case=self.case,
            true=self.true,
            estimates=estimates,
            errors=errors,
            at_bound=at_bound == 1,
            status=_STATUS[rows[f"{self.name}.status"]],
            p_values=dict(zip(self.tests, rows[f"{self.name}.p_values"].T, strict=True)),
            df=rows.get(f"{self.name}.df"),
            ranks=None if np.isnan(ranks).all() else ranks,
            notices=self.notices,
        )


def _ranks(found: Findings, true: dict[str, float]) -> Float[np.ndarray, " parameters"]:
    """Rank each true value by its score test, which tells whether the score interval covers it."""
    assert found.scores and found.scores.test
    refitter = found.scores.test
    bound = refitter.bound
    fitted = {name: value for name, value in true.items() if name in bound.names}
    nulls = true_nulls(bound, fitted)
    tested = np.zeros(0)
    if len(nulls.which):
        starts = np.tile(refitter.x, (len(nulls.which), 1))
        tested = p_values(refitter.at(nulls, starts).scores, nulls, bound, refitter.most_df)
    ranks = dict(zip(fitted, ranks_of_truth(bound, fitted, tested), strict=True))
    return np.array([ranks.get(name, np.nan) for name in true])


def _p_value(found: Findings, test: str) -> float | None:
    of_the_model = {OVERIDENTIFICATION: found.overidentification, NEWEY: found.newey}
    outcome = of_the_model[test] if test in of_the_model else restriction_test(found, test)
    return None if outcome is None else outcome.p_value


@dataclass(frozen=True, eq=False)
class PanelByPanelBatch:
    """All that `run_replicates` needs."""

    sampler: Sampler
    processes: dict[str, Process]
    arms: list[PanelByPanelArm]

    def drawing_from(self, process: Process) -> "PanelByPanelBatch":
        """Put another process in the place of its one true model."""
        return replace(self, processes=dict.fromkeys(self.processes, process))


def run_replicates(
    batch: PanelByPanelBatch, numbers: Int[AnyArray, " chunk"], count: Int[AnyArray, ""]
) -> dict[str, Shaped[AnyArray, "count ..."]]:
    """Draw the first `count` of these replicates from each true model, and fit every case."""
    plan = batch.sampler.plan
    rows: dict[str, list[ArrayLike]] = {}
    for number in numbers[:count].tolist():
        for truth, process in batch.processes.items():
            histories = batch.sampler.panel(process, number)
            try:
                moments = plan.moments(histories)
            except JaxcovError:  # too few were seen
                moments = None
            own_arms = [arm for arm in batch.arms if arm.truth == truth]
            for arm in own_arms:
                for key, value in arm.row(plan, moments, number).items():
                    rows.setdefault(f"{arm.name}.{key}", []).append(value)
    return {key: np.array(values) for key, values in rows.items()}


def _true_values(
    experiment: Experiment, key: str, fit: str, method: Method
) -> tuple[BoundModel, dict[str, float]]:
    """The model that is labelled `fit`, and the true value of each of its free parameters."""
    plan = experiment.plan
    truth = experiment.truths[key]
    bound, _ = bind_to_design(plan.fits[fit], experiment.design)
    if bound.has_covariances and not method.simulates:
        limit = fit_population(plan, fit, experiment.population(key), "identity")
        return limit.problem.bound, true_values(truth, limit, experiment.comparable)
    # There may be no covariances to take a limit of, so only the true model's names have values.
    values = truth.bound.values(truth.x)
    free = [name for name in bound.listed if name in bound.names]
    return bound, {name: float(values.get(name, np.nan)) for name in free}


def _tests(plan: Plan, method: Method, listed: list[str]) -> list[str]:
    """Those of the study's tests that this method has, for a model with these parameters."""
    if not method.refits:
        return []
    tests = wald_tests(plan, listed)
    if plan.se is None or (plan.correction and plan.correction.observe):
        return tests
    wanted = (OVERIDENTIFICATION,) if plan.tests is None else plan.tests
    return tests + [test for test in method.tests_of_model if test in wanted]


def set_up(experiment: Experiment, method: Method) -> tuple[Job, list[PanelByPanelArm]]:
    """Make the job that runs all of this method's fits, and the cases that read its rows."""
    plan = experiment.plan
    arms: list[PanelByPanelArm] = []
    all_weights: tuple[str, ...] = ("",)
    notices: tuple[Notice, ...] = ()
    if method.runs_in_kernel:
        all_weights = plan.weights
        message = f"Each panel was fitted alone, since {experiment.obstacle_to_kernel}."
        notices = (Notice("panel_by_panel", message, warning=False),)
    for key, weights, fit in product(experiment.truths, all_weights, plan.fits):
        bound, true = _true_values(experiment, key, fit, method)
        arm = PanelByPanelArm(
            name=str(len(arms)),
            truth=key,
            case=plan.case(key, fit, method.name, weights),
            method=as_method(method, {"weights": weights}) if weights else method,
            true=true,
            listed=bound.listed,
            tests=_tests(plan, method, bound.listed),
            notices=notices,
        )
        arms.append(arm)
    # A refusal of the model or the options comes now, and the threads find the code compiled.
    pilot = plan.moments(experiment.sampler.panel(experiment.processes[0], 0))
    fits = [arm.fit(plan, pilot, 0) for arm in arms[: len(all_weights) * len(plan.fits)]]
    processes = dict(zip(experiment.truths, experiment.processes, strict=True))
    name = f"{method.name}, panel by panel" if method.runs_in_kernel else method.name
    job = Job(
        title=f"Monte Carlo by {method.name}, {plan.design.n_people:,} people",
        task=run_replicates,
        data=PanelByPanelBatch(experiment.sampler, processes, arms),
        chunk_size=method.fits_in_a_task,
        shared_bytes=0,
        bytes_each=_BYTES_PER_OBSERVATION * plan.design.n_people * len(plan.design.waves),
        fingerprint=lambda: plan.fingerprint(name),
        code=fingerprint(fits[0].moments.identity()) if has_functions(method) else "",
        on_host=True,
    )
    return job, arms
