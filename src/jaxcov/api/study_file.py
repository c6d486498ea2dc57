"""The files that describe a simulation: values in JSON, and a whole study in TOML."""

from collections.abc import Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from jaxcov.api.loading import load_result
from jaxcov.api.montecarlo import montecarlo
from jaxcov.api.panel import Panel, read_panel
from jaxcov.api.result import Result
from jaxcov.errors import JaxcovError, current_spelling, option, spelling_options
from jaxcov.files import PathLike, as_path
from jaxcov.methods import FitOptions, Gibbs
from jaxcov.models.model import Model
from jaxcov.models.restrictions import as_number
from jaxcov.models.specification import find_model, model_from_data
from jaxcov.settings import (
    Schema,
    as_setting,
    flattened,
    read_json,
    read_toml,
    require_type,
    toml_from_text,
    within,
)
from jaxcov.tables.reading.formats import example_name
from jaxcov.tables.recipes import check_settings

FORMAT = 1
# Where a study runs is for the command line to say, so that a file can move between machines.
_NOT_IN_FILES = ("model", "params", "chunk_size", "device", "client", "checkpoint", "progress")
_MODEL = str | dict
_STUDY = Schema.of(
    montecarlo,
    but=_NOT_IN_FILES,
    truth=dict[str, dict],
    fit=_MODEL | list[_MODEL],
    like=str | dict,
    methods=str | list[str] | dict[str, dict],
    entries=int | str | list[int | str],
    # A file holds no code, so neither of these takes a function.
    observe=str | list[str] | dict[str, str],
    estimators=dict[str, dict],
)
_TRUTH = Schema({"model": _MODEL, "params": str | dict})
# The options of all methods. Later, one that is not a method's own is refused, and the message
# names the methods that have it.
_METHOD = Schema.of(
    Gibbs, but=["device"], targets=str | list[str], weights=str, simulated_people=int
)
_MOMENTS = Schema.of(Panel.moments, means_of=str)
_ESTIMATOR = Schema(
    {
        **_METHOD.types,
        **Schema.of(FitOptions).types,
        **dict.fromkeys(("moments", "fix", "start", "bounds"), dict),
        "model": _MODEL | list[_MODEL],
        "method": str,
        "weights": str | list[str],
        "controls": str,
        "bias_corrected": bool | dict,
    }
)
_CORRECTION = Schema(
    {"replicates": int, "observe": str, "shocks": str | dict[str, str], "controls": str}
)
_LIKE = Schema(
    Schema.of(read_panel, but=["path", "client", "scratch"], file=str, y=str | list[str]).types,
    ["file"],
)


def read_truth(model: Model | None, path: PathLike | None) -> tuple[Model | Result, dict[str, Any]]:
    """A model with the values in a JSON file, or with no model, the result saved in that file."""
    content = {} if path is None else read_json(path)
    if not isinstance(content, dict):
        raise JaxcovError(f'{path} must hold values by name, as in {{"rho": 0.9}}.')
    if model is None and path is not None and "format" in content:
        return load_result(path), {}
    if model is None:
        raise JaxcovError(
            f"Name the true model with {option('model')}, or give a saved result as "
            f"{option('params')}."
        )
    if isinstance(content.get("params"), dict):  # a fit's JSON, of which only the estimates count
        content = content["params"]
    with within(f"In {path}"):
        return model, _values(content)


def read_estimators(lines: list[str]) -> tuple[dict[str, dict[str, Any]], list[Path]]:
    """Read estimators from lines like those under a file's [estimators], and list their files."""
    in_this_folder = StudyFile(Path("estimators"), [])
    tables = toml_from_text("\n".join(lines), option("estimator"))
    return in_this_folder.estimators(tables), in_this_folder.inputs


def spelling_as_study_file() -> AbstractContextManager[None]:
    """Have messages spell options as a study's file does, while it is read and while it runs.

    An option that no file can hold keeps the spelling that it had.
    """
    outside = current_spelling()

    def spell(name: str, value: object) -> str:
        name = {"method": "methods", "test": "tests"}.get(name, name)
        if name in _STUDY.types or name in _TRUTH.types:
            return as_setting(name, value)
        sections = {"moments": _MOMENTS, "like": _LIKE, "methods.NAME": _METHOD}
        for heading, schema in sections.items():
            if name in schema.types:
                return f"{as_setting(name, value)} under [{heading}]"
        return outside(name, value)

    return spelling_options(spell)


@dataclass
class StudyFile:
    """The reader of a study in TOML. Files that the study names are found from its own folder."""

    path: Path
    inputs: list[Path]  # every file that has been read so far

    @classmethod
    def read(cls, path: PathLike) -> tuple[dict[str, Any], list[Path]]:
        """The arguments of `montecarlo`, and every file that was read for them."""
        file = cls(as_path(path), [as_path(path)])
        content = read_toml(path, FORMAT)
        with within(f"In {path}"), spelling_as_study_file():
            return file.keywords(content), file.inputs

    def keywords(self, content: dict[str, Any]) -> dict[str, Any]:
        """Check the file's settings, and open the models and the panel that they name."""
        _check_sections(content)
        truths = content.pop("truth", {})
        if not truths:
            raise JaxcovError("Give one or more true models, each under a heading [truth.LABEL].")
        content["model"] = {}
        for label, each in truths.items():
            with within(f"[truth.{label}]"):
                content["model"][label] = self._truth(each)
        if content.get("fit") is not None:
            content["fit"] = self._fits(content["fit"])
        if "like" in content:
            with within("[like]"):
                content["like"] = self._like(content["like"])
        if "estimators" in content:
            content["estimators"] = self.estimators(content["estimators"])
        return _with_none(content)

    def estimators(self, tables: dict[str, Any]) -> dict[str, dict[str, Any]]:
        """Check the table of each labelled estimator, and open any model that it names."""
        require_type("estimators", tables, dict[str, dict])
        estimators = {}
        for label, table in tables.items():
            with within(f"[estimators.{label}]"):
                estimators[label] = self._estimator(table)
        return estimators

    def _estimator(self, table: dict[str, Any]) -> dict[str, Any]:
        _ESTIMATOR.check(table)
        _MOMENTS.check(table.get("moments", {}))
        if isinstance(table.get("bias_corrected"), dict):
            _CORRECTION.check(table["bias_corrected"])
        keywords = dict(table)
        for name in table.keys() & {"fix", "start", "bounds"}:
            keywords[name] = flattened(table[name])
        if "model" in table:
            models = table["model"] if isinstance(table["model"], list) else [table["model"]]
            keywords["model"] = [self._model(each) for each in models]
        return _with_none(keywords)

    def _fits(self, given: str | list | dict) -> list[Model] | dict[str, Model]:
        """Open the models to fit: one, a list of them, or a table of them by label."""
        if isinstance(given, dict):
            return {label: self._model(each) for label, each in given.items()}
        if isinstance(given, str):
            return [self._model(given)]
        return [self._model(each) for each in given]

    def _truth(self, table: dict[str, Any]) -> Result | tuple[Model, dict[str, Any]]:
        """Read a section [truth.LABEL], whose `params` are values or the name of a JSON file."""
        _TRUTH.check(table)
        model = table.get("model")
        params = table.get("params", {})
        if isinstance(params, str):
            opened = self._model(model) if model else None
            truth, values = read_truth(opened, self._file(params))
            return truth if isinstance(truth, Result) else (truth, values)
        if model is None:
            raise JaxcovError('It needs a model, such as model = "sty".')
        return self._model(model), _values(flattened(params))

    def _model(self, given: str | dict[str, Any]) -> Model:
        """Open a preset's name, a model file, or a table like the content of one."""
        require_type("A model", given, _MODEL)
        if isinstance(given, dict):
            return model_from_data(given)
        return find_model(self._file(given) if given.lower().endswith(".toml") else given)

    def _like(self, given: str | dict[str, Any]) -> Panel:
        """Read the panel whose pattern the study copies."""
        options = {"file": given} if isinstance(given, str) else dict(given)
        check_settings(options, _LIKE)
        file = options.pop("file")
        return read_panel(file if example_name(file) else self._file(file), **options)

    def _file(self, name: str) -> Path:
        """Find a file from the study's folder, and note it among the inputs."""
        path = self.path.parent / as_path(name)
        self.inputs.append(path)
        return path


def _check_sections(content: dict[str, Any]) -> None:
    """Refuse an unknown setting or a wrong type, at the top or under [moments] or a method."""
    check_settings(content, _STUDY)
    with within("[moments]"):
        _MOMENTS.check(content.get("moments", {}))
    methods = content.get("methods")
    if isinstance(methods, dict):
        for method, options in methods.items():
            with within(f"[methods.{method}]"):
                _METHOD.check(options)


def _with_none(keywords: dict[str, Any]) -> dict[str, Any]:
    """Read `se = "none"`, since TOML has no None."""
    return keywords | {"se": None} if keywords.get("se") == "none" else keywords


def _values(given: Mapping[str, Any]) -> dict[str, float | list[float]]:
    """Read each parameter's value, or its list of them."""
    values: dict[str, float | list[float]] = {}
    for name, value in given.items():
        if isinstance(value, list):
            values[name] = [as_number(name, each) for each in value]
        else:
            values[name] = as_number(name, value)
    return values
