"""The files behind a path, which may name a file or a folder, or be a pattern."""

import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

from jaxcov.doubts import Doubt
from jaxcov.errors import JaxcovError, Notice, listing
from jaxcov.files import PathLike, as_path
from jaxcov.tables.columns import natural
from jaxcov.tables.reading.formats import locate

# The endings by which a folder's files are taken for data.
_DATA = re.compile(
    r"\.(parquet|parq|pq|feather|arrow|csv|tsv|dta|sav|sas7bdat|xpt|rds|xlsx?)"
    r"(\.(gz|bz2|xz|zst|zip))?$",
    re.IGNORECASE,
)
_WILDCARD = re.compile(r"[*?[]")
# What Spark and its kind keep beside the data, and Excel's lock on an open workbook.
_NOT_DATA = re.compile(
    r"\.|~\$|_(SUCCESS|(common_|spark_)?metadata|temporary|committed|started|delta_log|_MACOSX)"
)
# The folders whose log says which files hold a table's current rows.
_LOGS = {"_delta_log": "a Delta", ".hoodie": "a Hudi", "metadata/*.metadata.json": "an Iceberg"}


class Listed(NamedTuple):
    """One file that is to be read."""

    path: Path
    name: str  # as messages cite it
    constants: dict[str, str]  # the columns that folders such as year=1984 stand for


class FileListing(NamedTuple):
    """What a folder or a pattern stands for."""

    parts: list[Listed]
    others: list[Path]  # a folder's files that are not taken for data
    doubts: list[Notice]


def input_parts(path: PathLike) -> list[Path]:
    """The files that would be read."""
    found = list_parts(path)
    if found is None:
        return [locate(path)]
    return [part.path for part in found.parts]


def list_parts(path: PathLike) -> FileListing | None:
    """The files of a folder or a pattern, in their natural order. None if `path` names one file."""
    given = as_path(path)
    others = []
    doubts = []
    if os.path.isdir(given):  # noqa: PTH112  (Path.is_dir raises for a name that is too long)
        root = given
        every = _within(root)
        files = _data_among(every, root)
        others = sorted(set(every) - set(files))
    elif _WILDCARD.search(str(given)) and not os.path.lexists(given):
        n_fixed = next(i for i, name in enumerate(given.parts) if _WILDCARD.search(name))
        root = Path(*given.parts[:n_fixed])
        files = _matching(root, str(Path(*given.parts[n_fixed:])))
        doubts = _missed_by_ending(files)
    else:
        return None
    if not files:
        raise JaxcovError(
            f"Could not read {path}: there is no file in it. Check the folder or pattern."
        )
    ordered = sorted(set(files), key=lambda file: natural(str(file)))
    parts = [Listed(f.absolute(), str(f), _constants(f.relative_to(root))) for f in ordered]
    return FileListing(parts, others, doubts + _logged_tables(parts))


def _data_among(every: list[Path], root: Path) -> list[Path]:
    """A folder's files that have the ending of data, or all if none has, and those named alike."""
    plain = [file for file in every if not _is_set_aside(file.relative_to(root))]
    files = [file for file in plain if _DATA.search(file.name)]
    if not files:
        files = plain
    return files + _named_alike(files, every)


def _is_set_aside(relative: Path) -> bool:
    """Whether a file or one of its folders is marked, by a leading underscore, as not for use."""
    return any(name.startswith("_") and "=" not in name for name in relative.parts)


def _stem(file: Path) -> str:
    """A file's path without its endings, its leading underscores and its name's letter case."""
    name = file.name.partition(".")[0].lstrip("_").lower()
    return str(file.with_name(name or "_"))


def _shape(stem: str) -> str:
    return re.sub("[0-9]", "0", stem)


def _named_alike(parts: list[Path], candidates: Iterable[Path]) -> list[Path]:
    """Files named as the `parts` are but for a number, such as 2004.txt beside 2003.csv.

    Another ending on a part's own name marks a copy, or its codebook.
    """
    stems = set(map(_stem, parts))
    shapes = set(map(_shape, stems))
    others = [file for file in candidates if _stem(file) not in stems]
    return [file for file in others if _shape(_stem(file)) in shapes]


def _missed_by_ending(parts: list[Path]) -> list[Notice]:
    """Doubt a pattern that misses a file by its ending, as *.csv misses 2004.CSV.

    One such as 200[1-3].csv means what it says.
    """
    endings = {tuple(part.suffixes) for part in parts}
    folders = {part.parent for part in parts}
    beside = [file for folder in folders for file in folder.iterdir() if file.is_file()]
    within_reach = {_stem(file) for file in beside if tuple(file.suffixes) in endings}
    missed = sorted(f.name for f in _named_alike(parts, beside) if _stem(f) not in within_reach)
    message = f"The pattern leaves out {listing(missed, 4)}, named as the parts are."
    remedy = "Name their folder, or widen the pattern."
    return [Doubt("other_files", message, remedy=remedy)] if missed else []


def _logged_tables(parts: list[Listed]) -> list[Notice]:
    """Doubt parts that belong to a table with a log, which says which of their rows count."""
    folders = {folder for part in parts for folder in part.path.parents}
    for folder in folders:
        for log, kind in _LOGS.items():
            if any(folder.glob(log)):
                message = (
                    f"{folder.name} is {kind} table, whose files also hold rows that were deleted "
                    "or replaced."
                )
                remedy = "Export its current rows as plain Parquet, and read those."
                return [Doubt("table_log", message, remedy=remedy)]
    return []


def _matching(root: Path, pattern: str) -> list[Path]:
    """The files that a pattern matches, and those within the folders that it matches."""
    try:
        matches = list(root.glob(pattern))
    except (ValueError, OSError) as error:
        raise JaxcovError(f"Could not search {root} for {pattern}: {error}.") from error
    files = []
    for match in matches:
        if all(map(_is_visible, match.relative_to(root).parts)):
            files += _within(match) if match.is_dir() else [match]
    return files


def _within(folder: Path) -> list[Path]:
    """The visible files in a folder and in all its subfolders."""

    def refuse(error: OSError) -> None:
        raise JaxcovError(f"Could not read {error.filename}: {error.strerror}. Check the folder.")

    files = []
    for parent, folders, names in os.walk(folder, onerror=refuse, followlinks=True):
        folders[:] = filter(_is_visible, list(folders))
        files += [Path(parent, name) for name in names if _is_visible(name)]
    return files


def _is_visible(name: str) -> bool:
    return not _NOT_DATA.match(name)


def _constants(relative: Path) -> dict[str, str]:
    """The columns that the folders of a path stand for, as Hive and Spark name them."""
    constants = {}
    for name in relative.parent.parts:
        key, equals, value = name.partition("=")
        if equals:
            constants[unquote(key)] = unquote(value).replace("__HIVE_DEFAULT_PARTITION__", "")
    return constants
