"""What a Monte Carlo study is to do, and what it finds for one estimator."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Shaped

from jaxcov.errors import Notice
from jaxcov.inference.findings import Findings
from jaxcov.methods import NEWEY, OVERIDENTIFICATION, Method, Request, given_options
from jaxcov.models.model import Model
from jaxcov.models.specification import describe_for_checkpoint
from jaxcov.moments.covariance_set import CovarianceSet
from jaxcov.moments.empirical import compute_moments
from jaxcov.people.histories import Histories, People
from jaxcov.people.origin import source_of
from jaxcov.runtime.checkpoint import fingerprint
from jaxcov.simulation.design import Design
from jaxcov.simulation.observation import Observe
from jaxcov.simulation.process import ShockChoice

OF_THE_MODEL = (OVERIDENTIFICATION, NEWEY)  # the tests that name no parameters


ESTIMATOR = "estimator"  # the column of an estimator's label
TRUE = "true_"  # begins the column of a parameter that has a list of true values

# Fits one panel.
Estimator = Callable[[Model, CovarianceSet | People | None, Method, Request], Findings]


class Case(NamedTuple):
    """One point of a study's grid."""

    truth: str
    people: int
    fit: str  # empty for a user's function
    method: str
    weights: str  # empty, unless the method is minimum distance
    further: Mapping[str, Any]  # the estimator's label, and whatever else was given as a list

    @property
    def columns(self) -> dict[str, Any]:
        """What the study's tables say of it."""
        fixed = self._asdict()
        further = fixed.pop("further")
        return {**fixed, **further}


class TrueModel(NamedTuple):
    """A true model with one value for each parameter."""

    label: str
    model: Model
    params: Mapping[str, float]
    listed: tuple[str, ...] = ()  # the parameters whose values are each one of a list


class Correction(NamedTuple):
    """The options of `Result.bias_corrected` that change its outcome."""

    replicates: int | None = None
    observe: Observe | None = None
    shocks: ShockChoice = "normal"
    controls: str | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Plan:
    """A study of one design, one choice of shocks and one rule of observation.

    It has either one estimator's models, methods and weights, or some `functions`.
    """

    design: Design
    truths: Mapping[str, TrueModel]
    shocks: ShockChoice
    seed: int
    controls: str | None
    taken: Mapping[str, Any]  # the options of `Panel.moments`
    means_of: str | None
    fits: Mapping[str, Model]
    weights: tuple[str, ...]
    methods: tuple[Method, ...]
    estimate: Estimator  # where replicates are not fitted in a kernel. It applies any `correction`
    constrained: bool
    se: str | None
    max_iterations: int
    tests: tuple[str, ...] | None  # None for the over-identification test, where that is cheap
    shortcut: bool
    single_start: bool
    admissible: bool
    intervals: str
    observe: Observe | None = None
    correction: Correction | None = None
    functions: Mapping[str, Callable[..., Any]] = field(default_factory=dict)
    further: Mapping[str, Any] = field(default_factory=dict)  # columns that all its cases share

    def case(self, truth: str, fit: str, method: str, weights: str, **further: Any) -> Case:
        """Label one case, whose true model has this key among the `truths`."""
        label, _, params, listed = self.truths[truth]
        values = {TRUE + name: params[name] for name in listed}
        columns = {**further, **self.further, **values}
        return Case(label, self.design.n_people, fit, method, weights, columns)

    def moments(self, histories: Histories) -> CovarianceSet:
        """Take a panel's moments as the study does, after any first stage."""
        people: People = histories
        if self.controls is not None:
            people = source_of(histories).residualize(self.controls).people
        moments = compute_moments(people, **self.taken)
        return moments.time_aggregated(self.means_of) if self.means_of else moments

    def fingerprint(self, job: str) -> str:
        """Identify all that the replicates depend on. Checkpoints hold it, so it may not change."""
        design = self.design
        describe = describe_for_checkpoint
        methods = [(method.name, _as_text(given_options(method))) for method in self.methods]
        # A new option joins these, and only where it is in use.
        optional: list[object] = []
        if self.admissible:
            optional.append("admissible")
        if len(design.variables) > 1:
            optional.append(design.variables.names)
        if design.changes is not None:
            optional.append(design.changes)
        if design.delays is not None:
            optional.append(design.delays)
        if design.covariates is not None:
            optional.append(np.nan_to_num(design.covariates.values, nan=np.inf))
        if self.intervals == "score":
            optional.append("score")
        if self.observe is not None:
            optional.append(["observe", _as_text(self.observe)])
        if self.correction is not None:
            optional.append(["correction", _as_text(self.correction)])
        if self.functions:
            optional.append(["functions", *self.functions])
        return fingerprint(
            ["montecarlo", job, self.seed, self.shocks, self.controls, self.means_of, self.weights],
            [self.constrained, self.se, self.max_iterations, self.tests],
            [self.shortcut, self.single_start, self.taken, methods],
            [[key, describe(each.model), each.params] for key, each in self.truths.items()],
            [[label, describe(model)] for label, model in self.fits.items()],
            [design.calendar.per_year, design.span, design.total, design.cohort_labels],
            *(design.waves, design.seen, design.count, design.entry, design.cohort),
            *(design.weight, design.cluster),
            *optional,
        )


def _as_text(options: object) -> object:
    """Put words in place of any function. A job keeps its digest beside the fingerprint."""
    return jax.tree.map(lambda leaf: "a function" if callable(leaf) else leaf, options)


def has_functions(method: Method) -> bool:
    """Tell whether a method's options hold a user's function, as its targets may."""
    return any(map(callable, jax.tree.leaves(given_options(method))))


@dataclass(frozen=True, eq=False, kw_only=True)
class Outcome:
    """What a study found in one case. Every array has a row for each replicate, even if failed."""

    case: Case
    true: Mapping[str, float]  # for each free parameter; NaN if it has no true value
    estimates: Float[np.ndarray, "replicates parameters"]
    errors: Float[np.ndarray, "replicates parameters"]  # standard errors
    at_bound: Bool[np.ndarray, "replicates parameters"]
    status: Shaped[np.ndarray, " replicates"]  # "converged", or how it failed
    p_values: Mapping[str, Float[np.ndarray, " replicates"]]
    # The standard errors' degrees of freedom, if they rest on few groups.
    df: Float[np.ndarray, "replicates parameters"] | None = None
    # In place of intervals from standard errors: the true value's quantile in a posterior, or its
    # score statistic's in the normal distribution.
    ranks: Float[np.ndarray, "replicates parameters"] | None = None
    notices: tuple[Notice, ...] = ()
