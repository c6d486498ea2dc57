"""Which further cells of a table to withhold, so that its margins do not give a small one away.

The same facts may be released by fewer of the groupings, or pooled. Those are sums of this table's
cells, so a reader can work out any combination of margins, less the cells that are shown. With a
column for each cell that marks the margins it is in, such a combination can be of the small cells
alone only if their columns are outside the span of the large cells that are withheld.

So we withhold large cells that span them. Their choice is a linear programme: make one random mix
of the small cells' columns from the others', at the least cost. In a table of two ways, that finds
the familiar rectangle around a lone small cell.
"""

from __future__ import annotations

from itertools import combinations

import numpy as np
import scipy
from jaxtyping import Bool, Int

from jaxcov.errors import JaxcovError

# Costs for each unit of a column. That of a large cell that is still shown is between 1 and 2.
_COST_IF_WITHHELD = 0.01
_COST_IF_SMALL = 1e6
_ROUNDING = 1e-9
_MOST_CELLS = 2**16  # that are not empty. Only a table of densities can have more

Cells = Bool[np.ndarray, "*axes"]


def with_complements(exposed: Cells, size: Int[np.ndarray, "*axes"], withheld: Cells) -> Cells:
    """Mark all the cells to withhold: the `exposed`, those `withheld` anyway, and complements."""
    hidden = (exposed | withheld).ravel()
    (cells,) = np.nonzero(size.ravel())
    is_small = exposed.ravel()[cells]
    if not is_small.any() or hidden[cells].all():
        return hidden.reshape(size.shape)

    if len(cells) > _MOST_CELLS:
        raise JaxcovError(
            f"A table for release can have {_MOST_CELLS:,} cells with people, and this has "
            f"{len(cells):,}. Use fewer groups."
        )
    places = margin_places(size.shape)
    margins = scipy.sparse.vstack([membership(place)[:, cells] for place in places], "csr")
    # A margin of small cells alone says nothing of the large ones, nor they of it.
    margins = margins[margins @ ~is_small > 0]
    cost = 1 + size.ravel()[cells] / size.max()
    cost[hidden[cells]] = _COST_IF_WITHHELD
    random = np.random.default_rng(0)
    # Small columns are a last resort. At equal costs, one might be used in place of large ones.
    cost[is_small] = _COST_IF_SMALL * random.uniform(1, 2, is_small.sum())
    mix = is_small * random.uniform(1, 2, len(cells))
    hidden[cells[_spanning(margins, margins @ mix, cost)]] = True

    # Where no large cells span a small one, several margins together would show it without this
    # table. Any one margin still must not show it with the table's help.
    for row in margins[margins @ is_small > 0].tolil().rows:
        large = np.array([cell for cell in row if not is_small[cell]])
        if not hidden[cells[large]].any():
            hidden[cells[large[cost[large].argmin()]]] = True
    return hidden.reshape(size.shape)


def margin_places(shape: tuple[int, ...]) -> list[Int[np.ndarray, " cells"]]:
    """For each coarser table, down to the pooled one, give each cell's place in it."""
    axes = [axis for axis, size in enumerate(shape) if size > 1]
    index = np.indices(shape).reshape(len(shape), np.prod(shape, dtype=int))
    places = []
    for n_kept in range(len(axes)):
        for kept in combinations(axes, n_kept):
            place = np.zeros(index.shape[1], np.int64)
            for axis in kept:
                place = place * shape[axis] + index[axis]
            places.append(place)
    return places


def membership(place: Int[np.ndarray, " cells"]) -> scipy.sparse.csr_array:
    """The matrix that adds cells up to their places."""
    return scipy.sparse.csr_array((np.ones(len(place)), (place, np.arange(len(place)))))


def _spanning(
    margins: scipy.sparse.csr_array, target: np.ndarray, cost: np.ndarray
) -> Bool[np.ndarray, " cells"]:
    """Choose cheap columns that span `target`. Those that span a random mix span all its parts."""
    solved = scipy.optimize.linprog(
        np.tile(cost, 2),  # of the positive and the negative part of each coefficient
        A_eq=scipy.sparse.hstack([margins, -margins]),
        b_eq=target,
        method="highs-ipm",  # it ends at a vertex, and is faster here than the simplex method
    )
    if not solved.success:
        return np.ones(len(cost), bool)
    return solved.x.reshape(2, -1).sum(axis=0) > _ROUNDING
