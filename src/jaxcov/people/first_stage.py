"""The first stage: earnings net of a regression on controls."""

import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from formulaic import ModelSpec
from scipy import sparse

from jaxcov.doubts import vetted
from jaxcov.errors import JaxcovError, Notice, listing
from jaxcov.people.census import Census, Samples, census_of, nothing_left, settle
from jaxcov.people.frames import BlockedTable, TableBlock
from jaxcov.people.histories import NETTED, FirstStage, blank_table
from jaxcov.people.joining import with_columns
from jaxcov.people.sample import TableSample, clear, left_out
from jaxcov.people.screening import ColumnProfile, screen_numbers
from jaxcov.runtime.memory import require_memory
from jaxcov.tables.blocks import Blocks, Extent, Remark, Whole, worded
from jaxcov.tables.columns import count, encode, is_numeric, label, numbers, try_numbers
from jaxcov.tables.formula_learning import learn
from jaxcov.tables.formulas import Controls, design_matrix, parse_controls
from jaxcov.tables.least_squares import (
    CrossProducts,
    DesignRows,
    Regression,
    regress_blocks,
    sums_of,
)
from jaxcov.tables.similar import similar_categories

_SLICE_ROWS = 2**18  # formulaic holds several copies of what it builds, so it is given slices
_BYTES_AN_ENTRY = 48  # in two blocks at once, each while its slices are joined
# Residuals that vary by less than this share of the largest earnings are rounding error.
_ROUNDING = 1e-11


class _CompleteCases(NamedTuple):
    """One block's observations that have all their controls."""

    sample: TableSample
    data: pd.DataFrame  # the controls, with a row for each observation


class _BlockDesign(NamedTuple):
    """One block's observations, and a row of the design for each."""

    sample: TableSample
    design: sparse.csr_array


def residualize(frames: BlockedTable, samples: Samples, formula: str) -> Samples:
    """The samples with earnings replaced by their residuals, y - X b, for the `formula`'s X.

    Each step is a pass over the blocks, and b is that of one regression on all of them.
    """
    controls = parse_controls(formula, " and ".join(frames.roles.y))
    accepted = frames.roles.accepted

    # Fetch the controls, and leave out the observations that lack one.
    joined, reading_notices = with_columns(frames, samples, controls.columns, controls.expressions)
    categorical = _categorical(controls, frames, joined)
    complete, (n_rows, losses, screening) = joined.store(
        partial(_complete_cases, categorical), "Checking controls"
    )
    del joined
    notices = [*samples.outline.notices, *reading_notices, *worded(losses)]
    if not n_rows:
        raise nothing_left(notices)
    notices += vetted(worded(screening), accepted)

    # Build the design. Several blocks must first agree on its levels and knots.
    spec = None if isinstance(complete, Whole) else learn(controls, complete.then(_data))
    designs, ([names], sums, extent) = complete.store(partial(_design, controls, spec), "Design")
    del complete
    if not sums.gram.count_nonzero():
        raise JaxcovError(f"The formula {controls.text!r} has no controls. Use '1' for a constant.")

    # Regress, and keep the residuals.
    fit = regress_blocks(designs.then(_rows), sums)
    labels = [names[j] for j in fit.clear] + [names[j] + NETTED for j in fit.netted]
    blocks, census = designs.store(partial(_net, controls.text, tuple(labels), fit), "Residuals")
    kept = {*fit.clear, *fit.netted}
    notices += _collinear([name for j, name in enumerate(names) if j not in kept])
    floor = _ROUNDING * max(-extent.low, extent.high)
    return settle(blocks, census, notices, accepted, "The first stage's residual of", floor)


def control_frame(controls: Controls, columns: pd.DataFrame) -> pd.DataFrame:
    """A table's controls, typed as the first stage would type them."""
    wordy = {name for name in columns if _lead_of_words(columns[name]) > 0}
    return _typed(controls.categorical | wordy, columns)


def _categorical(
    controls: Controls, frames: BlockedTable, joined: Blocks[tuple[TableSample, TableBlock]]
) -> frozenset[str]:
    """The controls that are categories: those only in `C()`, and those that are mostly words."""
    others = [name for name in controls.columns if name not in controls.categorical]
    undecided = [name for name in others if not frames.is_time(name)]
    if not undecided:
        return controls.categorical
    leads = joined.total(partial(_leads_of_words, undecided), "Reading controls")
    return controls.categorical | {name for name, lead in leads.items() if lead > 0}


def _leads_of_words(names: list[str], block: tuple[TableSample, TableBlock]) -> dict[str, float]:
    _, frame = block
    return {name: _lead_of_words(frame.columns[name]) for name in names}


def _lead_of_words(column: pd.Series) -> float:
    """How many more words than numbers a column has, or an infinity if its type decides.

    A few words among numbers are mistakes. They must not turn the column into dummies.
    """
    if is_numeric(column):
        return -np.inf
    if column.dtype == "category":
        return np.inf
    values, is_word = try_numbers(column)
    return float(is_word.sum() - (~np.isnan(values)).sum())


def _typed(categorical: Collection[str], columns: pd.DataFrame) -> pd.DataFrame:
    """Numbers as float64, so that no square overflows, and anything else as categories."""
    typed = {}
    for name, column in columns.items():
        typed[name] = _categories(column) if name in categorical else numbers(column)
    return pd.DataFrame(typed, index=pd.RangeIndex(len(columns)), copy=False)


def _categories(column: pd.Series) -> pd.Categorical:
    codes, labels = encode(column)
    if is_numeric(column):
        return pd.Categorical.from_codes(codes, labels)
    return pd.Categorical.from_codes(codes, [label(each) for each in labels])


def _complete_cases(
    categorical: Collection[str], block: tuple[TableSample, TableBlock]
) -> tuple[_CompleteCases | None, tuple[int, list[Remark], list[Remark] | None]]:
    """One block without the observations that lack a control, or None if none is left.

    With it come the number of observations left, the count of those lost, and the screening.
    """
    whole_sample, frame = block
    data = frame.checked(partial(_typed, categorical))
    absent = data.isna()
    incomplete = absent.any(axis=1).to_numpy()
    sample: TableSample | None = whole_sample
    rows_lost = 0
    people_lost = 0
    if incomplete.any():
        keep = whole_sample.observed
        unwanted = np.zeros_like(keep)
        unwanted[keep] = incomplete
        rows_lost, people_lost = clear(keep, unwanted)
        sample = whole_sample.keeping(keep)
        data = data[~incomplete].reset_index(drop=True)
        for name in data.select_dtypes("category"):
            data[name] = data[name].cat.remove_unused_categories()
    word = partial(_missing_controls, whole_sample.histories.variables.counted)
    n_absent = {name: absent[name].sum() for name in data}
    losses = [Remark(word, n_absent, rows_lost, people_lost)]
    if sample is None:
        return None, (0, losses, None)
    return _CompleteCases(sample, data), (len(data), losses, _screening(data))


def _screening(data: pd.DataFrame) -> list[Remark]:
    """What one block shows of labels that look alike, and of survey codes among numbers."""
    remarks = []
    for name in data.select_dtypes("category"):
        remarks.append(similar_categories(data[name].cat.categories.to_numpy(), name))
    for name in data.select_dtypes("number"):
        profile = ColumnProfile.of(data[name].to_numpy())
        remarks.append(Remark(partial(screen_numbers, name=name), profile))
    return remarks


def _missing_controls(noun: str, absent: dict[str, int], rows: int, people: int) -> list[Notice]:
    names = listing(repr(name) for name, n in absent.items() if n)
    return left_out(f"with a missing control ({names})", rows, people, noun)


def _data(block: _CompleteCases) -> pd.DataFrame:
    return block.data


def _design(
    controls: Controls, spec: ModelSpec | None, block: _CompleteCases
) -> tuple[_BlockDesign, tuple[set[tuple[str, ...]], CrossProducts, Extent]]:
    """One block's design, with its columns' names, its cross-products and the range of y.

    The names come as a set of one, which stays one when those of all blocks are joined.
    """
    if spec is None:
        by_column, names = design_matrix(controls, block.data.reset_index(drop=True))
        design = by_column.tocsr()
        del by_column
    else:
        design, names = _design_in_slices(controls, spec, block.data)
    if len(block.sample.histories.variables) > 1:
        design, names = _by_variable(design, names, block.sample)
    designed = _BlockDesign(block.sample, design)
    rows = _rows(designed)
    return designed, ({tuple(names)}, sums_of(rows), Extent.of(rows.y))


def _design_in_slices(
    controls: Controls, spec: ModelSpec, data: pd.DataFrame
) -> tuple[sparse.csr_array, list[str]]:
    """The design of one block among several, which is refused as soon as it would not fit."""
    slices = []
    for start in range(0, len(data), _SLICE_ROWS):
        rows = data[start : start + _SLICE_ROWS].reset_index(drop=True)
        design, names = design_matrix(controls, rows, spec)
        need = _BYTES_AN_ENTRY * design.nnz * len(data) / len(rows)
        require_memory(need, f"The formula {controls.text[:200]!r}", "Use fewer controls")
        slices.append(design.tocsr())
    if len(slices) == 1:
        return slices[0], names
    return sparse.vstack(slices, "csr"), names


def _by_variable(
    design: sparse.csr_array, names: Sequence[str], sample: TableSample
) -> tuple[sparse.csr_array, list[str]]:
    """The design with columns of its own for each variable, which so gets its own regression."""
    variables = sample.histories.variables
    height, width = design.shape
    _, history_column = np.nonzero(sample.observed)
    variable_of_entry = variables.of_columns(history_column).repeat(np.diff(design.indptr))
    columns = design.indices + width * variable_of_entry.astype(np.int32)
    shape = (height, width * len(variables))
    labels = [f"{variable}:{name}" for variable in variables.names for name in names]
    return sparse.csr_array((design.data, columns, design.indptr), shape), labels


def _rows(block: _BlockDesign) -> DesignRows:
    histories = block.sample.histories
    observed = block.sample.observed
    return DesignRows(block.design, histories.y[observed], histories.cell_weights[observed])


def _net(
    formula: str, labels: tuple[str, ...], fit: Regression, block: _BlockDesign
) -> tuple[TableSample, Census | None]:
    """One block with residuals for earnings, and the design that later corrections need."""
    observed = block.sample.observed
    fitted = fit.on(_rows(block))
    y = blank_table(observed.shape)
    y[observed] = fitted.residuals
    stage = FirstStage(formula, fitted.design, labels, fit.coefficients, fit.recipes)
    histories = replace(block.sample.histories, y=y, first_stage=stage)
    sample = replace(block.sample, histories=histories)
    return sample, census_of(sample)


def _collinear(names: list[str]) -> list[Notice]:
    """The note on the columns that were left out, if any were."""
    if not names:
        return []
    # Terms are named without their levels, which could be ids.
    terms = dict.fromkeys(re.sub(r"\[.*?\](?=:|$)", "", name) for name in names)
    message = (
        f"The first stage left out {count(len(names), 'collinear column')}, of {listing(terms)}."
    )
    return [Notice("collinear_controls", message, warning=False)]
