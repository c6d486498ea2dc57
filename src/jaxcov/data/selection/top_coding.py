"""Earnings that are censored at a ceiling: dropped, capped, or drawn from a Tobit model."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxcov.data.columns import count, label
from jaxcov.data.expressions import evaluate
from jaxcov.data.selection.indexes import Index, by_row
from jaxcov.data.selection.rows import Rows
from jaxcov.errors import JaxcovError, Notice, require_choice, require_count

_ROUNDING = 1e-6  # a ceiling stored in single precision is still the ceiling


def top_code(
    rows: Rows,
    column: str,
    ceiling: Index | float,
    *,
    method: str,
    by: Sequence[str],
    controls: str,
    logged: bool | None,
    margin: float,
    seed: int,
) -> Rows:
    require_choice("method", method, ("impute", "drop", "cap"))
    require_count("seed", seed, 0)
    if not margin >= 0:
        raise JaxcovError(f"margin is a distance below the ceiling, 0 or more, not {margin}.")
    values = rows.numbers(column)
    rows, limit = by_row(rows.using(column), ceiling)
    if (unknown := ~np.isfinite(limit) & ~np.isnan(values)).any():
        period = rows.calendar.label(rows.period[unknown.argmax()])
        raise JaxcovError(f"The ceiling is missing in {period}. Give one for every row.")
    limit = limit - margin
    censored = values >= limit - _ROUNDING * np.abs(limit)
    share = censored.sum() / max((~np.isnan(values)).sum(), 1)
    note = f"{count(censored.sum(), 'row')} ({share:.1%}) reached the ceiling."
    step = f"{method} top-coded {column}"
    if method == "drop":
        return rows.after(step, ~censored, note)
    values = np.where(censored, limit, values)
    if method == "impute" and censored.any():
        in_logs = _is_logged(values, limit, column, logged)
        y = values if in_logs else np.log(values)
        rows, draws = _imputed(rows, y, censored, by, controls, seed)
        values[censored] = draws if in_logs else np.exp(draws)
    notice = Notice("top_coded", f"Step '{step}': {note}", warning=False)
    return rows.writing(column, values).noting(notice).after(step, note=note)


def _is_logged(values: np.ndarray, limit: np.ndarray, column: str, logged: bool | None) -> bool:
    if logged is None and np.nanmax(limit) < 30:
        raise JaxcovError(
            f"With a ceiling below 30, {column!r} could be in logs or in levels. Say which, by "
            "setting logged to true or false."
        )
    if not logged and (values <= 0).any():
        raise JaxcovError(
            f"The Tobit model is for the log of {column!r}, which is not always positive. Keep "
            f"{column} > 0 in an earlier step."
        )
    return bool(logged)


def _imputed(
    rows: Rows, y: np.ndarray, censored: np.ndarray, by: Sequence[str], controls: str, seed: int
) -> tuple[Rows, np.ndarray]:
    """A draw above the ceiling for each censored row, from its own cell's Tobit model."""
    from jaxcov.data.first_stage import control_frame
    from jaxcov.data.formulas import design_matrix, parse_controls
    from jaxcov.data.tobit import draw_above, fit_tobit

    formula = parse_controls(controls)
    columns = {name: rows[name].reset_index(drop=True) for name in formula.columns}
    columns |= {text: pd.Series(evaluate(text, rows)[0]) for text in formula.expressions}
    data = control_frame(formula, pd.DataFrame(columns, index=pd.RangeIndex(len(rows))))
    cell = rows.groups(by)
    usable = ~np.isnan(y) & (cell >= 0) & data.notna().all(axis=1).to_numpy()
    if (stuck := (censored & ~usable).sum()) > 0:
        raise JaxcovError(
            f"A control or a column of `by` is missing in {count(stuck, 'top-coded row')}. Fill "
            "it, or leave those rows out, in an earlier step."
        )
    design = design_matrix(formula, data[usable].reset_index(drop=True))[0].tocsr()
    where = np.flatnonzero(usable)
    mean, spread = np.zeros(len(rows)), np.zeros(len(rows))
    for members in pd.Series(where).groupby(cell[usable]).indices.values():
        at = where[members]
        if not censored[at].any():
            continue
        try:
            mean[at], spread[at] = fit_tobit(design[members], y[at], censored[at])
        except JaxcovError as error:
            named = " and ".join(f"{name} is {label(rows.output(name).iloc[at[0]])}" for name in by)
            raise JaxcovError(
                f"Can't impute{' where ' + named if by else ''}: {error} Use larger cells or fewer "
                "controls, or leave that group out."
            ) from None
    draws = draw_above(y[censored], mean[censored], spread[censored], np.random.default_rng(seed))
    return rows.using(*by, *formula.columns), draws
