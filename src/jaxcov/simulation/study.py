"""Runs a study. Every job is set up, and so checked, before any of them runs."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations
from pathlib import Path
from typing import Any

from jaxcov.errors import JaxcovError, Notice, listing, option
from jaxcov.files import PathLike
from jaxcov.models.expressions import parse_restrictions
from jaxcov.runtime.batch import Execution, Job, run_batch
from jaxcov.runtime.checkpoint import Checkpoint, earlier_inputs, fingerprint
from jaxcov.runtime.precision import in_float64
from jaxcov.simulation import likelihood, minimum_distance
from jaxcov.simulation.experiment import set_up_experiment
from jaxcov.simulation.plan import NEWEY, OF_THE_MODEL, Outcome, Plan

Arms = Sequence[minimum_distance.DistanceArm | likelihood.LikelihoodArm]
# Now, and until release 2.
_DEFAULTS = {
    "se": ("robust", "sandwich"),
    "intervals": ("score", "wald"),
    "admissible": (True, False),
}


@in_float64
def run_study(plans: list[Plan], replicates: int, how: Execution) -> list[Outcome]:
    jobs: list[tuple[Job, Arms]] = []
    arms: Arms
    plans, notices = _as_begun(plans, how.checkpoint)
    for experiment in map(set_up_experiment, plans):
        for method in experiment.plan.method_options:
            if method == "md":
                job, arms = minimum_distance.set_up(experiment, replicates, how.hardware)
            else:
                job, arms = likelihood.set_up(experiment, method)
            jobs.append((replace(job, code=experiment.code), arms))
    _require_tests_apply(plans[0], [arm for _, arms in jobs for arm in arms])
    if how.checkpoint is not None:
        Checkpoint(how.checkpoint, _fingerprint(plans))
    outcomes = []
    for number, (job, arms) in enumerate(jobs, start=1):
        folder = None if how.checkpoint is None else Path(how.checkpoint) / f"job-{number}"
        device = how.device or ("cpu" if job.on_host else None)
        rows = run_batch(job, replicates, replace(how, checkpoint=folder, device=device))
        outcomes += [arm.outcome(rows) for arm in arms]
    first = replace(outcomes[0], notices=(*notices, *outcomes[0].notices))
    return [first, *outcomes[1:]]


def _fingerprint(plans: list[Plan]) -> str:
    return fingerprint([plan.fingerprint("study") for plan in plans])


def _as_begun(plans: list[Plan], checkpoint: PathLike | None) -> tuple[list[Plan], list[Notice]]:
    """A study that an earlier release began goes on under the defaults of that release."""
    stored = None if checkpoint is None else earlier_inputs(checkpoint)
    at_default = [name for name, (now, _) in _DEFAULTS.items() if getattr(plans[0], name) == now]
    for count in range(1, len(at_default) + 1) if stored else ():
        for names in combinations(at_default, count):
            then: dict[str, Any] = {name: _DEFAULTS[name][1] for name in names}
            begun = [replace(plan, **then) for plan in plans]
            if _fingerprint(begun) == stored:
                message = (
                    "The checkpoint is from an earlier release, so the study goes on with "
                    f"{listing(option(*each) for each in then.items())}. For today's defaults, use "
                    "a new folder."
                )
                return begun, [Notice("earlier_checkpoint", message)]
    return plans, []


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
