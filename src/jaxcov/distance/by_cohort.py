"""Errors from a fit's residuals, clustered by group: Hoffmann's, and Bell and McCaffrey's CR2."""

from __future__ import annotations

from itertools import pairwise
from types import ModuleType
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxcov.models.cells import AnyArray


class GroupSums(NamedTuple):
    """For each group's rows `X` of the weighted Jacobian, and `e` of the weighted residuals."""

    gram: Float[AnyArray, "groups k k"]  # X'X
    score: Float[AnyArray, "groups k"]  # X'e

    @classmethod
    def of(
        cls, slopes: AnyArray, residuals: AnyArray, edges: tuple[int, ...], xp: ModuleType
    ) -> GroupSums:
        parts = [slice(*ends) for ends in pairwise(edges)]
        return cls(
            xp.stack([slopes[own].T @ slopes[own] for own in parts]),
            xp.stack([residuals[own] @ slopes[own] for own in parts]),
        )

    def spread(self, directions: np.ndarray, *, corrected: bool) -> np.ndarray:
        """`directions` must make the Jacobian orthonormal, so that `gram` holds leverages."""
        scores = self.score @ directions
        if corrected:
            scores = np.einsum(
                "gij,gj->gi", _inflation(directions.T @ self.gram @ directions), scores
            )
        return scores.T @ scores

    def degrees(self, directions: np.ndarray, response: np.ndarray) -> np.ndarray:
        """Bell and McCaffrey's degrees of freedom for each row of `response`.

        With equal groups they are the number of groups, less one.
        """
        leverage = directions.T @ self.gram @ directions
        inflated = _inflation(leverage) @ response.T
        fitted = leverage @ inflated
        own, lost = (inflated * fitted).sum(axis=1), (fitted**2).sum(axis=1)
        shared = np.einsum("gip,gjp->pij", fitted, fitted, optimize=True)
        square = (own * (own - 2 * lost)).sum(axis=0) + (shared**2).sum(axis=(1, 2))
        df = (own - lost).sum(axis=0) ** 2 / np.where(square > 0, square, 1)
        return np.where(square > 0, np.maximum(df, 1), np.inf)


def _inflation(leverage: Float[np.ndarray, "groups k k"]) -> np.ndarray:
    """`(I - leverage)^-1/2`. What belongs to one group alone has no residual to inflate."""
    sizes, turns = np.linalg.eigh(leverage)
    gain = np.where(sizes < 1 - 1e-8, np.maximum(1 - sizes, 1e-8) ** -0.5, 0)
    return turns * gain[:, None] @ turns.swapaxes(1, 2)


def group_edges(group: np.ndarray) -> tuple[int, ...]:
    return (0, *(np.flatnonzero(np.diff(group)) + 1).tolist(), len(group))
