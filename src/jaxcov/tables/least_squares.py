"""Weighted least squares on a sparse design, by way of its cross-products.

Cross-products square the condition number, so they can't tell a collinear column from the cube
of a raw year. Columns that they leave in doubt are therefore checked against the data.

1. A column that is clearly independent of the earlier ones is used as it is, and is called clear.
2. Any other is regressed on those, from the rows. If more than rounding error remains, the
   remainder takes its place, at unit length, and is called netted. If not, it is left out.
3. Earnings are regressed on both kinds.

Each regression is refined: with r the remainder so far, and W the weights over their mean,

    r <- r - X (X'WX)^-1 X'W r

takes one pass over the rows, and removes most of the rounding error of the step before.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float
from scipy import sparse

from jaxcov.tables.blocks import Blocks, Whole

Column: TypeAlias = Float[np.ndarray, " rows"]

_BLOCK_COLUMNS = 128  # eliminated together, so that most of the work is in matrix products
_BLOCK_ROWS = 2**15  # a block that fits the cache is far faster
_CLEAR = 1e-10  # the least share of a column's sum of squares that cross-products can vouch for
_COLLINEAR = 1e-13  # the share of a column's length that is rounding error
_REFINEMENTS = 3  # the steps of each regression


class DesignRows(NamedTuple):
    """One block's observations."""

    design: sparse.csr_array
    y: Column
    weight: Column


class LeastSquaresFit(NamedTuple):
    """A regression on one block's observations."""

    design: sparse.csr_array  # of full rank, and fit for the normal equations
    kept: list[int]  # the original position of each of its columns
    residuals: Column


class CrossProducts(NamedTuple):
    """The sums of a regression that add over blocks."""

    gram: sparse.csr_array  # X'WX
    weight: float  # the sum of the weights
    n_rows: int


@dataclass(frozen=True)
class _Remainder:
    """What is left of a column, or of y, as the steps that any block can take to find it.

    The steps are not added up first: each takes away the rounding error of those before it.

    Attributes:
        column: The position in the design, or None for y.
        steps: Coefficients on the design's columns, and then on the netted ones.
        size: The weighted length of what was left before the latest step that was worked out.
    """

    column: int | None
    steps: tuple[Float[np.ndarray, " coefficients"], ...] = ()
    size: float = np.inf

    @property
    def coefficients(self) -> Float[np.ndarray, " coefficients"]:
        return np.sum(self.steps, axis=0)

    def on(self, rows: DesignRows, netted: list[Column]) -> Column:
        """Its values in one block, whose `netted` columns are given."""
        width = rows.design.shape[1]
        if self.column is None:
            values = rows.y.copy()
        else:
            unit_vector = np.zeros(width)
            unit_vector[self.column] = 1
            values = rows.design @ unit_vector
        for step in self.steps:
            values -= rows.design @ step[:width]
            for coefficient, column in zip(step[width:], netted, strict=True):
                values -= coefficient * column
        return values


@dataclass(frozen=True)
class Regression:
    """A regression over all blocks, which can be applied to each.

    Attributes:
        clear: The columns that are used as they are.
        remainders: Those that are replaced by their part that the others don't explain.
        residual: What is left of y.
    """

    clear: list[int]
    remainders: tuple[_Remainder, ...]
    residual: _Remainder

    @property
    def netted(self) -> list[int]:
        """The positions of the columns that are replaced."""
        return [each.column for each in self.remainders if each.column is not None]

    @property
    def coefficients(self) -> Float[np.ndarray, " kept"]:
        """The coefficients of y on the clear columns, and then on the netted ones."""
        total = self.residual.coefficients
        width = len(total) - len(self.remainders)
        return np.concatenate([total[self.clear], total[width:]])

    @property
    def recipes(self) -> Float[np.ndarray, "kept netted"]:
        """Each netted column as a mix of the original ones: those `clear`, then those `netted`."""
        n_clear = len(self.clear)
        n_netted = len(self.remainders)
        recipes = np.eye(n_clear + n_netted, n_netted, -n_clear)  # each starts as its original
        for k, remainder in enumerate(self.remainders):
            total = remainder.coefficients
            on_earlier_netted = total[len(total) - k :]
            recipes[:n_clear, k] -= total[self.clear]
            recipes[:, k] -= recipes[:, :k] @ on_earlier_netted
            recipes[:, k] /= remainder.size
        return recipes

    def on(self, rows: DesignRows) -> LeastSquaresFit:
        """One block's design of full rank, and its residuals."""
        netted = _netted_columns(rows, self.remainders)
        design = rows.design
        if len(self.clear) < design.shape[1]:
            added = [sparse.csr_array(column[:, None]) for column in netted]
            design = sparse.hstack([design[:, self.clear], *added], format="csr")
        return LeastSquaresFit(design, self.clear + self.netted, self.residual.on(rows, netted))


def sums_of(rows: DesignRows) -> CrossProducts:
    """One block's cross-products."""
    width = rows.design.shape[1]
    gram = sparse.csr_array((width, width))
    for start in range(0, len(rows.y), _BLOCK_ROWS):
        block = rows.design[start : start + _BLOCK_ROWS]
        root_weight = np.sqrt(rows.weight[start : start + _BLOCK_ROWS])
        entries_in_row = np.diff(block.indptr)
        block.data = block.data * root_weight.repeat(entries_in_row)
        gram = gram + block.T @ block
    return CrossProducts(gram, rows.weight.sum(), len(rows.y))


def regress(design: sparse.csc_array, y: Column, weight: Column | None) -> LeastSquaresFit:
    """Regress `y` on a design that is all in memory."""
    if weight is None:
        weight = np.ones(len(y))
    rows = DesignRows(design.tocsr(), y, weight)
    return regress_blocks(Whole(rows), sums_of(rows)).on(rows)


def regress_blocks(blocks: Blocks[DesignRows], sums: CrossProducts) -> Regression:
    """Regress y on the design of all `blocks`, whose cross-products add up to `sums`."""
    projection = _Projection(blocks, sums)
    # Most doubtful columns are collinear with the clear ones, and all those go in the same passes.
    doubtful = projection.independent(projection.doubtful, ())
    netted = tuple(doubtful[:1])
    for remainder in doubtful[1:]:
        netted += tuple(projection.independent([remainder.column], netted))
    residual = _Remainder(None)
    for _ in range(_REFINEMENTS):
        [residual] = projection.refined([residual], netted)
    return Regression(projection.clear, netted, residual)


class _Projection:
    """Regressions of any columns on the clear ones, and on those that are netted so far."""

    def __init__(self, blocks: Blocks[DesignRows], sums: CrossProducts) -> None:
        self._blocks = blocks
        self._mean_weight = sums.weight / sums.n_rows
        gram = sums.gram.toarray() / self._mean_weight
        self._width = len(gram)
        self._lengths = np.sqrt(gram.diagonal())
        scale = 1 / np.where(self._lengths > 0, self._lengths, 1)
        self.clear, whitener = _clear_columns(gram * scale * scale[:, None])
        self._whitener = whitener * scale[:, None]  # T, with T T' = (X'WX)^-1 on the clear columns
        not_zero = np.flatnonzero(self._lengths).tolist()
        self.doubtful = sorted(set(not_zero) - set(self.clear))

    def refined(
        self, remainders: list[_Remainder], netted: tuple[_Remainder, ...]
    ) -> list[_Remainder]:
        """The remainders with one more step each, from one pass over the rows."""
        totals = self._blocks.total(partial(_products, remainders, netted), "First stage")
        refined = []
        for remainder, products in zip(remainders, totals / self._mean_weight, strict=True):
            on_design = self._whitener @ (self._whitener.T @ products[: self._width])
            on_netted = products[self._width : -1]  # they are orthonormal
            step = np.concatenate([on_design, on_netted])
            size = np.sqrt(products[-1])
            refined.append(_Remainder(remainder.column, (*remainder.steps, step), size))
        return refined

    def independent(
        self, columns: Sequence[int | None], netted: tuple[_Remainder, ...]
    ) -> list[_Remainder]:
        """The remainders of those `columns` of which more than rounding error is left."""
        remainders = [_Remainder(column) for column in columns]
        for _ in range(_REFINEMENTS + 1):
            if not remainders:
                break
            remainders = list(filter(self._is_real, self.refined(remainders, netted)))
        # The last pass served only to measure what the steps before it leave.
        return [replace(each, steps=each.steps[:-1]) for each in remainders]

    def _is_real(self, remainder: _Remainder) -> bool:
        """Whether a remainder is larger than the rounding error of the terms that made it."""
        taken_away = np.abs(remainder.coefficients[: self._width]) @ self._lengths
        return bool(remainder.size > _COLLINEAR * (self._lengths[remainder.column] + taken_away))


def _netted_columns(rows: DesignRows, netted: tuple[_Remainder, ...]) -> list[Column]:
    """One block's values of the netted columns, each of which builds on those before it."""
    columns: list[Column] = []
    for remainder in netted:
        columns.append(remainder.on(rows, columns) / remainder.size)
    return columns


def _products(
    remainders: list[_Remainder], netted: tuple[_Remainder, ...], rows: DesignRows
) -> Float[np.ndarray, "remainders products"]:
    """Each remainder's weighted products with the design, the netted columns and itself."""
    columns = _netted_columns(rows, netted)
    found = []
    for remainder in remainders:
        values = remainder.on(rows, columns)
        weighted = rows.weight * values
        with_design = rows.design.T @ weighted
        with_netted = [column @ weighted for column in columns]
        found.append(np.concatenate([with_design, with_netted, [values @ weighted]]))
    return np.array(found)


def _clear_columns(
    gram: Float[np.ndarray, "columns columns"],
) -> tuple[list[int], Float[np.ndarray, "columns clear"]]:
    """The columns clearly independent of earlier ones, and `T` on them with `T' gram T = I`.

    This is Gram-Schmidt on the cross-products of columns of unit length, in the formula's order.
    A column's recipe is the mix of original columns that gives its part not yet explained.
    """
    size = len(gram)
    whitener = np.zeros((size, size), order="F")
    kept: list[int] = []
    for start in range(0, size, _BLOCK_COLUMNS):
        end = min(start + _BLOCK_COLUMNS, size)
        # Take the columns of earlier blocks out of all of this block's at once.
        done = whitener[:end, : len(kept)]
        along = done.T @ gram[:end, start:end]
        left = gram[start:end, start:end] - along.T @ along
        recipes = np.eye(end - start, end, start) - along.T @ done.T
        for j, recipe in enumerate(recipes):
            # Rounding error in what is left grows with the coefficients that took the rest away.
            if left[j, j] > _CLEAR * (recipe @ recipe):
                whitener[:end, len(kept)] = recipe / np.sqrt(left[j, j])
                kept.append(start + j)
                share = left[j] / left[j, j]
                recipes[j + 1 :] -= np.outer(share[j + 1 :], recipe)
                left -= np.outer(share, left[j])
    return kept, whitener[:, : len(kept)]
