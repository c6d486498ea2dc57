"""Reading a recipe: a TOML file that names the raw data, the steps to take, and the outputs."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from jaxcov.errors import require_choice
from jaxcov.files import PathLike, as_path
from jaxcov.settings import Schema, as_setting, read_toml, require_type, within
from jaxcov.tables.reading.options import DoubtOptions, ReadOptions, TableOptions

FORMAT = 1
SECTIONS = ("input", "spells", "indexes", "steps", "output", "means", "variance_break")
_INPUT_FIELDS = (*fields(TableOptions), *fields(ReadOptions), *fields(DoubtOptions))
_UNDER_INPUT = {field.name for field in _INPUT_FIELDS} - {"y"}  # a selection names y later


@dataclass(frozen=True)
class Recipe:
    """A recipe's sections, as its file has them."""

    path: Path
    sections: dict[str, Any]

    def file(self, name: str) -> Path:
        """Files are found from the recipe's folder, wherever the command is run."""
        return self.path.parent / as_path(name)

    @property
    def indexes(self) -> dict[str, Any]:
        """Each named index, as the path of its file or as a mapping from periods to values."""
        indexes = {}
        for name, index in self.sections.get("indexes", {}).items():
            indexes[name] = self.file(index) if isinstance(index, str) else index
        return indexes


def read_recipe(path: PathLike) -> Recipe:
    """Read a recipe, and check the names and the kinds of its sections."""
    sections = read_toml(path, FORMAT)
    with within(f"In {path}"):
        for name, content in sections.items():
            require_choice("recipe section", name, SECTIONS)
            if name == "steps":
                require_type("steps, each under its own line [[steps]],", content, list[dict])
            else:
                require_type(f"{name}, under the line [{name}],", content, dict)
        for name, index in sections.get("indexes", {}).items():
            require_type(f"The index {name!r}", index, str | dict[str, float | str])
    return Recipe(as_path(path), sections)


def in_recipe(name: str, value: object) -> str:
    """How a recipe spells an option."""
    setting = as_setting(name, value)
    return f"{setting} under [input]" if name in _UNDER_INPUT else setting


def check_settings(settings: Mapping[str, Any], schema: Schema) -> None:
    """Refuse unknown, absent and mistyped settings, and formulas that could run code."""
    schema.check(settings)
    if "controls" in settings:
        from jaxcov.tables.safe_formulas import require_safe_formula

        require_safe_formula(settings["controls"])
