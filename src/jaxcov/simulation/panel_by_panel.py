"""A study's fits by likelihood, sampler or simulation. They run a panel at a time."""

import threading
from contextlib import nullcontext
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from jaxcov.errors import JaxcovError
from jaxcov.inference.findings import Findings
from jaxcov.inference.hypotheses import restriction_test
from jaxcov.inference.trials import p_values
from jaxcov.methods import OVERIDENTIFICATION, FitOptions, Method, Request
from jaxcov.models.bound import BoundModel
from jaxcov.models.model import restricted
from jaxcov.models.specification import model_to_data
from jaxcov.moments.covariance_set import CovarianceSet
from jaxcov.runtime.batch import Job
from jaxcov.runtime.checkpoint import Rows
from jaxcov.simulation.experiment import Experiment
from jaxcov.simulation.minimum_distance import fit_population, wald_tests
from jaxcov.simulation.people import draw_histories
from jaxcov.simulation.plan import Case, Outcome, Plan
from jaxcov.simulation.population import population_moments, true_values
from jaxcov.simulation.process import Process
from jaxcov.simulation.scoring import ranks_of_truth, true_nulls
from jaxcov.simulation.truth import Truth, bind_to_design

_STATUS = np.array(["converged", "not converged", "refused by the estimator"])
# A user's component has a dense likelihood, whose batches of factorisations must take turns.
# `runtime.blocks.one_by_one` says why.
_DENSE = threading.Lock()


@dataclass(frozen=True, eq=False)
class LikelihoodArm:
    """One case of the study."""

    name: str  # the prefix of its rows
    case: Case
    method: Method
    true: dict[str, float]
    listed: list[str]
    tests: list[str]

    def fit(self, plan: Plan, moments: CovarianceSet, number: int) -> Findings:
        model = plan.fits[self.case.fit]
        seed = int(np.random.SeedSequence([plan.seed, number]).generate_state(1)[0])
        if plan.single_start and self.method.simulates:  # its search is most of its cost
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

    def row(self, plan: Plan, moments: CovarianceSet, number: int) -> dict[str, Any]:
        # Each parameter's estimate, error, whether it is at a bound, and its true value's rank.
        table = np.full((len(self.true), 4), np.nan)
        try:
            with nullcontext() if model_to_data(plan.fits[self.case.fit]) else _DENSE:
                found = self.fit(plan, moments, number)
                tests = [_p_value(found, text) for text in self.tests]
                if found.is_scored:
                    table[:, 3] = _ranks(found, self.true)
        except JaxcovError:
            return {"status": 2, "table": table, "p_values": np.full(len(self.tests), np.nan)}
        errors = dict(zip(found.params, found.std_errors, strict=True))
        for line, (name, true) in zip(table, self.true.items(), strict=True):
            line[:3] = found.params[name], errors[name], found.flags.get(name) == "at bound"
            if found.posterior is not None and np.isfinite(true):
                line[3] = np.mean(found.posterior[name] < true)
        converged = found.convergence.converged
        tested = np.array([p if converged else None for p in tests], float)
        return {"status": int(not converged), "table": table, "p_values": tested}

    def outcome(self, rows: Rows) -> Outcome:
        estimates, errors, at_bound, ranks = np.moveaxis(rows[f"{self.name}.table"], -1, 0)
        return Outcome(
            case=self.case,
            true=self.true,
            estimates=estimates,
            errors=errors,
            at_bound=at_bound == 1,
            status=_STATUS[rows[f"{self.name}.status"]],
            p_values=dict(zip(self.tests, rows[f"{self.name}.p_values"].T, strict=True)),
            ranks=None if np.isnan(ranks).all() else ranks,
        )


def _ranks(found: Findings, true: dict[str, float]) -> np.ndarray:
    assert found.scores and found.scores.test
    test = found.scores.test
    nulls = true_nulls(test.bound, true)
    if len(nulls.which) == 0:
        return ranks_of_truth(test.bound, true, np.zeros(0))
    scores = test.at(nulls, np.tile(test.x, (len(nulls.which), 1))).scores
    return ranks_of_truth(test.bound, true, p_values(scores, nulls, test.bound, test.most_df))


def _p_value(found: Findings, test: str) -> float | None:
    if test != OVERIDENTIFICATION:
        return restriction_test(found, test).p_value
    return None if found.overidentification is None else found.overidentification.p_value


@dataclass(frozen=True, eq=False)
class LikelihoodBatch:
    plan: Plan
    processes: dict[str, Process]
    arms: list[LikelihoodArm]


def run_replicates(batch: LikelihoodBatch, numbers: Any, count: Any) -> dict[str, Any]:
    plan, rows = batch.plan, dict[str, list]()
    for number, (truth, process) in product(numbers[:count].tolist(), batch.processes.items()):
        moments = plan.moments(draw_histories(process, plan.design, plan.seed, number))
        for arm in (arm for arm in batch.arms if arm.case.truth == truth):
            for key, value in arm.row(plan, moments, number).items():
                rows.setdefault(f"{arm.name}.{key}", []).append(value)
    return {key: np.array(values) for key, values in rows.items()}


def _true_values(
    experiment: Experiment, truth: Truth, fit: str, method: Method
) -> tuple[BoundModel, dict[str, float]]:
    """The model that is labelled `fit`, and the true value of each of its free parameters."""
    plan = experiment.plan
    if not method.simulates:
        limit = fit_population(plan, fit, population_moments(truth, experiment.moments), "identity")
        return limit.problem.bound, true_values(truth, limit, experiment.comparable)
    # There may be no covariances to take a limit of, so only the true model's names have values.
    bound, _ = bind_to_design(plan.fits[fit], experiment.design)
    values = truth.bound.values(truth.x)
    free = [name for name in bound.listed if name in bound.names]
    return bound, {name: float(values.get(name, np.nan)) for name in free}


def _tests(plan: Plan, method: Method, listed: list[str]) -> list[str]:
    """Those of the study's tests that this method has, for a model with these parameters."""
    if not method.refits:
        return []
    tests = wald_tests(plan, listed)
    is_wanted = plan.tests is None or OVERIDENTIFICATION in plan.tests
    if plan.se and is_wanted and OVERIDENTIFICATION in method.tests_of_model:
        tests.append(OVERIDENTIFICATION)
    return tests


def set_up(experiment: Experiment, method: Method) -> tuple[Job, list[LikelihoodArm]]:
    plan = experiment.plan
    arms: list[LikelihoodArm] = []
    for (label, truth), fit in product(experiment.truths.items(), plan.fits):
        case = Case(label, plan.design.n_people, fit, method.name, "")
        bound, true = _true_values(experiment, truth, fit, method)
        tests = _tests(plan, method, bound.listed)
        arms.append(LikelihoodArm(str(len(arms)), case, method, true, bound.listed, tests))
    # A refusal of the model or the options comes now, and the threads find the code compiled.
    for arm in arms[: len(plan.fits)]:
        arm.fit(plan, experiment.moments, 0)
    job = Job(
        title=f"Monte Carlo by {method.name}, {plan.design.n_people:,} people",
        task=run_replicates,
        data=LikelihoodBatch(
            plan, dict(zip(experiment.truths, experiment.processes, strict=True)), arms
        ),
        chunk_size=method.fits_in_a_task,
        shared_bytes=0,
        bytes_each=200.0 * plan.design.n_people * len(plan.design.waves),
        fingerprint=lambda: plan.fingerprint(method.name),
        on_host=True,
    )
    return job, arms
