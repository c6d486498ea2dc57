"""`montecarlo`: simulate and fit many times, over a grid of models, sizes and estimators."""

from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from jaxcov.api.estimators import estimate
from jaxcov.api.fit import ModelLike
from jaxcov.api.panel import Panel
from jaxcov.api.result import Result
from jaxcov.api.simulation import Layout, Values, true_model
from jaxcov.api.study import Study
from jaxcov.boundary import public, whole
from jaxcov.distance.sandwich import ERROR_KINDS
from jaxcov.distance.weights import WEIGHTS
from jaxcov.errors import JaxcovError, announce, require_choice, require_count
from jaxcov.files import PathLike
from jaxcov.keywords import grouped, takes
from jaxcov.methods import FitOptions, Method, as_method, given_options
from jaxcov.models.model import Model
from jaxcov.models.specification import find_model
from jaxcov.runtime.batch import Execution
from jaxcov.simulation.design import Date
from jaxcov.simulation.plan import Plan
from jaxcov.simulation.process import ShockChoice
from jaxcov.simulation.study import run_study

TrueModels = ModelLike | Result | Mapping[str, Result | tuple[ModelLike, Any]]
Methods = str | Method | Iterable[str | Method] | Mapping[str, Mapping[str, Any]]
_Truths = dict[str, tuple[Model, dict[str, float]]]

# The study settles these options for all its methods.
_OF_THE_STUDY = ("shocks", "periods", "device", "client", "checkpoint")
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


@public
@takes(FitOptions)
def montecarlo(
    model: TrueModels,
    params: Values | None = None,
    *,
    replicates: int = 1000,
    people: int | Iterable[int] | None = None,
    periods: int | None = None,
    first: Date | None = None,
    entry_every: int | None = None,
    entries: Iterable[Date] | None = None,
    attrition: float = 0.0,
    like: Panel | None = None,
    annual: str | None = None,
    shocks: ShockChoice = "normal",
    controls: str | None = None,
    moments: Mapping[str, Any] | None = None,
    fit: ModelLike | Iterable[ModelLike] | Mapping[str, ModelLike] | None = None,
    weights: str | Iterable[str] = "identity",
    methods: Methods = "md",
    tests: str | Iterable[str] | None = None,
    single_start: bool = False,
    shortcut: bool = False,
    seed: int = 0,
    chunk_size: int | None = None,
    device: str | None = None,
    client: object = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Study:
    """Fit every model, by every estimator, to the same simulated panels.

    Who is observed when is drawn once, and the shocks anew in each replicate. A score interval
    covers if the true value is accepted. With `se=None` there is no coverage and no test.

    Args:
        model, params: The true model and its values, or a fitted result. For several, `model` is a
            mapping from labels to results or to `(model, params)` pairs.
        replicates: How many panels to draw for each true model and sample size.
        people: One sample size or several.
        periods, first, entry_every, entries, attrition, like, annual, shocks: As in `simulate`.
        controls: A first stage on the simulated columns, such as `"C(time)"`.
        moments: Options of `Panel.moments`, such as `{"by": "entry"}`, and `"means_of"`, the unit
            for `Moments.time_aggregated`.
        fit: One model, several, or a mapping from labels. The default is the true models.
        weights: One or several of the weights of `fit`, for "md".
        methods: One or several of the methods of `fit`, such as `["md", Gibbs(draws=500)]`, or a
            mapping from each name to its options.
        tests: Restrictions as for `Result.wald_test`, "overidentification" and "newey". The default
            is "overidentification", where it is cheap.
        single_start: Start each replicate only at the large-sample estimate, which is faster than
            several starts but may miss a lower minimum.
        shortcut: Draw Gaussian moments directly, at a cost that does not grow with people.
        seed, chunk_size, device, client, checkpoint, progress: As in `Result.bootstrap`.

    Returns:
        A `Study`.

    Example:
        >>> true = {"var_alpha": 0.1, "rho": 0.8, "var_shock": 0.03, "var_transitory": 0.05}
        >>> study = jaxcov.montecarlo("sty", true, people=5000, periods=8, replicates=20)
        >>> study.tidy()[["parameter", "true", "mean"]].round(2)
                parameter  true  mean
        0       var_alpha  0.10  0.10
        1             rho  0.80  0.80
        2       var_shock  0.03  0.03
        3  var_transitory  0.05  0.05
    """
    require_count("The number of replicates", replicates, 2)
    shared = grouped(FitOptions, options)
    require_choice("kind of standard error in a study", shared.se, ERROR_KINDS)
    if shared.se is None and tests:
        raise JaxcovError("Tests need standard errors. Leave out the tests, or se.")
    how = Execution(
        chunk_size=chunk_size,
        device=device,
        client=client,
        checkpoint=checkpoint,
        progress=progress,
    )
    truths = _truths(model, params)
    taken = moment_options(moments)
    means_of = taken.pop("means_of")
    if fit is None:
        fit = {label: true for label, (true, _) in truths.items()}
    if entries is not None:
        entries = several("entry period", entries)
    layout = Layout(periods, first, entry_every, entries, attrition, like, annual)
    settings: dict[str, Any] = {
        "truths": truths,
        "shocks": dict(shocks) if isinstance(shocks, Mapping) else shocks,
        "controls": controls,
        "means_of": means_of,
        "taken": taken,
        "fits": labelled_models(fit),
        "weights": several("weighting", weights, WEIGHTS),
        "methods": _methods(methods),
        "estimate": estimate,
        "constrained": shared.constrained,
        "se": shared.se,
        "max_iterations": int(shared.max_iterations),
        "tests": _tests(tests),
        "shortcut": bool(shortcut),
        "single_start": bool(single_start),
        "admissible": shared.admissible_only,
        "intervals": shared.intervals,
    }
    first_truth = _first_truth(model)
    designs = [layout.design(size, seed, first_truth) for size in several("sample size", people)]
    plans = [Plan(design=design, seed=int(seed), **settings) for design in designs]
    outcomes = run_study(plans, replicates, how)
    study = Study(tuple(outcomes), int(seed), bool(shortcut))
    announce(study.warnings)
    return study


def several(kind: str, given: Any, choices: Iterable[str] | None = None) -> tuple[Any, ...]:
    """Take one item or a list of them, and drop repeats. Messages call an item by its `kind`."""
    is_list = isinstance(given, Iterable) and not isinstance(given, str)
    items = list(given) if is_list else [given]
    if not items:
        raise JaxcovError(f"Give at least one {kind}, but the list is empty.")
    distinct = []
    for item in items:
        if choices:
            require_choice(kind, item, choices)
        if item not in distinct:
            distinct.append(item)
    return tuple(distinct)


def _tests(given: str | Iterable[str] | None) -> tuple[str, ...] | None:
    """List the tests to run. None asks for the default, and an empty list for no test."""
    if given is None:
        return None
    if not given:
        return ()
    return tuple(str(test) for test in several("test", given))


def _first_truth(given: TrueModels) -> ModelLike | Result:
    """Return the first true model as it was given. A result may supply the panel's pattern."""
    first = next(iter(given.values())) if isinstance(given, Mapping) else given
    if isinstance(first, tuple | list):
        return first[0]
    return first


def _truths(given: TrueModels, params: Values | None) -> _Truths:
    """Find each true model and its values, by label."""
    if not isinstance(given, Mapping):
        model, values = true_model(given, params)
        return {model.name: (model, values)}
    pairs = [item if isinstance(item, tuple | list) else (item, None) for item in given.values()]
    if params is not None or not pairs or any(len(pair) != 2 for pair in pairs):
        raise JaxcovError(
            'Give each true model its own values, as in {"label": (model, params), ...}.'
        )
    return {str(label): true_model(*pair) for label, pair in zip(given, pairs, strict=True)}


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


def _methods(given: Methods) -> tuple[Method, ...]:
    """The study's estimators, from names, objects, or a mapping from names to options."""
    methods = []
    for each in several("method", given):
        options = given[each] if isinstance(given, Mapping) else {}
        if not isinstance(options, Mapping):
            raise JaxcovError(
                'Give each method a mapping of options: {"md": {}, "gibbs": {"draws": 500}}.'
            )
        methods.append(as_method(each, options))
    names = [method.name for method in methods]
    for method in methods:
        if names.count(method.name) > 1:
            raise JaxcovError(f"The method {method.name} is given twice. Run a study for each.")
        _require_own_options(method)
    return tuple(methods)


def _require_own_options(method: Method) -> None:
    """Refuse any option of the method that the study itself settles."""
    for name in given_options(method):
        if name in _OF_THE_STUDY or method.runs_in_kernel:
            raise JaxcovError(
                f"In a study, {name} is no option of the method {method.name}. Give it to the "
                "study, or to the model that is fitted."
            )


def moment_options(given: Mapping[str, Any] | None) -> dict[str, Any]:
    """Check the options for moments, and fill in their defaults."""
    if given is None:
        given = {}
    if not isinstance(given, Mapping):
        raise JaxcovError('moments takes options by name, as in moments={"by": "entry"}.')
    for name in given:
        require_choice("option for moments", name, (*_MOMENTS, "span"))
    options = _MOMENTS | whole(given)
    if options.get("span") is None:  # so that a checkpoint without it keeps its fingerprint
        options.pop("span", None)
    require_count("min_count", options["min_count"], 1)
    return options
