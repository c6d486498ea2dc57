"""An estimate less its bias, which comes from the bootstrap or from indirect inference."""

from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float

from jaxcov.errors import JaxcovError, Notice, listing, option, require_count
from jaxcov.inference.bootstrap import bootstrap, bootstrap_notices
from jaxcov.inference.derived import with_derived
from jaxcov.inference.findings import Findings
from jaxcov.inference.refitting import Refitter, Resampling
from jaxcov.inference.uncertainty import errors_suffice
from jaxcov.models.bound import BoundModel
from jaxcov.runtime.batch import Execution
from jaxcov.runtime.precision import in_float64
from jaxcov.simulation.indirect import Inversion, invert, toward
from jaxcov.simulation.plan import Correction, Estimator

# The usual numbers of replicates. Indirect inference fits its own at a dozen values or more.
_FOR_BOOTSTRAP = 1000
_FOR_INDIRECT = 100
_FEWEST = 10
# The bootstrap misjudges the bias if more than this share of its replicates meet a constraint.
_MOST_ON_CONSTRAINTS = 0.2
_FAR_FROM_NORMAL = Notice(
    "far_from_normal",
    "The estimates are far from normal, and corrected ones have only Wald's intervals, which may "
    "then cover too rarely. A study of the corrected estimator shows by how much.",
)


def check_correction(correction: Correction) -> None:
    """Refuse options that cannot go together, before anything is fitted."""
    if correction.replicates is not None:
        require_count("The number of replicates of a correction", correction.replicates, _FEWEST)
    is_of_simulation = correction.shocks != "normal" or correction.controls is not None
    if is_of_simulation and correction.observe is None:
        raise JaxcovError(
            f"The bootstrap draws real people, so {option('shocks')} and {option('controls')} do "
            f"not apply to its correction. Remove them, or add {option('observe')}."
        )


@in_float64
def bias_corrected(
    findings: Findings, correction: Correction, seed: int, how: Execution, estimate: Estimator
) -> Findings:
    """Correct a fit that has its `refitter`. `estimate` fits a simulated panel as it was fitted."""
    check_correction(correction)
    require_count("The seed", seed, 0)
    refitter = findings.refitter
    assert refitter is not None
    if not findings.convergence.converged:
        raise JaxcovError("This fit did not converge, so it has no bias to correct.")
    unidentified = [name for name, flag in findings.flags.items() if flag == "not identified"]
    if unidentified:
        raise JaxcovError(
            f"The fit does not identify {listing(unidentified)}, so the bias has no meaning. Fix "
            "a parameter, or fit a smaller model."
        )
    if correction.observe is None:
        corrected = _by_bootstrap(findings, refitter, correction.replicates, seed, how)
    else:
        correction = correction._replace(replicates=correction.replicates or _FOR_INDIRECT)
        found = invert(findings, correction, seed, how, estimate)
        corrected = _by_indirect_inference(findings, found)
    # Derived rows are evaluated again, at the corrected values.
    rows = {row.name: row.definition for row in findings.derived if row.definition is not None}
    return with_derived(replace(corrected, derived=()), rows)


def _by_bootstrap(
    findings: Findings, refitter: Refitter, replicates: int | None, seed: int, how: Execution
) -> Findings:
    """Take `2 estimate - mean(replicates)`, or as much of that step as the constraints allow."""
    draws = findings.draws
    if draws is None or draws.blocks or replicates is not None:
        draws = bootstrap(refitter, Resampling(replicates or _FOR_BOOTSTRAP, seed, how))
    values = draws.converged
    if len(values) < _FEWEST or not np.isfinite(values).all():
        raise JaxcovError(
            "The bootstrap's replicates have no mean, since too many failed or some have infinite "
            "loadings. See bootstrap(), or fit a smaller model."
        )
    bound = refitter.bound
    means = dict(zip(findings.params, values.mean(axis=0), strict=True))
    wanted = np.array([2 * findings.params[name] - means[name] for name in bound.names])
    wanted = bound.to_coordinates(np.where(bound.squared, np.maximum(wanted, 0), wanted))
    x = toward(bound, refitter.x, wanted, admissible=bound.admissible)

    # Here the bootstrap gives the standard errors, so it has no sandwich to disagree with.
    notices = bootstrap_notices(replace(findings, intervals="score"), draws)
    if (x != wanted).any() or draws.on_any_constraint > _MOST_ON_CONSTRAINTS:
        message = (
            f"The fit is near a constraint, which {draws.on_any_constraint:.0%} of the replicates "
            "met. The correction stays within it, and the bootstrap misjudges the bias there."
        )
        notices.append(Notice("correction_at_bound", message))
    words = f"{len(values):,} bootstrap replicates"
    cov = np.atleast_2d(np.cov(values, rowvar=False)) * (1 + 1 / len(values))
    corrected = _moved(findings, bound, x, "the bootstrap", f"from {words}", notices)
    # Score tests do not rest on the point estimate, and allow for its bias already.
    return replace(corrected, cov=cov, errors=f"from {words}")


def _by_indirect_inference(findings: Findings, found: Inversion) -> Findings:
    """Give the solution the covariance `(1 + 1 / R) B^-1 V B^-T`.

    `V` is the estimate's, `B` is the Jacobian of the mean estimate by the true values, and `R`
    counts the simulated panels.
    """
    assert findings.refitter is not None
    bound = findings.refitter.bound
    others = [notice for notice in findings.notices if notice.code != _FAR_FROM_NORMAL.code]
    notices = found.notices
    was_warned = len(others) < len(findings.notices)
    if was_warned or (findings.is_scored and not errors_suffice(findings)):
        notices = [*notices, _FAR_FROM_NORMAL]
    plain = replace(findings, notices=tuple(others))
    corrected = _moved(plain, bound, found.x, "indirect inference", found.words, notices)
    cov = None
    errors = findings.errors
    if findings.cov is not None:
        to_coordinates = np.linalg.pinv(bound.listed_derivative(findings.refitter.x))
        response = bound.listed_derivative(found.x) @ found.response @ to_coordinates
        cov = response @ findings.cov @ response.T * (1 + 1 / found.replicates)
        errors += "; carried through the correction"
    # The fit's tests take the panel to be all there is, which the rule denies.
    return replace(
        corrected,
        cov=cov,
        errors=errors,
        convergence=replace(findings.convergence, **found.convergence),
        intervals="wald",
        scores=None,
        overidentification=None,
        newey=None,
    )


def _moved(
    findings: Findings,
    bound: BoundModel,
    x: Float[np.ndarray, " k"],
    method: str,
    words: str,
    notices: list[Notice],
) -> Findings:
    """Put the corrected values `x` in a fit's findings, which then cannot be fitted again."""
    params = dict(zip(bound.listed, bound.listed_values(x).tolist(), strict=True))
    is_on_bound: Bool[np.ndarray, " k"] = (x == bound.lower) | (x == bound.upper)
    on_bound = np.array(bound.names)[is_on_bound].tolist()
    bias = {name: findings.params[name] - params[name] for name in bound.names}
    amounts = listing(f"{name} {value:.3g}" for name, value in bias.items())
    # What was said of the estimate's bias, and of an earlier bootstrap, no longer holds.
    kept = [
        notice
        for notice in findings.notices
        if not notice.code.startswith(("bootstrap_", "optimal_weights"))
    ]
    return replace(
        findings,
        params=params,
        flags={**findings.flags, **dict.fromkeys(on_bound, "at bound")},
        estimator=f"{findings.estimator}, less its bias by {method}",
        notices=(*kept, *notices),
        draws=None,
        refitter=None,
        unconstrained=None,
        details={**findings.details, "bias": bias},
        remarks={**findings.remarks, "Bias": f"{amounts}; {words}"},
    )
