"""Starting values from the data, and the search among them."""

import itertools
from collections.abc import Mapping

import numpy as np
from jaxtyping import Bool, Float

from jaxcov.distance.prediction import LARGE, Target
from jaxcov.distance.solver import Solver
from jaxcov.errors import JaxcovError, listing, option, unknown
from jaxcov.inference.identification import undefined_at_start
from jaxcov.models.bound import BoundModel
from jaxcov.moments.covariance_set import CovarianceSet
from jaxcov.moments.moment_set import MomentSet
from jaxcov.moments.pools import taps
from jaxcov.solve.marquardt import Status

# The grid of shapes has at most this many points,
_MOST_STARTS = 24
# and a large problem goes on from only the best few.
_MOST_STARTS_IF_LARGE = 4

# Small problems also get up to this many scattered starts,
_MOST_SCATTERED = 200
# as long as their Jacobians have no more entries than this in all.
_SCATTERED_ENTRIES = 800_000
# This many of their best ends join the other starts.
_KEPT_SCATTERED = 3
# Where they are drawn, by the kind of parameter and in units of its scale.
_SCATTERED_RANGES = {"variance": (0.02, 1), "coefficient": (0, 0), "loading": (0.5, 1.6)}
# Any other kind is drawn up to this far beyond its points on the grid.
_BEYOND_GRID = 0.1

_Point = Float[np.ndarray, " k"]
_Starts = Float[np.ndarray, "starts k"]


def find_starts(
    bound: BoundModel,
    moments: MomentSet,
    solver: Solver,
    target: Target,
    given: Mapping[str, float],
) -> _Starts:
    """Find feasible starts: a grid for shapes (`rho`, MA terms), and least squares for variances.

    With `given` values there is one start, the best that has them.
    """
    variance = moments.typical_variance
    pinned = given_coordinates(bound, given)
    is_given = ~np.isnan(pinned)
    grid = feasible(bound, shape_grid(bound, variance, pinned), variance, is_given)
    is_linear = ~is_given & np.array([slot.in_variance_units for slot in bound.free])
    if not is_linear.any():
        return grid[:1] if given and is_given.all() else grid

    # Equal bounds hold the shapes at each point of the grid, while the variances are fitted.
    lower = np.where(is_linear, bound.lower, grid)
    upper = np.where(is_linear, bound.upper, grid)
    fitted = solver.from_starts(target, grid, lower, upper)
    # Stay off the bounds: with a variance at 0, the parameters that scale it have no gradient.
    starts = np.where(is_linear, 0.9 * np.asarray(fitted.x) + 0.1 * grid, grid)
    ranking = np.argsort(np.asarray(fitted.objective), kind="stable")
    if given:
        return starts[ranking[:1]]
    effort = _effort(bound, moments, solver)
    if effort > LARGE:
        return starts[np.sort(ranking[:_MOST_STARTS_IF_LARGE])]

    all_starts = [starts]
    if any(slot.kind == "loading" for slot in bound.free):
        # Variances fitted with every loading at 1 may favour the wrong component.
        all_starts.append(grid)
        if len(bound.inequalities.floor) == 0:  # with them, each start costs too much
            all_starts.append(_best_scattered(bound, solver, target, variance, effort))
    solution = closed_form(moments) if isinstance(moments, CovarianceSet) else None
    if solution is not None and set(solution) == set(bound.names):
        all_starts.append(feasible(bound, bound.coordinates(solution)[None], variance, is_given))
    return np.concatenate(all_starts)


def _effort(bound: BoundModel, moments: MomentSet, solver: Solver) -> int:
    """Count the work in one iteration, but for entry dates that the model never reads."""
    reads_entry = any(declaration.reads_entry for declaration in bound.declarations)
    if bound.reads_reports or reads_entry or not isinstance(moments, CovarianceSet):
        return solver.prediction.entries
    return len(moments) * len(taps(moments.scheme)) * len(bound.free)


def _best_scattered(
    bound: BoundModel, solver: Solver, target: Target, variance: float, effort: int
) -> _Starts:
    """Fit from many seeded draws, and return where the best few end.

    The lowest minimum may attract one in fifty. They keep `rho` within 1, since beyond it lie
    meaningless minima where it cancels an MA root.
    """
    count = min(_MOST_SCATTERED, 1 + _SCATTERED_ENTRIES // effort)
    ranges = []
    for slot in bound.free:
        around_grid = (min(slot.starts) - _BEYOND_GRID, max(slot.starts) + _BEYOND_GRID)
        ranges.append(_SCATTERED_RANGES.get(slot.kind, around_grid))
    low, high = np.array(ranges).T
    draws = np.random.default_rng(0).uniform(low, high, (count, len(ranges)))

    roots = [name for declaration in bound.declarations for name in declaration.roots]
    is_root = np.isin(bound.names, roots)
    limit = np.where(is_root, 1, np.inf)
    lower = np.clip(-limit, bound.lower, bound.upper)
    upper = np.clip(limit, bound.lower, bound.upper)
    starts = np.clip(draws * bound.scales(variance), lower, upper)
    starts = feasible(bound, starts, variance, is_root)

    found = solver.from_starts(target, starts, lower, upper)
    converged = np.asarray(found.status == Status.CONVERGED)
    best = np.argsort(found.objective[converged], kind="stable")[:_KEPT_SCATTERED]
    return np.asarray(found.x)[converged][best]


def closed_form(moments: CovarianceSet) -> dict[str, float] | None:
    """Solve `sty` as Tonetti does, from four moments of new entrants, if they exist.

    The covariance of a first period with one `j` later is `m_j = var_alpha + rho^j var_shock`,
    and `m_0` has `var_transitory` too.
    """
    pools = moments.pools
    scheme = moments.scheme
    if scheme.differences or scheme.subperiods > 1 or len(scheme.variables) > 1:
        return None
    n_pools_after_entry = np.bincount(pools.moment, pools.s != pools.entry)
    of_entrants = n_pools_after_entry == 0
    at_lag = [moments.values[of_entrants & (moments.index.lag == lag)] for lag in range(4)]
    if any(len(values) == 0 for values in at_lag):
        return None
    m0, m1, m2, m3 = (values.mean() for values in at_lag)
    if m2 == m1:
        return None
    rho = (m3 - m2) / (m2 - m1)
    if rho in (0, 1):
        return None
    var_shock = (m2 - m1) / (rho * (rho - 1))
    var_alpha = m1 - rho * var_shock
    return {
        "var_alpha": var_alpha,
        "rho": rho,
        "var_shock": var_shock,
        "var_transitory": m0 - var_alpha - var_shock,
    }


def feasible(
    bound: BoundModel, points: _Starts, variance: float, held: Bool[np.ndarray, " k"]
) -> _Starts:
    """Move each point as little as possible into the constraints, leaving `held` as it is."""
    points = np.clip(points, bound.lower, bound.upper)
    inequalities = bound.inequalities
    for point in points:
        if (inequalities.matrix @ point < inequalities.floor).any():
            point[:] = _nearest_feasible(bound, point, bound.scales(variance), held)
    return points


def _nearest_feasible(
    bound: BoundModel, point: _Point, scales: _Point, held: Bool[np.ndarray, " k"]
) -> _Point:
    """Minimise the sum of the absolute moves, in units of `scales`, that meet the inequalities.

    That is a linear program in each coordinate's move up and its move down.
    """
    from scipy.optimize import linprog

    inequalities = bound.inequalities
    rows = inequalities.matrix * scales
    slack = inequalities.matrix @ point - inequalities.floor
    lengths = np.where(rows.any(axis=1), np.linalg.norm(rows, axis=1), np.abs(slack))
    room_up = np.where(held, 0, (bound.upper - point) / scales)
    room_down = np.where(held, 0, (point - bound.lower) / scales)
    room = np.concatenate([room_up, room_down])
    solution = linprog(
        c=np.ones(len(room)),
        A_ub=np.hstack([-rows, rows]) / lengths[:, None],
        b_ub=slack / lengths,
        bounds=[(0, most) for most in room],
    )
    if not solution.success:
        broken = listing(np.array(inequalities.labels)[slack < 0], 2)
        raise JaxcovError(
            f"The fixed values, bounds and starts contradict a non-negative variance: {broken}. "
            f"Change them, or fit with {option('unconstrained', True)}."
        )
    up, down = np.split(solution.x, 2)
    return np.clip(point + (up - down) * scales, bound.lower, bound.upper)


def given_coordinates(bound: BoundModel, given: Mapping[str, float]) -> _Point:
    """Check the user's starts, and return them as coordinates, with NaN where none was given."""
    for name in given:
        if name in bound.fixed:
            raise JaxcovError(f"{name} is fixed, so it takes no start. Remove one of the two.")
        if name not in bound.names:
            raise unknown("free parameter", name, bound.names)
    values = np.array([given.get(name, np.nan) for name in bound.names])
    lower = bound.to_parameters(bound.lower)
    upper = bound.to_parameters(bound.upper)
    outside = np.flatnonzero((values < lower) | (values > upper))
    if len(outside) > 0:
        i = outside[0]
        raise JaxcovError(
            f"The start for {bound.names[i]}, {values[i]:g}, is outside its bounds "
            f"{lower[i]:g}:{upper[i]:g}. Move it, or fit with {option('unconstrained', True)}."
        )
    return bound.to_coordinates(values)


def shape_grid(bound: BoundModel, variance: float, pinned: _Point) -> _Starts:
    """Combine the parameters' candidate starts. One that is not NaN in `pinned` has only that.

    A `rho` by group starts at one value in all of its groups.
    """
    roots = {name for declaration in bound.declarations for name in declaration.roots}
    candidates = {}
    keys = []
    for slot, given in zip(bound.free, pinned, strict=True):
        key = slot.name
        if not np.isnan(given):
            candidates[key] = np.array([given])
        elif slot.in_variance_units:
            candidates[key] = np.array(slot.starts) * variance
        else:
            if slot.name in roots:
                key = slot.name.partition("[")[0] + "[...]"
            candidates[key] = np.array(slot.starts)
        keys.append(key)
    columns = [list(candidates).index(key) for key in keys]
    grid = _combinations(list(candidates.values()))[:, columns]
    within_bounds = np.clip(grid, bound.lower, bound.upper)
    is_defined = np.array([not bound.undefined(point) for point in within_bounds])
    if not is_defined.any():
        raise undefined_at_start(bound, within_bounds[0])
    return grid[is_defined]


def _combinations(candidates: list[Float[np.ndarray, " values"]]) -> _Starts:
    n_combinations = np.prod([len(values) for values in candidates], dtype=float)
    if n_combinations <= _MOST_STARTS:
        return np.array(list(itertools.product(*candidates)))
    # Too many to cross, so each parameter goes through its candidates in its own order.
    random = np.random.default_rng(0)
    columns = [random.permutation(np.resize(values, _MOST_STARTS)) for values in candidates]
    return np.column_stack(columns)
