"""Moves moving averages to their invertible roots, which fit the data identically.

Take the roots of `z^q + ma[1] z^(q-1) + ... + ma[q]`. Replacing a root `r` by `1 / conj(r)`, and
multiplying the shock's variance by `|r|^2`, changes no autocovariance. The invertible form has no
root outside the unit circle.
"""

import numpy as np
from jaxtyping import Float

from jaxcov.models.bound import BoundModel
from jaxcov.models.declaration import MovingAverage


def make_invertible(
    bound: BoundModel, x: Float[np.ndarray, "*stack coordinates"]
) -> Float[np.ndarray, "*stack coordinates"]:
    """Reflect roots in each row of `x`, wherever that leaves fit and restrictions as they were."""
    x = np.array(x, float)
    rows = x.reshape(-1, x.shape[-1])
    for average in _moving_averages(bound):
        if not _can_reflect(bound, average):
            continue
        coefficients = [bound.position[name] for name in average.coefficients]
        variances = sorted({bound.position[name] for name in average.variances})
        # A small sum of coefficients rules out a root outside the circle without finding them.
        suspects = np.isfinite(rows).all(axis=1) & (np.abs(rows[:, coefficients]).sum(axis=1) > 1)
        for i in np.flatnonzero(suspects):
            roots = np.roots([1.0, *rows[i, coefficients]]).astype(complex)
            outside = np.abs(roots) > 1
            row = rows[i].copy()
            row[variances] *= np.prod(np.abs(roots[outside]) ** 2)
            roots[outside] = 1 / roots[outside].conj()
            row[coefficients] = np.poly(roots).real[1:]
            if ((row >= bound.lower) & (row <= bound.upper)).all():
                rows[i] = row
    return x


def not_invertible(bound: BoundModel, x: Float[np.ndarray, " coordinates"]) -> list[str]:
    """Name the coefficients of moving averages that have a root outside the unit circle."""
    values = bound.values(x)
    names: list[str] = []
    for average in _moving_averages(bound):
        coefficients = [values[name] for name in average.coefficients]
        largest_root = np.abs(np.roots([1.0, *coefficients])).max()
        if largest_root > 1 + 1e-6:  # a root on the circle is found only roughly
            names += average.coefficients
    return names


def _moving_averages(bound: BoundModel) -> list[MovingAverage]:
    return [
        average for declaration in bound.declarations for average in declaration.moving_averages
    ]


def _can_reflect(bound: BoundModel, average: MovingAverage) -> bool:
    """Whether everything that would move is free, and tied to nothing that should stay."""
    if not average.variances:
        return False
    if any(name not in bound.position for name in average.coefficients + average.variances):
        return False
    coefficients = [bound.position[name] for name in average.coefficients]
    variances = [bound.position[name] for name in average.variances]
    if any(row[variances + coefficients].any() for row in bound.sums.values()):
        return False
    moved = {*average.coefficients, *average.variances}
    if any(moved.intersection(formula.reads) for formula in bound.formulas.values()):
        return False
    # A coordinate stands here once for each slot that reads it. Variances may share one.
    readers = list(bound.position.values())
    coefficient_is_tied = any(readers.count(column) > 1 for column in coefficients)
    variance_is_tied = any(readers.count(column) > variances.count(column) for column in variances)
    return not (coefficient_is_tied or variance_is_tied)
