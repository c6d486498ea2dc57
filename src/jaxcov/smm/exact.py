"""A fit to targets that the model predicts exactly. It is minimum distance, with no simulation."""

from __future__ import annotations

from dataclasses import replace
from functools import cache, partial

import numpy as np
from jaxtyping import Float, Int

from jaxcov.distance.estimate import Problem, minimize, problem_of, whole_look
from jaxcov.distance.estimator import report_on
from jaxcov.distance.prediction import Target
from jaxcov.errors import JaxcovError, Notice, listing, option
from jaxcov.facts.polynomials import NoPolynomialError
from jaxcov.facts.target_groups import Columns
from jaxcov.facts.target_names import as_own_moment
from jaxcov.facts.targets import FactMoments
from jaxcov.inference.findings import Findings
from jaxcov.inference.identification import generic_point
from jaxcov.methods import Request, SimulatedMoments, given_options
from jaxcov.models.bound import BoundModel
from jaxcov.models.declaration import Floor
from jaxcov.models.model import Model
from jaxcov.moments.views import take
from jaxcov.people.gathering import gathered
from jaxcov.people.histories import Histories, People
from jaxcov.simulation.design import Design, copied_design
from jaxcov.simulation.truth import Truth
from jaxcov.smm.cumulants import laws_of
from jaxcov.smm.gaps import Weighted
from jaxcov.smm.matching import Matching
from jaxcov.smm.posing import bind_to_targets, with_means_checked, without_errors
from jaxcov.smm.products import ProductPrediction, StrataOf, means_of, shares_of

# How far a parameter stays from where the moments, or the process, cease to exist.
_MARGIN_OF_DF = 0.05
_MARGIN_OF_PERSISTENCE = 1e-3


def exact_problem(
    model: Model, matching: Matching, weighted: Weighted, request: Request
) -> Problem | None:
    """Set the fit up, or give None if the model can predict some target only by simulation."""
    targets = weighted.moments
    if not isinstance(targets, FactMoments):
        return None
    order = order_of(targets)
    if order is None:
        return None
    people, strata_of, design = _people_behind(targets, matching)
    bound, cells = bind_to_targets(model, design, targets, request)
    is_known = all(order <= law.highest_order for law in laws_of(bound).values())
    if bound.has_simulators or not is_known:
        return None

    targets = with_means_checked(targets, bound, request)
    assert isinstance(targets, FactMoments)
    bound = _where_moments_exist(bound, order)
    generic = Truth(design, bound, cells, generic_point(bound, targets.typical_variance))
    moments = [as_own_moment(target) for target in targets.facts]
    shares = shares_of(moments, people, strata_of, len(design.reach))
    prediction = ProductPrediction.of(generic, Columns.of(people.outline), moments, shares)
    target = Target(targets.values, weighted.root)
    most = request.options.max_iterations
    look = cache(partial(whole_look, prediction, generic.x, target.root))
    return problem_of(model, targets, weighted.weights, bound, prediction, target, most, look)


def order_of(targets: FactMoments) -> int | None:
    """Count the factors in the longest product behind any target. None if one is no polynomial."""
    try:
        means = [mean for target in targets.facts for mean in means_of(as_own_moment(target))]
    except NoPolynomialError:
        return None
    return max((len(factors) for mean in means for factors in mean), default=0)


def _people_behind(targets: FactMoments, matching: Matching) -> tuple[People, StrataOf, Design]:
    """Give the targets' people, a way to find their strata, and a design with those strata.

    A few people stand for the rest in the design, so a register need not fit in memory.
    """
    if targets.sample is None:
        design = matching.design(1)
        return design.histories(np.zeros((1, len(design.waves)))), _one_stratum, design
    people = targets.known_people("Predicting their moments")
    if people.outline.covariates:  # each of their paths makes a stratum
        everyone = people.in_memory("Predicting moments from people's covariates")
        design = copied_design(everyone, None)
        return everyone, lambda _: design.stratum, design
    strata_of = targets.sample.strata.of_people
    few = gathered(list(people.map(partial(_first_seen, strata_of), "Finding the strata")))
    return people, strata_of, copied_design(few, None)


def _one_stratum(histories: Histories) -> Int[np.ndarray, " people"]:
    return np.zeros(len(histories.y), int)


def _first_seen(strata_of: StrataOf, histories: Histories) -> Histories:
    """Keep, for each stratum and column, the first person who is seen there."""
    stratum = strata_of(histories)
    is_kept = np.zeros(len(stratum), bool)
    for column in histories.y.T:
        (seen,) = np.nonzero(~np.isnan(column))
        _, first = np.unique(stratum[seen], return_index=True)
        is_kept[seen[first]] = True
    bare = replace(histories, cluster=None, weight=None, first_stage=None)
    return take(bare, np.flatnonzero(is_kept))


def _where_moments_exist(bound: BoundModel, order: int) -> BoundModel:
    """Keep a t's degrees of freedom above the targets' order, and GARCH's two terms below 1."""
    lower = bound.lower.copy()
    declarations = list(bound.declarations)
    for term, law in laws_of(bound).items():
        distribution = bound.declarations[term].distribution
        assert distribution is not None
        first, *others = distribution.names
        if law.family == "t":
            most = bound.constant.get(first, np.inf)
            if first in bound.position:
                coordinate = bound.position[first]
                most = bound.upper[coordinate]
                lower[coordinate] = max(lower[coordinate], order + _MARGIN_OF_DF)
            if most < order + _MARGIN_OF_DF:
                raise JaxcovError(
                    f"With {first} at {most:g} or less, a t has no moments of order {order}, which "
                    "the targets need. Raise it, or match shares and quantiles."
                )
        if law.family == "garch":
            most = 1 - _MARGIN_OF_PERSISTENCE
            label = f"{first} + {others[0]} - {most:g}"
            floor = Floor(label, (first, others[0]), -np.ones(2), most)
            floors = [*declarations[term].floors, floor]
            declarations[term] = replace(declarations[term], floors=floors)
    return replace(bound, lower=lower, declarations=tuple(declarations))


def fit_exactly(problem: Problem, method: SimulatedMoments, request: Request) -> Findings:
    """Solve an `exact_problem`, and report on it as minimum distance does."""
    options = request.options
    targets = problem.moments
    assert isinstance(targets, FactMoments)
    has_errors = targets.variance is not None
    estimate = minimize(problem)
    found = report_on(estimate, options.se if has_errors else None, options.intervals)

    errors = found.errors
    notices = [*found.notices]
    if found.cov is not None:
        notices += heavy_tails(problem.bound, estimate.x, order_of(targets) or 0)
    if not has_errors:
        errors = "none"
        notices.append(without_errors(problem.weights))
    elif targets.people is None and options.se:
        errors = "sandwich, from the targets' own; the targets are taken as uncorrelated"
    if targets.people and targets.people.outline.has_reports and problem.bound.reads_reports:
        message = "The targets are predicted with experience dated from entry, not as reported."
        notices.append(Notice("dated_experience", message, warning=False))
    unused = [
        option(name) for name in ("device", "client", "checkpoint") if name in given_options(method)
    ]
    if unused:
        message = f"Nothing was simulated, so the fit itself had no use for {listing(unused)}."
        notices.append(Notice("not_simulated", message, warning=False))
    return replace(
        found,
        method=SimulatedMoments.name,
        estimator=f"moments predicted exactly, {problem.weights} weights",
        errors=errors,
        notices=tuple(notices),
        simulation_error=np.zeros(len(targets)),
    )


def heavy_tails(bound: BoundModel, x: Float[np.ndarray, " k"], order: int) -> list[Notice]:
    """Warn if the fitted shocks give products of this order no finite sampling variance."""
    values = bound.values(x)
    parts = []
    for term, law in laws_of(bound).items():
        declaration = bound.declarations[term]
        assert declaration.distribution is not None
        own = [float(values[name]) for name in declaration.distribution.names]
        if not law.has_moment(own, 2 * order):
            parts.append(declaration.part)
    if not parts:
        return []
    message = (
        f"As fitted, the {listing(parts)} shocks have no finite moment of order {2 * order}, on "
        f"which the standard errors of products of order {order} rest. The intervals may then be "
        "too short. Targets such as size_corr[1] and within_10[1] need no such moment."
    )
    return [Notice("heavy_tails", message)]
