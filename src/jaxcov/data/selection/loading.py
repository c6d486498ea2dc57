"""The first step of a selection: a long or wide table as sorted rows."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxcov.data.blocks import worded
from jaxcov.data.columns import encode, fold
from jaxcov.data.continuity import linking
from jaxcov.data.period_labels import encode_periods
from jaxcov.data.reading.formats import example_columns, locate, open_table
from jaxcov.data.reading.options import ReadOptions
from jaxcov.data.roles import Codes, missing_codes
from jaxcov.data.selection.rows import Rows, SelectionStep, Store
from jaxcov.data.similar import similar_ids
from jaxcov.data.wide import WideTable
from jaxcov.doubts import Accept, accepted_codes
from jaxcov.errors import JaxcovError


def input_files(data: Any) -> tuple[str, ...]:
    return (str(locate(data)),) if isinstance(data, str | os.PathLike) else ()


def column_codes(missing: Codes) -> tuple[tuple[str, str], ...]:
    codes = missing_codes(missing, [""])
    for column, code in codes:
        if not column:
            raise JaxcovError(f"Say which column has the missing code {code}, as in 'pay={code}'.")
    return codes


def load_rows(
    data: Any,
    options: ReadOptions,
    *,
    id: str | None,
    time: str | None,
    stubs: Sequence[str],
    missing: Codes,
    accept: Accept,
) -> Rows:
    supplied = example_columns(data)
    id, time = id or supplied.get("id"), time or supplied.get("time")
    if not stubs and (id is None or time is None or fold(id) == fold(time)):
        raise JaxcovError("Name the id and time columns, or for a wide file, its stubs in `wide`.")
    row_id = None if id else "row"
    id, time = id or "row", time or "time"
    table = open_table(data, options, [id, time, *stubs])
    if stubs:
        table = WideTable(table, stubs, options, time=time, row_id=row_id, constants=[id])
    store = Store(table, column_codes(missing), accepted_codes(accept))
    notices = store.fetch([id, time], verbatim=[id], time=time)
    person, ids = encode(store[id])
    if not len(ids):
        raise JaxcovError(f"{table.name} has no row with an {id!r}. Check the file.")
    calendar, waves, wave = encode_periods(
        store[time],
        frequency=options.frequency,
        date_order=options.date_order,
        what=f"Column {time!r}",
    )
    placed = np.flatnonzero((person >= 0) & (wave >= 0))
    key = person[placed].astype(np.int64) * len(waves) + wave[placed]
    source = placed[np.argsort(key, kind="stable")]
    total = int(((person >= 0) | (wave >= 0)).sum())  # a row with neither is a blank line
    people = int((np.diff(person[source], prepend=-1) != 0).sum())
    steps = [
        SelectionStep(
            "read", total, len(ids), note=" ".join(n.message for n in notices if not n.warning)
        )
    ]
    if total > len(source):
        step = f"keep rows that have {id} and {time}"
        steps.append(
            SelectionStep(step, len(source), people, total - len(source), len(ids) - people)
        )
    period = waves.astype(np.int32)[wave[source]]
    rows = Rows(
        store,
        id,
        time,
        ids,
        calendar,
        person[source],
        period,
        source,
        steps=tuple(steps),
        notices=tuple(notices),
        inputs=input_files(data),
    )
    present = np.zeros((len(ids), len(waves)), bool)
    present[person[source], wave[source]] = True
    remarks = [similar_ids(ids, present, id), linking(present, waves, calendar, id)]
    return rows.using(*stubs).noting(*worded(remarks))
