"""How a score changes when someone leaves both the moments and weights that came from them.

The score is `U = b'r`, with `b = W G y`. If a unit's leaving changes only the moments, `U` falls by
the unit's own score `s`. It also changes `W`, which acts on what the fit cannot explain of `r`. The
mean of these changes is the bias of Altonji and Segal. Neither needs a refit.
"""

from __future__ import annotations

from types import ModuleType
from typing import Any, NamedTuple

from jaxtyping import Float, Int

from jaxcov.distance.prediction import whiten
from jaxcov.distance.projections import Span
from jaxcov.models.cells import AnyArray
from jaxcov.moments.variance import Further

# The least share of a sampling variance that one unit's leaving can leave.
_LEAST_LEFT = 1e-6
Columns = Float[AnyArray, "moments columns"]


class Diagonal(NamedTuple):
    """Each moment's weight changes with its own variance."""

    rows: Columns  # b
    unexplained: Columns
    weight: Float[AnyArray, " moments"]
    leverage: Float[AnyArray, " moments"]
    units: Float[AnyArray, " moments"]
    gain: Float[AnyArray, " moments"]

    def columns(self, matrix: Columns, xp: ModuleType) -> Columns:
        return matrix

    @property
    def further(self) -> Further:
        return self._further

    def changes(self, scores: AnyArray) -> AnyArray:
        return scores

    def _further(self, psi: AnyArray, moments: Int[AnyArray, " some"]) -> AnyArray:
        weight, leverage, n, gain = (each[moments][:, None] for each in self[2:])
        left = (1 - psi * psi * weight * n / (n - 1)).clip(_LEAST_LEFT)
        rise = ((n - 2) / (n - 1) / left - 1) * (psi != 0)
        # However heavy a moment becomes, the fit can do no more than pass through it.
        rise = rise / (1 + rise * leverage)
        rows = self.rows[moments]
        moved = (rise * psi * gain * (1 - leverage)).T @ rows
        return moved - rise.T @ (rows * self.unexplained[moments])


class Optimal(NamedTuple):
    """Omega loses one outer product, so its inverse follows from Sherman and Morrison."""

    weighted: Columns  # W times what is unexplained
    complement: Float[AnyArray, "moments moments"]  # a root of W, less what the model can fit
    gain: Float[AnyArray, " moments"]

    def columns(self, matrix: Columns, xp: ModuleType) -> Columns:
        return xp.hstack([matrix, self.gain[:, None] * xp.hstack([self.weighted, self.complement])])

    @property
    def further(self) -> None:
        return None

    def changes(self, scores: AnyArray) -> AnyArray:
        width = self.weighted.shape[1]
        own, misfit, rest = scores[:, :width], scores[:, width : 2 * width], scores[:, 2 * width :]
        leverage = (rest * rest).sum(axis=1, keepdims=True)
        return own * (1 - misfit) / (1 - leverage).clip(_LEAST_LEFT)


Reweighting = Diagonal | Optimal


class EstimatedWeights(NamedTuple):
    """What all of one sample's tests share."""

    root: AnyArray
    basis: Float[AnyArray, "moments k"]  # of the weighted Jacobian at the estimate
    units: Float[AnyArray, " moments"]  # behind each moment
    gain: Float[AnyArray, " moments"]

    @classmethod
    def of(
        cls, root: AnyArray, slopes: AnyArray, units: AnyArray, gain: AnyArray, xp: ModuleType
    ) -> EstimatedWeights:
        return cls(root, Span.of(whiten(root, slopes), xp).basis, units, gain)

    def acting_on(self, rows: Any, unexplained: Any, xp: ModuleType) -> Reweighting:
        """Both are stacks, with the moments last."""
        root, basis, n, gain = self
        columns = xp.broadcast_to(unexplained, rows.shape).reshape(-1, len(root)).T
        if root.ndim == 1:
            leverage = (basis**2).sum(axis=1)
            return Diagonal(rows.reshape(-1, len(root)).T, columns, root**2, leverage, n, gain)
        complement = root.T - root.T @ basis @ basis.T
        return Optimal(root.T @ (root @ columns), complement, xp.sqrt(n / (n - 1)))
