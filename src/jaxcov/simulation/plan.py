"""What a Monte Carlo study is to do, and what it finds for one estimator."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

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
from jaxcov.simulation.process import ShockChoice

OF_THE_MODEL = (OVERIDENTIFICATION, NEWEY)  # the tests that name no parameters


@dataclass(frozen=True, eq=False, kw_only=True)
class Plan:
    """A study at one sample size."""

    design: Design
    truths: Mapping[str, tuple[Model, Mapping[str, float]]]
    shocks: ShockChoice
    seed: int
    controls: str | None
    taken: Mapping[str, Any]  # the options of `Panel.moments`
    means_of: str | None
    fits: Mapping[str, Model]
    weights: tuple[str, ...]
    methods: tuple[Method, ...]
    # Fits one panel by any method that does not run in a kernel.
    estimate: Callable[[Model, CovarianceSet | People | None, Method, Request], Findings]
    constrained: bool
    se: str | None
    max_iterations: int
    tests: tuple[str, ...] | None  # None for the over-identification test, where that is cheap
    shortcut: bool
    single_start: bool
    admissible: bool
    intervals: str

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
        methods = [(method.name, given_options(method)) for method in self.methods]
        # A new option joins these, and only where it is in use.
        optional: list[object] = []
        if self.admissible:
            optional.append("admissible")
        if len(design.variables) > 1:
            optional.append(design.variables.names)
        if design.changes is not None:
            optional.append(design.changes)
        if self.intervals == "score":
            optional.append("score")
        return fingerprint(
            ["montecarlo", job, self.seed, self.shocks, self.controls, self.means_of, self.weights],
            [self.constrained, self.se, self.max_iterations, self.tests],
            [self.shortcut, self.single_start, self.taken, methods],
            [[label, describe(model), params] for label, (model, params) in self.truths.items()],
            [[label, describe(model)] for label, model in self.fits.items()],
            [design.calendar.per_year, design.span, design.total, design.cohort_labels],
            *(design.waves, design.seen, design.count, design.entry, design.cohort),
            *(design.weight, design.cluster),
            *optional,
        )


class Case(NamedTuple):
    """One point of a study's grid."""

    truth: str
    people: int
    fit: str
    method: str
    weights: str  # empty, unless the method is minimum distance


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
