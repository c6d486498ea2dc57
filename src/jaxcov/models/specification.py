"""Models as plain data: the TOML file that a user writes, and the copy in a saved result."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np

from jaxcov.errors import JaxcovError, require_choice
from jaxcov.files import PathLike, require_format
from jaxcov.models.correlated import Correlated
from jaxcov.models.covariates import Covariate
from jaxcov.models.effects import Effect
from jaxcov.models.jumps import Jumps
from jaxcov.models.markov import Nonlinear, TransitoryMixture
from jaxcov.models.model import MAX_COMPONENTS, Component, Model, restricted, restrictions_of
from jaxcov.models.nonemployment import GkosPart, NoEarnings
from jaxcov.models.parameters import Parameter
from jaxcov.models.permanent import Permanent, Taste
from jaxcov.models.persistent import STATIONARY, Persistent
from jaxcov.models.presets import PRESETS
from jaxcov.models.profiles import (
    ByCohort,
    ByCovariates,
    ByExperience,
    ByPeriod,
    ByRegime,
    Constant,
    Loadings,
    Polynomial,
    Profile,
    at_most,
)
from jaxcov.models.transitory import MeasurementError, Transitory
from jaxcov.settings import Schema, flattened, read_toml, require_type, within

FORMAT = 1
_COMPONENTS: dict[str, Any] = {
    "permanent": Permanent,
    "persistent": Persistent,
    "transitory": Transitory,
    "measurement-error": MeasurementError,
    "taste": Taste,
    "correlated": Correlated,
    "jumps": Jumps,
    "no-earnings": NoEarnings,
    "gkos": GkosPart,
    "nonlinear": Nonlinear,
    "transitory-mixture": TransitoryMixture,
}
_PROFILES: dict[str, Any] = {
    "polynomial": Polynomial,
    "period": ByPeriod,
    "experience": ByExperience,
    "cohort": ByCohort,
    "regime": ByRegime,
    "covariates": ByCovariates,
}
_RESTRICTIONS = ("tie", "fix", "bounds", "start")
_NAME = str | float  # a name such as 1984 may be written without quotes
_Built = TypeVar("_Built")
_FILE = Schema(
    {"format": Any, "name": _NAME, "preset": str, "components": Any, "needs": list[str]}
    | dict.fromkeys(("options", *_RESTRICTIONS, "parameters"), dict)
    | {"covariates": dict | list[str]}
)


def read_model(path: PathLike) -> Model:
    """Read a `Model` from the TOML file at `path`. The file is data, and cannot run code.

    It names a `preset` with its `[options]`, lists `[[components]]`, or does both. It may have the
    tables `[tie]`, `[fix]`, `[bounds]`, `[start]`, `[parameters]` and `[covariates]`.
    """
    content = read_toml(path, FORMAT)
    with within(f"In {path}"):
        return model_from_data({"name": Path(path).stem} | content)


def find_model(given: Model | Component | PathLike, options: Mapping[str, Any] = {}) -> Model:
    """Make a model of a component, a preset's name with its `options`, or a TOML file's path."""
    if isinstance(given, Model):
        return given
    if isinstance(given, Component):
        return Model([given])
    if callable(given):
        raise JaxcovError("A preset is a function. Call it to get its model, as in models.sty().")
    if str(given).lower().endswith(".toml"):
        if options:
            raise JaxcovError(
                f"Options go with a preset's name. For {given}, put them in the file."
            )
        return read_model(given)
    name = str(given).lower().replace("_", "-")
    require_choice("model", name, PRESETS)
    return _call(PRESETS[name], f"the {name} model", options)


def model_from_data(data: Mapping[str, Any]) -> Model:
    """Build a model from a file's content: any preset, then the components, then restrictions."""
    _FILE.check(data, "key")
    require_format("the model", data.get("format", 1), FORMAT)
    listed = data.get("components", [])
    require_type("components, each under its own heading [[components]],", listed, list[dict])
    components = [_component(item) for item in at_most(MAX_COMPONENTS, listed, "components")]
    if "preset" in data:
        require_choice("preset", data["preset"], PRESETS)
        model = find_model(data["preset"], data.get("options", {}))
        for component in components:
            model = model + component
    elif components and "options" not in data:
        model = Model(components)
    else:
        raise JaxcovError(
            'Name a preset (preset = "sty"), or list [[components]] with no [options].'
        )
    named = Model(model.components, name=str(data.get("name", model.name)))
    tables = {key: flattened(data.get(key, {})) for key in _RESTRICTIONS}
    needs = [*restrictions_of(model).needs, *data.get("needs", [])]
    parameters = _named(Parameter, "parameter", data.get("parameters", {}))
    covariates = _named(Covariate, "covariate", data.get("covariates", {}))
    return restricted(named, **tables, needs=needs, parameters=parameters, covariates=covariates)


def _named(kind: Callable[..., _Built], noun: str, given: Mapping[str, Any] | list) -> list[_Built]:
    """Build an object from each of a table's entries, such as `eta = { start = 0.5 }`."""
    table = {name: {} for name in given} if isinstance(given, list) else given
    built = []
    for name, options in table.items():
        require_type(f"The {noun} {name}, as in {name} = {{ ... }},", options, dict)
        built.append(_call(kind, f"the {noun} {name}", {**options, "name": name}))
    return built


def model_to_data(model: Model) -> dict[str, Any] | None:
    """Write a model as plain data, or give None if it has a user's component or function."""
    if any(map(callable, restrictions_of(model).tie.values())):
        return None
    for component in model.components:
        # The two members of a pair are of one type.
        member = component.first if isinstance(component, Correlated) else component
        if type(member) not in _COMPONENTS.values():
            return None
    return {"format": FORMAT, "name": model.name, **describe_for_checkpoint(model)}


def describe_for_checkpoint(model: Model) -> dict[str, Any]:
    """Describe any model as plain data. A user's component gives its class's name and fields."""
    own = restrictions_of(model)
    bounds = {}
    for name, ends in own.bounds.items():
        bounds[name] = [end if math.isfinite(end) else None for end in ends]
    data = {
        "components": [_as_data(component) for component in model.components],
        "needs": list(own.needs),
        "tie": {name: "a function" if callable(tie) else tie for name, tie in own.tie.items()},
        "fix": own.fix,
        "bounds": bounds,
        "start": own.start,
    }
    # A model with none of these keeps the description that its checkpoints hold.
    if own.parameters:
        data["parameters"] = {each.name: _options(each) for each in own.parameters}
    if own.covariates:
        data["covariates"] = {each.name: _options(each) for each in own.covariates}
    return data


def _options(item: Parameter | Covariate) -> dict[str, Any]:
    """Write what differs from the defaults, which leaves out the infinite bounds."""
    written = _as_data(item)
    defaults = _as_data(type(item)(item.name))
    return {key: value for key, value in written.items() if value != defaults.get(key)}


def _as_data(item: object) -> Any:
    """Write a component, or the value of one of its fields, as a file would hold it."""
    if isinstance(item, Constant):
        return True
    if isinstance(item, tuple | list):
        return [_as_data(each) for each in item]
    if isinstance(item, np.ndarray | np.generic | jax.Array):
        return item.tolist()
    if not dataclasses.is_dataclass(item):
        return item if isinstance(item, str | int | float | None) else type(item).__name__
    data = {}
    for field in dataclasses.fields(item):
        value = getattr(item, field.name)
        if value is not None:
            data[field.name] = _as_data(value)
    if isinstance(item, Permanent):
        data.setdefault("variance", False)  # left out, it would be read as its default, True
    if isinstance(item, Component):
        if "on" in data:
            data["on"] = dict(data["on"])
        data["type"] = _name_among(_COMPONENTS, item)
    elif isinstance(item, Profile):
        data["by"] = _name_among(_PROFILES, item)
    return data


def _name_among(classes: Mapping[str, type], item: object) -> str:
    """Find a file's name for the item's class, or else give the class's own name."""
    names = {cls: name for name, cls in classes.items()}
    return names.get(type(item), type(item).__name__)


def _component(table: Mapping[str, Any]) -> Component:
    """Build a component from its table, whose profiles, loadings and effects are built first."""
    options = dict(table)
    if "type" not in options:
        raise JaxcovError(f"Every component needs a type: {', '.join(_COMPONENTS)}.")
    kind = options.pop("type")
    require_choice("type of component", kind, _COMPONENTS)
    built: dict[str, Any] = {}
    for key, value in options.items():
        if key in ("loadings", "shock_loadings"):
            require_type(key, value, str | dict | list[str | dict])
            items = value if isinstance(value, list) else [value]
            built[key] = [_loadings(item) for item in items]
        elif key in ("variance", "growth", "walk", "initial", "rho"):
            require_type(f"The profile {key} (to set its value, use fix)", value, bool | str | dict)
            built[key] = value if value in (False, True, STATIONARY) else _profile(value)
        elif key == "by":
            require_type(key, value, str | dict)
            built[key] = _profile(value)
        elif key in ("first", "second"):
            require_type(key, value, dict)
            built[key] = _component(value)
        elif key == "on":
            require_type(key, value, str | dict)
            built[key] = value if isinstance(value, str) else _effects(value)
    return _call(_COMPONENTS[kind], f"a {kind} component", options | built, checked=built)


def _loadings(given: str | Mapping[str, Any]) -> Loadings:
    options = {"by": given} if isinstance(given, str) else given
    return _call(Loadings, "loadings", options)


def _effects(table: Mapping[str, Any]) -> dict[str, Any]:
    """Build each effect that is a table. A number or a name is passed on as it is."""
    return {name: _effect(e) if isinstance(e, dict) else e for name, e in table.items()}


def _effect(options: dict[str, Any]) -> Effect:
    by = options.get("by", True)
    require_type("by", by, bool | str | dict)
    profile = None if isinstance(by, bool) else _profile(by)
    return _call(Effect, "an effect", options | {"by": profile}, checked=["by", "size"])


def _profile(given: str | Mapping[str, Any]) -> Profile:
    options: dict[str, Any] = {"by": given} if isinstance(given, str) else dict(given)
    if "degree" in options:
        options.setdefault("by", "polynomial")
    if "covariates" in options:
        options.setdefault("by", "covariates")
    kind = options.pop("by", "")
    if kind == "year":
        kind = "period"
        options["unit"] = "year"
    if options.get("edges") == []:  # how a single bin is saved
        options["edges"] = [0]
    require_choice("variance by", kind, [*_PROFILES, "year"])
    return _call(_PROFILES[kind], f"a variance by {kind}", options)


def _call(
    function: Callable[..., _Built],
    what: str,
    options: Mapping[str, Any],
    checked: Iterable[str] = (),
) -> _Built:
    """Call a class or a preset with a file's options, once they agree with its signature.

    `what` names it in messages. The options in `checked` may be of any type.
    """
    types, required = Schema.of(function)
    if options and not types:
        raise JaxcovError(f"There is no option {next(iter(options))!r}, or any other, for {what}.")
    if absent := [name for name in required if name not in options]:
        raise JaxcovError(f"Give {what} a value for its option {absent[0]}.")
    lenient = {"name": _NAME} | dict.fromkeys(checked, Any)
    schema = Schema({name: lenient.get(name, kind) for name, kind in types.items()})
    with within(f"For {what}"):
        schema.check(options, "option")
    return function(**options)
