"""Where a minimum-distance fit takes the sampling covariance of its scores from."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from jaxcov.distance.by_cohort import GroupSums, group_edges
from jaxcov.distance.estimate import Problem
from jaxcov.distance.prediction import whiten
from jaxcov.distance.refitter import ExactRefitter
from jaxcov.errors import JaxcovError, Notice, listing, option, require_choice
from jaxcov.inference.assessment import Evidence
from jaxcov.inference.small_samples import Scaling, cluster_shares, few_clusters, jackknife_factors
from jaxcov.moments.sample import Sample
from jaxcov.moments.variance import OmegaFactor

ERROR_KINDS = ("robust", "sandwich", "jackknife", "cr2", "cohort", None)
# With fewer degrees of freedom than this, even corrected errors deserve a word.
_VERY_FEW = 10


@dataclass(frozen=True, eq=False)
class ErrorRule:
    """One choice of `se` on one set of moments: the same for a fit and for a study's replicates."""

    words: str
    scaling: Scaling | None = None  # if the errors come from people or from Omega
    df: float | None = None
    edges: tuple[int, ...] = ()  # of the groups, if they come from residuals
    corrected: bool = False
    notices: tuple[Notice, ...] = ()
    robust: bool = False

    @property
    def by_units(self) -> bool:
        """Whether the errors come from people or from Omega."""
        return self.robust or self.scaling is not None

    def complete(
        self, evidence: Evidence, spread: Callable[[np.ndarray], Any], groups: GroupSums | None
    ) -> Evidence:
        """`spread` is that from people or from Omega, and `groups` are in the same coordinates."""
        if groups is not None:
            evidence = evidence._replace(
                spread=lambda d: groups.spread(d, corrected=self.corrected)
            )
            if not self.corrected:
                return evidence
            return evidence._replace(df=groups.degrees)
        if self.df is not None:
            evidence = evidence._replace(df=lambda _, response: np.full(len(response), self.df))
        return evidence._replace(spread=spread) if self.by_units else evidence


def error_rule(problem: Problem, kind: str | None) -> ErrorRule:
    require_choice("kind of standard error", kind, ERROR_KINDS)
    moments = problem.moments
    if kind is None:
        return ErrorRule("none were asked for")
    shares = None if kind == "cohort" else cluster_shares(moments)
    if shares is not None and len(shares) == 1:
        return ErrorRule("none", notices=few_clusters(shares, ""))
    words = errors_words(kind, moments.sample)
    if isinstance(moments.variance, OmegaFactor):
        words += f", which is clustered by {len(moments.variance.steps):,} groups of people"
    df = None if shares is None else max(1 / float(shares @ shares) - 1, 1)
    wide = few_clusters(shares, "The intervals allow for that, and so are wide.")
    if kind == "robust" and moments.variance is not None:
        notes = tuple(replace(notice, warning=False) for notice in wide)
        return ErrorRule(words, df=df, notices=notes, robust=True)
    if kind == "cr2" and shares is not None and df is not None:
        words += f", corrected for their leverage, with {df:.3g} degrees of freedom"
        return ErrorRule(
            words, Scaling(units=(1 - shares) ** -0.5), df, notices=wide * (df < _VERY_FEW)
        )
    notices = few_clusters(shares, f"They tend to be too small. Use {option('se', 'cr2')}.")
    if kind == "jackknife":
        moments.known_variance()
        scaling = Scaling(jackknife_factors(moments))
        return ErrorRule(f"{words}, scaled as by the jackknife", scaling, notices=notices)
    if kind == "sandwich" and moments.variance is not None:
        return ErrorRule(words, Scaling(), notices=notices)
    return _by_cohort(problem, kind)


def errors_words(kind: str | None, sample: Sample | None) -> str:
    name = "robust" if kind == "robust" else "sandwich"
    if sample is None:
        return f"{name}, from the Omega that came with the moments"
    outline = sample.outline
    units = f"{outline.n_units:,} clusters" if outline.clustered else "person"
    return f"{name}, by {units}" + ", allowing for the first stage" * bool(outline.controls)


def _by_cohort(problem: Problem, kind: str) -> ErrorRule:
    """Hoffmann's appendix B: the fit's residuals stand in for each cohort's sampling error."""
    edges = group_edges(problem.covariances.index.group)
    if len(edges) > 2:
        if kind != "cohort" and problem.target.root.ndim == 2:
            raise JaxcovError(
                f"{option('se', kind)} by cohort needs weights that do not mix moments. Use "
                f"{option('weights', 'diagonal')}, or the sandwich."
            )
        words = f"from residuals clustered by {len(edges) - 1} cohorts"
        if kind == "cohort":
            return ErrorRule(words, edges=edges)
        return ErrorRule(f"{words}, corrected for leverage (CR2)", edges=edges, corrected=True)
    if kind not in ("robust", "sandwich"):
        raise JaxcovError(
            f"Errors by cohort need moments in several cohorts. Use {option('cohort')} or "
            f"{option('by', 'entry')}" + f", or name a {option('cluster')}" * (kind == "cr2") + "."
        )
    message = (
        "One matrix of moments says nothing of its own sampling error, so there are no standard "
        f"errors. Supply its covariance with {option('omega')}, or moments by cohort."
    )
    return ErrorRule("none", notices=(Notice("no_standard_errors", message),))


@dataclass(frozen=True, eq=False)
class Errors:
    evidence: Evidence
    rule: ErrorRule
    flags: dict[str, str] = field(default_factory=dict)


def can_score(problem: Problem) -> bool:
    """Score tests need the moments' sampling covariance, from several units or from Omega."""
    return problem.moments.variance is not None and problem.moments.n_units != 1


def fit_errors(test: ExactRefitter, kind: str | None) -> Errors:
    estimate, problem = test.estimate, test.estimate.problem
    rule = error_rule(problem, kind)

    def spread(directions: np.ndarray) -> np.ndarray:
        if rule.scaling is None:
            back = (estimate.factor @ directions).T @ estimate.factor
            return back @ test.covariance() @ back.T
        return rule.scaling.covariance_of(
            problem.moments.variance, estimate.weighted_slopes(directions)
        )

    if isinstance(factor := problem.moments.variance, OmegaFactor) and rule.by_units:
        edges = group_edges(problem.covariances.index.group)

        def degrees(directions: np.ndarray, response: np.ndarray) -> np.ndarray:
            return factor.degrees(estimate.weighted_slopes(directions) @ response.T, edges)

        return Errors(rule.complete(estimate.evidence, spread, None)._replace(df=degrees), rule)
    if not rule.edges:
        return Errors(rule.complete(estimate.evidence, spread, None), rule)
    slopes, root = estimate.jacobian(), problem.target.root
    if root.ndim == 2:
        groups = GroupSums.of(root.T @ whiten(root, slopes), estimate.residuals, rule.edges, np)
        groups = groups._replace(gram=GroupSums.of(slopes, estimate.residuals, rule.edges, np).gram)
    else:
        groups = GroupSums.of(whiten(root, slopes), root * estimate.residuals, rule.edges, np)
    alone = alone_in_a_group(slopes, rule.edges, problem.bound.names)
    geometry = estimate.geometry
    effective = 1 + groups.degrees(geometry.inverse_root, geometry.inverse_root)
    shared = ~np.isin(problem.bound.names, alone)
    notices = _cohort_notices(rule, effective[shared].min(initial=len(rule.edges) - 1), alone)
    rule = replace(rule, notices=notices)
    return Errors(
        rule.complete(estimate.evidence, spread, groups), rule, dict.fromkeys(alone, "one cohort")
    )


def alone_in_a_group(slopes: np.ndarray, edges: tuple[int, ...], names: list[str]) -> list[str]:
    touches = np.logical_or.reduceat(slopes != 0, edges[:-1])
    return [str(name) for name in np.array(names)[touches.sum(axis=0) == 1]]


def _cohort_notices(rule: ErrorRule, fewest: float, alone: list[str]) -> tuple[Notice, ...]:
    notices = []
    if not rule.corrected or fewest - 1 < _VERY_FEW:
        consequence = "The intervals allow for that, and so are wide"
        if not rule.corrected:
            consequence = f"They tend to be too small; {option('se', 'cr2')} corrects them"
        message = (
            f"The standard errors rest on {len(rule.edges) - 1} cohorts, and some in effect on "
            f"{fewest:.2g}. {consequence}. Prefer errors from the panel, or from Omega."
        )
        notices.append(Notice("few_groups", message))
    if alone:
        message = f"No clustered error for {listing(alone)}: each belongs to a single cohort."
        notices.append(Notice("one_group_only", message))
    return tuple(notices)
