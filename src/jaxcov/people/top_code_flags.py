"""The columns by which a table says that it was top-coded, so that no file format loses that.

`Selection.top_code` writes them. Each is a variable's name and a suffix.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Bool

from jaxcov.doubts import Doubt
from jaxcov.errors import JaxcovError, Notice, listing, option
from jaxcov.tables.columns import find_column, fold, numbers, place
from jaxcov.tables.roles import Roles

CENSORED = "_top_coded"  # 1 where the variable holds only its ceiling
# For each other method of `top_code`: the suffix, what was done, and the harm.
BIASING = {
    "impute": ("_top_imputed", "imputed", "moves lasting variance into the transitory part"),
    "cap": ("_top_capped", "capped", "understates every variance"),
    "drop": ("_top_dropped", "dropped", "understates the lasting variances"),
}
BIAS_SUFFIXES = tuple(suffix for suffix, _, _ in BIASING.values())


def with_flags(roles: Roles, columns: Sequence[str]) -> tuple[Roles, list[Notice]]:
    """Give each variable its column of flags, and say what any others mean for a fit."""
    if roles.already_differenced:
        flags: tuple[str | None, ...] = (None,)
    else:
        flags = tuple(flag_of(name, columns) or _of_relative(name, columns) for name in roles.y)
    # A ceiling finds the censored values again, if they were capped or imputed.
    notices = _biased(columns, ["drop"] if roles.ceilings else list(BIASING))
    if any(flags):
        return replace(roles, flags=flags), notices
    if not roles.ceilings:
        notices += _unused_flags(roles, columns)
    return roles, notices


def flag_of(name: str, columns: Sequence[str]) -> str | None:
    """The column that flags the censored values of `name`, if there is one."""
    position = find_column(name + CENSORED, columns)
    return None if position is None else columns[position]


def _of_relative(name: str, columns: Sequence[str]) -> str | None:
    """In a table of families, the flags of `wage_father` are `wage_top_coded_father`."""
    copies = (c for c in columns if fold(c).replace(f"{CENSORED}_", "_") == fold(name) != fold(c))
    return next(copies, None)


def is_flagged(column: pd.Series) -> Bool[np.ndarray, " rows"]:
    """Where a column of flags is 1. It may otherwise be 0 or missing."""
    values = np.nan_to_num(numbers(column))
    is_odd = (values != 0) & (values != 1)
    if is_odd.any():
        raise JaxcovError(
            f"Column {column.name!r} must be 1 for a censored value and 0 for any other, but is "
            f"neither in {place(column, int(is_odd.argmax()))}. Correct it, or rename it."
        )
    return values == 1


def _flagged_variables(columns: Sequence[str], suffix: str) -> list[str]:
    return [name[: -len(suffix)] for name in columns if fold(name).endswith(suffix)]


def _unused_flags(roles: Roles, columns: Sequence[str]) -> list[Notice]:
    """Doubt a variable that may have been made from a top-coded one, such as its log."""
    flagged = _flagged_variables(columns, CENSORED)
    if not flagged:
        return []
    message = (
        f"The data flags top-coded values of {listing(map(repr, flagged))}, but none of "
        f"{listing(map(repr, roles.y))}, whose values are taken as exact."
    )
    remedy = (
        f"If it is made from that column, copy the flags to {roles.y[0] + CENSORED!r}, or give "
        f"{option('ceiling')}. Either needs levels."
    )
    return [Doubt("top_coded", message, remedy=remedy)]


def _biased(columns: Sequence[str], methods: Sequence[str]) -> list[Notice]:
    notices = []
    for method in methods:
        suffix, done, harm = BIASING[method]
        for name in _flagged_variables(columns, suffix):
            message = (
                f"The top-coded values of {name!r} were {done}. In a fit to it, or to what is made "
                f"from it, that {harm}. The default method of top_code avoids that."
            )
            notices.append(Notice("top_code_bias", message))
    return notices
