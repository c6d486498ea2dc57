"""The step for earnings that are censored at a ceiling, which flags, drops or imputes them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxcov.errors import JaxcovError, Notice, require_choice, require_count
from jaxcov.people.ceilings import reaches
from jaxcov.people.top_code_flags import BIASING, CENSORED, flag_of
from jaxcov.selection.block_rows import BlockRows, RowArrays
from jaxcov.selection.indexes import Index, RowIndex, row_index
from jaxcov.selection.selected import TITLE, SelectedRows, checked
from jaxcov.tables.blocks import Blocks, Extent, n_true
from jaxcov.tables.columns import count

_HIGHEST_LOG = 30  # no currency has log earnings above this
_NOT_IMPUTED = (
    "top_code imputes only if its method is 'impute', so by, controls and seed were not used. "
    "Remove them, or ask for that method."
)


class _CappedValues(NamedTuple):
    """One block's earnings, with the ceiling in place of each that reached it."""

    values: Float[np.ndarray, " rows"]
    censored: Bool[np.ndarray, " rows"]


class _CensoringCounts(NamedTuple):
    """What the whole sample shows of its censoring. It adds over blocks."""

    n_known: int
    n_censored: int
    n_not_positive: int
    ceilings: Extent
    without_ceiling: set[int]  # the periods in which a row with earnings has none


def top_code(
    selected: SelectedRows,
    column: str,
    ceiling: Index | float,
    *,
    method: str,
    by: Sequence[str],
    controls: str,
    logged: bool | None,
    margin: float,
    seed: int,
) -> SelectedRows:
    """Treat the values at or above a ceiling as censored."""
    require_choice("method", method, ("flag", *BIASING))
    require_count("seed", seed, 0)
    if not margin >= 0:
        raise JaxcovError(f"margin is a distance below the ceiling, 0 or more, not {margin}.")
    if flag_of(column, selected.column_names):
        raise JaxcovError(
            f"{column!r} is top-coded already, as {column + CENSORED!r} shows. Treat it only once."
        )
    selected, ceilings = row_index(selected.using(column), ceiling)
    capped, counts = _capped(selected, column, ceilings, margin)
    share = counts.n_censored / max(counts.n_known, 1)
    note = f"{count(counts.n_censored, 'row')} ({share:.1%}) reached the ceiling."
    step = f"{method} top-coded {column}"

    flag = column + (CENSORED if method == "flag" else BIASING[method][0])
    # A column that has no censored value is as it was, and a later fit needs no word of it.
    written = [flag] if counts.n_censored else []

    def in_block(pair: tuple[RowArrays, _CappedValues]) -> tuple[RowArrays, None]:
        arrays, own = pair
        if written:
            arrays = arrays.writing(flag, 1.0 * own.censored)
        if method == "drop":
            return arrays.keeping(~own.censored), None
        return arrays.writing(column, own.values), None

    if method != "drop":
        selected.require_writable(column)
    selected, _ = selected.changed_from(selected.blocks.beside(capped), in_block)
    if method == "drop":
        return selected.wrote(*written).after(step, note)
    selected = selected.wrote(column, *written)
    if method != "impute" and (controls != "1" or seed or list(by) != [selected.scheme.time]):
        selected = selected.noting(Notice("not_imputed", _NOT_IMPUTED))
    if method == "impute" and counts.n_censored:
        from jaxcov.selection.imputation import impute

        _require_known_scale(counts, column, logged)
        censored = capped.then(lambda own: own.censored)
        selected = impute(selected, column, censored, by, controls, bool(logged), seed)
    notice = Notice("top_coded", f"Step '{step}': {note}", warning=False)
    return selected.noting(notice).after(step, note)


def _capped(
    selected: SelectedRows, column: str, ceilings: RowIndex, margin: float
) -> tuple[Blocks[_CappedValues], _CensoringCounts]:
    def in_block(rows: BlockRows) -> tuple[_CappedValues, _CensoringCounts]:
        values = rows.numbers(column)
        known = ~np.isnan(values)
        limit = ceilings.values_in(rows) - margin
        censored = reaches(values, limit)
        values = np.where(censored, limit, values)
        counts = _CensoringCounts(
            n_known=n_true(known),
            n_censored=n_true(censored),
            n_not_positive=n_true(values <= 0),
            ceilings=Extent.of(limit),
            without_ceiling=set(np.unique(rows.period[known & ~np.isfinite(limit)]).tolist()),
        )
        return _CappedValues(values, censored), counts

    blocks = selected.with_columns([column, *ceilings.columns])
    capped, counts = blocks.store(lambda rows: checked(in_block, rows), TITLE)
    if counts.without_ceiling:
        period = selected.scheme.calendar.label(min(counts.without_ceiling))
        raise JaxcovError(f"The ceiling is missing in {period}. Give one for every row.")
    return capped, counts


def _require_known_scale(counts: _CensoringCounts, column: str, logged: bool | None) -> None:
    """The Tobit model is for logs, so the column must be in logs, or have them."""
    if logged is None and counts.ceilings.high < _HIGHEST_LOG:
        raise JaxcovError(
            f"With a ceiling below {_HIGHEST_LOG}, {column!r} could be in logs or in levels. Say "
            "which, by setting logged to true or false."
        )
    if not logged and counts.n_not_positive:
        raise JaxcovError(
            f"The Tobit model is for the log of {column!r}, which is not always positive. Keep "
            f"{column} > 0 in an earlier step."
        )
