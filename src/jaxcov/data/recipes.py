"""Reading a recipe: a TOML file that names a raw file, the steps to take, and the outputs."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from jaxcov.data.reading.options import ReadOptions
from jaxcov.errors import require_choice
from jaxcov.files import PathLike, as_path
from jaxcov.settings import Schema, as_setting, read_toml, require_type, within

FORMAT = 1
SECTIONS = ("input", "spells", "indexes", "steps", "output", "means", "variance_break")
_UNDER_INPUT = (
    "id",
    "time",
    "wide",
    "missing",
    "accept",
    *(field.name for field in fields(ReadOptions)),
)


@dataclass(frozen=True)
class Recipe:
    path: Path
    sections: dict[str, Any]

    def file(self, name: str) -> Path:
        """Files are found from the recipe's folder, wherever the command is run."""
        return self.path.parent / as_path(name)

    @property
    def indexes(self) -> dict[str, Any]:
        named = self.sections.get("indexes", {})
        return {k: self.file(v) if isinstance(v, str) else v for k, v in named.items()}


def read_recipe(path: PathLike) -> Recipe:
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
    return as_setting(name, value) + (" under [input]" if name in _UNDER_INPUT else "")


def check_settings(settings: Mapping[str, Any], schema: Schema) -> None:
    """Refuse unknown, absent and mistyped settings, and formulas that could run code."""
    schema.check(settings)
    if "controls" in settings:
        from jaxcov.data.safe_formulas import require_safe_formula

        require_safe_formula(settings["controls"])
