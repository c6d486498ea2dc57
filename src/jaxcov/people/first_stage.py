"""The first stage: earnings net of a regression on controls."""

import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from formulaic import ModelSpec
from jaxtyping import Bool, Int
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
from jaxcov.tables.reading.options import ForEach
from jaxcov.tables.roles import for_each_variable
from jaxcov.tables.similar import similar_categories

_SLICE_ROWS = 2**18  # formulaic holds several copies of what it builds, so it is given slices
_BYTES_AN_ENTRY = 48  # in two blocks at once, each while its slices are joined
# Residuals that vary by less than this share of the largest earnings are rounding error.
_ROUNDING = 1e-11


class _Equation(NamedTuple):
    """One formula, and the positions of the variables that it is for."""

    controls: Controls
    variables: list[int]

    def rows(self, sample: TableSample) -> Bool[np.ndarray, " observations"] | slice:
        """Which of a block's observations it is for. A slice of all copies nothing."""
        if len(self.variables) == len(sample.histories.variables):
            return slice(None)
        return np.isin(_variable_of_rows(sample), self.variables)


def _variable_of_rows(sample: TableSample) -> Int[np.ndarray, " observations"]:
    _, column = np.nonzero(sample.observed)
    return sample.histories.variables.of_columns(column)


class _CompleteCases(NamedTuple):
    """One block's observations that have all their controls."""

    sample: TableSample
    data: list[pd.DataFrame]  # each formula's controls, with a row for each of its observations


class _BlockDesign(NamedTuple):
    """One block's observations, and a row of the design for each."""

    sample: TableSample
    design: sparse.csr_array


def residualize(frames: BlockedTable, samples: Samples, formula: ForEach) -> Samples:
    """The samples with earnings replaced by their residuals, y - X b, for the `formula`'s X.

    Each step is a pass over the blocks, and b is that of one regression on all of them.
    """
    names = frames.roles.y
    equations = []
    for text, variables in for_each_variable(formula, names, "controls").items():
        left_side = " and ".join(names[number] for number in variables)
        equations.append(_Equation(parse_controls(text, left_side), variables))
    formulas = tuple(equation.controls.text for equation in equations)
    controls = parse_controls(" + ".join(formulas))  # it reads all that any of them does
    accepted = frames.roles.accepted

    # Fetch the controls, and leave out the observations that lack one.
    joined, reading_notices = with_columns(frames, samples, controls.columns, controls.expressions)
    categorical = _categorical(controls, frames, joined)
    complete, (n_rows, losses, screening) = joined.store(
        partial(_complete_cases, equations, categorical), "Checking controls"
    )
    del joined
    notices = [*samples.outline.notices, *reading_notices, *worded(losses)]
    if not all(n_rows):
        raise nothing_left(notices)
    notices += vetted(worded(screening), accepted)

    # Build the design. Several blocks must first agree on its levels and knots.
    specs: list[ModelSpec | None] = [None] * len(equations)
    if not isinstance(complete, Whole):
        for number, equation in enumerate(equations):
            specs[number] = learn(equation.controls, complete.then(partial(_data, number)))
    designs, ([columns], sums, extent) = complete.store(
        partial(_design, equations, specs), "Design"
    )
    del complete
    if not sums.gram.count_nonzero():
        raise JaxcovError(f"The formula {controls.text!r} has no controls. Use '1' for a constant.")

    # Regress, and keep the residuals.
    fit = regress_blocks(designs.then(_rows), sums)
    labels = [columns[j] for j in fit.clear] + [columns[j] + NETTED for j in fit.netted]
    words = _in_words(equations, names)
    stage = FirstStage(words, None, tuple(labels), fit.coefficients, fit.recipes, formulas=formulas)
    blocks, census = designs.store(partial(_net, stage, fit), "Residuals")
    kept = {*fit.clear, *fit.netted}
    notices += _collinear([name for j, name in enumerate(columns) if j not in kept])
    floor = _ROUNDING * max(-extent.low, extent.high)
    return settle(blocks, census, notices, accepted, "The first stage's residual of", floor)


def _in_words(equations: list[_Equation], names: Sequence[str]) -> str:
    if len(equations) == 1:
        return equations[0].controls.text
    return "; ".join(
        f"{controls.text} for {' and '.join(names[number] for number in variables)}"
        for controls, variables in equations
    )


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
    equations: list[_Equation], categorical: Collection[str], block: tuple[TableSample, TableBlock]
) -> tuple[_CompleteCases | None, tuple[list[int], list[Remark], list[Remark] | None]]:
    """One block without the observations that lack one of their own controls, or None if all do.

    With it come each formula's number of observations, the count of those lost, and the screening.
    """
    whole_sample, frame = block
    data = frame.checked(partial(_typed, categorical))
    incomplete = np.zeros(len(data), bool)
    n_absent = dict.fromkeys(data, 0)
    own_data = []
    for equation in equations:
        rows = equation.rows(whole_sample)
        own = data if len(equations) == 1 else data.loc[rows, list(equation.controls.variables)]
        absent = own.isna()
        incomplete[rows] = absent.any(axis=1)
        for name in own:
            n_absent[name] += absent[name].sum()
        if len(equations) > 1 or incomplete.any():
            own = own[~incomplete[rows]].reset_index(drop=True)
            for name in own.select_dtypes("category"):
                own[name] = own[name].cat.remove_unused_categories()
        own_data.append(own)

    sample: TableSample | None = whole_sample
    rows_lost = 0
    people_lost = 0
    if incomplete.any():
        keep = whole_sample.observed
        unwanted = np.zeros_like(keep)
        unwanted[keep] = incomplete
        rows_lost, people_lost = clear(keep, unwanted)
        sample = whole_sample.keeping(keep)
    word = partial(_missing_controls, whole_sample.histories.variables.counted)
    losses = [Remark(word, n_absent, rows_lost, people_lost)]
    n_rows = [len(own) for own in own_data]
    if sample is None:
        return None, (n_rows, losses, None)
    screening = [remark for own in own_data for remark in _screening(own)]
    return _CompleteCases(sample, own_data), (n_rows, losses, screening)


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


def _data(number: int, block: _CompleteCases) -> pd.DataFrame:
    return block.data[number]


def _design(
    equations: list[_Equation], specs: list[ModelSpec | None], block: _CompleteCases
) -> tuple[_BlockDesign, tuple[set[tuple[str, ...]], CrossProducts, Extent]]:
    """One block's design, with its columns' names, its cross-products and the range of y.

    The names come as a set of one, which stays one when those of all blocks are joined.
    """
    pieces = []
    for equation, spec, data in zip(equations, specs, block.data, strict=True):
        if spec is None:
            by_column, names = design_matrix(equation.controls, data.reset_index(drop=True))
            pieces.append((by_column.tocsr(), names))
            del by_column
        else:
            pieces.append(_design_in_slices(equation.controls, spec, data))
    design, names = pieces[0]
    if len(block.sample.histories.variables) > 1:
        design, names = _by_variable(equations, pieces, block.sample)
    designed = _BlockDesign(block.sample, design)
    rows = _rows(designed)
    return designed, ({tuple(names)}, sums_of(rows), Extent.of(rows.y))


def _design_in_slices(
    controls: Controls, spec: ModelSpec, data: pd.DataFrame
) -> tuple[sparse.csr_array, list[str]]:
    """The design of one block among several, which is refused as soon as it would not fit."""
    names = list(spec.column_names)
    if len(data) == 0:
        return sparse.csr_array((0, len(names))), names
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
    equations: list[_Equation],
    pieces: list[tuple[sparse.csr_array, list[str]]],
    sample: TableSample,
) -> tuple[sparse.csr_array, list[str]]:
    """The design with columns of its own for each variable, which so gets its own regression."""
    variable_of_row = _variable_of_rows(sample)
    designs = []
    rows = []
    labels = []
    for number, variable in enumerate(sample.histories.variables.names):
        [own] = [i for i, equation in enumerate(equations) if number in equation.variables]
        design, names = pieces[own]
        designs.append(design[variable_of_row[equations[own].rows(sample)] == number])
        rows.append(np.flatnonzero(variable_of_row == number))
        labels += [f"{variable}:{name}" for name in names]
    stacked = sparse.csr_array(sparse.block_diag(designs, "csr"))
    return stacked[np.argsort(np.concatenate(rows))], labels


def _rows(block: _BlockDesign) -> DesignRows:
    histories = block.sample.histories
    observed = block.sample.observed
    return DesignRows(block.design, histories.y[observed], histories.cell_weights[observed])


def _net(
    stage: FirstStage, fit: Regression, block: _BlockDesign
) -> tuple[TableSample, Census | None]:
    """One block with residuals for earnings, and the design that later corrections need."""
    observed = block.sample.observed
    fitted = fit.on(_rows(block))
    y = blank_table(observed.shape)
    y[observed] = fitted.residuals
    stage = replace(stage, design=fitted.design)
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
