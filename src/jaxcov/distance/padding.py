"""A problem padded to one of a few sizes, so that samples of a similar size share compiled code.

It serves a single fit, which waits mostly for the compiler. Batches keep the exact shapes.
"""

from dataclasses import replace

import jax
import numpy as np

from jaxcov.distance.exact import ExactPrediction
from jaxcov.models.gram import Gram
from jaxcov.models.kernel import CellMap, Kernel
from jaxcov.models.products import split_mixing
from jaxcov.models.terms import FactoredTerm

# With a larger Jacobian, the padding's own work would rival the compiling.
_MOST_ENTRIES = 2 * 10**6


def roomy_size(size: int) -> int:
    """The next of 1, 2, 3, 4, 6, 8, 12, 16, 24, ..."""
    power = 1 << (size - 1).bit_length()
    return power * 3 // 4 if 4 * size <= 3 * power else power


def with_room(distance: ExactPrediction, cell_map: CellMap, n_taps: int) -> ExactPrediction:
    """With its `roomy` twin. Samples from one stratum mostly have the same shapes already."""
    kernel, mixed = distance.kernel, distance.mixing is not None
    ours = all(isinstance(term, FactoredTerm) for term in kernel.terms)
    if kernel.n_strata == 1 or not ours or distance.entries > _MOST_ENTRIES:
        return distance
    kernel = _padded_kernel(kernel)
    # Mixed moments are the pairs of waves, which samples share.
    cell_map = _padded_cells(cell_map, n_taps, more_moments=not mixed)
    parts = split_mixing(kernel, cell_map) if mixed else (None, cell_map)
    gram = distance.gram and _padded_gram(distance.gram, distance.n_moments)
    return replace(distance, roomy=ExactPrediction(kernel, *parts, gram=gram))


def _padded_kernel(kernel: Kernel) -> Kernel:
    shape = (roomy_size(kernel.n_strata), roomy_size(kernel.n_periods))
    terms = tuple(term.with_room(*shape) for term in kernel.terms)  # type: ignore[attr-defined]
    return replace(kernel, terms=terms, n_strata=shape[0], n_periods=shape[1])


def _padded_cells(cell_map: CellMap, n_taps: int, more_moments: bool) -> CellMap:
    """The last pool and the last moment repeat, with no weight."""
    depth, size = len(cell_map.cells.s) // n_taps, cell_map.cells.s.shape[1]
    more = ((0, 0), (0, roomy_size(depth) - depth), (0, (roomy_size(size) - size) * more_moments))

    def padded(cells: np.ndarray, mode: str = "edge") -> np.ndarray:
        if not cells.ndim:
            return cells
        return np.concatenate(np.pad(cells.reshape(n_taps, depth, size), more, mode))  # type: ignore[call-overload]

    weights = None if cell_map.weights is None else padded(cell_map.weights, "constant")
    return CellMap(jax.tree.map(padded, cell_map.cells), weights)


def _padded_gram(gram: Gram, n_moments: int) -> Gram:
    more = (0, roomy_size(len(gram.date)) - len(gram.date))
    tables = (
        np.pad(t, (more, (0, 0)), constant_values=n_moments) for t in (gram.by_lag, gram.by_date)
    )
    return Gram(np.pad(gram.stratum, more), np.pad(gram.date, more), *tables)
