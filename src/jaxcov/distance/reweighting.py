"""How a score changes when someone leaves both the moments and weights that came from them.

The score is `U = b'r`, with `b = W G y`. If a unit's leaving changes only the moments, `U` falls by
the unit's own score `s`. It also changes `W`, which acts on what the fit cannot explain of `r`. The
mean of these changes is the bias of Altonji and Segal. Neither needs a refit.

Each kind of weights works through the one pass over the units. It says for which `columns` their
scores are wanted, adds any `further` term, and turns the scores into the `changes` in `U`.
"""

from __future__ import annotations

from types import ModuleType
from typing import NamedTuple

from jaxtyping import Float, Int

from jaxcov.distance.prediction import WeightRoot, whiten
from jaxcov.distance.projections import Span
from jaxcov.moments.variance import Further
from jaxcov.runtime.arrays import AnyArray

# The least share of a sampling variance that one unit's leaving can leave.
_LEAST_LEFT = 1e-6

Columns = Float[AnyArray, "moments columns"]
_UnitScores = Float[AnyArray, "units columns"]


class DiagonalReweighting(NamedTuple):
    """The change under diagonal weights, where each weight follows its moment's own variance."""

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

    def changes(self, scores: _UnitScores) -> _UnitScores:
        return scores

    def _further(
        self, influence: Float[AnyArray, "some units"], moments: Int[AnyArray, " some"]
    ) -> _UnitScores:
        """Compute what the change in these moments' weights adds to each unit's score.

        Without a unit whose influence is `psi`, a moment of `n` units with the weight `w` keeps
        the share `1 - psi^2 w n / (n - 1)` of its sum of squares. The variance of a mean is that
        sum over `n (n - 1)`, and loses one from each factor.
        """
        weight = self.weight[moments][:, None]
        leverage = self.leverage[moments][:, None]
        n = self.units[moments][:, None]
        gain = self.gain[moments][:, None]
        share_left = (1 - influence * influence * weight * n / (n - 1)).clip(_LEAST_LEFT)
        # The weight's relative rise. A unit that is not in the moment leaves it as it is.
        rise = ((n - 2) / (n - 1) / share_left - 1) * (influence != 0)
        # However heavy a moment becomes, the fit can do no more than pass through it.
        rise = rise / (1 + rise * leverage)
        rows = self.rows[moments]
        on_own_influence = (rise * influence * gain * (1 - leverage)).T @ rows
        on_unexplained = rise.T @ (rows * self.unexplained[moments])
        return on_own_influence - on_unexplained


class OptimalReweighting(NamedTuple):
    """The change under optimal weights.

    Omega loses one outer product, so its inverse follows from Sherman and Morrison.
    """

    weighted: Columns  # W times what is unexplained
    complement: Float[AnyArray, "moments moments"]  # a root of W, less what the model can fit
    gain: Float[AnyArray, " moments"]

    def columns(self, matrix: Columns, xp: ModuleType) -> Float[AnyArray, "moments all_columns"]:
        added = xp.hstack([self.weighted, self.complement])
        return xp.hstack([matrix, self.gain[:, None] * added])

    @property
    def further(self) -> None:
        return None

    def changes(self, scores: Float[AnyArray, "units all_columns"]) -> _UnitScores:
        """Compute `s (1 - psi'We) / (1 - h)` for each unit, whose influence is `psi`.

        Here `e` is what is unexplained, and `h` is the squared length of `psi` in the `complement`.
        """
        width = self.weighted.shape[1]
        own = scores[:, :width]
        on_unexplained = scores[:, width : 2 * width]
        in_complement = scores[:, 2 * width :]
        leverage = (in_complement * in_complement).sum(axis=1, keepdims=True)
        return own * (1 - on_unexplained) / (1 - leverage).clip(_LEAST_LEFT)


Reweighting = DiagonalReweighting | OptimalReweighting


class EstimatedWeights(NamedTuple):
    """Weights that came from the sample's own people, with what all of its tests share."""

    root: WeightRoot
    basis: Float[AnyArray, "moments k"]  # of the weighted Jacobian at the estimate
    units: Float[AnyArray, " moments"]  # behind each moment
    gain: Float[AnyArray, " moments"]

    @classmethod
    def of(
        cls,
        root: WeightRoot,
        jacobian: Float[AnyArray, "moments k"],
        units: Float[AnyArray, " moments"],
        gain: Float[AnyArray, " moments"],
        xp: ModuleType,
    ) -> EstimatedWeights:
        span = Span.of(whiten(root, jacobian), xp)
        return cls(root, span.basis, units, gain)

    def acting_on(
        self,
        rows: Float[AnyArray, "*stack moments"],
        unexplained: Float[AnyArray, "*#stack moments"],
        xp: ModuleType,
    ) -> Reweighting:
        """Set up the change in the scores whose `b` are these `rows`."""
        root, basis, n, gain = self
        n_moments = len(root)
        unexplained_columns = xp.broadcast_to(unexplained, rows.shape).reshape(-1, n_moments).T
        if root.ndim == 1:
            leverage = (basis**2).sum(axis=1)
            columns = rows.reshape(-1, n_moments).T
            return DiagonalReweighting(columns, unexplained_columns, root**2, leverage, n, gain)
        complement = root.T - root.T @ basis @ basis.T
        weighted = root.T @ (root @ unexplained_columns)
        return OptimalReweighting(weighted, complement, xp.sqrt(n / (n - 1)))
