"""Moves moving averages to their invertible roots, which fit the data identically."""

import numpy as np

from jaxcov.models.bound import BoundModel
from jaxcov.models.declaration import MovingAverage


def make_invertible(bound: BoundModel, x: np.ndarray) -> np.ndarray:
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


def not_invertible(bound: BoundModel, x: np.ndarray) -> list[str]:
    """The coefficients of moving averages that have a root outside the unit circle."""
    values = bound.values(x)
    return [
        name
        for average in _moving_averages(bound)
        if np.abs(np.roots([1.0, *(values[n] for n in average.coefficients)])).max() > 1 + 1e-6
        for name in average.coefficients
    ]


def _moving_averages(bound: BoundModel) -> list[MovingAverage]:
    return [
        average for declaration in bound.declarations for average in declaration.moving_averages
    ]


def _can_reflect(bound: BoundModel, average: MovingAverage) -> bool:
    """Everything that moves must be free, and tied to nothing that should stay."""
    if not average.variances or set(average.coefficients + average.variances) - set(bound.position):
        return False
    columns = list(bound.position.values())
    own = [bound.position[name] for name in average.variances]
    moving = [*own, *(bound.position[name] for name in average.coefficients)]
    if any(row[moving].any() for row in bound.sums.values()):
        return False
    return all(columns.count(bound.position[name]) == 1 for name in average.coefficients) and all(
        columns.count(column) == own.count(column) for column in own
    )
