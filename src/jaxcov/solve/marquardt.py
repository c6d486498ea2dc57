"""One iteration of Gauss-Newton with Levenberg-Marquardt damping, for one problem."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcov.solve.quadratic import Quadratic, improve

# Converged: a further step is expected to lower the objective by less than this fraction.
TOLERANCE = 1e-12
_EPS = float(jnp.finfo(jnp.float64).eps)
_FIRST_DAMPING, _LEAST_DAMPING, _MOST_DAMPING = 1e-4, 1e-13, 1e14
# With less damping than this, a small step is evidence of a minimum and not of caution.
_NEGLIGIBLE_DAMPING = 1e-10


class Status(enum.IntEnum):
    RUNNING = 0
    CONVERGED = 1
    TOO_MANY_ITERATIONS = 2
    STALLED = 3
    NOT_FINITE = 4
    RAN_OFF = 5  # the lowest point is at infinity; only a caller can know that


class Evaluation(NamedTuple):
    """For residuals `r` with Jacobian `J`: `r'r`, `J'r` and `J'J`."""

    objective: Array
    gradient: Array
    hessian: Array
    # The squared length of the data, which sets the rounding error of the objective.
    magnitude: Array


class Limits(NamedTuple):
    """`lower <= x <= upper` and `matrix @ x >= floor`."""

    lower: Array
    upper: Array
    matrix: Array
    floor: Array


class Iterate(NamedTuple):
    x: Array
    at_x: Evaluation
    scale: Array  # the greatest length that each column of J has had
    damping: Array
    held: Array
    tight: Array
    trial: Array  # the point to evaluate next
    expected: Array  # the fall in the objective that the quadratic promises there
    curvature: Array  # along the step to the trial
    age: Array  # steps since the Hessian was exact
    wants_hessian: Array
    iterations: Array
    status: Array


def begin(start: Array, limits: Limits, hessian: Array | None) -> Iterate:
    """With the `hessian` of a nearby problem (not NaN), the first steps need only gradients."""
    size, zero, count = len(start), jnp.zeros(()), jnp.zeros((), jnp.int32)
    guess = jnp.zeros((size, size)) if hessian is None else hessian
    warm = jnp.array(False) if hessian is None else jnp.isfinite(hessian[0, 0])
    return Iterate(
        x=start,
        at_x=Evaluation(zero + jnp.inf, jnp.zeros(size), guess, zero),
        scale=jnp.zeros(size),
        damping=zero + jnp.where(warm, _NEGLIGIBLE_DAMPING, _FIRST_DAMPING),
        held=jnp.where(start <= limits.lower, -1.0, jnp.where(start >= limits.upper, 1.0, 0.0)),
        tight=jnp.zeros(len(limits.floor), bool),
        trial=start,
        expected=zero,
        curvature=zero,
        age=count,
        wants_hessian=~warm,
        iterations=count,
        status=count,
    )


def advance(
    old: Iterate,
    found: Evaluation,
    limits: Limits,
    max_iterations: Array,
    reuse_hessian: bool,
    rank: int | None = None,
    tolerance: Array | float = TOLERANCE,
) -> Iterate:
    """Judge the trial point by what was `found` there, and choose the next one.

    `rank` is that of the limits' matrix, if it is known.
    """
    if reuse_hessian:
        hessian = jnp.where(old.wants_hessian, found.hessian, _secant_update(old, found))
        found = found._replace(hessian=hessian)
    finite = jnp.isfinite(found.objective + found.gradient.sum() + jnp.trace(found.hessian))
    fall = old.at_x.objective - found.objective
    noise = _noise(found)
    accepted = finite & (fall >= -noise)
    measurable = old.expected > 10 * noise
    gain = jnp.where(measurable, fall / old.expected, 1.0)

    x = jnp.where(accepted, old.trial, old.x)
    at_x = Evaluation(*(jnp.where(accepted, a, b) for a, b in zip(found, old.at_x, strict=True)))
    age = jnp.where(accepted, jnp.where(old.wants_hessian, 0, old.age + 1), old.age)
    # A step that failed on an old Hessian calls for a new one, not for more damping.
    renew = ~accepted & (age > 0)
    damping = jnp.where(renew, old.damping, _next_damping(old, accepted, gain))
    scale = jnp.maximum(old.scale, jnp.sqrt(jnp.abs(jnp.diag(at_x.hessian))))
    now = old._replace(x=x, at_x=at_x, scale=scale, damping=damping)
    new, optimal = _propose(now, limits, reuse_hessian, rank)

    small = optimal & (new.expected <= tolerance * at_x.objective + _noise(at_x))
    # Damping that the last step showed to be needed stands in for curvature that J'J lacks.
    needed = ~accepted | (gain < 0.75)
    cosine = jnp.abs(new.trial - x) * scale * damping / jnp.sqrt(at_x.objective + _noise(at_x))
    converged = small & ((damping <= _NEGLIGIBLE_DAMPING) | (needed & (cosine.max() < 1e-5)))
    retry = small & accepted & ~needed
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
    slow = (new.expected > 0.3 * old.expected) & (age >= 15)
    return new._replace(
        damping=jnp.where(retry, jnp.maximum(damping * 1e-3, _LEAST_DAMPING), damping),
        trial=jnp.where(renew, x, new.trial),
        expected=jnp.where(renew, 0, new.expected),
        age=age,
        wants_hessian=renew | slow | ~accepted | (not reuse_hessian),
        iterations=iterations,
        status=status.astype(jnp.int32),
    )


def _noise(at: Evaluation) -> Array:
    """The rounding error of the objective."""
    return 4 * _EPS * jnp.sqrt(at.magnitude * at.objective) + (64 * _EPS) ** 2 * at.magnitude


def _next_damping(old: Iterate, accepted: Array, gain: Array) -> Array:
    # Damping equal to the curvature along a step halves that step.
    firmer = jnp.where(
        accepted, 2 * old.damping + old.curvature / 2, 4 * old.damping + old.curvature
    )
    softer = jnp.where(gain > 0.75, old.damping / 10, old.damping)
    moved = (old.trial != old.x).any()
    damping = jnp.where(accepted & (gain > 0.25), jnp.where(moved, softer, old.damping), firmer)
    return jnp.clip(jnp.where(jnp.isnan(damping), 100 * old.damping, damping), _LEAST_DAMPING)


def _secant_update(old: Iterate, found: Evaluation) -> Array:
    """BFGS: the nearest Hessian that explains the change in the gradient."""
    hessian, step = old.at_x.hessian, old.trial - old.x
    change, predicted = found.gradient - old.at_x.gradient, hessian @ step
    actual, modelled = change @ step, predicted @ step
    updated = (
        hessian + jnp.outer(change, change) / actual - jnp.outer(predicted, predicted) / modelled
    )
    return jnp.where((actual > 0.1 * modelled) & (modelled > 0), updated, hessian)


def _propose(
    now: Iterate, limits: Limits, thorough: bool, rank: int | None
) -> tuple[Iterate, Array]:
    """Solve the damped quadratic in units where every column of J has length at most 1."""
    x, size = now.x, len(now.x)
    scale = jnp.where(now.scale > 0, now.scale, jnp.maximum(now.scale.max(), 1e-150))
    hessian = now.at_x.hessian / scale / scale[:, None]
    gradient = now.at_x.gradient / scale
    rows = limits.matrix / scale
    lengths = jnp.linalg.norm(rows, axis=1)
    slack = (limits.matrix @ x - limits.floor) / lengths
    problem = Quadratic(
        hessian + now.damping * jnp.eye(size),
        gradient,
        (limits.lower - x) * scale,
        (limits.upper - x) * scale,
        rows / lengths[:, None],
        slack,
        min(len(slack), size) if rank is None else rank,
    )
    # The working set came with the last trial, which may have been rejected.
    held = jnp.where(x == jnp.where(now.held < 0, limits.lower, limits.upper), now.held, 0)
    tight = now.tight & (slack <= 1e-12 * (jnp.abs(limits.matrix) @ jnp.abs(x)) / lengths)
    passes = 4 * size + 40 if thorough or len(slack) else 1
    step = improve(problem, held, tight, passes)
    trial = jnp.clip(x + step.d / scale, limits.lower, limits.upper)
    trial = jnp.where(step.held < 0, limits.lower, jnp.where(step.held > 0, limits.upper, trial))
    bend = step.d @ hessian @ step.d
    proposed = now._replace(
        held=step.held,
        tight=step.tight,
        trial=trial,
        expected=-2 * gradient @ step.d - bend,
        curvature=bend / jnp.maximum(step.d @ step.d, 1e-300),
    )
    return proposed, step.optimal
