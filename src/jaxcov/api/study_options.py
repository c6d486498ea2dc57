"""The lists that a study crosses, from the forms in which users give them."""

import math
from collections.abc import Iterable, Mapping
from itertools import product
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from jaxcov.api.fit import ModelLike
from jaxcov.api.result import Result
from jaxcov.api.simulation import true_model
from jaxcov.boundary import whole
from jaxcov.errors import JaxcovError, require_choice, require_count
from jaxcov.models.model import Model
from jaxcov.models.restrictions import as_number
from jaxcov.models.specification import find_model
from jaxcov.simulation.observation import Observe, as_observe, observe_words
from jaxcov.simulation.plan import TrueModel
from jaxcov.simulation.process import ShockChoice

TrueModels = ModelLike | Result | Mapping[str, Result | tuple[ModelLike, Any]]
TrueValues: TypeAlias = Mapping[str, float | Iterable[float]] | pd.Series
Rules = Observe | Iterable[Observe | None] | Mapping[str, Observe | None]

# Each point of a grid is set up apart, in about a tenth of a second.
MOST_POINTS = 1000
# The options for moments, with their defaults. A checkpoint's fingerprint holds them.
_MOMENTS = {
    "by": "time",
    "differences": False,
    "raw_products": False,
    "min_count": 2,
    "min_lag": 0,
    "max_lag": None,
    "means_of": None,
}


def several(kind: str, given: Any, choices: Iterable[str] | None = None) -> tuple[Any, ...]:
    """Take one item or a list of them, and drop repeats. Messages call an item by its `kind`."""
    is_list = isinstance(given, Iterable) and not isinstance(given, str)
    items = list(given) if is_list else [given]
    if not items:
        raise JaxcovError(f"Give at least one {kind}, but the list is empty.")
    require_few_points(len(items))
    distinct = []
    for item in items:
        if choices:
            require_choice(kind, item, choices)
        if item not in distinct:
            distinct.append(item)
    return tuple(distinct)


def require_few_points(count: int) -> None:
    if count > MOST_POINTS:
        raise JaxcovError(
            f"The lists cross to {count:,} combinations, and a study takes {MOST_POINTS:,}. "
            "Shorten them, or run several studies."
        )


def first_truth(given: TrueModels) -> ModelLike | Result:
    """Return the first true model as it was given. A result may supply the panel's pattern."""
    first = next(iter(given.values())) if isinstance(given, Mapping) else given
    if isinstance(first, tuple | list):
        return first[0]
    return first


def true_models(given: TrueModels, params: TrueValues | None) -> dict[str, TrueModel]:
    """Find each true model, at each combination of the values that were given as lists."""
    if not isinstance(given, Mapping):
        model, values = true_model(given, params)
        return _at_each_value(model.name, model, values)
    pairs = [item if isinstance(item, tuple | list) else (item, None) for item in given.values()]
    if params is not None or not pairs or any(len(pair) != 2 for pair in pairs):
        raise JaxcovError(
            'Give each true model its own values, as in {"label": (model, params), ...}.'
        )
    truths: dict[str, TrueModel] = {}
    for label, pair in zip(given, pairs, strict=True):
        truths |= _at_each_value(str(label), *true_model(*pair))
    return truths


def _at_each_value(label: str, model: Model, values: Mapping[str, Any]) -> dict[str, TrueModel]:
    lists = {}
    for name, given in values.items():
        if np.iterable(given) and not isinstance(given, str):
            lists[name] = [as_number(name, each) for each in several(f"value of {name}", given)]
    require_few_points(math.prod(map(len, lists.values())))
    truths = {}
    for point in product(*lists.values()):
        own = dict(zip(lists, point, strict=True))
        key = ", ".join([label, *(f"{name}={value}" for name, value in own.items())])
        truths[key] = TrueModel(label, model, {**values, **own}, tuple(lists))
    return truths


def labelled_shocks(given: ShockChoice | Iterable[ShockChoice]) -> dict[str, ShockChoice]:
    """Label each choice of shocks by its text. A mapping is one choice, by component."""
    labelled: dict[str, ShockChoice] = {}
    for choice in several("kind of shocks", [given] if isinstance(given, Mapping) else given):
        if isinstance(choice, Mapping):
            label = ", ".join(f"{part}={text}" for part, text in choice.items())
            labelled[label] = dict(choice)
        else:
            labelled[str(choice)] = choice
    return labelled


def labelled_rules(given: Rules | None) -> dict[str, Observe | None]:
    """Label each rule of observation, by its text or its name unless it has a label."""
    if isinstance(given, Mapping):
        return {str(label): as_observe(given[label]) for label in several("rule", given)}
    rules = [as_observe(each) for each in several("rule", given)]
    labelled = {observe_words(rule): rule for rule in rules}
    if len(labelled) < len(rules):
        raise JaxcovError(
            'Two rules have the same name. Label them, as in {"first": ..., "second": ...}.'
        )
    return labelled


def labelled_models(
    given: ModelLike | Iterable[ModelLike] | Mapping[str, ModelLike],
) -> dict[str, Model]:
    """Find the models to fit. Those that were given no labels go by their names."""
    if isinstance(given, Mapping):
        return {str(label): find_model(given[label]) for label in several("model to fit", given)}
    models = [find_model(each) for each in several("model to fit", given)]
    names = pd.Index([model.name for model in models])
    if names.has_duplicates:
        raise JaxcovError(
            f"Two fitted models are called {names[names.duplicated()][0]}. Label them, as in "
            '{"first": ..., "second": ...}, or give their files other names.'
        )
    return dict(zip(names, models, strict=True))


def moment_options(
    given: Mapping[str, Any] | None, defaults: Mapping[str, Any] = _MOMENTS
) -> dict[str, Any]:
    """Check the options for moments, and fill in their `defaults`."""
    if given is None:
        given = {}
    if not isinstance(given, Mapping):
        raise JaxcovError('moments takes options by name, as in moments={"by": "entry"}.')
    for name in given:
        require_choice("option for moments", name, (*_MOMENTS, "span"))
    options = {**defaults, **whole(given)}
    if options.get("span") is None:  # so that a checkpoint without it keeps its fingerprint
        options.pop("span", None)
    require_count("min_count", options["min_count"], 1)
    return options
