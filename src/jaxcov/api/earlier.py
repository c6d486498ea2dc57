"""Which files in an output folder an earlier run wrote. All others are the user's, and stay."""

import hashlib
import html
import json
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from jaxcov.errors import JaxcovError, listing
from jaxcov.files import as_bytes, replace_together, writing

RESULT = "result.json"
_WRITTEN = "written.json"  # what `result.json` is to a fit, for the facts


def group_folder(number: object, label: str) -> str:
    return "-".join([str(number), *re.findall("[A-Za-z0-9]+", label)])[:40]


def inventory(folder: str, contents: Mapping[str, bytes]) -> dict[str, Any]:
    """What `result.json` says of the files beside it. Only a group's `folder` has a name."""
    return {"folder": folder, "files": {name: _digest(each) for name, each in contents.items()}}


def earlier_files(root: Path, names: Iterable[str]) -> dict[Path, bool]:
    """Those of `names` in `root` and in its groups' folders, and whether each is as written.

    Each `result.json` follows the files that it vouches for.
    """
    found: dict[Path, bool] = {}
    for folder in (root, *sorted(root.glob("[0-9]*"))):
        record = _record(folder)
        if record is None or not (folder == root or _is_group(folder, record)):
            continue
        digests = record.get("written", {}).get("files")  # release 1 kept none
        for name in names:
            path = folder / name
            if name != RESULT and path.is_file() and (digests is None or name in digests):
                found[path] = digests is None or digests[name] == _digest(path.read_bytes())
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
    record = json.dumps({"jaxcov": inventory("", files)["files"]}, indent=1)
    contents = {_WRITTEN: as_bytes(record), **files}
    replace_together({root / name: content for name, content in contents.items()}, earlier)


def _listed(path: Path) -> dict[str, str]:
    try:
        return dict(json.loads(path.read_bytes())["jaxcov"])
    except (OSError, ValueError, KeyError, TypeError, RecursionError):
        return {}


def _record(folder: Path) -> dict[str, Any] | None:
    """The result in `folder`, if it is part of a report."""
    if not (folder / RESULT).is_file():
        return None
    try:
        record = json.loads((folder / RESULT).read_bytes())
        return record if "jaxcov" in record["provenance"]["versions"] else None
    except (OSError, ValueError, KeyError, TypeError, RecursionError):
        return None


def _is_group(folder: Path, record: dict[str, Any]) -> bool:
    """A folder that the user named, renamed or copied may hold a fit too, but is not ours."""
    if folder.is_symlink():
        return False
    if "written" in record:
        return record["written"].get("folder") == folder.name
    # Release 1 named the group only in the page's title.
    page = folder / "report.html"
    text = page.read_text("utf-8", "replace") if page.is_file() else ""
    title = re.search("<title>.*? = (.*?)</title>", text, re.DOTALL)
    number = folder.name.partition("-")[0]
    return title is not None and group_folder(number, html.unescape(title[1])) == folder.name


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
