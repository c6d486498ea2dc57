"""The first step of a selection: the blocks of a long or wide table, sorted and counted."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxcov.doubts import accepted_codes
from jaxcov.errors import JaxcovError
from jaxcov.keywords import grouped
from jaxcov.people.continuity import linking
from jaxcov.people.frames import TableBlock
from jaxcov.people.register.opening import input_files, open_blocks
from jaxcov.people.register.workspace import Workspace
from jaxcov.periods import Calendar
from jaxcov.selection.block_rows import RowArrays, RowScheme
from jaxcov.selection.column_store import ColumnStore
from jaxcov.selection.selected import TITLE, Headcount, SelectedRows, SelectionStep
from jaxcov.tables.blocks import Remark, n_true, worded
from jaxcov.tables.columns import encode, fold
from jaxcov.tables.reading.formats import example_columns
from jaxcov.tables.reading.options import ReadOptions
from jaxcov.tables.roles import Roles, column_codes
from jaxcov.tables.similar import similar_ids

# A selection takes up to this many times the memory of a panel's rows. Imputing takes the most.
_ROW_WEIGHT = 3


class _RowsRead(NamedTuple):
    """What the first pass learns. It adds over blocks."""

    n_rows: int
    n_ids: int
    placed: Headcount  # of the rows that have an id and a period
    calendar: set[Calendar]  # the same in every block
    remarks: list[Remark]


def select_all(data: object, stubs: Sequence[str], options: Mapping[str, Any]) -> SelectedRows:
    """All the rows of `data` that have an id and a period.

    A wide table has `stubs`. `options` are fields of the classes in `reading.options`.
    """
    reading = grouped(ReadOptions, options)
    roles = _roles(data, stubs, options)
    workspace = Workspace(options.get("scratch"))
    with workspace.cleared_on_error():
        store = ColumnStore(open_blocks(data, roles, reading, workspace, _ROW_WEIGHT))
        table = store.read([roles.id, roles.time])
        blocks, read = table.store(partial(_sorted, roles), TITLE)
        if not read.n_ids:
            raise JaxcovError(
                f"{store.table.name} has no row with an {roles.id!r}. Check the file."
            )
        [calendar] = read.calendar
        scheme = RowScheme(roles.id, roles.time, calendar, read.placed.waves)
        note = " ".join(notice.message for notice in store.notices if not notice.warning)
        steps = (SelectionStep("read", read.n_rows, read.n_ids, note=note),)
        selected = SelectedRows(store, scheme, blocks, read.placed, steps, inputs=input_files(data))
        if read.placed.rows < read.n_rows:
            selected = selected.after(f"keep rows that have {roles.id} and {roles.time}")
        return selected.using(*stubs).noting(*worded(read.remarks))


def _roles(data: object, stubs: Sequence[str], options: Mapping[str, Any]) -> Roles:
    supplied = example_columns(data)
    id = options.get("id") or supplied.get("id")
    time = options.get("time") or supplied.get("time")
    if not stubs and (id is None or time is None or fold(id) == fold(time)):
        raise JaxcovError("Name the id and time columns, or for a wide file, its stubs in `wide`.")
    return Roles(
        id=id or "row",
        time=time or "time",
        stubs=tuple(stubs),
        missing=column_codes(options.get("missing", ())),
        numbered=not id,
        accepted=accepted_codes(options.get("accept", ())),
    )


def _sorted(roles: Roles, block: TableBlock) -> tuple[RowArrays | None, _RowsRead | None]:
    """Sort a block's rows by person and period, and leave out those that lack either."""
    if not len(block.columns):
        raise JaxcovError("The data has column names but no rows. Check the file.")
    person, ids = encode(block.columns[roles.id])
    calendar, waves, wave = block.dating(block.columns[roles.time])
    placed = np.flatnonzero((person >= 0) & (wave >= 0))
    cell = person[placed].astype(np.int64) * len(waves) + wave[placed]
    source = placed[np.argsort(cell, kind="stable")]
    arrays = RowArrays(ids, person[source], waves.astype(np.int32)[wave[source]], source)

    present = np.zeros((len(ids), len(waves)), bool)
    present.reshape(-1)[cell] = True
    remarks = [similar_ids(ids, present, roles.id), linking(present, waves, calendar, roles.id)]
    n_rows = n_true((person >= 0) | (wave >= 0))  # one with neither is a blank line
    read = _RowsRead(n_rows, len(ids), Headcount.of(arrays), {calendar}, remarks)
    return (arrays if len(arrays) else None), read
