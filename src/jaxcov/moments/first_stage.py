"""The first stage as sums over people, and how its sampling error reaches any statistic."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from types import ModuleType
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

from jaxcov.moments.strata import count_units, sampling_units
from jaxcov.people.histories import Histories
from jaxcov.people.tobit_stage import solve_square, tobit_equations, tobit_scores
from jaxcov.runtime.arrays import AnyArray

# Relative to the diagonal: enough for a Cholesky factor, and small enough to be refined away.
_RIDGE = 1e-12
_REFINEMENTS = 2

# Each may also be a sparse matrix.
FirstStageJacobian = Float[AnyArray, "values controls"]
RegressionScores = Float[AnyArray, "units controls"]


class NormalEquations(NamedTuple):
    gram: Float[AnyArray, "controls controls"]  # X'WX
    right_side: Float[AnyArray, " controls"]  # X'Wy


def solve_gram(gram: AnyArray, right: AnyArray, xp: ModuleType, linalg: ModuleType) -> AnyArray:
    """Return `gram^-1 right`, with NumPy and SciPy's `linalg`, or with JAX's.

    `gram` is singular if nobody is left in some category. Those coefficients then affect nobody,
    so a tiny ridge that is refined away does no harm.
    """
    diagonal = xp.diag(gram)
    ridge = xp.where(diagonal > 0, _RIDGE * diagonal, 1)
    factor = linalg.cho_factor(gram + xp.diag(ridge))
    # A trial of a score test may have a column of NaN, which must not stop the others.
    solve = partial(linalg.cho_solve, factor, check_finite=False)
    solution = solve(right)
    for _ in range(_REFINEMENTS):
        solution += solve(right - gram @ solution)
    return solution


def solve_on_host(gram: np.ndarray, right: np.ndarray) -> np.ndarray:
    if not scipy.linalg.issymmetric(gram, atol=_RIDGE * gram.max()):  # values are censored
        return solve_square(gram, right)
    return solve_gram(gram, right, np, scipy.linalg)


@dataclass(frozen=True, eq=False)
class FirstStageCorrection:
    """What a unit does to a statistic by moving the first stage (Murphy and Topel 1985).

    A unit's score in the regression is `s = X'We`, over its own observations. It moves the
    coefficients by `(X'WX)^-1 s`, and so the values by `J (X'WX)^-1 s`, where `J` is their Jacobian
    by the coefficients. This term is added to the unit's own influence. With censored values,
    `tobit_stage.py` says what stands for `s` and for `X'WX`.
    """

    jacobian: FirstStageJacobian
    gram: Float[AnyArray, "controls controls"]
    solve: Callable[[AnyArray, AnyArray], AnyArray] = solve_on_host  # a kernel gives its own

    def combined(self, matrix: Float[AnyArray, "values k"]) -> FirstStageCorrection:
        """Return the correction for `matrix' values`."""
        return replace(self, jacobian=(self.jacobian.T @ matrix).T)

    def influence(self, scores: RegressionScores) -> Float[AnyArray, "units values"]:
        if scipy.sparse.issparse(self.jacobian):
            # Many values, each moved by few coefficients: `_response` would be large and dense.
            return (self.jacobian @ self.shifts(scores.toarray())).T
        return scores @ self._response

    def shifts(self, scores: RegressionScores) -> Float[AnyArray, "controls units"]:
        """Return how far each unit moves the coefficients."""
        return self.solve(self.gram, scores.T)

    @cached_property
    def _response(self) -> Float[AnyArray, "controls values"]:
        return self.solve(self.gram.T, self.jacobian.T)


def normal_equations(histories: Histories) -> NormalEquations:
    assert histories.first_stage is not None
    if histories.first_stage.tobit is not None:
        return NormalEquations(*tobit_equations(histories.first_stage.tobit, histories))
    design, weight, y = _regression_rows(histories)
    weighted_design = scipy.sparse.diags_array(weight) @ design
    return NormalEquations((design.T @ weighted_design).toarray(), design.T @ (weight * y))


def unit_scores(histories: Histories) -> RegressionScores:
    """Return each unit's part of `X'We`, as a sparse matrix."""
    assert histories.first_stage is not None
    tobit = histories.first_stage.tobit
    if tobit is not None:
        return tobit_scores(tobit, histories, sampling_units(histories), count_units(histories))
    design, weight, residuals = _regression_rows(histories)
    unit = observation_units(histories)
    places = (unit, np.arange(len(unit)))
    shape = (count_units(histories), len(unit))
    return scipy.sparse.csr_array((weight * residuals, places), shape) @ design


def observation_units(histories: Histories) -> np.ndarray:
    """Return the unit of each row of the first stage's design."""
    n_observations = (~np.isnan(histories.y)).sum(axis=1)
    return sampling_units(histories).repeat(n_observations)


def _regression_rows(histories: Histories) -> tuple[scipy.sparse.csr_array, np.ndarray, np.ndarray]:
    """Return the controls, the weight and the y of each observation."""
    assert histories.first_stage is not None
    seen = ~np.isnan(histories.y)
    return histories.first_stage.design, histories.cell_weights[seen], histories.y[seen]
