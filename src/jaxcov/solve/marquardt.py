"""One iteration of Gauss-Newton with Levenberg-Marquardt damping, for one problem.

For residuals `r` with the Jacobian `J`, each step `d` minimises

    2 d'J'r + d'(J'J + damping D^2) d

within the limits, where `D` is diagonal and holds the lengths of the columns of `J`. The damping
falls while the objective `r'r` follows that quadratic, and rises when it does not.
"""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxcov.solve.quadratic import QuadraticProgram, improve

# A search has converged when a further step is expected to lower the objective by less than this
# share of it.
TOLERANCE = 1e-12
_EPS = float(jnp.finfo(jnp.float64).eps)

# The damping is in units where the diagonal of J'J is at most 1. It starts almost as Gauss-Newton.
_FIRST_DAMPING = 1e-4
# This keeps a singular J'J positive definite, above its rounding error.
_LEAST_DAMPING = 1e-13
# With this much, a step is lost in rounding, and the search has stalled.
_MOST_DAMPING = 1e14
# With less damping than this, a small step is evidence of a minimum and not of caution.
_NEGLIGIBLE_DAMPING = 1e-10

# The gain is the fall in the objective, as a share of the fall that was expected. These are the
# usual limits of trust-region methods: damping falls above the first, and rises below the second.
_GOOD_GAIN = 0.75
_POOR_GAIN = 0.25
# At a minimum, the residuals are this near to a right angle with each free column of J.
_MOST_COSINE = 1e-5

# A Hessian from secants is renewed if it is so many steps old,
_OLD_HESSIAN = 15
# and the expected fall is still more than this share of the one before.
_SLOW_PROGRESS = 0.3


class Status(enum.IntEnum):
    """How a search ended."""

    RUNNING = 0
    CONVERGED = 1
    TOO_MANY_ITERATIONS = 2
    STALLED = 3
    NOT_FINITE = 4
    RAN_OFF = 5  # the lowest point is at infinity; only a caller can know that


class Evaluation(NamedTuple):
    """The objective `r'r` at a point, half its gradient, `J'r`, and half its Hessian, as `J'J`."""

    objective: Float[Array, ""]
    gradient: Float[Array, " size"]
    hessian: Float[Array, "size size"]
    # The squared length of the data, which sets the rounding error of the objective.
    magnitude: Float[Array, ""]


class Limits(NamedTuple):
    """The feasible points: `lower <= x <= upper` and `matrix @ x >= floor`."""

    lower: Float[Array, " size"]
    upper: Float[Array, " size"]
    matrix: Float[Array, "inequalities size"]
    floor: Float[Array, " inequalities"]


class Iterate(NamedTuple):
    """The state of one search, between two evaluations."""

    x: Float[Array, " size"]  # the best point so far
    at_x: Evaluation
    scale: Float[Array, " size"]  # the greatest length that each column of J has had
    damping: Float[Array, ""]
    held: Float[Array, " size"]  # with `tight`, the working set of the last `Step`
    tight: Bool[Array, " inequalities"]
    trial: Float[Array, " size"]  # the point to evaluate next
    expected: Float[Array, ""]  # the fall in the objective that the quadratic promises there
    curvature: Float[Array, ""]  # along the step to the trial
    age: Int[Array, ""]  # steps since the Hessian was exact
    wants_hessian: Bool[Array, ""]  # whether the trial's evaluation must include one
    iterations: Int[Array, ""]
    status: Int[Array, ""]


def begin(
    start: Float[Array, " size"], limits: Limits, hessian: Float[Array, "size size"] | None
) -> Iterate:
    """Set up a search whose first trial is `start`.

    With the `hessian` of a nearby problem, unless that is NaN, the first steps need only gradients.
    """
    size = len(start)
    zero = jnp.zeros(())
    count = jnp.zeros((), jnp.int32)
    if hessian is None:
        guess = jnp.zeros((size, size))
        has_guess = jnp.array(False)
    else:
        guess = hessian
        has_guess = jnp.isfinite(hessian[0, 0])
    return Iterate(
        x=start,
        at_x=Evaluation(zero + jnp.inf, jnp.zeros(size), guess, zero),
        scale=jnp.zeros(size),
        damping=zero + jnp.where(has_guess, _NEGLIGIBLE_DAMPING, _FIRST_DAMPING),
        held=jnp.where(start <= limits.lower, -1.0, jnp.where(start >= limits.upper, 1.0, 0.0)),
        tight=jnp.zeros(len(limits.floor), bool),
        trial=start,
        expected=zero,
        curvature=zero,
        age=count,
        wants_hessian=~has_guess,
        iterations=count,
        status=count,
    )


def advance(
    old: Iterate,
    found: Evaluation,
    limits: Limits,
    max_iterations: Int[Array, ""],
    reuse_hessian: bool,
    rank: int | None = None,
    tolerance: Float[Array, ""] | float = TOLERANCE,
) -> Iterate:
    """Judge the trial point by what was `found` there, and choose the next one.

    `rank` is that of the limits' matrix, if it is known.
    """
    if reuse_hessian:
        hessian = jnp.where(old.wants_hessian, found.hessian, _secant_update(old, found))
        found = found._replace(hessian=hessian)

    # Accept the trial unless the objective rose by more than rounding.
    finite = jnp.isfinite(found.objective + found.gradient.sum() + jnp.trace(found.hessian))
    fall = old.at_x.objective - found.objective
    rounding = rounding_error(found)
    accepted = finite & (fall >= -rounding)
    measurable = old.expected > 10 * rounding
    gain = jnp.where(measurable, fall / old.expected, 1.0)
    x = jnp.where(accepted, old.trial, old.x)
    at_x = Evaluation(*(jnp.where(accepted, a, b) for a, b in zip(found, old.at_x, strict=True)))
    age = jnp.where(accepted, jnp.where(old.wants_hessian, 0, old.age + 1), old.age)

    # Propose the next. A step that failed on an old Hessian calls for a new one, not for damping.
    renew = ~accepted & (age > 0)
    damping = jnp.where(renew, old.damping, _next_damping(old, accepted, gain))
    scale = jnp.maximum(old.scale, jnp.sqrt(jnp.abs(jnp.diag(at_x.hessian))))
    now = old._replace(x=x, at_x=at_x, scale=scale, damping=damping)
    new, optimal = _propose(now, limits, reuse_hessian, rank)

    # A small step means convergence, unless it is small only because it is damped. Damping that
    # the last step showed to be needed stands in for curvature that J'J lacks.
    small = optimal & (new.expected <= tolerance * at_x.objective + rounding_error(at_x))
    needs_damping = ~accepted | (gain < _GOOD_GAIN)
    damped_gradient = jnp.abs(new.trial - x) * scale * damping
    cosines = damped_gradient / jnp.sqrt(at_x.objective + rounding_error(at_x))
    undamped = damping <= _NEGLIGIBLE_DAMPING
    converged = small & (undamped | (needs_damping & (cosines.max() < _MOST_COSINE)))
    too_cautious = small & accepted & ~needs_damping
    iterations = old.iterations + 1
    status = jnp.select(
        [
            ~jnp.isfinite(at_x.objective),
            converged & ~renew,
            damping >= _MOST_DAMPING,
            iterations >= max_iterations,
        ],
        [Status.NOT_FINITE, Status.CONVERGED, Status.STALLED, Status.TOO_MANY_ITERATIONS],
        Status.RUNNING,
    )

    # A new J'J costs many gradients, and forgets the curvature that the secants have learnt.
    slow = (new.expected > _SLOW_PROGRESS * old.expected) & (age >= _OLD_HESSIAN)
    return new._replace(
        damping=jnp.where(too_cautious, jnp.maximum(damping * 1e-3, _LEAST_DAMPING), damping),
        trial=jnp.where(renew, x, new.trial),
        expected=jnp.where(renew, 0, new.expected),
        age=age,
        wants_hessian=renew | slow | ~accepted | (not reuse_hessian),
        iterations=iterations,
        status=status.astype(jnp.int32),
    )


def rounding_error(at: Evaluation) -> Float[Array, ""]:
    """Estimate the rounding error of the objective.

    The residuals have an error `e` of a few times `eps` times the data, so `r'r` has an error of
    `2 r'e + e'e`. The second term, which is all that an exact fit has, is taken generously.
    """
    return 4 * _EPS * jnp.sqrt(at.magnitude * at.objective) + (64 * _EPS) ** 2 * at.magnitude


def _next_damping(
    old: Iterate, accepted: Bool[Array, ""], gain: Float[Array, ""]
) -> Float[Array, ""]:
    """Lower the damping tenfold after a good step, and raise it after a poor or rejected one.

    A step's length is about proportional to `1 / (curvature + damping)`. So adding the curvature
    halves a step even from no damping, where multiplying alone would take many tries.
    """
    after_poor_step = 2 * old.damping + old.curvature / 2
    after_rejection = 4 * old.damping + old.curvature
    raised = jnp.where(accepted, after_poor_step, after_rejection)
    lowered = jnp.where(gain > _GOOD_GAIN, old.damping / 10, old.damping)
    moved = (old.trial != old.x).any()
    went_well = accepted & (gain > _POOR_GAIN)
    damping = jnp.where(went_well, jnp.where(moved, lowered, old.damping), raised)
    # The curvature is NaN if the damped Hessian was not positive definite.
    return jnp.clip(jnp.where(jnp.isnan(damping), 100 * old.damping, damping), _LEAST_DAMPING)


def _secant_update(old: Iterate, found: Evaluation) -> Float[Array, "size size"]:
    """Find the nearest Hessian that explains the change `y` in the gradient over the step `s`.

    This is the BFGS update, `H + y y' / y's - H s s'H / s'H s`. It is skipped if the curvature
    along the step is below a tenth of what `H` says, which keeps `H` safely positive definite.
    """
    hessian = old.at_x.hessian
    step = old.trial - old.x
    change = found.gradient - old.at_x.gradient
    predicted_change = hessian @ step
    curvature = change @ step
    predicted_curvature = predicted_change @ step
    updated = (
        hessian
        + jnp.outer(change, change) / curvature
        - jnp.outer(predicted_change, predicted_change) / predicted_curvature
    )
    is_safe = (curvature > 0.1 * predicted_curvature) & (predicted_curvature > 0)
    return jnp.where(is_safe, updated, hessian)


def _propose(
    now: Iterate, limits: Limits, thorough: bool, rank: int | None
) -> tuple[Iterate, Bool[Array, ""]]:
    """Choose the next trial, and say whether it is the damped quadratic's exact minimum.

    The quadratic is solved in units where every column of J has length at most 1. With only
    bounds, and unless it must be `thorough`, one pass of the active-set method is taken.
    """
    x = now.x
    size = len(x)
    scale = jnp.where(now.scale > 0, now.scale, jnp.maximum(now.scale.max(), 1e-150))
    hessian = now.at_x.hessian / scale / scale[:, None]
    gradient = now.at_x.gradient / scale
    rows = limits.matrix / scale
    lengths = jnp.linalg.norm(rows, axis=1)
    slack = (limits.matrix @ x - limits.floor) / lengths
    n_inequalities = len(slack)
    problem = QuadraticProgram(
        hessian=hessian + now.damping * jnp.eye(size),
        gradient=gradient,
        lower=(limits.lower - x) * scale,
        upper=(limits.upper - x) * scale,
        rows=rows / lengths[:, None],
        slack=slack,
        most_tight=min(n_inequalities, size) if rank is None else rank,
    )

    # The working set came with the last trial, which may have been rejected. Keep what binds at x.
    held = jnp.where(x == jnp.where(now.held < 0, limits.lower, limits.upper), now.held, 0)
    slack_rounding = 1e-12 * (jnp.abs(limits.matrix) @ jnp.abs(x)) / lengths
    tight = now.tight & (slack <= slack_rounding)
    # The limit on passes only guards against cycling.
    passes = 4 * size + 40 if thorough or n_inequalities else 1
    step = improve(problem, held, tight, passes)

    # A coordinate that is held goes exactly on its bound, whatever the rounding in the step.
    trial = jnp.clip(x + step.d / scale, limits.lower, limits.upper)
    trial = jnp.where(step.held < 0, limits.lower, jnp.where(step.held > 0, limits.upper, trial))
    quadratic_term = step.d @ hessian @ step.d
    proposed = now._replace(
        held=step.held,
        tight=step.tight,
        trial=trial,
        expected=-2 * gradient @ step.d - quadratic_term,
        curvature=quadratic_term / jnp.maximum(step.d @ step.d, 1e-300),
    )
    return proposed, step.optimal
