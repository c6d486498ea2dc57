"""From the rows that replicates return to estimates, standard errors and p-values."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from jaxtyping import Bool, Float, Shaped

from jaxcov.distance.by_cohort import GroupSums
from jaxcov.distance.estimate import Problem
from jaxcov.distance.overidentification import newey_outcome, weighted_outcome
from jaxcov.distance.sandwich import ErrorRule
from jaxcov.inference.assessment import Assessment, Evidence, assess_each
from jaxcov.inference.delta import linearize_stack
from jaxcov.inference.diagnosis import status_words
from jaxcov.inference.hypotheses import Restricted, judge_restrictions
from jaxcov.inference.identification import snap_to_bounds
from jaxcov.models.bound import BoundModel
from jaxcov.models.expressions import parse_restrictions
from jaxcov.models.invertible import make_invertible
from jaxcov.runtime.checkpoint import Rows
from jaxcov.simulation.replicates import Fitted
from jaxcov.solve.marquardt import Status

_RELATIVE_STEP = 1e-6  # of a central difference

_Point = Float[np.ndarray, " coordinates"]
_Square = Float[np.ndarray, "coordinates coordinates"]
_ByReplicate = Float[np.ndarray, " replicates"]


@dataclass(frozen=True, eq=False)
class AssessedFits:
    """One estimator's replicates, with a column for each listed parameter."""

    names: list[str]
    values: Float[np.ndarray, "replicates parameters"]
    status: Shaped[np.ndarray, " replicates"]
    std_errors: Float[np.ndarray, "replicates parameters"]
    at_bound: Bool[np.ndarray, "replicates parameters"]
    df: Float[np.ndarray, "replicates parameters"] | None
    assessed: dict[int, Assessment]  # those that converged and have standard errors, by number
    found: Fitted

    def newey(self) -> _ByReplicate:
        """Return the p-values of Newey's test."""
        p_values = np.full(len(self.values), np.nan)
        for number, assessment in self.assessed.items():
            if assessment.newey is not None:
                p_values[number] = assessment.newey.p_value
        return p_values

    def overidentification(self) -> _ByReplicate:
        """Return the p-values of the weighted chi-square test, where the rows hold its sums."""
        p_values = np.full(len(self.values), np.nan)
        if self.found.weighted is not None:
            for number in self.assessed:
                p_values[number] = weighted_outcome(self.found.weighted[number]).p_value
        return p_values


def read_fits(
    problem: Problem, rule: ErrorRule, alone: list[str], rows: Rows, name: str
) -> AssessedFits:
    """Assess the replicates of the fit called `name`.

    `alone` names the parameters that belong to one of the groups behind the standard errors.
    """
    bound = problem.bound
    variance = problem.moments.typical_variance
    found = Fitted.from_rows(rows, name)
    invertible = make_invertible(bound, found.x)
    x = snap_to_bounds(bound, invertible, variance)

    numbers = []
    if found.factor is not None:
        numbers = np.flatnonzero(found.status == Status.CONVERGED).tolist()
    is_reflected = (found.x != invertible).any(axis=1)
    evidence = []
    for number in numbers:
        own = found.replicate(number)
        if is_reflected[number]:
            back = _reflection(bound, own.x, invertible[number])
        else:
            back = np.eye(x.shape[1])
        evidence.append(_evidence(problem, rule, own, x[number], back))
    assessments = assess_each(bound, variance, problem.structure, evidence)

    # An assessment says better which parameters are at a bound, but not every replicate has one.
    is_same_name = np.array(bound.names)[:, None] == np.array(bound.listed)
    at_bound = ((x == bound.lower) | (x == bound.upper)) @ is_same_name
    std_errors = np.full(at_bound.shape, np.nan)
    df = np.full(at_bound.shape, np.inf)
    assessed = {}
    for number, assessment in zip(numbers, assessments, strict=True):
        if alone:
            flags = dict.fromkeys(alone, "one cohort") | dict(assessment.flags)
            assessment = replace(assessment, flags=flags)
        assessed[number] = assessment
        std_errors[number] = assessment.std_errors
        at_bound[number] = [assessment.flags.get(each) == "at bound" for each in bound.listed]
        if assessment.df is not None:
            df[number] = assessment.df
    return AssessedFits(
        names=bound.listed,
        values=bound.listed_values(x),
        status=status_words(found.status),
        std_errors=std_errors,
        at_bound=at_bound,
        df=df if np.isfinite(df).any() else None,
        assessed=assessed,
        found=found,
    )


def _evidence(problem: Problem, rule: ErrorRule, own: Fitted, x: _Point, back: _Square) -> Evidence:
    """Rebuild one replicate's evidence at `x`. `back` is the solver's point's Jacobian by `x`."""
    factor = own.factor @ back
    groups = None
    if rule.edges:
        groups = GroupSums(factor.T @ own.group_gram @ factor, own.group_score @ factor)

    def meat_along(directions: Float[np.ndarray, "coordinates k"]) -> Float[np.ndarray, "k k"]:
        moves = factor @ directions
        return moves.T @ own.meat @ moves

    evidence = rule.complete(Evidence(x, factor, own.explained @ factor), meat_along, groups)
    if own.misfit is None or not own.misfit.any():
        return evidence
    n_moments = len(problem.moments)
    return evidence._replace(
        test=lambda directions: newey_outcome(own.misfit, back @ directions, n_moments)
    )


def _reflection(bound: BoundModel, raw: _Point, invertible: _Point) -> _Square:
    """Return the Jacobian of the solver's point by its `invertible` twin, which is reported."""
    identity = np.eye(len(raw))
    forward = identity.copy()
    for j in np.flatnonzero(raw != invertible):
        length = _RELATIVE_STEP * max(abs(raw[j]), abs(invertible[j]))
        step = length * identity[j]
        above, below = make_invertible(bound, np.array([raw + step, raw - step]))
        forward[:, j] = (above - below) / (2 * length)
    return np.linalg.pinv(forward)


def wald_p_values(text: str, fits: AssessedFits, released: AssessedFits | None) -> _ByReplicate:
    """Test these restrictions in each replicate. `released` are the fits without constraints."""
    restrictions = parse_restrictions(text, fits.names)

    def linearized(each: AssessedFits) -> dict[int, Restricted]:
        lines = linearize_stack(
            lambda params: [restriction(params) for restriction in restrictions],
            each.names,
            each.values,
        )
        return {number: Restricted(own, lines[number]) for number, own in each.assessed.items()}

    unconstrained = {} if released is None else linearized(released)
    p_values = np.full(len(fits.values), np.nan)
    for number, own in linearized(fits).items():
        p_values[number] = judge_restrictions(text, own, partial(unconstrained.get, number)).p_value
    return p_values
