"""A selection that is one block, as gmmcovearn uses it."""

import pandas as pd

from jaxcov.data.selection.block_rows import BlockRows
from jaxcov.data.selection.selected import SelectedRows


class Rows(BlockRows):
    """The only block of a selection, which reads each column when it is asked for."""

    def __init__(self, selected: SelectedRows) -> None:
        block = selected.only_block([], "gmmcovearn")
        super().__init__(block.scheme, block.arrays)
        self._selected = selected
        self.ids = block.arrays.ids
        self.noting = selected.noting

    def __getitem__(self, name: str) -> pd.Series:
        return self._selected.only_block([name], "gmmcovearn")[name]
