"""Steps that drop a column's extreme values, or pull them in."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxcov.errors import JaxcovError
from jaxcov.selection.block_rows import BlockRows, RowArrays
from jaxcov.selection.cells import CellNumbers, number_cells
from jaxcov.selection.filters import missing_note
from jaxcov.selection.quantiles import GroupedValues, quantiles
from jaxcov.selection.selected import TITLE, SelectedRows, checked
from jaxcov.tables.blocks import Blocks, n_true
from jaxcov.tables.columns import count

_CellValues = tuple[Float[np.ndarray, " rows"], CellNumbers]


class _BoundedBlock(NamedTuple):
    """A block, with each row's value and the two quantiles of its cell."""

    arrays: RowArrays
    values: Float[np.ndarray, " rows"]
    least: Float[np.ndarray, " rows"]
    most: Float[np.ndarray, " rows"]

    @property
    def n_missing(self) -> int:
        """The rows that have no value, or are in no cell."""
        return n_true(np.isnan(self.values + self.least))


def trim(
    selected: SelectedRows, column: str, low: float, high: float, by: Sequence[str]
) -> SelectedRows:
    """Drop the bottom share `low` and the top share `high` of each cell."""

    def in_block(block: _BoundedBlock) -> tuple[RowArrays, int]:
        inside = (block.values >= block.least) & (block.values <= block.most)
        return block.arrays.keeping(inside), block.n_missing

    step = _in_words("trim", column, low, high, by)
    bounded = _bounded(selected, column, low, high, by)
    selected, n_missing = selected.changed_from(bounded, in_block)
    return selected.using(column, *by).after(step, missing_note(n_missing))


def winsorize(
    selected: SelectedRows, column: str, low: float, high: float, by: Sequence[str], into: str
) -> SelectedRows:
    """Set the values that `trim` would drop to the quantile that they pass."""

    def in_block(block: _BoundedBlock) -> tuple[RowArrays, tuple[int, int]]:
        outside = (block.values < block.least) | (block.values > block.most)
        clipped = np.clip(block.values, block.least, block.most)
        return block.arrays.writing(into, clipped), (n_true(outside), block.n_missing)

    step = _in_words("winsorize", column, low, high, by)
    selected.require_writable(into)
    bounded = _bounded(selected, column, low, high, by)
    selected, (n_changed, n_missing) = selected.changed_from(bounded, in_block)
    note = f"Changed {count(n_changed, 'row')}. {missing_note(n_missing)}".strip()
    return selected.using(column, *by).wrote(into).after(step, note)


def _in_words(verb: str, column: str, low: float, high: float, by: Sequence[str]) -> str:
    """The step as the table of losses shows it. Shares that make no sense are refused."""
    if not (0 <= low < 0.5 and 0 <= high < 0.5 and low + high > 0):
        raise JaxcovError(
            f"low and high are the shares to {verb} from each end, below 0.5: 0.01 for 1%. "
            f"They are {low} and {high}."
        )
    step = f"{verb} {column}: bottom {100 * low:g}%, top {100 * high:g}%"
    return f"{step}, by {', '.join(by)}" if by else step


def _bounded(
    selected: SelectedRows, column: str, low: float, high: float, by: Sequence[str]
) -> Blocks[_BoundedBlock]:
    """Find the two quantiles of each cell in the whole sample, and set them beside each row."""

    def with_values(pair: tuple[BlockRows, CellNumbers]) -> tuple[_CellValues, None]:
        rows, cell = pair
        return (checked(lambda own: own.numbers(column), rows), cell), None

    def with_bounds(pair: tuple[RowArrays, _CellValues]) -> _BoundedBlock:
        arrays, (values, cell) = pair
        return _BoundedBlock(arrays, values, least[cell], most[cell])

    blocks = selected.with_columns([column])
    cells = number_cells(selected, by)
    cell_values, _ = blocks.beside(cells.numbers).store(with_values, TITLE)
    # One more, empty cell gives NaN to the rows whose number is -1.
    least, most = quantiles(cell_values.then(_known), len(cells.labels) + 1, [low, 1 - high])
    return selected.blocks.beside(cell_values).then(with_bounds)


def _known(block: _CellValues) -> GroupedValues:
    values, cell = block
    is_known = ~np.isnan(values) & (cell >= 0)
    if is_known.all():
        return GroupedValues(values, cell)
    return GroupedValues(values[is_known], cell[is_known])
