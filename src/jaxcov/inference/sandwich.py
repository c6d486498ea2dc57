"""The sampling covariance of a minimum-distance estimate."""

from dataclasses import dataclass, field

import numpy as np

from jaxcov.errors import JaxcovError, Notice, listing
from jaxcov.inference.estimate import Estimate
from jaxcov.moments.sample import Sample

ERROR_KINDS = ("sandwich", "cohort", None)
_FEW_GROUPS = 30


@dataclass(frozen=True, eq=False)
class Errors:
    cov: np.ndarray | None  # of the coordinates
    words: str
    flags: dict[str, str] = field(default_factory=dict)
    notices: tuple[Notice, ...] = ()


def standard_errors(estimate: Estimate, kind: str | None) -> Errors:
    moments = estimate.problem.moments
    if kind is None:
        return Errors(None, "none were asked for")
    if kind == "sandwich" and moments._knows_variance:
        words = sandwich_words(moments._sample)
        return Errors(moments._covariance_of(estimate.sensitivity()), words)
    if len(np.unique(moments._group)) > 1:
        return _by_cohort(estimate)
    if kind == "cohort":
        raise JaxcovError(
            "Errors by cohort need moments in several cohorts. Use --cohort or --by entry."
        )
    message = (
        "One matrix of moments says nothing of its own sampling error, so there are no standard "
        "errors. Supply its covariance with --omega, or moments by cohort."
    )
    return Errors(None, "none", notices=(Notice("no_standard_errors", message),))


def sandwich_words(sample: Sample | None) -> str:
    if sample is None:
        return "sandwich, from the Omega that came with the moments"
    histories = sample.histories
    units = "person" if histories.cluster is None else f"{sample.n_units:,} clusters"
    stage = ", allowing for the first stage" if histories.first_stage else ""
    return f"sandwich, by {units}{stage}"


def _by_cohort(estimate: Estimate) -> Errors:
    """Hoffmann's appendix B: the fit's residuals stand in for each cohort's sampling error."""
    group = estimate.problem.moments._group
    firsts = np.flatnonzero(np.append(True, np.diff(group) != 0))
    scores = np.add.reduceat(estimate.sensitivity() * estimate.residuals[:, None], firsts)
    touches = np.logical_or.reduceat(estimate.jacobian() != 0, firsts)
    names = np.array(estimate.problem.bound.names)
    alone = [str(name) for name in names[touches.sum(axis=0) == 1]]
    notices = []
    if len(firsts) < _FEW_GROUPS:
        message = (
            f"The standard errors rest on only {len(firsts)} cohorts, and tend to be too small. "
            "Prefer errors from the panel, or from the moments' Omega."
        )
        notices.append(Notice("few_groups", message))
    if alone:
        message = f"No clustered error for {listing(alone)}: each belongs to a single cohort."
        notices.append(Notice("one_group_only", message))
    words = f"from residuals clustered by {len(firsts)} cohorts"
    return Errors(scores.T @ scores, words, dict.fromkeys(alone, "one cohort"), tuple(notices))
