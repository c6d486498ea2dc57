"""Small cells in shapes that similar samples share, so that their variance is compiled once.

As `distance.padding` does, it serves a single fit. A study's kernel keeps the exact shapes.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, Shaped

from jaxcov.distance.exact import ExactPrediction
from jaxcov.distance.padding import roomy_size
from jaxcov.distance.prediction import Prediction
from jaxcov.distance.small_cells import SmallCells
from jaxcov.distance.strata_covariances import StrataCovariances
from jaxcov.models.cells import with_earlier_dates
from jaxcov.models.kernel import CellMap
from jaxcov.runtime.blocks import map_batches
from jaxcov.runtime.devices import place

# There is room for this many members at least. Only the real ones are worked on.
_FEWEST_MEMBERS = 1024

_Points = tuple[Float[np.ndarray, "points k"], Float[np.ndarray, "points q moments"]]


class PaddedCells(NamedTuple):
    """`SmallCells` for the host. It takes a point at a time, so their number compiles nothing."""

    is_small: Bool[np.ndarray, " moments"]
    cells: SmallCells

    def covariance(
        self, x: Float[np.ndarray, "points k"], rows: Float[np.ndarray, "points q moments"]
    ) -> Float[np.ndarray, "points q q"]:
        """Do as `SmallCells.covariance` does."""
        cells = place(self.cells)

        def at_point(point: _Points, _: Int[np.ndarray, ""]) -> Float[Array, "1 q q"]:
            own_x, own_rows = point
            return cells.covariance(own_x, _grown(own_rows, 1, rows.shape[1], len(cells.share)))

        return map_batches(at_point, (x, rows), 1)


def for_one_fit(
    cells: SmallCells | PaddedCells | None, prediction: Prediction
) -> PaddedCells | None:
    """Prepare any small cells for the host. If the prediction is padded, they are too."""
    if not isinstance(cells, SmallCells):
        return cells
    if isinstance(prediction, ExactPrediction) and prediction.roomy is not None:
        return PaddedCells(cells.is_small, _like(cells, prediction.roomy))
    return PaddedCells(cells.is_small, cells)


def _like(cells: SmallCells, roomy: ExactPrediction) -> SmallCells:
    """Add strata, dates, moments and members, none of which has any weight."""
    n_dates = roomy_size(cells.moment.shape[1])
    matrices = (roomy.kernel.n_strata, n_dates, n_dates)
    n_pairs = roomy.kernel.n_strata * n_dates * (n_dates + 1) // 2

    def last_repeated(by_pair: Shaped[np.ndarray, "*cells"]) -> Shaped[np.ndarray, "*more"]:
        if by_pair.ndim == 0:
            return by_pair
        return np.pad(by_pair, ((0, 0), (0, n_pairs - by_pair.shape[1])), "edge")

    pairs = cells.covariances.cell_map
    dated = with_earlier_dates(pairs.cells, roomy.kernel.width - cells.kernel.width)
    cell_map = jax.tree.map(last_repeated, CellMap(dated, pairs.weights))

    n_members = max(len(cells.members.count), _FEWEST_MEMBERS)
    members = cells.members._replace(
        stratum=_grown(cells.members.stratum, n_members),
        weight=_grown(cells.members.weight, n_members, n_dates),
        count=_grown(cells.members.count, n_members),
        rank=_grown(cells.members.rank, n_members),
    )
    return SmallCells(
        kernel=roomy.kernel,
        covariances=StrataCovariances(cell_map, _grown(cells.covariances.place, *matrices)),
        moment=_grown(cells.moment, *matrices, fill=len(cells.share)),
        pool_sizes=_grown(cells.pool_sizes, *matrices),
        share=_grown(cells.share, roomy.n_moments),
        is_small=_grown(cells.is_small, roomy.n_moments),
        members=members,
    )


def _grown(
    table: Shaped[np.ndarray, "..."], *shape: int, fill: int = 0
) -> Shaped[np.ndarray, "..."]:
    """Pad the end of each axis, up to this `shape`."""
    margins = [(0, size - own) for size, own in zip(shape, table.shape, strict=True)]
    return np.pad(table, margins, constant_values=fill)
