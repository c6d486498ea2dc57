"""Whether some data is a register, whether its parts agree, and whether it fits in memory."""

import os
from collections import Counter
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from jaxcov.data.columns import count, find_column, fold, no_column
from jaxcov.data.frames import Frames
from jaxcov.data.reading.formats import locate, open_table
from jaxcov.data.reading.layout import names_found
from jaxcov.data.reading.options import ReadOptions
from jaxcov.data.register.listing import Listed, list_parts
from jaxcov.data.register.parts import Part, describe
from jaxcov.data.register.reader import Reader
from jaxcov.data.register.register import Register
from jaxcov.data.register.workspace import Workspace
from jaxcov.data.roles import Roles
from jaxcov.doubts import Doubt, vetted
from jaxcov.errors import JaxcovError, Notice, listing, option
from jaxcov.runtime.memory import budget

# The memory that a row takes when one file is read whole, and that with room for any method.
_BYTES_A_ROW = 100
_ROOMY_BYTES_A_ROW = 256
_ROW_NAMES = {"", "__index_level_0__"}  # as R and pandas save them


def open_register(
    data: Any, roles: Roles, options: ReadOptions, workspace: Workspace
) -> Frames | None:
    """None for a frame, and for one file that is to be read whole."""
    if not isinstance(data, str | os.PathLike):
        return None
    described = partial(describe, options, roles)
    if (listed := list_parts(data)) is None:
        path = locate(data)
        size = path.stat().st_size if os.path.isfile(path) else 0  # noqa: PTH113  (never raises)
        if roles.wide or size * _BYTES_A_ROW <= budget():  # no row is shorter than a byte
            return None
        parts, notices = [described(Listed(path, str(data), {}))], []
        if parts[0].format not in ("parquet", "text") or parts[0].n_rows * _BYTES_A_ROW <= budget():
            return None
    else:
        notices = [*listed.doubts, *_passed_over(listed.others, roles, options)]
        notices = vetted(notices, roles.accepted)
        parts = list(workspace.run(described, listed.parts, "Opening"))
    if roles.numbered and len(parts) > 1:
        raise JaxcovError(f"Wide parts need ids. Name their column with {option('id')}.")
    notices += [] if roles.wide else _compare_columns(parts, roles)
    rows = sum(part.n_rows * (len(part.columns) if roles.wide else 1) for part in parts)
    rows *= len(roles.y)
    batch = None if rows * _ROOMY_BYTES_A_ROW <= budget() else workspace.block_cells
    if batch is not None and roles.cluster_rule is not None:
        raise JaxcovError(
            f"{option('cluster_rule')} needs the whole panel in memory. Raise {option('memory')}, "
            "or give each person one cluster beforehand."
        )
    if options.decimal is None:
        parts = _with_decimal_marks(parts)
    return Register(parts, Reader(roles, options, batch), workspace, notices)


def _passed_over(others: list[Path], roles: Roles, options: ReadOptions) -> list[Notice]:
    if holding := [file.name for file in others if _has_earnings(file, roles, options)]:
        message = (
            f"{listing(holding, 4)} has the panel's columns, but is passed over for its name or "
            "ending."
        )
        remedy = "Name it as the other parts are, or move it out of the folder."
        return [Doubt("other_files", message, remedy=remedy)]
    message = (
        f"Passed over {count(len(others), 'file')} without the panel's columns: "
        f"{listing((file.name for file in others), 4)}."
    )
    return [Notice("other_files", message, warning=False)] if others else []


def _has_earnings(file: Path, roles: Roles, options: ReadOptions) -> bool:
    names = [*roles.y] if roles.numbered else [roles.id, *roles.y]
    try:
        return names_found(open_table(file, options, names).columns, names) == len(names)
    except JaxcovError:  # it is no table
        return False


def _compare_columns(parts: list[Part], roles: Roles) -> list[Notice]:
    """A part may have more or fewer columns than the rest, but it must have those in use."""
    columns = [[*part.columns, *part.file.constants] for part in parts]
    for part, own in zip(parts, columns, strict=True):
        for name in [*roles.names, *(name for name, _ in roles.missing)]:
            if find_column(name, own) is None:
                raise no_column(name, own, part.file.name)
    sets = [frozenset(map(fold, own)) - _ROW_NAMES for own in columns]
    [(usual, _)] = Counter(sets).most_common(1)
    odd = [part.file.path.name for part, own in zip(parts, sets, strict=True) if own != usual]
    message = f"The columns of {listing(odd, 4)} are not those of the other parts. All were read."
    return [Notice("other_columns", message)] if odd else []


def _with_decimal_marks(parts: list[Part]) -> list[Part]:
    """A part in which 1,234 could be read either way follows the others, if they use that mark."""
    shown = {part.decimal: part.file.name for part in reversed(parts) if part.decimal}
    settled = []
    for part in parts:
        if part.decimal is None and part.open_marks and shown:
            if len(part.open_marks) > 1 or not part.open_marks <= set(shown):
                mark, other = next(iter(shown.items()))
                raise JaxcovError(
                    f"The decimal mark is {mark!r} in {other}, and {part.file.name} does not show "
                    f"whether its own marks are decimal or part thousands. Save all the parts the "
                    f"same way, or if they are, pass {option('decimal', mark)}."
                )
            part = replace(part, decimal=min(part.open_marks))
        settled.append(part)
    return settled
