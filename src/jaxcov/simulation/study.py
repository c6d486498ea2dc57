"""Runs a study. Every job is set up, and so checked, before any of them runs."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from jaxcov.errors import JaxcovError
from jaxcov.models.expressions import parse_restrictions
from jaxcov.runtime.batch import Execution, Job, run_batch
from jaxcov.runtime.checkpoint import Checkpoint, fingerprint
from jaxcov.runtime.precision import in_float64
from jaxcov.simulation import likelihood, minimum_distance
from jaxcov.simulation.plan import NEWEY, OF_THE_MODEL, Outcome, Plan
from jaxcov.simulation.scene import set_scene

Arms = Sequence[minimum_distance.DistanceArm | likelihood.LikelihoodArm]


@in_float64
def run_study(plans: list[Plan], replicates: int, how: Execution) -> list[Outcome]:
    jobs: list[tuple[Job, Arms]] = []
    arms: Arms
    for scene in map(set_scene, plans):
        for method in scene.plan.method_options:
            if method == "md":
                job, arms = minimum_distance.set_up(scene, replicates, how.hardware)
            else:
                job, arms = likelihood.set_up(scene, method)
            jobs.append((replace(job, code=scene.code), arms))
    _require_tests_apply(plans[0], [arm for _, arms in jobs for arm in arms])
    if how.checkpoint is not None:
        Checkpoint(how.checkpoint, fingerprint([plan.fingerprint("study") for plan in plans]))
    outcomes = []
    for number, (job, arms) in enumerate(jobs, start=1):
        folder = None if how.checkpoint is None else Path(how.checkpoint) / f"job-{number}"
        device = how.device or ("cpu" if job.on_host else None)
        rows = run_batch(job, replicates, replace(how, checkpoint=folder, device=device))
        outcomes += [arm.outcome(rows) for arm in arms]
    return outcomes


def _require_tests_apply(plan: Plan, arms: Arms) -> None:
    for text in plan.tests or ():
        methods = ["md"] if text == NEWEY else ["md", "smm"]
        if text in OF_THE_MODEL and not any(each in plan.method_options for each in methods):
            raise JaxcovError(
                f"The over-identification test needs the method {' or '.join(methods)}. Add it."
            )
        if text not in OF_THE_MODEL and not any(text in arm.tests for arm in arms):
            parse_restrictions(text, sorted({name for arm in arms for name in arm.listed}))
            raise JaxcovError(
                f"No model fitted by md or ml has all the parameters in {text!r}. Add one, or "
                "leave the test out."
            )
