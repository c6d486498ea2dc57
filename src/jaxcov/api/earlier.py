"""Which files in an output folder an earlier run wrote. All others are the user's, and stay."""

import hashlib
import json
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from jaxcov.errors import JaxcovError, listing
from jaxcov.files import as_bytes, replace_together, writing

RESULT, TABLE = "result.json", "table.tex"
_WRITTEN = "written.json"  # what `result.json` is to a fit, for the facts


def group_folder(number: object, label: str) -> str:
    return "-".join([str(number), *re.findall("[A-Za-z0-9]+", label)])[:40]


def inventory(folder: str, contents: Mapping[str, bytes], table: bytes | None) -> dict[str, Any]:
    """What `result.json` says of the files beside it.

    Only a group's `folder` has a name, and a `table` of all the groups in the folder above.
    """
    record = {"folder": folder, "files": _digests(contents)}
    return record if table is None else record | {"table": _digest(table)}


def earlier_files(root: Path, names: Iterable[str]) -> dict[Path, bool]:
    """Those of `names` in `root` and in its groups' folders, and whether each is as written.

    Each `result.json` follows the files that it vouches for.
    """
    found: dict[Path, bool] = {}
    for folder in (root, *sorted(root.glob("[0-9]*"))):
        written = _inventory_in(folder)
        # A folder that the user named, renamed or copied may hold a fit too, but is not ours.
        is_group = written.get("folder") == folder.name and not folder.is_symlink()
        if not written or not (folder == root or is_group):
            continue
        digests = {folder / name: written["files"].get(name) for name in names}
        if folder != root:
            digests[root / TABLE] = written.get("table")
        for path, digest in digests.items():
            if digest and path.is_file():
                found[path] = digest == _digest(path.read_bytes())
        found[folder / RESULT] = True
    return found


def require_ours(paths: Iterable[Path], earlier: Mapping[Path, bool]) -> None:
    """Refuse to replace a file that the user made or edited, or to leave it among new ones."""
    present = (path for path in dict.fromkeys([*paths, *earlier]) if path.is_file())
    if theirs := [path for path in present if not earlier.get(path)]:
        raise JaxcovError(
            f"{listing(theirs, 4)} would be replaced, but jaxcov did not write it, or it has been "
            "changed since. Move or delete it, or choose another folder."
        )


def replace_folder(root: Path, files: Mapping[str, bytes], names: Iterable[str]) -> None:
    """Put `files` in place of all those among `names` that an earlier call wrote."""
    with writing(root):
        root.mkdir(parents=True, exist_ok=True)
        digests = _listed(root / _WRITTEN)
        paths = [root / name for name in names if (root / name).is_file()]
        earlier = {path: digests.get(path.name) == _digest(path.read_bytes()) for path in paths}
    if digests:
        earlier[root / _WRITTEN] = True
    require_ours([root / _WRITTEN], earlier)
    record = json.dumps({"jaxcov": _digests(files)}, indent=1)
    contents = {_WRITTEN: as_bytes(record), **files}
    replace_together({root / name: content for name, content in contents.items()}, earlier)


def _listed(path: Path) -> dict[str, str]:
    try:
        return dict(json.loads(path.read_bytes())["jaxcov"])
    except (OSError, ValueError, KeyError, TypeError, RecursionError):
        return {}


def _inventory_in(folder: Path) -> dict[str, Any]:
    """Empty unless the result in `folder` is part of a report."""
    if not (folder / RESULT).is_file():
        return {}
    try:
        written = json.loads((folder / RESULT).read_bytes())["written"]
        return written | {"files": dict(written["files"])}
    except (OSError, ValueError, KeyError, TypeError, RecursionError):
        return {}


def _digests(contents: Mapping[str, bytes]) -> dict[str, str]:
    return {name: _digest(content) for name, content in contents.items()}


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
