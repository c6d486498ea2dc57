"""A selection as the table that a panel is made of."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from jaxcov.errors import Notice
from jaxcov.people.frames import TableBlock, known_waves
from jaxcov.people.register.clusters import cluster_columns, in_whole_clusters, refuse_cluster_rule
from jaxcov.selection.block_rows import BlockRows
from jaxcov.selection.selected import SelectedRows
from jaxcov.tables.blocks import Blocks, Whole
from jaxcov.tables.columns import fold
from jaxcov.tables.period_labels import period_column
from jaxcov.tables.roles import Roles, blank_codes


class SelectedTable:
    """Selected rows as a `BlockedTable`, so that their panel can still reach every column."""

    def __init__(self, selected: SelectedRows, roles: Roles) -> None:
        selected.with_columns(name for name, _ in roles.missing)  # refuses an unknown column
        if not isinstance(selected.blocks, Whole):
            refuse_cluster_rule(roles)
        self._selected = selected
        self.roles = roles
        self.name = selected.store.table.name
        self.column_names = selected.column_names

        # A period may itself be a code for missing. Its rows then have the position -1.
        calendar = selected.scheme.calendar
        waves = selected.scheme.waves.astype(np.int64)
        labels = pd.DataFrame({roles.time: period_column(calendar, waves, np.arange(len(waves)))})
        is_period = blank_codes(labels, roles.missing)[roles.time].notna().to_numpy()
        self._position = np.where(is_period, is_period.cumsum() - 1, -1).astype(np.int32)
        dating = partial(known_waves, calendar, waves[is_period])
        self.pattern = replace(selected.store.table.pattern, dating=dating)

    def is_time(self, name: str) -> bool:
        return fold(name) == fold(self.roles.time)

    def read(self, names: Sequence[str]) -> tuple[Blocks[TableBlock], list[Notice]]:
        store = self._selected.store
        already_said = set(store.notices)
        wanted = list(dict.fromkeys([*names, *cluster_columns(self.roles)]))
        rows = self._selected.with_columns(wanted)
        [(first_read, _)] = store.holders([self.roles.id])
        frames = rows.beside(first_read).then(partial(self._frame, wanted))
        blocks = in_whole_clusters(frames, self.pattern, self.roles)
        notices = [notice for notice in store.notices if notice not in already_said]
        return blocks.then(partial(TableBlock.only, names=names)), notices

    def _frame(self, names: list[str], pair: tuple[BlockRows, TableBlock]) -> pd.DataFrame:
        """A block's columns. Rows keep the data's own index, so a refusal cites their line."""
        rows, table = pair
        frame = rows.frame(names, table.columns.index.take(rows.arrays.source))
        codes = [(name, code) for name, code in self.roles.missing if not self.is_time(name)]
        frame = blank_codes(frame, codes)
        if self.roles.time in frame:
            frame[self.roles.time] = self._position[frame[self.roles.time].to_numpy()]
        return frame
