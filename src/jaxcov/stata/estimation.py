"""The fit as gmmcovearn runs it, with its two kinds of standard error."""

from dataclasses import dataclass, replace

import numpy as np

from jaxcov.errors import Notice, option
from jaxcov.inference.estimate import Estimate, minimize, pose
from jaxcov.inference.findings import Findings
from jaxcov.inference.fitting import report_on
from jaxcov.moments.covariances import Centres
from jaxcov.moments.influence import Influence
from jaxcov.moments.moment_set import MomentSet
from jaxcov.runtime.precision import in_float64
from jaxcov.solve.marquardt import Status
from jaxcov.stata.conventions import Choice, starting_values

_LONGEST_LOG = 100


@dataclass(frozen=True, eq=False)
class StataRun:
    """One estimate under gmmcovearn's names, with each kind of error, and under ours."""

    choice: Choice
    estimate: Estimate
    ours: Findings
    sandwich: Findings
    least_squares: Findings
    corrected: Findings
    log: list[float]


def run(moments: MomentSet, choice: Choice, stvalue: object) -> StataRun:
    problem = pose(choice.model, moments, constrained=False)
    bound = problem.bound
    names = choice.names(bound.grid)
    values = starting_values(list(names), stvalue)  # type: ignore[arg-type]
    start = bound.coordinates(dict(zip(names.values(), values, strict=True)))
    estimate, lowest = minimize(problem, start[None]), minimize(problem)
    notices = []
    if _is_lower(lowest, estimate) and stvalue is None:
        notices = [_from_the_default_start(estimate, lowest)]
        estimate, start = lowest, lowest.starts[lowest.best]
    elif _is_lower(lowest, estimate):
        notices = [_from_given_start(estimate, lowest)]
    ours = report_on(estimate, "sandwich")
    # These two name remedies that gmmcovearn does not have.
    kept = (n for n in ours.notices if n.code not in ("far_from_normal", "small_cells"))
    ours = replace(ours, notices=(*kept, *notices))
    order = [bound.listed.index(name) for name in names.values()]
    derivative = bound.listed_derivative(estimate.x)[order]
    sandwich = replace(
        ours,
        model=None,
        params={theirs: ours.params[name] for theirs, name in names.items()},
        flags={theirs: ours.flags[name] for theirs, name in names.items() if name in ours.flags},
        cov=np.asarray(ours.cov)[np.ix_(order, order)],
        flat=ours.flat[:, order],
    )
    least_squares, corrected = (
        replace(sandwich, cov=derivative @ cov @ derivative.T)
        for cov in (_least_squares_cov(estimate), _corrected_cov(estimate))
    )
    return StataRun(
        choice, estimate, ours, sandwich, least_squares, corrected, _log(estimate, start)
    )


def _least_squares_cov(estimate: Estimate) -> np.ndarray:
    """As if the moments were independent observations with one variance."""
    root, spare = estimate.geometry.inverse_root, len(estimate.fitted) - len(estimate.x)
    return root @ root.T * (estimate.objective / spare if spare else np.nan)


def _corrected_cov(estimate: Estimate) -> np.ndarray:
    """Haider's form: the sandwich of a fit weighted by the squared counts, not of this one."""
    moments, directions = estimate.problem.moments, estimate.geometry.inverse_root
    pools, sample = moments.pools, moments.influence.sample
    assert pools.source is not None
    # Each year's own mean in its cohort, which its variance was taken about.
    means = np.zeros((len(sample.strata), len(sample.strata.dates)))
    stratum, i, j = pools.source.T
    means[stratum[i == j], i[i == j]] = moments.influence.centres.first[i == j]
    centres = Centres(np.ones(len(moments)), means[stratum, i], means[stratum, j], estimate.fitted)
    design = moments.counts("gmmcovearn")[:, None] * (estimate.jacobian() @ directions)
    response = np.linalg.solve(design.T @ design, design.T).T @ directions.T
    return Influence(sample, pools, centres).covariance_of(response)


def _is_lower(one: Estimate, other: Estimate) -> bool:
    """Whether `one` is a minimum, and a better one."""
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
def _log(estimate: Estimate, start: np.ndarray) -> list[float]:
    """The objective after each step taken. The solver keeps no history, so it is cut short anew."""
    problem, log = estimate.problem, []
    for limit in range(1, min(int(estimate.attempts.iterations[estimate.best]), _LONGEST_LOG) + 1):
        settings = problem.solver.settings._replace(max_iterations=np.array(limit))
        solver = replace(problem.solver, settings=settings)
        found = solver.from_starts(problem.target, start[None], solver.lower, solver.upper)
        log.append(float(found.objective[0]))
    return list(dict.fromkeys([*log, float(estimate.attempts.objective[estimate.best])]))
