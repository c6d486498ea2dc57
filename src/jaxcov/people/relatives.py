"""A table with a row for each relative and period, read as one with a row for each family.

Each relative gets a label, and their own copy of every column: `wage_father`, or `wage_1`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from jaxtyping import Int, Shaped

from jaxcov.errors import JaxcovError, Notice, listing, option
from jaxcov.people.frames import BlockedTable, Dating, TableBlock
from jaxcov.tables.blocks import Blocks
from jaxcov.tables.columns import (
    dropped,
    encode,
    find_column,
    fold,
    label,
    natural,
    no_column,
    numbers,
    place,
)
from jaxcov.tables.roles import Roles, blank_codes

_MOST_LABELS = 100


def of_each_row(roles: Roles) -> Roles:
    """The roles in the table of relatives itself, where the variables' columns do not exist."""
    if roles.wide:
        raise JaxcovError(f"{option('relative')} needs a long table. Leave out {option('wide')}.")
    return Roles(id=roles.id, time=roles.time, cluster=roles.cluster, accepted=roles.accepted)


@dataclass(frozen=True)
class _Labelling:
    """How a family's rows are told apart: by the value of `relative`, or by their `order`."""

    family: str
    relative: str
    order: str | None

    @property
    def names(self) -> list[str]:
        return [self.family, self.relative, *([self.order] if self.order else [])]

    def __call__(self, columns: pd.DataFrame) -> Shaped[np.ndarray, " rows"]:
        """Label each row. One that can't be told has the empty label."""
        relative, labels = encode(columns[self.relative])
        if self.order is None:
            return np.array([*(fold(label(each)) for each in labels), ""])[relative]
        family, _ = encode(columns[self.family])
        rows = pd.DataFrame({"family": family, "relative": relative})
        rows["order"] = np.where(relative >= 0, numbers(columns[self.order]), np.nan)
        # People are sorted by their id too, which settles the order of twins.
        lowest = rows.groupby(["family", "relative"])["order"].min()
        rank = lowest.groupby("family").rank(method="first").fillna(0).astype(int).rename("rank")
        by_row = rows.join(rank, on=["family", "relative"])["rank"].to_numpy()
        return np.array(["", *map(str, range(1, by_row.max(initial=0) + 1))])[by_row]


class FamilyTable:
    """A `BlockedTable` of families, over one of relatives whose id is the family."""

    def __init__(self, table: BlockedTable, roles: Roles, relative: str, order: str | None) -> None:
        self.name = table.name
        self.roles = roles
        self._table = table
        self._labelling = _Labelling(roles.id, relative, order)
        blocks, notices = table.read(list(dict.fromkeys([roles.time, *self._labelling.names])))
        counts = blocks.total(partial(_count_labels, self._labelling), "Finding relatives")
        labels = sorted(filter(None, counts), key=natural)
        if order is None and len(labels) > _MOST_LABELS:
            raise JaxcovError(
                f"Column {relative!r} has {len(labels):,} values, too many to be places in a "
                f"family. If it identifies people, number them with {option('birth_order')}."
            )
        own = table.column_names
        self._copies = {f"{name}_{each}": (name, each) for name in own for each in labels}
        self.column_names = [*own, *(name for name in self._copies if name not in own)]
        for name, _ in roles.missing:
            self._source(name)
        used = [self._source(name)[1] for name in roles.y]
        if not any(used):
            examples = listing((f"{roles.y[0]}_{each}" for each in labels[:2]), 2)
            raise JaxcovError(f"Give {option('y')} once for each relative, as in {examples}.")
        n_unused = sum(count for each, count in counts.items() if each not in used)
        reason = f"of relatives other than {listing(dict.fromkeys(filter(None, used)))}"
        self._notices = [*notices, *dropped(n_unused, "row", reason)]

    @property
    def pattern(self) -> TableBlock:
        return self._table.pattern

    def is_time(self, name: str) -> bool:
        return fold(name) == fold(self.roles.time)

    def read(self, names: Sequence[str]) -> tuple[Blocks[TableBlock], list[Notice]]:
        sources = {name: self._source(name) for name in names}
        stored = [self.roles.time, *self._labelling.names, *(n for n, _ in sources.values())]
        blocks, notices = self._table.read(list(dict.fromkeys(stored)))
        notices = list(dict.fromkeys([*self._notices, *notices]))
        self._notices = []
        return blocks.then(partial(_by_family, self.roles, self._labelling, sources)), notices

    def _source(self, name: str) -> tuple[str, str | None]:
        """Find the column that holds `name`, and whose it is. None stands for the family's."""
        if find_column(name, self._table.column_names) is not None:
            return name, None
        position = find_column(name, list(self._copies))
        if position is None:
            raise no_column(name, self.column_names, self.name)
        return list(self._copies.values())[position]


def _count_labels(labelling: _Labelling, block: TableBlock) -> dict[str, int]:
    labels, counts = np.unique(block.checked(labelling), return_counts=True)
    return dict(zip(labels.tolist(), counts.tolist(), strict=True))


def _by_family(
    roles: Roles,
    labelling: _Labelling,
    sources: dict[str, tuple[str, str | None]],
    block: TableBlock,
) -> TableBlock:
    return block.holding(block.checked(partial(_widened, roles, labelling, sources, block.dating)))


def _widened(
    roles: Roles,
    labelling: _Labelling,
    sources: dict[str, tuple[str, str | None]],
    dating: Dating,
    columns: pd.DataFrame,
) -> pd.DataFrame:
    """Give one block a row for each family and period. A row that lacks either stays apart."""
    columns = blank_codes(columns, roles.missing)
    family, _ = encode(columns[roles.id])
    _, waves, wave = dating(columns[roles.time])
    is_placed = (family >= 0) & (wave >= 0)
    keys = np.where(is_placed, family * np.int64(len(waves)) + wave, -1 - np.arange(len(family)))
    _, first_rows, new_row = np.unique(keys, return_index=True, return_inverse=True)
    labels = labelling(columns)

    wide = {}
    for name, (stored, whose) in sources.items():
        column = columns[stored]
        if name in (roles.id, roles.time):
            rows = first_rows
        elif whose is None:
            rows = _shared_rows(column, new_row, len(first_rows))
        else:
            rows = _own_rows(column, np.flatnonzero(labels == whose), new_row, len(first_rows))
        wide[name] = column.take(rows).where(rows >= 0).array
    return blank_codes(pd.DataFrame(wide, columns.index.take(first_rows)), roles.missing)


def _own_rows(
    column: pd.Series, own: Int[np.ndarray, " own"], new_row: Int[np.ndarray, " rows"], size: int
) -> Int[np.ndarray, " size"]:
    """Find one relative's row for each family and period, or -1. Two such rows are refused."""
    rows = np.full(size, -1)
    rows[new_row[own]] = own
    repeated = own[rows[new_row[own]] != own]
    if len(repeated):
        raise JaxcovError(
            f"A family has two rows for one relative in one period ({place(column, repeated[0])} "
            f"and {place(column, rows[new_row[repeated[0]]])}). If they are two people, name the "
            f"column of people's ids with {option('relative')}, and add {option('birth_order')}."
        )
    return rows


def _shared_rows(
    column: pd.Series, new_row: Int[np.ndarray, " rows"], size: int
) -> Int[np.ndarray, " size"]:
    """Find a row with the family's value in each period, or -1. Relatives must agree on it."""
    codes, _ = encode(column)
    known = np.flatnonzero(codes >= 0)
    rows = np.full(size, -1)
    rows[new_row[known]] = known
    differing = known[codes[rows[new_row[known]]] != codes[known]]
    if len(differing):
        raise JaxcovError(
            f"Relatives differ in {column.name!r} ({place(column, differing[0])}), so say whose it "
            f"is, by their label after an underscore, as in {column.name}_1."
        )
    return rows
