"""Keeps the flags of a top-coded column with whatever later steps make from it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from jaxcov.errors import JaxcovError
from jaxcov.people.top_code_flags import BIAS_SUFFIXES, CENSORED, flag_of, is_flagged
from jaxcov.selection.block_rows import BlockRows, RowArrays
from jaxcov.selection.selected import SelectedRows
from jaxcov.tables.blocks import n_true
from jaxcov.tables.columns import fold

Formula = Callable[[BlockRows], Float[np.ndarray, " rows"]]


def flag_ahead(
    selected: SelectedRows, into: str, sources: Sequence[str], formula: Formula | None = None
) -> SelectedRows:
    """Flag the rows in which the column `into`, once it is written, will be only a lower bound.

    Those are where its `formula` rises if the censored values of its `sources` do. No formula
    means a rising function of one source, such as its log.
    """
    columns = selected.column_names
    flags = {name: flag for name in sources if (flag := flag_of(name, columns))}
    was_flagged = flag_of(into, columns) is not None
    if not flags and not was_flagged:
        return selected
    value_in = formula or (lambda rows: rows.numbers(sources[0]))

    def in_block(rows: BlockRows) -> tuple[RowArrays, tuple[int, int]]:
        higher = rows.arrays
        for name, flag in flags.items():
            values = rows.numbers(name)
            # So long a step shows in a rounded result too.
            step = np.maximum(np.abs(values), 1) * is_flagged(rows[flag])
            higher = higher.writing(name, values + step)
        before = value_in(rows)
        after = value_in(replace(rows, arrays=higher))
        rises = after > before
        counts = (n_true(rises), n_true(after < before))
        return rows.arrays.writing(into + CENSORED, 1.0 * rises), counts

    flagged, (n_rising, n_falling) = selected.changed(in_block, [*sources, *flags.values()])
    if n_falling and was_flagged:
        raise JaxcovError(
            f"{into!r} is top-coded, and this would leave it with values that are neither exact "
            "nor lower bounds. Write to a new column."
        )
    if n_falling or not (n_rising or was_flagged):
        return selected
    return flagged.wrote(into + CENSORED)


def flags_of(selected: SelectedRows, names: Sequence[str]) -> list[str]:
    """The columns that flag the censored values of any of these."""
    columns = selected.column_names
    return [flag for name in names if (flag := flag_of(name, columns))]


def flags_to_keep(selected: SelectedRows, names: Sequence[str]) -> list[str]:
    """What must go with these columns: their flags, or if they have none, all, and any bias's."""
    columns = selected.column_names
    every = [name for name in columns if fold(name).endswith(CENSORED)]
    of_bias = [name for name in columns if fold(name).endswith(BIAS_SUFFIXES)]
    return (flags_of(selected, names) or every) + of_bias
