"""Draws above the ceiling for censored earnings, from a Tobit model in each cell."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from formulaic import ModelSpec
from jaxtyping import Bool, Float, Int

from jaxcov.errors import JaxcovError
from jaxcov.people.first_stage import control_frame
from jaxcov.selection.block_rows import BlockRows, RowArrays
from jaxcov.selection.cells import CellNumbers, NumberedCells, number_cells
from jaxcov.selection.selected import SelectedRows, checked
from jaxcov.tables.blocks import Blocks, Whole, n_true
from jaxcov.tables.columns import count, fold, is_numeric, label, numbers, try_numbers
from jaxcov.tables.expressions import evaluate
from jaxcov.tables.formula_learning import learn
from jaxcov.tables.formulas import Controls, design_matrix, parse_controls
from jaxcov.tables.tobit import CensoredRows, TobitFit, draw_above, fit_tobit, stacked

_TITLE = "Imputing"
_UNIFORM_BITS = 52  # so that a double holds each draw exactly, and none is 0 or 1

Censored = Bool[np.ndarray, " rows"]


class _UsableRows(NamedTuple):
    """The rows of a block that have earnings, a cell and every control."""

    position: Int[np.ndarray, " usable"]  # among the block's rows
    cell: Int[np.ndarray, " usable"]
    y: Float[np.ndarray, " usable"]  # log earnings, or the log of the ceiling
    censored: Bool[np.ndarray, " usable"]
    controls: pd.DataFrame


class _CellRows(NamedTuple):
    """One block's usable rows in one cell."""

    position: Int[np.ndarray, " members"]
    rows: CensoredRows


def impute(
    selected: SelectedRows,
    column: str,
    censored: Blocks[Censored],
    by: Sequence[str],
    controls: str,
    logged: bool,
    seed: int,
) -> SelectedRows:
    """Replace the `censored` values of `column`, which hold their ceiling, by draws above it."""
    formula = parse_controls(controls)
    cells = number_cells(selected, by)
    usable, censored_cells = _usable_rows(selected, column, censored, cells, formula, logged)
    # Levels and knots must be the same in all blocks. An only block learns them as it is built.
    spec = None
    if not isinstance(usable, Whole):
        with_rows, _ = usable.store(_controls_if_any, _TITLE)
        spec = learn(formula, with_rows)
    by_cell, _ = usable.store(partial(_by_cell, formula, spec, censored_cells), _TITLE)

    fits = {}
    for cell, pieces in sorted(by_cell.divided(_rows_by_cell, stacked, _TITLE).items()):
        try:
            fits[cell] = fit_tobit(pieces)
        except JaxcovError as error:
            where = f" where {cells.describe(cell, selected.scheme)}" if by else ""
            raise JaxcovError(
                f"Can't impute{where}: {error} Use larger cells or fewer controls, or leave that "
                "group out."
            ) from None

    blocks = selected.with_columns([column]).beside(by_cell)
    selected, _ = selected.changed_from(blocks, partial(_with_draws, column, fits, logged, seed))
    return selected.using(*by, *formula.columns)


def _usable_rows(
    selected: SelectedRows,
    column: str,
    censored: Blocks[Censored],
    cells: NumberedCells,
    formula: Controls,
    logged: bool,
) -> tuple[Blocks[_UsableRows], set[int]]:
    """The rows that the models are fitted on, and the cells that have a censored one."""
    leads = selected.total(partial(_leads_of_words, formula.columns), formula.columns)
    of_words = {name for name, lead in leads.items() if lead > 0}
    formula = replace(formula, categorical=formula.categorical | of_words)

    def in_block(
        block: tuple[tuple[BlockRows, CellNumbers], Censored],
    ) -> tuple[_UsableRows, tuple[int, set[int]]]:
        (rows, cell), is_censored = block
        values = rows.numbers(column)
        y = values if logged else np.log(values)
        controls = checked(partial(_controls, formula), rows)
        is_usable = ~np.isnan(y) & (cell >= 0) & controls.notna().all(axis=1).to_numpy()
        at = np.flatnonzero(is_usable)
        controls = controls.iloc[at].reset_index(drop=True)
        usable = _UsableRows(at, cell[at], y[at], is_censored[at], controls)
        n_stuck = n_true(is_censored & ~is_usable)
        return usable, (n_stuck, set(np.unique(cell[is_censored]).tolist()))

    in_expressions = [name for text in formula.expressions for name in selected.columns_in(text)]
    blocks = selected.with_columns([column, *formula.columns, *in_expressions])
    blocks_with_cells = blocks.beside(cells.numbers).beside(censored)
    usable, (n_stuck, censored_cells) = blocks_with_cells.store(in_block, _TITLE)
    if n_stuck:
        raise JaxcovError(
            f"A control or a column of `by` is missing in {count(n_stuck, 'top-coded row')}. Fill "
            "it, or leave those rows out, in an earlier step."
        )
    return usable, censored_cells


def _leads_of_words(names: list[str], rows: BlockRows) -> dict[str, float]:
    """How many more words than numbers each column has. If more in all, it holds categories."""
    leads = {}
    for name in names:
        column = rows[name]
        if column.dtype == "category":
            leads[name] = np.inf
        elif not is_numeric(column):
            values, is_word = try_numbers(column)
            leads[name] = float(n_true(is_word) - n_true(~np.isnan(values)))
    return leads


def _controls(formula: Controls, rows: BlockRows) -> pd.DataFrame:
    """The formula's variables in each row, as numbers or as categories."""
    columns = {}
    for name in formula.columns:
        is_category = name in formula.categorical
        columns[name] = rows[name].array if is_category else numbers(rows[name])
    for text in formula.expressions:
        columns[text], _ = evaluate(text, rows)
    return control_frame(formula, pd.DataFrame(columns, index=pd.RangeIndex(len(rows))))


def _controls_if_any(usable: _UsableRows) -> tuple[pd.DataFrame | None, None]:
    return (usable.controls if len(usable.y) else None), None


def _by_cell(
    formula: Controls, spec: ModelSpec | None, wanted: set[int], usable: _UsableRows
) -> tuple[dict[int, _CellRows], None]:
    """Build a block's design, and divide its rows among the `wanted` cells."""
    if not len(usable.y):
        return {}, None
    design, _ = design_matrix(formula, usable.controls, spec)
    design_by_row = design.tocsr()
    pieces = {}
    for cell, members in pd.Series(usable.cell).groupby(usable.cell).indices.items():
        if cell in wanted:
            rows = CensoredRows(design_by_row[members], usable.y[members], usable.censored[members])
            pieces[int(cell)] = _CellRows(usable.position[members], rows)
    return pieces, None


def _rows_by_cell(pieces: dict[int, _CellRows]) -> dict[int, CensoredRows]:
    return {cell: piece.rows for cell, piece in pieces.items()}


def _with_draws(
    column: str,
    fits: dict[int, TobitFit],
    logged: bool,
    seed: int,
    block: tuple[BlockRows, dict[int, _CellRows]],
) -> tuple[RowArrays, None]:
    rows, pieces = block
    limit = np.full(len(rows), np.nan)
    mean = np.zeros(len(rows))
    std = np.zeros(len(rows))
    for cell, (position, own) in pieces.items():
        at = position[own.censored]
        limit[at] = own.y[own.censored]
        mean[at] = fits[cell].latent_mean(own)[own.censored]
        std[at] = fits[cell].std

    censored = np.flatnonzero(~np.isnan(limit))
    uniform = _uniforms(rows, censored, f"{seed} {fold(column)}")
    draws = draw_above(limit[censored], mean[censored], std[censored], uniform)
    values = rows.numbers(column).copy()
    values[censored] = draws if logged else np.exp(draws)
    return rows.arrays.writing(column, values), None


def _uniforms(
    rows: BlockRows, chosen: Int[np.ndarray, " chosen"], stream: str
) -> Float[np.ndarray, " chosen"]:
    """A uniform draw for each chosen row, which only `stream`, the id and the period decide.

    It is a hash of those three, so it is the same whoever else is in the block or the sample.
    """
    people, person = np.unique(rows.person[chosen], return_inverse=True)
    ids = np.array([label(each) for each in rows.arrays.ids[people].tolist()], object)[person]
    key = rows.key
    repeat = chosen - np.searchsorted(key, key[chosen])  # among one person's rows of a period
    places = zip(rows.period[chosen].tolist(), repeat.tolist(), ids, strict=True)
    texts = np.array([f"{stream} {period} {nth} {id}" for period, nth, id in places], object)
    bits = pd.util.hash_array(texts, categorize=False) >> np.uint64(64 - _UNIFORM_BITS)
    return (bits + 0.5) / 2**_UNIFORM_BITS
