"""A study's estimators: its own keywords of `fit`, and each labelled variation on them."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from jaxcov.api.estimators import estimate
from jaxcov.api.study_options import labelled_models, moment_options, several
from jaxcov.boundary import whole
from jaxcov.distance.sandwich import ERROR_KINDS
from jaxcov.distance.weights import WEIGHTS
from jaxcov.errors import JaxcovError, option, require_choice
from jaxcov.inference.findings import Findings
from jaxcov.keywords import options_for
from jaxcov.methods import (
    METHODS,
    FitOptions,
    Method,
    as_method,
    given_options,
    option_names,
)
from jaxcov.models.model import Model, restricted
from jaxcov.runtime.batch import Execution
from jaxcov.settings import within
from jaxcov.simulation.correction import bias_corrected, check_correction
from jaxcov.simulation.observation import as_observe
from jaxcov.simulation.plan import ESTIMATOR, Correction

Methods = str | Method | Iterable[str | Method] | Mapping[str, Mapping[str, Any]]
Estimators = Mapping[str, Mapping[str, Any] | Callable[..., Any]]

# The study settles these options for all its methods.
_OF_THE_STUDY = ("shocks", "periods", "device", "client", "checkpoint")
_RESTRICTIONS = ("fix", "start", "bounds")
_OF_METHODS = sorted({name for kind in METHODS.values() for name in option_names(kind)})
_KEYWORDS = (
    *("model", "method", "moments", "controls", "bias_corrected"),
    *_RESTRICTIONS,
    *option_names(FitOptions),
    *_OF_METHODS,
)
_COUNTS = ("max_iterations", "chains", "draws", "warmup", "mixture", "simulated_people")


@dataclass(frozen=True, kw_only=True)
class Fitting:
    """Which models are fitted to each panel, and how."""

    fits: Mapping[str, Model]
    methods: tuple[Method, ...]
    weights: tuple[str, ...]
    moments: Mapping[str, Any]
    controls: str | None
    options: FitOptions
    tests: tuple[str, ...] | None
    correction: Correction | None = None

    def of_plan(self) -> dict[str, Any]:
        """Give it as fields of a `Plan`."""
        options = self.options
        require_choice("kind of standard error in a study", options.se, ERROR_KINDS)
        taken = dict(self.moments)
        means_of = taken.pop("means_of")
        return {
            "fits": self.fits,
            "methods": self.methods,
            "weights": self.weights,
            "taken": taken,
            "means_of": means_of,
            "controls": self.controls,
            "estimate": estimate,
            "correct": _corrected,
            "correction": self.correction,
            "constrained": options.constrained,
            "se": options.se,
            "max_iterations": int(options.max_iterations),
            "admissible": options.admissible_only,
            "intervals": options.intervals,
            # An estimator with no standard errors has no tests.
            "tests": () if options.se is None and self.tests else self.tests,
        }

    def changed(self, keywords: Mapping[str, Any]) -> "Fitting":
        """Apply one estimator's keywords. What they leave out stays as the study has it."""
        for name in keywords:
            require_choice("keyword of an estimator", name, _KEYWORDS)
        keywords = {name: whole(v) if name in _COUNTS else v for name, v in keywords.items()}
        fits = labelled_models(keywords["model"]) if "model" in keywords else self.fits
        restrictions = {name: keywords.get(name) for name in _RESTRICTIONS}
        methods, weights = self._methods_with(keywords)
        correction = _correction(keywords.get("bias_corrected", False))
        if correction is not None and not all(method.refits for method in methods):
            raise JaxcovError("A sampler's bias cannot be corrected. Use md, smm or ml.")
        return replace(
            self,
            fits={label: restricted(model, **restrictions) for label, model in fits.items()},
            methods=methods,
            weights=weights,
            moments=moment_options(keywords.get("moments"), self.moments),
            controls=keywords.get("controls", self.controls),
            options=replace(self.options, **options_for(FitOptions, keywords)),
            correction=correction,
        )

    def _methods_with(
        self, keywords: Mapping[str, Any]
    ) -> tuple[tuple[Method, ...], tuple[str, ...]]:
        """Give the methods their options. Minimum distance's weights are kept beside it."""
        own_options = {name: keywords[name] for name in _OF_METHODS if name in keywords}
        chosen = [keywords["method"]] if "method" in keywords else self.methods
        methods = []
        weights = self.weights
        for each in chosen:
            method = as_method(each, own_options)
            if method.runs_in_kernel:
                named = given_options(method).get("weights", weights)
                weights = several("weighting", named, WEIGHTS)
                method = type(method)()
            _require_own_options(method)
            methods.append(method)
        return tuple(methods), weights


def estimator_plans(study: Fitting, estimators: Estimators | None) -> list[dict[str, Any]]:
    """List each estimator's fields of a `Plan`. All functions share one, and so their draws."""
    if estimators is None:
        return [study.of_plan()]
    if not isinstance(estimators, Mapping) or not estimators:
        raise JaxcovError(
            'Give estimators by label, as in {"levels": {}, "changes": {"moments": '
            '{"differences": True}}}.'
        )
    plans = []
    functions: dict[str, Callable[..., Any]] = {}
    for label, given in estimators.items():
        with within(f"In the estimator {label}"):
            if isinstance(given, Mapping):
                fields = study.changed(given).of_plan()
                plans.append(fields | {"further": {ESTIMATOR: str(label)}})
            elif not callable(given):
                raise JaxcovError("Give a mapping with keywords of fit, or a function of a panel.")
            elif study.controls is not None:
                raise JaxcovError(
                    f"A function gets its panel with no first stage. Give {option('controls')} "
                    "within the other estimators."
                )
            else:
                if not functions:
                    no_fits = replace(study, fits={}, methods=(), weights=()).of_plan()
                    plans.append(no_fits | {"functions": functions})
                functions[str(label)] = given
    return plans


def _correction(given: object) -> Correction | None:
    """Read `bias_corrected`: a truth value, or keywords of `Result.bias_corrected`."""
    if given is True:
        return Correction()
    if given is False:
        return None
    if not isinstance(given, Mapping):
        raise JaxcovError('bias_corrected is true, false, or options such as {"observe": ...}.')
    for name in given:
        require_choice("option of a correction in a study", name, Correction._fields)
    correction = Correction(**given)
    correction = correction._replace(
        replicates=whole(correction.replicates), observe=as_observe(correction.observe)
    )
    check_correction(correction)
    return correction


def _corrected(findings: Findings, correction: Correction, seed: int) -> Findings:
    return bias_corrected(findings, correction, seed, Execution(progress=False), estimate)


def study_methods(given: Methods) -> tuple[Method, ...]:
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
