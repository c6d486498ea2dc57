"""Starting values from the data, and the search among them."""

import itertools
from collections.abc import Mapping

import numpy as np

from jaxcov.distance.prediction import LARGE, Target
from jaxcov.distance.solver import Solver
from jaxcov.errors import JaxcovError, listing, option, unknown
from jaxcov.models.bound import BoundModel
from jaxcov.moments.covariance_set import CovarianceSet
from jaxcov.moments.pools import taps
from jaxcov.solve.marquardt import Status

_MOST_STARTS = 24
_MOST_STARTS_IF_LARGE = 4
# Small problems also get scattered starts: this many, if their Jacobians have few enough entries.
_MOST_SCATTERED, _SCATTERED_ENTRIES, _KEPT_SCATTERED = 200, 800_000, 3


def find_starts(
    bound: BoundModel,
    moments: CovarianceSet,
    solver: Solver,
    target: Target,
    given: Mapping[str, float],
) -> np.ndarray:
    """Feasible starts: a grid for the shapes (`rho`, MA terms), and least squares for variances.

    With `given` values there is one start, the best that has them.
    """
    variance = moments.typical_variance
    pinned = given_coordinates(bound, given)
    free = np.isnan(pinned)
    grid = feasible(bound, shape_grid(bound, variance, pinned), variance, ~free)
    linear = free & np.array([slot.in_variance_units for slot in bound.free])
    if not linear.any():
        return grid[:1] if given and not free.any() else grid
    fitted = solver.from_starts(
        target, grid, np.where(linear, bound.lower, grid), np.where(linear, bound.upper, grid)
    )
    # Stay off the bounds: with a variance at 0, the parameters that scale it have no gradient.
    starts = np.where(linear, 0.9 * np.asarray(fitted.x) + 0.1 * grid, grid)
    ranking = np.argsort(np.asarray(fitted.objective), kind="stable")
    if given:
        return starts[ranking[:1]]
    effort = _effort(bound, moments, solver)
    if effort > LARGE:
        return starts[np.sort(ranking[:_MOST_STARTS_IF_LARGE])]
    more = [starts]
    if any(slot.kind == "loading" for slot in bound.free):
        # Variances fitted with every loading at 1 may favour the wrong component.
        more.append(grid)
        if not len(bound.inequalities.floor):  # with them, each start costs too much
            more.append(_best_scattered(bound, solver, target, variance, effort))
    closed = closed_form(moments)
    if closed and set(closed) == set(bound.names):
        more.append(feasible(bound, bound.coordinates(closed)[None], variance, ~free))
    return np.concatenate(more)


def _effort(bound: BoundModel, moments: CovarianceSet, solver: Solver) -> int:
    """The work in one iteration, but for entry dates that the model never reads."""
    if bound.reads_reports or any(declaration.reads_entry for declaration in bound.declarations):
        return solver.distance.entries
    return len(moments) * len(taps(moments.scheme)) * len(bound.free)


def _best_scattered(
    bound: BoundModel, solver: Solver, target: Target, variance: float, effort: int
) -> np.ndarray:
    """Where the best few of many seeded draws end. The lowest minimum may attract one in fifty.

    They keep `rho` within 1, since beyond it lie meaningless minima where it cancels an MA root.
    """
    count = min(_MOST_SCATTERED, 1 + _SCATTERED_ENTRIES // effort)
    ranges = {"variance": (0.02, 1), "coefficient": (0, 0), "loading": (0.5, 1.6)}
    spans = [ranges.get(s.kind, (min(s.starts) - 0.1, max(s.starts) + 0.1)) for s in bound.free]
    low, high = np.array(spans).T
    draws = np.random.default_rng(0).uniform(low, high, (count, len(spans)))
    is_root = np.isin(
        bound.names, [name for declaration in bound.declarations for name in declaration.roots]
    )
    limit = np.where(is_root, 1, np.inf)
    lower, upper = (np.clip(side * limit, bound.lower, bound.upper) for side in (-1, 1))
    draws = np.clip(draws * bound.scales(variance), lower, upper)
    found = solver.from_starts(target, feasible(bound, draws, variance, is_root), lower, upper)
    converged = np.asarray(found.status == Status.CONVERGED)
    best = np.argsort(found.objective[converged], kind="stable")[:_KEPT_SCATTERED]
    return np.asarray(found.x)[converged][best]


def closed_form(moments: CovarianceSet) -> dict[str, float] | None:
    """Tonetti's solution of `sty` from four moments of new entrants, if they exist."""
    pools, scheme = moments.pools, moments.scheme
    if scheme.differences or scheme.subperiods > 1 or len(scheme.variables) > 1:
        return None
    entrants = np.bincount(pools.moment, pools.s != pools.entry) == 0
    at_lag = [moments.values[entrants & (moments.index.lag == lag)] for lag in range(4)]
    if not all(len(values) for values in at_lag):
        return None
    m0, m1, m2, m3 = (values.mean() for values in at_lag)
    if m2 == m1 or (rho := (m3 - m2) / (m2 - m1)) in (0, 1):
        return None
    shock = (m2 - m1) / (rho * (rho - 1))
    alpha = m1 - rho * shock
    return {
        "var_alpha": alpha,
        "rho": rho,
        "var_shock": shock,
        "var_transitory": m0 - alpha - shock,
    }


def feasible(
    bound: BoundModel, points: np.ndarray, variance: float, held: np.ndarray
) -> np.ndarray:
    """Move each point as little as possible into the constraints, leaving `held` as it is."""
    points = np.clip(points, bound.lower, bound.upper)
    rules = bound.inequalities
    for point in points:
        if (rules.matrix @ point < rules.floor).any():
            point[:] = _nearest_feasible(bound, point, bound.scales(variance), held)
    return points


def _nearest_feasible(
    bound: BoundModel, point: np.ndarray, scales: np.ndarray, held: np.ndarray
) -> np.ndarray:
    from scipy.optimize import linprog

    rules = bound.inequalities
    rows, slack = rules.matrix * scales, rules.matrix @ point - rules.floor
    lengths = np.where(rows.any(axis=1), np.linalg.norm(rows, axis=1), np.abs(slack))
    room = np.concatenate([bound.upper - point, point - bound.lower]) / np.tile(scales, 2)
    solution = linprog(  # over moves up and moves down
        np.ones(len(room)),
        np.hstack([-rows, rows]) / lengths[:, None],
        slack / lengths,
        bounds=[
            (0, 0 if fixed else top) for top, fixed in zip(room, np.tile(held, 2), strict=True)
        ],
    )
    if not solution.success:
        broken = listing(np.array(rules.labels)[slack < 0], 2)
        raise JaxcovError(
            f"The fixed values, bounds and starts contradict a non-negative variance: {broken}. "
            f"Change them, or fit with {option('unconstrained', True)}."
        )
    up, down = np.split(solution.x, 2)
    return np.clip(point + (up - down) * scales, bound.lower, bound.upper)


def given_coordinates(bound: BoundModel, given: Mapping[str, float]) -> np.ndarray:
    """NaN where no start was given."""
    for name in given:
        if name in bound.fixed:
            raise JaxcovError(f"{name} is fixed, so it takes no start. Remove one of the two.")
        if name not in bound.names:
            raise unknown("free parameter", name, bound.names)
    values = np.array([given.get(name, np.nan) for name in bound.names])
    lower, upper = bound.to_parameters(bound.lower), bound.to_parameters(bound.upper)
    for i in np.flatnonzero((values < lower) | (values > upper)):
        raise JaxcovError(
            f"The start for {bound.names[i]}, {values[i]:g}, is outside its bounds "
            f"{lower[i]:g}:{upper[i]:g}. Move it, or fit with {option('unconstrained', True)}."
        )
    return bound.to_coordinates(values)


def shape_grid(bound: BoundModel, variance: float, pinned: np.ndarray) -> np.ndarray:
    candidates = [
        np.array(slot.starts) * (variance if slot.in_variance_units else 1) if np.isnan(v) else [v]
        for slot, v in zip(bound.free, pinned, strict=True)
    ]
    if np.prod([len(each) for each in candidates], dtype=float) <= _MOST_STARTS:
        return np.array(list(itertools.product(*candidates)))
    # Too many to cross, so each parameter goes through its candidates in its own order.
    random = np.random.default_rng(0)
    return np.column_stack([random.permutation(np.resize(c, _MOST_STARTS)) for c in candidates])
