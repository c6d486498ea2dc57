"""Indirect inference: the true values at which a study's mean estimate is the panel's own.

The study copies the panel and the estimator, and sees its people through a rule of observation. Its
random numbers stay the same at all values, so its mean estimate `b(x)` is all but smooth, and
Newton's method solves `b(x) = estimate`.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxcov.errors import JaxcovError, Notice, listing, option
from jaxcov.inference.findings import Findings
from jaxcov.methods import MAX_ITERATIONS, METHODS
from jaxcov.models.bound import BoundModel
from jaxcov.runtime.batch import Execution, Job
from jaxcov.simulation.experiment import Experiment, set_up_experiment
from jaxcov.simulation.observation import observe_words
from jaxcov.simulation.people import Simulated
from jaxcov.simulation.plan import Correction, Estimator, Plan, TrueModel
from jaxcov.simulation.process import Process, make_process
from jaxcov.simulation.reenactment import design_before, moment_options_of
from jaxcov.simulation.study import FitArms, run_job, set_up_fits
from jaxcov.simulation.truth import make_truth

# In standard deviations of the estimates: how near their mean must come, and a difference's step.
_TOLERANCE = 0.02
_STEP = 0.5
# A rule makes the mean jump, perhaps over the estimate. A gap may stay, of this share of its noise.
_LEFT_BY_JUMPS = 0.25
_MOST_STEPS = 20
_HALVINGS = 30
# The rule is doubted if it leaves this share more or fewer observations than the panel has.
_OTHER_COUNT = 0.05

_Point = Float[np.ndarray, " k"]
_Mask = Bool[np.ndarray, " k"]


class Inversion(NamedTuple):
    """The corrected values, and what is to be said of them."""

    x: _Point
    response: Float[np.ndarray, "k k"]  # their Jacobian by the estimate
    replicates: int
    words: str
    convergence: dict[str, Any]  # the fields of `Convergence` that change
    notices: list[Notice]


class _Estimates(NamedTuple):
    """A study's estimates at one point, over the replicates that converged."""

    mean: _Point
    sd: _Point
    failed: int


@dataclass(frozen=True, eq=False)
class _Binding:
    """The binding function, from true values to the estimates that they lead to."""

    experiment: Experiment
    job: Job
    arms: FitArms
    bound: BoundModel
    replicates: int
    how: Execution

    def process(self, x: _Point) -> Process:
        plan = self.experiment.plan
        (model,) = plan.fits.values()
        return make_process(make_truth(model, _named(self.bound, x), plan.design), plan.shocks)

    def __call__(self, x: _Point) -> _Estimates:
        job = replace(self.job, data=self.job.data.drawing_from(self.process(x)))
        outcome = self.arms[0].outcome(run_job(job, self.replicates, self.how))
        columns = [list(outcome.true).index(name) for name in self.bound.names]
        estimates = outcome.estimates[:, columns]
        is_kept = (outcome.status == "converged") & np.isfinite(estimates).all(axis=1)
        if 2 * is_kept.sum() < self.replicates:
            raise JaxcovError(
                "Most fits to the simulated panels failed, so the bias cannot be found. Check the "
                "rule, or fit a smaller model."
            )
        kept = self.bound.to_coordinates(estimates[is_kept])
        return _Estimates(kept.mean(axis=0), kept.std(axis=0, ddof=1), int((~is_kept).sum()))

    def jacobian(self, x: _Point, here: _Estimates, moving: _Mask) -> Float[np.ndarray, "k k"]:
        """Take differences in the `moving` coordinates, on the side that has more room."""
        jacobian = np.eye(len(x))
        for j in np.flatnonzero(moving):
            step = _STEP * here.sd[j] * np.eye(len(x))[j]
            above = toward(self.bound, x, x + step, admissible=True)
            below = toward(self.bound, x, x - step, admissible=True)
            there = above if above[j] - x[j] >= 0.99 * (x[j] - below[j]) else below
            if there[j] == x[j]:
                raise JaxcovError(
                    f"The constraints leave {self.bound.names[j]} no room to move, so its bias "
                    "cannot be found. Fix it, or fit a smaller model."
                )
            jacobian[:, j] = (self(there).mean - here.mean) / (there[j] - x[j])
        return jacobian


def toward(bound: BoundModel, start: _Point, end: _Point, admissible: bool) -> _Point:
    """Go from `start` to `end` within the bounds, or only part of the way to stay `admissible`."""
    end = np.clip(end, bound.lower, bound.upper)
    if not admissible or bound.inadmissible(start):
        return end
    for _ in range(_HALVINGS):
        if not bound.inadmissible(end):
            return end
        end = (start + end) / 2
    return start


def invert(
    findings: Findings, correction: Correction, seed: int, how: Execution, estimate: Estimator
) -> Inversion:
    """Solve for the parameters that are not at a bound in the fit. Those stay where they are."""
    assert findings.refitter is not None
    bound = findings.refitter.bound
    target = findings.refitter.x
    binding = _binding(findings, correction, seed, how, estimate)
    x = target
    here = binding(x)
    is_free = np.array([findings.flags.get(name) != "at bound" for name in bound.names])
    is_free &= here.sd > 0
    jacobian = binding.jacobian(x, here, is_free)

    last_gap = np.inf
    for _ in range(_MOST_STEPS):
        moving, step = _newton_step(bound, x, jacobian, target - here.mean, is_free)
        gap = _largest_gap(target, here, moving)
        if gap <= _TOLERANCE:
            break
        if gap > last_gap / 2:  # the Jacobian is too old
            jacobian = binding.jacobian(x, here, is_free)
            moving, step = _newton_step(bound, x, jacobian, target - here.mean, is_free)
        last_gap = gap
        further = toward(bound, x, x + step, admissible=True)
        if (further == x).all():
            break
        x = further
        here = binding(x)

    gap = _largest_gap(target, here, moving)
    block = np.ix_(moving, moving)
    response = np.zeros_like(jacobian)
    response[block] = _inverse(binding.jacobian(x, here, moving)[block])
    words, notices = _account(findings, binding, x, here, moving)
    convergence = {}
    if gap > max(_TOLERANCE, _LEFT_BY_JUMPS / binding.replicates**0.5):
        message = (
            "no values were found that give this estimate under the rule. The mean estimate still "
            f"misses it by {gap:.2g} standard deviations. Check the rule and the model."
        )
        convergence = {"converged": False, "message": message}
        notices.append(Notice("not_converged", f"The correction did not converge: {message}"))
    return Inversion(x, response, binding.replicates, words, convergence, notices)


def _newton_step(
    bound: BoundModel, x: _Point, jacobian: Float[np.ndarray, "k k"], gap: _Point, is_free: _Mask
) -> tuple[_Mask, _Point]:
    """Return who moves, and how far. One that a step would push past its bound drops out."""
    step = np.zeros(len(x))
    step[is_free] = _inverse(jacobian[np.ix_(is_free, is_free)]) @ gap[is_free]
    is_blocked = ((x == bound.lower) & (step < 0)) | ((x == bound.upper) & (step > 0))
    if is_blocked.any():
        return _newton_step(bound, x, jacobian, gap, is_free & ~is_blocked)
    return is_free, step


def _inverse(jacobian: Float[np.ndarray, "k k"]) -> Float[np.ndarray, "k k"]:
    try:
        return np.linalg.inv(jacobian)
    except np.linalg.LinAlgError:
        raise JaxcovError(
            "Under this rule the estimates do not respond to every parameter, so they cannot be "
            "corrected. Check the rule, or fit a smaller model."
        ) from None


def _largest_gap(target: _Point, here: _Estimates, moving: _Mask) -> float:
    """Measure how far the mean estimate is from the panel's, in standard deviations."""
    with np.errstate(divide="ignore"):
        gaps = np.abs(target - here.mean)[moving] / here.sd[moving]
    return float(gaps.max(initial=0))


def _named(bound: BoundModel, x: _Point) -> dict[str, float]:
    return dict(zip(bound.names, bound.to_parameters(x).tolist(), strict=True))


def _binding(
    findings: Findings, correction: Correction, seed: int, how: Execution, estimate: Estimator
) -> _Binding:
    """Set up the study that copies this fit, once for all the values that will be tried."""
    assert findings.refitter is not None and correction.replicates is not None
    method = METHODS[findings.method]()
    if method.simulates:
        raise JaxcovError(
            f"A correction under {option('observe')} needs a fit by minimum distance or maximum "
            "likelihood."
        )
    bound = findings.refitter.bound
    model = findings.fitted_model()
    moments = findings.covariances
    taken, means_of = moment_options_of(moments, findings.weights)
    # The panel may itself have been simulated with this seed.
    own_seed = int(np.random.SeedSequence([seed, 1]).generate_state(1)[0])
    true = TrueModel(model.name, model, _named(bound, findings.refitter.x))
    controls = correction.controls
    if controls is None and moments.controls:
        # Covariances at given dates are about those dates' means anyway.
        means_matter = taken["raw_products"] or taken["by"] == "experience"
        controls = "C(time)" if means_matter else None
    plan = Plan(
        design=design_before(moments, true, correction, own_seed),
        truths={model.name: true},
        shocks=correction.shocks,
        observe=correction.observe,
        seed=own_seed,
        controls=controls,
        taken=taken,
        means_of=means_of,
        fits={model.name: model},
        weights=(findings.weights or "identity",),
        methods=(method,),
        estimate=estimate,
        constrained=findings.constrained,
        admissible=bound.admissible,
        se=None,
        intervals="wald",
        max_iterations=MAX_ITERATIONS,
        tests=(),
        shortcut=False,
        single_start=True,
    )
    experiment = set_up_experiment(plan)
    job, arms = set_up_fits(experiment, method, correction.replicates, how)
    job = replace(job, title="Correcting the bias")
    return _Binding(experiment, job, arms, bound, correction.replicates, how)


def _account(
    findings: Findings, binding: _Binding, x: _Point, here: _Estimates, moving: _Mask
) -> tuple[str, list[Notice]]:
    """Say what was simulated, and warn of whatever makes the correction doubtful."""
    experiment = binding.experiment
    plan = experiment.plan
    people = Simulated(binding.process(x), plan.design, plan.seed, 0, experiment.observer)
    sample = findings.covariances.influence.sample
    simulated = people.outline.n_observations / people.outline.n_people
    real = sample.outline.n_observations / sample.outline.n_people
    words = (
        f"from {binding.replicates:,} panels simulated under {observe_words(plan.observe)}, with "
        f"{simulated:.3g} observations a person where this has {real:.3g}"
    )
    notices = []
    # Whole histories come and go, so the count is about as noisy as a share of the people.
    if abs(simulated / real - 1) > _OTHER_COUNT + 2 / plan.design.n_people**0.5:
        message = (
            f"The rule leaves {simulated:.3g} observations a person, but the panel has {real:.3g}. "
            "The correction is only as right as the rule."
        )
        notices.append(Notice("rule_disagrees", message))
    if not moving.all():
        held = listing(np.array(binding.bound.names)[~moving])
        message = f"The correction holds {held} at a bound, where its bias is unknown."
        notices.append(Notice("correction_at_bound", message))
    if here.failed:
        message = (
            f"{here.failed:,} of {binding.replicates:,} fits to simulated panels failed, and are "
            "left out of the bias. They are often the most extreme ones."
        )
        notices.append(Notice("replicate_failures", message))
    return words, notices
