"""The fit as gmmcovearn runs it, with its two kinds of standard error."""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float

from jaxcov.distance.estimate import Estimate, minimize, pose
from jaxcov.distance.estimator import report_on
from jaxcov.errors import Notice, option
from jaxcov.inference.findings import Findings
from jaxcov.moments.covariance_set import CovarianceSet
from jaxcov.moments.covariances import Centres
from jaxcov.moments.influence import Influence
from jaxcov.runtime.precision import in_float64
from jaxcov.solve.marquardt import Status
from jaxcov.stata.conventions import NumberedModel, StartingValues, starting_values

# Each line of the iteration log costs a search of its own, so the log ends here.
_LONGEST_LOG = 100
# These notices name remedies that gmmcovearn does not have.
_NOTICES_LEFT_OUT = ("far_from_normal", "small_cells")


@dataclass(frozen=True, eq=False)
class StataRun:
    """One estimate, reported under our names and under gmmcovearn's.

    Attributes:
        ours: The findings under jaxcov's names, with sandwich standard errors.
        sandwich: The same under gmmcovearn's names.
        least_squares: Those with the standard errors of gmmcovearn's first table.
        corrected: Those with the standard errors of its second table.
        log: The objective after each iteration.
    """

    choice: NumberedModel
    estimate: Estimate
    ours: Findings
    sandwich: Findings
    least_squares: Findings
    corrected: Findings
    log: list[float]


def run(moments: CovarianceSet, choice: NumberedModel, stvalue: StartingValues) -> StataRun:
    """Fit as gmmcovearn does: unconstrained, with identity weights, from one start.

    jaxcov's own starts are tried too. A lower minimum from them is reported in its place, unless
    the user chose the start, who then gets a warning.
    """
    problem = pose(choice.model, moments, constrained=False)
    bound = problem.bound
    names = choice.names(bound.grid)
    values = starting_values(list(names), stvalue)
    start = bound.coordinates(dict(zip(names.values(), values, strict=True)))
    estimate = minimize(problem, start[None])
    lowest = minimize(problem)
    notices = []
    if _is_lower(lowest, estimate):
        if stvalue is None:
            notices.append(_from_the_default_start(estimate, lowest))
            estimate = lowest
            start = lowest.starts[lowest.best]
        else:
            notices.append(_from_given_start(estimate, lowest))

    ours = report_on(estimate, "sandwich")
    kept = [notice for notice in ours.notices if notice.code not in _NOTICES_LEFT_OUT]
    ours = replace(ours, notices=(*kept, *notices))
    order = [bound.listed.index(name) for name in names.values()]
    sandwich = replace(
        ours,
        model=None,
        refitter=None,  # it knows our names for the parameters, and not these
        unconstrained=None,
        params={theirs: ours.params[name] for theirs, name in names.items()},
        flags={theirs: ours.flags[name] for theirs, name in names.items() if name in ours.flags},
        cov=np.asarray(ours.cov)[np.ix_(order, order)],
        flat=ours.flat[:, order],
    )
    # The delta method, equation (22), goes from the solver's coordinates to the parameters.
    jacobian = bound.listed_derivative(estimate.x)[order]
    least_squares = replace(sandwich, cov=jacobian @ _least_squares_cov(estimate) @ jacobian.T)
    corrected = replace(sandwich, cov=jacobian @ _corrected_cov(estimate) @ jacobian.T)
    log = _iteration_log(estimate, start)
    return StataRun(choice, estimate, ours, sandwich, least_squares, corrected, log)


def _least_squares_cov(estimate: Estimate) -> Float[np.ndarray, "coordinates coordinates"]:
    """Estimate the covariance as if the moments were independent observations with one variance.

    It is `(G'G)^-1 Q / (moments - parameters)`, where `Q` is the residual sum of squares.
    """
    root = estimate.geometry.inverse_root
    residual_df = len(estimate.fitted) - len(estimate.x)
    residual_variance = estimate.objective / residual_df if residual_df else np.nan
    return root @ root.T * residual_variance


def _corrected_cov(estimate: Estimate) -> Float[np.ndarray, "coordinates coordinates"]:
    """Estimate the covariance in Haider's form, as gmmcovearn's corrected standard errors do.

    It is the sandwich (21) of a fit weighted by the squared counts, although this fit has identity
    weights. Each person's products are taken about the fitted moments.
    """
    moments = estimate.problem.covariances
    pools = moments.pools
    sample = moments.influence.sample
    assert pools.source is not None
    # Earnings are centred on each year's own mean in its cohort, as that year's variance was.
    stratum, early, late = pools.source.T
    is_variance = early == late
    means = np.zeros((len(sample.strata), len(sample.strata.dates)))
    means[stratum[is_variance], early[is_variance]] = moments.influence.centres.first[is_variance]
    centres = Centres(
        np.ones(len(moments)), means[stratum, early], means[stratum, late], estimate.fitted
    )
    directions = estimate.geometry.inverse_root
    design = moments.counts("gmmcovearn")[:, None] * (estimate.jacobian() @ directions)
    sensitivity = np.linalg.solve(design.T @ design, design.T).T @ directions.T
    return Influence(sample, pools, centres).covariance_of(sensitivity)


def _is_lower(one: Estimate, other: Estimate) -> bool:
    """Whether `one` converged, and to a minimum that beats `other` by more than rounding."""
    rounding = 1e-6 * other.objective + 1e-20 * np.sum(other.fitted**2)
    if one.status != Status.CONVERGED:
        return False
    return other.status != Status.CONVERGED or one.objective < other.objective - rounding


def _from_the_default_start(original: Estimate, lowest: Estimate) -> Notice:
    message = (
        f"This is the lowest minimum found, with a residual SS of {lowest.objective:.7g}. From "
        f"gmmcovearn's default start the search ends at {original.objective:.7g}, so Stata may "
        "print other estimates."
    )
    return Notice("other_minimum", message, warning=False)


def _from_given_start(given: Estimate, lowest: Estimate) -> Notice:
    message = (
        f"From these starting values the search ends at a residual SS of {given.objective:.7g}, "
        f"and other starts reach a minimum of {lowest.objective:.7g}. Leave out "
        f"{option('stvalue')} to go there."
    )
    return Notice("local_minimum", message)


@in_float64
def _iteration_log(estimate: Estimate, start: Float[np.ndarray, " coordinates"]) -> list[float]:
    """List the objective after each step that was accepted.

    The solver keeps no history, so the search is run again with a limit of 1, 2, ... iterations.
    """
    problem = estimate.problem
    iterations = int(estimate.attempts.iterations[estimate.best])
    objectives = []
    for limit in range(1, min(iterations, _LONGEST_LOG) + 1):
        settings = problem.solver.settings._replace(max_iterations=np.array(limit))
        solver = replace(problem.solver, settings=settings)
        found = solver.from_starts(problem.target, start[None], solver.lower, solver.upper)
        objectives.append(float(found.objective[0]))
    objectives.append(float(estimate.attempts.objective[estimate.best]))
    return list(dict.fromkeys(objectives))  # a rejected step repeats the value before it
