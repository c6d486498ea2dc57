"""`jaxcov models`."""

import inspect
from typing import Any

from jaxcov.cli.output import print_json


def command(*, json: bool = False) -> None:
    """List the preset models.

    Args:
        json: Print one JSON object.
    """
    from jaxcov.models.presets import PRESETS

    entries: dict[str, dict[str, Any]] = {}
    for name, preset in PRESETS.items():
        defaults = {
            option.name: None if option.default is option.empty else option.default
            for option in inspect.signature(preset).parameters.values()
        }
        description = str(preset.__doc__).splitlines()[0]
        entries[name] = {"description": description, "options": defaults}
    if json:
        print_json(entries)
        return
    width = max(map(len, entries)) + 2
    for name, entry in entries.items():
        print(name.ljust(width) + entry["description"])
        options = [_with_default(*option) for option in entry["options"].items()]
        if options:
            print(" " * width + "--option " + " | ".join(options))


def _with_default(name: str, default: object) -> str:
    """Spell an option as it is typed. One that has no default gets an ellipsis."""
    value = "..." if default is None else str(default).lower()
    return f"{name}={value}"
