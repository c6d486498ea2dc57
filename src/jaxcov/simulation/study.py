"""Runs a study. Every job is set up, and so checked, before any of them runs."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from jaxcov.errors import JaxcovError, Notice
from jaxcov.files import PathLike, as_path
from jaxcov.methods import METHODS
from jaxcov.models.expressions import parse_restrictions
from jaxcov.runtime import migrations
from jaxcov.runtime.batch import Execution, Job, run_batch
from jaxcov.runtime.checkpoint import fingerprint
from jaxcov.runtime.precision import in_float64
from jaxcov.simulation import minimum_distance, panel_by_panel
from jaxcov.simulation.experiment import set_up_experiment
from jaxcov.simulation.plan import OF_THE_MODEL, Outcome, Plan

Arms = Sequence[minimum_distance.DistanceArm | panel_by_panel.PanelByPanelArm]


class _MethodJob(NamedTuple):
    """All the fits by one method at one sample size, and the cases that read their rows."""

    plan: Plan
    job: Job
    arms: Arms


@in_float64
def run_study(plans: list[Plan], replicates: int, how: Execution) -> list[Outcome]:
    """Run each sample size's plan, and return an outcome for each case."""
    notices: list[Notice] = []
    if how.checkpoint is not None:
        plans, notices = _resumed(plans, how.checkpoint)
    jobs = _set_up(plans, replicates, how)
    _require_tests_apply(plans[0], [arm for each in jobs for arm in each.arms])
    if how.checkpoint is not None:
        migrations.open_checkpoint(how.checkpoint, _fingerprint(plans))

    outcomes = []
    inherited: dict[Plan, list[migrations.Inherited]] = {plan: [] for plan in plans}
    for number, (plan, job, arms) in enumerate(jobs, start=1):
        folder = _job_folder(how.checkpoint, number)
        own = replace(how, checkpoint=folder)
        if job.on_host and not how.device:
            own = replace(own, device="cpu")
        rows = run_batch(job, replicates, own)
        earlier = migrations.Inherited.of(folder, replicates)
        inherited[plan].append(earlier)
        for arm in arms:
            outcome = arm.outcome(rows)
            on_tests = earlier.test_notices(outcome.p_values, plan.tests or ())
            outcomes.append(_with_notices(outcome, on_tests))
    for methods in inherited.values():
        notices += migrations.draw_notices(methods)
    return [_with_notices(outcomes[0], notices), *outcomes[1:]]


def _set_up(plans: list[Plan], replicates: int, how: Execution) -> list[_MethodJob]:
    jobs = []
    arms: Arms
    for experiment in map(set_up_experiment, plans):
        for method in experiment.plan.methods:
            if method.runs_in_kernel:
                job, arms = minimum_distance.set_up(experiment, replicates, how.hardware)
            else:
                job, arms = panel_by_panel.set_up(experiment, method)
            jobs.append(_MethodJob(experiment.plan, replace(job, code=experiment.code), arms))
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


def _require_tests_apply(plan: Plan, arms: Arms) -> None:
    """Refuse a test that no case of the study would run."""
    for text in plan.tests or ():
        if text in OF_THE_MODEL and not any(text in each.tests_of_model for each in plan.methods):
            methods = [name for name, kind in METHODS.items() if text in kind.tests_of_model]
            raise JaxcovError(
                f"The over-identification test needs the method {' or '.join(methods)}. Add it."
            )
        if text not in OF_THE_MODEL and not any(text in arm.tests for arm in arms):
            names = {name for arm in arms for name in arm.listed}
            parse_restrictions(text, sorted(names))  # refuses a name that no model has
            raise JaxcovError(
                f"No model fitted by md or ml has all the parameters in {text!r}. Add one, or "
                "leave the test out."
            )
