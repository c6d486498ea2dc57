"""A problem padded to one of a few sizes, so that samples of a similar size share compiled code.

It serves a single fit, which waits mostly for the compiler. Batches keep the exact shapes.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Literal

import jax
import numpy as np
from jaxtyping import Shaped

from jaxcov.distance.exact import ExactPrediction
from jaxcov.models.bands import Bands
from jaxcov.models.cells import with_earlier_dates
from jaxcov.models.kernel import CellMap, Kernel
from jaxcov.models.products import split_mixing
from jaxcov.models.terms import FactoredTerm

# With a larger Jacobian, the padding's own work would rival the compiling.
_MOST_ENTRIES = 2 * 10**6


def roomy_size(size: int) -> int:
    """Round up to the next of 1, 2, 3, 4, 6, 8, 12, 16, 24, ..."""
    power_of_two = 1 << (size - 1).bit_length()
    if 4 * size <= 3 * power_of_two:
        return power_of_two * 3 // 4
    return power_of_two


def with_room(prediction: ExactPrediction, cell_map: CellMap, n_taps: int) -> ExactPrediction:
    """Give a prediction its padded twin, `roomy`, if that pays.

    Samples from one stratum mostly have the same shapes already. A moment reads `n_taps` cells for
    each of its pools.
    """
    kernel = prediction.kernel
    can_pad = all(isinstance(term, FactoredTerm) for term in kernel.terms)
    if kernel.n_strata == 1 or not can_pad or prediction.entries > _MOST_ENTRIES:
        return prediction
    if prediction.mixing is None:
        kernel = _padded_kernel(kernel, roomy_size(kernel.width))
        cells = with_earlier_dates(cell_map.cells, kernel.width - prediction.kernel.width)
        cell_map = _padded_cells(CellMap(cells, cell_map.weights), n_taps, more_moments=True)
        mixing = None
    else:
        # Mixed moments are the pairs of waves, so only samples with the same waves can share code.
        kernel = _padded_kernel(kernel, kernel.width)
        cell_map = _padded_cells(cell_map, n_taps, more_moments=False)
        mixing, cell_map = split_mixing(kernel, cell_map)
    bands = None
    if prediction.bands is not None:
        bands = Bands.whole(kernel, cell_map.cells, prediction.n_moments)
    return replace(prediction, roomy=ExactPrediction(kernel, mixing, cell_map, bands=bands))


def _padded_kernel(kernel: Kernel, width: int) -> Kernel:
    """Give each term's tables room for more strata and periods, and for `width` dates."""
    n_strata = roomy_size(kernel.n_strata)
    n_periods = roomy_size(kernel.n_periods)
    terms = []
    for term in kernel.terms:
        assert isinstance(term, FactoredTerm)
        terms.append(term.with_room(n_strata, n_periods, width))
    return replace(kernel, terms=tuple(terms), n_strata=n_strata, n_periods=n_periods, width=width)


def _padded_cells(cell_map: CellMap, n_taps: int, more_moments: bool) -> CellMap:
    """Repeat the last pool, and if `more_moments` the last moment, with no weight."""
    n_pools = len(cell_map.cells.s) // n_taps
    n_moments = cell_map.cells.s.shape[1]
    added_pools = roomy_size(n_pools) - n_pools
    added_moments = roomy_size(n_moments) - n_moments if more_moments else 0
    padding = ((0, 0), (0, added_pools), (0, added_moments))

    def padded(
        cells: Shaped[np.ndarray, "*cells"], mode: Literal["edge", "constant"] = "edge"
    ) -> Shaped[np.ndarray, "*padded_cells"]:
        if cells.ndim == 0:
            return cells
        by_tap = cells.reshape(n_taps, n_pools, n_moments)
        return np.concatenate(np.pad(by_tap, padding, mode))

    weights = None if cell_map.weights is None else padded(cell_map.weights, "constant")
    return CellMap(jax.tree.map(padded, cell_map.cells), weights)
