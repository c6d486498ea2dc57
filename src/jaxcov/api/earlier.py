"""Which files in an output folder an earlier run wrote. All others are the user's, and stay.

Each run lists its files with their SHA-256 digests: a fit in `result.json`, and the facts in
`written.json`. A later run may replace or remove only the files that are still as listed.
"""

import hashlib
import json
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import NotRequired, TypedDict

from jaxcov.errors import JaxcovError, listing
from jaxcov.files import as_bytes, replace_together, writing

RESULT = "result.json"
TABLE = "table.tex"
WRITTEN = "written.json"
_LONGEST_FOLDER_NAME = 40
# What reading a list may raise if the file is missing, damaged or someone else's.
_UNREADABLE = (OSError, ValueError, KeyError, TypeError, RecursionError)


class Inventory(TypedDict):
    """What `result.json` says of the files beside it."""

    folder: str  # the name of a group's folder, or "" for a fit of everyone
    files: dict[str, str]  # each file's digest, by its name
    table: NotRequired[str]  # for a group: the digest of the table in the folder above


def group_folder(number: object, label: str) -> str:
    """The name of a group's folder, such as `1-black-0`, which is safe on any system."""
    words = re.findall("[A-Za-z0-9]+", label)
    return "-".join([str(number), *words])[:_LONGEST_FOLDER_NAME]


def inventory(folder: str, contents: Mapping[str, bytes], table: bytes | None) -> Inventory:
    """List these files. Only a group has a named `folder`, and a `table` of all the groups."""
    listed = Inventory(folder=folder, files=_digests(contents))
    if table is not None:
        listed["table"] = _digest(table)
    return listed


def earlier_files(root: Path, names: Iterable[str]) -> dict[Path, bool]:
    """Those of `names` in `root` and in its groups' folders, and whether each is as written.

    Each `result.json` follows the files that it vouches for.
    """
    is_unchanged: dict[Path, bool] = {}
    for folder in (root, *sorted(root.glob("[0-9]*"))):
        listed = _inventory_in(folder)
        if listed is None:
            continue
        digests = {folder / name: listed["files"].get(name) for name in names}
        if folder != root:
            # A folder that the user named, renamed or copied may hold a fit too, but is not ours.
            if listed.get("folder") != folder.name or folder.is_symlink():
                continue
            digests[root / TABLE] = listed.get("table")
        for path, digest in digests.items():
            if digest and path.is_file():
                is_unchanged[path] = digest == _digest(path.read_bytes())
        is_unchanged[folder / RESULT] = True
    return is_unchanged


def require_ours(paths: Iterable[Path], earlier: Mapping[Path, bool]) -> None:
    """Refuse to replace a file that the user made or edited, or to leave it among new ones."""
    touched = dict.fromkeys([*paths, *earlier])
    theirs = [path for path in touched if path.is_file() and not earlier.get(path)]
    if theirs:
        raise JaxcovError(
            f"{listing(theirs, 4)} would be replaced, but jaxcov did not write it, or it has been "
            "changed since. Move or delete it, or choose another folder."
        )


def replace_folder(root: Path, files: Mapping[str, bytes], names: Iterable[str]) -> None:
    """Put `files` in place of all those among `names` that an earlier call wrote."""
    with writing(root):
        root.mkdir(parents=True, exist_ok=True)
        digests = _listed(root / WRITTEN)
        paths = [root / name for name in names if (root / name).is_file()]
        earlier = {path: digests.get(path.name) == _digest(path.read_bytes()) for path in paths}
    if digests:
        earlier[root / WRITTEN] = True
    require_ours([root / WRITTEN], earlier)
    record = json.dumps({"jaxcov": _digests(files)}, indent=1)
    contents = {WRITTEN: as_bytes(record), **files}
    replace_together({root / name: content for name, content in contents.items()}, earlier)


def _listed(path: Path) -> dict[str, str]:
    """The digests in a `written.json`. There are none if the file is not ours."""
    try:
        return dict(json.loads(path.read_bytes())["jaxcov"])
    except _UNREADABLE:
        return {}


def _inventory_in(folder: Path) -> Inventory | None:
    """The list in this folder's `result.json`, or None unless that is part of a report."""
    if not (folder / RESULT).is_file():
        return None
    try:
        listed = json.loads((folder / RESULT).read_bytes())["written"]
        listed["files"] = dict(listed["files"])
    except _UNREADABLE:
        return None
    return listed


def _digests(contents: Mapping[str, bytes]) -> dict[str, str]:
    return {name: _digest(content) for name, content in contents.items()}


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
