"""What to tell the user about an estimate, whichever estimator found it."""

from collections.abc import Collection

import numpy as np
from jaxtyping import Float, Int, Shaped

from jaxcov.errors import Notice, listing
from jaxcov.inference.admissibility import admissible_remedy
from jaxcov.inference.entry import entry_notices
from jaxcov.inference.findings import Estimates
from jaxcov.inference.identification import Identification, binding_inequalities
from jaxcov.models.bound import BoundModel
from jaxcov.models.invertible import not_invertible
from jaxcov.moments.moment_set import MomentSet
from jaxcov.runtime.arrays import AnyArray
from jaxcov.solve.marquardt import Status

_NEAR = 2  # standard errors, within which the usual interval reaches a bound
_FAILURES = {
    Status.TOO_MANY_ITERATIONS: "too many iterations",
    Status.STALLED: "no step lowers the objective",
    Status.NOT_FINITE: "not finite",
}
# A replicate starts where the model is finite, so in a distance only its weights can fail to be.
SINGULAR_WEIGHTS = "singular weights"


def status_words(
    codes: Int[np.ndarray, " replicates"], not_finite: str = SINGULAR_WEIGHTS
) -> Shaped[np.ndarray, " replicates"]:
    """Put each replicate's status in words: "converged", or how it failed."""
    words = {Status.CONVERGED: "converged", **_FAILURES, Status.NOT_FINITE: not_finite}
    by_code = np.array([words.get(code, "") for code in Status])
    return by_code[codes]


def furthest(bound: BoundModel, x: Float[AnyArray, " k"], variance: float) -> str:
    """Name the parameter that is largest for its scale: the likeliest to be running off."""
    return bound.names[np.abs(x / bound.scales(variance)).argmax()]


def failure_words(
    status: Status, iterations: int, bound: BoundModel, x: Float[np.ndarray, " k"], variance: float
) -> str:
    """Say why a fit did not converge, and what to try."""
    return (
        f"{_FAILURES[status]} ({iterations} taken). The fit may keep improving as a parameter runs "
        f"off; {furthest(bound, x, variance)} has gone furthest. Try bounds, other starts or a "
        "smaller model."
    )


def data_notices(bound: BoundModel, moments: MomentSet) -> list[Notice]:
    """Give the data's notices, less the doubt about entry dates if nothing depends on them."""
    reads_entry = any(declaration.reads_entry for declaration in bound.declarations)
    entry_matters = moments.dates.scheme.by != "time" or reads_entry
    notices = list(moments.notices)
    if not entry_matters:
        notices = [notice for notice in notices if notice.code != "irregular_experience"]
    return notices + entry_notices(bound, moments.dates) + bound.notices


def diagnose(
    bound: BoundModel,
    x: Float[np.ndarray, " k"],
    variance: float,
    here: Identification,
    anywhere: Identification,
    remedy: str | None,
) -> list[Notice]:
    """Warn of an estimate that is on a bound, unidentified, inadmissible or explosive.

    `here` is the geometry at the estimate, and `anywhere` that at a generic point. `remedy` says
    how to get intervals that hold on a bound. It is None if these do.
    """
    notices = _bound_notices(bound, x, variance, remedy)
    notices += identification_notices(bound, anywhere)

    flat_only_here = here.in_flat & ~anywhere.in_flat
    if flat_only_here.any():
        names = np.array(bound.names, object)[flat_only_here]
        message = (
            f"At this estimate the moments cannot determine {listing(names, 20)}, so there "
            "is no standard error for that. A variance of 0, or rho at 0 or 1, often causes it."
        )
        notices.append(Notice("not_identified", message))

    reasons = bound.inadmissible(x)
    if reasons:
        message = f"No random process has these values: {'; '.join(reasons)}. {admissible_remedy()}"
        notices.append(Notice("inadmissible", message))

    notices += _explosive_notices(bound, x)

    terms = not_invertible(bound, x)
    if terms:
        message = (
            f"The moving average in {listing(terms)} is not invertible, and this model has no "
            "invertible twin. Bound it to -1:1 if you need one."
        )
        notices.append(Notice("not_invertible", message))
    return notices


def _explosive_notices(bound: BoundModel, x: Float[np.ndarray, " k"]) -> list[Notice]:
    """Warn of each `rho` beyond 1. A polynomial is judged where the data uses it."""
    values = bound.values(x)
    messages = []
    for declaration in bound.declarations:
        curves = {each.stem: each for each in declaration.profiles if not each.block.is_constant}
        for name in declaration.roots:
            if name in curves:
                largest = max(curves[name].in_use(values), key=abs, default=0)
                message = f"{name} reaches {largest:.4g}, and there shocks grow instead of fading."
            else:
                largest = float(values[name])
                message = f"{name} is {largest:.4g}, so shocks grow instead of fading."
            if abs(largest) > 1:
                messages.append(message)
    return [Notice("explosive", message) for message in messages]


def far_from_normal(
    bound: BoundModel, found: Estimates, remedy: str, bent: Collection[str] = ()
) -> list[Notice]:
    """Warn of variances whose interval crosses 0, or else of parameters in which the model bends.

    `bent` names the latter. An estimate on a bound has its own warning.
    """
    floors = dict(zip(bound.names, bound.lower, strict=True))
    variances = {slot.name for slot in bound.free if slot.kind == "variance"}
    close = []
    for (name, value), std_error in zip(found.params.items(), found.std_errors, strict=True):
        if name in variances and value - floors[name] < _NEAR * std_error:
            close.append(name)

    if found.constraints is not None and found.constraints.binding.any():
        return []
    if close:
        cause = f"Within {_NEAR} standard errors of a bound: {listing(close, 4)}"
    elif bent:
        cause = f"The model is far from linear within the intervals of {listing(bent, 4)}"
    else:
        return []
    message = f"{cause}. The usual intervals may then cover too rarely. {remedy}"
    return [Notice("far_from_normal", message)]


def identification_notices(bound: BoundModel, anywhere: Identification) -> list[Notice]:
    """Warn of parameters that the moments cannot separate at any values."""
    if not anywhere.in_flat.any():
        return []
    names = listing(np.array(bound.names)[anywhere.in_flat], 20)
    message = (
        f"Whatever their values, these moments cannot separate {names}. The values shown are one "
        f"choice among many that fit equally well. Fix or tie {len(anywhere.flat)} of them."
    )
    return [Notice("not_identified", message)]


def _bound_notices(
    bound: BoundModel, x: Float[np.ndarray, " k"], variance: float, remedy: str | None
) -> list[Notice]:
    """Give a notice for each kind of constraint that binds: bounds, inequalities and cones."""
    held = {}
    values = bound.to_parameters(x)
    on_bound = np.flatnonzero((x == bound.lower) | (x == bound.upper))
    if len(on_bound):
        held["On a bound"] = listing(f"{bound.names[i]} = {values[i]:g}" for i in on_bound)
    binding = binding_inequalities(bound, x, variance)
    if binding.any():
        held["Held at 0"] = listing(np.array(bound.inequalities.labels)[binding], 4)
    if bound.cones:
        binding = bound.cones.binding(x)
        if binding.any():
            held["Held to stay admissible"] = listing(np.array(bound.cones.labels)[binding], 4)

    treatment = "The standard errors treat that as fixed"
    if remedy is None:
        consequence = f"{treatment}, and the intervals don't."
    else:
        consequence = f"{treatment}, so their intervals are too short. {remedy}".rstrip()
    return [
        Notice("at_bound", f"{how}: {which}. {consequence}", warning=remedy is not None)
        for how, which in held.items()
    ]
