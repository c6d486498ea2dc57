"""A selection as a frame or a file, in the order of ids and periods."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import UInt64

from jaxcov.files import PathLike, as_path, protect_inputs
from jaxcov.runtime.memory import require_memory
from jaxcov.selection.block_rows import BlockRows, RowArrays
from jaxcov.selection.flag_lineage import flags_to_keep
from jaxcov.selection.selected import SelectedRows
from jaxcov.tables.blocks import Labels, Ranks
from jaxcov.tables.period_labels import period_column
from jaxcov.tables.writing import write_table

_TITLE = "Sorting"
_BYTES_A_VALUE = 16  # in its block, and again in the frame that the blocks are joined into


def whole_frame(selected: SelectedRows, columns: Sequence[str] | None) -> pd.DataFrame:
    """The id, the period and these columns, or else all that a step has named, in one frame."""
    names = _output_names(selected, columns)
    _require_room(selected, names, "A data frame", "Save the selection as Parquet or text")
    frames = list(_in_order(selected, names))
    frame = pd.concat(frames, ignore_index=True)
    for name in frames[0].select_dtypes("category"):  # blocks may have other categories
        frame[name] = frame[name].astype("category")
    return frame


def save(selected: SelectedRows, path: PathLike, columns: Sequence[str] | None) -> None:
    """Write the rows of `whole_frame` a block at a time."""
    protect_inputs(path, selected.inputs)
    selected.require_unique()
    names = _output_names(selected, columns)
    if as_path(path).suffix.lower() == ".dta":  # it can't be written in pieces
        _require_room(selected, names, "A Stata file", "Write Parquet or text")
    write_table(_in_order(selected, names), path)


def _output_names(selected: SelectedRows, columns: Sequence[str] | None) -> list[str]:
    if columns is not None:
        selected = replace(selected, used=()).using(*columns)
    selected = selected.using(*flags_to_keep(selected, selected.used))
    return [selected.scheme.id, selected.scheme.time, *selected.used]


def _require_room(selected: SelectedRows, names: list[str], product: str, remedy: str) -> None:
    n_rows = selected.headcount.rows
    job = f"{product} of {n_rows:,} rows and {len(names)} columns"
    require_memory(_BYTES_A_VALUE * n_rows * len(names), job, f"{remedy}, choose fewer columns")


def _in_order(selected: SelectedRows, names: list[str]) -> Iterator[pd.DataFrame]:
    """Frames that follow one another by id and period, however people were put in blocks."""
    scheme = selected.scheme

    def by_rank(pair: tuple[BlockRows, Ranks]) -> pd.DataFrame:
        rows, ranks = pair
        person = rows.arrays.starts.cumsum() - 1
        rank = person if ranks is None else ranks[person]
        return rows.frame(names, pd.Index(rank))

    def keys(frame: pd.DataFrame) -> UInt64[np.ndarray, " rows"]:
        """The ranks, spread over the whole range of keys."""
        step = np.iinfo(np.uint64).max // selected.headcount.people
        return frame.index.to_numpy().astype(np.uint64) * np.uint64(step)

    def finished(frame: pd.DataFrame) -> pd.DataFrame:
        frame = frame.sort_index(kind="stable").reset_index(drop=True)
        waves = frame[scheme.time].to_numpy()
        frame[scheme.time] = period_column(scheme.calendar, scheme.waves, waves)
        return frame

    blocks = selected.with_columns(names)
    frames = blocks.beside(selected.blocks.ranks(_ids_left)).then(by_rank)
    return frames.regrouped(keys, [scheme.id], _TITLE).map(finished, "Writing")


def _ids_left(arrays: RowArrays) -> Labels:
    return arrays.ids[arrays.person[arrays.starts]]
