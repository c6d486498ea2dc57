"""The columns of a selection's table, which are read when they are first used, and then kept."""

from collections.abc import Sequence

from jaxcov.errors import Notice
from jaxcov.people.frames import BlockedTable, TableBlock
from jaxcov.tables.blocks import Blocks


class ColumnStore:
    """All the selections that come from one table share this, so that no column is read twice."""

    def __init__(self, table: BlockedTable) -> None:
        self.table = table
        self.notices: list[Notice] = []  # what the reader said of the columns
        self._held: dict[str, Blocks[TableBlock]] = {}

    def read(self, names: Sequence[str]) -> Blocks[TableBlock]:
        """Read these columns together, and keep them."""
        blocks, notices = self.table.read(names)
        self.notices += notices
        self._held |= dict.fromkeys(names, blocks)
        return blocks

    def holders(self, names: Sequence[str]) -> list[tuple[Blocks[TableBlock], list[str]]]:
        """The blocks of each read that has some of these columns, and which of them it has."""
        # A failed step removes the temporary files of the columns that it read.
        new = [name for name in names if name not in self._held or self._held[name].is_cleared]
        if new:
            self.read(new)
        by_read: dict[Blocks[TableBlock], list[str]] = {}
        for name in names:
            by_read.setdefault(self._held[name], []).append(name)
        return list(by_read.items())
