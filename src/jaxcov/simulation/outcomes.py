"""From the rows that replicates return to estimates, errors and p-values, as `fit` reports them."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import chdtrc

from jaxcov.inference.delta import Linearization
from jaxcov.inference.diagnosis import status_words
from jaxcov.inference.estimate import Problem, geometry_at_minimum
from jaxcov.inference.expressions import parse_restrictions
from jaxcov.inference.hypotheses import meets_constraint
from jaxcov.inference.identification import active_constraints, snap_to_bounds
from jaxcov.inference.overidentification import unexplained
from jaxcov.inference.weights import inverse_root
from jaxcov.models.bound import BoundModel
from jaxcov.models.invertible import make_invertible
from jaxcov.runtime.checkpoint import Rows
from jaxcov.runtime.precision import in_float64
from jaxcov.solve.marquardt import Status


@dataclass(frozen=True, eq=False)
class Fits:
    """One estimator's replicates, with a column for each listed parameter."""

    names: list[str]
    values: np.ndarray
    status: np.ndarray
    cov: np.ndarray  # NaN for a replicate that has none
    at_bound: np.ndarray
    unidentified: np.ndarray
    in_constraint: np.ndarray  # marks the parameters of the constraints that bind
    overidentification: np.ndarray  # p-values

    @property
    def errors(self) -> np.ndarray:
        variances = np.diagonal(self.cov, axis1=1, axis2=2)
        usable = ~self.at_bound & ~self.unidentified & (variances >= 0)
        return np.sqrt(np.where(usable, variances, np.nan))


def read_fits(problem: Problem, rows: Rows, name: str) -> Fits:
    bound, raw, status = problem.bound, rows[f"{name}.x"], rows[f"{name}.status"]
    turned = make_invertible(bound, raw)
    x = snap_to_bounds(bound, turned, problem.variance)
    (total, size), listed = x.shape, np.array(bound.listed)[:, None] == np.array(bound.names)
    cov, p_values = np.full((total, len(listed), len(listed)), np.nan), np.full(total, np.nan)
    pinned = (x == bound.lower) | (x == bound.upper)
    flat, involved = np.tile(problem.structure.in_flat, (total, 1)), pinned.copy()
    for i in np.flatnonzero(status == Status.CONVERGED) if f"{name}.meat" in rows else ():
        back = _reflection(bound, raw[i], turned[i])
        factor = rows[f"{name}.factor"][i] @ back
        active = active_constraints(bound, x[i], problem.variance)
        gradient = rows[f"{name}.explained"][i] @ factor
        geometry = geometry_at_minimum(factor, active, gradient)
        inverse = geometry.inverse_root
        response = bound.listed_derivative(x[i]) @ inverse @ (factor @ inverse).T
        cov[i] = response @ rows[f"{name}.meat"][i] @ response.T
        pinned[i], involved[i] = geometry.pinned, active.any(axis=0)
        flat[i] |= geometry.in_flat
        if f"{name}.misfit" in rows and np.isfinite(misfit := rows[f"{name}.misfit"][i]).all():
            statistic = unexplained(misfit[:, :size] @ back @ inverse, misfit[:, size])
            p_values[i] = chdtrc(len(problem.moments) - geometry.rank or np.nan, statistic)
    words = status_words(status)
    marks = (each @ listed.T for each in (pinned, flat, involved))
    return Fits(bound.listed, bound.listed_values(x), words, cov, *marks, p_values)  # type: ignore[call-arg]


def _reflection(bound: BoundModel, raw: np.ndarray, turned: np.ndarray) -> np.ndarray:
    """The derivative of the solver's point by its invertible twin, where errors are wanted."""
    forward = np.eye(len(raw))
    if np.array_equal(raw, turned):
        return forward
    for j in np.flatnonzero(raw != turned):
        step = 1e-6 * max(abs(raw[j]), abs(turned[j])) * np.eye(len(raw))[j]
        above, below = make_invertible(bound, np.array([raw + step, raw - step]))
        forward[:, j] = (above - below) / (2 * step[j])
    return np.linalg.pinv(forward)


@in_float64
def wald_p_values(text: str, fits: Fits, released: Fits | None, floor: np.ndarray) -> np.ndarray:
    """As `Result.wald_test`. `floor` is each parameter's lower bound, with room for rounding."""
    restrictions = parse_restrictions(text, fits.names)

    def evaluate(vector: jax.Array) -> jax.Array:
        params = {name: vector[i] for i, name in enumerate(fits.names)}
        return jnp.stack([jnp.asarray(each(params), float) for each in restrictions])

    linearize = jax.jit(jax.vmap(lambda at: (evaluate(at), jax.jacrev(evaluate)(at))))
    sides: list[Any] = [
        (each, *map(np.asarray, linearize(each.values))) for each in (fits, released or fits)
    ]
    p_values = np.full(len(fits.values), np.nan)
    for i in np.flatnonzero(fits.status == "converged"):
        line = Linearization(sides[0][1][i], sides[0][2][i])
        held = fits.in_constraint[i] | fits.unidentified[i]
        lifted = fits.in_constraint[i].any() and meets_constraint(line, fits.values[i], held, floor)
        own, gaps, gradients = sides[int(lifted)]
        gap, gradient = gaps[i], gradients[i]
        errorless = (own.at_bound[i] | own.unidentified[i]) & gradient.any(axis=0)
        cov = gradient @ own.cov[i] @ gradient.T
        if errorless.any() or not np.isfinite(cov.sum() + gap.sum()):
            continue
        if (root := inverse_root(cov)) is not None:
            p_values[i] = chdtrc(len(gap), np.sum((root @ gap) ** 2))
    return p_values
