"""`montecarlo`: simulate and fit many times, over a grid of models, sizes and estimators."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import product
from typing import Any

from jaxcov.api.fit import ModelLike
from jaxcov.api.panel import Panel
from jaxcov.api.simulation import Layout
from jaxcov.api.study import Study
from jaxcov.api.study_estimators import (
    Estimators,
    Fitting,
    Methods,
    estimator_plans,
    study_methods,
)
from jaxcov.api.study_options import (
    Rules,
    TrueModels,
    TrueValues,
    first_truth,
    labelled_models,
    labelled_rules,
    labelled_shocks,
    moment_options,
    require_few_points,
    several,
    true_models,
)
from jaxcov.boundary import public
from jaxcov.distance.weights import WEIGHTS
from jaxcov.errors import JaxcovError, announce, option, require_count
from jaxcov.files import PathLike
from jaxcov.keywords import grouped, takes
from jaxcov.methods import FitOptions, MinimumDistance
from jaxcov.runtime.batch import Execution
from jaxcov.simulation.design import Date
from jaxcov.simulation.plan import Plan
from jaxcov.simulation.process import ShockChoice
from jaxcov.simulation.study import run_study


@public
@takes(FitOptions)
def montecarlo(
    model: TrueModels,
    params: TrueValues | None = None,
    *,
    replicates: int = 1000,
    people: int | Iterable[int] | None = None,
    periods: int | Iterable[int] | None = None,
    first: Date | None = None,
    entry_every: int | None = None,
    entries: Iterable[Date] | None = None,
    attrition: float = 0.0,
    like: Panel | None = None,
    annual: str | None = None,
    shocks: ShockChoice | Iterable[ShockChoice] = "normal",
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
    observe: Rules | None = None,
    estimators: Estimators | None = None,
    **options: Any,
) -> Study:
    """Fit every model, by every estimator, to the same simulated panels.

    The study crosses all its lists. The design is drawn once, and the shocks and any `observe` anew
    in each replicate. A score interval covers if the true value is accepted. With `se=None` there
    is no coverage and no test.

    Args:
        model, params: Any model that can be simulated and its values, each of which may be a list,
            or a fitted result. For several, `model` is a mapping from labels to results or to
            `(model, params)` pairs.
        replicates: How many panels to draw for each true model and sample size.
        people, periods, shocks: As in `simulate`, or a list of such.
        first, entry_every, entries, attrition, like, annual: As in `simulate`.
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
        observe: A rule as in `simulate`, a list of rules, or a mapping from labels to them.
        estimators: A mapping from labels. Each is a mapping with keywords of `fit`, `moments`,
            `controls` and `bias_corrected`, which replace the study's own. Or it is a JAX function
            from an array of people by periods, with NaN where nobody is seen, to a dict of
            estimates or of `(estimate, std_error)` pairs.

    Returns:
        A `Study`.

    Example:
        >>> true = {"var_alpha": 0.1, "rho": 0.8, "var_shock": 0.03, "var_transitory": 0.05}
        >>> study = jaxcov.montecarlo("sty", true, people=5000, periods=8, replicates=20)
        >>> study.tidy()[["parameter", "true", "mean"]].round(2)
                parameter  true  mean
        0       var_alpha  0.10  0.10
        1             rho  0.80  0.79
        2       var_shock  0.03  0.03
        3  var_transitory  0.05  0.05
    """
    require_count("The number of replicates", replicates, 2)
    shared = grouped(FitOptions, options)
    if shared.se is None and tests:
        raise JaxcovError("Tests need standard errors. Leave out the tests, or se.")
    how = Execution(
        chunk_size=chunk_size,
        device=device,
        client=client,
        checkpoint=checkpoint,
        progress=progress,
    )
    truths = true_models(model, params)
    if entries is not None:
        entries = several("entry period", entries)
    true_by_label = {truth.label: truth.model for truth in truths.values()}
    fitting = Fitting(
        fits=labelled_models(true_by_label if fit is None else fit),
        methods=study_methods(methods),
        weights=several("weighting", weights, WEIGHTS),
        moments=moment_options(moments),
        controls=controls,
        options=shared,
        tests=_tests(tests),
    )
    all_estimators = estimator_plans(fitting, estimators)
    if not any(each["methods"] for each in all_estimators):
        _require_no_fitting(fitting, fit=fit is not None, single_start=single_start)
    sizes = several("sample size", people)
    lengths = several("number of periods", periods)
    all_shocks = labelled_shocks(shocks)
    rules = labelled_rules(observe)
    lists = (truths, sizes, lengths, all_shocks, rules, all_estimators)
    require_few_points(math.prod(map(len, lists)))
    has_column = {
        "periods": len(lengths) > 1,
        "shocks": len(all_shocks) > 1,
        "observe": len(rules) > 1 or isinstance(observe, Mapping),
    }

    every_model = [*true_by_label.values()]
    every_model += [fitted for each in all_estimators for fitted in each["fits"].values()]
    plans = []
    for size, length in product(sizes, lengths):
        layout = Layout(length, first, entry_every, entries, attrition, like, annual)
        design = layout.design(size, seed, first_truth(model), every_model)
        for kind, rule, fields in product(all_shocks, rules, all_estimators):
            labels = {"periods": length, "shocks": kind, "observe": rule}
            columns = {name: label for name, label in labels.items() if has_column[name]}
            plan = Plan(
                design=design,
                truths=truths,
                shocks=all_shocks[kind],
                observe=rules[rule],
                seed=int(seed),
                shortcut=bool(shortcut),
                single_start=bool(single_start),
                **fields,
            )
            plans.append(replace(plan, further={**plan.further, **columns}))
    outcomes = run_study(plans, replicates, how)
    study = Study(tuple(outcomes), int(seed), bool(shortcut))
    announce(study.warnings)
    return study


def _require_no_fitting(fitting: Fitting, **given: bool) -> None:
    """Refuse the options of a fit in a study that has only functions."""
    given |= {
        "methods": fitting.methods != (MinimumDistance(),),
        "weights": fitting.weights != ("identity",),
        "moments": fitting.moments != moment_options(None),
        "tests": bool(fitting.tests),
    }
    for name, default in vars(FitOptions()).items():
        given[name] = getattr(fitting.options, name) != default
    for name, is_given in given.items():
        if is_given:
            raise JaxcovError(
                f"Every estimator is a function, so {option(name)} does not apply. Remove it, or "
                'add an estimator such as "md": {}.'
            )


def _tests(given: str | Iterable[str] | None) -> tuple[str, ...] | None:
    """List the tests to run. None asks for the default, and an empty list for no test."""
    if given is None:
        return None
    if not given:
        return ()
    return tuple(str(test) for test in several("test", given))
