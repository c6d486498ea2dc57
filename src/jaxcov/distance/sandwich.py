"""Where a minimum-distance fit takes the sampling covariance of its scores from.

That covariance is the middle of the sandwich. It comes from the panel's people or clusters, from
an Omega that came with the moments, or from the residuals of each cohort.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from jaxtyping import Float

from jaxcov.distance.by_cohort import GroupSums, group_edges
from jaxcov.distance.estimate import Estimate, Problem
from jaxcov.distance.prediction import whiten
from jaxcov.distance.refitter import ExactRefitter
from jaxcov.errors import JaxcovError, Notice, listing, option, require_choice
from jaxcov.inference.assessment import Evidence
from jaxcov.inference.small_samples import Scaling, cluster_shares, few_clusters, jackknife_factors
from jaxcov.moments.moment_set import MomentSet
from jaxcov.moments.sample import Sample
from jaxcov.moments.variance import OmegaFactor

ERROR_KINDS = ("robust", "sandwich", "jackknife", "cr2", "cohort", None)
# With fewer degrees of freedom than this, even corrected standard errors deserve a word.
_VERY_FEW = 10

_Directions = Float[np.ndarray, "k open"]
# From some directions to the sampling covariance of the scores along them.
_ScoreCovariance = Callable[[_Directions], Float[np.ndarray, "open open"]]


@dataclass(frozen=True, eq=False)
class ErrorRule:
    """One choice of `se` on one set of moments: the same for a fit and for a study's replicates."""

    words: str  # that describe it to the user
    scaling: Scaling | None = None  # if the standard errors come from people or from Omega
    df: float | None = None
    edges: tuple[int, ...] = ()  # of the groups, if they come from residuals
    corrected: bool = False  # for those groups' leverage
    notices: tuple[Notice, ...] = ()
    robust: bool = False

    @property
    def by_units(self) -> bool:
        """Whether the standard errors come from people or from Omega."""
        return self.robust or self.scaling is not None

    def complete(
        self, evidence: Evidence, spread: _ScoreCovariance, groups: GroupSums | None
    ) -> Evidence:
        """Add the scores' sampling covariance, and its degrees of freedom, to the evidence.

        `spread` is that from people or from Omega, and `groups` are in the same coordinates.
        """
        if groups is not None:
            evidence = evidence._replace(spread=partial(groups.spread, corrected=self.corrected))
            if self.corrected:
                evidence = evidence._replace(df=groups.degrees)
            return evidence
        if self.df is not None:
            evidence = evidence._replace(df=lambda _, response: np.full(len(response), self.df))
        if self.by_units:
            evidence = evidence._replace(spread=spread)
        return evidence


def error_rule(problem: Problem, kind: str | None) -> ErrorRule:
    """Decide how this problem gets standard errors of this kind, or refuse if it cannot."""
    require_choice("kind of standard error", kind, ERROR_KINDS)
    return rule_by_units(problem.moments, kind) or _rule_by_cohort(problem, str(kind))


def rule_by_units(moments: MomentSet, kind: str | None) -> ErrorRule | None:
    """Give the rule, unless the standard errors must come from a fit's residuals."""
    if kind is None:
        return ErrorRule("none were asked for")
    shares = None if kind == "cohort" else cluster_shares(moments)
    if shares is not None and len(shares) == 1:
        return ErrorRule("none", notices=few_clusters(shares, ""))
    words = errors_words(kind, moments.sample)
    if isinstance(moments.variance, OmegaFactor):
        words += f", which is clustered by {len(moments.variance.steps):,} groups of people"
    df = None
    if shares is not None:
        effective_clusters = 1 / float(shares @ shares)
        df = max(effective_clusters - 1, 1)

    wide_intervals = few_clusters(shares, "The intervals allow for that, and so are wide.")
    if kind == "robust" and moments.variance is not None:
        notes = tuple(replace(notice, warning=False) for notice in wide_intervals)
        return ErrorRule(words, df=df, notices=notes, robust=True)
    if kind == "cr2" and shares is not None and df is not None:
        words += f", corrected for their leverage, with {df:.3g} degrees of freedom"
        scaling = Scaling(units=(1 - shares) ** -0.5)
        return ErrorRule(words, scaling, df, notices=wide_intervals if df < _VERY_FEW else ())

    too_small = few_clusters(shares, f"They tend to be too small. Use {option('se', 'cr2')}.")
    if kind == "jackknife":
        moments.known_variance()  # which refuses if there is none
        scaling = Scaling(jackknife_factors(moments))
        return ErrorRule(f"{words}, scaled as by the jackknife", scaling, notices=too_small)
    if kind == "sandwich" and moments.variance is not None:
        return ErrorRule(words, Scaling(), notices=too_small)
    return None


def errors_words(kind: str | None, sample: Sample | None) -> str:
    """Describe standard errors that come from this sample or, if there is none, from Omega."""
    name = "robust" if kind == "robust" else "sandwich"
    if sample is None:
        return f"{name}, from the Omega that came with the moments"
    outline = sample.outline
    units = f"{outline.n_units:,} clusters" if outline.clustered else "person"
    words = f"{name}, by {units}"
    if outline.controls:
        words += ", allowing for the first stage"
    return words


def _rule_by_cohort(problem: Problem, kind: str) -> ErrorRule:
    """Let the residuals stand in for each cohort's sampling error, as in Hoffmann's appendix B."""
    edges = group_edges(problem.covariances.index.group)
    n_cohorts = len(edges) - 1
    if n_cohorts > 1:
        if kind != "cohort" and problem.target.root.ndim == 2:
            raise JaxcovError(
                f"{option('se', kind)} by cohort needs weights that do not mix moments. Use "
                f"{option('weights', 'diagonal')}, or the sandwich."
            )
        words = f"from residuals clustered by {n_cohorts} cohorts"
        if kind == "cohort":
            return ErrorRule(words, edges=edges)
        return ErrorRule(f"{words}, corrected for leverage (CR2)", edges=edges, corrected=True)
    if kind not in ("robust", "sandwich"):
        remedy = f"Use {option('cohort')} or {option('by', 'entry')}"
        if kind == "cr2":
            remedy += f", or name a {option('cluster')}"
        raise JaxcovError(f"Standard errors by cohort need moments in several cohorts. {remedy}.")
    message = (
        "One matrix of moments says nothing of its own sampling error, so there are no standard "
        f"errors. Supply its covariance with {option('omega')}, or moments by cohort."
    )
    return ErrorRule("none", notices=(Notice("no_standard_errors", message),))


@dataclass(frozen=True, eq=False)
class SamplingEvidence:
    """A fit's evidence with its sampling covariance, and the rule that gave it."""

    evidence: Evidence
    rule: ErrorRule
    flags: dict[str, str] = field(default_factory=dict)  # why a parameter has no standard error


def can_score(problem: Problem) -> bool:
    """Say whether score tests have a sampling covariance, from several units or from Omega."""
    return problem.moments.variance is not None and problem.moments.n_units != 1


def fit_errors(refitter: ExactRefitter, kind: str | None) -> SamplingEvidence:
    """Gather what a fit needs for standard errors of this kind."""
    estimate = refitter.estimate
    problem = estimate.problem
    variance = problem.moments.variance
    rule = error_rule(problem, kind)

    def spread(directions: _Directions) -> Float[np.ndarray, "open open"]:
        if rule.scaling is not None:
            return rule.scaling.covariance_of(variance, estimate.weighted_jacobian(directions))
        # The robust covariance is the estimate's, and G'WG takes that back to the scores'.
        to_scores = (estimate.factor @ directions).T @ estimate.factor
        return to_scores @ refitter.covariance() @ to_scores.T

    if rule.edges:
        return _from_residuals(estimate, rule, spread)
    evidence = rule.complete(estimate.evidence, spread, None)
    if isinstance(variance, OmegaFactor) and rule.by_units:
        edges = group_edges(problem.covariances.index.group)

        def degrees(
            directions: _Directions, response: Float[np.ndarray, "rows open"]
        ) -> Float[np.ndarray, " rows"]:
            by_moments = estimate.weighted_jacobian(directions) @ response.T
            return variance.degrees(by_moments, edges)

        evidence = evidence._replace(df=degrees)
    return SamplingEvidence(evidence, rule)


def _from_residuals(
    estimate: Estimate, rule: ErrorRule, spread: _ScoreCovariance
) -> SamplingEvidence:
    """Cluster the residuals by cohort, and tell of parameters that rest on too few cohorts."""
    names = estimate.problem.bound.names
    root = estimate.problem.target.root
    jacobian = estimate.jacobian()
    residuals = estimate.residuals
    if root.ndim == 2:
        # These weights mix the cohorts. A cohort's score is its rows of `WG` times its residuals.
        weighted = GroupSums.of(root.T @ whiten(root, jacobian), residuals, rule.edges, np)
        unweighted = GroupSums.of(jacobian, residuals, rule.edges, np)
        groups = GroupSums(gram=unweighted.gram, score=weighted.score)
    else:
        groups = GroupSums.of(whiten(root, jacobian), root * residuals, rule.edges, np)

    alone = alone_in_a_group(jacobian, rule.edges, names)
    inverse_root = estimate.geometry.inverse_root
    effective_cohorts = 1 + groups.degrees(inverse_root, inverse_root)
    is_shared = ~np.isin(names, alone)
    fewest = effective_cohorts[is_shared].min(initial=len(rule.edges) - 1)
    rule = replace(rule, notices=_cohort_notices(rule, fewest, alone))
    evidence = rule.complete(estimate.evidence, spread, groups)
    return SamplingEvidence(evidence, rule, flags=dict.fromkeys(alone, "one cohort"))


def alone_in_a_group(
    jacobian: Float[np.ndarray, "moments k"], edges: tuple[int, ...], names: list[str]
) -> list[str]:
    """List the parameters that move the moments of only one group."""
    moves_group = np.logical_or.reduceat(jacobian != 0, edges[:-1])
    is_alone = moves_group.sum(axis=0) == 1
    return [str(name) for name in np.array(names)[is_alone]]


def _cohort_notices(rule: ErrorRule, fewest: float, alone: list[str]) -> tuple[Notice, ...]:
    """Warn of few cohorts. `fewest` is the least that any parameter has in effect."""
    notices = []
    if not rule.corrected or fewest - 1 < _VERY_FEW:
        if rule.corrected:
            consequence = "The intervals allow for that, and so are wide"
        else:
            consequence = f"They tend to be too small; {option('se', 'cr2')} corrects them"
        message = (
            f"The standard errors rest on {len(rule.edges) - 1} cohorts, and some in effect on "
            f"{fewest:.2g}. {consequence}. Prefer standard errors from the panel, or from Omega."
        )
        notices.append(Notice("few_groups", message))
    if alone:
        message = (
            f"No clustered standard error for {listing(alone)}: each belongs to a single cohort."
        )
        notices.append(Notice("one_group_only", message))
    return tuple(notices)
