"""Standard errors from a fit's residuals, clustered by group.

They are Hoffmann's, or with a correction for leverage, Bell and McCaffrey's CR2.
"""

from __future__ import annotations

from itertools import pairwise
from types import ModuleType
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxcov.runtime.arrays import AnyArray

# A leverage this near to 1 is 1 but for rounding.
_LEVERAGE_ROUNDING = 1e-8


class GroupSums(NamedTuple):
    """All that clustered standard errors need to know of each group's moments.

    `X` is a group's rows of the weighted Jacobian, and `e` is its weighted residuals.
    """

    gram: Float[AnyArray, "groups k k"]  # X'X
    score: Float[AnyArray, "groups k"]  # X'e

    @classmethod
    def of(
        cls,
        jacobian: Float[AnyArray, "moments k"],
        residuals: Float[AnyArray, " moments"],
        edges: tuple[int, ...],
        xp: ModuleType,
    ) -> GroupSums:
        """Sum over each group, whose moments lie between two neighbouring `edges`."""
        groups = [slice(start, stop) for start, stop in pairwise(edges)]
        gram = xp.stack([jacobian[group].T @ jacobian[group] for group in groups])
        score = xp.stack([residuals[group] @ jacobian[group] for group in groups])
        return cls(gram, score)

    def spread(
        self, directions: Float[np.ndarray, "k open"], *, corrected: bool
    ) -> Float[np.ndarray, "open open"]:
        """Estimate the scores' covariance along `directions`, as the groups' sum of `s s'`.

        A group's score `s` is `X'e` or, if `corrected`, `(I - X'X)^-1/2 X'e`. The directions must
        make the whole Jacobian orthonormal, so that `X'X` holds the group's leverages.
        """
        scores = self.score @ directions
        if corrected:
            leverage = directions.T @ self.gram @ directions
            scores = np.einsum("gij,gj->gi", _inflation(leverage), scores)
        return scores.T @ scores

    def degrees(
        self, directions: Float[np.ndarray, "k open"], response: Float[np.ndarray, "rows open"]
    ) -> Float[np.ndarray, " rows"]:
        """Find Bell and McCaffrey's degrees of freedom for each row of `response`.

        The corrected variance is a quadratic form in the groups' errors. With `A` its matrix, the
        degrees are `(tr A)^2 / tr A^2`. With equal groups that is their number, less one.
        """
        leverage = directions.T @ self.gram @ directions
        inflated = _inflation(leverage) @ response.T
        fitted = leverage @ inflated
        # `A` is `diag(own)`, less the inner products of the groups' `fitted`.
        own = (inflated * fitted).sum(axis=1)
        lost = (fitted**2).sum(axis=1)
        shared = np.einsum("gip,gjp->pij", fitted, fitted, optimize=True)
        trace = (own - lost).sum(axis=0)
        trace_of_square = (own * (own - 2 * lost)).sum(axis=0) + (shared**2).sum(axis=(1, 2))
        is_noisy = trace_of_square > 0
        df = trace**2 / np.where(is_noisy, trace_of_square, 1)
        return np.where(is_noisy, np.maximum(df, 1), np.inf)


def _inflation(leverage: Float[np.ndarray, "groups k k"]) -> Float[np.ndarray, "groups k k"]:
    """Return `(I - leverage)^-1/2`. What belongs to one group alone has no residual to inflate."""
    eigenvalues, eigenvectors = np.linalg.eigh(leverage)
    has_residual = eigenvalues < 1 - _LEVERAGE_ROUNDING
    share_left = np.maximum(1 - eigenvalues, _LEVERAGE_ROUNDING)
    gain = np.where(has_residual, share_left**-0.5, 0)
    return (eigenvectors * gain[:, None]) @ eigenvectors.swapaxes(1, 2)


def group_edges(group: Int[np.ndarray, " moments"]) -> tuple[int, ...]:
    """Return where each run of one group starts, and then where the last one ends."""
    changes = np.flatnonzero(np.diff(group)) + 1
    return (0, *changes.tolist(), len(group))
