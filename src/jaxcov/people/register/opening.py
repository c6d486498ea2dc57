"""The one way in to data: a frame, a file, a folder or a pattern, as a table in blocks."""

import os
from collections import Counter
from dataclasses import replace
from functools import partial
from pathlib import Path

from jaxcov.doubts import Doubt, vetted
from jaxcov.errors import JaxcovError, Notice, listing, option
from jaxcov.people.frames import BlockedTable, WholeTable, arranged
from jaxcov.people.register.clusters import refuse_cluster_rule
from jaxcov.people.register.listing import Listed, input_parts, list_parts
from jaxcov.people.register.parts import Part, describe
from jaxcov.people.register.reader import Reader
from jaxcov.people.register.register import Register
from jaxcov.people.register.workspace import Workspace
from jaxcov.runtime.memory import budget
from jaxcov.tables.columns import count, find_column, fold, no_column
from jaxcov.tables.reading.formats import locate, open_table
from jaxcov.tables.reading.layout import names_found
from jaxcov.tables.reading.options import ReadOptions
from jaxcov.tables.roles import Roles

_BYTES_A_ROW = 100  # when one file is read whole
_ROOMY_BYTES_A_ROW = 256  # with room for any method afterwards
_ROW_NAMES = {"", "__index_level_0__"}  # the columns in which R and pandas save an index


def open_blocks(
    data: object, roles: Roles, options: ReadOptions, workspace: Workspace, row_weight: int = 1
) -> BlockedTable:
    """Open a frame, a file, a folder or a pattern. What does not fit in memory will go to disk.

    The work to come takes `row_weight` times the memory for each row that a panel does.
    """
    if isinstance(data, str | os.PathLike):
        parts, notices = _parts_of(data, roles, options, workspace, row_weight)
        if parts:
            return _register(str(data), parts, notices, roles, options, workspace, row_weight)
    table = open_table(data, options, roles.names)
    return WholeTable(arranged(table, roles, options), roles, options)


def input_files(data: object) -> tuple[str, ...]:
    """The files that `data` names, which no output may overwrite. A frame has none."""
    if not isinstance(data, str | os.PathLike):
        return ()
    return tuple(str(path) for path in input_parts(data))


def _parts_of(
    path: str | os.PathLike[str],
    roles: Roles,
    options: ReadOptions,
    workspace: Workspace,
    row_weight: int,
) -> tuple[list[Part], list[Notice]]:
    """The parts behind a path. One file that is to be read whole has none."""
    listed = list_parts(path)
    if listed is None:
        return _large_file(path, roles, options, row_weight), []
    doubts = [*listed.doubts, *_passed_over(listed.others, roles, options)]
    notices = vetted(doubts, roles.accepted)
    parts = workspace.run(partial(describe, options, roles), listed.parts, "Opening")
    return list(parts), notices


def _large_file(
    path: str | os.PathLike[str], roles: Roles, options: ReadOptions, row_weight: int
) -> list[Part]:
    """The file as a part, if it is too large for memory and can be read in batches."""
    most_rows = budget() / (_BYTES_A_ROW * row_weight)
    file = locate(path)
    n_bytes = file.stat().st_size if os.path.isfile(file) else 0  # noqa: PTH113  (never raises)
    if roles.wide or n_bytes <= most_rows:  # no row is shorter than a byte
        return []
    part = describe(options, roles, Listed(file, str(path), {}))
    if part.format in ("parquet", "text") and part.n_rows > most_rows:
        return [part]
    return []


def _register(
    name: str,
    parts: list[Part],
    notices: list[Notice],
    roles: Roles,
    options: ReadOptions,
    workspace: Workspace,
    row_weight: int,
) -> Register:
    """Check that the parts agree, and choose between memory and disk."""
    if roles.numbered and len(parts) > 1:
        raise JaxcovError(f"Wide parts need ids. Name their column with {option('id')}.")
    if roles.wide:
        n_rows = sum(part.n_rows * len(part.columns) for part in parts)
    else:
        n_rows = sum(part.n_rows for part in parts)
        notices = [*notices, *_compare_columns(parts, roles)]
    row_weight *= max(len(roles.y), 1)
    batch_size = None
    if n_rows * row_weight * _ROOMY_BYTES_A_ROW > budget():
        refuse_cluster_rule(roles)
        batch_size = workspace.block_cells
    if options.decimal is None:
        parts = _with_decimal_marks(parts)
    reader = Reader(roles, options, batch_size)
    return Register(name, parts, reader, workspace, notices, row_weight)


def _passed_over(others: list[Path], roles: Roles, options: ReadOptions) -> list[Notice]:
    """Tell of a folder's files that are not read, and doubt those that look like parts."""
    if not others:
        return []
    like_parts = [file.name for file in others if _has_main_columns(file, roles, options)]
    if like_parts:
        message = (
            f"{listing(like_parts, 4)} has the panel's columns, but is passed over for its name or "
            "ending."
        )
        remedy = "Name it as the other parts are, or move it out of the folder."
        return [Doubt("other_files", message, remedy=remedy)]
    message = (
        f"Passed over {count(len(others), 'file')} without the panel's columns: "
        f"{listing((file.name for file in others), 4)}."
    )
    return [Notice("other_files", message, warning=False)]


def _has_main_columns(file: Path, roles: Roles, options: ReadOptions) -> bool:
    """Whether a file has the ids, and the earnings if their column is known."""
    names = [*(roles.stubs if roles.wide else roles.y), *roles.spell]
    if not roles.numbered:
        names.insert(0, roles.id)
    try:
        return names_found(open_table(file, options, names).columns, names) == len(names)
    except JaxcovError:  # it is no table
        return False


def _compare_columns(parts: list[Part], roles: Roles) -> list[Notice]:
    """A part may have more or fewer columns than the rest, but it must have those in use."""
    in_use = [*roles.names, *(name for name, _ in roles.missing)]
    column_sets = []
    for part in parts:
        columns = [*part.columns, *part.file.constants]
        for name in in_use:
            if find_column(name, columns) is None:
                raise no_column(name, columns, part.file.name)
        column_sets.append(frozenset(map(fold, columns)) - _ROW_NAMES)
    [(usual, _)] = Counter(column_sets).most_common(1)
    pairs = zip(parts, column_sets, strict=True)
    odd = [part.file.path.name for part, columns in pairs if columns != usual]
    if not odd:
        return []
    message = f"The columns of {listing(odd, 4)} are not those of the other parts. All were read."
    return [Notice("other_columns", message)]


def _with_decimal_marks(parts: list[Part]) -> list[Part]:
    """A part in which 1,234 could be read either way follows the others, if they use that mark."""
    first_to_show = {part.decimal: part.file.name for part in reversed(parts) if part.decimal}
    settled = []
    for part in parts:
        if part.decimal is None and part.open_marks and first_to_show:
            if len(part.open_marks) > 1 or not part.open_marks <= set(first_to_show):
                mark, other = next(iter(first_to_show.items()))
                raise JaxcovError(
                    f"The decimal mark is {mark!r} in {other}, and {part.file.name} does not show "
                    f"whether its own marks are decimal or part thousands. Save all the parts the "
                    f"same way, or if they are, pass {option('decimal', mark)}."
                )
            [mark] = part.open_marks
            part = replace(part, decimal=mark)
        settled.append(part)
    return settled
