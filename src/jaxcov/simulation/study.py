"""Runs a study. Every job is set up, and so checked, before any of them runs."""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from jaxcov.errors import JaxcovError, Notice
from jaxcov.files import PathLike, as_path
from jaxcov.methods import METHODS, Method
from jaxcov.models.expressions import parse_restrictions
from jaxcov.runtime import migrations
from jaxcov.runtime.batch import Execution, Job, run_batch
from jaxcov.runtime.checkpoint import Rows, fingerprint
from jaxcov.runtime.precision import in_float64
from jaxcov.settings import within
from jaxcov.simulation import minimum_distance, own_estimators, panel_by_panel
from jaxcov.simulation.experiment import Experiment, set_up_experiment
from jaxcov.simulation.plan import ESTIMATOR, OF_THE_MODEL, Outcome, Plan

FitArms = Sequence[minimum_distance.DistanceArm | panel_by_panel.PanelByPanelArm]


class _MethodJob(NamedTuple):
    """All of one plan's fits by one method, or its functions, and the cases that read them."""

    plan: Plan
    job: Job
    arms: FitArms | Sequence[own_estimators.FunctionArm]


@in_float64
def run_study(plans: list[Plan], replicates: int, how: Execution) -> list[Outcome]:
    """Run each plan, and return an outcome for each case."""
    notices: list[Notice] = []
    if how.checkpoint is not None:
        plans, notices = _resumed(plans, how.checkpoint)
    jobs = _set_up(plans, replicates, how)
    _require_tests_apply(jobs)
    if how.checkpoint is not None:
        migrations.open_checkpoint(how.checkpoint, _fingerprint(plans))

    outcomes = []
    inherited: dict[Plan, list[migrations.Inherited]] = {plan: [] for plan in plans}
    for number, (plan, job, arms) in enumerate(jobs, start=1):
        folder = _job_folder(how.checkpoint, number)
        rows = run_job(job, replicates, replace(how, checkpoint=folder))
        earlier = migrations.Inherited.of(folder, replicates)
        inherited[plan].append(earlier)
        for arm in arms:
            outcome = arm.outcome(rows)
            on_tests = earlier.test_notices(outcome.p_values, plan.tests or ())
            outcomes.append(_with_notices(outcome, on_tests))
    for methods in inherited.values():
        notices += migrations.draw_notices(methods)
    return [_with_notices(outcomes[0], notices), *outcomes[1:]]


def set_up_fits(
    experiment: Experiment, method: Method, replicates: int, how: Execution
) -> tuple[Job, FitArms]:
    """Make the job of one method's fits: many at once in a kernel, or else a panel at a time."""
    if method.runs_in_kernel and experiment.obstacle_to_kernel is None:
        return minimum_distance.set_up(experiment, replicates, how.hardware)
    return panel_by_panel.set_up(experiment, method)


def run_job(job: Job, replicates: int, how: Execution) -> Rows:
    """Run a job. One that goes a panel at a time stays on the CPU, unless a device is named."""
    if job.on_host and not how.device:
        how = replace(how, device="cpu")
    return run_batch(job, replicates, how)


def _set_up(plans: list[Plan], replicates: int, how: Execution) -> list[_MethodJob]:
    jobs = []
    for plan in plans:
        label = plan.further.get(ESTIMATOR)
        with nullcontext() if label is None else within(f"In the estimator {label}"):
            experiment = set_up_experiment(plan)
            own = [
                _MethodJob(plan, *set_up_fits(experiment, method, replicates, how))
                for method in plan.methods
            ]
        if plan.functions:
            job, arms = own_estimators.set_up(experiment, replicates, how.hardware)
            own.append(_MethodJob(plan, job, arms))
        for each in own:
            jobs.append(each._replace(job=replace(each.job, code=experiment.code + each.job.code)))
    return jobs


def _job_folder(checkpoint: PathLike | None, number: int) -> Path | None:
    return None if checkpoint is None else as_path(checkpoint) / f"job-{number}"


def _with_notices(outcome: Outcome, notices: list[Notice]) -> Outcome:
    """Put these notices, each once, before the outcome's own."""
    return replace(outcome, notices=(*dict.fromkeys(notices), *outcome.notices))


def _fingerprint(plans: list[Plan]) -> str:
    return fingerprint([plan.fingerprint("study") for plan in plans])


def _resumed(plans: list[Plan], checkpoint: PathLike) -> tuple[list[Plan], list[Notice]]:
    """Return the plans under which the study in this checkpoint goes on."""

    def changed(options: dict[str, Any]) -> list[Plan]:
        return [replace(plan, **options) for plan in plans]

    options, notices = migrations.options_as_begun(
        checkpoint, plans[0], lambda options: _fingerprint(changed(options))
    )
    return changed(options), notices


def _require_tests_apply(jobs: list[_MethodJob]) -> None:
    """Refuse a test that no case of the study would run."""
    methods = [method for each in jobs for method in each.plan.methods]
    every_arm = [arm for each in jobs for arm in each.arms]
    arms = [arm for arm in every_arm if not isinstance(arm, own_estimators.FunctionArm)]
    for text in dict.fromkeys(text for each in jobs for text in each.plan.tests or ()):
        if text in OF_THE_MODEL and not any(text in each.tests_of_model for each in methods):
            takers = [name for name, kind in METHODS.items() if text in kind.tests_of_model]
            raise JaxcovError(
                f"The over-identification test needs the method {' or '.join(takers)}. Add it."
            )
        if text not in OF_THE_MODEL and not any(text in arm.tests for arm in arms):
            names = {name for arm in arms for name in arm.listed}
            parse_restrictions(text, sorted(names))  # refuses a name that no model has
            raise JaxcovError(
                f"No model fitted by md or ml has all the parameters in {text!r}. Add one, or "
                "leave the test out."
            )
