"""From the rows that replicates return to estimates, standard errors and p-values."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Bool, Float, Int, Shaped

from jaxcov.distance.by_cohort import GroupSums
from jaxcov.distance.estimate import Problem
from jaxcov.distance.overidentification import newey_outcome, weighted_statistic
from jaxcov.distance.sandwich import ErrorRule
from jaxcov.inference.assessment import Assessment, Evidence, Minima, assess_each, standard_errors
from jaxcov.inference.delta import linearize_stack
from jaxcov.inference.diagnosis import status_words
from jaxcov.inference.hypotheses import Restricted, judge_restrictions
from jaxcov.inference.identification import snap_to_bounds
from jaxcov.models.bound import BoundModel
from jaxcov.models.expressions import parse_restrictions
from jaxcov.models.invertible import make_invertible
from jaxcov.simulation.replicates import Fitted
from jaxcov.solve.marquardt import Status

_RELATIVE_STEP = 1e-6  # of a central difference

_Point = Float[np.ndarray, " coordinates"]
_Points = Float[np.ndarray, "replicates coordinates"]
_Square = Float[np.ndarray, "coordinates coordinates"]
_ByReplicate = Float[np.ndarray, " replicates"]


class Errors(NamedTuple):
    """The standard errors of each replicate's listed parameters, with NaN where there is none."""

    std_errors: Float[np.ndarray, "replicates parameters"]
    at_bound: Bool[np.ndarray, "replicates parameters"]
    df: Float[np.ndarray, "replicates parameters"] | None


@dataclass(frozen=True, eq=False)
class AssessedFits:
    """One estimator's replicates, with a column for each listed parameter."""

    problem: Problem
    rule: ErrorRule
    alone: list[str]  # the parameters that belong to one of the groups behind the standard errors
    found: Fitted

    @property
    def names(self) -> list[str]:
        return self.problem.bound.listed

    @cached_property
    def values(self) -> Float[np.ndarray, "replicates parameters"]:
        return self.problem.bound.listed_values(self._x)

    @cached_property
    def status(self) -> Shaped[np.ndarray, " replicates"]:
        return status_words(self.found.status)

    def errors(self) -> Errors:
        bound = self.problem.bound
        numbers = self._measured
        # An assessment says better what is at a bound, but not every replicate has one.
        is_same_name = np.array(bound.names)[:, None] == np.array(bound.listed)
        at_bound = ((self._x == bound.lower) | (self._x == bound.upper)) @ is_same_name
        std_errors = np.full(at_bound.shape, np.nan)
        df = np.full(at_bound.shape, np.inf)
        if self.found.meat is not None:
            factors = self.found.factor[numbers] @ self._back[numbers]
            gradients = (self.found.explained[numbers, None] @ factors)[:, 0]
            std_errors[numbers], at_bound[numbers] = standard_errors(
                bound,
                self.problem.moments.typical_variance,
                self.problem.structure,
                Minima(self._x[numbers], factors, gradients),
                self.found.meat[numbers],
            )
            if self.rule.df is not None:
                df[numbers] = self.rule.df
        else:  # they come from the groups' residuals, if from anything
            for number, assessment in self.assessed.items():
                std_errors[number] = assessment.std_errors
                at_bound[number] = [assessment.flags.get(each) == "at bound" for each in self.names]
                if assessment.df is not None:
                    df[number] = assessment.df
        return Errors(std_errors, at_bound, df if np.isfinite(df).any() else None)

    @cached_property
    def assessed(self) -> dict[int, Assessment]:
        """The full assessments of the replicates that converged and were measured, by number."""
        problem = self.problem
        numbers = self._measured.tolist()
        evidence = [
            _evidence(problem, self.rule, self.found.replicate(i), self._x[i], self._back[i])
            for i in numbers
        ]
        variance = problem.moments.typical_variance
        assessments = assess_each(problem.bound, variance, problem.structure, evidence)
        if self.alone:
            flags = dict.fromkeys(self.alone, "one cohort")
            assessments = [replace(each, flags=flags | dict(each.flags)) for each in assessments]
        return dict(zip(numbers, assessments, strict=True))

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
            statistic, df = weighted_statistic(self.found.weighted[self._measured])
            p_values[self._measured] = scipy.special.chdtrc(df, statistic)
        return p_values

    @cached_property
    def _measured(self) -> Int[np.ndarray, " measured"]:
        """The numbers of the replicates that converged, if the rows hold more than estimates."""
        if self.found.factor is None:
            return np.zeros(0, int)
        return np.flatnonzero(self.found.status == Status.CONVERGED)

    @cached_property
    def _invertible(self) -> _Points:
        return make_invertible(self.problem.bound, self.found.x)

    @cached_property
    def _x(self) -> _Points:
        """The points that are reported."""
        variance = self.problem.moments.typical_variance
        return snap_to_bounds(self.problem.bound, self._invertible, variance)

    @cached_property
    def _back(self) -> Float[np.ndarray, "replicates coordinates coordinates"]:
        """The Jacobian of the solver's point by the one that is reported."""
        raw = self.found.x
        back = np.tile(np.eye(raw.shape[1]), (len(raw), 1, 1))
        is_reflected = (raw != self._invertible).any(axis=1)
        for number in self._measured[is_reflected[self._measured]]:
            back[number] = _reflection(self.problem.bound, raw[number], self._invertible[number])
        return back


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
