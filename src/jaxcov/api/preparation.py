"""Running a recipe. Its steps and settings are the methods and options of `Selection`."""

from collections.abc import Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any
from warnings import catch_warnings

import pandas as pd

from jaxcov.api.panel import Panel
from jaxcov.api.selection import Selection, rows_of
from jaxcov.errors import JaxcovError, JaxcovWarning, Notice, require_choice, spelling_options
from jaxcov.files import PathLike
from jaxcov.people.register.opening import input_files
from jaxcov.people.variance_break import VarianceBreak
from jaxcov.selection.spell_options import SpellOptions
from jaxcov.selection.summaries import notices_on_means
from jaxcov.settings import Schema, within
from jaxcov.tables.reading.formats import example_name
from jaxcov.tables.recipes import Recipe, check_settings, in_recipe, read_recipe
from jaxcov.tables.writing import check_output, write_table

STEPS = (
    "keep",
    "keep_between",
    "trim",
    "winsorize",
    "min_years",
    "define",
    "deflate",
    "log",
    "consistent_age",
    "fill",
    "backdate",
    "potential_experience",
    "top_code",
)
_SPELL_SETTINGS = tuple(field.name for field in fields(SpellOptions))
_OUTPUTS = ("file", "losses", "means")
_INDEX_SETTINGS = ("index", "ceiling")  # those that may name an entry of [indexes]
# Where the temporary files go is for the command line to say, so a recipe can change machines.
_NOT_IN_RECIPES = ("data", "scratch")


@dataclass(frozen=True, eq=False)
class Prepared:
    """What a recipe has made."""

    selection: Selection
    means: pd.DataFrame | None
    variance_break: VarianceBreak | None
    written: list[Path]
    warnings: list[Notice]


@spelling_options(in_recipe)
def run_recipe(path: PathLike, scratch: PathLike | None = None) -> Prepared:
    """Check the whole recipe, then read, select, and last of all write."""
    recipe = read_recipe(path)
    _check(recipe)
    outputs = _outputs(recipe)
    sections = recipe.sections
    with _within(recipe, "[input]"):
        selection = _load(recipe, scratch)
    for number, step in enumerate(sections.get("steps", []), 1):
        with _within(recipe, f"step {number}"):
            selection = _take_step(selection, step, recipe)
    means = None
    if "means" in sections:
        # Its warning is handed on with the others.
        with _within(recipe, "[means]"), catch_warnings(action="ignore", category=JaxcovWarning):
            means = selection.mean_earnings(**sections["means"])
    test = None
    if "variance_break" in sections:
        with _within(recipe, "[variance_break]"):
            test = _variance_break(selection, sections["variance_break"])
    with _within(recipe, "[output]"):
        if "file" in outputs:
            selection.save(outputs["file"], columns=sections["output"].get("columns"))
        if "losses" in outputs:
            write_table(selection.losses, outputs["losses"])
        if "means" in outputs and means is not None:
            write_table(means.reset_index(), outputs["means"])
    warnings = [notice for notice in rows_of(selection).all_notices if notice.warning]
    if means is not None:
        warnings += notices_on_means(means)
    return Prepared(selection, means, test, list(outputs.values()), warnings)


def _within(recipe: Recipe, part: str) -> AbstractContextManager[None]:
    return within(f"{recipe.path}, {part}")


def _check(recipe: Recipe) -> None:
    """Refuse a setting that the function behind its section or step would not take."""
    sections = {"input": {}, **recipe.sections}
    for name, schema in _schemas(has_spells="spells" in sections).items():
        if name in sections:
            with _within(recipe, f"[{name}]"):
                check_settings(sections[name], schema)
    for number, step in enumerate(sections.get("steps", []), 1):
        with _within(recipe, f"step {number}"):
            if "do" not in step:
                raise JaxcovError('Say what the step does, with a line such as do = "keep".')
            require_choice("step", step["do"], STEPS)
            check_settings(step, Schema.of(getattr(Selection, step["do"]), do=str))


def _schemas(has_spells: bool) -> dict[str, Schema]:
    """The settings of each section, from the signatures of the functions that take them."""
    loader = Selection.from_spells if has_spells else Selection
    source = Schema.of(loader, but=[*_NOT_IN_RECIPES, *_SPELL_SETTINGS], file=str)
    test = Schema.of(Panel.variance_break, controls=str, **_panel_settings())
    return {
        "input": Schema(source.types, ["file", *source.required]),
        "spells": Schema.of(Selection.from_spells, but=[*_NOT_IN_RECIPES, *source.types]),
        "output": Schema(dict.fromkeys(_OUTPUTS, str) | {"columns": str | list[str]}),
        "means": Schema.of(Selection.mean_earnings),
        "variance_break": Schema(test.types, ["at", "y"]),
    }


def _panel_settings() -> Mapping[str, Any]:
    """The types of the settings of [variance_break] that make its panel."""
    return Schema.of(Selection.to_panel, but=["missing", "accept"]).types


def _data(recipe: Recipe) -> PathLike:
    """The input: an example, or a file, a folder or a pattern beside the recipe."""
    name = recipe.sections["input"]["file"]
    return name if example_name(name) else recipe.file(name)


def _outputs(recipe: Recipe) -> dict[str, Path]:
    """The files to write, which are checked before any work is done."""
    named = recipe.sections.get("output", {})
    outputs = {name: recipe.file(named[name]) for name in _OUTPUTS if name in named}
    with _within(recipe, "[input]"):
        data_files = input_files(_data(recipe))
    index_files = [index for index in recipe.indexes.values() if isinstance(index, Path)]
    with _within(recipe, "[output]"):
        for path in outputs.values():
            check_output(path, [recipe.path, *data_files, *index_files])
        if len({path.resolve() for path in outputs.values()}) < len(outputs):
            raise JaxcovError("Two outputs are the same file. Give each its own.")
        if "means" in outputs and "means" not in recipe.sections:
            raise JaxcovError("To write the means, add a section [means] that names y.")
    return outputs


def _load(recipe: Recipe, scratch: PathLike | None) -> Selection:
    settings = {name: value for name, value in recipe.sections["input"].items() if name != "file"}
    if "spells" in recipe.sections:
        settings |= recipe.sections["spells"]
        return Selection.from_spells(_data(recipe), scratch=scratch, **settings)
    return Selection(_data(recipe), scratch=scratch, **settings)


def _take_step(selection: Selection, step: Mapping[str, Any], recipe: Recipe) -> Selection:
    settings = {name: value for name, value in step.items() if name != "do"}
    for name in _INDEX_SETTINGS:
        given = settings.get(name)
        if isinstance(given, str) and given in recipe.indexes:  # any other name is a column's
            settings[name] = recipe.indexes[given]
    return getattr(selection, step["do"])(**settings)


def _variance_break(selection: Selection, section: Mapping[str, Any]) -> VarianceBreak:
    settings = dict(section)
    of_panel = {name: settings.pop(name) for name in _panel_settings() if name in section}
    controls = settings.pop("controls", None)
    panel = selection.to_panel(**of_panel)
    if controls:
        panel = panel.residualize(controls)
    return panel.variance_break(**settings)
