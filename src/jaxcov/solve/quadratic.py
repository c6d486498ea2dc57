"""One step: minimise `g'd + d'Hd / 2` under bounds and linear inequalities.

This is the primal active-set method. The *working set* is the constraints that are treated as
equalities. Every pass keeps the step feasible and lowers the quadratic, so the caller may stop
after any pass and resume from the working set.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Bool, Float, Int

# A move that nears an inequality by less than this share of its length is parallel to it.
_PARALLEL = 1e-12
# A multiplier within this share of the gradient's largest entry is 0, to rounding.
_NEGLIGIBLE_MULTIPLIER = 1e-10


class QuadraticProgram(NamedTuple):
    """The quadratic, with `lower <= d <= upper` and `rows @ d >= -slack`. `d = 0` is feasible."""

    hessian: Float[Array, "size size"]
    gradient: Float[Array, " size"]
    lower: Float[Array, " size"]
    upper: Float[Array, " size"]
    rows: Float[Array, "inequalities size"]  # of unit length
    slack: Float[Array, " inequalities"]
    most_tight: int  # the rank of the rows, or more


class Step(NamedTuple):
    """A feasible step, its working set, and whether it is the minimum."""

    d: Float[Array, " size"]
    held: Float[Array, " size"]  # -1 on the lower bound, 1 on the upper, 0 if free
    tight: Bool[Array, " inequalities"]  # marks those in the working set
    optimal: Bool[Array, ""]


def improve(
    problem: QuadraticProgram,
    held: Float[Array, " size"],
    tight: Bool[Array, " inequalities"],
    passes: int,
) -> Step:
    """Run up to `passes` passes from `d = 0` and a working set that is active there."""
    first = Step(jnp.zeros_like(problem.gradient), held, tight, jnp.array(False))
    if passes == 1:
        return _one_pass(problem, first)

    def unfinished(carry: tuple[Step, Int[Array, ""]]) -> Bool[Array, ""]:
        step, count = carry
        return ~step.optimal & (count < passes) & jnp.isfinite(step.d).all()

    def another_pass(carry: tuple[Step, Int[Array, ""]]) -> tuple[Step, Int[Array, ""]]:
        step, count = carry
        return _one_pass(problem, step), count + 1

    last, _ = jax.lax.while_loop(unfinished, another_pass, (first, jnp.asarray(0)))
    return last


def _one_pass(problem: QuadraticProgram, step: Step) -> Step:
    """Move toward the minimum on the working set; then add a constraint, or drop one, or stop."""
    size = len(step.d)
    move, row_multipliers = _minimum_on_working_set(problem, step)

    # Find the share of the move that each constraint allows. Bounds come first, then inequalities.
    rate = problem.rows @ move
    closing = ~step.tight & (rate < -_PARALLEL * jnp.linalg.norm(move))
    room = jnp.maximum(problem.slack + problem.rows @ step.d, 0)
    to_bound = jnp.where(move < 0, problem.lower, problem.upper) - step.d
    bounds_allow = jnp.where(move != 0, to_bound / move, jnp.inf)
    rows_allow = jnp.where(closing, room / -rate, jnp.inf)
    allowed = jnp.concatenate([bounds_allow, rows_allow])
    least_allowed = allowed.min()
    blocked = least_allowed < 1
    d = step.d + jnp.clip(least_allowed, 0, 1) * move

    # A constraint with a negative Lagrange multiplier keeps the quadratic from falling.
    gradient = problem.gradient + problem.hessian @ d - row_multipliers @ problem.rows
    releasable = problem.lower < problem.upper
    bound_multipliers = jnp.where(releasable, -step.held * gradient, 0)
    multipliers = jnp.concatenate([bound_multipliers, row_multipliers])
    lowest = multipliers.min()
    release = ~blocked & (lowest < -_NEGLIGIBLE_MULTIPLIER * jnp.abs(problem.gradient).max())

    # Only one constraint changes at a time, which keeps the working set independent.
    chosen = jnp.arange(len(allowed)) == jnp.argmin(jnp.where(blocked, allowed, multipliers))
    add = chosen & blocked
    drop = chosen & release
    held = jnp.where(add[:size], jnp.sign(move), jnp.where(drop[:size], 0, step.held))
    tight = (step.tight | add[size:]) & ~drop[size:]
    return Step(d, held, tight, optimal=~blocked & ~release)


def _minimum_on_working_set(
    problem: QuadraticProgram, step: Step
) -> tuple[Float[Array, " size"], Float[Array, " inequalities"]]:
    """Find the move to the minimum on the working set, and the inequalities' multipliers there.

    Over the free coordinates, let `H = L L'`, let `b` be minus the gradient at `step.d`, and let
    `A` be the tight rows. The move is `L'^-1 (I - P) L^-1 b`, where `P` projects on the columns of
    `L^-1 A'`. With no tight rows it is Newton's step, `H^-1 b`.
    """
    size = len(step.d)
    free = step.held == 0
    hessian = jnp.where(free[:, None] & free, problem.hessian, jnp.eye(size))
    descent = jnp.where(free, -problem.gradient - problem.hessian @ step.d, 0)
    cholesky = jax.lax.linalg.cholesky(hessian, symmetrize_input=False)
    if problem.most_tight == 0:
        move = cho_solve((cholesky, True), descent)
        return jnp.where(free, move, 0), jnp.zeros(len(problem.rows))

    # Shapes are fixed, so the tight rows are gathered at the top, with rows of zeros below.
    capacity = problem.most_tight
    (which,) = jnp.nonzero(step.tight, size=capacity, fill_value=0)
    used = jnp.arange(capacity) < step.tight.sum()
    rows = jnp.where(used[:, None] & free, problem.rows[which], 0)

    # The basis is in the metric of the Hessian, as neighbouring ages give nearly parallel rows.
    whitened = solve_triangular(cholesky, jnp.column_stack([descent, rows.T]), lower=True)
    basis, triangle = _orthonormal(whitened[:, 1:].T)
    whitened_descent = whitened[:, 0]
    along_rows = basis @ whitened_descent
    across_rows = whitened_descent - along_rows @ basis
    move = solve_triangular(cholesky, across_rows, lower=True, trans="T")
    of_tight = solve_triangular(triangle + jnp.diag(~used), -along_rows)
    multipliers = jnp.zeros(len(problem.rows)).at[which].add(jnp.where(used, of_tight, 0))
    return jnp.where(free, move, 0), multipliers


def _orthonormal(
    rows: Float[Array, "rows size"],
) -> tuple[Float[Array, "rows size"], Float[Array, "rows rows"]]:
    """Find a `basis` and an upper `triangle` with `triangle' basis = rows`. Rows of zeros stay so.

    Gram and Schmidt's method, done twice, is as accurate as LAPACK's QR, which on CUDA would go
    through a batch one matrix at a time.
    """

    def add_row(
        basis: Float[Array, "rows size"], number: Int[Array, ""]
    ) -> tuple[Float[Array, "rows size"], None]:
        residual = rows[number]
        for _ in range(2):
            residual -= (basis @ residual) @ basis
        length = jnp.linalg.norm(residual)
        return basis.at[number].set(residual / jnp.where(length > 0, length, 1)), None

    basis, _ = jax.lax.scan(add_row, jnp.zeros_like(rows), jnp.arange(len(rows)))
    return basis, jnp.triu(basis @ rows.T)
