"""The first stage: earnings net of a regression on controls."""

import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from jaxcov.data.blocks import Extent, Remark, Whole, worded
from jaxcov.data.census import Census, Samples, census_of, nothing_left, settle
from jaxcov.data.columns import count, encode, is_numeric, label, numbers, try_numbers
from jaxcov.data.formula_learning import learn
from jaxcov.data.formulas import Controls, design_matrix, parse_controls
from jaxcov.data.frames import Frame, Frames
from jaxcov.data.histories import NETTED, FirstStage
from jaxcov.data.joining import with_columns
from jaxcov.data.least_squares import CrossProducts, DesignRows, Regression, regress_blocks, sums_of
from jaxcov.data.sample import TableSample, clear, left_out
from jaxcov.data.screening import ColumnProfile, screen_numbers
from jaxcov.data.similar import similar_categories
from jaxcov.doubts import vetted
from jaxcov.errors import JaxcovError, Notice, listing
from jaxcov.runtime.memory import require_memory

_SLICE_ROWS = 2**18
_BYTES_AN_ENTRY = 48  # in two blocks at once, each while its slices are joined


class _Complete(NamedTuple):
    sample: TableSample
    data: pd.DataFrame  # the controls of each observation, none of which is missing


class _Designed(NamedTuple):
    sample: TableSample
    design: sparse.csr_array


def residualize(frames: Frames, samples: Samples, formula: str) -> Samples:
    controls = parse_controls(formula, " and ".join(frames.roles.y))
    joined, notices = with_columns(frames, samples, controls.columns, controls.expressions)
    unsure = [
        n for n in controls.columns if n not in controls.categorical and not frames.is_time(n)
    ]
    leads = joined.total(partial(_leads_of_words, unsure), "Reading controls") if unsure else {}
    categorical = controls.categorical | {name for name, lead in leads.items() if lead > 0}
    complete, (n_rows, remarks, screened) = joined.store(
        partial(_complete, categorical), "Checking controls"
    )
    del joined
    notices = [*samples.outline.notices, *notices, *worded(remarks)]
    if not n_rows:
        raise nothing_left(notices)
    notices += vetted(worded(screened), frames.roles.accepted)

    spec = None if isinstance(complete, Whole) else learn(controls, complete.then(_data))
    designed, ([names], sums, extent) = complete.store(partial(_designed, controls, spec), "Design")
    del complete
    if not sums.gram.count_nonzero():
        raise JaxcovError(f"The formula {controls.text!r} has no controls. Use '1' for a constant.")
    fit = regress_blocks(designed.then(_rows), sums)
    labels = [names[j] for j in fit.clear] + [names[j] + NETTED for j in fit.netted]
    blocks, census = designed.store(partial(_net, controls.text, tuple(labels), fit), "Residuals")
    notices += _collinear(
        [names[j] for j in sorted({*range(len(names))} - {*fit.clear, *fit.netted})]
    )
    floor = 1e-11 * max(-extent.low, extent.high)
    subject = "The first stage's residual of"
    return settle(blocks, census, notices, frames.roles.accepted, subject, floor)


def control_frame(controls: Controls, columns: pd.DataFrame) -> pd.DataFrame:
    words = {name for name in columns if _lead_of_words(columns[name]) > 0}
    return _typed(controls.categorical | words, columns)


def _leads_of_words(names: list[str], pair: tuple[TableSample, Frame]) -> dict[str, float]:
    return {name: _lead_of_words(pair[1].columns[name]) for name in names}


def _lead_of_words(column: pd.Series) -> float:
    """A few words among numbers are mistakes. They must not turn the column into dummies."""
    if column.dtype == "category" or is_numeric(column):
        return -np.inf if is_numeric(column) else np.inf
    values, text = try_numbers(column)
    return float(text.sum() - (~np.isnan(values)).sum())


def _typed(categorical: Collection[str], columns: pd.DataFrame) -> pd.DataFrame:
    """Numbers as float64, so that no square overflows, and anything else as categories."""
    typed = {n: _categories(c) if n in categorical else numbers(c) for n, c in columns.items()}
    return pd.DataFrame(typed, index=pd.RangeIndex(len(columns)), copy=False)


def _categories(column: pd.Series) -> pd.Categorical:
    codes, labels = encode(column)
    return pd.Categorical.from_codes(codes, labels if is_numeric(column) else [*map(label, labels)])


def _complete(
    categorical: Collection[str], pair: tuple[TableSample, Frame]
) -> tuple[_Complete | None, tuple[int, list[Remark], Any]]:
    sample: TableSample | None = pair[0]
    data = pair[1].checked(partial(_typed, categorical))
    absent = data.isna()
    incomplete, lost = absent.any(axis=1).to_numpy(), (0, 0)
    if incomplete.any():
        keep = pair[0].observed
        unwanted = np.zeros_like(keep)
        unwanted[keep] = incomplete
        lost = clear(keep, unwanted)
        sample, data = pair[0].keeping(keep), data[~incomplete].reset_index(drop=True)
    word = partial(_missing_controls, pair[0].histories.variables.counted)
    remarks = [Remark(word, {name: absent[name].sum() for name in data}, *lost)]
    if sample is None:
        return None, (0, remarks, None)
    screened = []
    for name in data.select_dtypes("category"):
        if incomplete.any():
            data[name] = data[name].cat.remove_unused_categories()
        screened.append(similar_categories(data[name].cat.categories.to_numpy(), name))
    for name in data.select_dtypes("number"):
        profile = ColumnProfile.of(data[name].to_numpy())
        screened.append(Remark(partial(screen_numbers, name=name), profile))
    return _Complete(sample, data), (len(data), remarks, screened)


def _missing_controls(noun: str, absent: dict[str, int], rows: int, people: int) -> list[Notice]:
    names = listing(repr(name) for name, n in absent.items() if n)
    return left_out(f"with a missing control ({names})", rows, people, noun)


def _data(block: _Complete) -> pd.DataFrame:
    return block.data


def _designed(
    controls: Controls, spec: Any, block: _Complete
) -> tuple[_Designed, tuple[set[tuple[str, ...]], CrossProducts, Extent]]:
    # formulaic holds several copies of what it builds, so a block's design is built in slices.
    data, slices = block.data, []
    step = _SLICE_ROWS if spec else len(data)
    for start in range(0, len(data), step):
        design, names = design_matrix(
            controls, data[start : start + step].reset_index(drop=True), spec
        )
        if spec:
            need = _BYTES_AN_ENTRY * design.nnz * len(data) / design.shape[0]
            require_memory(need, f"The formula {controls.text[:200]!r}", "Use fewer controls")
        slices.append(design.tocsr())
    design = sparse.vstack(slices, "csr") if len(slices) > 1 else slices[0]
    del slices
    if len(block.sample.histories.variables) > 1:
        design, names = _by_variable(design, names, block.sample)
    designed = _Designed(block.sample, design)
    rows = _rows(designed)
    return designed, ({tuple(names)}, sums_of(rows), Extent.of(rows.y))


def _by_variable(
    design: sparse.csr_array, names: Sequence[str], sample: TableSample
) -> tuple[sparse.csr_array, list[str]]:
    """Each variable gets columns of its own, and so a regression of its own."""
    variables, (height, width) = sample.histories.variables, design.shape
    own = variables.of_columns(np.nonzero(sample.observed)[1]).repeat(np.diff(design.indptr))
    parts = (design.data, design.indices + width * own.astype(np.int32), design.indptr)
    labels = [f"{variable}:{name}" for variable in variables.names for name in names]
    return sparse.csr_array(parts, (height, width * len(variables))), labels


def _rows(block: _Designed) -> DesignRows:
    histories, observed = block.sample.histories, block.sample.observed
    return DesignRows(block.design, histories.y[observed], histories.cell_weights[observed])


def _net(
    formula: str, labels: tuple[str, ...], fit: Regression, block: _Designed
) -> tuple[TableSample, Census | None]:
    observed = block.sample.observed
    y = np.full(observed.shape, np.nan)
    design, _, y[observed] = fit.on(_rows(block))
    stage = FirstStage(formula, design, labels, fit.coefficients, fit.recipes)
    sample = replace(
        block.sample, histories=replace(block.sample.histories, y=y, first_stage=stage)
    )
    return sample, census_of(sample)


def _collinear(names: list[str]) -> list[Notice]:
    # Terms are named without their levels, which could be ids.
    terms = dict.fromkeys(re.sub(r"\[.*?\](?=:|$)", "", name) for name in names)
    message = (
        f"The first stage left out {count(len(names), 'collinear column')}, of {listing(terms)}."
    )
    return [Notice("collinear_controls", message, warning=False)] if names else []
